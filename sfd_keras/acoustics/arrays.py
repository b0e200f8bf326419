"""Microphone arrays: the paper's, the checks on a user's, and what their shape allows."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from sfd_keras.common import limits
from sfd_keras.common.errors import InputError, numeric, whole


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
    if not 3 <= len(points) <= limits.CHANNELS:
        raise InputError(f"the geometry has {len(points)} microphones; give 3 to {limits.CHANNELS}")
    bad = np.flatnonzero(~(np.abs(points) < limits.COORDINATE).all(axis=1))
    if bad.size:
        raise InputError(
            f"microphone {bad[0] + 1} is at {points[bad[0]].tolist()}; "
            f"give finite coordinates below {limits.COORDINATE:g} m"
        )
    if np.ptp(points, axis=0).max() < 1e-6:
        raise InputError("all microphones are at one position; check the geometry and its unit")
    return np.ascontiguousarray(points)


def most_sources(microphones: int) -> int:
    """The most sources that leave a residual: each takes 5 of a snapshot's 2M real numbers."""
    return min((2 * microphones - 1) // 5, limits.SOURCES)


def checked_count(sources: Any, microphones: int) -> int:
    """A source count that so many microphones can determine."""
    most = most_sources(microphones)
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


@dataclass(frozen=True, eq=False)
class Shape:
    """An array's outline, in metres."""

    centre: np.ndarray  #: (3,) mean position
    axes: np.ndarray  #: (3, 3) principal directions as rows, widest first
    spread: np.ndarray  #: (3,) RMS extent along each
    aperture: float  #: twice the largest distance from the centre

    @property
    def dimensions(self) -> int:
        """1 for a line, 2 for a plane, otherwise 3."""
        return int((self.spread > 5e-3 * self.spread[0]).sum())


def shape_of(microphones: np.ndarray) -> Shape:
    """The outline of (M, 3) positions. Each axis has its largest component positive."""
    centre = microphones.mean(axis=0)
    offsets = microphones - centre
    _, singular, axes = np.linalg.svd(offsets, full_matrices=False)
    axes = axes * np.sign(axes[np.arange(3), np.abs(axes).argmax(axis=1)])[:, None]
    aperture = 2 * float(np.linalg.norm(offsets, axis=1).max())
    return Shape(centre, axes, singular / np.sqrt(len(microphones)), aperture)


def sphere_of(microphones: np.ndarray) -> tuple[np.ndarray, float] | None:
    """Centre and radius of the sphere that the array covers evenly, or None if there is none."""
    shape = shape_of(microphones)
    if shape.spread[2] < 0.75 * shape.spread[0]:
        return None
    offsets = microphones - shape.centre
    design = np.column_stack([2 * offsets, np.ones(len(offsets))])
    shift = np.linalg.lstsq(design, (offsets**2).sum(axis=1), rcond=None)[0][:3]
    radii = np.linalg.norm(offsets - shift, axis=1)
    if np.ptp(radii) > 0.02 * radii.mean() or np.linalg.norm(shift) > 0.1 * radii.mean():
        return None
    return shape.centre + shift, float(radii.mean())
