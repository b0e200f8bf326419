"""Scanning the search points in TensorFlow ops: the twin of ``solvers.scan``.

A scan finds the grid point at which one more source would remove, or *take*, most energy from the
residual. A point's *steering vector* is the conjugate of its field at the microphones, at unit
length. A *site* is the array with its search region and propagation.

In shapes, B counts scenes, S the sources found so far, K snapshots, M microphones and N points.
"""

from typing import Protocol

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.common.errors import InputError
from sfd_keras.graph.runtime import tf
from sfd_keras.solvers.cells import search_points, steering
from sfd_keras.solvers.scan import SPAN_FLOOR

#: The limit on points times microphones in a constant of an exported graph.
_MAX_VALUES = 2**24
#: The ratio between the highest wavenumbers of neighbouring levels in a ``BandScan``.
_LEVEL_RATIO = 1.25
#: The limit on the number of those levels.
_MAX_LEVELS = 10
#: The number of scenes that a ``BandScan`` processes in parallel.
_PARALLEL_SCENES = 2


class Scan(Protocol):
    """Search points that are held as constants of a graph."""

    def best(
        self, residual: tf.Tensor, basis: tf.Tensor, k: tf.Tensor
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """Return the point that takes most energy from each residual, and that energy.

        Args:
            residual: The (B, K, M) pressures, less the fields of the sources found so far.
            basis: A (B, S, M) orthonormal basis of those sources' fields. Only the part of a
                point's field that is orthogonal to them can lower the residual.
            k: The scenes' (B,) wavenumbers in rad/m.

        Returns:
            The (B, 3) points in m, and the (B,) energies.
        """

    def size(self, k: tf.Tensor) -> tf.Tensor:
        """Return how many points are scanned in each scene, (B,) in float64.

        Args:
            k: The scenes' (B,) wavenumbers in rad/m.
        """


def _check_size(site: ArrayModel, point_count: int) -> None:
    """Refuse more search points than an exported graph can hold."""
    if point_count * len(site.array) > _MAX_VALUES:
        raise InputError(
            f"the {site.region} takes {point_count:,} search points, too many for an exported "
            "graph; give a smaller --region or lower frequencies"
        )


def _as_real(residual: tf.Tensor, basis: tf.Tensor) -> tf.Tensor:
    """Return the residual's and the basis's rows as a (B, 2 (K + S), 2M) float32 matrix.

    TensorFlow multiplies real matrices several times as fast. Each complex row becomes two real
    ones. Their products with a vector's real parts, followed by its imaginary parts, are the real
    and the imaginary part of the complex product.
    """
    rows = tf.concat([residual, basis], axis=1)
    real = tf.math.real(rows)
    imaginary = tf.math.imag(rows)
    side_by_side = tf.cast(tf.concat([real, -imaginary, imaginary, real], axis=2), tf.float32)
    return tf.reshape(side_by_side, (-1, 2 * rows.shape[1], 2 * rows.shape[2]))


def _peak(products: tf.Tensor, snapshots: int) -> tuple[tf.Tensor, tf.Tensor]:
    """Return the best point's index, and the energy that it takes.

    Args:
        products: (..., 2 (K + S), N) products of ``_as_real``'s rows with the steering vectors.
        snapshots: K. The first 2K rows are the residual's, and the rest are the basis's.
    """
    squares = tf.square(products)
    beam_energy = tf.reduce_sum(squares[..., : 2 * snapshots, :], axis=-2)
    share_outside_span = 1 - tf.reduce_sum(squares[..., 2 * snapshots :, :], axis=-2)
    gain = beam_energy / tf.maximum(share_outside_span, SPAN_FLOOR)
    return tf.argmax(gain, -1, tf.int32), tf.cast(tf.reduce_max(gain, -1), tf.float64)


class FixedScan:
    """A ``Scan`` at one wavenumber, whose steering vectors are stored.

    Args:
        site: The array, its propagation and its region.
        k: The wavenumber in rad/m.
    """

    def __init__(self, site: ArrayModel, k: float) -> None:
        points = search_points(site, k)
        _check_size(site, len(points))
        vectors = steering(site, points, np.array([k]))[0]
        self._points = tf.constant(points)
        self._steering = tf.constant(np.vstack([vectors.real, vectors.imag]))

    def best(
        self, residual: tf.Tensor, basis: tf.Tensor, k: tf.Tensor
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """Return the (B, 3) points in m that take most energy, and those (B,) energies.

        Args:
            residual: The (B, K, M) pressures, less the fields of the sources found so far.
            basis: A (B, S, M) orthonormal basis of those sources' fields.
            k: Not used, since the wavenumber is fixed.
        """
        # All scenes share the steering vectors, so one matrix product serves them all.
        rows = _as_real(residual, basis)
        products = tf.matmul(tf.reshape(rows, (-1, rows.shape[2])), self._steering)
        products = tf.reshape(products, (-1, rows.shape[1], len(self._points)))
        index, gain = _peak(products, residual.shape[1])
        return tf.gather(self._points, index), gain

    def size(self, k: tf.Tensor) -> tf.Tensor:
        """Return how many points are scanned in each scene, (B,) in float64.

        Args:
            k: The scenes' (B,) wavenumbers, of which only the shape counts.
        """
        return tf.zeros_like(k) + len(self._points)


class BandScan:
    """A ``Scan`` at any wavenumber of a band, which makes each scene's steering vectors anew.

    Lower wavenumbers need fewer points. So the band is cut into *levels*, from its top down, and
    each level has a set of points that is fine enough for its highest wavenumber.

    Args:
        site: The array and its region. Only the direct sound is steered.
        low: The band's lowest wavenumber in rad/m.
        high: Its highest wavenumber in rad/m.
    """

    def __init__(self, site: ArrayModel, low: float, high: float) -> None:
        lower_tops = (high / _LEVEL_RATIO ** np.arange(_MAX_LEVELS))[1:]
        self._level_tops = np.array([high, *lower_tops[lower_tops > low]])

        # The finest level is checked first, so that a hopeless band is refused early.
        _check_size(site, len(search_points(site, high)))
        points_by_level = [search_points(site, float(k)) for k in self._level_tops]
        points = np.concatenate(points_by_level)
        _check_size(site, len(points))
        self._points = tf.constant(points)
        self._level_sizes = np.array([len(level) for level in points_by_level], np.int32)

        # A phase common to all microphones is irrelevant. Removing it helps single precision.
        paths = site.propagation.paths(points, site.microphones)
        self._paths = tf.constant(paths - paths.mean(axis=1, keepdims=True), tf.float32)
        magnitudes = 1 / paths
        unit_magnitudes = magnitudes / np.linalg.norm(magnitudes, axis=1, keepdims=True)
        self._magnitudes = tf.constant(unit_magnitudes, tf.float32)

    def _level(self, k: tf.Tensor) -> tf.Tensor:
        """Return the (B,) indices of the coarsest levels that serve (B,) wavenumbers in rad/m."""
        is_served = k[:, None] <= self._level_tops[1:]
        return tf.reduce_sum(tf.cast(is_served, tf.int32), axis=1)

    def best(
        self, residual: tf.Tensor, basis: tf.Tensor, k: tf.Tensor
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """Return the (B, 3) points in m that take most energy, and those (B,) energies.

        Args:
            residual: The (B, K, M) pressures, less the fields of the sources found so far.
            basis: A (B, S, M) orthonormal basis of those sources' fields.
            k: The scenes' (B,) wavenumbers in rad/m.
        """

        def scan_scene(scene: tuple[tf.Tensor, ...]) -> tuple[tf.Tensor, tf.Tensor]:
            """Return the index of one scene's best point, and the energy that it takes."""
            rows, wavenumber, start, stop = scene
            phases = wavenumber * self._paths[start:stop]
            magnitudes = self._magnitudes[start:stop]
            for_real, for_imaginary = tf.split(rows, 2, axis=1)
            products = tf.matmul(for_real, magnitudes * tf.cos(phases), transpose_b=True)
            products += tf.matmul(for_imaginary, magnitudes * tf.sin(phases), transpose_b=True)
            index, gain = _peak(products, residual.shape[1])
            return start + index, gain

        # Each scene scans the run of points that belongs to its level.
        level = self._level(k)
        level_stops = np.cumsum(self._level_sizes, dtype=np.int32)
        starts = tf.gather(level_stops - self._level_sizes, level)
        stops = tf.gather(level_stops, level)
        index, gain = tf.map_fn(
            scan_scene,
            (_as_real(residual, basis), tf.cast(k, tf.float32), starts, stops),
            fn_output_signature=(tf.TensorSpec((), tf.int32), tf.TensorSpec((), tf.float64)),
            parallel_iterations=_PARALLEL_SCENES,
        )
        return tf.gather(self._points, index), gain

    def size(self, k: tf.Tensor) -> tf.Tensor:
        """Return how many points are scanned in each scene, (B,) in float64.

        Args:
            k: The scenes' (B,) wavenumbers in rad/m.
        """
        return tf.gather(self._level_sizes.astype(float), self._level(k))
