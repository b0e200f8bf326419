"""SRP-PHAT on envelopes, for microphones that are many wavelengths apart.

A pair's GCC-PHAT (Knapp and Carter, IEEE Trans. ASSP 24, 1976) peaks at a source's difference in
path. Its phase is lost once a path is uncertain by part of a wavelength, but its envelope holds. A
point's score is the sum of the pairs' squared envelopes at its differences (DiBiase, 2000), blurred
by the size of its cell, and the best cells are halved.
"""

import functools
import itertools
from dataclasses import dataclass, replace

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.units import energy

#: The first cells' side, and the radius within which all cells have it; in widths of the array.
_FIRST_CELL, _INNER = 0.05, 0.75
_HALVINGS, _KEPT_CELLS = 4, 150
_MOST_PAIRS = 190
#: Envelopes are tabulated at this many lags to their resolution.
_OVERSAMPLING = 4
_CORNERS = np.array(list(itertools.product([-0.25, 0.25], repeat=3)))


@functools.cache
def pairs_of(count: int) -> np.ndarray:
    """(2, P) indices of all pairs of so many channels, or of some that use each equally often."""
    if count * (count - 1) // 2 <= _MOST_PAIRS:
        return np.array(np.triu_indices(count, 1))
    order = np.random.default_rng(0).permutation(count)
    shifts = range(1, max(_MOST_PAIRS // count, 3) + 1)
    return np.hstack([[order, np.roll(order, shift)] for shift in shifts])


@dataclass(frozen=True, eq=False)
class PairEnvelopes:
    """Each pair's squared envelope against the difference in path. Noise alone gives 1."""

    values: np.ndarray  #: (P, L) over one period, which starts at no difference
    step: float  #: in m
    pairs: np.ndarray  #: (2, P)
    resolution: float  #: in m: how wide a peak is, from the sound's bandwidth
    crossed: np.ndarray  #: (F, P) the weighted sums of the phase differences
    k: np.ndarray  #: (F,) in rad/m

    @classmethod
    def of(cls, phases: np.ndarray, weights: np.ndarray, k: np.ndarray) -> "PairEnvelopes":
        """From (F, T, M) phases with (F, T) weights, at evenly spaced wavenumbers in rad/m."""
        from scipy.fft import ifft, next_fast_len

        first, second = pairs = pairs_of(phases.shape[2])
        crossed = np.empty((len(k), len(first)), np.complex64)
        for rows in np.array_split(np.arange(len(k)), len(k) // 256 + 1):
            matrices = (phases[rows] * weights[rows, :, None]).mT @ phases[rows].conj()
            crossed[rows] = matrices[:, first, second]
        size = next_fast_len(_OVERSAMPLING * len(k))
        values = np.abs(ifft(crossed.T, size, norm="forward")) ** 2
        values /= energy(crossed, 0)[:, None] + np.float32(1e-30)
        period, power = 2 * np.pi / (k[1] - k[0]), energy(crossed).astype(float) + 1e-30
        resolution = period * energy(power) / power.sum() ** 2
        return cls(values, period / size, pairs, resolution, crossed, k)

    def differences(self, paths: np.ndarray) -> np.ndarray:
        """(P, ...) each pair's, of (M, ...) paths."""
        return paths[self.pairs[0]] - paths[self.pairs[1]]

    def blurred(self, width: float) -> "PairEnvelopes":
        """The same, averaged over about ``width`` m."""
        from scipy.ndimage import uniform_filter1d

        size = 2 * round(width / self.step / 2) + 1
        once = uniform_filter1d(self.values, size, mode="wrap")
        return replace(self, values=uniform_filter1d(once, size, mode="wrap"))

    def columns(self, differences: np.ndarray) -> np.ndarray:
        """The indices at which (P, ...) differences in path, in m, are tabulated."""
        return np.rint(differences / self.step).astype(int) % self.values.shape[1]

    def at(self, differences: np.ndarray) -> np.ndarray:
        """(P, N) values at (P, N) differences in path, in m."""
        return np.take_along_axis(self.values, self.columns(differences), axis=1)

    def without(self, differences: np.ndarray, width: float) -> "PairEnvelopes":
        """The same with no peak within ``width`` m of (P,) differences in path.

        This is the de-emphasis of Brutti, Omologo and Svaizer (HSCMA 2008).
        """
        values, near = self.values.copy(), np.arange(-width, width, self.step / 2)
        np.put_along_axis(values, self.columns(differences[:, None] + near), 1, axis=1)
        return replace(self, values=values)

    def score(self, paths: np.ndarray) -> np.ndarray:
        """(N,) sums over the pairs, for (M, N) paths in m."""
        columns, total = np.rint(paths / self.step).astype(np.int32), np.zeros(paths.shape[1], "f")
        for row, first, second in zip(self.values, *self.pairs, strict=True):
            total += row.take(columns[first] - columns[second], mode="wrap")
        return total


def _places(site: ArrayModel, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(N, 3) points in m, and (N,) how much their cells are stretched.

    All space is drawn into a ball of twice the inner radius, beyond which the coordinate goes as
    the inverse range. A step then changes the differences in path about as much anywhere.
    """
    radii = np.clip(np.linalg.norm(cells, axis=1) / _INNER, 1, 1.999)
    points = site.array.centre + site.array.aperture * cells / (radii * (2 - radii))[:, None]
    return points, 1 / (2 - radii) ** 2


def _sought(site: ArrayModel, cells: np.ndarray, side: float) -> tuple[np.ndarray, ...]:
    """The (N, 3) cells that touch the region, their points in it, and their (M, N) paths."""
    exact, stretch = _places(site, cells)
    points = site.to_front(site.project(exact))
    touching = np.linalg.norm(points - exact, axis=1) <= side * site.array.aperture * stretch
    paths = site.propagation.paths(points[touching], site.microphones).T
    return cells[touching], points[touching], (paths - paths.mean(axis=0)).astype(np.float32)


@functools.lru_cache(maxsize=1)
def _first_cells(site: ArrayModel) -> tuple[np.ndarray, ...]:
    steps = np.arange(-2 * _INNER, 2 * _INNER + 1e-9, _FIRST_CELL)
    cells = np.stack(np.meshgrid(steps, steps, steps), axis=-1).reshape(-1, 3) @ site.array.axes
    return _sought(site, cells[np.linalg.norm(cells, axis=1) < 2 * _INNER], _FIRST_CELL)


def strongest_place(site: ArrayModel, envelopes: PairEnvelopes) -> np.ndarray:
    """The (3,) point in m with the highest score."""
    (cells, points, paths), side = _first_cells(site), _FIRST_CELL
    if not cells.size:  # the region is too small to touch any
        return site.project(site.region.bounds.mean(axis=0))
    for _ in range(_HALVINGS):
        scores = envelopes.blurred(side * site.array.aperture).score(paths)
        best = np.argsort(-scores)[:_KEPT_CELLS]
        halves = cells[best, None] + side * _CORNERS @ site.array.axes
        side /= 2
        finer = _sought(site, halves.reshape(-1, 3), side)
        if not finer[0].size:
            return points[best[0]]
        cells, points, paths = finer
    scores = envelopes.blurred(2 * side * site.array.aperture).score(paths)
    return points[scores.argmax()]
