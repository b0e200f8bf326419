"""Keeping a native library's log off the user's terminal.

Libraries such as TensorFlow write to the standard error from C++, where replacing ``sys.stderr``
has no effect.
"""

import contextlib
import os
import sys
import tempfile
from collections.abc import Iterator

#: The file descriptor of the standard error.
_STDERR_DESCRIPTOR = 2
#: The value of ``TF_CPP_MIN_LOG_LEVEL`` at which TensorFlow logs only fatal errors.
_QUIET_LOG_LEVEL = "3"


@contextlib.contextmanager
def native_log_muted() -> Iterator[None]:
    """Drop all that is written to the standard error's file descriptor within a ``with`` block.

    Set ``TF_CPP_MIN_LOG_LEVEL=0`` to see it.
    """
    if not (wants_quiet() and sys.stderr):
        yield
        return

    # Point the descriptor at a temporary file, and keep a copy by which to restore it.
    sys.stderr.flush()
    original_descriptor = os.dup(_STDERR_DESCRIPTOR)
    with tempfile.TemporaryFile() as sink:
        os.dup2(sink.fileno(), _STDERR_DESCRIPTOR)
        try:
            yield
        finally:
            os.dup2(original_descriptor, _STDERR_DESCRIPTOR)
            os.close(original_descriptor)


def wants_quiet() -> bool:
    """Return whether the user has left TensorFlow's log off, as it is by default."""
    return os.environ.get("TF_CPP_MIN_LOG_LEVEL", _QUIET_LOG_LEVEL) == _QUIET_LOG_LEVEL
