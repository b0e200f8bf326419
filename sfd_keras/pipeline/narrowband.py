"""Steady sound: one scene or a batch, from a plan to a judged result."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from sfd_keras.acoustics.units import energy
from sfd_keras.models.backgrounds import Background
from sfd_keras.models.gaussian import Problem
from sfd_keras.pipeline import background as backgrounds
from sfd_keras.pipeline.diagnostics import room
from sfd_keras.pipeline.diagnostics.aliasing import aliasing, rivals
from sfd_keras.pipeline.diagnostics.fit import POOR_FIT, batch_warnings, scene_warnings
from sfd_keras.pipeline.diagnostics.geometry import ambiguities, limits_of, sorted_out
from sfd_keras.pipeline.diagnostics.mistakes import mistakes
from sfd_keras.pipeline.diagnostics.reflections import reflections
from sfd_keras.pipeline.methods import METHODS
from sfd_keras.pipeline.misfits import leave_out_misfits
from sfd_keras.pipeline.plan import Plan
from sfd_keras.pipeline.request import Request
from sfd_keras.pipeline.result import Result, SteadyFit
from sfd_keras.solvers.count import count_and_fit
from sfd_keras.solvers.early_reflections import subtract_early_reflections
from sfd_keras.solvers.lobes import aliases
from sfd_keras.solvers.solution import Solution, complete


class _Answer(NamedTuple):
    plan: Plan
    solution: Solution
    kept: np.ndarray  #: indices of the channels that were used
    warnings: list[str]


def _searched(request: Request, plan: Plan) -> Plan:
    """The plan with ``gridless`` in place of a model, which knows only its own array and noise."""

    def locate(problem: Problem) -> np.ndarray:
        if request.sources is None:
            return count_and_fit(problem)
        return METHODS["gridless"].locate(problem, request.sources).positions

    return Plan("gridless", None, plan.problem, locate)


def _completed(plan: Plan, problem: Problem, found: np.ndarray) -> Solution:
    found = problem.site.to_front(found)
    return (
        subtract_early_reflections(problem, found)
        if plan.refined
        else complete(problem, found, refined=False)
    )


def _in_white(request: Request, plan: Plan) -> tuple[_Answer, bool]:
    """The answer without its misfit channels, and whether a mistake in the data was found."""
    first, channels = (
        _completed(plan, plan.problem, plan.locate(plan.problem)),
        request.measurement.channels,
    )
    everything = np.arange(len(channels))
    advice = mistakes(first, counted=request.sources is None) if plan.refined else []
    if advice or not plan.refined:
        return _Answer(plan, first, everything, advice), bool(advice)
    searched = _searched(request, plan)
    solution, kept, warnings = leave_out_misfits(
        first, channels, lambda problem: _completed(searched, problem, searched.locate(problem))
    )
    return _Answer(searched if warnings else plan, solution, kept, warnings), False


def _asked(request: Request, plan: Plan) -> tuple[Problem, np.ndarray]:
    """The problem in the background that was asked for, and its positions."""
    given, plain = request.background, plan.problem
    if isinstance(given, Background):
        problem = plain.in_background(given)
        return problem, plan.locate(problem)
    assert given is not None
    start = np.zeros((len(plain.data), 0, 3))
    return backgrounds.settle(plain, given, start, plan.locate, request.measurement._has_diagonal)


def _in_named(request: Request, plan: Plan) -> _Answer:
    """In the background that was asked for, without the channels that misfit in white noise."""
    given, kept, warnings = request.background, np.arange(plan.problem.channels), list[str]()
    assert given is not None
    if given.is_sound or isinstance(given, Background):  # any other allows for such channels itself
        white, mistaken = _in_white(request, plan)
        if white.warnings and not mistaken:
            kept, warnings = white.kept, white.warnings
            plan = white.plan._replace(problem=plan.problem.keeping(kept))
            request = replace(
                request, background=given.keeping(kept) if isinstance(given, Background) else given
            )
    return _Answer(plan, _completed(plan, *_asked(request, plan)), kept, warnings)


def _by_likelihood(request: Request, plan: Plan) -> _Answer:
    white, mistaken = _in_white(request, plan)
    solution, counted = white.solution, request.sources is None
    has_diagonal, count = request.measurement._has_diagonal, solution.positions.shape[1]
    patched = counted and (count > 3 or solution.problem.site.region.pins(solution.positions).any())
    if mistaken or (has_diagonal and solution.cost[0] < backgrounds.SETTLED and not patched):
        return white
    if not plan.refined or plan.is_served:
        return white
    chosen = backgrounds.likeliest(solution.problem, solution.positions, counted, has_diagonal)
    if not chosen:
        return white
    (problem, found), plan = (
        chosen,
        _searched(request, plan) if request.method == "auto" else white.plan,
    )
    kind = type(problem.background)
    if not kind.is_sound:  # it allows for the noisy channels itself
        white = white._replace(kept=np.arange(plan.problem.channels), warnings=[])
    plain = solution.problem if kind.is_sound else plan.problem
    if not counted or plain is not solution.problem or plan.method != "gridless":
        problem, found = backgrounds.settle(plain, kind, found, plan.locate, has_diagonal)
    return white._replace(plan=plan, solution=_completed(plan, problem, found))


def decompose_scene(request: Request, plan: Plan) -> Result:
    """One scene, with every warning."""
    if request.background is None:
        answer = _by_likelihood(request, plan)
    elif request.background.is_default:
        answer = _in_white(request, plan)[0]
    else:
        answer = _in_named(request, plan)
    plan, whole, kept, warnings = answer
    solution, outside = room.without_outsiders(whole) if request.sources is None else (whole, [])
    parents, mirrored = reflections(solution)
    warnings = [*warnings, *scene_warnings(solution, plan.refined, whole), *outside, *mirrored]
    warnings += room.sparse_array(solution.problem) + (aliasing(solution) if plan.refined else [])
    values = {key: each[0] for key, each in _values(solution).items()}
    return _result(
        request, plan, solution.problem, {**values, "reflection_of": parents}, warnings, kept
    )


def decompose_batch(request: Request, plan: Plan) -> Result:
    """Independent scenes in one background, with a summary of their troubles."""
    if request.background is None or request.background.is_default:
        problem, found = plan.problem, plan.locate(plan.problem)
    else:
        problem, found = _asked(request, plan)
    is_open = request.background is None and plan.refined and not plan.is_served
    if is_open and (kind := backgrounds.likeliest_kind(problem, found)):
        plan = _searched(request, plan) if request.method == "auto" else plan
        problem, found = backgrounds.settle(problem, kind, found, plan.locate, True)
    solutions = (
        _completed(plan, problem.scenes(rows), found[rows])
        for rows in problem.chunks(found.shape[1])
    )
    parts = [
        {**_values(each), "cost": each.cost, "aliased": _aliased(plan, each)} for each in solutions
    ]
    values = {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}
    pinned = problem.site.region.pins(values["positions"])
    warnings = batch_warnings(
        1 - values.pop("cost"), pinned, values.pop("aliased"), problem.background.poor_fit
    )
    return _result(
        request, plan, problem, values, warnings + room.sparse_array(problem), slice(None)
    )


def _aliased(plan: Plan, solution: Solution) -> np.ndarray:
    if not (plan.refined and aliases(solution.problem)):
        return np.zeros(len(solution.cost), bool)
    return np.array([bool(rivals(solution, scene)) for scene in range(len(solution.cost))])


def _values(solution: Solution) -> dict[str, Any]:
    """A result's per-scene values, as the microphones heard them."""
    problem = solution.problem
    observed, residual = (
        problem.background.colour(each) for each in (problem.data, solution.residual)
    )
    size, misfit = problem.size[:, None, None, None], energy(residual, (1, 2))
    total, left = energy(observed, (1, 2, 3)), misfit.sum(axis=1)
    values = {
        "positions": solution.positions,
        "position_covariance": solution.covariance,
        "explained": np.clip(1 - left / total, 0, 1) * bool(solution.positions.size),
        "misfit": misfit * problem.channels / total[:, None],
        "observed": observed * size,
        "signals": solution.amplitudes * size,
    }
    if problem.background.is_sound and solution.positions.size:
        ratio = energy(observed - residual, (1, 2, 3)) / np.maximum(left, 1e-12 * total)
        values["direct_to_reverberant_db"] = 10 * np.log10(ratio)
    return values


def _result(
    request: Request,
    plan: Plan,
    problem: Problem,
    values: dict[str, Any],
    warnings: list[str],
    kept: np.ndarray | slice,
) -> Result:
    measurement, site = request.measurement, problem.site
    positions = None if request.is_batch else values["positions"]
    is_given, background = request.region is not None, problem.background
    if positions is None:
        limits = ambiguities(site, is_given)
    else:
        limits = limits_of(site, is_given, positions, values["position_covariance"])
    limits, notes = sorted_out(site, limits)
    apart_from = "" if background.is_sound else background.apart_from
    fit = SteadyFit(values.pop("signals"), values.pop("observed"), apart_from)
    said = sorted(
        [*measurement.warnings, *warnings], key=lambda each: not each.startswith(POOR_FIT)
    )
    return Result(
        **values,
        warnings=said + limits,
        notes=notes,
        method=plan.method,
        model=plan.model,
        region=site.region,
        frequencies=measurement.frequencies,
        speed_of_sound=request.speed_of_sound,
        has_phase=measurement.has_phase,
        calibrated=measurement.calibrated,
        microphones=measurement.microphones[kept],
        channels=measurement.channels[kept],
        background=problem.background.name,
        _fit=fit,
        _site=site,
        _measurement=measurement,
    )
