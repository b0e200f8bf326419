"""The layout in which the convolutions see a window: an image of patches for each proposal.

A patch has four frequencies in two frames. The images of all windows and proposals lie along the
first axis, so that every proposal goes through the same weights.
"""

from typing import Any

from sfd_keras.cues.framing import BINS, FRAMES
from sfd_keras.cues.search import PROPOSALS
from sfd_keras.graph.runtime import keras, tf
from sfd_keras.networks.layers import Float32Layer, register

PATCH_BINS, PATCH_FRAMES = 4, 2
PATCH = PATCH_BINS * PATCH_FRAMES
HEIGHT, WIDTH = BINS // PATCH_BINS, FRAMES // PATCH_FRAMES


def as_patches(planes: tf.Tensor) -> tf.Tensor:
    """Return (..., F, T) planes as (images, HEIGHT, WIDTH, PATCH)."""
    split = tf.reshape(planes, (-1, PATCH_BINS, WIDTH, PATCH_FRAMES))
    return tf.reshape(tf.transpose(split, (0, 2, 1, 3)), (-1, HEIGHT, WIDTH, PATCH))


def as_planes(patches: tf.Tensor) -> tf.Tensor:
    """Return (N·P, HEIGHT, WIDTH, PATCH) patches as (N, P, F, T) planes."""
    split = tf.reshape(patches, (-1, WIDTH, PATCH_BINS, PATCH_FRAMES))
    return tf.reshape(tf.transpose(split, (0, 2, 1, 3)), (-1, PROPOSALS, BINS, FRAMES))


def rise_of(level: tf.Tensor) -> tf.Tensor:
    """Return how far (N, P, F, T) levels are above the two frames before, from -1 to 1."""
    padded = tf.concat([level[..., :1], level[..., :1], level], -1)
    return tf.clip_by_value(level - tf.maximum(padded[..., :-2], padded[..., 1:-1]), -1, 1)


@register
class Regroup(Float32Layer):
    """Gives each sample the ``shape``, and leaves to the first axis whatever remains.

    Unlike ``Reshape``, it can fold the proposals or the windows into the batch, and out again.
    """

    def __init__(self, shape: tuple[int, ...], **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.shape = tuple(shape)

    def call(self, values: tf.Tensor) -> tf.Tensor:
        return tf.reshape(values, (-1, *self.shape))

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "shape": self.shape}


def frequency_features(by_frequency: keras.KerasTensor, filters: int) -> keras.KerasTensor:
    """Return (N·P, HEIGHT, 1, filters) features of the (N, P, F, C) cues by frequency."""
    rows = Regroup((HEIGHT, 1, PATCH_BINS * by_frequency.shape[-1]))(by_frequency)
    return keras.layers.Dense(filters)(keras.layers.Dense(filters, "relu")(rows))


@register
class Blocks(Float32Layer):
    """Stacks each 2 × 2 block of an image's pixels as one pixel, or with ``undo`` spreads it out.

    With a dense layer this is a convolution of stride 2 or its transpose, and is faster on a CPU.
    """

    def __init__(self, undo: bool = False, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.undo = undo

    def call(self, images: tf.Tensor) -> tf.Tensor:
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
    """Return so many features of images, at half their height and width."""
    return keras.layers.Dense(filters, "relu")(Blocks()(features))


def joined(coarse: keras.KerasTensor, fine: keras.KerasTensor) -> keras.KerasTensor:
    """Return images' features, with those of images of half the height and width added."""
    return fine + Blocks(undo=True)(keras.layers.Dense(4 * fine.shape[-1], use_bias=False)(coarse))
