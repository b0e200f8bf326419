"""This module reads impulse responses and transfer functions from SOFA (AES69), which is HDF5.

A SOFA file holds several "measurements". In each, a "listener" carries M "receivers", which are the
microphones, and a "source" carries one or more "emitters". The listener and the source each have a
position, a view and an up vector in the room. A "take" is one emitter in one measurement.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np

from sfd_keras.acoustics.units import direction, speed_in_air, unit
from sfd_keras.common.errors import InputError, checked_integer, checked_positive
from sfd_keras.io.raw import RawRecording, ReadingHints, Responses, Spectra
from sfd_keras.io.variables import Contents, Variable

#: SOFA's values for the vectors that a file leaves out.
_DEFAULT_POSE = {"Position": (0.0, 0.0, 0.0), "View": (1.0, 0.0, 0.0), "Up": (0.0, 0.0, 1.0)}
#: The least length of the cross product with which a view and an up vector give an orientation.
_MIN_CROSS_PRODUCT = 1e-9
#: A temperature between 0 and this is taken to be in °C, whatever unit the file states.
_MAX_CELSIUS = 60
#: The temperature of 0 °C, in kelvin.
_ZERO_CELSIUS_K = 273.15


def is_sofa(contents: Contents) -> bool:
    """Return whether a file says that it is SOFA.

    Args:
        contents: The variables and attributes that the file holds.
    """
    return str(contents.attributes.get("Conventions")) == "SOFA"


def cartesian(points: np.ndarray, variable: Variable) -> np.ndarray:
    """Return (..., 3) points as x, y and z in m.

    Args:
        points: (..., 3) stored coordinates. Spherical ones are the azimuth and the elevation in
            degrees, and the radius in m.
        variable: The variable whose attribute ``Type`` says which kind of coordinates they are.
    """
    kind = str(variable.attributes.get("Type", "")).strip().lower()
    if kind == "cartesian":
        return points
    if kind != "spherical":
        raise InputError(
            f"{variable.name} in {variable.path} has the Type '{kind}'; give cartesian or "
            "spherical ones"
        )
    azimuth = np.radians(points[..., 0])
    elevation = np.radians(points[..., 1])
    radius = points[..., 2:]
    return radius * direction(azimuth, elevation)


def _row(values: np.ndarray, index: int) -> np.ndarray:
    """Return the row at an index, or the only row if one serves for all."""
    return values[index if len(values) > 1 else 0]


def pose(variables: dict[str, Variable], name: str, measurement: int) -> np.ndarray:
    """Return the (3,) position, view or up vector of the listener or the source, as x, y and z.

    Args:
        variables: The file's variables, by name.
        name: The vector's name, such as "ListenerView". If it is missing, SOFA's default is given.
        measurement: The index of the measurement, from 0.
    """
    owner = "Source" if name.startswith("Source") else "Listener"
    if name not in variables:
        return np.array(_DEFAULT_POSE[name.removeprefix(owner)])
    stored = variables[name]
    vector = _row(stored.load().reshape(-1, 3), measurement)

    # An up vector has the same kind of coordinates as its view.
    type_holder = variables.get(f"{owner}View", stored) if name == f"{owner}Up" else stored
    return cartesian(vector, type_holder) if "Type" in type_holder.attributes else vector


def axes_of(
    variables: dict[str, Variable], owner: str, measurement: int
) -> tuple[np.ndarray, tuple[str, ...]]:
    """Return how the listener or the source is turned in the room.

    Args:
        variables: The file's variables, by name.
        owner: "Listener" or "Source".
        measurement: The index of the measurement, from 0.

    Returns:
        The unit vectors ahead, left and up as (3, 3) rows, and warnings. If the file's vectors give
        no orientation, these are the room's own axes, and there is a warning.
    """
    view = pose(variables, f"{owner}View", measurement)
    stated_up = pose(variables, f"{owner}Up", measurement)
    left = np.cross(stated_up, view)
    if not np.linalg.norm(left) > _MIN_CROSS_PRODUCT:
        warning = f"{owner}View and {owner}Up give no orientation, so the array was not turned"
        return np.eye(3), (warning,)

    # The stated up vector need not be perpendicular to the view.
    up = np.cross(view, left)
    return unit(np.array([view, left, up])), ()


def _receivers(
    variables: dict[str, Variable], measurement: int
) -> tuple[np.ndarray, tuple[str, ...]]:
    """Return the receivers' (M, 3) positions in the room's frame, in m, and warnings."""
    # They are stored in the listener's frame, and a third axis counts the measurements.
    stored = variables["ReceiverPosition"]
    coordinates = stored.load()
    if coordinates.ndim == 3:
        coordinates = _row(np.moveaxis(coordinates, 2, 0), measurement)
    axes, warnings = axes_of(variables, "Listener", measurement)
    offsets = cartesian(coordinates, stored)
    return offsets @ axes + pose(variables, "ListenerPosition", measurement), warnings


def _speed_of_sound(variables: dict[str, Variable], measurement: int) -> float | None:
    """Return the speed of sound in m/s at the room's temperature, if the file gives that."""
    if "RoomTemperature" not in variables:
        return None
    stored = variables["RoomTemperature"]
    temperature = float(_row(stored.load().ravel(), measurement))

    # The temperature is in kelvin by the standard, and in °C in some files.
    stated_unit = str(stored.attributes.get("Units", "")).lower()
    is_celsius = "celsius" in stated_unit or 0 < temperature < _MAX_CELSIUS
    celsius = temperature if is_celsius else temperature - _ZERO_CELSIUS_K
    return speed_in_air(celsius)


def _data_variable(path: Path, contents: Contents) -> tuple[Variable, int]:
    """Return the variable that holds the data, and the emitters' axis if it has four axes."""
    variables = contents.variables
    data = variables.get("Data.IR") or variables.get("Data.Real")
    if data is None or len(data.stored_shape) not in (3, 4) or "ReceiverPosition" not in variables:
        raise InputError(
            f"{path} has no impulse responses or transfer functions; give FIR or TF data"
        )
    # The data types FIRE and TFE have their emitters before their samples or frequencies. FIR-E and
    # TF-E have them last.
    data_type = str(contents.attributes.get("DataType")).strip().upper()
    emitter_axis = 2 if data_type in ("FIRE", "TFE") else 3
    return data, emitter_axis


def counts(path: Path, contents: Contents) -> tuple[int, int]:
    """Return how many measurements a file holds, and how many emitters have data in each.

    Args:
        path: The SOFA file, for messages.
        contents: Its variables and attributes.
    """
    data, emitter_axis = _data_variable(path, contents)
    measurements = data.stored_shape[0]
    emitters = data.stored_shape[emitter_axis] if len(data.stored_shape) == 4 else 1
    return measurements, emitters


def _take_content(
    path: Path, contents: Contents, measurement: int, emitter: int
) -> Responses | Spectra:
    """Return the responses or the transfer functions of one take. Both indices count from 0."""
    variables = contents.variables
    data, emitter_axis = _data_variable(path, contents)

    # This index picks the take's (M, samples) or (M, frequencies).
    index: list[int | slice] = [measurement, slice(None), slice(None)]
    if len(data.stored_shape) == 4:
        index.insert(emitter_axis, emitter)

    if "Data.IR" not in variables:
        values = data.load(tuple(index)) + 1j * variables["Data.Imag"].load(tuple(index))
        frequencies = variables["N"].load().reshape(values.shape[1])
        return Spectra(values.T[:, None], frequencies)  # (frequencies, 1 snapshot, M)

    # The delays are stored for each receiver, and perhaps for each emitter too.
    receivers = data.stored_shape[1]
    delays = np.zeros(receivers)
    if "Data.Delay" in variables:
        stored_delays = _row(variables["Data.Delay"].load(), measurement)
        if stored_delays.ndim == 2:
            stored_delays = _row(stored_delays.T, emitter)
        delays += stored_delays
    rate = _row(variables["Data.SamplingRate"].load().ravel(), measurement)
    return Responses(
        data.load(tuple(index)), checked_positive(rate, "Data.SamplingRate", "Hz"), delays
    )


def read_sofa(path: Path, contents: Contents, hints: ReadingHints) -> RawRecording:
    """Return one take of a SOFA file, with its receivers' positions in the room.

    Receivers that are spherical harmonics have no positions, and give Ambisonics instead.

    Args:
        path: The file, for messages and notes.
        contents: Its variables and attributes.
        hints: Their ``take`` picks the take, and by default it is the first. It counts from 1,
            through all the emitters of one measurement before those of the next.
    """
    variables = contents.variables
    measurements, emitters = counts(path, contents)
    takes = measurements * emitters
    take = checked_integer(1 if hints.take is None else hints.take, "--take", 1, takes)
    measurement, emitter = divmod(take - 1, emitters)
    content = _take_content(path, contents, measurement, emitter)

    advice = "; --take picks another" if takes > 1 else ""
    notes = [f"took measurement {take} of {takes} and its receivers from {path.name}{advice}"]
    speed = _speed_of_sound(variables, measurement)
    if speed:
        notes.append(f"took the speed of sound, {speed:.1f} m/s, from RoomTemperature")
    raw = RawRecording(content, notes, speed_of_sound=speed, calibrated=False)

    # Receivers that are spherical harmonics have no positions. They are taken as ACN and N3D.
    receiver_type = str(variables["ReceiverPosition"].attributes.get("Type", "")).lower()
    if "harmonics" in receiver_type:
        note = "the receivers are spherical harmonics, so directions are the listener's own"
        return replace(raw, notes=[*notes, note], b_format="ambix-n3d")
    points, warnings = _receivers(variables, measurement)
    return replace(raw, geometry=points, geometry_unit="m", warnings=warnings)
