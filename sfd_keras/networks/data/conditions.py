"""Real conditions in TensorFlow ops: directional sources, a diffuse field, and a mismatched array.

A batch says of each scene whether it ``is_real``. The others stay as the paper draws them.
"""

import math

import numpy as np

from sfd_keras.graph.green import from_pairs
from sfd_keras.graph.runtime import tf
from sfd_keras.simulation.imperfections import Imperfections

#: The share of real scenes with no source up to four; ideal ones have the same.
COUNT_SHARES = (0.03, 0.15, 0.3, 0.26, 0.26)
#: The share of scenes that are real, where the count is left open.
REAL_SHARE = 0.6
#: Real sources are this share of the region's width apart, and so near in level, in dB.
_GAP, _LEVELS_DB = 0.16, 8.0
#: A real scene's diffuse field is so far below its sources, in dB, and has so many plane waves.
_DIFFUSE_DB, _PLANE_WAVES = (7.0, 35.0), 64
#: This share of scenes has dead channels, and in them each is dead with this chance.
_DAMAGED, _DEAD = 0.15, 0.04


class Draws:
    """Stateless random tensors, each from the next seed after a (2,) one."""

    def __init__(self, seed: tf.Tensor) -> None:
        self._seed, self._count = seed, 16

    def _next(self) -> tf.Tensor:
        self._count += 1
        return self._seed + tf.constant([0, self._count], self._seed.dtype)

    def uniform(self, shape: tuple, low: float = 0.0, high: float = 1.0) -> tf.Tensor:
        """From ``low`` to ``high``."""
        return tf.random.stateless_uniform(shape, self._next(), low, high)

    def normal(self, shape: tuple) -> tf.Tensor:
        """With a deviation of 1."""
        return tf.random.stateless_normal(shape, self._next())

    def complex(self, shape: tuple) -> tf.Tensor:
        """Circular Gaussian, with a mean square of 1."""
        return from_pairs(self.normal((*shape, 2)) * math.sqrt(0.5))


def with_open_count(
    batch: dict[str, tf.Tensor], width: float, draws: Draws
) -> dict[str, tf.Tensor]:
    """A batch of four sources a scene, of which some are silenced, in a region so wide in m."""
    positions = batch["positions"]
    size, most = positions.shape[:2]
    is_real = draws.uniform((size,)) < REAL_SHARE
    present = draws.uniform((size, 1)) > np.cumsum(COUNT_SHARES)[:most].astype(np.float32)
    if most == 1:  # these are for the localizer, which always has a source
        present = tf.ones_like(present)
    gaps = tf.norm(positions[:, :, None] - positions[:, None], axis=3)
    is_crowded = tf.reduce_any((gaps < _GAP * width) & np.tri(most, k=-1, dtype=bool), axis=2)
    present = tf.cast(present & ~(is_crowded & is_real[:, None]), tf.float32)
    alike = 10 ** (-draws.uniform((size, most, 1), 0, _LEVELS_DB) / 20)
    alike *= tf.math.l2_normalize(batch["amplitudes"], axis=2)
    amplitudes = tf.where(is_real[:, None, None], alike, batch["amplitudes"]) * present[..., None]
    return {**batch, "amplitudes": amplitudes, "present": present, "is_real": is_real}


def pattern_gains(
    offsets: tf.Tensor, k: tf.Tensor, order: int, is_real: tf.Tensor, draws: Draws
) -> tf.Tensor:
    """(B, S, M) factors on the monopoles' fields, for (B, S, 3, M) offsets in m and k (B, 1, 1).

    A third of the real scenes' sources stay monopoles. The others have any order from 1 up, with
    Gaussian weights and a monopole's power. By the addition theorem, degree n is a sum of Legendre
    polynomials about the axes of a quadrature, times hₙ(kd) / h₀(kd).
    """
    from scipy.integrate import lebedev_rule

    size, count = offsets.shape[:2]
    axes, shares = lebedev_rule(2 * order + 1)
    distances = tf.sqrt(tf.reduce_sum(offsets * offsets, axis=2) + 1e-8)
    cosines = axes.T.astype(np.float32) @ (offsets / distances[:, :, None])  # (B, S, Q, M)
    is_directional = is_real[:, None, None] & (draws.uniform((size, count, 1)) > 1 / 3)
    orders = tf.where(is_directional, tf.math.ceil(draws.uniform((size, count, 1), 0, order)), 0.0)
    inverse = tf.complex(0.0, -1 / (k * distances))
    legendre, radial = [tf.ones_like(cosines), cosines], [tf.ones_like(inverse), 1 + inverse]
    gains = tf.where(is_directional, draws.complex((size, count, 1)), 1) * radial[0]
    power = tf.abs(gains[..., :1]) ** 2
    for n in range(1, order + 1):
        weights = draws.complex((size, count, len(shares))) * np.sqrt(shares / shares.sum())
        weights *= (2 * n + 1) * tf.cast(orders >= n, tf.complex64)
        on_sphere = np.polynomial.legendre.Legendre.basis(n)(axes.T @ axes) / (2 * n + 1)
        power += tf.math.real(
            tf.reduce_sum(weights @ on_sphere.astype(np.complex64) * tf.math.conj(weights), 2, True)
        )
        parts = tf.stack([tf.math.real(weights), tf.math.imag(weights)], axis=2) @ legendre[n]
        gains += radial[n] * tf.complex(parts[:, :, 0], parts[:, :, 1])
        legendre.append(((2 * n + 1) * cosines * legendre[n] - n * legendre[n - 1]) / (n + 1))
        radial.append(radial[n - 1] + (2 * n + 1) * inverse * radial[n])
    return gains * tf.complex(tf.math.rsqrt(power), 0.0)


def diffuse_field(
    microphones: np.ndarray, k: tf.Tensor, is_real: tf.Tensor, draws: Draws
) -> tf.Tensor:
    """(B, M) for sources of unit mean square pressure; 0 in an ideal scene."""
    size = is_real.shape[0]
    rays = tf.math.l2_normalize(draws.normal((_PLANE_WAVES, 3)), axis=1)
    phases = k * tf.matmul(rays, microphones.astype(np.float32), transpose_b=True)
    waves = tf.complex(tf.cos(phases), tf.sin(phases))
    field = (draws.complex((size, 1, _PLANE_WAVES)) @ waves)[:, 0] / math.sqrt(_PLANE_WAVES)
    level = 10 ** (-draws.uniform((size,), *_DIFFUSE_DB) / 20) * tf.cast(is_real, tf.float32)
    return field * tf.complex(level, 0.0)[:, None]


def channel_gains(count: int, wanted: Imperfections, is_real: tf.Tensor, draws: Draws) -> tf.Tensor:
    """(B, M) complex gains of so many microphones; 1 in an ideal scene."""
    shape, share = (is_real.shape[0], count), tf.cast(is_real, tf.float32)[:, None]
    nepers = wanted.gain_db * math.log(10) / 20 * share * draws.normal(shape)
    return tf.exp(tf.complex(nepers, math.radians(wanted.phase_deg) * share * draws.normal(shape)))


def live_channels(size: int, count: int, draws: Draws) -> tf.Tensor:
    """(B, M) 1, or 0 for a dead channel."""
    is_dead = (draws.uniform((size, 1)) < _DAMAGED) & (draws.uniform((size, count)) < _DEAD)
    return tf.cast(~is_dead, tf.float32)
