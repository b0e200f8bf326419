"""This module reads positions from CSV or TXT, Acoular's XML, ODAS, JSON, NPY, NPZ, MAT or HDF5.

A "geometry" is the positions of an array's M microphones. The same formats serve for any other N
points, such as those at which a field is rendered. ODAS is the Open embeddeD Audition System, whose
configuration files list an array's microphones.
"""

import re
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from sfd_keras.acoustics.arrays import array_of, as_microphones
from sfd_keras.common import limits
from sfd_keras.common.errors import InputError, checked_array
from sfd_keras.io import variables
from sfd_keras.io.opening import format_of
from sfd_keras.io.tables.positions import Positions, RawStreamFormat, positions
from sfd_keras.io.tables.table import parse_table
from sfd_keras.io.tables.text import parse_json, parse_xml, read_text, to_number
from sfd_keras.io.tables.units import ASSUMED_METRES, LENGTHS
from sfd_keras.io.variables import Contents, Variable

#: The units that a user may ask for.
UNITS = ("m", "cm", "mm", "in")
#: The usual names of a geometry's variable or JSON key, in lower case and without punctuation.
USUAL_NAMES = (
    *("microphones", "microphonesm", "mics", "mic", "pmic", "micpos", "micpositions", "mpos"),
    *("microphonepositions", "microphonepositionsm", "geometry", "array", "sensors", "receivers"),
    *("positions", "pos", "coordinates", "coords", "xyz"),
)
#: Without a stated unit, an array that is wider than this many metres is taken for a mistake.
_MAX_PLAUSIBLE_WIDTH_M = 100.0
#: The least span in m that points must have in a supposed unit. Otherwise metres are assumed.
_MIN_PLAUSIBLE_SPAN_M = 0.05
#: A table of points with more lines than this is refused before it is parsed.
_MAX_POINT_LINES = 4 * limits.POINTS
#: A message shows at most this many characters of a unit that is not known.
_MAX_UNIT_LENGTH = 20
#: This matches the name of a column or a key that holds times.
_TIME_LABEL = re.compile(r"(?<![a-z])(t|times?|timestamps?|seconds?|secs?|frames?)(?![a-z])")
#: This captures a microphone's coordinates in an ODAS configuration, from ``mu = (x, y, z)``.
_ODAS_POSITION = re.compile(r"\bmu\s*[=:]\s*[(\[]([^()\[\]]{0,200})[)\]]")
#: This captures the settings in its section ``raw``, which describes the stream of samples.
_ODAS_RAW = re.compile(r"^\s*raw\s*[=:]\s*\{([^{}]{0,2000})", re.M)
#: This captures its list ``map``, which gives each microphone's channel.
_ODAS_MAP = re.compile(r"\bmap\s*[=:]\s*[(\[]([\d\s,-]{1,4000})[)\]]")


def geometry_in_metres(
    values: Any, stated: str | None, asked: str | None, where: object
) -> np.ndarray:
    """Return a geometry as checked (M, 3) positions in m.

    Args:
        values: The (M, 3) or (M, 2) coordinates, or the transpose of either.
        stated: The unit that their file states, if any.
        asked: The unit that the user gave, if any. It overrides the stated one. With neither,
            metres are assumed, unless the array would then be implausibly wide.
        where: The file, or whatever else a message should name as their origin.
    """
    unit = asked or stated
    if unit is not None and unit not in LENGTHS.sizes:
        raise InputError(f"there is no unit {unit!r}; give --mic-unit one of {', '.join(UNITS)}")
    points = as_microphones(checked_array(values, "the geometry") * LENGTHS.sizes[unit or "m"])
    width = array_of(points).aperture
    if unit is None and width > _MAX_PLAUSIBLE_WIDTH_M:
        raise InputError(
            f"the array in {where} is {width:.0f} m wide, so its unit is probably not the metre; "
            "give --mic-unit mm or cm, or m if it is that wide"
        )
    return points


def _odas_raw_samples(text: str) -> RawStreamFormat:
    """Return what an ODAS configuration says of its stream of raw samples."""
    section = _ODAS_RAW.search(text)
    if not section:
        return RawStreamFormat()
    pairs = re.findall(r"(\w+)\s*[=:]\s*(\d{1,7})\b", section[1])
    settings = {name: int(digits) for name, digits in pairs}
    return RawStreamFormat(
        channels=settings.get("nChannels"), bits=settings.get("nBits"), rate=settings.get("fS")
    )


def _from_odas(path: Path, text: str) -> Positions:
    """Return the geometry in an ODAS configuration, from which the comments have been removed."""
    rows = []
    for coordinates in _ODAS_POSITION.findall(text):
        row = [to_number(cell) for cell in coordinates.split(",")]
        if len(row) != 3 or None in row:
            raise InputError(
                f"a microphone in {path} has no three numbers as mu; give it x, y and z"
            )
        rows.append(row)
    values = np.array(rows, float)
    raw = _odas_raw_samples(text)

    # The configuration may also say which channel each microphone has.
    mapping = _ODAS_MAP.search(text)
    if not mapping:
        return Positions(values, "m", raw=raw)
    channels = np.array(re.findall(r"-?\d+", mapping[1]), int)
    if len(channels) != len(rows) or channels.min() < 1:
        raise InputError(
            f"mapping.map in {path} lists {len(channels)} channels for {len(rows)} microphones; "
            "give one for each, counted from 1"
        )
    notes = (f"the microphones are channels {', '.join(map(str, channels))}, as {path.name} maps",)
    return Positions(values, "m", notes, channels, raw)


def _with_simple_keys(value: Any) -> Any:
    """Return a JSON value. If it is an object, its keys lose their capitals and punctuation."""
    if isinstance(value, dict):
        return {re.sub(r"[\W_]", "", key.lower()): inner for key, inner in value.items()}
    return value


def _json_coordinates(value: Any) -> Any:
    """Return a JSON list, or an object's x, y and any z, as a list. Texts in it become numbers."""
    value = _with_simple_keys(value)
    if isinstance(value, dict):
        axes = "xyz" if "z" in value else "xy"
        value = [value.get(axis) for axis in axes]
    if isinstance(value, list):
        return [to_number(item) if isinstance(item, str) else item for item in value]
    return value


def _from_json(path: Path, document: Any) -> tuple[np.ndarray, str | None]:
    """Return the coordinates in a JSON document, and their unit if it states one.

    They may be rows of numbers, objects with x, y and z, or three lists named x, y and z.
    """
    document = _with_simple_keys(document)
    unit = None
    if isinstance(document, dict):
        # A unit that is not known is passed on as it is, and is refused later by its name.
        unit_text = str(document.get("unit") or document.get("units") or "")
        unit = LENGTHS.named_in(unit_text) or unit_text[:_MAX_UNIT_LENGTH] or None

        # The positions may be one level down: under a usual name, or in the only list or object.
        nested_keys = [key for key, value in document.items() if isinstance(value, list | dict)]
        keys = [key for key in nested_keys if key in USUAL_NAMES] or nested_keys
        if len(keys) == 1:
            document = _with_simple_keys(document[keys[0]])
    try:
        if isinstance(document, dict):
            return checked_array(_json_coordinates(document), "it").T, unit
        return checked_array([_json_coordinates(row) for row in document], "it"), unit
    except (InputError, TypeError, OverflowError):
        raise InputError(
            f'{path} holds no complete list of positions; give {{"microphones": [[x, y, z], ...]}}'
        ) from None


def candidates(contents: Contents, max_points: float = limits.CHANNELS) -> list[Variable]:
    """Return the variables that could be a geometry: real, with 2 or 3 coordinates on one axis.

    Args:
        contents: What a file of arrays holds.
        max_points: The greatest length of the other axis. Its least length is 3.
    """
    return [
        variable
        for variable in contents.variables.values()
        if not variable.is_complex
        and len(variable.shape) == 2
        and min(variable.shape) in (2, 3)
        and 3 <= max(variable.shape) <= max_points
    ]


def choose(path: Path, contents: Contents, name: str | None, among: list[Variable]) -> Variable:
    """Return the variable that holds the geometry.

    Args:
        path: The file, for messages.
        contents: What it holds.
        name: The variable's name, if the user gave it.
        among: The candidates if there is no name. Of several, just one must have a usual name.
    """
    if name is not None:
        return variables.named(path, contents, name, "--mic-variable")
    return variables.pick(path, among, USUAL_NAMES, "the geometry", "--mic-variable")


def _from_container(path: Path, file_format: str, variable: str | None) -> Positions:
    """Return the positions in a file of arrays, which states no unit."""
    with ExitStack() as stack:
        contents = variables.list_contents(path, file_format, stack)
        # An array that is too long for a geometry is taken only if there is no other.
        among = candidates(contents) or candidates(contents, np.inf)
        if not among and variable is None:
            listed = variables.listing(list(contents.variables.values()))
            raise InputError(f"{path} holds {listed}; give an array of (microphones, 3)")
        chosen = choose(path, contents, variable, among)
        return Positions(chosen.load().squeeze())


def _stored_positions(path: Path, variable: str | None, min_numbers: int = 2) -> Positions:
    """Return the positions in a file of any format, unchecked and in the file's own unit.

    Args:
        path: The file.
        variable: The name of their variable in a file of arrays, if the user gave it.
        min_numbers: How many numbers a line must have to be a row of a table.
    """
    file_format = format_of(path)
    if file_format in variables.CONTAINERS:
        return _from_container(path, file_format, variable)

    # The text's content shows whether it is XML, an ODAS configuration or JSON.
    whole_text = read_text(path)
    text = whole_text.lstrip()
    if text.startswith("<"):
        return Positions(parse_xml(path, text, "MicArray", ("x", "y", "z")))
    without_comments = re.sub(r"(#|//).*", "", text)
    if _ODAS_POSITION.search(without_comments):
        return _from_odas(path, without_comments)
    outer_characters = text[:1] + text.rstrip()[-1:]
    if path.suffix.lower() == ".json" or outer_characters in ("{}", "[]"):
        values, unit = _from_json(path, parse_json(path, text))
        keys = dict.fromkeys(re.findall(r'"([^"]{1,40})"\s*:', text.lower()))
        return Positions(values, unit, labels=tuple(keys))

    # Any other text is a table. Its first line is left as it stands, since a cell may be empty.
    table = parse_table(path, whole_text, min_numbers)
    headers = (*table.headers, *(column.header for column in table.text_columns))
    return positions(table)._replace(labels=headers)


def read_geometry_with_notes(path: Path, unit: str | None, variable: str | None) -> Positions:
    """Return a geometry's checked (M, 3) positions in m, with notes and all else that it says.

    Args:
        path: The geometry's file.
        unit: The unit of its numbers, such as "mm". It overrides the file's own.
        variable: The name of the geometry's variable, in a file of arrays.
    """
    # Numbers that are not finite need no warning, because ``geometry_in_metres`` refuses them by
    # their row.
    with np.errstate(all="ignore"):
        stored = _stored_positions(path, variable)
        points = geometry_in_metres(stored.values, stored.unit, unit, path)
    notes = stored.notes
    if not (stored.unit or unit):
        notes = (*notes, ASSUMED_METRES)
    return stored._replace(values=points, unit="m", notes=notes)


def read_geometry(path: Path, unit: str | None = None, variable: str | None = None) -> np.ndarray:
    """Return a geometry's checked (M, 3) positions in m, in the file's order.

    Args:
        path: The geometry's file.
        unit: The unit of its numbers, such as "mm". It overrides the file's own.
        variable: The name of the geometry's variable, in a file of arrays.
    """
    return read_geometry_with_notes(path, unit, variable).values


def check_finite(points: np.ndarray, where: object) -> None:
    """Refuse points of which one is not finite, and name its row.

    Args:
        points: The (N, 3) coordinates.
        where: The file, or whatever else the message should name as their origin.
    """
    is_finite = np.isfinite(points).all(axis=1)
    if not is_finite.all():
        row = is_finite.argmin() + 1
        raise InputError(f"row {row} of {where} is not finite; give x, y and z there")


def _check_line_count(path: Path) -> None:
    """Refuse a table of far too many points at once, because parsing it would take far longer."""
    if format_of(path) != "text" or path.suffix.lower() in (".json", ".xml"):
        return
    with path.open("rb") as file:
        lines = sum(1 for line in file if line.strip(b"\0 \t\r\n"))
    if lines > _MAX_POINT_LINES:
        raise InputError(
            f"{path} has {lines:,} lines; give 1 to {limits.POINTS:,} points at a time"
        )


def _unit_of_points(points: np.ndarray, stated: str | None, supposed: str | None) -> str:
    """Return the unit of (N, 3) points: the file's own, a plausible supposed one, or the metre."""
    if stated:
        return stated
    if not supposed:
        return "m"
    span = np.ptp(points, axis=0).max() * LENGTHS.sizes[supposed]
    return supposed if span >= _MIN_PLAUSIBLE_SPAN_M else "m"


def read_points(path: Path, unit: str | None = None, may_have_times: bool = False) -> np.ndarray:
    """Return (N, 3) points in m. Unlike a geometry, they may be just one.

    Args:
        path: A file in any format that a geometry may have.
        unit: The unit to suppose if the file states none. The metre is supposed by default, and
            also if the points would be implausibly close together in this unit. A single point
            spans nothing, and so is always in metres unless its file states a unit.
        may_have_times: Whether to accept several points with a time each. The times are ignored.
    """
    _check_line_count(path)
    with np.errstate(all="ignore"):
        stored = _stored_positions(path, None, min_numbers=1)

    # Bring the numbers to the shape (N, 3).
    points = np.atleast_2d(checked_array(stored.values, "the points"))
    if points.shape[-1] not in (2, 3):
        points = points.T
    if points.ndim != 2 or points.shape[1] not in (2, 3) or not points.size:
        raise InputError(f"{path} holds numbers of shape {points.shape}; give rows of x, y and z")
    points = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
    check_finite(points, path)

    # Points with times are a trajectory, which must not pass for several stationary points.
    time_labels = [label for label in stored.labels if _TIME_LABEL.search(label)]
    if time_labels and len(points) > 1 and not may_have_times:
        raise InputError(
            f"{path} has times ('{time_labels[0]:.30}'), but a listener that moves cannot be "
            "rendered; remove them, and each row is then a still point with a channel of its own"
        )
    for name in (stored.unit, unit):
        if name and name not in LENGTHS.sizes:
            raise InputError(f"there is no unit {name!r}; give {path} in {', '.join(UNITS)}")
    return points * LENGTHS.sizes[_unit_of_points(points, stored.unit, unit)]
