"""The fixed layers of release 3's networks: the free field's Green's function, and beams of it.

ĝ(r) is the Green's function from a point r to the M microphones, at unit length and with its mean
phase taken out. A *focus* is a point that the network steers to.
"""

import math
from typing import Any

import numpy as np

from sfd_keras.acoustics.regions import extent
from sfd_keras.graph.runtime import keras, tf
from sfd_keras.networks.layers import Float32Layer, Shape, register
from sfd_keras.networks.pit import least_assignment
from sfd_keras.networks.steered.grid import NEIGHBOUR_STEPS, Steered, beam_rows

#: A focus has the sum beam, three dipoles, their near-field forms, and five quadrupoles.
_BEAMS = 12
#: ``LocalBeams`` tells the MLP so many numbers of each kind: the complex beams of two fields, four
#: levels, the focus's place, and the way to the other foci.
_FEATURE_SIZES = (2 * _BEAMS, 2 * _BEAMS, 4, 3, 3)
FEATURES = sum(_FEATURE_SIZES)
#: The MLP answers with a move and a complex correction.
ANSWERS = 5
#: A cell outside the region loses so much of its score.
_OUTSIDE_PENALTY = 50
#: In the loss, no cell's log-probability counts as less than this.
_LEAST_LOG_PROBABILITY = -20.0


def _rays(points: tf.Tensor, microphones: np.ndarray) -> tuple[tf.Tensor, tf.Tensor]:
    """Return unit vectors (..., 3, M) from the microphones to (..., 3) points, and distances."""
    offsets = points[..., None] - microphones.T
    distances = tf.sqrt(tf.reduce_sum(offsets * offsets, axis=-2) + 1e-12)
    return offsets / distances[..., None, :], distances


def _spreading(distances: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """Return |ĝ|, and each path less the mean path in m. Both are (..., M)."""
    sizes = tf.math.l2_normalize(1 / distances, axis=-1)
    mean_path = tf.reduce_sum(sizes * sizes * distances, axis=-1, keepdims=True)
    return sizes, distances - mean_path


def _times(first: tf.Tensor, second: tf.Tensor, conjugate: bool = False) -> tf.Tensor:
    """Return the product of complex pairs, of which the first may be conjugated."""
    a, b = tf.unstack(first, num=2, axis=-1)
    c, d = tf.unstack(second, num=2, axis=-1)
    b = -b if conjugate else b
    return tf.stack([a * c - b * d, a * d + b * c], axis=-1)


def _norm(values: tf.Tensor, axis: int | tuple[int, ...]) -> tf.Tensor:
    """Return the norm over some axes, which are kept. It is never 0."""
    return tf.sqrt(tf.reduce_sum(values * values, axis=axis, keepdims=True) + 1e-12)


@register
class BeamMap(Steered):
    """Forms a beam to every cell. It gives |ĝᴴp|² over its peak, (B, X, Y, Z), of (B, M, 2)."""

    def call(self, pressure: tf.Tensor, k: tf.Tensor) -> tf.Tensor:
        centres, is_inside = self.cell_centres()
        beams = int(is_inside.sum())
        _, distances = _rays(tf.constant(centres[is_inside]), self.microphones)
        sizes, paths = _spreading(distances)

        def powers_at(rows: tf.Tensor, wavenumber: tf.Tensor) -> list[tf.Tensor]:
            phases = -wavenumber * paths
            steering = tf.concat([sizes * tf.cos(phases), sizes * tf.sin(phases)], axis=1)
            products = tf.matmul(beam_rows(rows), steering, transpose_b=True)
            parts = tf.reshape(products, (-1, 2, beams))
            return [tf.reduce_sum(parts * parts, axis=1)]

        (powers,) = self.by_wavenumber(powers_at, pressure, k, [(beams,)])
        powers /= tf.reduce_max(powers, axis=1, keepdims=True) + 1e-20

        # The cells outside the region all read a zero that is put before the beams.
        padded = tf.pad(powers, ((0, 0), (1, 0)))
        cube = tf.gather(padded, np.cumsum(is_inside) * is_inside, axis=1)
        return tf.reshape(cube, (-1, *self.cells))

    def compute_output_spec(self, pressure: Any, k: Any) -> keras.KerasTensor:
        return keras.KerasTensor((None, *self.cells))


@register
class SoftArgmax(Steered):
    """Gives the focus, (B, 1, 3) in m, at the highest peak of (B, X, Y, Z) scores.

    It also returns each cell's log-probability, (B, X, Y, Z), for ``MapLoss``.
    """

    def call(self, scores: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        centres, is_inside = self.cell_centres()
        penalties = _OUTSIDE_PENALTY * (~is_inside).astype(np.float32)
        scores = tf.reshape(scores, (-1, len(centres))) - penalties
        peak = tf.argmax(scores, axis=1, output_type=tf.int32)

        # The focus is the mean of the 27 cells about the peak, weighted by their probabilities.
        places = np.indices(self.cells, np.int32).reshape(3, -1).T
        around = tf.gather(places, peak)[:, None] + NEIGHBOUR_STEPS
        around = tf.clip_by_value(around, 0, np.array(self.cells, np.int32) - 1)
        x, y, z = tf.unstack(around, num=3, axis=2)
        numbers = (x * self.cells[1] + y) * self.cells[2] + z
        weights = tf.nn.softmax(tf.gather(scores, numbers, batch_dims=1))
        focus = weights[:, None] @ tf.gather(centres, numbers)
        return focus, tf.reshape(tf.nn.log_softmax(scores), (-1, *self.cells))

    def compute_output_spec(self, scores: Any) -> tuple[keras.KerasTensor, ...]:
        return keras.KerasTensor((None, 1, 3)), keras.KerasTensor((None, *self.cells))


@register
class MapLoss(Steered):
    """Gives the (B,) cross-entropy of S maps with the (B, S, 3) sources, at the best pairing.

    The maps are ``SoftArgmax``'s log-probabilities.
    """

    def call(self, maps: list[tf.Tensor], positions: tf.Tensor) -> tf.Tensor:
        # Each source's target is a Gaussian bump, half a cell wide.
        corner = self.region.bounds[0].astype(np.float32)
        in_cells = (positions - corner) / np.maximum(self.pitch, 1e-9) - 0.5
        bumps = []
        for axis, count in enumerate(self.cells):
            gaps = in_cells[..., axis, None] - np.arange(count, dtype=np.float32)
            bumps.append(tf.nn.softmax(-2 * tf.square(gaps)))
        x, y, z = bumps
        targets = x[..., None, None] * y[:, :, None, :, None] * z[:, :, None, None]

        flat = (-1, len(maps), math.prod(self.cells))
        capped = tf.reshape(tf.maximum(tf.stack(maps, axis=1), _LEAST_LOG_PROBABILITY), flat)
        return least_assignment(-tf.matmul(capped, tf.reshape(targets, flat), transpose_b=True))

    def compute_output_spec(self, maps: Any, positions: Any) -> keras.KerasTensor:
        return keras.KerasTensor((None,))


@register
class Steering(Steered):
    """Gives ĝ, (B, S, M, 2), of (B, S, 3) foci."""

    def call(self, foci: tf.Tensor, k: tf.Tensor) -> tf.Tensor:
        _, distances = _rays(foci, self.microphones)
        sizes, paths = _spreading(distances)
        phases = -k[:, None, None] * paths
        return tf.stack([sizes * tf.cos(phases), sizes * tf.sin(phases)], axis=-1)

    def compute_output_spec(self, foci: Any, k: Any) -> keras.KerasTensor:
        return keras.KerasTensor((*foci.shape[:2], len(self.microphones), 2))


@register
class PointFields(Float32Layer):
    """Gives the fields a·ĝ, (B, S, M, 2), of (B, S, 2) amplitudes and their ``Steering``."""

    def call(self, amplitudes: tf.Tensor, steering: tf.Tensor) -> tf.Tensor:
        return _times(amplitudes[:, :, None], steering)


@register
class LocalBeams(Steered):
    """Forms sum and difference beams at each focus, as in monopulse direction finding.

    They are formed of the focus's own field, which is the mixture less the other foci's fields, and
    of those other fields. It returns (B·S, FEATURES), which depend on neither level nor phase; the
    own field's sum beam, (B, S, 2); and the size of its difference beams, (B, 1, 1).
    """

    def _patterns(self, foci: tf.Tensor) -> tf.Tensor:
        """Return (B, S, 12, M) real weights. Each difference beam has a null at the focus."""
        rays, distances = _rays(tf.stop_gradient(foci), self.microphones)
        sizes, _ = _spreading(distances)
        shares = tf.square(sizes)[:, :, None]
        x, y, z = tf.split(rays, 3, axis=2)
        near_rays = rays / distances[:, :, None]
        patterns = tf.concat([rays, near_rays, x * y, y * z, z * x, x * x - y * y, z * z], axis=2)
        patterns -= tf.matmul(patterns, shares, transpose_b=True)
        patterns *= tf.math.rsqrt(tf.matmul(patterns * patterns, shares, transpose_b=True) + 1e-9)
        return tf.concat([tf.ones_like(x), patterns], axis=2)

    def call(
        self,
        mixture: tf.Tensor,
        foci: tf.Tensor,
        amplitudes: tf.Tensor,
        steering: tf.Tensor,
        fields: tf.Tensor,
        k: tf.Tensor,
    ) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
        count = foci.shape[1]

        # Steer both fields to the focus, and form their beams.
        other_fields = tf.reduce_sum(fields, axis=1, keepdims=True) - fields
        own_field = mixture[:, None] - other_fields
        aligned = [_times(steering, field, conjugate=True) for field in (own_field, other_fields)]
        beams = self._patterns(foci) @ tf.concat(aligned, axis=3)
        own_beams, other_beams = tf.split(beams, 2, axis=3)
        sum_beam = own_beams[:, :, :1]
        errors = tf.concat([sum_beam - amplitudes[:, :, None], own_beams[:, :, 1:]], axis=2)

        # Only ratios of their sizes reach the MLP.
        level = _norm(sum_beam, 3)
        other_level = _norm(other_fields, (2, 3))
        spread = _norm(errors, (1, 2, 3)) / math.sqrt(_BEAMS * count)
        mixture_level = _norm(mixture, (1, 2))[..., None]
        ratios = [
            level / mixture_level,
            other_level / mixture_level + 1e-2,
            spread / level,
            spread / mixture_level * tf.ones_like(level),
        ]
        centre = self.region.bounds.mean(axis=0).astype(np.float32)
        to_others = (tf.reduce_sum(foci, 1, keepdims=True) - count * foci) / self.beam_widths(k)
        features = [
            _times(sum_beam / level, errors / spread, conjugate=True),
            _times(sum_beam / level, 2 * other_beams / other_level, conjugate=True),
            0.7 * tf.math.log(tf.concat(ratios, axis=3)) + 1,
            (foci - centre) * (4 / (extent(self.region) + 1e-9)).astype(np.float32),
            3 * to_others / (_norm(to_others, 2) + 2),
        ]
        sized = zip(features, _FEATURE_SIZES, strict=True)
        rows = tf.concat([tf.reshape(values, (-1, size)) for values, size in sized], axis=1)
        return rows, sum_beam[:, :, 0], spread[..., 0]

    def compute_output_spec(self, mixture: Any, foci: Any, *_: Any) -> tuple[Any, ...]:
        shapes = [(None, FEATURES), (None, foci.shape[1], 2), (None, 1, 1)]
        return tuple(keras.KerasTensor(shape) for shape in shapes)


@register
class Refocus(Steered):
    """Gives new foci and amplitudes, from an MLP's (B·S, 5) answer to ``LocalBeams``.

    Three numbers move the focus, within the region, and two correct its sum beam. Both are in units
    of the difference beams, so that the same weights serve a large miss and a small one.
    """

    def call(
        self,
        answer: tf.Tensor,
        foci: tf.Tensor,
        sum_beam: tf.Tensor,
        spread: tf.Tensor,
        k: tf.Tensor,
    ) -> tuple[tf.Tensor, tf.Tensor]:
        answer = tf.reshape(answer, (-1, foci.shape[1], ANSWERS))
        move, correction = tf.split(answer, (3, 2), axis=2)
        level = _norm(sum_beam, 2)
        foci = self.within_region(foci + move * self.beam_widths(k) * spread / (level + 2 * spread))
        return foci, sum_beam + spread * _times(sum_beam / level, correction)

    def compute_output_spec(self, answer: Any, foci: Any, sum_beam: Any, *_: Any) -> tuple:
        return keras.KerasTensor(foci.shape), keras.KerasTensor(sum_beam.shape)


@register
class OtherSources(keras.layers.Layer):
    """Gives, for (B·S, N) features, the mean of those of each scene's other sources."""

    def __init__(self, sources: int, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.sources = sources

    def call(self, features: tf.Tensor) -> tf.Tensor:
        scenes = tf.reshape(features, (-1, self.sources, features.shape[1]))
        others = (tf.reduce_sum(scenes, 1, keepdims=True) - scenes) / (self.sources - 1)
        return tf.reshape(others, (-1, features.shape[1]))

    def compute_output_shape(self, input_shape: Shape) -> Shape:
        return input_shape

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "sources": self.sources}
