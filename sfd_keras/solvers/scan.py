"""Scanning the search points for the source that would lower a fit's residual most.

A point's *score* is the energy that a source there would take from the residual. The *basis* is a
set of orthonormal vectors that span the fields of the sources found so far.

Shapes: B scenes, F frequency bins, K columns (snapshots or scaled eigenvectors), M microphones,
S sources, N search points.
"""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.regions import lattice
from sfd_keras.acoustics.units import energy
from sfd_keras.models.backgrounds import Background
from sfd_keras.models.gaussian import Problem, caches_last_answer
from sfd_keras.solvers.cells import search_points, steering

#: The complex degrees of freedom that a source's three real coordinates use up.
POSITION_FREEDOM = 1.5
#: The complex degrees of freedom that a monopole uses up, with its position and its amplitude.
MONOPOLE_FREEDOM = 2.5
#: The lower limit on the share of a point's energy that lies outside the span of the basis. Single
#: precision cannot resolve a smaller share.
SPAN_FLOOR = 1e-4

#: A band is scanned at its strongest bin in each of this many parts. Refinement uses every bin.
_SCANNED_BINS = 12
#: The number of complex values in a block of work, chosen to stay in the processor's cache.
_BLOCK_VALUES = 2**17
#: Steering vectors are made for this many points at a time.
_BLOCK_POINTS = 4096
#: A grid keeps up to this many bytes of steering vectors, and makes the rest anew for each scan.
_CACHE_BYTES = 128 * 2**20
#: The bytes in one complex64 value of a steering vector.
_VALUE_BYTES = 8


def _block_scores(rows: np.ndarray, columns: int, vectors: np.ndarray) -> np.ndarray:
    """Return the (B, N) scores of one block of points, summed over the bins.

    Args:
        rows: (B, F, K + S, M): the residual's columns, followed by the basis.
        columns: K, the number of rows that are the residual's.
        vectors: The points' (F, M, N) steering vectors.
    """
    _, bins, row_count, channels = rows.shape
    scores: np.ndarray = np.zeros((), np.float32)
    for bin_index in range(bins):
        # One matrix product steers the residual and the basis of all scenes to all points.
        bin_rows = rows[:, bin_index]
        products = bin_rows.reshape(-1, channels) @ vectors[bin_index]
        power = (products.real**2 + products.imag**2).reshape(*bin_rows.shape[:2], -1)
        taken = power[:, 0] if columns == 1 else power[:, :columns].sum(axis=1)

        # Only the part of a point's field outside the span is new, so that part gets unit length.
        if row_count > columns:
            outside_span = 1 - power[:, columns:].sum(axis=1)
            taken = taken / np.maximum(outside_span, SPAN_FLOOR)
        scores = scores + taken if bin_index else taken
    return scores


class Grid:
    """Search points with their steering vectors, which are cached up to a limit on memory."""

    def __init__(
        self,
        points: np.ndarray,
        site: ArrayModel,
        wavenumbers: np.ndarray,
        whitening: np.ndarray | None,
    ) -> None:
        """Make a grid, whose steering vectors are worked out when they are first needed.

        Args:
            points: The (N, 3) search points in m.
            site: The array, and the way that sound reaches it.
            wavenumbers: The (F,) wavenumbers that are scanned, in rad/m.
            whitening: The background's (F, M, M) whitening matrices, or None for white noise.
        """
        self.points = points
        self._steering = functools.partial(
            steering, site, wavenumbers=wavenumbers, whitening=whitening
        )
        self._cached_blocks: list[tuple[int, np.ndarray]] = []
        block_bytes = _VALUE_BYTES * _BLOCK_POINTS * len(site.array) * len(wavenumbers)
        self._max_cached_blocks = _CACHE_BYTES // block_bytes

    def blocks(self) -> Iterator[tuple[int, np.ndarray]]:
        """Yield the index of each block's first point, and its (F, M, points) steering vectors."""
        cached = self._cached_blocks
        yield from cached
        for start in range(len(cached) * _BLOCK_POINTS, len(self.points), _BLOCK_POINTS):
            points = self.points[start:][:_BLOCK_POINTS]
            block = start, np.ascontiguousarray(self._steering(points))
            if len(cached) < self._max_cached_blocks:
                # The list is replaced and not extended, since another scan may be reading it.
                cached = [*cached, block]
                self._cached_blocks = cached
            yield block

    def scores(
        self, residual: np.ndarray, basis: np.ndarray
    ) -> Iterator[tuple[slice, int, np.ndarray]]:
        """Yield the points' scores, for one group of scenes and one block of points at a time.

        A point is scored by the part of its field outside the span of the basis, so that it can
        sit close to a source that is already chosen.

        Args:
            residual: What the sources so far leave of the data, (B, F, K, M).
            basis: The (B, F, S, M) orthonormal vectors that span their fields. S may be 0.

        Yields:
            The scenes' rows, the index of the block's first point, and the (scenes, points) scores.
        """
        scenes, _, columns, _ = residual.shape
        rows = np.concatenate([residual, basis], axis=2, dtype=np.complex64)
        for first_point, vectors in self.blocks():
            group_size = max(_BLOCK_VALUES // (rows.shape[2] * vectors.shape[-1]), 1)
            for first_scene in range(0, scenes, group_size):
                group = slice(first_scene, first_scene + group_size)
                yield group, first_point, _block_scores(rows[group], columns, vectors)

    def best(self, residual: np.ndarray, basis: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the (B,) index of each scene's best point, and its (B,) score.

        Args:
            residual: What the sources so far leave of the data, (B, F, K, M).
            basis: The (B, F, S, M) orthonormal vectors that span their fields. S may be 0.
        """
        best_index = np.zeros(len(residual), int)
        best_score = np.full(len(residual), -1.0)
        for group, first_point, scores in self.scores(residual, basis):
            peak = scores.max(axis=1)
            peak_index = first_point + scores.argmax(axis=1)
            best_index[group] = np.where(peak > best_score[group], peak_index, best_index[group])
            best_score[group] = np.maximum(peak, best_score[group])
        return best_index, best_score


class ScannedGrid(NamedTuple):
    """A problem's search grid, and the bins at which it is scanned."""

    grid: Grid  #: The points, with steering vectors for those bins alone.
    bins: np.ndarray | slice  #: An index into the problem's F bins.


@functools.lru_cache(maxsize=4)
def _grid(
    site: ArrayModel,
    wavenumbers: tuple[float, ...],
    bins: tuple[int, ...],
    background: Background,
    step: float | None,
) -> Grid:
    """Return the grid for some bins. Problems with equal arguments share one."""
    if step is None:
        points = search_points(site, max(wavenumbers))
    else:
        points = lattice(site.region, step)
        # Keep the points that are in the region and clear of any wall or body.
        points = points[site.holds(points)]
    whitening = None if background.whitening is None else background.whitening[list(bins)]
    return Grid(points, site, np.array(wavenumbers), whitening)


def strongest_bins(problem: Problem, part_count: int) -> np.ndarray:
    """Return the index of the strongest bin in each of some equal parts of a problem's band.

    Args:
        problem: The data, whose energy is summed over all scenes.
        part_count: The number of parts, which is at most the number of bins.
    """
    power = energy(problem.data, (0, 2, 3))
    parts = np.array_split(np.arange(len(problem.wavenumbers)), part_count)
    return np.array([part[power[part].argmax()] for part in parts])


def grid_for(problem: Problem, step: float | None = None) -> ScannedGrid:
    """Return a problem's search grid, and the bins at which it is scanned.

    Args:
        problem: The data and their site. The answer is cached in the problem.
        step: The spacing in m of a cubic lattice, which is scanned at every bin. By default the
            points are spaced by what the array can resolve, and a wide band is thinned.
    """
    key = (_grid, step)
    if key in problem._memory:
        return problem._memory[key]

    # A few strong bins, spread over the band, are enough to find a start.
    bin_count = len(problem.wavenumbers)
    bins: np.ndarray | slice = slice(None)
    if bin_count > _SCANNED_BINS and step is None:
        bins = strongest_bins(problem, _SCANNED_BINS)

    # The cache of grids needs arguments that can be hashed.
    wavenumbers = tuple(problem.wavenumbers[bins])
    bin_indices = tuple(np.arange(bin_count)[bins])
    grid = _grid(problem.site, wavenumbers, bin_indices, problem.background, step)
    problem._memory[key] = ScannedGrid(grid, bins)
    return problem._memory[key]


def scan_inputs(problem: Problem, positions: np.ndarray) -> tuple[Grid, np.ndarray, np.ndarray]:
    """Return what a scan for one more source needs.

    Args:
        problem: The data of B scenes, and their site.
        positions: The (B, S, 3) sources so far, in m. S may be 0.

    Returns:
        The grid, the (B, F, K, M) residual at unit energy, and the (B, F, S, M) basis. Here F
        counts only the bins that are scanned.
    """
    grid, bins = grid_for(problem)
    residual = problem.data[:, bins]
    basis = residual[:, :, :0]
    if positions.shape[1]:
        # Make the fields orthonormal in place by Gram-Schmidt, which is quicker than a QR here.
        basis = problem.green(positions)[:, bins].copy()
        for index in range(positions.shape[1]):
            field = basis[:, :, index, None]
            if index:
                earlier = basis[:, :, :index]
                field -= (field @ earlier.conj().mT) @ earlier
            field /= np.sqrt(energy(field))[..., None] + 1e-10
        residual = residual - (residual @ basis.conj().mT) @ basis

    # At unit energy, a score is a share of the residual.
    norm = np.sqrt(energy(residual, (1, 2, 3))) + 1e-300
    return grid, residual / norm[:, None, None, None], basis


@caches_last_answer
def scan(problem: Problem, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the search point that is best added to the sources so far.

    Args:
        problem: The data of B scenes, and their site.
        positions: The (B, S, 3) sources so far, in m. S may be 0.

    Returns:
        The (B, 1, 3) point in m, and the (B,) share that it takes of the scanned bins' residual.
    """
    grid, residual, basis = scan_inputs(problem, positions)
    index, share = grid.best(residual, basis)
    return grid.points[index, None], share


def false_alarm_threshold(
    problem: Problem, sources: int, probability: float | None = None
) -> float:
    """Return the threshold on the best search point's share of a residual that is only noise.

    In one snapshot of white noise with n complex degrees of freedom, a fixed point takes more
    than a share t with probability (1 - t)^(n - 1). Each search point is one such chance.

    Args:
        problem: The data and their site, which give the numbers of channels and search points.
        sources: How many sources have been fitted, each of which uses up degrees of freedom.
        probability: How often noise may exceed the threshold. By default it is the ``false_alarm``
            of the problem's background.
    """
    probability = probability or problem.background.false_alarm
    freedom = max(problem.channels - MONOPOLE_FREEDOM * sources - 1, 1)
    point_probability = probability / len(grid_for(problem).grid.points)
    return 1 - point_probability ** (1 / freedom)
