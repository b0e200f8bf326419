"""Layers on complex features, whose output turns with the phase of their input.

A scene's overall phase is arbitrary, and a real-valued network must learn each phase apart. These
layers need not. Features are (B, L, 2C): the real parts of C channels, then their imaginary parts.
"""

from typing import Any

from sfd_keras.graph.runtime import keras, tf
from sfd_keras.networks.layers import Shape, register


@register
class ComplexConv1D(keras.layers.Layer):
    """A convolution with complex weights, which keeps the length or, ``transposed``, doubles it.

    ``gain`` scales the variance of the first weights.
    """

    def __init__(
        self,
        filters: int,
        kernel_size: int,
        transposed: bool = False,
        gain: float = 1.0,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.filters, self.kernel_size = filters, kernel_size
        self.transposed, self.gain = transposed, gain

    def build(self, input_shape: Shape) -> None:
        shape = (self.kernel_size, input_shape[-1], self.filters)
        initializer = keras.initializers.VarianceScaling(self.gain)
        self.kernel = self.add_weight(shape=shape, initializer=initializer, name="kernel")

    def call(self, features: tf.Tensor) -> tf.Tensor:
        a, b = tf.split(self.kernel, 2, axis=1)
        kernel = tf.concat([tf.concat([a, b], axis=2), tf.concat([-b, a], axis=2)], axis=1)
        if not self.transposed:
            return tf.nn.conv1d(features, kernel, 1, "SAME")
        shape = (tf.shape(features)[0], 2 * features.shape[1], 2 * self.filters)
        return tf.nn.conv1d_transpose(features, tf.transpose(kernel, (0, 2, 1)), shape, 2)

    def compute_output_shape(self, input_shape: Shape) -> Shape:
        return input_shape[0], input_shape[1] * (1 + self.transposed), 2 * self.filters

    def get_config(self) -> dict[str, Any]:
        own = ("filters", "kernel_size", "transposed", "gain")
        return {**super().get_config(), **{name: getattr(self, name) for name in own}}


@register
class MagnitudeGate(keras.layers.Layer):
    """Normalises a sample to unit power, and scales each feature by a ReLU of the magnitudes.

    With z the normalised channels at one place, the output is z · gain · ReLU(W(|z| - 0.9) + bias).
    0.9 is the mean magnitude of Gaussian features. Gain and bias are learned for each place.
    """

    def build(self, input_shape: Shape) -> None:
        _, length, width = input_shape
        shape, open_ = (length, width // 2), keras.initializers.Constant(0.7)
        self.gain = self.add_weight(shape=shape, initializer="ones", name="gain")
        self.bias = self.add_weight(shape=shape, initializer=open_, name="bias")
        self.kernel = self.add_weight(
            shape=(width // 2,) * 2, initializer="identity", name="kernel"
        )

    def call(self, features: tf.Tensor) -> tf.Tensor:
        real, imaginary = tf.split(features, 2, axis=2)
        power = real * real + imaginary * imaginary
        scale = tf.math.rsqrt(tf.reduce_mean(power, axis=(1, 2), keepdims=True) + 1e-6)
        sizes = tf.reshape(tf.sqrt(power + 1e-6) * scale - 0.9, (-1, self.kernel.shape[0]))
        mixed = tf.reshape(tf.matmul(sizes, self.kernel), (-1, *self.gain.shape))
        gate = tf.nn.relu(mixed + self.bias) * (self.gain * scale)
        return tf.concat([real * gate, imaginary * gate], axis=2)


@register
class ComplexConcatenate(keras.layers.Layer):
    """The channels of two features, side by side."""

    def call(self, features: list[tf.Tensor]) -> tf.Tensor:
        (a, b), (c, d) = (tf.split(each, 2, axis=2) for each in features)
        return tf.concat([a, c, b, d], axis=2)


@register
class ComplexFold(keras.layers.Layer):
    """Halves the length by putting neighbours side by side, as complex values have no maximum."""

    def call(self, features: tf.Tensor) -> tf.Tensor:
        _, length, width = features.shape
        a, b, c, d = tf.split(tf.reshape(features, (-1, length // 2, 2 * width)), 4, axis=2)
        return tf.concat([a, c, b, d], axis=2)


@register
class ComplexUnfold(keras.layers.Layer):
    """The inverse of ``ComplexFold``: doubles the length, and halves the channels."""

    def call(self, features: tf.Tensor) -> tf.Tensor:
        _, length, width = features.shape
        a, c, b, d = tf.split(features, 4, axis=2)
        return tf.reshape(tf.concat([a, b, c, d], axis=2), (-1, 2 * length, width // 2))
