"""What a real recording has besides its sources: noise, unequal channels and faults.

Spectra here are the complex (M, F) FFTs of a whole scene.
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

#: Beyond a recorder's band the gain falls with this power of the frequency, as a codec's does.
_STEEPNESS = 24
#: So often all channels pick up interference.
_INTERFERENCE_CHANCE = 0.1
#: So often some microphones hear sounds of their own, indoors and outdoors.
_LOCAL_CHANCE, _LOCAL_CHANCE_OUTDOORS = 0.03, 0.7
#: Outdoors, this share of them then does.
_LOCAL_SHARE_OUTDOORS = 0.8
#: So often the recorders in a room each have their own gain.
_OWN_GAINS_CHANCE = 0.3


def frequencies_of(spectra: np.ndarray) -> np.ndarray:
    """Return the (F,) frequencies in Hz of a scene's spectra."""
    return np.linspace(0, RATE / 2, spectra.shape[-1])


def noise_spectra(rng: Rng, shape: tuple[int, ...], gains: np.ndarray, power: float) -> np.ndarray:
    """Return independent noises with (F,) gains, whose mean squared magnitude is ``power``."""
    white = rng.standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0]
    return white * (gains * np.sqrt(power / 2 / np.mean(gains**2))).astype(np.float32)


def _spectrum_of(rng: Rng, sound: Sound, bins: int, power: np.ndarray) -> np.ndarray:
    """Return a sound's complex spectrum in so many bins, with that mean squared magnitude."""
    spectrum = np.fft.rfft(sound(rng, 2 * (bins - 1), RATE))
    return spectrum * np.sqrt(power / (np.mean(np.abs(spectrum) ** 2) + 1e-30))


def with_noise(rng: Rng, spectra: np.ndarray, power: float) -> np.ndarray:
    """Return the spectra with the channels' own noise, and perhaps with hiss or hum in common."""
    hertz = frequencies_of(spectra)

    def noise(shape: tuple[int, ...], gains: np.ndarray, db_down: tuple[int, int]) -> np.ndarray:
        return noise_spectra(rng, shape, gains, power * amplitude(-rng.uniform(*db_down)) ** 2)

    # Each channel has a noise of its own, which is mostly white.
    gains = np.ones(len(hertz)) if happens(rng, 0.6) else colour(rng, hertz)
    spectra = spectra + noise(spectra.shape, gains, db_down=(5, 55))

    # Electrical hiss is the same in all channels.
    if happens(rng, 0.12):
        gains = np.ones(len(hertz)) if happens(rng, 0.7) else colour(rng, hertz)
        spectra += noise(hertz.shape, gains, db_down=(-2, 25))

    # So are a few lines of hum or whine.
    if happens(rng, 0.06):
        line_count = rng.integers(1, 6)
        lines = np.zeros(len(hertz))
        lines[rng.integers(1, len(hertz), line_count)] = 1
        spectra += noise(hertz.shape, lines, db_down=(0, 25))

    # So is interference that comes and goes, as a telephone's does.
    if happens(rng, _INTERFERENCE_CHANCE):
        buzz_power = power * amplitude(-rng.uniform(-5, 20)) ** 2
        spectra += _spectrum_of(rng, one_of(rng, INTERFERENCE), len(hertz), buzz_power)
    return spectra


def with_local_sounds(rng: Rng, rig: DrawnArray, spectra: np.ndarray) -> np.ndarray:
    """Return the spectra with sounds that one microphone hears alone, such as wind or traffic.

    Their levels are set against a source that has a mean squared magnitude of 1.
    """
    is_outdoors = rig.use is Use.OUTDOORS
    if not happens(rng, _LOCAL_CHANCE_OUTDOORS if is_outdoors else _LOCAL_CHANCE):
        return spectra
    channels, bins = spectra.shape
    loudest_db = rng.uniform(-20, 5)
    share = _LOCAL_SHARE_OUTDOORS if is_outdoors else 1 / channels
    for channel in np.flatnonzero(rng.random(channels) < share):
        power = amplitude(loudest_db - rng.uniform(0, 15)) ** 2
        spectra[channel] += _spectrum_of(rng, one_of(rng, LOCAL_SOUND), bins, power)
    return spectra


def channel_responses(rng: Rng, rig: DrawnArray, hertz: np.ndarray) -> np.ndarray:
    """Return each channel's complex (M, F) gain, which is 1 for a perfect array."""
    channels = len(rig.stated)
    gain_error_db = rig.mismatch * log_uniform(rng, 0.1, 2.5)
    # The capsules behind a B-format are apart, which spoils its highest frequencies.
    ripple = rig.mismatch * log_uniform(rng, 0.01, 0.6 if rig.body.is_coincident else 0.25)
    # Recorders in a room may each have their own gain.
    if rig.use is Use.ROOM and happens(rng, _OWN_GAINS_CHANCE):
        gain_error_db = rng.uniform(2, 6)
    # Over tens of metres, wind and foliage leave nothing of the phases.
    # Houses and hills also hide some of the microphones.
    if rig.use is Use.OUTDOORS:
        ripple = 3
        gain_error_db = log_uniform(rng, 1, 8)

    # A channel's gain and phase wander with the frequency, and more so the higher that is.
    rising = (0.2 + hertz / hertz[-1]).astype(np.float32)
    responses = np.empty((channels, len(hertz)), np.complex64)
    for channel in range(channels):
        size = min(ripple, 0.4) * rising * smooth_curve(rng, len(hertz), 6).astype(np.float32)
        phase = ripple * rising * smooth_curve(rng, len(hertz), 6).astype(np.float32)
        gain = float(amplitude(rng.normal(0, gain_error_db)))
        responses[channel] = gain * np.exp(size) * (np.cos(phase) + 1j * np.sin(phase))
    return responses


def pass_band(rng: Rng, hertz: np.ndarray) -> np.ndarray:
    """Return the recorder's (F,) gain. Some leave the upper band empty, and some the lower."""
    gains = np.ones(len(hertz))
    if happens(rng, 0.15):
        upper_edge = log_uniform(rng, 2000, 7000)
        gains /= 1 + (hertz / upper_edge) ** _STEEPNESS
    if happens(rng, 0.06):
        lower_edge = log_uniform(rng, 200, 3000)
        gains /= 1 + (lower_edge / (hertz + 100)) ** (_STEEPNESS // 2)
    return gains.astype(np.float32)


def with_faults(rng: Rng, rig: DrawnArray, samples: np.ndarray) -> np.ndarray:
    """Return (N, M) samples, perhaps with a dead or a weak channel, with gaps, or clipped."""
    channels = samples.shape[1]
    if channels > 4 and happens(rng, 0.06):
        dead = rng.choice(channels, 1 + channels // 12, replace=False)
        hiss = samples.std() * amplitude(rng.uniform(-60, -5))
        samples[:, dead] = hiss * rng.normal(size=(len(samples), len(dead)))
    if channels > 3 and not rig.body.is_coincident and happens(rng, 0.03):
        samples[:, rng.integers(channels)] *= amplitude(-rng.uniform(6, 30))

    # A recorder that falls behind writes zeros.
    if len(samples) > RATE and happens(rng, 0.03):
        gap = int(log_uniform(rng, 0.002, 0.03) * RATE)
        for start in rng.integers(len(samples), size=rng.integers(1, 12)):
            samples[start : start + gap] = 0

    # What is heard over tens of metres is loud, and often clips the nearest channels.
    if happens(rng, 0.35 if rig.use is Use.OUTDOORS else 0.04):
        limit = np.abs(samples).max() * log_uniform(rng, 0.05, 0.7)
        samples = samples.clip(-limit, limit)
    return samples
