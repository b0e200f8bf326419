"""Random microphone arrays, each both as the user states it and as it really is.

The *stated* geometry and propagation are what the analysis is told. The real array differs from
them in its size, in each microphone's position, and perhaps by a solid *body* that carries the
microphones and that the user does not mention. The *survey error* is the error of each stated
coordinate. Each function in ``KINDS`` draws one kind of array. A table of *weights* gives the
relative probability of each of its keys.

In shapes, M counts the microphones.
"""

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

#: The probability that a ring has a further microphone on its axis.
_AXIAL_MICROPHONE_CHANCE = 0.25
#: The probability that the microphones of a short line are evenly spaced.
_EVEN_SPACING_CHANCE = 0.7
#: The weights of the ranges in m from which a small array's radius is drawn. Many commercial arrays
#: are palm-sized.
_BOARD_RADII_M = {(0.02, 0.19): 2, (0.028, 0.065): 1}
#: The one range in m from which a short line's radius is drawn.
_LINE_RADII_M = {(0.03, 0.45): 1}
#: The probability that a small array is horizontal, rather than tilted in any way.
_LEVEL_CHANCE = 0.85
#: The probability that a small array's stated size is far off, unless it is a line.
_MISDRAWN_CHANCE = 0.2
#: The probability that a small array has a body that shades its far side.
_SHADED_CHANCE = 0.35
#: A small array's survey error grows with its radius up to this radius, in m.
_SURVEY_RADIUS_LIMIT_M = 0.1

#: The probability that the user states the rigid sphere that the microphones are on.
_SPHERE_STATED_CHANCE = 0.5
#: The largest survey error of microphones on a sphere, as a share of its radius.
_SPHERE_SURVEY_SHARE = 0.01
#: A microphone within this share of the radius from a sphere's surface is taken to be on it.
_SPHERE_SLACK = 0.1
#: The probability that an acoustic camera is a grid rather than a spiral.
_CAMERA_GRID_CHANCE = 0.2
#: The number of columns in such a grid.
_CAMERA_GRID_COLUMNS = 4
#: The standard deviation of the jitter on the evenly spread unit vectors of a surrounding array.
_SURROUNDING_JITTER = 0.08

#: The probability that the first four of a room's microphones are in its corners, at one height.
_CORNERS_CHANCE = 0.3
#: The probability that a room's microphones are in groups.
_GROUPED_CHANCE = 0.45
#: Fewer microphones than this are never in groups.
_FEWEST_GROUPED = 8
#: The factors on a group's standard deviation along x, y and z.
_GROUP_SHAPE = (1, 1, 0.3)
#: The relative extents of an outdoor array along x, y and z, so that it is nearly horizontal.
_OUTDOOR_SHAPE = (1, 1, 0.06)

#: The probability that an array which is not worn is *precise*: calibrated, and without the shadow
#: of ``shadow_hz``. A rigid sphere that carries it stays.
_PRECISE_CHANCE = 0.35


class Use(Enum):
    """Where an array's sources are."""

    AROUND = auto()  #: All around a small array.
    AHEAD = auto()  #: Close in front of a large flat array or a long line.
    INSIDE = auto()  #: Inside microphones that surround them.
    ROOM = auto()  #: Among microphones that are spread over a room.
    OUTDOORS = auto()  #: Among microphones that are tens or hundreds of metres apart.


@dataclass(frozen=True, eq=False)
class DrawnArray:
    """An array about the origin, with z upward."""

    use: Use  #: Where its sources are.
    stated: np.ndarray  #: The positions that the analysis is given, (M, 3) in m.
    stated_propagation: Propagation = DEFAULT  #: The propagation that the analysis is given.
    body: Propagation = DEFAULT  #: How sound really reaches the microphones.
    #: The corner frequency in Hz of the low-pass by which a body of no particular shape shades the
    #: far microphones.
    shadow_hz: float = np.inf
    scale: float = 1.0  #: The real array's size over the stated one.
    survey_error: float = 0.0  #: The standard deviation of each real coordinate, in m.
    #: The factor on the usual differences between the channels' responses.
    mismatch_factor: float = 1.0
    is_worn: bool = False  #: Whether a person wears it, so that it is never precise.

    @property
    def radius(self) -> float:
        """The largest stated distance of a microphone from the centre, in m."""
        return float(np.linalg.norm(self.stated, axis=1).max())

    def real_positions(self, rng: Rng) -> np.ndarray:
        """Return where the microphones really are, (M, 3) in m.

        Args:
            rng: The source of the survey errors, which each call draws anew.
        """
        return self.scale * self.stated + rng.normal(0, self.survey_error, self.stated.shape)


def _rotation(rng: Rng, level_chance: float) -> np.ndarray:
    """Return a random (3, 3) rotation, which with a given probability is about the z axis only.

    A rotation that is not about the z axis may also include a reflection.
    """
    if not happens(rng, level_chance):
        orthogonal, _ = np.linalg.qr(rng.normal(size=(3, 3)))
        return orthogonal
    angle = rng.uniform(0, 2 * np.pi)
    cosine = np.cos(angle)
    sine = np.sin(angle)
    return np.array([[cosine, sine, 0], [-sine, cosine, 0], [0, 0, 1]])


def _with_radius(points: np.ndarray, radius: float) -> np.ndarray:
    """Return (M, 3) points centred on their mean, and scaled to put the farthest at a radius."""
    points = points - points.mean(axis=0)
    return points * radius / np.linalg.norm(points, axis=1).max()


def _ring(rng: Rng) -> np.ndarray:
    """Return (M, 3) points on a horizontal unit circle, perhaps with one more on its axis."""
    count = one_of(rng, {3: 3, 4: 5, 5: 0.5, 6: 5, 7: 0.5, 8: 3, 12: 0.5, 16: 0.5})
    ring = direction(2 * np.pi * np.arange(count) / count, np.zeros(count))
    # A further microphone may be at the centre, or at the tip of a cone.
    cone_height_radii = rng.uniform(0.5, 2)
    height_radii = one_of(rng, {0.0: 2, cone_height_radii: 1})
    if happens(rng, _AXIAL_MICROPHONE_CHANCE):
        return np.vstack([ring, [0, 0, height_radii]])
    return ring


def _line(rng: Rng) -> np.ndarray:
    """Return (M, 3) points along the x axis, at any scale."""
    count = one_of(rng, {2: 1.5, 3: 1, 4: 4, 6: 2, 8: 4, 16: 0.5})
    is_even = happens(rng, _EVEN_SPACING_CHANCE)
    relative_gaps = np.ones(count) if is_even else rng.uniform(0.4, 2, count)
    return np.cumsum(relative_gaps)[:, None] * [1, 0, 0]


def _grid_points(along_x: int, along_y: int, along_z: int) -> np.ndarray:
    """Return the (M, 3) points of a grid with unit spacing, from their counts along each axis."""
    points = itertools.product(range(along_x), range(along_y), range(along_z))
    return np.array(list(points), float)


def _grid(rng: Rng) -> np.ndarray:
    """Return the (M, 3) corners of a cube, or the points of a horizontal grid, at any scale."""
    counts = one_of(rng, {(2, 2, 2): 4, (2, 3, 1): 1, (2, 4, 1): 1, (3, 3, 1): 1, (4, 4, 1): 1})
    return _grid_points(*counts)


def _ball(rng: Rng) -> np.ndarray:
    """Return (M, 3) points that are spread evenly over the unit sphere."""
    count = one_of(rng, {4: 6, 5: 1, 6: 1, 8: 1, 12: 1})
    return fibonacci_spiral(count)


def _scatter(rng: Rng) -> np.ndarray:
    """Return (M, 3) random points in a box or in a horizontal rectangle, at any scale."""
    count = int(log_uniform(rng, 4, 14))
    points = rng.uniform(-1, 1, (count, 3))
    depth_over_width = rng.uniform(0.4, 1)
    height_over_width = one_of(rng, {0.0: 1, 0.8: 1})
    return points * [1, depth_over_width, height_over_width]


#: The weights of a small array's shapes.
_SMALL_SHAPES = {_ring: 5, _line: 2.8, _grid: 1.5, _ball: 1.5, _scatter: 1}


def _small(rng: Rng) -> DrawnArray:
    """Return a small array, whose stated geometry may be off and whose body may shade it."""
    draw_shape = one_of(rng, _SMALL_SHAPES)
    is_line = draw_shape is _line
    radius_range_m = one_of(rng, _LINE_RADII_M if is_line else _BOARD_RADII_M)
    radius = log_uniform(rng, *radius_range_m)
    points = _with_radius(draw_shape(rng), radius)
    stated = points @ _rotation(rng, _LEVEL_CHANCE)
    is_misdrawn = not is_line and happens(rng, _MISDRAWN_CHANCE)

    # The larger a body is, the lower is the frequency from which it casts a shadow.
    shadow_hz = np.inf
    if happens(rng, _SHADED_CHANCE):
        shadow_hz_at_1_m = log_uniform(rng, 30, 300)
        shadow_hz = shadow_hz_at_1_m / radius

    # The real array differs from the stated one in its size, and in each microphone's position.
    size_ratio = rng.uniform(0.9, 1.3) if is_misdrawn else rng.normal(1, 0.012)
    survey_error_radii = log_uniform(rng, 0.002, 0.035)
    survey_error_m = survey_error_radii * min(radius, _SURVEY_RADIUS_LIMIT_M)
    return DrawnArray(
        Use.AROUND, stated, shadow_hz=shadow_hz, scale=size_ratio, survey_error=survey_error_m
    )


def _on_sphere(rng: Rng, directions: np.ndarray, radius: float, stated_chance: float) -> DrawnArray:
    """Return microphones on a rigid sphere.

    Args:
        rng: The source of the random draws.
        directions: Unit vectors from the sphere's centre to the microphones, (M, 3).
        radius: The sphere's radius in m.
        stated_chance: The probability that the user states the sphere.
    """
    # The origin is the mean of the microphones, which need not be the centre of the sphere.
    points = radius * directions
    mean = points.mean(axis=0)
    body = RigidSphere(centre=tuple(-mean), radius=radius, slack=_SPHERE_SLACK)
    stated_propagation = body if happens(rng, stated_chance) else DEFAULT
    survey_error_m = _SPHERE_SURVEY_SHARE * radius * rng.random()
    return DrawnArray(
        Use.AROUND, points - mean, stated_propagation, body, survey_error=survey_error_m
    )


def _sphere(rng: Rng) -> DrawnArray:
    """Return microphones that are spread evenly over a rigid sphere."""
    count = one_of(rng, {4: 3, 6: 1, 8: 1, 19: 1, 32: 3})
    directions = fibonacci_spiral(count) @ _rotation(rng, level_chance=0)
    radius_m = log_uniform(rng, 0.02, 0.1)
    return _on_sphere(rng, directions, radius_m, _SPHERE_STATED_CHANCE)


def _head(rng: Rng) -> DrawnArray:
    """Return one to three microphones by each ear of a head, whose width is roughly known."""
    count_per_ear = one_of(rng, {1: 1, 2: 3, 3: 1})
    radians_apart = rng.uniform(0.08, 0.2)
    offsets = (np.arange(count_per_ear) - 0.5) * radians_apart
    azimuths = np.concatenate([np.pi / 2 - offsets, -np.pi / 2 + offsets])
    directions = direction(azimuths, 0 * azimuths) @ _rotation(rng, level_chance=1)
    head_radius_m = rng.uniform(0.075, 0.11)
    array = _on_sphere(rng, directions, head_radius_m, stated_chance=0)

    # The microphones stay on the head, and it is the stated size that is wrong.
    size_ratio = rng.uniform(0.8, 1.15)
    return replace(array, stated=array.stated / size_ratio, scale=size_ratio, is_worn=True)


def _cardioids(rng: Rng) -> DrawnArray:
    """Return directional capsules on an open sphere, whose directivity the user does not state."""
    count = one_of(rng, {4: 1, 12: 1, 32: 2})
    radius_m = log_uniform(rng, 0.04, 0.3)
    stated = _with_radius(fibonacci_spiral(count), radius_m)
    return DrawnArray(Use.AROUND, stated, body=Cardioids(array_of(stated)))


def _b_format(rng: Rng) -> DrawnArray:
    """Return an ambisonic microphone, whose channels are spherical harmonics."""
    order = one_of(rng, {1: 6, 2: 1, 3: 1})
    harmonics = Ambisonic(order)
    # The channels are all at the origin, so fictitious positions, the ``labels``, tell them apart.
    return DrawnArray(Use.AROUND, harmonics.labels, stated_propagation=harmonics, body=harmonics)


def _camera(rng: Rng) -> DrawnArray:
    """Return a large spiral or grid that stands upright in the xz plane, facing a machine."""
    count = one_of(rng, {16: 3, 24: 2, 32: 3})
    if happens(rng, _CAMERA_GRID_CHANCE):
        level = _grid_points(_CAMERA_GRID_COLUMNS, count // _CAMERA_GRID_COLUMNS, 1)
    else:
        # A sunflower's spiral covers a disc evenly.
        golden_angle = np.pi * (3 - np.sqrt(5))
        azimuths = golden_angle * np.arange(count)
        radii = np.sqrt(np.arange(count) + 0.5)
        level = radii[:, None] * direction(azimuths, 0 * azimuths)
    radius_m = log_uniform(rng, 0.2, 0.9)
    upright = _with_radius(level, radius_m)[:, [0, 2, 1]]
    survey_error_m = log_uniform(rng, 2e-4, 3e-3)
    return DrawnArray(Use.AHEAD, upright, survey_error=survey_error_m)


def _long_line(rng: Rng) -> DrawnArray:
    """Return a long line of evenly spaced microphones along the x axis."""
    count = one_of(rng, {8: 1, 16: 2, 32: 2})
    line = np.arange(count)[:, None] * np.array([1.0, 0, 0])
    half_length_m = rng.uniform(0.3, 1)
    size_ratio = rng.normal(1, 0.01)
    survey_error_m = rng.uniform(0, 2e-3)
    stated = _with_radius(line, half_length_m)
    return DrawnArray(Use.AHEAD, stated, scale=size_ratio, survey_error=survey_error_m)


def _surrounding(rng: Rng) -> DrawnArray:
    """Return a sphere of microphones about the sources, as in Matsuda and Otani (2023)."""
    count = one_of(rng, {8: 1, 12: 1, 16: 2, 20: 4, 32: 2})
    jitter = rng.normal(0, _SURROUNDING_JITTER, (count, 3))
    directions = unit(fibonacci_spiral(count) + jitter)
    radius_m = rng.uniform(0.5, 1.15)
    stated = _with_radius(directions, radius_m) @ _rotation(rng, level_chance=0)
    survey_error_m = log_uniform(rng, 3e-4, 0.012)
    return DrawnArray(Use.INSIDE, stated, survey_error=survey_error_m)


def _in_room(rng: Rng) -> DrawnArray:
    """Return microphones that are spread over a room."""
    count = int(log_uniform(rng, 4, 21))
    width_m = log_uniform(rng, 2.5, 9)
    depth_over_width = rng.uniform(0.6, 1)
    height_m = log_uniform(rng, 0.1, 2.2)

    # They are anywhere in a box of that size, but the first four often stand in its corners.
    shares = rng.random((count, 3))
    if happens(rng, _CORNERS_CHANCE):
        shares[:4] = [[0, 0, 0], [0, 1, 0], [1, 0, 0], [1, 1, 0]]
    points = shares * [width_m, width_m * depth_over_width, height_m]

    # Or they are in groups about the first few of those points, as on the walls or on tables.
    if count >= _FEWEST_GROUPED and happens(rng, _GROUPED_CHANCE):
        group_count = rng.integers(3, 6)
        centres = points[np.arange(count) % group_count]
        group_deviation_m = log_uniform(rng, 0.03, 0.6)
        points = centres + group_deviation_m * rng.normal(size=(count, 3)) * _GROUP_SHAPE
    survey_error_m = log_uniform(rng, 2e-3, 0.06)
    return DrawnArray(Use.ROOM, points - points.mean(axis=0), survey_error=survey_error_m)


def _outdoors(rng: Rng) -> DrawnArray:
    """Return a few microphones that are spread over nearly level ground."""
    radius_m = log_uniform(rng, 8, 500)
    count = rng.integers(5, 10)
    points = rng.uniform(-1, 1, (count, 3)) * _OUTDOOR_SHAPE
    stated = _with_radius(points, radius_m)
    survey_error_radii = log_uniform(rng, 1e-3, 0.025)
    return DrawnArray(Use.OUTDOORS, stated, survey_error=survey_error_radii * radius_m)


#: The weights of the kinds of array.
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


def draw_array(rng: Rng) -> DrawnArray:
    """Return a random array of any of the ``KINDS``.

    Args:
        rng: The source of the random draws.
    """
    draw_kind = one_of(rng, KINDS)
    array = draw_kind(rng)

    # A precise array has only a share of the usual errors. It shows the networks what accuracy is
    # possible.
    if happens(rng, _PRECISE_CHANCE) and not array.is_worn:
        error_share = log_uniform(rng, 0.01, 0.3)
        array = replace(
            array,
            shadow_hz=np.inf,
            scale=1 + error_share * (array.scale - 1),
            survey_error=error_share * array.survey_error,
            mismatch_factor=error_share,
        )
    return replace(array, stated=np.ascontiguousarray(array.stated))
