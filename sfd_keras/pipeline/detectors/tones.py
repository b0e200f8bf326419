"""Tones: each is fitted at its exact frequency, and first at the places that are known."""

from dataclasses import dataclass, replace

import numpy as np

from sfd_keras.acoustics.regions import is_everywhere
from sfd_keras.acoustics.units import energy
from sfd_keras.common.errors import InputError
from sfd_keras.models.backgrounds import Background
from sfd_keras.models.gaussian import Problem
from sfd_keras.models.least_squares import solve_amplitudes
from sfd_keras.pipeline.candidates import likeliest_request
from sfd_keras.pipeline.detection import Detection, Findings, Part, positions_of
from sfd_keras.pipeline.front_end import StftFrontEnd
from sfd_keras.pipeline.judgement_of_fit import outsiders
from sfd_keras.pipeline.narrowband import fit_scene
from sfd_keras.pipeline.plan import searching
from sfd_keras.pipeline.request import Request
from sfd_keras.solvers.count import FEW_CHANNELS
from sfd_keras.solvers.gridless import gridless
from sfd_keras.solvers.refine import ROUGH, refine
from sfd_keras.solvers.solution import Solution, complete


@dataclass(frozen=True)
class ToneTuning:
    """Shares are of a tone's energy."""

    settled: float = 0.03  #: a known place that leaves less, once refined, needs no search
    #: A known place stands if it leaves less than this many times what the best place does.
    known: float = 2.0
    resolved: float = 0.3  #: below this k times the array's width, a hum has no direction
    #: Another source needs this share of the first's energy. With less, a tone cannot tell it from
    #: a reflection.
    second: float = 0.35
    poor: float = 0.5  #: a source that leaves more on a few microphones only just counts


TUNING = ToneTuning()


def _costs(problem: Problem, places: np.ndarray) -> np.ndarray:
    """(N,) what a lone source at each of (N, 3) places leaves."""
    return energy(solve_amplitudes(problem.green(places[:, None]), problem.data)[1], (1, 2, 3))


def _searched(request: Request, known: np.ndarray, wanted: int | None) -> Solution:
    problem = request.problem()
    if len(known) and not wanted:
        start = known[_costs(problem, known).argmin()]
        near = refine(problem, start[None, None], ROUGH / 10)
        if near.cost[0] < TUNING.settled:
            return complete(problem, problem.site.to_front(near.positions))
    if is_everywhere(request.region):  # only envelopes can search all of that
        request = likeliest_request(replace(request, region=None))[0]
        problem = request.problem()
    if problem.channels > FEW_CHANNELS:
        request = replace(request, sources=wanted)
        return fit_scene(request, searching(request)).solution
    # A room's reflections would pass for further sources, and a few microphones cannot tell.
    return complete(problem, problem.site.to_front(gridless(problem, wanted or 1)[0].positions))


def _of_tone(
    request: Request, share: float, known: list[Detection], wanted: int | None
) -> list[Detection]:
    places, k = positions_of(known), float(request.wavenumbers[0])
    solution = _searched(request, places, wanted)
    count, cost = solution.positions.shape[1], solution.cost[0]
    is_few = solution.problem.channels <= FEW_CHANNELS
    if known and is_few and not wanted:
        costs = _costs(request.problem(), places)
        if costs.min() < TUNING.known * cost:
            return [replace(known[costs.argmin()], part=Part.TONES, share=share, echo_of=None)]
    heard = (energy(solution.amplitudes[0], 1) * energy(solution.green[0])).sum(axis=0)
    is_clear, least = cost < TUNING.poor or not is_few, 1 if wanted else TUNING.second
    counts = ~outsiders(solution) & (heard >= least * heard.max(initial=0))
    return [
        Detection(
            solution.positions[0, index],
            solution.covariance[0, index],
            Part.TONES,
            float(share * heard[index] / heard.sum()),
            k,
            counts=bool(counts[index]),
            is_clear=bool(is_clear),
            order=int(solution.problem.site.orders(solution.positions[0])[index]),
        )
        for index in range(count)
    ]


def detect_tones(
    front: StftFrontEnd, known: list[Detection], wanted: int | None = None
) -> tuple[Findings, ...]:
    """For each tone. The strongest gives the ``wanted`` number of sources."""
    known, found = [each for each in known if not each.path], list[Findings]()
    for request in front.parts(*front.request.choice.tones):
        if isinstance(request.background, Background) and request.background.holds(request.data):
            continue
        if known and request.wavenumbers[0] * request.array.aperture < TUNING.resolved:
            continue
        try:
            own = _of_tone(request, request.share_of_all, known, None if found else wanted)
        except InputError:  # the array is too many wavelengths wide to search for a tone
            found.append(Findings(unplaced_hz=float(request.measurement.frequencies[0])))
            continue
        found.append(Findings(own))
        known += [each for each in own if each.counts]
    return tuple(found)
