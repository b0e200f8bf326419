"""The paper's Sparse: orthogonal matching pursuit on a cubic lattice."""

import functools

import numpy as np

from sfd_keras.acoustics.linear_model import solve_amplitudes
from sfd_keras.acoustics.regions import Region, lattice
from sfd_keras.solvers.problem import Problem
from sfd_keras.solvers.scan import Grid


@functools.lru_cache(maxsize=2)
def _grid(array: bytes, wavenumbers: tuple[float, ...], region: Region, step: float) -> Grid:
    return Grid(lattice(region, step), np.frombuffer(array).reshape(-1, 3), np.array(wavenumbers))


def matching_pursuit(problem: Problem, sources: int, step: float) -> np.ndarray:
    """(B, S, 3) lattice points, ``step`` metres apart, picked one by one from the residual."""
    grid = _grid(problem.microphones.tobytes(), tuple(problem.wavenumbers), problem.region, step)
    positions, residual = np.zeros((len(problem.data), 0, 3)), problem.data
    for _ in range(sources):
        index, _ = grid.best(residual, residual[:, :, :0])
        positions = np.concatenate([positions, grid.points[index, None]], axis=1)
        residual = solve_amplitudes(problem.waves(positions), problem.data)[1]
    return positions
