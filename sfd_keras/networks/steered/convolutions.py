"""The learned convolutions, from maps of beams to each cell's odds of holding a source.

Features are (B, X, Y, Z, C). A CPU trains Keras's 3-D convolutions very slowly, so each is written
with 2-D ones here. A few numbers about the scene, its *context*, set the filters' gains (FiLM:
Perez, Strub, de Vries, Dumoulin and Courville, AAAI 2018), so that one model serves a band.
"""

from typing import Any

from sfd_keras.graph.runtime import keras
from sfd_keras.networks.layers import Symbolic
from sfd_keras.networks.steered.maps import BLOCK

layers = keras.layers
ops = keras.ops

_CONTEXT_UNITS = 16
#: Few cells hold a source, so each starts with this logit.
_FIRST_LOGIT = -4.0


def _small() -> keras.initializers.Initializer:
    """Return an initialiser by which a residual branch starts small."""
    return keras.initializers.VarianceScaling(0.3)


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
    """Add a 3 × 3 × 3 convolution, which is one over y and z and then one over x."""
    _, length, width, height, filters = features.shape
    small = _small()
    planes = ops.reshape(features, (-1, width, height, filters))
    planes = layers.Conv2D(filters, 3, padding="same")(planes)
    halfway = _modulated(ops.reshape(planes, (-1, *features.shape[1:])), context)
    lines = layers.Reshape((length, width * height, filters))(halfway)
    lines = layers.Conv2D(filters, (3, 1), padding="same", kernel_initializer=small)(lines)
    return layers.ReLU()(features + layers.Reshape(features.shape[1:])(lines))


def _halved(features: Symbolic, filters: int) -> Symbolic:
    """Apply a 2 × 2 × 2 convolution with a stride of 2."""
    _, length, width, height, channels = features.shape
    rows = layers.Reshape((length, width, height * channels))(features)
    rows = ops.reshape(rows, (-1, length // 2, 2, width // 2, 2, height // 2, 2 * channels))
    blocks = ops.transpose(rows, (0, 1, 3, 5, 2, 4, 6))
    blocks = layers.Reshape((length // 2, width // 2, height // 2, -1))(blocks)
    return _pointwise(blocks, filters)


def _doubled(features: Symbolic, filters: int) -> Symbolic:
    """Apply the transpose of ``_halved``."""
    _, length, width, height, _ = features.shape
    blocks = _pointwise(features, BLOCK * filters, kernel_initializer=_small())
    blocks = layers.Reshape((length, width, height, 2, 2, 2 * filters))(blocks)
    rows = ops.transpose(blocks, (0, 1, 4, 2, 5, 3, 6))
    return layers.Reshape((2 * length, 2 * width, 2 * height, filters))(rows)


def build_scorer(maps: Symbolic, context: Symbolic, filters: tuple[int, ...]) -> keras.Model:
    """Return the model from maps and their context to the cells' logits, (B, X/2, Y/2, Z/2, 8).

    Args:
        maps: The output of ``FirstOrderMap``, which gives the shape.
        context: Likewise, the (B, N) numbers about the scene.
        filters: Those at each level. With a second level the model is a U-Net.
    """
    is_unet = len(filters) > 1
    maps = keras.Input(maps.shape[1:])
    numbers = keras.Input(context.shape[1:])
    context = layers.Dense(_CONTEXT_UNITS, "silu")(numbers)
    fine = _modulated(_pointwise(maps, filters[0]), context)
    fine = _residual_block(fine, context)
    if is_unet:
        coarse = _modulated(_halved(fine, filters[1]), context)
        coarse = _residual_block(coarse, context)
        fine = _residual_block(fine + _doubled(coarse, filters[0]), context)
    logits = _pointwise(fine, BLOCK, bias_initializer=keras.initializers.Constant(_FIRST_LOGIT))
    return keras.Model([maps, numbers], logits, name="unet" if is_unet else "convolutions")
