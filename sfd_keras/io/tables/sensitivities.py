"""The text of a calibration: factors or sensitivities, with their units and phases."""

import re
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sfd_keras.common.errors import InputError
from sfd_keras.io.tables.positions import unused_columns
from sfd_keras.io.tables.table import Table, parse_table
from sfd_keras.io.tables.units import ANGLES, PRESSURES, VOLTAGES, foreign_in

_CHANNEL = r"ch(an(nel)?)?|mic|microphone|sensor|no|nr|number|index|id"
_NUMBER = r"(?<!\d)\d++\.?\d*+(?:[eE][+-]?\d++)?"
_VALUE = r"sens(?!or)\w*|factors?|(?:[µμum] ?)?v ?/ ?\w+|\w*pa ?/ ?\w+"
_SENSITIVITY = "sens(?!or)"
_PHASE = "phases?"
_OTHER_ANGLE = "angles?|arg|argument|ph|phi|theta|[φϕθ]"
#: Sensitivities in dB lie between these, from a hydrophone's to that of a loud microphone.
_LOWEST_DB = -250.0
_HIGHEST_DB = -6.0
#: A frequency response has at least so many rows, which rise from below this band to above it.
_RESPONSE_ROWS = 5
_RESPONSE_HERTZ = (500.0, 2000.0)
_FIRST_OF_SEVERAL = re.compile(r'^[ \t"]*(\d{1,6})(?:[.,]\d++)?"?[ \t,;]++"?[-+.\d]', re.M)
_SERIALS_HEADER = re.compile(r"^[ \t\"#]*(serial|s/?n|id)\b[^\d\n]*$", re.M | re.I)


class _Unit(NamedTuple):
    """How a calibration's number becomes a factor."""

    size: float  #: The factor in Pa per recorded unit that the number 1 stands for.
    is_inverse: bool  #: Whether the number is a sensitivity, whose inverse is the factor.
    is_linear: bool = True  #: Whether the text rules out that the number is in dB.


def _unit_of(path: Path, label: str) -> _Unit:
    """Return the unit that a header, a title or a cell states, in lower case."""
    if re.search("(?<![a-z])db", label):
        raise InputError(f"{path} is in dB; give linear factors, or sensitivities in mV/Pa")

    # Look for a signal over a pressure, or a pressure over a signal.
    label = re.sub(r"(?<![a-z])([mµμu]) (?=v ?/|v per)", r"\1", label)
    ratio = re.search(r"([^\s(\[_]+) ?(?:/|(?<=[ _])per[ _]) ?([^\s)\]]+)", label)
    over, under = (ratio[1].removesuffix("_"), ratio[2]) if ratio else ("", "")
    for signal, pressure, is_inverse in ((over, under, True), (under, over, False)):
        if name := PRESSURES.named_in(pressure):
            volts = VOLTAGES.named_in(signal)
            if not volts and not re.fullmatch(r"units?|fs|1|counts?|samples?|lsb", signal):
                break
            return _Unit(PRESSURES.sizes[name] / VOLTAGES.sizes[volts or "V"], is_inverse)

    is_other_ratio = re.search("pa|bar|psi|^[µμum]?v$", f"{over} {under}")
    if is_other_ratio or foreign_in(label) not in (None, "mv"):
        raise InputError(f"{path} has an unknown unit ({label.strip():.40}); give Pa/V or mV/Pa")
    if "mv" in label:
        return _Unit(1 / VOLTAGES.sizes["mV"], True)
    is_sensitivity = bool(re.search(_SENSITIVITY, label))
    return _Unit(1.0, is_sensitivity, is_linear="factor" in label and not is_sensitivity)


def _check_not_levels(path: Path, values: np.ndarray) -> None:
    """Refuse (N,) values that are mostly as low as levels in dB.

    A linear value is negative only where a channel's polarity is reversed.
    """
    is_level = (values >= _LOWEST_DB) & (values <= _HIGHEST_DB)
    if is_level.mean() > 0.5:
        raise InputError(
            f"the values in {path}, such as {values[is_level][0]:g}, look like dB; give each "
            "sensitivity in mV/Pa, as 1000 × 10^(dB / 20), or head the column 'factor' if they "
            "are linear"
        )


def _as_factors(
    path: Path, values: np.ndarray, labels: list[str], phases: np.ndarray | None = None
) -> np.ndarray:
    """Return (N,) factors in Pa per recorded unit.

    Args:
        path: The file, for messages.
        values: Its (N,) numbers, which may be complex.
        labels: The text that states each number's unit, in lower case.
        phases: Its (N,) phases in radians, if it has a column of them.
    """
    units = [_unit_of(path, label) for label in labels]
    if np.isrealobj(values) and not any(unit.is_linear for unit in units):
        _check_not_levels(path, values)
    sizes = np.array([unit.size for unit in units])
    is_inverse = np.array([unit.is_inverse for unit in units])
    factors = np.where(is_inverse, sizes / values, sizes * values)
    if phases is None:
        return factors

    # A sensitivity's phase is the microphone's own, and a factor's is what corrects it.
    is_named = np.array([bool(re.search(_SENSITIVITY, label)) for label in labels])
    corrections = np.where(is_inverse | is_named, -phases, phases)
    return factors * np.exp(1j * corrections)


def _check_not_response(path: Path, text: str) -> None:
    """Refuse one microphone's frequency response, which its maker calls a calibration file."""
    hertz = np.array(_FIRST_OF_SEVERAL.findall(text), int)
    if len(hertz) < _RESPONSE_ROWS or _SERIALS_HEADER.search(text):
        return
    low, high = _RESPONSE_HERTZ
    if hertz[0] <= low and hertz[-1] >= high and (np.diff(hertz) >= 0).all():
        raise InputError(
            f"{path} is one microphone's frequency response, from {hertz[0]} to {hertz[-1]} Hz, "
            "which sfd cannot apply; give --calibration a row for each channel, or give the "
            "sensitivity at 1 kHz as --sensitivity"
        )


def _of_complex_cells(path: Path, text: str) -> np.ndarray | None:
    """Return the factors if each line with a number has one such as 1.02+0.1j or 1.02 + 0.1i."""
    lines = [line for line in text.splitlines() if re.search(r"\d", line.split("#")[0])]
    found = [re.search(rf"(-?{_NUMBER}) ?\+?([+-]) ?({_NUMBER})[ij]\b", line) for line in lines]
    if not found or not all(found):
        return None
    values = np.array([complex(f"{each[1]}{each[2]}{each[3]}j") for each in found if each])

    # The line above the numbers may name their unit.
    above = text[: text.index(lines[0])].strip().lower()
    header = above.rpartition("\n")[2]
    says_unit = re.search(_VALUE, header) and not re.search(r"\d", header)
    return _as_factors(path, values, [header if says_unit else ""] * len(values))


def _without(table: Table, columns: list[int]) -> Table:
    """Return a table without some of its columns of numbers."""
    kept = [column for column in range(len(table.headers)) if column not in columns]
    return replace(
        table,
        values=table.values[:, kept],
        units=[table.units[column] for column in kept],
        headers=[table.headers[column] for column in kept],
    )


def _split_phases(table: Table) -> tuple[Table, np.ndarray | None]:
    """Return a table without its column of phases, and those (N,) in radians, if it has one."""
    column = table.column(_PHASE)
    is_called_phase = column is not None
    if not is_called_phase and table.mentions(_OTHER_ANGLE):
        column = table.column(_OTHER_ANGLE)
    if column is None:
        return table, None
    angles, unit = table.stated([column], ANGLES)

    # A column "phase" is in degrees by default. Any other must show it by its size.
    if unit is None and not is_called_phase and 0 < np.abs(angles).max() <= 2 * np.pi:
        header = table.headers[column]
        raise InputError(
            f"the angles under '{header:.30}' in {table.path} may be degrees or radians; say "
            "which in the header"
        )
    return _without(table, [column]), angles[:, 0] * ANGLES.sizes[unit or "deg"]


def _channel_columns(table: Table, value_columns: list[int]) -> list[int]:
    """Return the columns that number the channels, by their header or by counting the rows."""
    headed = [
        column
        for column, header in enumerate(table.headers)
        if column not in value_columns and re.fullmatch(rf"({_CHANNEL})\W*({_CHANNEL})?\W*", header)
    ]
    if headed or 0 in value_columns or not table.headers:
        return headed
    # Two rows may count by chance.
    is_telling = len(table.values) > 2 or bool(value_columns)
    return [0] if is_telling and table.counts_rows(0) else []


def _only_column(table: Table, channel_columns: list[int]) -> int:
    """Return the column of values in a table whose header does not name one."""
    width = len(table.headers)
    others = [column for column in range(width) if column not in channel_columns]
    if not others:
        raise InputError(f"{table.path} has only channel numbers or phases; add a column 'factor'")
    if len(others) > 1:
        raise InputError(
            f"{table.path} has {width} columns of numbers; head one 'factor' or 'sensitivity'"
        )
    return others[0]


def _check_last_line(table: Table, text: str) -> None:
    """Refuse a single column that ends in a word, which the table took for a footer."""
    lines = text.rstrip().splitlines()
    is_bare_column = len(table.headers) == 1 and not table.texts[0].cells[0]
    if is_bare_column and re.fullmatch(r"[^\d#%]+", lines[-1]):
        raise InputError(
            f"line {len(lines)} of {table.path} lacks a number ({lines[-1]:.40}); complete or "
            "remove it"
        )


def _labels(table: Table, column: int, uses_title: bool = True) -> list[str]:
    """Return the text that states each cell's unit: its own, its neighbours', or the header."""
    header = table.headers[column]
    if uses_title and not re.search(_VALUE, header):
        header = f"{header} {table.title}"
    usual = next((unit for unit in table.units[column] if unit), header)
    return [(unit or usual).lower() for unit in table.units[column]]


def factors_in(path: Path, text: str) -> tuple[np.ndarray, tuple[str, ...]]:
    """Return a table's (N,) factors in Pa per recorded unit, in the channels' order, and notes."""
    _check_not_response(path, text)
    if (factors := _of_complex_cells(path, text)) is not None:
        return factors, ()
    table = parse_table(path, text, least=1)
    real = table.column("re(al)?")
    imaginary = table.column(r"im(ag\w*)?")

    if real is not None and imaginary is not None:
        used = [real, imaginary]
        channel_columns = _channel_columns(table, used)
        values = table.values[:, real] + 1j * table.values[:, imaginary]
        factors = _as_factors(path, values, _labels(table, real, uses_title=False))
    else:
        table, phases = _split_phases(table)
        column = table.column(_VALUE)
        channel_columns = _channel_columns(table, [] if column is None else [column])

        # A single row with no header has a cell for each channel.
        if column is None and phases is None and not channel_columns and len(table.values) == 1:
            labels = [f"{units[0]} {table.title}".lower() for units in table.units]
            return _as_factors(path, table.values[0], labels), ()
        _check_last_line(table, text)
        column = _only_column(table, channel_columns) if column is None else column
        used = [column]
        factors = _as_factors(path, table.values[:, column], _labels(table, column), phases)

    # Sort the rows by their channel numbers, if they have any.
    counter = next((column for column in channel_columns if table.counts_rows(column)), None)
    if counter is not None:
        factors = factors[np.argsort(table.values[:, counter])]
    return factors, unused_columns(table, used + channel_columns)
