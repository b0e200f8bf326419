"""The separator and the localizer with learned beams, between the paper's ends."""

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

#: The U-Net has so many levels.
_LEVELS = 2
#: At its bottom are so many complex features. Each block there forms so many beams of them, and
#: sets their gains from a state of so many real units.
_BOTTOM_FEATURES = 96
_BOTTOM_BEAMS = 192
_STATE_UNITS = 96
#: The localizer forms so many beams, and its MLP has layers of so many units.
_LOCALIZER_BEAMS = 384
_LOCALIZER_UNITS = (96, 96, 96, 96)
#: Each branch starts small, with its first weights' variance scaled by one of these. They are for a
#: change of the state, a block's beams, the way down and the bottom's output, and the way up.
_STATE_VARIANCE = 0.3
_BLOCK_VARIANCE = 0.2
_LEVEL_VARIANCE = 0.02
_CORRECTION_VARIANCE = 0.002
#: With this bias, every beam starts a little open.
_FIRST_GAIN_BIAS = 0.3


def _bottom(features: Symbolic, blocks: int) -> Symbolic:
    """Return complex (B, 2N) features after so many blocks of learned beams."""
    small = keras.initializers.VarianceScaling(_STATE_VARIANCE)
    half_open = keras.initializers.Constant(_FIRST_GAIN_BIAS)
    state = None
    for _ in range(blocks):
        # The block forms beams, and adds what their levels say to the state.
        beams = ComplexDense(_BOTTOM_BEAMS)(features)
        heard = layers.Dense(_STATE_UNITS)(BeamLevels()(beams))
        state = heard if state is None else layers.Add()([state, heard])
        change = layers.Dense(_STATE_UNITS, kernel_initializer=small)(NormalizedSilu()(state))
        state = layers.Add()([state, change])

        # The state sets each beam's gain, and the beams go back into the features.
        to_gains = layers.Dense(_BOTTOM_BEAMS, "silu", bias_initializer=half_open)
        gains = to_gains(NormalizedSilu()(state))
        to_features = ComplexDense(_BOTTOM_FEATURES, gain=_BLOCK_VARIANCE)
        features = layers.Add()([features, to_features(ComplexScale()(beams, gains))])
    return features


def _unet(pressure: Symbolic, sources: int, blocks: int) -> Symbolic:
    """Return the (B, M, 2S) separated fields of normalised (B, M, 2) pressures."""
    # Each level down adds a complex convolution, and folds the length into the channels.
    features = pressure
    skips = []
    for _ in range(_LEVELS):
        convolution = ComplexConv1D(features.shape[2] // 2, KERNEL_SIZE, gain=_LEVEL_VARIANCE)
        features = layers.Add()([features, convolution(features)])
        skips.append(features)
        features = ComplexFold()(features)

    # The bottom sees all microphones at once, and gives folded features for each source.
    _, length, width = features.shape
    features = _bottom(ComplexDense(_BOTTOM_FEATURES)(flattened(features)), blocks)
    features = ComplexDense(sources * length * width // 2, gain=_LEVEL_VARIANCE)(features)
    features = layers.Permute((2, 1))(layers.Reshape((sources * width, length))(features))

    # Each level up unfolds them, and corrects them by the features that were kept at that level.
    for skip in reversed(skips):
        features = ComplexUnfold()(features)
        joined = ComplexConcatenate()([features, skip])
        convolution = ComplexConv1D(features.shape[2] // 2, KERNEL_SIZE, gain=_CORRECTION_VARIANCE)
        features = layers.Add()([features, convolution(joined)])
    return features


def beams_and_mlp(features: Symbolic) -> Symbolic:
    """Return real (B, N) features from the levels of learned beams of complex (B, L, 2C) ones.

    A beam's power |wᴴu|² is the paper's u uᴴ convolved with the full-size kernel w wᴴ, at 1/M of
    the work.
    """
    features = BeamLevels()(ComplexDense(_LOCALIZER_BEAMS)(flattened(features)))
    for units in _LOCALIZER_UNITS:
        deeper = layers.Dense(units, "silu")(features)
        is_residual = features.shape == deeper.shape
        features = layers.Add()([features, deeper]) if is_residual else deeper
    return features


def build_separator(blueprint: Blueprint) -> keras.Model:
    """Return the untrained separator, from pressures (B, M, 2) to fields (B, S, M, 2)."""
    unet = functools.partial(_unet, blocks=blueprint.blocks)
    return separator_around(unet, _LEVELS, blueprint)


def build_localizer(blueprint: Blueprint) -> keras.Model:
    """Return the untrained localizer, from pressures (B, M, 2) to positions (B, S, 3) in m."""
    return localizer_around(beams_and_mlp, blueprint)
