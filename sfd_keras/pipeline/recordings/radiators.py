"""From the joint fit to the sources: each is a point, a multipole or a cloud."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.pipeline.recordings.joint_fit import (
    PlacingBins,
    echo_parents,
    extent_spectra,
    fit_together,
    in_own_bins,
    telling_bins,
)
from sfd_keras.pipeline.recordings.refining import surer_of
from sfd_keras.pipeline.recordings.sources import Source, gaps_between, positions_of
from sfd_keras.pipeline.request import Request
from sfd_keras.solvers.extents import PointGroup, parts_of
from sfd_keras.solvers.solution import Solution


def _joined(members: list[Source], position: np.ndarray, covariance: np.ndarray) -> Source:
    """Return one source at a place, with the sound of all its members. There may be none."""
    members = sorted(members, key=lambda each: -np.nan_to_num(each.presence))
    rows = tuple(row for each in members for row in each.rows)
    return Source(position, covariance, members[0].presence if members else np.nan, rows)


def _as_sources(solution: Solution, bins: PlacingBins, starts: list[Source]) -> list[Source]:
    """Return a solution's sources, each with the sound of the starts that it took in."""
    from scipy.optimize import linear_sum_assignment

    site = solution.problem.site
    positions, covariance = in_own_bins(solution)
    gaps = gaps_between(site, positions_of(starts), positions)
    owners = gaps.argmin(axis=1)
    paired_starts, paired_sources = linear_sum_assignment(gaps)
    owners[paired_starts] = paired_sources

    # What the networks take for a source is no echo.
    parents = echo_parents(solution, bins)
    sources = []
    for index, order in enumerate(site.orders(positions)):
        members = [starts[member] for member in np.flatnonzero(owners == index)]
        source = _joined(members, positions[index], covariance[index])
        is_echo = index in parents and not source.is_sure
        echo_of = positions[parents[index]] if is_echo else None
        sources.append(replace(source, order=int(order), echo_of=echo_of))
    return sources


def _as_source(part: PointGroup, members: list[Source]) -> Source:
    """Return a part as a source. An extended one joins its points, and any other has one."""
    centre = part.whole.centres[0]
    if not part.is_extended:
        (point,) = members
        return point if point.order else replace(point, position=centre, covariance=part.covariance)
    whole = _joined(members, centre, part.covariance)
    echo_of = members[0].echo_of if all(each.is_echo for each in members) else None
    return replace(whole, clouds=part.clouds, spread=part.whole.spreads[0], echo_of=echo_of)


def _by_part(
    site: ArrayModel, spectrum: Request, bins: PlacingBins, points: list[Source]
) -> list[Source] | None:
    """Return one source for each radiating part, or None if the points may stand as they are.

    They may not if any part is extended, nor over a floor. There the joint fit lets a tone drift
    to where its reflection is a cycle later, as it gives every source an amplitude in every bin.
    """
    found = extent_spectra(site, spectrum, bins)
    if found is None:
        return None
    spectra, weights = found
    parts = parts_of(spectra, positions_of(points), weights)
    if parts is None or len(parts) < (spectrum.sources or 0):
        return None
    has_reflections = len(site.propagation.unfolded(site.microphones)) > 1
    if not (has_reflections or any(each.is_extended for each in parts)):
        return None

    sources = [_as_source(part, [points[index] for index in part.members]) for part in parts]

    # An echo of a point that has gone was that point's true source.
    kept = positions_of([points[index] for part in parts for index in part.members])
    return [
        each
        if not each.is_echo or (kept == each.echo_of).all(axis=1).any()
        else replace(each, echo_of=None)
        for each in sources
    ]


class Together(NamedTuple):
    """The sources after their joint fit."""

    sources: list[Source]
    solution: Solution  #: Of the bins that placed them, before any became clouds.


def refined_together(site: ArrayModel, spectrum: Request, starts: list[Source]) -> Together:
    """Return the sources as a fit of them all to the take's cross-spectra has them."""
    bins = telling_bins(site, spectrum)
    solution = fit_together(spectrum, bins, positions_of(starts))
    if not solution.positions.size:
        return Together([], solution)
    points = _as_sources(solution, bins, starts)

    # The points' error bars hold the misfit that the clouds then took away, so those fits stand.
    parts = _by_part(solution.problem.site, spectrum, bins, points)
    if parts is not None:
        return Together(parts, solution)

    # A source that has stayed a point may still be surer of its place by its own field.
    by_rows = {each.rows: each for each in starts}
    sources = []
    for fit in points:
        before = by_rows.get(fit.rows)
        if before and not (fit.order or fit.is_echo):
            fit = surer_of(site, before, fit)
        sources.append(fit)
    return Together(sources, solution)
