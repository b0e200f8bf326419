"""Error bars in TensorFlow ops: the same estimate as ``solvers.solution`` makes in NumPy.

A *site* is the array with its search region and propagation. In shapes, B counts scenes, S sources,
M microphones and K the rows of a scene's data. Those rows may be the principal components of more
than K snapshots, so the number of ``snapshots`` is given separately.
"""

import numpy as np

from sfd_keras.acoustics import bearings
from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.regions import extent
from sfd_keras.graph.fit import Batch, energy, green_at, linearize, solve_amplitudes
from sfd_keras.graph.regions import dot, polar
from sfd_keras.graph.runtime import tf
from sfd_keras.models.least_squares import RIDGE
from sfd_keras.solvers.solution import FEW_DEGREES_OF_FREEDOM, student_factor

#: The lower limit on the residual's number of complex degrees of freedom.
_MIN_FREEDOM = 0.5


def _noise_variance(
    site: ArrayModel, positions: tf.Tensor, batch: Batch, snapshots: tf.Tensor
) -> tf.Tensor:
    """Return the effective noise variance in each source's position estimate, (B, S)."""
    # A source uses one complex degree of freedom for its amplitude, and half of one for each axis.
    count = positions.shape[1]
    channels = len(site.array)
    free_axes = np.count_nonzero(extent(site.region))
    freedom = max(channels - count * (1 + free_axes / 2), _MIN_FREEDOM)

    # Only the part of the residual that is correlated with a source's own signal can shift that
    # source. (B, S, K) amplitudes times the (B, K, M) residual give that part, (B, S, M).
    amplitudes, residual = solve_amplitudes(green_at(site, positions, batch.k), batch.data)
    correlated_part = tf.math.conj(amplitudes) @ residual
    variance = energy(correlated_part) / (freedom * energy(amplitudes) + 1e-300)
    if freedom >= FEW_DEGREES_OF_FREEDOM:
        return variance

    # With few microphones, that part can be nearly zero by chance. Several snapshots give a better
    # estimate of the noise, which is used as a lower limit. Only half of the residual's values are
    # counted as independent, so the limit is twice the residual's energy per value. One snapshot
    # gets Student's correction instead.
    independent_values = snapshots * max(channels - count, 1) / 2
    noise = energy(residual, (1, 2))[:, None] / independent_values
    return tf.where(snapshots > 1, tf.maximum(variance, noise), variance * student_factor(freedom))


def _covariance_roots(
    site: ArrayModel, positions: tf.Tensor, batch: Batch, snapshots: tf.Tensor
) -> tf.Tensor:
    """Return (B, 3S, S, 3) roots R in m, such that source s has the covariance RₛᵀRₛ."""
    count = positions.shape[1]
    variance = tf.maximum(_noise_variance(site, positions, batch, snapshots), 1e-30)
    source_of_coordinate = np.repeat(np.arange(count), 3)
    variance_by_coordinate = tf.gather(variance, source_of_coordinate, axis=1)

    # The curvature is Re(JᴴJ) for the Jacobian J of the fitted pressures, and in complex noise of
    # variance σ² the Fisher information is (2/σ²) Re(JᴴJ). With each coordinate in units of the
    # region's width, the prior's information is the identity.
    prior_std = np.tile(extent(site.region), count)
    scale = prior_std * tf.math.rsqrt(variance_by_coordinate)
    curvature = linearize(site, positions, batch).curvature
    information = 2 * curvature * scale[..., None] * scale[:, None]

    # Add the prior's information to the data's, which is diagonally loaded. The covariance is the
    # inverse of that sum. Where the factorisation fails, the prior's covariance is used.
    identity = np.eye(3 * count)
    factor = tf.linalg.cholesky(information * (1 + RIDGE * identity) + identity)
    inverse = tf.linalg.triangular_solve(factor, tf.zeros_like(factor) + identity)
    inverse = tf.where(tf.math.is_finite(inverse), inverse, identity)
    return tf.reshape(inverse * prior_std, (-1, 3 * count, count, 3))


def position_std(
    site: ArrayModel, positions: tf.Tensor, batch: Batch, snapshots: tf.Tensor
) -> tf.Tensor:
    """Return the standard deviations of fitted positions, (B, S, 3) in m.

    They come from the Fisher information matrix, with a Gaussian prior whose standard deviations
    are the region's widths.

    Args:
        site: The array, its propagation and its region.
        positions: The (B, S, 3) fitted positions in m.
        batch: The scenes that they were fitted to.
        snapshots: How many snapshots each scene's data stand for, as a float64 scalar.
    """
    roots = _covariance_roots(site, positions, batch, snapshots)

    # Find the range's error as a share of the range, for the sources outside the array. The
    # headings are (B, S, 3) unit vectors, and the distances and range variances are (B, S, 1).
    heading, distance = polar(positions - site.array.centre)
    range_variance = tf.reduce_sum(tf.square(dot(roots, heading[:, None])), axis=1)
    is_outside = tf.cast(distance > site.array.aperture / 2, tf.float64)
    relative_error = tf.sqrt(range_variance) / distance * is_outside

    # As in ``bearings.stretched_covariance``, a poorly determined range has its standard deviation
    # divided by 1 - stretch. Its variance then grows by (1 - stretch)⁻² - 1 times itself.
    stretch = bearings.STRETCH_RATE * (relative_error - bearings.STRETCH_FROM)
    stretch = tf.clip_by_value(stretch, 0, bearings.STRETCH_LIMIT)
    added_variance = range_variance * ((1 - stretch) ** -2 - 1)

    variance = tf.reduce_sum(tf.square(roots), axis=1)
    return tf.sqrt(variance + added_variance * tf.square(heading))
