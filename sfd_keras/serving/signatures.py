"""These are the signatures of the exports for snapshots, which docs/reference/exports.md lists.

A *snapshot* is one complex pressure for each microphone, at one frequency, and each *row* of a
request is one scene. There are three kinds of export: a trained model for a fixed number of
sources, a trained model that counts them, and the gridless search. Each signature is written as a
function of ``Rows``, which ``_snapshot_endpoint`` wraps. *Pairs* are complex numbers as their real
and imaginary parts.

In shapes, B counts rows, S sources, K snapshots, M microphones and N points.
"""

import math
from collections.abc import Callable
from typing import Any

from sfd_keras.graph import green as graph_green
from sfd_keras.graph.errors import position_std
from sfd_keras.graph.fit import Batch, refine
from sfd_keras.graph.runtime import keras, tf
from sfd_keras.graph.scan import BandScan, FixedScan
from sfd_keras.graph.search import GraphSearch
from sfd_keras.networks.stages import SEPARATOR, main_output, stage_named, takes_frequency
from sfd_keras.serving.offer import Offer
from sfd_keras.serving.rows import (
    Endpoint,
    Outputs,
    Rows,
    cleaned_outputs,
    describe_endpoint,
    per_row,
)
from sfd_keras.solvers.refine import TOLERANCE

#: The input of the points at which each row's field is wanted, in m, (B, N, 3).
_POINTS = tf.TensorSpec((None, None, 3), name="points")
#: The input of each row's frequency in Hz, (B,).
_FREQUENCY = tf.TensorSpec((None,), name="frequency")
#: The number of principal components beyond the source count that a search in many snapshots keeps,
#: as in ``Problem.with_leading_columns``. The weaker components are noise, and would slow the
#: search.
_SPARE_COMPONENTS = 4
#: The minimum number of components that the search keeps, if the array has that many microphones.
_MIN_COMPONENTS = 8


def _unit_pairs(rows: Rows) -> tf.Tensor:
    """Return each row's one snapshot at unit energy, as pairs, (B, M, 2)."""
    return graph_green.to_pairs(rows.batch.data[:, 0])


def _pascal_pairs(rows: Rows) -> tf.Tensor:
    """Return each row's one snapshot in Pa, as pairs, (B, M, 2)."""
    return _unit_pairs(rows) * rows.size[:, None, None]


def _frozen_model(
    offer: Offer, model: keras.Model, takes_unit_energy: bool
) -> Callable[[Rows], Any]:
    """Return a function from rows to a Keras model's outputs, in float64.

    The weights become constants, so that the server lays out their kernels once, on loading.
    """
    trainable = [tf.constant(weight.numpy()) for weight in model.trainable_variables]
    non_trainable = [tf.constant(weight.numpy()) for weight in model.non_trainable_variables]

    def apply(pairs: tf.Tensor, hertz: tf.Tensor) -> Any:
        # oneDNN's convolutions give an empty batch the wrong shape, so such a batch gets one row.
        row_count = tf.shape(pairs)[0]
        row_padding = [0, tf.maximum(1 - row_count, 0)]
        padded_pairs = tf.pad(pairs, [row_padding, [0, 0], [0, 0]])
        inputs = tf.ensure_shape(padded_pairs, pairs.shape)
        if takes_frequency(model):
            padded_hertz = tf.pad(hertz, [row_padding], constant_values=offer.band[0])
            inputs = {"pressure": inputs, "frequency": padded_hertz}

        # Any row that was added is dropped again.
        outputs, _ = model.stateless_call(trainable, non_trainable, inputs)
        return tf.nest.map_structure(
            lambda output: tf.cast(output[:row_count], tf.float64), outputs
        )

    # This is a graph function of its own, so that the signatures share one copy of the model.
    specs = [tf.TensorSpec((None, len(offer.site.array), 2)), tf.TensorSpec((None,))]
    traced_model = tf.function(apply, specs, autograph=False)

    def run(rows: Rows) -> Any:
        hertz = rows.batch.k * (offer.site.speed_of_sound / math.tau)
        pairs = _unit_pairs(rows) if takes_unit_energy else _pascal_pairs(rows)
        return traced_model(tf.cast(pairs, tf.float32), tf.cast(hertz, tf.float32))

    return run


def _snapshot_batch_spec(offer: Offer) -> Batch:
    """Return the shapes and types of a batch with one snapshot in each row."""
    data = tf.TensorSpec((None, 1, len(offer.site.array)), tf.complex128)
    return Batch(data, tf.TensorSpec((None,), tf.float64))


def _with_error_bars(rows: Rows, positions: tf.Tensor) -> Outputs:
    """Return the outputs for sources that were fitted to one snapshot, with ``position_std``."""
    snapshot_count = tf.ones((), tf.float64)
    std = position_std(rows.offer.site, positions, rows.batch, snapshot_count)
    return rows.source_outputs(positions=positions, position_std=std)


def _snapshot_endpoint(
    offer: Offer, answer: Callable[..., Outputs], *further_specs: tf.TensorSpec
) -> Endpoint:
    """Return an endpoint that takes one snapshot in each row.

    Args:
        offer: What the model is for. It decides whether ``frequency`` follows ``pressure``.
        answer: A function from the request's ``Rows`` and any further inputs to the outputs.
        *further_specs: Those further inputs.
    """
    frequency_specs = [_FREQUENCY] if offer.takes_frequency else []

    def endpoint(pressure: tf.Tensor, *others: tf.Tensor) -> Outputs:
        snapshots = tf.expand_dims(pressure, 1)
        if offer.takes_frequency:
            frequency, *further_inputs = others
            return answer(Rows.of(offer, snapshots, frequency), *further_inputs)
        return answer(Rows.of(offer, snapshots), *others)

    pressure_spec = tf.TensorSpec((None, len(offer.site.array), 2), name="pressure")
    return Endpoint(endpoint, [pressure_spec, *frequency_specs, *further_specs])


def _separating_endpoints(
    offer: Offer, model: keras.Model, takes_unit_energy: bool
) -> dict[str, Endpoint]:
    """Return the endpoint ``separate``, or nothing if several sources have no separator."""
    separator = stage_named(model, SEPARATOR)
    if offer.sources > 1 and separator is None:
        return {}
    run_separator = None
    if separator is not None:
        run_separator = _frozen_model(offer, separator, takes_unit_energy)

    def separate(rows: Rows) -> Outputs:
        # A lone source's field is all of the pressure.
        if run_separator is None:
            return cleaned_outputs(rows.valid, fields=_pascal_pairs(rows)[:, None])

        outputs = run_separator(rows)
        fields = main_output(outputs)
        if takes_unit_energy:
            fields = fields * per_row(rows.size, fields)
        if offer.counts:
            return cleaned_outputs(rows.valid, fields=fields, presence=outputs["presence"])
        return cleaned_outputs(rows.valid, fields=fields)

    return {"separate": _snapshot_endpoint(offer, separate)}


def _counting_endpoints(offer: Offer, locate: Callable[[Rows], Any]) -> dict[str, Endpoint]:
    """Return the locating endpoints of a model that counts.

    The networks alone answer, since the graph's refinement fits only monopoles.

    Args:
        offer: What the model is for.
        locate: The frozen model, which gives ``positions`` and ``presence`` by name.
    """

    def network(rows: Rows) -> Outputs:
        return rows.source_outputs(**locate(rows))

    def field(rows: Rows, points: tf.Tensor) -> Outputs:
        return rows.field_outputs(points=points, **locate(rows))

    network_endpoint = _snapshot_endpoint(offer, network)
    return {
        "serving_default": network_endpoint,
        "network": network_endpoint,
        "field": _snapshot_endpoint(offer, field, _POINTS),
    }


def _fixed_count_endpoints(offer: Offer, locate: Callable[[Rows], Any]) -> dict[str, Endpoint]:
    """Return the locating endpoints of a model for a fixed number of sources.

    Args:
        offer: What the model is for.
        locate: The frozen model, which gives positions in m, (B, S, 3).
    """
    site = offer.site
    lowest_k, highest_k = offer.wavenumbers
    scan: BandScan | FixedScan
    if offer.takes_frequency:
        scan = BandScan(site, lowest_k, highest_k)
    else:
        scan = FixedScan(site, lowest_k)
    search = GraphSearch(site, offer.sources, scan)

    # ``polish`` refines the networks' positions, and searches further where a fit is in doubt. It
    # is a graph function of its own, so that the signatures share one copy of the search.
    start_spec = tf.TensorSpec((None, offer.sources, 3), tf.float64)
    polish = tf.function(search.polish, [start_spec, _snapshot_batch_spec(offer)], autograph=False)

    def hybrid(rows: Rows) -> Outputs:
        positions = polish(locate(rows), rows.batch)
        return _with_error_bars(rows, positions)

    def network(rows: Rows) -> Outputs:
        return rows.source_outputs(positions=locate(rows))

    def field(rows: Rows, points: tf.Tensor) -> Outputs:
        positions = polish(locate(rows), rows.batch)
        return rows.field_outputs(positions, points)

    return {
        "serving_default": _snapshot_endpoint(offer, hybrid),
        "network": _snapshot_endpoint(offer, network),
        "field": _snapshot_endpoint(offer, field, _POINTS),
    }


def trained_endpoints(
    offer: Offer, model: keras.Model, takes_unit_energy: bool
) -> dict[str, Endpoint]:
    """Return the endpoints of a trained model's export, by their signatures' names.

    Args:
        offer: What the model is for.
        model: The Keras model from pressures to positions.
        takes_unit_energy: Whether it is to get each scene at unit energy, and not in pascals.
    """
    locate = _frozen_model(offer, model, takes_unit_energy)
    locating_endpoints = _counting_endpoints if offer.counts else _fixed_count_endpoints
    return {
        **locating_endpoints(offer, locate),
        **_separating_endpoints(offer, model, takes_unit_energy),
        "describe": describe_endpoint(offer.facts()),
    }


def _principal_components(data: tf.Tensor) -> tf.Tensor:
    """Return M equivalent snapshots that have the same cross-spectral matrix as (B, K, M) data.

    That matrix is the sum over the snapshots, and not their mean. The M snapshots are its
    eigenvectors, each times the square root of its eigenvalue. The result is (B, M, M), with the
    snapshots along its middle axis and the strongest last.
    """
    cross_spectra = tf.matmul(data, data, adjoint_a=True)
    eigenvalues, eigenvectors = tf.linalg.eigh(cross_spectra)

    # Rounding can leave an eigenvalue just below zero.
    powers = tf.nn.relu(tf.math.real(eigenvalues))
    lengths = tf.cast(tf.sqrt(powers), tf.complex128)
    return lengths[..., None] * tf.linalg.adjoint(eigenvectors)


def gridless_endpoints(offer: Offer) -> dict[str, Endpoint]:
    """Return the endpoints of the gridless search's export, by their signatures' names.

    Args:
        offer: The array, the region, the band and the number of sources that it is to be for.
    """
    site = offer.site
    search = GraphSearch(site, offer.sources, BandScan(site, *offer.wavenumbers))

    # This is a graph function of its own, so that the signatures for one snapshot share one copy.
    find = tf.function(search.find, [_snapshot_batch_spec(offer)], autograph=False)

    def gridless(rows: Rows) -> Outputs:
        return _with_error_bars(rows, find(rows.batch))

    def snapshots(pressure: tf.Tensor, frequency: tf.Tensor) -> Outputs:
        rows = Rows.of(offer, pressure, frequency)
        components = Batch(_principal_components(rows.batch.data), rows.batch.k)

        # The search takes only the strongest components, and the last refinement takes them all.
        strongest_count = max(offer.sources + _SPARE_COMPONENTS, _MIN_COMPONENTS)
        strongest = Batch(components.data[:, -strongest_count:], components.k)
        positions = refine(site, search.find(strongest), components, TOLERANCE).positions

        snapshot_count = tf.cast(tf.shape(pressure)[1], tf.float64)
        std = position_std(site, positions, components, snapshot_count)
        return rows.source_outputs(by_snapshot=True, positions=positions, position_std=std)

    def field(rows: Rows, points: tf.Tensor) -> Outputs:
        return rows.field_outputs(find(rows.batch), points)

    snapshots_spec = tf.TensorSpec((None, None, len(site.array), 2), name="pressure")
    return {
        "serving_default": _snapshot_endpoint(offer, gridless),
        "snapshots": Endpoint(snapshots, [snapshots_spec, _FREQUENCY]),
        "field": _snapshot_endpoint(offer, field, _POINTS),
        "describe": describe_endpoint(offer.facts()),
    }
