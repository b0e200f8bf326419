"""The channels of a B-format recording, which are sensors with a directivity at one point.

The rest of the package identifies a channel by its position. So each channel gets a fictitious
position near the origin, its *label*, which is a point and not a string. The channels are real
spherical harmonics in the order of the Ambisonic channel numbering (ACN), and are scaled to a mean
square of 1 over all directions (N3D).

In shapes, S counts sources, M receivers, N other points and F frequencies.
"""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from sfd_keras.acoustics.harmonics import degrees_of, sn3d
from sfd_keras.acoustics.propagation.base import Propagation, offsets
from sfd_keras.acoustics.propagation.free_field import outgoing
from sfd_keras.acoustics.spherical_design import fibonacci_spiral

#: The radius in m of the sphere over which the labels are spread. It has no physical meaning, and
#: does not enter G. It is small, so that the channels count as a small array with sources around.
_LABEL_RADIUS = 0.005
#: The tolerance in m, on each coordinate, within which a receiver is identified with a label.
_LABEL_TOLERANCE = 1e-9


@dataclass(frozen=True)
class Ambisonic(Propagation):
    """An Ambisonic microphone at the origin, whose channels have G = Yₙᵐ exp(-jkd) / (4πd).

    Yₙᵐ is the channel's real spherical harmonic in the source's direction, and d is the source's
    distance. In ``green`` and ``paths``, a receiver that is at none of the ``labels`` is an
    omnidirectional microphone at its own position.
    """

    order: int  #: The highest degree n of the harmonics. There are (order + 1)² channels.

    name = "ambisonic"
    suits_rooms = True  # The room simulation supports this kind.
    is_coincident = True

    @functools.cached_property
    def labels(self) -> np.ndarray:
        """The fictitious positions in m that identify the channels, (channels, 3).

        Their mean is zero, so that the array's centre is the origin, where the channels really are.
        """
        points = _LABEL_RADIUS * fibonacci_spiral((self.order + 1) ** 2)
        return points - points.mean(axis=0)

    def _channels_and_places(self, receivers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each receiver's ACN number, (M,), and its physical position, (M, 3) in m.

        A receiver at a label is physically at the origin. Any other receiver keeps its position,
        and gets the number 0, which is that of the omnidirectional channel.
        """
        is_at_label = (np.abs(receivers[:, None] - self.labels) < _LABEL_TOLERANCE).all(axis=2)
        channels = is_at_label.argmax(axis=1)
        is_microphone = ~is_at_label.any(axis=1)
        return channels, receivers * is_microphone[:, None]

    def numbers_of(self, receivers: np.ndarray) -> np.ndarray:
        """Return the ACN number of each receiver's channel, (M,).

        Args:
            receivers: Some of the ``labels``, in m, (M, 3). Any other position gets the number 0.
        """
        channels, _ = self._channels_and_places(receivers)
        return channels

    def paths(self, sources: np.ndarray, receivers: np.ndarray) -> np.ndarray:
        """Return the distance from each source to each receiver's physical position, in m."""
        _, places = self._channels_and_places(receivers)
        _, distance = offsets(sources, places)
        return distance

    def green(
        self,
        sources: np.ndarray,
        receivers: np.ndarray,
        wavenumbers: np.ndarray,
        dtype: type = np.complex128,
    ) -> np.ndarray:
        distance = self.paths(sources, receivers)

        # The factor √(2n + 1) turns SN3D into N3D.
        harmonics = sn3d(sources, self.order) * np.sqrt(2 * degrees_of(self.order) + 1)
        channels, _ = self._channels_and_places(receivers)

        # Select each receiver's harmonic, (..., S, channels) to (..., 1, S, M). In still air, one
        # distance sets both the phase and the magnitude of the outgoing wave.
        gains = harmonics[..., None, :, channels]
        return (outgoing(distance, distance, wavenumbers, dtype) * gains).astype(dtype)

    def coherence(
        self, points: np.ndarray, receivers: np.ndarray, wavenumbers: np.ndarray
    ) -> np.ndarray:
        """Return the covariance between points and receivers in a diffuse field, (F, N, M).

        The field is isotropic, and its pressure has unit power.

        Args:
            points: Labels, or the positions in m of omnidirectional microphones, (N, 3).
            receivers: Labels, (M, 3). Unlike a point, a receiver is always taken to be at the
                origin, so any other position stands for the omnidirectional channel.
            wavenumbers: The wavenumbers in rad/m, (F,).
        """
        from scipy.special import spherical_jn

        point_channels, point_places = self._channels_and_places(points)
        receiver_channels, _ = self._channels_and_places(receivers)

        # Between a channel and an omnidirectional microphone at r, the plane-wave expansion gives
        # iⁿ jₙ(kr) Yₙᵐ, (F, N, M). Here i is √-1, and jₙ is the spherical Bessel function.
        n = degrees_of(self.order)[receiver_channels]
        kr = np.outer(wavenumbers, np.linalg.norm(point_places, axis=1))
        radial = spherical_jn(n, kr[..., None])
        harmonics = sn3d(point_places, self.order)[:, receiver_channels]
        with_microphone = 1j**n * radial * np.sqrt(2 * n + 1) * harmonics

        # The harmonics are orthonormal, so different channels are uncorrelated. That decides the
        # rows of the points that are themselves directional channels.
        is_directional = point_channels[:, None] > 0
        is_same_channel = point_channels[:, None] == receiver_channels
        return np.where(is_directional, is_same_channel, with_microphone)

    def parameters(self) -> dict[str, Any]:
        return {"order": self.order}

    def __str__(self) -> str:
        return f"Ambisonics of order {self.order}"
