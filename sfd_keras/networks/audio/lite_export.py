"""Converting the networks for recordings to LiteRT, which runs them without TensorFlow."""

import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

from sfd_keras.common.muting import native_log_muted
from sfd_keras.cues.analysis import Tensors
from sfd_keras.cues.features import TAKE_SHAPES, WINDOW_SHAPES
from sfd_keras.graph.runtime import keras, tf
from sfd_keras.networks.audio.model import in_windows
from sfd_keras.store.card import LITE_FILE


def _traced(function: Callable[[Tensors], Tensors], shapes: dict[str, Any]) -> Any:
    """Return a function's graph for float32 inputs with those names and fixed shapes."""
    specs = {name: tf.TensorSpec(shape, name=name) for name, shape in shapes.items()}
    graph = tf.function(lambda **inputs: function(inputs), autograph=False)
    return graph.get_concrete_function(**specs)


def write_lite(network: keras.Model, folder: Path) -> None:
    """Write a model's file for LiteRT, with the signatures ``listen`` and ``decide``.

    Args:
        network: The two stages for recordings.
        folder: The model's folder, which gets the file.
    """
    # The sums that ``listen`` gives are the inputs of ``decide``.
    networks = in_windows(network)
    listen = _traced(networks.listen, {**WINDOW_SHAPES, **TAKE_SHAPES})
    outputs = listen.structured_outputs
    sum_shapes = {name: outputs[name].shape for name in ("separator_sums", "localizer_sums")}
    decide = _traced(networks.decide, {**sum_shapes, **TAKE_SHAPES})

    # The converter takes several signatures only from a SavedModel.
    holder = tf.Module()
    holder.weights = [variable.value for variable in network.variables]
    with tempfile.TemporaryDirectory() as saved_model, native_log_muted():
        tf.saved_model.save(holder, saved_model, {"listen": listen, "decide": decide})
        converted = tf.lite.TFLiteConverter.from_saved_model(saved_model).convert()
    (folder / LITE_FILE).write_bytes(converted)
