"""Choosing where simulated sources stand in a room.

A *site* is the array with its propagation model and search region. A *small array* here is any
whose region is a ``DoaRegion``: the space all around it, in which sources are sought by direction.
By default that is an array under 0.5 m wide, or a line of any length.

In shapes, S counts the sources and N the candidate points.
"""

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.regions import DoaRegion, contains
from sfd_keras.acoustics.units import azimuth_deg, direction
from sfd_keras.common.errors import InputError
from sfd_keras.simulation.rooms import Room

#: Around a small array, sources stand between these distances from its centre, in m.
_DISTANCES_M = (1.0, 2.0)
#: The highest elevation at which such sources are drawn, in degrees. The lowest is 0.
_MAX_ELEVATION_DEG = 35.0
#: The wanted least gap in azimuth between such sources, in degrees.
_AZIMUTH_GAP_DEG = 30.0
#: With any other array, sources should be at least this far apart, in m.
_SOURCE_GAP_M = 0.5
#: No source is nearer to a microphone than this, in m.
_MICROPHONE_GAP_M = 0.2
#: The number of random points that the sources are chosen from.
_CANDIDATES = 4000


def _draw_candidates(site: ArrayModel, rng: np.random.Generator) -> np.ndarray:
    """Return random points in the site's region, or around a small array, (N, 3) in m.

    The points around a small array are not checked against its region's radii. Where the array
    confuses several positions, ``to_front`` moves a point to the one that an analysis reports: in
    front of a flat array, or level with a line and on its left.
    """
    if not isinstance(site.region, DoaRegion):
        return site.to_front(site.sample(rng, (_CANDIDATES,)))
    angles_deg = rng.uniform((0, 0.0), (360, _MAX_ELEVATION_DEG), (_CANDIDATES, 2))
    azimuths, elevations = np.radians(angles_deg).T
    distances = rng.uniform(*_DISTANCES_M, (_CANDIDATES, 1))
    return site.to_front(site.array.centre + direction(azimuths, elevations) * distances)


def _relative_gaps(site: ArrayModel, points: np.ndarray, chosen: list[int]) -> np.ndarray:
    """Return each point's gap to each chosen one, as a share of the wanted gap, (N, chosen)."""
    if isinstance(site.region, DoaRegion):
        azimuths = azimuth_deg(points - site.array.centre)
        differences = azimuths[:, None] - azimuths[chosen]
        wrapped = (differences + 180) % 360 - 180
        return np.abs(wrapped) / _AZIMUTH_GAP_DEG
    return np.linalg.norm(points[:, None] - points[chosen], axis=-1) / _SOURCE_GAP_M


def place(site: ArrayModel, room: Room, count: int, rng: np.random.Generator) -> np.ndarray:
    """Return random source positions that are apart from each other where they can, (S, 3) in m.

    Args:
        site: The array, and the region that the sources are drawn from. Around a small array they
            are drawn 1 to 2 m from its centre instead, whatever the region's radii are.
        room: The room that the sources must be in. They keep to its ``inside``, which is the box
            that is left once a clearance is taken off every wall.
        count: The number of sources, S.
        rng: The source of the random draws.
    """
    # Keep the candidates that are clear of the walls and of the microphones.
    candidates = _draw_candidates(site, rng)
    to_nearest_microphone = site.propagation.paths(candidates, site.microphones).min(axis=1)
    is_clear = to_nearest_microphone >= _MICROPHONE_GAP_M
    points = candidates[contains(room.inside, candidates) & is_clear]
    if len(points) < count:
        raise InputError(f"the {site.region} has no place for sources in a room; widen --region")

    # Each further source takes the first point that has the wanted gap to all the earlier sources.
    # If no point has, it takes the one that comes closest to that.
    chosen = [0]
    while len(chosen) < count:
        smallest_gaps = _relative_gaps(site, points, chosen).min(axis=1)
        chosen.append(int(np.minimum(smallest_gaps, 1).argmax()))
    return points[chosen]
