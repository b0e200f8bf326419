"""The sounds that the sources emit, and how often each occurs in each kind of scene.

Each sound is a one-dimensional array of samples at an arbitrary level. Many frequencies are drawn
in cycles per sample, so that a sound lies in the same part of the band at any sample rate. A *gate*
is an envelope that switches a sound on and off. A table of *weights* gives the relative probability
of each of its keys.
"""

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

#: A function that makes a random sound, from a generator, a length in samples and a rate in Hz.
Sound = Callable[[Rng, int, float], np.ndarray]

#: A random spectrum is flat below this frequency, in Hz.
_COLOUR_LOWEST_HZ = 100
#: Its slope pivots about this frequency, in Hz.
_COLOUR_PIVOT_HZ = 1000
#: Its ripples are drawn at these octaves from the pivot, and are linear between them.
_RIPPLE_OCTAVES = np.linspace(-3.5, 3, 8)
#: Outside a band of noise, the gain falls with this power of the frequency.
_BAND_ORDER = 8
#: The probability that a steady noise is confined to a band.
_NOISE_BAND_CHANCE = 0.35

#: A gate is switched on or off this many times, and then stays as it is.
_GATE_SWITCHES = 60
#: It stays on or off for at least this share of its mean time.
_GATE_SHORTEST_SHARE = 0.1
#: It stays on or off for at most this share of the whole sound. This overrides the lower limit.
_GATE_LONGEST_SHARE = 0.7

#: The probability that steady tones come with a noise.
_NOISY_TONES_CHANCE = 0.5
#: The probability that a sweep rises rather than falls.
_RISING_SWEEP_CHANCE = 0.8
#: The number of harmonics in a buzz.
_BUZZ_HARMONICS = 30
#: The pitch of a call stays under this many cycles per sample, and so below the Nyquist frequency.
_HIGHEST_CALL_CYCLES = 0.48

#: The probability that there is just one clap.
_SINGLE_CLAP_CHANCE = 0.4
#: No clap starts before this share of the sound.
_EARLIEST_CLAP_SHARE = 0.03
#: No clap starts after this share of the sound.
_LATEST_CLAP_SHARE = 0.75
#: A clap is cut off after this many of its time constants.
_CLAP_TIME_CONSTANTS = 8
#: The probability that claps are confined to a band.
_CLAP_BAND_CHANCE = 0.2
#: A loudspeaker's impulse is cut off after this many samples.
_IMPULSE_SAMPLES = 100


def colour(rng: Rng, hertz: np.ndarray) -> np.ndarray:
    """Return a random spectrum with a slope and some ripples, as one factor for each frequency.

    Args:
        rng: The source of the random draws.
        hertz: The frequencies in Hz.
    """
    octaves = np.log2(np.maximum(hertz, _COLOUR_LOWEST_HZ) / _COLOUR_PIVOT_HZ)
    knots_db = rng.normal(0, 3, len(_RIPPLE_OCTAVES))
    ripples_db = np.interp(octaves, _RIPPLE_OCTAVES, knots_db)
    slope_db_per_octave = rng.uniform(-6, 1.5)
    return amplitude(slope_db_per_octave * octaves + ripples_db)


def _coloured(rng: Rng, signal: np.ndarray, rate: float, band_chance: float) -> np.ndarray:
    """Return the signal with a random spectrum, which may be a band, as a leak's high hiss is."""
    hertz = np.fft.rfftfreq(len(signal), 1 / rate)
    gains = colour(rng, hertz)
    if happens(rng, band_chance):
        low_over_nyquist = log_uniform(rng, 0.02, 0.7)
        high_over_low = log_uniform(rng, 1.3, 8)
        low_hz = low_over_nyquist * hertz[-1]
        high_hz = low_hz * high_over_low
        # The added 1 Hz avoids a division by zero at 0 Hz.
        below_band = (low_hz / (hertz + 1)) ** _BAND_ORDER
        above_band = (hertz / high_hz) ** _BAND_ORDER
        gains = gains / (1 + below_band + above_band)
    return np.fft.irfft(np.fft.rfft(signal) * gains, len(signal))


def _gate(rng: Rng, samples: int, rate: float, mean_seconds: float) -> np.ndarray:
    """Return an envelope that is 1 and 0 in turn, each for a random time of a given mean."""
    shortest = _GATE_SHORTEST_SHARE * mean_seconds * rate
    longest = _GATE_LONGEST_SHARE * samples
    lengths = np.clip(rng.exponential(mean_seconds * rate, _GATE_SWITCHES), shortest, longest)
    ends = np.cumsum(lengths)
    ramp_seconds = log_uniform(rng, 0.002, 0.08)
    ramp = min(ramp_seconds * rate, lengths.min())
    first_state = rng.integers(2)
    states = (np.arange(len(ends)) + first_state) % 2

    # Each stretch holds its state until its ramp begins, and has the opposite state at its end.
    corner_times = np.column_stack([ends - ramp, ends]).ravel()
    corner_values = np.column_stack([states, 1 - states]).ravel()
    return np.interp(np.arange(samples), corner_times, corner_values)


def noise(rng: Rng, samples: int, rate: float) -> np.ndarray:
    """Return a steady noise, as a fan or a leak makes.

    Args:
        rng: The source of the random draws.
        samples: The sound's length in samples.
        rate: The sample rate in Hz.
    """
    return _coloured(rng, rng.normal(size=samples), rate, _NOISE_BAND_CHANCE)


def band_noise(rng: Rng, samples: int, rate: float) -> np.ndarray:
    """Return a steady noise in one band, as each part of a machine has its own.

    Args:
        rng: The source of the random draws.
        samples: The sound's length in samples.
        rate: The sample rate in Hz.
    """
    return _coloured(rng, rng.normal(size=samples), rate, band_chance=1)


def bursts(rng: Rng, samples: int, rate: float) -> np.ndarray:
    """Return an intermittent noise, as a valve or a cough makes.

    Args:
        rng: The source of the random draws.
        samples: The sound's length in samples.
        rate: The sample rate in Hz.
    """
    steady = noise(rng, samples, rate)
    burst_seconds = log_uniform(rng, 0.08, 1.5)
    return steady * _gate(rng, samples, rate, burst_seconds)


def _harmonics(rng: Rng, fundamental_hz: np.ndarray, rate: float, count: int) -> np.ndarray:
    """Return the sum of some harmonics of a fundamental that has a frequency at each sample."""
    phase = 2 * np.pi * np.cumsum(fundamental_hz) / rate
    total = np.zeros(len(fundamental_hz))
    for number in range(1, count + 1):
        # Overtones that would reach the Nyquist frequency are left out.
        if number == 1 or number * fundamental_hz.max() < rate / 2:
            offset_radians = rng.uniform(0, 2 * np.pi)
            wave = np.sin((number * phase + offset_radians).astype(np.float32))
            level_db = rng.normal(0, 5)
            total += amplitude(level_db) / number * wave
    return total


def tones(rng: Rng, samples: int, rate: float) -> np.ndarray:
    """Return a steady tone or a hum, perhaps with whines and some noise, as a motor makes.

    Args:
        rng: The source of the random draws.
        samples: The sound's length in samples.
        rate: The sample rate in Hz.
    """
    total = np.zeros(samples)
    tone_count = rng.integers(1, 4)
    for _ in range(tone_count):
        cycles_per_sample = log_uniform(rng, 0.01, 0.35)
        harmonic_count = one_of(rng, {1: 3, 3: 1, 8: 1})
        total += _harmonics(rng, np.full(samples, cycles_per_sample * rate), rate, harmonic_count)
    if happens(rng, _NOISY_TONES_CHANCE):
        steady_noise = noise(rng, samples, rate)
        noise_over_tones_db = rng.uniform(-20, 3)
        total += steady_noise * amplitude(noise_over_tones_db) * total.std() / steady_noise.std()
    return total


def sweep(rng: Rng, samples: int, rate: float) -> np.ndarray:
    """Return a tone that sweeps exponentially over the band, once or several times.

    Args:
        rng: The source of the random draws.
        samples: The sound's length in samples.
        rate: The sample rate in Hz.
    """
    sweep_share_of_sound = log_uniform(rng, 0.15, 1)
    progress = np.arange(samples) / (samples * sweep_share_of_sound) % 1
    low_cycles_per_sample = log_uniform(rng, 0.005, 0.05)
    high_cycles_per_sample = log_uniform(rng, 0.12, 0.48)
    low_hz = low_cycles_per_sample * rate
    high_hz = high_cycles_per_sample * rate
    if not happens(rng, _RISING_SWEEP_CHANCE):
        progress = 1 - progress
    hertz = low_hz * (high_hz / low_hz) ** progress
    return _harmonics(rng, hertz, rate, count=1)


def chirps(rng: Rng, samples: int, rate: float) -> np.ndarray:
    """Return short, narrow sweeps with pauses between them, as a bat or a sonar makes.

    Args:
        rng: The source of the random draws.
        samples: The sound's length in samples.
        rate: The sample rate in Hz.
    """
    period_seconds = log_uniform(rng, 0.05, 0.5)
    progress = np.arange(samples) / (period_seconds * rate) % 1
    middle_cycles_per_sample = log_uniform(rng, 0.05, 0.33)
    rise_octaves = rng.uniform(-1, 1)
    hertz = middle_cycles_per_sample * rate * 2 ** (rise_octaves * (progress - 0.5))
    sweeps = _harmonics(rng, hertz, rate, count=1)
    return sweeps * _gate(rng, samples, rate, period_seconds)


def buzz(rng: Rng, samples: int, rate: float) -> np.ndarray:
    """Return an intermittent low tone with many harmonics.

    Args:
        rng: The source of the random draws.
        samples: The sound's length in samples.
        rate: The sample rate in Hz.
    """
    fundamental_hz = log_uniform(rng, 50, 400)
    steady = _harmonics(rng, np.full(samples, fundamental_hz), rate, _BUZZ_HARMONICS)
    burst_seconds = log_uniform(rng, 0.1, 1)
    return steady * _gate(rng, samples, rate, burst_seconds)


def switching(rng: Rng, samples: int, rate: float) -> np.ndarray:
    """Return bursts of rectangular pulses, such as a telephone or a dimmer induces.

    Args:
        rng: The source of the random draws.
        samples: The sound's length in samples.
        rate: The sample rate in Hz.
    """
    fundamental_hz = log_uniform(rng, 40, 400)
    cycles = np.arange(samples) * fundamental_hz / rate
    duty_cycle = rng.uniform(0.05, 0.5)
    pulses = np.where(cycles % 1 < duty_cycle, 1.0, -1.0)
    burst_seconds = log_uniform(rng, 0.1, 1)
    return pulses * _gate(rng, samples, rate, burst_seconds)


def calls(rng: Rng, samples: int, rate: float) -> np.ndarray:
    """Return whistles or notes whose pitch moves, as a bird or an instrument makes.

    Args:
        rng: The source of the random draws.
        samples: The sound's length in samples.
        rate: The sample rate in Hz.
    """
    # The pitch wanders about a middle value, and turns in a new direction at each knot.
    knots_per_second = log_uniform(rng, 2, 40)
    knots = int(samples / rate * knots_per_second) + 2
    log_pitch_deviation = rng.uniform(0.03, 0.25)
    contour = np.exp(log_pitch_deviation * smooth_curve(rng, samples, knots))
    middle_cycles_per_sample = log_uniform(rng, 0.012, 0.35)
    hertz = np.minimum(middle_cycles_per_sample * rate * contour, _HIGHEST_CALL_CYCLES * rate)

    # A gate cuts the sound into notes.
    harmonic_count = one_of(rng, {1: 2, 3: 1, 10: 2})
    unbroken = _harmonics(rng, hertz, rate, harmonic_count)
    note_seconds = log_uniform(rng, 0.05, 0.5)
    return unbroken * _gate(rng, samples, rate, note_seconds)


def claps(rng: Rng, samples: int, rate: float) -> np.ndarray:
    """Return one sharp burst or several, as claps, knocks, clicks or shots.

    Args:
        rng: The source of the random draws.
        samples: The sound's length in samples.
        rate: The sample rate in Hz.
    """
    count = 1
    if not happens(rng, _SINGLE_CLAP_CHANCE):
        claps_per_second = log_uniform(rng, 1, 10)
        count = int(samples / rate * claps_per_second) + 1
    decay_seconds = log_uniform(rng, 0.0001, 0.03)
    decay_samples = decay_seconds * rate

    # Each clap sets in at once at a level of its own, and decays exponentially.
    earliest = int(_EARLIEST_CLAP_SHARE * samples)
    latest = int(_LATEST_CLAP_SHARE * samples)
    envelope = np.zeros(samples)
    for start in rng.integers(earliest, latest, count):
        length = min(samples - start, int(_CLAP_TIME_CONSTANTS * decay_samples))
        level_db = rng.normal(0, 3)
        decay = np.exp(-np.arange(length) / decay_samples)
        envelope[start : start + length] += amplitude(level_db) * decay
    return _coloured(rng, envelope * rng.normal(size=samples), rate, _CLAP_BAND_CHANCE)


def impulse(rng: Rng, samples: int, start: int) -> np.ndarray:
    """Return silence with a loudspeaker's impulse in it, which is a pulse that rings a little.

    Args:
        rng: The source of the random draws.
        samples: The length of the result in samples.
        start: The sample at which the pulse comes.
    """
    length = min(_IMPULSE_SAMPLES, samples - start)
    ringing_over_pulse = rng.uniform(0, 0.5)
    ringing = ringing_over_pulse * rng.normal(size=length)
    decay_samples = rng.uniform(1, 12)
    pulse = ringing * np.exp(-np.arange(length) / decay_samples)
    pulse[0] = 1
    sound = np.zeros(samples)
    sound[start : start + length] = pulse
    return sound


#: The weights of the sounds in a scene of no particular kind.
ANY_SOUND: dict[Sound, float] = {
    speech: 3,
    noise: 3,
    bursts: 2,
    claps: 2.5,
    calls: 1.5,
    tones: 1.3,
    sweep: 0.9,
    chirps: 0.7,
    buzz: 0.4,
}
#: The weights of the sounds in an office.
OFFICE_SOUND: dict[Sound, float] = {speech: 6, noise: 3.5, tones: 1}
#: The weights of the sounds of a machine.
MACHINE_SOUND: dict[Sound, float] = {noise: 3, band_noise: 3, tones: 3, bursts: 1.5, claps: 0.5}
#: The weights of the non-stationary sounds that occur outdoors or from next door.
PASSING_SOUND: dict[Sound, float] = {claps: 4, calls: 2, chirps: 1.5, speech: 2, bursts: 1}
#: The weights of the faint sounds in a scene's background.
BACKGROUND_SOUND: dict[Sound, float] = {noise: 6, claps: 3.5, speech: 1, tones: 1, bursts: 0.5}
#: The weights of the signals that all channels pick up electrically.
INTERFERENCE: dict[Sound, float] = {switching: 3, buzz: 1, claps: 1}
#: The weights of the sounds that reach only one microphone.
LOCAL_SOUND: dict[Sound, float] = {noise: 5, bursts: 2, claps: 1.5, calls: 1}
