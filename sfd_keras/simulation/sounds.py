"""What simulated sources emit. Each sound is (samples,), at any level."""

from pathlib import Path

import numpy as np

from sfd_keras.common.errors import InputError
from sfd_keras.common.wav import for_libsndfile


def _resonance(hertz: np.ndarray, centre: float, width: float) -> np.ndarray:
    return centre**2 / (centre**2 - hertz**2 + 1j * width * hertz)


def _syllable(rng: np.random.Generator, rate: int, pitch: float) -> np.ndarray:
    """A vowel of gliding pitch, perhaps after a hiss."""
    length = int(rng.uniform(0.1, 0.26) * rate)
    first, last = rng.uniform(0.85, 1.2, 2)
    glide = pitch * np.geomspace(first, last, length)
    pulses = np.diff(np.floor(np.cumsum(glide) / rate), prepend=0)
    hertz = np.fft.rfftfreq(length, 1 / rate)
    shape = hertz / (hertz + 80) / (1 + 1j * hertz / 500)
    for low, high in ((300, 800), (900, 2200), (2300, 3000)):
        shape = shape * _resonance(hertz, rng.uniform(low, high), rng.uniform(80, 200))
    shape = shape + 0.03 * _resonance(hertz, rng.uniform(3300, 4500), 400)
    vowel = np.fft.irfft(np.fft.rfft(pulses + 0.01 * rng.normal(size=length)) * shape, length)
    seconds = np.arange(length) / rate
    vowel *= np.minimum(seconds / rng.uniform(0.01, 0.04), 1) * np.minimum(seconds[::-1] / 0.06, 1)
    vowel *= rng.uniform(0.4, 1) / vowel.std()
    if rng.random() < 0.5:
        return vowel
    hiss = np.diff(rng.normal(size=int(rng.uniform(0.02, 0.1) * rate) + 2))
    return np.concatenate([hiss * np.hanning(len(hiss)) * rng.uniform(0.03, 0.2), vowel])


def speech(rng: np.random.Generator, samples: int, rate: int) -> np.ndarray:
    """Babble with the rhythm and spectrum of one voice."""
    pitch, parts = rng.uniform(95, 230), [np.zeros(int(rng.uniform(0, 0.1) * min(rate, samples)))]
    while sum(map(len, parts)) < samples:
        pause = rng.uniform(0.15, 0.4) if rng.random() < 0.2 else rng.uniform(0, 0.05)
        parts += [_syllable(rng, rate, pitch), np.zeros(int(pause * rate))]
    return np.concatenate(parts)[:samples]


def clap(rng: np.random.Generator, samples: int, rate: int) -> np.ndarray:
    """One burst of a few milliseconds, in the first half."""
    seconds = np.arange(min(int(0.05 * rate), samples // 2 + 1)) / rate
    hertz = np.fft.rfftfreq(len(seconds), 1 / rate)
    shape = _resonance(hertz, rng.uniform(900, 2200), 1500) * hertz
    burst = np.fft.irfft(np.fft.rfft(rng.normal(size=len(seconds))) * shape, len(seconds))
    sound, start = np.zeros(samples), int(rng.uniform(0.1, 0.45) * samples)
    sound[start : start + len(burst)] = burst * np.exp(-seconds / rng.uniform(0.002, 0.006))
    return sound


#: A turn ends where the sound stays below this share of its peak for so many seconds.
_SILENT, _PAUSE_S = 1e-5, 0.6
#: The built-in sounds that come and go. In a meeting, the talkers take turns.
NONSTATIONARY = {"speech": speech, "meeting": speech, "clap": clap}


def emitted(
    name: str, count: int, rng: np.random.Generator, samples: int, rate: int
) -> list[np.ndarray]:
    """One of ``NONSTATIONARY`` for each of so many sources."""
    sounds = [NONSTATIONARY[name](rng, samples, rate) for _ in range(count)]
    if name == "meeting":
        lengths = rng.uniform(1, 2, count * max(round(samples / rate / 3 / count), 1))
        ends = np.cumsum(lengths) * samples / lengths.sum()
        speaking = np.searchsorted(ends, np.arange(samples)) % count
        sounds = [sound * (speaking == index) for index, sound in enumerate(sounds)]
    return sounds


def turns_of(sound: np.ndarray, rate: int, frames: int) -> list[list[float]]:
    """From and until when a sound is heard, in seconds, if it is repeated to so many frames."""
    hop = max(rate // 100, 1)
    power = np.add.reduceat(sound**2, np.arange(0, len(sound), hop))
    loud = np.flatnonzero(np.resize(power > _SILENT * power.max(), -(-frames // hop))) * hop / rate
    runs = np.split(loud, np.flatnonzero(np.diff(loud) > _PAUSE_S) + 1)
    return [
        [round(run[0], 2), round(min(run[-1] + hop / rate, frames / rate), 2)]
        for run in runs
        if run.size
    ]


def from_file(path: Path, rate: int) -> np.ndarray:
    """An audio file's first channel, resampled to ``rate`` Hz."""
    import soundfile
    from scipy.signal import resample_poly

    if not path.is_file():
        raise InputError(f"{path} does not exist; check the name")
    try:
        with soundfile.SoundFile(for_libsndfile(path)) as file:
            samples = file.read(600 * file.samplerate, "float32", always_2d=True)[:, 0]
    except soundfile.SoundFileError:
        raise InputError(f"{path} is no audio file; give WAV, FLAC, Ogg or MP3") from None
    if not samples.any() or not np.isfinite(samples).all():
        raise InputError(f"the first channel of {path} is silent or not finite; give another file")
    return resample_poly(samples.astype(float), rate, file.samplerate)
