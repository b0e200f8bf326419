"""Layers whose weights are tied so that a quarter turn of the input's phase turns the output's.

A scene's overall phase is arbitrary, and a plain network must learn each phase apart. Here channels
come in fours, one for each quarter turn, and a turn of the input only shifts each four in a circle.
The layers are ordinary convolutions otherwise.
"""

from typing import Any

import numpy as np

from sfd_keras.networks.layers import Shape, register
from sfd_keras.networks.runtime import keras, tf

TURNS = 4
#: From (real, imaginary) to the real part at each quarter turn.
_SPREAD = np.array([[1, 0, -1, 0], [0, 1, 0, -1]], np.float32)


@register
class ToTurns(keras.layers.Layer):
    """Complex values (B, L, 2) as four channels, (B, L, 4)."""

    def call(self, pairs: tf.Tensor) -> tf.Tensor:
        return tf.concat([pairs, -pairs], axis=-1)


@register
class FromTurns(keras.layers.Layer):
    """Fours of channels (B, L, 4S) as S complex fields, (B, S, L, 2)."""

    def call(self, features: tf.Tensor) -> tf.Tensor:
        _, length, channels = features.shape
        pairs = tf.matmul(tf.reshape(features, (-1, TURNS)), _SPREAD.T)
        return tf.transpose(tf.reshape(pairs, (-1, length, channels // TURNS, 2)), (0, 2, 1, 3))


@register
class TiedConv1D(keras.layers.Layer):
    """A convolution that keeps the length, or with ``transposed`` exactly doubles it.

    ``filters`` is a multiple of four. ``gain`` scales the variance of the first weights.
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
        if filters % TURNS:
            raise ValueError(f"Expected filters to be a multiple of {TURNS}. Received: {filters}")
        self.filters, self.kernel_size = filters, kernel_size
        self.transposed, self.gain = transposed, gain

    def build(self, input_shape: Shape) -> None:
        shape = (self.kernel_size, input_shape[-1], self.filters // TURNS)
        initializer = keras.initializers.VarianceScaling(self.gain)
        self.kernel = self.add_weight(shape=shape, initializer=initializer, name="kernel")

    def call(self, features: tf.Tensor) -> tf.Tensor:
        _, length, channels = features.shape
        own = tf.reshape(self.kernel, (self.kernel_size, -1, TURNS, self.filters // TURNS))
        shifted = tf.stack([tf.roll(own, turn, axis=2) for turn in range(TURNS)], axis=-1)
        kernel = tf.reshape(shifted, (self.kernel_size, channels, self.filters))
        if not self.transposed:
            return tf.nn.conv1d(features, kernel, 1, "SAME")
        shape = (tf.shape(features)[0], 2 * length, self.filters)
        return tf.nn.conv1d_transpose(features, tf.transpose(kernel, (0, 2, 1)), shape, 2)

    def compute_output_shape(self, input_shape: Shape) -> Shape:
        return input_shape[0], input_shape[1] * (1 + self.transposed), self.filters

    def get_config(self) -> dict[str, Any]:
        own = ("filters", "kernel_size", "transposed", "gain")
        return {**super().get_config(), **{name: getattr(self, name) for name in own}}
