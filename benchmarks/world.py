"""Seeded scenes as varied as the world: arrays, media, sounds, rooms and faults.

A scene is made in air at 16 kHz, and then scaled in length and time to its medium, which is exact.
It uses the public API and the simulation alone.
"""

import itertools
from typing import NamedTuple

import numpy as np

import sfd_keras as sfd
from benchmarks import rooms
from benchmarks.rooms import RATE, ring
from sfd_keras.acoustics.array_model import array_model_of
from sfd_keras.acoustics.arrays import array_of
from sfd_keras.acoustics.regions import Box
from sfd_keras.acoustics.spherical_design import fibonacci_spiral
from sfd_keras.acoustics.units import direction
from sfd_keras.simulation import sounds
from sfd_keras.simulation.rooms import Room, direct_responses

SHAPES = ("ring", "ring", "ring", "line", "cube", "cloud", "rigid", "flat", "spread", "outdoors")
SOUNDS = (
    "talker",
    "talker",
    "talkers",
    "talkers",
    "clap",
    "chirps",
    "noise",
    "tone",
    "talker and fan",
)
FAULTS = ("none",) * 7 + ("dead", "weak", "hiss", "buzz", "offset", "zeros", "wall")


class World(NamedTuple):
    """A recording with its truth."""

    signals: np.ndarray  #: (samples, M)
    microphones: np.ndarray
    rate: float
    speed: float
    sources: np.ndarray  #: (S, 3)
    scale: float  #: of lengths, from the scene in air
    labels: dict[str, str]


def array(shape: str, rng: np.random.Generator) -> np.ndarray:
    """(M, 3) microphones of one of the ``SHAPES``."""
    if shape == "ring":
        return ring(rng.choice([4, 6, 8]), rng.uniform(0.03, 0.07))
    if shape == "line":
        count = rng.choice([4, 8])
        return np.outer(np.arange(count) - (count - 1) / 2, [rng.uniform(0.02, 0.06), 0, 0])
    if shape == "cube":
        return np.array(list(itertools.product([-1, 1], repeat=3))) * rng.uniform(0.03, 0.1)
    if shape == "rigid":
        return rng.uniform(0.04, 0.06) * fibonacci_spiral(rng.choice([12, 19]))
    points = {
        "cloud": lambda: rng.uniform(-1, 1, (rng.integers(5, 10), 3)) * rng.uniform(0.05, 0.18),
        "flat": lambda: rng.uniform(-1, 1, (rng.integers(8, 20), 3)) * [0.2, 0.2, 0],
        "spread": lambda: rng.uniform(0, [4, 3.2, 2], (rng.integers(8, 12), 3)),
        "outdoors": lambda: (
            rng.uniform(-1, 1, (rng.integers(6, 9), 3))
            * rng.uniform(8, 35)
            * np.array([1, 1, 0.05])
        ),
    }[shape]()
    return points - points.mean(axis=0)


def fan(rng: np.random.Generator, samples: int) -> np.ndarray:
    """Steady noise that falls with frequency."""
    hertz = np.fft.rfftfreq(samples, 1 / RATE)
    shape = hertz / (hertz + 60) / (1 + hertz / rng.uniform(300, 3000)) ** rng.uniform(0.3, 1)
    return np.fft.irfft(np.fft.rfft(rng.normal(size=samples)) * shape, samples)


def _chirps(rng: np.random.Generator, samples: int) -> np.ndarray:
    sound, low = np.zeros(samples), rng.uniform(1000, 4500)
    for start in rng.integers(0, samples - 4000, 5):
        sweep = np.geomspace(*rng.permutation([low, 1.6 * low]), rng.integers(800, 4000))
        sound[start : start + len(sweep)] += (
            np.sin(2 * np.pi * np.cumsum(sweep) / RATE) * np.hanning(len(sweep)) ** 0.3
        )
    return sound


def emitted(sound: str, samples: int, rng: np.random.Generator) -> list[np.ndarray]:
    """What each source of one of the ``SOUNDS`` emits."""
    if sound in ("clap", "chirps", "noise", "tone"):
        tone = np.sin(2 * np.pi * rng.uniform(700, 3000) * np.arange(samples) / RATE)
        made = {"clap": sounds.clap(rng, samples, RATE), "chirps": _chirps(rng, samples)}
        return [{**made, "noise": fan(rng, samples), "tone": tone}[sound]]
    voices = [
        each / each.std()
        for each in rooms.voices(rng.integers(2, 4) if sound == "talkers" else 1, samples, rng)
    ]
    noise = fan(rng, samples)
    return voices + [noise / noise.std() * 10 ** (rng.uniform(-3, 10) / 20)] * (
        sound == "talker and fan"
    )


def heard(
    room: Room | None,
    microphones: np.ndarray,
    place: np.ndarray,
    sound: np.ndarray,
    body: object = None,
) -> np.ndarray:
    """(M, samples) of a source at a (3,) place."""
    from scipy.signal import oaconvolve

    site = array_model_of(array_of(microphones), None, *[body] * bool(body))
    responses = (
        room.responses(site, place, RATE) if room else direct_responses(site, place[None], RATE)
    )
    return oaconvolve(sound[None].astype("f"), responses.astype("f"), axes=1)[
        :, 40 : 40 + len(sound)
    ]


def _spoiled(signals: np.ndarray, fault: str, rng: np.random.Generator) -> np.ndarray:
    size, seconds = signals.std(), np.arange(len(signals))[:, None] / RATE
    channel = rng.integers(signals.shape[1])
    if fault in ("dead", "weak"):
        signals[:, channel] *= 0 if fault == "dead" else 10 ** (-25 / 20)
    if fault == "zeros":
        for start in rng.integers(0, len(signals), 12):
            signals[start : start + 160] = 0
    common = {
        "hiss": lambda: size * rng.uniform(0.2, 0.7) * rng.normal(size=seconds.shape),
        "buzz": lambda: (
            size * np.sign(np.sin(2 * np.pi * 217 * seconds) - 0.9) * (seconds % 0.5 < 0.2) * 0.5
        ),
        "offset": lambda: 5 * size * np.exp(-seconds / 0.4),
    }
    return signals + common.get(fault, lambda: 0)()


def draw(seed: int, stream: int = 1, **fixed: str) -> World:
    """``stream`` 0 is for tuning and 1 for testing. ``fixed`` sets the shape, sound or fault."""
    rng = np.random.default_rng([stream, seed])
    labels = {
        "shape": str(rng.choice(SHAPES)),
        "sound": str(rng.choice(SOUNDS)),
        "fault": str(rng.choice(FAULTS)),
    }
    labels |= {"medium": str(rng.choice(["air"] * 4 + ["water", "ultrasound"])), **fixed}
    shape, is_wide = labels["shape"], labels["shape"] in ("spread", "outdoors")
    if shape == "outdoors" or (is_wide and labels["sound"] in ("tone", "talker and fan")):
        labels["sound"] = str(rng.choice(["talker", "clap", "chirps", "noise"]))
    labels["fault"] = "none" if is_wide and labels["fault"] == "wall" else labels["fault"]
    microphones, sent = array(shape, rng), emitted(labels["sound"], 3 * RATE, rng)
    count, room = len(sent), None
    around = rng.uniform(0, 360) + 360 / count * np.arange(count) + rng.uniform(-30, 30, count)
    if shape == "line":
        around = (
            (rng.permutation(3)[:count] * 60 + rng.uniform(10, 40, count))
            if count > 1
            else rng.uniform(5, 175, 1)
        )
    ups = rng.uniform(0, 20 if shape == "line" else 40, count)
    places = direction(np.radians(around), np.radians(ups)) * rng.uniform(1, 2.2, (count, 1))
    if shape == "spread":
        places = rng.uniform(microphones.min(axis=0), microphones.max(axis=0), (count, 3))
    if shape == "outdoors":
        places *= np.ptp(microphones) * rng.uniform(0.15, 1.2)
    elif labels["fault"] == "wall" or (rng.random() < 0.8 and labels["sound"] != "tone"):
        room = Room.draw(np.vstack([microphones, places]), rng.uniform(0.25, 0.7), rng, 22)
        if labels["fault"] == "wall":
            places[:, 1], low = np.abs(places[:, 1]) + 0.3, np.array(room.box.low)
            low[1] = microphones[:, 1].min() - rng.uniform(0.15, 0.5)
            room = Room(Box(tuple(low), tuple(np.maximum(room.box.high, [0, 4, 0]))), room.t60, 22)
    labels["room"], body = (
        "room" if room else "open air",
        sfd.RigidSphere() if shape == "rigid" else None,
    )
    parts = [heard(room, microphones, *each, body) for each in zip(places, sent, strict=True)]
    clean = sum(part / part.std() * sound.std() for part, sound in zip(parts, sent, strict=True))
    clean = clean * 10 ** (rng.normal(size=(len(microphones), 1)) * 0.5 / 20)
    signals = _spoiled(
        rooms.noisy(clean / clean.std() / 50, rng, rng.uniform(15, 35)), labels["fault"], rng
    )
    speed, scale = 343.0, 1.0
    if labels["medium"] == "water":
        speed, scale = 1480.0, min(4.3 * 30 ** rng.random(), 100 / array_of(microphones).aperture)
    elif labels["medium"] == "ultrasound":
        scale = min(max(rng.uniform(0.1, 0.3), 0.03 / array_of(microphones).aperture), 1)
    if shape == "outdoors":  # such recorders are placed with a tape or by GPS
        microphones = microphones + rng.normal(size=microphones.shape) * 0.001 * np.ptp(microphones)
    rate = RATE * speed / 343 / scale
    return World(
        signals.astype("f"), microphones * scale, rate, speed, places * scale, scale, labels
    )
