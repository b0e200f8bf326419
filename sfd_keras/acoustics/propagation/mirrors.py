"""Plane reflectors in a free field, by image sources (Allen and Berkley, JASA 65, 1979)."""

import functools
from abc import abstractmethod

import numpy as np

from sfd_keras.acoustics.propagation.base import Propagation, SoundPath
from sfd_keras.acoustics.propagation.free_field import FreeField

_FREE = FreeField()


class Mirrors(Propagation):
    """The sum of the direct sound and its images.

    The field of a source's image at a receiver is the source's own field at the receiver's image.
    So only the receivers are mirrored, and a directional source keeps its pattern.
    """

    is_smooth = True

    @abstractmethod
    def mirrored(self, receivers: np.ndarray) -> list[tuple[np.ndarray, float]]:
        """Return the (M, 3) receivers and each of their images, with a factor on the pressure."""

    def unfolded(self, receivers: np.ndarray) -> list[SoundPath]:
        return [SoundPath(_FREE, at, factor) for at, factor in self.mirrored(receivers)]

    def green(
        self,
        sources: np.ndarray,
        receivers: np.ndarray,
        wavenumbers: np.ndarray,
        dtype: type = np.complex128,
    ) -> np.ndarray:
        images = self.mirrored(receivers)
        parts = (factor * _FREE.green(sources, at, wavenumbers, dtype) for at, factor in images)
        return functools.reduce(np.add, parts)

    def green_and_jacobian(
        self, sources: np.ndarray, receivers: np.ndarray, wavenumbers: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        green, jacobian = _FREE.green_and_jacobian(sources, receivers, wavenumbers)
        for at, factor in self.mirrored(receivers)[1:]:
            wave, slope = _FREE.green_and_jacobian(sources, at, wavenumbers)
            green = green + factor * wave
            jacobian = jacobian + factor * slope
        return green, jacobian

    def coherence(
        self, points: np.ndarray, receivers: np.ndarray, wavenumbers: np.ndarray
    ) -> np.ndarray:
        images = self.mirrored(receivers)
        parts = (factor * _FREE.coherence(points, at, wavenumbers) for at, factor in images)
        return functools.reduce(np.add, parts)
