"""Tables of numbers in text: any usual delimiter, decimal commas, titles, headers and comments."""

import csv
import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from sfd_keras.common.errors import InputError
from sfd_keras.formats.tables.text import to_number

#: The comma comes last: where two readings are as good, it is a decimal comma.
_DELIMITERS = "\t;| ,"
#: A spreadsheet's error, such as #DIV/0!, is a broken cell and no comment.
_COMMENT = re.compile(r"\s*(#(?!N/A|[A-Z/0]+[!?])|%|//)+")
_SUMMARY = re.compile(r"\W*(grand )?(totals?|sum|mean|average)\b", re.I)
_SAMPLE_LINES = 200


@dataclass(frozen=True, eq=False)
class Table:
    """A file's numeric columns. Columns of text, such as names, are left out."""

    values: np.ndarray  #: (rows, columns)
    headers: list[str]  #: each column's header lines, joined and in lower case; may be empty
    title: str  #: whatever else stands above the numbers, in lower case

    def column(self, pattern: str) -> int | None:
        """The one column whose header has a word that matches ``pattern``."""
        word = re.compile(rf"(?<![a-z])({pattern})(?![a-z])")
        found = [index for index, header in enumerate(self.headers) if word.search(header)]
        return found[0] if len(found) == 1 else None

    @property
    def numbered(self) -> bool:
        """Whether the first of several columns counts the rows, from 0 or 1, in any order."""
        first = np.sort(self.values[:, 0])
        counts = first[0] in (0, 1) and np.array_equal(first, first[0] + np.arange(len(first)))
        return self.values.shape[1] > 1 and len(first) > 2 and bool(counts)


def _cells(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        # A unit in brackets belongs to the header before it.
        line = re.sub(r" (?=[(\[])", "", " ".join(line.split()))
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return [line]
    return [cell.strip().strip("'\"") for cell in cells]


def _pattern(cells: list[str]) -> tuple[int, ...]:
    return tuple(index for index, cell in enumerate(cells) if to_number(cell) is not None)


def _delimiter(lines: list[str], least: int) -> str:
    """The one under which the most rows have numbers, and the fewest digits are left in text."""

    def score(delimiter: str) -> tuple[int, int]:
        rows = [_cells(line, delimiter) for line in lines[-_SAMPLE_LINES:]]
        text = "".join(cell for row in rows for cell in row if to_number(cell) is None)
        agreeing = Counter(p for p in map(_pattern, rows) if len(p) >= least)
        return max(agreeing.values(), default=0), -sum(map(str.isdigit, text))

    return max(_DELIMITERS, key=score)


def _check_decimals(path: Path, rows: list[tuple[int, list[str]]]) -> None:
    """Refuse "1,234" among numbers with decimal points, where it may mean a thousand."""
    marks: dict[str, tuple[int, str]] = {}
    for number, cells in rows:
        for cell in cells:
            if found := re.findall("[.,]", cell):
                marks.setdefault(found[-1], (number, cell))
    if len(marks) > 1:
        places = " and ".join(f"{cell} on line {number}" for number, cell in marks.values())
        raise InputError(f"{path} mixes decimal marks ({places}); use one, and group no digits")


def parse_table(path: Path, text: str, least: int) -> Table:
    """The table in ``text``, whose rows have at least ``least`` numbers."""
    lines = [(n, line) for n, line in enumerate(text.splitlines(), 1) if line.strip(' \t;,|"')]
    plain = [(n, line.split(" #")[0]) for n, line in lines if not _COMMENT.match(line)]
    if len(plain) > 1 and _SUMMARY.match(plain[-1][1]):
        plain.pop()
    delimiter = _delimiter([line for _, line in plain], least)
    rows = [(n, cells, _pattern(cells)) for n, line in plain for cells in [_cells(line, delimiter)]]
    patterns = Counter(pattern for *_, pattern in reversed(rows) if len(pattern) >= least)
    if not patterns:
        raise InputError(f"{path} has no rows of {least} or more numbers; give one a microphone")
    columns = patterns.most_common(1)[0][0]
    # A column that is filled in some rows and empty in the rest has gaps; it is not text.
    fuller = (pattern for pattern in patterns if set(columns) < set(pattern))
    for extra in {index for pattern in fuller for index in pattern} - set(columns):
        rest = (cells[extra:] for _, cells, p in rows if p == columns)
        if not any(cells and cells[0] for cells in rest):
            columns = tuple(sorted({*columns, extra}))
            break
    body = [(n, cells) for n, cells, pattern in rows if set(columns) <= set(pattern)]
    if not body:
        raise InputError(f"{path} has no complete row of numbers; fill in its empty cells")
    first, last, width = body[0][0], body[-1][0], len(body[0][1])
    for number, cells, pattern in rows:
        inside = first < number < last and len(cells) > 1
        numbers_only = len(pattern) == len(cells) > 1
        like_a_row = len(cells) == width or number > first or numbers_only
        resembles = like_a_row and set(pattern) & set(columns)
        if (inside or resembles) and not set(columns) <= set(pattern):
            raise InputError(
                f"line {number} of {path} lacks a number ({delimiter.join(cells):.60}); "
                "complete or remove it"
            )
    numbers = [(n, [cells[index] for index in columns]) for n, cells in body]
    _check_decimals(path, numbers)

    headers, title = [""] * len(columns), ""
    for line in (_COMMENT.sub("", line, 1) for n, line in lines if n < first):
        cells = _cells(re.sub(r"(?<=[a-z])(?=[XYZ])", " " * (delimiter != " "), line), delimiter)
        if columns[-1] < len(cells) <= width + 1 and all(cells[index] for index in columns):
            headers = [f"{old} {cells[i].lower()}" for old, i in zip(headers, columns, strict=True)]
        else:
            title += f" {line.lower()}"
    values = np.array([[to_number(cell) for cell in cells] for _, cells in numbers], float)
    return Table(values, headers, title)
