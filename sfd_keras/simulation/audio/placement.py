"""Where a scene's sources stand, which way they face, and where they walk.

The array's centre is the origin, and z is upward. Many lengths are given in *radii*, which are
multiples of the array's radius. A *place* is a position, and *level* means horizontal. *Spread*
microphones are distributed over a room or outdoors, with the sources among them.
"""

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.units import direction, unit
from sfd_keras.simulation.audio.arrays import DrawnArray, Use
from sfd_keras.simulation.audio.chance import Rng, happens, log_uniform
from sfd_keras.simulation.audio.rooms import Radiator
from sfd_keras.simulation.audio.shoebox import Shoebox

#: The probability that a source of a surrounding array is inside it, rather than around it.
_INSIDE_CHANCE = 0.9
#: Such a source is at most this many radii from the centre.
_INSIDE_RADII = 0.85
#: Its distance is a uniform draw to this power. A power of 1/3 would fill the ball evenly.
_INSIDE_EXPONENT = 0.4
#: Among spread microphones, a source may be this many radii beyond them along x and y.
_MARGIN_RADII = 0.2
#: It may be this far above or below them, in m.
_MARGIN_HEIGHT_M = 0.5
#: The probability that a source outdoors is high over the microphones, as a bird is.
_ALOFT_CHANCE = 0.3
#: It is never raised by more than this, in m.
_MAX_ALOFT_M = 120.0
#: The probability that the sources around a small array are all about level with it.
_LEVEL_CHANCE = 0.7
#: The probability that such a source is close by, rather than farther off.
_CLOSE_CHANCE = 0.85
#: A close source is drawn at least this far from the array's centre in m, and at least two radii.
#: The special arrangements below may then move it nearer.
_CLOSE_NEAREST_M = 0.5
#: It is at most this much farther than that, in m.
_CLOSE_SPAN_M = 2.2

#: The probability that the sources are only a few radii from a small open array, as at hydrophones.
_NEAR_CHANCE = 0.1
#: Only an array with more than this many microphones gets such near sources.
_NEAR_MICROPHONES = 4
#: The probability that the first source stands on the array's axis. From there it reaches all the
#: microphones of a small flat array or line nearly at once, and so resembles an electrical signal
#: that is common to all channels.
_AXIS_CHANCE = 0.12
#: The probability that the second source stands beside the first, as a talker does by a fan.
_BESIDE_CHANCE = 0.12
#: The relative standard deviations along x, y and z of the step from the first source to the
#: second, which make the step mostly horizontal.
_BESIDE_SHAPE = (1, 1, 0.4)

#: The number of places that are tried for all of a scene's sources together.
_TRIES = 60
#: The least RMS difference between two sources' relative path lengths, in radii. For distant
#: sources it is about 15° in the plane of a ring, and 19° about a ball.
_APART_RADII = 0.19
#: For a wide array it is enough if they differ by this many metres, plus the next number of radii.
_APART_WIDE_M = 0.02
#: The radii that are added to those metres.
_APART_WIDE_RADII = 0.06
#: A source keeps this far from each microphone, in m.
_CLEARANCE_M = 0.12
#: For a small array it is enough if it keeps this many radii from them.
_CLEARANCE_RADII = 0.4

#: The probability that a source is a monopole.
_MONOPOLE_CHANCE = 0.4
#: The bias of a source outside the array towards facing it. The source's front is a standard normal
#: vector plus this multiple of the unit vector towards the array.
_FACING_BIAS = 2.5
#: The probability that a directional source is mostly a dipole, ahead of an array or inside one.
_DIPOLE_CHANCE_CLOSE_UP = 0.15
#: The same probability with any other array.
_DIPOLE_CHANCE = 0.02
#: The number of positions from which a walking source sounds in turn.
_WALK_STATIONS = 4
#: The number of points that stand for an extended source.
_EXTENT_POINTS = 4


def _inside_array(rng: Rng, array: DrawnArray) -> np.ndarray:
    """Return a random (3,) place inside microphones that surround it."""
    outermost = unit(rng.normal(size=3)) * _INSIDE_RADII * array.radius
    return outermost * rng.random() ** _INSIDE_EXPONENT


def _among_microphones(rng: Rng, array: DrawnArray) -> np.ndarray:
    """Return a random (3,) place among spread microphones, or a little beyond them."""
    low = array.stated.min(axis=0)
    high = array.stated.max(axis=0)
    level_margin = _MARGIN_RADII * array.radius
    margin = [level_margin, level_margin, _MARGIN_HEIGHT_M]
    place = rng.uniform(low - margin, high + margin)
    if array.use is Use.OUTDOORS and happens(rng, _ALOFT_CHANCE):
        height_radii = log_uniform(rng, 0.05, 10.0)
        place[2] += min(array.radius * height_radii, _MAX_ALOFT_M)
    return place


def _ahead_of_array(rng: Rng, array: DrawnArray) -> np.ndarray:
    """Return a random (3,) place in front of an array that looks along y."""
    sideways_slope = rng.uniform(-0.8, 0.8)
    upward_slope = rng.uniform(-0.5, 0.5)
    radii_ahead = log_uniform(rng, 0.45, 7)
    return np.array([sideways_slope, 1, upward_slope]) * array.radius * radii_ahead


def _around_array(rng: Rng, array: DrawnArray, is_level: bool) -> np.ndarray:
    """Return a random (3,) place within a few metres of the array, and mostly a little above it."""
    if is_level:
        elevation_radians = rng.normal(0.15, 0.25)
    else:
        sine_of_elevation = rng.uniform(-0.7, 1)
        elevation_radians = np.arcsin(sine_of_elevation)
    if happens(rng, _CLOSE_CHANCE):
        nearest_m = max(_CLOSE_NEAREST_M, 2 * array.radius)
        distance_m = rng.uniform(nearest_m, nearest_m + _CLOSE_SPAN_M)
    else:
        distance_m = rng.uniform(2.5, 5)
    azimuth_radians = rng.uniform(0, 2 * np.pi)
    return distance_m * direction(np.array(azimuth_radians), np.array(elevation_radians))


def _candidate(rng: Rng, array: DrawnArray, is_level: bool) -> np.ndarray:
    """Return a random (3,) place of the kind that the array is used for."""
    if array.use is Use.INSIDE and happens(rng, _INSIDE_CHANCE):
        return _inside_array(rng, array)
    if array.use in (Use.ROOM, Use.OUTDOORS):
        return _among_microphones(rng, array)
    if array.use is Use.AHEAD:
        return _ahead_of_array(rng, array)
    return _around_array(rng, array, is_level)


def _on_axis(site: ArrayModel, place: np.ndarray) -> np.ndarray:
    """Return a (3,) place at the same distance, perpendicular to the array's line or plane."""
    main_axes = site.array.axes[: min(site.array.dimensions, 2)]
    along_array = place @ main_axes.T @ main_axes
    return unit(place - along_array) * np.linalg.norm(place)


def _beside(rng: Rng, place: np.ndarray) -> np.ndarray:
    """Return a random (3,) place near another one, and mostly at its height."""
    step_direction = unit(rng.normal(size=3) * _BESIDE_SHAPE)
    step_over_range = rng.uniform(0.3, 0.8)
    return place + step_direction * np.linalg.norm(place) * step_over_range


def _is_distinct(
    array: DrawnArray, site: ArrayModel, place: np.ndarray, others: list[np.ndarray]
) -> bool:
    """Return whether the array can resolve a (3,) place from each of some others."""
    min_difference = min(
        _APART_RADII * array.radius, _APART_WIDE_M + _APART_WIDE_RADII * array.radius
    )
    # The distance between two delay patterns is the RMS difference of their relative path lengths.
    patterns = site.delay_pattern(np.array([place, *others]))
    differences = np.linalg.norm(patterns[1:] - patterns[0], axis=1)
    return bool((differences > min_difference).all())


def draw_places(
    rng: Rng, array: DrawnArray, site: ArrayModel, room: Shoebox, count: int, on_circle: bool
) -> list[np.ndarray]:
    """Return random places that the array can resolve from each other, each (3,) in m.

    Args:
        rng: The source of the random draws.
        array: The array, whose use decides where its sources may be.
        site: The array model as it is stated, which decides what can be resolved.
        room: The room that must contain the places.
        count: The number of places that are wanted. There are fewer if the tries run out.
        on_circle: Whether the places around a small array are all equally far from it.
    """
    # Decide which special arrangements the scene has.
    is_level = happens(rng, _LEVEL_CHANCE)
    is_small_and_open = array.use is Use.AROUND and array.body.is_default
    may_be_near = is_small_and_open and len(array.stated) > _NEAR_MICROPHONES and not on_circle
    are_near = may_be_near and happens(rng, _NEAR_CHANCE)
    looks_outward = array.use in (Use.AROUND, Use.AHEAD)
    is_on_axis = looks_outward and happens(rng, _AXIS_CHANCE)
    has_neighbour = looks_outward and happens(rng, _BESIDE_CHANCE)

    clearance = min(_CLEARANCE_M, _CLEARANCE_RADII * array.radius)
    places: list[np.ndarray] = []
    for _ in range(_TRIES):
        if len(places) == count:
            break

        # Draw a place, and move it as those arrangements ask.
        place = _candidate(rng, array, is_level)
        if has_neighbour and len(places) == 1:
            place = _beside(rng, places[0])
        if on_circle and places and array.use is Use.AROUND:
            place = unit(place) * np.linalg.norm(places[0])
        if is_on_axis and not places:
            place = _on_axis(site, place)
        if are_near:
            distance_radii = log_uniform(rng, 0.7, 3.0)
            place = unit(place) * array.radius * distance_radii

        # Keep it if it is clear of the walls, of the microphones and of the earlier places.
        is_clear = np.linalg.norm(array.stated - place, axis=1).min() > clearance
        if room.holds(place) and is_clear and _is_distinct(array, site, place, places):
            places.append(place)
    return places


def draw_radiator(rng: Rng, array: DrawnArray, place: np.ndarray) -> Radiator:
    """Return a source with a random directivity: a monopole, a dipole or a beam.

    Args:
        rng: The source of the random draws.
        array: The array, whose use decides which directivities are likely.
        place: The source's position, (3,) in m.
    """
    if happens(rng, _MONOPOLE_CHANCE):
        return Radiator(place, unit(place), beaming=0.0, roughness=0.0)

    # A source outside the array mostly faces it, more or less. One within it faces any way.
    is_within_array = array.use in (Use.INSIDE, Use.ROOM, Use.OUTDOORS)
    bias = 0.0 if is_within_array else _FACING_BIAS
    facing = unit(rng.normal(size=3) - bias * unit(place))

    is_close_up = array.use in (Use.AHEAD, Use.INSIDE)
    if happens(rng, _DIPOLE_CHANCE_CLOSE_UP if is_close_up else _DIPOLE_CHANCE):
        dipole_share = rng.uniform(0.5, 1)
        return Radiator(place, facing, beaming=0.0, roughness=0.0, dipole_share=dipole_share)
    cardioid_exponent = rng.uniform(0.3, 2.5)
    roughness_radians = rng.uniform(0, 3)
    return Radiator(place, facing, beaming=cardioid_exponent, roughness=roughness_radians)


def draw_extent(rng: Rng, source: Radiator) -> list[Radiator]:
    """Return the points of an extended source, such as a panel or a jet.

    Args:
        rng: The source of the random draws.
        source: The source as one point. Its position becomes the mean of the points'.
    """
    deviation_over_range = log_uniform(rng, 0.015, 0.07)
    deviation_m = deviation_over_range * np.linalg.norm(source.position)
    offsets = deviation_m * rng.normal(size=(_EXTENT_POINTS, 3))
    stretch_by_axis = rng.uniform(0.2, 1.3, 3)
    offsets *= stretch_by_axis
    offsets -= offsets.mean(axis=0)
    return [source._replace(position=source.position + offset) for offset in offsets]


def draw_walk(rng: Rng, source: Radiator) -> list[Radiator]:
    """Return a source at successive places along a short, level arc around the array.

    Args:
        rng: The source of the random draws.
        source: The source at the middle of its walk.
    """
    arc_radians = rng.uniform(0.15, 0.6)
    sense = rng.choice([-1, 1])
    angles = np.linspace(-0.5, 0.5, _WALK_STATIONS) * (arc_radians * sense)

    # Turn the source's position about the z axis by each of those angles.
    x, y, z = source.position
    turned_xs = x * np.cos(angles) - y * np.sin(angles)
    turned_ys = x * np.sin(angles) + y * np.cos(angles)
    return [
        source._replace(position=np.array([turned_x, turned_y, z]))
        for turned_x, turned_y in zip(turned_xs, turned_ys, strict=True)
    ]
