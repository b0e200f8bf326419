"""Where a scene's sources stand, which way they face, and where they walk."""

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.units import direction, unit
from sfd_keras.simulation.audio.arrays import DrawnArray, Use
from sfd_keras.simulation.audio.chance import Rng, happens, log_uniform
from sfd_keras.simulation.audio.rooms import Radiator, Shoebox

#: Two sources' patterns differ by this share of the array's radius, which is about 17°,
_APART_RADII = 0.19
#: or, if that is less, by so many metres and this smaller share.
_APART_METRES, _APART_WIDE_RADII = 0.02, 0.06
#: So many places are tried for a scene's sources.
_TRIES = 60
#: A source keeps so far from each microphone in m, or this share of the array's radius if less.
_CLEARANCE, _CLEARANCE_RADII = 0.12, 0.4
#: So often the sources are only so many radii from a small open array, as at hydrophones.
_NEAR_CHANCE, _NEAR_RADII = 0.1, (0.7, 3.0)
#: So often a source outdoors is over the microphones, as a bird is, by such a share of the radius.
_ALOFT_CHANCE, _ALOFT_RADII = 0.3, (0.05, 10.0)
#: It is never higher than so many metres.
_HIGHEST = 120.0
#: So often a source stands on the array's axis, where it has no lags, as a common signal has none.
_AXIS_CHANCE = 0.12
#: So often the second source stands beside the first, as a talker does by a fan.
_BESIDE_CHANCE = 0.12
#: It is then such a share of the first one's range from it.
_BESIDE_SHARES = (0.3, 0.8)
#: The way to it has these deviations along x, y and z, so it is mostly level.
_BESIDE_SHAPE = (1, 1, 0.4)
#: A walker is heard from so many places in turn.
_STATIONS = 4
#: A source with a size sounds from so many points. Their deviation is such a share of its range.
_POINTS, _SIZE_SHARES = 4, (0.015, 0.07)


def _candidate(rng: Rng, rig: DrawnArray, is_level: bool) -> np.ndarray:
    """Return a (3,) place of the kind that the array is used for."""
    if rig.use is Use.INSIDE and happens(rng, 0.9):
        outermost = unit(rng.normal(size=3)) * 0.85 * rig.radius
        return outermost * rng.random() ** 0.4
    if rig.use in (Use.ROOM, Use.OUTDOORS):
        low = rig.stated.min(axis=0)
        high = rig.stated.max(axis=0)
        margin = [0.2 * rig.radius, 0.2 * rig.radius, 0.5]
        place = rng.uniform(low - margin, high + margin)
        if rig.use is Use.OUTDOORS and happens(rng, _ALOFT_CHANCE):
            place[2] += min(rig.radius * log_uniform(rng, *_ALOFT_RADII), _HIGHEST)
        return place
    if rig.use is Use.AHEAD:
        ray = np.array([rng.uniform(-0.8, 0.8), 1, rng.uniform(-0.5, 0.5)])
        radii_ahead = log_uniform(rng, 0.45, 7)
        return ray * rig.radius * radii_ahead

    # Around a small array, most sources are within a few metres and a little above it.
    elevation = rng.normal(0.15, 0.25) if is_level else np.arcsin(rng.uniform(-0.7, 1))
    nearest = max(0.5, 2 * rig.radius)
    distance = rng.uniform(nearest, nearest + 2.2) if happens(rng, 0.85) else rng.uniform(2.5, 5)
    return distance * direction(np.array(rng.uniform(0, 2 * np.pi)), np.array(elevation))


def _on_axis(site: ArrayModel, place: np.ndarray) -> np.ndarray:
    """Return a (3,) place at the same distance, but square to a line or to a flat array."""
    along = site.array.axes[: min(site.array.dimensions, 2)]
    return unit(place - place @ along.T @ along) * np.linalg.norm(place)


def _beside(rng: Rng, place: np.ndarray) -> np.ndarray:
    """Return a (3,) place near another one, and mostly at its height."""
    way = unit(rng.normal(size=3) * _BESIDE_SHAPE)
    return place + way * np.linalg.norm(place) * rng.uniform(*_BESIDE_SHARES)


def draw_places(
    rng: Rng, rig: DrawnArray, site: ArrayModel, room: Shoebox, count: int, on_circle: bool
) -> list[np.ndarray]:
    """Return up to so many (3,) places in the room, which the array can tell from each other.

    With ``on_circle``, those around a small array are all equally far from it.
    """
    apart = min(_APART_RADII * rig.radius, _APART_METRES + _APART_WIDE_RADII * rig.radius)
    is_level = happens(rng, 0.7)
    is_open = rig.use is Use.AROUND and rig.body.is_default and len(rig.stated) > 4
    are_near = is_open and not on_circle and happens(rng, _NEAR_CHANCE)
    is_on_axis = rig.use in (Use.AROUND, Use.AHEAD) and happens(rng, _AXIS_CHANCE)
    has_neighbour = rig.use in (Use.AROUND, Use.AHEAD) and happens(rng, _BESIDE_CHANCE)
    clearance = min(_CLEARANCE, _CLEARANCE_RADII * rig.radius)
    places: list[np.ndarray] = []
    for _ in range(_TRIES):
        if len(places) == count:
            break
        place = _candidate(rng, rig, is_level)
        if has_neighbour and len(places) == 1:
            place = _beside(rng, places[0])
        if on_circle and places and rig.use is Use.AROUND:
            place = unit(place) * np.linalg.norm(places[0])
        if is_on_axis and not places:
            place = _on_axis(site, place)
        if are_near:
            place = unit(place) * rig.radius * log_uniform(rng, *_NEAR_RADII)
        is_clear = np.linalg.norm(rig.stated - place, axis=1).min() > clearance
        if room.holds(place) and is_clear:
            patterns = site.pattern(np.array([place, *places]))
            if (np.linalg.norm(patterns[1:] - patterns[0], axis=1) > apart).all():
                places.append(place)
    return places


def draw_radiator(rng: Rng, rig: DrawnArray, place: np.ndarray) -> Radiator:
    """Return a source at a place. Outside the array it mostly faces the array, more or less."""
    if happens(rng, 0.4):
        return Radiator(place, unit(place), beaming=0.0, roughness=0.0)
    toward = 0.0 if rig.use in (Use.INSIDE, Use.ROOM, Use.OUTDOORS) else 2.5
    facing = unit(rng.normal(size=3) - toward * unit(place))
    if happens(rng, 0.15 if rig.use in (Use.AHEAD, Use.INSIDE) else 0.02):
        return Radiator(place, facing, beaming=0.0, roughness=0.0, dipole_share=rng.uniform(0.5, 1))
    return Radiator(place, facing, beaming=rng.uniform(0.3, 2.5), roughness=rng.uniform(0, 3))


def points(rng: Rng, source: Radiator) -> list[Radiator]:
    """Return the points of a source that has a size, as a panel or a jet has, about its place."""
    deviation = log_uniform(rng, *_SIZE_SHARES) * np.linalg.norm(source.position)
    offsets = deviation * rng.normal(size=(_POINTS, 3)) * rng.uniform(0.2, 1.3, 3)
    offsets -= offsets.mean(axis=0)
    return [source._replace(position=source.position + offset) for offset in offsets]


def stations(rng: Rng, source: Radiator) -> list[Radiator]:
    """Return the source at places along a short walk around the array, about its own place."""
    x, y, z = source.position
    walked_radians = rng.uniform(0.15, 0.6) * rng.choice([-1, 1])
    turns = np.linspace(-0.5, 0.5, _STATIONS) * walked_radians
    xs = x * np.cos(turns) - y * np.sin(turns)
    ys = x * np.sin(turns) + y * np.cos(turns)
    return [source._replace(position=np.array([*at, z])) for at in zip(xs, ys, strict=True)]
