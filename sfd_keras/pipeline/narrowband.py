"""One tone or one band, as the paper has it: a scene or a batch, by least squares."""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sfd_keras.acoustics.arrays import checked_count
from sfd_keras.acoustics.multipoles import Patterns
from sfd_keras.common.errors import InputError
from sfd_keras.common.threads import one_blas_thread
from sfd_keras.models.backgrounds import Background
from sfd_keras.models.gaussian import Problem
from sfd_keras.pipeline import background as backgrounds
from sfd_keras.pipeline.candidates import likeliest_request
from sfd_keras.pipeline.diagnostics import room
from sfd_keras.pipeline.diagnostics.aliasing import aliasing, rivals
from sfd_keras.pipeline.diagnostics.caveats import Topic, about
from sfd_keras.pipeline.diagnostics.fit import batch_warnings, scene_caveats
from sfd_keras.pipeline.diagnostics.mistakes import mistakes, speed_warnings
from sfd_keras.pipeline.diagnostics.reflections import reflection_warnings
from sfd_keras.pipeline.judgement_of_fit import outsiders, without_cancelling
from sfd_keras.pipeline.measuring import measure_fit, values_of
from sfd_keras.pipeline.methods import NETWORK
from sfd_keras.pipeline.misfits import leave_out_misfits
from sfd_keras.pipeline.plan import Plan, choose_plan, searching
from sfd_keras.pipeline.reflections import mirror_pairs
from sfd_keras.pipeline.request import Request
from sfd_keras.pipeline.result import Result, result_of
from sfd_keras.solvers.directivity import choose_orders, directional_solution
from sfd_keras.solvers.early_reflections import subtract_early_reflections
from sfd_keras.solvers.lobes import aliases
from sfd_keras.solvers.solution import Solution, complete
from sfd_keras.solvers.speed import better_speed
from sfd_keras.store.card import COUNTED_SOURCES

#: A fit of a few sources that leaves less than this share of the energy needs no other region.
_SETTLED, _FEW_SOURCES = 0.03, 3
_SETTLED_IF_DIRECTIONAL = 0.3
#: Monopoles fit as well as multipoles if they leave less than this many times as much.
_AS_WELL = 1.5


class SceneFit(NamedTuple):
    """One scene's sources, before they are judged."""

    plan: Plan
    solution: Solution
    kept: np.ndarray  #: indices of the channels that were used
    faults: list[str]  #: what is wrong with the others, or with all of the data

    @property
    def is_settled(self) -> bool:
        """Whether a few sources, well inside the region, explain nearly all of the data."""
        solution, positions = self.solution, self.solution.positions[0]
        if not len(positions) or solution.problem.site.region.pins(positions).any():
            return False
        if solution.problem.site.patterns:  # other regions are tried with monopoles alone
            return bool(solution.cost[0] < _SETTLED_IF_DIRECTIONAL)
        if self.faults or len(positions) > _FEW_SOURCES:
            return False
        return bool(values_of(solution)["explained"][0] > 1 - _SETTLED)


def _completed(request: Request, plan: Plan, problem: Problem, found: np.ndarray) -> Solution:
    """The solution from the monopoles that were ``found``, or from multipoles that do better."""
    found = problem.site.to_front(found)
    if not plan.refined:
        return complete(problem, found, refined=False)
    most = request.highest_order if len(found) == 1 and not plan.is_served else 0
    if most and problem.site.region.pins(found).any():
        # A multipole would mimic a source that lies outside the region, which is to be said.
        plain = complete(problem, found)
        is_pinned = problem.site.region.pins(plain.positions[0])
        most = 0 if (is_pinned & ~outsiders(plain)).any() else most
    if better := choose_orders(problem, found[0], most, request.sources):
        solution, plain = directional_solution(problem, better), complete(problem, found)
        speed = better_speed(plain)  # a wrong speed of sound would pass for patterns too
        if not speed or speed[1] * plain.cost[0] > _AS_WELL * solution.cost[0]:
            return solution
    return subtract_early_reflections(problem, found)


def _in_white(request: Request, plan: Plan) -> tuple[SceneFit, bool]:
    """The answer without its misfit channels, and whether a mistake in the data was found."""
    found, channels = plan.locate(plan.problem), request.measurement.channels
    first, everything = _completed(request, plan, plan.problem, found), np.arange(len(channels))
    if not plan.refined:
        return SceneFit(plan, first, everything, []), False
    # Multipoles can mimic a mistake in the data, so it is looked for with monopoles.
    plain = complete(plan.problem, found) if first.problem.site.patterns else first
    if advice := mistakes(plain, counted=request.sources is None):
        return SceneFit(plan, plain, everything, advice), True
    searched = searching(request, plan.problem)
    solution, kept, warnings = leave_out_misfits(
        first,
        channels,
        lambda problem: _completed(request, searched, problem, searched.locate(problem)),
    )
    return SceneFit(searched if warnings else plan, solution, kept, warnings), False


def _asked(request: Request, plan: Plan) -> tuple[Problem, np.ndarray]:
    """The problem in the background that was asked for, and its positions."""
    given, plain = request.background, plan.problem
    if isinstance(given, Background):
        problem = plain.in_background(given)
        return problem, plan.locate(problem)
    assert given is not None
    start = np.zeros((len(plain.data), 0, 3))
    return backgrounds.settle(plain, given, start, plan.locate, request.has_diagonal)


def _in_named(request: Request, plan: Plan) -> SceneFit:
    """In the background that was asked for, without the channels that misfit in white noise."""
    given, kept, warnings = request.background, np.arange(plan.problem.channels), list[str]()
    assert given is not None
    if given.is_sound or isinstance(given, Background):  # any other allows for such channels itself
        white, mistaken = _in_white(request, plan)
        if white.faults and not mistaken:
            kept, warnings = white.kept, white.faults
            plan = white.plan._replace(problem=plan.problem.keeping(kept))
            request = replace(
                request, background=given.keeping(kept) if isinstance(given, Background) else given
            )
    return SceneFit(plan, _completed(request, plan, *_asked(request, plan)), kept, warnings)


def _by_likelihood(request: Request, plan: Plan) -> SceneFit:
    white, mistaken = _in_white(request, plan)
    solution, counted = white.solution, request.sources is None
    has_diagonal, count = request.has_diagonal, solution.positions.shape[1]
    patched = counted and (count > 3 or solution.problem.site.region.pins(solution.positions).any())
    if mistaken or (has_diagonal and solution.cost[0] < backgrounds.SETTLED and not patched):
        return white
    if not plan.refined or plan.is_served:
        return white
    # Patterns take up some of a room's field too, so the background is sought beside monopoles.
    plain = replace(solution.problem, site=replace(solution.problem.site, patterns={}))
    plain = plain if solution.problem.site.patterns else solution.problem
    chosen = backgrounds.likeliest(plain, solution.positions, counted, has_diagonal)
    if not chosen:
        return white
    problem, found = chosen
    kind, fit = type(problem.background), white
    plan = searching(request, plan.problem) if request.method == "auto" else white.plan
    if not kind.is_sound:  # it allows for the noisy channels itself
        plain, fit = plan.problem, white._replace(kept=np.arange(plan.problem.channels), faults=[])
    if not counted or not kind.is_sound or plan.method != "gridless":
        problem, found = backgrounds.settle(plain, kind, found, plan.locate, has_diagonal)
    there = _completed(request, plan, problem, found)
    if there.problem.site.patterns:  # what the monopoles left may have passed for that background
        beside = replace(plain, site=there.problem.site).observed(there.positions, has_diagonal)
        if kind.evidence(beside) <= 1:
            return white
    return fit._replace(plan=plan, solution=there)


def fit_scene(request: Request, plan: Plan) -> SceneFit:
    """In the background that was asked for, or else in the likeliest."""
    if request.background is None:
        fit = _by_likelihood(request, plan)
        if not backgrounds.may_mimic_a_room(fit.solution):
            return fit
        plain = _by_likelihood(replace(request, directivity=0), plan)
        return plain if backgrounds.room_is_likelier(plain.solution, fit.solution) else fit
    if request.background.is_default:
        return _in_white(request, plan)[0]
    return _in_named(request, plan)


def _full_list_warnings(request: Request, plan: Plan, count: int) -> list[str]:
    """Return a warning if the networks that count have listed as many sources as they can."""
    has_counted = request.sources is None and plan.method == NETWORK
    warning = (
        f"the networks count up to {COUNTED_SOURCES} sources, so there may be more; "
        "--method gridless has no such limit"
    )
    return [warning] if has_counted and count == COUNTED_SOURCES else []


def scene_result(request: Request, fit: SceneFit, notes: tuple[str, ...] = ()) -> Result:
    """Judge the sources, measure them, and say what is doubtful."""
    plan, whole, site = fit.plan, fit.solution, fit.solution.problem.site
    are_monopoles = plan.refined and not site.patterns
    if are_monopoles:
        whole = without_cancelling(whole)
    # The others keep the places that they have beside an outsider, whose sound is really there.
    is_outside = outsiders(whole) & (request.sources is None)
    solution = whole.keeping(~is_outside) if is_outside.any() else whole
    pairs = mirror_pairs(solution)
    parents = {pair.child: pair.parent + 1 for pair in pairs if pair.is_sure}

    values = {key: each[0] for key, each in values_of(solution).items()}
    measured = replace(
        measure_fit(request, plan, solution.problem, values, fit.kept),
        reflection_of=[parents.get(index) for index in range(solution.positions.shape[1])],
    )
    doubts = [
        *room.outsider_warnings(site, whole.positions[0, is_outside]),
        *reflection_warnings(solution.positions[0], pairs),
        *room.sparse_array(solution.problem),
        *_full_list_warnings(request, plan, whole.positions.shape[1]),
        *(speed_warnings(whole) if are_monopoles else []),
        *(aliasing(solution) if are_monopoles else []),
    ]
    caveats = about(Topic.INPUT, [*fit.faults, *plan.remarks]) + scene_caveats(
        solution, plan.refined, whole, float(measured.explained)
    )
    return result_of(request, measured, caveats + about(Topic.SOURCE, doubts), notes)


@one_blas_thread()
def decompose_one(request: Request, models: str | Path | None) -> Result:
    """In the usual region and body, unless that leaves doubt and another predicts better."""
    if request.sources is not None:
        checked_count(request.sources, len(request.array), *request.data.shape[1:3])
    fit, refusal = None, None
    try:
        fit = fit_scene(request, choose_plan(request, models, None, 0))
    except InputError as error:  # another region may still be searched
        refusal = error
    is_settled = fit is not None and fit.is_settled and not request.channel_orders
    if fit and is_settled and not request.array.is_small:
        return scene_result(request, fit)
    chosen, notes = likeliest_request(request, only_bodies=is_settled)
    if chosen is not request:
        fit = fit_scene(chosen, choose_plan(chosen, models, None, 0))
    if fit is None:
        raise refusal or AssertionError
    return scene_result(chosen, fit, notes)


def decompose_batch(request: Request, plan: Plan) -> Result:
    """Independent scenes in one background, with a summary of their troubles."""
    if request.background is None or request.background.is_default:
        problem, found = plan.problem, plan.locate(plan.problem)
    else:
        problem, found = _asked(request, plan)
    is_open = request.background is None and plan.refined and not plan.is_served
    if is_open and (kind := backgrounds.likeliest_kind(problem, found)):
        plan = searching(request, plan.problem) if request.method == "auto" else plan
        problem, found = backgrounds.settle(problem, kind, found, plan.locate, True)
    chunks = problem.chunks(found.shape[1])
    if request.highest_order:  # each scene has orders of its own
        chunks = (slice(row, row + 1) for row in range(len(found)))
    parts, patterns = [], Patterns()
    for rows in chunks:
        each = _completed(request, plan, problem.scenes(rows), found[rows])
        parts.append({**values_of(each), "cost": each.cost, "aliased": _aliased(plan, each)})
        patterns |= each.problem.site.patterns
    problem = replace(problem, site=replace(problem.site, patterns=patterns))
    values = {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}
    pinned = problem.site.region.pins(values["positions"])
    warnings = batch_warnings(
        1 - values.pop("cost"), pinned, values.pop("aliased"), problem.background.poor_fit
    )
    caveats = about(Topic.SOURCE, warnings + room.sparse_array(problem))
    caveats += about(Topic.INPUT, list(plan.remarks))
    return result_of(request, measure_fit(request, plan, problem, values, slice(None)), caveats)


def _aliased(plan: Plan, solution: Solution) -> np.ndarray:
    if not (plan.refined and aliases(solution.problem)):
        return np.zeros(len(solution.cost), bool)
    return np.array([bool(rivals(solution, scene)) for scene in range(len(solution.cost))])
