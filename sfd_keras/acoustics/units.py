"""Physical constants, and small conversions of wavenumbers, energies, levels and angles.

A source's *amplitude* a is the peak phasor in p = a exp(-jkd) / (4πd), in Pa·m. A *ray* is a vector
that stands for a direction, and may have any length.
"""

import numpy as np

#: The speed of sound that is assumed unless another is given, in m/s. It is air's at 20 °C.
SPEED_OF_SOUND = 343.0
#: The RMS pressure of 0 dB, in Pa.
REFERENCE_PRESSURE = 2e-5
#: Lengths are in metres everywhere, and are shown to people in millimetres.
MM_PER_M = 1e3
#: Times are in seconds everywhere, and short ones are shown in milliseconds.
MS_PER_S = 1e3

#: The ratio γ of air's specific heats.
_AIR_HEAT_RATIO = 1.4
#: The static pressure of one atmosphere, in Pa.
_ATMOSPHERE_PA = 101_325
#: The threshold on the speed of sound, in m/s, from which the medium is taken to be water.
_SLOWEST_IN_WATER = 1000
#: The density of water, in kg/m³.
_WATER_DENSITY = 1000.0
#: The speed of sound in dry air at 0 °C, in m/s.
_SPEED_AT_FREEZING = 331.3
#: The temperature of 0 °C, in K.
_FREEZING_KELVIN = 273.15
#: The lower limit on a plausible room temperature, in °C.
_COLDEST_ROOM = -60
#: The upper limit on a plausible room temperature, in °C.
_HOTTEST_ROOM = 100


def wavenumber(frequency: float, speed_of_sound: float = SPEED_OF_SOUND) -> float:
    """Return the wavenumber k = 2πf / c, in rad/m.

    Args:
        frequency: The frequency f in Hz.
        speed_of_sound: The speed of sound c in m/s.
    """
    return 2 * np.pi * frequency / speed_of_sound


def level_db(amplitude: np.ndarray) -> np.ndarray:
    """Return the level of each source's RMS pressure at 1 m, in dB re 20 µPa.

    Args:
        amplitude: Peak amplitudes in Pa·m, real or complex, of any shape. Zero gives a very low
            level, and not minus infinity.
    """
    magnitude = np.maximum(np.abs(amplitude), np.finfo(float).tiny)

    # The peak pressure at 1 m is a / 4π, and its RMS value is √2 times smaller.
    amplitude_of_0_db = 4 * np.pi * np.sqrt(2) * REFERENCE_PRESSURE
    return 20 * np.log10(magnitude / amplitude_of_0_db)


def energy(values: np.ndarray, axis: int | tuple[int, ...] | None = -1) -> np.ndarray:
    """Return the sum of squared magnitudes, Σ |values|², which is real.

    Args:
        values: Real or complex numbers, of any shape.
        axis: The axis or axes that are summed over, or None for all of them.
    """
    if axis == -1:
        return np.vecdot(values, values).real
    return np.add.reduce((values * values.conj()).real, axis)


def to_pairs(values: np.ndarray) -> np.ndarray:
    """Return complex numbers as pairs of the real and then the imaginary part, (..., 2).

    Args:
        values: Complex numbers, (...).
    """
    return np.stack([values.real, values.imag], axis=-1)


def azimuth_deg(rays: np.ndarray) -> np.ndarray:
    """Return each ray's angle from +x towards +y, (...) in degrees within [0, 360).

    Args:
        rays: Vectors of any length, (..., 3).
    """
    signed_deg = np.degrees(np.arctan2(rays[..., 1], rays[..., 0]))
    # The first modulo rounds a tiny negative angle up to 360, so a second one follows.
    return signed_deg % 360 % 360


def elevation_deg(rays: np.ndarray) -> np.ndarray:
    """Return each ray's angle above the xy plane, (...) in degrees from -90 to 90.

    Args:
        rays: Vectors of any length, (..., 3).
    """
    horizontal_length = np.hypot(rays[..., 0], rays[..., 1])
    return np.degrees(np.arctan2(rays[..., 2], horizontal_length))


def direction(azimuth: np.ndarray, elevation: np.ndarray) -> np.ndarray:
    """Return the unit vectors that have these angles, (..., 3).

    Args:
        azimuth: The angles from +x towards +y, in radians, (...).
        elevation: The angles above the xy plane, in radians, (...).
    """
    horizontal_length = np.cos(elevation)
    x = horizontal_length * np.cos(azimuth)
    y = horizontal_length * np.sin(azimuth)
    z = np.sin(elevation)
    return np.stack([x, y, z], axis=-1)


def unit(rays: np.ndarray) -> np.ndarray:
    """Return vectors scaled to unit length, in the same shape. A zero vector stays zero.

    Args:
        rays: Real or complex vectors along the last axis, with any number of components.
    """
    lengths = np.linalg.norm(rays, axis=-1, keepdims=True)
    return rays / np.maximum(lengths, 1e-300)


def density_of(speed_of_sound: float) -> float:
    """Return the density in kg/m³ of the medium in which sound has a certain speed.

    Args:
        speed_of_sound: The speed c in m/s. Below 1,000 m/s the medium is taken to be air at 1 atm,
            whose density is γp / c². From there on it is taken to be water.
    """
    if speed_of_sound < _SLOWEST_IN_WATER:
        return _AIR_HEAT_RATIO * _ATMOSPHERE_PA / speed_of_sound**2
    return _WATER_DENSITY


def speed_in_air(celsius: float) -> float | None:
    """Return the speed of sound in dry air at a temperature, in m/s.

    Args:
        celsius: The temperature in °C. One that no room has, such as a placeholder, gives None.
    """
    if _COLDEST_ROOM < celsius < _HOTTEST_ROOM:
        return _SPEED_AT_FREEZING * float(np.sqrt(1 + celsius / _FREEZING_KELVIN))
    return None
