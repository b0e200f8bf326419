"""The fixed layers that form maps of first-order beams, and pick their peaks.

The *fixed layers* have no weights. A *map* has free-field beams that are steered to each cell of a
grid over the region. There are X × Y × Z cells, or N in all. The cells come in *blocks* of 2 × 2 ×
2, and a block's cells lie along the channels' axis, so the convolutions run at half of the map's
resolution. Cells are numbered block by block. In the shapes, B counts the scenes and M the
microphones.
"""

import math
from typing import Any

import numpy as np

from sfd_keras.graph.green import from_pairs, to_pairs
from sfd_keras.graph.runtime import keras, tf
from sfd_keras.networks.layers import register
from sfd_keras.networks.steered.grid import NEIGHBOUR_STEPS, Steered, beam_rows

#: The number of cells in a block.
BLOCK = 8
#: The number of features that a map holds for each cell.
FEATURES = 5
#: The number of beams to each cell: a monopole's and three dipoles'.
_WAVES = 4
#: The lower limit on a cell's width in m, which avoids a division by zero in a flat region.
_SMALLEST_PITCH = 1e-6
#: This is added to a peak's share of the total power, so that its logarithm is finite.
_PEAK_SHARE_FLOOR = 1e-6
#: The radius of non-maximum suppression, in cells' widths. A peak *hides* the cells within it.
_PEAK_RADIUS = 1.8
#: The penalty on a cell's logit, in the search for peaks, if an earlier peak hides the cell.
_HIDDEN_PENALTY = 100
#: The penalty on a cell's logit, in the search for peaks, if the cell is outside the region.
_OUTSIDE_PENALTY = 1000


class Mapped(Steered):
    """The base of the fixed layers that number their cells block by block.

    Args:
        layout: The array, the region, the cells and the highest wavenumber, from ``layout_of``.
        **kwargs: The options of any Keras layer.
    """

    def __init__(self, layout: dict[str, Any], **kwargs: Any) -> None:
        super().__init__(layout, **kwargs)
        #: The numbers of blocks along x, y and z.
        self.blocks = tuple(count // 2 for count in self.cells)

        # Split each axis into blocks and halves, and let the three halves run fastest. The
        # transpose gives (X/2, Y/2, Z/2, 2, 2, 2).
        split_shape = [size for count in self.blocks for size in (count, 2)]
        numbers = np.arange(math.prod(self.cells)).reshape(split_shape)
        #: Each cell's number in the grid's plain order, in which z runs fastest, (N,).
        self.order = numbers.transpose(0, 2, 4, 1, 3, 5).ravel()
        centres, is_inside = self.cell_centres()
        #: The cells' centres in m, (N, 3).
        self.centres = centres[self.order]
        #: Whether each cell touches the region, (N,).
        self.is_inside = is_inside[self.order]

    def squared_gaps(self, points: tf.Tensor) -> tf.Tensor:
        """Return the squared distance from each point to each cell, (..., N), counted in cells.

        Args:
            points: Positions in m, (..., 3).
        """
        pitch = np.maximum(self.pitch, _SMALLEST_PITCH)
        points_in_cells = points / pitch
        centres_in_cells = self.centres / pitch
        along_axes = [
            tf.math.squared_difference(points_in_cells[..., axis, None], centres_in_cells[:, axis])
            for axis in range(3)
        ]
        return tf.add_n(along_axes)


@register
class FirstOrderMap(Mapped):
    """A layer that forms four orthonormal beams to each cell: a monopole's and three dipoles'.

    A cell's five features are the beams' summed power, the monopole beam's power, and the
    quadrature product 2 Im(m* d) of the monopole beam m with each dipole beam d. Those three point
    at a source nearby, and with the 2 their bound is the summed power. All five are divided by the
    map's peak, which is its highest summed power.

    Args:
        layout: The array, the region, the cells and the highest wavenumber, from ``layout_of``.
        nulled: Whether a second map follows. Its beams have nulls at the first one's peak, so that
            a faint source shows beside a loud one.
        **kwargs: The options of any Keras layer.
    """

    def __init__(self, layout: dict[str, Any], nulled: bool = False, **kwargs: Any) -> None:
        super().__init__(layout, **kwargs)
        self.nulled = nulled

    @property
    def _map_count(self) -> int:
        """The number of maps that the layer forms."""
        return 2 if self.nulled else 1

    def _patterns(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the beams' real weights, (4, N, M), and the paths less their mean, (N, M) in m."""
        offsets = self.centres[:, :, None].astype(float) - self.microphones.T
        distances = np.linalg.norm(offsets, axis=1, keepdims=True) + 1e-9
        monopole = 1 / distances
        monopole /= np.linalg.norm(monopole, axis=2, keepdims=True)

        # The dipoles are made orthogonal to the monopole.
        dipoles = offsets / distances**2
        along_monopole = dipoles @ monopole.swapaxes(1, 2)
        dipoles -= along_monopole * monopole

        # Setting the singular values to 1 gives the nearest orthonormal set of dipoles, (N, 3, M).
        left_vectors, _, right_vectors = np.linalg.svd(dipoles, full_matrices=False)
        dipoles = left_vectors @ right_vectors

        # A cell outside the region gets no beams.
        patterns = np.concatenate([monopole, dipoles], axis=1) * self.is_inside[:, None, None]
        paths = distances[:, 0] - distances.mean(axis=2)
        return patterns.swapaxes(0, 1).astype(np.float32), paths.astype(np.float32)

    def _one_map(self, pressure: tf.Tensor, steering: tf.Tensor) -> tuple[tf.Tensor, ...]:
        """Return a map's (B, N/8, 40) features, its (B, 1) peak, and the peak's (B,) cell."""
        # One real product forms every beam's real and imaginary part.
        cells = len(self.centres)
        products = tf.matmul(beam_rows(pressure), steering, transpose_b=True)
        beams = tf.reshape(products, (-1, 2 * _WAVES, cells))
        parts = tf.unstack(beams, num=2 * _WAVES, axis=1)
        real = parts[:_WAVES]
        imaginary = parts[_WAVES:]

        # No feature depends on the scene's phase.
        power = tf.reduce_sum(beams * beams, axis=1)
        monopole_power = real[0] * real[0] + imaginary[0] * imaginary[0]
        quadratures = [
            2 * (real[0] * imaginary[dipole] - imaginary[0] * real[dipole])
            for dipole in range(1, _WAVES)
        ]
        features = [power, monopole_power, *quadratures]
        in_blocks = [tf.reshape(feature, (-1, cells // BLOCK, BLOCK)) for feature in features]

        # Dividing by the peak takes out the scene's level.
        peak = tf.reduce_max(power, axis=1, keepdims=True) + 1e-12
        normalised = tf.concat(in_blocks, axis=2) * (1 / peak[..., None])
        loudest_cell = tf.argmax(power, axis=1)
        return normalised, peak, loudest_cell

    def _at_one_wavenumber(
        self, pressure: tf.Tensor, k: tf.Tensor, patterns: tf.Tensor, paths: tf.Tensor
    ) -> list[tf.Tensor]:
        """Return the maps' features, and their peaks over the total power."""
        # Each row of the steering matrix is one wave: its real parts, then its imaginary parts.
        phases = -k * paths
        real_waves = patterns * tf.cos(phases)
        imaginary_waves = patterns * tf.sin(phases)
        steering = tf.concat([real_waves, imaginary_waves], axis=2)
        steering = tf.reshape(steering, (_WAVES * len(self.centres), -1))
        total_power = tf.reduce_sum(pressure * pressure, axis=(1, 2))[:, None] + 1e-12
        features, peak, loudest_cell = self._one_map(pressure, steering)
        if not self.nulled:
            return [features, peak / total_power]

        # The second map is of the residual, once the loudest cell's (4, B, M) waves are projected
        # out.
        waves = tf.complex(
            tf.gather(real_waves, loudest_cell, axis=1),
            tf.gather(imaginary_waves, loudest_cell, axis=1),
        )
        mixture = from_pairs(pressure)
        beams = tf.reduce_sum(tf.math.conj(waves) * mixture, axis=2, keepdims=True)
        residual = mixture - tf.reduce_sum(waves * beams, axis=0)
        residual_features, residual_peak, _ = self._one_map(to_pairs(residual), steering)
        peaks = tf.concat([peak, residual_peak], axis=1)
        both_maps = tf.concat([features, residual_features], axis=2)
        return [both_maps, peaks / total_power]

    def call(self, pressure: tf.Tensor, k: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """Return the maps, and the heights of their peaks.

        Args:
            pressure: The normalised pressures, (B, M, 2).
            k: Each scene's wavenumber in rad/m, (B,).

        Returns:
            The features, (B, X/2, Y/2, Z/2, 40) for each map, joined along the last axis. Then each
            map's peak over the total power, (B, maps), on a logarithmic scale.
        """
        patterns, paths = map(tf.constant, self._patterns())

        def form(rows: tf.Tensor, wavenumber: tf.Tensor) -> list[tf.Tensor]:
            """Form the maps of the scenes that share a wavenumber."""
            return self._at_one_wavenumber(rows, wavenumber, patterns, paths)

        channels = self._map_count * FEATURES * BLOCK
        shapes = [(len(self.centres) // BLOCK, channels), (self._map_count,)]
        features, peak_shares = self.by_wavenumber(form, pressure, k, shapes)

        # The factor and the offset only bring the heights near ±1.
        heights = 0.5 * tf.math.log(peak_shares + _PEAK_SHARE_FLOOR) + 1
        return tf.reshape(features, (-1, *self.blocks, channels)), heights

    def compute_output_spec(self, pressure: Any, k: Any) -> tuple[keras.KerasTensor, ...]:
        maps = keras.KerasTensor((None, *self.blocks, self._map_count * FEATURES * BLOCK))
        return maps, keras.KerasTensor((None, self._map_count))

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "nulled": self.nulled}


@register
class Peaks(Mapped):
    """A layer that picks the highest peaks among the cells' odds of holding a source.

    Args:
        layout: The array, the region, the cells and the highest wavenumber, from ``layout_of``.
        count: The number of peaks to pick.
        **kwargs: The options of any Keras layer.
    """

    def __init__(self, layout: dict[str, Any], count: int, **kwargs: Any) -> None:
        super().__init__(layout, **kwargs)
        self.count = count

    def _neighbours(self) -> np.ndarray:
        """Return the (N, 27) numbers of the cells about each cell."""
        indices = np.indices(self.cells).reshape(3, -1).T[self.order]
        around = np.moveaxis(indices[:, None] + NEIGHBOUR_STEPS, 2, 0)

        # A step beyond the grid's edge stays at the edge.
        in_grid_order = np.ravel_multi_index(tuple(around), self.cells, mode="clip")
        to_block_order = np.argsort(self.order)
        return to_block_order[in_grid_order].astype(np.int32)

    def call(self, scores: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """Return the peaks' centroids, (B, count, 3) in m, and their logits, (B, count).

        Args:
            scores: Each cell's logit of holding a source, in blocks, (B, X/2, Y/2, Z/2, 8).
        """
        scores = tf.reshape(scores, (-1, len(self.centres)))
        centres = tf.constant(self.centres)

        # Take the highest cell, hide those about it, and repeat.
        penalties = _OUTSIDE_PENALTY * (~self.is_inside).astype(np.float32)
        remaining = tf.stop_gradient(scores) - penalties
        peaks = []
        for _ in range(self.count):
            peak = tf.argmax(remaining, axis=1)
            peaks.append(peak)
            peak_centre = tf.gather(centres, peak)
            is_hidden = self.squared_gaps(peak_centre) < _PEAK_RADIUS**2
            remaining -= _HIDDEN_PENALTY * tf.cast(is_hidden, tf.float32)

        # A centroid weighs the cells about its peak by the squares of their probabilities.
        around = tf.gather(self._neighbours(), tf.stack(peaks, axis=1))
        logits = tf.gather(scores, around, batch_dims=1)
        log_probabilities = -tf.nn.softplus(-logits)
        weights = tf.nn.softmax(2 * log_probabilities)
        foci = tf.reduce_sum(weights[..., None] * tf.gather(centres, around), axis=2)
        peak_among_neighbours = len(NEIGHBOUR_STEPS) // 2
        return foci, logits[..., peak_among_neighbours]

    def compute_output_spec(self, scores: Any) -> tuple[keras.KerasTensor, ...]:
        return keras.KerasTensor((None, self.count, 3)), keras.KerasTensor((None, self.count))

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "count": self.count}
