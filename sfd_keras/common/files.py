"""Writing files and folders so that they appear whole or not at all."""

import contextlib
import csv
import errno
import io
import json
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from sfd_keras.common import claims
from sfd_keras.common.errors import InputError


def refusal(action: str, path: Path | str, error: OSError) -> InputError:
    """Return the line for a path on which an ``action``, such as "write", has failed."""
    remedy = "a shorter name" if error.errno == errno.ENAMETOOLONG else "another place"
    return InputError(f"cannot {action} {path}: {error.strerror or error}; choose {remedy}")


def check_reachable(path: Path) -> None:
    """Refuse an output that cannot even be looked for, as when its name is too long."""
    try:
        path.stat()
    except (FileNotFoundError, NotADirectoryError):
        return
    except OSError as error:
        raise refusal("write", path, error) from None


def check_writable(
    path: Path,
    overwrite: bool = False,
    suffixes: tuple[str, ...] = (),
    inputs: Iterable[Path | None] = (),
) -> None:
    """Refuse, before any work is done, a path that is taken, or has no folder or known suffix.

    Within a ``claims.run`` the path is then this run's alone.
    """
    if suffixes and path.suffix.lower() not in suffixes:
        raise InputError(f"cannot tell a format from {path}; end it in {' or '.join(suffixes)}")
    check_reachable(path)
    if any(each is not None and each.resolve() == path.resolve() for each in inputs):
        raise InputError(f"{path} is one of the inputs; choose another name for the output")
    if not path.parent.is_dir():
        raise InputError(f"there is no folder {path.parent}; create it or choose another path")
    if path.is_dir():
        raise InputError(f"{path} is a folder; give the name of a file")
    claims.claim(path)
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists; choose another name, or replace it with --force")


def make_folder(path: Path) -> None:
    """Create ``path`` and its parents where they are missing."""
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise refusal("create", path, error) from None


@contextlib.contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a hidden name beside ``path``, and rename it to ``path`` if the block succeeds.

    The block may make a file or a folder. A folder never replaces one that holds anything.
    """
    with claims.claimed(path):
        temporary = claims.draft_of(path)
        try:
            yield temporary
            temporary.replace(path)
        except OSError as error:
            raise refusal("write", path, error) from None
        finally:
            claims.remove(temporary)


def write_text(path: Path, text: str) -> None:
    """Write UTF-8 text atomically."""
    with atomic(path) as temporary:
        temporary.write_text(text, encoding="utf-8", errors="backslashreplace", newline="")


def to_json(document: Any) -> str:
    """Strict JSON: NaN and Infinity are an error, not tokens."""
    return json.dumps(document, indent=1, allow_nan=False) + "\n"


def write_csv(path: Path, header: Iterable[str], rows: Iterable[Iterable[Any]]) -> None:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""

    def inert(cell: Any) -> Any:
        is_formula = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
        return f"'{cell}" if is_formula else cell

    # The writer quotes a cell only for the line breaks in its own terminator, so that has both.
    lines = []
    for row in (header, *rows):
        line = io.StringIO()
        csv.writer(line, lineterminator="\r\n").writerow(map(inert, row))
        lines.append(line.getvalue().removesuffix("\r\n") + "\n")
    write_text(path, "".join(lines))
