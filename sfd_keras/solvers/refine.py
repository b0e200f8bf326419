"""Levenberg-Marquardt on the positions, held inside the region: the maximum-likelihood fit.

A step solves (H + λD) δ = -∇cost / 2, and λ follows how well the last kept its promise (Marquardt,
J. SIAM 11, 1963). It serves any ``Likelihood``.
"""

from typing import Any, NamedTuple

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.models.gaussian import Fit, Problem
from sfd_keras.models.least_squares import identity
from sfd_keras.models.likelihood import Likelihood, Linearization
from sfd_keras.models.mixture import Mixture, MixtureLikelihood, Slopes, TfObservations, mixed

#: Stop when a step promises less than this share of the residual. On 64 microphones that is a
#: step of about a hundredth of a standard deviation.
TOLERANCE = 1e-6
#: For a fit that is only the start of another.
ROUGH = 3e-3
#: Residuals below this share of the energy are rounding.
EXACT = 1e-20
ITERATIONS = 100
FIRST_DAMPING, LEAST_DAMPING = 1e-3, 1e-10
#: A mixture's fit stops when a step promises so many nats: in all, or if rough, for each bin.
NATS = 0.01


def _step(
    likelihood: Likelihood, positions: np.ndarray, model: Linearization, damping: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The damped Gauss-Newton step, (B, S, 3), and the fall in cost that it promises, (B,)."""
    scenes, count = positions.shape[:2]
    descent, curvature = model.descent, model.curvature
    # Damping follows each source's own curvature, so that weak sources move as freely as strong.
    scale = np.abs(curvature.diagonal(0, 1, 2)).reshape(scenes, count, 3).sum(axis=-1)
    load = (damping[:, None] / 3 * scale + 1e-300).repeat(3, axis=1)
    if (blocked := likelihood.blocked(positions, descent.reshape(positions.shape))) is not None:
        free = np.einsum("bsij,st->bsitj", np.eye(3) - blocked, np.eye(count))
        free = free.reshape(curvature.shape)
        descent, curvature = (free @ descent[..., None])[..., 0], free @ curvature @ free
    step = np.linalg.solve(curvature + load[..., None] * identity(3 * count), descent[..., None])
    return step.reshape(positions.shape), np.abs((step[..., 0] * descent).sum(axis=1))


class Descent(NamedTuple):
    """Where B scenes settled."""

    fit: Fit
    state: np.ndarray  #: of the scenes that settled last
    step: np.ndarray  #: their last step, which is not taken if they settled


def descend(
    likelihood: Likelihood,
    start: np.ndarray,
    tolerance: tuple[float, float],
    iterations: int = ITERATIONS,
    dampings: tuple[float, float] = (FIRST_DAMPING, 0.0),
) -> Descent:
    """From (B, S, 3) positions. A scene drops out once it settles.

    It has settled when a step promises less than the ``tolerance``: a share of its cost, and an
    amount. The ``dampings`` are the first, and the least after a step that failed.
    """
    site, positions, model = likelihood.site, start, likelihood.linearize(start)
    fit, rows = Fit(positions.copy(), model.cost.copy()), np.arange(len(start))
    damping, step = np.full(len(start), dampings[0]), 0 * start
    for _ in range(iterations):
        step, promise = _step(likelihood, positions, model, damping)
        moving = promise > tolerance[0] * model.cost + tolerance[1]
        if not moving.all():
            if not moving.any():
                break
            rows, positions, step, promise, damping = (
                part[moving] for part in (rows, positions, step, promise, damping)
            )
            model = Linearization(*(part[moving] for part in model))
        trial = site.propagation.confine(site.region.moved(positions, step))
        there = likelihood.linearize(trial, model.state)
        kept = (model.cost - there.cost) / promise
        damping = np.where(kept > 0.25, np.maximum(damping / 8, LEAST_DAMPING), damping * 8)
        worse = ~(kept > 0)
        if worse.any():
            damping[worse] = np.maximum(damping[worse], dampings[1])
            for new, old in zip((trial, *there), (positions, *model), strict=True):
                if new is not old:
                    new[worse] = old[worse]
        positions, model = trial, there
        fit.positions[rows], fit.cost[rows] = positions, model.cost
    return Descent(fit, model.state, step)


def refine(
    problem: Problem, start: np.ndarray, tolerance: float = TOLERANCE, iterations: int = ITERATIONS
) -> Fit:
    """The least-squares fit nearest to ``start``, (B, S, 3)."""
    return descend(problem, problem.site.project(start), (tolerance, EXACT), iterations).fit


class _OthersHeld(NamedTuple):
    """A problem as a ``Likelihood`` in which only one source moves."""

    problem: Problem
    moving: int

    @property
    def site(self) -> ArrayModel:
        """The problem's."""
        return self.problem.site

    def linearize(self, positions: np.ndarray, state: Any = None) -> Linearization:
        """See ``Likelihood``."""
        return self.problem.linearize(positions, state)

    def blocked(self, positions: np.ndarray, heading: np.ndarray) -> np.ndarray:
        """See ``Likelihood``."""
        by_region = self.problem.blocked(positions, heading)
        blocked = np.tile(np.eye(3), (*positions.shape[:2], 1, 1))
        blocked[:, self.moving] = 0 if by_region is None else by_region[:, self.moving]
        return blocked


def refine_one(problem: Problem, start: np.ndarray, moving: int, tolerance: float) -> Fit:
    """Return the fit nearest to (B, S, 3) positions, of which only that of one index moves."""
    likelihood = _OthersHeld(problem, moving)
    return descend(likelihood, problem.site.project(start), (tolerance, EXACT)).fit


def refine_mixture(
    observations: TfObservations, start: np.ndarray, nats: float = NATS, ranging: bool | None = None
) -> tuple[Mixture, Slopes, np.ndarray]:
    """The best mixture near (S, 3) positions, its slopes, and one more step.

    Sources around the array keep their range unless ``ranging``. By default a wide array ranges.
    """
    likelihood = MixtureLikelihood.create(observations, ranging)
    dampings = 1e-5 if likelihood.ranging else 1e-2, 0.1
    _, state, step = descend(likelihood, start[None], (0, nats), 30, dampings)
    return *state[0], step[0]


def roughly(observations: TfObservations, start: np.ndarray) -> Mixture:
    """A quick mixture from (S, 3) positions, S > 0. Its last step is taken without new slopes."""
    site, weights = observations.cacg.site, observations.weights
    mixture, _, step = refine_mixture(observations, start, NATS * weights.sum())
    trial = site.propagation.confine(site.region.moved(mixture.positions, step))
    last = mixed(weights, trial, observations.odds(trial), mixture.mixture_weights)
    return last if last.score > mixture.score else mixture
