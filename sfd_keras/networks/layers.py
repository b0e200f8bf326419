"""The layers that Keras lacks. Complex values travel as a last axis of (real, imaginary)."""

import math
from typing import Any

from sfd_keras.graph.runtime import keras, tf

Shape = tuple[int, ...]
register = keras.saving.register_keras_serializable(package="sfd")


class Float32Layer(keras.layers.Layer):
    """A layer that works in float32 under any policy. Half precision holds no level in pascals."""

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**{**kwargs, "dtype": "float32"})


@register
class PeakNormalization(Float32Layer):
    """Pressures (B, M, 2) over their largest magnitude. Also returns that peak, (B, 1, 1)."""

    def call(self, pressure: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        size = tf.stop_gradient(tf.reduce_max(tf.abs(pressure), (1, 2), keepdims=True)) + 1e-36
        power = tf.reduce_sum(tf.square(pressure / size), axis=-1, keepdims=True)
        peak = size * tf.sqrt(tf.maximum(tf.reduce_max(power, axis=1, keepdims=True), 0.25))
        return pressure / peak, peak


@register
class SpatialCovariance(keras.layers.Layer):
    """u uᴴ, (B, M, M, 2), of pressures (B, M, 2). The source's phase cancels in it."""

    def call(self, pressure: tf.Tensor) -> tf.Tensor:
        count = pressure.shape[1]
        turned = tf.stack([-pressure[..., 1], pressure[..., 0]], axis=-1)
        columns = tf.reshape(tf.stack([pressure, turned], axis=2), (-1, 2 * count, 2))
        return tf.reshape(tf.matmul(pressure, columns, transpose_b=True), (-1, count, count, 2))


@register
class NormalizedRelu(keras.layers.Layer):
    """Layer normalisation over all of a sample's axes, a gain and bias per element, then ReLU.

    It equals ``LayerNormalization`` on every axis followed by ``ReLU``. Working on the flattened
    sample saves about a seventh of the separator's training step on a CPU.
    """

    def build(self, input_shape: Shape) -> None:
        size = math.prod(input_shape[1:])
        self.gain = self.add_weight(shape=(size,), initializer="ones", name="gain")
        self.bias = self.add_weight(shape=(size,), initializer="zeros", name="bias")

    def call(self, features: tf.Tensor) -> tf.Tensor:
        flat = tf.reshape(features, (-1, self.gain.shape[0]))
        flat -= tf.reduce_mean(flat, axis=1, keepdims=True)
        flat *= tf.math.rsqrt(tf.reduce_mean(tf.square(flat), axis=1, keepdims=True) + 1e-5)
        return tf.reshape(tf.nn.relu(flat * self.gain + self.bias), (-1, *features.shape[1:]))


@register
class SumToMixture(Float32Layer):
    """The nearest fields (B, S, M, 2) that add up to the mixture (B, M, 2)."""

    def call(self, fields: tf.Tensor, mixture: tf.Tensor) -> tf.Tensor:
        missing = mixture - tf.reduce_sum(fields, axis=1)
        return fields + missing[:, None] / fields.shape[1]


@register
class MeanAsLoss(Float32Layer):
    """Passes on each scene's loss, (B,), and adds their mean to the model's losses."""

    def call(self, losses: tf.Tensor) -> tf.Tensor:
        self.add_loss(tf.reduce_mean(losses))
        return losses
