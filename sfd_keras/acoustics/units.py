"""Wavenumbers, energies, levels and angles."""

import numpy as np

SPEED_OF_SOUND = 343.0
REFERENCE_PRESSURE = 2e-5
#: Lengths are in metres everywhere, and are shown to people in millimetres.
MM_PER_M = 1e3
#: Times are in seconds everywhere, and short ones are shown in milliseconds.
MS_PER_S = 1e3


def wavenumber(frequency: float, speed_of_sound: float = SPEED_OF_SOUND) -> float:
    """k = 2πf / c, in rad/m."""
    return 2 * np.pi * frequency / speed_of_sound


def level_db(amplitude: np.ndarray) -> np.ndarray:
    """RMS pressure at 1 m, in dB re 20 µPa, of peak amplitudes in Pa·m."""
    magnitude = np.maximum(np.abs(amplitude), np.finfo(float).tiny)
    return 20 * np.log10(magnitude / (4 * np.pi * np.sqrt(2) * REFERENCE_PRESSURE))


def energy(values: np.ndarray, axis: int | tuple[int, ...] | None = -1) -> np.ndarray:
    """Σ |values|² over ``axis``."""
    if axis == -1:
        return np.vecdot(values, values).real
    return np.add.reduce((values * values.conj()).real, axis)


def to_pairs(values: np.ndarray) -> np.ndarray:
    """Complex (...) as real (..., 2): real part, then imaginary."""
    return np.stack([values.real, values.imag], axis=-1)


def azimuth_deg(rays: np.ndarray) -> np.ndarray:
    """The angle of (..., 3) vectors from +x towards +y, in [0, 360)."""
    return np.degrees(np.arctan2(rays[..., 1], rays[..., 0])) % 360 % 360  # -1e-20 gives 360 once


def elevation_deg(rays: np.ndarray) -> np.ndarray:
    """The angle of (..., 3) vectors above the xy plane."""
    return np.degrees(np.arctan2(rays[..., 2], np.hypot(rays[..., 0], rays[..., 1])))


def direction(azimuth: np.ndarray, elevation: np.ndarray) -> np.ndarray:
    """(..., 3) unit vectors from angles in radians."""
    ring = np.cos(elevation)
    return np.stack([ring * np.cos(azimuth), ring * np.sin(azimuth), np.sin(elevation)], axis=-1)


def unit(rays: np.ndarray) -> np.ndarray:
    """(..., 3) vectors at unit length. A zero vector stays zero."""
    return rays / np.maximum(np.linalg.norm(rays, axis=-1, keepdims=True), 1e-300)


def density_of(speed_of_sound: float) -> float:
    """In kg/m³, for a speed in m/s: air's at 1 atm, γp / c², or water's from 1,000 m/s on."""
    return 1.4 * 101_325 / speed_of_sound**2 if speed_of_sound < 1000 else 1000.0


def speed_in_air(celsius: float) -> float | None:
    """In m/s, in dry air; None for a temperature that no room has, such as a placeholder."""
    return 331.3 * float(np.sqrt(1 + celsius / 273.15)) if -60 < celsius < 100 else None
