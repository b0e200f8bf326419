"""Writing files and folders so that they appear whole or not at all.

An output is written under a hidden name, its draft, and is renamed once it is complete. A failure
to create or write an output is reported as an ``InputError``.
"""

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

#: A spreadsheet runs a cell as a formula if it starts with one of these.
_FORMULA_STARTS = ("=", "+", "-", "@")


def file_error(action: str, path: Path | str, error: OSError) -> InputError:
    """Return the error that explains why the file system refused an operation.

    Args:
        action: The verb for what was tried, such as "write" or "create".
        path: The file or folder on which it was tried.
        error: What the system raised.
    """
    remedy = "a shorter name" if error.errno == errno.ENAMETOOLONG else "another place"
    return InputError(f"cannot {action} {path}: {error.strerror or error}; choose {remedy}")


def check_reachable(path: Path) -> None:
    """Refuse an output that cannot even be looked for, as when its name is too long.

    Args:
        path: The output, which need not exist.
    """
    try:
        path.stat()
    except (FileNotFoundError, NotADirectoryError):
        return
    except OSError as error:
        raise file_error("write", path, error) from None


def check_writable(
    path: Path,
    overwrite: bool = False,
    suffixes: tuple[str, ...] = (),
    inputs: Iterable[Path | None] = (),
) -> None:
    """Refuse, before any work is done, a path that is taken, or has no folder or known suffix.

    Within a ``claims.run`` the path is also claimed, so that no other run can write it.

    Args:
        path: The file to be written.
        overwrite: Whether a file that exists may be replaced.
        suffixes: The allowed suffixes in lower case, such as ".json". If empty, any is allowed.
        inputs: The files that the run reads, which are never replaced. A None is skipped.
    """
    if suffixes and path.suffix.lower() not in suffixes:
        raise InputError(f"cannot tell a format from {path}; end it in {' or '.join(suffixes)}")
    check_reachable(path)
    if any(file is not None and file.resolve() == path.resolve() for file in inputs):
        raise InputError(f"{path} is one of the inputs; choose another name for the output")
    if not path.parent.is_dir():
        raise InputError(f"there is no folder {path.parent}; create it or choose another path")
    if path.is_dir():
        raise InputError(f"{path} is a folder; give the name of a file")

    # The claim comes first, so that no other run can make the file after it was looked for.
    claims.claim(path)
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists; choose another name, or replace it with --force")


def make_folder(path: Path) -> None:
    """Create a folder and its parents, where they are missing.

    Args:
        path: The innermost folder, which may exist already.
    """
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise file_error("create", path, error) from None


@contextlib.contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a hidden name beside an output, and rename it to the output if the block succeeds.

    The block may make a file or a folder. A folder never replaces one that holds anything.

    Args:
        path: The name that the finished output gets.
    """
    with claims.claimed(path):
        draft = claims.draft_of(path)
        try:
            yield draft
            draft.replace(path)
        except OSError as error:
            raise file_error("write", path, error) from None
        finally:
            claims.remove(draft)


def write_text(path: Path, text: str) -> None:
    """Write a UTF-8 text file, which appears whole or not at all.

    Args:
        path: The file, which is replaced if it exists.
        text: Its content. Line ends are written as they are, and what UTF-8 lacks is escaped.
    """
    with atomic(path) as draft:
        draft.write_text(text, encoding="utf-8", errors="backslashreplace", newline="")


def to_json(document: Any) -> str:
    """Return a document as strict, indented JSON that ends in a line break.

    Args:
        document: Nested dicts, lists and scalars. NaN or infinity in it raises ``ValueError``.
    """
    return json.dumps(document, indent=1, allow_nan=False) + "\n"


def _escape_formula(cell: Any) -> Any:
    """Return a cell, with an apostrophe before it if a spreadsheet would run it as a formula."""
    is_formula = isinstance(cell, str) and cell.lstrip().startswith(_FORMULA_STARTS)
    return f"'{cell}" if is_formula else cell


def write_csv(path: Path, header: Iterable[str], rows: Iterable[Iterable[Any]]) -> None:
    """Write a CSV file, which appears whole or not at all.

    Text that a spreadsheet would run as a formula gets a leading apostrophe.

    Args:
        path: The file, which is replaced if it exists.
        header: The name of each column.
        rows: The cells of each row, as text or numbers.
    """
    # The writer quotes a cell only for the characters in its line terminator. So it is given both
    # CR and LF, and each line's ending is changed to LF afterwards.
    lines = []
    for row in (header, *rows):
        line = io.StringIO()
        writer = csv.writer(line, lineterminator="\r\n")
        writer.writerow(map(_escape_formula, row))
        lines.append(line.getvalue().removesuffix("\r\n") + "\n")
    write_text(path, "".join(lines))
