"""What a real recording has besides its sources: noise, unequal channels and faults.

Spectra here are the complex (M, F) FFTs of a whole scene.
"""

import numpy as np

from sfd_keras.simulation.audio.arrays import Rig, Use
from sfd_keras.simulation.audio.chance import (
    RATE,
    Rng,
    amplitude,
    happens,
    log_uniform,
    smooth_curve,
)
from sfd_keras.simulation.audio.sounds import colour


def frequencies_of(spectra: np.ndarray) -> np.ndarray:
    """Return the (F,) frequencies in Hz of a scene's spectra."""
    return np.linspace(0, RATE / 2, spectra.shape[-1])


def noise_spectra(rng: Rng, shape: tuple[int, ...], gains: np.ndarray, power: float) -> np.ndarray:
    """Return independent noises with (F,) gains, whose mean squared magnitude is ``power``."""
    white = rng.standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0]
    return white * (gains * np.sqrt(power / 2 / np.mean(gains**2))).astype(np.float32)


def with_noise(rng: Rng, spectra: np.ndarray, power: float) -> np.ndarray:
    """Return the spectra with the channels' own noise, and perhaps with hiss or hum in common."""
    hertz = frequencies_of(spectra)
    gains = np.ones(len(hertz)) if happens(rng, 0.6) else colour(rng, hertz)
    spectra = spectra + noise_spectra(
        rng, spectra.shape, gains, power * amplitude(-rng.uniform(5, 55)) ** 2
    )

    # Electrical hiss is the same in all channels.
    if happens(rng, 0.12):
        gains = np.ones(len(hertz)) if happens(rng, 0.7) else colour(rng, hertz)
        spectra += noise_spectra(
            rng, hertz.shape, gains, power * amplitude(-rng.uniform(3, 30)) ** 2
        )

    # So are a few lines of hum or whine.
    if happens(rng, 0.06):
        lines = np.zeros(len(hertz))
        lines[rng.integers(1, len(hertz), rng.integers(1, 6))] = 1
        spectra += noise_spectra(
            rng, hertz.shape, lines, power * amplitude(-rng.uniform(0, 25)) ** 2
        )
    return spectra


def channel_responses(rng: Rng, rig: Rig, hertz: np.ndarray) -> np.ndarray:
    """Return each channel's complex (M, F) gain, which is 1 for a perfect array."""
    channels = len(rig.stated)
    gain_error_db = rig.mismatch * log_uniform(rng, 0.1, 2.5)
    # The capsules behind a B-format are apart, which spoils its highest frequencies.
    ripple = rig.mismatch * log_uniform(rng, 0.01, 0.6 if rig.body.is_coincident else 0.25)
    # Over tens of metres, wind and foliage leave nothing of the phases.
    ripple = 3 if rig.use is Use.OUTDOORS else ripple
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
        gains /= 1 + (hertz / log_uniform(rng, 2000, 7000)) ** 24
    if happens(rng, 0.06):
        gains /= 1 + (log_uniform(rng, 200, 3000) / (hertz + 100)) ** 12
    return gains.astype(np.float32)


def with_faults(rng: Rng, samples: np.ndarray) -> np.ndarray:
    """Return (N, M) samples, of which a channel may be dead and the peaks may be clipped."""
    channels = samples.shape[1]
    if channels > 4 and happens(rng, 0.08):
        dead = rng.choice(channels, 1 + channels // 12, replace=False)
        hiss = samples.std() * amplitude(rng.uniform(-60, -5))
        samples[:, dead] = hiss * rng.normal(size=(len(samples), len(dead)))
    if happens(rng, 0.04):
        limit = np.abs(samples).max() * rng.uniform(0.15, 0.7)
        samples = samples.clip(-limit, limit)
    return samples
