"""Plane walls square to the axes, by image sources."""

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

#: On a hard wall the field does not change with the distance from it, and a fit could not leave.
_CLEARANCE = 1e-4
#: The reflection from a wall within this many metres of the array is part of an onset.
_PROMPT = 0.25


class Wall(NamedTuple):
    """The plane where coordinate ``axis`` equals ``at`` metres."""

    axis: int
    at: float
    factor: float = 1.0

    def __str__(self) -> str:
        return f"{'xyz'[self.axis]}={self.at:g}" + f":{self.factor:g}" * (self.factor != 1)


def _wall(given: Any) -> Wall:
    if isinstance(given, Wall):
        return given
    try:
        name, *numbers = re.split("[=:]", given) if isinstance(given, str) else given
        wall = Wall(["x", "y", "z"].index(name.strip().lower()), *map(float, numbers))
        if np.isfinite(wall.at) and abs(wall.factor) <= 1:
            return wall
    except (ValueError, TypeError, AttributeError):
        pass
    raise InputError(
        f"{given!s:.40} is no wall; give one like z=0, or like x=2.1:0.8 with a reflection factor "
        "from -1 to 1"
    )


@dataclass(frozen=True, init=False)
class Walls(Mirrors):
    """Perpendicular walls: ``Walls("z=0", "x=2.1:0.8")`` or ``Walls(z=0, x=(2.1, 0.8))``.

    Each has a position in m and a pressure reflection factor, which is 1 unless given. The sound
    is on the microphones' side.
    """

    walls: tuple[Wall, ...]
    sides: tuple[float, ...]  #: for each wall, +1 if the sound is on its positive side, else -1
    name = "walls"
    forbidden = "behind a wall"

    def __init__(self, *walls: Any, **by_axis: Any) -> None:
        if len(walls) == 1 and isinstance(walls[0], list | tuple):
            one = any(isinstance(part, int | float) for part in walls[0])
            walls = walls if one else tuple(walls[0])
        named = [(axis, *np.ravel(np.asarray(value, object))) for axis, value in by_axis.items()]
        checked = tuple(dict.fromkeys(map(_wall, [*walls, *named])))
        if not checked:
            raise InputError('no wall is given; give one like Walls("z=0")')
        for first, second in itertools.combinations(checked, 2):
            if first.axis == second.axis:
                raise InputError(
                    f"the walls {first} and {second} are parallel, and so reflect without end; "
                    "keep the nearer one, and leave the other to --background diffuse"
                )
        object.__setattr__(self, "walls", checked)
        object.__setattr__(self, "sides", (0.0,) * len(checked))

    @functools.cached_property
    def _images(self) -> list[tuple[np.ndarray, np.ndarray, float]]:
        """The signs, shift and factor of each image, the direct path first."""
        images = [(np.ones(3), np.zeros(3), 1.0)]
        for wall in self.walls:
            along = np.eye(3)[wall.axis]
            images += [
                (signs - 2 * along, shift + 2 * wall.at * along, factor * wall.factor)
                for signs, shift, factor in images
            ]
        return images

    def mirrored(self, receivers: np.ndarray) -> list[tuple[np.ndarray, float]]:
        return [(receivers * signs + shift, factor) for signs, shift, factor in self._images]

    def placed(self, array: Array, speed_of_sound: float, region: Region) -> Self:
        sides, slack = [], 1e-3 * array.aperture
        for wall in self.walls:
            heights = array.positions[:, wall.axis] - wall.at
            if heights.min() < -slack and heights.max() > slack:
                raise InputError(
                    f"there are microphones on both sides of the wall {wall}; check --wall, "
                    "which is in metres and in the geometry's coordinates"
                )
            if np.abs(heights).max() <= slack:  # they are set into the wall
                heights = region.bounds[:, wall.axis] - wall.at
            sides.append(-1.0 if heights.mean() < -slack / len(array) else 1.0)
        return self._with(self.walls, tuple(sides))

    @classmethod
    def _with(cls, walls: tuple[Wall, ...], sides: tuple[float, ...]) -> Self:
        placed = cls(*walls)
        object.__setattr__(placed, "sides", sides)
        return placed

    def at_onset(self, array: Array) -> Self:
        reach = max(_PROMPT, array.aperture / 2)
        walls = (
            w._replace(factor=w.factor * (abs(array.centre[w.axis] - w.at) < reach))
            for w in self.walls
        )
        return self._with(tuple(walls), self.sides)

    def confine(self, points: np.ndarray) -> np.ndarray:
        points = points.copy()
        for wall, side in zip(self.walls, self.sides, strict=True):
            short = np.maximum(_CLEARANCE - side * (points[..., wall.axis] - wall.at), 0)
            points[..., wall.axis] += side * short
        return points

    def solid(self, points: np.ndarray) -> np.ndarray:
        pairs = zip(self.walls, self.sides, strict=True)
        return np.any([side * (points[..., w.axis] - w.at) < -1e-9 for w, side in pairs], axis=0)

    def parameters(self) -> dict[str, Any]:
        keys = ("axis", "position_m", "reflection_factor")
        rows = (("xyz"[wall.axis], wall.at, wall.factor) for wall in self.walls)
        return {"walls": [dict(zip(keys, row, strict=True)) for row in rows]}

    def __str__(self) -> str:
        return f"wall{'s' * (len(self.walls) > 1)} {', '.join(map(str, self.walls))}"
