"""Random shoebox rooms about an array, and the open air as a special case of one.

A room's *tail* is its diffuse reverberation, which follows the image sources. Its *flutter* is late
sound that arrives from one side only. ``rooms.py`` makes the impulse responses in these rooms.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sfd_keras.acoustics.units import unit
from sfd_keras.simulation.audio.arrays import DrawnArray, Use
from sfd_keras.simulation.audio.chance import Rng, happens, log_uniform

#: Sabine's constant in s/m.
SABINE_CONSTANT = 0.161
#: A source's place keeps this far from the walls, in m. Its walk or its extent may come nearer.
_WALL_CLEARANCE_M = 0.25

#: The sides of the smallest ordinary room, in m.
_SMALLEST_ROOM_M = (3.5, 3, 2.4)
#: The sides of the largest ordinary room, in m.
_LARGEST_ROOM_M = (9, 7, 3.8)
#: The probability that a room is a hall, whose sides are twice as long.
_HALL_CHANCE = 0.08
#: The limits, along x, y and z, on the share of a room's spare space that lies on the array's
#: negative side. They put the array near the room's middle, and rather low.
_SHARES_BELOW = ((0.2, 0.2, 0.2), (0.8, 0.8, 0.55))
#: The probability that a small array stands close to a wall.
_CLOSE_WALL_CHANCE = 0.5
#: The probability that a room is anechoic. It may still get a hard floor or a table.
_ANECHOIC_CHANCE = 0.08
#: In Sabine's formula an anechoic room has this reverberation time in seconds, in place of 0.
_ANECHOIC_T60 = 1e-3
#: The probability that the floor is hard where the sources are ahead of the array.
_HARD_FLOOR_CHANCE = 0.6
#: The probability that a small array stands on a table.
_TABLE_CHANCE = 0.15
#: The probability that the walls are rough, so that their reflections lose high frequencies and get
#: random phases.
_ROUGH_CHANCE = 0.45

#: The probability that a room has a flutter, where the sources are around or ahead of the array.
_FLUTTER_CHANCE = 0.4
#: The probability that a flutter keeps to one of the room's horizontal axes.
_AXIAL_CHANCE = 0.6
#: Its direction then deviates from that axis by about this angle, in radians.
_AXIAL_DEVIATION = 0.1

#: Outdoors, the lowest microphone is this high over the ground, in m.
_MAST_HEIGHT_M = 1.5
#: The open top of the box is this many of the array's radii above its centre.
_SKY_RADII = 5
#: The probability that a side or the ground reflects at all outdoors.
_OUTDOOR_REFLECTION_CHANCE = 0.3
#: The ``Shoebox.dullness`` outdoors, in dB.
_OUTDOOR_DULLNESS_DB = 3
#: The ``Shoebox.scattering`` outdoors, in radians.
_OUTDOOR_SCATTERING = 2


class Flutter(NamedTuple):
    """Late sound from one side, as between two bare walls, or from a corridor or a corner."""

    direction: np.ndarray  #: The unit vector towards where it comes from, (3,).
    spread: float  #: The standard deviation of its echoes about that direction, in radians.
    share: float  #: Its energy over that of the diffuse tail.


@dataclass(frozen=True, eq=False)
class Shoebox:
    """A shoebox room about an array at the origin."""

    corners: np.ndarray  #: The lowest and the highest coordinates, (2, 3) in m.
    #: The pressure reflection factor of the wall at each of those coordinates, (2, 3).
    reflections: np.ndarray
    t60: float  #: The tail's reverberation time in seconds, or 0 for no tail.
    table: float | None = None  #: The z coordinate of a table under the array, in m.
    #: The extra loss of each reflection at 8 kHz in dB, which is proportional to the frequency.
    dullness: float = 0.0
    scattering: float = 0.0  #: The standard deviation of a reflection's phase at 8 kHz, in radians.
    #: Outdoors, the tail's energy over the direct sound's. In a room it follows from the volume.
    tail_ratio: float | None = None
    flutter: Flutter | None = None  #: Any late sound that comes from one side.

    def holds(self, point: np.ndarray, clearance: float = _WALL_CLEARANCE_M) -> bool:
        """Return whether a point is inside the room, and clear of its walls.

        Args:
            point: A position, (3,) in m.
            clearance: The distance that it must keep from every wall, in m.
        """
        low, high = self.corners
        is_within = (point > low + clearance) & (point < high - clearance)
        return bool(is_within.all())


def _open_air(rng: Rng, array: DrawnArray) -> Shoebox:
    """Return distant walls and the ground, with a tail of sound scattered by trees or houses."""
    wall_distances_radii = rng.uniform(1.5, 4, (2, 3))
    corners = array.radius * wall_distances_radii * [[-1], [1]]
    corners[0, 2] = array.stated[:, 2].min() - _MAST_HEIGHT_M
    corners[1, 2] = _SKY_RADII * array.radius

    # Most sides are open, and the sky always is.
    wall_factors = rng.uniform(0, 0.5, (2, 3))
    is_reflecting = rng.random((2, 3)) < _OUTDOOR_REFLECTION_CHANCE
    reflections = wall_factors * is_reflecting
    reflections[1, 2] = 0

    tail_over_direct_energy = log_uniform(rng, 0.1, 5)
    t60_seconds = rng.uniform(0.2, 1.2)
    return Shoebox(
        corners,
        reflections,
        t60_seconds,
        dullness=_OUTDOOR_DULLNESS_DB,
        scattering=_OUTDOOR_SCATTERING,
        tail_ratio=tail_over_direct_energy,
    )


def _draw_flutter(rng: Rng) -> Flutter:
    """Return late sound that mostly travels along one of the room's horizontal axes."""
    x_or_y = np.eye(3)[rng.integers(2)]
    axis = x_or_y * rng.choice([-1, 1])
    deviation = _AXIAL_DEVIATION if happens(rng, _AXIAL_CHANCE) else 1.0
    direction = unit(axis + deviation * rng.normal(size=3))
    spread_radians = log_uniform(rng, 0.02, 0.25)
    share_of_tail_energy = log_uniform(rng, 0.02, 0.2)
    return Flutter(direction, spread_radians, share_of_tail_energy)


def _draw_walls(rng: Rng, array: DrawnArray) -> tuple[np.ndarray, np.ndarray]:
    """Return the lowest corner and the sides of a room around an array, each (3,) in m."""
    ordinary_size = rng.uniform(_SMALLEST_ROOM_M, _LARGEST_ROOM_M)
    size = 2 * ordinary_size if happens(rng, _HALL_CHANCE) else ordinary_size

    # The room grows if that is needed to leave some space about the array.
    extent = np.ptp(array.stated, axis=0)
    least_spare_m = rng.uniform(0.2, 1, 3)
    spare = np.maximum(size - extent, least_spare_m)

    # That space is split between the array's two sides. A small array may be close to a wall.
    spare_below = spare * rng.uniform(*_SHARES_BELOW)
    if array.use is Use.AROUND and happens(rng, _CLOSE_WALL_CHANCE):
        wall_distance_m = rng.uniform(0.1, 0.55)
        x_or_y = rng.integers(2)
        spare_below[x_or_y] = wall_distance_m
    return array.stated.min(axis=0) - spare_below, extent + spare


def _draw_reflections(rng: Rng, array: DrawnArray, size: np.ndarray, t60: float) -> np.ndarray:
    """Return the (2, 3) factors of the walls of a room with (3,) sides in m and a T60 in s."""
    # The walls absorb what Sabine's formula asks for, and some absorb more than others. The rolled
    # product sums the areas of three walls, each of which has an opposite one. The absorption is a
    # share of the energy, so a square root gives the factor on the pressure.
    area = 2 * (size @ np.roll(size, 1))
    absorption = SABINE_CONSTANT * size.prod() / (area * max(t60, _ANECHOIC_T60))
    log_absorption_deviation = rng.uniform(0, 0.7)
    unevenness = np.exp(rng.normal(0, log_absorption_deviation, (2, 3)))
    reflections = np.sqrt(1 - np.minimum(absorption * unevenness, 1))
    if array.use is Use.AHEAD and happens(rng, _HARD_FLOOR_CHANCE):
        floor_factor = rng.uniform(0.85, 1)
        reflections[0, 2] = floor_factor
    return reflections


def draw_room(rng: Rng, array: DrawnArray) -> Shoebox:
    """Return a random room around an array, or the open air for an outdoor one.

    Args:
        rng: The source of the random draws.
        array: The array, whose use decides what kinds of room it may be in.
    """
    if array.use is Use.OUTDOORS:
        return _open_air(rng, array)
    low, size = _draw_walls(rng, array)
    t60_seconds = 0.0 if happens(rng, _ANECHOIC_CHANCE) else rng.uniform(0.12, 0.85)
    reflections = _draw_reflections(rng, array, size, t60_seconds)

    # Decide what else the room has besides its bare walls.
    has_table = array.use is Use.AROUND and happens(rng, _TABLE_CHANCE)
    is_rough = happens(rng, _ROUGH_CHANCE)
    may_flutter = t60_seconds > 0 and array.use in (Use.AROUND, Use.AHEAD)
    has_flutter = may_flutter and happens(rng, _FLUTTER_CHANCE)

    table_z = None
    if has_table:
        height_over_table_m = log_uniform(rng, 0.02, 0.45)
        table_z = array.stated[:, 2].min() - height_over_table_m
    dullness_db = rng.uniform(0, 4)
    scattering_radians = rng.uniform(0, 1.5)
    return Shoebox(
        corners=np.array([low, low + size]),
        reflections=reflections,
        t60=t60_seconds,
        table=table_z,
        dullness=dullness_db if is_rough else 0.0,
        scattering=scattering_radians if is_rough else 0.0,
        flutter=_draw_flutter(rng) if has_flutter else None,
    )
