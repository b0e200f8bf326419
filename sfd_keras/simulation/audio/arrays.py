"""Random arrays: what the user states of one, and what it really is."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np

from sfd_keras.acoustics.arrays import array_of
from sfd_keras.acoustics.propagation import DEFAULT, Ambisonic, Propagation, RigidSphere
from sfd_keras.acoustics.propagation.cardioids import Cardioids
from sfd_keras.acoustics.spherical_design import fibonacci_spiral
from sfd_keras.acoustics.units import direction, unit
from sfd_keras.simulation.audio.chance import Rng, happens, log_uniform, one_of

#: How often a small array's radius is drawn from each range in m. Many boards are palm-sized.
_BOARD_RADII = {(0.02, 0.19): 2, (0.028, 0.065): 1}
_LINE_RADII = {(0.03, 0.45): 1}
#: So often, and from so many on, a room's microphones are in groups.
_GROUPED_CHANCE, _FEWEST_GROUPED = 0.45, 8
#: A group's deviation lies in this range in m, and has these factors along x, y and z.
_GROUP_SIZES, _GROUP_SHAPE = (0.03, 0.6), (1, 1, 0.3)


class Use(Enum):
    """Where an array's sources are."""

    AROUND = auto()  #: All around a small array.
    AHEAD = auto()  #: Close before a large flat array or a long line.
    INSIDE = auto()  #: Inside microphones that surround them.
    ROOM = auto()  #: Among microphones that are spread over a room.
    OUTDOORS = auto()  #: Among microphones that are tens or hundreds of metres apart.


@dataclass(frozen=True, eq=False)
class DrawnArray:
    """An array about the origin. z is up."""

    use: Use
    stated: np.ndarray  #: (M, 3) the geometry that the analysis is given, in m.
    stated_propagation: Propagation = DEFAULT
    body: Propagation = DEFAULT  #: How sound really reaches the microphones.
    shadow_hz: float = np.inf  #: Above this, a body of no particular shape shades the far side.
    scale: float = 1.0  #: The real array's size over the stated one.
    survey_error: float = 0.0  #: The standard deviation of each real coordinate, in m.
    mismatch: float = 1.0  #: The factor on the usual differences between the channels' responses.
    is_worn: bool = False  #: Whether a person wears it, so that it is never precise.

    @property
    def radius(self) -> float:
        """The largest distance of a microphone from the centre, in m."""
        return float(np.linalg.norm(self.stated, axis=1).max())

    def real_positions(self, rng: Rng) -> np.ndarray:
        """Return where the microphones really are, (M, 3) in m."""
        return self.scale * self.stated + rng.normal(0, self.survey_error, self.stated.shape)


def _rotation(rng: Rng, level_chance: float) -> np.ndarray:
    """Return a random rotation, which with that chance is about the upright axis only."""
    if not happens(rng, level_chance):
        return np.linalg.qr(rng.normal(size=(3, 3)))[0]
    turn = rng.uniform(0, 2 * np.pi)
    return np.array([[np.cos(turn), np.sin(turn), 0], [-np.sin(turn), np.cos(turn), 0], [0, 0, 1]])


def _sized(points: np.ndarray, radius: float) -> np.ndarray:
    """Return the points about their mean, with the farthest at that radius."""
    points = points - points.mean(axis=0)
    return points * radius / np.linalg.norm(points, axis=1).max()


def _ring(rng: Rng) -> np.ndarray:
    count = one_of(rng, {3: 3, 4: 5, 5: 0.5, 6: 5, 7: 0.5, 8: 3, 12: 0.5, 16: 0.5})
    ring = direction(2 * np.pi * np.arange(count) / count, np.zeros(count))
    # A further microphone may be at the centre, or at the tip of a cone.
    tip = [0, 0, one_of(rng, {0.0: 2, rng.uniform(0.5, 2): 1})]
    return np.vstack([ring, tip]) if happens(rng, 0.25) else ring


def _line(rng: Rng) -> np.ndarray:
    count = one_of(rng, {2: 1.5, 3: 1, 4: 4, 6: 2, 8: 4, 16: 0.5})
    gaps = np.ones(count) if happens(rng, 0.7) else rng.uniform(0.4, 2, count)
    return np.cumsum(gaps)[:, None] * [1, 0, 0]


def _grid(rng: Rng) -> np.ndarray:
    shape = one_of(rng, {(2, 2, 2): 4, (2, 3, 1): 1, (2, 4, 1): 1, (3, 3, 1): 1, (4, 4, 1): 1})
    return np.array(list(itertools.product(*map(range, shape))), float)


def _ball(rng: Rng) -> np.ndarray:
    return fibonacci_spiral(one_of(rng, {4: 6, 5: 1, 6: 1, 8: 1, 12: 1}))


def _scatter(rng: Rng) -> np.ndarray:
    count = int(log_uniform(rng, 4, 14))
    points = rng.uniform(-1, 1, (count, 3))
    depth = rng.uniform(0.4, 1)
    height = one_of(rng, {0.0: 1, 0.8: 1})
    return points * [1, depth, height]


#: How often a small array has each shape.
_SMALL_SHAPES = {_ring: 5, _line: 2.8, _grid: 1.5, _ball: 1.5, _scatter: 1}


def _small(rng: Rng) -> DrawnArray:
    """Return a board or a small frame, whose drawing may be off and whose body may shade it."""
    shape = one_of(rng, _SMALL_SHAPES)
    radius_ranges = _LINE_RADII if shape is _line else _BOARD_RADII
    radius = log_uniform(rng, *one_of(rng, radius_ranges))
    stated = _sized(shape(rng), radius) @ _rotation(rng, level_chance=0.85)
    is_misdrawn = shape is not _line and happens(rng, 0.2)
    return DrawnArray(
        Use.AROUND,
        stated,
        shadow_hz=log_uniform(rng, 30, 300) / radius if happens(rng, 0.35) else np.inf,
        scale=rng.uniform(0.9, 1.3) if is_misdrawn else rng.normal(1, 0.012),
        survey_error=log_uniform(rng, 0.002, 0.035) * min(radius, 0.1),
    )


def _on_sphere(rng: Rng, directions: np.ndarray, radius: float, stated_chance: float) -> DrawnArray:
    """Return microphones on a rigid sphere, which with that chance the user states."""
    points = radius * directions
    centre = points.mean(axis=0)
    body = RigidSphere(centre=tuple(-centre), radius=radius, slack=0.1)
    stated = body if happens(rng, stated_chance) else DEFAULT
    return DrawnArray(
        Use.AROUND, points - centre, stated, body, survey_error=0.01 * radius * rng.random()
    )


def _sphere(rng: Rng) -> DrawnArray:
    count = one_of(rng, {4: 3, 6: 1, 8: 1, 19: 1, 32: 3})
    directions = fibonacci_spiral(count) @ _rotation(rng, level_chance=0)
    return _on_sphere(rng, directions, log_uniform(rng, 0.02, 0.1), stated_chance=0.5)


def _head(rng: Rng) -> DrawnArray:
    """Return one to three microphones by each ear of a head, whose width is roughly known."""
    by_each_ear = one_of(rng, {1: 1, 2: 3, 3: 1})
    radians_apart = rng.uniform(0.08, 0.2)
    offsets = (np.arange(by_each_ear) - 0.5) * radians_apart
    azimuths = np.concatenate([np.pi / 2 - offsets, -np.pi / 2 + offsets])
    directions = direction(azimuths, 0 * azimuths) @ _rotation(rng, level_chance=1)
    rig = _on_sphere(rng, directions, rng.uniform(0.075, 0.11), stated_chance=0)
    scale = rng.uniform(0.8, 1.15)
    return replace(rig, stated=rig.stated / scale, scale=scale, is_worn=True)


def _cardioids(rng: Rng) -> DrawnArray:
    """Return directional capsules on an open sphere, which the user does not state."""
    count = one_of(rng, {4: 1, 12: 1, 32: 2})
    stated = _sized(fibonacci_spiral(count), log_uniform(rng, 0.04, 0.3))
    return DrawnArray(Use.AROUND, stated, body=Cardioids(array_of(stated)))


def _b_format(rng: Rng) -> DrawnArray:
    harmonics = Ambisonic(one_of(rng, {1: 6, 2: 1, 3: 1}))
    return DrawnArray(Use.AROUND, harmonics.labels, harmonics, harmonics)


def _camera(rng: Rng) -> DrawnArray:
    """Return a large upright spiral or grid, as stands before a machine."""
    count = one_of(rng, {16: 3, 24: 2, 32: 3})
    turns = np.pi * (3 - np.sqrt(5)) * np.arange(count)
    flat = np.sqrt(np.arange(count) + 0.5)[:, None] * direction(turns, 0 * turns)
    if happens(rng, 0.2):
        flat = np.array(list(itertools.product(range(4), range(count // 4), [0])), float)
    upright = _sized(flat, log_uniform(rng, 0.2, 0.9))[:, [0, 2, 1]]
    return DrawnArray(Use.AHEAD, upright, survey_error=log_uniform(rng, 2e-4, 3e-3))


def _long_line(rng: Rng) -> DrawnArray:
    line = np.arange(one_of(rng, {8: 1, 16: 2, 32: 2}))[:, None] * np.array([1.0, 0, 0])
    stated = _sized(line, rng.uniform(0.3, 1))
    return DrawnArray(
        Use.AHEAD, stated, scale=rng.normal(1, 0.01), survey_error=rng.uniform(0, 2e-3)
    )


def _surrounding(rng: Rng) -> DrawnArray:
    """Return a sphere of microphones about the sources, as in the paper."""
    count = one_of(rng, {8: 1, 12: 1, 16: 2, 20: 4, 32: 2})
    directions = unit(fibonacci_spiral(count) + rng.normal(0, 0.08, (count, 3)))
    stated = _sized(directions, rng.uniform(0.5, 1.15)) @ _rotation(rng, level_chance=0)
    return DrawnArray(Use.INSIDE, stated, survey_error=log_uniform(rng, 3e-4, 0.012))


def _in_room(rng: Rng) -> DrawnArray:
    count = int(log_uniform(rng, 4, 21))
    width = log_uniform(rng, 2.5, 9)
    depth = width * rng.uniform(0.6, 1)
    height = log_uniform(rng, 0.1, 2.2)
    shares = rng.random((count, 3))
    # The first four often stand in the corners, and at one height.
    if happens(rng, 0.3):
        shares[:4] = [[0, 0, 0], [0, 1, 0], [1, 0, 0], [1, 1, 0]]
    points = shares * [width, depth, height]
    # Or they are in a few groups, as on the walls or on tables.
    if count >= _FEWEST_GROUPED and happens(rng, _GROUPED_CHANCE):
        centres = points[np.arange(count) % rng.integers(3, 6)]
        points = (
            centres + log_uniform(rng, *_GROUP_SIZES) * rng.normal(size=(count, 3)) * _GROUP_SHAPE
        )
    return DrawnArray(
        Use.ROOM, points - points.mean(axis=0), survey_error=log_uniform(rng, 2e-3, 0.06)
    )


def _outdoors(rng: Rng) -> DrawnArray:
    radius = log_uniform(rng, 8, 500)
    count = rng.integers(5, 10)
    nearly_level = rng.uniform(-1, 1, (count, 3)) * [1, 1, 0.06]
    stated = _sized(nearly_level, radius)
    return DrawnArray(Use.OUTDOORS, stated, survey_error=log_uniform(rng, 1e-3, 0.025) * radius)


#: How often each kind of array is drawn.
KINDS: dict[Callable[[Rng], DrawnArray], float] = {
    _small: 76,
    _sphere: 7,
    _head: 5,
    _cardioids: 1.5,
    _b_format: 3.5,
    _camera: 7.5,
    _long_line: 2.5,
    _surrounding: 6,
    _in_room: 9,
    _outdoors: 8,
}
#: So often an array is calibrated and on a thin frame, and has such a share of the usual errors.
_PRECISE_CHANCE, _PRECISE_SHARES = 0.35, (0.01, 0.3)


def draw_rig(rng: Rng) -> DrawnArray:
    """Return a random array. A precise one teaches the networks how much the sound can tell."""
    rig = one_of(rng, KINDS)(rng)
    if happens(rng, _PRECISE_CHANCE) and not rig.is_worn:
        share = log_uniform(rng, *_PRECISE_SHARES)
        rig = replace(
            rig,
            shadow_hz=np.inf,
            scale=1 + share * (rig.scale - 1),
            survey_error=share * rig.survey_error,
            mismatch=share,
        )
    return replace(rig, stated=np.ascontiguousarray(rig.stated))
