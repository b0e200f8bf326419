"""The paper's two stages with complex convolutions, which are gated by their magnitudes."""

from sfd_keras.graph.runtime import keras, tf
from sfd_keras.networks.beams.complex_layers import ComplexConcatenate, ComplexConv1D, ComplexFold
from sfd_keras.networks.beams.layers import MEAN_MAGNITUDE
from sfd_keras.networks.beams.model import beams_and_mlp
from sfd_keras.networks.family import Blueprint
from sfd_keras.networks.layers import Shape, Symbolic, register
from sfd_keras.networks.paper.conv_mlp import localizer_around
from sfd_keras.networks.paper.unet import KERNEL_SIZE, TRANSPOSED_KERNEL_SIZE, separator_around

#: The U-Net's filters at each level, and at each layer of its bottom.
_LEVEL_FILTERS = (8, 20)
_BOTTOM_FILTERS = (40,) * 7
#: The filters of the localizer's convolutions.
_LOCALIZER_FILTERS = (2, 4)


@register
class MagnitudeGate(keras.layers.Layer):
    """Normalises a sample to unit power, and scales each feature by a ReLU of the magnitudes.

    With z the normalised channels at one place, the output is z · gain · ReLU(W(|z| - 0.9) + bias).
    The gain and the bias are learned for each place.
    """

    def build(self, input_shape: Shape) -> None:
        _, length, width = input_shape
        channels = width // 2
        mostly_open = keras.initializers.Constant(0.7)
        self.gain = self.add_weight(shape=(length, channels), initializer="ones", name="gain")
        self.bias = self.add_weight(shape=(length, channels), initializer=mostly_open, name="bias")
        self.kernel = self.add_weight(
            shape=(channels, channels), initializer="identity", name="kernel"
        )

    def call(self, features: tf.Tensor) -> tf.Tensor:
        real, imaginary = tf.split(features, 2, axis=2)
        powers = real * real + imaginary * imaginary
        scale = tf.math.rsqrt(tf.reduce_mean(powers, axis=(1, 2), keepdims=True) + 1e-6)
        magnitudes = tf.sqrt(powers + 1e-6) * scale - MEAN_MAGNITUDE
        mixed = tf.matmul(tf.reshape(magnitudes, (-1, self.kernel.shape[0])), self.kernel)
        mixed = tf.reshape(mixed, (-1, *self.gain.shape))
        gate = tf.nn.relu(mixed + self.bias) * (self.gain * scale)
        return tf.concat([real * gate, imaginary * gate], axis=2)


def _gated_convolution(features: Symbolic, filters: int) -> Symbolic:
    return MagnitudeGate()(ComplexConv1D(filters, KERNEL_SIZE)(features))


def _unet(pressure: Symbolic, sources: int) -> Symbolic:
    """Return the (B, M, 2S) separated fields of normalised (B, M, 2) pressures."""
    # Each level down folds the length into the channels.
    features = pressure
    skips = []
    for filters in _LEVEL_FILTERS:
        features = _gated_convolution(features, filters)
        skips.append(features)
        features = ComplexFold()(features)

    # The bottom's layers are residual, but for the first.
    for filters in _BOTTOM_FILTERS:
        deeper = _gated_convolution(features, filters)
        is_residual = features.shape == deeper.shape
        features = keras.layers.Add()([features, deeper]) if is_residual else deeper

    # Each level up doubles the length, and joins the features that were kept at that level.
    for filters in reversed(_LEVEL_FILTERS):
        doubled = ComplexConv1D(filters, TRANSPOSED_KERNEL_SIZE, transposed=True)(features)
        features = _gated_convolution(ComplexConcatenate()([doubled, skips.pop()]), filters)
    final = ComplexConv1D(sources, KERNEL_SIZE, gain=0.02)
    return final(ComplexConcatenate()([features, pressure]))


def _convolutions_and_beams(pressure: Symbolic) -> Symbolic:
    """Return the localizer's (B, N) features of normalised (B, M, 2) pressures."""
    padding = -pressure.shape[1] % 2 ** len(_LOCALIZER_FILTERS)
    features = keras.layers.ZeroPadding1D((0, padding))(pressure)
    for filters in _LOCALIZER_FILTERS:
        features = ComplexFold()(_gated_convolution(features, filters))
    return beams_and_mlp(features)


def build_separator(blueprint: Blueprint) -> keras.Model:
    """Return the untrained separator, from pressures (B, M, 2) to fields (B, S, M, 2)."""
    return separator_around(_unet, len(_LEVEL_FILTERS), blueprint)


def build_localizer(blueprint: Blueprint) -> keras.Model:
    """Return the untrained localizer, from pressures (B, M, 2) to positions (B, S, 3) in m."""
    return localizer_around(_convolutions_and_beams, blueprint)
