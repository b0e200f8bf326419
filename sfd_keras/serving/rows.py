"""What all signatures share: cleaning a request's rows, and shaping their answers.

A request is a batch, and each *row* of it is one scene. An *offer* is the array, region, band and
source count that a model serves. A *model that counts* also estimates the number of sources. A bad
row must not disturb the others, so it comes back as zeros, with ``valid`` false. Complex numbers
travel as *pairs* of the real and the imaginary part, along a last axis of length 2.

In shapes, B counts rows, S sources, K snapshots, M microphones and N points.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from sfd_keras.acoustics.units import to_pairs, unit
from sfd_keras.graph import fit as graph_fit
from sfd_keras.graph import green as graph_green
from sfd_keras.graph.fit import Batch
from sfd_keras.graph.runtime import tf
from sfd_keras.serving.offer import BAND_TOLERANCE, PRESENCE_THRESHOLD, Offer

#: A signature's outputs, by name.
Outputs = dict[str, tf.Tensor]

#: The number of sources in the scene that replaces a bad row. Their positions are random but fixed.
_STAND_IN_SOURCES = 8


class Endpoint(NamedTuple):
    """A function with its inputs, which becomes one signature of an export."""

    function: Callable[..., Outputs]  #: The function that is traced into the graph.
    inputs: list[tf.TensorSpec]  #: The name, shape and type of each of its arguments.


def per_row(values: tf.Tensor, like: tf.Tensor) -> tf.Tensor:
    """Return one value for each row, with further axes of length 1, as (B, 1, ..., 1).

    Args:
        values: The rows' values, (B,).
        like: The tensor with which the result is to broadcast, (B, ...).
    """
    further_axes = [1] * (len(like.shape) - 1)
    return tf.reshape(values, (-1, *further_axes))


def without_static_shape(tensor: tf.Tensor) -> tf.Tensor:
    """Return a tensor whose shape the graph must read from each request, and cannot assume.

    The server's session checks no input's shape. A check in the graph would be folded away if it
    went by the shape that the signature declares.

    Args:
        tensor: One of a signature's inputs, or a tensor that is made of one.
    """
    return tf.raw_ops.PlaceholderWithDefault(input=tensor, shape=None)


def cleaned_outputs(valid: tf.Tensor, **values: tf.Tensor) -> Outputs:
    """Return a signature's outputs in float32, with ``valid``, and with zeros in each bad row.

    Args:
        valid: Whether each row was good so far, (B,). A row with any value that is not finite is
            marked as bad here.
        **values: The real outputs by name, each (B, ...).
    """
    values = {name: tf.cast(value, tf.float32) for name, value in values.items()}
    for value in values.values():
        axes_within_row = list(range(1, len(value.shape)))
        valid &= tf.reduce_all(tf.math.is_finite(value), axes_within_row)
    cleaned = {name: tf.where(per_row(valid, value), value, 0.0) for name, value in values.items()}
    return {**cleaned, "valid": valid}


def _checked_pressure(pressure: tf.Tensor, k: tf.Tensor, channels: int) -> tf.Tensor:
    """Return the pressures, or fail the request unless they are (B, K, M, 2) and k is (B,).

    Without this check, an input of another size would be broadcast.
    """
    shape = tf.shape(without_static_shape(pressure))
    has_four_axes = tf.size(shape) == 4

    # The shape is padded with zeros, so that these two axes can be read whatever the rank is.
    last_axes = tf.pad(shape, [[0, 4]])[2:4]
    has_pair_for_each_channel = tf.reduce_all(tf.equal(last_axes, [channels, 2]))
    has_k_for_each_row = tf.size(without_static_shape(k)) == shape[0]
    fits = has_four_axes & has_pair_for_each_channel & has_k_for_each_row
    advice = f"pressure must end in ({channels}, 2), with one frequency for each row; see describe"
    with tf.control_dependencies([tf.debugging.Assert(fits, [advice])]):
        return tf.identity(pressure)


def _checked_points(points: tf.Tensor, row_count: tf.Tensor) -> tf.Tensor:
    """Return the points, or fail the request unless they are (B, N, 3)."""
    shape = tf.shape(without_static_shape(points))
    fits = (tf.size(shape) == 3) & (shape[0] == row_count) & (shape[-1] == 3)
    advice = "points must be (rows, N, 3), with as many rows as pressure"
    with tf.control_dependencies([tf.debugging.Assert(fits, [advice])]):
        return tf.identity(points)


class Rows(NamedTuple):
    """A request's scenes at unit energy, with a harmless scene in place of each bad row."""

    offer: Offer  #: What the model that answers them is for.
    batch: Batch  #: The complex pressures at unit energy, (B, K, M), and their wavenumbers, (B,).
    size: tf.Tensor  #: The norm by which each row's pressures were divided, in Pa, (B,).
    valid: tf.Tensor  #: Whether each row is finite, not silent, and within the band, (B,).

    @classmethod
    def of(cls, offer: Offer, pressure: tf.Tensor, frequency: tf.Tensor | None = None) -> "Rows":
        """Return the rows of a request, which fails if its inputs have the wrong shapes.

        Args:
            offer: What the model is for.
            pressure: The pressures as pairs, in Pa, (B, K, M, 2).
            frequency: Each row's frequency in Hz, (B,), or None for a model that has only one.
        """
        site = offer.site
        lowest_k, highest_k = offer.wavenumbers
        if frequency is None:
            k = tf.fill(tf.shape(pressure)[:1], np.float64(lowest_k))
        else:
            k = tf.cast(frequency, tf.float64) * (2 * np.pi / site.speed_of_sound)
        pairs = tf.cast(_checked_pressure(pressure, k, len(site.array)), tf.float64)

        # A row is valid if it can be scaled to unit energy, and its frequency is in the model's
        # band.
        size = tf.sqrt(tf.reduce_sum(tf.square(pairs), axis=(1, 2, 3)))
        is_high_enough = k >= lowest_k * (1 - BAND_TOLERANCE)
        is_low_enough = k <= highest_k * (1 + BAND_TOLERANCE)
        is_in_band = is_high_enough & is_low_enough
        valid = tf.math.is_finite(size) & (size > 0) & is_in_band

        # Any other row is replaced by a fixed scene, so that no NaN gets into the solvers.
        stand_in_fields = site.green(site.probes[:_STAND_IN_SOURCES], np.array([lowest_k]))[0]
        stand_in_pairs = to_pairs(unit(stand_in_fields.sum(axis=0)))
        pairs = tf.where(per_row(valid, pairs), pairs / per_row(size, pairs), stand_in_pairs)
        data = graph_green.from_pairs(pairs)
        k = tf.where(valid, k, np.float64(lowest_k))
        return cls(offer, Batch(data, k), size, valid)

    def fit_amplitudes(
        self, positions: tf.Tensor, presence: tf.Tensor | None = None
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """Fit the amplitudes of sources at given positions, by least squares.

        Args:
            positions: The sources' positions in m, (B, S, 3).
            presence: From a model that counts, how likely each source is, (B, S). With it, an
                absent source gets no amplitude, and a channel of zeros is left out as dead.

        Returns:
            The complex amplitudes for the scenes at unit energy, (B, S, K), and the share of each
            scene's energy that they explain, (B,).
        """
        green = graph_fit.green_at(self.offer.site, positions, self.batch.k)
        data = self.batch.data
        if presence is not None:
            # Zero the Green's functions, (B, S, M), of absent sources and of dead channels.
            source_count = positions.shape[1]
            is_present = (presence > PRESENCE_THRESHOLD)[..., None]
            is_live = data[:, :1] != 0
            green = tf.where(is_present & is_live, green, 0)

            # A source with zeros at every channel would make the fit singular. So S channels with
            # data of zero are appended, (B, S, M + S), and absent source s gets a gain of 1 at
            # appended channel s. Its amplitude then comes out as zero.
            added_channels = tf.cast(~is_present, tf.complex128) * np.eye(source_count)
            green = tf.concat([green, added_channels], axis=2)
            data = tf.pad(data, [[0, 0], [0, 0], [0, source_count]])
        amplitudes, residual = graph_fit.solve_amplitudes(green, data)
        explained = tf.clip_by_value(1 - graph_fit.energy(residual, (1, 2)), 0, 1)
        return amplitudes, explained

    def source_outputs(self, by_snapshot: bool = False, **per_source: tf.Tensor) -> Outputs:
        """Return the outputs that list each row's sources, the strongest first.

        Args:
            by_snapshot: Whether the amplitudes keep their axis of snapshots, as (B, S, K, 2).
            **per_source: The ``positions`` in m, (B, S, 3), and any other outputs that are
                (B, S, ...), such as ``presence``.

        Returns:
            Those outputs in the new order, with ``amplitudes`` as pairs in Pa·m, (B, S, 2), and
            with ``explained`` and ``valid``, each (B,).
        """
        positions = per_source["positions"]
        amplitudes, explained = self.fit_amplitudes(positions, per_source.get("presence"))
        order = tf.math.top_k(graph_fit.energy(amplitudes), self.offer.sources).indices

        # The amplitudes get back the scale of the request.
        pairs = graph_green.to_pairs(amplitudes if by_snapshot else amplitudes[..., 0])
        per_source["amplitudes"] = pairs * per_row(self.size, pairs)
        ordered = {
            name: tf.gather(values, order, batch_dims=1) for name, values in per_source.items()
        }
        return cleaned_outputs(self.valid, explained=explained, **ordered)

    def field_outputs(
        self, positions: tf.Tensor, points: tf.Tensor, presence: tf.Tensor | None = None
    ) -> Outputs:
        """Return the outputs ``field``, which is pairs in Pa, (B, N, 2), and ``valid``.

        Args:
            positions: The positions of the sources that make the field, in m, (B, S, 3).
            points: Where each row's field is wanted, in m, (B, N, 3).
            presence: From a model that counts, how likely each source is, (B, S).
        """
        points = _checked_points(points, tf.size(self.valid))

        # The field is the sum of the sources' free fields.
        k = self.batch.k[:, None, None]
        green = graph_green.green(positions, tf.cast(points, tf.float64), k)
        amplitudes, _ = self.fit_amplitudes(positions, presence)
        field = graph_green.to_pairs(tf.reduce_sum(amplitudes * green, axis=1))
        valid = self.valid & tf.reduce_all(tf.math.is_finite(points), axis=(1, 2))
        return cleaned_outputs(valid, field=field * per_row(self.size, field))


def describe_endpoint(facts: dict[str, Any]) -> Endpoint:
    """Return the endpoint that says what a model is for.

    Its answer has a row for each number in the input ``query``, whose values are ignored.

    Args:
        facts: The outputs by name, as NumPy values. Each row repeats them.
    """

    def describe(query: tf.Tensor) -> Outputs:
        zero_indices = tf.zeros_like(query, tf.int32)
        return {name: tf.gather(np.array([value]), zero_indices) for name, value in facts.items()}

    return Endpoint(describe, [tf.TensorSpec((None,), name="query")])
