"""Listening in given directions: the sources there come first, whether or not any was found."""

from dataclasses import replace
from typing import Any

import numpy as np

from sfd_keras.acoustics.units import direction, elevation_deg, unit
from sfd_keras.common import limits
from sfd_keras.common.errors import InputError, numeric
from sfd_keras.models.cacg import nominal_range
from sfd_keras.pipeline import recording
from sfd_keras.pipeline.detection import Detection, Part
from sfd_keras.pipeline.front_end import StftFrontEnd
from sfd_keras.pipeline.request import Request
from sfd_keras.pipeline.result import Result
from sfd_keras.tracking.association import chart

#: A direction means the nearest source within this, in the chart: about 16°.
_TOLERANCE = 0.28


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


def decompose_toward(request: Request, directions: np.ndarray) -> Result:
    """All sources, led by one for each of the (D, 2) ``directions``."""
    front = StftFrontEnd.checked(request, not request.choice.nonstationary).at_likeliest_site()
    found = recording.with_tones(recording.detect_broad_sound(front))
    found, verdict = recording.counted(found, request.sources)
    site, leading, warnings = found.front.site, list[Detection](), []
    centre = site.array.centre
    for number, (azimuth, elevation) in enumerate(directions, 1):
        free = [each for each in verdict.listed if each not in leading and not each.is_echo]
        rays = np.reshape([each.position - centre for each in free], (-1, 3))
        ups = np.where(np.isnan(elevation), elevation_deg(rays), elevation)
        wanted = direction(np.radians(azimuth) + 0 * ups, np.radians(ups))
        wanted = site.to_front(centre + wanted * np.linalg.norm(rays, axis=1, keepdims=True))
        gaps = np.linalg.norm(chart(site, wanted) - chart(site, centre + rays), axis=1)
        if gaps.min(initial=np.inf) < _TOLERANCE:
            leading.append(free[gaps.argmin()])
            continue
        ray = nominal_range(site) * direction(*np.radians([azimuth, np.nan_to_num(elevation)]))
        spread = np.outer(ray, ray) + 0.01 * (ray @ ray) * (
            np.eye(3) - np.outer(unit(ray), unit(ray))
        )
        leading.append(Detection(centre + ray, spread, Part.FLOOR, 0.0, float(front.cacg.k.mean())))
        warnings.append(
            f"no source was found toward {azimuth:g}°, so source {number} is "
            "whatever comes from there"
        )
    rest = [each for each in verdict.listed if each not in leading]
    result = recording.measured_result(found, verdict._replace(listed=leading + rest), len(leading))
    return replace(result, warnings=[*result.warnings, *warnings])
