"""Search points that are spaced by what the array can resolve.

The region is halved, one axis at a time, until the field of a source anywhere in a cell is well
correlated with that of the cell's centre. Cells come out about a quarter of a wavelength wide
inside an array, and long in range in front of one. Around a small array the axes are azimuth,
elevation and inverse range.

The *mismatch* between two points is 1 - |correlation|² of their fields at the microphones. For a
short step it grows with the step's square, and the factor is the *sensitivity*. A *chart* is the
system of coordinates in which the cells are boxes.

Shapes: N points or cells, F frequency bins, M microphones.
"""

import functools
from dataclasses import replace

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.regions import DoaRegion, Region
from sfd_keras.acoustics.units import direction, energy, unit
from sfd_keras.common import limits
from sfd_keras.common.errors import InputError

#: The largest mismatch, to second order, between a cell's centre and its corner. A cell that has
#: shrunk to ``_MIN_CELL_RADIANS`` may exceed it.
MISMATCH = 0.6
#: Sensitivity is a mean over the microphones, which this many of them estimate well enough. An
#: array with up to twice as many is used whole.
_PROBE_MICROPHONES = 48
#: Sensitivities are worked out for this many points at a time.
_BLOCK_POINTS = 4096
#: The number of cells is estimated from their sizes at this many random places.
_SAMPLED_PLACES = 300
#: The lower limit on k times a cell's longest side, in radians, for halving it by its mismatch. A
#: limit is needed since the sensitivity is unbounded at a null of the field, as on a soft wall.
_MIN_CELL_RADIANS = 0.05
#: This factor keeps rounding from halving a cell that is exactly as wide as it may be.
_ROUNDING_MARGIN = 1.001
#: With a front-back ambiguity, the search of a ``DoaRegion`` extends behind the array's plane to
#: this sine of the angle from that plane.
_MIN_FRONT_SINE = -0.2


class _CartesianChart:
    """The chart whose coordinates are x, y and z, in m."""

    #: Each coordinate is cut into at least this many parts. At long wavelengths the mismatch alone
    #: would allow cells that are too coarse to separate sources.
    min_divisions = np.array([8, 8, 8])

    def __init__(self, region: Region) -> None:
        #: (2, 3) the lowest and the highest value of each coordinate.
        self.bounds = region.bounds

    def points(self, centres: np.ndarray) -> np.ndarray:
        """Return the (N, 3) points in m that have some (N, 3) coordinates."""
        return centres

    def axes(self, centres: np.ndarray) -> np.ndarray:
        """Return the (N, 3, 3) derivatives of the position along each coordinate, as rows."""
        return np.broadcast_to(np.eye(3), (len(centres), 3, 3))


class _OutwardChart(_CartesianChart):
    """The chart of azimuth and elevation in radians, and of inverse range in 1/m."""

    min_divisions = np.array([16, 8, 1])

    def __init__(self, region: DoaRegion) -> None:
        self._centre = np.array(region.centre)
        low = (0, -np.pi / 2, 1 / region.radius)
        high = (2 * np.pi, np.pi / 2, 1 / region.inner)
        self.bounds = np.array([low, high])

    def points(self, centres: np.ndarray) -> np.ndarray:
        rays = direction(centres[:, 0], centres[:, 1])
        inverse_range = centres[:, 2:]
        return self._centre + rays / inverse_range

    def axes(self, centres: np.ndarray) -> np.ndarray:
        azimuth, elevation, inverse_range = centres.T
        sideways = direction(azimuth + np.pi / 2, 0 * elevation) * np.cos(elevation)[:, None]
        upward = direction(azimuth, elevation + np.pi / 2)
        inward = -direction(azimuth, elevation) / inverse_range[:, None]
        return np.stack([sideways, upward, inward], 1) / inverse_range[:, None, None]


def _chart(region: Region) -> _CartesianChart:
    """Return the chart in which a region is cut into cells."""
    return _OutwardChart(region) if isinstance(region, DoaRegion) else _CartesianChart(region)


def _sensitivity(site: ArrayModel, k: float, points: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """Return the (N, 3) growth of the mismatch with the squared step along each coordinate.

    Args:
        site: The array, and the way that sound reaches it.
        k: The wavenumber in rad/m.
        points: The (N, 3) points in m.
        axes: The chart's (N, 3, 3) axes at those points.
    """
    # A propagation may give its reflections by their mean power alone.
    wavenumbers = np.array([k])
    propagation, reflected_power = site.propagation.on_average(site.microphones, k)
    if propagation is not site.propagation:
        site = replace(site, propagation=propagation)

    blocks = []
    for first in range(0, len(points), _BLOCK_POINTS):
        rows = slice(first, first + _BLOCK_POINTS)
        green, jacobian = site.green_and_jacobian(points[rows], wavenumbers)
        field = green[0]
        slopes = axes[rows] @ jacobian[0]  # (N, 3, M)
        power = energy(field)[:, None] + reflected_power + 1e-300

        # Plane waves in all directions have a mean squared slope of k² / 3 along any axis.
        slope_energy = energy(slopes) + reflected_power * k**2 / 3 * energy(axes[rows])

        # A change along the field itself only rescales it, and so is no mismatch.
        along_field = np.abs(slopes @ field.conj()[..., None])[..., 0] ** 2
        blocks.append(np.maximum(slope_energy - along_field / power, 0) / power)
    return np.concatenate(blocks)


@functools.lru_cache(maxsize=16)
def cell_count(site: ArrayModel, k: float) -> float:
    """Return about how many ``search_points`` there are, from the cells' sizes at random places.

    The estimate follows the mismatch alone. It ignores the chart's ``min_divisions``, and includes
    the points that are dropped behind a flat array.

    Args:
        site: The array, and the region that is searched.
        k: The highest wavenumber of the search, in rad/m.
    """
    chart = _chart(site.region)
    rng = np.random.default_rng(0)
    centres = rng.uniform(chart.bounds[0], chart.bounds[1], (_SAMPLED_PLACES, 3))
    points = site.project(chart.points(centres))
    sensitivity = _sensitivity(site, k, points, chart.axes(centres))

    # Each of the three coordinates may use up a third of the mismatch.
    half_widths = np.ptp(chart.bounds, axis=0) / 2
    divisions = half_widths * np.sqrt(3 * sensitivity / MISMATCH)
    return float(np.maximum(divisions, 1).prod(axis=1).mean())


def _halved(
    centres: np.ndarray, half_sides: np.ndarray, cut_axis: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the (2N, 3) centres and half sides of N cells, each cut across one (N,) axis."""
    shift = np.eye(3)[cut_axis] * half_sides / 2
    new_centres = np.concatenate([centres - shift, centres + shift])
    new_half_sides = np.tile(half_sides - shift, (2, 1))
    return new_centres, new_half_sides


def _finished_cells(site: ArrayModel, k: float, max_mismatch: float) -> list[np.ndarray]:
    """Halve the cells until all are small enough, and return each round's (N, 3) points in m."""
    probe_site = site
    if len(site.array) > 2 * _PROBE_MICROPHONES:
        shuffled = np.random.default_rng(0).permutation(len(site.array))
        probe_site = site.with_channels(shuffled[:_PROBE_MICROPHONES])

    # The first cell is the whole region. Centres and sides are in the chart's coordinates.
    chart = _chart(site.region)
    widths = np.ptp(chart.bounds, axis=0)
    centres = chart.bounds.mean(axis=0)[None]
    half_sides = widths[None] / 2
    finished = []
    finished_count = 0
    while len(centres):
        # Keep the cells that reach a place where sources are sought.
        exact_points = chart.points(centres)
        axes = chart.axes(centres)
        points = site.project(exact_points)
        reach = (half_sides[:, None] @ np.abs(axes))[:, 0]
        is_touching = (np.abs(points - exact_points) <= reach + 1e-9).all(axis=1)
        points = points[is_touching]
        centres = centres[is_touching]
        half_sides = half_sides[is_touching]
        axes = axes[is_touching]
        if not len(points):
            break

        # A cell is cut if it is too coarse along some axis, or if its corners' mismatch is too
        # large.
        mismatch = _sensitivity(probe_site, k, points, axes) * half_sides**2
        is_coarse = 2 * half_sides * chart.min_divisions > widths * _ROUNDING_MARGIN
        longest_half_side = np.linalg.norm(half_sides[..., None] * axes, axis=2).max(axis=1)
        is_resolvable = 2 * k * longest_half_side > _MIN_CELL_RADIANS
        is_mismatched = mismatch.sum(axis=1) > max_mismatch
        is_cut = is_coarse.any(axis=1) | (is_mismatched & is_resolvable)
        finished.append(points[~is_cut])
        finished_count += len(finished[-1])

        # Each halving of all three axes quarters the mismatch, which predicts the final count.
        divisions = np.maximum(np.sqrt(3 * mismatch[is_cut] / max_mismatch), 1)
        predicted_count = np.prod(divisions, axis=1).sum()
        is_over_limit = finished_count + 2 * is_cut.sum() > limits.SEARCH_POINTS
        will_be_over_limit = not is_coarse.any() and predicted_count > 2 * limits.SEARCH_POINTS
        if is_over_limit or will_be_over_limit:
            raise InputError(
                f"searching the {site.region} at a wavelength of {2 * np.pi / k:.3g} m takes over "
                f"{limits.SEARCH_POINTS:,} points; give a smaller --region or a lower frequency, "
                "and check that the geometry is in metres"
            )

        # Cut across an axis that is too coarse, or else across that with the most mismatch.
        cut_axis = np.where(is_coarse, np.inf, mismatch)[is_cut].argmax(axis=1)
        centres, half_sides = _halved(centres[is_cut], half_sides[is_cut], cut_axis)
    return finished


@functools.lru_cache(maxsize=8)
def search_points(site: ArrayModel, k: float, max_mismatch: float = MISMATCH) -> np.ndarray:
    """Return the (N, 3) centres of the cells in m, each moved to where sources are sought.

    Args:
        site: The array, and the region that is searched.
        k: The highest wavenumber of the search, in rad/m.
        max_mismatch: The mismatch between a cell's centre and its corner above which the cell is
            halved, unless it has shrunk to ``_MIN_CELL_RADIANS``.

    Raises:
        InputError: If the region needs too many points, or has no place for a source.
    """
    region = site.region
    finished = _finished_cells(site, k, max_mismatch)
    if not finished:
        raise InputError(
            f"the {region} leaves no place for a source in this {site.propagation}; widen --region"
        )
    points = np.concatenate(finished)

    # The points behind a flat array give the same field as their mirror images in front of it.
    if isinstance(region, DoaRegion) and site.has_mirror_ambiguity:
        front_sines = unit(points - site.array.centre) @ site.front
        return points[front_sines > _MIN_FRONT_SINE]
    return points


def steering(
    site: ArrayModel,
    points: np.ndarray,
    wavenumbers: np.ndarray,
    whitening: np.ndarray | None = None,
) -> np.ndarray:
    """Return the conjugate of each point's whitened field at unit length, (F, M, N) complex64.

    Args:
        site: The array, and the way that sound reaches it.
        points: The (N, 3) points in m.
        wavenumbers: (F,) in rad/m.
        whitening: The background's (F, M, M) whitening matrices, or None for white noise.
    """
    green = site.green(points, wavenumbers, np.complex64)
    if whitening is not None:
        green = green @ whitening.astype(np.complex64)
    green /= np.sqrt(energy(green))[..., None] + np.float32(1e-30)
    return green.conj().mT
