"""Keeping a native library's log off the user's terminal."""

import contextlib
import os
import sys
import tempfile
from collections.abc import Iterator


@contextlib.contextmanager
def native_log_muted() -> Iterator[None]:
    """Drop what is written to the standard error's file descriptor, where Python has no say.

    Set ``TF_CPP_MIN_LOG_LEVEL=0`` to see it.
    """
    if not (wants_quiet() and sys.stderr):
        yield
        return
    sys.stderr.flush()
    saved = os.dup(2)
    with tempfile.TemporaryFile() as sink:
        os.dup2(sink.fileno(), 2)
        try:
            yield
        finally:
            os.dup2(saved, 2)
            os.close(saved)


def wants_quiet() -> bool:
    """Return whether the user has left TensorFlow's log off, as it is by default."""
    return os.environ.get("TF_CPP_MIN_LOG_LEVEL", "3") == "3"
