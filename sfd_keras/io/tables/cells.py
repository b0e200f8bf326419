"""This module cuts lines into cells, and detects which delimiter a table has.

The delimiter is found by trial. Each candidate gives one "reading" of the table, whose "body" is
the rows that agree on the numeric columns. A reading wins by a header that fits, by having no
wrongly cut numbers, and then by the length of its body. The main difficulty is the comma, which may
be either a delimiter or a decimal mark.
"""

import csv
import re
from collections import Counter
from collections.abc import Callable
from pathlib import Path

from sfd_keras.common.errors import InputError
from sfd_keras.io.tables.text import to_number
from sfd_keras.io.tables.units import ANY_UNIT

#: The delimiters that are tried, with their names for a message. The first wins a harmless tie.
_DELIMITERS = {"\t": "tabs", ";": "semicolons", "|": "bars", " ": "spaces", ",": "commas"}
#: The delimiter is detected from at most this many lines.
_SAMPLE_LINES = 200
#: In a longer table, this many of those are its first lines, and the rest are its last.
_SAMPLE_HEAD_LINES = 8
#: The limit on the characters in a cell that is parsed as a number.
_MAX_CELL_LENGTH = 64
#: This matches a number with a unit, as in "12 mm", and captures the two.
_NUMBER_WITH_UNIT = re.compile(rf"(.*?[\d.]) ?({ANY_UNIT})", re.I)
#: This matches the space between a number or a word and its unit.
_SPACE_BEFORE_UNIT = re.compile(rf"(?<=\w) (?=(?:{ANY_UNIT})(?: |$))", re.I)
#: This matches what is left of numbers that were cut at the wrong delimiter.
_MISCUT_NUMBERS = re.compile(r"[-+\d.,eE ]*\d[-+\d.,eE ]*|.*[\t;|\"].*|.*,")
#: This matches the header of a calibration's only column, which would otherwise pass for a title.
_LONE_HEADER = re.compile("factor|sens|gain|/", re.I)


def quantity(cell: str) -> tuple[float, str] | None:
    """Return a cell's number and its unit, which may be empty, or None if it holds no number.

    Args:
        cell: The cell's text, such as "0.5" or "12 mm".
    """
    if len(cell) > _MAX_CELL_LENGTH:
        return None
    number = to_number(cell)
    if number is not None:
        return number, ""
    with_unit = _NUMBER_WITH_UNIT.fullmatch(cell)
    if with_unit is None:
        return None
    digits, unit = with_unit.groups()
    number = to_number(digits)
    return None if number is None else (number, unit)


def cells_of(line: str, delimiter: str) -> list[str]:
    """Return the cells of a line, without their quotes and padding.

    Args:
        line: One line of a table.
        delimiter: The character between its cells. A space stands for any run of white space.
    """
    if delimiter == " ":
        # A unit belongs to the header or number before it. So the space before a bracket is
        # removed, and the space before a bare unit is replaced by a NUL until the line has been
        # cut.
        line = " ".join(line.split())
        line = re.sub(r" (?=[(\[])", "", line)
        line = _SPACE_BEFORE_UNIT.sub("\0", line)
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return [line]
    return [cell.replace("\0", " ").strip().strip("'\"") for cell in cells]


def numeric_columns(cells: list[str]) -> tuple[int, ...]:
    """Return the indices of the cells that hold a number, with or without a unit.

    Args:
        cells: The cells of one line.
    """
    return tuple(index for index, cell in enumerate(cells) if quantity(cell))


def _is_miscut(cell: str) -> bool:
    """Return whether a cell holds no number, but looks like numbers that were cut wrongly."""
    if quantity(cell) or len(cell) >= _MAX_CELL_LENGTH:
        return False
    return bool(_MISCUT_NUMBERS.fullmatch(cell))


class _TrialReading:
    """This is a sample of a table's lines, cut at one delimiter, with measures of how well it fits.

    Args:
        lines: The sample.
        delimiter: The character to try.
        min_numbers: How many numbers a row must have to count.
    """

    def __init__(self, lines: list[str], delimiter: str, min_numbers: int) -> None:
        self.delimiter = delimiter
        rows = [cells_of(line, delimiter) for line in lines]
        columns_by_row = [numeric_columns(row) for row in rows]

        # The table's numeric columns are those that the most rows agree on.
        counts = Counter(columns for columns in columns_by_row if len(columns) >= min_numbers)
        usual_columns, agreeing_rows = counts.most_common(1)[0] if counts else ((), 0)
        #: How many rows have their numbers in just those columns.
        self.agreeing_rows = agreeing_rows
        #: The cells of those rows.
        self.body = [
            row
            for row, columns in zip(rows, columns_by_row, strict=True)
            if columns == usual_columns
        ]
        #: The numeric cells of those rows, as text.
        self.numbers = [[row[index] for index in usual_columns] for row in self.body]
        #: Whether none of their other cells looks like numbers that were cut wrongly.
        self.is_clean = not any(_is_miscut(cell) for row in self.body for cell in row)

        # A header is one of the last two lines of words above the body. A line of just one cell
        # is usually a title instead.
        body_start = columns_by_row.index(usual_columns) if counts else 0
        word_rows = [
            row
            for row, columns in zip(rows[:body_start], columns_by_row, strict=False)
            if row and not columns
        ]
        headers = [row for row in word_rows if len(row) > 1 or _LONE_HEADER.search(row[0])]
        fitting_widths = [len(row) for row in headers[-2:] if len(row) == len(self.body[0])]
        #: The number of cells in a header that is as wide as the body, or 0 if there is none.
        self.header_width = max(fitting_widths, default=0)


def _may_be_channel_numbers(column: tuple[str, ...]) -> bool:
    """Return whether cells hold small whole numbers that rise, or fill a range in any order."""
    if not all(re.fullmatch("0|[1-9][0-9]{0,3}", cell) for cell in column):
        return False
    numbers = list(map(int, column))
    fills_range = len(set(numbers)) == len(numbers) == max(numbers) - min(numbers) + 1
    return fills_range or numbers == sorted(set(numbers))


def _highest(
    readings: list[_TrialReading], measure: Callable[[_TrialReading], int]
) -> list[_TrialReading]:
    """Return those of the readings that share the highest value of a measure."""
    best = max(map(measure, readings))
    return [reading for reading in readings if measure(reading) == best]


def _cuts_decimals_in_two(rival: _TrialReading, winner: _TrialReading) -> bool:
    """Return whether a rival reading merely cuts a single column, such as "1,05", in two."""
    columns = list(zip(*rival.numbers, strict=True))
    if len(columns) != 2 or len(winner.numbers[0]) > 1:
        return False

    # The rival is plausible if it has a decimal point, or a column that may number the channels.
    has_points = any("." in cell for column in columns for cell in column)
    if rival.delimiter == "," and has_points:
        return False
    return not any(map(_may_be_channel_numbers, columns))


def delimiter_of(path: Path, lines: list[str], min_numbers: int) -> str:
    """Return the delimiter of a table.

    A table is refused if two delimiters fit it equally well, and give different plausible numbers.

    Args:
        path: The file, for the message.
        lines: The table's lines, with any header.
        min_numbers: How many numbers a row must have. If no row has them, a comma is returned.
    """
    if len(lines) > _SAMPLE_LINES:
        tail_lines = _SAMPLE_LINES - _SAMPLE_HEAD_LINES
        lines = lines[:_SAMPLE_HEAD_LINES] + lines[-tail_lines:]
    readings = [_TrialReading(lines, delimiter, min_numbers) for delimiter in _DELIMITERS]

    # A header that fits the rows is the best sign. Spaces are excepted, since a title split at its
    # spaces may fit by chance.
    with_header = [
        reading
        for reading in readings
        if reading.header_width > 1 and reading.delimiter != " " and reading.is_clean
    ]
    readings = with_header or readings

    # Keep the readings that have more than half as many agreeing rows as the best one.
    max_agreeing_rows = max(reading.agreeing_rows for reading in readings)
    readings = [reading for reading in readings if 2 * reading.agreeing_rows > max_agreeing_rows]
    if not readings:
        return ","
    readings = _highest(readings, lambda reading: reading.is_clean)
    readings = _highest(readings, lambda reading: reading.agreeing_rows)
    readings = _highest(readings, lambda reading: reading.header_width)

    # A tie does no harm if the rival finds the same numbers, or is plainly wrong.
    winner, *rivals = readings
    for rival in rivals:
        if rival.numbers != winner.numbers and not _cuts_decimals_in_two(rival, winner):
            example = rival.delimiter.join(rival.body[0])
            raise InputError(
                f"{path} can be read with or without {_DELIMITERS[rival.delimiter]} between its "
                f"columns ({example:.40}); add a header that names each column, or use semicolons"
            )
    return winner.delimiter
