"""Listening in given directions: the sources there come first, whether or not any was found."""

from dataclasses import replace
from typing import Any

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.units import direction, elevation_deg, unit
from sfd_keras.common import limits
from sfd_keras.common.errors import InputError, numeric
from sfd_keras.models.cacg import nominal_range
from sfd_keras.pipeline.methods import BROADBAND
from sfd_keras.pipeline.recordings.analysis import Analysed, analysed
from sfd_keras.pipeline.recordings.decompose import result_with, shown_with
from sfd_keras.pipeline.recordings.running import Named, networks_of
from sfd_keras.pipeline.recordings.sources import Source, positions_of
from sfd_keras.pipeline.recordings.takes import open_take
from sfd_keras.pipeline.request import Request
from sfd_keras.pipeline.result import Result
from sfd_keras.store.audio_models import find_audio
from sfd_keras.store.catalogue import Folder
from sfd_keras.tracking.association import chart

#: A direction means the nearest source within this, in the chart: about 16°.
_TOLERANCE = 0.28
#: A direction in which no source was found has this error, in radians.
_VAGUENESS = 0.1


def as_directions(toward: Any) -> np.ndarray:
    """(D, 2) azimuths and elevations in degrees, the latter NaN where it is left out.

    A number is an azimuth, a tuple of two numbers one direction, and a list has several.
    """
    is_one = isinstance(toward, tuple) and len(toward) == 2 and not any(map(np.iterable, toward))
    listed = list(toward) if np.iterable(toward) and not is_one else [toward]
    rows = [numeric(each, "a direction").ravel() for each in listed]
    if not 1 <= len(rows) <= limits.SOURCES or not all(
        len(row) in (1, 2) and np.isfinite(row).all() and (np.abs(row[1:]) <= 90).all()
        for row in rows
    ):
        raise InputError(
            f"--toward is {toward!s:.40}; give an azimuth in degrees, or that and an elevation "
            "from -90 to 90"
        )
    return np.array([[*row, np.nan][:2] for row in rows])


def _nearest_toward(
    site: ArrayModel, sources: list[Source], azimuth: float, elevation: float
) -> Source | None:
    """Return the source that a direction in degrees means. An elevation of NaN is any."""
    centre = site.array.centre
    rays = positions_of(sources) - centre
    elevations = np.where(np.isnan(elevation), elevation_deg(rays), elevation)
    wanted = direction(np.radians(azimuth) + 0 * elevations, np.radians(elevations))
    wanted = site.to_front(centre + wanted * np.linalg.norm(rays, axis=1, keepdims=True))
    gaps = np.linalg.norm(chart(site, wanted) - chart(site, centre + rays), axis=1)
    return sources[gaps.argmin()] if gaps.min(initial=np.inf) < _TOLERANCE else None


def _whatever_is_toward(site: ArrayModel, azimuth: float, elevation: float) -> Source:
    """Return a source in a direction in degrees, at the nominal range."""
    ray = nominal_range(site) * direction(*np.radians([azimuth, np.nan_to_num(elevation)]))
    across = np.eye(3) - np.outer(unit(ray), unit(ray))
    covariance = np.outer(ray, ray) + _VAGUENESS**2 * (ray @ ray) * across
    return Source(site.array.centre + ray, covariance, np.nan, ())


def decompose_toward(request: Request, directions: np.ndarray, models: Folder) -> Result:
    """Return all the sources, led by one for each of the (D, 2) ``directions``."""
    model = find_audio(models)
    with open_take(request) as opened:
        heard, others = analysed(opened, networks_of(model))

        # Each direction takes the nearest source that is left, or else gets one of its own.
        leading = []
        warnings = []
        for number, (azimuth, elevation) in enumerate(directions, 1):
            source = _nearest_toward(heard.site, others, azimuth, elevation)
            others = [each for each in others if each is not source]
            leading.append(source or _whatever_is_toward(heard.site, azimuth, elevation))
            if source is None:
                warnings.append(
                    f"no source was found toward {azimuth:g}°, so source {number} is whatever "
                    "comes from there"
                )

        # Measure them with all the others, whose sound is kept out of theirs.
        found = Analysed(heard, leading + others)
        shown = shown_with(request, found, None, BROADBAND, len(leading))
        result = result_with(request, heard, shown, None, Named.of(model))
    return replace(result, warnings=[*result.warnings, *warnings])
