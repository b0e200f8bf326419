"""Scanning the search points for the source that would lower a fit's residual most."""

import functools
from collections.abc import Iterator

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.regions import lattice
from sfd_keras.acoustics.units import energy
from sfd_keras.models.backgrounds import Background
from sfd_keras.models.gaussian import Problem, remembered
from sfd_keras.solvers.cells import search_points, steering

#: A band is scanned at its strongest bin in each of this many parts. Refinement uses every bin.
_SCANNED_BINS = 12
#: Complex values in a block of work, chosen to stay in the processor's cache.
_BLOCK_VALUES = 2**17
_BLOCK_POINTS = 4096
_CACHE_BYTES = 128 * 2**20
#: Single precision cannot tell how far a point lies outside the span once it is this close.
SPAN_FLOOR = 1e-4


class Grid:
    """Candidate points (N, 3) with their steering vectors, which are kept where they fit."""

    def __init__(
        self,
        points: np.ndarray,
        site: ArrayModel,
        wavenumbers: np.ndarray,
        whitening: np.ndarray | None,
    ) -> None:
        self.points = points
        self._steering = functools.partial(
            steering, site, wavenumbers=wavenumbers, whitening=whitening
        )
        self._kept: list[tuple[int, np.ndarray]] = []
        self._room = _CACHE_BYTES // (8 * _BLOCK_POINTS * len(site.array) * len(wavenumbers))

    def blocks(self) -> Iterator[tuple[int, np.ndarray]]:
        """Each block's first index, and its steering vectors, (F, M, n)."""
        kept = self._kept
        yield from kept
        for start in range(len(kept) * _BLOCK_POINTS, len(self.points), _BLOCK_POINTS):
            block = start, np.ascontiguousarray(self._steering(self.points[start:][:_BLOCK_POINTS]))
            if len(kept) < self._room:
                self._kept = kept = [*kept, block]
            yield block

    def scores(
        self, residual: np.ndarray, basis: np.ndarray
    ) -> Iterator[tuple[slice, int, np.ndarray]]:
        """Some scenes, a first point, and the (scenes, n) energies that points take from them.

        ``residual`` is (B, F, K, M), and ``basis`` is (B, F, S, M), orthonormal. A point is scored
        by its part outside the basis's span, so that it can sit close to a chosen source.
        """
        scenes, bins, columns, count = residual.shape
        rows = np.concatenate([residual, basis], axis=2, dtype=np.complex64)
        for start, vectors in self.blocks():
            size = max(_BLOCK_VALUES // (rows.shape[2] * vectors.shape[-1]), 1)
            for part in (slice(first, first + size) for first in range(0, scenes, size)):
                score: np.ndarray = np.zeros((), np.float32)
                for f in range(bins):
                    chunk = rows[part, f]
                    products = chunk.reshape(-1, count) @ vectors[f]
                    power = (products.real**2 + products.imag**2).reshape(*chunk.shape[:2], -1)
                    taken = power[:, 0] if columns == 1 else power[:, :columns].sum(axis=1)
                    if basis.shape[2]:
                        taken = taken / np.maximum(1 - power[:, columns:].sum(axis=1), SPAN_FLOOR)
                    score = score + taken if f else taken
                yield part, start, score

    def best(self, residual: np.ndarray, basis: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The index of the point with the best of the ``scores``, and that score; each (B,)."""
        index, gain = np.zeros(len(residual), int), np.full(len(residual), -1.0)
        for part, start, score in self.scores(residual, basis):
            peak = score.max(axis=1)
            index[part] = np.where(peak > gain[part], start + score.argmax(axis=1), index[part])
            gain[part] = np.maximum(peak, gain[part])
        return index, gain


@functools.lru_cache(maxsize=4)
def _grid(
    site: ArrayModel,
    wavenumbers: tuple[float, ...],
    bins: tuple[int, ...],
    background: Background,
    step: float | None,
) -> Grid:
    if step is None:
        points = search_points(site, max(wavenumbers))
    else:
        points = lattice(site.region, step)
        points = points[site.holds(points)]
    whitening = None if background.whitening is None else background.whitening[list(bins)]
    return Grid(points, site, np.array(wavenumbers), whitening)


def grid_for(problem: Problem, step: float | None = None) -> tuple[Grid, np.ndarray | slice]:
    """The problem's search grid and the bins that it is scanned at.

    With a ``step`` in m it is a cubic lattice, scanned at every bin.
    """
    count, key = len(problem.wavenumbers), (_grid, step)
    if key in problem._memory:
        return problem._memory[key]
    bins: np.ndarray | slice = slice(None)
    if count > _SCANNED_BINS and step is None:
        power = energy(problem.data, (0, 2, 3))
        parts = np.array_split(np.arange(count), _SCANNED_BINS)
        bins = np.array([part[power[part].argmax()] for part in parts])
    wavenumbers, numbers = tuple(problem.wavenumbers[bins]), tuple(np.arange(count)[bins])
    problem._memory[key] = _grid(problem.site, wavenumbers, numbers, problem.background, step), bins
    return problem._memory[key]


def left_by(problem: Problem, positions: np.ndarray) -> tuple[Grid, np.ndarray, np.ndarray]:
    """The grid, and its arguments: the unit residual of (B, S, 3) sources, and their basis."""
    grid, bins = grid_for(problem)
    residual = problem.data[:, bins]
    basis = residual[:, :, :0]
    if positions.shape[1]:
        basis = problem.green(positions)[:, bins].copy()
        for index in range(positions.shape[1]):  # Gram-Schmidt, which is quicker than a QR here
            row, before = basis[:, :, index, None], basis[:, :, :index]
            if index:
                row -= (row @ before.conj().mT) @ before
            row /= np.sqrt(energy(row))[..., None] + 1e-10
        residual = residual - (residual @ basis.conj().mT) @ basis
    size = np.sqrt(energy(residual, (1, 2, 3))) + 1e-300
    return grid, residual / size[:, None, None, None], basis


@remembered
def scan(problem: Problem, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The best point to add to (B, S, 3), as (B, 1, 3), and its share of the residual, (B,)."""
    grid, residual, basis = left_by(problem, positions)
    index, share = grid.best(residual, basis)
    return grid.points[index, None], share


def false_alarm_threshold(
    problem: Problem, sources: int, probability: float | None = None
) -> float:
    """The share of a fit's residual that the best search point exceeds, on noise, so often.

    In one snapshot of white noise with n complex degrees of freedom, a fixed point takes more
    than a share t with probability (1 - t)^(n - 1). A source uses up 2.5 of them. The
    ``probability`` is by default that at which the background may pass for a source.
    """
    probability = probability or problem.background.false_alarm
    freedom = max(problem.channels - 2.5 * sources - 1, 1)
    return 1 - (probability / len(grid_for(problem)[0].points)) ** (1 / freedom)
