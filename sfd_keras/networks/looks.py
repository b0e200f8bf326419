"""Fixed layers of the one-pass networks: first-order waves about a focus, and beams made of them.

They have no weights, solve nothing and minimise nothing. A scene has S *slots*. Each is a focus,
(B, S, 3) in m, with complex weights on its four waves, (B, S, 4, 2), and a logit that it holds a
source, (B, S). In a *look*, an MLP reads the beams about each focus and corrects all three.
No gradient passes from a look to the foci and weights before it, as in RAFT (Teed and Deng, ECCV
2020): each look has a loss of its own, and learns faster so.
"""

import math
from typing import Any

import numpy as np

from sfd_keras.acoustics.regions import Ball, extent
from sfd_keras.graph.green import from_pairs, to_pairs
from sfd_keras.graph.runtime import keras, tf
from sfd_keras.networks.layers import Float32Layer, register
from sfd_keras.networks.steering import Steered

#: What an MLP is told of a slot, and what it answers.
FEATURES, ANSWERS = 59, 16


def _length(values: tf.Tensor) -> tf.Tensor:
    """The norm over the last axis, which is kept, of real or complex values. It is never 0."""
    if values.dtype.is_complex:
        values = tf.math.real(values * tf.math.conj(values))
    else:
        values = values * values
    return tf.sqrt(tf.reduce_sum(values, axis=-1, keepdims=True) + 1e-12)


def _complex(real: tf.Tensor) -> tf.Tensor:
    return tf.complex(real, 0.0)


def _flat_pairs(values: tf.Tensor) -> tf.Tensor:
    return tf.concat([tf.math.real(values), tf.math.imag(values)], axis=-1)


def _is_live(mixture: tf.Tensor) -> tf.Tensor:
    """(B, M) 1, or 0 for a dead channel: one whose complex pressure is exactly 0."""
    return tf.cast(mixture != 0, tf.complex64)


@register
class SlotWaves(Steered):
    """Each slot's field, (B, S, M), and the waves that it is made of; all complex.

    The monopole's wave g, (B, S, M), has unit length. A dipole's is g·u·(1 + 1/(jkd)) for the
    direction u and distance d; it is given by its (B, S, 3, M) factor on g, without what it shares
    with g and at unit length. The (B, S, 3, M) directions, which are real, come last.
    """

    def call(self, foci: tf.Tensor, weights: tf.Tensor, k: tf.Tensor) -> tuple[tf.Tensor, ...]:
        offsets = foci[..., None] - self.microphones.T
        inverse = tf.math.rsqrt(tf.reduce_sum(offsets * offsets, axis=2) + 1e-8)
        size, distances = tf.math.l2_normalize(inverse, axis=2), 1 / inverse
        shares, k = size * size, k[:, None, None]
        phase = k * (tf.reduce_sum(shares * distances, axis=2, keepdims=True) - distances)
        monopole = tf.complex(size * tf.cos(phase), size * tf.sin(phase))
        # The dipoles' patterns change slowly with the focus, so no gradient is taken through them.
        rays = tf.stop_gradient(offsets * inverse[:, :, None])
        shares = tf.stop_gradient(shares)[..., None]
        parts = [rays, rays * tf.stop_gradient(-inverse / k)[:, :, None]]
        real, imaginary = (each - each @ shares for each in parts)
        scale = tf.math.rsqrt((real * real + imaginary * imaginary) @ shares + 1e-9)
        dipoles = tf.complex(real * scale, imaginary * scale)
        weights = from_pairs(weights)
        gains = weights[..., :1] + (weights[:, :, None, 1:] @ dipoles)[:, :, 0]
        return monopole * gains, monopole, dipoles, rays

    def compute_output_spec(self, foci: Any, weights: Any, k: Any) -> tuple[Any, ...]:
        slots, count = foci.shape[:2], len(self.microphones)
        shapes = (*slots, count), (*slots, count), (*slots, 3, count)
        waves = [keras.KerasTensor(shape, "complex64") for shape in shapes]
        return *waves, keras.KerasTensor(shapes[2])


@register
class SlotBeams(Steered):
    """Sum and difference beams at each focus, of what all the slots' fields leave of the mixture.

    Returns (B·S, FEATURES), which depend on neither level nor phase; how near each slot is to each
    other, (B, S, S); and for ``SlotUpdate`` the four waves' beams, (B, S, 4, 2), and their size,
    (B, 1, 1).
    """

    def call(
        self, mixture: tf.Tensor, slots: list[tf.Tensor], waves: list[tf.Tensor], k: tf.Tensor
    ) -> tuple[tf.Tensor, ...]:
        foci, weights, logits = (
            tf.stop_gradient(slots[0]),
            from_pairs(tf.stop_gradient(slots[1])),
            slots[2],
        )
        fields, monopole, dipoles, rays = map(tf.stop_gradient, waves)
        mixture, count = from_pairs(mixture), foci.shape[1]
        modelled = tf.reduce_sum(fields, axis=1, keepdims=True)
        residual = mixture[:, None] - modelled * _is_live(mixture)[:, None]
        others, steering = modelled - fields, tf.math.conj(monopole)
        # The residual and the other slots' fields at the focus, and the residual as matched to the
        # slot's own pattern, whose difference beams are nulled when the focus is right.
        aligned = [steering * residual, steering * others, tf.math.conj(fields) * residual]
        stacked = tf.stack(aligned, axis=2)
        first = tf.concat(
            [tf.reduce_sum(stacked, 3, True), tf.matmul(stacked, dipoles, adjoint_b=True)], 3
        )
        beams, theirs, matched = tf.unstack(first, num=3, axis=2)
        turned = tf.gather(rays, [1, 2, 0], axis=2)
        quadrupoles = tf.concat([rays * turned, 0.5 * (rays * rays - turned * turned)], axis=2)
        second = math.sqrt(15) * from_pairs(quadrupoles @ to_pairs(aligned[0]))

        own, changes = weights + beams, tf.concat([beams, second], axis=2)
        spread = _length(tf.reshape(changes, (-1, 1, 10 * count))) / math.sqrt(10 * count)
        level, weight, their_level = _length(own), _length(weights), _length(others)
        whole, left = _length(mixture)[:, None], _length(residual)
        turn = tf.math.conj(own[..., :1]) / _complex(_length(own[..., :1]))
        scaled = [
            turn * own * _complex(2 / level),
            turn * changes * _complex(1 / spread),
            turn * theirs * _complex(2 / (their_level + 1e-3 * whole)),
            matched * _complex(1 / (spread * (weight + spread))),
        ]
        each = tf.ones_like(level)
        ratios = [
            level / whole + 1e-3,
            (weight + spread) / level,
            spread / level,
            4 * each * spread / left,
            each * left / whole,
            level / left,
            _length(own[..., 1:]) / level + 1e-3,
        ]
        centre = self.region.bounds.mean(axis=0).astype(np.float32)
        nearness, towards = self._neighbours(foci, level, k)
        features = [
            _flat_pairs(tf.concat(scaled, axis=2)),
            0.7 * tf.math.log(tf.concat(ratios, axis=2)) + 1,
            (foci - centre) * (4 / (extent(self.region) + 1e-9)).astype(np.float32),
            towards,
            2 * tf.tanh(logits[..., None] / 4),
        ]
        rows = tf.reshape(tf.concat(features, axis=2), (-1, FEATURES))
        return rows, nearness, to_pairs(beams), spread

    def _neighbours(
        self, foci: tf.Tensor, level: tf.Tensor, k: tf.Tensor
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """(B, S, S) weights of near and loud neighbours, and (B, S, 4) where these lie."""
        places = foci / (self._unit_step(k) + 1e-9)
        apart = places[:, None] - places[:, :, None]
        closeness = 1 / (1 + 0.5 * tf.reduce_sum(apart * apart, axis=3))
        theirs = tf.transpose(level, (0, 2, 1))
        weights = closeness * theirs / (theirs + level) * (1 - tf.eye(foci.shape[1]))
        total = tf.reduce_sum(weights, axis=2, keepdims=True) + 0.02
        weights /= total
        towards = ((weights * tf.sqrt(closeness))[:, :, None] @ apart)[:, :, 0]
        return weights, tf.concat([2 * towards, tf.math.log(total) + 2], axis=2)

    def compute_output_spec(self, mixture: Any, slots: list[Any], *_: Any) -> tuple[Any, ...]:
        count = slots[0].shape[1]
        shapes = (None, FEATURES), (None, count, count), (None, count, 4, 2), (None, 1, 1)
        return tuple(keras.KerasTensor(shape) for shape in shapes)


@register
class SlotUpdate(Steered):
    """New slots, from an MLP's (B·S, ANSWERS) answer to ``SlotBeams``.

    Three numbers move the focus, within the region, and eight correct the weights. Both are in
    units of the beams' size, so that one MLP serves a large miss and a small one. For the monopole
    and for the dipoles, one number says how much of the beams to add, and one how much of the sum
    to keep. The last changes the logit.
    """

    def call(
        self,
        answer: tf.Tensor,
        slots: list[tf.Tensor],
        beams: tf.Tensor,
        spread: tf.Tensor,
        k: tf.Tensor,
    ) -> list[tf.Tensor]:
        foci, weights, beams = (
            tf.stop_gradient(slots[0]),
            from_pairs(tf.stop_gradient(slots[1])),
            from_pairs(beams),
        )
        answer = tf.reshape(answer, (-1, foci.shape[1], ANSWERS))
        move, real, imaginary, added, kept, change = tf.split(answer, (3, 4, 4, 2, 2, 1), axis=2)
        own = weights + beams
        foci += move * self._unit_step(k) * spread / (_length(own) + 2 * spread)
        if isinstance(self.region, Ball):
            rays = foci - self.region.centre
            foci = self.region.centre + rays * tf.minimum(self.region.radius / _length(rays), 1.0)
        else:
            foci = tf.clip_by_value(foci, *self.region.bounds.astype(np.float32))
        added = tf.gather(0.5 + 0.5 * added, [0, 1, 1, 1], axis=2)
        kept = tf.gather(tf.sigmoid(3 + 3 * kept), [0, 1, 1, 1], axis=2)
        turn = own[..., :1] * _complex(0.5 * spread / _length(own[..., :1]))
        weights += _complex(added) * beams + turn * tf.complex(real, imaginary)
        return [foci, to_pairs(_complex(kept) * weights), slots[2] + 2 * change[..., 0]]

    def compute_output_spec(self, answer: Any, slots: list[Any], *_: Any) -> list[Any]:
        return [keras.KerasTensor(each.shape) for each in slots]


@register
class FromNeighbours(keras.layers.Layer):
    """For (B·S, N) features and (B, S, S) weights, each slot's weighted mean of the others'."""

    def call(self, features: tf.Tensor, nearness: tf.Tensor) -> tf.Tensor:
        scenes = tf.reshape(features, (-1, nearness.shape[1], features.shape[1]))
        return tf.reshape(nearness @ scenes, (-1, features.shape[1]))

    def compute_output_spec(self, features: Any, nearness: Any) -> keras.KerasTensor:
        return keras.KerasTensor(features.shape, features.dtype)


@register
class LikeliestFields(Float32Layer):
    """The fields, (B, count, M, 2), of the likeliest slots, and their presence, (B, count).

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
        mixture, fields = from_pairs(mixture), tf.gather(fields, slots, batch_dims=1)
        residual = (mixture - tf.reduce_sum(fields, axis=1)) * _is_live(mixture)
        powers = _length(fields) ** 2
        shares = _complex(powers / tf.reduce_sum(powers, axis=1, keepdims=True))
        return to_pairs(fields + shares * residual[:, None]), tf.sigmoid(logits)

    def compute_output_spec(self, mixture: Any, fields: Any, logits: Any) -> tuple[Any, ...]:
        shapes = (None, self.count, *mixture.shape[1:]), (None, self.count)
        return tuple(keras.KerasTensor(shape) for shape in shapes)

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "count": self.count}
