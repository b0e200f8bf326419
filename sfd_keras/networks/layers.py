"""The layers that several families share.

Complex values are a last axis of (real, imaginary). In the shapes, B counts the scenes, S the
sources and M the microphones.
"""

from typing import Any, TypeAlias

from sfd_keras.graph.runtime import keras, tf

Shape = tuple[int, ...]
#: A tensor of Keras that stands for values while a functional model is built.
Symbolic: TypeAlias = Any
#: A stored model names its layers as "sfd>Class". So a layer may move, but never change its name.
register = keras.saving.register_keras_serializable(package="sfd")

#: A floor under the highest squared magnitude, once the largest real or imaginary part is 1. That
#: square is 1 or more except in silence, so the floor does nothing but keep a silent scene finite.
_SILENCE_POWER = 0.25


class Float32Layer(keras.layers.Layer):
    """A layer that works in float32 under any mixed-precision policy.

    Half precision has too narrow a range for pressures in pascals.

    Args:
        **kwargs: The options of any Keras layer. A ``dtype`` among them is overridden.
    """

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**{**kwargs, "dtype": "float32"})


@register
class PeakNormalization(Float32Layer):
    """A layer that divides each scene's pressures by their largest magnitude."""

    def call(self, pressure: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """Return the normalised pressures, (B, M, 2), and their former peak, (B, 1, 1).

        Args:
            pressure: The pressures on any scale, (B, M, 2).
        """
        # A first, rough scale keeps the squares within float32 at any level. The 1e-36 is near
        # float32's smallest normal number, and only keeps silence from dividing by zero.
        largest_part = tf.reduce_max(tf.abs(pressure), (1, 2), keepdims=True)
        scale = tf.stop_gradient(largest_part) + 1e-36
        powers = tf.reduce_sum(tf.square(pressure / scale), axis=-1, keepdims=True)

        highest_power = tf.reduce_max(powers, axis=1, keepdims=True)
        peak = scale * tf.sqrt(tf.maximum(highest_power, _SILENCE_POWER))
        return pressure / peak, peak


@register
class SumToMixture(Float32Layer):
    """A layer that makes separated fields add up to the mixture that they came from."""

    def call(self, fields: tf.Tensor, mixture: tf.Tensor) -> tf.Tensor:
        """Return the nearest fields that add up to the mixture, (B, S, M, 2).

        Args:
            fields: Each source's estimated field, (B, S, M, 2).
            mixture: The pressures of all sources together, on the same scale, (B, M, 2).
        """
        missing = mixture - tf.reduce_sum(fields, axis=1)
        return fields + missing[:, None] / fields.shape[1]


@register
class MeanAsLoss(Float32Layer):
    """A layer that adds the mean of its input to the model's losses, so that ``fit`` lowers it."""

    def call(self, losses: tf.Tensor) -> tf.Tensor:
        """Return the losses unchanged.

        Args:
            losses: Each scene's loss, (B,).
        """
        self.add_loss(tf.reduce_mean(losses))
        return losses


@register
class FixedFrequency(Float32Layer):
    """A layer that gives every scene of a batch the same frequency.

    Args:
        hertz: The frequency in Hz.
        **kwargs: The options of any Keras layer.
    """

    def __init__(self, hertz: float, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.hertz = hertz

    def call(self, pressure: tf.Tensor) -> tf.Tensor:
        """Return the frequency in Hz once for each scene, (B,).

        Args:
            pressure: The batch, (B, M, 2), of which only the length is read.
        """
        return tf.fill(tf.shape(pressure)[:1], float(self.hertz))

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "hertz": self.hertz}
