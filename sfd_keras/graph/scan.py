"""Scanning the search points in TensorFlow ops: the twin of ``solvers.scan``."""

from typing import Protocol

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.common.errors import InputError
from sfd_keras.graph.runtime import tf
from sfd_keras.solvers.cells import search_points, steering
from sfd_keras.solvers.scan import SPAN_FLOOR

#: Values of points times microphones that an export may hold as a constant.
_MOST_VALUES = 2**24
#: A band has a set of points for each step of this ratio down from its top, and at most so many.
_RATIO, _LEVELS = 1.25, 10


class Scan(Protocol):
    """Search points, held as graph constants."""

    def best(
        self, residual: tf.Tensor, basis: tf.Tensor, k: tf.Tensor
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """The point, (B, 3), that takes most energy, (B,), from a (B, K, M) residual.

        A point counts by its part outside the span of the orthonormal (B, S, M) ``basis``.
        """

    def size(self, k: tf.Tensor) -> tf.Tensor:
        """(B,) float64: how many points are scanned at (B,) wavenumbers."""


def _checked(site: ArrayModel, count: int) -> None:
    if count * len(site.array) > _MOST_VALUES:
        raise InputError(
            f"the {site.region} takes {count:,} search points, too many for an exported graph; "
            "give a smaller --region or lower frequencies"
        )


def _as_real(residual: tf.Tensor, basis: tf.Tensor) -> tf.Tensor:
    """(B, 2 (K + S), 2M) float32. TensorFlow multiplies real matrices several times as fast."""
    rows = tf.concat([residual, basis], axis=1)
    real, imaginary = tf.math.real(rows), tf.math.imag(rows)
    flat = tf.cast(tf.concat([real, -imaginary, imaginary, real], axis=2), tf.float32)
    return tf.reshape(flat, (-1, 2 * rows.shape[1], 2 * rows.shape[2]))


def _peak(products: tf.Tensor, columns: int) -> tuple[tf.Tensor, tf.Tensor]:
    """The best index and score, from (..., 2 (K + S), N) products with the steering vectors."""
    power = tf.square(products)
    outside = 1 - tf.reduce_sum(power[..., 2 * columns :, :], axis=-2)
    score = tf.reduce_sum(power[..., : 2 * columns, :], axis=-2) / tf.maximum(outside, SPAN_FLOOR)
    return tf.argmax(score, -1, tf.int32), tf.cast(tf.reduce_max(score, -1), tf.float64)


class FixedScan:
    """For one wavenumber, whose steering vectors are stored."""

    def __init__(self, site: ArrayModel, k: float) -> None:
        points = search_points(site, k)
        _checked(site, len(points))
        vectors = steering(site, points, np.array([k]))[0]
        self._points = tf.constant(points)
        self._steering = tf.constant(np.vstack([vectors.real, vectors.imag]))

    def best(
        self, residual: tf.Tensor, basis: tf.Tensor, k: tf.Tensor
    ) -> tuple[tf.Tensor, tf.Tensor]:
        rows = _as_real(residual, basis)
        products = tf.matmul(tf.reshape(rows, (-1, rows.shape[2])), self._steering)
        shape = (-1, rows.shape[1], len(self._points))
        index, gain = _peak(tf.reshape(products, shape), residual.shape[1])
        return tf.gather(self._points, index), gain

    def size(self, k: tf.Tensor) -> tf.Tensor:
        return tf.zeros_like(k) + len(self._points)


class BandScan:
    """For any wavenumber from ``low`` to ``high``. Each scene's steering vectors are made anew."""

    def __init__(self, site: ArrayModel, low: float, high: float) -> None:
        tops = high / _RATIO ** np.arange(_LEVELS)
        self._tops = np.array([high, *tops[1:][tops[1:] > low]])
        _checked(site, len(search_points(site, high)))
        levels = [search_points(site, float(k)) for k in self._tops]
        points = np.concatenate(levels)
        _checked(site, len(points))
        paths = site.propagation.paths(points, site.microphones)
        self._points, self._sizes = tf.constant(points), np.array(list(map(len, levels)), np.int32)
        # A common phase does not count, and single precision resolves the rest better without it.
        self._paths = tf.constant(paths - paths.mean(axis=1, keepdims=True), tf.float32)
        gains = 1 / paths
        self._gains = tf.constant(gains / np.linalg.norm(gains, axis=1, keepdims=True), tf.float32)

    def _level(self, k: tf.Tensor) -> tf.Tensor:
        return tf.reduce_sum(tf.cast(k[:, None] <= self._tops[1:], tf.int32), axis=1)

    def best(
        self, residual: tf.Tensor, basis: tf.Tensor, k: tf.Tensor
    ) -> tuple[tf.Tensor, tf.Tensor]:
        def scene(given: tuple[tf.Tensor, ...]) -> tuple[tf.Tensor, tf.Tensor]:
            rows, k, first, end = given
            phase, gains = k * self._paths[first:end], self._gains[first:end]
            halves = tf.split(rows, 2, axis=1)
            products = tf.matmul(halves[0], gains * tf.cos(phase), transpose_b=True)
            products += tf.matmul(halves[1], gains * tf.sin(phase), transpose_b=True)
            index, gain = _peak(products, residual.shape[1])
            return first + index, gain

        ends, level = np.cumsum(self._sizes, dtype=np.int32), self._level(k)
        spans = tf.gather(ends - self._sizes, level), tf.gather(ends, level)
        index, gain = tf.map_fn(
            scene,
            (_as_real(residual, basis), tf.cast(k, tf.float32), *spans),
            fn_output_signature=(tf.TensorSpec((), tf.int32), tf.TensorSpec((), tf.float64)),
            parallel_iterations=2,
        )
        return tf.gather(self._points, index), gain

    def size(self, k: tf.Tensor) -> tf.Tensor:
        return tf.gather(self._sizes.astype(float), self._level(k))
