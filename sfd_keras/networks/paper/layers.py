"""The two layers of the paper, Matsuda and Otani (2023), that Keras lacks.

In the shapes, B counts the scenes and M the microphones. A last axis of 2 is (real, imaginary).
"""

import math

from sfd_keras.graph.runtime import keras, tf
from sfd_keras.networks.layers import Shape, register

#: The regulariser of a variance as a denominator, as in PyTorch's layer normalisation.
_VARIANCE_FLOOR = 1e-5


@register
class SpatialCovariance(keras.layers.Layer):
    """A layer that forms the matrix Σ = u uᴴ of Eq. (11), in which the source's phase cancels."""

    def call(self, pressure: tf.Tensor) -> tf.Tensor:
        """Return each scene's matrix, (B, M, M, 2).

        Args:
            pressure: The vectors u of complex pressures, (B, M, 2).
        """
        channels = pressure.shape[1]

        # As pairs, Re(a b*) is the dot product of a with b, and Im(a b*) that of a with j b.
        times_j = tf.stack([-pressure[..., 1], pressure[..., 0]], axis=-1)
        interleaved = tf.stack([pressure, times_j], axis=2)
        columns = tf.reshape(interleaved, (-1, 2 * channels, 2))
        products = tf.matmul(pressure, columns, transpose_b=True)
        return tf.reshape(products, (-1, channels, channels, 2))


@register
class NormalizedRelu(keras.layers.Layer):
    """A layer that normalises a scene's features, scales and shifts each, and applies a ReLU.

    It equals ``LayerNormalization`` on every axis followed by ``ReLU``. Working on the flattened
    features saves about a seventh of the separator's training step on a CPU.
    """

    def build(self, input_shape: Shape) -> None:
        size = math.prod(input_shape[1:])
        self.gain = self.add_weight(shape=(size,), initializer="ones", name="gain")
        self.bias = self.add_weight(shape=(size,), initializer="zeros", name="bias")

    def call(self, features: tf.Tensor) -> tf.Tensor:
        """Return the activated features, in the same shape.

        Args:
            features: A batch of features, (B, ...).
        """
        flat = tf.reshape(features, (-1, self.gain.shape[0]))
        centred = flat - tf.reduce_mean(flat, axis=1, keepdims=True)
        variance = tf.reduce_mean(tf.square(centred), axis=1, keepdims=True)
        normalised = centred * tf.math.rsqrt(variance + _VARIANCE_FLOOR)
        activated = tf.nn.relu(normalised * self.gain + self.bias)
        return tf.reshape(activated, (-1, *features.shape[1:]))
