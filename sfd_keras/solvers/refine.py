"""Moving sources to the nearest maximum-likelihood fit, by Levenberg and Marquardt's method.

A step δ solves (H + λD) δ = -∇cost / 2, where H is half of the Gauss-Newton Hessian (the
*curvature*) and D is diagonal. The step's *promise* is -δ·∇cost / 2. Without damping, that is the
fall in cost that the quadratic model predicts. The damping λ is adapted to the ratio of the actual
fall to that promise (Marquardt, J. SIAM 11, 1963). Sources are kept inside the region. ``descend``
does this for any ``Likelihood``, and the other functions apply it to least squares or to a mixture.

Shapes: B scenes (independent sets of sources with their data), S sources.
"""

from typing import Any, NamedTuple

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.models.gaussian import Fit, Problem
from sfd_keras.models.least_squares import identity
from sfd_keras.models.likelihood import Likelihood, Linearization
from sfd_keras.models.mixture import (
    Mixture,
    MixtureLikelihood,
    Slopes,
    TfObservations,
    fit_mixture_weights,
)

#: A final fit stops when a step promises less than this share of the residual. On 64 microphones
#: that is a step of about a hundredth of a standard deviation.
TOLERANCE = 1e-6
#: The tolerance for a fit that is only the start of another.
ROUGH_TOLERANCE = 3e-3
#: The tolerance for a fit that must be closer than a rough one, but need not be final.
MEDIUM_TOLERANCE = ROUGH_TOLERANCE / 10
#: The threshold below which a residual is only rounding error, as a share of the data's energy.
ROUNDING_COST = 1e-20
#: A fit takes at most this many steps.
ITERATIONS = 100

#: The damping λ of the first step, relative to each source's mean curvature.
FIRST_DAMPING = 1e-3
#: The damping never falls below this.
MIN_DAMPING = 1e-10
#: A step is good if the cost falls by more than this share of what was promised.
_GOOD_STEP_SHARE = 0.25
#: The damping is divided by this after a good step, and multiplied by it after any other.
_DAMPING_FACTOR = 8

#: The tolerance for a mixture's fit, on a step's promise in nats. For a rough fit it is multiplied
#: by the sum of the bins' weights.
_MIXTURE_TOLERANCE = 0.01
#: A mixture's fit takes at most this many steps.
_MIXTURE_ITERATIONS = 30
#: The first damping of a mixture's fit, if sources around the array keep their ranges.
_MIXTURE_DAMPING = 1e-2
#: The first damping of a mixture's fit, if the ranges are fitted too.
_MIXTURE_DAMPING_IF_RANGING = 1e-5
#: After a step that failed, a mixture's damping is at least this.
_MIXTURE_DAMPING_AFTER_FAILURE = 0.1


def _damped_step(
    likelihood: Likelihood, positions: np.ndarray, model: Linearization, damping: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the damped Gauss-Newton step, (B, S, 3) in m, and the (B,) fall that it promises."""
    scenes, count = positions.shape[:2]
    descent = model.descent
    curvature = model.curvature

    # Damping follows each source's own curvature, so that weak sources move as freely as strong.
    diagonal = np.abs(curvature.diagonal(0, 1, 2))
    source_curvature = diagonal.reshape(scenes, count, 3).sum(axis=-1)
    load = (damping[:, None] / 3 * source_curvature + 1e-300).repeat(3, axis=1)

    # Project out the directions in which a source may not move, as at the region's edge.
    blocked = likelihood.blocked(positions, descent.reshape(positions.shape))
    if blocked is not None:
        free = np.einsum("bsij,st->bsitj", np.eye(3) - blocked, np.eye(count))  # (B, S, 3, S, 3)
        free = free.reshape(curvature.shape)
        descent = (free @ descent[..., None])[..., 0]
        curvature = free @ curvature @ free

    damped_curvature = curvature + load[..., None] * identity(3 * count)
    step = np.linalg.solve(damped_curvature, descent[..., None])
    promise = np.abs((step[..., 0] * descent).sum(axis=1))
    return step.reshape(positions.shape), promise


class Descent(NamedTuple):
    """Where a descent ended."""

    fit: Fit  #: The positions of all B scenes, and their costs in the likelihood's own unit.
    state: np.ndarray  #: The likelihood's state, only for the scenes that moved longest.
    #: The last step of those scenes in m, (S, 3) for each. It was not taken if they had converged.
    step: np.ndarray


def descend(
    likelihood: Likelihood,
    start: np.ndarray,
    tolerance: float,
    iterations: int = ITERATIONS,
    absolute_tolerance: float = ROUNDING_COST,
    first_damping: float = FIRST_DAMPING,
    damping_after_failure: float = 0.0,
) -> Descent:
    """Return the minimum of a cost that is nearest to a start, for each of B scenes.

    A scene has converged when its step promises no more than the two tolerances together. One that
    has not converged within the ``iterations`` keeps its best positions so far.

    Args:
        likelihood: The cost, with its derivatives and the region that contains the sources.
        start: The (B, S, 3) positions in m from which the sources move.
        tolerance: The promise that is too small to pursue, as a share of the scene's cost.
        iterations: The most steps that are tried.
        absolute_tolerance: An amount of cost that is added to that share.
        first_damping: The damping λ of the first step.
        damping_after_failure: The least damping after a step that did not lower the cost.
    """
    site = likelihood.site
    positions = start
    model = likelihood.linearize(start)
    fit = Fit(positions.copy(), model.cost.copy())
    moving_rows = np.arange(len(start))
    damping = np.full(len(start), first_damping)
    step = 0 * start
    for _ in range(iterations):
        step, promise = _damped_step(likelihood, positions, model, damping)

        # The scenes that have converged drop out. Their results are already in the fit.
        is_moving = promise > tolerance * model.cost + absolute_tolerance
        if not is_moving.all():
            if not is_moving.any():
                break
            moving_rows = moving_rows[is_moving]
            positions = positions[is_moving]
            step = step[is_moving]
            promise = promise[is_moving]
            damping = damping[is_moving]
            model = Linearization(*(field[is_moving] for field in model))

        # Try the step, and trust the quadratic model more if the cost fell as promised. ``moved``
        # keeps the sources in the region, and ``confine`` keeps them clear of any wall or body.
        trial = site.propagation.confine(site.region.moved(positions, step))
        trial_model = likelihood.linearize(trial, model.state)
        kept_share = (model.cost - trial_model.cost) / promise
        less_damping = np.maximum(damping / _DAMPING_FACTOR, MIN_DAMPING)
        more_damping = damping * _DAMPING_FACTOR
        damping = np.where(kept_share > _GOOD_STEP_SHARE, less_damping, more_damping)

        # Undo the step in the scenes whose cost did not fall, which includes a cost that is NaN.
        has_failed = ~(kept_share > 0)
        if has_failed.any():
            damping[has_failed] = np.maximum(damping[has_failed], damping_after_failure)
            for new, old in zip((trial, *trial_model), (positions, *model), strict=True):
                # The two models may share their state, which then must not be written to.
                if new is not old:
                    new[has_failed] = old[has_failed]

        positions = trial
        model = trial_model
        fit.positions[moving_rows] = positions
        fit.cost[moving_rows] = model.cost
    return Descent(fit, model.state, step)


def refine(
    problem: Problem, start: np.ndarray, tolerance: float = TOLERANCE, iterations: int = ITERATIONS
) -> Fit:
    """Return the least-squares fit of point sources that is nearest to a start.

    Args:
        problem: The data of B scenes, and their site.
        start: The (B, S, 3) positions in m. Any outside the region are first moved into it.
        tolerance: The fit stops when a step promises less than this share of the residual.
        iterations: The most steps that are tried.
    """
    return descend(problem, problem.site.project(start), tolerance, iterations).fit


class _OthersHeld(NamedTuple):
    """A problem as a ``Likelihood`` in which only one source moves."""

    problem: Problem  #: The problem in which all sources could move.
    moving: int  #: The index of the source that moves.

    @property
    def site(self) -> ArrayModel:
        """The problem's site."""
        return self.problem.site

    def linearize(self, positions: np.ndarray, state: Any = None) -> Linearization:
        """Return the problem's own linearization at (B, S, 3) positions."""
        return self.problem.linearize(positions, state)

    def blocked(self, positions: np.ndarray, heading: np.ndarray) -> np.ndarray:
        """Return (B, S, 3, 3) projectors that block every direction of the other sources."""
        by_region = self.problem.blocked(positions, heading)
        blocked = np.tile(np.eye(3), (*positions.shape[:2], 1, 1))
        blocked[:, self.moving] = 0 if by_region is None else by_region[:, self.moving]
        return blocked


def refine_one(problem: Problem, start: np.ndarray, moving: int, tolerance: float) -> Fit:
    """Return the nearest least-squares fit in which one source moves and the others stay.

    Args:
        problem: The data of B scenes, and their site.
        start: The (B, S, 3) positions in m of all sources.
        moving: The index of the source that moves.
        tolerance: The fit stops when a step promises less than this share of the residual.
    """
    likelihood = _OthersHeld(problem, moving)
    return descend(likelihood, problem.site.project(start), tolerance).fit


def refine_mixture(
    observations: TfObservations,
    start: np.ndarray,
    nats: float = _MIXTURE_TOLERANCE,
    ranging: bool | None = None,
) -> tuple[Mixture, Slopes, np.ndarray]:
    """Return the best mixture near a start.

    Args:
        observations: The time-frequency bins that the mixture explains.
        start: The (S, 3) positions in m from which the sources move.
        nats: The fit stops when a step promises less than this gain in log-likelihood.
        ranging: Whether sources around the array may change their range. By default they may
            unless the array is compact.

    Returns:
        The mixture, its derivatives, and the last (S, 3) step in m, which was not taken if the fit
        had converged.
    """
    likelihood = MixtureLikelihood.create(observations, ranging)
    first_damping = _MIXTURE_DAMPING_IF_RANGING if likelihood.ranging else _MIXTURE_DAMPING
    descent = descend(
        likelihood,
        start[None],
        tolerance=0,
        iterations=_MIXTURE_ITERATIONS,
        absolute_tolerance=nats,
        first_damping=first_damping,
        damping_after_failure=_MIXTURE_DAMPING_AFTER_FAILURE,
    )
    mixture, slopes = descent.state[0]
    return mixture, slopes, descent.step[0]


def refine_mixture_roughly(observations: TfObservations, start: np.ndarray) -> Mixture:
    """Return a quick fit of a mixture near a start.

    Args:
        observations: The time-frequency bins that the mixture explains.
        start: The (S, 3) positions in m of at least one source.
    """
    site = observations.cacg.site
    weights = observations.weights
    mixture, _, step = refine_mixture(observations, start, _MIXTURE_TOLERANCE * weights.sum())

    # The last step is already known, so it can be tried without working out new derivatives.
    trial = site.propagation.confine(site.region.moved(mixture.positions, step))
    stepped = fit_mixture_weights(weights, trial, observations.odds(trial), mixture.mixture_weights)
    return stepped if stepped.score > mixture.score else mixture
