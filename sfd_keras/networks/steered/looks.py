"""The fixed layers of a look: first-order waves about a focus, and beams that are made of them.

A scene has S *slots*, which are candidate sources. Each has a *focus*, which is its position,
(B, S, 3) in m; complex weights on its four *waves*, which are the normalised fields of a monopole
and three dipoles there, (B, S, 4, 2); and a logit that it holds a source, (B, S). The *residual* is
what the fields of all slots leave of the mixture. In a *look*, an MLP reads the beams about each
focus, and corrects the focus, the weights and the logit. A *beam* is the inner product of a wave
with a field, and a field is *aligned* to a focus once it is multiplied by the conjugate of the
monopole's wave. No gradient passes from a look to the foci and weights before it, as in RAFT
(Teed and Deng, ECCV 2020): each look has a loss of its own, and the training is faster that way.

The unnamed factors and offsets on the features here only bring them near ±1. Stored models have
learned with them, so they cannot change. In the shapes, B counts the scenes and M the microphones.
"""

import math
from typing import Any

from sfd_keras.graph.green import from_pairs, to_pairs
from sfd_keras.graph.runtime import keras, tf
from sfd_keras.networks.layers import Float32Layer, register
from sfd_keras.networks.steered.grid import Steered

#: The number of a slot's waves: a monopole's and three dipoles'.
WAVES = 4
#: The number of the residual's beams at a focus: one for each wave, and six of the second order.
_RESIDUAL_BEAMS = WAVES + 6
#: The number of features that the MLP takes for a slot. They are 22 complex beams, 7 ratios of
#: levels, 3 coordinates, 4 features of the neighbours, and the odds.
FEATURES = 59
#: The sizes of the parts of the MLP's answer, which ``SlotUpdate`` describes.
_ANSWER_SIZES = (3, WAVES, WAVES, 2, 2, 1)
#: The number of values in the MLP's answer for a slot.
ANSWERS = sum(_ANSWER_SIZES)
#: Each wave's multipole order. As an index, it gives each wave the value of its order.
_ORDER_OF_WAVE = [0, 1, 1, 1]
#: This is added to a squared distance in m², so that a focus on a microphone stays finite.
_SQUARED_DISTANCE_FLOOR = 1e-8
#: The regulariser that is added to a ratio of levels, which is -60 dB.
_LEVEL_RATIO_FLOOR = 1e-3
#: The factor that brings the logarithms of the ratios of levels near ±1.
_LOG_RATIO_SCALE = 0.7
#: This is added to the summed weight of a slot's neighbours, so that far or faint ones fade out.
_NEIGHBOUR_WEIGHT_FLOOR = 0.02


def _norm(values: tf.Tensor) -> tf.Tensor:
    """Return the norm of real or complex values over the last axis, which is kept. It is not 0."""
    if values.dtype.is_complex:
        squares = tf.math.real(values * tf.math.conj(values))
    else:
        squares = values * values
    return tf.sqrt(tf.reduce_sum(squares, axis=-1, keepdims=True) + 1e-12)


def _complex(real: tf.Tensor) -> tf.Tensor:
    """Return real values as complex ones, since TensorFlow does not multiply the two types."""
    return tf.complex(real, 0.0)


def _is_live(mixture: tf.Tensor) -> tf.Tensor:
    """Return (B, M) ones, but 0 for a dead channel: one whose complex pressure is exactly 0."""
    return tf.cast(mixture != 0, tf.complex64)


@register
class SlotWaves(Steered):
    """A layer that gives each slot's field, and the four waves that the field is made of.

    The monopole's wave g has unit length. A dipole's wave is g·u·(1 + 1/(jkd)), for one component u
    of the direction and for the distance d. It is made orthogonal to g and brought to unit length,
    and is given by its factor on g.
    """

    def call(self, foci: tf.Tensor, weights: tf.Tensor, k: tf.Tensor) -> tuple[tf.Tensor, ...]:
        """Return the slots' fields and waves at the microphones.

        Args:
            foci: The slots' positions in m, (B, S, 3).
            weights: The complex weights on each slot's waves, (B, S, 4, 2).
            k: Each scene's wavenumber in rad/m, (B,).

        Returns:
            The complex fields, (B, S, M); the monopole's complex wave, (B, S, M); the dipoles'
            complex factors on it, (B, S, 3, M); and the unit vectors from the microphones to the
            foci, (B, S, 3, M).
        """
        k = k[:, None, None]
        offsets = foci[..., None] - self.microphones.T
        squared_distances = tf.reduce_sum(offsets * offsets, axis=2)
        inverse_distances = tf.math.rsqrt(squared_distances + _SQUARED_DISTANCE_FLOOR)
        distances = 1 / inverse_distances

        # The monopole's phase is taken from the mean path, which weighs each channel by its power.
        magnitudes = tf.math.l2_normalize(inverse_distances, axis=2)
        power_shares = magnitudes * magnitudes
        mean_path = tf.reduce_sum(power_shares * distances, axis=2, keepdims=True)
        phases = k * (mean_path - distances)
        monopole = tf.complex(magnitudes * tf.cos(phases), magnitudes * tf.sin(phases))

        # The dipoles' patterns change slowly with the focus, so no gradient is taken through them.
        rays = tf.stop_gradient(offsets * inverse_distances[:, :, None])
        near_rays = rays * tf.stop_gradient(-inverse_distances / k)[:, :, None]
        power_shares = tf.stop_gradient(power_shares)[..., None]

        # Taking out a factor's power-weighted mean makes its wave orthogonal to the monopole's.
        real = rays - rays @ power_shares
        imaginary = near_rays - near_rays @ power_shares
        squared_lengths = (real * real + imaginary * imaginary) @ power_shares
        scale = tf.math.rsqrt(squared_lengths + 1e-9)
        dipoles = tf.complex(real * scale, imaginary * scale)

        # The field is the weighted sum of the four waves.
        weights = from_pairs(weights)
        monopole_gain = weights[..., :1]
        dipole_gains = (weights[:, :, None, 1:] @ dipoles)[:, :, 0]
        fields = monopole * (monopole_gain + dipole_gains)
        return fields, monopole, dipoles, rays

    def compute_output_spec(self, foci: Any, weights: Any, k: Any) -> tuple[Any, ...]:
        wave_shape = (*foci.shape[:2], len(self.microphones))
        axes_shape = (*foci.shape[:2], 3, len(self.microphones))
        shapes = [wave_shape, wave_shape, axes_shape]
        waves = [keras.KerasTensor(shape, "complex64") for shape in shapes]
        return *waves, keras.KerasTensor(axes_shape)


def _first_order_beams(aligned: list[tf.Tensor], dipoles: tf.Tensor) -> list[tf.Tensor]:
    """Return the (B, S, 4) sum and dipole beams of (B, S, M) fields that are aligned to a focus."""
    stacked = tf.stack(aligned, axis=2)
    sum_beams = tf.reduce_sum(stacked, axis=3, keepdims=True)
    dipole_beams = tf.matmul(stacked, dipoles, adjoint_b=True)
    beams = tf.concat([sum_beams, dipole_beams], axis=3)
    return tf.unstack(beams, num=len(aligned), axis=2)


def _second_order_beams(aligned: tf.Tensor, rays: tf.Tensor) -> tf.Tensor:
    """Return the (B, S, 6) quadrupole beams of a (B, S, M) field that is aligned to a focus."""
    # The patterns are xy, yz and zx, and then the halves of x² - y², y² - z² and z² - x².
    next_rays = tf.gather(rays, [1, 2, 0], axis=2)
    lateral = rays * next_rays
    axial = 0.5 * (rays * rays - next_rays * next_rays)
    patterns = tf.concat([lateral, axial], axis=2)

    # Each of these patterns has a mean square of 1/15 on a sphere.
    return math.sqrt(15) * from_pairs(patterns @ to_pairs(aligned))


@register
class SlotBeams(Steered):
    """A layer that forms sum and difference beams at each focus, and makes the MLP's features."""

    def call(
        self, mixture: tf.Tensor, slots: list[tf.Tensor], waves: list[tf.Tensor], k: tf.Tensor
    ) -> tuple[tf.Tensor, ...]:
        """Return what the MLP and ``SlotUpdate`` need for one look.

        Args:
            mixture: The normalised pressures, (B, M, 2).
            slots: The slots' foci, weights and logits.
            waves: The four outputs of ``SlotWaves`` for those slots.
            k: Each scene's wavenumber in rad/m, (B,).

        Returns:
            For the MLP: the features, (B·S, FEATURES), which depend on neither level nor phase, and
            the nearness of each slot to each other, (B, S, S). For ``SlotUpdate``: the residual's
            beams in the four waves, (B, S, 4, 2), and the *spread*, which is the RMS of all the
            residual's beams, (B, 1, 1).
        """
        foci, weights, logits = slots
        foci = tf.stop_gradient(foci)
        weights = from_pairs(tf.stop_gradient(weights))
        fields, monopole, dipoles, rays = map(tf.stop_gradient, waves)
        mixture = from_pairs(mixture)

        # A dead channel has no residual.
        modelled = tf.reduce_sum(fields, axis=1, keepdims=True)
        residual = mixture[:, None] - modelled * _is_live(mixture)[:, None]
        other_fields = modelled - fields

        # Three fields are steered to each focus: the residual, the other slots' fields, and the
        # residual as matched to the slot's own pattern. The last one's beams are zero when the
        # focus is right.
        steering = tf.math.conj(monopole)
        aligned_residual = steering * residual
        aligned_others = steering * other_fields
        matched_residual = tf.math.conj(fields) * residual
        aligned = [aligned_residual, aligned_others, matched_residual]
        beams, other_beams, matched_beams = _first_order_beams(aligned, dipoles)
        quadrupole_beams = _second_order_beams(aligned_residual, rays)
        residual_beams = tf.concat([beams, quadrupole_beams], axis=2)

        # The slot's sound is its weights with what the residual adds to them.
        slot_beams = weights + beams
        slot_level = _norm(slot_beams)
        weight_level = _norm(weights)
        other_level = _norm(other_fields)
        mixture_level = _norm(mixture)[:, None]
        residual_level = _norm(residual)
        beam_count = _RESIDUAL_BEAMS * foci.shape[1]
        spread = _norm(tf.reshape(residual_beams, (-1, 1, beam_count))) / math.sqrt(beam_count)

        # The MLP gets the beams without the monopole's phase, and each kind over its own level.
        counter_phasor = tf.math.conj(slot_beams[..., :1]) / _complex(_norm(slot_beams[..., :1]))
        floored_other_level = other_level + _LEVEL_RATIO_FLOOR * mixture_level
        matched_level = spread * (weight_level + spread)
        scaled_beams = [
            counter_phasor * slot_beams * _complex(2 / slot_level),
            counter_phasor * residual_beams * _complex(1 / spread),
            counter_phasor * other_beams * _complex(2 / floored_other_level),
            matched_beams * _complex(1 / matched_level),
        ]
        all_beams = tf.concat(scaled_beams, axis=2)

        # Of the levels it gets only ratios.
        for_each_slot = tf.ones_like(slot_level)
        dipole_level = _norm(slot_beams[..., 1:])
        ratios = [
            slot_level / mixture_level + _LEVEL_RATIO_FLOOR,
            (weight_level + spread) / slot_level,
            spread / slot_level,
            4 * for_each_slot * spread / residual_level,
            for_each_slot * residual_level / mixture_level,
            slot_level / residual_level,
            dipole_level / slot_level + _LEVEL_RATIO_FLOOR,
        ]
        log_ratios = _LOG_RATIO_SCALE * tf.math.log(tf.concat(ratios, axis=2)) + 1

        # It also gets the slot's place in the region, where its neighbours are, and its odds.
        place = self.place_in_region(foci)
        nearness, neighbourhood = self._neighbours(foci, slot_level, k)
        bounded_logits = 2 * tf.tanh(logits[..., None] / 4)
        features = [
            tf.math.real(all_beams),
            tf.math.imag(all_beams),
            log_ratios,
            place,
            neighbourhood,
            bounded_logits,
        ]
        rows = tf.reshape(tf.concat(features, axis=2), (-1, FEATURES))
        return rows, nearness, to_pairs(beams), spread

    def _neighbours(
        self, foci: tf.Tensor, levels: tf.Tensor, k: tf.Tensor
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """Return (B, S, S) weights of near and loud neighbours, and (B, S, 4) features of them.

        The features are the weighted offset to the neighbours, and the logarithm of their weight.
        These weights are real, and are not those on a slot's waves.
        """
        # Distances are counted in beam widths, so that they mean the same at every frequency.
        in_beam_widths = foci / (self.beam_widths(k) + 1e-9)
        offsets = in_beam_widths[:, None] - in_beam_widths[:, :, None]
        closeness = 1 / (1 + 0.5 * tf.reduce_sum(offsets * offsets, axis=3))

        # A neighbour weighs by its closeness, and by its share of the two slots' levels.
        other_levels = tf.transpose(levels, (0, 2, 1))
        is_other = 1 - tf.eye(foci.shape[1])
        weights = closeness * other_levels / (other_levels + levels) * is_other
        total = tf.reduce_sum(weights, axis=2, keepdims=True) + _NEIGHBOUR_WEIGHT_FLOOR
        weights /= total

        # The root of the closeness keeps a far neighbour's offset bounded.
        offset_weights = weights * tf.sqrt(closeness)
        mean_offset = (offset_weights[:, :, None] @ offsets)[:, :, 0]
        return weights, tf.concat([2 * mean_offset, tf.math.log(total) + 2], axis=2)

    def compute_output_spec(self, mixture: Any, slots: list[Any], *_: Any) -> tuple[Any, ...]:
        foci = slots[0]
        count = foci.shape[1]
        shapes = [(None, FEATURES), (None, count, count), (None, count, WAVES, 2), (None, 1, 1)]
        return tuple(keras.KerasTensor(shape) for shape in shapes)


@register
class SlotUpdate(Steered):
    """A layer that corrects the slots by the MLP's answer.

    The answer for a slot has six parts: a move of the focus; the real and the imaginary corrections
    of the weights; how much of the residual's beams to add, and how much of the sum to keep, each
    for the monopole and for the dipoles; and a change of the logit. The move and the corrections
    are in units of the beams' spread, so that one MLP serves a large miss and a small one. The
    unnamed factors on the answer only set its scale, and stored models have learned with them.
    """

    def call(
        self,
        answer: tf.Tensor,
        slots: list[tf.Tensor],
        beams: tf.Tensor,
        spread: tf.Tensor,
        k: tf.Tensor,
    ) -> list[tf.Tensor]:
        """Return the slots' new foci (B, S, 3) in m, weights (B, S, 4, 2) and logits (B, S).

        Args:
            answer: The MLP's answer for each slot, (B·S, ANSWERS).
            slots: The slots' foci, weights and logits before this look.
            beams: The residual's beams in each slot's waves, (B, S, 4, 2).
            spread: The RMS of all the residual's beams, (B, 1, 1).
            k: Each scene's wavenumber in rad/m, (B,).
        """
        foci, weights, logits = slots
        foci = tf.stop_gradient(foci)
        weights = from_pairs(tf.stop_gradient(weights))
        beams = from_pairs(beams)
        answer = tf.reshape(answer, (-1, foci.shape[1], ANSWERS))
        move, real, imaginary, added, kept, logit_change = tf.split(answer, _ANSWER_SIZES, axis=2)

        # Move the focus. The step shrinks with the ratio of the spread to the slot's level. The 2
        # limits the step to half a beam's width for each unit of ``move``.
        slot_beams = weights + beams
        step = move * self.beam_widths(k) * spread / (_norm(slot_beams) + 2 * spread)
        foci = self.within_region(foci + step)

        # An answer of 0 adds half of the beams to the weights, and keeps nearly all of the sum.
        added_shares = tf.gather(0.5 + 0.5 * added, _ORDER_OF_WAVE, axis=2)
        kept_shares = tf.gather(tf.sigmoid(3 + 3 * kept), _ORDER_OF_WAVE, axis=2)

        # The MLP saw the beams without the monopole's phase, so its corrections get that back.
        monopole = slot_beams[..., :1]
        correction_unit = monopole * _complex(0.5 * spread / _norm(monopole))
        added_beams = _complex(added_shares) * beams
        corrections = correction_unit * tf.complex(real, imaginary)
        weights += added_beams + corrections
        weights = to_pairs(_complex(kept_shares) * weights)

        logits = logits + 2 * logit_change[..., 0]
        return [foci, weights, logits]

    def compute_output_spec(self, answer: Any, slots: list[Any], *_: Any) -> list[Any]:
        return [keras.KerasTensor(part.shape) for part in slots]


@register
class LikeliestFields(Float32Layer):
    """A layer that keeps the likeliest slots, and makes their fields add up to the mixture.

    They add up to it at every live channel. A dead channel keeps the slots' own fields.

    Args:
        count: The number of slots to keep.
        **kwargs: The options of any Keras layer.
    """

    def __init__(self, count: int, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.count = count

    def call(
        self, mixture: tf.Tensor, fields: tf.Tensor, logits: tf.Tensor
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """Return the fields, (B, count, M, 2), and their presence from 0 to 1, (B, count).

        Args:
            mixture: The normalised pressures, (B, M, 2).
            fields: The complex fields of all slots, (B, S, M).
            logits: Each slot's logit of holding a source, (B, S).
        """
        logits, kept_slots = tf.math.top_k(logits, self.count)
        fields = tf.gather(fields, kept_slots, batch_dims=1)

        # What these fields leave of the mixture is shared out among them by their power.
        mixture = from_pairs(mixture)
        residual = (mixture - tf.reduce_sum(fields, axis=1)) * _is_live(mixture)
        powers = _norm(fields) ** 2
        shares = _complex(powers / tf.reduce_sum(powers, axis=1, keepdims=True))
        return to_pairs(fields + shares * residual[:, None]), tf.sigmoid(logits)

    def compute_output_spec(self, mixture: Any, fields: Any, logits: Any) -> tuple[Any, ...]:
        shapes = [(None, self.count, *mixture.shape[1:]), (None, self.count)]
        return tuple(keras.KerasTensor(shape) for shape in shapes)

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "count": self.count}
