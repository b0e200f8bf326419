"""Measuring the sound from given directions, for the option ``--toward``.

Each of the D directions gets a source at the head of the list, whether or not one was found there.
A *site* is the array with its search region and its propagation. The *nominal range* is the
distance that is assumed where an array resolves only directions.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.units import direction, elevation_deg, unit
from sfd_keras.common import limits
from sfd_keras.common.errors import InputError, checked_array
from sfd_keras.models.cacg import nominal_range
from sfd_keras.pipeline.methods import BROADBAND
from sfd_keras.pipeline.recordings.analysis import TakeAnalysis, analyse_take
from sfd_keras.pipeline.recordings.decompose import measured_listing, result_of_listing
from sfd_keras.pipeline.recordings.running import ModelLabel, networks_of
from sfd_keras.pipeline.recordings.sources import Source, positions_of
from sfd_keras.pipeline.recordings.takes import open_take
from sfd_keras.pipeline.request import Request
from sfd_keras.pipeline.result import Result
from sfd_keras.store.audio_models import find_audio
from sfd_keras.store.catalogue import Folder
from sfd_keras.tracking.association import chart

#: The tolerance within which a source matches a direction, in the tracker's coordinates
#: (``chart``). Around an array it is about 16°, and more along the array's shorter axes.
_MAX_GAP = 0.28
#: The standard deviation in radians that is given to a direction in which no source was found.
_ASSUMED_STD_RAD = 0.1


def _is_direction(angles: np.ndarray) -> bool:
    """Return whether some numbers are an azimuth in degrees, or that and an elevation."""
    if len(angles) not in (1, 2) or not np.isfinite(angles).all():
        return False
    return bool((np.abs(angles[1:]) <= 90).all())


def as_directions(toward: Any) -> np.ndarray:
    """Return the user's directions as checked azimuths and elevations in degrees, (D, 2).

    Args:
        toward: One direction, or a list of several. A direction is an azimuth, or a tuple of an
            azimuth and an elevation. An elevation that is left out becomes NaN.
    """
    is_pair = isinstance(toward, tuple) and len(toward) == 2 and not any(map(np.iterable, toward))
    given = list(toward) if np.iterable(toward) and not is_pair else [toward]
    directions = [checked_array(angles, "a direction").ravel() for angles in given]
    if not 1 <= len(directions) <= limits.SOURCES or not all(map(_is_direction, directions)):
        raise InputError(
            f"--toward is {toward!s:.40}; give an azimuth in degrees, or that and an elevation "
            "from -90 to 90"
        )
    return np.array([[*angles, np.nan][:2] for angles in directions])


def _nearest_toward(
    site: ArrayModel, sources: list[Source], azimuth: float, elevation: float
) -> Source | None:
    """Return the source that matches a direction in degrees, or None if none is near it."""
    centre = site.array.centre
    rays = positions_of(sources) - centre
    ranges = np.linalg.norm(rays, axis=1, keepdims=True)

    # Compare each source with the point in that direction at its own range. An elevation of NaN
    # means any, so the point then has the source's own elevation too.
    elevations = np.where(np.isnan(elevation), elevation_deg(rays), elevation)
    azimuths_rad = np.radians(azimuth) + 0 * elevations
    headings = direction(azimuths_rad, np.radians(elevations))
    points = site.to_front(centre + headings * ranges)
    gaps = np.linalg.norm(chart(site, points) - chart(site, centre + rays), axis=1)
    return sources[gaps.argmin()] if gaps.min(initial=np.inf) < _MAX_GAP else None


def _assumed_source(site: ArrayModel, azimuth: float, elevation: float) -> Source:
    """Return a source in a direction in degrees, at the nominal range. NaN is an elevation of 0."""
    azimuth_rad, elevation_rad = np.radians([azimuth, np.nan_to_num(elevation)])
    ray = nominal_range(site) * direction(azimuth_rad, elevation_rad)

    # The range's standard deviation equals the range, and the direction is roughly known.
    across = np.eye(3) - np.outer(unit(ray), unit(ray))
    covariance = np.outer(ray, ray) + _ASSUMED_STD_RAD**2 * (ray @ ray) * across
    return Source(site.array.centre + ray, covariance, np.nan, ())


def decompose_toward(request: Request, directions: np.ndarray, models: Folder) -> Result:
    """Return all the sources of a recording, led by one for each of some directions.

    Args:
        request: The recording, and the checked options.
        directions: The azimuths and elevations in degrees, (D, 2), from ``as_directions``.
        models: A folder of trained models that is looked in first, or None for the default.
    """
    model = find_audio(models)
    with open_take(request) as opened:
        heard, unclaimed = analyse_take(opened, networks_of(model))

        # Each direction takes the nearest source that is left, or else gets one of its own.
        leading = []
        warnings = []
        for number, (azimuth, elevation) in enumerate(directions, 1):
            nearest = _nearest_toward(heard.site, unclaimed, azimuth, elevation)
            unclaimed = [source for source in unclaimed if source is not nearest]
            leading.append(nearest or _assumed_source(heard.site, azimuth, elevation))
            if nearest is None:
                warnings.append(
                    f"no source was found toward {azimuth:g}°, so source {number} is whatever "
                    "comes from there"
                )

        # Measure all sources together, so that the others' sound is kept out of the leading ones.
        analysis = TakeAnalysis(heard, leading + unclaimed)
        listed = measured_listing(request, analysis, None, BROADBAND, len(leading))
        result = result_of_listing(request, heard, listed, None, ModelLabel.of(model))
    return replace(result, warnings=[*result.warnings, *warnings])
