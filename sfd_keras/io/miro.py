"""MIRO objects and SOFiA structs: a spherical array's impulse responses, in a MAT file."""

import re
from pathlib import Path

import numpy as np

from sfd_keras.acoustics.propagation import DEFAULT, RigidSphere
from sfd_keras.acoustics.units import direction, speed_in_air
from sfd_keras.common.errors import InputError, positive
from sfd_keras.io.raw import Hints, Raw, Responses
from sfd_keras.io.variables import Contents, Variable


def _fields(contents: Contents) -> dict[str, Variable]:
    return {each.key: each for each in contents.variables.values() if 0 not in each.shape}


def is_miro(contents: Contents) -> bool:
    """Whether it has responses with a sphere's geometry."""
    found = _fields(contents).keys()
    has_angles = "quadraturegrid" in found or "azimuth" in found
    return has_angles and "radius" in found and bool({"irchone", "impulseresponses"} & found)


def read_miro(path: Path, contents: Contents, _hints: Hints) -> Raw:
    """Both formats call the colatitude "elevation". The speed of sound follows the temperature."""
    found = _fields(contents)
    kinds = [
        text.upper() for name, text in contents.texts.items() if re.search(r"(^|[./])type$", name)
    ]
    if any("HRIR" in kind or "BRIR" in kind for kind in kinds):
        raise InputError(
            f"{path} is a MIRO set of type {kinds[0]:.12}: a head's two ears from many "
            "directions, and no array; give an array's responses, or convert it to SOFA for "
            "render --hrtf"
        )
    if "quadraturegrid" in found:
        grid = found["quadraturegrid"].load().reshape(found["quadraturegrid"].shape)
        azimuth, polar = (grid if len(grid) < grid.shape[1] else grid.T)[:2]  # v7.3 transposes it
    else:
        azimuth = found["azimuth"].load().ravel()
        polar = (found.get("colatitude") or found["elevation"]).load().ravel()
    if max(np.abs(azimuth).max(), polar.max()) > 7:
        azimuth, polar = np.radians(azimuth), np.radians(polar)
    values = (found.get("irchone") or found["impulseresponses"]).load().squeeze()
    if values.ndim != 2 or len(azimuth) not in values.shape:
        raise InputError(
            f"{path} has not one response for each of its {len(azimuth)} angles; save it again"
        )
    values = values.T if values.shape[1] == len(azimuth) else values
    radius = positive(found["radius"].load().flat[0], "the radius", "metres")
    is_rigid = "scatterer" in found and bool(found["scatterer"].load().flat[0])
    celsius = found.get("avgairtemp") or found.get("averageairtemp")
    body = "a rigid" if is_rigid else "an open"
    return Raw(
        Responses(values, positive(found["fs"].load().flat[0], "fs", "Hz"), np.zeros(len(values))),
        [f"took {len(values)} responses on {body} sphere of radius {radius:g} m from {path.name}"],
        radius * direction(azimuth, np.pi / 2 - polar),
        "m",
        speed_of_sound=speed_in_air(celsius.load().flat[0]) if celsius else None,
        calibrated=False,
        body=RigidSphere() if is_rigid else DEFAULT,
    )
