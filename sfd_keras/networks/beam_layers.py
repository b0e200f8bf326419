"""Layers that see the whole array at once, as learned beams.

Neighbours in the microphones' order are not neighbours in space, so a short convolution learns
slowly what one matrix does. Features are (B, 2N): N real parts, then N imaginary parts.
"""

from typing import Any

from sfd_keras.graph.runtime import keras, tf
from sfd_keras.networks.layers import Shape, register


@register
class ComplexDense(keras.layers.Layer):
    """A complex matrix. ``gain`` scales the variance of its first weights."""

    def __init__(self, units: int, gain: float = 1.0, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.units, self.gain = units, gain

    def build(self, input_shape: Shape) -> None:
        shape = (2, input_shape[-1] // 2, self.units)
        initializer = keras.initializers.VarianceScaling(self.gain)
        self.kernel = self.add_weight(shape=shape, initializer=initializer, name="kernel")

    def call(self, features: tf.Tensor) -> tf.Tensor:
        a, b = tf.unstack(self.kernel)
        return features @ tf.concat([tf.concat([a, b], 1), tf.concat([-b, a], 1)], 0)

    def compute_output_shape(self, input_shape: Shape) -> Shape:
        return input_shape[0], 2 * self.units

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "units": self.units, "gain": self.gain}


@register
class BeamLevels(keras.layers.Layer):
    """(B, N) magnitudes over their RMS, less 0.9, which is that ratio's mean for noise."""

    def call(self, beams: tf.Tensor) -> tf.Tensor:
        real, imaginary = tf.split(beams, 2, axis=1)
        power = real * real + imaginary * imaginary
        return tf.sqrt(power / (tf.reduce_mean(power, 1, keepdims=True) + 1e-6) + 1e-4) - 0.9


@register
class ComplexScale(keras.layers.Layer):
    """Complex features (B, 2N) times real gains (B, N)."""

    def call(self, features: tf.Tensor, gains: tf.Tensor) -> tf.Tensor:
        return features * tf.concat([gains, gains], axis=1)


@register
class NormalizedSilu(keras.layers.Layer):
    """SiLU of (B, N) features at unit RMS."""

    def call(self, features: tf.Tensor) -> tf.Tensor:
        power = tf.reduce_mean(features * features, axis=1, keepdims=True)
        return tf.nn.silu(features * tf.math.rsqrt(power + 1e-9))


def flattened(features: keras.KerasTensor) -> keras.KerasTensor:
    """Complex (B, L, 2C) features as (B, 2CL)."""
    return keras.layers.Flatten()(keras.layers.Permute((2, 1))(features))
