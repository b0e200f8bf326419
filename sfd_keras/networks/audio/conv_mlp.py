"""The localizer's conv-MLP, which locates each source from the bins that it dominates.

A *place* is a proposed position of a source, a *take* is one recording, and a *window* is a block
of 128 STFT frames. A time-frequency bin's *pull* is a monopulse ratio, which points along each of
three axes from the place towards the bin's apparent origin. Its *slope* is the pull for a
displacement of one unit of the array's resolution, so a pull over its slope is a *move*.

The convolutions weight the bins by their *trust*, a learned reliability, in several ways at once,
which are the *weightings*. The MLP turns the weightings' least-squares moves and the source's early
echoes into one move, with its standard deviation. An axis has no natural sign, so reversing an axis
must reverse the move along it.

The unnamed factors and offsets on the features here only bring them near ±1. In the shapes, B
counts the takes, N the windows, P the places, F the frequencies, T the frames and C the features.
``patches.py`` explains the images, which are HEIGHT by WIDTH patches of PATCH bins.
"""

from sfd_keras.cues.features import TAKE_SHAPES, WINDOW_SHAPES
from sfd_keras.cues.framing import BINS, FRAMES
from sfd_keras.cues.search import PROPOSALS
from sfd_keras.graph.runtime import keras, tf
from sfd_keras.networks.audio.echoes import ECHO_SUMS, PullsByDelay, ReadEchoes
from sfd_keras.networks.audio.patches import (
    HEIGHT,
    PATCH,
    PATCH_BINS,
    PATCH_FRAMES,
    WIDTH,
    as_patches,
    frequency_features,
    halved,
    joined,
    rise_of,
)
from sfd_keras.networks.layers import Float32Layer, register

layers = keras.layers

#: The number of filters in the convolutions.
_FILTERS = 16
#: The number of ways in which the convolutions weigh the bins.
_WEIGHTINGS = 3
#: The number of each weighting's sums: one of weights, and three along each axis.
_SUMS = 1 + 3 * 3
#: The number of a place's sums of pulls, over all the weightings.
_PULL_SUMS = _WEIGHTINGS * _SUMS
#: The number of units in each of the MLP's hidden layers.
_UNITS = 64
#: The number of learned mixtures of the signed features, whose magnitudes the MLP takes.
_MIXTURES = _UNITS // 4
#: This offset is subtracted from each logit of trust, so that a bin starts with little weight.
_TRUST_OFFSET = 2
#: The floor that is added to each standard deviation, in units of resolution.
_MIN_DEVIATION = 0.005
#: The upper limit on a standard deviation's natural logarithm.
_MAX_LOG_DEVIATION = 5.0
#: The lower limit on the masks' logits, as inputs of the convolutions.
_EMPTY_LOGIT = -6.0
#: The regulariser that is added to the mean squares of the slopes and of the pulls.
_MEAN_SQUARE_FLOOR = 1e-4
#: The regulariser that is added to a weighting's total weight.
_WEIGHT_FLOOR = 1e-3


@register
class OwnField(Float32Layer):
    """A layer that lays out each place's part of a window as images, for the convolutions."""

    def call(self, cues: list[tf.Tensor]) -> tuple[tf.Tensor, tf.Tensor]:
        """Return the convolutions' input, (N·P, HEIGHT, WIDTH, C), and the masks as images.

        Args:
            cues: The masks' logits, and the cues ``likeness`` and ``level``, each (N, P, F, T). The
                likeness measures how well a bin matches a place's steering vector.
        """
        logits, likeness, level = cues

        # No gradient of the localizer's loss reaches the masks, so that they stay true shares.
        logits = tf.stop_gradient(logits)
        planes = [
            tf.maximum(logits, _EMPTY_LOGIT) / 3,
            likeness,
            level / 2 + 0.5,
            2 * rise_of(level),
        ]
        images = tf.concat([as_patches(plane) for plane in planes], -1)
        masks = tf.sigmoid(as_patches(logits))
        return images, masks


@register
class WeighPulls(Float32Layer):
    """A layer that sums each place's pulls over a window, under each weighting."""

    def call(self, parts: list[tf.Tensor]) -> tf.Tensor:
        """Return what each window adds to the sums of its take, (N, P, weightings·sums).

        Args:
            parts: The masks as images, (N·P, HEIGHT, WIDTH, PATCH); each bin's logits of trust,
                (N·P, HEIGHT, WIDTH, PATCH·weightings); the pulls, (N, P, 3, F, T); and their
                slopes, (N, P, 3, F).
        """
        masks, trust, pulls, slopes = parts
        bins = BINS * FRAMES
        weights = tf.sigmoid(tf.reshape(trust - _TRUST_OFFSET, (-1, bins, _WEIGHTINGS)))

        # Bring the pulls into the images' order of bins, and give each bin its frequency's slope.
        # Both become (N·P, 3, HEIGHT, WIDTH·PATCH).
        pulls = tf.reshape(as_patches(pulls), (-1, 3, HEIGHT, WIDTH * PATCH))
        slopes = tf.reshape(slopes, (-1, 3, HEIGHT, PATCH_BINS))
        slopes = tf.repeat(slopes, PATCH_FRAMES, axis=3)
        slopes = tf.tile(slopes, (1, 1, 1, WIDTH))

        # A least-squares move is the sum of slope times pull over the sum of the squared slopes.
        # The ones sum to the weight, and the squared pulls to the scatter.
        terms = [tf.ones_like(pulls[:, :1]), slopes * pulls, slopes * slopes, pulls * pulls]
        terms = tf.reshape(tf.concat(terms, 1), (-1, _SUMS, bins))

        # A bin counts by its trust, and by the square of its mask. The sums are
        # (N·P, sums, weightings).
        squared_masks = tf.reshape(masks * masks, (-1, 1, bins))
        sums = tf.matmul(terms * squared_masks, weights)
        return tf.reshape(tf.linalg.matrix_transpose(sums), (-1, PROPOSALS, _PULL_SUMS))


@register
class ReadPulls(Float32Layer):
    """A layer that turns a take's sums of pulls into moves, and measures of their quality."""

    def call(self, sums: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """Return two sets of features for each axis, each (B, P, 3, C).

        Args:
            sums: The outputs of ``WeighPulls``, summed over the windows, (B, P, weightings·sums).

        Returns:
            Each weighting's move, which changes sign with the axis. Then the features that do not:
            the logarithms of the total weight, of the mean squared slope and of the mean squared
            pull.
        """
        by_weighting = tf.reshape(sums, (-1, PROPOSALS, _WEIGHTINGS, _SUMS))
        by_sum = tf.linalg.matrix_transpose(by_weighting)
        weight, slope_times_pull, squared_slopes, squared_pulls = tf.split(
            by_sum, [1, 3, 3, 3], axis=2
        )

        # Dividing by the weight turns the sums into means, which give the least-squares moves.
        weight += _WEIGHT_FLOOR
        steepness = squared_slopes / weight + _MEAN_SQUARE_FLOOR
        scatter = squared_pulls / weight + _MEAN_SQUARE_FLOOR
        moves = slope_times_pull / weight / steepness

        log_weight = tf.math.log(tf.tile(weight, (1, 1, 3, 1)))
        log_steepness = tf.math.log(steepness)
        log_scatter = tf.math.log(scatter)
        unsigned = [log_weight / 3 - 1, log_steepness / 2 + 2, log_scatter / 2 + 2]
        return moves, tf.concat(unsigned, -1)


def build_convolutions() -> keras.Model:
    """Return the model from a window's ``mask_logits`` and cues to its ``localizer_sums``."""
    shapes = {**WINDOW_SHAPES, **TAKE_SHAPES, "mask_logits": WINDOW_SHAPES["level"]}
    names = ("mask_logits", "likeness", "level", "pulls", "slopes", "by_frequency")
    cues = {name: keras.Input(shapes[name], name=name) for name in names}

    # Each patch gathers the inputs of its bins.
    images, masks = OwnField()([cues["mask_logits"], cues["likeness"], cues["level"]])
    fine = layers.Dense(_FILTERS, use_bias=False)(images)
    fine = layers.ReLU()(fine + frequency_features(cues["by_frequency"], _FILTERS))

    # A coarser level sees each patch's surroundings, and the two together set each bin's trust.
    coarse = halved(fine, _FILTERS)
    coarse = layers.Conv2D(_FILTERS, 3, padding="same", activation="relu", use_bias=False)(coarse)
    to_trust = layers.Dense(PATCH * _WEIGHTINGS, use_bias=False)
    trust = to_trust(joined(coarse, fine))

    pull_sums = WeighPulls()([masks, trust, cues["pulls"], cues["slopes"]])
    echo_sums = PullsByDelay()(cues["mask_logits"], cues["pulls"], cues["slopes"])
    sums = layers.Concatenate()([pull_sums, echo_sums])
    return keras.Model(cues, sums, name="convolutions")


def _hidden_features(
    signed: keras.KerasTensor, unsigned: list[keras.KerasTensor], by_place: keras.KerasTensor
) -> keras.KerasTensor:
    """Return the MLP's last hidden features, (B, P, 3, C), which do not depend on an axis's sign.

    Args:
        signed: The features that change sign with their axis, (B, P, 3, C).
        unsigned: Sets of features that do not, each (B, P, 3, C).
        by_place: The cues of each place, (B, P, C).
    """
    # Of the signed features, and of learned mixtures of them, only the magnitudes count.
    mixtures = layers.Dense(_MIXTURES, use_bias=False)(signed)
    with_mixtures = layers.Concatenate()([signed, mixtures])
    sizes = keras.ops.log1p(keras.ops.abs(with_mixtures))

    # The first layer sees one axis, and the place's own cues.
    hidden = layers.Dense(_UNITS)(layers.Concatenate()([sizes, *unsigned]))
    from_place = layers.Dense(_UNITS, use_bias=False)(by_place)
    hidden += keras.ops.expand_dims(from_place, 2)
    hidden = layers.Activation("silu")(hidden)

    # The second also sees the mean over all three axes.
    mean_of_axes = keras.ops.mean(hidden, axis=2, keepdims=True)
    from_all_axes = layers.Dense(_UNITS, use_bias=False)(mean_of_axes)
    from_this_axis = layers.Dense(_UNITS)(hidden)
    return layers.Activation("silu")(from_this_axis + from_all_axes)


def build_mlp() -> keras.Model:
    """Return the model from a take's ``localizer_sums`` to its ``moves`` and ``deviations``."""
    inputs = {name: keras.Input(TAKE_SHAPES[name], name=name) for name in ("by_place", "leanings")}
    sums = keras.Input((PROPOSALS, _PULL_SUMS + ECHO_SUMS), name="localizer_sums")
    inputs["localizer_sums"] = sums

    # The ``leanings`` are each axis's components along four directions in which places are often
    # biased, so they too change sign with the axis.
    least_squares_moves, unsigned_pulls = ReadPulls()(sums[..., :_PULL_SUMS])
    echoes, unsigned_echoes = ReadEchoes()(sums[..., _PULL_SUMS:])
    signed = layers.Concatenate()([least_squares_moves, echoes, inputs["leanings"]])
    hidden = _hidden_features(signed, [unsigned_pulls, unsigned_echoes], inputs["by_place"])

    # The move is a blend of the signed features, and so changes sign with its axis.
    blend = layers.Dense(signed.shape[-1], kernel_initializer="zeros")(hidden)
    moves = keras.ops.sum(blend * signed, axis=-1)

    # The error bar is learned as a logarithm, and is kept within bounds.
    log_deviations = layers.Dense(1, kernel_initializer="zeros")(hidden)
    log_deviations = layers.Reshape((PROPOSALS, 3))(log_deviations)
    log_deviations = keras.ops.minimum(log_deviations, _MAX_LOG_DEVIATION)
    deviations = keras.ops.exp(log_deviations) + _MIN_DEVIATION
    return keras.Model(inputs, {"moves": moves, "deviations": deviations}, name="mlp")
