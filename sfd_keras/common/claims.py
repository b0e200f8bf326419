"""Claiming an output for one run, by a lock on a hidden file beside it.

The system frees a lock when its process ends in any way, so a killed run blocks nobody. What it
left unfinished is removed by the next run that writes in that folder.
"""

import contextlib
import errno
import os
import secrets
import shutil
import sys
import time
from collections.abc import Iterator
from contextvars import ContextVar
from pathlib import Path

from sfd_keras.common.errors import InputError

_LOCK, _DRAFT = ".sfd-lock.", ".sfd-draft-"
#: The current run's claims, and what frees them when it ends.
_RUN: ContextVar[tuple[set[Path], contextlib.ExitStack] | None] = ContextVar("run", default=None)


def _try_lock(lock: Path) -> int | None:
    """An open descriptor that holds the lock; None if another one does."""
    if sys.platform == "win32":  # which cannot delete a file that is open
        try:
            lock.unlink(missing_ok=True)
            return os.open(lock, os.O_CREAT | os.O_EXCL | os.O_WRONLY)
        except (PermissionError, FileExistsError):
            return None
    import fcntl

    while True:
        descriptor = os.open(lock, os.O_CREAT | os.O_WRONLY, 0o666)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno in (errno.EAGAIN, errno.EACCES):
                os.close(descriptor)
                return None
            return descriptor  # this file system has no locks
        with contextlib.suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(descriptor), lock.stat()):
                return descriptor
        os.close(descriptor)  # its last holder deleted it meanwhile


def _unlock(lock: Path, descriptor: int) -> None:
    if sys.platform == "win32":
        os.close(descriptor)
    with contextlib.suppress(OSError):
        lock.unlink()
    if sys.platform != "win32":
        os.close(descriptor)


def remove(path: Path) -> None:
    """Delete a file or a folder, if it is there."""
    shutil.rmtree(path, ignore_errors=True)
    with contextlib.suppress(OSError):
        path.unlink()


def draft_of(path: Path) -> Path:
    """A hidden name beside a path that is claimed, with the same suffix."""
    return path.with_name(f"{_DRAFT}{secrets.token_hex(4)}.{path.name}")


def _sweep(folder: Path, own: str) -> None:
    """Remove the drafts and locks in a folder that no run holds, and the drafts of ``own``."""
    for path in folder.glob(".sfd-*.*"):
        name = path.name[1:].split(".", 1)[1]
        if name == own and path.name.startswith(_DRAFT):
            remove(path)
        elif name != own and path.name.startswith((_DRAFT, _LOCK)):
            lock = folder / f"{_LOCK}{name}"
            with contextlib.suppress(OSError):
                if (descriptor := _try_lock(lock)) is not None:
                    if path != lock:
                        remove(path)
                    _unlock(lock, descriptor)


@contextlib.contextmanager
def claimed(path: Path) -> Iterator[None]:
    """Hold a path for the block, unless the current run has it already."""
    path, run = path.parent.resolve() / path.name, _RUN.get()
    if run and path in run[0]:
        yield
        return
    lock = path.with_name(f"{_LOCK}{path.name}")
    try:
        # Another run's sweep holds a lock for an instant, so a refusal is tried again.
        descriptor = _try_lock(lock)
        if descriptor is None:
            time.sleep(0.05)
            descriptor = _try_lock(lock)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}; choose another place") from None
    if descriptor is None:
        raise InputError(f"another run is writing {path}; wait for it, or choose another name")
    try:
        _sweep(path.parent, path.name)
        yield
    finally:
        _unlock(lock, descriptor)


def claim(path: Path) -> None:
    """Hold a path until the current ``run`` ends."""
    if current := _RUN.get():
        held, stack = current
        stack.enter_context(claimed(path))
        held.add(path.parent.resolve() / path.name)


@contextlib.contextmanager
def run() -> Iterator[None]:
    """A block, or as a decorator a function, whose claims last until it ends."""
    if _RUN.get():
        yield
        return
    with contextlib.ExitStack() as stack:
        stack.callback(_RUN.reset, _RUN.set((set(), stack)))
        yield
