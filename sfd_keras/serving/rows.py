"""What all signatures share: cleaning a request's rows, and shaping their answers."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from sfd_keras.acoustics.units import to_pairs, unit
from sfd_keras.graph import fit as graph_fit
from sfd_keras.graph import green as graph_green
from sfd_keras.graph.fit import Batch
from sfd_keras.graph.runtime import tf
from sfd_keras.serving.offer import SLACK, Offer

Outputs = dict[str, tf.Tensor]
Endpoint = tuple[Callable[..., Outputs], list[tf.TensorSpec]]


def per_row(values: tf.Tensor, like: tf.Tensor) -> tf.Tensor:
    """(B,) values, shaped to broadcast with ``like``."""
    return tf.reshape(values, (-1, *[1] * (len(like.shape) - 1)))


def answer(valid: tf.Tensor, **values: tf.Tensor) -> Outputs:
    """As float32. A row with anything not finite in it is not valid, and such rows are zero."""
    values = {name: tf.cast(value, tf.float32) for name, value in values.items()}
    for value in values.values():
        valid &= tf.reduce_all(tf.math.is_finite(value), list(range(1, len(value.shape))))
    cleaned = {name: tf.where(per_row(valid, value), value, 0.0) for name, value in values.items()}
    return {**cleaned, "valid": valid}


def _fitting(pressure: tf.Tensor, k: tf.Tensor, channels: int) -> tf.Tensor:
    """The session checks no input's shape, and would broadcast one of another size."""
    unknown = [tf.raw_ops.PlaceholderWithDefault(input=each, shape=None) for each in (pressure, k)]
    shape = tf.shape(unknown[0])
    fits = (tf.size(shape) == 4) & tf.reduce_all(
        tf.equal(tf.pad(shape, [[0, 4]])[2:4], [channels, 2])
    )
    fits &= tf.size(unknown[1]) == shape[0]
    advice = f"pressure must end in ({channels}, 2), with one frequency for each row; see describe"
    with tf.control_dependencies([tf.debugging.Assert(fits, [advice])]):
        return tf.identity(pressure)


class Rows(NamedTuple):
    """A request at unit energy, with a harmless scene in place of each bad row."""

    offer: Offer
    batch: Batch
    size: tf.Tensor  #: (B,) the scale that was taken out, in Pa
    valid: tf.Tensor  #: (B,)

    @classmethod
    def of(cls, offer: Offer, pressure: tf.Tensor, frequency: tf.Tensor | None = None) -> "Rows":
        """From (B, K, M, 2) pressures in Pa, and (B,) frequencies in Hz if they may differ."""
        site, (low, high) = offer.site, offer.wavenumbers
        k = tf.fill(tf.shape(pressure)[:1], np.float64(low))
        if frequency is not None:
            k = tf.cast(frequency, tf.float64) * (2 * np.pi / site.speed_of_sound)
        pairs = tf.cast(_fitting(pressure, k, len(site.array)), tf.float64)
        size = tf.sqrt(tf.reduce_sum(tf.square(pairs), axis=(1, 2, 3)))
        in_band = (k >= low * (1 - SLACK)) & (k <= high * (1 + SLACK))
        valid = tf.math.is_finite(size) & (size > 0) & in_band
        spare = to_pairs(unit(site.green(site.probes[:8], np.array([low]))[0].sum(axis=0)))
        pairs = tf.where(per_row(valid, pairs), pairs / per_row(size, pairs), spare)
        batch = Batch(graph_green.from_pairs(pairs), tf.where(valid, k, np.float64(low)))
        return cls(offer, batch, size, valid)

    def amplitudes(
        self, positions: tf.Tensor, presence: tf.Tensor | None = None
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """(B, S, K) complex amplitudes at unit energy, and the (B,) share that they explain.

        With a (B, S) ``presence``, an absent source gets none, and a dead channel does not count.
        """
        green, data = graph_fit.green_at(self.offer.site, positions, self.batch.k), self.batch.data
        if presence is not None:
            # An absent source gets a silent channel of its own, which keeps the fit solvable.
            count, is_there = positions.shape[1], (presence > 0.5)[..., None]
            green = tf.where(is_there & (data[:, :1] != 0), green, 0)
            spare = tf.cast(~is_there, tf.complex128) * np.eye(count)
            green, data = (
                tf.concat([green, spare], axis=2),
                tf.pad(data, [[0, 0], [0, 0], [0, count]]),
            )
        amplitudes, residual = graph_fit.solve_amplitudes(green, data)
        return amplitudes, tf.clip_by_value(1 - graph_fit.energy(residual, (1, 2)), 0, 1)

    def sources(self, by_snapshot: bool = False, **per_source: tf.Tensor) -> Outputs:
        """The answer: ``positions`` and the like with their amplitudes, strongest first."""
        amplitudes, explained = self.amplitudes(per_source["positions"], per_source.get("presence"))
        order = tf.math.top_k(graph_fit.energy(amplitudes), self.offer.sources).indices
        pairs = graph_green.to_pairs(amplitudes if by_snapshot else amplitudes[..., 0])
        per_source["amplitudes"] = pairs * per_row(self.size, pairs)
        ordered = {key: tf.gather(value, order, batch_dims=1) for key, value in per_source.items()}
        return answer(self.valid, explained=explained, **ordered)

    def field(
        self, positions: tf.Tensor, points: tf.Tensor, presence: tf.Tensor | None = None
    ) -> Outputs:
        """The answer: those sources' field at each row's own (B, N, 3) points."""
        shape = tf.shape(tf.raw_ops.PlaceholderWithDefault(input=points, shape=None))
        fits = (tf.size(shape) == 3) & (shape[0] == tf.size(self.valid)) & (shape[-1] == 3)
        advice = "points must be (rows, N, 3), with as many rows as pressure"
        with tf.control_dependencies([tf.debugging.Assert(fits, [advice])]):
            points = tf.identity(points)
        k = self.batch.k[:, None, None]
        green = graph_green.green(positions, tf.cast(points, tf.float64), k)
        field = graph_green.to_pairs(
            tf.reduce_sum(self.amplitudes(positions, presence)[0] * green, axis=1)
        )
        valid = self.valid & tf.reduce_all(tf.math.is_finite(points), axis=(1, 2))
        return answer(valid, field=field * per_row(self.size, field))


def describing(facts: dict[str, Any]) -> Endpoint:
    """What the model is for, once for each number in ``query``, whose values are ignored."""

    def describe(query: tf.Tensor) -> Outputs:
        firsts = tf.zeros_like(query, tf.int32)
        return {name: tf.gather(np.array([value]), firsts) for name, value in facts.items()}

    return describe, [tf.TensorSpec((None,), name="query")]
