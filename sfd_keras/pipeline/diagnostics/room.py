"""Sound that comes from outside the region, and whether the array can rebuild it."""

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.units import azimuth_deg, elevation_deg, energy
from sfd_keras.models.gaussian import Problem
from sfd_keras.models.reverberation import rebuilt_share

#: The reverberant part means nothing if less than this share of it can be rebuilt.
_LEAST_REBUILT = 0.35


def outsider_warnings(site: ArrayModel, positions: np.ndarray) -> list[str]:
    """For (n, 3) weak sources at the region's edge, which are not listed."""
    if not len(positions):
        return []
    rays = positions[:4] - site.array.centre
    angles = zip(azimuth_deg(rays), elevation_deg(rays), strict=True)
    listed = "; ".join(f"azimuth {around:.0f}°, elevation {up:z.0f}°" for around, up in angles)
    return [
        f"weak sound from outside the region ({listed}) is not counted as a source; it may be a "
        "reflection, and a wider --region would locate it"
    ]


def sparse_array(problem: Problem) -> list[str]:
    """A warning if there is reverberation, and too few microphones to rebuild it between them."""
    if not problem.background.is_sound:
        return []
    k = problem.wavenumbers[energy(problem.data, (0, 2, 3)).argmax()]
    if (share := rebuilt_share(problem.site, float(k))) >= _LEAST_REBUILT:
        return []
    return [
        "the microphones are too sparse at this frequency to rebuild the reverberant part of the "
        f"field (they fix {share:.0%} of it); the sources and their own field still hold"
    ]
