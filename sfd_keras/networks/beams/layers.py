"""Layers that see the whole array at once, as learned beams.

Complex features are (B, 2N) here: N real parts, and then N imaginary parts.
"""

from typing import Any

from sfd_keras.graph.runtime import keras, tf
from sfd_keras.networks.layers import Shape, Symbolic, register

#: The mean magnitude of complex Gaussian features whose mean power is 1.
MEAN_MAGNITUDE = 0.9


@register
class ComplexDense(keras.layers.Layer):
    """Multiplies by a complex matrix. ``gain`` scales the variance of its first weights."""

    def __init__(self, units: int, gain: float = 1.0, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.units = units
        self.gain = gain

    def build(self, input_shape: Shape) -> None:
        shape = (2, input_shape[-1] // 2, self.units)
        initializer = keras.initializers.VarianceScaling(self.gain)
        self.kernel = self.add_weight(shape=shape, initializer=initializer, name="kernel")

    def call(self, features: tf.Tensor) -> tf.Tensor:
        # One real matrix of four blocks does the complex product.
        real, imaginary = tf.unstack(self.kernel)
        from_real_parts = tf.concat([real, imaginary], axis=1)
        from_imaginary_parts = tf.concat([-imaginary, real], axis=1)
        return features @ tf.concat([from_real_parts, from_imaginary_parts], axis=0)

    def compute_output_shape(self, input_shape: Shape) -> Shape:
        return input_shape[0], 2 * self.units

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "units": self.units, "gain": self.gain}


@register
class BeamLevels(keras.layers.Layer):
    """Gives the (B, N) magnitudes of complex beams over their RMS, centred on those of noise."""

    def call(self, beams: tf.Tensor) -> tf.Tensor:
        real, imaginary = tf.split(beams, 2, axis=1)
        powers = real * real + imaginary * imaginary
        mean_power = tf.reduce_mean(powers, axis=1, keepdims=True)
        return tf.sqrt(powers / (mean_power + 1e-6) + 1e-4) - MEAN_MAGNITUDE


@register
class ComplexScale(keras.layers.Layer):
    """Multiplies complex features (B, 2N) by real gains (B, N)."""

    def call(self, features: tf.Tensor, gains: tf.Tensor) -> tf.Tensor:
        return features * tf.concat([gains, gains], axis=1)


@register
class NormalizedSilu(keras.layers.Layer):
    """Brings real (B, N) features to an RMS of 1, and applies a SiLU."""

    def call(self, features: tf.Tensor) -> tf.Tensor:
        power = tf.reduce_mean(features * features, axis=1, keepdims=True)
        return tf.nn.silu(features * tf.math.rsqrt(power + 1e-9))


def flattened(features: Symbolic) -> Symbolic:
    """Return complex (B, L, 2C) features along the microphones as (B, 2CL)."""
    return keras.layers.Flatten()(keras.layers.Permute((2, 1))(features))
