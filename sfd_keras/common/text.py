"""Plain text for people."""


def columns(header: list[str], rows: list[list[str]]) -> str:
    """Aligned text: the first column to the left, and the others to the right."""
    widths = [max(map(len, cells)) for cells in zip(header, *rows, strict=True)]
    lines = (
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
        for row in (header, *rows)
    )
    return "\n".join(lines)
