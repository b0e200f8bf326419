"""Synthetic speech: pulses and noise through a vocal tract that changes with each phoneme.

The pulses of the vocal folds make the *voiced* part of the sound, and noise makes the *unvoiced*
part. A phoneme gives each of the two a spectrum of gains. The constants are design choices.

In shapes, F counts the frequencies and T the frames.
"""

from typing import NamedTuple

import numpy as np

from sfd_keras.simulation.audio.chance import Rng, amplitude, happens, one_of, smooth_curve

#: The vocal tract is applied in frames that are this many samples apart, and twice as long.
_HOP = 96
#: The gain in dB that stands for silence.
_SILENT_DB = -100.0
#: The pitch turns in a new direction about this many times a second.
_PITCH_KNOTS_PER_S = 5

#: A vowel changes in steps of this many seconds.
_VOWEL_STEP_SECONDS = 0.018
#: The lowest and the highest centre of each of a vowel's formants, in Hz.
_FORMANTS_HZ = np.array([(270, 850), (800, 2300), (2200, 3100), (3200, 4200), (4300, 5500)])
#: A formant's width grows with its centre frequency. At this centre, in Hz, it is twice its base
#: width.
_FORMANT_WIDENING_HZ = 4000
#: Between the formants, whose heights are about 1, the spectrum does not fall below this.
_FORMANT_FLOOR = 0.02
#: A vowel's spectrum falls by the voice's tilt from this frequency on, in Hz.
_TILT_CORNER_HZ = 500
#: At this frequency in Hz, a vowel swells and fades by twice as many dB as at 0 Hz.
_SWELL_DOUBLING_HZ = 6000
#: A vowel's breath noise has its full level from this frequency on, in Hz.
_FULL_BREATH_HZ = 6000
#: It is this many dB weaker at 0 Hz.
_LOW_BREATH_DROP_DB = 24

#: The level in dB of the murmur, which is the voice behind closed lips.
_MURMUR_DB = -5
#: The murmur's spectrum falls from this frequency on, in Hz.
_MURMUR_CORNER_HZ = 300
#: It falls by this many dB an octave more than a vowel's does.
_MURMUR_EXTRA_TILT_DB = 6
#: A nasal's noise is this many dB under its murmur.
_NASAL_NOISE_DROP_DB = 25
#: A consonant's hiss falls by this many dB times the square of the octaves from its centre.
_HISS_CURVATURE_DB = 10
#: It falls by no more than this many dB.
_HISS_DEPTH_DB = 28
#: This is added to the frequencies, in Hz, so that 0 Hz is a finite number of octaves away.
_HISS_OFFSET_HZ = 50
#: The probability that a fricative or a stop is voiced.
_VOICED_CHANCE = 0.3
#: Its voicing is then this many dB under the murmur.
_VOICING_DROP_DB = 10
#: While a stop is closed, its voicing drops by this many dB more.
_CLOSURE_DROP_DB = 6
#: The level of the noise while a stop is closed, in dB.
_CLOSURE_NOISE_DB = -55.0
#: The burst that opens a stop has at least this level at every frequency, in dB.
_BURST_FLOOR_DB = -35


class _Phoneme(NamedTuple):
    """A stretch of time with one shape of the vocal tract."""

    seconds: float  #: How long it lasts.
    voiced_db: np.ndarray  #: The gain on the pulses, (F,) in dB.
    unvoiced_db: np.ndarray  #: The gain on the noise, (F,) in dB.


class _Voice(NamedTuple):
    """What stays the same while one person talks."""

    tilt_db: float  #: By how much a vowel's level falls in each octave above ``_TILT_CORNER_HZ``.
    #: The factor on log10 of the formants' power spectrum. 10 gives plain resonances, and more
    #: sharpens them.
    contrast_db: float
    breath_db: float  #: The noise in a vowel's highest frequencies, over the pulses.


def _formant_peaks(rng: Rng, hertz: np.ndarray, progress: np.ndarray) -> np.ndarray:
    """Return the (steps, F) sum of a vowel's formants, at (steps, 1) shares of its duration."""
    formants = len(_FORMANTS_HZ)
    lowest_hz, highest_hz = _FORMANTS_HZ.T

    # The formants go some of the way from one vowel to another.
    start_hz, end_hz = rng.uniform(lowest_hz, highest_hz, (2, formants))
    share_of_way = rng.random()
    centres_hz = (start_hz + share_of_way * progress * (end_hz - start_hz))[..., None]

    # Each formant is a resonance with a width and a height of its own.
    base_widths_hz = rng.uniform(50, 160, (formants, 1))
    widths_hz = base_widths_hz * (1 + centres_hz / _FORMANT_WIDENING_HZ)
    log_heights = rng.normal(0, 0.5, (formants, 1))
    resonances = np.exp(log_heights) / (1 + ((hertz - centres_hz) / widths_hz) ** 2)
    return _FORMANT_FLOOR + resonances.sum(axis=1)


def _vowel(rng: Rng, hertz: np.ndarray, voice: _Voice) -> list[_Phoneme]:
    """Return a vowel in steps. It swells and fades while its formants glide."""
    step_count = rng.integers(3, 13)
    progress = ((np.arange(step_count) + 0.5) / step_count)[:, None]
    shape_db = voice.contrast_db * np.log10(_formant_peaks(rng, hertz, progress))
    shape_db -= voice.tilt_db * np.log2(np.maximum(hertz / _TILT_CORNER_HZ, 1))

    # The level is a parabola in time. The highest frequencies swell last and fade first.
    curvature_db = rng.uniform(0, 40)
    progress_at_peak = rng.uniform(0.1, 0.5)
    swell_db = -curvature_db * (progress - progress_at_peak) ** 2 * (1 + hertz / _SWELL_DOUBLING_HZ)
    level_db = rng.normal(3, 4)
    voiced_db = shape_db + swell_db + level_db

    # The breath passes through the same tract, and is weak at low frequencies.
    breath_drop_db = _LOW_BREATH_DROP_DB * np.maximum(1 - hertz / _FULL_BREATH_HZ, 0)
    unvoiced_db = voiced_db + voice.breath_db - breath_drop_db
    return [
        _Phoneme(_VOWEL_STEP_SECONDS, voiced, unvoiced)
        for voiced, unvoiced in zip(voiced_db, unvoiced_db, strict=True)
    ]


def _hiss_db(rng: Rng, hertz: np.ndarray) -> np.ndarray:
    """Return the (F,) gains in dB of a consonant's noise, which is a hump about a random centre."""
    centre_hz = rng.uniform(2000, 7000)
    peak_db = rng.uniform(-32, -12)
    octaves = np.log2((hertz + _HISS_OFFSET_HZ) / centre_hz)
    return peak_db - np.minimum(_HISS_CURVATURE_DB * octaves**2, _HISS_DEPTH_DB)


def _consonant(rng: Rng, hertz: np.ndarray, tilt_db: float) -> list[_Phoneme]:
    """Return a nasal, a fricative or a stop, for a voice with a given ``tilt_db``."""
    silent_db = np.full(len(hertz), _SILENT_DB)
    murmur_octaves = np.log2(np.maximum(hertz / _MURMUR_CORNER_HZ, 1))
    murmur_db = _MURMUR_DB - (tilt_db + _MURMUR_EXTRA_TILT_DB) * murmur_octaves
    hiss_db = _hiss_db(rng, hertz)
    kind = one_of(rng, {"fricative": 3, "stop": 3, "nasal": 3})

    # A nasal is the murmur with hardly any noise.
    if kind == "nasal":
        nasal_seconds = rng.uniform(0.04, 0.1)
        return [_Phoneme(nasal_seconds, murmur_db, murmur_db - _NASAL_NOISE_DROP_DB)]

    # A fricative is the hiss, with or without voicing.
    voicing_db = murmur_db - _VOICING_DROP_DB if happens(rng, _VOICED_CHANCE) else silent_db
    if kind == "fricative":
        fricative_seconds = rng.uniform(0.05, 0.14)
        return [_Phoneme(fricative_seconds, voicing_db, hiss_db)]

    # A stop is a near silence while the mouth is closed, and then a burst of noise.
    closure_seconds = rng.uniform(0.03, 0.08)
    closure_noise_db = np.full(len(hertz), _CLOSURE_NOISE_DB)
    closure = _Phoneme(closure_seconds, voicing_db - _CLOSURE_DROP_DB, closure_noise_db)
    burst_seconds = rng.uniform(0.01, 0.04)
    burst = _Phoneme(burst_seconds, silent_db, np.maximum(hiss_db, _BURST_FLOOR_DB))
    return [closure, burst]


def _phonemes(rng: Rng, hertz: np.ndarray, seconds: float) -> list[_Phoneme]:
    """Return the syllables and pauses of a random voice, which last at least a given time."""
    voice = _Voice(
        tilt_db=rng.uniform(4, 10),
        contrast_db=rng.uniform(12, 24),
        breath_db=rng.uniform(-12, 0),
    )
    pause_chance = rng.uniform(0.01, 0.2)
    silent_db = np.full(len(hertz), _SILENT_DB)

    # The silence at the start is a share of a second, or of the sound if that is shorter.
    silent_share = rng.uniform(0, 0.15)
    phonemes = [_Phoneme(silent_share * min(seconds, 1), silent_db, silent_db)]

    # A syllable is up to two consonants and a vowel, and a pause may follow it.
    while sum(phoneme.seconds for phoneme in phonemes) < seconds:
        consonant_count = one_of(rng, {0: 2, 1: 6, 2: 2})
        for _ in range(consonant_count):
            phonemes += _consonant(rng, hertz, voice.tilt_db)
        phonemes += _vowel(rng, hertz, voice)
        if happens(rng, pause_chance):
            pause_seconds = rng.uniform(0.08, 0.5)
            phonemes.append(_Phoneme(pause_seconds, silent_db, silent_db))
    return phonemes


def _gains_by_frame(rng: Rng, phonemes: list[_Phoneme], frames: int, rate: float) -> np.ndarray:
    """Return each frame's factors on the pulses and on the noise, in that order, (T, 2, F)."""
    # Each frame has the gains of the phoneme that it falls in.
    end_frames = np.cumsum([phoneme.seconds for phoneme in phonemes]) * rate / _HOP
    phoneme_by_frame = np.minimum(np.searchsorted(end_frames, np.arange(frames)), len(phonemes) - 1)
    gains_db = np.array([(phoneme.voiced_db, phoneme.unvoiced_db) for phoneme in phonemes])
    root_gains = amplitude(gains_db)[phoneme_by_frame] ** 0.5

    # The tract glides from one phoneme to the next, slowly or fast. To that end the square roots
    # of the gains are smoothed over the frames by a Hann window, without its zero ends.
    window_frames = rng.integers(3, 9)
    window = np.hanning(window_frames)[1:-1]
    lagged = [weight * np.roll(root_gains, lag, axis=0) for lag, weight in enumerate(window)]
    return np.sum(lagged, axis=0) ** 2


def _glottal_pulses(rng: Rng, samples: int, rate: float) -> np.ndarray:
    """Return the vocal folds' pulses, which have a wandering pitch and a mean power of 1."""
    knots = int(_PITCH_KNOTS_PER_S * samples / rate) + 2
    contour = smooth_curve(rng, samples, knots)
    mean_pitch_hz = rng.uniform(85, 250)
    log_pitch_deviation = rng.uniform(0.05, 0.2)
    pitch_hz = mean_pitch_hz * np.exp(log_pitch_deviation * contour)

    # There is a pulse each time that the folds complete a cycle.
    cycles = np.cumsum(pitch_hz) / rate
    return np.diff(np.floor(cycles), prepend=0) * np.sqrt(rate / pitch_hz)


def _filtered_frames(excitation: np.ndarray, gains: np.ndarray) -> np.ndarray:
    """Return the overlapping frames, (T, 2·hop), of a signal with (T, F) gains on their spectra."""
    # The window is applied twice, and its squares add up to 1 where two frames overlap.
    window = np.sin(np.pi * (np.arange(2 * _HOP) + 0.5) / (2 * _HOP))
    frames = np.lib.stride_tricks.sliding_window_view(excitation, 2 * _HOP)[::_HOP]
    return np.fft.irfft(np.fft.rfft(frames * window) * gains) * window


def speech(rng: Rng, samples: int, rate: float) -> np.ndarray:
    """Return the speech of one random voice, (samples,) at an arbitrary level.

    Args:
        rng: The source of the random draws.
        samples: The sound's length in samples.
        rate: The sample rate in Hz.
    """
    frames = samples // _HOP + 2
    padded_samples = (frames + 1) * _HOP
    hertz = np.fft.rfftfreq(2 * _HOP, 1 / rate)
    phonemes = _phonemes(rng, hertz, padded_samples / rate)
    gains = _gains_by_frame(rng, phonemes, frames, rate)

    # The pulses and the noise each pass through the vocal tract, frame by frame.
    voiced = _filtered_frames(_glottal_pulses(rng, padded_samples, rate), gains[:, 0])
    unvoiced = _filtered_frames(rng.normal(size=padded_samples), gains[:, 1])
    filtered = voiced + unvoiced

    # The first half of each frame is added to the second half of the frame before it.
    overlapped = filtered[1:, :_HOP] + filtered[:-1, _HOP:]
    return overlapped.ravel()[:samples]
