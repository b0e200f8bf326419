"""Time signals for tests, (samples, microphones), from exact delays or from pyroomacoustics."""

import itertools

import numpy as np
import pytest
from scipy.signal import fftconvolve

from sfd_keras.simulation.sounds import speech
from support import ring

RATE = 16_000
RING = ring(6, 0.046)
BOARD = 0.02285 * np.array([[1, 1, 0], [-1, 1, 0], [-1, -1, 0], [1, -1, 0]])
CUBE = np.array(list(itertools.product([-0.1, 0.1], repeat=3)))
#: The room's size, and where the origin is in it.
ROOM, ORIGIN = [6, 5, 3], np.array([2.7, 2.3, 1.2])


def at(azimuths, distance=1.5, elevation=15):
    around, up = np.radians(azimuths), np.radians(elevation)
    return distance * np.column_stack(
        [np.cos(up) * np.cos(around), np.cos(up) * np.sin(around), np.sin(up) + 0 * around]
    )


def babble(count, seconds=2):
    voices = [
        speech(np.random.default_rng([7, n]), int(seconds * RATE), RATE) for n in range(count)
    ]
    return np.array([voice / voice.std() for voice in voices])


def band_noise(low, high, seed, samples=2 * RATE):
    """At unit power, from ``low`` to ``high`` Hz."""
    hertz = np.fft.rfftfreq(samples, 1 / RATE)
    spectrum = np.fft.rfft(np.random.default_rng([9, seed]).normal(size=samples))
    sound = np.fft.irfft(spectrum * ((hertz > low) & (hertz < high)), samples)
    return sound / sound.std()


def hiss(signals, snr_db=20):
    noise = np.random.default_rng(0).normal(size=signals.shape)
    return signals + noise * signals.std() * 10 ** (-snr_db / 20)


def free_field(places, microphones, emitted, propagation=None):
    """Each source's part, (S, samples, M). The delays wrap round."""
    length = len(emitted[0])
    k = 2 * np.pi * np.fft.rfftfreq(length, 1 / RATE).clip(1) / 343
    distance = np.linalg.norm(np.asarray(places)[:, None] - microphones, axis=-1)
    green = np.exp(-1j * k[:, None, None] * distance) / (4 * np.pi * distance)
    if propagation:
        green = propagation.green(places, microphones, k)
    return np.fft.irfft(np.fft.rfft(emitted)[..., None] * green.swapaxes(0, 1), length, axis=1)


def turn(sound, microphones, azimuths):
    """A source that goes round the array, with an azimuth for each sample."""
    from scipy.signal import resample_poly

    distance = np.linalg.norm(at(azimuths)[:, None] - microphones, axis=-1)
    fine, late = resample_poly(sound, 16, 1), np.arange(len(sound))[:, None] - distance / 343 * RATE
    return np.interp(16 * late, np.arange(len(fine)), fine) / (4 * np.pi * distance)


def in_room(places, microphones, emitted, t60=0.4, after=0):
    """Each source's part, with the responses cut off before the sample ``after``."""
    pra = pytest.importorskip("pyroomacoustics")
    material = pra.Material(pra.inverse_sabine(t60, ROOM)[0])
    room = pra.ShoeBox(ROOM, RATE, materials=material, max_order=17)
    for place in places:
        room.add_source(ORIGIN + place)
    room.add_microphone_array((ORIGIN + microphones).T).compute_rir()
    parts = [
        [fftconvolve(sound, h[s] * (np.arange(len(h[s])) >= after))[: len(sound)] for h in room.rir]
        for s, sound in enumerate(emitted)
    ]
    return np.swapaxes(parts, 1, 2) / (4 * np.pi)
