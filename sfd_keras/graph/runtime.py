"""Imports TensorFlow and Keras without their start-up log, for all the rest of the package.

Set ``TF_CPP_MIN_LOG_LEVEL=0`` to see that log, for instance to learn why a GPU is not found.
"""

import contextlib
import gc
import logging
import os
from collections.abc import Iterator

from sfd_keras.common.muting import native_log_muted, wants_quiet

# These settings are read during the import, and the user's own come first.
os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
# TensorFlow leaves oneDNN off on many x86 processors where it speeds the convolutions up.
os.environ.setdefault("TF_ENABLE_ONEDNN_OPTS", "1")
# Otherwise TensorFlow takes all of a GPU's memory at once.
os.environ.setdefault("TF_FORCE_GPU_ALLOW_GROWTH", "true")
os.environ.setdefault("KERAS_BACKEND", "tensorflow")


@contextlib.contextmanager
def _without_collection() -> Iterator[None]:
    """Turn the garbage collector off for the length of a ``with`` block.

    The import makes millions of objects that all stay, so looking for garbage only slows it.
    """
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


# Some lines are written before the log level is read.
with _without_collection(), native_log_muted():
    import keras
    import tensorflow as tf
    from tensorflow.core.protobuf.saved_model_pb2 import SavedModel

if wants_quiet():
    tf.get_logger().setLevel(logging.ERROR)
    logging.getLogger("absl").setLevel(logging.ERROR)

__all__ = ["SavedModel", "keras", "tf"]
