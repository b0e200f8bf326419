"""Positions and their errors, as directions and ranges from the array.

A source's *ray* is the vector to it from the microphones' centroid, and its *range* is that ray's
length. The range is *open* if the data do not determine it, as for a far source. A *site* is the
array with its search region and propagation. In shapes, S counts sources.
"""

from typing import NamedTuple

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.regions import DoaRegion
from sfd_keras.acoustics.units import azimuth_deg, direction, elevation_deg

#: The threshold on a range's relative standard deviation, above which the range is open.
OPEN_RANGE = 0.1
#: The threshold on a range's relative standard deviation, above which that deviation is stretched.
STRETCH_FROM = 0.03
#: The stretch is 1 / (1 - x), where x is this factor times the excess over ``STRETCH_FROM``.
STRETCH_RATE = 2.5
#: The limit on that x, which limits the stretch to a factor of 2.5.
STRETCH_LIMIT = 0.6
#: The largest standard deviations that are given for an azimuth and an elevation, in degrees.
_LARGEST_STD_DEG = (180, 90)


class Bearings(NamedTuple):
    """The sources' directions and ranges, as seen from the microphones' centroid."""

    azimuth_deg: np.ndarray  #: The angles from +x towards +y, within [0, 360), (..., S).
    elevation_deg: np.ndarray  #: The angles above the xy plane, (..., S).
    range_m: np.ndarray  #: The ranges, which are NaN where they are open, (..., S).
    std_deg: np.ndarray  #: The standard deviations of the azimuth and the elevation, (..., S, 2).


def variance_along(covariance: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Return vᵀCv, (...), which for a unit vector v is the variance along it.

    Args:
        covariance: The covariances C, (..., 3, 3).
        vectors: The vectors v, (..., 3).
    """
    return (vectors[..., None, :] @ covariance @ vectors[..., None])[..., 0, 0]


def stretched_covariance(
    site: ArrayModel, positions: np.ndarray, covariance: np.ndarray
) -> np.ndarray:
    """Return covariances that are lengthened along the ray where the range is poorly known.

    The wavefront's curvature is linear in the inverse range, so a source may be much farther away
    than a linearised error in the range suggests.

    Args:
        site: The site, whose array gives the centroid and the aperture.
        positions: The sources' positions in m, (..., 3).
        covariance: Their covariances in m², (..., 3, 3).

    Returns:
        The covariances in m², (..., 3, 3).
    """
    # Find each range's standard deviation as a share of the range. Within the array, which is up to
    # half the aperture from the centroid, that share counts as 0. A ray is no unit vector, so the
    # root of its quadratic form is the deviation times the range. The addend prevents a division by
    # zero at the centroid.
    rays = positions - site.array.centre
    squared_ranges = (rays * rays).sum(axis=-1) + 1e-300
    is_outside = squared_ranges > site.array.aperture**2 / 4
    relative_std = np.sqrt(np.abs(variance_along(covariance, rays))) / squared_ranges * is_outside
    if not relative_std.max(initial=0) > STRETCH_FROM:
        return covariance

    # Add as much variance along each ray as stretches its standard deviation by 1 / (1 - x). That
    # is the factor by which a range grows if its inverse falls by the share x, here ``excess``.
    excess = np.clip(STRETCH_RATE * (relative_std - STRETCH_FROM), 0, STRETCH_LIMIT)
    growth = relative_std**2 * (1 / (1 - excess) ** 2 - 1)
    return covariance + growth[..., None, None] * rays[..., None] * rays[..., None, :]


def open_range(site: ArrayModel, positions: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Return whether each source's range is undetermined, (...). Within the array it never is.

    Args:
        site: The site, which gives the array's centroid and aperture, and the search region.
        positions: The sources' positions in m, (..., 3).
        covariance: Their covariances in m², (..., 3, 3).
    """
    # The rays are no unit vectors, so both sides are variances times the squared range.
    rays = positions - site.array.centre
    squared_ranges = (rays * rays).sum(axis=-1)
    is_undetermined = variance_along(covariance, rays) > (OPEN_RANGE * squared_ranges) ** 2

    # The outer surface of the space around an array stands for any greater range.
    if isinstance(site.region, DoaRegion):
        is_undetermined |= site.region.on_boundary(positions) & ~site.region.pins(positions)
    is_outside = squared_ranges > (site.array.aperture / 2) ** 2
    return is_undetermined & is_outside


def bearings(site: ArrayModel, positions: np.ndarray, covariance: np.ndarray) -> Bearings:
    """Return the sources' directions with their error bars, and their ranges.

    Args:
        site: The site, which gives the array's centroid and aperture, and the search region.
        positions: The sources' positions in m, (..., S, 3).
        covariance: Their covariances in m², (..., S, 3, 3).
    """
    rays = positions - site.array.centre
    ranges = np.linalg.norm(rays, axis=-1)
    azimuth = azimuth_deg(rays)
    elevation = elevation_deg(rays)

    # Find the standard deviations in m along the two directions in which the angles grow.
    azimuth_rad = np.radians(azimuth)
    elevation_rad = np.radians(elevation)
    sideways = direction(azimuth_rad + np.pi / 2, 0 * elevation_rad)
    upward = direction(azimuth_rad, elevation_rad + np.pi / 2)
    variances = [variance_along(covariance, axis) for axis in (sideways, upward)]
    std_m = np.sqrt(np.abs(np.stack(variances, -1)))

    # An angle is an arc over its radius, which for the azimuth is the horizontal range. The floor
    # prevents a division by zero straight above or below the centroid.
    radii = np.stack([ranges * np.cos(elevation_rad), ranges], axis=-1)
    std_rad = std_m / np.maximum(radii, 1e-12)
    std_deg = np.minimum(np.degrees(std_rad), _LARGEST_STD_DEG)

    known_ranges = np.where(open_range(site, positions, covariance), np.nan, ranges)
    return Bearings(azimuth, elevation, known_ranges, std_deg)
