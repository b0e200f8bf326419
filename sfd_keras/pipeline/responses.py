"""Impulse responses: the direct sounds by a gated Gaussian fit, then the early reflections."""

import contextlib
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.regions import among, anywhere, around, contains
from sfd_keras.acoustics.units import energy, unit
from sfd_keras.common.errors import InputError
from sfd_keras.dsp.responses import first_arrivals
from sfd_keras.dsp.stft import phat
from sfd_keras.io.raw import Responses
from sfd_keras.models.arrivals import Arrival, Gate, beat
from sfd_keras.models.gaussian import Problem
from sfd_keras.models.least_squares import solve_amplitudes
from sfd_keras.pipeline.candidates import likeliest_request
from sfd_keras.pipeline.diagnostics.caveats import Caveat, Topic, about
from sfd_keras.pipeline.diagnostics.fit import place_warnings, poor_fit
from sfd_keras.pipeline.request import Request
from sfd_keras.pipeline.result import Fit, Measured, Result, result_of
from sfd_keras.solvers.arrival_times import ArrivalFit, fit_arrivals, tolerance_of
from sfd_keras.solvers.directivity import (
    choose_orders,
    directional_solution,
    orders_at,
    with_patterns,
)
from sfd_keras.solvers.envelope_search import Envelopes, strongest_place
from sfd_keras.solvers.gridless import grow, polish
from sfd_keras.solvers.refine import refine
from sfd_keras.solvers.reflections import early_reflections
from sfd_keras.solvers.solution import Solution, complete

#: The fit takes so many frequencies, up to this k times the array's width.
_BINS, _WIDEST = 12, 22.0
#: Another direct sound must take this share of all the energy, and this of what is left.
_LEAST_SHARE, _LEAST_OF_REST, _MOST_DIRECT = 0.015, 0.3, 8
#: Two sources whose fields are this alike are one that is not quite a point.
_ALIKE = 0.55
_POOR = 0.4
#: One source is the first arrival at this share of a wide array's channels,
_AGREEING = 0.7
#: or else one gate serves all channels, if the array is under so many pulses wide.
_WIDEST_GATE = 20
#: Its phases hold if a point source leaves less than this share of the direct sound.
_IN_PHASE = 0.3


def _frequencies(request: Request, responses: Responses) -> np.ndarray:
    choice, aperture = request.choice, request.array.aperture
    top = min(_WIDEST * request.speed_of_sound / (2 * np.pi * aperture), 0.4 * responses.rate, 6000)
    top = max(top, min(1200, 0.4 * responses.rate))
    low, high = choice.band if choice.stated else (0, np.inf)
    high = min(high, max(top, 1.5 * low), 0.48 * responses.rate)
    return np.linspace(max(low, high / 5), high, _BINS)


def _gated(request: Request, values: np.ndarray, gate: Gate, hertz: np.ndarray) -> Request:
    """The request for the responses' spectra in a gate, each frequency with the same weight."""
    data = gate.spectra(values, hertz)
    size = np.sqrt(energy(data))[..., None]
    data = data / (size + 0.1 * size.max() + 1e-300)
    measurement = replace(request.measurement, frequencies=hertz, data=data, snapshots=1)
    k = 2 * np.pi * hertz / request.speed_of_sound
    return replace(request, measurement=measurement, data=data[None], wavenumbers=k)


def _counted(problem: Problem, sources: int | None) -> np.ndarray:
    """(S, 3). A loudspeaker is no exact point, so what a source must gain is set by that."""
    fits = [grow(problem, np.zeros((1, 0, 3)))]
    count, most = 1, sources or min(_MOST_DIRECT, max(problem.channels // 3, 1))
    while len(fits) < most and (
        sources or (len(fits) < count + 3 and fits[-1].cost[0] > _LEAST_SHARE)
    ):
        fits.append(grow(problem, fits[-1].positions))
        gain = fits[-2].cost[0] - fits[-1].cost[0]
        green = unit(problem.green(fits[-1].positions)[0])
        alike = ((np.abs(green @ green.conj().mT) ** 2).mean(axis=0) - np.eye(len(fits))).max()
        if sources or (
            gain > max(_LEAST_SHARE, _LEAST_OF_REST * fits[-2].cost[0]) and alike < _ALIKE
        ):
            count = len(fits)
    best = (
        refine(problem, fits[count - 1].positions)
        if len(fits) > 2
        else polish(problem, fits[count - 1].positions)[0]
    )
    return problem.site.to_front(best.positions[0])


class _Direct(NamedTuple):
    """The direct sounds."""

    problem: Problem
    positions: np.ndarray  #: (S, 3) in m
    gate: Gate
    notes: tuple[str, ...] = ()
    arrival: ArrivalFit | None = None  #: if a lone source's phases do not hold
    is_by_first_arrivals: bool = False


def _by_first_arrivals(request: Request, responses: Responses, first: np.ndarray) -> _Direct | None:
    """One source, in a gate at each channel's (M,) first sample. None if those disagree."""
    values, rate, array = responses.values, responses.rate, request.array
    gate = Gate(first - 2 * beat(rate), 6 * beat(rate), rate)
    everywhere = replace(request, region=request.region or anywhere(array))
    site, many = everywhere.site(), np.arange(1, 4097) * min(0.45 * rate, 8000) / 4096
    spectra, k = gate.spectra(values, many), site.wavenumbers(many)
    envelopes = Envelopes.of(phat(spectra), np.ones((len(k), 1), np.float32), k)
    arrival = fit_arrivals(site, envelopes, strongest_place(site, envelopes))
    late = first / rate * site.speed_of_sound - site.paths(arrival.position[None])[0]
    slack = max(beat(rate) / rate * site.speed_of_sound, 3 * tolerance_of(site, envelopes))
    agree = np.mean(np.abs(late - np.median(late)) < slack)
    if (
        agree < _AGREEING
        and array.aperture < _WIDEST_GATE * beat(rate) / rate * site.speed_of_sound
    ):
        return None
    if request.region is None and contains(among(array), arrival.position):
        everywhere = replace(request, region=among(array))
    problem = _gated(everywhere, values, gate, _frequencies(request, responses)).problem()
    fit = refine(problem, arrival.position[None, None])
    if arrival.in_phase and fit.cost[0] < _IN_PHASE:
        return _Direct(
            problem, problem.site.to_front(fit.positions[0]), gate, is_by_first_arrivals=True
        )
    note = (
        "the phases do not hold, so took the times of arrival (GCC-PHAT), which agree to "
        f"{arrival.path_error:.2g} m"
    )
    return _Direct(problem, arrival.position[None], gate, (note,), arrival, True)


def _direct(request: Request, responses: Responses) -> _Direct:
    values, rate, array = responses.values, responses.rate, request.array
    first, pulse = first_arrivals(values), beat(rate)
    crossing = round(array.aperture / request.speed_of_sound * rate)
    is_wide = crossing > 5 * pulse and request.sources in (None, 1)
    if is_wide and (lone := _by_first_arrivals(request, responses, first)):
        return lone
    start = max(np.median(first) - crossing, first.min())
    gate = Gate(np.full(len(array), int(start) - 2 * pulse), 6 * pulse + crossing, rate)
    hertz = _frequencies(request, responses)
    gated, notes = likeliest_request(_gated(request, values, gate, hertz))
    problem = gated.problem()
    return _Direct(problem, _counted(problem, request.sources), gate, notes)


def _with_orders(request: Request, found: _Direct) -> tuple[_Direct, Solution | None]:
    """The direct sounds with their orders, and their solution unless the phases do not hold."""
    problem, most = found.problem, request.highest_order
    if not found.is_by_first_arrivals:
        better = choose_orders(problem, found.positions, most, request.sources, may_search=False)
        plain = None if better else complete(problem, found.positions[None])
        return found, directional_solution(problem, better) if better else plain
    # The first arrivals show where the sound starts, which a shifted expansion would fit as well.
    best = orders_at(problem, found.positions, most)
    if found.arrival and best.missed > _IN_PHASE:
        return found, None
    solution = complete(with_patterns(problem, *best[:2]), found.positions[None])
    if found.arrival:
        solution = replace(solution, covariance=found.arrival.covariance[None, None])
    elif any(best.orders):
        solution = replace(solution, covariance=complete(problem, solution.positions).covariance)
    return found._replace(arrival=None, notes=()), solution


def _site_with_patterns(solution: Solution, gate: Gate, values: np.ndarray) -> ArrayModel:
    """The solution's site, with its sources' patterns at all of a gate's frequencies."""
    site, positions = solution.problem.site, solution.positions[0]
    if not site.patterns:
        return site
    hertz = gate.frequencies[1:]
    whole = Problem.create(site, site.wavenumbers(hertz), gate.spectra(values, hertz)[None])
    return with_patterns(whole, positions, tuple(site.orders(positions).tolist())).site


def _delays(site: ArrayModel, positions: np.ndarray, values: np.ndarray, gate: Gate) -> np.ndarray:
    """(S,) the seconds at which each source's pulse peaks at the array's centre."""
    hertz = gate.frequencies[1 : max(int(np.searchsorted(gate.frequencies, 8000)), 3)]
    k, paths = site.wavenumbers(hertz), np.linalg.norm(positions - site.array.centre, axis=1)
    beams = (site.green(positions, k).conj() @ gate.spectra(values, hertz).mT)[..., 0]
    times = (np.median(gate.starts) + np.arange(-gate.size // 2, 1.5 * gate.size, 0.25)) / gate.rate
    # The gate is at the microphones, and a source among them reaches their centre sooner.
    sooner = (np.median(site.paths(positions[:1])) - paths[0]) / site.speed_of_sound
    times -= round(sooner * gate.rate) / gate.rate
    pulses = np.exp(2j * np.pi * np.outer(times, hertz)) @ (
        beams * np.exp(-1j * np.outer(k, paths))
    )
    return times[np.abs(pulses).argmax(axis=0)]


def decompose_responses(request: Request) -> Result:
    """For a request whose measurement holds impulse responses."""
    measurement, responses = request.measurement, request.responses
    assert responses is not None
    found, solution = _with_orders(request, _direct(request, responses))
    problem, gate, hertz = found.problem, found.gate, _frequencies(request, responses)
    site, rate, values = problem.site, responses.rate, responses.values
    observed = gate.spectra(values, hertz)
    if solution:
        site = _site_with_patterns(solution, gate, values)
        positions, covariance = solution.positions[0], solution.covariance[0]
        signals, left = solve_amplitudes(site.green(positions, problem.wavenumbers), observed)
    else:  # only the magnitudes can be fitted
        assert found.arrival is not None
        positions, covariance = found.positions, found.arrival.covariance[None]
        green = np.abs(site.green(positions, problem.wavenumbers))
        signals, left = solve_amplitudes(green + 0j, np.abs(observed) + 0j)
    order = np.argsort(-energy(signals, (0, 1)))
    positions, covariance, signals = positions[order], covariance[order], signals[..., order]
    delays, pulse, count = _delays(site, positions, values, gate), beat(rate), len(positions)
    spread = round(
        np.ptp(delays) * rate + (count > 1) * site.array.aperture / site.speed_of_sound * rate
    )
    direct = Arrival(
        positions, delays.min() * rate - 2 * pulse - spread // 2, 7 * pulse + 2 * spread
    )
    arrivals, residual = [direct], values.astype(float)
    direct.take(site, rate, residual)
    reverberant = energy(residual, None)
    everywhere = replace(
        site,
        region=replace(around(site.array), radius=1e3 * max(site.array.aperture, 1), inner=1e-3),
    )
    explained = float(1 - energy(left, None) / energy(observed, None))
    if request.sources is None and explained > _POOR and not found.arrival:
        with contextlib.suppress(InputError):  # a user's own propagation may not reach so far
            for arrival, own in early_reflections(
                everywhere, rate, residual, direct, hertz, float(energy(observed, None))
            ):
                arrivals.append(arrival)
                positions = np.vstack([positions, arrival.positions])
                covariance = np.vstack([covariance, own.covariance[0]])
                signals = np.concatenate([signals, own.amplitudes[0] * own.problem.size[0]], axis=2)
                delays = np.append(
                    delays, _delays(site, arrival.positions, values, arrival.gate(site, rate))
                )
    k, misfit = problem.wavenumbers.max(), energy(left, (0, 1))
    caveats = about(Topic.SOURCE, place_warnings(site, k, positions[:count], covariance[:count]))
    if explained < _POOR:
        caveats.append(Caveat(Topic.FIT, poor_fit(explained, of="direct sound")))
    ratio = np.clip(energy(values, None) / (reverberant + 1e-300) - 1, 1e-4, 1e4)
    measured = Measured(
        positions=positions,
        position_covariance=covariance,
        explained=explained,
        method="gridless",
        frequencies=hertz,
        channels=measurement.channels,
        misfit=misfit * len(misfit) / energy(observed, None),
        background=problem.background.name,
        direct_to_reverberant_db=None if found.arrival else float(10 * np.log10(ratio)),
        reflection_of=[None if index < count else 1 for index in range(len(positions))],
        delay_s=delays,
        _fit=Fit(
            signals,
            observed,
            is_steady=False,
            apart_from="what follows the direct sound",
            arrivals=tuple(arrivals),
        ),
        _site=site,
    )
    return result_of(request, measured, caveats, found.notes)
