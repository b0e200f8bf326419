"""Refining the sources of impulse responses in a short gate that holds only their direct sound.

A *gate* is a tapered time window in each channel. Its times are counted in *pulses*, where one
pulse is about the length of a loudspeaker's impulse (``pulse_samples``). Usually all channels
share one gate, and the sources are fitted together to its spectra, as those of a steady recording
are. At a wide array one gate would also hold reflections, so a lone source there gets a gate at
each channel's own first arrival.

A *place* is a candidate position, and a *site* is the array with its search region and its
propagation. Phases *hold* where point sources predict them. The array's width in radians is that
width times the wavenumber. The thresholds are heuristic choices, not derived values.

In shapes, S counts sources, M microphones and F frequencies.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.regions import box_among, contains, space_around_and_among
from sfd_keras.acoustics.units import energy, unit
from sfd_keras.dsp.responses import first_arrivals
from sfd_keras.dsp.stft import phat
from sfd_keras.io.raw import Responses
from sfd_keras.models.arrivals import Gate, pulse_samples
from sfd_keras.models.cacg import cacg_at
from sfd_keras.models.gaussian import Problem
from sfd_keras.models.least_squares import solve_amplitudes
from sfd_keras.pipeline.recordings.joint_fit import has_microphones_to_spare
from sfd_keras.pipeline.recordings.refining import averaged_with_fit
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
from sfd_keras.solvers.solution import Solution, solution_at
from sfd_keras.solvers.spectrum import with_further_sources

#: The number of evenly spaced frequencies at which the direct sound is fitted.
_FIT_FREQUENCIES = 12
#: The fit's usual top frequency is that at which the array is this many radians wide.
_TOP_WIDTH_RAD = 22.0
#: The usual top frequency is kept within these limits in Hz, as far as the sample rate allows.
_TOP_LIMITS_HZ = (1200.0, 6000.0)
#: The usual top frequency is at most this share of the sample rate.
_TOP_SHARE_OF_RATE = 0.4
#: In a stated band, the top frequency may reach this share of the sample rate.
_STATED_TOP_SHARE_OF_RATE = 0.48
#: The limit on the ratio of the top frequency to the lowest.
_MAX_BAND_RATIO = 5.0
#: The smallest ratio of the top frequency to a stated band's lowest, if the band is that wide and
#: the sample rate allows it.
_MIN_BAND_RATIO = 1.5
#: The regulariser with which the gated spectra are equalised, as a share of their peak amplitude.
_FAINT_AMPLITUDE_SHARE = 0.1

#: The number of evenly spaced frequencies that give the times of arrival.
_ARRIVAL_FREQUENCIES = 4096
#: The frequencies for the times of arrival reach up to this, in Hz.
_ARRIVAL_TOP_HZ = 8000.0
#: The frequencies for the times of arrival stay within this share of the sample rate.
_ARRIVAL_TOP_SHARE_OF_RATE = 0.45

#: A gate opens this many pulses before the first arrival.
GATE_LEAD_PULSES = 2
#: A gate lasts this many pulses. A common gate also spans the time that sound takes across the
#: array.
_GATE_PULSES = 6
#: Each channel may get a gate of its own if sound takes over this many pulses to cross the array.
_WIDE_ARRAY_PULSES = 5
#: For a gate in each channel, the share of the channels whose first arrivals must match one source.
_MIN_AGREEING_SHARE = 0.7
#: The tolerance on that match, as a multiple of ``tolerance_of``, the error that is allowed in a
#: correlation's peak. The tolerance is never less than one pulse.
_AGREEING_TOLERANCES = 3
#: The array's width, in pulses, from which each channel gets its own gate even if the arrivals
#: disagree.
_MAX_COMMON_GATE_PULSES = 20

#: The unexplained share of the direct sound's energy below which the phases are taken to hold.
_MAX_COST_IN_PHASE = 0.3
#: The likeness from which two places count as unresolved. It is the squared normalised inner
#: product of their steering vectors, averaged over the band.
_SAME_BEAM_LIKENESS = 0.5
#: The ratio of a fit's error bar to the networks' below which the fit replaces the networks' place.
_FAR_SURER_SHARE = 0.3


class DirectSounds(NamedTuple):
    """The sources of impulse responses, and the gate that holds their direct sound."""

    problem: Problem  #: The least-squares problem of the gated spectra.
    gate: Gate  #: The time window of the direct sound in each channel.
    positions: np.ndarray  #: (S, 3) the sources' positions in m.
    covariance: np.ndarray  #: (S, 3, 3) the positions' covariances in m².
    solution: Solution | None  #: The fit, or None if no order predicts a lone source's phases.
    notes: tuple[str, ...] = ()  #: What the user is told of how the sources were placed.

    @classmethod
    def of(cls, problem: Problem, gate: Gate, solution: Solution) -> "DirectSounds":
        """Return the direct sounds with the positions and the error bars of a fit.

        Args:
            problem: The least-squares problem of the gated spectra.
            gate: The time window in which those spectra were taken.
            solution: The fit, of one scene.
        """
        return cls(problem, gate, solution.positions[0], solution.covariance[0], solution)


def frequencies_for(request: Request, responses: Responses) -> np.ndarray:
    """Return the frequencies at which the direct sound is fitted, (F,) in Hz.

    Args:
        request: It gives the array, the speed of sound and any stated band.
        responses: The impulse responses, whose sample rate limits the frequencies.
    """
    # The usual top frequency follows the array's width.
    top_for_width = _TOP_WIDTH_RAD * request.speed_of_sound / (2 * np.pi * request.array.aperture)
    top_within_limits = float(np.clip(top_for_width, *_TOP_LIMITS_HZ))
    usual_top = min(top_within_limits, _TOP_SHARE_OF_RATE * responses.rate)

    # A stated band can lower the top, and raises it if the band lies higher.
    band_low, band_high = request.choice.band if request.choice.stated else (0, np.inf)
    wanted_top = max(usual_top, _MIN_BAND_RATIO * band_low)
    top = min(band_high, wanted_top, _STATED_TOP_SHARE_OF_RATE * responses.rate)
    bottom = max(band_low, top / _MAX_BAND_RATIO)
    return np.linspace(bottom, top, _FIT_FREQUENCIES)


def _gated_problem(request: Request, responses: Responses, gate: Gate) -> Problem:
    """Return the problem of the spectra in a gate, each frequency with about the same weight."""
    frequencies = frequencies_for(request, responses)
    spectra = gate.spectra(responses.values, frequencies)
    amplitudes = np.sqrt(energy(spectra))[..., None]
    data = spectra / (amplitudes + _FAINT_AMPLITUDE_SHARE * amplitudes.max() + 1e-300)

    wavenumbers = 2 * np.pi * frequencies / request.speed_of_sound
    measurement = replace(request.measurement, frequencies=frequencies, data=data, snapshots=1)
    gated = replace(request, measurement=measurement, data=data[None], wavenumbers=wavenumbers)
    return gated.problem()


def _crossing_samples(request: Request, responses: Responses) -> int:
    """Return how many samples sound takes to cross the array."""
    return round(request.array.aperture / request.speed_of_sound * responses.rate)


def _common_gate(request: Request, responses: Responses) -> Gate:
    """Return one gate for all channels, long enough for a first arrival to cross the array."""
    pulse = pulse_samples(responses.rate)
    crossing = _crossing_samples(request, responses)
    arrival_samples = first_arrivals(responses.values)

    # No true arrival can precede the median one by more than the time to cross the array.
    earliest = int(max(np.median(arrival_samples) - crossing, arrival_samples.min()))
    starts = np.full(len(arrival_samples), earliest - GATE_LEAD_PULSES * pulse)
    return Gate(starts, _GATE_PULSES * pulse + crossing, responses.rate)


def direct_misfit(request: Request, responses: Responses) -> float:
    """Return the share of the direct sound's energy that the best single source leaves.

    Args:
        request: It gives the site that is tested.
        responses: The impulse responses at that site's microphones.
    """
    problem = _gated_problem(request, responses, _common_gate(request, responses))
    no_sources = np.zeros((1, 0, 3))
    # ``grow`` adds the best source that a search finds, and refines its position.
    return float(grow(problem, no_sources).cost[0])


def _lone_source(
    request: Request, problem: Problem, gate: Gate, arrival: ArrivalFit
) -> DirectSounds:
    """Return a lone source with its multipole order, placed by its phases if they hold.

    Otherwise it stays at the position of ``arrival``, the fit to its times of arrival.
    """
    fit = refine(problem, arrival.position[None, None])
    phases_hold = arrival.in_phase and fit.cost[0] < _MAX_COST_IN_PHASE
    positions = problem.site.to_front(fit.positions[0]) if phases_hold else arrival.position[None]

    # Choose the order without moving the source. The first arrivals show where the sound starts,
    # whereas an expansion about a shifted centre would fit the spectra as well. ``missed`` is the
    # share of the energy that the chosen order fails to predict at microphones left out.
    multipoles = orders_at(problem, positions, request.highest_order)
    if not phases_hold and multipoles.missed > _MAX_COST_IN_PHASE:
        note = (
            "the phases do not hold, so took the times of arrival (GCC-PHAT), which agree to "
            f"{arrival.path_error:.2g} m"
        )
        return DirectSounds(problem, gate, positions, arrival.covariance[None], None, (note,))
    patterned = with_patterns(problem, multipoles.positions, multipoles.orders)
    solution = solution_at(patterned, positions[None])

    # The error bar is that of whatever placed the source: the times of arrival, or a monopole.
    if not phases_hold:
        solution = replace(solution, covariance=arrival.covariance[None, None])
    elif any(multipoles.orders):
        as_monopole = solution_at(problem, solution.positions)
        solution = replace(solution, covariance=as_monopole.covariance)
    return DirectSounds.of(problem, gate, solution)


def _gated_envelopes(site: ArrayModel, responses: Responses, gate: Gate) -> PairEnvelopes:
    """Return the envelopes of each pair's correlation (GCC-PHAT) within a gate."""
    top = min(_ARRIVAL_TOP_SHARE_OF_RATE * responses.rate, _ARRIVAL_TOP_HZ)
    frequencies = np.arange(1, _ARRIVAL_FREQUENCIES + 1) * top / _ARRIVAL_FREQUENCIES
    phases = phat(gate.spectra(responses.values, frequencies))
    weights = np.ones((len(frequencies), 1), np.float32)
    return PairEnvelopes.of(phases, weights, site.wavenumbers(frequencies))


def _in_own_gates(request: Request, responses: Responses, start: np.ndarray) -> DirectSounds | None:
    """Return a lone source, fitted in a gate at each channel's own first arrival.

    Args:
        request: It gives the array and any region.
        responses: The impulse responses at that array.
        start: Where the networks put the source, (3,) in m.

    Returns:
        The source, or None if the first arrivals are not one source's and a common gate can serve.
    """
    rate = responses.rate
    pulse = pulse_samples(rate)
    arrival_samples = first_arrivals(responses.values)
    gate = Gate(arrival_samples - GATE_LEAD_PULSES * pulse, _GATE_PULSES * pulse, rate)

    # Fit the times of arrival from the networks' place and from the envelopes' strongest peak, and
    # keep the fit whose paths agree better.
    region = request.region or space_around_and_among(request.array)
    site = replace(request, region=region).site()
    envelopes = _gated_envelopes(site, responses, gate)
    starts = (start, strongest_place(site, envelopes))
    fits = [fit_arrivals(site, envelopes, position) for position in starts]
    arrival = min(fits, key=lambda fit: fit.path_error)

    # See whether the first arrivals come when that place predicts, apart from one delay common to
    # all.
    pulse_m = pulse / rate * site.speed_of_sound
    travelled_m = arrival_samples / rate * site.speed_of_sound
    excess_m = travelled_m - site.paths(arrival.position[None])[0]
    tolerance_m = max(pulse_m, _AGREEING_TOLERANCES * tolerance_of(site, envelopes))
    agreeing_share = np.mean(np.abs(excess_m - np.median(excess_m)) < tolerance_m)
    can_share_gate = request.array.aperture < _MAX_COMMON_GATE_PULSES * pulse_m
    if agreeing_share < _MIN_AGREEING_SHARE and can_share_gate:
        return None

    # A source that lies among the microphones is fitted in that smaller region.
    if request.region is None and contains(box_among(request.array), arrival.position):
        region = box_among(request.array)
    problem = _gated_problem(replace(request, region=region), responses, gate)
    return _lone_source(request, problem, gate, arrival)


def _are_resolved(problem: Problem, positions: np.ndarray) -> np.ndarray:
    """Return whether the array resolves each of (S, 3) places from all those before it.

    An unresolved place only improves the fit of a loudspeaker that is not a point source.
    """
    fields = unit(problem.site.green(positions, problem.wavenumbers))
    likeness = (np.abs(fields @ fields.conj().mT) ** 2).mean(axis=0)
    likeness_to_earlier = np.tril(likeness, -1).max(axis=1)
    return np.asarray(likeness_to_earlier < _SAME_BEAM_LIKENESS)


def _are_listed(problem: Problem, positions: np.ndarray) -> np.ndarray:
    """Return whether each of (S, 3) places is loud enough in the gate to be listed."""
    green = problem.site.green(positions, problem.wavenumbers)
    amplitudes, _ = solve_amplitudes(green, problem.data[0])
    received = energy(amplitudes, 1) * energy(green)
    frequencies = problem.wavenumbers * problem.site.speed_of_sound / (2 * np.pi)
    return are_loud_enough(received, frequencies)


def _fitted_together(request: Request, problem: Problem, start: np.ndarray) -> np.ndarray:
    """Return the sources that a joint fit lists, (S, 3) in m, starting at the networks'.

    Impulses that arrive together share all of their bins, as steady sources do. So the fit can find
    sources that the networks' masks cannot.
    """
    site = problem.site
    if has_microphones_to_spare(site, len(start)) and request.sources is None:
        # Search the residual. The networks' places stay, and a new one must be resolved from them.
        cacg = cacg_at(site, tuple(problem.wavenumbers))
        power = energy(problem.data[0], (1, 2))
        candidates = with_further_sources(problem, cacg, power, start, None)
        is_from_networks = np.arange(len(candidates)) < len(start)
        start = candidates[_are_resolved(problem, candidates) | is_from_networks]

    positions = refine(problem, start[None]).positions[0]
    if request.sources is None:
        return positions[_are_listed(problem, positions)]
    return positions


def _solution_at(problem: Problem, sources: list[Source]) -> Solution:
    """Return the solution at some sources' places, with the error bars that those already have."""
    positions = positions_of(sources)
    solution = solution_at(problem, positions[None])

    # A solution sorts its sources by strength, so find which is which.
    order = gaps_between(problem.site, solution.positions[0], positions).argmin(axis=1)
    covariance = np.array([sources[index].covariance for index in order])
    return replace(solution, covariance=covariance[None])


def _blended(sources: list[Source], solution: Solution) -> Solution:
    """Return a solution that weighs the networks' sources against a fit of equally many."""
    from scipy.optimize import linear_sum_assignment

    site = solution.problem.site
    positions = solution.positions[0]
    gaps = gaps_between(site, positions_of(sources), positions)
    _, fitted_rows = linear_sum_assignment(gaps)

    blends = []
    for source, row in zip(sources, fitted_rows, strict=True):
        fit = replace(source, position=positions[row], covariance=solution.covariance[0, row])
        # A fit that runs into the edge of the region mimics something else, such as a shadow.
        if site.region.pins(fit.position):
            blends.append(source)
        elif fit.blur(site) < _FAR_SURER_SHARE * source.blur(site):
            blends.append(fit)
        else:
            blends.append(averaged_with_fit(site, source, fit))
    return _solution_at(solution.problem, blends)


def _refined_solution(request: Request, problem: Problem, sources: list[Source]) -> Solution:
    """Return the sources' fit in a common gate, or their own places if the phases do not hold."""
    start = _fitted_together(request, problem, positions_of(sources))
    fit = refine(problem, start[None])
    phases_hold = fit.cost[0] < _MAX_COST_IN_PHASE
    if not phases_hold:
        return _solution_at(problem, sources)

    # Take multipoles if they fit clearly better than monopoles.
    positions = problem.site.to_front(fit.positions[0])
    multipoles = choose_orders(
        problem, positions, request.highest_order, request.sources, may_search=False
    )
    if multipoles:
        return directional_solution(problem, multipoles)

    # The monopoles can be paired with the networks' sources only if there are equally many.
    solution = solution_at(problem, positions[None])
    if len(positions) == len(sources):
        return _blended(sources, solution)
    return solution


def direct_sounds(
    request: Request, responses: Responses, sources: list[Source], is_refined: bool
) -> DirectSounds:
    """Return the sources of impulse responses, with a gate about their direct sound.

    Args:
        request: It gives the site, and any stated count, band and highest order.
        responses: The impulse responses at that site's microphones.
        sources: The sources that the networks found. There must be at least one.
        is_refined: Whether the sources are fitted to the gated sound. If not, they keep the
            networks' places and error bars.
    """
    # A lone source at a wide array is tried in a gate for each channel.
    pulse = pulse_samples(responses.rate)
    is_wide = _crossing_samples(request, responses) > _WIDE_ARRAY_PULSES * pulse
    sure_count = sum(source.is_sure for source in sources)
    may_be_lone = sure_count <= 1 and request.sources in (None, 1)
    if is_wide and may_be_lone and is_refined:
        lone = _in_own_gates(request, responses, positions_of(sources)[0])
        if lone:
            return lone

    gate = _common_gate(request, responses)
    problem = _gated_problem(request, responses, gate)
    if is_refined:
        return DirectSounds.of(problem, gate, _refined_solution(request, problem, sources))
    return DirectSounds.of(problem, gate, _solution_at(problem, sources))
