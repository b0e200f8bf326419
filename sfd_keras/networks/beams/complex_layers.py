"""Layers on complex features along the microphones, whose output turns with their input's phase.

A scene's overall phase is arbitrary, and a real-valued network must learn each phase apart. These
layers need not. Features are (B, L, 2C): the real parts of C channels, then their imaginary parts.
"""

from typing import Any

from sfd_keras.graph.runtime import keras, tf
from sfd_keras.networks.layers import Shape, register


@register
class ComplexConv1D(keras.layers.Layer):
    """Convolves with complex weights. That keeps the length or, if ``transposed``, doubles it.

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
        self.filters = filters
        self.kernel_size = kernel_size
        self.transposed = transposed
        self.gain = gain

    def build(self, input_shape: Shape) -> None:
        shape = (self.kernel_size, input_shape[-1], self.filters)
        initializer = keras.initializers.VarianceScaling(self.gain)
        self.kernel = self.add_weight(shape=shape, initializer=initializer, name="kernel")

    def call(self, features: tf.Tensor) -> tf.Tensor:
        # One real kernel of four blocks does the complex product.
        real, imaginary = tf.split(self.kernel, 2, axis=1)
        from_real_parts = tf.concat([real, imaginary], axis=2)
        from_imaginary_parts = tf.concat([-imaginary, real], axis=2)
        kernel = tf.concat([from_real_parts, from_imaginary_parts], axis=1)
        if not self.transposed:
            return tf.nn.conv1d(features, kernel, 1, "SAME")
        shape = (tf.shape(features)[0], 2 * features.shape[1], 2 * self.filters)
        return tf.nn.conv1d_transpose(features, tf.transpose(kernel, (0, 2, 1)), shape, 2)

    def compute_output_shape(self, input_shape: Shape) -> Shape:
        batch, length, _ = input_shape
        return batch, 2 * length if self.transposed else length, 2 * self.filters

    def get_config(self) -> dict[str, Any]:
        names = ("filters", "kernel_size", "transposed", "gain")
        return {**super().get_config(), **{name: getattr(self, name) for name in names}}


@register
class ComplexConcatenate(keras.layers.Layer):
    """Puts the channels of two features side by side."""

    def call(self, features: list[tf.Tensor]) -> tf.Tensor:
        first_real, first_imaginary = tf.split(features[0], 2, axis=2)
        second_real, second_imaginary = tf.split(features[1], 2, axis=2)
        return tf.concat([first_real, second_real, first_imaginary, second_imaginary], axis=2)


@register
class ComplexFold(keras.layers.Layer):
    """Halves the length by putting neighbours side by side, as complex values have no maximum."""

    def call(self, features: tf.Tensor) -> tf.Tensor:
        _, length, width = features.shape
        neighbours = tf.reshape(features, (-1, length // 2, 2 * width))
        even_real, even_imaginary, odd_real, odd_imaginary = tf.split(neighbours, 4, axis=2)
        return tf.concat([even_real, odd_real, even_imaginary, odd_imaginary], axis=2)


@register
class ComplexUnfold(keras.layers.Layer):
    """Undoes ``ComplexFold``: it doubles the length, and halves the channels."""

    def call(self, features: tf.Tensor) -> tf.Tensor:
        _, length, width = features.shape
        even_real, odd_real, even_imaginary, odd_imaginary = tf.split(features, 4, axis=2)
        neighbours = tf.concat([even_real, even_imaginary, odd_real, odd_imaginary], axis=2)
        return tf.reshape(neighbours, (-1, 2 * length, width // 2))
