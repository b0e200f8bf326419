"""The free field in TensorFlow ops, for simulation and for exported graphs."""

import math

from sfd_keras.acoustics.propagation.base import NEAREST
from sfd_keras.graph.runtime import tf


def _offsets(sources: tf.Tensor, points: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    offset = sources[..., None] - tf.linalg.matrix_transpose(points)[..., None, :, :]
    return offset, tf.maximum(tf.sqrt(tf.reduce_sum(tf.square(offset), axis=-2)), NEAREST)


def _wave(distance: tf.Tensor, k: float | tf.Tensor) -> tf.Tensor:
    # G = exp(-jkd) / (4πd)
    phase, spread = -k * distance, 1 / (4 * math.pi * distance)
    return tf.complex(tf.cos(phase) * spread, tf.sin(phase) * spread)


def green(sources: tf.Tensor, points: tf.Tensor, k: float | tf.Tensor) -> tf.Tensor:
    """G from (..., S, 3) sources to (N, 3) or (..., N, 3) points: complex (..., S, N)."""
    return _wave(_offsets(sources, points)[1], k)


def green_with_gradient(
    sources: tf.Tensor, points: tf.Tensor, k: float | tf.Tensor
) -> tuple[tf.Tensor, tf.Tensor]:
    """G, (..., S, N), and its derivative by each source's position, (..., S, 3, N)."""
    offset, distance = _offsets(sources, points)
    wave = _wave(distance, k)
    # ∂G/∂r = -(jk + 1/d) G (r - x) / d
    inverse = 1 / distance
    slope = (tf.complex(-inverse * inverse, -k * inverse) * wave)[..., None, :]
    return wave, tf.complex(tf.math.real(slope) * offset, tf.math.imag(slope) * offset)


def to_pairs(values: tf.Tensor) -> tf.Tensor:
    """Complex (...) as real (..., 2): real part, then imaginary."""
    return tf.stack([tf.math.real(values), tf.math.imag(values)], axis=-1)


def from_pairs(pairs: tf.Tensor) -> tf.Tensor:
    """The inverse of ``to_pairs``."""
    return tf.complex(pairs[..., 0], pairs[..., 1])
