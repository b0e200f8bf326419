"""The learned convolutions, from maps of beams to each cell's odds of holding a source.

Features are (B, X, Y, Z, C): for each of B scenes, C channels at each point of a 3-D grid. A CPU
trains Keras's 3-D convolutions very slowly, so each is written with 2-D ones here. A few numbers
about the scene, its *context*, set the filters' gains (FiLM: Perez, Strub, de Vries, Dumoulin and
Courville, AAAI 2018), so that one model serves a band.
"""

from typing import Any

from sfd_keras.graph.runtime import keras
from sfd_keras.networks.layers import Symbolic
from sfd_keras.networks.steered.maps import BLOCK

layers = keras.layers
ops = keras.ops

#: The number of units in the dense layer that reads the context.
_CONTEXT_UNITS = 16
#: The factor on the variance of a residual branch's initial weights, by which it starts small.
_BRANCH_VARIANCE = 0.3
#: The initial bias of each cell's logit. It is low, since few cells contain a source.
_INITIAL_LOGIT = -4.0


def _small_initializer() -> keras.initializers.Initializer:
    """Return an initialiser by which a residual branch starts small."""
    return keras.initializers.VarianceScaling(_BRANCH_VARIANCE)


def _modulated(features: Symbolic, context: Symbolic) -> Symbolic:
    """Apply gains that the context sets, and a ReLU."""
    to_gains = layers.Dense(features.shape[-1], kernel_initializer="zeros", bias_initializer="ones")
    gains = layers.Reshape((1, 1, 1, -1))(to_gains(context))
    return layers.ReLU()(features * gains)


def _pointwise(features: Symbolic, filters: int, **options: Any) -> Symbolic:
    """Apply a 1 × 1 × 1 convolution."""
    flat = layers.Reshape((features.shape[1], -1, features.shape[4]))(features)
    convolved = layers.Conv2D(filters, 1, **options)(flat)
    return layers.Reshape((*features.shape[1:4], filters))(convolved)


def _residual_block(features: Symbolic, context: Symbolic) -> Symbolic:
    """Add a factorised 3 × 3 × 3 convolution: one over y and z, and then one over x."""
    _, length, width, height, filters = features.shape
    small = _small_initializer()

    # Each plane of constant x is an image of its own.
    planes = ops.reshape(features, (-1, width, height, filters))
    planes = layers.Conv2D(filters, 3, padding="same")(planes)
    halfway = ops.reshape(planes, (-1, *features.shape[1:]))
    halfway = _modulated(halfway, context)

    # Each line along x is a column of one image.
    lines = layers.Reshape((length, width * height, filters))(halfway)
    lines = layers.Conv2D(filters, (3, 1), padding="same", kernel_initializer=small)(lines)
    change = layers.Reshape(features.shape[1:])(lines)
    return layers.ReLU()(features + change)


def _halved(features: Symbolic, filters: int) -> Symbolic:
    """Apply a 2 × 2 × 2 convolution with a stride of 2."""
    _, length, width, height, channels = features.shape

    # Stack each block of 2 × 2 × 2 points as the channels of one point, and then mix those. The
    # transpose gives (B, X/2, Y/2, Z/2, 2, 2, 2C).
    rows = layers.Reshape((length, width, height * channels))(features)
    rows = ops.reshape(rows, (-1, length // 2, 2, width // 2, 2, height // 2, 2 * channels))
    blocks = ops.transpose(rows, (0, 1, 3, 5, 2, 4, 6))
    blocks = layers.Reshape((length // 2, width // 2, height // 2, -1))(blocks)
    return _pointwise(blocks, filters)


def _doubled(features: Symbolic, filters: int) -> Symbolic:
    """Apply a transposed 2 × 2 × 2 convolution with a stride of 2, the reverse of ``_halved``."""
    _, length, width, height, _ = features.shape

    # Give each point the channels of a block of 2 × 2 × 2 points, and then spread those out. The
    # transpose gives (B, X, 2, Y, 2, Z, 2·filters).
    blocks = _pointwise(features, BLOCK * filters, kernel_initializer=_small_initializer())
    blocks = layers.Reshape((length, width, height, 2, 2, 2 * filters))(blocks)
    rows = ops.transpose(blocks, (0, 1, 4, 2, 5, 3, 6))
    return layers.Reshape((2 * length, 2 * width, 2 * height, filters))(rows)


def build_scorer(maps: Symbolic, context: Symbolic, filters: tuple[int, ...]) -> keras.Model:
    """Return the model from maps and their context to the cells' logits, (B, X/2, Y/2, Z/2, 8).

    Args:
        maps: The output of ``FirstOrderMap`` for X × Y × Z cells. Only its shape is read.
        context: The N numbers about each scene, (B, N). Only its shape is read.
        filters: The number of filters at each level. With a second level the model is a U-Net.
    """
    is_unet = len(filters) > 1
    map_input = keras.Input(maps.shape[1:])
    context_input = keras.Input(context.shape[1:])
    context = layers.Dense(_CONTEXT_UNITS, "silu")(context_input)

    fine_filters = filters[0]
    fine = _modulated(_pointwise(map_input, fine_filters), context)
    fine = _residual_block(fine, context)

    # The coarse level sees twice as far, and its findings are added to the fine one.
    if is_unet:
        coarse_filters = filters[1]
        coarse = _modulated(_halved(fine, coarse_filters), context)
        coarse = _residual_block(coarse, context)
        fine = _residual_block(fine + _doubled(coarse, fine_filters), context)

    # Each point of the grid is a block of cells, and gives a logit for each of them.
    logits = _pointwise(fine, BLOCK, bias_initializer=keras.initializers.Constant(_INITIAL_LOGIT))
    name = "unet" if is_unet else "convolutions"
    return keras.Model([map_input, context_input], logits, name=name)
