"""The layout in which the convolutions see a window: an image of patches for each proposal.

A *window* is a block of 128 STFT frames, and a *proposal*, or *place*, is a candidate position. A
*plane* has one value for each of a window's F frequencies and T frames. A *patch* is four
frequencies in two frames, and becomes one pixel of an *image*, with its eight values as channels.
The images of all N windows and P proposals lie along the first axis, so that every proposal goes
through the same weights. C counts the channels.
"""

from typing import Any

from sfd_keras.cues.framing import BINS, FRAMES
from sfd_keras.cues.search import PROPOSALS
from sfd_keras.graph.runtime import keras, tf
from sfd_keras.networks.layers import Float32Layer, register

#: The number of frequencies in a patch.
PATCH_BINS = 4
#: The number of frames in a patch.
PATCH_FRAMES = 2
#: The number of values in a patch.
PATCH = PATCH_BINS * PATCH_FRAMES
#: The number of an image's patches along the frequencies.
HEIGHT = BINS // PATCH_BINS
#: The number of an image's patches along the time.
WIDTH = FRAMES // PATCH_FRAMES


def as_patches(planes: tf.Tensor) -> tf.Tensor:
    """Return planes as images of patches, (images, HEIGHT, WIDTH, PATCH).

    Args:
        planes: The values by frequency and frame, (..., F, T). Each plane becomes one image.
    """
    split = tf.reshape(planes, (-1, PATCH_BINS, WIDTH, PATCH_FRAMES))
    return tf.reshape(tf.transpose(split, (0, 2, 1, 3)), (-1, HEIGHT, WIDTH, PATCH))


def as_planes(patches: tf.Tensor) -> tf.Tensor:
    """Return images of patches as planes, (N, P, F, T). This undoes ``as_patches``.

    Args:
        patches: An image for each window and proposal, (N·P, HEIGHT, WIDTH, PATCH).
    """
    split = tf.reshape(patches, (-1, WIDTH, PATCH_BINS, PATCH_FRAMES))
    return tf.reshape(tf.transpose(split, (0, 2, 1, 3)), (-1, PROPOSALS, BINS, FRAMES))


def rise_of(level: tf.Tensor) -> tf.Tensor:
    """Return how far each bin's level is above the two frames before, (N, P, F, T) from -1 to 1.

    Args:
        level: The cue ``level``, which is on a logarithmic scale, (N, P, F, T).
    """
    # The first frame stands in for the two before the window.
    padded = tf.concat([level[..., :1], level[..., :1], level], -1)
    two_frames_before = padded[..., :-2]
    one_frame_before = padded[..., 1:-1]
    rise = level - tf.maximum(two_frames_before, one_frame_before)
    return tf.clip_by_value(rise, -1, 1)


@register
class Regroup(Float32Layer):
    """A layer that reshapes a tensor to ``(-1, *shape)``, and so may change the batch's length.

    Unlike ``Reshape``, it can fold the proposals or the windows into the batch, and out again.

    Args:
        shape: The shape of the result after its first axis.
        **kwargs: The options of any Keras layer.
    """

    def __init__(self, shape: tuple[int, ...], **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.shape = tuple(shape)

    def call(self, values: tf.Tensor) -> tf.Tensor:
        """Return the same values in the same order, in the layer's shape.

        Args:
            values: Any tensor whose size is a multiple of that shape's.
        """
        return tf.reshape(values, (-1, *self.shape))

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "shape": self.shape}


def frequency_features(by_frequency: keras.KerasTensor, filters: int) -> keras.KerasTensor:
    """Return learned features for each row of the images, (N·P, HEIGHT, 1, filters).

    Args:
        by_frequency: The cues of each place at each frequency, (N, P, F, C).
        filters: The number of features.
    """
    rows = Regroup((HEIGHT, 1, PATCH_BINS * by_frequency.shape[-1]))(by_frequency)
    output_layer = keras.layers.Dense(filters)
    hidden_layer = keras.layers.Dense(filters, "relu")
    return output_layer(hidden_layer(rows))


@register
class Blocks(Float32Layer):
    """A layer that stacks each 2 × 2 block of an image's pixels as the channels of one pixel.

    With a dense layer this is a convolution of stride 2 or its transpose, and is faster on a CPU.

    Args:
        undo: Whether it does the reverse, and spreads each pixel's channels over a block.
        **kwargs: The options of any Keras layer.
    """

    def __init__(self, undo: bool = False, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.undo = undo

    def call(self, images: tf.Tensor) -> tf.Tensor:
        """Return the images at half their height and width, or with ``undo`` at twice those.

        Args:
            images: A batch of images, (images, height, width, C). The result has 4C channels, or
                with ``undo`` C/4.
        """
        _, height, width, channels = images.shape
        if self.undo:
            rows = tf.reshape(images, (-1, width, 2, channels // 2))
            shape = (-1, 2 * height, 2 * width, channels // 4)
        else:
            rows = tf.reshape(images, (-1, 2, width // 2, 2 * channels))
            shape = (-1, height // 2, width // 2, 4 * channels)
        return tf.reshape(tf.transpose(rows, (0, 2, 1, 3)), shape)

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "undo": self.undo}


def halved(features: keras.KerasTensor, filters: int) -> keras.KerasTensor:
    """Return learned features of images, at half their height and width.

    Args:
        features: The images, (images, height, width, C).
        filters: The number of channels of the result.
    """
    blocks = Blocks()(features)
    return keras.layers.Dense(filters, "relu")(blocks)


def joined(coarse: keras.KerasTensor, fine: keras.KerasTensor) -> keras.KerasTensor:
    """Return fine images with coarse ones added, which a learned layer brings to their size.

    Args:
        coarse: Images of half the height and width, with any number of channels.
        fine: The images, (images, height, width, C), whose shape the result has.
    """
    blocks = keras.layers.Dense(4 * fine.shape[-1], use_bias=False)(coarse)
    return fine + Blocks(undo=True)(blocks)
