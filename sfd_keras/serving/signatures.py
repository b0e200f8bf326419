"""An export's signatures. docs/serving.md lists their inputs and outputs."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sfd_keras.acoustics.regions import Ball
from sfd_keras.acoustics.units import energy, to_pairs
from sfd_keras.graph import fit as graph_fit
from sfd_keras.graph import green as graph_green
from sfd_keras.graph.runtime import keras, tf
from sfd_keras.graph.search import Search
from sfd_keras.networks.card import Card
from sfd_keras.serving.layout import FORMAT_VERSION
from sfd_keras.simulation.scenes import Stream, draw_scenes

Outputs = dict[str, tf.Tensor]
Endpoint = tuple[Callable[..., Outputs], list[tf.TensorSpec]]


class _Rows(NamedTuple):
    """A request's pressures at unit energy, with a harmless scene in place of each bad row."""

    data: tf.Tensor  #: (B, M) complex128
    pairs: tf.Tensor  #: the same as (B, M, 2) float32
    size: tf.Tensor  #: (B,) the scale that was taken out, in Pa
    valid: tf.Tensor  #: (B,)


def _per_row(values: tf.Tensor, like: tf.Tensor) -> tf.Tensor:
    return tf.reshape(values, (-1, *[1] * (len(like.shape) - 1)))


def _answer(valid: tf.Tensor, **values: tf.Tensor) -> Outputs:
    """As float32. A row with anything not finite in it is not valid, and such rows are zero."""
    values = {name: tf.cast(value, tf.float32) for name, value in values.items()}
    for value in values.values():
        valid &= tf.reduce_all(tf.math.is_finite(value), list(range(1, len(value.shape))))
    cleaned = {name: tf.where(_per_row(valid, value), value, 0.0) for name, value in values.items()}
    return {**cleaned, "valid": valid}


def _frozen(model: keras.Model) -> Callable[[tf.Tensor], tf.Tensor]:
    """The model with constant weights, so that its kernels are laid out once, on loading."""
    weights = [tf.constant(weight.numpy()) for weight in model.trainable_variables]

    def apply(pairs: tf.Tensor) -> tf.Tensor:
        # oneDNN's convolutions give an empty batch the wrong shape, so that gets one row.
        count = tf.shape(pairs)[0]
        padded = tf.pad(pairs, [[0, tf.maximum(1 - count, 0)], [0, 0], [0, 0]])
        return model.stateless_call(weights, [], tf.ensure_shape(padded, pairs.shape))[0][:count]

    return tf.function(apply, [tf.TensorSpec(model.input_shape)], autograph=False)


class Signatures:
    """The graph functions for one trained model."""

    def __init__(self, network: keras.Model, card: Card) -> None:
        self._setting, self._sources = card.setting, card.sources
        self._network = _frozen(network)
        self._separator = _frozen(network.get_layer("separator")) if card.sources > 1 else None
        # A function of its own, so that the signatures share one copy of the search.
        data = tf.TensorSpec((None, len(card.setting.microphones)), tf.complex128)
        inputs = [tf.TensorSpec(network.output_shape, tf.float64), data]
        self._polish = tf.function(
            Search(card.setting, card.sources).polish, inputs, autograph=False
        )
        spare = draw_scenes(card.setting, card.sources, 1, 30, stream=Stream.VALIDATION).pressure
        self._spare = to_pairs(spare) / np.sqrt(energy(spare))

    def endpoints(self) -> dict[str, Endpoint]:
        """Each function with its inputs, by name."""
        pressure = tf.TensorSpec((None, len(self._setting.microphones), 2), name="pressure")
        return {
            "serving_default": (self.hybrid, [pressure]),
            "network": (self.network, [pressure]),
            "separate": (self.separate, [pressure]),
            "field": (self.field, [pressure, tf.TensorSpec((None, None, 3), name="points")]),
            "describe": (self.describe, [tf.TensorSpec((None,), name="query")]),
        }

    def _rows(self, pressure: tf.Tensor) -> _Rows:
        pairs = tf.cast(pressure, tf.float64)
        size = tf.sqrt(tf.reduce_sum(tf.square(pairs), axis=(1, 2)))
        valid = tf.math.is_finite(size) & (size > 0)
        pairs = tf.where(_per_row(valid, pairs), pairs / _per_row(size, pairs), self._spare)
        return _Rows(graph_green.from_pairs(pairs), tf.cast(pairs, tf.float32), size, valid)

    def _start(self, rows: _Rows) -> tf.Tensor:
        return tf.cast(self._network(rows.pairs), tf.float64)

    def _sources_at(self, rows: _Rows, **per_source: tf.Tensor) -> Outputs:
        """Adds amplitudes and the explained share to ``positions``, and sorts by strength."""
        waves = graph_fit.waves_at(self._setting, per_source["positions"])
        amplitudes, residual = graph_fit.solve_amplitudes(waves, rows.data)
        per_source["amplitudes"] = graph_green.to_pairs(amplitudes) * rows.size[:, None, None]
        order = tf.math.top_k(tf.abs(amplitudes), self._sources).indices
        return {
            **{name: tf.gather(value, order, batch_dims=1) for name, value in per_source.items()},
            "explained": tf.clip_by_value(1 - graph_fit.energy(residual), 0, 1),
        }

    def hybrid(self, pressure: tf.Tensor) -> Outputs:
        """The networks, then refinement and searching again."""
        rows = self._rows(pressure)
        fit = self._polish(self._start(rows), rows.data)
        std = graph_fit.position_std(self._setting, fit, rows.data)
        return _answer(
            rows.valid, **self._sources_at(rows, positions=fit.positions, position_std=std)
        )

    def network(self, pressure: tf.Tensor) -> Outputs:
        """The networks alone."""
        rows = self._rows(pressure)
        return _answer(rows.valid, **self._sources_at(rows, positions=self._start(rows)))

    def separate(self, pressure: tf.Tensor) -> Outputs:
        """The separator's fields. A lone source's field is the input."""
        rows = self._rows(pressure)
        fields = rows.pairs[:, None] if self._separator is None else self._separator(rows.pairs)
        return _answer(rows.valid, fields=tf.cast(fields, tf.float64) * _per_row(rows.size, fields))

    def field(self, pressure: tf.Tensor, points: tf.Tensor) -> Outputs:
        """The field of ``hybrid``'s sources at each row's own points."""
        rows = self._rows(pressure)
        positions = self._polish(self._start(rows), rows.data).positions
        amplitudes, _ = graph_fit.solve_amplitudes(
            graph_fit.waves_at(self._setting, positions), rows.data
        )
        waves = graph_green.green(positions, tf.cast(points, tf.float64), self._setting.wavenumber)
        field = graph_green.to_pairs(tf.reduce_sum(amplitudes[..., None] * waves, axis=1))
        valid = rows.valid & tf.reduce_all(tf.math.is_finite(points), axis=(1, 2))
        return _answer(valid, field=field * _per_row(rows.size, field))

    def describe(self, query: tf.Tensor) -> Outputs:
        """What the model is for, once for each number in ``query``, whose values are ignored."""
        setting = self._setting
        facts = {
            "format_version": np.int32(FORMAT_VERSION),
            "sources": np.int32(self._sources),
            "frequency_hz": np.float64(setting.frequency),
            "speed_of_sound_m_s": np.float64(setting.speed_of_sound),
            "microphones_m": setting.microphones,
            "region_bounds_m": setting.region.bounds,
            "region_is_ball": np.bool_(isinstance(setting.region, Ball)),
        }
        firsts = tf.zeros_like(query, tf.int32)
        return {name: tf.gather(np.array([value]), firsts) for name, value in facts.items()}
