"""The two stages as one Keras functional model, from a batch of takes' cues to their sources.

Each stage has a part that runs on every window, and a part that reads the windows' sums:

    separator:  unet          -> sum over the windows -> judge
    localizer:  convolutions  -> sum over the windows -> mlp

Training runs the whole model. ``in_windows`` cuts it at the sums, for takes of any length.
"""

from typing import Any

from sfd_keras.cues.analysis import Networks, Tensors
from sfd_keras.cues.features import TAKE_SHAPES, WINDOW_SHAPES
from sfd_keras.graph.runtime import keras, tf
from sfd_keras.networks.audio.conv_mlp import build_convolutions, build_mlp
from sfd_keras.networks.audio.judge import build_judge
from sfd_keras.networks.audio.patches import Regroup
from sfd_keras.networks.audio.unet import build_unet
from sfd_keras.networks.layers import Float32Layer, register

#: The shapes of the inputs after the batch axis. A take may have any number of windows.
INPUT_SHAPES = {**{name: (None, *shape) for name, shape in WINDOW_SHAPES.items()}, **TAKE_SHAPES}
_STAGE_SHAPES = {**INPUT_SHAPES, "mask_logits": INPUT_SHAPES["level"]}


@register
class ToEachWindow(Float32Layer):
    """Repeats a take's (B, ...) cue for each of its (B, W, ...) windows, to (B·W, ...)."""

    def call(self, cue: tf.Tensor, windows: tf.Tensor) -> tf.Tensor:
        return tf.repeat(cue, tf.shape(windows)[1], axis=0)


@register
class ByTake(Float32Layer):
    """Sorts (B·W, ...) values back to the takes of (B, W, ...) windows, as (B, W, ...)."""

    def call(self, values: tf.Tensor, windows: tf.Tensor) -> tf.Tensor:
        return tf.reshape(values, (-1, tf.shape(windows)[1], *values.shape[1:]))


def _inputs_of(*parts: keras.Model) -> Tensors:
    """Return a stage's inputs: whatever its parts take, but for the sums between them."""
    names = sorted({name for part in parts for name in part.input if name in _STAGE_SHAPES})
    return {name: keras.Input(_STAGE_SHAPES[name], name=name) for name in names}


def _on_each_window(part: keras.Model, inputs: Tensors) -> Tensors:
    """Return a part's outputs, each (B, W, ...), when it is run on every window of the takes."""
    windows = inputs["level"]

    def folded(name: str) -> keras.KerasTensor:
        if name in TAKE_SHAPES:
            return ToEachWindow()(inputs[name], windows)
        return Regroup(inputs[name].shape[2:])(inputs[name])

    outputs = part({name: folded(name) for name in part.input})
    return keras.tree.map_structure(lambda values: ByTake()(values, windows), outputs)


def _run(part: keras.Model, available: Tensors) -> Any:
    """Return a part's outputs for those of the available tensors that it takes."""
    return part({name: available[name] for name in part.input})


def build_separator() -> keras.Model:
    """Return the model from cues to (B, W, P, F, T) ``mask_logits`` and the judge's logits."""
    unet = build_unet()
    judge = build_judge()
    inputs = _inputs_of(unet, judge)
    heard = _on_each_window(unet, inputs)
    sums = keras.ops.sum(heard["separator_sums"], axis=1)
    verdict = _run(judge, {**inputs, "separator_sums": sums})
    return keras.Model(inputs, {"mask_logits": heard["mask_logits"], **verdict}, name="separator")


def build_localizer() -> keras.Model:
    """Return the model from cues and ``mask_logits`` to (B, P, 3) ``moves`` and ``deviations``."""
    convolutions = build_convolutions()
    mlp = build_mlp()
    inputs = _inputs_of(convolutions, mlp)
    sums = keras.ops.sum(_on_each_window(convolutions, inputs), axis=1)
    return keras.Model(inputs, _run(mlp, {**inputs, "localizer_sums": sums}), name="localizer")


def build_audio_model() -> keras.Model:
    """Return the untrained two stages, with the outputs of both."""
    cues = {name: keras.Input(shape, name=name) for name, shape in INPUT_SHAPES.items()}
    separated = _run(build_separator(), cues)
    placed = _run(build_localizer(), {**cues, **separated})
    return keras.Model(cues, {**separated, **placed}, name="sfd_audio")


def in_windows(model: keras.Model) -> Networks:
    """Return a model's layers as the functions on tensors that ``cues.analysis.analyse`` calls."""
    separator = model.get_layer("separator")
    localizer = model.get_layer("localizer")

    # The parts take batches, and the analysis has one window or one take at a time.
    def batched(tensors: Tensors) -> Tensors:
        return {name: values[None] for name, values in tensors.items()}

    def listen(cues: Tensors) -> Tensors:
        cues = batched(cues)
        heard = _run(separator.get_layer("unet"), cues)
        localizer_sums = _run(localizer.get_layer("convolutions"), {**cues, **heard})
        return {
            "masks": tf.sigmoid(heard["mask_logits"][0]),
            "separator_sums": heard["separator_sums"][0],
            "localizer_sums": localizer_sums[0],
        }

    def decide(sums: Tensors) -> Tensors:
        sums = batched(sums)
        placed = _run(localizer.get_layer("mlp"), sums)
        verdict = _run(separator.get_layer("judge"), sums)
        return {
            "presence": tf.sigmoid(verdict["presence_logits"][0]),
            "omission": tf.sigmoid(verdict["omission_logits"][0]),
            "moves": placed["moves"][0],
            "deviations": placed["deviations"][0],
        }

    return Networks(listen, decide)
