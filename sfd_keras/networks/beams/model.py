"""The separator and the localizer with learned beams. Their inputs and outputs are the paper's.

The separator is a U-Net with two levels of complex convolutions. At its bottom are four blocks,
unless the user says otherwise, which each form 192 beams and learn which of them to let through.
The localizer forms 384 beams, and four dense layers turn their levels into a position.

In the shapes, B counts the scenes, S the sources, M the microphones and N the features. L counts
the points along the axis of microphone indices, and C the complex channels at each.
"""

import functools

from sfd_keras.graph.runtime import keras
from sfd_keras.networks.beams.complex_layers import (
    ComplexConcatenate,
    ComplexConv1D,
    ComplexFold,
    ComplexUnfold,
)
from sfd_keras.networks.beams.layers import (
    BeamLevels,
    ComplexDense,
    ComplexScale,
    NormalizedSilu,
    flattened,
)
from sfd_keras.networks.family import Blueprint
from sfd_keras.networks.layers import Symbolic
from sfd_keras.networks.paper.conv_mlp import localizer_around
from sfd_keras.networks.paper.unet import KERNEL_SIZE, separator_around

layers = keras.layers

#: The number of times that the U-Net halves the length.
_LEVELS = 2
#: The number of complex features at the U-Net's bottom.
_BOTTOM_FEATURES = 96
#: The number of beams that each block at the bottom forms of those features.
_BOTTOM_BEAMS = 192
#: The number of real units in the state, from which the blocks set their beams' gains.
_STATE_UNITS = 96
#: The number of beams that the localizer forms.
_LOCALIZER_BEAMS = 384
#: The number of units in each layer of the localizer's MLP.
_LOCALIZER_UNITS = (96, 96, 96, 96)

# Each residual branch starts small, by a factor on the variance of its initial weights.
#: The factor for a block's change of the state.
_STATE_VARIANCE = 0.3
#: The factor for what a block's beams add to the features.
_BLOCK_VARIANCE = 0.2
#: The factor for the convolutions on the way down, and for the bottom's output.
_LEVEL_VARIANCE = 0.02
#: The factor for the convolutions on the way up.
_CORRECTION_VARIANCE = 0.002
#: The initial bias of the beams' gains, by which each starts slightly above zero.
_FIRST_GAIN_BIAS = 0.3


def _bottom(features: Symbolic, blocks: int) -> Symbolic:
    """Return complex (B, 2N) features after a number of blocks of learned beams."""
    small = keras.initializers.VarianceScaling(_STATE_VARIANCE)
    slightly_open = keras.initializers.Constant(_FIRST_GAIN_BIAS)
    state = None
    for _ in range(blocks):
        # The block forms beams, and adds features of their levels to the state.
        beams = ComplexDense(_BOTTOM_BEAMS)(features)
        levels = BeamLevels()(beams)
        from_levels = layers.Dense(_STATE_UNITS)(levels)
        state = from_levels if state is None else layers.Add()([state, from_levels])

        # A residual layer refines the state.
        activated = NormalizedSilu()(state)
        change = layers.Dense(_STATE_UNITS, kernel_initializer=small)(activated)
        state = layers.Add()([state, change])

        # The state sets each beam's gain, and the beams go back into the features.
        activated = NormalizedSilu()(state)
        gains = layers.Dense(_BOTTOM_BEAMS, "silu", bias_initializer=slightly_open)(activated)
        gated_beams = ComplexScale()(beams, gains)
        from_beams = ComplexDense(_BOTTOM_FEATURES, gain=_BLOCK_VARIANCE)(gated_beams)
        features = layers.Add()([features, from_beams])
    return features


def _unet(pressure: Symbolic, sources: int, blocks: int) -> Symbolic:
    """Return the (B, L, 2S) separated fields of normalised (B, L, 2) pressures."""
    # Each level down adds a complex convolution, and folds the length into the channels.
    features = pressure
    skips = []
    for _ in range(_LEVELS):
        channels = features.shape[2] // 2
        convolution = ComplexConv1D(channels, KERNEL_SIZE, gain=_LEVEL_VARIANCE)
        features = layers.Add()([features, convolution(features)])
        skips.append(features)
        features = ComplexFold()(features)

    # The bottom sees all microphones at once, and gives folded features for each source. The width
    # counts real and imaginary parts, so half of it is the number of complex channels.
    _, length, width = features.shape
    features = ComplexDense(_BOTTOM_FEATURES)(flattened(features))
    features = _bottom(features, blocks)
    features = ComplexDense(sources * length * width // 2, gain=_LEVEL_VARIANCE)(features)
    channels_first = layers.Reshape((sources * width, length))(features)
    features = layers.Permute((2, 1))(channels_first)

    # Each level up unfolds them, and corrects them by the features that were kept at that level.
    for skip in reversed(skips):
        features = ComplexUnfold()(features)
        joined = ComplexConcatenate()([features, skip])
        channels = features.shape[2] // 2
        convolution = ComplexConv1D(channels, KERNEL_SIZE, gain=_CORRECTION_VARIANCE)
        features = layers.Add()([features, convolution(joined)])
    return features


def beams_and_mlp(features: Symbolic) -> Symbolic:
    """Return a localizer's real features, (B, N), which an MLP makes of the levels of beams.

    A beam's power |wᴴu|² is the paper's u uᴴ convolved with the full-size kernel w wᴴ, at 1/M of
    the work.

    Args:
        features: The normalised pressures, or complex features of them, (B, L, 2C).
    """
    beams = ComplexDense(_LOCALIZER_BEAMS)(flattened(features))
    features = BeamLevels()(beams)

    # A layer is residual wherever it keeps the number of features.
    for units in _LOCALIZER_UNITS:
        deeper = layers.Dense(units, "silu")(features)
        is_residual = features.shape == deeper.shape
        features = layers.Add()([features, deeper]) if is_residual else deeper
    return features


def build_separator(blueprint: Blueprint) -> keras.Model:
    """Return the untrained separator, from pressures (B, M, 2) to fields (B, S, M, 2).

    Args:
        blueprint: The numbers of microphones, of sources and of blocks.
    """
    unet = functools.partial(_unet, blocks=blueprint.blocks)
    return separator_around(unet, _LEVELS, blueprint)


def build_localizer(blueprint: Blueprint) -> keras.Model:
    """Return the untrained localizer, from pressures (B, M, 2) to positions (B, S, 3) in m.

    Args:
        blueprint: The numbers of microphones and of sources, and the region.
    """
    return localizer_around(beams_and_mlp, blueprint)
