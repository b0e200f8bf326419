"""A uniform flow, past sources and microphones that are at rest."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from sfd_keras.acoustics.arrays import Array
from sfd_keras.acoustics.propagation.base import Propagation, offsets
from sfd_keras.acoustics.propagation.free_field import outgoing
from sfd_keras.acoustics.regions import Region
from sfd_keras.acoustics.units import SPEED_OF_SOUND
from sfd_keras.common.errors import InputError, numeric


@dataclass(frozen=True)
class UniformFlow(Propagation):
    """The medium moves at ``velocity``, (x, y, z) in m/s.

    ``decompose`` sets ``speed_of_sound`` to its own.
    """

    velocity: tuple[float, float, float]
    speed_of_sound: float = field(default=SPEED_OF_SOUND, kw_only=True)
    name = "flow"
    is_smooth = True

    def __post_init__(self) -> None:
        velocity = numeric(self.velocity, "the flow")
        if velocity.shape != (3,) or not np.isfinite(velocity).all():
            raise InputError(f"the flow is {self.velocity!s:.40}; give its x, y and z in m/s")
        object.__setattr__(self, "velocity", tuple(velocity.tolist()))

    @property
    def _mach(self) -> np.ndarray:
        speed = float(np.linalg.norm(self.velocity))
        if speed >= self.speed_of_sound:
            raise InputError(
                f"the flow of {speed:g} m/s is not below the speed of sound, "
                f"{self.speed_of_sound:g} m/s; give a subsonic --flow, in m/s"
            )
        return np.array(self.velocity) / self.speed_of_sound

    def _lengths(self, sources: np.ndarray, receivers: np.ndarray) -> tuple[np.ndarray, ...]:
        # With d from source to receiver, R² = (M·d)² + (1 - M²) d² and path = (R - M·d) / (1 - M²)
        mach, (offset, distance) = self._mach, offsets(sources, receivers)
        along, squeeze = -(mach @ offset), 1 - mach @ mach
        radius = np.sqrt(along**2 + squeeze * distance**2)
        return (radius - along) / squeeze, radius, along, offset

    def green(
        self,
        sources: np.ndarray,
        receivers: np.ndarray,
        wavenumbers: np.ndarray,
        dtype: type = np.complex128,
    ) -> np.ndarray:
        path, radius, *_ = self._lengths(sources, receivers)
        return outgoing(path, radius, wavenumbers, dtype)

    def green_and_jacobian(
        self, sources: np.ndarray, receivers: np.ndarray, wavenumbers: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        path, radius, along, offset = self._lengths(sources, receivers)
        wave, mach = outgoing(path, radius, wavenumbers), self._mach[:, None]
        squeeze, radius = 1 - (mach**2).sum(), radius[..., None, :]
        widening = (squeeze * offset - along[..., None, :] * mach) / radius  # ∇R
        turning = ((widening + mach) / squeeze)[..., None, :, :, :]  # ∇path
        rate = 1j * wavenumbers[:, None, None, None] * turning
        return wave, -wave[..., None, :] * (rate + (widening / radius)[..., None, :, :, :])

    def paths(self, sources: np.ndarray, receivers: np.ndarray) -> np.ndarray:
        return self._lengths(sources, receivers)[0]

    def coherence(
        self, points: np.ndarray, receivers: np.ndarray, wavenumbers: np.ndarray
    ) -> np.ndarray:
        _, radius, along, _ = self._lengths(points, receivers)
        k = wavenumbers[:, None, None] / (1 - self._mach @ self._mach)
        return np.sinc(k * radius / np.pi) * np.exp(-1j * k * along)

    def placed(self, array: Array, speed_of_sound: float, region: Region) -> Self:
        flow = replace(self, speed_of_sound=speed_of_sound)
        flow.paths(array.positions[:1], array.positions)  # refuses a supersonic flow
        return flow

    def parameters(self) -> dict[str, Any]:
        return {"velocity_m_s": list(self.velocity)}

    def __str__(self) -> str:
        return f"flow of ({', '.join(f'{part:g}' for part in self.velocity)}) m/s"
