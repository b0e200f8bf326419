"""The sound field separator: a one-dimensional U-Net along the microphones' order."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from sfd_keras.graph.runtime import keras
from sfd_keras.networks import complex_layers
from sfd_keras.networks.beam_layers import (
    BeamLevels,
    ComplexDense,
    ComplexScale,
    NormalizedSilu,
    flattened,
)
from sfd_keras.networks.layers import NormalizedRelu, PeakNormalization, SumToMixture

Maker = Callable[..., keras.layers.Layer]


@dataclass(frozen=True)
class Design:
    """Filters at each level down, at the bottom and at each level up, and the kinds of layer."""

    down: tuple[int, ...]
    bottom: tuple[int, ...]
    up: tuple[int, ...]
    convolution: Maker  #: from filters and kernel size
    transposed: Maker
    activation: Maker
    pooling: Maker
    joining: Maker
    last: Maker  #: from the source count; gives all real parts, then all imaginary parts


DESIGNS = {
    "paper": Design(
        (24, 48, 96),
        (192,),
        (96, 48, 24),
        partial(keras.layers.Conv1D, padding="same"),
        partial(keras.layers.Conv1DTranspose, strides=2, padding="same"),
        NormalizedRelu,
        keras.layers.MaxPooling1D,
        keras.layers.Concatenate,
        lambda sources: keras.layers.Conv1D(
            2 * sources,
            5,
            padding="same",
            kernel_initializer=keras.initializers.VarianceScaling(0.01),
        ),
    ),
    "complex": Design(
        (8, 20),
        (40,) * 7,
        (20, 8),
        complex_layers.ComplexConv1D,
        partial(complex_layers.ComplexConv1D, transposed=True),
        complex_layers.MagnitudeGate,
        complex_layers.ComplexFold,
        complex_layers.ComplexConcatenate,
        partial(complex_layers.ComplexConv1D, kernel_size=5, gain=0.02),
    ),
}


#: The beam U-Net: its levels, and at the bottom its width, blocks, beams and steering units.
_LEVELS, _WIDTH, BLOCKS, _BEAMS, _UNITS = 2, 96, 4, 192, 96


def _convolutional(x: keras.KerasTensor, sources: int, design: Design) -> keras.KerasTensor:
    def convolve(x: keras.KerasTensor, width: int) -> keras.KerasTensor:
        return design.activation()(design.convolution(width, 5)(x))

    skips = [x]
    for width in design.down:
        skips.append(convolve(x, width))
        x = design.pooling()(skips[-1])
    for width in design.bottom:
        deeper = convolve(x, width)
        x = keras.layers.Add()([x, deeper]) if x.shape == deeper.shape else deeper
    for width in design.up:
        x = convolve(design.joining()([design.transposed(width, 3)(x), skips.pop()]), width)
    return design.last(sources)(design.joining()([x, skips.pop()]))


def _beam_bottom(x: keras.KerasTensor, blocks: int) -> keras.KerasTensor:
    """Each block forms beams, sets their gains from all their levels, and adds them back."""
    dense, add, state = keras.layers.Dense, keras.layers.Add, None
    small, open_ = keras.initializers.VarianceScaling(0.3), keras.initializers.Constant(0.3)
    for _ in range(blocks):
        beams = ComplexDense(_BEAMS)(x)
        seen = dense(_UNITS)(BeamLevels()(beams))
        state = seen if state is None else add()([state, seen])
        state = add()([state, dense(_UNITS, kernel_initializer=small)(NormalizedSilu()(state))])
        gains = dense(_BEAMS, "silu", bias_initializer=open_)(NormalizedSilu()(state))
        x = add()([x, ComplexDense(_WIDTH, 0.2)(ComplexScale()(beams, gains))])
    return x


def _with_beams(x: keras.KerasTensor, sources: int, blocks: int) -> keras.KerasTensor:
    convolution, skips = complex_layers.ComplexConv1D, []
    for _ in range(_LEVELS):
        skips.append(keras.layers.Add()([x, convolution(x.shape[2] // 2, 5, gain=0.02)(x)]))
        x = complex_layers.ComplexFold()(skips[-1])
    _, length, width = x.shape
    x = _beam_bottom(ComplexDense(_WIDTH)(flattened(x)), blocks)
    x = ComplexDense(sources * length * width // 2, 0.02)(x)
    x = keras.layers.Permute((2, 1))(keras.layers.Reshape((sources * width, length))(x))
    for skip in reversed(skips):
        x = complex_layers.ComplexUnfold()(x)
        joined = complex_layers.ComplexConcatenate()([x, skip])
        x = keras.layers.Add()([x, convolution(x.shape[2] // 2, 5, gain=0.002)(joined)])
    return x


def build_separator(
    microphones: int, sources: int, layers: str = "beams", blocks: int = BLOCKS
) -> keras.Model:
    """Pressures (B, M, 2) to one field for each source, (B, S, M, 2), on the same scale.

    ``layers`` is "beams", with so many ``blocks`` at the bottom, or one of the ``DESIGNS``. The
    fields add up to the input. Any M works: the input is padded to a length that can be halved at
    every level.
    """
    design = None if layers == "beams" else DESIGNS[layers]
    pressure = keras.Input((microphones, 2), name="pressure")
    x, peak = PeakNormalization()(pressure)
    padding = -microphones % 2 ** (len(design.down) if design else _LEVELS)
    if padding:
        x = keras.layers.ZeroPadding1D((0, padding))(x)
    x = _convolutional(x, sources, design) if design else _with_beams(x, sources, blocks)
    if padding:
        x = keras.layers.Cropping1D((0, padding))(x)
    # Half precision holds no level in pascals, so the level comes back last, in float32.
    x = keras.layers.Permute((3, 1, 2))(keras.layers.Reshape((microphones, 2, sources))(x))
    x = keras.ops.cast(x, "float32") * keras.ops.expand_dims(peak, 1)
    fields = SumToMixture(name="fields")(x, pressure)
    return keras.Model(pressure, fields, name="separator")
