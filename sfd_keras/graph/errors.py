"""Error bars in TensorFlow ops: the twin of those in ``solvers.solution``."""

import numpy as np

from sfd_keras.acoustics import bearings
from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.regions import extent
from sfd_keras.graph.fit import Batch, energy, green_at, linearize, solve_amplitudes
from sfd_keras.graph.regions import along, polar
from sfd_keras.graph.runtime import tf
from sfd_keras.models.least_squares import RIDGE
from sfd_keras.solvers.solution import FEW, widening


def _noise_variance(
    site: ArrayModel, positions: tf.Tensor, batch: Batch, snapshots: tf.Tensor
) -> tf.Tensor:
    """(B, S) variance of the part of the residual that can move each source."""
    count, channels = positions.shape[1], len(site.array)
    freedom = max(channels - count * (1 + np.count_nonzero(extent(site.region)) / 2), 0.5)
    amplitudes, residual = solve_amplitudes(green_at(site, positions, batch.k), batch.data)
    variance = energy(tf.math.conj(amplitudes) @ residual) / (freedom * energy(amplitudes) + 1e-300)
    if freedom >= FEW:
        return variance
    noise = energy(residual, (1, 2))[:, None] / (snapshots * max(channels - count, 1) / 2)
    return tf.where(snapshots > 1, tf.maximum(variance, noise), variance * widening(freedom))


def position_std(
    site: ArrayModel, positions: tf.Tensor, batch: Batch, snapshots: tf.Tensor
) -> tf.Tensor:
    """(B, S, 3) in m, from the Fisher matrix, with the region's widths as a prior.

    The batch's columns stand for so many ``snapshots``, a float64 scalar.
    """
    count, widths = positions.shape[1], extent(site.region)
    variance = tf.maximum(_noise_variance(site, positions, batch, snapshots), 1e-30)
    prior, identity = np.tile(widths, count), np.eye(3 * count)
    scale = prior * tf.math.rsqrt(tf.gather(variance, np.repeat(np.arange(count), 3), axis=1))
    information = 2 * linearize(site, positions, batch)[2] * scale[..., None] * scale[:, None]
    factor = tf.linalg.cholesky(information * (1 + RIDGE * identity) + identity)
    inverse = tf.linalg.triangular_solve(factor, tf.zeros_like(factor) + identity)
    roots = tf.reshape(
        tf.where(tf.math.is_finite(inverse), inverse, identity) * prior, (-1, 3 * count, count, 3)
    )
    # As ``bearings.stretched``: a poorly known range may be much longer than it seems.
    heading, distance = polar(positions - site.array.centre)
    radial = tf.reduce_sum(tf.square(along(roots, heading[:, None])), axis=1)
    share = tf.sqrt(radial) / distance * tf.cast(distance > site.array.aperture / 2, tf.float64)
    excess = bearings.STRETCH * (share - bearings.STRETCH_FROM)
    growth = radial * ((1 - tf.clip_by_value(excess, 0, bearings.STRETCH_MOST)) ** -2 - 1)
    return tf.sqrt(tf.reduce_sum(tf.square(roots), axis=1) + growth * tf.square(heading))
