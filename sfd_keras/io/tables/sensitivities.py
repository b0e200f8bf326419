"""This module reads a calibration's table: factors or sensitivities, with their units and phases.

A "factor" is in Pa per recorded unit, and a "sensitivity", such as 50 mV/Pa, is its inverse. A
"label" is the text that states a number's unit. N counts the channels.
"""

import re
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sfd_keras.common.errors import InputError
from sfd_keras.io.tables.positions import unused_columns
from sfd_keras.io.tables.table import Table, parse_table
from sfd_keras.io.tables.units import ANGLES, PRESSURES, VOLTAGES, unknown_unit_in

#: The names of a column that numbers the channels, as a regular expression.
_CHANNEL = r"ch(an(nel)?)?|mic|microphone|sensor|no|nr|number|index|id"
#: A regular expression for a number without a sign.
_NUMBER = r"(?<!\d)\d++\.?\d*+(?:[eE][+-]?\d++)?"
#: The names of the column of values: a sensitivity, a factor, or a ratio of units.
_VALUE = r"sens(?!or)\w*|factors?|(?:[µμum] ?)?v ?/ ?\w+|\w*pa ?/ ?\w+"
#: The start of any spelling of "sensitivity".
_SENSITIVITY = "sens(?!or)"
#: The usual name of a column of phases.
_PHASE = "phases?"
#: The other names that such a column may have.
_OTHER_ANGLE = "angles?|arg|argument|ph|phi|theta|[φϕθ]"
#: The limits between which a value looks like a sensitivity in dB, from a hydrophone's to that of a
#: very sensitive microphone.
_LOWEST_DB = -250.0
_HIGHEST_DB = -6.0
#: The least number of rows with which a table may be taken for a frequency response.
_MIN_RESPONSE_ROWS = 5
#: The band in Hz that the rising first column of such a table must cover.
_RESPONSE_HERTZ = (500.0, 2000.0)
#: This captures the integer part of the first number on each line that has several.
_FIRST_OF_SEVERAL = re.compile(r'^[ \t"]*(\d{1,6})(?:[.,]\d++)?"?[ \t,;]++"?[-+.\d]', re.M)
#: This matches a header which says that those first numbers are serial numbers, not frequencies.
_SERIALS_HEADER = re.compile(r"^[ \t\"#]*(serial|s/?n|id)\b[^\d\n]*$", re.M | re.I)


class _CalibrationUnit(NamedTuple):
    """This says how a calibration's number becomes a factor."""

    size: float  #: The factor in Pa per recorded unit that the number 1 stands for.
    is_inverse: bool  #: Whether the number is a sensitivity, whose inverse is the factor.
    is_linear: bool = True  #: Whether the text rules out that the number is in dB.


def _ratio_in(label: str) -> tuple[str, str]:
    """Return the two sides of a ratio such as "mv/pa" or "mv per pa", or two empty texts."""
    ratio = re.search(r"([^\s(\[_]+) ?(?:/|(?<=[ _])per[ _]) ?([^\s)\]]+)", label)
    if not ratio:
        return "", ""
    numerator, denominator = ratio.groups()
    return numerator.removesuffix("_"), denominator


def _unit_of(path: Path, label: str) -> _CalibrationUnit:
    """Return the unit that a label in lower case states. Refuse dB, and any unknown unit."""
    if re.search("(?<![a-z])db", label):
        raise InputError(f"{path} is in dB; give linear factors, or sensitivities in mV/Pa")

    # A prefix may stand apart from its unit, as in "m v/pa".
    label = re.sub(r"(?<![a-z])([mµμu]) (?=v ?/|v per)", r"\1", label)
    numerator, denominator = _ratio_in(label)

    # A signal over a pressure is a sensitivity, and a pressure over a signal is a factor.
    is_inverse = PRESSURES.named_in(denominator) is not None
    pressure_unit = PRESSURES.named_in(denominator if is_inverse else numerator)
    signal = numerator if is_inverse else denominator
    if pressure_unit:
        voltage_unit = VOLTAGES.named_in(signal)
        if voltage_unit or re.fullmatch(r"units?|fs|1|counts?|samples?|lsb", signal):
            size = PRESSURES.sizes[pressure_unit] / VOLTAGES.sizes[voltage_unit or "V"]
            return _CalibrationUnit(size, is_inverse)

    # Without such a ratio, the only unit that is accepted is "mv", which stands for mV/Pa.
    is_other_ratio = re.search("pa|bar|psi|^[µμum]?v$", f"{numerator} {denominator}")
    if is_other_ratio or unknown_unit_in(label) not in (None, "mv"):
        raise InputError(f"{path} has an unknown unit ({label.strip():.40}); give Pa/V or mV/Pa")
    if "mv" in label:
        return _CalibrationUnit(1 / VOLTAGES.sizes["mV"], is_inverse=True)

    # With no unit at all, the label's words decide.
    is_sensitivity = bool(re.search(_SENSITIVITY, label))
    is_factor = "factor" in label and not is_sensitivity
    return _CalibrationUnit(1.0, is_inverse=is_sensitivity, is_linear=is_factor)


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

    # A sensitivity's phase is the microphone's own, and is negated. A factor's is the correction.
    is_called_sensitivity = np.array([bool(re.search(_SENSITIVITY, label)) for label in labels])
    corrections = np.where(is_inverse | is_called_sensitivity, -phases, phases)
    return factors * np.exp(1j * corrections)


def _check_not_response(path: Path, text: str) -> None:
    """Refuse one microphone's frequency response, which its maker calls a calibration file."""
    hertz = np.array(_FIRST_OF_SEVERAL.findall(text), int)
    if len(hertz) < _MIN_RESPONSE_ROWS or _SERIALS_HEADER.search(text):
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
    if not lines:
        return None
    numbers = []
    for line in lines:
        match = re.search(rf"(-?{_NUMBER}) ?\+?([+-]) ?({_NUMBER})[ij]\b", line)
        if not match:
            return None
        real, sign, imaginary = match.groups()
        numbers.append(f"{real}{sign}{imaginary}j")
    values = np.array([complex(number) for number in numbers])

    # The line above the numbers may name their unit.
    above = text[: text.index(lines[0])].strip().lower()
    _, _, header = above.rpartition("\n")
    says_unit = re.search(_VALUE, header) and not re.search(r"\d", header)
    label = header if says_unit else ""
    return _as_factors(path, values, [label] * len(values))


def _without_columns(table: Table, columns: list[int]) -> Table:
    """Return a table without some of its columns of numbers."""
    kept = [column for column in range(len(table.headers)) if column not in columns]
    return replace(
        table,
        values=table.values[:, kept],
        cell_units=[table.cell_units[column] for column in kept],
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
    angles, unit = table.values_with_unit([column], ANGLES)

    # A column "phase" is in degrees by default. Under any other name, an angle must exceed 2π to be
    # read as degrees.
    if unit is None and not is_called_phase and 0 < np.abs(angles).max() <= 2 * np.pi:
        header = table.headers[column]
        raise InputError(
            f"the angles under '{header:.30}' in {table.path} may be degrees or radians; say "
            "which in the header"
        )
    return _without_columns(table, [column]), angles[:, 0] * ANGLES.sizes[unit or "deg"]


def _channel_columns(table: Table, value_columns: list[int]) -> list[int]:
    """Return the columns that number the channels, by their header or by counting the rows."""
    headed = [
        column
        for column, header in enumerate(table.headers)
        if column not in value_columns and re.fullmatch(rf"({_CHANNEL})\W*({_CHANNEL})?\W*", header)
    ]
    if headed or 0 in value_columns or not table.headers:
        return headed

    # Otherwise the first column may number the channels. Two rows may hold consecutive numbers by
    # chance, so they are accepted only if the header names another column as the values.
    is_convincing = len(table.values) > 2 or bool(value_columns)
    return [0] if is_convincing and table.counts_rows(0) else []


def _only_column(table: Table, channel_columns: list[int]) -> int:
    """Return the column of values in a table whose header does not name one."""
    width = len(table.headers)
    remaining = [column for column in range(width) if column not in channel_columns]
    if not remaining:
        raise InputError(f"{table.path} has only channel numbers or phases; add a column 'factor'")
    if len(remaining) > 1:
        raise InputError(
            f"{table.path} has {width} columns of numbers; head one 'factor' or 'sensitivity'"
        )
    return remaining[0]


def _check_last_line(table: Table, text: str) -> None:
    """Refuse a single column that ends in a word, which the table took for a footer."""
    lines = text.rstrip().splitlines()
    # Every table has some spare columns of text, which are empty if it has no true one.
    is_bare_column = len(table.headers) == 1 and not table.text_columns[0].cells[0]
    if is_bare_column and re.fullmatch(r"[^\d#%]+", lines[-1]):
        raise InputError(
            f"line {len(lines)} of {table.path} lacks a number ({lines[-1]:.40}); complete or "
            "remove it"
        )


def _labels(table: Table, column: int, uses_title: bool = True) -> list[str]:
    """Return each cell's label: its own unit, the first unit in its column, or else the header.

    With ``uses_title``, the title is added to a header that does not say what the values are.
    """
    header = table.headers[column]
    if uses_title and not re.search(_VALUE, header):
        header = f"{header} {table.title}"
    default_label = next((unit for unit in table.cell_units[column] if unit), header)
    return [(unit or default_label).lower() for unit in table.cell_units[column]]


def _in_channel_order(table: Table, factors: np.ndarray, channel_columns: list[int]) -> np.ndarray:
    """Return the (N,) factors sorted by the first of the channel columns that counts the rows."""
    for column in channel_columns:
        if table.counts_rows(column):
            return factors[np.argsort(table.values[:, column])]
    return factors


def factors_in(path: Path, text: str) -> tuple[np.ndarray, tuple[str, ...]]:
    """Return the factors in a calibration's table, and notes on any columns that were not used.

    Args:
        path: The file that the text is from, for messages.
        text: All of that file's text.

    Returns:
        The (N,) real or complex factors in Pa per recorded unit, and the notes. The factors are
        sorted by any column that numbers the channels from 0 or 1 without a gap. Cells such as
        1.02+0.1j are an exception, and always keep the file's order.
    """
    _check_not_response(path, text)
    factors = _of_complex_cells(path, text)
    if factors is not None:
        return factors, ()
    table = parse_table(path, text, min_numbers=1)
    real_column = table.column("re(al)?")
    imaginary_column = table.column(r"im(ag\w*)?")

    # The values are either two columns of complex parts, or one column that may come with phases.
    if real_column is not None and imaginary_column is not None:
        value_columns = [real_column, imaginary_column]
        channel_columns = _channel_columns(table, value_columns)
        values = table.values[:, real_column] + 1j * table.values[:, imaginary_column]
        factors = _as_factors(path, values, _labels(table, real_column, uses_title=False))
    else:
        table, phases = _split_phases(table)
        column = table.column(_VALUE)
        channel_columns = _channel_columns(table, [] if column is None else [column])

        # A single row in which no column was recognised has a cell for each channel.
        has_no_known_column = column is None and phases is None and not channel_columns
        if has_no_known_column and len(table.values) == 1:
            labels = [f"{units[0]} {table.title}".lower() for units in table.cell_units]
            return _as_factors(path, table.values[0], labels), ()

        _check_last_line(table, text)
        if column is None:
            column = _only_column(table, channel_columns)
        value_columns = [column]
        factors = _as_factors(path, table.values[:, column], _labels(table, column), phases)

    factors = _in_channel_order(table, factors, channel_columns)
    return factors, unused_columns(table, value_columns + channel_columns)
