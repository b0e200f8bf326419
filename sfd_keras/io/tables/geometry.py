"""Microphone positions from CSV or TXT, Acoular's XML, ODAS, JSON, NPY, NPZ, MAT or HDF5."""

import re
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from sfd_keras.acoustics.arrays import array_of, as_microphones
from sfd_keras.common import limits
from sfd_keras.common.errors import InputError, numeric
from sfd_keras.io import variables
from sfd_keras.io.opening import format_of
from sfd_keras.io.tables.positions import Positions, RawSamples, positions
from sfd_keras.io.tables.table import parse_table
from sfd_keras.io.tables.text import parse_json, parse_xml, read_text, to_number
from sfd_keras.io.tables.units import ASSUMED_METRES, LENGTHS
from sfd_keras.io.variables import Contents, Variable

#: The units that a user may ask for.
UNITS = ("m", "cm", "mm", "in")
USUAL_NAMES = (
    *("microphones", "microphonesm", "mics", "mic", "pmic", "micpos", "micpositions", "mpos"),
    *("microphonepositions", "microphonepositionsm", "geometry", "array", "sensors", "receivers"),
    *("positions", "pos", "coordinates", "coords", "xyz"),
)
#: Without a stated unit, an array wider than this many metres is taken for a mistake.
_WIDEST = 100.0
#: Places that span less than so many metres in a unit that was only supposed are not in that unit.
_LEAST_SPAN = 0.05
_TIME = re.compile(r"(?<![a-z])(t|times?|timestamps?|seconds?|secs?|frames?)(?![a-z])")
_ODAS = re.compile(r"\bmu\s*[=:]\s*[(\[]([^()\[\]]{0,200})[)\]]")
_ODAS_RAW = re.compile(r"^\s*raw\s*[=:]\s*\{([^{}]{0,2000})", re.M)
_ODAS_MAP = re.compile(r"\bmap\s*[=:]\s*[(\[]([\d\s,-]{1,4000})[)\]]")


def in_metres(values: Any, stated: str | None, asked: str | None, where: object) -> np.ndarray:
    """Checked (M, 3) positions in m. The unit ``asked`` for overrides the one a file ``stated``."""
    unit = asked or stated
    if unit is not None and unit not in LENGTHS.sizes:
        raise InputError(f"there is no unit {unit!r}; give --mic-unit one of {', '.join(UNITS)}")
    points = as_microphones(numeric(values, "the geometry") * LENGTHS.sizes[unit or "m"])
    width = array_of(points).aperture
    if unit is None and width > _WIDEST:
        raise InputError(
            f"the array in {where} is {width:.0f} m wide, so its unit is probably not the metre; "
            "give --mic-unit mm or cm, or m if it is that wide"
        )
    return points


def _from_odas(path: Path, text: str) -> Positions:
    """An ODAS configuration, which has ``mu = (x, y, z);`` for each microphone."""
    rows = [[to_number(cell) for cell in each.split(",")] for each in _ODAS.findall(text)]
    if any(len(row) != 3 or None in row for row in rows):
        raise InputError(f"a microphone in {path} has no three numbers as mu; give it x, y and z")
    section = _ODAS_RAW.search(text)
    stated = dict(re.findall(r"(\w+)\s*[=:]\s*(\d{1,7})\b", section[1])) if section else {}
    raw = RawSamples(
        *(int(stated[key]) if key in stated else None for key in ("nChannels", "nBits", "fS"))
    )
    if not (mapped := _ODAS_MAP.search(text)):
        return Positions(np.array(rows, float), "m", raw=raw)
    channels = np.array(re.findall(r"-?\d+", mapped[1]), int)
    if len(channels) != len(rows) or channels.min() < 1:
        raise InputError(
            f"mapping.map in {path} lists {len(channels)} channels for {len(rows)} microphones; "
            "give one for each, counted from 1"
        )
    notes = (f"the microphones are channels {', '.join(map(str, channels))}, as {path.name} maps",)
    return Positions(np.array(rows, float), "m", notes, channels, raw)


def _from_json(path: Path, document: Any) -> tuple[Any, str | None]:
    """Rows, objects with x, y and z, or lists x, y and z; alone or under a usual name."""

    def plain(value: Any) -> Any:
        if isinstance(value, dict):
            return {re.sub(r"[\W_]", "", key.lower()): inner for key, inner in value.items()}
        return value

    def coordinates(value: Any) -> Any:
        value = plain(value)
        if isinstance(value, dict):
            value = [value.get(axis) for axis in "xyz"[: 2 + ("z" in value)]]
        if isinstance(value, list):
            return [to_number(each) if isinstance(each, str) else each for each in value]
        return value

    document, unit = plain(document), None
    if isinstance(document, dict):
        stated = str(document.get("unit") or document.get("units") or "")
        unit = LENGTHS.named_in(stated) or stated[:20] or None
        lists = [key for key, value in document.items() if isinstance(value, list | dict)]
        keys = [key for key in lists if key in USUAL_NAMES] or lists
        document = plain(document[keys[0]]) if len(keys) == 1 else document
    try:
        if isinstance(document, dict):
            return numeric(coordinates(document), "it").T, unit
        return numeric([coordinates(row) for row in document], "it"), unit
    except (InputError, TypeError, OverflowError):
        raise InputError(
            f'{path} holds no complete list of positions; give {{"microphones": [[x, y, z], ...]}}'
        ) from None


def candidates(contents: Contents, most: float = limits.CHANNELS) -> list[Variable]:
    """The variables that have the shape of a geometry."""
    return [
        variable
        for variable in contents.variables.values()
        if not variable.is_complex
        and len(variable.shape) == 2
        and min(variable.shape) in (2, 3)
        and 3 <= max(variable.shape) <= most
    ]


def choose(path: Path, contents: Contents, name: str | None, among: list[Variable]) -> Variable:
    """The geometry's variable: the one with that ``name``, else the obvious one ``among``."""
    if name is not None:
        return variables.named(path, contents, name, "--mic-variable")
    return variables.pick(path, among, USUAL_NAMES, "the geometry", "--mic-variable")


def read_geometry(path: Path, unit: str | None = None, variable: str | None = None) -> np.ndarray:
    """(M, 3) positions in m, in the file's order. ``unit`` overrides the file's."""
    return read_with_notes(path, unit, variable)[0]


def check_finite(points: np.ndarray, where: object) -> None:
    """Refuse (N, 3) points of which one is not finite, and name its row."""
    is_finite = np.isfinite(points).all(axis=1)
    if not is_finite.all():
        row = is_finite.argmin() + 1
        raise InputError(f"row {row} of {where} is not finite; give x, y and z there")


def _unit_of_points(points: np.ndarray, stated: str | None, supposed: str | None) -> str:
    """Return the unit of (N, 3) points: the file's own, or else the supposed one if it can be."""
    if stated or not supposed:
        return stated or "m"
    span = np.ptp(points, axis=0).max() * LENGTHS.sizes[supposed]
    return supposed if span >= _LEAST_SPAN else "m"


def read_points(path: Path, unit: str | None = None, may_have_times: bool = False) -> np.ndarray:
    """Return (N, 3) places in m, from any file that a geometry may be in. One is enough.

    Args:
        path: The file.
        unit: The unit to suppose if the file states none. By default that is the metre.
        may_have_times: Whether the places may follow each other in time.
    """
    if format_of(path) == "text" and path.suffix.lower() not in (".json", ".xml"):
        with path.open("rb") as file:  # reading a long table as numbers takes far longer
            rows = sum(1 for line in file if line.strip(b"\0 \t\r\n"))
        if rows > 4 * limits.POINTS:
            raise InputError(
                f"{path} has {rows:,} lines; give 1 to {limits.POINTS:,} points at a time"
            )
    with np.errstate(all="ignore"):
        stored = _stored(path, None, least=1)

    # Bring the numbers to the shape (N, 3).
    points = np.atleast_2d(numeric(stored.values, "the points"))
    points = points if points.shape[-1] in (2, 3) else points.T
    if points.ndim != 2 or points.shape[1] not in (2, 3) or not points.size:
        raise InputError(f"{path} holds numbers of shape {points.shape}; give rows of x, y and z")
    points = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
    check_finite(points, path)

    times = [label for label in stored.labels if _TIME.search(label)]
    if times and len(points) > 1 and not may_have_times:
        raise InputError(
            f"{path} has times ('{times[0]:.30}'), but a listener that moves cannot be rendered; "
            "remove them, and each row is then a still point with a channel of its own"
        )
    for name in (stored.unit, unit):
        if name and name not in LENGTHS.sizes:
            raise InputError(f"there is no unit {name!r}; give {path} in {', '.join(UNITS)}")
    return points * LENGTHS.sizes[_unit_of_points(points, stored.unit, unit)]


def read_with_notes(path: Path, unit: str | None, variable: str | None) -> Positions:
    """The same in m, with what was done to them and all else that the file says."""
    with np.errstate(all="ignore"):  # numbers that are not finite are named below
        found = _stored(path, variable)
        notes = found.notes if found.unit or unit else (*found.notes, ASSUMED_METRES)
        return found._replace(
            values=in_metres(found.values, found.unit, unit, path), unit="m", notes=notes
        )


def _stored(path: Path, variable: str | None, least: int = 2) -> Positions:
    file_format = format_of(path)
    if file_format in variables.CONTAINERS:
        with ExitStack() as stack:
            contents = variables.list_contents(path, file_format, stack)
            among = candidates(contents) or candidates(contents, np.inf)
            if not among and variable is None:
                held = variables.listing(list(contents.variables.values()))
                raise InputError(f"{path} holds {held}; give an array of (microphones, 3)")
            return Positions(choose(path, contents, variable, among).load().squeeze())
    whole_text = read_text(path)  # a table needs its first line as it stands
    text = whole_text.lstrip()
    if text.startswith("<"):
        return Positions(parse_xml(path, text, "MicArray", ("x", "y", "z")))
    if _ODAS.search(settings := re.sub(r"(#|//).*", "", text)):
        return _from_odas(path, settings)
    if path.suffix.lower() == ".json" or (text[:1] + text.rstrip()[-1:] in ("{}", "[]")):
        document = parse_json(path, text)
        keys = dict.fromkeys(re.findall(r'"([^"]{1,40})"\s*:', text.lower()))
        return Positions(*_from_json(path, document), labels=tuple(keys))
    table = parse_table(path, whole_text, least=least)
    headers = (*table.headers, *(column.header for column in table.texts))
    return positions(table)._replace(labels=headers)
