"""Cardioid capsules that face out of an open sphere, which does not disturb the sound.

A sensor's gain for sound from the direction u is a + b·u. The number a is its *pressure part*, and
the vector b its *gradient part*. A cardioid has a = 1/2 and |b| = 1/2, and an omnidirectional
microphone has a = 1 and b = 0. In shapes, M counts receivers.
"""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from sfd_keras.acoustics.arrays import Array
from sfd_keras.acoustics.propagation.base import Propagation, offsets
from sfd_keras.acoustics.propagation.free_field import outgoing
from sfd_keras.acoustics.propagation.rigid_sphere import RigidSphere
from sfd_keras.acoustics.regions import Region, space_around
from sfd_keras.acoustics.units import unit

#: A tolerance, as a share of the capsules' mean radius. A receiver counts as a capsule if it is off
#: the sphere by no more than this tolerance plus the range of the capsules' radii.
_ON_SPHERE_SHARE = 0.005


@dataclass(frozen=True)
class Cardioids(Propagation):
    """An open sphere of cardioids, where G = (1 + cos θ) / 2 · exp(-jkd) / (4πd).

    θ is the source's angle from the capsule's outward normal, and d is its distance. A receiver
    that is off the capsules' sphere is an omnidirectional microphone.
    """

    #: The array whose microphones are the capsules. It is None until ``placed`` sets it.
    capsules: Array | None = field(default=None, repr=False)

    name = "cardioids"

    def _directivities(self, receivers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the (M,) pressure parts and the (M, 3) gradient parts of (M, 3) receivers."""
        assert self.capsules is not None
        centre, radii = self.capsules.nearest_sphere
        ranges = np.linalg.norm(receivers - centre, axis=1)
        tolerance = np.ptp(radii) + _ON_SPHERE_SHARE * radii.mean()
        is_capsule = np.abs(ranges - radii.mean()) <= tolerance
        gradient_share = 0.5 * is_capsule
        return 1 - gradient_share, gradient_share[:, None] * unit(receivers - centre)

    def green(
        self,
        sources: np.ndarray,
        receivers: np.ndarray,
        wavenumbers: np.ndarray,
        dtype: type = np.complex128,
    ) -> np.ndarray:
        # The offsets lead from each receiver to each source, (..., S, 3, M) for S sources, so their
        # direction is u. In the subscripts of ``einsum``, c counts the three coordinates.
        offset, distance = offsets(sources, receivers)
        pressure_part, gradient_part = self._directivities(receivers)
        gains = pressure_part + np.einsum("...cm,mc->...m", offset, gradient_part) / distance

        # ``outgoing`` takes one distance for the wave's phase, and then one for its magnitude. The
        # gain is applied by dividing the second. The addend prevents a division by zero straight
        # behind a capsule, where the gain is zero.
        apparent_distance = distance / (gains + 1e-9)
        return outgoing(distance, apparent_distance, wavenumbers, dtype)

    def coherence(
        self, points: np.ndarray, receivers: np.ndarray, wavenumbers: np.ndarray
    ) -> np.ndarray:
        from scipy.special import spherical_jn

        # The coherence is the mean of (a + b·u)(c + d·u) exp(jk u·r) over all directions u, where
        # r leads from the receiver to the point (Elko, 2001). The parts a and b are the point's,
        # and c and d the receiver's, so d is no distance here. The mean is not normalised by the
        # sensors' own powers: a cardioid has 1/3 with itself.
        a, b = self._directivities(points)
        c, d = self._directivities(receivers)

        # ``offsets`` puts a floor under the distance, so a sensor with itself gives no 0 / 0.
        offset, distance = offsets(points, receivers)
        kr = wavenumbers[:, None, None] * distance

        # Take the component of each gradient part along r, (points, M). In the subscripts of
        # ``einsum``, c counts the three coordinates and is not the pressure part.
        heading = offset / distance[:, None]
        b_along = np.einsum("ncm,nc->nm", heading, b)
        d_along = np.einsum("ncm,mc->nm", heading, d)

        # The mean has terms in the first three spherical Bessel functions.
        j0 = spherical_jn(0, kr)
        j1 = spherical_jn(1, kr)
        j2 = spherical_jn(2, kr)
        pressure_term = np.outer(a, c) * j0
        cross_term = 1j * j1 * (a[:, None] * d_along + b_along * c)
        gradient_term = b @ d.T * j1 / kr
        axial_term = b_along * d_along * j2
        return pressure_term + cross_term + gradient_term - axial_term

    def placed(self, array: Array, speed_of_sound: float, region: Region) -> Self:
        return replace(self, capsules=array)

    def default_region(self, array: Array) -> Region:
        return space_around(array)

    @classmethod
    def suggested(cls, array: Array) -> Propagation | None:
        # Any array that could be a rigid sphere could be an open one too.
        return cls() if RigidSphere.suggested(array) else None

    def parameters(self) -> dict[str, Any]:
        return {"facing": "outward"}

    def __str__(self) -> str:
        return "open sphere of cardioids"
