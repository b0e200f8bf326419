"""Making sources of a joint fit: each becomes a point, a multipole or an extended part.

The joint fit gives points, which are matched with the networks' sources that it started from.
Where those points leave too much of the cross-spectra, ``sfd_keras.solvers.extents`` lets each grow
into a Gaussian *cloud* of incoherent monopoles (Valaee, Champagne and Kabal, 1995). Clouds that
touch and have one spectrum are one radiating *part*, which is listed as one source.

A *take* is one recording, and its *site* is the array with its search region and its propagation. A
source's *presence* is the networks' probability that it is real, and its *own bins* are the
time-frequency bins that it dominates.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.pipeline.recordings.joint_fit import (
    PlacingBins,
    echo_parents,
    extent_spectra,
    fit_together,
    placed_by_sounding_bins,
    placing_bins,
)
from sfd_keras.pipeline.recordings.refining import surer_of
from sfd_keras.pipeline.recordings.sources import Source, gaps_between, positions_of
from sfd_keras.pipeline.request import Request
from sfd_keras.solvers.extents import PointGroup, parts_of
from sfd_keras.solvers.solution import Solution


class JointFit(NamedTuple):
    """A take's sources after they were fitted together."""

    sources: list[Source]  #: The points, multipoles and extended parts.
    solution: Solution  #: The fit to the placing bins, before any point became a cloud.


def _joined(members: list[Source], position: np.ndarray, covariance: np.ndarray) -> Source:
    """Return one source at a position, with all its members' masks and their highest presence.

    If there are no members, the source is new to the networks, and its presence is NaN.
    """
    likeliest_first = sorted(members, key=lambda member: -np.nan_to_num(member.presence))
    rows = tuple(row for member in likeliest_first for row in member.rows)
    presence = likeliest_first[0].presence if likeliest_first else np.nan
    return Source(position, covariance, presence, rows)


def _sources_of_fit(solution: Solution, bins: PlacingBins, starts: list[Source]) -> list[Source]:
    """Return a joint fit's points as sources, each with the masks of the starts that led to it."""
    from scipy.optimize import linear_sum_assignment

    # Pair the starts with the points one to one. Any start that is left over goes to the nearest.
    site = solution.problem.site
    positions, covariance = placed_by_sounding_bins(solution)
    gaps = gaps_between(site, positions_of(starts), positions)
    point_of_start = gaps.argmin(axis=1)
    paired_starts, paired_points = linear_sum_assignment(gaps)
    point_of_start[paired_starts] = paired_points

    parents = echo_parents(solution, bins)
    sources = []
    for index, order in enumerate(site.orders(positions)):
        members = [starts[start] for start in np.flatnonzero(point_of_start == index)]
        source = _joined(members, positions[index], covariance[index])
        # A source of which the networks are sure is never taken for an echo.
        is_echo = index in parents and not source.is_sure
        echo_of = positions[parents[index]] if is_echo else None
        sources.append(replace(source, order=int(order), echo_of=echo_of))
    return sources


def _source_of_part(part: PointGroup, members: list[Source]) -> Source:
    """Return a part as one source, given the points that it stands for."""
    # ``whole`` is all of the part's clouds taken as one.
    centre = part.whole.centres[0]

    # A part without extent has one point. That point moves to the part's centre, unless it is a
    # multipole, whose pattern is valid only about its present position.
    if not part.is_extended:
        (point,) = members
        if point.order:
            return point
        return replace(point, position=centre, covariance=part.covariance)

    # An extended part joins its points, and is an echo only if they all are.
    joined = _joined(members, centre, part.covariance)
    is_echo = all(member.is_echo for member in members)
    echo_of = members[0].echo_of if is_echo else None
    return replace(joined, clouds=part.clouds, spread=part.whole.spreads[0], echo_of=echo_of)


def _sources_by_part(
    site: ArrayModel, spectrum: Request, bins: PlacingBins, points: list[Source]
) -> list[Source] | None:
    """Return one source for each radiating part, or None if the points may stay as they are.

    The parts replace the points if any part is extended. They also do so over a floor. There the
    joint fit lets a tone drift to where its reflection is a cycle later, because it gives every
    source an amplitude in every bin.
    """
    resolved = extent_spectra(site, spectrum, bins)
    if resolved is None:
        return None
    parts = parts_of(resolved.cross_spectra, positions_of(points), resolved.weights)
    stated_count = spectrum.sources or 0
    if parts is None or len(parts) < stated_count:
        return None
    # ``unfolded`` lists the paths by which sound reaches the microphones, the direct one first.
    has_reflections = len(site.propagation.unfolded(site.microphones)) > 1
    if not (has_reflections or any(part.is_extended for part in parts)):
        return None

    kept_points = [points[index] for part in parts for index in part.members]
    kept_positions = positions_of(kept_points)
    sources = []
    for part in parts:
        source = _source_of_part(part, [points[index] for index in part.members])
        # If an echo's parent is in none of the parts, the echo itself was the true source.
        if source.is_echo and not (kept_positions == source.echo_of).all(axis=1).any():
            source = replace(source, echo_of=None)
        sources.append(source)
    return sources


def refined_together(site: ArrayModel, spectrum: Request, starts: list[Source]) -> JointFit:
    """Return the sources after a fit of them all to the take's cross-spectra.

    Args:
        site: The take's site, with the region in which sources are sought.
        spectrum: The whole take's cross-spectra, with any stated count, background and order.
        starts: The sources that are known so far. The fit may join some, and may add others.
    """
    bins = placing_bins(site, spectrum)
    solution = fit_together(spectrum, bins, positions_of(starts))
    if not solution.positions.size:
        return JointFit([], solution)
    points = _sources_of_fit(solution, bins, starts)

    # Parts are taken as they are fitted. They are not weighed against the points, whose error bars
    # include the misfit that the clouds have removed.
    parts = _sources_by_part(solution.problem.site, spectrum, bins, points)
    if parts is not None:
        return JointFit(parts, solution)

    # A source that has stayed one monopole may have been placed more surely by its own bins.
    start_by_rows = {start.rows: start for start in starts}
    sources = []
    for point in points:
        start = start_by_rows.get(point.rows)
        if start and not (point.order or point.is_echo):
            point = surer_of(site, start, point)
        sources.append(point)
    return JointFit(sources, solution)
