"""Sensors with a directivity, all at one point: the channels of a B-format recording."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from sfd_keras.acoustics.harmonics import degrees_of, sn3d
from sfd_keras.acoustics.propagation.base import Propagation, offsets
from sfd_keras.acoustics.propagation.free_field import outgoing
from sfd_keras.acoustics.spherical_design import fibonacci_spiral

#: Channels are told by their positions, so each gets a label on a sphere of this radius, in m.
_LABEL_RADIUS = 0.005


@dataclass(frozen=True)
class Ambisonic(Propagation):
    """A channel hears Yₙᵐ(direction) exp(-jkd) / (4πd) at the origin, in ACN order with N3D.

    A receiver that is at none of the ``labels`` is a plain microphone at its own place.
    """

    order: int
    name = "ambisonic"
    suits_rooms = is_coincident = True

    @functools.cached_property
    def labels(self) -> np.ndarray:
        """(channels, 3) positions in m that stand for the channels. Their mean is the origin."""
        points = _LABEL_RADIUS * fibonacci_spiral((self.order + 1) ** 2)
        return points - points.mean(axis=0)

    def _places(self, receivers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each receiver's (M,) channel, and (M, 3) where it really is."""
        same = (np.abs(receivers[:, None] - self.labels) < 1e-9).all(axis=2)
        return same.argmax(axis=1), receivers * ~same.any(axis=1)[:, None]

    def numbers_of(self, receivers: np.ndarray) -> np.ndarray:
        """(M,) the ACN numbers of the channels with these (M, 3) labels."""
        return self._places(receivers)[0]

    def paths(self, sources: np.ndarray, receivers: np.ndarray) -> np.ndarray:
        return offsets(sources, self._places(receivers)[1])[1]

    def green(
        self,
        sources: np.ndarray,
        receivers: np.ndarray,
        wavenumbers: np.ndarray,
        dtype: type = np.complex128,
    ) -> np.ndarray:
        distance = self.paths(sources, receivers)
        gains = sn3d(sources, self.order) * np.sqrt(2 * degrees_of(self.order) + 1)
        gains = gains[..., None, :, self._places(receivers)[0]]
        return (outgoing(distance, distance, wavenumbers, dtype) * gains).astype(dtype)

    def coherence(
        self, points: np.ndarray, receivers: np.ndarray, wavenumbers: np.ndarray
    ) -> np.ndarray:
        # A plane wave's expansion gives jⁿ jₙ(kr) Yₙᵐ between a channel and a microphone at r.
        from scipy.special import spherical_jn

        (own, places), theirs = self._places(points), self._places(receivers)[0]
        n = degrees_of(self.order)[theirs]
        radial = spherical_jn(n, np.outer(wavenumbers, np.linalg.norm(places, axis=1))[..., None])
        plain = 1j**n * radial * np.sqrt(2 * n + 1) * sn3d(places, self.order)[:, theirs]
        return np.where(own[:, None] > 0, own[:, None] == theirs, plain)

    def parameters(self) -> dict[str, Any]:
        return {"order": self.order}

    def __str__(self) -> str:
        return f"Ambisonics of order {self.order}"
