"""Where sources may lie: a ball, a box that may be flat, or the space around an array.

Lengths are in metres.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sfd_keras.acoustics.arrays import Array
from sfd_keras.acoustics.units import unit
from sfd_keras.common import limits
from sfd_keras.common.errors import InputError, numeric, positive

Point = tuple[float, float, float]
#: How far a small array looks, in metres.
REACH = 8.0
#: A room's walls are taken to be so far beyond its microphones, and it so high, in metres.
_WALL_GAP = 0.5
_ROOM_HEIGHT = 2.5
_NO_CORE = 1e-3
_UP = (0.0, 0.0, 1.0)


def _point(value: Any, name: str) -> Point:
    point = numeric(value, name)
    if point.shape != (3,) or not (np.abs(point) < limits.COORDINATE).all():
        raise InputError(f"{name} is {point.tolist()!s:.60}; give finite x, y and z in metres")
    return float(point[0]), float(point[1]), float(point[2])


def _short(value: float) -> str:
    return f"{round(value, 3) + 0.0:.10g}"


class _Region:
    """What the kinds of region share."""

    def project(self, points: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def on_boundary(self, points: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def moved(self, points: np.ndarray, step: np.ndarray) -> np.ndarray:
        """Where (..., 3) points of the region end after a step, without leaving it."""
        return self.project(points + step)

    def pins(self, points: np.ndarray) -> np.ndarray:
        """Whether each of (..., 3) points is at an edge beyond which its source may lie."""
        return self.on_boundary(points)


@dataclass(frozen=True)
class Ball(_Region):
    """All points within ``radius`` of ``centre``."""

    centre: Point
    radius: float
    is_flat = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "centre", _point(self.centre, "the ball's centre"))
        object.__setattr__(self, "radius", positive(self.radius, "the ball's radius", "metres"))

    @property
    def bounds(self) -> np.ndarray:
        """(2, 3): the lowest and highest coordinates."""
        return np.array(self.centre) + self.radius * np.array([[-1.0], [1.0]])

    def project(self, points: np.ndarray) -> np.ndarray:
        """The nearest point of the region to each of (..., 3) points."""
        offset = points - self.centre
        distance = np.sqrt((offset**2).sum(axis=-1, keepdims=True))
        return self.centre + offset * (self.radius / np.maximum(distance, self.radius))

    def on_boundary(self, points: np.ndarray) -> np.ndarray:
        """Whether each of (..., 3) points is on the surface or beyond it."""
        return ((points - self.centre) ** 2).sum(axis=-1) >= self.radius**2 * (1 - 1e-8)

    def blocked(self, points: np.ndarray, heading: np.ndarray) -> np.ndarray:
        """(..., 3, 3) projectors on the directions in which ``heading`` would leave the region."""
        normal = (points - self.centre) / self.radius
        leaving = self.on_boundary(points) & ((normal * heading).sum(axis=-1) > 0)
        return (leaving[..., None] * normal)[..., None] * normal[..., None, :]

    def sample(self, rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
        """Uniformly drawn points, (*shape, 3)."""
        direction = rng.normal(size=(*shape, 3))
        direction /= np.linalg.norm(direction, axis=-1, keepdims=True)
        return self.centre + self.radius * np.cbrt(rng.random((*shape, 1))) * direction

    def to_dict(self) -> dict[str, Any]:
        """The JSON form, which ``as_region`` reads."""
        return {"centre_m": list(self.centre), "radius_m": self.radius}

    def __str__(self) -> str:
        centre = ", ".join(map(_short, self.centre))
        return f"ball of radius {_short(self.radius)} m about ({centre})"


@dataclass(frozen=True)
class Box(_Region):
    """All points from ``low`` to ``high``. Equal limits on an axis make a plane."""

    low: Point
    high: Point

    def __post_init__(self) -> None:
        object.__setattr__(self, "low", _point(self.low, "the region's lower corner"))
        object.__setattr__(self, "high", _point(self.high, "the region's upper corner"))
        if (extent(self) < 0).any():
            raise InputError(f"the region ({self}) runs backwards; put each lower limit first")
        if not extent(self).any():
            raise InputError("the region is a single point; widen it on at least one axis")

    @property
    def bounds(self) -> np.ndarray:
        """(2, 3): the lowest and highest coordinates."""
        return np.array([self.low, self.high])

    @property
    def is_flat(self) -> bool:
        """Whether it is a plane or a line."""
        return any(low == high for low, high in zip(self.low, self.high, strict=True))

    def project(self, points: np.ndarray) -> np.ndarray:
        """The nearest point of the region to each of (..., 3) points."""
        return np.clip(points, self.low, self.high)

    def on_boundary(self, points: np.ndarray) -> np.ndarray:
        """Whether each of (..., 3) points is on a face or beyond it. A flat axis has no faces."""
        beyond = (points <= self.low) | (points >= self.high)
        return np.asarray((beyond & (extent(self) > 0)).any(axis=-1))

    def blocked(self, points: np.ndarray, heading: np.ndarray) -> np.ndarray:
        """(..., 3, 3) projectors on the directions in which ``heading`` would leave the region."""
        leaving = (points <= self.low) & (heading <= 0) | (points >= self.high) & (heading >= 0)
        return leaving[..., None] * np.eye(3)

    def sample(self, rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
        """Uniformly drawn points, (*shape, 3)."""
        return rng.uniform(self.low, self.high, (*shape, 3))

    def to_dict(self) -> dict[str, Any]:
        """The JSON form, which ``as_region`` reads."""
        return {"low_m": list(self.low), "high_m": list(self.high)}

    def __str__(self) -> str:
        spans = zip("xyz", self.low, self.high, strict=True)
        return "box " + ", ".join(f"{n} {_short(a)}:{_short(b)}" for n, a, b in spans) + " m"


@dataclass(frozen=True)
class DoaRegion(Ball):
    """The space around a small array: a ball without its core of radius ``inner``.

    The outer surface stands for anything farther away, so a source there has not left the region.
    """

    inner: float

    @property
    def low(self) -> Point:
        """The lowest corner of its bounds."""
        return _point(self.bounds[0], "a corner")

    @property
    def high(self) -> Point:
        """The highest corner of its bounds."""
        return _point(self.bounds[1], "a corner")

    def _ranges(self, points: np.ndarray) -> np.ndarray:
        return np.linalg.norm(points - self.centre, axis=-1)

    def project(self, points: np.ndarray) -> np.ndarray:
        heading = np.where(self._ranges(points)[..., None] > 0, unit(points - self.centre), _UP)
        ranges = np.clip(self._ranges(points), self.inner, self.radius)
        return self.centre + heading * ranges[..., None]

    def moved(self, points: np.ndarray, step: np.ndarray) -> np.ndarray:
        """The step is taken in direction and inverse range, in which a far field is linear."""
        ranges, heading = self._ranges(points)[..., None], unit(points - self.centre)
        outward = (step * heading).sum(axis=-1, keepdims=True)
        inverse = np.clip(1 / ranges - outward / ranges**2, 1 / self.radius, 1 / self.inner)
        return self.centre + unit(heading + (step - outward * heading) / ranges) / inverse

    def on_boundary(self, points: np.ndarray) -> np.ndarray:
        return super().on_boundary(points) | self.pins(points)

    def pins(self, points: np.ndarray) -> np.ndarray:
        return self._ranges(points) <= self.inner * (1 + 1e-8)

    def blocked(self, points: np.ndarray, heading: np.ndarray) -> np.ndarray:
        normal = unit(points - self.centre)
        outward = (normal * heading).sum(axis=-1) > 0
        leaving = np.where(outward, super().on_boundary(points), self.pins(points))
        return (leaving[..., None] * normal)[..., None] * normal[..., None, :]

    def sample(self, rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
        """Points in any direction, at ranges where sources usually are: (*shape, 3)."""
        nearest = max(2 * self.inner, 0.3)
        ranges = np.minimum(nearest + rng.uniform(0, 1.2, (*shape, 1)), self.radius)
        return self.centre + ranges * unit(rng.normal(size=(*shape, 3)))

    def to_dict(self) -> dict[str, Any]:
        corners = {"low_m": list(self.low), "high_m": list(self.high)}
        return {**super().to_dict(), "inner_radius_m": self.inner, **corners}

    def __str__(self) -> str:
        return f"space {_short(self.inner)} to {_short(self.radius)} m from the array"


Region = Ball | Box

PAPER_REGION = Ball((0.0, 0.0, 0.0), 0.8)


def extent(region: Region) -> np.ndarray:
    """(3,) widths along the axes."""
    low, high = region.bounds
    return high - low


def contains(region: Region, points: np.ndarray) -> np.ndarray:
    """Whether each of (..., 3) points is in the region, to rounding."""
    return np.abs(region.project(points) - points).max(axis=-1) <= 1e-9 * extent(region).max()


def same_region(first: Region, second: Region) -> bool:
    """Whether both are the same shape in the same place, to 1e-4 of their size."""
    gap = np.abs(first.bounds - second.bounds).max()
    return type(first) is type(second) and bool(gap <= 1e-4 * extent(first).max())


def as_region(value: Any) -> Region:
    """A region from itself, from its JSON form, or from ((x0, x1), (y0, y1), (z0, z1))."""
    if isinstance(value, Ball | Box):
        return value
    if isinstance(value, dict) and {"centre_m", "radius_m", "inner_radius_m"} <= value.keys():
        inner = positive(value["inner_radius_m"], "the region's inner radius", "metres")
        return DoaRegion(value["centre_m"], value["radius_m"], inner)
    if isinstance(value, dict) and value.keys() == {"centre_m", "radius_m"}:
        return Ball(value["centre_m"], value["radius_m"])
    if isinstance(value, dict) and value.keys() == {"low_m", "high_m"}:
        return Box(value["low_m"], value["high_m"])
    spans = numeric(value, "the region")
    if spans.shape != (3, 2):
        raise InputError(
            f"the region has shape {spans.shape}; give ((x0, x1), (y0, y1), (z0, z1)) or a Ball"
        )
    return Box(tuple(spans[:, 0]), tuple(spans[:, 1]))


def around(array: Array) -> DoaRegion:
    """The space around an array, from just outside it."""
    reach = REACH if array.is_small else max(REACH, 20 * array.aperture)
    return DoaRegion(tuple(array.centre), reach, 0.6 * array.aperture)


def anywhere(array: Array) -> DoaRegion:
    """The space around an array, and among its microphones."""
    return DoaRegion(tuple(array.centre), around(array).radius, _NO_CORE)


def among(array: Array) -> Box:
    """The microphones' bounds, widened on every side by a quarter of the array's width."""
    margin = array.aperture / 4
    return Box(tuple(array.positions.min(0) - margin), tuple(array.positions.max(0) + margin))


def room_around(array: Array) -> Box:
    """Where talkers may be, inside and outside a wide array."""
    margin = (
        max(4.5 - array.aperture, 1.5, array.aperture / 4) if not array.is_small else array.aperture
    )
    return Box(tuple(array.positions.min(0) - margin), tuple(array.positions.max(0) + margin))


def room_of(array: Array) -> Box:
    """Return the room that microphones are spread over, which is a little wider than they are.

    It is as high as a usual room at least. Microphones at one height cannot tell up from down, so
    their room is on the positive side of them.
    """
    low = array.positions.min(axis=0) - _WALL_GAP
    high = array.positions.max(axis=0) + _WALL_GAP
    upright = np.argmin(high - low)
    lacking = max(_ROOM_HEIGHT - (high - low)[upright], 0)
    if array.dimensions < 3:
        low[upright] = array.positions[:, upright].max()
        high[upright] = low[upright] + _ROOM_HEIGHT
    else:
        low[upright] -= lacking / 2
        high[upright] += lacking / 2
    return Box(tuple(low), tuple(high))


def inside_or_ahead(array: Array) -> Region:
    """The ball just inside an array that surrounds a volume; otherwise a box in front of it.

    The front is the positive side of the axis along which the array is thinnest. The box starts
    half an aperture away and reaches three apertures or 5 m, whichever is more, ahead and aside.
    """
    microphones, sphere = array.positions, array.sphere
    centre = sphere[0] if sphere else array.centre
    radii = np.linalg.norm(microphones - centre, axis=1)
    if array.spread[2] > 0.3 * array.spread[0] and radii.min() > 0.4 * radii.max():
        return Ball(tuple(centre), 0.95 * radii.min())
    thickness = np.ptp(microphones, axis=0)
    front = np.flatnonzero(thickness <= thickness.min() + 1e-3 * array.aperture)[-1]
    reach = max(3 * array.aperture, 5.0)
    low, high = centre - reach, centre + reach
    low[front] = microphones[:, front].max() + array.aperture / 2
    return Box(tuple(low), tuple(high))


def lattice(region: Region, step: float, centred_cells: bool = False) -> np.ndarray:
    """(N, 3) points of a cubic lattice through the region's centre, inside the region.

    ``centred_cells`` shifts it by half a step, to the centres of its cells.
    """
    shift = 0.5 * centred_cells * (extent(region) >= step)
    reach = np.floor(extent(region) / (2 * step) + shift + 1e-9)
    if np.prod(2 * reach + 1) > limits.SEARCH_POINTS:
        raise InputError(
            f"a {step:g} m grid over the {region} has over {limits.SEARCH_POINTS:,} points; "
            "give a smaller region (--region)"
        )
    axes = [step * (np.arange(-n, n + 1) + s) for n, s in zip(reach, shift, strict=True)]
    offsets = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 3)
    points = region.bounds.mean(axis=0) + offsets
    return points[contains(region, points)]
