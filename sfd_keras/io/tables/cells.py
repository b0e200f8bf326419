"""Cutting lines into cells, and telling which delimiter a table has."""

import csv
import re
from collections import Counter
from pathlib import Path

from sfd_keras.common.errors import InputError
from sfd_keras.io.tables.text import to_number
from sfd_keras.io.tables.units import ANY_UNIT

_DELIMITERS = "\t;| ,"
_NAMES = {"\t": "tabs", ";": "semicolons", "|": "bars", " ": "spaces", ",": "commas"}
_SAMPLE_LINES, _LONGEST_CELL = 200, 64
_QUANTITY = re.compile(rf"(.*?[\d.]) ?({ANY_UNIT})", re.I)
_LOOSE_UNIT = re.compile(rf"(?<=\w) (?=(?:{ANY_UNIT})(?: |$))", re.I)
#: What is left of numbers that were cut at the wrong mark.
_SHRED = re.compile(r"[-+\d.,eE ]*\d[-+\d.,eE ]*|.*[\t;|\"].*|.*,")
_ONE_COLUMN = re.compile("factor|sens|gain|/", re.I)


def quantity(cell: str) -> tuple[float, str] | None:
    """A cell's number and its unit, which may be empty; None if it holds no number."""
    if len(cell) > _LONGEST_CELL:
        return None
    if (number := to_number(cell)) is not None:
        return number, ""
    found = _QUANTITY.fullmatch(cell)
    number = to_number(found[1]) if found else None
    return None if found is None or number is None else (number, found[2])


def cells_of(line: str, delimiter: str) -> list[str]:
    """Without their quotes and padding."""
    if delimiter == " ":  # a unit belongs to the header or number before it
        line = _LOOSE_UNIT.sub("\0", re.sub(r" (?=[(\[])", "", " ".join(line.split())))
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return [line]
    return [cell.replace("\0", " ").strip().strip("'\"") for cell in cells]


def pattern(cells: list[str]) -> tuple[int, ...]:
    """The indices of the cells that hold numbers."""
    return tuple(index for index, cell in enumerate(cells) if quantity(cell))


class _Reading:
    """The last lines of a table, cut at one delimiter."""

    def __init__(self, lines: list[str], delimiter: str, least: int) -> None:
        self.delimiter = delimiter
        rows = [cells_of(line, delimiter) for line in lines]
        patterns = [pattern(row) for row in rows]
        counts = Counter(each for each in patterns if len(each) >= least)
        usual, self.agreeing = counts.most_common(1)[0] if counts else ((), 0)
        self.body = [row for row, each in zip(rows, patterns, strict=True) if each == usual]
        self.numbers = [[row[index] for index in usual] for row in self.body]
        text = [cell for row in self.body for cell in row if not quantity(cell)]
        self.is_clean = not any(
            len(cell) < _LONGEST_CELL and _SHRED.fullmatch(cell) for cell in text
        )
        first = patterns.index(usual) if counts else 0
        above = [row for row, each in zip(rows[:first], patterns, strict=False) if row and not each]
        above = [row for row in above if len(row) > 1 or _ONE_COLUMN.search(row[0])]  # or a title
        #: The number of cells in a header that is as wide as the rows; 0 if there is none.
        self.headed = max(
            (len(row) for row in above[-2:] if len(row) == len(self.body[0])), default=0
        )


def _may_count(column: tuple[str, ...]) -> bool:
    """Whether the cells could be channel numbers."""
    if not all(re.fullmatch("0|[1-9][0-9]{0,3}", cell) for cell in column):
        return False
    numbers = list(map(int, column))
    is_run = len(set(numbers)) == len(numbers) == max(numbers) - min(numbers) + 1
    return is_run or numbers == sorted(set(numbers))


def delimiter_of(path: Path, lines: list[str], least: int) -> str:
    """The one under which the most rows have ``least`` numbers. A header settles a tie."""
    lines = lines if len(lines) <= _SAMPLE_LINES else lines[:8] + lines[8 - _SAMPLE_LINES :]
    readings = [_Reading(lines, each, least) for each in _DELIMITERS]
    named = [
        each for each in readings if each.headed > 1 and each.delimiter != " " and each.is_clean
    ]
    readings = named or readings
    most = max(each.agreeing for each in readings)
    readings = [each for each in readings if 2 * each.agreeing > most]
    if not readings:
        return ","
    for rank in (lambda r: r.is_clean, lambda r: r.agreeing, lambda r: r.headed):
        readings = [each for each in readings if rank(each) == max(map(rank, readings))]
    first = readings[0]
    for other in readings[1:]:
        if other.numbers == first.numbers:
            continue
        columns = list(zip(*other.numbers, strict=True))
        marked = other.delimiter == "," and any(
            "." in cell for column in columns for cell in column
        )
        if (
            len(columns) != 2
            or len(first.numbers[0]) > 1
            or marked
            or any(map(_may_count, columns))
        ):
            raise InputError(
                f"{path} can be read with or without {_NAMES[other.delimiter]} between its columns "
                f"({other.delimiter.join(other.body[0]):.40}); add a header that names each "
                "column, or use semicolons"
            )
    return first.delimiter
