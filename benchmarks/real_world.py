"""Seeded scenes with the traits that real takes have, and that those of ``world`` lack.

Each scene has one trait above all, which is its label ``fault``. Geometries are surveyed with
errors, and no source is a point.
"""

from collections.abc import Callable

import numpy as np

from benchmarks import rooms, world
from benchmarks.rooms import RATE
from benchmarks.world import World, heard
from sfd_keras.acoustics.regions import Box
from sfd_keras.acoustics.units import direction
from sfd_keras.simulation.rooms import Room

_SAMPLES = 3 * RATE


def _cabinet(
    room: Room | None,
    microphones: np.ndarray,
    place: np.ndarray,
    sound: np.ndarray,
    rng: np.random.Generator,
    size: float = 0.04,
) -> np.ndarray:
    """(M, samples) at unit power, of a source that sounds different in each direction.

    It is three monopoles about ``size`` m from its place, with their own gains and delays.
    """
    total = heard(room, microphones, place, sound)
    for _ in range(2):
        late = np.roll(sound, rng.integers(0, 4)) * rng.uniform(-0.7, 0.7)
        total = total + heard(room, microphones, place + size * rng.normal(size=3) / 3**0.5, late)
    return total / total.std()


def _around(count: int, rng: np.random.Generator) -> np.ndarray:
    azimuths = rng.uniform(0, 360) + 360 / count * np.arange(count) + rng.uniform(-30, 30, count)
    rays = direction(np.radians(azimuths), np.radians(rng.uniform(5, 35, count)))
    return rays * rng.uniform(1, 2.2, (count, 1))


def _world(
    clean: np.ndarray,
    microphones: np.ndarray,
    places: np.ndarray,
    survey: float,
    rng: np.random.Generator,
    **labels: str,
) -> World:
    """With gains that differ by 1 dB, noise, and a geometry that is ``survey`` m off."""
    clean = clean * 10 ** (rng.normal(size=(len(microphones), 1)) / 20)
    signals = rooms.noisy(clean / clean.std() / 50, rng, rng.uniform(15, 35))
    is_free = np.ptp(microphones, axis=0) > 0
    drawn = microphones + survey * rng.normal(size=microphones.shape) * is_free
    return World(signals.astype("f"), drawn, RATE, 343.0, places, 1.0, {"medium": "air", **labels})


def _among(rng: np.random.Generator, size: float) -> World:
    """Sources among microphones that are spread over ``size`` m, surveyed to 0.3 to 0.6 % of it."""
    microphones = rng.uniform(-0.5, 0.5, (rng.integers(8, 17), 3)) * size * np.array([1, 0.8, 0.5])
    sound = str(rng.choice(["clap", "talker", "talkers", "chirps", "noise"]))
    emitted = world.emitted(sound, _SAMPLES, rng)[:2]
    places = rng.uniform(-0.35, 0.35, (len(emitted), 3)) * size * np.array([1, 0.8, 0.5])
    if len(places) > 1:
        places[:, 0] = np.abs(places[:, 0]).clip(0.1 * size) * [1, -1]
    room = Room.draw(np.vstack([microphones, places]), rng.uniform(0.25, 0.7), rng, 16)
    clean = sum(
        _cabinet(room, microphones, *each, rng) for each in zip(places, emitted, strict=True)
    )
    survey = size * rng.uniform(0.003, 0.006)
    return _world(clean, microphones, places, survey, rng, shape="spread", sound=sound, room="room")


def _at_a_board(
    rng: np.random.Generator, gap: Callable[[], tuple[float, float]] | None = None
) -> World:
    """One or two talkers. ``gap`` gives how far the floor and the ceiling are, in m."""
    shape = str(rng.choice(["ring", "ring", "cube"]))
    microphones, sound = world.array(shape, rng), str(rng.choice(["talker", "talkers"]))
    emitted = world.emitted(sound, _SAMPLES, rng)[:2]
    places = _around(len(emitted), rng)
    room = Room.draw(np.vstack([microphones, places]), rng.uniform(0.25, 0.6), rng, 16)
    if gap:
        (below, above), (low, high) = gap(), room.box.bounds
        low[2], high[2] = microphones[:, 2].min() - below, places[:, 2].max() + above
        room = Room(Box(tuple(low), tuple(high)), room.t60, 16)
    clean = sum(
        _cabinet(room, microphones, *each, rng) for each in zip(places, emitted, strict=True)
    )
    return _world(clean, microphones, places, 5e-4, rng, shape=shape, sound=sound, room="room")


def _with_clicks(rng: np.random.Generator) -> World:
    """A few faint clicks from elsewhere, as of a chair or a keyboard, are no source."""
    scene = _at_a_board(rng)
    clicks = np.zeros(_SAMPLES)
    clicks[rng.integers(0, _SAMPLES, 2)] = 1
    part = heard(None, scene.microphones, _around(1, rng)[0], clicks).T
    return scene._replace(signals=scene.signals + part / part.std() * scene.signals.std() * 0.04)


def _with_quiet(rng: np.random.Generator) -> World:
    """Up to 20 s of faint noise before and after."""
    scene = _at_a_board(rng)
    size, count = scene.signals.std() * 10 ** (-rng.uniform(30, 50) / 20), len(scene.microphones)
    before, after = (size * rng.normal(size=(rng.integers(20 * RATE), count)) for _ in range(2))
    return scene._replace(signals=np.vstack([before, scene.signals, after]).astype("f"))


def band_noise(rng: np.random.Generator, samples: int, rate: float, band: tuple) -> np.ndarray:
    """(samples,) at unit power, in a band in Hz."""
    hertz = np.fft.rfftfreq(samples, 1 / rate)
    spectrum = np.fft.rfft(rng.normal(size=samples)) * ((hertz > band[0]) & (hertz < band[1]))
    sound = np.fft.irfft(spectrum, samples)
    return sound / sound.std()


def spiral(count: int) -> np.ndarray:
    """(M, 3) on Vogel's spiral of unit radius, in z = 0."""
    turns, radii = 2.39996 * np.arange(count), np.sqrt((np.arange(count) + 0.5) / count)
    return np.c_[np.cos(turns), np.sin(turns), 0 * turns] * radii[:, None]


def _machine(rng: np.random.Generator) -> World:
    """A whine with a harmonic, a fan and a leak, each in its band, before a flat array."""
    microphones = spiral(rng.choice([16, 24, 40, 56])) * rng.uniform(0.25, 0.5)
    azimuths = rng.uniform(0, 2 * np.pi) + 2 * np.pi / 3 * np.arange(3)
    places = np.c_[np.cos(azimuths), np.sin(azimuths), 0 * azimuths] * rng.uniform(
        0.25, 0.5, (3, 1)
    )
    places[:, 2] = rng.uniform(0.8, 1.5)
    phase = 2 * np.pi * rng.uniform(900, 1800) * np.arange(2 * RATE) / RATE
    emitted = [
        np.sin(phase) + 0.5 * np.sin(2 * phase),
        band_noise(rng, 2 * RATE, RATE, (400, rng.uniform(1500, 2500))),
        band_noise(rng, 2 * RATE, RATE, (rng.uniform(3500, 5000), 7500)),
    ]
    room = Room.draw(np.vstack([microphones, places]), 0.25, rng, 8) if rng.random() < 0.3 else None
    clean = sum(
        _cabinet(room, microphones, *each, rng, 0.005) * 10 ** (rng.uniform(-4, 4) / 20)
        for each in zip(places, emitted, strict=True)
    )
    labels = {"shape": "flat", "sound": "machine", "room": "room" if room else "open air"}
    return _world(clean[:, RATE // 4 :], microphones, places, 1e-3, rng, **labels)


TRAITS: dict[str, Callable[[np.random.Generator], World]] = {
    "survey of a room": lambda rng: _among(rng, rng.uniform(3.5, 6)),
    "survey of a rig": lambda rng: _among(rng, rng.uniform(0.8, 2)),
    "directivity": _at_a_board,
    "table": lambda rng: _at_a_board(rng, lambda: (rng.uniform(0.03, 0.3), 1.5)),
    "ceiling": lambda rng: _at_a_board(rng, lambda: (1.0, rng.uniform(0.25, 0.6))),
    "clicks": _with_clicks,
    "quiet": _with_quiet,
    "machine": _machine,
}


def draw(seed: int, stream: int = 1) -> World:
    """``stream`` 0 is for tuning and 1 for testing. The traits take turns."""
    trait = list(TRAITS)[seed % len(TRAITS)]
    scene = TRAITS[trait](np.random.default_rng([stream, seed, 1]))
    return scene._replace(labels={**scene.labels, "fault": trait})
