"""A uniform flow, past sources and microphones that are at rest.

With the Mach vector M, which is the velocity over the speed of sound, and the vector d from the
source to the receiver,

    G = exp(-jk path) / (4πR),   R² = (M·d)² + β² d²,   path = (R - M·d) / β²,   β² = 1 - M².

In shapes, S counts sources, and M counts receivers and is not the Mach vector.
"""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np

from sfd_keras.acoustics.arrays import Array
from sfd_keras.acoustics.propagation.base import Propagation, offsets
from sfd_keras.acoustics.propagation.free_field import outgoing
from sfd_keras.acoustics.regions import Region
from sfd_keras.acoustics.units import SPEED_OF_SOUND
from sfd_keras.common.errors import InputError, checked_array


class _ConvectedLengths(NamedTuple):
    """The lengths between sources and receivers that the formula for G is made of, in m."""

    path: np.ndarray  #: The travel time times the speed of sound, (..., S, M).
    radius: np.ndarray  #: R, by which the magnitude falls, (..., S, M).
    downstream: np.ndarray  #: M·d, which is positive for a receiver downstream, (..., S, M).
    offset: np.ndarray  #: The vector from the receiver to the source, which is -d, (..., S, 3, M).


@dataclass(frozen=True)
class UniformFlow(Propagation):
    """The propagation in a medium that moves at one velocity everywhere, as in a wind tunnel.

    Pass it as ``propagation=``, so that the sources do not appear shifted downstream. For example,
    ``UniformFlow((30, 0, 0))`` is a wind of 30 m/s towards +x. The sources and the microphones are
    at rest and inside the flow, so there is no shear layer between them.

    Args:
        velocity: The flow's x, y and z components in m/s. It must be slower than sound.
        speed_of_sound: The speed of sound in m/s. It matters only if you call this object's methods
            yourself, since ``decompose`` replaces it with its own.

    Raises:
        InputError: If the velocity is not three finite numbers. A flow that is not slower than
            sound is refused when it is first used.
    """

    #: The flow's x, y and z components in m/s.
    velocity: tuple[float, float, float]
    #: The speed of sound in m/s, relative to the medium.
    speed_of_sound: float = field(default=SPEED_OF_SOUND, kw_only=True)

    name = "flow"
    is_smooth = True

    def __post_init__(self) -> None:
        velocity = checked_array(self.velocity, "the flow")
        if velocity.shape != (3,) or not np.isfinite(velocity).all():
            raise InputError(f"the flow is {self.velocity!s:.40}; give its x, y and z in m/s")
        object.__setattr__(self, "velocity", tuple(velocity.tolist()))

    @property
    def _mach(self) -> np.ndarray:
        """The Mach vector, (3,). Reading it raises ``InputError`` unless the flow is subsonic."""
        speed = float(np.linalg.norm(self.velocity))
        if speed >= self.speed_of_sound:
            raise InputError(
                f"the flow of {speed:g} m/s is not below the speed of sound, "
                f"{self.speed_of_sound:g} m/s; give a subsonic --flow, in m/s"
            )
        return np.array(self.velocity) / self.speed_of_sound

    def _lengths(self, sources: np.ndarray, receivers: np.ndarray) -> _ConvectedLengths:
        """Return the lengths in the formula for G, from (..., S, 3) sources to (M, 3) receivers."""
        mach = self._mach
        offset, distance = offsets(sources, receivers)
        downstream = -(mach @ offset)
        beta_squared = 1 - mach @ mach
        radius = np.sqrt(downstream**2 + beta_squared * distance**2)
        path = (radius - downstream) / beta_squared
        return _ConvectedLengths(path, radius, downstream, offset)

    def green(
        self,
        sources: np.ndarray,
        receivers: np.ndarray,
        wavenumbers: np.ndarray,
        dtype: type = np.complex128,
    ) -> np.ndarray:
        lengths = self._lengths(sources, receivers)
        return outgoing(lengths.path, lengths.radius, wavenumbers, dtype)

    def green_and_jacobian(
        self, sources: np.ndarray, receivers: np.ndarray, wavenumbers: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        lengths = self._lengths(sources, receivers)
        green = outgoing(lengths.path, lengths.radius, wavenumbers)

        # Differentiate R and the path by the source's position. Both gradients are (..., S, 3, M).
        mach = self._mach[:, None]
        beta_squared = 1 - (mach**2).sum()
        radius = lengths.radius[..., None, :]
        downstream = lengths.downstream[..., None, :]
        radius_gradient = (beta_squared * lengths.offset - downstream * mach) / radius
        path_gradient = (radius_gradient + mach) / beta_squared

        # The chain rule gives ∇G = -G (jk ∇path + ∇R / R).
        by_phase = 1j * wavenumbers[:, None, None, None] * path_gradient[..., None, :, :, :]
        by_magnitude = (radius_gradient / radius)[..., None, :, :, :]
        return green, -green[..., None, :] * (by_phase + by_magnitude)

    def paths(self, sources: np.ndarray, receivers: np.ndarray) -> np.ndarray:
        return self._lengths(sources, receivers).path

    def coherence(
        self, points: np.ndarray, receivers: np.ndarray, wavenumbers: np.ndarray
    ) -> np.ndarray:
        # This is sin(kR) / kR with k stretched by 1 / β², and with a phase along the flow.
        lengths = self._lengths(points, receivers)
        beta_squared = 1 - self._mach @ self._mach
        k = wavenumbers[:, None, None] / beta_squared
        return np.sinc(k * lengths.radius / np.pi) * np.exp(-1j * k * lengths.downstream)

    def placed(self, array: Array, speed_of_sound: float, region: Region) -> Self:
        flow = replace(self, speed_of_sound=speed_of_sound)
        # Use the flow once, so that a supersonic one is refused before any work is done.
        flow.paths(array.positions[:1], array.positions)
        return flow

    def parameters(self) -> dict[str, Any]:
        return {"velocity_m_s": list(self.velocity)}

    def __str__(self) -> str:
        components = ", ".join(f"{component:g}" for component in self.velocity)
        return f"flow of ({components}) m/s"
