"""Synthetic speech: pulses and noise through a vocal tract that changes with each phoneme."""

from typing import NamedTuple

import numpy as np

from sfd_keras.simulation.audio.chance import Rng, amplitude, happens, one_of, smooth_curve

#: The vocal tract is applied in frames of twice this many samples.
_HOP = 96
#: The lowest and the highest centre of each of a vowel's formants, in Hz.
_FORMANTS = np.array([(270, 850), (800, 2300), (2200, 3100), (3200, 4200), (4300, 5500)])
_SILENT_DB = -100.0
#: A vowel changes in steps of so many seconds.
_VOWEL_STEP_S = 0.018


class _Phoneme(NamedTuple):
    """A stretch of time with one shape of the vocal tract."""

    seconds: float
    voiced_db: np.ndarray  #: (F,) the gain on the pulses.
    unvoiced_db: np.ndarray  #: (F,) the gain on the noise.


class _Voice(NamedTuple):
    """What stays the same while one person talks."""

    tilt_db: float  #: By how much the level falls in each octave above the first formant.
    contrast_db: float  #: By how much it falls beside a formant, where a resonance has 10.
    breath_db: float  #: The noise in a vowel's highest frequencies, over the pulses.


def _vowel(rng: Rng, hertz: np.ndarray, voice: _Voice) -> list[_Phoneme]:
    """Return a vowel in steps. It swells and fades while its formants glide."""
    steps = rng.integers(3, 13)
    progress = ((np.arange(steps) + 0.5) / steps)[:, None]

    # The formants go some of the way from one vowel to another.
    start, end = rng.uniform(_FORMANTS[:, 0], _FORMANTS[:, 1], (2, len(_FORMANTS)))
    centres = (start + rng.random() * progress * (end - start))[..., None]
    widths = rng.uniform(50, 160, (len(_FORMANTS), 1)) * (1 + centres / 4000)
    heights = np.exp(rng.normal(0, 0.5, (len(_FORMANTS), 1)))
    peaks = 0.02 + (heights / (1 + ((hertz - centres) / widths) ** 2)).sum(axis=1)

    shape_db = voice.contrast_db * np.log10(peaks)
    shape_db -= voice.tilt_db * np.log2(np.maximum(hertz / 500, 1))
    # The highest frequencies swell last and fade first.
    swell_db = -rng.uniform(0, 40) * (progress - rng.uniform(0.1, 0.5)) ** 2 * (1 + hertz / 6000)
    voiced_db = shape_db + swell_db + rng.normal(3, 4)
    unvoiced_db = voiced_db + voice.breath_db - 24 * np.maximum(1 - hertz / 6000, 0)
    return [_Phoneme(_VOWEL_STEP_S, *each) for each in zip(voiced_db, unvoiced_db, strict=True)]


def _consonant(rng: Rng, hertz: np.ndarray, tilt_db: float) -> list[_Phoneme]:
    silent = np.full(len(hertz), _SILENT_DB)
    murmur_db = -5 - (tilt_db + 6) * np.log2(np.maximum(hertz / 300, 1))
    centre = rng.uniform(2000, 7000)
    hiss_db = rng.uniform(-32, -12) - np.minimum(10 * np.log2((hertz + 50) / centre) ** 2, 28)
    kind = one_of(rng, {"fricative": 3, "stop": 3, "nasal": 3})
    if kind == "nasal":
        return [_Phoneme(rng.uniform(0.04, 0.1), murmur_db, murmur_db - 25)]
    voicing_db = murmur_db - 10 if happens(rng, 0.3) else silent
    if kind == "fricative":
        return [_Phoneme(rng.uniform(0.05, 0.14), voicing_db, hiss_db)]
    closure = _Phoneme(rng.uniform(0.03, 0.08), voicing_db - 6, silent + 45)
    return [closure, _Phoneme(rng.uniform(0.01, 0.04), silent, np.maximum(hiss_db, -35))]


def _phonemes(rng: Rng, hertz: np.ndarray, seconds: float) -> list[_Phoneme]:
    """Return syllables and pauses that last at least so long."""
    voice = _Voice(
        tilt_db=rng.uniform(4, 10), contrast_db=rng.uniform(12, 24), breath_db=rng.uniform(-12, 0)
    )
    pause_chance = rng.uniform(0.01, 0.2)
    silent = np.full(len(hertz), _SILENT_DB)
    phonemes = [_Phoneme(rng.uniform(0, 0.15) * min(seconds, 1), silent, silent)]
    while sum(each.seconds for each in phonemes) < seconds:
        for _ in range(one_of(rng, {0: 2, 1: 6, 2: 2})):
            phonemes += _consonant(rng, hertz, voice.tilt_db)
        phonemes += _vowel(rng, hertz, voice)
        if happens(rng, pause_chance):
            phonemes.append(_Phoneme(rng.uniform(0.08, 0.5), silent, silent))
    return phonemes


def _shaped(excitation: np.ndarray, gains: np.ndarray) -> np.ndarray:
    """Return the overlapping frames, (T, 2·hop), of a signal with (T, F) gains on their spectra."""
    window = np.sin(np.pi * (np.arange(2 * _HOP) + 0.5) / (2 * _HOP))
    frames = np.lib.stride_tricks.sliding_window_view(excitation, 2 * _HOP)[::_HOP]
    return np.fft.irfft(np.fft.rfft(frames * window) * gains) * window


def speech(rng: Rng, samples: int, rate: float) -> np.ndarray:
    """Return so many samples of one voice, at a rate in Hz."""
    frames = samples // _HOP + 2
    length = (frames + 1) * _HOP
    hertz = np.fft.rfftfreq(2 * _HOP, 1 / rate)

    # Each frame has its phoneme's gains. The tract glides from one to the next, slowly or fast.
    phonemes = _phonemes(rng, hertz, length / rate)
    ends = np.cumsum([each.seconds for each in phonemes]) * rate / _HOP
    current = np.minimum(np.searchsorted(ends, np.arange(frames)), len(phonemes) - 1)
    glide = np.hanning(rng.integers(3, 9))[1:-1]
    gains = amplitude(np.array([each[1:] for each in phonemes]))[current] ** 0.5
    lagged = [weight * np.roll(gains, lag, axis=0) for lag, weight in enumerate(glide)]
    gains = np.sum(lagged, axis=0) ** 2

    # The vocal folds give pulses of a wandering pitch.
    contour = smooth_curve(rng, length, int(5 * length / rate) + 2)
    pitch = rng.uniform(85, 250) * np.exp(rng.uniform(0.05, 0.2) * contour)
    cycles = np.cumsum(pitch) / rate
    pulses = np.diff(np.floor(cycles), prepend=0) * np.sqrt(rate / pitch)

    shaped = _shaped(pulses, gains[:, 0]) + _shaped(rng.normal(size=length), gains[:, 1])
    return (shaped[1:, :_HOP] + shaped[:-1, _HOP:]).ravel()[:samples]
