"""This module parses a table of numbers in text.

The table may have any usual delimiter, decimal commas, comments, and columns of text. Its "body" is
its rows of numbers. A line above the body is a "header" if it has a cell for each numeric column,
and is otherwise part of the "title".
"""

import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sfd_keras.common.errors import InputError
from sfd_keras.io.tables.cells import cells_of, delimiter_of, numeric_columns, quantity
from sfd_keras.io.tables.units import Units, unknown_unit_in

#: This matches the marks that start a comment. A spreadsheet's error, such as #DIV/0!, is a broken
#: cell and no comment.
_COMMENT = re.compile(r"\s*(#(?!N/A|[A-Z/0]+[!?])|%|//)+")
#: This matches the start of a last row that sums up the others.
_SUMMARY = re.compile(r"\W*(grand )?(totals?|sum|mean|average)\b", re.I)
#: This matches what people and spreadsheets write for a missing value.
_MISSING = re.compile(r"#?n[./]?a\.?|none|null|missing|tbd|dead|[-?]|#[a-z/0]+[!?]", re.I)
#: This matches a number that is followed by a word, which is presumably a unit.
_NUMBER_WITH_WORD = re.compile(r"[-+]?(\d+[.,]\d+ ?|\d+ )[^\W\d]{1,12}")
#: This matches a number that has stray characters at its end, or one at its start.
_MISTYPED_NUMBER = re.compile(r"[-+]?[\d.,]+\S{0,3}|\S[\d.,]{3,}")
#: This matches a row of dashes, as under a header. Single dashes stand for missing values.
_RULE = re.compile(r"(?=.*[-=_]{2})[-=_+:|;,\s]+")
#: A line of more characters than this is refused.
_MAX_LINE_LENGTH = 2**16
#: A header may have this many more cells than the first row, unless spaces are the delimiter.
_SPARE_HEADER_CELLS = 3
#: A line of words above the body is refused as a header of the wrong width only if all its cells
#: have fewer characters than this. Otherwise it is a title.
_MAX_HEADER_LENGTH = 24
#: A message names at most this many columns.
_MAX_LISTED = 3


def _whole_word(words: str) -> re.Pattern[str]:
    """Return a pattern that finds any of some words, but not inside a longer word."""
    return re.compile(rf"(?<![a-z])({words})(?![a-z])")


class TextColumn(NamedTuple):
    """This is a column that does not hold numbers, such as the microphones' names."""

    header: str  #: Its header in lower case, which may be empty.
    cells: list[str]  #: Its text in each row of the body.


@dataclass(frozen=True, eq=False)
class Table:
    """This holds a file's numeric columns, and apart from them its columns of text.

    The index of a column counts only the numeric ones, from 0.
    """

    path: Path  #: The file, for messages.
    values: np.ndarray  #: The (rows, columns) numbers as they are written.
    cell_units: list[list[str]]  #: For each column, the unit in each of its cells, or "".
    headers: list[str]  #: Each column's header lines, joined and in lower case, or "".
    title: str  #: Whatever else stands above the numbers, in lower case.
    text_columns: list[TextColumn]  #: The other columns, with some empty ones after the last.

    def column(self, words: str) -> int | None:
        """Return the index of the column that has one of some words in its header, or None.

        Args:
            words: A regular expression in lower case, such as "re|real". It must match a whole
                word.

        Raises:
            InputError: If several numeric columns match, or if only a column of text does.
        """
        word = _whole_word(words)
        matching = [index for index, header in enumerate(self.headers) if word.search(header)]
        if len(matching) > 1:
            names = [f"'{self.headers[index].strip():.30}'" for index in matching[:_MAX_LISTED]]
            listed = " and ".join(names)
            raise InputError(f"{self.path} has the like columns {listed}; rename all but one")
        if matching:
            return matching[0]

        # A column of that name without numbers must not pass for one that is absent.
        for header, cells in self.text_columns:
            if word.search(header):
                raise InputError(
                    f"the column '{header.strip():.40}' of {self.path} holds no numbers "
                    f"('{cells[0]:.20}'); fill it in, or remove it"
                )
        return None

    def mentions(self, words: str) -> bool:
        """Return whether any numeric column has one of some words in its header.

        Args:
            words: A regular expression in lower case. It must match a whole word.
        """
        return any(map(_whole_word(words).search, self.headers))

    def counts_rows(self, column: int) -> bool:
        """Return whether a column numbers the rows from 0 or 1, in any order.

        Args:
            column: Its index. A table's only column, or one with units, never counts the rows.
        """
        numbers = np.sort(self.values[:, column])
        lowest = numbers[0]
        if lowest not in (0, 1) or not np.array_equal(numbers, lowest + np.arange(len(numbers))):
            return False
        return self.values.shape[1] > 1 and not any(self.cell_units[column])

    def values_with_unit(self, columns: list[int], units: Units) -> tuple[np.ndarray, str | None]:
        """Return the values of some columns in one unit, and that unit.

        A cell's own unit comes first, then its header's, then the only one that the other cells
        have, and then the title's. Mixed units are converted to the one whose size is 1.

        Args:
            columns: The indices of the columns.
            units: The units of the kind of quantity that they hold, such as ``LENGTHS``.

        Returns:
            The (rows, len(columns)) values, and the name of their unit, or None if none is stated.
        """
        units_by_column = [self._unit_of_each_cell(column, units) for column in columns]
        values = self.values[:, columns]
        distinct = {unit for column_units in units_by_column for unit in column_units}
        stated = distinct - {None}
        if len(stated) == 1:
            return values, stated.pop()
        if not stated:
            # A unit that follows a number, as in "ring of 5 cm", says nothing of the columns.
            title = re.sub(r"\d[\s-]*[a-zµμ°]+", "", self.title)
            return values, units.named_in(title)

        # The units differ, so each cell is converted by its own.
        if None in distinct:
            raise InputError(f"{self.path} mixes units and leaves some open; state each column's")
        sizes = [
            [units.sizes[str(unit)] for unit in column_units] for column_units in units_by_column
        ]
        base_unit = next(unit for unit, size in units.sizes.items() if size == 1)
        return values * np.array(sizes).T, base_unit

    def _unit_of_each_cell(self, column: int, units: Units) -> list[str | None]:
        """Return for each cell of a column its own unit, or else its header's, or else None."""
        # A header such as "xmm" runs the axis and the unit together.
        header = re.sub(r"\b[xyz](?=[cm]?m\b)", "", self.headers[column]).strip()
        header_unit = units.named_in(header)
        spellings = set(self.cell_units[column]) - {""}
        unit_by_spelling = {spelling: units.named_in(spelling) for spelling in spellings}

        # Refuse a unit of another kind, even if it mentions one of this kind, as "m/s" does.
        unknown = [
            spelling
            for spelling, unit in unit_by_spelling.items()
            if unit is None or ("/" in spelling and spelling != unit)
        ]
        if header_unit is None:
            unknown_in_header = unknown_unit_in(header)
            if unknown_in_header:
                unknown.append(unknown_in_header)
        if unknown:
            raise InputError(
                f"{self.path} gives a {units.kind} in '{unknown[0]}'; convert it to one of "
                f"{', '.join(units.sizes)}, and say which in the header"
            )
        return [unit_by_spelling.get(spelling, header_unit) for spelling in self.cell_units[column]]


class _TextLine(NamedTuple):
    """This is a line of the file."""

    number: int  #: Its number in the file, from 1.
    text: str  #: Its characters.


class _CutLine(NamedTuple):
    """This is a line of the file that has been cut into cells."""

    number: int  #: Its number in the file, from 1.
    cells: list[str]  #: The text of each cell.
    numeric: tuple[int, ...]  #: The indices of the cells that hold numbers.


def _lines_with_content(path: Path, text: str) -> list[_TextLine]:
    """Return the lines that hold more than delimiters or a rule. Refuse one that is too long."""
    lines = [
        _TextLine(number, line)
        for number, line in enumerate(text.splitlines(), 1)
        if line.strip(' \t;,|"') and not _RULE.fullmatch(line)
    ]
    for line in lines:
        if len(line.text) > _MAX_LINE_LENGTH:
            raise InputError(
                f"line {line.number} of {path} is too long for a table; give a row a channel"
            )
    return lines


def _uncommented_above(lines: list[_TextLine], number: int) -> list[str]:
    """Return the text of the lines before a line's number, each without its first comment mark."""
    return [_COMMENT.sub("", line.text, 1) for line in lines if line.number < number]


def _cut_lines(path: Path, lines: list[_TextLine], min_numbers: int) -> tuple[list[_CutLine], str]:
    """Return the lines that are not comments, cut into cells, and their delimiter."""
    # Leave out whole comments, comments at the ends of lines, and a last row of totals.
    data_lines = [
        _TextLine(line.number, line.text.split(" #")[0])
        for line in lines
        if not _COMMENT.match(line.text)
    ]
    if len(data_lines) > 1 and _SUMMARY.match(data_lines[-1].text):
        data_lines.pop()

    # The last comment above them may be the header, and so helps to detect the delimiter.
    texts = [line.text for line in data_lines]
    comments = _uncommented_above(lines, data_lines[0].number) if data_lines else []
    if comments and not re.search(r"\d", comments[-1]):
        texts.insert(0, comments[-1])
    delimiter = delimiter_of(path, texts, min_numbers)

    rows = []
    for line in data_lines:
        cells = cells_of(line.text, delimiter)
        rows.append(_CutLine(line.number, cells, numeric_columns(cells)))
    return rows, delimiter


def _columns_of_body(path: Path, rows: list[_CutLine], min_numbers: int) -> tuple[int, ...]:
    """Return the indices of the cells in which every row of the body must have a number."""
    # Take the columns that the most rows agree on. Counting backwards gives a tie to the last rows.
    counts = Counter(row.numeric for row in reversed(rows) if len(row.numeric) >= min_numbers)
    if not counts:
        raise InputError(
            f"{path} has no rows of {min_numbers} or more numbers; give one a microphone"
        )
    columns, _ = counts.most_common(1)[0]
    usual_rows = [row for row in rows if row.numeric == columns]

    # A column that has numbers in some rows and nothing in the rest is not text. It is included,
    # so that its gaps are reported.
    wider = [numeric for numeric in counts if set(columns) < set(numeric)]
    extra_columns = {index for numeric in wider for index in numeric} - set(columns)
    for extra in sorted(extra_columns):
        cells = [row.cells[extra] for row in usual_rows if extra < len(row.cells)]
        if all(not cell or _MISSING.fullmatch(cell) for cell in cells):
            return tuple(sorted({*columns, extra}))
    return columns


def _is_meant_as_data(row: _CutLine, body: list[_CutLine], columns: tuple[int, ...]) -> bool:
    """Return whether a line that lacks some numbers is a faulty row, and no title or footer."""
    first_number = body[0].number
    last_number = body[-1].number
    has_body_width = len(row.cells) == len(body[0].cells)

    # A line inside the body is a row. The exception is a single cell in a table of several
    # columns, which may be a subheading.
    is_inside_body = first_number < row.number < last_number
    if is_inside_body and (len(row.cells) > 1 or len(columns) == 1):
        return True

    # Anywhere, a row may have all its values marked as missing, or its only value mistyped.
    if has_body_width and all(_MISSING.fullmatch(row.cells[index]) for index in columns):
        return True
    if has_body_width and len(row.cells) == 1 and _MISTYPED_NUMBER.fullmatch(row.cells[0]):
        return True

    # Otherwise it must look like a row, and have a number in one of the body's columns.
    is_all_numbers = len(row.cells) > 1 and len(row.numeric) == len(row.cells)
    looks_like_a_row = has_body_width or row.number > first_number or is_all_numbers
    return looks_like_a_row and bool(set(row.numeric) & set(columns))


def _checked_body(
    path: Path, rows: list[_CutLine], columns: tuple[int, ...], delimiter: str
) -> list[_CutLine]:
    """Return the rows that have a number in each of the ``columns``. Refuse a row with a gap."""
    body = [row for row in rows if set(columns) <= set(row.numeric)]
    for row in rows:
        is_complete = set(columns) <= set(row.numeric)
        if not is_complete and _is_meant_as_data(row, body, columns):
            raise InputError(
                f"line {row.number} of {path} lacks a number ({delimiter.join(row.cells):.60}); "
                "complete or remove it"
            )

    # If commas are the delimiter, a decimal comma gives its row one number more than the others.
    if delimiter == ",":
        first_row = body[0]
        for row in body:
            if row.numeric != first_row.numeric and len(row.cells) != len(first_row.cells):
                raise InputError(
                    f"lines {first_row.number} and {row.number} of {path} have different numbers "
                    "of columns; make them agree, and use semicolons with decimal commas"
                )
    return body


def _check_decimals(path: Path, body: list[_CutLine], columns: tuple[int, ...]) -> None:
    """Refuse a mix of decimal commas and points, in which "1,234" may mean over a thousand."""
    example_by_mark: dict[str, str] = {}
    for row in body:
        for index in columns:
            # A number's last mark is its decimal one.
            cell = row.cells[index]
            marks = re.findall("[.,]", cell)
            if marks:
                example_by_mark.setdefault(marks[-1], f"{cell} on line {row.number}")
    if len(example_by_mark) > 1:
        examples = " and ".join(example_by_mark.values())
        raise InputError(f"{path} mixes decimal marks ({examples}); use one, and group no digits")


def _filled_width(cells: list[str]) -> int:
    """Return the number of cells up to and including the last one that is not empty."""
    return max((index + 1 for index, cell in enumerate(cells) if cell), default=0)


def _aligned_cells(
    line: str, first_row: _CutLine, columns: tuple[int, ...], delimiter: str
) -> list[str]:
    """Return the cells of a line above the body, lined up with those of the body's first row."""
    # Split a name such as "posX" into two words, while its capital still shows where.
    if delimiter != " ":
        line = re.sub(r"(?<=[a-z])(?=[XYZ])", " ", line)
    cells = cells_of(line, delimiter)
    width = len(first_row.cells)

    # The language R writes no header over its row names, which are text or count the rows.
    starts_with_text = 0 not in columns
    has_row_names = delimiter != "," and (starts_with_text or first_row.cells[0] in ("0", "1"))
    is_one_short = len(cells) > 1 and len(cells) == width - 1
    ends_with_number = columns[-1] == width - 1
    if has_row_names and is_one_short and ends_with_number and all(cells):
        return ["", *cells]

    # With spaces as the delimiter, a first column of names may have a header of two words.
    if delimiter == " " and len(cells) == width + 1 and starts_with_text:
        return [" ".join(cells[:2]), *cells[2:]]
    return cells


def _is_header(
    cells: list[str], first_row: _CutLine, columns: tuple[int, ...], delimiter: str
) -> bool:
    """Return whether the aligned cells of a line name the body's numeric ``columns``."""
    # Each numeric column needs a name, except that the first of several may be an index without
    # one.
    if len(cells) <= columns[-1]:
        return False
    needing_names = [index for index in columns if index > 0 or len(columns) < 2]
    if not all(cells[index] for index in needing_names):
        return False

    # A decimal comma that was taken for a delimiter makes the rows wider than their header.
    may_have_decimal_commas = delimiter == "," and "." not in "".join(first_row.cells)
    if may_have_decimal_commas and len(cells) < _filled_width(first_row.cells):
        return False
    spare_cells = 0 if delimiter == " " else _SPARE_HEADER_CELLS
    return _filled_width(cells) <= len(first_row.cells) + spare_cells


def _headers_and_title(
    lines_above: list[str], first_row: _CutLine, columns: tuple[int, ...], delimiter: str
) -> tuple[list[str], str]:
    """Return a header for each of the first row's cells and for the spare ones, and the title."""
    headers = [""] * (len(first_row.cells) + _SPARE_HEADER_CELLS)
    title = ""
    for line in lines_above:
        cells = _aligned_cells(line, first_row, columns, delimiter)
        if _is_header(cells, first_row, columns, delimiter):
            # Several header lines, such as names above units, are joined column by column.
            padded = cells + [""] * len(headers)
            headers = [
                f"{header} {cell.lower()}" for header, cell in zip(headers, padded, strict=False)
            ]
        else:
            title += f" {line.lower()}"
    return [header.strip() for header in headers], title


def _check_header_width(path: Path, line: str, first_row: _CutLine, delimiter: str) -> None:
    """Refuse a line that did not fit as a header, although it is a row of short names."""
    names = cells_of(line, delimiter)
    if len(names) <= 1 or not all(names):
        return
    are_short = max(map(len, names)) < _MAX_HEADER_LENGTH
    if are_short and not re.search(r"\d", line):
        raise InputError(
            f"{path} has {len(names)} columns in its header and {len(first_row.cells)} on line "
            f"{first_row.number}; make them agree, and use semicolons with decimal commas"
        )


def _text_columns(
    path: Path, body: list[_CutLine], columns: tuple[int, ...], headers: list[str]
) -> list[TextColumn]:
    """Return the body's other columns. Refuse one that is numbers with an unknown unit."""
    text_columns = []
    for index, header in enumerate(headers):
        if index in columns:
            continue
        cells = [row.cells[index] if index < len(row.cells) else "" for row in body]
        if not header and all(map(_NUMBER_WITH_WORD.fullmatch, cells)):
            raise InputError(f"{path} has an unknown unit in '{cells[0]}'; remove or convert it")
        text_columns.append(TextColumn(header, cells))
    return text_columns


def parse_table(path: Path, text: str, min_numbers: int) -> Table:
    """Return the table in a text. Refuse one that has gaps, or that could be read in two ways.

    Args:
        path: The file that the text is from, for messages.
        text: All of that file's text.
        min_numbers: How many numbers a line must have to be a row of the table.
    """
    # Find the body.
    lines = _lines_with_content(path, text)
    rows, delimiter = _cut_lines(path, lines, min_numbers)
    columns = _columns_of_body(path, rows, min_numbers)
    body = _checked_body(path, rows, columns, delimiter)
    _check_decimals(path, body, columns)

    # All that stands above it, even in a comment, is either a header or the title.
    first_row = body[0]
    lines_above = _uncommented_above(lines, first_row.number)
    headers, title = _headers_and_title(lines_above, first_row, columns, delimiter)
    if lines_above and not any(headers) and delimiter != " ":
        _check_header_width(path, lines_above[-1], first_row, delimiter)
    text_columns = _text_columns(path, body, columns, headers)

    # Split each numeric cell into its number and its unit. All of these cells do hold a number.
    numbers = []
    cell_units = []
    for index in columns:
        quantities = [quantity(row.cells[index]) or (0, "") for row in body]
        numbers.append([number for number, _ in quantities])
        cell_units.append([unit for _, unit in quantities])
    values = np.array(numbers, float).T
    numeric_headers = [headers[index] for index in columns]
    return Table(path, values, cell_units, numeric_headers, title, text_columns)
