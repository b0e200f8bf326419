"""Positions and their errors as the array sees them: direction and range."""

from typing import NamedTuple

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.regions import DoaRegion
from sfd_keras.acoustics.units import azimuth_deg, direction, elevation_deg

#: An error bar above this share of the source's distance leaves its range open.
OPEN_RANGE = 0.1
#: From this share on the error bar is stretched, by that rate, to at most 1 / (1 - the last).
STRETCH_FROM, STRETCH, STRETCH_MOST = 0.03, 2.5, 0.6


class Bearings(NamedTuple):
    """Each is (..., S), seen from the microphones' centroid."""

    azimuth_deg: np.ndarray
    elevation_deg: np.ndarray
    range_m: np.ndarray  #: NaN where it is undetermined
    std_deg: np.ndarray  #: (..., S, 2) of the azimuth and the elevation


def variance_along(covariance: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """vᵀCv for (..., 3, 3) covariances and (..., 3) vectors."""
    return (vectors[..., None, :] @ covariance @ vectors[..., None])[..., 0, 0]


def stretched(site: ArrayModel, positions: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """(..., 3, 3) covariances, lengthened along the ray where the range is poorly known.

    The data are linear in the inverse range, so a source may be much farther than it seems.
    """
    rays = positions - site.array.centre
    squared = (rays * rays).sum(axis=-1) + 1e-300
    share = (
        np.sqrt(np.abs(variance_along(covariance, rays)))
        / squared
        * (squared > site.array.aperture**2 / 4)
    )
    if not share.max(initial=0) > STRETCH_FROM:
        return covariance
    growth = share**2 * (
        1 / (1 - np.clip(STRETCH * (share - STRETCH_FROM), 0, STRETCH_MOST)) ** 2 - 1
    )
    return covariance + growth[..., None, None] * rays[..., None] * rays[..., None, :]


def open_range(site: ArrayModel, positions: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Whether the range of each of (..., 3) sources is undetermined."""
    rays = positions - site.array.centre
    squared = (rays * rays).sum(axis=-1)
    vague = variance_along(covariance, rays) > (OPEN_RANGE * squared) ** 2
    if isinstance(site.region, DoaRegion):
        vague |= site.region.on_boundary(positions) & ~site.region.pins(positions)
    return vague & (squared > (site.array.aperture / 2) ** 2)


def bearings(site: ArrayModel, positions: np.ndarray, covariance: np.ndarray) -> Bearings:
    """For (..., S, 3) positions in m with (..., S, 3, 3) covariances in m²."""
    rays = positions - site.array.centre
    ranges, azimuth, elevation = (
        np.linalg.norm(rays, axis=-1),
        azimuth_deg(rays),
        elevation_deg(rays),
    )
    around, up = np.radians(azimuth), np.radians(elevation)
    axes = direction(around + np.pi / 2, 0 * up), direction(around, up + np.pi / 2)
    spread = np.sqrt(np.abs(np.stack([variance_along(covariance, axis) for axis in axes], -1)))
    arms = np.maximum(np.stack([ranges * np.cos(up), ranges], axis=-1), 1e-12)
    std = np.minimum(np.degrees(spread / arms), (180, 90))
    known = np.where(open_range(site, positions, covariance), np.nan, ranges)
    return Bearings(azimuth, elevation, known, std)
