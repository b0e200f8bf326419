"""Judging the sources of a least-squares fit at one tone or in one band.

An *outsider* is a weak source on the edge of the region, which stands for sound from beyond it. Two
sources *cancel* if their fields at the microphones are nearly opposite.

The thresholds are heuristic choices, not derived values.

In shapes, S counts sources, F frequency bins, K the columns of a bin's data and M microphones.
"""

from itertools import combinations

import numpy as np

from sfd_keras.acoustics.units import energy
from sfd_keras.models.least_squares import solve_amplitudes
from sfd_keras.solvers.solution import Solution, solution_at

#: The share of the strongest source's energy below which a source on the edge is an outsider.
_OUTSIDER_SHARE = 0.5
#: The ``uncancelled_share`` below which a pair counts as cancelling.
_CANCELLING_SHARE = 0.02
#: The step by which a cancelling pair is drawn apart, as a share of the pair's distance.
_SEPARATION_STEP = 0.3
#: The limit on the number of those steps.
_MAX_SEPARATION_STEPS = 60
#: The limit on the residual's energy after a step, as a multiple of the best fit's.
_MAX_RESIDUAL_GROWTH = 1.25


def are_outsiders(solution: Solution) -> np.ndarray:
    """Return whether each source is weak and on the edge of the region, (S,).

    Args:
        solution: The sources of one scene.
    """
    is_pinned = solution.problem.site.region.pins(solution.positions[0])
    if not is_pinned.any():
        return is_pinned
    received_by_bin = energy(solution.amplitudes[0], 1) * energy(solution.green[0])
    received = received_by_bin.sum(axis=0)
    return np.asarray(is_pinned & (received < _OUTSIDER_SHARE * received.max()))


def uncancelled_share(green: np.ndarray, amplitudes: np.ndarray, pair: tuple[int, int]) -> float:
    """Return the energy of two sources' summed fields, over the sum of their separate energies.

    Args:
        green: The Green's functions of one scene's sources, (1, F, S, M).
        amplitudes: Their amplitudes, (1, F, K, S).
        pair: The indices of the two sources.
    """
    pair_green = green[:, :, list(pair)]
    pair_amplitudes = amplitudes[..., list(pair)]
    separate_energy = (energy(pair_amplitudes, 2) * energy(pair_green)).sum()
    joint_energy = energy(pair_amplitudes @ pair_green, None)
    return float(joint_energy / (separate_energy + 1e-300))


def without_cancelling(solution: Solution) -> Solution:
    """Return a solution in which any pair that cancels is drawn apart, as far as the data allow.

    Two opposite sources near each other are a dipole. Only the product of their distance and their
    amplitude is determined, so least squares may put them arbitrarily close together, with
    arbitrarily large amplitudes.

    Args:
        solution: The monopoles of one scene. It is returned itself if no source has moved.
    """
    problem = solution.problem
    positions = solution.positions.copy()
    green = solution.green
    amplitudes = solution.amplitudes
    for pair in combinations(range(positions.shape[1]), 2):
        for _ in range(_MAX_SEPARATION_STEPS):
            if uncancelled_share(green, amplitudes, pair) >= _CANCELLING_SHARE:
                break

            # Move both sources away from their midpoint, within the region.
            pair_positions = positions[0, list(pair)]
            offsets = pair_positions - pair_positions.mean(axis=0)
            trial = positions.copy()
            trial[0, list(pair)] = problem.site.project(pair_positions + _SEPARATION_STEP * offsets)

            # Keep the step only if the data are still fitted nearly as well. The data have unit
            # energy, so ``cost`` is the energy of the best fit's residual.
            trial_green = problem.green(trial)
            trial_amplitudes, residual = solve_amplitudes(trial_green, problem.data)
            if energy(residual, None) > _MAX_RESIDUAL_GROWTH * solution.cost[0]:
                break
            positions = trial
            green = trial_green
            amplitudes = trial_amplitudes

    has_moved = green is not solution.green
    return solution_at(problem, positions) if has_moved else solution
