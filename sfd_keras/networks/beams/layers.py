"""Layers that see the whole array at once, as learned beams.

Complex features are (B, 2N) here: for each of B scenes, N real parts and then N imaginary parts.
"""

from typing import Any

from sfd_keras.graph.runtime import keras, tf
from sfd_keras.networks.layers import Shape, Symbolic, register

#: The mean magnitude of complex Gaussian features whose mean power is 1: √π / 2, rounded.
MEAN_MAGNITUDE = 0.9
#: The regulariser of the beams' mean power as a denominator, which keeps silence finite.
_MEAN_POWER_FLOOR = 1e-6
#: This is added to a beam's relative power, so that the gradient of its square root stays finite.
_RELATIVE_POWER_FLOOR = 1e-4


@register
class ComplexDense(keras.layers.Layer):
    """A layer that multiplies by a complex matrix, and so forms learned beams. It has no bias.

    Args:
        units: The number of complex features that it gives.
        gain: The factor on the variance of the initial weights.
        **kwargs: The options of any Keras layer.
    """

    def __init__(self, units: int, gain: float = 1.0, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.units = units
        self.gain = gain

    def build(self, input_shape: Shape) -> None:
        shape = (2, input_shape[-1] // 2, self.units)
        initializer = keras.initializers.VarianceScaling(self.gain)
        self.kernel = self.add_weight(shape=shape, initializer=initializer, name="kernel")

    def call(self, features: tf.Tensor) -> tf.Tensor:
        """Return the complex products, (B, 2·units).

        Args:
            features: The complex features, (B, 2N).
        """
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
    """A layer that reads the levels of beams, which depend on neither the scale nor the phase."""

    def call(self, beams: tf.Tensor) -> tf.Tensor:
        """Return each beam's magnitude over the RMS of all, less ``MEAN_MAGNITUDE``, (B, N).

        Args:
            beams: The complex beams, (B, 2N).
        """
        real, imaginary = tf.split(beams, 2, axis=1)
        powers = real * real + imaginary * imaginary
        mean_power = tf.reduce_mean(powers, axis=1, keepdims=True)
        relative_powers = powers / (mean_power + _MEAN_POWER_FLOOR)
        return tf.sqrt(relative_powers + _RELATIVE_POWER_FLOOR) - MEAN_MAGNITUDE


@register
class ComplexScale(keras.layers.Layer):
    """A layer that multiplies complex features by real gains."""

    def call(self, features: tf.Tensor, gains: tf.Tensor) -> tf.Tensor:
        """Return the scaled features, (B, 2N).

        Args:
            features: The complex features, (B, 2N).
            gains: The real factor on each of them, (B, N).
        """
        return features * tf.concat([gains, gains], axis=1)


@register
class NormalizedSilu(keras.layers.Layer):
    """A layer that brings real features to an RMS of 1, and applies the activation SiLU."""

    def call(self, features: tf.Tensor) -> tf.Tensor:
        """Return the activated features, (B, N).

        Args:
            features: The real features, (B, N).
        """
        power = tf.reduce_mean(features * features, axis=1, keepdims=True)
        return tf.nn.silu(features * tf.math.rsqrt(power + 1e-9))


def flattened(features: Symbolic) -> Symbolic:
    """Return complex features along the microphones as one vector for each scene, (B, 2CL).

    Args:
        features: C complex channels at each of L points along the microphones' axis, (B, L, 2C).
    """
    # With the channels first, all the real parts come before the imaginary ones.
    channels_first = keras.layers.Permute((2, 1))(features)
    return keras.layers.Flatten()(channels_first)
