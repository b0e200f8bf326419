"""A floor that the analysis has found by its reflections."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from sfd_keras.acoustics.arrays import Array
from sfd_keras.acoustics.propagation.mirrors import Mirrors
from sfd_keras.acoustics.units import unit

#: On a hard floor the field does not change with the height, and a fit could not leave it. In m.
_CLEARANCE = 1e-4
#: A floor is named by an axis if it is tilted from that by less than this, in degrees.
_LEVEL_DEG = 2.0


@dataclass(frozen=True)
class Floor(Mirrors):
    """One hard plane, at any angle. An array does not know which way is up, so it may be a wall."""

    foot: tuple[float, ...]  #: The point on it that is nearest to the array, in m.
    upward: tuple[float, ...]  #: Its unit normal, on the side of the sound.
    factor: float  #: On the pressure of a reflection.
    name = "floor"
    forbidden = "under the floor"

    @classmethod
    def between(cls, array: Array, source: np.ndarray, image: np.ndarray, factor: float) -> Self:
        """Return the floor that mirrors a (3,) source in a (3,) image, both in m."""
        upward = unit(source - image)
        height = (array.centre - (source + image) / 2) @ upward
        return cls(tuple((array.centre - height * upward).tolist()), tuple(upward.tolist()), factor)

    def heights(self, points: np.ndarray) -> np.ndarray:
        """Return how far each of (..., 3) points is over the floor, in m."""
        return np.asarray((points - self.foot) @ self.upward)

    def images_of(self, points: np.ndarray) -> np.ndarray:
        """Return (..., 3) points, mirrored in the floor."""
        return np.asarray(points - 2 * self.heights(points)[..., None] * self.upward)

    def mirrored(self, receivers: np.ndarray) -> list[tuple[np.ndarray, float]]:
        return [(receivers, 1.0), (self.images_of(receivers), self.factor)]

    def at_onset(self, array: Array) -> Self:
        return replace(self, factor=0.0)

    def confine(self, points: np.ndarray) -> np.ndarray:
        too_low = np.maximum(_CLEARANCE - self.heights(points), 0)
        return np.asarray(points + too_low[..., None] * self.upward)

    def solid(self, points: np.ndarray) -> np.ndarray:
        return self.heights(points) < 0

    def remarks(self, wavenumbers: np.ndarray) -> tuple[list[str], list[str]]:
        note = (
            f"the reflections reveal {self}, or a wall, which returns {self.factor:.0%} of the "
            "pressure; they are no sources, and the levels leave them out"
        )
        return [], [note]

    def parameters(self) -> dict[str, Any]:
        return {
            "point_m": list(self.foot),
            "normal": list(self.upward),
            "reflection_factor": self.factor,
        }

    def __str__(self) -> str:
        axis = int(np.abs(self.upward).argmax())
        tilt_deg = np.degrees(np.arccos(min(abs(self.upward[axis]), 1)))
        tilt = f", tilted by {tilt_deg:.0f}°" if tilt_deg > _LEVEL_DEG else ""
        return f"a floor at {'xyz'[axis]} = {self.foot[axis]:.2f} m{tilt}"
