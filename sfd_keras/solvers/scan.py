"""Scanning the search points for the source that would lower a fit's residual most."""

import functools
from collections.abc import Iterator

import numpy as np

from sfd_keras.acoustics.green import energy
from sfd_keras.acoustics.regions import Region
from sfd_keras.solvers.cells import search_points, steering
from sfd_keras.solvers.problem import Problem

#: A band is scanned at its strongest bin in each of this many parts. Refinement uses every bin.
_SCANNED_BINS = 12
#: Complex values in a block of work, chosen to stay in the processor's cache.
_BLOCK_VALUES = 2**17
_BLOCK_POINTS = 4096
_CACHE_BYTES = 192 * 2**20
#: Single precision cannot tell how far a point lies outside the span once it is this close.
SPAN_FLOOR = 1e-4


class Grid:
    """Candidate points (N, 3) with their steering vectors, which are kept where they fit."""

    def __init__(
        self, points: np.ndarray, microphones: np.ndarray, wavenumbers: np.ndarray
    ) -> None:
        self.points, self._microphones, self._wavenumbers = points, microphones, wavenumbers
        self._kept: list[tuple[int, np.ndarray]] = []
        self._room = _CACHE_BYTES // (8 * _BLOCK_POINTS * len(microphones) * len(wavenumbers))

    def blocks(self) -> Iterator[tuple[int, np.ndarray]]:
        """Each block's first index, and its steering vectors, (F, M, n)."""
        kept = self._kept
        yield from kept
        for start in range(len(kept) * _BLOCK_POINTS, len(self.points), _BLOCK_POINTS):
            points = self.points[start : start + _BLOCK_POINTS]
            block = (
                start,
                np.stack([steering(points, self._microphones, k) for k in self._wavenumbers]),
            )
            if len(kept) < self._room:
                self._kept = kept = [*kept, block]
            yield block

    def best(self, residual: np.ndarray, basis: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The best point's index, and the energy that it takes from ``residual``; each (B,).

        ``residual`` is (B, F, K, M), and ``basis`` is (B, F, S, M), orthonormal. A point is scored
        by its part outside the basis's span, so that it can sit close to a chosen source.
        """
        scenes, bins, columns, count = residual.shape
        rows = np.concatenate([residual, basis], axis=2, dtype=np.complex64)
        index, gain = np.zeros(scenes, int), np.full(scenes, -1.0)
        for start, vectors in self.blocks():
            size = max(_BLOCK_VALUES // (rows.shape[2] * vectors.shape[-1]), 1)
            for part in (slice(first, first + size) for first in range(0, scenes, size)):
                score: np.ndarray = np.zeros((), np.float32)
                for f in range(bins):
                    chunk = rows[part, f]
                    products = chunk.reshape(-1, count) @ vectors[f]
                    power = (products.real**2 + products.imag**2).reshape(*chunk.shape[:2], -1)
                    outside = np.maximum(1 - power[:, columns:].sum(axis=1), SPAN_FLOOR)
                    score = score + power[:, :columns].sum(axis=1) / outside
                peak = score.max(axis=1)
                index[part] = np.where(peak > gain[part], start + score.argmax(axis=1), index[part])
                gain[part] = np.maximum(peak, gain[part])
        return index, gain


@functools.lru_cache(maxsize=2)
def _grid(array: bytes, wavenumbers: tuple[float, ...], region: Region) -> Grid:
    microphones = np.frombuffer(array).reshape(-1, 3)
    points = search_points(microphones, max(wavenumbers), region)
    return Grid(points, microphones, np.array(wavenumbers))


def grid_for(problem: Problem) -> tuple[Grid, np.ndarray | slice]:
    """The problem's search grid, and the bins that it is scanned at."""
    bins: np.ndarray | slice = slice(None)
    if len(problem.wavenumbers) > _SCANNED_BINS:
        power = energy(problem.data, (0, 2, 3))
        parts = np.array_split(np.arange(len(power)), _SCANNED_BINS)
        bins = np.array([part[power[part].argmax()] for part in parts])
    wavenumbers = tuple(problem.wavenumbers[bins])
    return _grid(problem.microphones.tobytes(), wavenumbers, problem.region), bins


def scan(problem: Problem, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The best point to add to (B, S, 3), as (B, 1, 3), and its share of the residual, (B,)."""
    grid, bins = grid_for(problem)
    residual = problem.data[:, bins]
    basis = residual[:, :, :0]
    if positions.shape[1]:
        basis = np.linalg.qr(problem.waves(positions)[:, bins].mT)[0].mT
        residual = residual - (residual @ basis.conj().mT) @ basis
    size = np.sqrt(energy(residual, (1, 2, 3))) + 1e-300
    index, share = grid.best(residual / size[:, None, None, None], basis)
    return grid.points[index, None], share


def chance_share(problem: Problem, sources: int, probability: float) -> float:
    """The share of a fit's residual that the best search point exceeds, on noise, so often.

    In one snapshot of white noise with n complex degrees of freedom, a fixed point takes more
    than a share t with probability (1 - t)^(n - 1). A source uses up 2.5 of them.
    """
    freedom = max(len(problem.microphones) - 2.5 * sources - 1, 1)
    return 1 - (probability / len(grid_for(problem)[0].points)) ** (1 / freedom)
