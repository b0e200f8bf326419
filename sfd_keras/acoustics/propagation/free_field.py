"""The free field. ``graph/green.py`` is its twin in TensorFlow ops."""

from dataclasses import dataclass

import numpy as np

from sfd_keras.acoustics.propagation.base import Propagation, offsets


def outgoing(
    path: np.ndarray, distance: np.ndarray, wavenumbers: np.ndarray, dtype: type = np.complex128
) -> np.ndarray:
    """exp(-jk path) / (4π distance), (..., F, S, M), from (..., S, M) lengths in m."""
    phase = path[..., None, :, :] * -wavenumbers[:, None, None]
    spread = (0.25 / np.pi) / distance[..., None, :, :]
    if dtype is np.complex128 and phase.size < 1024:
        return np.exp(1j * phase) * spread
    wave: np.ndarray = np.empty(phase.shape, dtype)
    phase, spread = (part.astype(wave.real.dtype, copy=False) for part in (phase, spread))
    np.multiply(np.cos(phase), spread, out=wave.real)
    np.multiply(np.sin(phase), spread, out=wave.imag)
    return wave


@dataclass(frozen=True)
class FreeField(Propagation):
    """G = exp(-jkd) / (4πd)."""

    name = "free-field"
    is_default = suits_rooms = is_smooth = True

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
        wave = outgoing(distance, distance, wavenumbers)
        # ∂G/∂r = -(jk + 1/d) G (r - x) / d
        inverse = -1 / distance[..., None, :, :]
        slope = (1j * wavenumbers[:, None, None] - inverse) * inverse * wave
        return wave, slope[..., None, :] * offset[..., None, :, :, :]
