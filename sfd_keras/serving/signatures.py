"""The signatures of each kind of export. docs/serving.md lists their inputs and outputs."""

import math
from collections.abc import Callable
from typing import Any

from sfd_keras.graph import green as graph_green
from sfd_keras.graph.errors import position_std
from sfd_keras.graph.fit import Batch, refine
from sfd_keras.graph.runtime import keras, tf
from sfd_keras.graph.scan import BandScan, FixedScan
from sfd_keras.graph.search import GraphSearch
from sfd_keras.networks.stages import SEPARATOR, main_output, stage_of, takes_frequency
from sfd_keras.serving.offer import Offer
from sfd_keras.serving.rows import Endpoint, Outputs, Rows, answer, describing, per_row
from sfd_keras.solvers.refine import TOLERANCE

_POINTS = tf.TensorSpec((None, None, 3), name="points")
_FREQUENCY = tf.TensorSpec((None,), name="frequency")


def _frozen(offer: Offer, model: keras.Model, is_scaled: bool) -> Callable[[Rows], Any]:
    """The model with constant weights, so that its kernels are laid out once, on loading.

    With ``is_scaled`` it gets each scene at unit energy, and else in pascals.
    """
    weights, fixed = (
        [tf.constant(weight.numpy()) for weight in each]
        for each in (model.trainable_variables, model.non_trainable_variables)
    )

    def apply(pairs: tf.Tensor, hertz: tf.Tensor) -> Any:
        # oneDNN's convolutions give an empty batch the wrong shape, so that gets one row.
        count = tf.shape(pairs)[0]
        more = [[0, tf.maximum(1 - count, 0)]]
        given = tf.ensure_shape(tf.pad(pairs, [*more, [0, 0], [0, 0]]), pairs.shape)
        if takes_frequency(model):
            given = {
                "pressure": given,
                "frequency": tf.pad(hertz, more, constant_values=offer.band[0]),
            }
        outputs = model.stateless_call(weights, fixed, given)[0]
        return tf.nest.map_structure(lambda each: tf.cast(each[:count], tf.float64), outputs)

    specs = [tf.TensorSpec((None, len(offer.site.array), 2)), tf.TensorSpec((None,))]
    graph = tf.function(apply, specs, autograph=False)

    def run(rows: Rows) -> Any:
        hertz = rows.batch.k * (offer.site.speed_of_sound / math.tau)
        pairs = _pairs(rows) if is_scaled else _pairs(rows) * rows.size[:, None, None]
        return graph(tf.cast(pairs, tf.float32), tf.cast(hertz, tf.float32))

    return run


def _pairs(rows: Rows) -> tf.Tensor:
    return graph_green.to_pairs(rows.batch.data[:, 0])


def _batch_spec(offer: Offer, columns: int) -> Batch:
    data = tf.TensorSpec((None, columns, len(offer.site.array)), tf.complex128)
    return Batch(data, tf.TensorSpec((None,), tf.float64))


def _with_error_bars(rows: Rows, positions: tf.Tensor) -> Outputs:
    std = position_std(rows.offer.site, positions, rows.batch, tf.ones((), tf.float64))
    return rows.sources(positions=positions, position_std=std)


def _endpoint(offer: Offer, work: Callable[..., Outputs], *further: tf.TensorSpec) -> Endpoint:
    """It takes ``pressure``, ``frequency`` if the offer does, and any ``further`` inputs."""
    count = int(offer.takes_frequency)

    def endpoint(pressure: tf.Tensor, *others: tf.Tensor) -> Outputs:
        return work(Rows.of(offer, tf.expand_dims(pressure, 1), *others[:count]), *others[count:])

    pressure = tf.TensorSpec((None, len(offer.site.array), 2), name="pressure")
    return endpoint, [pressure, *[_FREQUENCY] * count, *further]


def _separating(offer: Offer, model: keras.Model, is_scaled: bool) -> dict[str, Endpoint]:
    """``separate``, for one source or for a model that has a separator."""
    separator = stage_of(model, SEPARATOR)
    if offer.sources > 1 and separator is None:
        return {}
    split = None if separator is None else _frozen(offer, separator, is_scaled)

    def separate(rows: Rows) -> Outputs:
        if split is None:
            return answer(rows.valid, fields=(_pairs(rows) * rows.size[:, None, None])[:, None])
        outputs = split(rows)
        fields = main_output(outputs)
        fields = fields * per_row(rows.size, fields) if is_scaled else fields
        others = {"presence": outputs["presence"]} if offer.counts else {}
        return answer(rows.valid, fields=fields, **others)

    return {"separate": _endpoint(offer, separate)}


def _of_open_count(offer: Offer, locate: Callable[[Rows], Any]) -> dict[str, Endpoint]:
    """The networks alone answer, since the graph's refinement knows only monopoles."""

    def network(rows: Rows) -> Outputs:
        return rows.sources(**locate(rows))

    def field(rows: Rows, points: tf.Tensor) -> Outputs:
        return rows.field(points=points, **locate(rows))

    alone = _endpoint(offer, network)
    return {"serving_default": alone, "network": alone, "field": _endpoint(offer, field, _POINTS)}


def _of_stated_count(offer: Offer, locate: Callable[[Rows], Any]) -> dict[str, Endpoint]:
    site, ends = offer.site, offer.wavenumbers
    scan = BandScan(site, *ends) if offer.takes_frequency else FixedScan(site, ends[0])
    search = GraphSearch(site, offer.sources, scan)
    # A function of its own, so that the signatures share one copy of the search.
    inputs = [tf.TensorSpec((None, offer.sources, 3), tf.float64), _batch_spec(offer, 1)]
    polish = tf.function(search.polish, inputs, autograph=False)

    def hybrid(rows: Rows) -> Outputs:
        return _with_error_bars(rows, polish(locate(rows), rows.batch))

    def network(rows: Rows) -> Outputs:
        return rows.sources(positions=locate(rows))

    def field(rows: Rows, points: tf.Tensor) -> Outputs:
        return rows.field(polish(locate(rows), rows.batch), points)

    return {
        "serving_default": _endpoint(offer, hybrid),
        "network": _endpoint(offer, network),
        "field": _endpoint(offer, field, _POINTS),
    }


def trained_endpoints(offer: Offer, model: keras.Model, is_scaled: bool) -> dict[str, Endpoint]:
    """A trained model's functions with their inputs, by name. ``is_scaled`` is ``_frozen``'s."""
    build = _of_open_count if offer.counts else _of_stated_count
    return {
        **build(offer, _frozen(offer, model, is_scaled)),
        **_separating(offer, model, is_scaled),
        "describe": describing(offer.facts()),
    }


def _components(data: tf.Tensor) -> tf.Tensor:
    """(B, M, M) columns with the cross-spectral matrix of (B, K, M) data, the strongest last."""
    values, vectors = tf.linalg.eigh(tf.matmul(data, data, adjoint_a=True))
    lengths = tf.cast(tf.sqrt(tf.nn.relu(tf.math.real(values))), tf.complex128)
    return lengths[..., None] * tf.linalg.adjoint(vectors)


def gridless_endpoints(offer: Offer) -> dict[str, Endpoint]:
    """The search's functions with their inputs, by name."""
    site, channels = offer.site, len(offer.site.array)
    search = GraphSearch(site, offer.sources, BandScan(site, *offer.wavenumbers))
    find = tf.function(search.find, [_batch_spec(offer, 1)], autograph=False)

    def gridless(rows: Rows) -> Outputs:
        return _with_error_bars(rows, find(rows.batch))

    def snapshots(pressure: tf.Tensor, frequency: tf.Tensor) -> Outputs:
        rows = Rows.of(offer, pressure, frequency)
        whole = Batch(_components(rows.batch.data), rows.batch.k)
        leading = Batch(whole.data[:, -max(offer.sources + 4, 8) :], whole.k)
        positions = refine(site, search.find(leading), whole, TOLERANCE).positions
        std = position_std(site, positions, whole, tf.cast(tf.shape(pressure)[1], tf.float64))
        return rows.sources(by_snapshot=True, positions=positions, position_std=std)

    def field(rows: Rows, points: tf.Tensor) -> Outputs:
        return rows.field(find(rows.batch), points)

    several = tf.TensorSpec((None, None, channels, 2), name="pressure")
    return {
        "serving_default": _endpoint(offer, gridless),
        "snapshots": (snapshots, [several, _FREQUENCY]),
        "field": _endpoint(offer, field, _POINTS),
        "describe": describing(offer.facts()),
    }
