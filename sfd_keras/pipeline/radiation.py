"""What sources radiate: their sound power, and the intensity of their field."""

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.multipoles import seen_harmonics
from sfd_keras.acoustics.units import density_of, energy

_REFERENCE_W = 1e-12
_BLOCK_VALUES = 2**20


def sound_power_db(
    site: ArrayModel, positions: np.ndarray, k: np.ndarray, squared: np.ndarray
) -> np.ndarray:
    """(..., S) re 1 pW, of (..., S, 3) sources with (..., F, S) squared amplitudes in Pa²·m².

    W = Σ |a|² Σₗ |wₗ|² / (8πρc), as in a free field. It is NaN where the microphones do not see
    all of a pattern.
    """
    factors = np.ones((*positions.shape[:-1], len(k)))
    for index, pattern in site.patterns_at(positions):
        seen = seen_harmonics(positions[index], site.microphones, pattern.order)[-1]
        factors[index] = energy(pattern.at(k)) if seen == pattern.weights.shape[1] else np.nan
    impedance = density_of(site.speed_of_sound) * site.speed_of_sound
    watts = (squared * factors.mT).sum(axis=-2) / (8 * np.pi * impedance)
    return 10 * np.log10(watts / _REFERENCE_W + 1e-300)


def intensity(
    site: ArrayModel, positions: np.ndarray, k: np.ndarray, signals: np.ndarray, points: np.ndarray
) -> np.ndarray:
    """(N, 3) in W/m² at (N, 3) points, of (S, 3) sources with (F, K, S) amplitudes in Pa·m.

    I = Σ Re(p v*) / 2 over the bins and columns, with v = j∇p / (ρck).
    """
    step, total = min(1e-3 / k.max(), 1e-4), np.zeros((len(points), 3))
    shifts = step * np.vstack([np.zeros(3), np.eye(3), -np.eye(3)])
    impedance = density_of(site.speed_of_sound) * site.speed_of_sound
    size = max(_BLOCK_VALUES // (len(shifts) * len(k) * max(signals.shape[1:])), 1)
    for rows in (slice(first, first + size) for first in range(0, len(points), size)):
        around = (points[rows, None] + shifts).reshape(-1, 3)
        pressure = signals @ site.green_at(positions, around, k)
        pressure = pressure.reshape(*signals.shape[:2], -1, len(shifts))
        gradient = (pressure[..., 1:4] - pressure[..., 4:]) / (2 * step)
        velocity = 1j * gradient / (impedance * k[:, None, None, None])
        total[rows] = (pressure[..., :1] * velocity.conj()).real.sum(axis=(0, 1)) / 2
    return total
