"""Warnings about sound that comes from outside the region, and whether the array can rebuild it."""

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.units import azimuth_deg, elevation_deg, energy
from sfd_keras.models.gaussian import Problem
from sfd_keras.models.reverberation import rebuilt_share

#: The share of a diffuse field that the array must be able to rebuild, below which a warning is
#: given.
_MIN_REBUILT_SHARE = 0.35
#: The most sounds from outside the region whose directions a warning names.
_MAX_NAMED_OUTSIDERS = 4


def outsider_warnings(site: ArrayModel, positions: np.ndarray) -> list[str]:
    """Return a warning about the weak sources on the region's edge, if there are any.

    Args:
        site: The array and the region in which the sources were found.
        positions: The positions in m of those n sources, which the result does not list, (n, 3).
    """
    if not len(positions):
        return []
    rays = positions[:_MAX_NAMED_OUTSIDERS] - site.array.centre
    directions = "; ".join(
        f"azimuth {azimuth:.0f}°, elevation {elevation:z.0f}°"
        for azimuth, elevation in zip(azimuth_deg(rays), elevation_deg(rays), strict=True)
    )
    return [
        f"weak sound from outside the region ({directions}) is not counted as a source; it may be "
        "a reflection, and a wider --region would locate it"
    ]


def sparse_array_warnings(problem: Problem) -> list[str]:
    """Return a warning if there is reverberation, and too few microphones to rebuild it.

    Args:
        problem: The problem in the background that was used. Its strongest bin is judged.
    """
    if not problem.background.is_sound:
        return []
    strongest_bin = energy(problem.data, (0, 2, 3)).argmax()
    share = rebuilt_share(problem.site, float(problem.wavenumbers[strongest_bin]))
    if share >= _MIN_REBUILT_SHARE:
        return []
    return [
        "the microphones are too sparse at this frequency to rebuild the reverberant part of the "
        f"field (they fix {share:.0%} of it); the sources and their own field still hold"
    ]
