"""The localizer's conv-MLP, which places each source from its own part of the sound.

Each bin pulls a place some way along each of three axes. The convolutions decide which of a
source's bins to trust, in several ways at once. The MLP turns their mean pulls and the source's
early echoes into a move, and says how far that may be off. An axis has no natural sign, so turning
it over turns its move over.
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

#: The convolutions have so many filters, and weigh the bins in so many ways.
_FILTERS, _WEIGHTINGS = 16, 3
#: Each weighting has a sum of weights, and three sums along each axis.
_SUMS = 1 + 3 * 3
_PULL_SUMS = _WEIGHTINGS * _SUMS
_UNITS = 64
#: No error bar is narrower than this, in units of resolution.
_LEAST_DEVIATION = 0.005
#: No error bar's natural logarithm is larger than this.
_WIDEST_LOG = 5.0
#: Masks are equally empty below this logit, and pulls equally flat below this mean square.
_EMPTY_LOGIT, _FLAT = -6.0, 1e-4
#: Less weight than this is as good as none.
_LEAST_WEIGHT = 1e-3


@register
class OwnField(Float32Layer):
    """Lays out what each place's mask leaves it of a window.

    It gives the convolutions' (N·P, HEIGHT, WIDTH, C) input, and the masks in patches.
    """

    def call(self, cues: list[tf.Tensor]) -> tuple[tf.Tensor, tf.Tensor]:
        logits, likeness, level = cues
        # The masks stay true shares, whatever would suit the localizer.
        logits = tf.stop_gradient(logits)
        planes = [
            tf.maximum(logits, _EMPTY_LOGIT) / 3,
            likeness,
            level / 2 + 0.5,
            2 * rise_of(level),
        ]
        return tf.concat([as_patches(each) for each in planes], -1), tf.sigmoid(as_patches(logits))


@register
class WeighPulls(Float32Layer):
    """Sums each place's pulls under each weighting, to (N, P, weightings·sums).

    It takes the masks in patches, (N·P, H, W, PATCH·weightings) logits of trust, the
    (N, P, 3, F, T) pulls and their (N, P, 3, F) slopes.
    """

    def call(self, parts: list[tf.Tensor]) -> tf.Tensor:
        masks, trust, pulls, slopes = parts
        bins = BINS * FRAMES
        weights = tf.sigmoid(tf.reshape(trust - 2, (-1, bins, _WEIGHTINGS)))

        # A least-squares move is the sum of slope times pull over the sum of the squared slopes.
        pulls = tf.reshape(as_patches(pulls), (-1, 3, HEIGHT, WIDTH * PATCH))
        slopes = tf.repeat(tf.reshape(slopes, (-1, 3, HEIGHT, PATCH_BINS)), PATCH_FRAMES, axis=3)
        slopes = tf.tile(slopes, (1, 1, 1, WIDTH))
        terms = [tf.ones_like(pulls[:, :1]), slopes * pulls, slopes * slopes, pulls * pulls]
        terms = tf.reshape(tf.concat(terms, 1), (-1, _SUMS, bins))
        sums = tf.matmul(terms * tf.reshape(masks * masks, (-1, 1, bins)), weights)
        return tf.reshape(tf.linalg.matrix_transpose(sums), (-1, PROPOSALS, _PULL_SUMS))


@register
class ReadPulls(Float32Layer):
    """Turns a take's sums into features of each axis, each (B, P, 3, C).

    The first are each weighting's move, and change sign with the axis. The second do not: how much
    weight there is, how steeply the bins pull, and how much they scatter.
    """

    def call(self, sums: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        sums = tf.linalg.matrix_transpose(tf.reshape(sums, (-1, PROPOSALS, _WEIGHTINGS, _SUMS)))
        weight, pulled, steepness, scatter = tf.split(sums, [1, 3, 3, 3], axis=2)
        weight += _LEAST_WEIGHT
        steepness = steepness / weight + _FLAT
        scatter = scatter / weight + _FLAT
        moves = pulled / weight / steepness
        logs = [tf.math.log(each) for each in (tf.tile(weight, (1, 1, 3, 1)), steepness, scatter)]
        return moves, tf.concat([logs[0] / 3 - 1, logs[1] / 2 + 2, logs[2] / 2 + 2], -1)


def build_convolutions() -> keras.Model:
    """Return the model from a window's ``mask_logits`` and cues to its ``localizer_sums``."""
    shapes = {**WINDOW_SHAPES, **TAKE_SHAPES, "mask_logits": WINDOW_SHAPES["level"]}
    names = ("mask_logits", "likeness", "level", "pulls", "slopes", "by_frequency")
    cues = {name: keras.Input(shapes[name], name=name) for name in names}

    field, masks = OwnField()([cues["mask_logits"], cues["likeness"], cues["level"]])
    features = layers.Dense(_FILTERS, use_bias=False)(field)
    features = layers.ReLU()(features + frequency_features(cues["by_frequency"], _FILTERS))
    around = halved(features, _FILTERS)
    around = layers.Conv2D(_FILTERS, 3, padding="same", activation="relu", use_bias=False)(around)
    trust = layers.Dense(PATCH * _WEIGHTINGS, use_bias=False)(joined(around, features))
    pull_sums = WeighPulls()([masks, trust, cues["pulls"], cues["slopes"]])
    echo_sums = PullsByDelay()(cues["mask_logits"], cues["pulls"], cues["slopes"])
    return keras.Model(cues, layers.Concatenate()([pull_sums, echo_sums]), name="convolutions")


def build_mlp() -> keras.Model:
    """Return the model from a take's ``localizer_sums`` to its ``moves`` and ``deviations``."""
    inputs = {name: keras.Input(TAKE_SHAPES[name], name=name) for name in ("by_place", "leanings")}
    sums = keras.Input((PROPOSALS, _PULL_SUMS + ECHO_SUMS), name="localizer_sums")
    inputs["localizer_sums"] = sums
    mean_pulls, pull_sizes = ReadPulls()(sums[..., :_PULL_SUMS])
    echoes, echo_sizes = ReadEchoes()(sums[..., _PULL_SUMS:])
    signed = layers.Concatenate()([mean_pulls, echoes, inputs["leanings"]])

    # The hidden layers see only what does not depend on the axis's sign.
    mixtures = layers.Concatenate()([signed, layers.Dense(_UNITS // 4, use_bias=False)(signed)])
    sizes = keras.ops.log1p(keras.ops.abs(mixtures))
    hidden = layers.Dense(_UNITS)(layers.Concatenate()([sizes, pull_sizes, echo_sizes]))
    hidden += keras.ops.expand_dims(layers.Dense(_UNITS, use_bias=False)(inputs["by_place"]), 2)
    hidden = layers.Activation("silu")(hidden)
    all_axes = layers.Dense(_UNITS, use_bias=False)(keras.ops.mean(hidden, axis=2, keepdims=True))
    hidden = layers.Activation("silu")(layers.Dense(_UNITS)(hidden) + all_axes)

    # The move is a blend of the signed features.
    blend = layers.Dense(signed.shape[-1], kernel_initializer="zeros")(hidden)
    moves = keras.ops.sum(blend * signed, axis=-1)
    logs = layers.Reshape((PROPOSALS, 3))(layers.Dense(1, kernel_initializer="zeros")(hidden))
    deviations = keras.ops.exp(keras.ops.minimum(logs, _WIDEST_LOG)) + _LEAST_DEVIATION
    return keras.Model(inputs, {"moves": moves, "deviations": deviations}, name="mlp")
