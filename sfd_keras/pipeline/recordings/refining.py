"""Refining each source from its own bins, by their phases or by their times of arrival.

A source's *own bins* are the time-frequency bins that it dominates. The networks are trained on
rooms and on imperfect arrays, so they are hard to beat there. A fit is far more exact where its
model is valid. Both give error bars, by which they are weighted.

A fit must lie *within reach*, which is within four standard deviations of the networks' place, by
the error bars of both together. A fit by phases is then averaged with the networks' place, each
weighted by its inverse variance. Among *spread* microphones, which are too many wavelengths apart
to rely on phases, a fit by times of arrival replaces that place. A source there may be only a
chance peak, so it keeps half of its *presence*, or probability of being real, if no fit is within
reach and no correlation near it is above chance.

Positions, or *places*, and their error bars are compared by their paths to the microphones
(``gaps_between`` and ``Source.blur``). A *site* is the array with its search region and its
propagation. The thresholds are heuristic choices, not derived values.
"""

from dataclasses import replace

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.bearings import open_range, stretched_covariance
from sfd_keras.acoustics.regions import extent
from sfd_keras.cues.chart import Chart
from sfd_keras.cues.ops import NUMPY
from sfd_keras.dsp.stft import phat
from sfd_keras.models import backgrounds
from sfd_keras.models.gaussian import Problem
from sfd_keras.models.least_squares import position_covariance
from sfd_keras.pipeline.recordings.arrivals import ArrivalTimes
from sfd_keras.pipeline.recordings.hearing import HeardTake
from sfd_keras.pipeline.recordings.own_bins import DirectSoundBins
from sfd_keras.pipeline.recordings.sources import Source, gaps_between, positions_of
from sfd_keras.solvers.arrival_times import ArrivalFit, fit_arrivals, tolerance_of
from sfd_keras.solvers.envelope_search import PairEnvelopes
from sfd_keras.solvers.refine import ROUGH_TOLERANCE, refine
from sfd_keras.solvers.solution import solution_at

#: How far a fit may move a source, in standard deviations.
_REACH_DEVIATIONS = 4.0

#: The number of frequencies in a fit by phases. Those with the most weight times wavenumber are
#: used.
_FIT_FREQUENCIES = 64
#: The tolerance at which a fit by phases stops.
_FIT_TOLERANCE = ROUGH_TOLERANCE / 100
#: The diagonal loading of the reverberation's coherence matrix: the power of uncorrelated noise
#: over that of the reverberation.
_NOISE_LOAD = 0.15
#: The effective number of independent bins of a source. It is low, since early reflections bias all
#: of the bins alike.
_INDEPENDENT_BINS = 16.0
#: The fit's unexplained share at which that number is halved, since strong echoes are few.
_ECHOING_COST = 0.15
#: A fit starts this share of the source's distance farther out of a flat array's plane.
_OFF_PLANE_SHARE = 0.01
#: The unexplained share of a source's own bins below which a fit by phases is trusted.
_MAX_COST_IN_PHASE = 0.5

#: The span in which a fit of the times of arrival seeks each peak, in units of ``tolerance_of``,
#: which is how far a peak may lie from where the source's place puts it.
_PEAK_SPAN_TOLERANCES = 4
#: Among spread microphones, the phases must be predictable up to the wavenumber below which this
#: share of the information on the position lies.
_IN_PHASE_QUANTILE = 0.9
#: The threshold above which a correlation's contrast, the height of its envelope, exceeds chance.
_CHANCE_CONTRAST = 2.0
#: A source keeps this share of its presence if no correlation near its place is above chance.
_UNCONFIRMED_PRESENCE_SHARE = 0.5


def _is_within_reach(site: ArrayModel, source: Source, fit: Source) -> bool:
    """Return whether a fit matches a source's place by both error bars, and is not far vaguer."""
    gap = gaps_between(site, fit.position[None], source.position[None]).item()
    source_reach = _REACH_DEVIATIONS * source.blur(site)
    fit_blur = fit.blur(site)
    joint_reach = np.hypot(source_reach, _REACH_DEVIATIONS * fit_blur)
    return gap < joint_reach and fit_blur < source_reach


def _with_joint_errors(site: ArrayModel, source: Source, fit: Source) -> Source:
    """Return a source's fit, with the error bars that the source and the fit give together.

    A coordinate that the fit leaves undetermined keeps its earlier error bar: the range, or the
    angle from a line or a plane.
    """
    # Around an array, compare the two at one range: the fit's, unless it leaves that open.
    prior = source.covariance
    if site.looks_outward:
        is_range_open = open_range(site, fit.position, fit.covariance)
        ranged = source if is_range_open else fit
        distance = float(np.linalg.norm(ranged.position - site.array.centre))
        fit = fit.at_range(site, distance)
        prior = source.at_range(site, distance).covariance

    # A (A + B)⁻¹ B is the inverse of A⁻¹ + B⁻¹, and also serves if A or B is singular.
    joint = prior @ np.linalg.pinv(prior + fit.covariance, hermitian=True) @ fit.covariance
    return replace(fit, covariance=(joint + joint.T) / 2)


def surer_of(site: ArrayModel, source: Source, fit: Source) -> Source:
    """Return a source's fit if it is within reach and at least as sure, and else the source.

    Args:
        site: The site by whose microphones the places and the error bars are compared.
        source: The source as it was before the fit.
        fit: The same source at its fitted place, with the fit's error bars.
    """
    if not _is_within_reach(site, source, fit) or fit.blur(site) > source.blur(site):
        return source
    return _with_joint_errors(site, source, fit).at_known_range(site)


def averaged_with_fit(site: ArrayModel, source: Source, fit: Source) -> Source:
    """Return a source between its place and its fit's, each weighted by its inverse variance.

    Args:
        site: The site by whose microphones the places and the error bars are compared.
        source: The source as it was before the fit.
        fit: The same source at its fitted place, with the fit's error bars.
    """
    # Of two estimates, each one's weight is the other's share of the summed variances.
    variances = np.array([source.blur(site), fit.blur(site)]) ** 2
    weights = variances[::-1] / variances.sum()
    joint = _with_joint_errors(site, source, fit)

    # Average in compact coordinates. The array's resolution is about uniform in those, but not in
    # metres.
    centre = site.array.centre
    chart = Chart.of(NUMPY, site.microphones - centre)
    compact_places = chart.compact(positions_of([source, joint]) - centre)
    mean_ray = chart.expanded(weights[None] @ compact_places)[0]

    # Around an array, the error bars grow in proportion to the range.
    range_ratio: float | np.floating = 1
    if site.looks_outward:
        range_ratio = np.linalg.norm(mean_ray) / np.linalg.norm(joint.position - centre)
    covariance = range_ratio**2 * joint.covariance
    averaged = replace(joint, position=centre + mean_ray, covariance=covariance)
    return averaged.at_known_range(site)


def _fit_by_phases(
    site: ArrayModel, wavenumbers: np.ndarray, bins: DirectSoundBins, source: Source
) -> tuple[Source, float]:
    """Return the least-squares fit of a point to its own bins, and the share that it leaves."""
    # Take the frequencies with the most information on the position, and allow for reverberation in
    # them.
    merit_by_frequency = bins.weights.sum(axis=1) * wavenumbers
    rows = np.sort(np.argsort(-merit_by_frequency)[:_FIT_FREQUENCIES])
    data = bins.spectra[rows] * np.sqrt(bins.weights[rows])[..., None]
    reverberation = backgrounds.reverberation(site, tuple(wavenumbers[rows]), _NOISE_LOAD)
    snapshots = data.shape[1]
    problem = Problem.create(site, wavenumbers[rows], data[None], reverberation, snapshots)

    # In a flat array's plane the cost has no gradient out of the plane, so the fit starts beside
    # it.
    distance = np.linalg.norm(source.position - site.array.centre)
    step_off_plane = _OFF_PLANE_SHARE * distance * site.front * bool(site.has_mirror_ambiguity)
    start = source.position + step_off_plane
    point_fit = refine(problem, start[None, None], _FIT_TOLERANCE)
    positions = site.to_front(point_fit.positions)

    # The variance has one term for the microphones' own errors, and one for a room's reflections.
    # The fitted amplitude uses up one channel, so the cost is shared among the others.
    # ``curvature`` is Re(JᴴJ) of the fit's Jacobian, and ``stretched_covariance`` lengthens a
    # poorly known range's error.
    solution = solution_at(problem, positions)
    independent_bins = _INDEPENDENT_BINS / (1 + solution.cost / _ECHOING_COST)
    room_variance = solution.cost / (problem.channels - 1) / independent_bins
    hessian = problem.linearize(positions).curvature
    variance = solution.variance + room_variance
    covariance = position_covariance(hessian, variance, extent(site.region))
    covariance = stretched_covariance(site, positions, covariance)
    fit = replace(source, position=positions[0, 0], covariance=covariance[0, 0])
    return fit, float(solution.cost[0])


def _refined_by_phases(
    site: ArrayModel, wavenumbers: np.ndarray, bins: DirectSoundBins, source: Source
) -> Source:
    """Return a source averaged with the fit to its own bins, if that fit can be trusted."""
    fit, cost = _fit_by_phases(site, wavenumbers, bins, source)
    if cost >= _MAX_COST_IN_PHASE:
        return replace(source, fits_own_bins=False)
    if _is_within_reach(site, source, fit):
        return averaged_with_fit(site, source, fit)
    return source


def _arrival_fits_near(
    site: ArrayModel,
    wavenumbers: np.ndarray,
    bins: DirectSoundBins,
    source: Source,
    arrivals: ArrivalTimes,
) -> list[ArrivalFit]:
    """Return the fits that start at a source: to its own bins' correlations, and to the onsets'."""
    fits = []
    # The own bins' frames are short, and may not span the delays that the position errors of a very
    # wide array cause.
    envelopes = PairEnvelopes.of(phat(bins.spectra), bins.weights, wavenumbers)
    frame_m = envelopes.step * envelopes.values.shape[1]
    if _PEAK_SPAN_TOLERANCES * tolerance_of(site, envelopes) < frame_m:
        fits.append(fit_arrivals(site, envelopes, source.position))

    # The onsets' phases do not show whether the sound's own phases are predictable.
    if arrivals.onset_correlations is not None:
        onset_fit = fit_arrivals(site, arrivals.onset_correlations, source.position)
        fits.append(onset_fit._replace(in_phase=False))
    return fits


def _moved_to(fit: ArrivalFit, top_wavenumber: float, source: Source) -> Source:
    """Return a source at the place where a fit of times of arrival puts it.

    It is in phase if the fit is, and if the path error is under one radian at the
    ``top_wavenumber``, in rad/m.
    """
    return replace(
        source,
        position=fit.position,
        covariance=fit.covariance,
        path_error=fit.path_error,
        is_in_phase=fit.in_phase and top_wavenumber * fit.path_error < 1,
    )


def _refined_by_arrivals(
    site: ArrayModel,
    wavenumbers: np.ndarray,
    bins: DirectSoundBins,
    source: Source,
    arrivals: ArrivalTimes,
) -> Source:
    """Return a source at the surest fit of times of arrival that is within its reach.

    Without such a fit the source stays where it is, and may lose some of its presence.
    """
    nearby_fits = _arrival_fits_near(site, wavenumbers, bins, source, arrivals)

    # Find the source's highest useful wavenumber. A bin's information on the position grows with
    # the square of its wavenumber.
    information = bins.weights.sum(axis=1) * wavenumbers**2 + 1e-30
    top_wavenumber = float(
        np.quantile(wavenumbers, _IN_PHASE_QUANTILE, weights=information, method="inverted_cdf")
    )

    # The places that the whole take's correlations proposed are candidates too.
    candidates = [
        _moved_to(fit, top_wavenumber, source)
        for fit in nearby_fits + arrivals.fits
        if fit.contrast > _CHANCE_CONTRAST
    ]
    within_reach = [moved for moved in candidates if _is_within_reach(site, source, moved)]

    # Only these fits measure the errors of the microphones' positions, so the surest stands even if
    # the networks' error bar is smaller.
    if within_reach:
        return min(within_reach, key=lambda moved: moved.blur(site))

    # Without a fit, the source stays where it is, and its paths are as uncertain as its place.
    is_confirmed = any(fit.contrast > _CHANCE_CONTRAST for fit in nearby_fits)
    presence = source.presence * (1 if is_confirmed else _UNCONFIRMED_PRESENCE_SHARE)
    return replace(source, presence=presence, path_error=source.blur(site), is_in_phase=False)


def refined(heard: HeardTake, source: Source, arrivals: ArrivalTimes) -> Source:
    """Return a source at its surest place, by its phases or by its times of arrival.

    Args:
        heard: The take, with the networks' findings and each place's own bins.
        source: One of the sources in those findings.
        arrivals: What the whole take's correlations show, if the microphones are spread.
    """
    site = heard.direct_sound_site
    bins = heard.own_bins_of(source)
    wavenumbers = site.wavenumbers(heard.findings.frequencies)

    # A rough survey spoils the phases of spread microphones, but the times of arrival hold.
    if heard.opened.framing.is_spread or arrivals.fits:
        return _refined_by_arrivals(site, wavenumbers, bins, source, arrivals)
    return _refined_by_phases(site, wavenumbers, bins, source)
