"""Proposing the position at which one more source would raise a mixture's likelihood most.

In the mixture, each time-frequency bin belongs to one source or to none. A compact array is usually
searched on a grid, by the mixture's own likelihood. A wide array's peaks are too narrow for any
grid, so it is searched by its pairs' correlations, in ``srp_phat``. If a wide array seeks sources
by direction and range, a grid of directions offers a second candidate. An array's width *in
radians* is its aperture times the wavenumber.

Shapes: F frequencies, K bins at each, M microphones, N points.
"""

import functools

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.regions import DoaRegion
from sfd_keras.acoustics.spherical_design import fibonacci_spiral
from sfd_keras.acoustics.units import direction
from sfd_keras.models.cacg import CacgModel, nominal_range
from sfd_keras.models.mixture import Mixture, TfObservations
from sfd_keras.solvers.cells import search_points
from sfd_keras.solvers.srp_phat import TRIAL_SHARE, Propose, likeliest_start, srp_phat_search

#: The grid covers the frequencies up to where the array is this many radians wide.
_GRID_RADIANS = 14.0
#: The grid extends higher if needed to include this share of the sound that is not yet explained.
_MIN_COVERED_SHARE = 0.15
#: The number of equal steps in which the grid's band then grows, so that few grids are cached.
_GRID_STEPS = 4
#: The limit on the grid's radians, above which correlations are used instead. It does not apply if
#: sources are sought by direction and range.
_MAX_GRID_RADIANS = 20
#: The largest mismatch within a cell of a grid that fills a volume, as ``cells`` defines it.
_GRID_MISMATCH = 0.4

#: The grid is scanned at no more than this many frequencies.
_MAX_FREQUENCIES = 80
#: The grid is scanned in no more than this many bins at each frequency.
_MAX_BINS = 32
#: A large grid gets fewer bins, so that its table of densities has about this many values.
_MAX_TABLE_VALUES = 2**22
#: That limit never leaves fewer bins than this at a frequency.
_MIN_BINS = 4

#: A grid of directions has this many for each squared radian of the array's width.
_DIRECTIONS_PER_SQUARED_RADIAN = 4
#: The lower limit on the directions over the whole sphere.
_MIN_DIRECTIONS = 300
#: The upper limit on the directions over the whole sphere.
_MAX_DIRECTIONS = 2000
#: A line of microphones is searched at this many angles from its axis.
_LINE_DIRECTIONS = 60
#: Coincident sensors count as an array of this many radians, times the root of their number.
_COINCIDENT_RADIANS = 3


def _points_around(site: ArrayModel, k: float) -> np.ndarray:
    """Return (N, 3) points in m at one range, in the directions that the array can distinguish."""
    array = site.array
    if site.propagation.is_coincident:
        radians = len(array) ** 0.5 * _COINCIDENT_RADIANS
    else:
        radians = k * array.aperture
    wanted = _DIRECTIONS_PER_SQUARED_RADIAN * radians**2
    count = int(np.clip(wanted, _MIN_DIRECTIONS, _MAX_DIRECTIONS))

    # A line resolves only the angle from its axis, and a flat array only the half space in front.
    rays = fibonacci_spiral(count)
    if site.has_ring_ambiguity:
        angles = np.linspace(0, np.pi, _LINE_DIRECTIONS + 2)[1:-1]
        rays = direction(angles, np.zeros(_LINE_DIRECTIONS)) @ array.axes
    elif site.has_mirror_ambiguity:
        rays = rays[: count // 2] @ array.axes

    points = site.to_front(array.centre + nominal_range(site) * rays)
    # Keep the points that are in the region and clear of any wall or body. If none is, move all in.
    is_sought = site.holds(points)
    return points[is_sought] if is_sought.any() else site.project(points)


@functools.lru_cache(maxsize=4)
def _grid(cacg: CacgModel, frequency_count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return (N, 3) points in m, and their (F, N, M) steering vectors at the lowest frequencies."""
    site = cacg.site
    highest_k = float(cacg.k[frequency_count - 1])
    if isinstance(site.region, DoaRegion):
        points = _points_around(site, highest_k)
    else:
        points = search_points(site, highest_k, _GRID_MISMATCH)
    return points, cacg.steering(points, slice(frequency_count))


def _grid_search(observations: TfObservations, frequency_count: int) -> Propose:
    """Return the search on the grid for some of the whole model's lowest frequencies."""
    points, steering = _grid(observations.whole, frequency_count)
    rows = np.flatnonzero(observations.rows < len(steering))
    # If the grid covers none of the observed frequencies, nothing ranks its points.
    if not rows.size:
        return lambda _: points[:1]

    # Scan up to about two thirds of the frequencies: those with much weight and short wavelengths.
    usefulness = observations.weights[rows].sum(axis=1) * np.sqrt(observations.cacg.k[rows])
    row_count = min(_MAX_FREQUENCIES, 2 * len(observations.rows) // 3 + 1)
    rows = rows[np.argsort(-usefulness)[:row_count]]

    # At each of them, scan the bins with the most weight.
    affordable_bins = _MAX_TABLE_VALUES // (len(points) * len(rows))
    bin_count = min(_MAX_BINS, max(affordable_bins, _MIN_BINS))
    heaviest = np.argsort(-observations.weights[rows], axis=1)[:, :bin_count]
    scanned = (rows[:, None], heaviest)

    # Each bin's density under each point is the same whatever the sources so far.
    products = observations.vectors[scanned] @ steering[observations.rows[rows]].mT  # (F, K, N)
    densities = observations.cacg.ratio(products).reshape(-1, len(points))
    weights = observations.weights[scanned].ravel()
    density_without_source = observations.no_source_density[scanned].ravel()

    def propose(mixture: Mixture) -> np.ndarray:
        # A bin gains log(1 + share · new density / density so far). The table is large, so this is
        # worked out in place.
        density_so_far = density_without_source * mixture.total[scanned].ravel()
        scale = np.float32(TRIAL_SHARE) / density_so_far
        ratios = densities * scale[:, None]
        ratios += 1
        gains = weights @ np.log(ratios, out=ratios)
        return points[gains.argmax(), None]

    return propose


def _covered_frequencies(
    observations: TfObservations, mixture: Mixture, radians: np.ndarray
) -> int:
    """Return how many of the whole model's lowest frequencies the grid must cover.

    Args:
        observations: The time-frequency bins that are searched.
        mixture: The sources so far.
        radians: The array's width in radians at each frequency of the whole model.
    """
    # The grid must reach as far up as a good part of the sound that is not yet explained.
    unexplained = np.cumsum((observations.weights / mixture.total).sum(axis=1))
    row = np.searchsorted(unexplained, _MIN_COVERED_SHARE * unexplained[-1])
    step = len(radians) // _GRID_STEPS + 1
    needed = observations.rows[row] // step * step + step

    usual = int(np.searchsorted(radians, _GRID_RADIANS))
    return min(max(usual, needed), len(radians))


def proposer(observations: TfObservations) -> Propose:
    """Return a function from the sources so far to the (1, 3) start of another, in m.

    Args:
        observations: The time-frequency bins that are searched, with their site.
    """
    whole_model = observations.whole
    site = whole_model.site
    radians = whole_model.k * site.array.aperture

    # Each search is prepared when it is first needed, and then kept.
    grid_search = functools.cache(functools.partial(_grid_search, observations))
    correlation_search = functools.cache(functools.partial(srp_phat_search, observations))

    def propose(mixture: Mixture) -> np.ndarray:
        covered = _covered_frequencies(observations, mixture, radians)
        if whole_model.is_compact and (
            site.looks_outward or radians[covered - 1] < _MAX_GRID_RADIANS
        ):
            return grid_search(covered)(mixture)
        by_correlations = correlation_search()(mixture)
        if not site.looks_outward:
            return by_correlations

        # The correlations' cells suit sources near the array, and the grid's directions far ones.
        by_grid = grid_search(covered)(mixture)
        return likeliest_start(observations, mixture, np.vstack([by_correlations, by_grid]))

    return propose
