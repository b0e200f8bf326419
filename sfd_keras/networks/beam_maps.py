"""Fixed layers of the one-pass networks: maps of first-order beams, and picking their peaks.

A map's cells come in blocks of 2 × 2 × 2, which lie on the channels' axis, so the convolutions run
at half of its resolution. Cells are numbered block by block.
"""

import math
from typing import Any

import numpy as np

from sfd_keras.graph.runtime import keras, tf
from sfd_keras.networks.layers import register
from sfd_keras.networks.steering import Steered

#: A map is formed at the nearest of this many wavenumbers, so that a batch shares a few of them.
_WAVENUMBERS = 96
#: The cells of a block, and what a map holds for each.
BLOCK, FEATURES = 8, 5
#: In cells: a peak hides others that are nearer than this, and a source's target is so wide.
_PEAK_RADIUS, _TARGET_WIDTH = 1.8, 0.7


class _Mapped(Steered):
    def __init__(self, layout: dict[str, Any], **kwargs: Any) -> None:
        super().__init__(layout, **kwargs)
        self.blocks = tuple(count // 2 for count in self.cells)
        split = [size for count in self.blocks for size in (count, 2)]
        numbers = np.arange(math.prod(self.cells)).reshape(split)
        self.order = numbers.transpose(0, 2, 4, 1, 3, 5).ravel()  # the grid's cells, block by block
        nodes, inside = self._nodes()
        self.nodes, self.inside = nodes[self.order], inside[self.order]

    def _squared_gaps(self, points: tf.Tensor) -> tf.Tensor:
        """(B, N) squared distances from (B, 3) points in m to the cells, counted in cells."""
        centre, pitch = self.nodes.mean(axis=0), np.maximum(self.pitch, 1e-6)
        here, there = (points - centre) / pitch, (self.nodes - centre) / pitch
        rows = tf.concat([here, tf.reduce_sum(here**2, 1, True), tf.ones_like(here[:, :1])], 1)
        columns = np.column_stack([-2 * there, np.ones(len(there)), (there**2).sum(axis=1)])
        return rows @ columns.T.astype(np.float32)


@register
class FirstOrderMap(_Mapped):
    """Four orthonormal beams to each cell, a monopole's and three dipoles', of pressures (B, M, 2).

    A cell gets their summed power, the monopole beam's power, and the quadrature part of each
    dipole beam, which points at a source nearby; all over the map's peak. With ``nulled`` a second
    such map follows, of beams that have nulls at the first one's peak, so that a faint source
    shows beside a loud one.

    Returns (B, X/2, Y/2, Z/2, maps · 40), and each map's peak over the total power, (B, maps).
    """

    def __init__(self, layout: dict[str, Any], nulled: bool = False, **kwargs: Any) -> None:
        super().__init__(layout, **kwargs)
        self.nulled = nulled

    def _patterns(self) -> tuple[np.ndarray, np.ndarray]:
        """The beams' real weights, (4, N, M), and the paths' lengths less their mean, (N, M)."""
        offsets = self.nodes[:, :, None].astype(float) - self.microphones.T
        distances = np.linalg.norm(offsets, axis=1, keepdims=True) + 1e-9
        waves = np.concatenate([np.ones_like(distances), offsets / distances], axis=1) / distances
        monopole = waves[:, :1] / np.linalg.norm(waves[:, :1], axis=2, keepdims=True)
        dipoles = waves[:, 1:] - waves[:, 1:] @ monopole.swapaxes(1, 2) * monopole
        left, _, right = np.linalg.svd(dipoles, full_matrices=False)
        patterns = np.concatenate([monopole, left @ right], axis=1) * self.inside[:, None, None]
        paths = distances[:, 0] - distances.mean(axis=2)
        return patterns.swapaxes(0, 1).astype(np.float32), paths.astype(np.float32)

    def _features(self, beams: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
        """Of (B, 8, N) beams, real parts first: the features, the peak, and the peak's cell."""
        parts = tf.unstack(beams, num=8, axis=1)
        real, imaginary = parts[:4], parts[4:]
        power = tf.reduce_sum(beams * beams, axis=1)
        features = [power, real[0] * real[0] + imaginary[0] * imaginary[0]]
        features += [2 * (real[0] * imaginary[i] - imaginary[0] * real[i]) for i in (1, 2, 3)]
        blocks = [tf.reshape(each, (-1, len(self.nodes) // BLOCK, BLOCK)) for each in features]
        peak = tf.reduce_max(power, axis=1, keepdims=True) + 1e-12
        return tf.concat(blocks, axis=2) * (1 / peak[..., None]), peak, tf.argmax(power, axis=1)

    def _at_one_wavenumber(
        self, pressure: tf.Tensor, k: tf.Tensor, patterns: tf.Tensor, paths: tf.Tensor
    ) -> tuple[tf.Tensor, tf.Tensor]:
        phase = -k * paths
        cosine, sine = patterns * tf.cos(phase), patterns * tf.sin(phase)  # the waves, (4, N, M)
        steering = tf.reshape(tf.concat([cosine, sine], axis=2), (4 * len(self.nodes), -1))

        def as_rows(real: tf.Tensor, imaginary: tf.Tensor) -> tf.Tensor:
            """(real, imaginary) and (imaginary, -real) give both parts in one product."""
            rows = [tf.concat([real, imaginary], -1), tf.concat([imaginary, -real], -1)]
            return tf.reshape(tf.stack(rows, axis=1), (-1, 2 * real.shape[-1]))

        def beams_of(real: tf.Tensor, imaginary: tf.Tensor) -> tf.Tensor:
            products = tf.matmul(as_rows(real, imaginary), steering, transpose_b=True)
            return tf.reshape(products, (-1, 8, len(self.nodes)))

        real, imaginary = tf.unstack(pressure, num=2, axis=2)
        total = tf.reduce_sum(pressure * pressure, axis=(1, 2))[:, None] + 1e-12
        features, peak, cell = self._features(beams_of(real, imaginary))
        if not self.nulled:
            return features, peak / total
        waves = tf.complex(*(tf.gather(each, cell, axis=1) for each in (cosine, sine)))
        values = tf.complex(real, imaginary)
        loudest = waves * tf.reduce_sum(tf.math.conj(waves) * values, axis=2, keepdims=True)
        rest = values - tf.reduce_sum(loudest, axis=0)
        more, lower, _ = self._features(beams_of(tf.math.real(rest), tf.math.imag(rest)))
        return tf.concat([features, more], axis=2), tf.concat([peak, lower], axis=1) / total

    def call(self, pressure: tf.Tensor, k: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        patterns, paths = map(tf.constant, self._patterns())
        step, pressure = self.top / _WAVENUMBERS, tf.stop_gradient(pressure)
        steps, groups = tf.unique(tf.round(tf.stop_gradient(k) / step))

        def group(index: tf.Tensor, *parts: tf.TensorArray) -> tuple[Any, ...]:
            own = pressure[groups == index]
            maps = self._at_one_wavenumber(own, step * steps[index], patterns, paths)
            return index + 1, *(
                part.write(index, each) for part, each in zip(parts, maps, strict=True)
            )

        count, specs = tf.size(steps), self.compute_output_spec(pressure, k)
        shapes = (None, len(self.nodes) // BLOCK, specs[0].shape[-1]), specs[1].shape
        parts = [
            tf.TensorArray(tf.float32, count, infer_shape=False, element_shape=each)
            for each in shapes
        ]
        _, *parts = tf.while_loop(lambda index, *_: index < count, group, (0, *parts))
        order = tf.math.invert_permutation(tf.argsort(groups, stable=True))
        features, peaks = (tf.stop_gradient(tf.gather(each.concat(), order)) for each in parts)
        return tf.reshape(features, (-1, *specs[0].shape[1:])), 0.5 * tf.math.log(peaks + 1e-6) + 1

    def compute_output_spec(self, pressure: Any, k: Any) -> tuple[keras.KerasTensor, ...]:
        maps = 1 + self.nulled
        shapes = (None, *self.blocks, maps * FEATURES * BLOCK), (None, maps)
        return tuple(keras.KerasTensor(shape) for shape in shapes)

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "nulled": self.nulled}


@register
class Peaks(_Mapped):
    """The ``count`` highest peaks of (B, X/2, Y/2, Z/2, 8) logits that a cell holds a source.

    Returns their centroids, (B, count, 3) in m, and their logits, (B, count).
    """

    def __init__(self, layout: dict[str, Any], count: int, **kwargs: Any) -> None:
        super().__init__(layout, **kwargs)
        self.count = count

    def call(self, scores: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        scores = tf.reshape(scores, (-1, len(self.nodes)))
        left = tf.stop_gradient(scores) - 1e3 * (~self.inside).astype(np.float32)
        steps = np.indices((3, 3, 3)).reshape(3, -1).T - 1
        places = np.indices(self.cells).reshape(3, -1).T
        # The 27 cells about each cell, by their numbers.
        about = np.moveaxis(places[self.order, None] + steps, 2, 0)
        neighbours = np.argsort(self.order)[
            np.ravel_multi_index(tuple(about), self.cells, mode="clip")
        ]
        nodes, cells = tf.constant(self.nodes), []
        for _ in range(self.count):
            cells.append(tf.argmax(left, axis=1))
            is_hidden = self._squared_gaps(tf.gather(nodes, cells[-1])) < _PEAK_RADIUS**2
            left -= 100 * tf.cast(is_hidden, tf.float32)
        around = tf.gather(neighbours.astype(np.int32), tf.stack(cells, axis=1))
        heights = tf.gather(scores, around, batch_dims=1)
        weights = tf.nn.softmax(-2 * tf.nn.softplus(-heights))  # as the probabilities' squares
        foci = tf.reduce_sum(weights[..., None] * tf.gather(nodes, around), axis=2)
        return foci, heights[..., len(steps) // 2]

    def compute_output_spec(self, scores: Any) -> tuple[keras.KerasTensor, ...]:
        return keras.KerasTensor((None, self.count, 3)), keras.KerasTensor((None, self.count))

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "count": self.count}


@register
class HeatMapLoss(_Mapped):
    """For training: (B,) cross-entropy of the cells' logits with a bump at each true source.

    It takes the logits, the (B, S, 3) positions in m, and (B, S) whether each source is there.
    """

    def call(self, scores: tf.Tensor, positions: tf.Tensor, present: tf.Tensor) -> tf.Tensor:
        gaps = self._squared_gaps(tf.reshape(positions + 1e3 * (1 - present[..., None]), (-1, 3)))
        nearest = tf.reduce_min(tf.reshape(gaps, (-1, positions.shape[1], len(self.nodes))), axis=1)
        target = tf.exp(tf.maximum(-nearest / (2 * _TARGET_WIDTH**2), -30.0))
        losses = tf.nn.sigmoid_cross_entropy_with_logits(
            target, tf.reshape(scores, tf.shape(target))
        )
        return tf.linalg.matvec(losses, self.inside.astype(np.float32))

    def compute_output_spec(self, scores: Any, positions: Any, present: Any) -> keras.KerasTensor:
        return keras.KerasTensor((None,))
