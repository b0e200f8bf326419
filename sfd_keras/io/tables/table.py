"""Tables of numbers in text: any usual delimiter, decimal commas, titles, headers and comments."""

import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sfd_keras.common.errors import InputError
from sfd_keras.io.tables.cells import cells_of, delimiter_of, pattern, quantity
from sfd_keras.io.tables.units import Units, foreign_in

#: A spreadsheet's error, such as #DIV/0!, is a broken cell and no comment.
_COMMENT = re.compile(r"\s*(#(?!N/A|[A-Z/0]+[!?])|%|//)+")
_SUMMARY = re.compile(r"\W*(grand )?(totals?|sum|mean|average)\b", re.I)
_MISSING = re.compile(r"#?n[./]?a\.?|none|null|missing|tbd|dead|[-?]|#[a-z/0]+[!?]", re.I)
_MEASURED = re.compile(r"[-+]?(\d+[.,]\d+ ?|\d+ )[^\W\d]{1,12}")
#: A row of dashes, as under a header. Single ones stand for missing values.
_RULE = re.compile(r"(?=.*[-=_]{2})[-=_+:|;,\s]+")
_LONGEST_LINE = 2**16


def _word(words: str) -> re.Pattern[str]:
    return re.compile(rf"(?<![a-z])({words})(?![a-z])")


class Text(NamedTuple):
    """A column that holds no numbers."""

    header: str
    cells: list[str]


@dataclass(frozen=True, eq=False)
class Table:
    """A file's numeric columns, and apart from them its columns of text, such as names."""

    path: Path
    values: np.ndarray  #: (rows, columns)
    units: list[list[str]]  #: for each column, the unit in each cell; mostly empty
    headers: list[str]  #: each column's header lines, joined and in lower case; may be empty
    title: str  #: whatever else stands above the numbers, in lower case
    texts: list[Text]

    def column(self, words: str) -> int | None:
        """The one column whose header has a word that matches. It must hold numbers."""
        found = [index for index, header in enumerate(self.headers) if _word(words).search(header)]
        for header, cells in [] if found else self.texts:
            if _word(words).search(header):
                raise InputError(
                    f"the column '{header.strip():.40}' of {self.path} holds no numbers "
                    f"('{cells[0]:.20}'); fill it in, or remove it"
                )
        if len(found) > 1:
            listed = " and ".join(f"'{self.headers[index].strip():.30}'" for index in found[:3])
            raise InputError(f"{self.path} has the like columns {listed}; rename all but one")
        return found[0] if found else None

    def mentions(self, words: str) -> bool:
        """Whether any numeric column's header has such a word."""
        return any(map(_word(words).search, self.headers))

    def counts_rows(self, column: int) -> bool:
        """Whether a column, one of several, numbers the rows from 0 or 1, in any order."""
        numbers = np.sort(self.values[:, column])
        counts = numbers[0] in (0, 1) and np.array_equal(
            numbers, numbers[0] + np.arange(len(numbers))
        )
        return self.values.shape[1] > 1 and bool(counts) and not any(self.units[column])

    def stated(self, columns: list[int], units: Units) -> tuple[np.ndarray, str | None]:
        """The (rows, n) values of some columns in one unit, and that unit if any is stated.

        A cell's own unit comes first, then its header's, then the only one that the rest state,
        then the title's. Mixed units are converted to the SI one.
        """
        named: list[list[str | None]] = []
        for column in columns:
            header = re.sub(r"\b[xyz](?=[cm]?m\b)", "", self.headers[column]).strip()
            own = {text: units.named_in(text) for text in {*self.units[column]} - {""}}
            foreign = [text for text, unit in own.items() if unit is None or "/" in text != unit]
            if (usual := units.named_in(header)) is None and foreign_in(header):
                foreign.append(str(foreign_in(header)))
            if foreign:
                raise InputError(
                    f"{self.path} gives a {units.kind} in '{foreign[0]}'; convert it to one of "
                    f"{', '.join(units.sizes)}, and say which in the header"
                )
            named.append([own.get(text, usual) for text in self.units[column]])
        values, found = self.values[:, columns], {unit for each in named for unit in each}
        if len(found - {None}) < 2:
            title = units.named_in(
                re.sub(r"\d[\s-]*[a-zµμ°]+", "", self.title)
            )  # not "ring of 5 cm"
            return values, next(iter(found - {None}), title)
        if None in found:
            raise InputError(f"{self.path} mixes units and leaves some open; state each column's")
        sizes = np.array([[units.sizes[str(unit)] for unit in each] for each in named]).T
        return values * sizes, next(unit for unit, size in units.sizes.items() if size == 1)


class _Row(NamedTuple):
    number: int
    cells: list[str]
    pattern: tuple[int, ...]


def _check_decimals(path: Path, body: list[_Row], columns: tuple[int, ...]) -> None:
    """Refuse "1,234" among numbers with decimal points, where it may mean a thousand."""
    marks: dict[str, str] = {}
    for row in body:
        for cell in (row.cells[index] for index in columns):
            if found := re.findall("[.,]", cell):
                marks.setdefault(found[-1], f"{cell} on line {row.number}")
    if len(marks) > 1:
        places = " and ".join(marks.values())
        raise InputError(f"{path} mixes decimal marks ({places}); use one, and group no digits")


def _body(
    path: Path, rows: list[_Row], least: int, delimiter: str
) -> tuple[list[_Row], tuple[int, ...]]:
    """The rows of numbers and their numeric columns. A row with a gap is an error."""
    patterns = Counter(row.pattern for row in reversed(rows) if len(row.pattern) >= least)
    if not patterns:
        raise InputError(f"{path} has no rows of {least} or more numbers; give one a microphone")
    columns = patterns.most_common(1)[0][0]
    usual = [row for row in rows if row.pattern == columns]
    # A column that is filled in some rows and empty in the rest has gaps; it is not text.
    fuller = (each for each in patterns if set(columns) < set(each))
    for extra in sorted({index for each in fuller for index in each} - set(columns)):
        rest = (row.cells[extra] for row in usual if extra < len(row.cells))
        if all(not cell or _MISSING.fullmatch(cell) for cell in rest):
            columns = tuple(sorted({*columns, extra}))
            break
    body = [row for row in rows if set(columns) <= set(row.pattern)]
    first, last, width = body[0].number, body[-1].number, len(body[0].cells)
    for number, cells, own in rows:
        inside = first < number < last and (len(cells) > 1 or len(columns) == 1)
        like_a_row = len(cells) == width or number > first or len(own) == len(cells) > 1
        gap = len(cells) == width and all(_MISSING.fullmatch(cells[index]) for index in columns)
        broken = len(cells) == width == 1 and re.fullmatch(
            r"[-+]?[\d.,]+\S{0,3}|\S[\d.,]{3,}", cells[0]
        )
        if (inside or gap or broken or (like_a_row and set(own) & set(columns))) and not set(
            columns
        ) <= set(own):
            raise InputError(
                f"line {number} of {path} lacks a number ({delimiter.join(cells):.60}); "
                "complete or remove it"
            )
    for row in body if delimiter == "," else ():
        if row.pattern != body[0].pattern and len(row.cells) != width:
            raise InputError(
                f"lines {first} and {row.number} of {path} have different numbers of columns; make "
                "them agree, and use semicolons with decimal commas"
            )
    return body, columns


def _filled(cells: list[str]) -> int:
    return max((index + 1 for index, cell in enumerate(cells) if cell), default=0)


def _headers(
    above: list[str], first: _Row, columns: tuple[int, ...], delimiter: str
) -> tuple[list[str], str]:
    """A header for each of the first row's cells and any beyond, and the title."""
    width, headers, title = len(first.cells), [""] * (len(first.cells) + 3), ""
    for line in above:
        cells = cells_of(re.sub(r"(?<=[a-z])(?=[XYZ])", " " * (delimiter != " "), line), delimiter)
        labelled = delimiter != "," and (0 not in columns or first.cells[0] in ("0", "1"))
        if 1 < len(cells) == width - 1 == columns[-1] and labelled and all(cells):
            cells = ["", *cells]  # R writes no header over its row names
        elif delimiter == " " and width + 1 == len(cells) and 0 not in columns:
            cells = [" ".join(cells[:2]), *cells[2:]]
        spare = 0 if delimiter == " " else 3
        named = len(cells) > columns[-1] and all(
            cells[index] for index in columns if index or len(columns) < 2
        )
        # A decimal comma that was taken for a delimiter makes the rows wider than their header.
        covers = (
            delimiter != "," or len(cells) >= _filled(first.cells) or "." in "".join(first.cells)
        )
        if named and covers and _filled(cells) <= width + spare:
            headers = [
                f"{old} {new.lower()}"
                for old, new in zip(headers, cells + [""] * len(headers), strict=False)
            ]
        else:
            title += f" {line.lower()}"
    return [header.strip() for header in headers], title


def parse_table(path: Path, text: str, least: int) -> Table:
    """The table in ``text``, whose rows have at least ``least`` numbers."""
    lines = [
        (n, line)
        for n, line in enumerate(text.splitlines(), 1)
        if line.strip(' \t;,|"') and not _RULE.fullmatch(line)
    ]
    if long := [n for n, line in lines if len(line) > _LONGEST_LINE]:
        raise InputError(f"line {long[0]} of {path} is too long for a table; give a row a channel")
    plain = [(n, line.split(" #")[0]) for n, line in lines if not _COMMENT.match(line)]
    if len(plain) > 1 and _SUMMARY.match(plain[-1][1]):
        plain.pop()
    remarks = [_COMMENT.sub("", line, 1) for n, line in lines if plain and n < plain[0][0]]
    remarks = [line for line in remarks[-1:] if not re.search(r"\d", line)]
    delimiter = delimiter_of(path, [*remarks, *(line for _, line in plain)], least)
    rows = [
        _Row(n, cells, pattern(cells)) for n, line in plain for cells in [cells_of(line, delimiter)]
    ]
    body, columns = _body(path, rows, least, delimiter)
    _check_decimals(path, body, columns)
    above = [_COMMENT.sub("", line, 1) for n, line in lines if n < body[0].number]
    headers, title = _headers(above, body[0], columns, delimiter)
    if above and not any(headers) and delimiter != " ":
        named = cells_of(above[-1], delimiter)
        if (
            len(named) > 1
            and all(named)
            and max(map(len, named)) < 24
            and not re.search(r"\d", above[-1])
        ):
            raise InputError(
                f"{path} has {len(named)} columns in its header and {len(body[0].cells)} on line "
                f"{body[0].number}; make them agree, and use semicolons with decimal commas"
            )
    texts = [
        Text(header, [row.cells[index] if index < len(row.cells) else "" for row in body])
        for index, header in enumerate(headers)
        if index not in columns
    ]
    for header, cells in texts:
        if not header and all(map(_MEASURED.fullmatch, cells)):
            raise InputError(f"{path} has an unknown unit in '{cells[0]}'; remove or convert it")
    found = [[quantity(row.cells[index]) or (0, "") for row in body] for index in columns]
    values = np.array([[number for number, _ in column] for column in found], float).T
    units = [[unit for _, unit in column] for column in found]
    return Table(path, values, units, [headers[index] for index in columns], title, texts)
