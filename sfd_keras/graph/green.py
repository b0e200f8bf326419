"""Transfer functions in TensorFlow ops, for simulation and for exported graphs."""

import math

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.propagation.base import NEAREST
from sfd_keras.acoustics.propagation.tabulated import Tabulated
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


def beyond_direct(site: ArrayModel, sources: tf.Tensor, with_gradient: bool = False) -> tf.Tensor:
    """What the site's table adds to the free field from (B, S, 3) sources: (B, S, M).

    ``with_gradient`` gives (B, S, 4, M): that, and then its derivative along each axis.
    """
    tabulated = site.propagation
    assert isinstance(tabulated, Tabulated) and tabulated.known_wavenumber
    fit = tabulated.interpolant(tabulated.known_wavenumber)
    weights = fit.coefficients[:, None, tabulated.table.columns_of(site.microphones)]
    if with_gradient:
        weights = (
            weights * np.column_stack([np.ones(len(weights)), 1j * fit.wavevectors])[..., None]
        )
    phases = tf.reshape(sources - tabulated.table.centre, (-1, 3)) @ fit.wavevectors.T
    waves = tf.complex(tf.cos(phases), tf.sin(phases))
    sums = waves @ tf.constant(weights.reshape(len(weights), -1), waves.dtype)
    return tf.reshape(sums, (-1, sources.shape[1], *weights.shape[1 if with_gradient else 2 :]))


def to_pairs(values: tf.Tensor) -> tf.Tensor:
    """Complex (...) as real (..., 2): real part, then imaginary."""
    return tf.stack([tf.math.real(values), tf.math.imag(values)], axis=-1)


def from_pairs(pairs: tf.Tensor) -> tf.Tensor:
    """The inverse of ``to_pairs``."""
    return tf.complex(pairs[..., 0], pairs[..., 1])
