"""Decomposing one tone or one band by least squares, for one scene or for a batch of scenes.

``fit_scene`` finds one scene's sources, and chooses their background and the channels to use.
``scene_result`` then judges and measures them. ``decompose_one`` does both, and also chooses the
region. ``decompose_batch`` does less for each of many scenes.

A fit's *cost* is the share of the data's energy that it leaves unexplained. Sources are *counted*
if the user did not state their number. A source is *pinned* if it sits on the edge of the region.
A *mistake* is a fault of all the data, such as the wrong sign of the time convention. A *misfit*
channel disagrees with the others.

The *background* is all the sound and noise that is no source. A *body* is a solid that carries the
microphones, and a *pattern* is a source's directivity. The thresholds are heuristic choices, not
derived values.

In shapes, B counts scenes, S sources and M microphones.
"""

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
from sfd_keras.pipeline.diagnostics.aliasing import aliasing_warnings, rivals
from sfd_keras.pipeline.diagnostics.caveats import Topic, caveats_about
from sfd_keras.pipeline.diagnostics.fit import batch_warnings, scene_caveats
from sfd_keras.pipeline.diagnostics.mistakes import mistakes, speed_warnings
from sfd_keras.pipeline.diagnostics.reflections import reflection_warnings
from sfd_keras.pipeline.judgement_of_fit import are_outsiders, without_cancelling
from sfd_keras.pipeline.measuring import measure_fit, values_of
from sfd_keras.pipeline.methods import NETWORK
from sfd_keras.pipeline.misfits import leave_out_misfits
from sfd_keras.pipeline.plan import Plan, choose_plan, gridless_plan
from sfd_keras.pipeline.reflections import mirror_pairs
from sfd_keras.pipeline.request import Request
from sfd_keras.pipeline.result import Result, result_of
from sfd_keras.solvers.directivity import choose_orders, directional_solution
from sfd_keras.solvers.early_reflections import subtract_early_reflections
from sfd_keras.solvers.lobes import has_grating_lobes
from sfd_keras.solvers.solution import Solution, solution_at
from sfd_keras.solvers.speed import better_speed
from sfd_keras.store.card import COUNTED_SOURCES

#: The count above which a fit may only be compensating for a wrong region or background.
_FEW_SOURCES = 3
#: The cost below which a fit of a few monopoles is accepted without trying another region.
_SETTLED_COST = 0.03
#: The same threshold for a fit with directional sources. It is higher, since other regions are
#: tried with monopoles alone.
_SETTLED_DIRECTIONAL_COST = 0.3
#: The ratio of the monopoles' cost to the multipoles' up to which the monopoles count as equally
#: good.
_AS_GOOD_COST_RATIO = 1.5
#: The cost below which a fit in white noise is accepted without trying another background.
_WHITE_ENOUGH_COST = 0.02


class SceneFit(NamedTuple):
    """One scene's sources, before they are judged."""

    plan: Plan  #: The plan that found the positions in the end.
    solution: Solution  #: The sources, in the background that was chosen.
    kept: np.ndarray  #: The indices of the channels that were used.
    faults: list[str]  #: Warnings about the other channels, or about a mistake in all the data.

    @property
    def is_settled(self) -> bool:
        """Whether sources inside the region fit so well that no other region is tried."""
        solution = self.solution
        site = solution.problem.site
        positions = solution.positions[0]
        if not len(positions) or site.region.pins(positions).any():
            return False
        if site.patterns:
            return bool(solution.cost[0] < _SETTLED_DIRECTIONAL_COST)
        if self.faults or len(positions) > _FEW_SOURCES:
            return False
        explained = values_of(solution)["explained"][0]
        return bool(explained > 1 - _SETTLED_COST)


def _allowed_order(request: Request, plan: Plan, problem: Problem, positions: np.ndarray) -> int:
    """Return the highest multipole order to try for monopoles at (B, S, 3) positions."""
    if len(positions) != 1 or plan.is_served:
        return 0

    # A multipole would mimic a strong source outside the region, of which the user is to be warned.
    region = problem.site.region
    if request.highest_order and region.pins(positions).any():
        monopoles = solution_at(problem, positions)
        is_pinned = region.pins(monopoles.positions[0])
        if (is_pinned & ~are_outsiders(monopoles)).any():
            return 0
    return request.highest_order


def _is_only_a_wrong_speed(monopoles: Solution, multipoles: Solution) -> bool:
    """Return whether monopoles at another speed of sound fit about as well as the multipoles."""
    better = better_speed(monopoles)
    if not better:
        return False
    _, remaining_share = better
    cost_at_speed = remaining_share * monopoles.cost[0]
    return not cost_at_speed > _AS_GOOD_COST_RATIO * multipoles.cost[0]


def _solution_at(request: Request, plan: Plan, problem: Problem, positions: np.ndarray) -> Solution:
    """Return the solution for monopoles at (B, S, 3) positions, or for better multipoles.

    In a room, refined monopoles may be fitted again without the first reflections, and so move.
    """
    positions = problem.site.to_front(positions)
    if not plan.refined:
        return solution_at(problem, positions, refined=False)

    highest_order = _allowed_order(request, plan, problem, positions)
    with_orders = choose_orders(problem, positions[0], highest_order, request.sources)
    if with_orders:
        multipoles = directional_solution(problem, with_orders)
        monopoles = solution_at(problem, positions)
        # A wrong speed of sound would pass for patterns too.
        if not _is_only_a_wrong_speed(monopoles, multipoles):
            return multipoles
    return subtract_early_reflections(problem, positions)


def _fit_in_white_noise(request: Request, plan: Plan) -> tuple[SceneFit, bool]:
    """Return the fit without its misfit channels, and whether a mistake in the data was found."""
    positions = plan.locate(plan.problem)
    first_solution = _solution_at(request, plan, plan.problem, positions)
    channels = request.measurement.channels
    all_rows = np.arange(len(channels))
    if not plan.refined:
        return SceneFit(plan, first_solution, all_rows, []), False

    # Multipoles can mimic a mistake in the data, so mistakes are sought with monopoles.
    has_patterns = first_solution.problem.site.patterns
    monopoles = solution_at(plan.problem, positions) if has_patterns else first_solution
    mistake_warnings = mistakes(monopoles, is_counted=request.sources is None)
    if mistake_warnings:
        return SceneFit(plan, monopoles, all_rows, mistake_warnings), True

    # A trained model needs all of its microphones, so fits to fewer are made by ``gridless``.
    search = gridless_plan(request, plan.problem)

    def solve(problem: Problem) -> Solution:
        """Return the solution for a problem with fewer channels."""
        return _solution_at(request, search, problem, search.locate(problem))

    solution, kept, warnings = leave_out_misfits(first_solution, channels, solve)
    return SceneFit(search if warnings else plan, solution, kept, warnings), False


def _locate_in_stated_background(request: Request, plan: Plan) -> tuple[Problem, np.ndarray]:
    """Return the problem in the background that the user stated, and its (B, S, 3) positions."""
    stated = request.background
    if isinstance(stated, Background):
        # A recorded background is known already.
        problem = plan.problem.in_background(stated)
        return problem, plan.locate(problem)

    # A kind of background is estimated from the data, at first with no sources.
    assert stated is not None
    no_sources = np.zeros((len(plan.problem.data), 0, 3))
    return backgrounds.fit_background_and_sources(
        plan.problem, stated, no_sources, plan.locate, request.has_diagonal
    )


def _fit_in_stated_background(request: Request, plan: Plan) -> SceneFit:
    """Return the fit in the stated background, without the channels that misfit in white noise."""
    stated = request.background
    assert stated is not None
    kept = np.arange(plan.problem.channels)
    warnings: list[str] = []

    # Look for misfit channels, unless the background is noise in the channels and allows for them.
    if stated.is_sound or isinstance(stated, Background):
        white_fit, has_mistake = _fit_in_white_noise(request, plan)
        if white_fit.faults and not has_mistake:
            kept = white_fit.kept
            warnings = white_fit.faults
            plan = white_fit.plan._replace(problem=plan.problem.with_channels(kept))
            if isinstance(stated, Background):
                request = replace(request, background=stated.with_channels(kept))

    problem, positions = _locate_in_stated_background(request, plan)
    return SceneFit(plan, _solution_at(request, plan, problem, positions), kept, warnings)


def _is_white_enough(request: Request, solution: Solution) -> bool:
    """Return whether a fit in white noise is so good that no other background need be tried."""
    # Counted sources that are many, or pinned, may only be compensating for another background.
    positions = solution.positions
    is_patched = request.sources is None and (
        positions.shape[1] > _FEW_SOURCES or solution.problem.site.region.pins(positions).any()
    )
    return request.has_diagonal and solution.cost[0] < _WHITE_ENOUGH_COST and not is_patched


def _without_patterns(problem: Problem) -> Problem:
    """Return a problem in which all sources are monopoles."""
    if not problem.site.patterns:
        return problem
    return replace(problem, site=replace(problem.site, patterns={}))


def _fit_in_likeliest_background(request: Request, plan: Plan) -> SceneFit:
    """Return the fit in white noise, or in another background if that is clearly likelier."""
    white_fit, has_mistake = _fit_in_white_noise(request, plan)
    if has_mistake or _is_white_enough(request, white_fit.solution):
        return white_fit
    if not plan.refined or plan.is_served:
        return white_fit

    # Patterns take up some of a room's field too, so the background is sought beside monopoles.
    is_counted = request.sources is None
    has_diagonal = request.has_diagonal
    white_problem = _without_patterns(white_fit.solution.problem)
    likeliest = backgrounds.likeliest_background(
        white_problem, white_fit.solution.positions, is_counted, has_diagonal
    )
    if not likeliest:
        return white_fit
    problem, positions = likeliest
    kind = type(problem.background)
    plan = gridless_plan(request, plan.problem) if request.method == "auto" else white_fit.plan

    # A background of noise in the channels allows for misfit channels itself, so those channels are
    # used again.
    fit = white_fit
    if not kind.is_sound:
        white_problem = plan.problem
        fit = white_fit._replace(kept=np.arange(plan.problem.channels), faults=[])

    # That background was found with sources that ``gridless`` counted on the channels that were
    # kept. For any other count, channels or method, the sources are located again.
    if not is_counted or not kind.is_sound or plan.method != "gridless":
        problem, positions = backgrounds.fit_background_and_sources(
            white_problem, kind, positions, plan.locate, has_diagonal
        )
    solution = _solution_at(request, plan, problem, positions)

    # What monopoles leave of directional sources may have passed for that background.
    if solution.problem.site.patterns:
        with_patterns = replace(white_problem, site=solution.problem.site)
        observed = with_patterns.observed(solution.positions, has_diagonal)
        if kind.evidence(observed) <= backgrounds.CLEAR_EVIDENCE:
            return white_fit
    return fit._replace(plan=plan, solution=solution)


def fit_scene(request: Request, plan: Plan) -> SceneFit:
    """Return one scene's sources, in the background that was stated or else in the likeliest.

    Args:
        request: The scene's data, and the checked options.
        plan: What is to find the positions.
    """
    if request.background is None:
        fit = _fit_in_likeliest_background(request, plan)
        if not backgrounds.may_mimic_a_room(fit.solution):
            return fit

        # At a low frequency a multipole can pass for a room, so monopoles get a fit of their own.
        monopole_fit = _fit_in_likeliest_background(replace(request, directivity=0), plan)
        if backgrounds.room_is_likelier(monopole_fit.solution, fit.solution):
            return monopole_fit
        return fit

    if request.background.is_default:
        fit, _ = _fit_in_white_noise(request, plan)
        return fit
    return _fit_in_stated_background(request, plan)


def _full_list_warnings(request: Request, plan: Plan, count: int) -> list[str]:
    """Return a warning if a model that estimates the count has listed as many sources as it can."""
    has_counted = request.sources is None and plan.method == NETWORK
    warning = (
        f"the networks count up to {COUNTED_SOURCES} sources, so there may be more; "
        "--method gridless has no such limit"
    )
    return [warning] if has_counted and count == COUNTED_SOURCES else []


def scene_result(request: Request, fit: SceneFit, notes: tuple[str, ...] = ()) -> Result:
    """Judge one scene's sources, measure them, and return them with all that is doubtful.

    Args:
        request: The request that was fitted.
        fit: Its sources, from ``fit_scene``.
        notes: What was chosen for the user on the way.
    """
    plan = fit.plan
    site = fit.solution.problem.site
    are_refined_monopoles = plan.refined and not site.patterns
    fitted = without_cancelling(fit.solution) if are_refined_monopoles else fit.solution

    # Weak sources on the region's edge are not listed, unless the count was stated. The listed
    # sources are not fitted again, because the unlisted sources' sound is really there.
    is_unlisted = are_outsiders(fitted) & (request.sources is None)
    listed = fitted.with_sources(~is_unlisted) if is_unlisted.any() else fitted

    # Measure the listed sources, and mark those that are surely reflections of another.
    pairs = mirror_pairs(listed)
    parent_numbers = {pair.child: pair.parent + 1 for pair in pairs if pair.is_sure}
    reflection_of = [parent_numbers.get(index) for index in range(listed.positions.shape[1])]
    values = {name: by_scene[0] for name, by_scene in values_of(listed).items()}
    measured = measure_fit(request, plan, listed.problem, values, fit.kept)
    measured = replace(measured, reflection_of=reflection_of)

    # Say what is doubtful.
    source_warnings = [
        *room.outsider_warnings(site, fitted.positions[0, is_unlisted]),
        *reflection_warnings(listed.positions[0], pairs),
        *room.sparse_array_warnings(listed.problem),
        *_full_list_warnings(request, plan, fitted.positions.shape[1]),
    ]
    if are_refined_monopoles:
        source_warnings += speed_warnings(fitted)
        source_warnings += aliasing_warnings(listed)
    caveats = caveats_about(Topic.INPUT, [*fit.faults, *plan.remarks])
    caveats += scene_caveats(listed, plan.refined, fitted, float(measured.explained))
    caveats += caveats_about(Topic.SOURCE, source_warnings)
    return result_of(request, measured, caveats, notes)


def _fit_locally(request: Request, models: str | Path | None) -> SceneFit:
    """Return one scene's sources, by the plan for a request that has no server."""
    plan = choose_plan(request, models, server=None, timeout=0)
    return fit_scene(request, plan)


@one_blas_thread()
def decompose_one(request: Request, models: str | Path | None) -> Result:
    """Return the sources of one scene, in the region and with the body that suit the data best.

    The usual region and body stay, unless another candidate predicts the data clearly better. After
    a fit that ``is_settled``, only a small array's bodies are tried, unless the channel order is
    open.

    Args:
        request: The scene's data at one tone or in one band, and the checked options.
        models: A folder of trained models that is looked in first, or None for the default.
    """
    if request.sources is not None:
        bins, columns = request.data.shape[1:3]
        checked_count(request.sources, len(request.array), bins, columns)

    # Fit in the usual region. If that is refused, another region may still be searched.
    fit = None
    refusal = None
    try:
        fit = _fit_locally(request, models)
    except InputError as error:
        refusal = error
    is_settled = fit is not None and fit.is_settled and not request.channel_orders
    if fit and is_settled and not request.array.is_small:
        return scene_result(request, fit)

    # Try the other candidates. For a small array with a settled fit, those are only its bodies.
    chosen, notes = likeliest_request(request, only_bodies=is_settled)
    if chosen is not request:
        fit = _fit_locally(chosen, models)
    if fit is None:
        raise refusal or AssertionError
    return scene_result(chosen, fit, notes)


def _locate_batch(request: Request, plan: Plan) -> tuple[Plan, Problem, np.ndarray]:
    """Return the plan that was followed, the problem in its background, and (B, S, 3) positions."""
    if request.background is None or request.background.is_default:
        problem = plan.problem
        positions = plan.locate(problem)
    else:
        problem, positions = _locate_in_stated_background(request, plan)

    # If the choice is open, the whole batch may take another background than white noise.
    is_choice_open = request.background is None and plan.refined and not plan.is_served
    kind = backgrounds.likeliest_kind(problem, positions) if is_choice_open else None
    if kind:
        if request.method == "auto":
            plan = gridless_plan(request, plan.problem)
        problem, positions = backgrounds.fit_background_and_sources(
            problem, kind, positions, plan.locate, has_diagonal=True
        )
    return plan, problem, positions


def _are_aliased(plan: Plan, solution: Solution) -> np.ndarray:
    """Return whether each scene has a source for which another position fits as well, (B,)."""
    scene_count = len(solution.cost)
    if not (plan.refined and has_grating_lobes(solution.problem)):
        return np.zeros(scene_count, bool)
    return np.array([bool(rivals(solution, scene)) for scene in range(scene_count)])


def decompose_batch(request: Request, plan: Plan) -> Result:
    """Return the sources of independent scenes in one background, and a summary of their troubles.

    Args:
        request: The batch of scenes, and the checked options.
        plan: What is to find the positions.
    """
    plan, problem, positions = _locate_batch(request, plan)

    # Solve for the amplitudes a chunk of scenes at a time. With directivity a chunk is one scene,
    # since each has orders of its own.
    if request.highest_order:
        chunks = [slice(row, row + 1) for row in range(len(positions))]
    else:
        chunks = list(problem.chunks(positions.shape[1]))
    chunk_values = []
    costs = []
    aliased_flags = []
    patterns = Patterns()
    for rows in chunks:
        solution = _solution_at(request, plan, problem.scenes(rows), positions[rows])
        chunk_values.append(values_of(solution))
        costs.append(solution.cost)
        aliased_flags.append(_are_aliased(plan, solution))
        patterns |= solution.problem.site.patterns

    # Join the chunks, with the patterns of all their sources.
    problem = replace(problem, site=replace(problem.site, patterns=patterns))
    values = {}
    for name in chunk_values[0]:
        values[name] = np.concatenate([chunk[name] for chunk in chunk_values])

    # Sum up what is doubtful.
    is_pinned = problem.site.region.pins(values["positions"])
    explained = 1 - np.concatenate(costs)
    is_aliased = np.concatenate(aliased_flags)
    warnings = batch_warnings(explained, is_pinned, is_aliased, problem.background.poor_fit)
    caveats = caveats_about(Topic.SOURCE, warnings + room.sparse_array_warnings(problem))
    caveats += caveats_about(Topic.INPUT, list(plan.remarks))
    measured = measure_fit(request, plan, problem, values, kept=slice(None))
    return result_of(request, measured, caveats)
