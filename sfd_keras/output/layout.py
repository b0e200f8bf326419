"""How a title, tables, warnings and remarks are arranged in the terminal."""

from collections.abc import Iterable

import numpy as np

from sfd_keras.common.text import WIDTH, aligned_table, printable, wrapped

#: A table, as each column's cells by the column's heading. The first column names the rows.
Columns = dict[str, list[str]]
#: This sentence ends the short form of a report.
VERBOSE_HINT = "--verbose tells more."
#: The number of spaces between aligned columns.
_COLUMN_GAP = 2


def capitalised(notes: Iterable[str]) -> list[str]:
    """Return the notes, each with a capital first letter.

    Args:
        notes: Texts that are not empty.
    """
    return [note[0].upper() + note[1:] for note in notes]


def counted(count: int, noun: str) -> str:
    """Return a text such as "1 source" or "2 sources".

    Args:
        count: How many there are.
        noun: What is counted, in the singular. Its plural must end in an added "s".
    """
    ending = "" if count == 1 else "s"
    return f"{count} {noun}{ending}"


def folded(table: Columns) -> list[str]:
    """Return a table as blocks of aligned text that fit the terminal's width.

    The columns that do not fit go on in a further block, which repeats the first column. A block
    has at least two columns, even if they are too wide.

    Args:
        table: The cells, by column. A table of fewer than two columns gives no block.
    """
    blocks = []
    headings = list(table)
    while len(headings) > 1:
        # Take as many columns as fit, but at least one beside the rows' names.
        widths = [max(map(len, [name, *table[name]])) + _COLUMN_GAP for name in headings]
        fitting_count = int(np.searchsorted(np.cumsum(widths), WIDTH + _COLUMN_GAP, "right"))
        block_headings = headings[: max(fitting_count, 2)]

        rows = np.transpose([table[name] for name in block_headings]).tolist()
        blocks.append(aligned_table(block_headings, rows))
        headings = headings[:1] + headings[len(block_headings) :]
    return blocks


def paragraph(lines: Iterable[str]) -> str:
    """Return lines as one text, each made printable and wrapped to the terminal's width.

    Args:
        lines: Texts of any length, which may hold file names with control characters.
    """
    return "\n".join(wrapped(printable(line)) for line in lines)


def joined(blocks: Iterable[str]) -> str:
    """Return blocks of text with a blank line between them, and a line break at the end.

    Args:
        blocks: The texts, from top to bottom. Empty ones are left out.
    """
    return "\n\n".join(filter(None, blocks)) + "\n"


def layout(title: str, tables: list[Columns | str], warnings: list[str], remarks: list[str]) -> str:
    """Return a whole report, with its text wrapped and its tables folded to the terminal's width.

    Args:
        title: The first line.
        tables: The tables, from top to bottom. A text among them is a note on the table above it.
        warnings: What the reader must beware of. Each gets "warning: " before it.
        remarks: The closing lines, such as what was assumed.
    """
    blocks = [wrapped(title)]
    for table in tables:
        if isinstance(table, str):
            blocks.append(wrapped(table))
        else:
            blocks += folded(table)
    blocks.append(paragraph(f"warning: {warning}" for warning in warnings))
    blocks.append(paragraph(remarks))
    return joined(blocks)
