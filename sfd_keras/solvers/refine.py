"""Levenberg-Marquardt on the positions, held inside the region: the maximum-likelihood fit."""

import numpy as np

from sfd_keras.acoustics.regions import Region
from sfd_keras.models.gaussian import Fit, Problem
from sfd_keras.models.least_squares import Linearization, identity

#: Stop when a step promises less than this share of the residual. On 64 microphones that is a
#: step of about a hundredth of a standard deviation.
TOLERANCE = 1e-6
#: For a fit that is only the start of another.
ROUGH = 3e-3
#: Residuals below this share of the energy are rounding.
EXACT = 1e-20
ITERATIONS = 100
FIRST_DAMPING, LEAST_DAMPING = 1e-3, 1e-10


def _step(
    region: Region, positions: np.ndarray, model: Linearization, damping: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The damped Gauss-Newton step, (B, S, 3), and the fall in cost that it promises, (B,)."""
    scenes, count = positions.shape[:2]
    descent, curvature = model.descent, model.curvature
    # Damping follows each source's own curvature, so that weak sources move as freely as strong.
    scale = np.abs(curvature.diagonal(0, 1, 2)).reshape(scenes, count, 3).sum(axis=-1)
    load = (damping[:, None] / 3 * scale + 1e-300).repeat(3, axis=1)
    if region.on_boundary(positions).any() or region.is_flat:
        blocked = region.blocked(positions, descent.reshape(positions.shape))
        free = np.einsum("bsij,st->bsitj", np.eye(3) - blocked, np.eye(count))
        free = free.reshape(curvature.shape)
        descent, curvature = (free @ descent[..., None])[..., 0], free @ curvature @ free
    step = np.linalg.solve(curvature + load[..., None] * identity(3 * count), descent[..., None])
    return step.reshape(positions.shape), np.abs((step[..., 0] * descent).sum(axis=1))


def refine(
    problem: Problem, start: np.ndarray, tolerance: float = TOLERANCE, iterations: int = ITERATIONS
) -> Fit:
    """The least-squares fit nearest to ``start``, (B, S, 3). A scene drops out once it settles."""
    region, data = problem.site.region, problem.data
    positions = problem.site.project(start)
    model = problem.linearize(positions, data)
    fit = Fit(positions.copy(), model.cost.copy())
    rows = np.arange(len(start))
    damping = np.full(len(start), FIRST_DAMPING)
    for _ in range(iterations):
        step, promise = _step(region, positions, model, damping)
        moving = promise > tolerance * model.cost + EXACT
        if not moving.all():
            if not moving.any():
                break
            rows, positions, step, promise, damping, data = (
                part[moving] for part in (rows, positions, step, promise, damping, data)
            )
            model = Linearization(*(part[moving] for part in model))
        trial = problem.site.propagation.confine(region.moved(positions, step))
        there = problem.linearize(trial, data)
        kept = (model.cost - there.cost) / promise
        damping = np.where(kept > 0.25, np.maximum(damping / 8, LEAST_DAMPING), damping * 8)
        worse = ~(kept > 0)
        if worse.any():
            for new, old in zip((trial, *there), (positions, *model), strict=True):
                new[worse] = old[worse]
        positions, model = trial, there
        fit.positions[rows], fit.cost[rows] = positions, model.cost
    return fit
