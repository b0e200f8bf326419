"""Converting the networks for recordings to LiteRT, which runs them without TensorFlow.

LiteRT was formerly TensorFlow Lite. The networks separate and locate the sources of a *take*, which
is one recording, from its *cues*, the features of ``sfd_keras/cues/features.py``. The exported file
has two functions. They are not the separator and the localizer: each has a part of both.

- ``listen`` runs on one *window*, a block of 128 STFT frames. For each candidate position it gives
  a time-frequency mask, and two vectors of statistics: ``separator_sums`` and ``localizer_sums``.
- ``decide`` runs once for the take, on those vectors, which the caller must first add up over the
  windows. It gives each candidate's probability of being a source, and a correction of its
  position.

``cues.analysis.findings_of`` is such a caller.
"""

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
        network: The Keras model for recordings, with its separator and its localizer.
        folder: The model's folder, which gets the file.
    """
    # Cut the model into its two functions, and trace them. The sums that ``listen`` gives for one
    # window have the shapes in which ``decide`` takes their totals.
    functions = in_windows(network)
    listen = _traced(functions.listen, {**WINDOW_SHAPES, **TAKE_SHAPES})
    outputs = listen.structured_outputs
    sum_shapes = {name: outputs[name].shape for name in ("separator_sums", "localizer_sums")}
    decide = _traced(functions.decide, {**sum_shapes, **TAKE_SHAPES})

    # The converter takes several signatures only from a SavedModel. That saves only the variables
    # that its root object refers to, so a bare module is given the ``tf.Variable`` behind each
    # Keras variable.
    root_module = tf.Module()
    root_module.weights = [variable.value for variable in network.variables]
    with tempfile.TemporaryDirectory() as saved_model, native_log_muted():
        tf.saved_model.save(root_module, saved_model, {"listen": listen, "decide": decide})
        converted = tf.lite.TFLiteConverter.from_saved_model(saved_model).convert()
    (folder / LITE_FILE).write_bytes(converted)
