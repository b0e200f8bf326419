"""The separator's U-Net, which gives each proposed place its part of one window.

A *place* is a candidate position, and a *window* is a block of 128 STFT frames. A place's part is a
*mask*: the share of each time-frequency bin that is the place's direct sound. The U-Net has three
levels. It runs on each place with the same weights, and at its lower levels it also sees the
features of the other places, its *rivals*.

The inputs are the *cues* of ``cues/features.py``. A bin's *likeness* to a place is its squared
normalised inner product with the place's steering vector, given as half its log odds. Its
*remainder* is what cannot be predicted from the first place's sound.

In the shapes, N counts the windows, P the places, F the frequencies, T the frames and C the
channels. ``patches.py`` explains the images, which are HEIGHT by WIDTH patches of PATCH bins.
"""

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

#: The number of filters at the U-Net's top level.
_TOP_FILTERS = 24
#: The number of filters at its middle level.
_MIDDLE_FILTERS = 32
#: The number of filters at its bottom level.
_BOTTOM_FILTERS = 48
#: The number of a bin's inputs that also reach its mask by a skip connection. They come first.
_SKIP_INPUTS = 6
#: The logit of an untrained mask. It is low, since few bins belong to any one place.
_INITIAL_LOGIT = -3.0
#: A value below the log odds of any likeness, which leaves a place out of a maximum.
_NO_LIKENESS = -3.0
#: The cues that have a value for each bin, in the order in which ``BinInputs`` takes them.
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
    """A layer that makes the U-Net's inputs: each bin's cues, and how they stand out."""

    def call(self, cues: list[tf.Tensor]) -> list[tf.Tensor]:
        """Return 11 images of a size near 1, each (N·P, HEIGHT, WIDTH, PATCH).

        Args:
            cues: The ``_BIN_CUES``, each (N, P, F, T). The cue ``remainder_share`` is common to all
                places, and is (N, 1, F, T).
        """
        likeness, raw_likeness, residual_likeness, remainder_likeness, remainder_share, level = cues

        # The best place leads by its distance from the second, and the others trail the best.
        best = tf.reduce_max(likeness, axis=1, keepdims=True)
        is_behind = likeness < best
        without_best = tf.where(is_behind, likeness, _NO_LIKENESS)
        second = tf.reduce_max(without_best, axis=1, keepdims=True)
        lead = likeness - tf.where(is_behind, best, second)

        # A bin's level is compared with its frequency's mean, and with the frames just before.
        above_mean = level - tf.reduce_mean(level, axis=3, keepdims=True)
        rise = 2 * rise_of(level)

        # An onset that matches the place is the surest sign of its direct sound.
        matching_onset = 2 * tf.nn.relu(likeness) * tf.nn.relu(rise)

        # A talker under a fan stands out of the remainder more than out of the whole. The level
        # and the share are both logarithms, so their sum is the remainder's level.
        remainder = level + remainder_share
        remainder_above_mean = remainder - tf.reduce_mean(remainder, axis=3, keepdims=True)
        remainder_share = tf.tile(2 * remainder_share + 0.5, (1, PROPOSALS, 1, 1))

        skipped = [likeness, raw_likeness, remainder_likeness, lead, above_mean, rise]
        others = [
            residual_likeness,
            level / 2 + 0.5,
            matching_onset,
            2 * remainder_above_mean,
            remainder_share,
        ]
        return [as_patches(plane) for plane in skipped + others]


@register
class BestOfProposals(Float32Layer):
    """A layer that gives each place the maximum of each feature over all the places."""

    def call(self, features: tf.Tensor) -> tf.Tensor:
        """Return for each image the highest value that any of its window's P images has.

        Args:
            features: The images, (N·P, height, width, C), whose shape the result has.
        """
        by_window = tf.reshape(features, (-1, PROPOSALS, features.shape[1:].num_elements()))
        best = tf.reduce_max(by_window, axis=1, keepdims=True)
        for_each_place = tf.tile(best, (1, PROPOSALS, 1))
        return tf.reshape(for_each_place, (-1, *features.shape[1:]))


@register
class MaskLogits(Float32Layer):
    """A layer that weighs each bin's own inputs by its patch's gains, and adds the bin's offset."""

    def call(self, inputs: tf.Tensor, gains: tf.Tensor, offsets: tf.Tensor) -> tf.Tensor:
        """Return the masks' logits, (N, P, F, T).

        Args:
            inputs: C inputs for each bin, (N·P, HEIGHT, WIDTH, C·PATCH).
            gains: Each patch's gain on each input, (N·P, HEIGHT, WIDTH, C).
            offsets: Each bin's offset, (N·P, HEIGHT, WIDTH, PATCH).
        """
        # Products with constant matrices repeat and sum several times as fast as broadcasting.
        count = gains.shape[-1]
        repeating = tf.repeat(tf.eye(count), PATCH, axis=1)
        summing = tf.tile(tf.eye(PATCH), (count, 1))

        # Each row is one patch.
        gains_by_bin = tf.reshape(gains, (-1, count)) @ repeating
        inputs = tf.reshape(inputs, (-1, count * PATCH))
        weighted_sums = (inputs * gains_by_bin) @ summing
        logits = weighted_sums + tf.reshape(offsets, (-1, PATCH)) + _INITIAL_LOGIT
        return as_planes(logits)


def _convolved(features: keras.KerasTensor) -> keras.KerasTensor:
    """Apply a 3 × 3 convolution that keeps the number of channels."""
    return layers.Conv2D(features.shape[-1], 3, padding="same", use_bias=False)(features)


def _with_context(features: keras.KerasTensor) -> keras.KerasTensor:
    """Return the features with context added from the other places, frames and frequencies."""
    filters = features.shape[-1]
    over_time = keras.ops.mean(features, axis=2, keepdims=True)
    over_frequency = keras.ops.mean(features, axis=1, keepdims=True)
    with_rivals = layers.Concatenate()([features, BestOfProposals()(features)])
    context = layers.Dense(filters, use_bias=False)(with_rivals)
    context += layers.Dense(filters)(over_time)
    context += layers.Dense(filters, use_bias=False)(over_frequency)
    return features + _convolved(layers.ReLU()(context))


def _agreement_features(agreement: keras.KerasTensor) -> keras.KerasTensor:
    """Return (N·P, HEIGHT, WIDTH, C) features of the envelopes' (N, P, BANDS, T, 2) agreement."""
    # The envelopes are those of the channels' onsets. The cue is 0 but for a widely spread array.
    bands = Regroup((BANDS, WIDTH, PATCH_FRAMES * agreement.shape[-1]))(agreement)
    bands = layers.Dense(_TOP_FILTERS, use_bias=False)(bands)

    # The agreement has only a few bands, so each serves many rows of the image.
    return keras.ops.repeat(bands, HEIGHT // BANDS, axis=1)


def build_unet() -> keras.Model:
    """Return the model from a window's cues to its ``mask_logits`` and ``separator_sums``."""
    shapes = {**WINDOW_SHAPES, **TAKE_SHAPES}
    names = [*_BIN_CUES, "agreement", "by_frequency", "by_place"]
    cues = {name: keras.Input(shapes[name], name=name) for name in names}

    # Each patch gathers the inputs of its bins.
    bins = BinInputs()([cues[name] for name in _BIN_CUES])
    all_inputs = layers.Concatenate()(bins)
    top = layers.Dense(_TOP_FILTERS, use_bias=False)(all_inputs)
    top += frequency_features(cues["by_frequency"], _TOP_FILTERS)
    top = layers.ReLU()(top + _agreement_features(cues["agreement"]))

    # Go down two levels. At both, a place is compared with its rivals and with the whole window.
    middle = _with_context(halved(top, _MIDDLE_FILTERS))
    place_cues = Regroup((1, 1, cues["by_place"].shape[-1]))(cues["by_place"])
    bottom = halved(middle, _BOTTOM_FILTERS) + layers.Dense(_BOTTOM_FILTERS)(place_cues)
    bottom = _with_context(_with_context(bottom))

    # Come up again, and share the bins out.
    middle = joined(bottom, middle)
    middle = layers.ReLU()(_convolved(middle))
    top = layers.ReLU()(joined(middle, top))
    gains = layers.Dense(_SKIP_INPUTS, kernel_initializer="zeros")(top)
    offsets = layers.Dense(PATCH, kernel_initializer="zeros", use_bias=False)(top)
    skipped_inputs = layers.Concatenate()(bins[:_SKIP_INPUTS])
    logits = MaskLogits()(skipped_inputs, gains, offsets)

    # The middle level also gives features for the judge, which decides which places are sources.
    evidence = layers.Dense(2 * EVIDENCE, "sigmoid")(middle)
    sums = GatherEvidence()(logits, cues["level"], evidence)
    return keras.Model(cues, {"mask_logits": logits, "separator_sums": sums}, name="unet")
