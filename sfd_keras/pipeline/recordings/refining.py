"""Refining each source from its own field.

The networks have learned how rooms and rough arrays mislead, so they are hard to better in those.
A fit is far more exact where its model holds. Each gives an error bar, and counts by that.
"""

from dataclasses import replace

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.bearings import open_range, stretched
from sfd_keras.acoustics.regions import extent
from sfd_keras.cues.chart import Chart
from sfd_keras.cues.ops import NUMPY
from sfd_keras.dsp.stft import phat
from sfd_keras.models import backgrounds
from sfd_keras.models.gaussian import Problem
from sfd_keras.models.least_squares import position_covariance
from sfd_keras.pipeline.recordings.arrivals import Arrivals
from sfd_keras.pipeline.recordings.hearing import Heard
from sfd_keras.pipeline.recordings.own_bins import DirectSoundBins
from sfd_keras.pipeline.recordings.sources import Source, gaps_between, positions_of
from sfd_keras.solvers.arrival_times import ArrivalFit, fit_arrivals, tolerance_of
from sfd_keras.solvers.envelope_search import PairEnvelopes
from sfd_keras.solvers.refine import ROUGH, refine
from sfd_keras.solvers.solution import complete

#: A fit may move a source by so many of the networks' standard deviations.
_REACH = 4.0
#: The uncorrelated noise in a source's own bins, relative to the reverberation in them.
_LOAD = 0.15
#: Early reflections move all of a source's bins alike, so these count as so many independent ones.
_INDEPENDENT_BINS = 16.0
#: They count as half as many where the fit leaves this share, since strong echoes are few.
_ECHOING = 0.15
#: The fit takes so many frequencies, those at which the source has the most weight.
_FREQUENCIES = 64
#: A fit starts this share of its distance farther from a flat array.
_OFF_PLANE = 0.01
#: Phases hold if a point source leaves less than this share of its own field.
_IN_PHASE = 0.5
#: A fit of the times of arrival seeks each peak in a span of so many tolerances.
_SOUGHT_TOLERANCES = 4
#: Among spread microphones they must hold for this share of what a source's bins say of its place.
_NEARLY_ALL = 0.9
#: Times of arrival are no chance from this contrast on.
_ABOVE_CHANCE = 2.0
#: A source keeps this share of its presence if no correlation near its place is above chance.
_IF_NOT_HEARD = 0.5


def _is_within_reach(site: ArrayModel, source: Source, fit: Source) -> bool:
    """Return whether a fit agrees with a source's place, and is not far vaguer."""
    gap = gaps_between(site, fit.position[None], source.position[None]).item()
    reach = _REACH * source.blur(site)
    return gap < np.hypot(reach, _REACH * fit.blur(site)) and fit.blur(site) < reach


def _with_joint_errors(site: ArrayModel, source: Source, fit: Source) -> Source:
    """Return a source's fit, with the error bars that both give together."""
    # What the fit leaves open stays as it was: the range, or the angle from a line or a plane.
    before = source.covariance
    if site.looks_outward:
        is_open = open_range(site, fit.position, fit.covariance)
        distance = float(np.linalg.norm((source if is_open else fit).position - site.array.centre))
        fit = fit.at_range(site, distance)
        before = source.at_range(site, distance).covariance
    joint = before @ np.linalg.pinv(before + fit.covariance, hermitian=True) @ fit.covariance
    return replace(fit, covariance=(joint + joint.T) / 2)


def surer_of(site: ArrayModel, source: Source, fit: Source) -> Source:
    """Return a source or its fit, whichever is surer. The fit must stay within reach."""
    if not _is_within_reach(site, source, fit) or fit.blur(site) > source.blur(site):
        return source
    return _with_joint_errors(site, source, fit).at_known_range(site)


def between(site: ArrayModel, source: Source, fit: Source) -> Source:
    """Return a source between its place and its fit's, each weighted by its inverse variance."""
    variances = np.array([source.blur(site), fit.blur(site)]) ** 2
    weights = variances[::-1] / variances.sum()
    joint = _with_joint_errors(site, source, fit)

    # The array hears evenly in the compact coordinates, as it does not in metres.
    centre = site.array.centre
    chart = Chart.of(NUMPY, site.microphones - centre)
    ends = chart.compact(positions_of([source, joint]) - centre)
    ray = chart.expanded(weights[None] @ ends)[0]
    stretch = (
        np.linalg.norm(ray) / np.linalg.norm(joint.position - centre) if site.looks_outward else 1
    )
    moved = replace(joint, position=centre + ray, covariance=stretch**2 * joint.covariance)
    return moved.at_known_range(site)


def _by_phases(
    site: ArrayModel, wavenumbers: np.ndarray, field: DirectSoundBins, source: Source
) -> tuple[Source, float]:
    """Return the least-squares fit of a point to its own field, and the share that it leaves."""
    rows = np.sort(np.argsort(-field.weights.sum(axis=1) * wavenumbers)[:_FREQUENCIES])
    data = field.spectra[rows] * np.sqrt(field.weights[rows])[..., None]
    reverberation = backgrounds.reverberation(site, tuple(wavenumbers[rows]), _LOAD)
    problem = Problem.create(site, wavenumbers[rows], data[None], reverberation, data.shape[1])

    # In a flat array's plane the cost has no slope out of it, so the fit starts beside that.
    distance = np.linalg.norm(source.position - site.array.centre)
    start = source.position + _OFF_PLANE * distance * site.front * bool(site.mirrored)
    positions = site.to_front(refine(problem, start[None, None], ROUGH / 100).positions)

    # The error is what the microphones' own errors give, and what a room's reflections do.
    solution = complete(problem, positions)
    independent_bins = _INDEPENDENT_BINS / (1 + solution.cost / _ECHOING)
    by_room = solution.cost / (problem.channels - 1) / independent_bins
    curvature = problem.linearize(positions).curvature
    variance = solution.variance + by_room
    covariance = position_covariance(curvature, variance, extent(site.region))
    covariance = stretched(site, positions, covariance)
    fit = replace(source, position=positions[0, 0], covariance=covariance[0, 0])
    return fit, float(solution.cost[0])


def _at_arrival(fit: ArrivalFit, wavenumber: float, source: Source) -> Source:
    """Return a source where its times of arrival put it. Its sound reaches that wavenumber."""
    return replace(
        source,
        position=fit.position,
        covariance=fit.covariance,
        path_error=fit.path_error,
        is_in_phase=fit.in_phase and wavenumber * fit.path_error < 1,
    )


def refined(heard: Heard, source: Source, arrivals: Arrivals) -> Source:
    """Return a source at its surest place, by its phases or by its times of arrival."""
    site = heard.own_site
    field = heard.field_of(source)
    wavenumbers = site.wavenumbers(heard.findings.frequencies)
    if not (heard.opened.framing.is_spread or arrivals.fits):
        by_phases, left = _by_phases(site, wavenumbers, field, source)
        if left >= _IN_PHASE:
            return replace(source, fits_own_bins=False)
        is_trusted = _is_within_reach(site, source, by_phases)
        return between(site, source, by_phases) if is_trusted else source

    # A rough survey spoils the phases of spread microphones, but the times of arrival hold.
    envelopes = PairEnvelopes.of(phat(field.spectra), field.weights, wavenumbers)
    # The own field's frames are short, and cannot hold the errors of a survey that is very wide.
    frame_m = envelopes.step * envelopes.values.shape[1]
    nearby = []
    if _SOUGHT_TOLERANCES * tolerance_of(site, envelopes) < frame_m:
        nearby.append(fit_arrivals(site, envelopes, source.position))
    if arrivals.onsets is not None:
        nearby.append(fit_arrivals(site, arrivals.onsets, source.position)._replace(in_phase=False))

    # A bin says as much about the place as the square of its wavenumber.
    weights = field.weights.sum(axis=1) * wavenumbers**2 + 1e-30
    highest = float(np.quantile(wavenumbers, _NEARLY_ALL, weights=weights, method="inverted_cdf"))
    timed = nearby + arrivals.fits
    fits = [_at_arrival(each, highest, source) for each in timed if each.contrast > _ABOVE_CHANCE]
    fits = [each for each in fits if _is_within_reach(site, source, each)]
    if not fits:
        is_heard = any(each.contrast > _ABOVE_CHANCE for each in nearby)
        presence = source.presence * (1 if is_heard else _IF_NOT_HEARD)
        return replace(source, presence=presence, path_error=source.blur(site), is_in_phase=False)

    # Only these fits know how good the survey is, so the surest of them stands in any case.
    return min(fits, key=lambda each: each.blur(site))
