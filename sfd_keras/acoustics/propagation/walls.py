"""Plane walls perpendicular to the axes, whose reflections are modelled by image sources."""

import functools
import itertools
import re
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from sfd_keras.acoustics.arrays import Array
from sfd_keras.acoustics.propagation.mirrors import Mirrors
from sfd_keras.acoustics.regions import Region
from sfd_keras.common.errors import InputError

#: The least distance of a source from a wall, in metres. On a hard wall itself the field's normal
#: derivative is zero, so a fit could not move a source off it.
_CLEARANCE = 1e-4
#: ``at_onset`` keeps the reflection of a wall that is nearer to the array's centre than this many
#: metres, or than half the array's width.
_ONSET_REACH = 0.25
#: The tolerance within which a microphone is flush with a wall, as a share of the array's width.
_FLUSH_SHARE = 1e-3
#: The allowance for rounding, in metres, before a point counts as behind a wall.
_ROUNDING_M = 1e-9


class Wall(NamedTuple):
    """One reflecting plane that is perpendicular to an axis."""

    axis: int  #: The axis that it is perpendicular to: 0 for x, 1 for y and 2 for z.
    at: float  #: Its coordinate on that axis, in m.
    factor: float = 1.0  #: The reflection factor, by which the reflected pressure is multiplied.

    def __str__(self) -> str:
        plane = f"{'xyz'[self.axis]}={self.at:g}"
        return plane if self.factor == 1 else f"{plane}:{self.factor:g}"


class _Mirroring(NamedTuple):
    """The reflection in one or more walls, which takes a point p to ``p * signs + shift``."""

    signs: np.ndarray  #: -1 on each axis that is mirrored, and 1 on the others, (3,).
    shift: np.ndarray  #: Twice each of those walls' positions, in m, (3,).
    factor: float  #: The product of their reflection factors.


def _as_wall(given: Any) -> Wall:
    """Return a checked wall from text such as "x=2.1:0.8", or a tuple such as ("x", 2.1, 0.8)."""
    if isinstance(given, Wall):
        return given
    try:
        axis_name, *numbers = re.split("[=:]", given) if isinstance(given, str) else given
        axis = ["x", "y", "z"].index(axis_name.strip().lower())
        wall = Wall(axis, *map(float, numbers))
        if np.isfinite(wall.at) and abs(wall.factor) <= 1:
            return wall
    except (ValueError, TypeError, AttributeError):
        # A wall that cannot be parsed gets the same message as one that is out of range.
        pass
    raise InputError(
        f"{given!s:.40} is no wall; give one like z=0, or like x=2.1:0.8 with a reflection factor "
        "from -1 to 1"
    )


@dataclass(frozen=True, init=False)
class Walls(Mirrors):
    """The propagation beside one to three plane walls, such as a floor or the corner of a room.

    Pass it as ``propagation=``, and the reflections count as part of each source's sound, and not
    as further sources. Each wall is infinite and perpendicular to an axis, and no two may be
    parallel. The sound is on the microphones' side. If they are flush with a wall, the sound is on
    the side of the search region.

    A wall has a position in m, in the microphones' coordinates, and a reflection factor from -1
    to 1 for the pressure, which is 1 unless given. So ``Walls("z=0", "x=2.1:0.8")`` is a hard floor
    at z = 0, with a wall at x = 2.1 m that returns 80 % of the pressure.
    ``Walls(z=0, x=(2.1, 0.8))`` is the same.

    Args:
        *walls: The walls, or one list of them. Each is text such as ``"z=0"`` or ``"x=2.1:0.8"``,
            or a tuple such as ``("x", 2.1, 0.8)``.
        **by_axis: Walls under the keywords ``x``, ``y`` and ``z``. Each is a position in m, or a
            pair of a position and a reflection factor.

    Raises:
        InputError: If there is no wall, if one cannot be read, or if two are parallel.
    """

    #: The walls. Each has an ``axis`` (0 to 2), a position ``at`` in m and a reflection ``factor``.
    walls: tuple[Wall, ...]
    #: For each wall, 1 if the sound is on its positive side and -1 if it is on the other. All are 0
    #: until ``placed`` sets them from the microphones' positions.
    sides: tuple[float, ...]

    name = "walls"
    forbidden = "behind a wall"

    def __init__(self, *walls: Any, **by_axis: Any) -> None:
        # A lone sequence is one wall if it holds a number, and otherwise a list of walls.
        if len(walls) == 1 and isinstance(walls[0], list | tuple):
            is_one_wall = any(isinstance(part, int | float) for part in walls[0])
            if not is_one_wall:
                walls = tuple(walls[0])

        # Read all walls alike, and drop any that is given twice.
        named = [(axis, *np.ravel(np.asarray(value, object))) for axis, value in by_axis.items()]
        distinct = tuple(dict.fromkeys(map(_as_wall, [*walls, *named])))
        if not distinct:
            raise InputError('no wall is given; give one like Walls("z=0")')
        for first, second in itertools.combinations(distinct, 2):
            if first.axis == second.axis:
                raise InputError(
                    f"the walls {first} and {second} are parallel, and so reflect without end; "
                    "keep the nearer one, and leave the other to --background diffuse"
                )
        object.__setattr__(self, "walls", distinct)
        object.__setattr__(self, "sides", (0.0,) * len(distinct))

    @functools.cached_property
    def _mirrorings(self) -> list[_Mirroring]:
        """The reflection in each combination of the walls. The first, in none, is direct sound."""
        mirrorings = [_Mirroring(np.ones(3), np.zeros(3), 1.0)]

        # Each wall mirrors all the images so far, and so doubles their number.
        for wall in self.walls:
            normal = np.eye(3)[wall.axis]
            wall_shift = 2 * wall.at * normal
            mirrorings += [
                _Mirroring(signs - 2 * normal, shift + wall_shift, factor * wall.factor)
                for signs, shift, factor in mirrorings
            ]
        return mirrorings

    def mirrored(self, receivers: np.ndarray) -> list[tuple[np.ndarray, float]]:
        return [(receivers * signs + shift, factor) for signs, shift, factor in self._mirrorings]

    def placed(self, array: Array, speed_of_sound: float, region: Region) -> Self:
        tolerance = _FLUSH_SHARE * array.aperture
        sides = []
        for wall in self.walls:
            heights = array.positions[:, wall.axis] - wall.at
            if heights.min() < -tolerance and heights.max() > tolerance:
                raise InputError(
                    f"there are microphones on both sides of the wall {wall}; check --wall, "
                    "which is in metres and in the geometry's coordinates"
                )

            # Microphones that are flush with the wall are on neither side, so the region decides.
            if np.abs(heights).max() <= tolerance:
                heights = region.bounds[:, wall.axis] - wall.at

            # The division lets one microphone off the wall decide, if all the others lie in it.
            is_negative_side = heights.mean() < -tolerance / len(array)
            sides.append(-1.0 if is_negative_side else 1.0)
        return self._with_sides(self.walls, tuple(sides))

    @classmethod
    def _with_sides(cls, walls: tuple[Wall, ...], sides: tuple[float, ...]) -> Self:
        """Return an instance with its ``sides`` set, for which the constructor has no argument."""
        placed = cls(*walls)
        object.__setattr__(placed, "sides", sides)
        return placed

    def at_onset(self, array: Array) -> Self:
        # A far wall still bounds the sources, so it is kept, with a reflection factor of zero.
        reach = max(_ONSET_REACH, array.aperture / 2)
        walls = []
        for wall in self.walls:
            is_near = abs(array.centre[wall.axis] - wall.at) < reach
            walls.append(wall._replace(factor=wall.factor * is_near))
        return self._with_sides(tuple(walls), self.sides)

    def confine(self, points: np.ndarray) -> np.ndarray:
        points = points.copy()
        for wall, side in zip(self.walls, self.sides, strict=True):
            heights = side * (points[..., wall.axis] - wall.at)
            lift = np.maximum(_CLEARANCE - heights, 0)
            points[..., wall.axis] += side * lift
        return points

    def solid(self, points: np.ndarray) -> np.ndarray:
        is_behind = [
            side * (points[..., wall.axis] - wall.at) < -_ROUNDING_M
            for wall, side in zip(self.walls, self.sides, strict=True)
        ]
        return np.any(is_behind, axis=0)

    def parameters(self) -> dict[str, Any]:
        walls = [
            {
                "axis": "xyz"[wall.axis],
                "position_m": wall.at,
                "reflection_factor": wall.factor,
            }
            for wall in self.walls
        ]
        return {"walls": walls}

    def __str__(self) -> str:
        noun = "walls" if len(self.walls) > 1 else "wall"
        return f"{noun} {', '.join(map(str, self.walls))}"
