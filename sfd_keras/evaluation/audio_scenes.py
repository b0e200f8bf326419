"""Talkers in pyroomacoustics' rooms, on which the networks for recordings are scored.

They share no code with the training scenes: the rooms are another library's, and the voices are
recordings or another synthesiser's.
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

RATE = 16_000
SECONDS = 4
#: The range of the rooms' reverberation times, in seconds.
T60 = (0.25, 0.7)
#: The white noise is so many dB under the sound.
SNR_DB = 25.0
#: The talkers' levels at the array differ by up to so many dB, and a fan is so many under them.
_LEVEL_RANGE_DB, _FAN_DB = 6.0, (18.0, 25.0)
#: Talkers are so far from a small array in m, so high in degrees, and so many degrees apart.
_DISTANCES, _ELEVATIONS, _APART_DEG = (1.0, 2.2), (0.0, 30.0), 25.0
#: A close wall is so far from the array, in m.
_CLOSE_WALL = (0.2, 0.5)
#: Talkers keep so far from the centre of the sphere of 1 m, and so far from each other, in m.
_INSIDE, _APART = 0.8, 0.3
_SMALLEST_ROOM, _LARGEST_ROOM = (5.0, 4.0, 2.6), (8.0, 6.0, 3.4)
#: The array stands between these shares of the room's sides.
_ARRAY_PLACES = (0.35, 0.35, 0.42), (0.65, 0.65, 0.5)
#: A fan is white noise through a low-pass filter with this pole.
_FAN_POLE = 0.9
#: The images reach about a quarter of a second into the decay.
_ORDER = 30
#: A recorded voice is played at one of these speeds, so that a few recordings give many voices.
_SPEEDS = (0.88, 0.94, 1.0, 1.06, 1.12)


def _ring(count: int, radius: float) -> np.ndarray:
    return radius * direction(2 * np.pi * np.arange(count) / count, np.zeros(count))


_CORNERS = np.array(list(itertools.product([-1.0, 1.0], repeat=3)))
SMALL_ARRAYS = {
    "ring of 4": _ring(4, 0.032),
    "ring of 6": _ring(6, 0.046),
    "line of 8": np.linspace(-0.14, 0.14, 8)[:, None] * [1, 0, 0],
    "tetrahedron": 0.035 * _CORNERS[_CORNERS.prod(axis=1) > 0],
    "20 cm cube": 0.1 * _CORNERS,
}
SPHERE = "sphere of 20"
CONDITIONS = ("plain", "wall", "fan")


@dataclass(frozen=True, eq=False)
class Talk:
    """A recording of talkers who all speak at once. The array is at the origin."""

    array: str
    condition: str
    microphones: np.ndarray  #: (M, 3) in m.
    positions: np.ndarray  #: (S, 3) the talkers', in m.
    samples: np.ndarray  #: (N, M) at ``RATE``.


def read_voices(folder: Path) -> list[np.ndarray]:
    """Return the dry speech in a folder's WAV and FLAC files, at ``RATE``."""
    paths = sorted(path for path in folder.glob("*") if path.suffix.lower() in (".wav", ".flac"))
    if not paths:
        raise InputError(f"{folder} holds no WAV or FLAC file; give a folder of dry speech")
    return [sounds.from_file(path, RATE) for path in paths]


def _spoken(rng: np.random.Generator, voices: list[np.ndarray], count: int) -> list[np.ndarray]:
    """Return what each of so many talkers says. Without recorded voices it is babble."""
    from scipy.signal import resample

    samples = SECONDS * RATE
    if not voices:
        return [sounds.speech(rng, samples, RATE) for _ in range(count)]
    chosen = np.resize(rng.permutation(len(voices)), count)
    spoken = []
    for index, speed in zip(chosen, rng.permutation(_SPEEDS), strict=False):
        voice = resample(voices[index], int(len(voices[index]) / speed))
        spoken.append(np.resize(np.roll(voice, rng.integers(len(voice))), samples))
    return spoken


def _room(rng: np.random.Generator, has_close_wall: bool) -> Room:
    size = rng.uniform(_SMALLEST_ROOM, _LARGEST_ROOM)
    below = size * rng.uniform(*_ARRAY_PLACES)
    if has_close_wall:
        below[1] = rng.uniform(*_CLOSE_WALL)
    return Room(Box(tuple(-below), tuple(size - below)), rng.uniform(*T60), _ORDER)


def _around(rng: np.random.Generator, room: Room, count: int, is_line: bool) -> np.ndarray:
    """Return (count, 3) places around the origin. A line has them level, and on its left."""
    while True:
        azimuths = rng.uniform(_APART_DEG, 180 - _APART_DEG, count) if is_line else None
        azimuths = rng.uniform(0, 360, count) if azimuths is None else azimuths
        elevations = rng.uniform(*_ELEVATIONS, count) * (not is_line)
        places = direction(np.radians(azimuths), np.radians(elevations))
        places *= rng.uniform(*_DISTANCES, (count, 1))
        turns = np.abs((azimuth_deg(places)[:, None] - azimuths + 180) % 360 - 180)
        is_apart = (turns + 360 * np.eye(count) >= _APART_DEG).all()
        if is_apart and contains(room.inside, places).all():
            return places


def _inside(rng: np.random.Generator, count: int) -> np.ndarray:
    """Return (count, 3) places that are uniform in the paper's ball."""
    while True:
        places = _INSIDE * unit(rng.normal(size=(count, 3))) * np.cbrt(rng.random((count, 1)))
        gaps = np.linalg.norm(places[:, None] - places, axis=-1)
        if (gaps + np.eye(count) >= _APART).all():
            return places


def _recorded(
    rng: np.random.Generator,
    room: Room,
    microphones: np.ndarray,
    places: np.ndarray,
    emitted: list[np.ndarray],
) -> np.ndarray:
    """Return the (N, M) recording of some sounds, each from its place."""
    from scipy.signal import oaconvolve

    site = array_model_of(array_of(microphones))
    total = np.zeros((len(microphones), SECONDS * RATE))
    for place, sound in zip(places, emitted, strict=True):
        # The level is that of the direct sound at the mean microphone.
        gain = np.mean(site.paths(place[None]) ** -2.0) ** -0.5
        heard = oaconvolve(gain * sound[None], room.responses(site, place, RATE), axes=1)
        total += heard[:, : total.shape[1]]
    noise = rng.normal(size=total.shape) * total.std() * 10 ** (-SNR_DB / 20)
    return (total + noise).T.astype(np.float32)


def _at_levels(rng: np.random.Generator, spoken: list[np.ndarray]) -> list[np.ndarray]:
    levels_db = rng.uniform(-_LEVEL_RANGE_DB, 0, len(spoken))
    gains = 10 ** ((levels_db - levels_db.max()) / 20)
    return [gain * sound / sound.std() for gain, sound in zip(gains, spoken, strict=True)]


def small_array_talk(
    index: int, voices: list[np.ndarray], seed: int = 0, stream: SeedStream = SeedStream.TEST
) -> Talk:
    """Return one scene of 1 to 4 talkers. Each 60 have every array, count and condition."""
    from scipy.signal import lfilter

    rng = np.random.default_rng([stream, seed, index, 0])
    array = list(SMALL_ARRAYS)[index % len(SMALL_ARRAYS)]
    condition = CONDITIONS[index % len(CONDITIONS)]
    count = 1 + index % 4
    microphones = SMALL_ARRAYS[array]
    room = _room(rng, has_close_wall=condition == "wall")
    talkers = _around(rng, room, count, is_line=array_of(microphones).dimensions == 1)
    places = talkers
    emitted = _at_levels(rng, _spoken(rng, voices, count))

    # A fan sounds in the room too, but is too faint to be listed.
    if condition == "fan":
        fan = lfilter([1], [1, -_FAN_POLE], rng.normal(size=SECONDS * RATE))
        emitted.append(fan / fan.std() * 10 ** (-rng.uniform(*_FAN_DB) / 20))
        places = np.vstack([talkers, _around(rng, room, 1, is_line=False)])
    samples = _recorded(rng, room, microphones, places, emitted)
    return Talk(array, condition, microphones, talkers, samples)


def sphere_talk(
    index: int, voices: list[np.ndarray], seed: int = 0, stream: SeedStream = SeedStream.TEST
) -> Talk:
    """Return one scene of 1 to 3 talkers inside a sphere of 20 microphones, of radius 1 m."""
    rng = np.random.default_rng([stream, seed, index, 1])
    microphones = fibonacci_spiral(20)
    microphones -= microphones.mean(axis=0)
    count = 1 + index % 3
    room = _room(rng, has_close_wall=False)
    talkers = _inside(rng, count)
    emitted = _at_levels(rng, _spoken(rng, voices, count))
    return Talk(
        SPHERE, "plain", microphones, talkers, _recorded(rng, room, microphones, talkers, emitted)
    )
