"""Simulated recordings in rooms, which several benchmarks share."""

import itertools
import os
from pathlib import Path

import numpy as np

import sfd_keras as sfd
from sfd_keras.acoustics.setup import TrainingSetup
from sfd_keras.acoustics.spherical_design import fibonacci_spiral
from sfd_keras.acoustics.units import direction
from sfd_keras.simulation import sounds
from sfd_keras.simulation.recordings import Scene, with_propagation
from sfd_keras.simulation.rooms import LATENCY, Room

RATE, SNR_DB = 16_000, 20
#: The images reach about 0.3 s into the decay.
ORDER = 40


def ring(count: int, radius: float) -> np.ndarray:
    """(count, 3) in the xy plane."""
    return radius * direction(2 * np.pi * np.arange(count) / count, np.zeros(count))


ARRAYS = {
    "ring of 4": ring(4, 0.032),
    "ring of 6": ring(6, 0.046),
    "20 cm cube": np.array(list(itertools.product([-0.1, 0.1], repeat=3))),
    "rigid sphere": 0.042 * fibonacci_spiral(32),
}
SPREAD = "8 spread"


def voices(count: int, samples: int, rng: np.random.Generator) -> list[np.ndarray]:
    """The dry sentences in SFD_TEST_DATA/speech, from random starts; otherwise built-in babble."""
    paths = sorted(Path(os.environ.get("SFD_TEST_DATA", ""), "speech").glob("*.wav"))
    read = [sounds.from_file(paths[index], RATE) for index in rng.permutation(len(paths))[:count]]
    read = [np.resize(np.roll(each, rng.integers(len(each))), samples) for each in read]
    return read + [sounds.speech(rng, samples, RATE) for _ in range(count - len(read))]


def scene(
    array: str, sources: int, seed: int, t60: tuple[float, float], order: int = ORDER
) -> Scene:
    """A random room with a T60 in that range, in seconds."""
    rng = np.random.default_rng(seed)
    microphones = ARRAYS.get(array)
    if microphones is None:
        microphones = rng.uniform(0, [5, 4, 2.3], (8, 3))
    plain = TrainingSetup.create(500, microphones)
    setup = with_propagation(
        plain, sfd.RigidSphere() if "rigid" in array else plain.propagation, None
    )
    return Scene.in_room(setup, sources, SNR_DB, seed, rng.uniform(*t60), most_order=order)


def noisy(clean: np.ndarray, rng: np.random.Generator, snr_db: float = SNR_DB) -> np.ndarray:
    """(samples, M) from (M, samples), with white noise."""
    return (clean + rng.normal(size=clean.shape) * clean.std() * 10 ** (-snr_db / 20)).T


def walking(room: Room, setup: TrainingSetup, path: np.ndarray, sound: np.ndarray) -> np.ndarray:
    """(M, samples) of a sound that passes through (n, 3) places, fading from each to the next."""
    from scipy.signal import oaconvolve

    total = np.zeros((len(setup.microphones), len(sound) + 2 * RATE))
    steps = np.linspace(0, len(path) - 1, len(sound))
    for index, place in enumerate(path):
        at = np.flatnonzero(np.abs(steps - index) < 1)
        part = sound[at] * (1 - np.abs(steps[at] - index))
        observed = oaconvolve(part[None], room.responses(setup.site, place, RATE), axes=1)
        total[:, at[0] : at[0] + observed.shape[1]] += observed
    return total[:, LATENCY : LATENCY + len(sound)] / sound.std()
