"""The result for impulse responses, with each sound's delay and the early reflections.

The networks analyse the responses as a *take*, or recording, of one event. ``direct_sounds.py``
refines their sources in a *gate*, a short time window about the direct sound. This file measures
those direct sounds, subtracts them from the responses, and seeks early reflections in the rest. A
*pulse* is about the length of a loudspeaker's impulse.

A *site* is the array with its search region and its propagation. A source's *presence* is the
networks' probability that it is real. The thresholds are heuristic choices, not derived values.

In shapes, S counts sounds, M microphones, F frequencies and N samples.
"""

import contextlib
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.regions import space_around
from sfd_keras.acoustics.units import energy
from sfd_keras.common.errors import InputError
from sfd_keras.io.raw import Responses
from sfd_keras.models.arrivals import Arrival, Gate, pulse_samples
from sfd_keras.models.gaussian import Problem
from sfd_keras.models.least_squares import solve_amplitudes
from sfd_keras.pipeline.diagnostics.caveats import Caveat, Topic, caveats_about
from sfd_keras.pipeline.diagnostics.fit import place_warnings, poor_fit_warning
from sfd_keras.pipeline.methods import NETWORK
from sfd_keras.pipeline.recordings.analysis import TakeAnalysis
from sfd_keras.pipeline.recordings.direct_sounds import (
    GATE_LEAD_PULSES,
    DirectSounds,
    direct_sounds,
    frequencies_for,
)
from sfd_keras.pipeline.recordings.doubts import presence_warnings, scale_warnings
from sfd_keras.pipeline.recordings.hearing import HeardTake
from sfd_keras.pipeline.recordings.results import ratio_db
from sfd_keras.pipeline.recordings.running import ModelLabel
from sfd_keras.pipeline.recordings.sites import narrowed, usual_regions
from sfd_keras.pipeline.recordings.sources import Source, gaps_between, positions_of
from sfd_keras.pipeline.recordings.turns import summed_by_source
from sfd_keras.pipeline.request import Request
from sfd_keras.pipeline.result import FittedSignals, Measured, Result, result_of
from sfd_keras.solvers.directivity import with_patterns
from sfd_keras.solvers.reflections import find_reflections

#: A fit is poor if it explains less than this share of the direct sound's energy.
_MIN_EXPLAINED_SHARE = 0.4
#: The time over which the direct sounds are subtracted, in pulses. Twice the time between the
#: sounds is added.
_SUBTRACTED_PULSES = 7
#: A sound arrives with the loudest if it peaks at most this many of the networks' hops later,
#: beyond the time that sound takes to cross the array.
_TOGETHER_HOPS = 2

#: A pulse's peak is sought with the gate's frequencies up to this, in Hz.
_PULSE_TOP_HZ = 8000.0
#: The fewest frequencies with which a pulse's peak is sought, counting the 0 Hz that is left out.
_MIN_PULSE_BINS = 3
#: A pulse's peak is sought in steps of this share of a sample.
_PULSE_STEP_SAMPLES = 0.25
#: A pulse's peak is sought until this many of the gate's lengths after the gate opens.
_SOUGHT_GATE_LENGTHS = 1.5

#: The farthest distance at which reflections are sought, in array widths. An array under 1 m wide
#: counts as 1 m.
_FARTHEST_WIDTHS = 1e3
#: Reflections are sought from this distance from the array's centre on, in m.
_NEAREST_M = 1e-3


class _Sounds(NamedTuple):
    """The sounds that reach the array: the direct ones, and then any reflections."""

    positions: np.ndarray  #: (S, 3) in m. A reflection's position is that of its image source.
    covariance: np.ndarray  #: (S, 3, 3) the positions' covariances in m².
    signals: np.ndarray  #: Complex (F, 1, S) amplitudes in Pa·m.
    delays: np.ndarray  #: (S,) when each pulse peaks at the array's centre, in seconds.
    arrivals: tuple[Arrival, ...]  #: One for the direct sounds together, and one per reflection.


def _site_with_patterns(gated: DirectSounds, values: np.ndarray) -> ArrayModel:
    """Return the site, with any sources' patterns fitted at all of the gate's frequencies.

    Args:
        gated: The sources and their gate. The patterns that they have cover only a few frequencies.
        values: The impulse responses, (M, N).
    """
    problem = gated.solution.problem if gated.solution else gated.problem
    site = problem.site
    if not site.patterns:
        return site
    frequencies = gated.gate.frequencies[1:]
    spectra = gated.gate.spectra(values, frequencies)
    full_band_problem = Problem.create(site, site.wavenumbers(frequencies), spectra[None])
    orders = tuple(site.orders(gated.positions).tolist())
    return with_patterns(full_band_problem, gated.positions, orders).site


def _delays(site: ArrayModel, positions: np.ndarray, values: np.ndarray, gate: Gate) -> np.ndarray:
    """Return when each source's pulse peaks at the array's centre, (S,) in seconds.

    Args:
        site: The site of the responses.
        positions: The sources' positions in m, (S, 3).
        values: The impulse responses, (M, N).
        gate: The time window that holds the sources' pulses at the microphones.
    """
    bin_count = max(int(np.searchsorted(gate.frequencies, _PULSE_TOP_HZ)), _MIN_PULSE_BINS)
    frequencies = gate.frequencies[1:bin_count]
    wavenumbers = site.wavenumbers(frequencies)
    ranges = np.linalg.norm(positions - site.array.centre, axis=1)

    # A beam on each source gives its spectrum at the array's centre, (F, S).
    steering = site.green(positions, wavenumbers).conj()
    beams = (steering @ gate.spectra(values, frequencies).mT)[..., 0]
    spectra_at_centre = beams * np.exp(-1j * np.outer(wavenumbers, ranges))

    # Choose the times to try. The gate is at the microphones, and a source among them reaches their
    # centre sooner.
    offsets = np.arange(-gate.size // 2, _SOUGHT_GATE_LENGTHS * gate.size, _PULSE_STEP_SAMPLES)
    samples = np.median(gate.starts) + offsets
    median_path = np.median(site.paths(positions[:1]))
    lead_s = (median_path - ranges[0]) / site.speed_of_sound
    times = (samples - round(lead_s * gate.rate)) / gate.rate

    # Transform the spectra back to those times, and take the peak of each envelope.
    pulses = np.exp(2j * np.pi * np.outer(times, frequencies)) @ spectra_at_centre
    return times[np.abs(pulses).argmax(axis=0)]


def _measured_direct(
    site: ArrayModel, gated: DirectSounds, responses: Responses, observed: np.ndarray
) -> tuple[_Sounds, np.ndarray]:
    """Return the direct sounds, the loudest first, and their residual in the gated spectra.

    Both the ``observed`` spectra and the residual are (F, 1, M) in Pa.
    """
    green = site.green(gated.positions, gated.problem.wavenumbers)
    if gated.solution:
        signals, residual = solve_amplitudes(green, observed)
    else:  # No point source predicts the phases, so only the magnitudes can be fitted.
        signals, residual = solve_amplitudes(np.abs(green) + 0j, np.abs(observed) + 0j)
    order = np.argsort(-energy(signals, (0, 1)))
    positions = gated.positions[order]
    delays = _delays(site, positions, responses.values, gated.gate)

    # Find the stretch over which the sounds are subtracted. For several sources it also spans the
    # time between them, at any microphone.
    rate = responses.rate
    pulse = pulse_samples(rate)
    crossing_s = site.array.aperture / site.speed_of_sound if len(positions) > 1 else 0
    samples_between = round((np.ptp(delays) + crossing_s) * rate)
    start = delays.min() * rate - GATE_LEAD_PULSES * pulse - samples_between // 2
    size = _SUBTRACTED_PULSES * pulse + 2 * samples_between
    arrival = Arrival(positions, start, size)

    sounds = _Sounds(positions, gated.covariance[order], signals[..., order], delays, (arrival,))
    return sounds, residual


def _with_reflections(
    site: ArrayModel,
    sounds: _Sounds,
    responses: Responses,
    reverberation: np.ndarray,
    frequencies: np.ndarray,
    direct_energy: float,
) -> _Sounds:
    """Return the direct sounds, followed by the early reflections.

    Args:
        site: The site of the responses.
        sounds: The direct sounds.
        responses: The whole impulse responses.
        reverberation: The responses without their direct sounds, (M, N).
        frequencies: The frequencies in Hz at which the signals are wanted, (F,).
        direct_energy: The direct sound's energy at those frequencies, in Pa².
    """
    # An image source may lie anywhere, whatever the region of the true sources is.
    reach = _FARTHEST_WIDTHS * max(site.array.aperture, 1)
    all_space = replace(space_around(site.array), radius=reach, inner=_NEAREST_M)
    unbounded_site = replace(site, region=all_space)
    rate = responses.rate
    direct_arrival = sounds.arrivals[0]

    # A user's own propagation may not reach so far.
    with contextlib.suppress(InputError):
        reflections = find_reflections(
            unbounded_site, rate, reverberation, direct_arrival, frequencies, direct_energy
        )
        for arrival, fit in reflections:
            signals = fit.amplitudes[0] * fit.problem.scene_norms[0]
            delays = _delays(site, arrival.positions, responses.values, arrival.gate(site, rate))
            sounds = _Sounds(
                np.vstack([sounds.positions, arrival.positions]),
                np.vstack([sounds.covariance, fit.covariance[0]]),
                np.concatenate([sounds.signals, signals], axis=2),
                np.append(sounds.delays, delays),
                (*sounds.arrivals, arrival),
            )
    return sounds


def _presence_at(site: ArrayModel, positions: np.ndarray, sources: list[Source]) -> np.ndarray:
    """Return the presence of the networks' source that each of (S, 3) fitted places came from.

    A place that the fit has added gets NaN.
    """
    from scipy.optimize import linear_sum_assignment

    gaps = gaps_between(site, positions, positions_of(sources))
    paired_places, paired_sources = linear_sum_assignment(gaps)
    presence = np.full(len(positions), np.nan)
    presence[paired_places] = [sources[index].presence for index in paired_sources]
    return presence


def _arriving_first(heard: HeardTake, sources: list[Source]) -> list[Source]:
    """Return the sources that arrive with the loudest or before it. Later ones are reflections."""
    loudness = summed_by_source(heard.findings.loudness, sources)
    hop_s = float(heard.findings.hop_seconds)
    peaks_s = hop_s * loudness.argmax(axis=1)
    loudest = loudness.max(axis=1).argmax()
    crossing_s = float(heard.opened.cue_site.crossing)
    latest_s = peaks_s[loudest] + crossing_s + _TOGETHER_HOPS * hop_s
    return [source for source, peak_s in zip(sources, peaks_s, strict=True) if peak_s <= latest_s]


def _direct_sources(analysis: TakeAnalysis, stated_count: int | None) -> list[Source]:
    """Return those of the networks' sources that are taken for the direct sounds."""
    # The responses always hold a source, so the likeliest place stands even if it is doubtful.
    sources = analysis.sources or analysis.heard.sources(1)
    if stated_count:
        return sources[:stated_count]
    return _arriving_first(analysis.heard, sources)


def _request_for_fit(
    stated: Request, heard: HeardTake, responses: Responses, sources: list[Source]
) -> Request:
    """Return the take's request, with the networks' scale and a region that holds the sources."""
    request = heard.opened.request
    regions = [stated.region] if stated.region else usual_regions(request)
    site = narrowed(heard.site, regions, positions_of(sources))
    return replace(
        request,
        measurement=replace(request.measurement, _responses=responses),
        region=site.region,
        speed_of_sound=site.speed_of_sound,
    )


def result_of_responses(
    stated: Request, analysis: TakeAnalysis, method: str, model: ModelLabel
) -> Result:
    """Return the result for impulse responses: their sources, with delays and early reflections.

    Args:
        stated: What the user asked for.
        analysis: The responses as a take, and the sources that the networks found in them.
        method: The name of the method that the result reports. With "network", the sources are not
            refined, and no reflections are sought.
        model: The name of the networks, and any remarks on their choice.
    """
    heard = analysis.heard
    opened = heard.opened
    responses = opened.responses
    sources = _direct_sources(analysis, stated.sources)
    request = _request_for_fit(stated, heard, responses, sources)

    # Refine and measure the direct sounds.
    is_refined = method != NETWORK
    gated = direct_sounds(request, responses, sources, is_refined=is_refined)
    site = _site_with_patterns(gated, responses.values)
    frequencies = frequencies_for(request, responses)
    observed = gated.gate.spectra(responses.values, frequencies)
    direct, residual = _measured_direct(site, gated, responses, observed)
    direct_energy = float(energy(observed, None))
    explained = float(1 - energy(residual, None) / direct_energy)

    # Subtract them from a copy of the responses, which leaves the reverberation.
    reverberation = responses.values.astype(float)
    direct.arrivals[0].subtract(site, responses.rate, reverberation)
    reverberant_energy = float(energy(reverberation, None))
    subtracted_energy = energy(responses.values, None) - reverberant_energy
    direct_to_reverberant_db = ratio_db(subtracted_energy, reverberant_energy)

    # Seek reflections in the reverberation, if the direct sounds fit well and the user has stated
    # no count.
    sounds = direct
    fits_well = explained > _MIN_EXPLAINED_SHARE and gated.solution
    if is_refined and request.sources is None and fits_well:
        sounds = _with_reflections(
            site, direct, responses, reverberation, frequencies, direct_energy
        )
    direct_count = len(direct.positions)
    reflection_count = len(sounds.positions) - direct_count

    # Say what is doubtful.
    presence = _presence_at(site, direct.positions, sources)
    top_wavenumber = gated.problem.wavenumbers.max()
    position_warnings = place_warnings(site, top_wavenumber, direct.positions, direct.covariance)
    caveats = caveats_about(Topic.SOURCE, position_warnings + presence_warnings(presence))
    caveats += caveats_about(
        Topic.INPUT, [*opened.warnings, *model.remarks, *scale_warnings(heard)]
    )
    if explained < _MIN_EXPLAINED_SHARE:
        caveats.append(Caveat(Topic.FIT, poor_fit_warning(explained, of="direct sound")))

    # Every reflection is put down to source 1, the loudest, and has no presence.
    parents: list[int | None] = [None] * direct_count
    parents += [1] * reflection_count
    residual_by_channel = energy(residual, (0, 1))
    measured = Measured(
        positions=sounds.positions,
        position_covariance=sounds.covariance,
        explained=explained,
        method=method,
        model=model.name,
        presence=np.append(presence, np.full(reflection_count, np.nan)),
        frequencies=frequencies,
        channels=request.measurement.channels,
        misfit=residual_by_channel * len(residual_by_channel) / direct_energy,
        background=gated.problem.background.name,
        direct_to_reverberant_db=direct_to_reverberant_db if gated.solution else None,
        reflection_of=parents,
        delay_s=sounds.delays,
        _fit=FittedSignals(
            sounds.signals,
            observed,
            is_steady=False,
            residual_energy=energy(residual, (1, 2)),
            apart_from="what follows the direct sound",
            arrivals=sounds.arrivals,
        ),
        _site=site,
    )
    reported_request = replace(request, region=stated.region, speed_of_sound=stated.speed_of_sound)
    return result_of(reported_request, measured, caveats, [*opened.notes, *gated.notes])
