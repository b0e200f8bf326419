"""The paper's two stages with complex convolutions, which are gated by their magnitudes.

The separator is a U-Net along the microphones' order, as the paper's is. The localizer has two
levels of such convolutions, and then the learned beams and dense layers of the family "beams".
Complex layers are equivariant to a scene's arbitrary phase by construction.

In the shapes, B counts the scenes, S the sources, M the microphones and N the features. L counts
the points along the axis of microphone indices, and C the complex channels at each.
"""

from sfd_keras.graph.runtime import keras, tf
from sfd_keras.networks.beams.complex_layers import ComplexConcatenate, ComplexConv1D, ComplexFold
from sfd_keras.networks.beams.layers import MEAN_MAGNITUDE
from sfd_keras.networks.beams.model import beams_and_mlp
from sfd_keras.networks.family import Blueprint
from sfd_keras.networks.layers import Shape, Symbolic, register
from sfd_keras.networks.paper.conv_mlp import localizer_around
from sfd_keras.networks.paper.unet import KERNEL_SIZE, TRANSPOSED_KERNEL_SIZE, separator_around

#: The number of complex filters at each level of the U-Net, from the top down.
_LEVEL_FILTERS = (8, 20)
#: The number of complex filters in each layer of the U-Net's bottom.
_BOTTOM_FILTERS = (40,) * 7
#: The number of complex filters in each of the localizer's convolutions.
_LOCALIZER_FILTERS = (2, 4)
#: The factor on the variance of the final convolution's initial weights, by which it starts small.
_FINAL_VARIANCE = 0.02
#: The initial bias of a gate, by which it starts mostly open.
_FIRST_GATE_BIAS = 0.7
#: This is added to a power before its square root is taken, so that silence stays finite.
_POWER_FLOOR = 1e-6


@register
class MagnitudeGate(keras.layers.Layer):
    """An activation for complex features, which scales them and leaves their phases alone.

    It first normalises a scene's features to a mean power of 1. With z the normalised channels at
    one point, the output is z · gain · ReLU(W(|z| - 0.9) + bias). The matrix W is shared by all
    points, and the gain and the bias are learned for each.
    """

    def build(self, input_shape: Shape) -> None:
        _, length, width = input_shape
        channels = width // 2
        mostly_open = keras.initializers.Constant(_FIRST_GATE_BIAS)
        self.gain = self.add_weight(shape=(length, channels), initializer="ones", name="gain")
        self.bias = self.add_weight(shape=(length, channels), initializer=mostly_open, name="bias")
        self.kernel = self.add_weight(
            shape=(channels, channels), initializer="identity", name="kernel"
        )

    def call(self, features: tf.Tensor) -> tf.Tensor:
        """Return the gated features, (B, L, 2C).

        Args:
            features: The real parts of the channels and then their imaginary parts, (B, L, 2C).
        """
        # The gates see the normalised magnitudes, less the mean magnitude of Gaussian noise.
        real, imaginary = tf.split(features, 2, axis=2)
        powers = real * real + imaginary * imaginary
        mean_power = tf.reduce_mean(powers, axis=(1, 2), keepdims=True)
        scale = tf.math.rsqrt(mean_power + _POWER_FLOOR)
        magnitudes = tf.sqrt(powers + _POWER_FLOOR) * scale - MEAN_MAGNITUDE

        # Each channel's gate depends on the magnitudes of all channels at its point.
        by_point = tf.reshape(magnitudes, (-1, self.kernel.shape[0]))
        mixed = tf.reshape(tf.matmul(by_point, self.kernel), (-1, *self.gain.shape))
        gate = tf.nn.relu(mixed + self.bias) * (self.gain * scale)
        return tf.concat([real * gate, imaginary * gate], axis=2)


def _gated_convolution(features: Symbolic, filters: int) -> Symbolic:
    """Apply a complex convolution with that many filters, and a ``MagnitudeGate``."""
    convolved = ComplexConv1D(filters, KERNEL_SIZE)(features)
    return MagnitudeGate()(convolved)


def _unet(pressure: Symbolic, sources: int) -> Symbolic:
    """Return the (B, L, 2S) separated fields of normalised (B, L, 2) pressures."""
    # Each level down folds the length into the channels.
    features = pressure
    skips = []
    for filters in _LEVEL_FILTERS:
        features = _gated_convolution(features, filters)
        skips.append(features)
        features = ComplexFold()(features)

    # A layer of the bottom is residual wherever it keeps the number of channels.
    for filters in _BOTTOM_FILTERS:
        deeper = _gated_convolution(features, filters)
        is_residual = features.shape == deeper.shape
        features = keras.layers.Add()([features, deeper]) if is_residual else deeper

    # Each level up doubles the length, and joins the features that were kept at that level.
    for filters in reversed(_LEVEL_FILTERS):
        doubled = ComplexConv1D(filters, TRANSPOSED_KERNEL_SIZE, transposed=True)(features)
        joined = ComplexConcatenate()([doubled, skips.pop()])
        features = _gated_convolution(joined, filters)

    # The final convolution also sees the input, and gives one complex channel for each source.
    final = ComplexConv1D(sources, KERNEL_SIZE, gain=_FINAL_VARIANCE)
    with_input = ComplexConcatenate()([features, pressure])
    return final(with_input)


def _convolutions_and_beams(pressure: Symbolic) -> Symbolic:
    """Return the localizer's (B, N) features of normalised (B, M, 2) pressures."""
    # The pressures are padded to a length that every level can halve.
    levels = len(_LOCALIZER_FILTERS)
    padding = -pressure.shape[1] % 2**levels
    features = keras.layers.ZeroPadding1D((0, padding))(pressure)
    for filters in _LOCALIZER_FILTERS:
        features = _gated_convolution(features, filters)
        features = ComplexFold()(features)
    return beams_and_mlp(features)


def build_separator(blueprint: Blueprint) -> keras.Model:
    """Return the untrained separator, from pressures (B, M, 2) to fields (B, S, M, 2).

    Args:
        blueprint: The numbers of microphones and of sources.
    """
    return separator_around(_unet, len(_LEVEL_FILTERS), blueprint)


def build_localizer(blueprint: Blueprint) -> keras.Model:
    """Return the untrained localizer, from pressures (B, M, 2) to positions (B, S, 3) in m.

    Args:
        blueprint: The numbers of microphones and of sources, and the region.
    """
    return localizer_around(_convolutions_and_beams, blueprint)
