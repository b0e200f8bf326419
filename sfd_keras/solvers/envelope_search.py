"""SRP-PHAT on envelopes, for microphones that are many wavelengths apart.

A pair's GCC-PHAT (Knapp and Carter, IEEE Trans. ASSP 24, 1976) peaks at a source's *difference*,
which is its path to the pair's first microphone less that to the second. The peak's phase is lost
once a path is uncertain by part of a wavelength, but its envelope remains. A point's score is the
sum of the pairs' squared envelopes at its differences (DiBiase, 2000), smoothed over the size of
its cell, and the best cells are halved.

The cells fill a ball, whose coordinates are in widths (apertures) of the array. Out to half of the
ball's radius, the coordinates are proportional to position. The outer shell maps all the rest of
space, by inverse range.

Shapes: F frequencies, T frames, M microphones, P pairs of them, N points, L tabulated differences.
"""

import functools
import itertools
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.units import energy

#: All pairs of microphones are used up to this many. A larger array gets about this many, or more
#: if ``_MIN_PARTNERS`` requires it.
_MAX_PAIRS = 190
#: In a larger array, each microphone is the first of at least this many pairs.
_MIN_PARTNERS = 3
#: Cross-spectra are summed for at most about this many frequencies at a time.
_BLOCK_FREQUENCIES = 256
#: Envelopes are tabulated at this many steps to the finest resolution that the band allows.
_OVERSAMPLING = 4

#: The side of the first cells, in widths of the array.
_FIRST_SIDE = 0.05
#: The radius out to which the ball's coordinates are proportional to position, in array widths.
_INNER_RADIUS = 0.75
#: The limit on a point's radius in the ball, in inner radii. At 2 it would be infinitely far away.
_MAX_INNER_RADII = 1.999
#: The best cells are halved at most this many times.
_HALVINGS = 4
#: This many of the best cells are halved each time.
_KEPT_CELLS = 150
#: (8, 3) the centres of a halved cell's parts, from its own centre and in units of its side.
_OCTANTS = np.array(list(itertools.product([-0.25, 0.25], repeat=3)))


@functools.cache
def pairs_of(count: int) -> np.ndarray:
    """Return the (2, P) indices of all pairs of channels, or of some that use each equally often.

    Args:
        count: M, the number of channels.
    """
    if count * (count - 1) // 2 <= _MAX_PAIRS:
        return np.array(np.triu_indices(count, 1))

    # Put the channels on a ring in random order, and pair each with its next few neighbours.
    ring = np.random.default_rng(0).permutation(count)
    partners = max(_MAX_PAIRS // count, _MIN_PARTNERS)
    return np.hstack([[ring, np.roll(ring, shift)] for shift in range(1, partners + 1)])


@dataclass(frozen=True, eq=False)
class PairEnvelopes:
    """Each pair's squared envelope against the difference in path. Noise alone gives 1."""

    values: np.ndarray  #: (P, L) over one period, which starts at a difference of zero.
    step: float  #: The spacing of the tabulated differences, in m.
    pairs: np.ndarray  #: (2, P) the indices of each pair's first and second microphone.
    resolution: float  #: How wide a peak is, from the sound's bandwidth, in m.
    cross_spectra: np.ndarray  #: (F, P) the weighted sums of the pairs' phase differences.
    k: np.ndarray  #: (F,) their wavenumbers, in rad/m.

    @classmethod
    def of(cls, phases: np.ndarray, weights: np.ndarray, k: np.ndarray) -> "PairEnvelopes":
        """Return the envelopes of some frames.

        Args:
            phases: Complex (F, T, M) spectra of unit magnitude.
            weights: (F, T) how much each time-frequency bin counts.
            k: The (F,) evenly spaced wavenumbers, in rad/m.
        """
        from scipy.fft import ifft, next_fast_len

        # Sum each pair's phase differences over the frames, a block of frequencies at a time.
        pairs = pairs_of(phases.shape[2])
        first, second = pairs
        cross_spectra = np.empty((len(k), len(first)), np.complex64)
        for rows in np.array_split(np.arange(len(k)), len(k) // _BLOCK_FREQUENCIES + 1):
            matrices = (phases[rows] * weights[rows, :, None]).mT @ phases[rows].conj()
            cross_spectra[rows] = matrices[:, first, second]

        # A one-sided spectrum gives the analytic correlation, whose magnitude is the envelope.
        # By Parseval's theorem, dividing by the pair's energy gives its square a mean of 1.
        size = next_fast_len(_OVERSAMPLING * len(k))
        values = np.abs(ifft(cross_spectra.T, size, norm="forward")) ** 2
        values /= energy(cross_spectra, 0)[:, None] + np.float32(1e-30)

        # A peak's width is one period, over the effective number of frequencies that have sound.
        period = 2 * np.pi / (k[1] - k[0])
        power = energy(cross_spectra).astype(float) + 1e-30
        resolution = period * energy(power) / power.sum() ** 2
        return cls(values, period / size, pairs, resolution, cross_spectra, k)

    def differences(self, paths: np.ndarray) -> np.ndarray:
        """Return each pair's (P, ...) first path less its second.

        Args:
            paths: (M, ...) the path to each microphone in m, or any other value for each.
        """
        return paths[self.pairs[0]] - paths[self.pairs[1]]

    def blurred(self, width: float) -> "PairEnvelopes":
        """Return the envelopes, smoothed by a triangular window.

        Args:
            width: The window's width at half of its height, in m.
        """
        from scipy.ndimage import uniform_filter1d

        # Two moving averages make the triangle, and an odd size keeps each peak in its place.
        size = 2 * round(width / self.step / 2) + 1
        once = uniform_filter1d(self.values, size, mode="wrap")
        twice = uniform_filter1d(once, size, mode="wrap")
        return replace(self, values=twice)

    def columns(self, differences: np.ndarray) -> np.ndarray:
        """Return the (P, ...) indices into ``values`` that are nearest to some differences.

        Args:
            differences: (P, ...) differences in path, in m. They wrap round after one period.
        """
        return np.rint(differences / self.step).astype(int) % self.values.shape[1]

    def at(self, differences: np.ndarray) -> np.ndarray:
        """Return the (P, N) squared envelopes at some differences.

        Args:
            differences: (P, N) differences in path for each pair, in m.
        """
        return np.take_along_axis(self.values, self.columns(differences), axis=1)

    def without(self, differences: np.ndarray, width: float) -> "PairEnvelopes":
        """Return the envelopes with one source's peaks set to the level of noise.

        This is the de-emphasis of Brutti, Omologo and Svaizer (HSCMA 2008).

        Args:
            differences: The source's (P,) differences in path, in m.
            width: How far to either side of them the envelopes are flattened, in m.
        """
        values = self.values.copy()
        offsets = np.arange(-width, width, self.step / 2)
        np.put_along_axis(values, self.columns(differences[:, None] + offsets), 1, axis=1)
        return replace(self, values=values)

    def score(self, paths: np.ndarray) -> np.ndarray:
        """Return the (N,) sums of all pairs' squared envelopes at some points' differences.

        Args:
            paths: (M, N) from the points to the microphones in m, less any constant for each point.
        """
        steps = np.rint(paths / self.step).astype(np.int32)
        total = np.zeros(paths.shape[1], np.float32)
        for envelope, first, second in zip(self.values, *self.pairs, strict=True):
            total += envelope.take(steps[first] - steps[second], mode="wrap")
        return total


class _BallCells(NamedTuple):
    """Cells of one size that touch the region."""

    centres: np.ndarray  #: (N, 3) in the ball's coordinates.
    points: np.ndarray  #: (N, 3) the nearest point to each where a source is sought, in m.
    paths: np.ndarray  #: (M, N) from those points to the microphones in m, less their mean.


def _points_in_space(site: ArrayModel, centres: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the (N, 3) points in m for (N, 3) centres in the ball, and each cell's (N,) stretch.

    Beyond the inner radius, the ball's coordinate is linear in the inverse range. A step in the
    ball then changes the differences in path about as much anywhere. The stretch is the factor by
    which a radial step is longer in space than it would be near the array.
    """
    # Counted in inner radii, a radius r > 1 in the ball stands for the range 1 / (2 - r). The
    # compression is r over that range, and the stretch is that range's derivative by r.
    radii = np.clip(np.linalg.norm(centres, axis=1) / _INNER_RADIUS, 1, _MAX_INNER_RADII)
    compression = radii * (2 - radii)
    points = site.array.centre + site.array.aperture * centres / compression[:, None]
    stretch = 1 / (2 - radii) ** 2
    return points, stretch


def _touching_cells(site: ArrayModel, centres: np.ndarray, side: float) -> _BallCells:
    """Return the cells that touch the region, of those with (N, 3) centres in the ball."""
    exact_points, stretch = _points_in_space(site, centres)
    points = site.to_front(site.project(exact_points))
    sides_m = side * site.array.aperture * stretch
    is_touching = np.linalg.norm(points - exact_points, axis=1) <= sides_m

    # Without their mean, even the paths from far away keep their differences in single precision.
    paths = site.propagation.paths(points[is_touching], site.microphones).T
    relative_paths = (paths - paths.mean(axis=0)).astype(np.float32)
    return _BallCells(centres[is_touching], points[is_touching], relative_paths)


@functools.lru_cache(maxsize=1)
def _first_cells(site: ArrayModel) -> _BallCells:
    """Return the coarse cells that cover a site's region, aligned with the array's axes."""
    steps = np.arange(-2 * _INNER_RADIUS, 2 * _INNER_RADIUS + 1e-9, _FIRST_SIDE)
    cube = np.stack(np.meshgrid(steps, steps, steps), axis=-1).reshape(-1, 3)
    centres = cube @ site.array.axes
    is_in_ball = np.linalg.norm(centres, axis=1) < 2 * _INNER_RADIUS
    return _touching_cells(site, centres[is_in_ball], _FIRST_SIDE)


def strongest_place(site: ArrayModel, envelopes: PairEnvelopes) -> np.ndarray:
    """Return the (3,) point in m at which the pairs' envelopes add up highest.

    Args:
        site: The array, and the region that is searched.
        envelopes: The envelopes of the sound at that array.
    """
    cells = _first_cells(site)
    side = _FIRST_SIDE

    # If the region is too small to touch any cell, return its middle.
    if not cells.centres.size:
        return site.project(site.region.bounds.mean(axis=0))

    # Blurring by a cell's side keeps a peak from falling between the cells' centres.
    for _ in range(_HALVINGS):
        scores = envelopes.blurred(side * site.array.aperture).score(cells.paths)
        best = np.argsort(-scores)[:_KEPT_CELLS]
        offsets = side * _OCTANTS @ site.array.axes
        finer_centres = cells.centres[best, None] + offsets
        side /= 2
        finer_cells = _touching_cells(site, finer_centres.reshape(-1, 3), side)
        if not finer_cells.centres.size:
            return cells.points[best[0]]
        cells = finer_cells

    scores = envelopes.blurred(2 * side * site.array.aperture).score(cells.paths)
    return cells.points[scores.argmax()]
