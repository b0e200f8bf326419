"""What the sources emit. Each function gives so many samples at a rate in Hz, at any level."""

from collections.abc import Callable

import numpy as np

from sfd_keras.simulation.audio.chance import (
    Rng,
    amplitude,
    happens,
    log_uniform,
    one_of,
    smooth_curve,
)
from sfd_keras.simulation.audio.speech import speech

Sound = Callable[[Rng, int, float], np.ndarray]
#: Beside a band of noise, the gain falls with this power of the frequency.
_BAND_ORDER = 8
#: Rectangular pulses are high for such a share of a cycle, and come in bursts of so many seconds.
_DUTY_CYCLES, _BURST_SECONDS = (0.05, 0.5), (0.1, 1)


def colour(rng: Rng, hertz: np.ndarray) -> np.ndarray:
    """Return a random gain for each of some rising frequencies: a slope, and some ripples."""
    octaves = np.log2(np.maximum(hertz, 100) / 1000)
    ripples = np.interp(octaves, np.linspace(-3.5, 3, 8), rng.normal(0, 3, 8))
    db_each_octave = rng.uniform(-6, 1.5)
    return amplitude(db_each_octave * octaves + ripples)


def _coloured(rng: Rng, signal: np.ndarray, rate: float, band_chance: float) -> np.ndarray:
    """Return the signal with a random spectrum, which may be a band, as a leak's high hiss is."""
    hertz = np.fft.rfftfreq(len(signal), 1 / rate)
    gains = colour(rng, hertz)
    if happens(rng, band_chance):
        low = log_uniform(rng, 0.02, 0.7) * hertz[-1]
        high = low * log_uniform(rng, 1.3, 8)
        gains = gains / (1 + (low / (hertz + 1)) ** _BAND_ORDER + (hertz / high) ** _BAND_ORDER)
    return np.fft.irfft(np.fft.rfft(signal) * gains, len(signal))


def _gate(rng: Rng, samples: int, rate: float, seconds: float) -> np.ndarray:
    """Return an envelope that is on and off in turn, each for about so many seconds."""
    lengths = np.clip(rng.exponential(seconds * rate, 60), 0.1 * seconds * rate, 0.7 * samples)
    edges = np.cumsum(lengths)
    ramp = min(log_uniform(rng, 0.002, 0.08) * rate, lengths.min())
    is_on = (np.arange(len(edges)) + rng.integers(2)) % 2
    times = np.column_stack([edges - ramp, edges]).ravel()
    return np.interp(np.arange(samples), times, np.column_stack([is_on, 1 - is_on]).ravel())


def noise(rng: Rng, samples: int, rate: float) -> np.ndarray:
    """Return a steady noise, as a fan or a leak makes."""
    return _coloured(rng, rng.normal(size=samples), rate, band_chance=0.35)


def rush(rng: Rng, samples: int, rate: float) -> np.ndarray:
    """Return a steady noise in one band, as each part of a machine has its own."""
    return _coloured(rng, rng.normal(size=samples), rate, band_chance=1)


def bursts(rng: Rng, samples: int, rate: float) -> np.ndarray:
    """Return a noise that comes and goes, as a valve or a cough makes."""
    return noise(rng, samples, rate) * _gate(rng, samples, rate, log_uniform(rng, 0.08, 1.5))


def _partials(rng: Rng, hertz: np.ndarray, rate: float, count: int) -> np.ndarray:
    """Return so many harmonics of a fundamental that has a frequency in Hz at each sample."""
    phase = 2 * np.pi * np.cumsum(hertz) / rate
    total = np.zeros(len(hertz))
    for number in range(1, count + 1):
        if number == 1 or number * hertz.max() < rate / 2:
            wave = np.sin((number * phase + rng.uniform(0, 2 * np.pi)).astype(np.float32))
            total += amplitude(rng.normal(0, 5)) / number * wave
    return total


def tones(rng: Rng, samples: int, rate: float) -> np.ndarray:
    """Return a steady tone or a hum, perhaps with whines and some noise, as a motor makes."""
    total = np.zeros(samples)
    for _ in range(rng.integers(1, 4)):
        hertz = np.full(samples, log_uniform(rng, 0.01, 0.35) * rate)
        total += _partials(rng, hertz, rate, one_of(rng, {1: 3, 3: 1, 8: 1}))
    if happens(rng, 0.5):
        rest = noise(rng, samples, rate)
        total += rest * amplitude(rng.uniform(-20, 3)) * total.std() / rest.std()
    return total


def sweep(rng: Rng, samples: int, rate: float) -> np.ndarray:
    """Return a tone that sweeps over the band, once or several times."""
    progress = np.arange(samples) / (samples * log_uniform(rng, 0.15, 1)) % 1
    low = log_uniform(rng, 0.005, 0.05) * rate
    high = log_uniform(rng, 0.12, 0.48) * rate
    progress = progress if happens(rng, 0.8) else 1 - progress
    return _partials(rng, low * (high / low) ** progress, rate, 1)


def chirps(rng: Rng, samples: int, rate: float) -> np.ndarray:
    """Return short, narrow sweeps with pauses between them, as a bat or a sonar makes."""
    period = log_uniform(rng, 0.05, 0.5)
    progress = np.arange(samples) / (period * rate) % 1
    middle = log_uniform(rng, 0.05, 0.33) * rate
    octaves = rng.uniform(-1, 1)
    hertz = middle * 2 ** (octaves * (progress - 0.5))
    return _partials(rng, hertz, rate, 1) * _gate(rng, samples, rate, period)


def buzz(rng: Rng, samples: int, rate: float) -> np.ndarray:
    """Return a train of pulses that comes and goes."""
    hertz = np.full(samples, log_uniform(rng, 50, 400))
    return _partials(rng, hertz, rate, 30) * _gate(rng, samples, rate, log_uniform(rng, 0.1, 1))


def switching(rng: Rng, samples: int, rate: float) -> np.ndarray:
    """Return sharp rectangular pulses that come and go, as a telephone or a dimmer induces them."""
    cycles = np.arange(samples) * log_uniform(rng, 40, 400) / rate
    pulses = np.where(cycles % 1 < rng.uniform(*_DUTY_CYCLES), 1.0, -1.0)
    return pulses * _gate(rng, samples, rate, log_uniform(rng, *_BURST_SECONDS))


def calls(rng: Rng, samples: int, rate: float) -> np.ndarray:
    """Return whistles or notes whose pitch moves, as a bird or an instrument makes."""
    turns_each_second = log_uniform(rng, 2, 40)
    knots = int(samples / rate * turns_each_second) + 2
    contour = np.exp(rng.uniform(0.03, 0.25) * smooth_curve(rng, samples, knots))
    hertz = np.minimum(log_uniform(rng, 0.012, 0.35) * rate * contour, 0.48 * rate)
    partials = _partials(rng, hertz, rate, one_of(rng, {1: 2, 3: 1, 10: 2}))
    return partials * _gate(rng, samples, rate, log_uniform(rng, 0.05, 0.5))


def claps(rng: Rng, samples: int, rate: float) -> np.ndarray:
    """Return one sharp burst or several, as claps, knocks, clicks or shots."""
    count = 1 if happens(rng, 0.4) else int(samples / rate * log_uniform(rng, 1, 10)) + 1
    decay = log_uniform(rng, 0.0001, 0.03) * rate
    envelope = np.zeros(samples)
    for start in rng.integers(int(0.03 * samples), int(0.75 * samples), count):
        since = np.arange(min(samples - start, int(8 * decay)))
        envelope[start : start + len(since)] += amplitude(rng.normal(0, 3)) * np.exp(-since / decay)
    return _coloured(rng, envelope * rng.normal(size=samples), rate, band_chance=0.2)


def impulse(rng: Rng, samples: int, at: int) -> np.ndarray:
    """Return a loudspeaker's impulse at a sample: a pulse that rings a little."""
    since = np.arange(min(100, samples - at))
    ringing = rng.uniform(0, 0.5) * rng.normal(size=len(since))
    decay_samples = rng.uniform(1, 12)
    pulse = ringing * np.exp(-since / decay_samples)
    pulse[0] = 1
    sound = np.zeros(samples)
    sound[at : at + len(since)] = pulse
    return sound


#: How often each sound is heard anywhere, in an office, from a machine, and outdoors.
ANY_SOUND: dict[Sound, float] = {
    speech: 3, noise: 3, bursts: 2, claps: 2.5, calls: 1.5, tones: 1.3, sweep: 0.9, chirps: 0.7,
    buzz: 0.4,
}  # fmt: skip
OFFICE_SOUND: dict[Sound, float] = {speech: 6, noise: 3.5, tones: 1}
MACHINE_SOUND: dict[Sound, float] = {noise: 3, rush: 3, tones: 3, bursts: 1.5, claps: 0.5}
PASSING_SOUND: dict[Sound, float] = {claps: 4, calls: 2, chirps: 1.5, speech: 2, bursts: 1}
#: The same for the faint background, and for what all channels pick up electrically.
BACKGROUND_SOUND: dict[Sound, float] = {noise: 6, claps: 3.5, speech: 1, tones: 1, bursts: 0.5}
INTERFERENCE: dict[Sound, float] = {switching: 3, buzz: 1, claps: 1}
#: The same for what one microphone hears alone.
LOCAL_SOUND: dict[Sound, float] = {noise: 5, bursts: 2, claps: 1.5, calls: 1}
