"""What a least-squares fit at one tone or in one band measures."""

from typing import Any

import numpy as np

from sfd_keras.acoustics.units import energy
from sfd_keras.models.gaussian import Problem
from sfd_keras.pipeline.plan import Plan
from sfd_keras.pipeline.request import Request
from sfd_keras.pipeline.result import FittedSignals, Measured
from sfd_keras.solvers.solution import Solution


def values_of(solution: Solution) -> dict[str, np.ndarray]:
    """The values of B scenes, as the microphones heard them. Each has a leading axis B."""
    problem = solution.problem
    observed = problem.background.colour(problem.data)
    residual = problem.background.colour(solution.residual)
    size, misfit = problem.size[:, None, None, None], energy(residual, (1, 2))
    total, left = energy(observed, (1, 2, 3)), misfit.sum(axis=1)
    values = {
        "positions": solution.positions,
        "position_covariance": solution.covariance,
        "explained": np.zeros(len(total)),
        "misfit": misfit * problem.channels / total[:, None],
        "observed": observed * size,
        "left": energy(residual * size, (2, 3)),
        "signals": solution.amplitudes * size,
    }
    if solution.positions.size:
        values["explained"] = np.clip(1 - left / total, 0, 1)
    if solution.positions.size and problem.background.is_sound:
        ratio = energy(observed - residual, (1, 2, 3)) / np.maximum(left, 1e-12 * total)
        values["direct_to_reverberant_db"] = 10 * np.log10(ratio)
    return values


def measure_fit(
    request: Request, plan: Plan, problem: Problem, values: dict[str, Any], kept: np.ndarray | slice
) -> Measured:
    """From the ``values_of`` a solution, at the channels with the ``kept`` indices."""
    measurement, background, values = request.measurement, problem.background, dict(values)
    apart_from = "" if background.is_sound else background.apart_from
    fit = FittedSignals(
        values.pop("signals"),
        values.pop("observed"),
        left=values.pop("left"),
        apart_from=apart_from,
    )
    return Measured(
        explained=values.pop("explained") * request.share_of_all,
        **values,
        method=plan.method,
        model=plan.model,
        frequencies=measurement.frequencies,
        has_phase=measurement.has_phase,
        channels=measurement.channels[kept],
        background=background.name,
        _fit=fit,
        _site=problem.site,
    )
