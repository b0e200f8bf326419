"""Microphone arrays: that of Matsuda and Otani (2023), and the checks and shape of a user's own.

An array's *aperture* is its width, taken as twice the largest distance of a microphone from their
mean position. The thresholds that classify an array's shape are rules of thumb.

Lengths are in metres. In shapes, M counts microphones, and N some of them.
"""

import functools
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sfd_keras.common import limits
from sfd_keras.common.errors import InputError, checked_array, checked_integer

#: The aperture in metres below which sources are assumed to be around an array, never inside it.
SMALL_APERTURE = 0.5
#: The least aperture, in metres, of an array that counts as spread over a room.
_ROOM_APERTURE = 3.0
#: The limit on such an array's density, in microphones per square metre.
_ROOM_DENSITY = 3.0

#: The threshold on thickness over width, below which an array is flat. Both are RMS extents.
FLAT_SHARE = 0.005
#: The assumed error of measured positions, in metres. A small array that is thinner is flat too.
SURVEY_ERROR = 1e-3
#: The limit on thickness over width, above which not even a small array is flat.
FLAT_SHARE_IF_SMALL = 0.03

#: The threshold on their span, in metres, below which all microphones count as at one position.
_SMALLEST_WIDTH = 1e-6
#: The number of decimals to which coordinates in metres are compared, to find coincident pairs.
_POSITION_DECIMALS = 6
#: The tolerance on each coordinate within which two arrays are the same, as a share of the first
#: one's largest extent along x, y or z.
_SAME_ARRAY_SHARE = 1e-4
#: A source's number of real unknowns in a snapshot: three coordinates and a complex amplitude.
_UNKNOWNS_PER_SOURCE = 5

#: The cut-off on relative singular values in the fit of a sphere. Its centre is not fitted along a
#: direction in which the array is thinner, so the sphere of a ring is centred in the ring's plane.
_SPHERE_FIT_CUTOFF = 1e-2
#: The least ratio of thickness to width for an array that counts as covering a sphere evenly.
_SPHERE_THICKNESS_SHARE = 0.75
#: The limit on the span of such an array's distances from the centre, as a share of the radius.
_SPHERE_ROUGHNESS_SHARE = 0.02
#: The limit on its mean position's distance from the centre, as a share of the radius.
_SPHERE_OFFSET_SHARE = 0.1


def paper_array() -> np.ndarray:
    """Return the positions of Matsuda and Otani's 64 microphones, (64, 3) in metres.

    They lie on an open sphere of radius 1 m about the origin, and form a spherical 10-design. Their
    order follows a spiral from the top to the bottom.
    """
    return np.loadtxt(Path(__file__).with_name("paper_array.csv"), delimiter=",", skiprows=1)


def as_microphones(positions: Any) -> np.ndarray:
    """Return a user's geometry as checked positions, (M, 3) in m.

    Args:
        positions: The microphones' positions in m, as (M, 3) or (3, M). With only two coordinates,
            as (M, 2) or (2, M), z is 0. A table with two or three columns is always read as a row
            for each microphone.
    """
    # Bring the table to a row for each microphone, with three columns.
    points = checked_array(positions, "the geometry")
    if points.ndim != 2 or not {2, 3} & set(points.shape):
        raise InputError(f"the geometry has shape {points.shape}; give (microphones, 3) positions")
    if points.shape[1] not in (2, 3):
        points = points.T
    if points.shape[1] == 2:
        points = np.column_stack([points, np.zeros(len(points))])

    # Check the number of microphones and their coordinates. NaN fails the comparison too.
    if not 2 <= len(points) <= limits.CHANNELS:
        raise InputError(f"the geometry has {len(points)} microphones; give 2 to {limits.CHANNELS}")
    is_in_range = (np.abs(points) < limits.COORDINATE).all(axis=1)
    bad_rows = np.flatnonzero(~is_in_range)
    if bad_rows.size:
        raise InputError(
            f"microphone {bad_rows[0] + 1} is at {points[bad_rows[0]].tolist()}; "
            f"give finite coordinates below {limits.COORDINATE:g} m"
        )
    if np.ptp(points, axis=0).max() < _SMALLEST_WIDTH:
        raise InputError("all microphones are at one position; check the geometry and its unit")
    return np.ascontiguousarray(points)


def most_sources(microphones: int, bins: int = 1, columns: int = 1) -> int:
    """Return the largest number of sources whose fit still leaves a residual.

    The number is never above ``limits.SOURCES``, and is at least 1 even if no residual is left.

    Args:
        microphones: The number of microphones.
        bins: The number of frequency bins that are fitted together.
        columns: The number of independent snapshots in each bin.
    """
    # One snapshot has 2M real numbers, of which one must be left over.
    from_one_snapshot = (2 * microphones - 1) // _UNKNOWNS_PER_SOURCE

    # Over a band, or in enough snapshots, sources need little more than a channel each.
    from_many_snapshots = microphones - 1 if bins > 1 else min(microphones - 2, columns)
    return min(max(from_one_snapshot, from_many_snapshots, 1), limits.SOURCES)


def checked_count(sources: Any, microphones: int, bins: int = 1, columns: int = 1) -> int:
    """Return a user's source count, after checking that it is no more than ``most_sources``.

    Args:
        sources: The number of sources that the user asked for.
        microphones: The number of microphones.
        bins: The number of frequency bins that are fitted together.
        columns: The number of independent snapshots in each bin.
    """
    highest_count = most_sources(microphones, bins, columns)
    if isinstance(sources, int | np.integer) and sources > highest_count:
        raise InputError(
            f"{microphones} microphones can determine at most {highest_count} sources, "
            f"not {sources}; ask for fewer"
        )
    return checked_integer(sources, "the source count", 1, highest_count)


def same_array(first: np.ndarray, second: np.ndarray) -> bool:
    """Return whether two arrays have the same positions in the same order, to 1e-4 of their width.

    Args:
        first: One array's positions in m, (M, 3). Its width sets the tolerance.
        second: The other array's positions in m, of which there may be another number.
    """
    tolerance = _SAME_ARRAY_SHARE * np.ptp(first, axis=0).max()
    return first.shape == second.shape and bool(np.abs(first - second).max() <= tolerance)


def channels_among(part: np.ndarray, whole: np.ndarray) -> np.ndarray | None:
    """Return the index that each of some microphones has in a larger array.

    Args:
        part: The positions of the microphones that are looked for, in m, (N, 3).
        whole: The larger array's positions in m, (M, 3).

    Returns:
        The indices, (N,), or None unless all the microphones are there and in the same order.
    """
    distances = np.linalg.norm(part[:, None] - whole, axis=2)
    channels = distances.argmin(axis=1)
    is_in_order = (np.diff(channels) > 0).all()
    return channels if is_in_order and same_array(whole[channels], part) else None


class ArraySphere(NamedTuple):
    """The sphere that an array's microphones cover evenly."""

    centre: np.ndarray  #: Its centre in m, (3,).
    radius: float  #: Its radius in m.


@dataclass(frozen=True, eq=False)
class Array:
    """Checked microphone positions, with what follows from their shape. ``array_of`` makes one."""

    positions: np.ndarray  #: The microphones' positions in m, (M, 3).
    centre: np.ndarray  #: Their mean position in m, (3,).
    axes: np.ndarray  #: Their principal directions as unit rows, the widest first, (3, 3).
    spread: np.ndarray  #: Their RMS distance from the centre along each of those, in m, (3,).
    aperture: float  #: Twice their largest distance from the centre, in m.

    def __len__(self) -> int:
        return len(self.positions)

    @functools.cached_property
    def dimensions(self) -> int:
        """The number of directions in which the array extends: 1 for a line, and 2 for a plane."""
        width = self.spread[0]
        flat_up_to = np.clip(SURVEY_ERROR, FLAT_SHARE * width, FLAT_SHARE_IF_SMALL * width)
        return int((self.spread > flat_up_to).sum())

    @property
    def unevenness(self) -> float:
        """The microphones' RMS distance in m from their line or plane. It is 0 in 3 dimensions."""
        return float(np.linalg.norm(self.spread[self.dimensions :]))

    @functools.cached_property
    def has_twins(self) -> bool:
        """Whether two microphones are at one position."""
        # Adding zero turns -0.0 into 0.0.
        rounded = self.positions.round(_POSITION_DECIMALS) + 0.0
        return len(np.unique(rounded, axis=0)) < len(self)

    @property
    def is_small(self) -> bool:
        """Whether the array is so small that sources are around it, and never inside."""
        return self.aperture < SMALL_APERTURE

    @property
    def fills_room(self) -> bool:
        """Whether the array is spread over a room: wide, and too sparse to be one instrument."""
        if self.aperture < _ROOM_APERTURE or self.dimensions == 1:
            return False
        # Evenly spread points fill a rectangle whose sides are √12 times their RMS extents.
        area = 12 * self.spread[0] * self.spread[1]
        return bool(len(self) < _ROOM_DENSITY * area)

    @functools.cached_property
    def nearest_sphere(self) -> tuple[np.ndarray, np.ndarray]:
        """The (3,) centre of the sphere that fits best, and the (M,) distances from it, in m."""
        # On a sphere about c, |x|² - 2 x·c is the same for all microphones x. That is linear in c.
        offsets = self.positions - self.centre
        squares = (offsets**2).sum(axis=1)
        shift = np.linalg.lstsq(2 * offsets, squares - squares.mean(), rcond=_SPHERE_FIT_CUTOFF)[0]
        return self.centre + shift, np.linalg.norm(offsets - shift, axis=1)

    @functools.cached_property
    def sphere(self) -> ArraySphere | None:
        """The sphere that the array covers evenly, or None if there is none."""
        centre, radii = self.nearest_sphere
        radius = float(radii.mean())
        is_flattened = self.spread[2] < _SPHERE_THICKNESS_SHARE * self.spread[0]
        is_rough = np.ptp(radii) > _SPHERE_ROUGHNESS_SHARE * radius
        is_lopsided = np.linalg.norm(centre - self.centre) > _SPHERE_OFFSET_SHARE * radius
        if is_flattened or is_rough or is_lopsided:
            return None
        return ArraySphere(centre, radius)


@functools.lru_cache(maxsize=32)
def _cached_array(position_bytes: bytes) -> Array:
    """Return the array whose positions have these bytes, which a cache can take as its key."""
    positions = np.frombuffer(position_bytes).reshape(-1, 3)
    centre = positions.mean(axis=0)
    offsets = positions - centre

    # Find the principal axes. Without a row of zeros, two microphones would give only two.
    padded = np.vstack([offsets, np.zeros(3)])
    _, singular_values, axes = np.linalg.svd(padded, full_matrices=False)
    spread = singular_values / np.sqrt(len(positions))

    # An axis's sign is arbitrary, so its largest component is made positive.
    largest_components = axes[np.arange(3), np.abs(axes).argmax(axis=1)]
    axes = axes * np.sign(largest_components)[:, None]

    aperture = 2 * float(np.linalg.norm(offsets, axis=1).max())
    return Array(positions, centre, axes, spread, aperture)


def array_of(microphones: np.ndarray) -> Array:
    """Return the array at some positions. Each of its axes has its largest component positive.

    Equal positions give the same object for as long as it stays in a cache of recent arrays.
    Whatever follows from the positions is cached on that object.

    Args:
        microphones: Positions in m, (M, 3), which ``as_microphones`` has checked.
    """
    return _cached_array(np.ascontiguousarray(microphones, float).tobytes())
