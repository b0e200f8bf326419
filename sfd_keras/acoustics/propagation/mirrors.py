"""Plane reflectors in a free field, by image sources (Allen and Berkley, JASA 65, 1979).

This is what ``Walls`` and ``Floor`` share. In shapes, M counts receivers.
"""

import functools
from abc import abstractmethod

import numpy as np

from sfd_keras.acoustics.propagation.base import Propagation, SoundPath
from sfd_keras.acoustics.propagation.free_field import FreeField

_FREE_FIELD = FreeField()


class Mirrors(Propagation):
    """A propagation that is the sum of the direct sound and its mirror images.

    The field of a source's image at a receiver is the source's own field at the receiver's image.
    So only the receivers are mirrored, and a directional source's pattern needs no mirroring.
    """

    is_smooth = True

    @abstractmethod
    def mirrored(self, receivers: np.ndarray) -> list[tuple[np.ndarray, float]]:
        """Return the receivers themselves, and then each of their mirror images.

        Args:
            receivers: The receivers' positions in m, (M, 3).

        Returns:
            For each, the positions in m, (M, 3), and the factor on the pressure that arrives there.
        """

    def unfolded(self, receivers: np.ndarray) -> list[SoundPath]:
        return [SoundPath(_FREE_FIELD, image, factor) for image, factor in self.mirrored(receivers)]

    def green(
        self,
        sources: np.ndarray,
        receivers: np.ndarray,
        wavenumbers: np.ndarray,
        dtype: type = np.complex128,
    ) -> np.ndarray:
        fields = (
            factor * _FREE_FIELD.green(sources, image, wavenumbers, dtype)
            for image, factor in self.mirrored(receivers)
        )
        return functools.reduce(np.add, fields)

    def green_and_jacobian(
        self, sources: np.ndarray, receivers: np.ndarray, wavenumbers: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        # Start from the direct sound, and add each reflection.
        green, jacobian = _FREE_FIELD.green_and_jacobian(sources, receivers, wavenumbers)
        for image, factor in self.mirrored(receivers)[1:]:
            wave, slope = _FREE_FIELD.green_and_jacobian(sources, image, wavenumbers)
            green = green + factor * wave
            jacobian = jacobian + factor * slope
        return green, jacobian

    def coherence(
        self, points: np.ndarray, receivers: np.ndarray, wavenumbers: np.ndarray
    ) -> np.ndarray:
        coherences = (
            factor * _FREE_FIELD.coherence(points, image, wavenumbers)
            for image, factor in self.mirrored(receivers)
        )
        return functools.reduce(np.add, coherences)
