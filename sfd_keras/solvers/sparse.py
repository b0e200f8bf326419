"""Orthogonal matching pursuit on a cubic lattice: "Sparse" in Matsuda and Otani (2023).

Shapes: B scenes, S sources.
"""

import numpy as np

from sfd_keras.models.gaussian import Problem
from sfd_keras.models.least_squares import solve_amplitudes
from sfd_keras.solvers.scan import grid_for


def matching_pursuit(problem: Problem, sources: int, step: float) -> np.ndarray:
    """Return (B, S, 3) lattice points in m, each picked from the residual of those before it.

    Args:
        problem: The data of B scenes, and their site.
        sources: S, the number of points to pick.
        step: The spacing of the lattice, in m.
    """
    grid = grid_for(problem, step).grid
    positions = np.zeros((len(problem.data), 0, 3))
    residual = problem.data
    for _ in range(sources):
        # Matching pursuit scores a point by its whole field, so the basis is empty.
        empty_basis = residual[:, :, :0]
        index, _ = grid.best(residual, empty_basis)
        positions = np.concatenate([positions, grid.points[index, None]], axis=1)

        # All amplitudes are fitted anew, which is what makes the pursuit orthogonal.
        _, residual = solve_amplitudes(problem.green(positions), problem.data)
    return positions
