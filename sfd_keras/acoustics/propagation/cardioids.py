"""Sensors with a directivity, each at its own place: cardioids that face out of an open sphere."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from sfd_keras.acoustics.arrays import Array
from sfd_keras.acoustics.propagation.base import Propagation, offsets
from sfd_keras.acoustics.propagation.free_field import outgoing
from sfd_keras.acoustics.propagation.rigid_sphere import RigidSphere
from sfd_keras.acoustics.regions import Region, around
from sfd_keras.acoustics.units import unit


@dataclass(frozen=True)
class Cardioids(Propagation):
    """G = (1 + cos θ) / 2 · exp(-jkd) / (4πd), with θ from the capsule's outward normal.

    A receiver off the sphere of the ``capsules`` is a plain microphone.
    """

    capsules: Array | None = field(default=None, repr=False)
    name = "cardioids"

    def _patterns(self, receivers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The (M,) pressure parts, and the (M, 3) gradient parts."""
        assert self.capsules is not None
        centre, radii = self.capsules.nearest_sphere
        ranges = np.linalg.norm(receivers - centre, axis=1)
        half = 0.5 * (np.abs(ranges - radii.mean()) <= np.ptp(radii) + 0.005 * radii.mean())
        return 1 - half, half[:, None] * unit(receivers - centre)

    def green(
        self,
        sources: np.ndarray,
        receivers: np.ndarray,
        wavenumbers: np.ndarray,
        dtype: type = np.complex128,
    ) -> np.ndarray:
        (offset, distance), (plain, facing) = offsets(sources, receivers), self._patterns(receivers)
        gains = plain + np.einsum("...cm,mc->...m", offset, facing) / distance
        return outgoing(distance, distance / (gains + 1e-9), wavenumbers, dtype)

    def coherence(
        self, points: np.ndarray, receivers: np.ndarray, wavenumbers: np.ndarray
    ) -> np.ndarray:
        # The mean of (a + b·u)(c + d·u) exp(jk u·r) over all directions u (Elko, 2001).
        from scipy.special import spherical_jn

        (a, b), (c, d) = self._patterns(points), self._patterns(receivers)
        offset, distance = offsets(points, receivers)
        x, heading = wavenumbers[:, None, None] * distance, offset / distance[:, None]
        first, second = np.einsum("ncm,nc->nm", heading, b), np.einsum("ncm,mc->nm", heading, d)
        j0, j1, j2 = (spherical_jn(n, x) for n in range(3))
        crossed = 1j * j1 * (a[:, None] * second + first * c)
        return np.outer(a, c) * j0 + crossed + b @ d.T * j1 / x - first * second * j2

    def placed(self, array: Array, speed_of_sound: float, region: Region) -> Self:
        return replace(self, capsules=array)

    def default_region(self, array: Array) -> Region:
        return around(array)

    @classmethod
    def suggested(cls, array: Array) -> Propagation | None:
        return cls() if RigidSphere.suggested(array) else None

    def parameters(self) -> dict[str, Any]:
        return {"facing": "outward"}

    def __str__(self) -> str:
        return "open sphere of cardioids"
