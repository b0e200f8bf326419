"""The coordinates and the medium in which a user states a scene. Neither changes its sound."""

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel, array_model_of
from sfd_keras.acoustics.arrays import SMALL_APERTURE, array_of
from sfd_keras.simulation.audio.arrays import DrawnArray, Use
from sfd_keras.simulation.audio.chance import Rng, happens, log_uniform

#: So often an upright array is stated in the xy plane, with z ahead of it.
_Z_AHEAD_CHANCE = 0.6
_Y_TO_Z = np.array([[1.0, 0, 0], [0, 0, 1], [0, -1, 0]])
#: So often a small array stands for a larger one in a faster medium, or at lower frequencies.
_MAGNIFIED_CHANCE = 0.06
#: It always does if a source is within so many radii, since only a wide array looks there.
_NEAR_RADII = 3.0
#: It is then so many times as wide as the widest small array.
_MAGNIFIED_WIDTHS = (1.2, 6)


def as_stated(
    rng: Rng, rig: DrawnArray, site: ArrayModel, positions: np.ndarray
) -> tuple[ArrayModel, np.ndarray]:
    """Return the site and the emitters' (E, 3) positions in m, perhaps turned or magnified."""
    if rig.use is Use.AHEAD and site.array.dimensions == 2 and happens(rng, _Z_AHEAD_CHANCE):
        return array_model_of(array_of(rig.stated @ _Y_TO_Z)), positions @ _Y_TO_Z

    is_near = (np.linalg.norm(positions, axis=1) < _NEAR_RADII * rig.radius).any()
    is_free = site.array.is_small and site.propagation.is_default
    if is_free and (is_near or happens(rng, _MAGNIFIED_CHANCE)):
        factor = log_uniform(rng, *_MAGNIFIED_WIDTHS) * SMALL_APERTURE / site.array.aperture
        speed = factor * site.speed_of_sound
        larger = array_model_of(array_of(factor * rig.stated), speed_of_sound=speed)
        return larger, factor * positions
    return site, positions
