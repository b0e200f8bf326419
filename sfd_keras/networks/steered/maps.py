"""The fixed layers that form maps of first-order beams, and pick their peaks.

A map's N cells come in blocks of 2 × 2 × 2, which lie on the channels' axis, so the convolutions
run at half of its resolution. Cells are numbered block by block.
"""

import math
from typing import Any

import numpy as np

from sfd_keras.graph.green import from_pairs, to_pairs
from sfd_keras.graph.runtime import keras, tf
from sfd_keras.networks.layers import register
from sfd_keras.networks.steered.grid import NEIGHBOUR_STEPS, Steered, beam_rows

#: A block has so many cells, and a map holds so many numbers for each.
BLOCK = 8
FEATURES = 5
#: A cell has so many beams: a monopole's and three dipoles'.
_WAVES = 4
#: A peak hides others that are nearer than so many cells.
_PEAK_RADIUS = 1.8
#: A cell loses so much of its logit if a peak hides it, and so much if it is outside the region.
_HIDDEN_PENALTY = 100
_OUTSIDE_PENALTY = 1000


class Mapped(Steered):
    """A fixed layer that numbers its cells block by block."""

    def __init__(self, layout: dict[str, Any], **kwargs: Any) -> None:
        super().__init__(layout, **kwargs)
        self.blocks = tuple(count // 2 for count in self.cells)

        # Split each axis into blocks and halves, and let the three halves run fastest.
        split_shape = [size for count in self.blocks for size in (count, 2)]
        numbers = np.arange(math.prod(self.cells)).reshape(split_shape)
        self.order = numbers.transpose(0, 2, 4, 1, 3, 5).ravel()
        centres, is_inside = self.cell_centres()
        self.centres = centres[self.order]
        self.is_inside = is_inside[self.order]

    def squared_gaps(self, points: tf.Tensor) -> tf.Tensor:
        """Return (..., N) squared distances, counted in cells, from (..., 3) points in m."""
        pitch = np.maximum(self.pitch, 1e-6)
        places = points / pitch
        centres = self.centres / pitch
        along_axes = [
            tf.math.squared_difference(places[..., axis, None], centres[:, axis])
            for axis in range(3)
        ]
        return tf.add_n(along_axes)


@register
class FirstOrderMap(Mapped):
    """Forms four orthonormal beams to each cell, of pressures (B, M, 2).

    They are a monopole's and three dipoles'. A cell gets their summed power, the monopole beam's
    power, and the quadrature part of each dipole beam, which points at a source nearby. All are
    divided by the map's peak. With ``nulled`` a second such map follows, of beams that have nulls
    at the first one's peak, so that a faint source shows beside a loud one.

    It returns (B, X/2, Y/2, Z/2, maps · 40), and each map's peak over the total power, (B, maps),
    on a logarithmic scale.
    """

    def __init__(self, layout: dict[str, Any], nulled: bool = False, **kwargs: Any) -> None:
        super().__init__(layout, **kwargs)
        self.nulled = nulled

    @property
    def _map_count(self) -> int:
        return 2 if self.nulled else 1

    def _patterns(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the beams' real weights, (4, N, M), and the paths less their mean, (N, M) in m."""
        offsets = self.centres[:, :, None].astype(float) - self.microphones.T
        distances = np.linalg.norm(offsets, axis=1, keepdims=True) + 1e-9
        monopole = 1 / distances
        monopole /= np.linalg.norm(monopole, axis=2, keepdims=True)

        # The dipoles are made orthogonal to the monopole, and then to each other.
        dipoles = offsets / distances**2
        dipoles -= dipoles @ monopole.swapaxes(1, 2) * monopole
        left, _, right = np.linalg.svd(dipoles, full_matrices=False)
        patterns = np.concatenate([monopole, left @ right], axis=1) * self.is_inside[:, None, None]
        paths = distances[:, 0] - distances.mean(axis=2)
        return patterns.swapaxes(0, 1).astype(np.float32), paths.astype(np.float32)

    def _one_map(self, pressure: tf.Tensor, steering: tf.Tensor) -> tuple[tf.Tensor, ...]:
        """Return a map's (B, N/8, 40) features, its (B, 1) peak, and the peak's (B,) cell."""
        cells = len(self.centres)
        products = tf.matmul(beam_rows(pressure), steering, transpose_b=True)
        beams = tf.reshape(products, (-1, 2 * _WAVES, cells))
        parts = tf.unstack(beams, num=2 * _WAVES, axis=1)
        real = parts[:_WAVES]
        imaginary = parts[_WAVES:]

        power = tf.reduce_sum(beams * beams, axis=1)
        monopole_power = real[0] * real[0] + imaginary[0] * imaginary[0]
        quadratures = [
            2 * (real[0] * imaginary[dipole] - imaginary[0] * real[dipole])
            for dipole in range(1, _WAVES)
        ]
        features = [power, monopole_power, *quadratures]
        in_blocks = [tf.reshape(each, (-1, cells // BLOCK, BLOCK)) for each in features]
        peak = tf.reduce_max(power, axis=1, keepdims=True) + 1e-12
        return tf.concat(in_blocks, axis=2) * (1 / peak[..., None]), peak, tf.argmax(power, axis=1)

    def _at_one_wavenumber(
        self, pressure: tf.Tensor, k: tf.Tensor, patterns: tf.Tensor, paths: tf.Tensor
    ) -> list[tf.Tensor]:
        """Return the maps' features, and their peaks over the total power."""
        phases = -k * paths
        real_waves = patterns * tf.cos(phases)
        imaginary_waves = patterns * tf.sin(phases)
        steering = tf.concat([real_waves, imaginary_waves], axis=2)
        steering = tf.reshape(steering, (_WAVES * len(self.centres), -1))
        total_power = tf.reduce_sum(pressure * pressure, axis=(1, 2))[:, None] + 1e-12
        features, peak, loudest_cell = self._one_map(pressure, steering)
        if not self.nulled:
            return [features, peak / total_power]

        # The second map is of what the loudest cell's four waves leave.
        waves = tf.complex(
            tf.gather(real_waves, loudest_cell, axis=1),
            tf.gather(imaginary_waves, loudest_cell, axis=1),
        )
        mixture = from_pairs(pressure)
        beams = tf.reduce_sum(tf.math.conj(waves) * mixture, axis=2, keepdims=True)
        rest = mixture - tf.reduce_sum(waves * beams, axis=0)
        rest_features, rest_peak, _ = self._one_map(to_pairs(rest), steering)
        peaks = tf.concat([peak, rest_peak], axis=1)
        return [tf.concat([features, rest_features], axis=2), peaks / total_power]

    def call(self, pressure: tf.Tensor, k: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        patterns, paths = map(tf.constant, self._patterns())

        def form(rows: tf.Tensor, wavenumber: tf.Tensor) -> list[tf.Tensor]:
            return self._at_one_wavenumber(rows, wavenumber, patterns, paths)

        channels = self._map_count * FEATURES * BLOCK
        shapes = [(len(self.centres) // BLOCK, channels), (self._map_count,)]
        features, peaks = self.by_wavenumber(form, pressure, k, shapes)
        heights = 0.5 * tf.math.log(peaks + 1e-6) + 1
        return tf.reshape(features, (-1, *self.blocks, channels)), heights

    def compute_output_spec(self, pressure: Any, k: Any) -> tuple[keras.KerasTensor, ...]:
        maps = keras.KerasTensor((None, *self.blocks, self._map_count * FEATURES * BLOCK))
        return maps, keras.KerasTensor((None, self._map_count))

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "nulled": self.nulled}


@register
class Peaks(Mapped):
    """Picks the ``count`` highest peaks of (B, X/2, Y/2, Z/2, 8) logits that a cell has a source.

    It returns their centroids, (B, count, 3) in m, and their logits, (B, count).
    """

    def __init__(self, layout: dict[str, Any], count: int, **kwargs: Any) -> None:
        super().__init__(layout, **kwargs)
        self.count = count

    def _neighbours(self) -> np.ndarray:
        """Return the (N, 27) numbers of the cells about each cell."""
        places = np.indices(self.cells).reshape(3, -1).T[self.order]
        around = np.moveaxis(places[:, None] + NEIGHBOUR_STEPS, 2, 0)
        in_grid_order = np.ravel_multi_index(tuple(around), self.cells, mode="clip")
        return np.argsort(self.order)[in_grid_order].astype(np.int32)

    def call(self, scores: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        scores = tf.reshape(scores, (-1, len(self.centres)))
        centres = tf.constant(self.centres)

        # Take the highest cell, hide those about it, and repeat.
        remaining = tf.stop_gradient(scores) - _OUTSIDE_PENALTY * (~self.is_inside).astype("f")
        peaks = []
        for _ in range(self.count):
            peaks.append(tf.argmax(remaining, axis=1))
            is_hidden = self.squared_gaps(tf.gather(centres, peaks[-1])) < _PEAK_RADIUS**2
            remaining -= _HIDDEN_PENALTY * tf.cast(is_hidden, tf.float32)

        # A centroid weighs the cells about its peak by the squares of their probabilities.
        around = tf.gather(self._neighbours(), tf.stack(peaks, axis=1))
        logits = tf.gather(scores, around, batch_dims=1)
        log_probabilities = -tf.nn.softplus(-logits)
        weights = tf.nn.softmax(2 * log_probabilities)
        foci = tf.reduce_sum(weights[..., None] * tf.gather(centres, around), axis=2)
        return foci, logits[..., len(NEIGHBOUR_STEPS) // 2]

    def compute_output_spec(self, scores: Any) -> tuple[keras.KerasTensor, ...]:
        return keras.KerasTensor((None, self.count, 3)), keras.KerasTensor((None, self.count))

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "count": self.count}
