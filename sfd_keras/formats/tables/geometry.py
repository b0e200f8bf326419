"""Microphone positions from CSV or TXT, Acoular's XML, JSON, NPY, NPZ, MAT or HDF5."""

import re
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from sfd_keras.acoustics.arrays import array_of, as_microphones
from sfd_keras.common import limits
from sfd_keras.common.errors import InputError, numeric
from sfd_keras.formats import variables
from sfd_keras.formats.opening import format_of
from sfd_keras.formats.tables.table import Table, parse_table
from sfd_keras.formats.tables.text import parse_json, parse_xml, read_text, to_number
from sfd_keras.formats.variables import Contents, Variable

#: Metres in each unit.
UNITS = {"m": 1.0, "cm": 0.01, "mm": 0.001, "in": 0.0254}
_UNIT_WORDS = {
    "mm": "mm|millimet(er|re)s?",
    "cm": "cm|centimet(er|re)s?",
    "in": r"inch(es)?|(?<=[(\[_])in|^in$",
    "m": "m|met(er|re)s?",
}
USUAL_NAMES = (
    *("microphones", "microphonesm", "mics", "mic", "pmic", "micpos", "micpositions", "mpos"),
    *("microphonepositions", "microphonepositionsm", "geometry", "array", "sensors", "receivers"),
    *("positions", "pos", "coordinates", "coords", "xyz"),
)
#: Without a stated unit, an array wider than this many metres is taken for a mistake.
_WIDEST = 100.0


def _unit_in(text: str) -> str | None:
    for unit, words in _UNIT_WORDS.items():
        if re.search(rf"(?<![a-z])({words})(?![a-z])", text.lower()):
            return unit
    return None


def in_metres(values: Any, stated: str | None, asked: str | None, where: object) -> np.ndarray:
    """Checked (M, 3) positions in m. The unit ``asked`` for overrides the one a file ``stated``."""
    unit = asked or stated
    if unit is not None and unit not in UNITS:
        raise InputError(f"there is no unit {unit!r}; give --mic-unit one of {', '.join(UNITS)}")
    points = as_microphones(numeric(values, "the geometry") * UNITS[unit or "m"])
    width = array_of(points).aperture
    if unit is None and width > _WIDEST:
        raise InputError(
            f"the array in {where} is {width:.0f} m wide, so its unit is probably not the metre; "
            "give --mic-unit mm or cm, or m if it is that wide"
        )
    return points


def table_positions(path: Path, table: Table) -> tuple[np.ndarray, str | None] | None:
    """The columns headed x, y and maybe z, with their unit; None if there are none."""
    x, y, z = (table.column(f"{axis}(pos|coord|mm|cm|m)?") for axis in "xyz")
    if x is None or y is None or len({x, y, z}) < 3:
        return None
    columns = [index for index in (x, y, z) if index is not None]
    units = {_unit_in(re.sub(r"\b[xyz](?=[cm]?m\b)", "", table.headers[i])) for i in columns}
    if len(units - {None}) > 1:
        raise InputError(f"the columns of {path} have different units; convert them to one")
    return table.values[:, columns], next(iter(units - {None}), None) or _title_unit(table.title)


def _title_unit(title: str) -> str | None:
    """The unit in "positions in mm", but not in "ring of 50 cm"."""
    return _unit_in(re.sub(r"\d[\s-]*[a-z]+", "", title))


def _from_table(path: Path, text: str) -> tuple[np.ndarray, str | None]:
    table = parse_table(path, text, least=2)
    if headed := table_positions(path, table):
        return headed
    if table.column(r"az\w*|theta|phi") is not None:
        raise InputError(f"{path} holds angles; convert them to columns x, y and z")
    values = table.values
    if len(values) > 3 and values.shape[1] > 2 and table.numbered:
        values = values[:, 1:]
    if not {2, 3} & set(values.shape):
        raise InputError(f"{path} has {values.shape[1]} columns of numbers; head three x, y and z")
    return values, _title_unit(" ".join([table.title, *table.headers]))


def _from_json(path: Path, document: Any) -> tuple[Any, str | None]:
    """Rows, objects with x, y and z, or lists x, y and z; alone or under a usual name."""

    def plain(value: Any) -> Any:
        if isinstance(value, dict):
            return {re.sub(r"[\W_]", "", key.lower()): inner for key, inner in value.items()}
        return value

    def coordinates(value: Any) -> Any:
        value = plain(value)
        if isinstance(value, dict):
            value = [value[axis] for axis in "xyz" if value.get(axis) is not None]
        if isinstance(value, list):
            return [to_number(each) if isinstance(each, str) else each for each in value]
        return value

    document, unit = plain(document), None
    if isinstance(document, dict):
        unit = _unit_in(str(document.get("unit", document.get("units", ""))))
        lists = [key for key, value in document.items() if isinstance(value, list | dict)]
        keys = [key for key in lists if key in USUAL_NAMES] or lists
        document = plain(document[keys[0]]) if len(keys) == 1 else document
    try:
        if isinstance(document, dict):
            return numeric(coordinates(document), "it").T, unit
        return numeric([coordinates(row) for row in document], "it"), unit
    except (InputError, TypeError):
        raise InputError(
            f'{path} holds no complete list of positions; give {{"microphones": [[x, y, z], ...]}}'
        ) from None


def candidates(contents: Contents) -> list[Variable]:
    """The variables that have the shape of a geometry."""
    return [
        variable
        for variable in contents.variables.values()
        if not variable.is_complex
        and len(variable.shape) == 2
        and min(variable.shape) in (2, 3)
        and 3 <= max(variable.shape) <= limits.CHANNELS
    ]


def choose(path: Path, contents: Contents, name: str | None, among: list[Variable]) -> Variable:
    """The geometry's variable: the one with that ``name``, else the obvious one ``among``."""
    if name is not None:
        return variables.named(path, contents, name, "--mic-variable")
    return variables.pick(path, among, USUAL_NAMES, "the geometry", "--mic-variable")


def read_geometry(path: Path, unit: str | None = None, variable: str | None = None) -> np.ndarray:
    """(M, 3) positions in m, in the file's order. ``unit`` overrides the file's."""
    file_format = format_of(path)
    stated = None
    if file_format in variables.CONTAINERS:
        with ExitStack() as stack:
            contents = variables.list_contents(path, file_format, stack)
            among = candidates(contents)
            if not among and variable is None:
                held = variables.listing(list(contents.variables.values()))
                raise InputError(f"{path} holds {held}; give an array of (microphones, 3)")
            values = choose(path, contents, variable, among).load().squeeze()
    else:
        whole_text = read_text(path)  # a table needs its first line as it stands
        text = whole_text.lstrip()
        if text.startswith("<"):
            values = parse_xml(path, text, "MicArray", ("x", "y", "z"))
        elif path.suffix.lower() == ".json" or (text[:1] + text.rstrip()[-1:] in ("{}", "[]")):
            values, stated = _from_json(path, parse_json(path, text))
        else:
            values, stated = _from_table(path, whole_text)
    return in_metres(values, stated, unit, path)
