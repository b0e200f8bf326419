"""Where simulated sources stand in a room."""

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.regions import DoaRegion, contains
from sfd_keras.acoustics.units import azimuth_deg, direction
from sfd_keras.common.errors import InputError
from sfd_keras.simulation.rooms import Room

#: Around a small array: the range in m, the elevation and the least gap in azimuth in degrees.
RANGE, ELEVATION, AZIMUTH_GAP = (1.0, 2.0), (0.0, 35.0), 30.0
#: Elsewhere: the least gap between sources, and to a microphone, in m.
GAP, NEAREST = 0.5, 0.2
_TRIES = 4000


def place(site: ArrayModel, room: Room, count: int, rng: np.random.Generator) -> np.ndarray:
    """(S, 3) positions in the site's region and the room, apart from each other where they can."""
    if isinstance(site.region, DoaRegion):
        angles = np.radians(rng.uniform((0, ELEVATION[0]), (360, ELEVATION[1]), (_TRIES, 2)))
        rays = direction(*angles.T) * rng.uniform(*RANGE, (_TRIES, 1))
        points = site.to_front(site.array.centre + rays)
    else:
        points = site.to_front(site.sample(rng, (_TRIES,)))
    clear = site.propagation.paths(points, site.microphones).min(axis=1) >= NEAREST
    points = points[contains(room.inside, points) & clear]
    if len(points) < count:
        raise InputError(f"the {site.region} has no place for sources in a room; widen --region")
    chosen = [0]
    while len(chosen) < count:
        if isinstance(site.region, DoaRegion):
            turn = azimuth_deg(points - site.array.centre)
            gaps = np.abs((turn[:, None] - turn[chosen] + 180) % 360 - 180) / AZIMUTH_GAP
        else:
            gaps = np.linalg.norm(points[:, None] - points[chosen], axis=-1) / GAP
        chosen.append(int(np.minimum(gaps.min(axis=1), 1).argmax()))
    return points[chosen]
