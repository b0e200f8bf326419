"""Claiming an output for one run, by a lock on a hidden file beside it.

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

from sfd_keras.common.errors import InputError
from sfd_keras.common.locks import try_lock

_LOCK = ".sfd-lock."
_DRAFT = ".sfd-draft-"
#: The name that is claimed inside a folder, to claim all of it.
_WHOLE_FOLDER = ".sfd-folder"
#: A name of up to so many bytes fits any usual file system with a draft's prefix before it.
_LONGEST_LABEL = 120
#: The writers tell a format by a suffix of at most so many characters.
_LONGEST_SUFFIX = 8
#: Another run's sweep holds a lock for an instant, so a refusal is tried again after so long.
_RETRY_SECONDS = 0.05
#: The current run's claims, and what frees them when it ends.
_RUN: ContextVar[tuple[set[Path], contextlib.ExitStack] | None] = ContextVar("run", default=None)


def _label(path: Path) -> str:
    """Return what stands for a path in the names of its lock and drafts. The suffix is kept."""
    name = os.fsencode(path.name)
    if len(name) <= _LONGEST_LABEL:
        return path.name
    return hashlib.sha256(name).hexdigest() + path.suffix[:_LONGEST_SUFFIX]


def remove(path: Path) -> None:
    """Delete a file or a folder, if it is there."""
    shutil.rmtree(path, ignore_errors=True)
    with contextlib.suppress(OSError):
        path.unlink()


def draft_of(path: Path) -> Path:
    """A hidden name beside a path that is claimed, with the same suffix."""
    return path.with_name(f"{_DRAFT}{secrets.token_hex(4)}.{_label(path)}")


def _sweep(folder: Path, own_label: str) -> None:
    """Remove the drafts and locks in a folder that no run holds, and the caller's old drafts."""
    for path in folder.glob(".sfd-*.*"):
        label = path.name[1:].split(".", 1)[1]
        is_draft = path.name.startswith(_DRAFT)
        if label == own_label:
            if is_draft:
                remove(path)
        elif is_draft or path.name.startswith(_LOCK):
            with contextlib.suppress(OSError):
                lock = try_lock(folder / f"{_LOCK}{label}")
                if lock and lock.is_exclusive:
                    if is_draft:
                        remove(path)
                    lock.release()


@contextlib.contextmanager
def claimed(path: Path) -> Iterator[None]:
    """Hold a path for the block, unless the current run has it already."""
    path, run = path.parent.resolve() / path.name, _RUN.get()
    if run and path in run[0]:
        yield
        return
    output = path.parent if path.name == _WHOLE_FOLDER else path
    lock_path = path.with_name(f"{_LOCK}{_label(path)}")

    # Take the lock, and with it clear away what killed runs have left.
    try:
        lock = try_lock(lock_path)
        if lock is None:
            time.sleep(_RETRY_SECONDS)
            lock = try_lock(lock_path)
    except OSError as error:
        raise InputError(f"cannot write {output}: {error.strerror}; choose another place") from None
    if lock is None:
        raise InputError(f"another run is writing {output}; wait for it, or choose another name")
    try:
        if lock.is_exclusive:
            _sweep(path.parent, _label(path))
        yield
    finally:
        lock.release()


def claim(path: Path) -> None:
    """Hold a path until the current ``run`` ends."""
    if current := _RUN.get():
        held, stack = current
        stack.enter_context(claimed(path))
        held.add(path.parent.resolve() / path.name)


def claim_folder(folder: Path) -> None:
    """Hold a folder that exists until the current ``run`` ends.

    The lock lies inside the folder, since its parent may be read-only.
    """
    claim(folder / _WHOLE_FOLDER)


def at_end(action: Callable[[], None]) -> None:
    """Call ``action`` when the current ``run`` ends, after all later claims have been freed."""
    if current := _RUN.get():
        _, stack = current
        stack.callback(action)


@contextlib.contextmanager
def run() -> Iterator[None]:
    """A block, or as a decorator a function, whose claims last until it ends."""
    if _RUN.get():
        yield
        return
    with contextlib.ExitStack() as stack:
        stack.callback(_RUN.reset, _RUN.set((set(), stack)))
        yield
