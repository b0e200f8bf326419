"""Claiming an output for one run, by a lock on a hidden file beside it.

A *run* is one command, or one call of a public function. To *claim* a path is to lock it, so that
no other run writes there. A *draft* is the hidden file or folder in which an output is written
before it gets its name. A path's *label* stands for it in the names of its lock and its drafts.

A killed run blocks nobody, and what it left unfinished is removed by the next run that writes in
that folder. Where no lock can be had, the work goes on without one, and nothing is removed.
"""

import contextlib
import hashlib
import os
import secrets
import shutil
import time
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from pathlib import Path
from typing import NamedTuple

from sfd_keras.common.errors import InputError
from sfd_keras.common.locks import Lock, try_lock

#: The name of a lock is this, followed by the label.
_LOCK_PREFIX = ".sfd-lock."
#: The name of a draft is this, followed by a random tag, a dot and the label.
_DRAFT_PREFIX = ".sfd-draft-"
#: The number of random bytes in a draft's tag, which keeps two drafts of a path apart.
_DRAFT_TAG_BYTES = 4
#: The name that is claimed inside a folder, to claim all of it.
_WHOLE_FOLDER = ".sfd-folder"
#: The limit in bytes on a name that is its own label. With a draft's prefix it must still fit any
#: usual file system, so a longer name is hashed.
_LONGEST_LABEL = 120
#: The limit on the characters of the suffix that a hashed label keeps, to show the file's format.
_LONGEST_SUFFIX = 8
#: The wait before a refused lock is tried again. Another run's ``_sweep`` may hold it briefly.
_RETRY_SECONDS = 0.05


class _RunClaims(NamedTuple):
    """What one run holds until it ends."""

    paths: set[Path]  #: The claimed paths, with their folders resolved.
    cleanup: contextlib.ExitStack  #: It frees the claims when the run ends, the latest first.


#: The claims of the current run, or None outside any run.
_CURRENT_RUN: ContextVar[_RunClaims | None] = ContextVar("run", default=None)


def _label(path: Path) -> str:
    """Return what stands for a path in the names of its lock and drafts. The suffix is kept."""
    name = os.fsencode(path.name)
    if len(name) <= _LONGEST_LABEL:
        return path.name
    return hashlib.sha256(name).hexdigest() + path.suffix[:_LONGEST_SUFFIX]


def remove(path: Path) -> None:
    """Delete a file or a folder, if it is there. A failure to delete it is ignored.

    Args:
        path: A file, or a folder that is deleted with all its contents.
    """
    shutil.rmtree(path, ignore_errors=True)
    with contextlib.suppress(OSError):
        path.unlink()


def draft_of(path: Path) -> Path:
    """Return a new hidden name beside an output, with the same suffix.

    Args:
        path: The output. It must be claimed, or another run may remove its draft.
    """
    tag = secrets.token_hex(_DRAFT_TAG_BYTES)
    return path.with_name(f"{_DRAFT_PREFIX}{tag}.{_label(path)}")


def _sweep(folder: Path, claimed_label: str) -> None:
    """Remove the drafts and locks in a folder that no run holds, and the caller's old drafts.

    Args:
        folder: The folder of the path that the caller has just claimed.
        claimed_label: The label of that path.
    """
    for path in folder.glob(".sfd-*.*"):
        # The label follows the first dot after the leading one.
        label = path.name[1:].split(".", 1)[1]
        is_draft = path.name.startswith(_DRAFT_PREFIX)
        if label == claimed_label:
            if is_draft:
                remove(path)
        elif is_draft or path.name.startswith(_LOCK_PREFIX):
            # A lock that can be taken belongs to no living run. Releasing it deletes its file.
            with contextlib.suppress(OSError):
                lock = try_lock(folder / f"{_LOCK_PREFIX}{label}")
                if lock and lock.is_exclusive:
                    if is_draft:
                        remove(path)
                    lock.release()


def _take_lock(path: Path) -> Lock:
    """Return the lock on a path. Raise ``InputError`` if it is held, or cannot be created."""
    # The messages name what the user asked for, which may be the whole folder.
    output = path.parent if path.name == _WHOLE_FOLDER else path
    lock_path = path.with_name(f"{_LOCK_PREFIX}{_label(path)}")
    try:
        lock = try_lock(lock_path)
        if lock is None:
            time.sleep(_RETRY_SECONDS)
            lock = try_lock(lock_path)
    except OSError as error:
        raise InputError(f"cannot write {output}: {error.strerror}; choose another place") from None
    if lock is None:
        raise InputError(f"another run is writing {output}; wait for it, or choose another name")
    return lock


@contextlib.contextmanager
def claimed(path: Path) -> Iterator[None]:
    """Hold a path for the length of a ``with`` block, unless the current run has it already.

    Args:
        path: The output to be written. Its folder must exist.

    Raises:
        InputError: If another run holds the path, or its folder cannot be written to.
    """
    path = path.parent.resolve() / path.name
    current_run = _CURRENT_RUN.get()
    if current_run and path in current_run.paths:
        yield
        return

    # Take the lock, and with it clear away what killed runs have left.
    lock = _take_lock(path)
    try:
        if lock.is_exclusive:
            _sweep(path.parent, _label(path))
        yield
    finally:
        lock.release()


def claim(path: Path) -> None:
    """Hold a path until the current ``run`` ends. Outside a run, do nothing.

    Args:
        path: The output to be written. Its folder must exist.
    """
    current_run = _CURRENT_RUN.get()
    if current_run:
        current_run.cleanup.enter_context(claimed(path))
        current_run.paths.add(path.parent.resolve() / path.name)


def claim_folder(folder: Path) -> None:
    """Hold a whole folder until the current ``run`` ends.

    The lock lies inside the folder, since its parent may be read-only.

    Args:
        folder: The folder to be written in, which must exist.
    """
    claim(folder / _WHOLE_FOLDER)


def at_end(action: Callable[[], None]) -> None:
    """Call a function when the current ``run`` ends, after all later claims have been freed.

    Args:
        action: The function, which takes no arguments. Outside a run it is never called.
    """
    current_run = _CURRENT_RUN.get()
    if current_run:
        current_run.cleanup.callback(action)


@contextlib.contextmanager
def run() -> Iterator[None]:
    """Make a ``with`` block, or a decorated function, one run, whose claims last until it ends.

    A run that starts inside another is a part of the outer one.
    """
    if _CURRENT_RUN.get():
        yield
        return
    with contextlib.ExitStack() as cleanup:
        token = _CURRENT_RUN.set(_RunClaims(set(), cleanup))
        cleanup.callback(_CURRENT_RUN.reset, token)
        yield
