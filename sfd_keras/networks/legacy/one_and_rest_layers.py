"""The fixed layers of release 3's networks: the free field's Green's function, and beams of it.

ĝ(r) is the Green's function from a point r to the microphones, at unit length and with its mean
phase taken out. A *focus* is a point that the network steers to. Its *sum beam* is ĝᴴp for the
pressures p. Its *difference beams* weigh the same terms so that they have a null at the focus, and
so they indicate which way a nearby source lies. In a *look*, a multilayer perceptron (MLP) corrects
the foci from these beams.

The unnamed factors and offsets on the features here only bring them near ±1. Stored models have
learned with them, so they cannot change. In the shapes, B counts the scenes, S the foci and M the
microphones, and a map has X × Y × Z cells. A last axis of 2 is (real, imaginary).
"""

import math
from typing import Any

import numpy as np

from sfd_keras.graph.runtime import keras, tf
from sfd_keras.networks.layers import Float32Layer, Shape, register
from sfd_keras.networks.pit import least_assignment
from sfd_keras.networks.steered.grid import NEIGHBOUR_STEPS, Steered, beam_rows

#: The number of beams at a focus: the sum beam, three dipoles, their near-field forms, and five
#: quadrupoles.
_BEAMS = 12
#: The number of features of each kind that ``LocalBeams`` gives: the complex beams of two fields,
#: four ratios of levels, the focus's place, and the offset to the other foci.
_FEATURE_SIZES = (2 * _BEAMS, 2 * _BEAMS, 4, 3, 3)
#: The number of features that the MLP takes for a focus.
FEATURES = sum(_FEATURE_SIZES)
#: The sizes of the parts of the MLP's answer: a move, and a complex correction of the amplitude.
_ANSWER_SIZES = (3, 2)
#: The number of values in the MLP's answer for a focus.
ANSWERS = sum(_ANSWER_SIZES)
#: The penalty on the score of a cell that is outside the region.
_OUTSIDE_PENALTY = 50
#: The lower limit on a cell's log-probability in the loss.
_MIN_LOG_PROBABILITY = -20.0
#: The regulariser of the other foci's level, as a share of the mixture's.
_OTHER_LEVEL_FLOOR = 1e-2
#: The factor that brings the logarithms of the ratios of levels near ±1.
_LOG_RATIO_SCALE = 0.7


def _rays(points: tf.Tensor, microphones: np.ndarray) -> tuple[tf.Tensor, tf.Tensor]:
    """Return the unit vectors from the microphones to (..., 3) points, and the distances in m.

    Their shapes are (..., 3, M) and (..., M).
    """
    offsets = points[..., None] - microphones.T
    distances = tf.sqrt(tf.reduce_sum(offsets * offsets, axis=-2) + 1e-12)
    return offsets / distances[..., None, :], distances


def _magnitudes_and_paths(distances: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """Return |ĝ|, and each path less the mean path in m, for distances. All are (..., M)."""
    magnitudes = tf.math.l2_normalize(1 / distances, axis=-1)

    # The mean weighs each channel by its power.
    mean_path = tf.reduce_sum(magnitudes * magnitudes * distances, axis=-1, keepdims=True)
    return magnitudes, distances - mean_path


def _times(first: tf.Tensor, second: tf.Tensor, conjugate: bool = False) -> tf.Tensor:
    """Return the product of complex pairs. With ``conjugate``, the first is conjugated."""
    first_real, first_imaginary = tf.unstack(first, num=2, axis=-1)
    second_real, second_imaginary = tf.unstack(second, num=2, axis=-1)
    if conjugate:
        first_imaginary = -first_imaginary
    real = first_real * second_real - first_imaginary * second_imaginary
    imaginary = first_real * second_imaginary + first_imaginary * second_real
    return tf.stack([real, imaginary], axis=-1)


def _norm(values: tf.Tensor, axis: int | tuple[int, ...]) -> tf.Tensor:
    """Return the norm over some axes, which are kept. It is never 0."""
    return tf.sqrt(tf.reduce_sum(values * values, axis=axis, keepdims=True) + 1e-12)


@register
class BeamMap(Steered):
    """A layer that forms a sum beam to every cell of the region."""

    def call(self, pressure: tf.Tensor, k: tf.Tensor) -> tf.Tensor:
        """Return each cell's power |ĝᴴp|² over the map's peak, (B, X, Y, Z).

        Args:
            pressure: The pressures p, (B, M, 2).
            k: Each scene's wavenumber in rad/m, (B,).
        """
        # Only the cells that touch the region get a beam.
        centres, is_inside = self.cell_centres()
        beam_count = int(is_inside.sum())
        _, distances = _rays(tf.constant(centres[is_inside]), self.microphones)
        magnitudes, paths = _magnitudes_and_paths(distances)

        def powers_at(rows: tf.Tensor, wavenumber: tf.Tensor) -> list[tf.Tensor]:
            """Return the beams' powers for the pressures of the scenes that share a wavenumber."""
            phases = -wavenumber * paths
            steering = tf.concat([magnitudes * tf.cos(phases), magnitudes * tf.sin(phases)], axis=1)
            products = tf.matmul(beam_rows(rows), steering, transpose_b=True)
            parts = tf.reshape(products, (-1, 2, beam_count))
            return [tf.reduce_sum(parts * parts, axis=1)]

        (powers,) = self.by_wavenumber(powers_at, pressure, k, [(beam_count,)])
        powers /= tf.reduce_max(powers, axis=1, keepdims=True) + 1e-20

        # The cells outside the region all read a zero that is put before the beams.
        padded = tf.pad(powers, ((0, 0), (1, 0)))
        column_of_cell = np.cumsum(is_inside) * is_inside
        cell_powers = tf.gather(padded, column_of_cell, axis=1)
        return tf.reshape(cell_powers, (-1, *self.cells))

    def compute_output_spec(self, pressure: Any, k: Any) -> keras.KerasTensor:
        return keras.KerasTensor((None, *self.cells))


@register
class SoftArgmax(Steered):
    """A layer that puts a focus at the highest peak of the cells' scores."""

    def call(self, scores: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """Return the focus, (B, 1, 3) in m, and for ``MapLoss`` each cell's log-probability.

        Args:
            scores: Each cell's logit of holding the source, (B, X, Y, Z). The log-probabilities
                have the same shape.
        """
        centres, is_inside = self.cell_centres()
        penalties = _OUTSIDE_PENALTY * (~is_inside).astype(np.float32)
        scores = tf.reshape(scores, (-1, len(centres))) - penalties
        peak = tf.argmax(scores, axis=1, output_type=tf.int32)

        # Find the numbers of the 27 cells about the peak. A step beyond the edge stays at the edge.
        indices = np.indices(self.cells, np.int32).reshape(3, -1).T
        around = tf.gather(indices, peak)[:, None] + NEIGHBOUR_STEPS
        last_indices = np.array(self.cells, np.int32) - 1
        around = tf.clip_by_value(around, 0, last_indices)
        x, y, z = tf.unstack(around, num=3, axis=2)
        _, y_cells, z_cells = self.cells
        neighbours = (x * y_cells + y) * z_cells + z

        # The focus is the mean of their centres, weighted by their probabilities.
        weights = tf.nn.softmax(tf.gather(scores, neighbours, batch_dims=1))
        focus = weights[:, None] @ tf.gather(centres, neighbours)
        log_probabilities = tf.reshape(tf.nn.log_softmax(scores), (-1, *self.cells))
        return focus, log_probabilities

    def compute_output_spec(self, scores: Any) -> tuple[keras.KerasTensor, ...]:
        return keras.KerasTensor((None, 1, 3)), keras.KerasTensor((None, *self.cells))


@register
class MapLoss(Steered):
    """A layer that compares one map for each source with where the sources truly are."""

    def call(self, maps: list[tf.Tensor], positions: tf.Tensor) -> tf.Tensor:
        """Return each scene's cross-entropy under the best pairing of maps with sources, (B,).

        Args:
            maps: The S maps of log-probabilities from ``SoftArgmax``, each (B, X, Y, Z).
            positions: The true positions in m, (B, S, 3).
        """
        # Count the positions in cells, from the centre of the first one.
        corner = self.region.bounds[0].astype(np.float32)
        in_cells = (positions - corner) / np.maximum(self.pitch, 1e-9) - 0.5

        # Each source's target is a Gaussian bump with a standard deviation of half a cell. It is
        # the product of one bump along each axis.
        bumps = []
        for axis, count in enumerate(self.cells):
            gaps = in_cells[..., axis, None] - np.arange(count, dtype=np.float32)
            bumps.append(tf.nn.softmax(-2 * tf.square(gaps)))
        x, y, z = bumps
        targets = x[..., None, None] * y[:, :, None, :, None] * z[:, :, None, None]

        # One product gives the cross-entropy of every map with every target, (B, S, S).
        flat_shape = (-1, len(maps), math.prod(self.cells))
        floored_maps = tf.maximum(tf.stack(maps, axis=1), _MIN_LOG_PROBABILITY)
        flat_maps = tf.reshape(floored_maps, flat_shape)
        flat_targets = tf.reshape(targets, flat_shape)
        cross_entropies = -tf.matmul(flat_maps, flat_targets, transpose_b=True)
        return least_assignment(cross_entropies)

    def compute_output_spec(self, maps: Any, positions: Any) -> keras.KerasTensor:
        return keras.KerasTensor((None,))


@register
class Steering(Steered):
    """A layer that gives the steering vector ĝ of each focus."""

    def call(self, foci: tf.Tensor, k: tf.Tensor) -> tf.Tensor:
        """Return the steering vectors, (B, S, M, 2).

        Args:
            foci: The foci in m, (B, S, 3).
            k: Each scene's wavenumber in rad/m, (B,).
        """
        _, distances = _rays(foci, self.microphones)
        magnitudes, paths = _magnitudes_and_paths(distances)
        phases = -k[:, None, None] * paths
        return tf.stack([magnitudes * tf.cos(phases), magnitudes * tf.sin(phases)], axis=-1)

    def compute_output_spec(self, foci: Any, k: Any) -> keras.KerasTensor:
        return keras.KerasTensor((*foci.shape[:2], len(self.microphones), 2))


@register
class PointFields(Float32Layer):
    """A layer that gives the field a·ĝ of a point source with the amplitude a at each focus."""

    def call(self, amplitudes: tf.Tensor, steering: tf.Tensor) -> tf.Tensor:
        """Return the fields at the microphones, (B, S, M, 2).

        Args:
            amplitudes: The complex amplitude at each focus, (B, S, 2).
            steering: The vectors ĝ from ``Steering``, (B, S, M, 2).
        """
        return _times(amplitudes[:, :, None], steering)


@register
class LocalBeams(Steered):
    """A layer that forms sum and difference beams at each focus, as in monopulse direction finding.

    They are formed of two fields. One is the *focus's field*, which is the mixture less the other
    foci's fields. The other is the sum of those other fields.
    """

    def _patterns(self, foci: tf.Tensor) -> tf.Tensor:
        """Return the beams' real weights on the terms of the sum beam, (B, S, 12, M)."""
        rays, distances = _rays(tf.stop_gradient(foci), self.microphones)
        magnitudes, _ = _magnitudes_and_paths(distances)
        power_shares = tf.square(magnitudes)[:, :, None]

        # The difference beams are dipoles, their near-field forms, and quadrupoles.
        x, y, z = tf.split(rays, 3, axis=2)
        near_rays = rays / distances[:, :, None]
        quadrupoles = [x * y, y * z, z * x, x * x - y * y, z * z]
        patterns = tf.concat([rays, near_rays, *quadrupoles], axis=2)

        # Taking out a pattern's power-weighted mean puts its null at the focus. It is then scaled
        # to a mean square of 1, like the sum beam's weights, which come first.
        patterns -= tf.matmul(patterns, power_shares, transpose_b=True)
        mean_squares = tf.matmul(patterns * patterns, power_shares, transpose_b=True)
        patterns *= tf.math.rsqrt(mean_squares + 1e-9)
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
        """Return what the MLP and ``Refocus`` need for one look.

        Args:
            mixture: The normalised pressures, (B, M, 2).
            foci: The foci in m, (B, S, 3).
            amplitudes: The complex amplitude at each focus, (B, S, 2).
            steering: The vectors ĝ from ``Steering``, (B, S, M, 2).
            fields: The foci's fields from ``PointFields``, (B, S, M, 2).
            k: Each scene's wavenumber in rad/m, (B,).

        Returns:
            For the MLP: the features, (B·S, FEATURES), which depend on neither level nor phase. For
            ``Refocus``: the sum beam of the focus's field, (B, S, 2), and the *spread*, (B, 1, 1),
            which is the RMS of all the beams that would be 0 if every focus were right.
        """
        count = foci.shape[1]

        # Steer both fields to the focus, and form their beams.
        other_fields = tf.reduce_sum(fields, axis=1, keepdims=True) - fields
        focus_field = mixture[:, None] - other_fields
        aligned = [_times(steering, field, conjugate=True) for field in (focus_field, other_fields)]
        beams = self._patterns(foci) @ tf.concat(aligned, axis=3)
        focus_beams, other_beams = tf.split(beams, 2, axis=3)

        # If a focus is right, its sum beam is its amplitude, and its difference beams are 0.
        sum_beam = focus_beams[:, :, :1]
        amplitude_error = sum_beam - amplitudes[:, :, None]
        difference_beams = focus_beams[:, :, 1:]
        errors = tf.concat([amplitude_error, difference_beams], axis=2)

        # Of the levels, the MLP gets only ratios.
        level = _norm(sum_beam, 3)
        other_level = _norm(other_fields, (2, 3))
        spread = _norm(errors, (1, 2, 3)) / math.sqrt(_BEAMS * count)
        mixture_level = _norm(mixture, (1, 2))[..., None]
        ratios = [
            level / mixture_level,
            other_level / mixture_level + _OTHER_LEVEL_FLOOR,
            spread / level,
            spread / mixture_level * tf.ones_like(level),
        ]

        # The offsets to the other foci are summed, and counted in beam widths.
        summed_offsets = tf.reduce_sum(foci, 1, keepdims=True) - count * foci
        to_others = summed_offsets / self.beam_widths(k)

        # The MLP gets the beams without the sum beam's phase, and the offset within bounds.
        scaled_errors = _times(sum_beam / level, errors / spread, conjugate=True)
        scaled_other_beams = _times(sum_beam / level, 2 * other_beams / other_level, conjugate=True)
        log_ratios = _LOG_RATIO_SCALE * tf.math.log(tf.concat(ratios, axis=3)) + 1
        place = self.place_in_region(foci)
        bounded_offset = 3 * to_others / (_norm(to_others, 2) + 2)

        # Each focus of each scene becomes one row.
        features = [scaled_errors, scaled_other_beams, log_ratios, place, bounded_offset]
        columns = [
            tf.reshape(values, (-1, size))
            for values, size in zip(features, _FEATURE_SIZES, strict=True)
        ]
        return tf.concat(columns, axis=1), sum_beam[:, :, 0], spread[..., 0]

    def compute_output_spec(self, mixture: Any, foci: Any, *_: Any) -> tuple[Any, ...]:
        shapes = [(None, FEATURES), (None, foci.shape[1], 2), (None, 1, 1)]
        return tuple(keras.KerasTensor(shape) for shape in shapes)


@register
class Refocus(Steered):
    """A layer that corrects the foci and their amplitudes by the MLP's answer.

    Three numbers move a focus, within the region, and two correct its sum beam. Both are in units
    of the spread, so that the same weights serve a large miss and a small one.
    """

    def call(
        self,
        answer: tf.Tensor,
        foci: tf.Tensor,
        sum_beam: tf.Tensor,
        spread: tf.Tensor,
        k: tf.Tensor,
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """Return the new foci, (B, S, 3) in m, and their complex amplitudes, (B, S, 2).

        Args:
            answer: The MLP's answer for each focus, (B·S, ANSWERS).
            foci: The foci before this look, (B, S, 3) in m.
            sum_beam: Each focus's sum beam from ``LocalBeams``, (B, S, 2).
            spread: The spread from ``LocalBeams``, (B, 1, 1).
            k: Each scene's wavenumber in rad/m, (B,).
        """
        answer = tf.reshape(answer, (-1, foci.shape[1], ANSWERS))
        move, correction = tf.split(answer, _ANSWER_SIZES, axis=2)

        # The smaller the spread is relative to the sum beam, the shorter the step. The 2 limits
        # the step to half a beam's width for each unit of ``move``.
        level = _norm(sum_beam, 2)
        step = move * self.beam_widths(k) * spread / (level + 2 * spread)
        foci = self.within_region(foci + step)

        # The MLP saw the beams without the sum beam's phase, so its correction gets that back.
        phasor = sum_beam / level
        amplitudes = sum_beam + spread * _times(phasor, correction)
        return foci, amplitudes

    def compute_output_spec(self, answer: Any, foci: Any, sum_beam: Any, *_: Any) -> tuple:
        return keras.KerasTensor(foci.shape), keras.KerasTensor(sum_beam.shape)


@register
class OtherSources(keras.layers.Layer):
    """A layer that gives each focus the mean of the features of its scene's other foci.

    Args:
        sources: The number of foci in a scene, which is at least 2.
        **kwargs: The options of any Keras layer.
    """

    def __init__(self, sources: int, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.sources = sources

    def call(self, features: tf.Tensor) -> tf.Tensor:
        """Return the means, in the features' shape.

        Args:
            features: A row of N features for each focus of each scene, (B·S, N).
        """
        by_scene = tf.reshape(features, (-1, self.sources, features.shape[1]))
        sum_of_others = tf.reduce_sum(by_scene, 1, keepdims=True) - by_scene
        mean_of_others = sum_of_others / (self.sources - 1)
        return tf.reshape(mean_of_others, (-1, features.shape[1]))

    def compute_output_shape(self, input_shape: Shape) -> Shape:
        return input_shape

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "sources": self.sources}
