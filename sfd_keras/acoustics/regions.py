"""Where sources may lie: a ball, a box that may be flat, or the space around an array.

The file has the three kinds of region, functions that work on any of them, and the regions that
are tried for an array when the user states none. A region *pins* a fitted source if the fit has
stopped at an edge beyond which the true source may lie. An array's *width* is its aperture, twice
the largest distance of a microphone from their mean. The default regions' sizes are rules of thumb.

Lengths are in metres. In shapes, N counts points.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sfd_keras.acoustics.arrays import Array
from sfd_keras.acoustics.units import unit
from sfd_keras.common import limits
from sfd_keras.common.errors import InputError, checked_array, checked_positive

#: A position as x, y and z, in metres.
Point = tuple[float, float, float]
#: The direction in which a point is moved if it is at the very centre, and so has none.
_UP = (0.0, 0.0, 1.0)

#: The relative tolerance on the radius, or on its square, within which a point is on a sphere.
_SURFACE_TOLERANCE = 1e-8
#: The allowance for rounding before a point is outside a region, as a share of the region's width.
_ROUNDING_SHARE = 1e-9
#: The tolerance on the bounds within which two regions are the same, as a share of their width.
_SAME_REGION_SHARE = 1e-4

#: The outer radius of the space that is searched around a small array, in metres.
REACH = 8.0
#: That radius for a larger array, in array widths, if this gives more than ``REACH``.
_REACH_APERTURES = 20
#: The inner radius of the space around an array, in array widths.
_CORE_APERTURES = 0.6
#: The inner radius of a space that includes the array itself, in metres.
_SMALLEST_CORE = 1e-3
#: The least range of the random sources that are drawn around an array, in metres.
_NEAREST_DRAWN_RANGE = 0.3
#: The span over which those sources' ranges are uniformly distributed, in metres.
_DRAWN_RANGE_SPAN = 1.2

#: The assumed distance from a room's outermost microphones to its walls, in metres.
_WALL_GAP = 0.5
#: The least height that is assumed for a room, in metres.
_ROOM_HEIGHT = 2.5
#: This length in metres, less a wide array's width, is the margin in which talkers are sought.
_TALKER_REACH = 4.5
#: The lower limit on that margin around the array's bounds, in metres. The margin is also at least
#: a quarter of the array's width, as in ``box_among``.
_LEAST_TALKER_MARGIN = 1.5

#: The least thickness over width, as RMS extents, of an array that counts as surrounding a volume.
_SOLID_THICKNESS_SHARE = 0.3
#: The least ratio of such an array's nearest to its farthest microphone's distance from the centre.
_HOLLOW_RADIUS_SHARE = 0.4
#: The radius of the ball inside such an array, as a share of the nearest microphone's distance.
_INNER_BALL_SHARE = 0.95
#: The tolerance within which an array is equally thin on two axes, as a share of its width.
_SAME_THICKNESS_SHARE = 1e-3
#: How far the box in front of an array extends ahead and to each side, in array widths.
_AHEAD_APERTURES = 3
#: The lower limit on that extent, in metres.
_LEAST_AHEAD_REACH = 5.0


def _checked_point(value: Any, name: str) -> Point:
    """Return a user's x, y and z as floats. The message for a bad point calls it ``name``."""
    point = checked_array(value, name)
    if point.shape != (3,) or not (np.abs(point) < limits.COORDINATE).all():
        raise InputError(f"{name} is {point.tolist()!s:.60}; give finite x, y and z in metres")
    x, y, z = point
    return float(x), float(y), float(z)


def _length_text(metres: float) -> str:
    """Return a length as text, rounded to the millimetre."""
    # Adding zero turns -0.0 into 0.0.
    return f"{round(metres, 3) + 0.0:.10g}"


def _normal_projectors(normals: np.ndarray, is_blocked: np.ndarray) -> np.ndarray:
    """Return (..., 3, 3) projectors on (..., 3) unit normals, or zeros where not ``is_blocked``."""
    return (is_blocked[..., None] * normals)[..., None] * normals[..., None, :]


class _Region:
    """The methods that all kinds of region share."""

    def project(self, points: np.ndarray) -> np.ndarray:
        """Return the nearest point of the region to each point, (..., 3) in m."""
        raise NotImplementedError

    def on_boundary(self, points: np.ndarray) -> np.ndarray:
        """Return whether each point is on the region's boundary or beyond it, (...)."""
        raise NotImplementedError

    def moved(self, points: np.ndarray, step: np.ndarray) -> np.ndarray:
        """Return where points end after a step that may not leave the region, (..., 3) in m.

        Args:
            points: Positions in the region, in m, (..., 3).
            step: The step that each is to take, in m, (..., 3).
        """
        return self.project(points + step)

    def pins(self, points: np.ndarray) -> np.ndarray:
        """Return whether each point is at an edge beyond which the true source may lie, (...).

        Args:
            points: Sources' fitted positions in m, (..., 3).
        """
        return self.on_boundary(points)


@dataclass(frozen=True)
class Ball(_Region):
    """A region for the sources that is a solid sphere: all points within a radius of a centre.

    Pass it as ``region=``, and sources are sought only there. For example, ``Ball((0, 0, 0), 0.8)``
    is the region of Matsuda and Otani (2023), inside their spherical array.

    Args:
        centre: The centre's x, y and z in m, in the microphones' coordinates.
        radius: The radius in m.

    Raises:
        InputError: If the centre is not three finite numbers, or the radius is not above zero.
    """

    #: The centre's x, y and z in m.
    centre: Point
    #: The radius in m.
    radius: float

    #: Whether the region is a plane or a line, which a ball never is.
    is_flat = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "centre", _checked_point(self.centre, "the ball's centre"))
        object.__setattr__(
            self, "radius", checked_positive(self.radius, "the ball's radius", "metres")
        )

    @property
    def bounds(self) -> np.ndarray:
        """The lowest and the highest corner of the ball's bounding box, (2, 3) in m."""
        return np.array(self.centre) + self.radius * np.array([[-1.0], [1.0]])

    def project(self, points: np.ndarray) -> np.ndarray:
        """Return the nearest point of the region to each point, (..., 3) in m.

        Args:
            points: Positions in m, (..., 3). Those inside the region stay where they are.
        """
        offset = points - self.centre
        distance = np.sqrt((offset**2).sum(axis=-1, keepdims=True))
        shrinkage = self.radius / np.maximum(distance, self.radius)
        return self.centre + offset * shrinkage

    def on_boundary(self, points: np.ndarray) -> np.ndarray:
        """Return whether each point is on the region's surface or beyond it, (...).

        Args:
            points: Positions in m, (..., 3).
        """
        squared_distance = ((points - self.centre) ** 2).sum(axis=-1)
        return squared_distance >= self.radius**2 * (1 - _SURFACE_TOLERANCE)

    def blocked(self, points: np.ndarray, heading: np.ndarray) -> np.ndarray:
        """Return the directions in which the surface keeps each point from moving on.

        Args:
            points: Positions in m, (..., 3).
            heading: The direction in which each is about to move, of any length, (..., 3).

        Returns:
            For each point a matrix, (..., 3, 3). It projects on the surface's normal if the point
            is about to leave the region, and is zero otherwise.
        """
        normal = (points - self.centre) / self.radius
        is_outward = (normal * heading).sum(axis=-1) > 0
        is_leaving = self.on_boundary(points) & is_outward
        return _normal_projectors(normal, is_leaving)

    def sample(self, rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
        """Return random points that are spread evenly over the ball's volume, (*shape, 3) in m.

        Args:
            rng: The source of random numbers, such as ``np.random.default_rng(0)``.
            shape: The shape of the result without its axis of coordinates, such as ``(100,)``.
        """
        direction = rng.normal(size=(*shape, 3))
        direction /= np.linalg.norm(direction, axis=-1, keepdims=True)

        # The volume within a distance grows as its cube, so the distance is a cube root.
        distance = self.radius * np.cbrt(rng.random((*shape, 1)))
        return self.centre + distance * direction

    def to_dict(self) -> dict[str, Any]:
        """Return the region as a dict for JSON, which ``region=`` also accepts."""
        return {"centre_m": list(self.centre), "radius_m": self.radius}

    def __str__(self) -> str:
        centre = ", ".join(map(_length_text, self.centre))
        return f"ball of radius {_length_text(self.radius)} m about ({centre})"


@dataclass(frozen=True)
class Box(_Region):
    """All points between two corners. Equal limits on one axis make a plane, and on two a line."""

    low: Point  #: The lowest x, y and z, in m.
    high: Point  #: The highest x, y and z, in m.

    def __post_init__(self) -> None:
        object.__setattr__(self, "low", _checked_point(self.low, "the region's lower corner"))
        object.__setattr__(self, "high", _checked_point(self.high, "the region's upper corner"))
        if (extent(self) < 0).any():
            raise InputError(f"the region ({self}) runs backwards; put each lower limit first")
        if not extent(self).any():
            raise InputError("the region is a single point; widen it on at least one axis")

    @property
    def bounds(self) -> np.ndarray:
        """The lowest and the highest corner, (2, 3) in m."""
        return np.array([self.low, self.high])

    @property
    def is_flat(self) -> bool:
        """Whether the box is a plane or a line."""
        return any(low == high for low, high in zip(self.low, self.high, strict=True))

    def project(self, points: np.ndarray) -> np.ndarray:
        """Return the nearest point of the region to each point, (..., 3) in m.

        Args:
            points: Positions in m, (..., 3). Those inside the region stay where they are.
        """
        return np.clip(points, self.low, self.high)

    def on_boundary(self, points: np.ndarray) -> np.ndarray:
        """Return whether each point is on a face or beyond it, (...). A flat axis has no faces.

        Args:
            points: Positions in m, (..., 3).
        """
        is_at_limit = (points <= self.low) | (points >= self.high)
        has_faces = extent(self) > 0
        return np.asarray((is_at_limit & has_faces).any(axis=-1))

    def blocked(self, points: np.ndarray, heading: np.ndarray) -> np.ndarray:
        """Return the directions in which the faces keep each point from moving on.

        Args:
            points: Positions in m, (..., 3).
            heading: The direction in which each is about to move, of any length, (..., 3).

        Returns:
            For each point a matrix, (..., 3, 3), that projects on the axes along which it is about
            to leave the region. A flat axis is always among them.
        """
        leaves_below = (points <= self.low) & (heading <= 0)
        leaves_above = (points >= self.high) & (heading >= 0)
        is_leaving = leaves_below | leaves_above
        return is_leaving[..., None] * np.eye(3)

    def sample(self, rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
        """Return random points that are spread evenly over the box, (*shape, 3) in m.

        Args:
            rng: The source of random numbers.
            shape: The shape of the result, without its axis of coordinates.
        """
        return rng.uniform(self.low, self.high, (*shape, 3))

    def to_dict(self) -> dict[str, Any]:
        """Return the region as a dict for JSON, which ``as_region`` reads."""
        return {"low_m": list(self.low), "high_m": list(self.high)}

    def __str__(self) -> str:
        spans = [
            f"{axis} {_length_text(low)}:{_length_text(high)}"
            for axis, low, high in zip("xyz", self.low, self.high, strict=True)
        ]
        return "box " + ", ".join(spans) + " m"


@dataclass(frozen=True)
class DoaRegion(Ball):
    """The space around an array, for directions of arrival (DOA): a ball without its core.

    The outer surface stands for anything farther away, so a source there has not left the region.
    """

    inner: float  #: The radius of the core that is left out, in m.

    @property
    def low(self) -> Point:
        """The lowest corner of its bounds, in m."""
        return _checked_point(self.bounds[0], "a corner")

    @property
    def high(self) -> Point:
        """The highest corner of its bounds, in m."""
        return _checked_point(self.bounds[1], "a corner")

    def _ranges(self, points: np.ndarray) -> np.ndarray:
        """Return the distances of (..., 3) points from the centre, in m."""
        return np.linalg.norm(points - self.centre, axis=-1)

    def project(self, points: np.ndarray) -> np.ndarray:
        ranges = self._ranges(points)[..., None]
        heading = np.where(ranges > 0, unit(points - self.centre), _UP)
        return self.centre + heading * np.clip(ranges, self.inner, self.radius)

    def moved(self, points: np.ndarray, step: np.ndarray) -> np.ndarray:
        """Return where points end after a step that may not leave the region, (..., 3) in m.

        The step is taken in direction and inverse range, in which a far field is linear.

        Args:
            points: Positions in the region, in m, (..., 3).
            step: The step that each is to take, in m, (..., 3).
        """
        ranges = self._ranges(points)[..., None]
        heading = unit(points - self.centre)

        # The step's part along the ray changes the inverse range, by d(1/r) = -dr / r².
        outward_step = (step * heading).sum(axis=-1, keepdims=True)
        inverse_ranges = 1 / ranges - outward_step / ranges**2
        inverse_ranges = np.clip(inverse_ranges, 1 / self.radius, 1 / self.inner)

        # Its part across the ray turns the direction.
        sideways_step = step - outward_step * heading
        new_heading = unit(heading + sideways_step / ranges)
        return self.centre + new_heading / inverse_ranges

    def on_boundary(self, points: np.ndarray) -> np.ndarray:
        return super().on_boundary(points) | self.pins(points)

    def pins(self, points: np.ndarray) -> np.ndarray:
        """Return whether each point is on the core or inside it, (...). No other edge pins one.

        Args:
            points: Sources' fitted positions in m, (..., 3).
        """
        return self._ranges(points) <= self.inner * (1 + _SURFACE_TOLERANCE)

    def blocked(self, points: np.ndarray, heading: np.ndarray) -> np.ndarray:
        # The outer surface stops a point that heads outward, and the core one that heads inward.
        normal = unit(points - self.centre)
        is_outward = (normal * heading).sum(axis=-1) > 0
        is_leaving = np.where(is_outward, super().on_boundary(points), self.pins(points))
        return _normal_projectors(normal, is_leaving)

    def sample(self, rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
        """Return random points in any direction, at ranges where sources usually are."""
        # The points fill only a shell near the array, which starts clear of the core.
        nearest = max(2 * self.inner, _NEAREST_DRAWN_RANGE)
        ranges = nearest + rng.uniform(0, _DRAWN_RANGE_SPAN, (*shape, 1))
        ranges = np.minimum(ranges, self.radius)
        return self.centre + ranges * unit(rng.normal(size=(*shape, 3)))

    def to_dict(self) -> dict[str, Any]:
        corners = {"low_m": list(self.low), "high_m": list(self.high)}
        return {**super().to_dict(), "inner_radius_m": self.inner, **corners}

    def __str__(self) -> str:
        return f"space {_length_text(self.inner)} to {_length_text(self.radius)} m from the array"


#: Any kind of region. A ``DoaRegion`` is a ``Ball``.
Region = Ball | Box

#: The region of Matsuda and Otani (2023), inside their spherical array of radius 1 m.
PAPER_REGION = Ball((0.0, 0.0, 0.0), 0.8)


def extent(region: Region) -> np.ndarray:
    """Return a region's widths along x, y and z, (3,) in m.

    Args:
        region: A ball or a box. A flat box has a width of zero.
    """
    low, high = region.bounds
    return high - low


def contains(region: Region, points: np.ndarray) -> np.ndarray:
    """Return whether each point is in a region, apart from rounding, (...).

    Args:
        region: A ball or a box, whose boundary counts as inside.
        points: Positions in m, (..., 3).
    """
    overshoot = np.abs(region.project(points) - points).max(axis=-1)
    return overshoot <= _ROUNDING_SHARE * extent(region).max()


def same_region(first: Region, second: Region) -> bool:
    """Return whether two regions are of one kind and have the same bounds, to 1e-4 of their width.

    Args:
        first: One region, whose width sets the tolerance.
        second: The region that it is compared with.
    """
    gap = np.abs(first.bounds - second.bounds).max()
    return type(first) is type(second) and bool(gap <= _SAME_REGION_SHARE * extent(first).max())


def as_region(value: Any) -> Region:
    """Return what a user or a file gave as a checked region.

    Args:
        value: A region, the dict that its ``to_dict`` gives, or a box's limits in m as
            ((x0, x1), (y0, y1), (z0, z1)).
    """
    if isinstance(value, Ball | Box):
        return value

    # A dict's keys identify the kind of region.
    if isinstance(value, dict):
        if {"centre_m", "radius_m", "inner_radius_m"} <= value.keys():
            inner = checked_positive(value["inner_radius_m"], "the region's inner radius", "metres")
            return DoaRegion(value["centre_m"], value["radius_m"], inner)
        if value.keys() == {"centre_m", "radius_m"}:
            return Ball(value["centre_m"], value["radius_m"])
        if value.keys() == {"low_m", "high_m"}:
            return Box(value["low_m"], value["high_m"])

    # Anything else must be the limits on each axis.
    spans = checked_array(value, "the region")
    if spans.shape != (3, 2):
        raise InputError(
            f"the region has shape {spans.shape}; give ((x0, x1), (y0, y1), (z0, z1)) or a Ball"
        )
    return Box(tuple(spans[:, 0]), tuple(spans[:, 1]))


def space_around(array: Array) -> DoaRegion:
    """Return the space around an array, from just outside it to its far field.

    Args:
        array: The microphones, whose centre and width set the space.
    """
    reach = REACH if array.is_small else max(REACH, _REACH_APERTURES * array.aperture)
    return DoaRegion(tuple(array.centre), reach, _CORE_APERTURES * array.aperture)


def space_around_and_among(array: Array) -> DoaRegion:
    """Return the space around an array, together with that among its microphones.

    Args:
        array: The microphones, whose centre and width set the space.
    """
    return DoaRegion(tuple(array.centre), space_around(array).radius, _SMALLEST_CORE)


def _widened_bounds(array: Array, margin: float) -> Box:
    """Return the microphones' bounding box, widened on every side by a margin in m."""
    low = array.positions.min(0) - margin
    high = array.positions.max(0) + margin
    return Box(tuple(low), tuple(high))


def box_among(array: Array) -> Box:
    """Return the microphones' bounds, widened on every side by a quarter of the array's width.

    Args:
        array: The microphones among which the sources are sought.
    """
    return _widened_bounds(array, array.aperture / 4)


def room_around(array: Array) -> Box:
    """Return the box in which talkers may be, inside and outside a wide array.

    Args:
        array: The microphones. A small array's bounds are widened only by its own width.
    """
    if array.is_small:
        return _widened_bounds(array, array.aperture)
    margin = max(_TALKER_REACH - array.aperture, _LEAST_TALKER_MARGIN, array.aperture / 4)
    return _widened_bounds(array, margin)


def room_of(array: Array) -> Box:
    """Return the room that microphones are spread over, which is a little wider than they are.

    It is at least as high as a usual room. Microphones at one height cannot distinguish up from
    down, so the room is put on their positive side.

    Args:
        array: The microphones. The axis along which they are spread least is taken to be upright.
    """
    low = array.positions.min(axis=0) - _WALL_GAP
    high = array.positions.max(axis=0) + _WALL_GAP
    upright = np.argmin(high - low)
    if array.dimensions < 3:
        low[upright] = array.positions[:, upright].max()
        high[upright] = low[upright] + _ROOM_HEIGHT
    else:
        # Whatever height is missing is added half below and half above.
        missing_height = max(_ROOM_HEIGHT - (high - low)[upright], 0)
        low[upright] -= missing_height / 2
        high[upright] += missing_height / 2
    return Box(tuple(low), tuple(high))


def inside_or_ahead(array: Array) -> Region:
    """Return the ball just inside an array that surrounds a volume, or else a box in front of it.

    The front is the positive side of the axis along which the array is thinnest. The box starts
    half an aperture away and reaches three apertures or 5 m, whichever is more, ahead and aside.

    Args:
        array: The microphones, whose shape decides between the two.
    """
    microphones = array.positions
    sphere = array.sphere
    centre = sphere.centre if sphere else array.centre

    # An array surrounds a volume if it is not flat, and has no microphone near its centre.
    radii = np.linalg.norm(microphones - centre, axis=1)
    is_solid = array.spread[2] > _SOLID_THICKNESS_SHARE * array.spread[0]
    if is_solid and radii.min() > _HOLLOW_RADIUS_SHARE * radii.max():
        return Ball(tuple(centre), _INNER_BALL_SHARE * radii.min())

    # Of axes along which the array is equally thin, the last is taken, so z comes before y.
    thickness = np.ptp(microphones, axis=0)
    is_thinnest = thickness <= thickness.min() + _SAME_THICKNESS_SHARE * array.aperture
    front_axis = np.flatnonzero(is_thinnest)[-1]

    reach = max(_AHEAD_APERTURES * array.aperture, _LEAST_AHEAD_REACH)
    low = centre - reach
    high = centre + reach
    low[front_axis] = microphones[:, front_axis].max() + array.aperture / 2
    return Box(tuple(low), tuple(high))


def lattice(region: Region, step: float, centred_cells: bool = False) -> np.ndarray:
    """Return the points of a cubic lattice that are inside a region, (N, 3) in m.

    Args:
        region: The region. Its centre is a point of the lattice, unless that is shifted.
        step: The distance between neighbouring points, in m.
        centred_cells: Whether to shift the lattice by half a step, to the centres of its cells.
            An axis on which the region is narrower than a step is not shifted.
    """
    # Count the steps from the centre on each axis. The tiny addend keeps a point on the boundary.
    shifts = 0.5 * centred_cells * (extent(region) >= step)
    step_counts = np.floor(extent(region) / (2 * step) + shifts + 1e-9)
    if np.prod(2 * step_counts + 1) > limits.SEARCH_POINTS:
        raise InputError(
            f"a {step:g} m grid over the {region} has over {limits.SEARCH_POINTS:,} points; "
            "give a smaller region (--region)"
        )

    # Fill the region's bounds, and keep the points that are in the region itself.
    axes = [
        step * (np.arange(-count, count + 1) + shift)
        for count, shift in zip(step_counts, shifts, strict=True)
    ]
    offsets = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 3)
    points = region.bounds.mean(axis=0) + offsets
    return points[contains(region, points)]
