"""The paper's Sparse: orthogonal matching pursuit on a cubic lattice."""

import numpy as np

from sfd_keras.models.gaussian import Problem
from sfd_keras.models.least_squares import solve_amplitudes
from sfd_keras.solvers.scan import grid_for


def matching_pursuit(problem: Problem, sources: int, step: float) -> np.ndarray:
    """(B, S, 3) lattice points, ``step`` metres apart, picked one by one from the residual."""
    grid = grid_for(problem, step)[0]
    positions, residual = np.zeros((len(problem.data), 0, 3)), problem.data
    for _ in range(sources):
        index, _ = grid.best(residual, residual[:, :, :0])
        positions = np.concatenate([positions, grid.points[index, None]], axis=1)
        residual = solve_amplitudes(problem.green(positions), problem.data)[1]
    return positions
