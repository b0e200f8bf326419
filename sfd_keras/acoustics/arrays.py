"""Microphone arrays: the paper's, the checks on a user's, and what their shape allows."""

import functools
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from sfd_keras.common import limits
from sfd_keras.common.errors import InputError, numeric, whole

#: Nobody puts a source inside an array narrower than this, in metres.
SMALL_APERTURE = 0.5
#: Microphones in a room span so many metres or more, and are fewer than so many to a square metre.
_ROOM_APERTURE = 3.0
_ROOM_DENSITY = 3.0
#: An array is flat if it is thinner than this share of its width.
FLAT_SHARE = 0.005
#: A small one is also flat if it is thinner than a survey's error in m, up to a larger share.
SURVEY_ERROR, FLAT_SHARE_IF_SMALL = 1e-3, 0.03


def paper_array() -> np.ndarray:
    """(64, 3) positions in metres: a spherical 10-design of radius 1 m, in spiral order."""
    return np.loadtxt(Path(__file__).with_name("paper_array.csv"), delimiter=",", skiprows=1)


def as_microphones(positions: Any) -> np.ndarray:
    """Checked (M, 3) positions in metres, from (M, 3) or (3, M); z is 0 where it is left out."""
    points = numeric(positions, "the geometry")
    if points.ndim != 2 or not {2, 3} & set(points.shape):
        raise InputError(f"the geometry has shape {points.shape}; give (microphones, 3) positions")
    if points.shape[1] not in (2, 3):
        points = points.T
    if points.shape[1] == 2:
        points = np.column_stack([points, np.zeros(len(points))])
    if not 2 <= len(points) <= limits.CHANNELS:
        raise InputError(f"the geometry has {len(points)} microphones; give 2 to {limits.CHANNELS}")
    bad = np.flatnonzero(~(np.abs(points) < limits.COORDINATE).all(axis=1))
    if bad.size:
        raise InputError(
            f"microphone {bad[0] + 1} is at {points[bad[0]].tolist()}; "
            f"give finite coordinates below {limits.COORDINATE:g} m"
        )
    if np.ptp(points, axis=0).max() < 1e-6:
        raise InputError("all microphones are at one position; check the geometry and its unit")
    return np.ascontiguousarray(points)


def most_sources(microphones: int, bins: int = 1, columns: int = 1) -> int:
    """The most sources that leave a residual: each takes 5 of a snapshot's 2M real numbers.

    Over a band, or in enough independent snapshots, they need little more than a channel each.
    """
    many = microphones - 1 if bins > 1 else min(microphones - 2, columns)
    return min(max((2 * microphones - 1) // 5, many, 1), limits.SOURCES)


def checked_count(sources: Any, microphones: int, bins: int = 1, columns: int = 1) -> int:
    """A source count that so many microphones can determine."""
    most = most_sources(microphones, bins, columns)
    if isinstance(sources, int | np.integer) and sources > most:
        raise InputError(
            f"{microphones} microphones can determine at most {most} sources, not {sources}; "
            "ask for fewer"
        )
    return whole(sources, "the source count", 1, most)


def same_array(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether both list the same positions in the same order, to 1e-4 of the array's width."""
    tolerance = 1e-4 * np.ptp(first, axis=0).max()
    return first.shape == second.shape and bool(np.abs(first - second).max() <= tolerance)


def channels_among(part: np.ndarray, whole: np.ndarray) -> np.ndarray | None:
    """(N,) where each of (N, 3) positions is among (M, 3), if all are there and in that order."""
    channels = np.linalg.norm(part[:, None] - whole, axis=2).argmin(axis=1)
    is_there = (np.diff(channels) > 0).all() and same_array(whole[channels], part)
    return channels if is_there else None


@dataclass(frozen=True, eq=False)
class Array:
    """Checked microphones and their outline, in metres. ``array_of`` makes one."""

    positions: np.ndarray  #: (M, 3)
    centre: np.ndarray  #: (3,) mean position
    axes: np.ndarray  #: (3, 3) principal directions as rows, widest first
    spread: np.ndarray  #: (3,) RMS extent along each
    aperture: float  #: twice the largest distance from the centre

    def __len__(self) -> int:
        return len(self.positions)

    @functools.cached_property
    def dimensions(self) -> int:
        """1 for a line, 2 for a plane, otherwise 3."""
        width = self.spread[0]
        thinnest = np.clip(SURVEY_ERROR, FLAT_SHARE * width, FLAT_SHARE_IF_SMALL * width)
        return int((self.spread > thinnest).sum())

    @property
    def unevenness(self) -> float:
        """The microphones' RMS distance in m from their line or plane. A solid array has 0."""
        return float(np.linalg.norm(self.spread[self.dimensions :]))

    @functools.cached_property
    def has_twins(self) -> bool:
        """Whether two microphones are at one position."""
        return len(np.unique(self.positions.round(6) + 0.0, axis=0)) < len(self)

    @property
    def is_small(self) -> bool:
        """Whether sources are around it, and never inside."""
        return self.aperture < SMALL_APERTURE

    @property
    def fills_room(self) -> bool:
        """Whether it is spread over a room: wide, and too sparse to be one instrument."""
        if self.aperture < _ROOM_APERTURE or self.dimensions == 1:
            return False
        # Evenly spread points fill a rectangle whose sides are √12 times their RMS extents.
        area = 12 * self.spread[0] * self.spread[1]
        return bool(len(self) < _ROOM_DENSITY * area)

    @functools.cached_property
    def nearest_sphere(self) -> tuple[np.ndarray, np.ndarray]:
        """The centre of the sphere that fits best, and each microphone's (M,) distance from it."""
        offsets = self.positions - self.centre
        squares = (offsets**2).sum(axis=1)
        shift = np.linalg.lstsq(2 * offsets, squares - squares.mean(), rcond=1e-2)[0]
        return self.centre + shift, np.linalg.norm(offsets - shift, axis=1)

    @functools.cached_property
    def sphere(self) -> tuple[np.ndarray, float] | None:
        """Centre and radius of the sphere that the array covers evenly, if there is one."""
        centre, radii = self.nearest_sphere
        radius = float(radii.mean())
        lopsided = np.linalg.norm(centre - self.centre) > 0.1 * radius
        if self.spread[2] < 0.75 * self.spread[0] or np.ptp(radii) > 0.02 * radius or lopsided:
            return None
        return centre, radius


@functools.lru_cache(maxsize=32)
def _array(stored: bytes) -> Array:
    positions = np.frombuffer(stored).reshape(-1, 3)
    centre = positions.mean(axis=0)
    offsets = positions - centre
    padded = np.vstack([offsets, np.zeros(3)])  # two microphones would give only two axes
    _, singular, axes = np.linalg.svd(padded, full_matrices=False)
    axes = axes * np.sign(axes[np.arange(3), np.abs(axes).argmax(axis=1)])[:, None]
    aperture = 2 * float(np.linalg.norm(offsets, axis=1).max())
    return Array(positions, centre, axes, singular / np.sqrt(len(positions)), aperture)


def array_of(microphones: np.ndarray) -> Array:
    """The array at checked (M, 3) positions. Each axis has its largest component positive.

    Equal positions give the same object, on which whatever follows from them is cached.
    """
    return _array(np.ascontiguousarray(microphones, float).tobytes())
