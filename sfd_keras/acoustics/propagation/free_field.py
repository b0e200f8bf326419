"""The free field, in which nothing reflects or scatters the sound.

``graph/green.py`` computes the same in TensorFlow. In shapes, S counts sources, M receivers and
F frequencies.
"""

from dataclasses import dataclass

import numpy as np

from sfd_keras.acoustics.propagation.base import Propagation, offsets

#: The number of values from which a wave is computed by a real cosine and sine. Below it the
#: complex exponential is used, which takes fewer calls but is slower for each value.
_LARGE_WAVE_SIZE = 1024


def outgoing(
    path: np.ndarray, distance: np.ndarray, wavenumbers: np.ndarray, dtype: type = np.complex128
) -> np.ndarray:
    """Return the spherical wave exp(-jk path) / (4π distance), (..., F, S, M) in 1/m.

    Args:
        path: The lengths that set the phase, in m, (..., S, M).
        distance: The lengths that set the magnitude, in m, (..., S, M).
        wavenumbers: The wavenumbers k in rad/m, (F,).
        dtype: The result's type, ``np.complex128`` or ``np.complex64``.
    """
    phase = path[..., None, :, :] * -wavenumbers[:, None, None]
    magnitude = (0.25 / np.pi) / distance[..., None, :, :]
    if dtype is np.complex128 and phase.size < _LARGE_WAVE_SIZE:
        return np.exp(1j * phase) * magnitude

    # Fill in the real and the imaginary part, working in the precision of the result.
    wave: np.ndarray = np.empty(phase.shape, dtype)
    phase = phase.astype(wave.real.dtype, copy=False)
    magnitude = magnitude.astype(wave.real.dtype, copy=False)
    np.multiply(np.cos(phase), magnitude, out=wave.real)
    np.multiply(np.sin(phase), magnitude, out=wave.imag)
    return wave


@dataclass(frozen=True)
class FreeField(Propagation):
    """Still air without boundaries, where G = exp(-jkd) / (4πd) at a distance d."""

    name = "free-field"
    is_default = True
    suits_rooms = True
    is_smooth = True

    def green(
        self,
        sources: np.ndarray,
        receivers: np.ndarray,
        wavenumbers: np.ndarray,
        dtype: type = np.complex128,
    ) -> np.ndarray:
        distance = offsets(sources, receivers)[1]
        return outgoing(distance, distance, wavenumbers, dtype)

    def green_and_jacobian(
        self, sources: np.ndarray, receivers: np.ndarray, wavenumbers: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        offset, distance = offsets(sources, receivers)
        green = outgoing(distance, distance, wavenumbers)

        # For a source at r and a receiver at x, ∂G/∂r = -(jk + 1/d) G (r - x) / d.
        negative_inverse = -1 / distance[..., None, :, :]
        slope = (1j * wavenumbers[:, None, None] - negative_inverse) * negative_inverse * green
        return green, slope[..., None, :] * offset[..., None, :, :, :]
