"""Everything that follows from the sources' positions: amplitudes, the residual and error bars.

Shapes: B scenes, F frequency bins, K columns (snapshots or scaled eigenvectors), M microphones,
S sources.
"""

import functools
from dataclasses import dataclass

import numpy as np

from sfd_keras.acoustics.bearings import stretched_covariance
from sfd_keras.acoustics.regions import extent
from sfd_keras.acoustics.units import energy
from sfd_keras.models.gaussian import Problem
from sfd_keras.models.least_squares import position_covariance, solve_amplitudes
from sfd_keras.solvers.refine import refine

#: The threshold on the complex degrees of freedom, below which the residual estimates the noise
#: poorly.
FEW_DEGREES_OF_FREEDOM = 10
#: A residual is taken to have at least this many complex degrees of freedom, which is one real one.
_MIN_FREEDOM = 0.5
#: Student's distribution is taken with at least this many real degrees of freedom.
_MIN_STUDENT_FREEDOM = 3
#: The probability that a normal variable stays below three standard deviations.
_THREE_SIGMA_PROBABILITY = 0.99865


@dataclass(frozen=True, eq=False)
class Solution:
    """Fitted sources, the strongest first.

    The amplitudes and the residual are on the problem's scale, where each scene has unit energy.
    """

    problem: Problem  #: The data that were fitted, and their site.
    positions: np.ndarray  #: (B, S, 3) in m.
    covariance: np.ndarray  #: (B, S, 3, 3) of each position, in m².
    green: np.ndarray  #: (B, F, S, M) each source's whitened field at unit amplitude.
    amplitudes: np.ndarray  #: (B, F, K, S) complex.
    residual: np.ndarray  #: (B, F, K, M) what the sources leave of the whitened data.
    variance: np.ndarray  #: (B, S) of the noise that can move each source.

    @functools.cached_property
    def cost(self) -> np.ndarray:
        """The (B,) share of each scene's energy that is left unexplained."""
        return energy(self.residual, (1, 2, 3))

    def with_sources(self, kept: np.ndarray) -> "Solution":
        """Return the solution with only some of its sources, which are not fitted again.

        Args:
            kept: (S,) flags for the sources that stay. The others' sound joins the residual.
        """
        residual = self.residual + self.amplitudes[..., ~kept] @ self.green[:, :, ~kept]
        return Solution(
            self.problem,
            positions=self.positions[:, kept],
            covariance=self.covariance[:, kept],
            green=self.green[:, :, kept],
            amplitudes=self.amplitudes[..., kept],
            residual=residual,
            variance=self.variance[:, kept],
        )


def degrees_of_freedom(problem: Problem, sources: int) -> float:
    """Return the complex degrees of freedom in the residual of one snapshot, but at least 0.5.

    Args:
        problem: The data and their site. A flat region leaves fewer coordinates to fit.
        sources: How many monopoles were fitted.
    """
    # A source has one complex amplitude, and each real coordinate is half a complex unknown.
    free_axes = np.count_nonzero(extent(problem.site.region))
    used_by_source = 1 + free_axes / 2
    return float(max(problem.channels - sources * used_by_source, _MIN_FREEDOM))


def student_factor(freedom: float) -> float:
    """Return the factor that widens a variance which was estimated from few degrees of freedom.

    It comes from Student's distribution, so that three standard deviations are exceeded as rarely
    as a normal variable exceeds them. Below three real degrees of freedom the factor grows no
    further, and falls short of that.

    Args:
        freedom: The complex degrees of freedom of the estimate. From ``FEW_DEGREES_OF_FREEDOM`` on,
            the factor is 1.
    """
    if freedom >= FEW_DEGREES_OF_FREEDOM:
        return 1.0
    from scipy.special import stdtrit

    real_freedom = max(2 * freedom, _MIN_STUDENT_FREEDOM)
    quantile = stdtrit(real_freedom, _THREE_SIGMA_PROBABILITY)
    return float(quantile / 3) ** 2


def _noise_variance(
    problem: Problem, green: np.ndarray, amplitudes: np.ndarray, residual: np.ndarray
) -> np.ndarray:
    """Return the (B, S) variance of the part of the residual that can move each source.

    The residual is correlated with the source's own signal, over all columns and bins. Noise
    averages away in that sum, as it does in the fit. Model error, such as a wrong gain or position
    of a microphone, is coherent with the signal and stays, so more snapshots do not hide it. For
    one snapshot the result is the residual's energy per degree of freedom.
    """
    count, microphones = green.shape[2:]

    # Undo each source's phase at each microphone, so that a model error adds up over the bins.
    correlations = amplitudes.conj().mT @ residual  # (B, F, S, M)
    conjugate_phases = green.conj() / (np.abs(green) + 1e-300)
    coherent_part = (correlations * conjugate_phases).sum(axis=1)

    freedom = degrees_of_freedom(problem, count)
    signal_energy = np.maximum(energy(amplitudes, (1, 2)), 1e-300)
    variance = energy(coherent_part) / (signal_energy * freedom)
    if freedom >= FEW_DEGREES_OF_FREEDOM or problem.is_snapshot:
        return variance

    # With few microphones that variance can be nearly zero by chance. The variance that noise alone
    # would give is estimated from all snapshots, and is a lower limit. Only half of the residual's
    # values are counted as independent, so the limit is twice the residual's energy per value.
    independent_values = problem.effective_snapshots * max(microphones - count, 1) / 2
    noise_variance = energy(residual, (1, 2, 3))[:, None] / independent_values
    return np.maximum(variance, noise_variance)


def _without_sources(problem: Problem, positions: np.ndarray) -> Solution:
    """Return the solution for (B, 0, 3) positions, whose residual is all of the data."""
    covariance = np.zeros((len(positions), 0, 3, 3))
    return Solution(
        problem,
        positions,
        covariance,
        green=problem.data[:, :, :0],
        amplitudes=problem.data[..., :0],
        residual=problem.data,
        variance=covariance[..., 0, 0],
    )


def solution_at(problem: Problem, positions: np.ndarray, refined: bool = True) -> Solution:
    """Return the solution at given positions, with its amplitudes, residual and error bars.

    Args:
        problem: The data of B scenes, and their site.
        positions: The (B, S, 3) sources in m, in any order. S may be 0.
        refined: Whether the positions are the maximum-likelihood fit, the only one to which the
            Cramér-Rao bound applies. If not, they get that fit's covariance, widened by their
            distance from it.
    """
    scenes, count = positions.shape[:2]
    if not count:
        return _without_sources(problem, positions)
    green = problem.green(positions)
    amplitudes, residual = solve_amplitudes(green, problem.data)

    # The noise is measured at the maximum-likelihood fit.
    if refined:
        best_positions = positions
        variance = _noise_variance(problem, green, amplitudes, residual)
    else:
        best_positions = refine(problem, positions).positions
        best_green = problem.green(best_positions)
        best_amplitudes, best_residual = solve_amplitudes(best_green, problem.data)
        variance = _noise_variance(problem, best_green, best_amplitudes, best_residual)

    # The error bars are the bound at that fit, plus the offset from there to the given positions.
    # ``stretched_covariance`` lengthens the bound along the ray where the range is poorly known.
    curvature = problem.linearize(best_positions, problem.data).curvature
    factor = student_factor(degrees_of_freedom(problem, count)) if problem.is_snapshot else 1
    covariance = position_covariance(curvature, factor * variance, extent(problem.site.region))
    covariance = stretched_covariance(problem.site, best_positions, covariance)
    offset = positions - best_positions
    covariance += offset[..., None] * offset[..., None, :]

    # List each scene's strongest source first.
    order = np.argsort(-energy(amplitudes, (1, 2)), axis=1)
    rows = np.arange(scenes)[:, None]
    return Solution(
        problem,
        positions=positions[rows, order],
        covariance=covariance[rows, order],
        green=np.take_along_axis(green, order[:, None, :, None], axis=2),
        amplitudes=np.take_along_axis(amplitudes, order[:, None, None], axis=3),
        residual=residual,
        variance=variance[rows, order],
    )
