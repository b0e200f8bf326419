"""This module reads MIRO objects and SOFiA structs from a MAT file.

Both hold the impulse responses of a spherical array of M microphones, with its geometry. Their
fields are found by their "keys": their names in lower case and without punctuation.
"""

import re
from pathlib import Path

import numpy as np

from sfd_keras.acoustics.propagation import DEFAULT, RigidSphere
from sfd_keras.acoustics.units import direction, speed_in_air
from sfd_keras.common.errors import InputError, checked_positive
from sfd_keras.io.raw import RawRecording, ReadingHints, Responses
from sfd_keras.io.variables import Contents, Variable

#: The threshold, somewhat over 2π, above which an angle shows that all of them are in degrees.
_MAX_RADIANS = 7


def _fields(contents: Contents) -> dict[str, Variable]:
    """Return the variables that are not empty, by their keys."""
    return {
        variable.key: variable
        for variable in contents.variables.values()
        if 0 not in variable.shape
    }


def is_miro(contents: Contents) -> bool:
    """Return whether a file has the impulse responses and the geometry of MIRO or SOFiA.

    Args:
        contents: The variables that the file holds.
    """
    fields = _fields(contents)
    has_angles = "quadraturegrid" in fields or "azimuth" in fields
    has_responses = "irchone" in fields or "impulseresponses" in fields
    return has_angles and "radius" in fields and has_responses


def _check_not_a_head(path: Path, contents: Contents) -> None:
    """Refuse a MIRO object whose field ``type`` says that it holds a head's responses."""
    kinds = [
        text.upper() for name, text in contents.texts.items() if re.search(r"(^|[./])type$", name)
    ]
    if any("HRIR" in kind or "BRIR" in kind for kind in kinds):
        raise InputError(
            f"{path} is a MIRO set of type {kinds[0]:.12}: a head's two ears from many "
            "directions, and no array; give an array's responses, or convert it to SOFA for "
            "render --hrtf"
        )


def _angles(fields: dict[str, Variable]) -> tuple[np.ndarray, np.ndarray]:
    """Return the microphones' (M,) azimuths and (M,) colatitudes, in radians."""
    if "quadraturegrid" in fields:
        # The grid has a row for each microphone, but MAT v7.3 stores it transposed.
        stored_grid = fields["quadraturegrid"]
        grid = stored_grid.load().reshape(stored_grid.shape)
        if len(grid) >= grid.shape[1]:
            grid = grid.T
        azimuth, colatitude = grid[:2]
    else:
        # Both formats call the colatitude "elevation".
        azimuth = fields["azimuth"].load().ravel()
        stored_colatitude = fields.get("colatitude") or fields["elevation"]
        colatitude = stored_colatitude.load().ravel()
    if max(np.abs(azimuth).max(), colatitude.max()) > _MAX_RADIANS:
        return np.radians(azimuth), np.radians(colatitude)
    return azimuth, colatitude


def read_miro(path: Path, contents: Contents, _hints: ReadingHints) -> RawRecording:
    """Return a spherical array's impulse responses, its geometry, and whether it is rigid.

    Args:
        path: The file, for messages and notes.
        contents: Its variables, which have passed ``is_miro``.
        _hints: These are not needed. Every reader of a layout takes them.
    """
    fields = _fields(contents)
    _check_not_a_head(path, contents)
    azimuth, colatitude = _angles(fields)

    # Bring the responses to the shape (M, samples).
    stored_responses = fields.get("irchone") or fields["impulseresponses"]
    values = stored_responses.load().squeeze()
    if values.ndim != 2 or len(azimuth) not in values.shape:
        raise InputError(
            f"{path} has not one response for each of its {len(azimuth)} angles; save it again"
        )
    if values.shape[1] == len(azimuth):
        values = values.T

    # The other fields describe the sphere, the sampling and the air.
    radius = checked_positive(fields["radius"].load().flat[0], "the radius", "metres")
    is_rigid = "scatterer" in fields and bool(fields["scatterer"].load().flat[0])
    rate = checked_positive(fields["fs"].load().flat[0], "fs", "Hz")
    points = radius * direction(azimuth, np.pi / 2 - colatitude)
    celsius = fields.get("avgairtemp") or fields.get("averageairtemp")
    speed = speed_in_air(celsius.load().flat[0]) if celsius else None

    kind = "a rigid" if is_rigid else "an open"
    note = f"took {len(values)} responses on {kind} sphere of radius {radius:g} m from {path.name}"
    return RawRecording(
        Responses(values, rate, delays=np.zeros(len(values))),
        [note],
        points,
        geometry_unit="m",
        speed_of_sound=speed,
        calibrated=False,
        body=RigidSphere() if is_rigid else DEFAULT,
    )
