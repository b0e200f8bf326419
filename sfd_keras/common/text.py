"""Laying out plain text for the terminal: escaping it, wrapping it and aligning it in columns."""

import textwrap

#: The number of characters at which lines on the terminal are wrapped.
WIDTH = 100


def printable(text: str) -> str:
    """Return text with escapes in the place of control characters and of bytes that are no text.

    Args:
        text: Text from outside the program, such as a file's name.
    """
    # ``ascii`` puts quotes around the escape, which the slice takes off.
    return "".join(
        character if character.isprintable() else ascii(character)[1:-1] for character in text
    )


def wrapped(line: str) -> str:
    """Return a line broken into lines of at most ``WIDTH``, with all but the first indented.

    Args:
        line: The text. It is not broken at hyphens, so an option's name stays whole.
    """
    return textwrap.fill(line, WIDTH, subsequent_indent="  ", break_on_hyphens=False)


def aligned_table(header: list[str], rows: list[list[str]], left: int = 1) -> str:
    """Return a table as text in aligned columns, with no line break at its end.

    Args:
        header: The title of each column.
        rows: The cells of each row, as many as there are titles.
        left: How many of the first columns are aligned left. The others are aligned right.
    """
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    lines = []
    for row in (header, *rows):
        left_aligned = map(str.ljust, row[:left], widths)
        right_aligned = map(str.rjust, row[left:], widths[left:])
        line = "  ".join([*left_aligned, *right_aligned])
        lines.append(line.rstrip())
    return "\n".join(lines)
