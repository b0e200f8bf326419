"""Layers on complex features along the microphones, which are equivariant to the input's phase.

A scene's overall phase is arbitrary, and a real-valued network must learn each phase apart. These
layers need not: a phase factor on the input is the same factor on the output. Features are
(B, L, 2C), for B scenes and L points along the axis of microphone indices. The last axis holds the
real parts of C channels, and then their imaginary parts.
"""

from typing import Any

from sfd_keras.graph.runtime import keras, tf
from sfd_keras.networks.layers import Shape, register


@register
class ComplexConv1D(keras.layers.Layer):
    """A convolution along the microphones, with complex weights and no bias.

    Args:
        filters: The number of complex channels that it gives.
        kernel_size: The number of points that the kernel spans.
        transposed: Whether it is a transposed convolution that doubles the length. Otherwise it
            keeps the length.
        gain: The factor on the variance of the initial weights.
        **kwargs: The options of any Keras layer.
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
        """Return the convolved features, (B, L, 2·filters), or (B, 2L, 2·filters) if transposed.

        Args:
            features: The complex features, (B, L, 2C).
        """
        # One real kernel of four blocks does the complex product.
        real, imaginary = tf.split(self.kernel, 2, axis=1)
        from_real_parts = tf.concat([real, imaginary], axis=2)
        from_imaginary_parts = tf.concat([-imaginary, real], axis=2)
        kernel = tf.concat([from_real_parts, from_imaginary_parts], axis=1)
        if not self.transposed:
            return tf.nn.conv1d(features, kernel, stride=1, padding="SAME")

        # TensorFlow's transposed convolution takes the kernel with its output channels first.
        output_shape = (tf.shape(features)[0], 2 * features.shape[1], 2 * self.filters)
        kernel = tf.transpose(kernel, (0, 2, 1))
        return tf.nn.conv1d_transpose(features, kernel, output_shape, strides=2)

    def compute_output_shape(self, input_shape: Shape) -> Shape:
        batch, length, _ = input_shape
        output_length = 2 * length if self.transposed else length
        return batch, output_length, 2 * self.filters

    def get_config(self) -> dict[str, Any]:
        return {
            **super().get_config(),
            "filters": self.filters,
            "kernel_size": self.kernel_size,
            "transposed": self.transposed,
            "gain": self.gain,
        }


@register
class ComplexConcatenate(keras.layers.Layer):
    """A layer that puts the channels of two sets of complex features side by side."""

    def call(self, features: list[tf.Tensor]) -> tf.Tensor:
        """Return the joined features, with all the real parts first.

        Args:
            features: Two sets of complex features, each (B, L, 2C) with a C of its own.
        """
        first_real, first_imaginary = tf.split(features[0], 2, axis=2)
        second_real, second_imaginary = tf.split(features[1], 2, axis=2)
        return tf.concat([first_real, second_real, first_imaginary, second_imaginary], axis=2)


@register
class ComplexFold(keras.layers.Layer):
    """A layer that halves the length, by putting neighbouring points side by side as channels.

    It takes the place of max pooling, since complex values have no maximum.
    """

    def call(self, features: tf.Tensor) -> tf.Tensor:
        """Return the folded features, (B, L/2, 4C).

        Args:
            features: The complex features, (B, L, 2C), with an even L.
        """
        _, length, width = features.shape
        neighbours = tf.reshape(features, (-1, length // 2, 2 * width))
        even_real, even_imaginary, odd_real, odd_imaginary = tf.split(neighbours, 4, axis=2)
        return tf.concat([even_real, odd_real, even_imaginary, odd_imaginary], axis=2)


@register
class ComplexUnfold(keras.layers.Layer):
    """A layer that undoes ``ComplexFold``: it doubles the length, and halves the channels."""

    def call(self, features: tf.Tensor) -> tf.Tensor:
        """Return the unfolded features, (B, 2L, C).

        Args:
            features: The complex features, (B, L, 2C), with an even C.
        """
        _, length, width = features.shape
        even_real, odd_real, even_imaginary, odd_imaginary = tf.split(features, 4, axis=2)
        neighbours = tf.concat([even_real, even_imaginary, odd_real, odd_imaginary], axis=2)
        return tf.reshape(neighbours, (-1, 2 * length, width // 2))
