"""A lock on a file, which the system frees when its process ends in any way.

The ``filelock`` package does not serve here. It leaves its files behind, cannot open another
user's, and fails on network shares that refuse ``flock`` with anything but ENOSYS.
"""

import contextlib
import errno
import os
import sys
from pathlib import Path
from typing import NamedTuple

#: A new lock's file may be read and written by every user, as far as the umask allows.
_LOCK_FILE_MODE = 0o666


class Lock(NamedTuple):
    """A lock that has been taken, or the permission to go on where no lock can be had."""

    #: The lock's own file, and not the output that it guards.
    path: Path
    #: The open file. It is None where no lock can be had, and another run may then be at work too.
    descriptor: int | None

    @property
    def is_exclusive(self) -> bool:
        """Whether it is certain that no other run holds the lock."""
        return self.descriptor is not None

    def release(self) -> None:
        """Free the lock, and delete its file if that is permitted."""
        if self.descriptor is None:
            return
        # Windows cannot delete an open file. Elsewhere only its holder may safely delete it.
        if sys.platform == "win32":
            os.close(self.descriptor)
        with contextlib.suppress(OSError):
            self.path.unlink()
        if sys.platform != "win32":
            os.close(self.descriptor)


def _create(path: Path) -> int:
    """Return the descriptor of a new file. Raise ``FileExistsError`` if there is one already."""
    return os.open(path, os.O_CREAT | os.O_EXCL | os.O_WRONLY, _LOCK_FILE_MODE)


def _open_existing(path: Path) -> int | None:
    """Return the descriptor of a lock's file, or None if this user may not even read it."""
    # NFS locks only a file that is open for writing. A local disk needs no more than reading.
    for access in (os.O_WRONLY, os.O_RDONLY):
        with contextlib.suppress(PermissionError):
            return os.open(path, access | os.O_NOFOLLOW)
    return None


def try_lock(path: Path) -> Lock | None:
    """Take a lock without waiting for it.

    Args:
        path: The lock's own file, which is created if it is missing.

    Returns:
        The lock, or None if another run holds it. The lock is not exclusive if the file system
        has no locks, or if this user may not open the file.
    """
    # On Windows the open file is itself the lock, since it cannot be deleted while it is open.
    if sys.platform == "win32":
        try:
            path.unlink(missing_ok=True)
            return Lock(path, _create(path))
        except (PermissionError, FileExistsError):
            return None
    import fcntl

    while True:
        # Open the file, which a killed run of any user may have left.
        descriptor: int | None
        try:
            descriptor = _create(path)
            is_new = True
        except FileExistsError:
            is_new = False
            try:
                descriptor = _open_existing(path)
            except FileNotFoundError:
                continue
        if descriptor is None:
            return Lock(path, None)

        # A refusal means that another run holds the lock, or that the file system has no locks.
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            os.close(descriptor)
            if error.errno in (errno.EAGAIN, errno.EACCES):
                return None
            if is_new:
                path.unlink(missing_ok=True)
            return Lock(path, None)

        # Start again if the last holder has deleted the file meanwhile.
        with contextlib.suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(descriptor), path.stat()):
                return Lock(path, descriptor)
        os.close(descriptor)
