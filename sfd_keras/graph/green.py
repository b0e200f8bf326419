"""Green's functions in TensorFlow ops, for simulation and for exported graphs.

In the free field, G = exp(-jkd) / (4πd) at a distance d.

A *site* is the array with its search region and propagation. In shapes, B counts scenes, S sources,
N points, and M a site's microphones.
"""

import math

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.propagation.base import NEAREST
from sfd_keras.acoustics.propagation.tabulated import Tabulated
from sfd_keras.graph.runtime import tf


def _offsets(sources: tf.Tensor, points: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """Return the (..., S, 3, N) vectors from points to sources, and their (..., S, N) lengths.

    No length is less than ``NEAREST``, which keeps G finite at a point on a source.
    """
    offset = sources[..., None] - tf.linalg.matrix_transpose(points)[..., None, :, :]
    distance = tf.sqrt(tf.reduce_sum(tf.square(offset), axis=-2))
    return offset, tf.maximum(distance, NEAREST)


def _wave(distance: tf.Tensor, k: float | tf.Tensor) -> tf.Tensor:
    """Return the free field's G at distances in m, for wavenumbers in rad/m."""
    phase = -k * distance
    magnitude = 1 / (4 * math.pi * distance)
    return tf.complex(tf.cos(phase) * magnitude, tf.sin(phase) * magnitude)


def green(sources: tf.Tensor, points: tf.Tensor, k: float | tf.Tensor) -> tf.Tensor:
    """Return the free field's G from each source to each point, complex (..., S, N) in 1/m.

    Args:
        sources: (..., S, 3) positions in m.
        points: (N, 3) or (..., N, 3) positions in m.
        k: The wavenumber in rad/m, or a tensor of them that broadcasts to the result.
    """
    _, distance = _offsets(sources, points)
    return _wave(distance, k)


def green_with_gradient(
    sources: tf.Tensor, points: tf.Tensor, k: float | tf.Tensor
) -> tuple[tf.Tensor, tf.Tensor]:
    """Return the free field's G, and its derivative by each source's position.

    Args:
        sources: (..., S, 3) positions in m.
        points: (N, 3) or (..., N, 3) positions in m.
        k: The wavenumber in rad/m, or a tensor of them that broadcasts to G.

    Returns:
        G, complex (..., S, N) in 1/m, and the derivative, complex (..., S, 3, N) in 1/m².
    """
    offset, distance = _offsets(sources, points)
    wave = _wave(distance, k)

    # For a source at r and a point at x, ∂G/∂r = -(jk + 1/d) G (r - x) / d.
    inverse_distance = 1 / distance
    factor = tf.complex(-inverse_distance * inverse_distance, -k * inverse_distance)
    slope = (factor * wave)[..., None, :]
    return wave, tf.complex(tf.math.real(slope) * offset, tf.math.imag(slope) * offset)


def beyond_direct(site: ArrayModel, sources: tf.Tensor, with_gradient: bool = False) -> tf.Tensor:
    """Return what a site's table of transfer functions adds to the free field's G.

    Args:
        site: A site whose propagation is a table, with its ``known_wavenumber`` set.
        sources: (B, S, 3) positions in m.
        with_gradient: Whether the derivatives by the sources' positions are wanted too.

    Returns:
        Complex (B, S, M) values in 1/m. With the gradient they are (B, S, 4, M): those values, and
        then their derivatives along the three axes.
    """
    # The table is interpolated by a sum of plane waves, with (waves, 1, M) weights.
    tabulated = site.propagation
    assert isinstance(tabulated, Tabulated) and tabulated.known_wavenumber
    interpolant = tabulated.interpolant(tabulated.known_wavenumber)
    weights = interpolant.coefficients[:, None, tabulated.table.columns_of(site.microphones)]

    # A plane wave's derivative along an axis is the wave times j and its wavevector's component.
    if with_gradient:
        factors = np.column_stack([np.ones(len(weights)), 1j * interpolant.wavevectors])
        weights = weights * factors[..., None]

    offsets = tf.reshape(sources - tabulated.table.centre, (-1, 3))
    phases = offsets @ interpolant.wavevectors.T
    waves = tf.complex(tf.cos(phases), tf.sin(phases))
    sums = waves @ tf.constant(weights.reshape(len(weights), -1), waves.dtype)
    last_axes = weights.shape[1:] if with_gradient else weights.shape[2:]
    return tf.reshape(sums, (-1, sources.shape[1], *last_axes))


def to_pairs(values: tf.Tensor) -> tf.Tensor:
    """Return complex values as real (..., 2) pairs: the real part, then the imaginary.

    Args:
        values: Complex values of any shape.
    """
    return tf.stack([tf.math.real(values), tf.math.imag(values)], axis=-1)


def from_pairs(pairs: tf.Tensor) -> tf.Tensor:
    """Return the complex values that ``to_pairs`` made into pairs.

    Args:
        pairs: Real (..., 2) values: the real part, then the imaginary.
    """
    return tf.complex(pairs[..., 0], pairs[..., 1])
