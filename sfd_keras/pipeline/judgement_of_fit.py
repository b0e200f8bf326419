"""Which sources of a least-squares fit stand: no weak outsiders, and no pairs that cancel."""

from itertools import combinations

import numpy as np

from sfd_keras.acoustics.units import energy
from sfd_keras.models.least_squares import solve_amplitudes
from sfd_keras.solvers.solution import Solution, complete

#: At the edge, a source with less than this share of the strongest one's energy is no source.
_WEAK = 0.5
#: A pair cancels if less than this share of its sources' own energies is heard.
_SURVIVING = 0.02
#: It is drawn apart only while the residual grows by less than this factor.
_TOLERATED = 1.25


def outsiders(solution: Solution) -> np.ndarray:
    """(S,) whether each of one scene's sources is weak, and pinned at the region's edge."""
    is_outside = solution.problem.site.region.pins(solution.positions[0])
    if not is_outside.any():
        return is_outside
    received = (energy(solution.amplitudes[0], 1) * energy(solution.green[0])).sum(axis=0)
    return np.asarray(is_outside & (received < _WEAK * received.max()))


def surviving(green: np.ndarray, amplitudes: np.ndarray, pair: tuple[int, int]) -> float:
    """The share of two sources' own energies that is left in their sum, in one scene."""
    green, amplitudes = green[:, :, list(pair)], amplitudes[..., list(pair)]
    apart = (energy(amplitudes, 2) * energy(green)).sum()
    return float(energy(amplitudes @ green, None) / (apart + 1e-300))


def without_cancelling(solution: Solution) -> Solution:
    """One scene's solution with any pair that cancels drawn apart, as far as the data allow.

    Two opposite sources near each other are a dipole. Only the product of their distance and their
    amplitude is determined, and least squares may put them together at any level.
    """
    problem, positions = solution.problem, solution.positions.copy()
    green, amplitudes = solution.green, solution.amplitudes
    for pair in combinations(range(positions.shape[1]), 2):
        for _ in range(60):
            if surviving(green, amplitudes, pair) >= _SURVIVING:
                break
            trial, own = positions.copy(), positions[0, list(pair)]
            trial[0, list(pair)] = problem.site.project(own + 0.3 * (own - own.mean(axis=0)))
            there = problem.green(trial)
            theirs, residual = solve_amplitudes(there, problem.data)
            if energy(residual, None) > _TOLERATED * solution.cost[0]:
                break
            positions, green, amplitudes = trial, there, theirs
    return solution if green is solution.green else complete(problem, positions)
