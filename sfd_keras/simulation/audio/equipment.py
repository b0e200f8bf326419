"""What a real recording has besides its sources: noise, unequal channels and faults.

*Spectra* here are the complex (M, F) FFTs of a whole scene. Their *power* is their mean squared
magnitude, which is 1 for the direct sound of a source at 0 dB.

In shapes, M counts the microphones, F the frequencies and N the samples.
"""

import numpy as np

from sfd_keras.simulation.audio.arrays import DrawnArray, Use
from sfd_keras.simulation.audio.chance import (
    RATE,
    Rng,
    amplitude,
    happens,
    log_uniform,
    one_of,
    smooth_curve,
)
from sfd_keras.simulation.audio.sounds import INTERFERENCE, LOCAL_SOUND, Sound, colour

#: The probability that the channels' own noise is white.
_WHITE_SELF_NOISE_CHANCE = 0.6
#: The probability that all channels have an electrical hiss in common.
_HISS_CHANCE = 0.12
#: The probability that this hiss is white.
_WHITE_HISS_CHANCE = 0.7
#: The probability that all channels have a few lines of hum or whine in common.
_HUM_CHANCE = 0.06
#: The probability that all channels pick up intermittent interference.
_INTERFERENCE_CHANCE = 0.1

#: The probability that some microphones indoors pick up *local* sounds, which no other does.
_LOCAL_CHANCE_INDOORS = 0.03
#: The same probability outdoors.
_LOCAL_CHANCE_OUTDOORS = 0.7
#: The share of the microphones that then have local sounds outdoors. Indoors it is about one
#: microphone.
_LOCAL_SHARE_OUTDOORS = 0.8

#: The largest ripple of a channel's response. A *ripple* is about the standard deviation of the
#: channel's phase in radians, and of the logarithm of its gain, at the highest frequencies.
_MAX_RIPPLE = 0.25
#: The largest ripple of a B-format. Its capsules are apart, which spoils its highest frequencies.
_MAX_B_FORMAT_RIPPLE = 0.6
#: The ripple outdoors. Over tens of metres, wind and foliage leave nothing of the phases.
_OUTDOOR_RIPPLE = 3
#: The limit on the ripple of the gain. The ripple of the phase has no such limit.
_MAX_GAIN_RIPPLE = 0.4
#: The factor on the ripple at 0 Hz. It rises by 1 from there to the Nyquist frequency.
_LOW_RIPPLE_FACTOR = 0.2
#: A channel's response wanders between this many random values over the band.
_RIPPLE_KNOTS = 6
#: The probability that the recorders in a room each have a gain of their own.
_SEPARATE_GAINS_CHANCE = 0.3

#: The probability that the recorder leaves the upper band empty.
_LOW_PASS_CHANCE = 0.15
#: Above its band the gain falls with this power of the frequency, as a codec's does.
_LOW_PASS_ORDER = 24
#: The probability that the recorder leaves the lower band empty.
_HIGH_PASS_CHANCE = 0.06
#: Below its band the gain falls with this power of the frequency.
_HIGH_PASS_ORDER = 12
#: This is added to the frequencies, in Hz, so that the gain does not vanish at 0 Hz.
_HIGH_PASS_OFFSET_HZ = 100

#: The probability that some channels are dead.
_DEAD_CHANCE = 0.06
#: Only an array with more than this many channels gets dead ones.
_DEAD_ABOVE_CHANNELS = 4
#: One channel is then dead, and one more for every this many channels that the array has.
_CHANNELS_PER_DEAD = 12
#: The probability that one channel is far too weak.
_WEAK_CHANCE = 0.03
#: Only an array with more than this many channels gets a weak one.
_WEAK_ABOVE_CHANNELS = 3
#: The probability that a recording of over a second has gaps.
_GAPS_CHANCE = 0.03
#: The probability that a recording indoors is clipped.
_CLIPPED_CHANCE_INDOORS = 0.04
#: The same probability outdoors. A sound that carries over tens of metres is loud at the nearest
#: microphones.
_CLIPPED_CHANCE_OUTDOORS = 0.35


def frequencies_of(spectra: np.ndarray) -> np.ndarray:
    """Return the frequencies of a scene's spectra, (F,) in Hz.

    Args:
        spectra: Spectra from 0 Hz to the Nyquist frequency, (..., F).
    """
    return np.linspace(0, RATE / 2, spectra.shape[-1])


def noise_spectra(
    rng: Rng, shape: tuple[int, ...], gains: np.ndarray, power: float | np.ndarray
) -> np.ndarray:
    """Return the complex spectra of independent Gaussian noises.

    Args:
        rng: The source of the noise.
        shape: The result's shape, (..., F).
        gains: The noise's relative amplitude at each frequency, (F,).
        power: The result's expected mean squared magnitude.
    """
    # Pairs of real numbers are read as complex ones, whose power is 2.
    pairs = rng.standard_normal((*shape, 2), np.float32)
    white = pairs.view(np.complex64)[..., 0]
    scale = np.sqrt(power / 2 / np.mean(gains**2))
    return white * (gains * scale).astype(np.float32)


def _spectrum_of(rng: Rng, sound: Sound, bins: int, power: np.ndarray) -> np.ndarray:
    """Return the complex (bins,) spectrum of a random sound, scaled to a given power."""
    samples = 2 * (bins - 1)
    spectrum = np.fft.rfft(sound(rng, samples, RATE))
    # The tiny term keeps a silent sound from being divided by zero.
    unscaled_power = np.mean(np.abs(spectrum) ** 2) + 1e-30
    return spectrum * np.sqrt(power / unscaled_power)


def _white_or_coloured(rng: Rng, hertz: np.ndarray, white_chance: float) -> np.ndarray:
    """Return a noise's (F,) gains, which are flat with a given probability and else random."""
    if happens(rng, white_chance):
        return np.ones(len(hertz))
    return colour(rng, hertz)


def with_noise(rng: Rng, spectra: np.ndarray, power: float) -> np.ndarray:
    """Return the spectra with the channels' own noise, and perhaps with hiss or hum in common.

    Args:
        rng: The source of the random draws.
        spectra: What the channels have picked up, (M, F).
        power: The power that the levels of the noises are set against.
    """
    hertz = frequencies_of(spectra)

    def power_below(db_down: float) -> np.ndarray:
        return power * amplitude(-db_down) ** 2

    # Each channel has a noise of its own.
    gains = _white_or_coloured(rng, hertz, _WHITE_SELF_NOISE_CHANCE)
    self_noise_db_down = rng.uniform(5, 55)
    spectra = spectra + noise_spectra(rng, spectra.shape, gains, power_below(self_noise_db_down))

    # Electrical hiss is the same in all channels.
    if happens(rng, _HISS_CHANCE):
        gains = _white_or_coloured(rng, hertz, _WHITE_HISS_CHANCE)
        hiss_db_down = rng.uniform(-2, 25)
        spectra += noise_spectra(rng, hertz.shape, gains, power_below(hiss_db_down))

    # So are a few lines of hum or whine.
    if happens(rng, _HUM_CHANCE):
        line_count = rng.integers(1, 6)
        lines = np.zeros(len(hertz))
        lines[rng.integers(1, len(hertz), line_count)] = 1
        hum_db_down = rng.uniform(0, 25)
        spectra += noise_spectra(rng, hertz.shape, lines, power_below(hum_db_down))

    # So is intermittent interference, such as a mobile telephone's.
    if happens(rng, _INTERFERENCE_CHANCE):
        interference_db_down = rng.uniform(-5, 20)
        sound = one_of(rng, INTERFERENCE)
        spectra += _spectrum_of(rng, sound, len(hertz), power_below(interference_db_down))
    return spectra


def with_local_sounds(rng: Rng, array: DrawnArray, spectra: np.ndarray) -> np.ndarray:
    """Return the spectra, perhaps with sounds that reach only one microphone, such as wind.

    Args:
        rng: The source of the random draws.
        array: The array. Such sounds are far more common if it is outdoors.
        spectra: What the channels have picked up, (M, F). It is changed in place. The sounds'
            levels are set against a power of 1.
    """
    is_outdoors = array.use is Use.OUTDOORS
    if not happens(rng, _LOCAL_CHANCE_OUTDOORS if is_outdoors else _LOCAL_CHANCE_INDOORS):
        return spectra
    channels, bins = spectra.shape
    loudest_db = rng.uniform(-20, 5)
    affected_share = _LOCAL_SHARE_OUTDOORS if is_outdoors else 1 / channels
    for channel in np.flatnonzero(rng.random(channels) < affected_share):
        db_under_loudest = rng.uniform(0, 15)
        power = amplitude(loudest_db - db_under_loudest) ** 2
        sound = one_of(rng, LOCAL_SOUND)
        spectra[channel] += _spectrum_of(rng, sound, bins, power)
    return spectra


def _draw_channel_errors(rng: Rng, array: DrawnArray) -> tuple[float, float]:
    """Return the standard deviation of the channels' gains in dB, and their responses' ripple."""
    usual_gain_error_db = log_uniform(rng, 0.1, 2.5)
    gain_error_db = array.mismatch_factor * usual_gain_error_db
    max_ripple = _MAX_B_FORMAT_RIPPLE if array.body.is_coincident else _MAX_RIPPLE
    usual_ripple_radians = log_uniform(rng, 0.01, max_ripple)
    ripple = array.mismatch_factor * usual_ripple_radians

    if array.use is Use.ROOM and happens(rng, _SEPARATE_GAINS_CHANCE):
        gain_error_db = rng.uniform(2, 6)
    if array.use is Use.OUTDOORS:
        ripple = _OUTDOOR_RIPPLE
        # Houses and hills hide some of the microphones.
        gain_error_db = log_uniform(rng, 1, 8)
    return gain_error_db, ripple


def channel_responses(rng: Rng, array: DrawnArray, hertz: np.ndarray) -> np.ndarray:
    """Return each channel's random complex gain, (M, F), which would be 1 for a perfect array.

    Args:
        rng: The source of the random draws.
        array: The array, whose kind decides how unequal its channels are.
        hertz: The frequencies from 0 Hz to the Nyquist frequency, (F,).
    """
    gain_error_db, ripple = _draw_channel_errors(rng, array)
    gain_ripple = min(ripple, _MAX_GAIN_RIPPLE)

    # A channel's gain and phase wander with the frequency, and more so the higher that is.
    ripple_factors = (_LOW_RIPPLE_FACTOR + hertz / hertz[-1]).astype(np.float32)
    channels = len(array.stated)
    responses = np.empty((channels, len(hertz)), np.complex64)
    for channel in range(channels):
        gain_curve = smooth_curve(rng, len(hertz), _RIPPLE_KNOTS).astype(np.float32)
        phase_curve = smooth_curve(rng, len(hertz), _RIPPLE_KNOTS).astype(np.float32)
        log_gain = gain_ripple * ripple_factors * gain_curve
        phase = ripple * ripple_factors * phase_curve
        overall_gain = float(amplitude(rng.normal(0, gain_error_db)))
        responses[channel] = overall_gain * np.exp(log_gain) * (np.cos(phase) + 1j * np.sin(phase))
    return responses


def pass_band(rng: Rng, hertz: np.ndarray) -> np.ndarray:
    """Return a recorder's gain, (F,). Some leave the upper band empty, and some the lower.

    Args:
        rng: The source of the random draws.
        hertz: The frequencies, (F,) in Hz.
    """
    gains = np.ones(len(hertz))
    if happens(rng, _LOW_PASS_CHANCE):
        upper_edge_hz = log_uniform(rng, 2000, 7000)
        gains /= 1 + (hertz / upper_edge_hz) ** _LOW_PASS_ORDER
    if happens(rng, _HIGH_PASS_CHANCE):
        lower_edge_hz = log_uniform(rng, 200, 3000)
        gains /= 1 + (lower_edge_hz / (hertz + _HIGH_PASS_OFFSET_HZ)) ** _HIGH_PASS_ORDER
    return gains.astype(np.float32)


def with_faults(rng: Rng, array: DrawnArray, samples: np.ndarray) -> np.ndarray:
    """Return a recording, perhaps with dead channels or a weak one, with gaps, or clipped, (N, M).

    Args:
        rng: The source of the random draws.
        array: The array, whose kind decides which faults it can have.
        samples: The faultless recording, (N, M). It may be changed in place.
    """
    length, channels = samples.shape

    # A dead channel holds nothing but its own hiss.
    if channels > _DEAD_ABOVE_CHANNELS and happens(rng, _DEAD_CHANCE):
        dead = rng.choice(channels, 1 + channels // _CHANNELS_PER_DEAD, replace=False)
        hiss_over_sound_db = rng.uniform(-60, -5)
        hiss_deviation = samples.std() * amplitude(hiss_over_sound_db)
        samples[:, dead] = hiss_deviation * rng.normal(size=(length, len(dead)))

    # A weak channel still holds the sound.
    may_be_weak = channels > _WEAK_ABOVE_CHANNELS and not array.body.is_coincident
    if may_be_weak and happens(rng, _WEAK_CHANCE):
        weak = rng.integers(channels)
        loss_db = rng.uniform(6, 30)
        samples[:, weak] *= amplitude(-loss_db)

    # A recorder that falls behind writes zeros.
    if length > RATE and happens(rng, _GAPS_CHANCE):
        gap_seconds = log_uniform(rng, 0.002, 0.03)
        gap_samples = int(gap_seconds * RATE)
        gap_count = rng.integers(1, 12)
        for start in rng.integers(length, size=gap_count):
            samples[start : start + gap_samples] = 0

    # All channels clip at one limit, so the loudest of them suffer most.
    is_outdoors = array.use is Use.OUTDOORS
    if happens(rng, _CLIPPED_CHANCE_OUTDOORS if is_outdoors else _CLIPPED_CHANCE_INDOORS):
        limit_over_peak = log_uniform(rng, 0.05, 0.7)
        limit = np.abs(samples).max() * limit_over_peak
        samples = samples.clip(-limit, limit)
    return samples
