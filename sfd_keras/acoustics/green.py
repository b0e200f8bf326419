"""Free-field propagation, with time going as exp(+jωt).

Every NumPy method reaches the physics through this module. ``networks/graph_green.py`` is its twin
in TensorFlow ops, and a test holds the two together.
"""

import numpy as np

SPEED_OF_SOUND = 343.0
REFERENCE_PRESSURE = 2e-5
#: Distances are floored here, in metres, so that a point on a source stays finite.
NEAREST = 1e-6


def wavenumber(frequency: float, speed_of_sound: float = SPEED_OF_SOUND) -> float:
    """k = 2πf / c, in rad/m."""
    return 2 * np.pi * frequency / speed_of_sound


def _offsets(sources: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    offset = sources[..., None] - np.ascontiguousarray(points.T)
    distance = np.sqrt(np.einsum("...cm,...cm->...m", offset, offset))
    return offset, np.maximum(distance, NEAREST)


def _wave(distance: np.ndarray, k: float | np.ndarray, dtype: type = np.complex128) -> np.ndarray:
    # G = exp(-jkd) / (4πd)
    phase, spread = -k * distance, 1 / (4 * np.pi * distance)
    wave: np.ndarray = np.empty(phase.shape, dtype)
    phase = phase.astype(wave.real.dtype, copy=False)
    np.multiply(np.cos(phase), spread, out=wave.real, casting="same_kind")
    np.multiply(np.sin(phase), spread, out=wave.imag, casting="same_kind")
    return wave


def green(
    sources: np.ndarray, points: np.ndarray, k: float | np.ndarray, dtype: type = np.complex128
) -> np.ndarray:
    """G from (..., S, 3) sources to (N, 3) points, in 1/m: complex (..., S, N).

    ``k`` in rad/m is a number or broadcasts against the result. ``np.complex64`` is several times
    faster, and good to about 1e-7 kd.
    """
    return _wave(_offsets(sources, points)[1], k, dtype)


def green_with_gradient(
    sources: np.ndarray, points: np.ndarray, k: float | np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """G, (..., S, N), and its derivative by each source's position, (..., S, 3, N)."""
    offset, distance = _offsets(sources, points)
    wave = _wave(distance, k)
    # ∂G/∂r = -(jk + 1/d) G (r - x) / d
    inverse = 1 / distance
    slope = (-1j * k - inverse) * inverse * wave
    return wave, slope[..., None, :] * offset


def field(
    positions: np.ndarray, amplitudes: np.ndarray, points: np.ndarray, k: float
) -> np.ndarray:
    """p = Σ a G in Pa, (..., N), of sources (..., S, 3) with amplitudes (..., S) in Pa·m."""
    return np.einsum("...s,...sn->...n", amplitudes, green(positions, points, k))


def level_db(amplitude: np.ndarray) -> np.ndarray:
    """RMS pressure at 1 m, in dB re 20 µPa, of peak amplitudes in Pa·m."""
    magnitude = np.maximum(np.abs(amplitude), np.finfo(float).tiny)
    return 20 * np.log10(magnitude / (4 * np.pi * np.sqrt(2) * REFERENCE_PRESSURE))


def energy(values: np.ndarray, axis: int | tuple[int, ...] | None = -1) -> np.ndarray:
    """Σ |values|² over ``axis``."""
    return (values.real**2 + values.imag**2).sum(axis=axis)
