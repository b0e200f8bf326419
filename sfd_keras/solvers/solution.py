"""Everything that follows from positions: amplitudes, the residual and the error bars."""

import functools
from dataclasses import dataclass

import numpy as np

from sfd_keras.acoustics.bearings import stretched
from sfd_keras.acoustics.regions import extent
from sfd_keras.acoustics.units import energy
from sfd_keras.models.gaussian import Problem
from sfd_keras.models.least_squares import position_covariance, solve_amplitudes
from sfd_keras.solvers.refine import refine

#: Below this many complex degrees of freedom, the residual tells the noise poorly.
FEW = 10


@dataclass(frozen=True, eq=False)
class Solution:
    """Sources in order of strength. Amplitudes and residual are on the problem's scale."""

    problem: Problem
    positions: np.ndarray  #: (B, S, 3) in m
    covariance: np.ndarray  #: (B, S, 3, 3) in m²
    green: np.ndarray  #: (B, F, S, M), whitened
    amplitudes: np.ndarray  #: (B, F, K, S)
    residual: np.ndarray  #: (B, F, K, M)
    variance: np.ndarray  #: (B, S) of the noise that can move each source

    @functools.cached_property
    def cost(self) -> np.ndarray:
        """(B,) share of the energy that is left unexplained."""
        return energy(self.residual, (1, 2, 3))

    def keeping(self, kept: np.ndarray) -> "Solution":
        """The sources that (S,) flags mark, as they are. The others join the residual."""
        residual = self.residual + self.amplitudes[..., ~kept] @ self.green[:, :, ~kept]
        own = self.positions[:, kept], self.covariance[:, kept], self.green[:, :, kept]
        return Solution(
            self.problem, *own, self.amplitudes[..., kept], residual, self.variance[:, kept]
        )


def degrees_of_freedom(problem: Problem, sources: int) -> float:
    """The complex ones that a snapshot's residual has."""
    axes = np.count_nonzero(extent(problem.site.region))
    return float(max(problem.channels - sources * (1 + axes / 2), 0.5))


def widening(freedom: float) -> float:
    """The factor on a variance that is estimated from so few complex degrees of freedom.

    It is Student's, so that three standard deviations are exceeded as rarely as a normal's.
    """
    if freedom >= FEW:
        return 1.0
    from scipy.special import stdtrit

    return float(stdtrit(max(2 * freedom, 3), 0.99865) / 3) ** 2


def _noise_variance(
    problem: Problem, green: np.ndarray, amplitudes: np.ndarray, residual: np.ndarray
) -> np.ndarray:
    """(B, S) variance of the part of the residual that can move each source.

    The residual is averaged against the source's own signal, over all columns and bins. Noise
    averages away in that, as it does in the fit. Model error, such as a wrong gain or position of
    a microphone, follows the signal and stays, so more snapshots do not hide it. For one snapshot
    this is the residual's energy per degree of freedom.
    """
    count, microphones = green.shape[2:]
    along = ((amplitudes.conj().mT @ residual) * (green.conj() / (np.abs(green) + 1e-300))).sum(
        axis=1
    )
    freedom = degrees_of_freedom(problem, count)
    variance = energy(along) / (np.maximum(energy(amplitudes, (1, 2)), 1e-300) * freedom)
    if freedom >= FEW or problem.is_snapshot:
        return variance
    # So few microphones can leave next to nothing by chance. The noise itself is known better.
    independent = problem.effective_snapshots * max(microphones - count, 1) / 2
    return np.maximum(variance, energy(residual, (1, 2, 3))[:, None] / independent)


def complete(problem: Problem, positions: np.ndarray, refined: bool = True) -> Solution:
    """The solution at (B, S, 3) positions.

    The bound holds only at the maximum-likelihood fit. Positions that are not ``refined`` get that
    fit's covariance, widened by their distance from it.
    """
    scenes, count = positions.shape[:2]
    if not count:
        nothing = np.zeros((scenes, 0, 3, 3))
        return Solution(
            problem,
            positions,
            nothing,
            problem.data[:, :, :0],
            problem.data[..., :0],
            problem.data,
            nothing[..., 0, 0],
        )
    green = problem.green(positions)
    amplitudes, residual = solve_amplitudes(green, problem.data)
    best, at_best = positions, (green, amplitudes, residual)
    if not refined:
        best = refine(problem, positions).positions
        there = problem.green(best)
        at_best = (there, *solve_amplitudes(there, problem.data))
    widths = extent(problem.site.region)
    curvature = problem.linearize(best, problem.data).curvature
    variance = _noise_variance(problem, *at_best)
    factor = widening(degrees_of_freedom(problem, count)) if problem.is_snapshot else 1
    offset = positions - best
    covariance = position_covariance(curvature, factor * variance, widths)
    covariance = stretched(problem.site, best, covariance)
    covariance += offset[..., None] * offset[..., None, :]
    order = np.argsort(-energy(amplitudes, (1, 2)), axis=1)
    rows = np.arange(scenes)[:, None]
    amplitudes = np.take_along_axis(amplitudes, order[:, None, None], axis=3)
    green = np.take_along_axis(green, order[:, None, :, None], axis=2)
    return Solution(
        problem,
        positions[rows, order],
        covariance[rows, order],
        green,
        amplitudes,
        residual,
        variance[rows, order],
    )
