"""Running a stored model's layers on NumPy arrays.

LiteRT starts in some 30 ms, where TensorFlow takes six seconds. So TensorFlow runs only a model
whose Keras file has been changed since its file for LiteRT was written.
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


class Named(NamedTuple):
    """What a result says of the networks that made it."""

    name: str
    remarks: tuple[str, ...] = ()

    @classmethod
    def of(cls, model: AudioModel) -> "Named":
        """Return that of a stored model."""
        return cls(str(model), model.remarks)


def _signature(interpreter: Any, name: str, lock: threading.Lock) -> Callable[[Tensors], Tensors]:
    runner = interpreter.get_signature_runner(name)
    wanted = list(runner.get_input_details())

    def run(arrays: Tensors) -> Tensors:
        inputs = {key: np.ascontiguousarray(arrays[key], np.float32) for key in wanted}
        # An interpreter has one set of buffers, so threads take turns.
        with lock:
            return dict(runner(**inputs))

    return run


def in_lite(folder: Path) -> Networks:
    """Return the layers of the file for LiteRT in a model's folder."""
    from ai_edge_litert.interpreter import Interpreter

    with native_log_muted():
        interpreter = Interpreter(model_content=(folder / LITE_FILE).read_bytes(), num_threads=1)
        interpreter.allocate_tensors()
    lock = threading.Lock()
    return Networks(*(_signature(interpreter, name, lock) for name in Networks._fields))


@functools.lru_cache(maxsize=4)
def _loaded(folder: Path, _created: str, checksum: str) -> Networks:
    if checksum == checksum_of(folder):
        return in_lite(folder)
    from sfd_keras.networks.audio.inference import load_audio, on_arrays  # imports TensorFlow

    return on_arrays(load_audio(folder))


def networks_of(model: AudioModel) -> Networks:
    """Return a stored model's layers as functions on arrays. It is loaded only once."""
    return _loaded(model.folder.resolve(), model.card.created, model.card.checksum)
