"""Talkers in pyroomacoustics' rooms, on which the networks for recordings are scored.

These scenes do not come from the training scenes' simulator: the rooms are another library's, and
the voices are recordings or another synthesiser's. A *talk* is one such scene. Its talkers are
either around a small array, or inside a sphere of microphones like that of Matsuda and Otani
(2023). The constants are choices that define the test, and are not derived.

In shapes, S counts talkers, M microphones and N samples.
"""

import itertools
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from sfd_keras.acoustics.array_model import array_model_of
from sfd_keras.acoustics.arrays import array_of
from sfd_keras.acoustics.regions import Box, contains
from sfd_keras.acoustics.spherical_design import fibonacci_spiral
from sfd_keras.acoustics.units import azimuth_deg, direction, unit
from sfd_keras.common.errors import InputError
from sfd_keras.simulation import sounds
from sfd_keras.simulation.rooms import Room
from sfd_keras.simulation.scenes import SeedStream

#: The sample rate of every talk, in Hz.
RATE = 16_000
#: The length of every talk, in seconds.
_TALK_SECONDS = 4
#: The SNR in dB: the mixture's power over that of the added white noise.
_SNR_DB = 25.0
#: The largest difference between the talkers' direct levels at the array, in dB.
_LEVEL_SPREAD_DB = 6.0
#: A recorded voice is played at one of these speeds, so that a few recordings give many voices.
_VOICE_SPEEDS = (0.88, 0.94, 1.0, 1.06, 1.12)
#: The range of how far a fan's level is under the loudest talker's, in dB.
_FAN_UNDER_DB = (18.0, 25.0)
#: The pole of the first-order low-pass filter that turns white noise into a fan's sound.
_FAN_POLE = 0.9

#: The smallest room's length, width and height, in m.
_SMALLEST_ROOM_M = (5.0, 4.0, 2.6)
#: The largest room's length, width and height, in m.
_LARGEST_ROOM_M = (8.0, 6.0, 3.4)
#: The range of the rooms' reverberation times, in seconds.
_T60_RANGE = (0.25, 0.7)
#: Image sources are summed up to this order, which reaches about 0.25 s into the decay.
_IMAGE_ORDER = 30
#: The array's minimum x, y and z from the room's lowest corner, as shares of the room's sides.
_MIN_ARRAY_SHARES = (0.35, 0.35, 0.42)
#: The array's maximum x, y and z, in the same terms.
_MAX_ARRAY_SHARES = (0.65, 0.65, 0.5)
#: The range of a close wall's distance from the array, in m.
_CLOSE_WALL_RANGE_M = (0.2, 0.5)

#: The maximum number of talkers around a small array.
_MAX_TALKERS_AROUND = 4
#: The range of their distances from it, in m.
_DISTANCE_RANGE_M = (1.0, 2.2)
#: The range of their elevations, in degrees.
_ELEVATION_RANGE_DEG = (0.0, 30.0)
#: Their minimum separation in azimuth, from each other and from a line array's axis, in degrees.
_MIN_APART_DEG = 25.0

#: The number of microphones on the sphere, whose radius is 1 m.
_SPHERE_MICROPHONES = 20
#: The maximum number of talkers inside the sphere.
_MAX_TALKERS_INSIDE = 3
#: Their maximum distance from the sphere's centre, in m.
_INSIDE_RADIUS_M = 0.8
#: Their minimum distance from each other, in m.
_MIN_APART_M = 0.3


def _ring(count: int, radius: float) -> np.ndarray:
    """Return the positions of ``count`` microphones on a horizontal circle, (count, 3) in m."""
    azimuths = 2 * np.pi * np.arange(count) / count
    return radius * direction(azimuths, np.zeros(count))


#: The corners of a cube about the origin, (8, 3). The four with x·y·z > 0 make a tetrahedron.
_CORNERS = np.array(list(itertools.product([-1.0, 1.0], repeat=3)))
#: The small arrays' microphone positions in m, (M, 3), by name.
SMALL_ARRAYS = {
    "ring of 4": _ring(4, 0.032),
    "ring of 6": _ring(6, 0.046),
    "line of 8": np.linspace(-0.14, 0.14, 8)[:, None] * [1, 0, 0],
    "tetrahedron": 0.035 * _CORNERS[_CORNERS.prod(axis=1) > 0],
    "20 cm cube": 0.1 * _CORNERS,
}
#: The name of the array that has its talkers inside it.
SPHERE = "sphere of 20"
#: Besides its talkers, a scene has nothing, a wall close to the array, or a faint fan.
CONDITIONS = ("plain", "wall", "fan")


@dataclass(frozen=True, eq=False)
class Talk:
    """A recording of talkers who all speak at once. The array is at the origin."""

    array: str  #: The array's name: a key of ``SMALL_ARRAYS``, or ``SPHERE``.
    condition: str  #: One of ``CONDITIONS``.
    microphones: np.ndarray  #: The microphones' positions in m, (M, 3).
    positions: np.ndarray  #: The talkers' positions in m, (S, 3).
    samples: np.ndarray  #: The recording at ``RATE``, (N, M).


def read_voices(folder: Path) -> list[np.ndarray]:
    """Return the samples of each WAV and FLAC file in a folder, at ``RATE``.

    Args:
        folder: A folder of dry speech. Its subfolders are not searched.
    """
    paths = sorted(path for path in folder.glob("*") if path.suffix.lower() in (".wav", ".flac"))
    if not paths:
        raise InputError(f"{folder} holds no WAV or FLAC file; give a folder of dry speech")
    return [sounds.from_file(path, RATE) for path in paths]


def _draw_speech(
    rng: np.random.Generator, voices: list[np.ndarray], count: int
) -> list[np.ndarray]:
    """Return ``count`` talkers' signals, each (N,). Without recorded voices they are synthetic."""
    from scipy.signal import resample

    length = _TALK_SECONDS * RATE
    if not voices:
        return [sounds.speech(rng, length, RATE) for _ in range(count)]

    # Recordings are reused only if there are too few. Each talker gets a different speed.
    voice_indices = np.resize(rng.permutation(len(voices)), count)
    speeds = rng.permutation(_VOICE_SPEEDS)
    utterances = []
    for index, speed in zip(voice_indices, speeds, strict=False):
        voice = resample(voices[index], int(len(voices[index]) / speed))

        # The voice starts anywhere, and is cut or repeated to the talk's length.
        shifted = np.roll(voice, rng.integers(len(voice)))
        utterances.append(np.resize(shifted, length))
    return utterances


def _at_random_levels(rng: np.random.Generator, utterances: list[np.ndarray]) -> list[np.ndarray]:
    """Return the talkers' sounds at random levels, of which the highest has an RMS of 1."""
    levels_db = rng.uniform(-_LEVEL_SPREAD_DB, 0, len(utterances))
    gains = 10 ** ((levels_db - levels_db.max()) / 20)
    return [gain * sound / sound.std() for gain, sound in zip(gains, utterances, strict=True)]


def _draw_fan(rng: np.random.Generator) -> np.ndarray:
    """Return the sound of a fan, at a random level under the loudest talker's, (N,)."""
    from scipy.signal import lfilter

    white_noise = rng.normal(size=_TALK_SECONDS * RATE)
    fan = lfilter([1], [1, -_FAN_POLE], white_noise)
    under_db = rng.uniform(*_FAN_UNDER_DB)
    return fan / fan.std() * 10 ** (-under_db / 20)


def _draw_room(rng: np.random.Generator, has_close_wall: bool) -> Room:
    """Return a random room about the origin. A close wall is the one towards -y."""
    size = rng.uniform(_SMALLEST_ROOM_M, _LARGEST_ROOM_M)
    array_from_corner = size * rng.uniform(_MIN_ARRAY_SHARES, _MAX_ARRAY_SHARES)
    if has_close_wall:
        array_from_corner[1] = rng.uniform(*_CLOSE_WALL_RANGE_M)
    walls = Box(tuple(-array_from_corner), tuple(size - array_from_corner))
    t60 = rng.uniform(*_T60_RANGE)
    return Room(walls, t60, _IMAGE_ORDER)


def _draw_around(rng: np.random.Generator, room: Room, count: int, is_line: bool) -> np.ndarray:
    """Return (count, 3) positions in m around the origin, with well separated azimuths."""
    while True:
        # A line array along x resolves only the angle to its axis. So its talkers are in the
        # horizontal plane, on the side of +y.
        if is_line:
            azimuths = rng.uniform(_MIN_APART_DEG, 180 - _MIN_APART_DEG, count)
        else:
            azimuths = rng.uniform(0, 360, count)

        # A line's elevations are drawn too, since all later draws of a seed depend on that.
        elevations = rng.uniform(*_ELEVATION_RANGE_DEG, count)
        if is_line:
            elevations = np.zeros(count)
        places = direction(np.radians(azimuths), np.radians(elevations))
        places *= rng.uniform(*_DISTANCE_RANGE_M, (count, 1))

        # The diagonal is each place's gap to itself, and is raised so that it passes.
        differences_deg = azimuth_deg(places)[:, None] - azimuths
        gaps_deg = np.abs((differences_deg + 180) % 360 - 180)
        are_apart = (gaps_deg + 360 * np.eye(count) >= _MIN_APART_DEG).all()
        if are_apart and contains(room.inside, places).all():
            return places


def _draw_inside(rng: np.random.Generator, count: int) -> np.ndarray:
    """Return (count, 3) well separated positions in m, uniform in a ball inside the sphere."""
    while True:
        # The cube root spreads the places evenly over the volume.
        directions = unit(rng.normal(size=(count, 3)))
        radius_shares = np.cbrt(rng.random((count, 1)))
        places = _INSIDE_RADIUS_M * directions * radius_shares

        # The diagonal is each place's gap to itself, and is raised so that it passes.
        gaps = np.linalg.norm(places[:, None] - places, axis=-1)
        if (gaps + np.eye(count) >= _MIN_APART_M).all():
            return places


def _record(
    rng: np.random.Generator,
    room: Room,
    microphones: np.ndarray,
    places: np.ndarray,
    source_sounds: list[np.ndarray],
) -> np.ndarray:
    """Return the recording of some sounds in a room, each from its place, in noise, (N, M)."""
    from scipy.signal import oaconvolve

    site = array_model_of(array_of(microphones))
    length = _TALK_SECONDS * RATE
    mixture = np.zeros((len(microphones), length))
    for place, sound in zip(places, source_sounds, strict=True):
        # This gain undoes the 1/r spreading, so that the direct sound's mean power over the
        # microphones does not depend on the source's distance.
        distances = site.paths(place[None])
        gain = np.mean(distances**-2.0) ** -0.5
        responses = room.responses(site, place, RATE)
        at_microphones = oaconvolve(gain * sound[None], responses, axes=1)
        mixture += at_microphones[:, :length]
    noise = rng.normal(size=mixture.shape) * mixture.std() * 10 ** (-_SNR_DB / 20)
    return (mixture + noise).T.astype(np.float32)


def small_array_talk(
    index: int, voices: list[np.ndarray], seed: int = 0, stream: SeedStream = SeedStream.TEST
) -> Talk:
    """Return one scene of 1 to 4 talkers around a small array.

    Args:
        index: The scene's number. Any 60 in a row have each combination of an array, a number of
            talkers and a condition once.
        voices: Dry speech at ``RATE``. With none, the voices are synthetic.
        seed: The seed of the room, the positions and the sounds.
        stream: The scene's purpose, such as testing. Each purpose has its own random numbers.
    """
    rng = np.random.default_rng([stream, seed, index, 0])
    array_name = list(SMALL_ARRAYS)[index % len(SMALL_ARRAYS)]
    condition = CONDITIONS[index % len(CONDITIONS)]
    count = 1 + index % _MAX_TALKERS_AROUND
    microphones = SMALL_ARRAYS[array_name]
    is_line = array_of(microphones).dimensions == 1

    room = _draw_room(rng, has_close_wall=condition == "wall")
    talker_places = _draw_around(rng, room, count, is_line)
    source_sounds = _at_random_levels(rng, _draw_speech(rng, voices, count))

    # A fan sounds in the room too, but is not among the talkers that a method should find.
    source_places = talker_places
    if condition == "fan":
        source_sounds.append(_draw_fan(rng))
        fan_place = _draw_around(rng, room, 1, is_line=False)
        source_places = np.vstack([talker_places, fan_place])
    samples = _record(rng, room, microphones, source_places, source_sounds)
    return Talk(array_name, condition, microphones, talker_places, samples)


def sphere_talk(
    index: int, voices: list[np.ndarray], seed: int = 0, stream: SeedStream = SeedStream.TEST
) -> Talk:
    """Return one scene of 1 to 3 talkers inside a sphere of 20 microphones, of radius 1 m.

    Args:
        index: The scene's number. Any three in a row have each number of talkers once.
        voices: Dry speech at ``RATE``. With none, the voices are synthetic.
        seed: The seed of the room, the positions and the sounds.
        stream: The scene's purpose, such as testing. Each purpose has its own random numbers.
    """
    # The seed's last number keeps these draws apart from those of ``small_array_talk``.
    rng = np.random.default_rng([stream, seed, index, 1])
    microphones = fibonacci_spiral(_SPHERE_MICROPHONES)
    microphones -= microphones.mean(axis=0)
    count = 1 + index % _MAX_TALKERS_INSIDE

    room = _draw_room(rng, has_close_wall=False)
    talker_places = _draw_inside(rng, count)
    source_sounds = _at_random_levels(rng, _draw_speech(rng, voices, count))
    samples = _record(rng, room, microphones, talker_places, source_sounds)
    return Talk(SPHERE, "plain", microphones, talker_places, samples)
