"""Refining the sources of impulse responses in a short gate that holds only their direct sound."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sfd_keras.acoustics.regions import among, anywhere, contains
from sfd_keras.acoustics.units import energy, unit
from sfd_keras.dsp.responses import first_arrivals
from sfd_keras.dsp.stft import phat
from sfd_keras.io.raw import Responses
from sfd_keras.models.arrivals import Gate, pulse_samples
from sfd_keras.models.cacg import cacg_at
from sfd_keras.models.gaussian import Problem
from sfd_keras.models.least_squares import solve_amplitudes
from sfd_keras.pipeline.recordings.joint_fit import has_microphones_to_spare
from sfd_keras.pipeline.recordings.refining import between
from sfd_keras.pipeline.recordings.sources import (
    Source,
    are_loud_enough,
    gaps_between,
    positions_of,
)
from sfd_keras.pipeline.request import Request
from sfd_keras.solvers.arrival_times import ArrivalFit, fit_arrivals, tolerance_of
from sfd_keras.solvers.directivity import (
    choose_orders,
    directional_solution,
    orders_at,
    with_patterns,
)
from sfd_keras.solvers.envelope_search import PairEnvelopes, strongest_place
from sfd_keras.solvers.gridless import grow
from sfd_keras.solvers.refine import refine
from sfd_keras.solvers.solution import Solution, complete
from sfd_keras.solvers.spectrum import completed

#: The fit takes so many frequencies, up to where the array is so many radians wide,
_BINS, _WIDEST = 12, 22.0
#: within these limits in Hz on the highest, which is so many times the lowest.
_TOP_LIMITS, _BAND_RATIO = (1200.0, 6000.0), 5.0
#: Times of arrival are taken from so many frequencies, up to so many Hz.
_ARRIVAL_BINS, _ARRIVAL_TOP = 4096, 8000.0
#: The highest frequency keeps under these shares of the sample rate: in the fit, in the fit of a
#: stated band, and for the times of arrival.
_TOP_SHARE, _STATED_TOP_SHARE, _ARRIVAL_TOP_SHARE = 0.4, 0.48, 0.45
#: A stated band is fitted up to at least so many times its lowest frequency.
_LEAST_BAND_RATIO = 1.5
#: A gate opens so many pulses before the first arrival, and lasts so many.
GATE_LEAD, _GATE_PULSES = 2, 6
#: Each channel gets a gate of its own if sound takes over so many pulses to cross the array,
_WIDE_PULSES = 5
#: and if one source is the first arrival at this share of the channels.
_AGREEING = 0.7
#: Else one gate serves all channels, unless the array is over so many pulses wide.
_WIDEST_GATE = 20
#: Phases hold if point sources leave less than this share of the direct sound.
_IN_PHASE = 0.3
#: Two places lie in one beam if their fields are more alike than this, over the whole band.
_ALIKE = 0.5
#: A frequency at which the sound has less than this share of its peak counts for less.
_FAINT = 0.1
#: A fit stands alone if its error bar is under this share of the networks'.
_FAR_SURER = 0.3


class DirectSounds(NamedTuple):
    """The sources, and the gate that holds their direct sound."""

    problem: Problem  #: Of the gated spectra.
    gate: Gate
    positions: np.ndarray  #: (S, 3) in m.
    covariance: np.ndarray  #: (S, 3, 3) in m².
    solution: Solution | None  #: It is None if a lone source's phases do not hold.
    notes: tuple[str, ...] = ()

    @classmethod
    def of(cls, problem: Problem, gate: Gate, solution: Solution) -> "DirectSounds":
        """Return those of a fit."""
        return cls(problem, gate, solution.positions[0], solution.covariance[0], solution)


def frequencies_for(request: Request, responses: Responses) -> np.ndarray:
    """Return the (F,) frequencies in Hz at which the direct sound is fitted."""
    resolved = _WIDEST * request.speed_of_sound / (2 * np.pi * request.array.aperture)
    top = min(float(np.clip(resolved, *_TOP_LIMITS)), _TOP_SHARE * responses.rate)
    low, high = request.choice.band if request.choice.stated else (0, np.inf)
    high = min(high, max(top, _LEAST_BAND_RATIO * low), _STATED_TOP_SHARE * responses.rate)
    return np.linspace(max(low, high / _BAND_RATIO), high, _BINS)


def _gated(request: Request, responses: Responses, gate: Gate) -> Problem:
    """Return the problem of the spectra in a gate, each frequency with about the same weight."""
    hertz = frequencies_for(request, responses)
    data = gate.spectra(responses.values, hertz)
    size = np.sqrt(energy(data))[..., None]
    data = data / (size + _FAINT * size.max() + 1e-300)
    wavenumbers = 2 * np.pi * hertz / request.speed_of_sound
    measurement = replace(request.measurement, frequencies=hertz, data=data, snapshots=1)
    gated = replace(request, measurement=measurement, data=data[None], wavenumbers=wavenumbers)
    return gated.problem()


def _crossing(request: Request, responses: Responses) -> int:
    """Return the samples that sound takes to cross the array."""
    return round(request.array.aperture / request.speed_of_sound * responses.rate)


def _common_gate(request: Request, responses: Responses) -> Gate:
    """Return one gate that holds the first arrivals at all the microphones."""
    pulse = pulse_samples(responses.rate)
    crossing = _crossing(request, responses)
    first = first_arrivals(responses.values)
    start = int(max(np.median(first) - crossing, first.min())) - GATE_LEAD * pulse
    return Gate(np.full(len(first), start), _GATE_PULSES * pulse + crossing, responses.rate)


def direct_misfit(request: Request, responses: Responses) -> float:
    """Return the share of the direct sound that one source leaves, at the request's site."""
    problem = _gated(request, responses, _common_gate(request, responses))
    return float(grow(problem, np.zeros((1, 0, 3))).cost[0])


def _at_first_arrivals(
    request: Request, problem: Problem, gate: Gate, arrival: ArrivalFit
) -> DirectSounds:
    """Return a lone source with its order, by its phases if they hold and else by its arrivals."""
    fit = refine(problem, arrival.position[None, None])
    holds_phases = arrival.in_phase and fit.cost[0] < _IN_PHASE
    positions = problem.site.to_front(fit.positions[0]) if holds_phases else arrival.position[None]

    # The first arrivals show where the sound starts, which a shifted expansion would fit as well.
    best = orders_at(problem, positions, request.highest_order)
    if not holds_phases and best.missed > _IN_PHASE:
        note = (
            "the phases do not hold, so took the times of arrival (GCC-PHAT), which agree to "
            f"{arrival.path_error:.2g} m"
        )
        return DirectSounds(problem, gate, positions, arrival.covariance[None], None, (note,))
    solution = complete(with_patterns(problem, best.positions, best.orders), positions[None])
    if not holds_phases:
        solution = replace(solution, covariance=arrival.covariance[None, None])
    elif any(best.orders):
        solution = replace(solution, covariance=complete(problem, solution.positions).covariance)
    return DirectSounds.of(problem, gate, solution)


def _in_own_gates(request: Request, responses: Responses, start: np.ndarray) -> DirectSounds | None:
    """Return the source near a (3,) start, in a gate at each channel's own first arrival.

    It is None if those arrivals are not all of one source.
    """
    rate = responses.rate
    pulse = pulse_samples(rate)
    first = first_arrivals(responses.values)
    gate = Gate(first - GATE_LEAD * pulse, _GATE_PULSES * pulse, rate)

    # Place the source by the envelopes of the gated responses' correlations.
    region = request.region or anywhere(request.array)
    site = replace(request, region=region).site()
    top = min(_ARRIVAL_TOP_SHARE * rate, _ARRIVAL_TOP)
    hertz = np.arange(1, _ARRIVAL_BINS + 1) * top / _ARRIVAL_BINS
    phases = phat(gate.spectra(responses.values, hertz))
    envelopes = PairEnvelopes.of(
        phases, np.ones((len(hertz), 1), np.float32), site.wavenumbers(hertz)
    )
    fits = [fit_arrivals(site, envelopes, at) for at in (start, strongest_place(site, envelopes))]
    arrival = min(fits, key=lambda each: each.path_error)

    # See whether the first arrivals are where that place puts them.
    pulse_m = pulse / rate * site.speed_of_sound
    late_m = first / rate * site.speed_of_sound - site.paths(arrival.position[None])[0]
    slack_m = max(pulse_m, 3 * tolerance_of(site, envelopes))
    agreeing = np.mean(np.abs(late_m - np.median(late_m)) < slack_m)
    if agreeing < _AGREEING and request.array.aperture < _WIDEST_GATE * pulse_m:
        return None
    if request.region is None and contains(among(request.array), arrival.position):
        region = among(request.array)
    problem = _gated(replace(request, region=region), responses, gate)
    return _at_first_arrivals(request, problem, gate, arrival)


def _are_resolved(problem: Problem, positions: np.ndarray) -> np.ndarray:
    """Return whether the array tells each of (S, 3) places from all those before it.

    One that it does not only mends the fit of a loudspeaker which is no point.
    """
    fields = unit(problem.site.green(positions, problem.wavenumbers))
    likeness = (np.abs(fields @ fields.conj().mT) ** 2).mean(axis=0)
    return np.asarray(np.tril(likeness, -1).max(axis=1) < _ALIKE)


def _are_listed(problem: Problem, positions: np.ndarray) -> np.ndarray:
    """Return which of (S, 3) places the listing policy keeps, by their sound in the gate."""
    green = problem.site.green(positions, problem.wavenumbers)
    amplitudes, _ = solve_amplitudes(green, problem.data[0])
    hertz = problem.wavenumbers * problem.site.speed_of_sound / (2 * np.pi)
    return are_loud_enough(energy(amplitudes, 1) * energy(green), hertz)


def _fitted_together(request: Request, problem: Problem, start: np.ndarray) -> np.ndarray:
    """Return the (S, 3) sources that a fit from some places lists.

    Impulses that arrive together share all of their bins, as steady sources do.
    """
    site = problem.site
    if has_microphones_to_spare(site, len(start)) and request.sources is None:
        cacg = cacg_at(site, tuple(problem.wavenumbers))
        more = completed(problem, cacg, energy(problem.data[0], (1, 2)), start, None)
        start = more[_are_resolved(problem, more) | (np.arange(len(more)) < len(start))]
    positions = refine(problem, start[None]).positions[0]
    return positions[_are_listed(problem, positions)] if request.sources is None else positions


def _with_sources(problem: Problem, sources: list[Source]) -> Solution:
    """Return the solution at some sources' places, with their own error bars."""
    positions = positions_of(sources)
    solution = complete(problem, positions[None])
    order = gaps_between(problem.site, solution.positions[0], positions).argmin(axis=1)
    covariance = np.array([sources[index].covariance for index in order])
    return replace(solution, covariance=covariance[None])


def _blended(sources: list[Source], solution: Solution) -> Solution:
    """Return a fit of as many sources, with each between its fitted and its earlier place."""
    from scipy.optimize import linear_sum_assignment

    site = solution.problem.site
    positions = solution.positions[0]
    _, rows = linear_sum_assignment(gaps_between(site, positions_of(sources), positions))
    blends = []
    for source, row in zip(sources, rows, strict=True):
        fit = replace(source, position=positions[row], covariance=solution.covariance[0, row])
        # A fit that runs into the edge of the region mimics something else, such as a shadow.
        if site.region.pins(fit.position):
            blends.append(source)
        elif fit.blur(site) < _FAR_SURER * source.blur(site):
            blends.append(fit)
        else:
            blends.append(between(site, source, fit))
    return _with_sources(solution.problem, blends)


def direct_sounds(
    request: Request, responses: Responses, sources: list[Source], is_refined: bool
) -> DirectSounds:
    """Return the networks' sources in a gate about their arrival, and refined if that is wanted."""
    positions = positions_of(sources)
    pulse = pulse_samples(responses.rate)
    crossing = _crossing(request, responses)
    may_be_lone = sum(each.is_sure for each in sources) <= 1 and request.sources in (None, 1)
    is_wide = crossing > _WIDE_PULSES * pulse and may_be_lone and is_refined
    if is_wide and (lone := _in_own_gates(request, responses, positions[0])):
        return lone

    gate = _common_gate(request, responses)
    problem = _gated(request, responses, gate)

    # The fit may stand if it explains the gated sound. Each source then takes its order.
    if is_refined:
        fit = refine(problem, _fitted_together(request, problem, positions)[None])
        if fit.cost[0] < _IN_PHASE:
            found = problem.site.to_front(fit.positions[0])
            most = request.highest_order
            better = choose_orders(problem, found, most, request.sources, may_search=False)
            if better:
                return DirectSounds.of(problem, gate, directional_solution(problem, better))
            solution = complete(problem, found[None])
            if len(found) == len(sources):
                solution = _blended(sources, solution)
            return DirectSounds.of(problem, gate, solution)

    # Else the networks' places stand, with their own error bars.
    return DirectSounds.of(problem, gate, _with_sources(problem, sources))
