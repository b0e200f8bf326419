"""Imports TensorFlow and Keras without their start-up log.

Set ``TF_CPP_MIN_LOG_LEVEL=0`` to see that log, for instance to learn why a GPU is not found.
"""

import contextlib
import gc
import logging
import os
import sys
import tempfile
from collections.abc import Iterator

_QUIET = os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3") == "3"
# TensorFlow leaves oneDNN off on many x86 processors where it speeds the convolutions up.
os.environ.setdefault("TF_ENABLE_ONEDNN_OPTS", "1")
# Otherwise TensorFlow takes all of a GPU's memory at once.
os.environ.setdefault("TF_FORCE_GPU_ALLOW_GROWTH", "true")
os.environ.setdefault("KERAS_BACKEND", "tensorflow")


@contextlib.contextmanager
def _muted_stderr() -> Iterator[None]:
    """Some lines are written before the log level is read, straight to the file descriptor."""
    sys.stderr.flush()
    saved = os.dup(2)
    with tempfile.TemporaryFile() as sink:
        os.dup2(sink.fileno(), 2)
        try:
            yield
        finally:
            os.dup2(saved, 2)
            os.close(saved)


@contextlib.contextmanager
def _without_collection() -> Iterator[None]:
    """The import makes millions of objects that all stay, so looking for garbage only slows it."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


with _without_collection(), _muted_stderr() if _QUIET and sys.stderr else contextlib.nullcontext():
    import keras
    import tensorflow as tf

if _QUIET:
    tf.get_logger().setLevel(logging.ERROR)
    logging.getLogger("absl").setLevel(logging.ERROR)

__all__ = ["keras", "tf"]
