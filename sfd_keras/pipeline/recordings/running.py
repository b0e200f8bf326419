"""Loading the stored networks for recordings as functions on NumPy arrays.

LiteRT, formerly TensorFlow Lite, starts in some 30 ms, where TensorFlow takes six seconds. So
TensorFlow runs a model only if its files no longer have the checksum on its *card*, or stored
description, as when its Keras file has been changed since its file for LiteRT was written.
"""

import functools
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sfd_keras.common.muting import native_log_muted
from sfd_keras.cues.analysis import Networks, Tensors
from sfd_keras.store.audio_models import AudioModel, checksum_of
from sfd_keras.store.card import LITE_FILE

#: The number of models that stay loaded.
_CACHED_MODELS = 4


class ModelLabel(NamedTuple):
    """What a result says of the networks that made it."""

    name: str  #: The stored model's name, or the URL of a served model's version.
    remarks: tuple[str, ...] = ()  #: The warnings about how the model was chosen.

    @classmethod
    def of(cls, model: AudioModel) -> "ModelLabel":
        """Return a stored model's name and remarks.

        Args:
            model: The stored networks for recordings.
        """
        return cls(str(model), model.remarks)


def _signature_function(
    interpreter: Any, name: str, lock: threading.Lock
) -> Callable[[Tensors], Tensors]:
    """Return a function that runs one of a LiteRT interpreter's signatures on named arrays."""
    runner = interpreter.get_signature_runner(name)
    input_names = list(runner.get_input_details())

    def run(arrays: Tensors) -> Tensors:
        """Return the signature's outputs. Arrays that it does not take are passed over."""
        inputs = {key: np.ascontiguousarray(arrays[key], np.float32) for key in input_names}
        # An interpreter has one set of buffers, so threads take turns.
        with lock:
            return dict(runner(**inputs))

    return run


def networks_in_litert(folder: Path) -> Networks:
    """Return a model's networks as functions that LiteRT runs on one thread.

    Args:
        folder: The model's folder, which holds its file for LiteRT.
    """
    from ai_edge_litert.interpreter import Interpreter

    with native_log_muted():
        interpreter = Interpreter(model_content=(folder / LITE_FILE).read_bytes(), num_threads=1)
        interpreter.allocate_tensors()

    # The file has one signature for each field of ``Networks``, under the same name.
    lock = threading.Lock()
    functions = [_signature_function(interpreter, name, lock) for name in Networks._fields]
    return Networks(*functions)


@functools.lru_cache(maxsize=_CACHED_MODELS)
def _cached_networks(folder: Path, _created: str, checksum: str) -> Networks:
    """Return the networks in a folder, given the time of creation and the checksum on its card.

    The time is only a part of the cache's key, so that a new model in the same folder is loaded.
    """
    if checksum == checksum_of(folder):
        return networks_in_litert(folder)
    from sfd_keras.networks.audio.inference import (  # imports TensorFlow
        as_array_functions,
        load_audio,
    )

    return as_array_functions(load_audio(folder))


def networks_of(model: AudioModel) -> Networks:
    """Return a stored model's networks as functions on NumPy arrays. The last few stay loaded.

    Args:
        model: The stored networks for recordings, as ``find_audio`` gives them.
    """
    return _cached_networks(model.folder.resolve(), model.card.created, model.card.checksum)
