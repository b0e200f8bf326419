"""Plain text for people."""

import textwrap

WIDTH = 100


def printable(text: str) -> str:
    """With escapes in the place of control characters and of bytes that are no text."""
    return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in text)


def wrapped(line: str) -> str:
    """Within the terminal's width, with further lines indented."""
    return textwrap.fill(line, WIDTH, subsequent_indent="  ", break_on_hyphens=False)


def columns(header: list[str], rows: list[list[str]], left: int = 1) -> str:
    """Aligned text: so many columns to the ``left``, and the others to the right."""
    widths = [max(map(len, cells)) for cells in zip(header, *rows, strict=True)]
    lines = (
        "  ".join(
            [*map(str.ljust, row[:left], widths), *map(str.rjust, row[left:], widths[left:])]
        ).rstrip()
        for row in (header, *rows)
    )
    return "\n".join(lines)
