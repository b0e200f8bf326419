"""Varying the coordinates and the medium in which a user states a scene.

Neither changes the scene's sound. A scene is *turned* when an upright array is stated in the xy
plane. It is *magnified* when all its lengths and the speed of sound grow by one factor, as if it
were a larger array in a faster medium.

In shapes, E counts the emitters, which are the sources and any faint background sounds.
"""

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel, array_model_of
from sfd_keras.acoustics.arrays import SMALL_APERTURE, array_of
from sfd_keras.simulation.audio.arrays import DrawnArray, Use
from sfd_keras.simulation.audio.chance import Rng, happens, log_uniform

#: The probability that an upright array is stated in the xy plane, with z ahead of it.
_Z_AHEAD_CHANCE = 0.6
#: The rotation of row vectors that takes the y axis to the z axis.
_Y_TO_Z = np.array([[1.0, 0, 0], [0, 0, 1], [0, -1, 0]])
#: The probability that a small array stands for a larger one in a faster medium, or at lower
#: frequencies. Only an array that is stated in a free field, and is not turned, can be magnified.
_MAGNIFIED_CHANCE = 0.06
#: Such an array is always magnified if an emitter is within this many of its radii, since sources
#: that near are sought only about a wide array.
_NEAR_RADII = 3.0
#: The range of a magnified array's width, as a multiple of that of the widest small array.
_MAGNIFIED_WIDTHS = (1.2, 6)


def as_stated(
    rng: Rng, array: DrawnArray, site: ArrayModel, positions: np.ndarray
) -> tuple[ArrayModel, np.ndarray]:
    """Return a scene's geometry as the user states it, which may be turned or magnified.

    Args:
        rng: The source of the random draws.
        array: The array that the scene was simulated with.
        site: The array model that the analysis would be given.
        positions: The emitters' positions, (E, 3) in m.

    Returns:
        The array model as it is stated, and the emitters' (E, 3) positions in it, in m.
    """
    is_upright_plane = array.use is Use.AHEAD and site.array.dimensions == 2
    if is_upright_plane and happens(rng, _Z_AHEAD_CHANCE):
        turned = array_model_of(array_of(array.stated @ _Y_TO_Z))
        return turned, positions @ _Y_TO_Z

    # Lengths and the speed of sound grow alike, so every delay stays the same.
    has_near_source = (np.linalg.norm(positions, axis=1) < _NEAR_RADII * array.radius).any()
    may_be_magnified = site.array.is_small and site.propagation.is_default
    if may_be_magnified and (has_near_source or happens(rng, _MAGNIFIED_CHANCE)):
        factor = log_uniform(rng, *_MAGNIFIED_WIDTHS) * SMALL_APERTURE / site.array.aperture
        speed = factor * site.speed_of_sound
        magnified = array_model_of(array_of(factor * array.stated), speed_of_sound=speed)
        return magnified, factor * positions
    return site, positions
