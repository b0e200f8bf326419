"""The sound field separator: a one-dimensional U-Net along the microphones' order."""

from collections.abc import Sequence

from sfd_keras.networks.layers import NormalizedRelu, PeakNormalization, SumToMixture
from sfd_keras.networks.phase_layers import TURNS, FromTurns, TiedConv1D, ToTurns
from sfd_keras.networks.runtime import keras

#: Filters at each level on the way down, at the bottom, and at each level on the way up.
DOWN = (24, 48)
BOTTOM = (96, 96, 96, 96, 96)
UP = (48, 24)


def _convolve(x: keras.KerasTensor, width: int) -> keras.KerasTensor:
    return NormalizedRelu(TURNS)(TiedConv1D(width, 5)(x))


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
    x = first = ToTurns()(x)
    skips = []
    for width in down:
        skips.append(_convolve(x, width))
        x = keras.layers.MaxPooling1D()(skips[-1])
    for width in bottom:
        x = x + _convolve(x, width) if x.shape[-1] == width else _convolve(x, width)
    for width, skip in zip(up, reversed(skips), strict=True):
        x = TiedConv1D(width, 3, transposed=True)(x)
        x = _convolve(keras.layers.Concatenate()([x, skip]), width)
    x = TiedConv1D(TURNS * sources, 5, gain=1e-2)(keras.layers.Concatenate()([x, first]))
    if padding:
        x = keras.layers.Cropping1D((0, padding))(x)
    fields = FromTurns()(keras.layers.Multiply()([x, peak]))
    return keras.Model(pressure, SumToMixture(name="fields")(fields, pressure), name="separator")
