"""The separator's U-Net, which gives each proposed place its part of one window."""

from sfd_keras.cues.envelopes import BANDS
from sfd_keras.cues.features import TAKE_SHAPES, WINDOW_SHAPES
from sfd_keras.cues.search import PROPOSALS
from sfd_keras.graph.runtime import keras, tf
from sfd_keras.networks.audio.evidence import EVIDENCE, GatherEvidence
from sfd_keras.networks.audio.patches import (
    HEIGHT,
    PATCH,
    PATCH_FRAMES,
    WIDTH,
    Regroup,
    as_patches,
    as_planes,
    frequency_features,
    halved,
    joined,
    rise_of,
)
from sfd_keras.networks.layers import Float32Layer, register

layers = keras.layers

#: The filters at the U-Net's three levels.
_FILTERS = (24, 32, 48)
#: So many of a bin's inputs also go straight to its mask.
_SKIPPED = 6
#: Few bins belong to any one place, so a mask starts from this logit.
_FIRST_LOGIT = -3.0
#: This lies below the log odds of any likeness.
_NO_LIKENESS = -3.0
_BIN_CUES = (
    "likeness",
    "raw_likeness",
    "residual_likeness",
    "remainder_likeness",
    "remainder_share",
    "level",
)


@register
class BinInputs(Float32Layer):
    """Stacks each bin's cues, with how they differ from their neighbours'.

    It takes the (N, P, F, T) ``_BIN_CUES``, and gives 11 images, each (N·P, HEIGHT, WIDTH, PATCH).
    """

    def call(self, cues: list[tf.Tensor]) -> list[tf.Tensor]:
        likeness, raw_likeness, residual_likeness, remainder_likeness, remainder_share, level = cues

        # The best place leads by its distance from the second, and the others trail the best.
        best = tf.reduce_max(likeness, axis=1, keepdims=True)
        second = tf.reduce_max(
            tf.where(likeness < best, likeness, _NO_LIKENESS), axis=1, keepdims=True
        )
        lead = likeness - tf.where(likeness < best, best, second)

        above_mean = level - tf.reduce_mean(level, axis=3, keepdims=True)
        rise = 2 * rise_of(level)
        # An onset that matches the place is the surest sign of its direct sound.
        matching_onset = 2 * tf.nn.relu(likeness) * tf.nn.relu(rise)

        # A talker under a fan stands out of the remainder more than out of the whole.
        remainder = level + remainder_share
        remainder_above_mean = remainder - tf.reduce_mean(remainder, axis=3, keepdims=True)
        remainder_share = tf.tile(2 * remainder_share + 0.5, (1, PROPOSALS, 1, 1))

        skipped = [likeness, raw_likeness, remainder_likeness, lead, above_mean, rise]
        others = [residual_likeness, level / 2 + 0.5, matching_onset]
        others += [2 * remainder_above_mean, remainder_share]
        return [as_patches(plane) for plane in skipped + others]


@register
class BestOfProposals(Float32Layer):
    """Gives each of a window's P images the highest of all their features, at each pixel."""

    def call(self, features: tf.Tensor) -> tf.Tensor:
        together = tf.reshape(features, (-1, PROPOSALS, features.shape[1:].num_elements()))
        best = tf.reduce_max(together, axis=1, keepdims=True)
        return tf.reshape(tf.tile(best, (1, PROPOSALS, 1)), (-1, *features.shape[1:]))


@register
class MaskLogits(Float32Layer):
    """Weighs each bin's own inputs by its patch's gains, and adds the bin's offset.

    It takes (N·P, H, W, C·PATCH) inputs, (N·P, H, W, C) gains and (N·P, H, W, PATCH) offsets, and
    gives the masks' logits, (N, P, F, T).
    """

    def call(self, inputs: tf.Tensor, gains: tf.Tensor, offsets: tf.Tensor) -> tf.Tensor:
        # Products with constant matrices repeat and sum several times as fast as broadcasting.
        count = gains.shape[-1]
        repeating = tf.repeat(tf.eye(count), PATCH, axis=1)
        summing = tf.tile(tf.eye(PATCH), (count, 1))
        gains = tf.reshape(gains, (-1, count)) @ repeating
        weighed = (tf.reshape(inputs, (-1, count * PATCH)) * gains) @ summing
        return as_planes(weighed + tf.reshape(offsets, (-1, PATCH)) + _FIRST_LOGIT)


def _convolved(features: keras.KerasTensor) -> keras.KerasTensor:
    return layers.Conv2D(features.shape[-1], 3, padding="same", use_bias=False)(features)


def _with_context(features: keras.KerasTensor) -> keras.KerasTensor:
    """Return the features with what the other proposals, frames and frequencies have to say."""
    filters = features.shape[-1]
    over_time = keras.ops.mean(features, axis=2, keepdims=True)
    over_frequency = keras.ops.mean(features, axis=1, keepdims=True)
    rivals = layers.Concatenate()([features, BestOfProposals()(features)])
    context = layers.Dense(filters, use_bias=False)(rivals)
    context += layers.Dense(filters)(over_time)
    context += layers.Dense(filters, use_bias=False)(over_frequency)
    return features + _convolved(layers.ReLU()(context))


def _agreement_features(agreement: keras.KerasTensor) -> keras.KerasTensor:
    """Return (N·P, HEIGHT, WIDTH, C) features of the envelopes' (N, P, BANDS, T, 2) agreement."""
    bands = Regroup((BANDS, WIDTH, PATCH_FRAMES * agreement.shape[-1]))(agreement)
    bands = layers.Dense(_FILTERS[0], use_bias=False)(bands)
    return keras.ops.repeat(bands, HEIGHT // BANDS, axis=1)


def build_unet() -> keras.Model:
    """Return the model from a window's cues to its ``mask_logits`` and ``separator_sums``."""
    shapes = {**WINDOW_SHAPES, **TAKE_SHAPES}
    names = [*_BIN_CUES, "agreement", "by_frequency", "by_place"]
    cues = {name: keras.Input(shapes[name], name=name) for name in names}

    # Each patch gathers the inputs of its bins.
    bins = BinInputs()([cues[name] for name in _BIN_CUES])
    top = layers.Dense(_FILTERS[0], use_bias=False)(layers.Concatenate()(bins))
    top += frequency_features(cues["by_frequency"], _FILTERS[0])
    top = layers.ReLU()(top + _agreement_features(cues["agreement"]))

    # Go down two levels. At both, a place is compared with its rivals and with the whole window.
    middle = _with_context(halved(top, _FILTERS[1]))
    place = Regroup((1, 1, cues["by_place"].shape[-1]))(cues["by_place"])
    bottom = halved(middle, _FILTERS[2]) + layers.Dense(_FILTERS[2])(place)
    bottom = _with_context(_with_context(bottom))

    # Come up again, and share the bins out.
    middle = layers.ReLU()(_convolved(joined(bottom, middle)))
    top = layers.ReLU()(joined(middle, top))
    gains = layers.Dense(_SKIPPED, kernel_initializer="zeros")(top)
    offsets = layers.Dense(PATCH, kernel_initializer="zeros", use_bias=False)(top)
    logits = MaskLogits()(layers.Concatenate()(bins[:_SKIPPED]), gains, offsets)

    evidence = layers.Dense(2 * EVIDENCE, "sigmoid")(middle)
    sums = GatherEvidence()(logits, cues["level"], evidence)
    return keras.Model(cues, {"mask_logits": logits, "separator_sums": sums}, name="unet")
