"""Imperfect scenes in TensorFlow ops: directional sources, a diffuse field and a mismatched array.

A simulated scene with these imperfections is called *real* here, and a batch says of each scene
whether it ``is_real``. The others are *ideal*, and stay as the paper draws them. The count is
*open* where the number of sources varies from scene to scene, for a model that estimates it. The
shares and ranges here are chosen, not derived.

In the shapes, B counts the scenes, S the sources, M the microphones and Q the directions, or
*axes*, of a Lebedev quadrature on the sphere.
"""

import math

import numpy as np

from sfd_keras.graph.green import from_pairs
from sfd_keras.graph.runtime import tf
from sfd_keras.simulation.imperfections import Imperfections

#: Where the count is open, the shares of the scenes that are drawn with 0, 1, 2, 3 and 4 sources.
COUNT_SHARES = (0.03, 0.15, 0.3, 0.26, 0.26)
#: Where the count is open, the share of the scenes that are real.
REAL_SHARE = 0.6
#: The least distance between a real scene's sources, as a share of the region's width.
_MIN_GAP_SHARE = 0.16
#: The greatest difference in level between a real scene's sources, in dB.
_LEVEL_SPREAD_DB = 8.0
#: The share of a real scene's sources that stay monopoles.
_MONOPOLE_SHARE = 1 / 3
#: This is added to a squared distance in m², so that a source on a microphone stays finite.
_SQUARED_DISTANCE_FLOOR = 1e-8
#: The range of the level of a real scene's diffuse field, in dB below its sources.
_DIFFUSE_DB = (7.0, 35.0)
#: The number of plane waves that make up that diffuse field.
_PLANE_WAVES = 64
#: The share of the scenes that may have dead channels.
_DAMAGED_SHARE = 0.15
#: In such a scene, each channel's probability of being dead.
_DEAD_PROBABILITY = 0.04
#: ``StatelessDraws`` counts its seeds on from this offset beyond the seed that it is given.
_FIRST_OFFSET = 16


class StatelessDraws:
    """A source of stateless random tensors, each of which comes from the next seed in a row.

    Args:
        seed: The seed of TensorFlow's stateless functions from which it counts, (2,).
    """

    def __init__(self, seed: tf.Tensor) -> None:
        self._seed = seed
        self._offset = _FIRST_OFFSET

    def _next_seed(self) -> tf.Tensor:
        """Return a seed that no earlier draw has had."""
        self._offset += 1
        return self._seed + tf.constant([0, self._offset], self._seed.dtype)

    def uniform(self, shape: tuple, low: float = 0.0, high: float = 1.0) -> tf.Tensor:
        """Return uniformly distributed numbers.

        Args:
            shape: The shape of the result.
            low: The lower end of their range.
            high: The upper end, which is never reached.
        """
        return tf.random.stateless_uniform(shape, self._next_seed(), low, high)

    def normal(self, shape: tuple) -> tf.Tensor:
        """Return Gaussian numbers with a mean of 0 and a standard deviation of 1.

        Args:
            shape: The shape of the result.
        """
        return tf.random.stateless_normal(shape, self._next_seed())

    def complex(self, shape: tuple) -> tf.Tensor:
        """Return complex, circular Gaussian numbers with a mean square of 1.

        Args:
            shape: The shape of the result.
        """
        return from_pairs(self.normal((*shape, 2)) * math.sqrt(0.5))


def with_open_count(
    batch: dict[str, tf.Tensor], width: float, draws: StatelessDraws
) -> dict[str, tf.Tensor]:
    """Return a batch in which some sources are silenced, and some scenes are marked as real.

    Args:
        batch: Drawn scenes that each have the most sources: four, or one for the localizer.
        width: The region's greatest extent in m.
        draws: The source of random numbers.

    Returns:
        The batch with new ``amplitudes``, with ``present``, (B, S) of ones and zeros, and with
        ``is_real``, (B,).
    """
    positions = batch["positions"]
    size, sources = positions.shape[:2]
    is_real = draws.uniform((size,)) < REAL_SHARE

    # One uniform number, against the cumulative shares, draws each scene's count. The localizer's
    # scenes always have their one source.
    thresholds = np.cumsum(COUNT_SHARES)[:sources].astype(np.float32)
    is_drawn = draws.uniform((size, 1)) > thresholds
    if sources == 1:
        is_drawn = tf.ones_like(is_drawn)

    # In a real scene, a source is dropped if it is too near to an earlier one.
    gaps = tf.norm(positions[:, :, None] - positions[:, None], axis=3)
    is_too_near = gaps < _MIN_GAP_SHARE * width
    is_earlier = np.tri(sources, k=-1, dtype=bool)
    is_crowded = tf.reduce_any(is_too_near & is_earlier, axis=2)
    is_dropped = is_crowded & is_real[:, None]
    present = tf.cast(is_drawn & ~is_dropped, tf.float32)

    # A real scene's sources keep their phases, but get levels that are near to each other.
    attenuations_db = draws.uniform((size, sources, 1), 0, _LEVEL_SPREAD_DB)
    magnitudes = 10 ** (-attenuations_db / 20)
    levelled_amplitudes = magnitudes * tf.math.l2_normalize(batch["amplitudes"], axis=2)
    amplitudes = tf.where(is_real[:, None, None], levelled_amplitudes, batch["amplitudes"])
    amplitudes = amplitudes * present[..., None]
    return {**batch, "amplitudes": amplitudes, "present": present, "is_real": is_real}


def _power_of_degree(weights: tf.Tensor, axes: np.ndarray, degree: int) -> tf.Tensor:
    """Return the (B, S, 1) mean square, over all directions, of one degree of the patterns.

    A degree is a sum of Legendre polynomials about (3, Q) axes, with complex (B, S, Q) weights.
    """
    # The mean product of two such polynomials of degree n is Pₙ(cos θ) / (2n + 1), where θ is the
    # angle between their axes.
    polynomial = np.polynomial.legendre.Legendre.basis(degree)
    overlaps = polynomial(axes.T @ axes) / (2 * degree + 1)
    products = (weights @ overlaps.astype(np.complex64)) * tf.math.conj(weights)
    return tf.math.real(tf.reduce_sum(products, axis=2, keepdims=True))


def pattern_gains(
    offsets: tf.Tensor, k: tf.Tensor, order: int, is_real: tf.Tensor, draws: StatelessDraws
) -> tf.Tensor:
    """Return the complex factors, (B, S, M), that turn monopoles' fields into directional ones.

    A third of the real scenes' sources stay monopoles. The others have any order from 1 up, with
    Gaussian weights and a monopole's radiated power. By the addition theorem, degree n is a sum of
    Legendre polynomials about the axes of a quadrature, times the ratio hₙ(kd) / (jⁿ h₀(kd)) of
    spherical Hankel functions at the distance d. That ratio tends to 1 in the far field.

    Args:
        offsets: The vectors from the microphones to the sources in m, (B, S, 3, M).
        k: Each scene's wavenumber in rad/m, (B, 1, 1).
        order: The highest multipole order of a source.
        is_real: Whether each scene is real, (B,). An ideal scene's factors are 1.
        draws: The source of random numbers.
    """
    from scipy.integrate import lebedev_rule

    # Take the cosine between each axis and each microphone's direction, (B, S, Q, M). A
    # quadrature of degree 2·order + 1 is exact for the product of any two patterns.
    size, sources = offsets.shape[:2]
    axes, axis_areas = lebedev_rule(2 * order + 1)
    distances = tf.sqrt(tf.reduce_sum(offsets * offsets, axis=2) + _SQUARED_DISTANCE_FLOOR)
    directions = offsets / distances[:, :, None]
    cosines = axes.T.astype(np.float32) @ directions

    # Draw each source's order.
    per_source = (size, sources, 1)
    is_directional = is_real[:, None, None] & (draws.uniform(per_source) > _MONOPOLE_SHARE)
    drawn_orders = tf.math.ceil(draws.uniform(per_source, 0, order))
    orders = tf.where(is_directional, drawn_orders, 0.0)

    # The recurrences of the Legendre polynomials and the Hankel ratios start from degrees 0 and 1.
    inverse_jkd = tf.complex(0.0, -1 / (k * distances))
    legendre = [tf.ones_like(cosines), cosines]
    radial = [tf.ones_like(inverse_jkd), 1 + inverse_jkd]

    # Degree 0 is the monopole.
    monopole_weights = tf.where(is_directional, draws.complex(per_source), 1)
    gains = monopole_weights * radial[0]
    power = tf.abs(gains[..., :1]) ** 2
    for n in range(1, order + 1):
        # Draw a weight for each axis. It is 0 for a source whose order is below this degree. The
        # factors give the degree an expected power of 2n + 1, which is 1 for each of its harmonics.
        weights = draws.complex((size, sources, len(axis_areas)))
        weights *= np.sqrt(axis_areas / axis_areas.sum())
        weights *= (2 * n + 1) * tf.cast(orders >= n, tf.complex64)
        power += _power_of_degree(weights, axes, n)

        # The polynomials are real, so the weights' two parts go through one real product.
        weight_parts = tf.stack([tf.math.real(weights), tf.math.imag(weights)], axis=2)
        angular = weight_parts @ legendre[n]
        gains += radial[n] * tf.complex(angular[:, :, 0], angular[:, :, 1])

        # The next degree follows from the two recurrences.
        legendre.append(((2 * n + 1) * cosines * legendre[n] - n * legendre[n - 1]) / (n + 1))
        radial.append(radial[n - 1] + (2 * n + 1) * inverse_jkd * radial[n])
    return gains * tf.complex(tf.math.rsqrt(power), 0.0)


def diffuse_field(
    microphones: np.ndarray, k: tf.Tensor, is_real: tf.Tensor, draws: StatelessDraws
) -> tf.Tensor:
    """Return a complex diffuse field, (B, M), for sources whose mean square pressure is 1.

    Args:
        microphones: Their positions in m, (M, 3).
        k: Each scene's wavenumber in rad/m, (B, 1, 1).
        is_real: Whether each scene is real, (B,). An ideal scene's field is 0.
        draws: The source of random numbers.
    """
    # The batch shares the plane waves' directions, and each scene has amplitudes of its own.
    size = is_real.shape[0]
    directions = tf.math.l2_normalize(draws.normal((_PLANE_WAVES, 3)), axis=1)
    phases = k * tf.matmul(directions, microphones.astype(np.float32), transpose_b=True)
    waves = tf.complex(tf.cos(phases), tf.sin(phases))
    amplitudes = draws.complex((size, 1, _PLANE_WAVES))
    field = (amplitudes @ waves)[:, 0] / math.sqrt(_PLANE_WAVES)

    attenuation_db = draws.uniform((size,), *_DIFFUSE_DB)
    rms = 10 ** (-attenuation_db / 20) * tf.cast(is_real, tf.float32)
    return field * tf.complex(rms, 0.0)[:, None]


def channel_gains(
    channels: int, imperfections: Imperfections, is_real: tf.Tensor, draws: StatelessDraws
) -> tf.Tensor:
    """Return the complex gains of mismatched microphones, (B, M).

    Args:
        channels: The number of microphones.
        imperfections: The standard deviations of the gains and of the phases.
        is_real: Whether each scene is real, (B,). An ideal scene's gains are 1.
        draws: The source of random numbers.
    """
    shape = (is_real.shape[0], channels)
    in_real_scenes = tf.cast(is_real, tf.float32)[:, None]
    gain_deviation_nepers = imperfections.gain_db * math.log(10) / 20
    phase_deviation_rad = math.radians(imperfections.phase_deg)
    log_gains = gain_deviation_nepers * in_real_scenes * draws.normal(shape)
    phases = phase_deviation_rad * in_real_scenes * draws.normal(shape)
    return tf.exp(tf.complex(log_gains, phases))


def live_channels(size: int, channels: int, draws: StatelessDraws) -> tf.Tensor:
    """Return 1 for each channel that works and 0 for each dead one, (B, M).

    Args:
        size: The number of scenes. Ideal ones may have dead channels too.
        channels: The number of microphones.
        draws: The source of random numbers.
    """
    is_damaged = draws.uniform((size, 1)) < _DAMAGED_SHARE
    would_fail = draws.uniform((size, channels)) < _DEAD_PROBABILITY
    is_dead = is_damaged & would_fail
    return tf.cast(~is_dead, tf.float32)
