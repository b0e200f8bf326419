"""The sound field separator: a one-dimensional U-Net along the microphones' order."""

from collections.abc import Sequence

from sfd_keras.networks.layers import NormalizedRelu, PeakNormalization, SumToMixture
from sfd_keras.networks.runtime import keras

#: Filters at each level on the way down, at the bottom, and at each level on the way up.
DOWN = (24, 40)
BOTTOM = (80, 80, 80)
UP = (32, 20)


def _convolve(x: keras.KerasTensor, width: int) -> keras.KerasTensor:
    return NormalizedRelu()(keras.layers.Conv1D(width, 5, padding="same")(x))


def build_separator(
    microphones: int,
    sources: int,
    down: Sequence[int] = DOWN,
    bottom: Sequence[int] = BOTTOM,
    up: Sequence[int] = UP,
) -> keras.Model:
    """Pressures (B, M, 2) to one field for each source, (B, S, M, 2), on the same scale.

    The fields add up to the input. Any M works: the input is padded to a length that can be
    halved at every level. Bottom layers of equal width are residual.
    """
    pressure = keras.Input((microphones, 2), name="pressure")
    x, peak = PeakNormalization()(pressure)
    padding = -microphones % 2 ** len(down)
    if padding:
        x = keras.layers.ZeroPadding1D((0, padding))(x)
    skips = []
    for width in down:
        skips.append(_convolve(x, width))
        x = keras.layers.MaxPooling1D()(skips[-1])
    for width in bottom:
        x = x + _convolve(x, width) if x.shape[-1] == width else _convolve(x, width)
    for width, skip in zip(up, reversed(skips), strict=True):
        x = keras.layers.Conv1DTranspose(width, 3, strides=2, padding="same")(x)
        x = _convolve(keras.layers.Concatenate()([x, skip]), width)
    small = keras.initializers.VarianceScaling(1e-2)
    x = keras.layers.Conv1D(2 * sources, 5, padding="same", kernel_initializer=small)(x)
    if padding:
        x = keras.layers.Cropping1D((0, padding))(x)
    x = keras.layers.Reshape((microphones, sources, 2))(keras.layers.Multiply()([x, peak]))
    fields = SumToMixture(name="fields")(keras.layers.Permute((2, 1, 3))(x), pressure)
    return keras.Model(pressure, fields, name="separator")
