"""The layers that several families share. Complex values are a last axis of (real, imaginary)."""

from typing import Any, TypeAlias

from sfd_keras.graph.runtime import keras, tf

Shape = tuple[int, ...]
#: A tensor of Keras that stands for values while a functional model is built.
Symbolic: TypeAlias = Any
#: A stored model names its layers as "sfd>Class". So a layer may move, but never change its name.
register = keras.saving.register_keras_serializable(package="sfd")


class Float32Layer(keras.layers.Layer):
    """A layer that works in float32 under any policy. Half precision holds no level in pascals."""

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**{**kwargs, "dtype": "float32"})


@register
class PeakNormalization(Float32Layer):
    """Divides pressures (B, M, 2) by their largest magnitude, and also returns that, (B, 1, 1)."""

    def call(self, pressure: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        # A first, rough scale keeps the squares within float32 at any level.
        largest_part = tf.reduce_max(tf.abs(pressure), (1, 2), keepdims=True)
        scale = tf.stop_gradient(largest_part) + 1e-36
        powers = tf.reduce_sum(tf.square(pressure / scale), axis=-1, keepdims=True)

        # The highest power is now 1 or more, except in silence, which the floor keeps finite.
        highest_power = tf.maximum(tf.reduce_max(powers, axis=1, keepdims=True), 0.25)
        peak = scale * tf.sqrt(highest_power)
        return pressure / peak, peak


@register
class SumToMixture(Float32Layer):
    """Gives the nearest fields (B, S, M, 2) that add up to the mixture (B, M, 2)."""

    def call(self, fields: tf.Tensor, mixture: tf.Tensor) -> tf.Tensor:
        missing = mixture - tf.reduce_sum(fields, axis=1)
        return fields + missing[:, None] / fields.shape[1]


@register
class MeanAsLoss(Float32Layer):
    """Passes on each scene's loss, (B,), and adds their mean to the model's losses."""

    def call(self, losses: tf.Tensor) -> tf.Tensor:
        self.add_loss(tf.reduce_mean(losses))
        return losses


@register
class FixedFrequency(Float32Layer):
    """Gives one frequency in Hz for each row of its input, as (B,)."""

    def __init__(self, hertz: float, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.hertz = hertz

    def call(self, pressure: tf.Tensor) -> tf.Tensor:
        return tf.fill(tf.shape(pressure)[:1], float(self.hertz))

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "hertz": self.hertz}
