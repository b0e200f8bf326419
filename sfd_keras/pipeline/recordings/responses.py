"""The result for impulse responses: a recording of one event, with its delays and reflections."""

import contextlib
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.regions import around
from sfd_keras.acoustics.units import energy
from sfd_keras.common.errors import InputError
from sfd_keras.io.raw import Responses
from sfd_keras.models.arrivals import Arrival, Gate, pulse_samples
from sfd_keras.models.gaussian import Problem
from sfd_keras.models.least_squares import solve_amplitudes
from sfd_keras.pipeline.diagnostics.caveats import Caveat, Topic, about
from sfd_keras.pipeline.diagnostics.fit import place_warnings, poor_fit
from sfd_keras.pipeline.methods import NETWORK
from sfd_keras.pipeline.recordings.analysis import Analysed
from sfd_keras.pipeline.recordings.direct_sounds import (
    GATE_LEAD,
    DirectSounds,
    direct_sounds,
    frequencies_for,
)
from sfd_keras.pipeline.recordings.doubts import of_presence, of_scale
from sfd_keras.pipeline.recordings.hearing import Heard
from sfd_keras.pipeline.recordings.results import ratio_db
from sfd_keras.pipeline.recordings.running import Named
from sfd_keras.pipeline.recordings.sites import narrowed, usual_regions
from sfd_keras.pipeline.recordings.sources import Source, gaps_between, positions_of
from sfd_keras.pipeline.recordings.turns import by_source
from sfd_keras.pipeline.request import Request
from sfd_keras.pipeline.result import FittedSignals, Measured, Result, result_of
from sfd_keras.solvers.directivity import with_patterns
from sfd_keras.solvers.reflections import early_reflections

#: A fit is poor if it explains less than this share of the direct sound.
_POOR = 0.4
#: A pulse's peak is sought with frequencies up to so many Hz, in steps of this share of a sample.
_PULSE_TOP, _PULSE_STEP = 8000.0, 0.25
#: The direct sounds are taken out over so many pulses, and twice the time between them.
_TAKEN_PULSES = 7
#: Sounds arrive together if their peaks are within so many of the networks' hops.
_TOGETHER_HOPS = 2
#: Reflections are sought out to so many times the array's width, or so many metres if that is more.
_FARTHEST = 1e3
#: They are sought from so many metres on.
_NEAREST = 1e-3
#: A pulse's peak is sought until so many of the gate's lengths after it opens.
_SOUGHT_GATES = 1.5


class _Sounds(NamedTuple):
    """S sounds that reach the array."""

    positions: np.ndarray  #: (S, 3) in m.
    covariance: np.ndarray  #: (S, 3, 3) in m².
    signals: np.ndarray  #: Complex (F, 1, S) in Pa·m.
    delays: np.ndarray  #: (S,) in seconds.
    arrivals: tuple[Arrival, ...]  #: The direct sounds together, and then each reflection.


def _site_with_patterns(found: DirectSounds, values: np.ndarray) -> ArrayModel:
    """Return the site, with any sources' patterns at all of the gate's frequencies."""
    site = (found.solution or found).problem.site
    if not site.patterns:
        return site
    hertz = found.gate.frequencies[1:]
    whole = Problem.create(site, site.wavenumbers(hertz), found.gate.spectra(values, hertz)[None])
    orders = tuple(site.orders(found.positions).tolist())
    return with_patterns(whole, found.positions, orders).site


def _delays(site: ArrayModel, positions: np.ndarray, values: np.ndarray, gate: Gate) -> np.ndarray:
    """Return the (S,) seconds at which each source's pulse peaks at the array's centre."""
    last = max(int(np.searchsorted(gate.frequencies, _PULSE_TOP)), 3)
    hertz = gate.frequencies[1:last]
    wavenumbers = site.wavenumbers(hertz)
    ranges = np.linalg.norm(positions - site.array.centre, axis=1)

    # A beam on each source gives its spectrum as the array's centre would hear it.
    beams = (site.green(positions, wavenumbers).conj() @ gate.spectra(values, hertz).mT)[..., 0]
    at_centre = beams * np.exp(-1j * np.outer(wavenumbers, ranges))

    # The gate is at the microphones, and a source among them reaches their centre sooner.
    offsets = np.arange(-gate.size // 2, _SOUGHT_GATES * gate.size, _PULSE_STEP)
    samples = np.median(gate.starts) + offsets
    sooner_s = (np.median(site.paths(positions[:1])) - ranges[0]) / site.speed_of_sound
    times = (samples - round(sooner_s * gate.rate)) / gate.rate
    pulses = np.exp(2j * np.pi * np.outer(times, hertz)) @ at_centre
    return times[np.abs(pulses).argmax(axis=0)]


def _measured_direct(
    site: ArrayModel, found: DirectSounds, responses: Responses, observed: np.ndarray
) -> tuple[_Sounds, np.ndarray]:
    """Return the direct sounds, the loudest first, and what they leave of (F, 1, M) spectra."""
    green = site.green(found.positions, found.problem.wavenumbers)
    if found.solution:
        signals, left = solve_amplitudes(green, observed)
    else:  # only the magnitudes can be fitted
        signals, left = solve_amplitudes(np.abs(green) + 0j, np.abs(observed) + 0j)
    order = np.argsort(-energy(signals, (0, 1)))
    positions = found.positions[order]
    delays = _delays(site, positions, responses.values, found.gate)

    # Several sources' gate also spans the time between them, at any microphone.
    rate = responses.rate
    crossing_s = site.array.aperture / site.speed_of_sound if len(positions) > 1 else 0
    between = round((np.ptp(delays) + crossing_s) * rate)
    start = delays.min() * rate - GATE_LEAD * pulse_samples(rate) - between // 2
    arrival = Arrival(positions, start, _TAKEN_PULSES * pulse_samples(rate) + 2 * between)
    sounds = _Sounds(positions, found.covariance[order], signals[..., order], delays, (arrival,))
    return sounds, left


def _with_reflections(
    site: ArrayModel,
    sounds: _Sounds,
    responses: Responses,
    residual: np.ndarray,
    hertz: np.ndarray,
    direct_energy: float,
) -> _Sounds:
    """Return the sounds with the early reflections that an (M, N) residual holds."""
    reach = _FARTHEST * max(site.array.aperture, 1)
    everywhere = replace(site, region=replace(around(site.array), radius=reach, inner=_NEAREST))
    rate = responses.rate
    direct = sounds.arrivals[0]
    with contextlib.suppress(InputError):  # a user's own propagation may not reach so far
        found = early_reflections(everywhere, rate, residual, direct, hertz, direct_energy)
        for arrival, fit in found:
            signals = fit.amplitudes[0] * fit.problem.size[0]
            delays = _delays(site, arrival.positions, responses.values, arrival.gate(site, rate))
            sounds = _Sounds(
                np.vstack([sounds.positions, arrival.positions]),
                np.vstack([sounds.covariance, fit.covariance[0]]),
                np.concatenate([sounds.signals, signals], axis=2),
                np.append(sounds.delays, delays),
                (*sounds.arrivals, arrival),
            )
    return sounds


def _presence_of(site: ArrayModel, positions: np.ndarray, sources: list[Source]) -> np.ndarray:
    """Return the (S,) presence of the sources that some places came from, and NaN for others."""
    from scipy.optimize import linear_sum_assignment

    rows, columns = linear_sum_assignment(gaps_between(site, positions, positions_of(sources)))
    presence = np.full(len(positions), np.nan)
    presence[rows] = [sources[index].presence for index in columns]
    return presence


def _arriving_first(heard: Heard, sources: list[Source]) -> list[Source]:
    """Return the sources that arrive no later than the loudest. Any other is its reflection."""
    loudness = by_source(heard.findings.loudness, sources)
    hop_s = float(heard.findings.hop_seconds)
    peaks_s = hop_s * loudness.argmax(axis=1)
    crossing_s = float(heard.opened.site.crossing)
    latest_s = peaks_s[loudness.max(axis=1).argmax()] + crossing_s + _TOGETHER_HOPS * hop_s
    return [each for each, peak_s in zip(sources, peaks_s, strict=True) if peak_s <= latest_s]


def result_of_responses(stated: Request, analysis: Analysed, method: str, model: Named) -> Result:
    """Return the sources of impulse responses, with their delays and reflections."""
    heard = analysis.heard
    opened = heard.opened
    responses = opened.responses

    # The responses always hold a source, so the likeliest place stands even if it is doubtful.
    sources = analysis.sources or heard.sources(1)
    sources = sources[: stated.sources] if stated.sources else _arriving_first(heard, sources)
    regions = [stated.region] if stated.region else usual_regions(opened.request)
    chosen = narrowed(heard.site, regions, positions_of(sources))
    request = replace(
        opened.request,
        measurement=replace(opened.request.measurement, _responses=responses),
        region=chosen.region,
        speed_of_sound=chosen.speed_of_sound,
    )

    # Refine and measure the direct sounds.
    found = direct_sounds(request, responses, sources, is_refined=method != NETWORK)
    site = _site_with_patterns(found, responses.values)
    hertz = frequencies_for(request, responses)
    observed = found.gate.spectra(responses.values, hertz)
    direct, left = _measured_direct(site, found, responses, observed)
    direct_energy = float(energy(observed, None))
    explained = float(1 - energy(left, None) / direct_energy)

    # Take them out of the responses, and seek reflections in the rest.
    residual = responses.values.astype(float)
    direct.arrivals[0].take(site, responses.rate, residual)
    reverberant = float(energy(residual, None))
    direct_to_reverberant = ratio_db(energy(responses.values, None) - reverberant, reverberant)
    sounds = direct
    if method != NETWORK and request.sources is None and explained > _POOR and found.solution:
        sounds = _with_reflections(site, direct, responses, residual, hertz, direct_energy)
    reflections = len(sounds.positions) - len(direct.positions)

    # Say what is doubtful.
    presence = _presence_of(site, direct.positions, sources)
    top = found.problem.wavenumbers.max()
    doubts = place_warnings(site, top, direct.positions, direct.covariance) + of_presence(presence)
    caveats = about(Topic.SOURCE, doubts)
    caveats += about(Topic.INPUT, [*opened.warnings, *model.remarks, *of_scale(heard)])
    if explained < _POOR:
        caveats.append(Caveat(Topic.FIT, poor_fit(explained, of="direct sound")))

    misfit = energy(left, (0, 1))
    measured = Measured(
        positions=sounds.positions,
        position_covariance=sounds.covariance,
        explained=explained,
        method=method,
        model=model.name,
        presence=np.append(presence, np.full(reflections, np.nan)),
        frequencies=hertz,
        channels=request.measurement.channels,
        misfit=misfit * len(misfit) / direct_energy,
        background=found.problem.background.name,
        direct_to_reverberant_db=direct_to_reverberant if found.solution else None,
        reflection_of=[*[None] * len(direct.positions), *[1] * reflections],
        delay_s=sounds.delays,
        _fit=FittedSignals(
            sounds.signals,
            observed,
            is_steady=False,
            left=energy(left, (1, 2)),
            apart_from="what follows the direct sound",
            arrivals=sounds.arrivals,
        ),
        _site=site,
    )
    request = replace(request, region=stated.region, speed_of_sound=stated.speed_of_sound)
    return result_of(request, measured, caveats, [*opened.notes, *found.notes])
