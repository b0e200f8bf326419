"""The fixed layers of a look: first-order waves about a focus, and beams that are made of them.

A scene has S *slots*. Each is a focus, (B, S, 3) in m, with complex weights on its four waves,
(B, S, 4, 2), and a logit that it holds a source, (B, S). In a *look*, an MLP reads the beams about
each focus and corrects all three. No gradient passes from a look to the foci and weights before
it, as in RAFT (Teed and Deng, ECCV 2020): each look has a loss of its own, and learns faster so.

The plain factors and offsets on the features here only bring them near ±1. Stored models have
learned with them, so they cannot change.
"""

import math
from typing import Any

import numpy as np

from sfd_keras.acoustics.regions import extent
from sfd_keras.graph.green import from_pairs, to_pairs
from sfd_keras.graph.runtime import keras, tf
from sfd_keras.networks.layers import Float32Layer, register
from sfd_keras.networks.steered.grid import Steered

#: A slot has a monopole's wave and three dipoles'.
WAVES = 4
#: The residual has a beam for each of those, and six of the second order.
_RESIDUAL_BEAMS = WAVES + 6
#: The MLP is told so many numbers of a slot.
FEATURES = 59
#: It answers with a move; the real and the imaginary corrections of the weights; how much of the
#: beams to add, and how much of the sum to keep, for the monopole and the dipoles; and a change of
#: the logit.
_ANSWER_SIZES = (3, WAVES, WAVES, 2, 2, 1)
ANSWERS = sum(_ANSWER_SIZES)
#: This spreads one number for the monopole and one for the dipoles over the four waves.
_ORDER_OF_WAVE = [0, 1, 1, 1]


def _length(values: tf.Tensor) -> tf.Tensor:
    """Return the norm of real or complex values over the last axis, which is kept. It is not 0."""
    if values.dtype.is_complex:
        squares = tf.math.real(values * tf.math.conj(values))
    else:
        squares = values * values
    return tf.sqrt(tf.reduce_sum(squares, axis=-1, keepdims=True) + 1e-12)


def _complex(real: tf.Tensor) -> tf.Tensor:
    return tf.complex(real, 0.0)


def _is_live(mixture: tf.Tensor) -> tf.Tensor:
    """Return (B, M) ones, but 0 for a dead channel: one whose complex pressure is exactly 0."""
    return tf.cast(mixture != 0, tf.complex64)


@register
class SlotWaves(Steered):
    """Gives each slot's field, (B, S, M), and the waves that it is made of. All are complex.

    The monopole's wave g, (B, S, M), has unit length. A dipole's is g·u·(1 + 1/(jkd)) for the
    direction u and distance d. It is given by its (B, S, 3, M) factor on g, without what it shares
    with g and at unit length. The (B, S, 3, M) directions, which are real, come last.
    """

    def call(self, foci: tf.Tensor, weights: tf.Tensor, k: tf.Tensor) -> tuple[tf.Tensor, ...]:
        k = k[:, None, None]
        offsets = foci[..., None] - self.microphones.T
        inverse_distances = tf.math.rsqrt(tf.reduce_sum(offsets * offsets, axis=2) + 1e-8)
        distances = 1 / inverse_distances

        # The monopole's phase is taken from the mean path, which weighs each channel by its power.
        sizes = tf.math.l2_normalize(inverse_distances, axis=2)
        shares = sizes * sizes
        mean_path = tf.reduce_sum(shares * distances, axis=2, keepdims=True)
        phases = k * (mean_path - distances)
        monopole = tf.complex(sizes * tf.cos(phases), sizes * tf.sin(phases))

        # The dipoles' patterns change slowly with the focus, so no gradient is taken through them.
        rays = tf.stop_gradient(offsets * inverse_distances[:, :, None])
        near_rays = rays * tf.stop_gradient(-inverse_distances / k)[:, :, None]
        shares = tf.stop_gradient(shares)[..., None]
        real = rays - rays @ shares
        imaginary = near_rays - near_rays @ shares
        scale = tf.math.rsqrt((real * real + imaginary * imaginary) @ shares + 1e-9)
        dipoles = tf.complex(real * scale, imaginary * scale)

        weights = from_pairs(weights)
        gains = weights[..., :1] + (weights[:, :, None, 1:] @ dipoles)[:, :, 0]
        return monopole * gains, monopole, dipoles, rays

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
    return tf.unstack(tf.concat([sum_beams, dipole_beams], axis=3), num=len(aligned), axis=2)


def _second_order_beams(aligned: tf.Tensor, rays: tf.Tensor) -> tf.Tensor:
    """Return the (B, S, 6) quadrupole beams of a (B, S, M) field that is aligned to a focus."""
    next_rays = tf.gather(rays, [1, 2, 0], axis=2)
    lateral = rays * next_rays
    axial = 0.5 * (rays * rays - next_rays * next_rays)
    # Each of these patterns has a mean square of 1/15 on a sphere.
    return math.sqrt(15) * from_pairs(tf.concat([lateral, axial], axis=2) @ to_pairs(aligned))


@register
class SlotBeams(Steered):
    """Forms sum and difference beams at each focus, of what all the slots leave of the mixture.

    It returns (B·S, FEATURES), which depend on neither level nor phase, and how near each slot is
    to each other, (B, S, S). For ``SlotUpdate`` it also returns the four waves' beams,
    (B, S, 4, 2), and the RMS size of all the residual's beams, (B, 1, 1), which is its *spread*.
    """

    def call(
        self, mixture: tf.Tensor, slots: list[tf.Tensor], waves: list[tf.Tensor], k: tf.Tensor
    ) -> tuple[tf.Tensor, ...]:
        foci = tf.stop_gradient(slots[0])
        weights = from_pairs(tf.stop_gradient(slots[1]))
        logits = slots[2]
        fields, monopole, dipoles, rays = map(tf.stop_gradient, waves)
        mixture = from_pairs(mixture)

        # Three fields are steered to each focus: the residual, the other slots' fields, and the
        # residual as matched to the slot's own pattern. That has nulls when the focus is right.
        modelled = tf.reduce_sum(fields, axis=1, keepdims=True)
        residual = mixture[:, None] - modelled * _is_live(mixture)[:, None]
        other_fields = modelled - fields
        steering = tf.math.conj(monopole)
        aligned = [steering * residual, steering * other_fields, tf.math.conj(fields) * residual]
        beams, other_beams, matched_beams = _first_order_beams(aligned, dipoles)
        residual_beams = tf.concat([beams, _second_order_beams(aligned[0], rays)], axis=2)

        # The slot's own sound is its weights with what the residual adds to them.
        own_beams = weights + beams
        own_level = _length(own_beams)
        weight_level = _length(weights)
        other_level = _length(other_fields)
        mixture_level = _length(mixture)[:, None]
        residual_level = _length(residual)
        beam_count = _RESIDUAL_BEAMS * foci.shape[1]
        spread = _length(tf.reshape(residual_beams, (-1, 1, beam_count))) / math.sqrt(beam_count)

        # The MLP gets the beams without the monopole's phase, and only ratios of the levels.
        unturn = tf.math.conj(own_beams[..., :1]) / _complex(_length(own_beams[..., :1]))
        scaled_beams = [
            unturn * own_beams * _complex(2 / own_level),
            unturn * residual_beams * _complex(1 / spread),
            unturn * other_beams * _complex(2 / (other_level + 1e-3 * mixture_level)),
            matched_beams * _complex(1 / (spread * (weight_level + spread))),
        ]
        all_beams = tf.concat(scaled_beams, axis=2)
        for_each_slot = tf.ones_like(own_level)
        ratios = [
            own_level / mixture_level + 1e-3,
            (weight_level + spread) / own_level,
            spread / own_level,
            4 * for_each_slot * spread / residual_level,
            for_each_slot * residual_level / mixture_level,
            own_level / residual_level,
            _length(own_beams[..., 1:]) / own_level + 1e-3,
        ]

        # It also gets the slot's place in the region, where its neighbours are, and its odds.
        centre = self.region.bounds.mean(axis=0).astype(np.float32)
        nearness, neighbourhood = self._neighbours(foci, own_level, k)
        features = [
            tf.math.real(all_beams),
            tf.math.imag(all_beams),
            0.7 * tf.math.log(tf.concat(ratios, axis=2)) + 1,
            (foci - centre) * (4 / (extent(self.region) + 1e-9)).astype(np.float32),
            neighbourhood,
            2 * tf.tanh(logits[..., None] / 4),
        ]
        rows = tf.reshape(tf.concat(features, axis=2), (-1, FEATURES))
        return rows, nearness, to_pairs(beams), spread

    def _neighbours(
        self, foci: tf.Tensor, levels: tf.Tensor, k: tf.Tensor
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """Return (B, S, S) weights of near and loud neighbours, and (B, S, 4) features of them.

        The features are the weighted way to the neighbours, and the logarithm of their weight.
        """
        in_beam_widths = foci / (self.beam_widths(k) + 1e-9)
        ways = in_beam_widths[:, None] - in_beam_widths[:, :, None]
        closeness = 1 / (1 + 0.5 * tf.reduce_sum(ways * ways, axis=3))
        other_levels = tf.transpose(levels, (0, 2, 1))
        is_other = 1 - tf.eye(foci.shape[1])
        weights = closeness * other_levels / (other_levels + levels) * is_other
        total = tf.reduce_sum(weights, axis=2, keepdims=True) + 0.02
        weights /= total
        mean_way = ((weights * tf.sqrt(closeness))[:, :, None] @ ways)[:, :, 0]
        return weights, tf.concat([2 * mean_way, tf.math.log(total) + 2], axis=2)

    def compute_output_spec(self, mixture: Any, slots: list[Any], *_: Any) -> tuple[Any, ...]:
        count = slots[0].shape[1]
        shapes = [(None, FEATURES), (None, count, count), (None, count, WAVES, 2), (None, 1, 1)]
        return tuple(keras.KerasTensor(shape) for shape in shapes)


@register
class SlotUpdate(Steered):
    """Gives new slots, from an MLP's (B·S, ANSWERS) answer to ``SlotBeams``.

    The move and the corrections are in units of the beams' spread, so that one MLP serves a large
    miss and a small one.
    """

    def call(
        self,
        answer: tf.Tensor,
        slots: list[tf.Tensor],
        beams: tf.Tensor,
        spread: tf.Tensor,
        k: tf.Tensor,
    ) -> list[tf.Tensor]:
        foci = tf.stop_gradient(slots[0])
        weights = from_pairs(tf.stop_gradient(slots[1]))
        logits = slots[2]
        beams = from_pairs(beams)
        answer = tf.reshape(answer, (-1, foci.shape[1], ANSWERS))
        move, real, imaginary, added, kept, logit_change = tf.split(answer, _ANSWER_SIZES, axis=2)

        # Move the focus.
        own_beams = weights + beams
        step = move * self.beam_widths(k) * spread / (_length(own_beams) + 2 * spread)
        foci = self.within_region(foci + step)

        # Correct the weights. An answer of 0 adds half of the beams, and keeps nearly all.
        added_shares = tf.gather(0.5 + 0.5 * added, _ORDER_OF_WAVE, axis=2)
        kept_shares = tf.gather(tf.sigmoid(3 + 3 * kept), _ORDER_OF_WAVE, axis=2)
        monopole = own_beams[..., :1]
        correction_unit = monopole * _complex(0.5 * spread / _length(monopole))
        weights += _complex(added_shares) * beams + correction_unit * tf.complex(real, imaginary)
        return [foci, to_pairs(_complex(kept_shares) * weights), logits + 2 * logit_change[..., 0]]

    def compute_output_spec(self, answer: Any, slots: list[Any], *_: Any) -> list[Any]:
        return [keras.KerasTensor(each.shape) for each in slots]


@register
class LikeliestFields(Float32Layer):
    """Gives the fields, (B, count, M, 2), of the likeliest slots, and their presence, (B, count).

    What they leave of the mixture is shared out by their power, so they add up to it at every
    live channel. A dead channel keeps the slots' own fields.
    """

    def __init__(self, count: int, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.count = count

    def call(
        self, mixture: tf.Tensor, fields: tf.Tensor, logits: tf.Tensor
    ) -> tuple[tf.Tensor, tf.Tensor]:
        logits, slots = tf.math.top_k(logits, self.count)
        fields = tf.gather(fields, slots, batch_dims=1)
        mixture = from_pairs(mixture)
        residual = (mixture - tf.reduce_sum(fields, axis=1)) * _is_live(mixture)
        powers = _length(fields) ** 2
        shares = _complex(powers / tf.reduce_sum(powers, axis=1, keepdims=True))
        return to_pairs(fields + shares * residual[:, None]), tf.sigmoid(logits)

    def compute_output_spec(self, mixture: Any, fields: Any, logits: Any) -> tuple[Any, ...]:
        shapes = [(None, self.count, *mixture.shape[1:]), (None, self.count)]
        return tuple(keras.KerasTensor(shape) for shape in shapes)

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "count": self.count}
