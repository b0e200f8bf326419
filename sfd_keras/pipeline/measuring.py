"""Turning a least-squares fit at one tone or in one band into the values of a result.

In shapes, B counts scenes, S sources, F frequency bins, K the columns of a bin's data and
M microphones.
"""

from typing import Any

import numpy as np

from sfd_keras.acoustics.units import energy
from sfd_keras.models.gaussian import Problem
from sfd_keras.pipeline.plan import Plan
from sfd_keras.pipeline.request import Request
from sfd_keras.pipeline.result import FittedSignals, Measured
from sfd_keras.solvers.solution import Solution


def values_of(solution: Solution) -> dict[str, np.ndarray]:
    """Return a solution's values in physical units, with the whitening and the scaling undone.

    Args:
        solution: The sources of B scenes.

    Returns:
        Arrays with a leading axis B, by their names. "signals" are the amplitudes in Pa·m,
        (B, F, K, S), "observed" the data in Pa, (B, F, K, M), and "residual_energy" what the
        sources leave of each bin in Pa², (B, F). The other names are fields of ``Measured``.
    """
    # The solver saw whitened data of unit energy. Both steps are undone here.
    problem = solution.problem
    observed = problem.background.colour(problem.data)
    residual = problem.background.colour(solution.residual)
    scale = problem.scene_norms[:, None, None, None]

    residual_by_channel = energy(residual, (1, 2))
    total_residual = residual_by_channel.sum(axis=1)
    total_energy = energy(observed, (1, 2, 3))
    values = {
        "positions": solution.positions,
        "position_covariance": solution.covariance,
        "explained": np.zeros(len(total_energy)),
        "misfit": residual_by_channel * problem.channels / total_energy[:, None],
        "observed": observed * scale,
        "residual_energy": energy(residual * scale, (2, 3)),
        "signals": solution.amplitudes * scale,
    }
    if solution.positions.size:
        values["explained"] = np.clip(1 - total_residual / total_energy, 0, 1)

    # If the background is sound in the room, the residual is the room's reverberation. The floor
    # limits the ratio to about 120 dB.
    if solution.positions.size and problem.background.is_sound:
        direct_energy = energy(observed - residual, (1, 2, 3))
        reverberant_energy = np.maximum(total_residual, 1e-12 * total_energy)
        values["direct_to_reverberant_db"] = 10 * np.log10(direct_energy / reverberant_energy)
    return values


def measure_fit(
    request: Request, plan: Plan, problem: Problem, values: dict[str, Any], kept: np.ndarray | slice
) -> Measured:
    """Return the measured part of a result, for a fit at one tone or in one band.

    Args:
        request: The request that was fitted.
        plan: The plan that found the positions.
        problem: The problem that was solved, with its site and its background.
        values: What ``values_of`` gives for the solution, without the axis B for a single scene.
        kept: The indices of the channels that were used.
    """
    measurement = request.measurement
    background = problem.background
    fit = FittedSignals(
        values["signals"],
        values["observed"],
        residual_energy=values["residual_energy"],
        apart_from="" if background.is_sound else background.apart_from,
    )

    # The data may be only a part of the sound, and ``explained`` is a share of all of it.
    return Measured(
        positions=values["positions"],
        position_covariance=values["position_covariance"],
        explained=values["explained"] * request.share_of_all,
        misfit=values["misfit"],
        direct_to_reverberant_db=values.get("direct_to_reverberant_db"),
        method=plan.method,
        model=plan.model,
        frequencies=measurement.frequencies,
        has_phase=measurement.has_phase,
        channels=measurement.channels[kept],
        background=background.name,
        _fit=fit,
        _site=problem.site,
    )
