"""SOFA (AES69) impulse responses and transfer functions. A SOFA file is HDF5 underneath."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from sfd_keras.acoustics.units import direction, speed_in_air, unit
from sfd_keras.common.errors import InputError, positive, whole
from sfd_keras.io.raw import Hints, Raw, Responses, Spectra
from sfd_keras.io.variables import Contents, Variable


def is_sofa(contents: Contents) -> bool:
    """Whether the file says that it is one."""
    return str(contents.attributes.get("Conventions")) == "SOFA"


def cartesian(points: np.ndarray, owner: Variable) -> np.ndarray:
    """(..., 3) points in m, whichever ``Type`` the variable that owns them has."""
    kind = str(owner.attributes.get("Type", "")).strip().lower()
    if kind == "cartesian":
        return points
    if kind != "spherical":
        raise InputError(
            f"{owner.name} in {owner.path} has the Type '{kind}'; give cartesian or spherical ones"
        )
    return points[..., 2:] * direction(np.radians(points[..., 0]), np.radians(points[..., 1]))


def _row(values: np.ndarray, take: int) -> np.ndarray:
    """A first axis is either one for all measurements, or one for each."""
    return values[take if len(values) > 1 else 0]


def pose(found: dict[str, Variable], name: str, take: int) -> np.ndarray:
    """Return the (3,) position, view or up of the listener or the source, or SOFA's default."""
    owner = "Source" if name.startswith("Source") else "Listener"
    if name not in found:
        defaults = {"Position": [0.0, 0, 0], "View": [1.0, 0, 0], "Up": [0, 0, 1.0]}
        return np.array(defaults[name.removeprefix(owner)])
    typed = found.get(f"{owner}View", found[name]) if name == f"{owner}Up" else found[name]
    values = _row(found[name].load().reshape(-1, 3), take)
    return cartesian(values, typed) if "Type" in typed.attributes else values


def axes_of(
    found: dict[str, Variable], owner: str, take: int
) -> tuple[np.ndarray, tuple[str, ...]]:
    """Return ahead, left and up of the "Listener" or the "Source" as (3, 3) rows, and warnings."""
    view = pose(found, f"{owner}View", take)
    left = np.cross(pose(found, f"{owner}Up", take), view)
    if not np.linalg.norm(left) > 1e-9:
        return np.eye(3), (
            f"{owner}View and {owner}Up give no orientation, so the array was not turned",
        )
    return unit(np.array([view, left, np.cross(view, left)])), ()


def _receivers(found: dict[str, Variable], take: int) -> tuple[np.ndarray, tuple[str, ...]]:
    """(R, 3) positions in the room's frame, and warnings. They are stored in the listener's."""
    stored = found["ReceiverPosition"].load()
    stored = _row(np.moveaxis(stored, 2, 0), take) if stored.ndim == 3 else stored
    axes, warnings = axes_of(found, "Listener", take)
    offsets = cartesian(stored, found["ReceiverPosition"])
    return offsets @ axes + pose(found, "ListenerPosition", take), warnings


def _speed_of_sound(found: dict[str, Variable], take: int) -> float | None:
    """In m/s. The temperature is in kelvin by the standard, and in °C in some files."""
    if "RoomTemperature" not in found:
        return None
    stored = found["RoomTemperature"]
    degrees = float(_row(stored.load().ravel(), take))
    is_celsius = "celsius" in str(stored.attributes.get("Units", "")).lower() or 0 < degrees < 60
    return speed_in_air(degrees if is_celsius else degrees - 273.15)


def _data(path: Path, contents: Contents) -> tuple[Variable, int]:
    """Return the variable that holds the data, and its emitters' axis if it has four."""
    found = contents.variables
    data = found.get("Data.IR") or found.get("Data.Real")
    if data is None or len(data.stored_shape) not in (3, 4) or "ReceiverPosition" not in found:
        raise InputError(
            f"{path} has no impulse responses or transfer functions; give FIR or TF data"
        )
    # FIRE has its emitters before its samples. FIR-E and TF-E, which replaced it, have them last.
    axis = 2 if str(contents.attributes.get("DataType")).strip().upper() in ("FIRE", "TFE") else 3
    return data, axis


def counts(path: Path, contents: Contents) -> tuple[int, int]:
    """Return how many measurements a file holds, and how many emitters have data in each."""
    data, axis = _data(path, contents)
    emitters = data.stored_shape[axis] if len(data.stored_shape) == 4 else 1
    return data.stored_shape[0], emitters


def read_sofa(path: Path, contents: Contents, hints: Hints) -> Raw:
    """One measurement of one emitter. ``hints.take`` counts from 1, through the emitters first."""
    found = contents.variables
    data, axis = _data(path, contents)
    measurements, emitters = counts(path, contents)
    receivers = data.stored_shape[1]
    takes = measurements * emitters
    number = whole(1 if hints.take is None else hints.take, "--take", 1, takes)
    take, emitter = divmod(number - 1, emitters)
    index: list[int | slice] = [take, slice(None), slice(None)]
    index[axis:axis] = [emitter] * (len(data.stored_shape) == 4)
    content: Responses | Spectra
    if "Data.IR" in found:
        delays = np.zeros(receivers)
        if "Data.Delay" in found:
            stored = _row(found["Data.Delay"].load(), take)
            delays += _row(stored.T, emitter) if stored.ndim == 2 else stored
        rate = _row(found["Data.SamplingRate"].load().ravel(), take)
        content = Responses(
            data.load(tuple(index)), positive(rate, "Data.SamplingRate", "Hz"), delays
        )
    else:
        values = data.load(tuple(index)) + 1j * found["Data.Imag"].load(tuple(index))
        content = Spectra(values.T[:, None], found["N"].load().reshape(values.shape[1]))
    others = "; --take picks another" * (takes > 1)
    notes = [f"took measurement {number} of {takes} and its receivers from {path.name}{others}"]
    raw = Raw(content, notes, speed_of_sound=_speed_of_sound(found, take), calibrated=False)
    if raw.speed_of_sound:
        notes.append(f"took the speed of sound, {raw.speed_of_sound:.1f} m/s, from RoomTemperature")
    if "harmonics" in str(found["ReceiverPosition"].attributes.get("Type", "")).lower():
        notes.append("the receivers are spherical harmonics, so directions are the listener's own")
        return replace(raw, b_format="ambix-n3d")
    points, warnings = _receivers(found, take)
    return replace(raw, geometry=points, geometry_unit="m", warnings=warnings)
