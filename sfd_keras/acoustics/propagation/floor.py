"""A floor that the analysis has inferred from its reflections.

Unlike the walls that a user states, it may lie at any angle to the axes.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from sfd_keras.acoustics.arrays import Array
from sfd_keras.acoustics.propagation.mirrors import Mirrors
from sfd_keras.acoustics.units import unit

#: The least height of a source over the floor, in metres. On a hard floor itself the field's
#: derivative by the height is zero, so a fit could not move a source off it.
_CLEARANCE = 1e-4
#: The threshold in degrees above which a floor's description mentions its tilt from an axis.
_NOTABLE_TILT_DEG = 2.0


@dataclass(frozen=True)
class Floor(Mirrors):
    """A reflecting plane at any angle. The data do not show which way is up: it may be a wall."""

    foot: tuple[float, ...]  #: The point on the plane that is nearest to the array's centre, in m.
    upward: tuple[float, ...]  #: The plane's unit normal, on the side of the sound.
    factor: float  #: The reflection factor, by which the reflected pressure is multiplied.

    name = "floor"
    forbidden = "under the floor"

    @classmethod
    def between(cls, array: Array, source: np.ndarray, image: np.ndarray, factor: float) -> Self:
        """Return the floor that lies half way between a source and its mirror image.

        Args:
            array: The microphones, under whose centre the floor's ``foot`` is put.
            source: The source's position in m, (3,).
            image: The position of its image in m, (3,).
            factor: The reflection factor, by which the reflected pressure is multiplied.
        """
        upward = unit(source - image)
        midpoint = (source + image) / 2
        array_height = (array.centre - midpoint) @ upward
        foot = array.centre - array_height * upward
        return cls(tuple(foot.tolist()), tuple(upward.tolist()), factor)

    def heights(self, points: np.ndarray) -> np.ndarray:
        """Return how far each point is over the floor, (...) in m. Under it, that is negative.

        Args:
            points: Positions in m, (..., 3).
        """
        return np.asarray((points - self.foot) @ self.upward)

    def images_of(self, points: np.ndarray) -> np.ndarray:
        """Return each point's mirror image in the floor, (..., 3) in m.

        Args:
            points: Positions in m, (..., 3).
        """
        return np.asarray(points - 2 * self.heights(points)[..., None] * self.upward)

    def mirrored(self, receivers: np.ndarray) -> list[tuple[np.ndarray, float]]:
        return [(receivers, 1.0), (self.images_of(receivers), self.factor)]

    def at_onset(self, array: Array) -> Self:
        # Unlike a stated wall's, the floor's reflection is dropped however near the array is.
        return replace(self, factor=0.0)

    def confine(self, points: np.ndarray) -> np.ndarray:
        lift = np.maximum(_CLEARANCE - self.heights(points), 0)
        return np.asarray(points + lift[..., None] * self.upward)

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
        # The floor is named by the axis that is nearest to its normal.
        axis = int(np.abs(self.upward).argmax())
        tilt_cosine = min(abs(self.upward[axis]), 1)
        tilt_deg = np.degrees(np.arccos(tilt_cosine))
        tilt = f", tilted by {tilt_deg:.0f}°" if tilt_deg > _NOTABLE_TILT_DEG else ""
        return f"a floor at {'xyz'[axis]} = {self.foot[axis]:.2f} m{tilt}"
