"""The two stages as one Keras functional model, from a batch of takes' cues to their sources.

A *take* is one recording, its *cues* are the model's inputs, and a *window* is a block of 128 STFT
frames. A *place*, or proposal, is a candidate position of a source. The two stages are the
separator and the localizer. Each has a part that runs on every window, and a part that reads the
windows' sums:

    separator:  unet          -> sum over the windows -> judge
    localizer:  convolutions  -> sum over the windows -> mlp

Training runs the whole model. ``in_windows`` cuts it at the sums, for takes of any length.

``sfd_keras/cues/features.py`` describes the inputs. The outputs are, for B takes of W windows with
F frequencies and T frames, and for P proposed places:

    mask_logits      (B, W, P, F, T)  the share of each bin that is each place's direct sound
    presence_logits  (B, P)           whether each place is a source
    omission_logits  (B,)             whether the take has a source that the list lacks
    moves            (B, P, 3)        where each source is from its proposal, along three axes that
                                      the array resolves independently, in units of its resolution
    deviations       (B, P, 3)        the standard deviations of the moves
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

#: The shapes of the windows' cues in one take, which may have any number of windows.
_SHAPES_BY_WINDOW = {name: (None, *shape) for name, shape in WINDOW_SHAPES.items()}
#: The shapes of the model's inputs after the batch axis.
INPUT_SHAPES = {**_SHAPES_BY_WINDOW, **TAKE_SHAPES}
#: The shapes of all that a stage may take. The localizer also takes the separator's masks.
_STAGE_SHAPES = {**INPUT_SHAPES, "mask_logits": INPUT_SHAPES["level"]}


@register
class ToEachWindow(Float32Layer):
    """A layer that repeats a cue of a whole take for each of the take's windows."""

    def call(self, cue: tf.Tensor, windows: tf.Tensor) -> tf.Tensor:
        """Return the cue once for each window, (B·W, ...).

        Args:
            cue: A cue of each take, (B, ...).
            windows: Any cue of the windows, (B, W, ...), of which only W is read.
        """
        return tf.repeat(cue, tf.shape(windows)[1], axis=0)


@register
class ByTake(Float32Layer):
    """A layer that sorts the values of a batch of windows back to their takes."""

    def call(self, values: tf.Tensor, windows: tf.Tensor) -> tf.Tensor:
        """Return the values by take and window, (B, W, ...).

        Args:
            values: The values of every window, (B·W, ...).
            windows: Any cue of the windows, (B, W, ...), of which only W is read.
        """
        return tf.reshape(values, (-1, tf.shape(windows)[1], *values.shape[1:]))


def _inputs_of(*parts: keras.Model) -> Tensors:
    """Return a stage's inputs: whatever its parts take, but for the sums between them."""
    names = sorted({name for part in parts for name in part.input if name in _STAGE_SHAPES})
    return {name: keras.Input(_STAGE_SHAPES[name], name=name) for name in names}


def _on_each_window(part: keras.Model, inputs: Tensors) -> Tensors:
    """Return a part's outputs, each (B, W, ...), when it is run on every window of the takes."""
    windows = inputs["level"]

    def folded(name: str) -> keras.KerasTensor:
        """Return an input with the windows of all takes along its first axis."""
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
    by_window = _on_each_window(unet, inputs)
    sums = keras.ops.sum(by_window["separator_sums"], axis=1)
    verdict = _run(judge, {**inputs, "separator_sums": sums})
    outputs = {"mask_logits": by_window["mask_logits"], **verdict}
    return keras.Model(inputs, outputs, name="separator")


def build_localizer() -> keras.Model:
    """Return the model from cues and ``mask_logits`` to (B, P, 3) ``moves`` and ``deviations``."""
    convolutions = build_convolutions()
    mlp = build_mlp()
    inputs = _inputs_of(convolutions, mlp)
    by_window = _on_each_window(convolutions, inputs)
    sums = keras.ops.sum(by_window, axis=1)
    outputs = _run(mlp, {**inputs, "localizer_sums": sums})
    return keras.Model(inputs, outputs, name="localizer")


def build_audio_model() -> keras.Model:
    """Return the untrained two stages, with the outputs of both."""
    cues = {name: keras.Input(shape, name=name) for name, shape in INPUT_SHAPES.items()}
    separated = _run(build_separator(), cues)
    placed = _run(build_localizer(), {**cues, **separated})
    return keras.Model(cues, {**separated, **placed}, name="sfd_audio")


def in_windows(model: keras.Model) -> Networks:
    """Return a model cut at its sums, as the functions ``listen`` and ``decide`` on tensors.

    ``cues.analysis.analyse`` calls the first on each window, and the second once for the take.

    Args:
        model: The two stages, as ``build_audio_model`` builds them.
    """
    separator = model.get_layer("separator")
    localizer = model.get_layer("localizer")

    def batched(tensors: Tensors) -> Tensors:
        """Return the tensors of one window or one take as a batch of one, which the parts need."""
        return {name: values[None] for name, values in tensors.items()}

    def listen(cues: Tensors) -> Tensors:
        """Return one window's masks, and what it adds to the sums of both stages."""
        cues = batched(cues)
        separated = _run(separator.get_layer("unet"), cues)
        localizer_sums = _run(localizer.get_layer("convolutions"), {**cues, **separated})
        return {
            "masks": tf.sigmoid(separated["mask_logits"][0]),
            "separator_sums": separated["separator_sums"][0],
            "localizer_sums": localizer_sums[0],
        }

    def decide(sums: Tensors) -> Tensors:
        """Return each place's presence and move, from a take's sums and its own cues."""
        sums = batched(sums)
        placed = _run(localizer.get_layer("mlp"), sums)
        verdict = _run(separator.get_layer("judge"), sums)
        return {
            "presence": tf.sigmoid(verdict["presence_logits"][0]),
            "omission": tf.sigmoid(verdict["omission_logits"][0]),
            "moves": placed["moves"][0],
            "deviations": placed["deviations"][0],
        }

    # ``listen`` runs the parts before the sums, and ``decide`` those after them.
    return Networks(listen, decide)
