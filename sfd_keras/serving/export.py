"""Writing a trained model, or the gridless search, as the next version of a SavedModel.

An *offer* is the array, region, band and source count that an export serves. A *card* is a trained
model's JSON description.

Beside its graph, a version has *extras*: files for the user, and the *warm-up* requests that the
server makes of it while loading, so that the first real request is fast.
"""

import contextlib
import json
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from sfd_keras.acoustics.propagation.tabulated import Tabulated
from sfd_keras.acoustics.setup import TrainingSetup
from sfd_keras.acoustics.units import to_pairs
from sfd_keras.common import claims, files
from sfd_keras.graph.runtime import tf
from sfd_keras.io.transfer import read_transfer_table
from sfd_keras.networks import inference
from sfd_keras.serving import layout
from sfd_keras.serving.loadable import check_loadable
from sfd_keras.serving.offer import Offer, gridless_name
from sfd_keras.serving.rows import Endpoint
from sfd_keras.serving.signatures import gridless_endpoints, trained_endpoints
from sfd_keras.simulation.scenes import SeedStream, draw_scenes
from sfd_keras.store.card import OWN_LAYERS, TABLE_FILE, Card, model_name
from sfd_keras.store.catalogue import Model

#: The file among a version's extras in which TF Serving looks for warm-up requests.
WARM_UP_FILE = "tf_serving_warmup_requests"
#: Of a model for snapshots, only these signatures are warmed up. The server optimises the graph
#: anew for each one, which takes seconds. The other signatures are optimised at their first
#: request, so a model starts several times as fast.
_WARM_UP_SIGNATURES = ("serving_default", "describe")
#: Each of those signatures gets a warm-up request with each of these numbers of rows.
_WARM_UP_BATCH_SIZES = (1, 32)
#: The number of sources in the example for a model that estimates the count. It is below that
#: model's maximum, so that the answer also shows absent sources.
_EXAMPLE_SOURCES = 2
#: The SNR of the example scenes, in dB.
_EXAMPLE_SNR_DB = 20


def _example_inputs(offer: Offer) -> dict[str, np.ndarray]:
    """Return rows for each input that a signature may have, from scenes in the band's middle."""
    site = offer.site
    hertz = float(np.mean(offer.band))
    setup = TrainingSetup(
        site.microphones, hertz, site.speed_of_sound, site.region, site.propagation
    )
    count = max(_WARM_UP_BATCH_SIZES)
    sources = _EXAMPLE_SOURCES if offer.counts else offer.sources
    scenes = draw_scenes(setup, sources, count, _EXAMPLE_SNR_DB, stream=SeedStream.VALIDATION)
    return {
        "pressure": to_pairs(scenes.pressure),
        "frequency": np.full(count, hertz),
        # A field is infinite at its own sources, so the points are those of another scene.
        "points": scenes.positions[::-1],
        "query": np.zeros(count),
    }


def write_warm_up(
    folder: Path, name: str, calls: Iterable[tuple[str, dict[str, np.ndarray]]]
) -> None:
    """Write the requests that a server makes of a model as it loads it.

    Args:
        folder: The version's folder of extras.
        name: The name under which the model is served.
        calls: For each request, the signature's name and its inputs by name.
    """
    from tensorflow_serving.apis import prediction_log_pb2

    with tf.io.TFRecordWriter(str(folder / WARM_UP_FILE)) as writer:
        for signature, inputs in calls:
            log = prediction_log_pb2.PredictionLog()
            request = log.predict_log.request
            request.model_spec.name = name
            request.model_spec.signature_name = signature
            for input_name, values in inputs.items():
                request.inputs[input_name].CopyFrom(tf.make_tensor_proto(values))
            writer.write(log.SerializeToString())


def _write_extras(folder: Path, offer: Offer, name: str, endpoints: dict[str, Endpoint]) -> None:
    """Write the microphones' positions, an example request, and the warm-up requests."""
    examples = _example_inputs(offer)
    header = ["x (m)", "y (m)", "z (m)"]
    files.write_csv(folder / "microphones.csv", header, offer.site.microphones.tolist())

    # The example has one row. A signature with only one input takes that without its name.
    default_specs = endpoints["serving_default"].inputs
    row = {spec.name: examples[spec.name][0].tolist() for spec in default_specs}
    instance = row if offer.takes_frequency else row["pressure"]
    files.write_text(folder / layout.EXAMPLE_REQUEST, json.dumps({"instances": [instance]}))

    def batch_of(spec: tf.TensorSpec, size: int) -> np.ndarray:
        """Return ``size`` example rows of an input, with an axis for snapshots if it needs one."""
        values = examples[spec.name][:size].astype(np.float32)
        return values[:, None] if values.ndim < spec.shape.rank else values

    calls = []
    for signature in _WARM_UP_SIGNATURES:
        for size in _WARM_UP_BATCH_SIZES:
            inputs = {spec.name: batch_of(spec, size) for spec in endpoints[signature].inputs}
            calls.append((signature, inputs))
    write_warm_up(folder, name, calls)


@contextlib.contextmanager
def _removed_if_empty(folder: Path) -> Iterator[None]:
    """Open a block after which a model's folder is removed, if no version has come of it."""
    try:
        yield
    finally:
        with contextlib.suppress(OSError):
            folder.rmdir()


def write_version(
    folder: Path,
    name: str,
    build: Callable[[], dict[str, Endpoint]],
    write_extras: Callable[[Path, dict[str, Endpoint]], None],
) -> Path:
    """Write a model's next version, list the model for the server, and return the version's path.

    Args:
        folder: The export folder, which gets a folder for each model.
        name: The name under which the model is served.
        build: A function that returns the model's endpoints, by their signatures' names.
        write_extras: A function that fills the version's folder of extras. It gets that folder and
            the endpoints.
    """
    # This refuses a configuration file that is not TF Serving's, before any work is done.
    layout.config_with(folder, name)

    endpoints = build()
    signatures = {
        signature: tf.function(function, inputs, autograph=False)
        for signature, (function, inputs) in endpoints.items()
    }
    # The weights are constants, so Keras's ExportArchive is not needed. It would trace all twice.
    root = tf.train.Checkpoint(
        variables=[], trainable_variables=[], non_trainable_variables=[], **signatures
    )

    # The model's folder is locked first, so that no other run takes the same version number. The
    # lock lasts for the caller's ``claims.run``, and outside such a run there is none.
    model_folder = folder / name
    files.make_folder(model_folder)
    claims.claim(model_folder)
    next_version = max(layout.versions(model_folder), default=0) + 1
    version_folder = model_folder / str(next_version)

    # The version is written as a draft and then renamed, so that a server never sees half of it.
    with _removed_if_empty(model_folder), files.atomic(version_folder) as draft:
        draft.mkdir()
        try:
            options = tf.saved_model.SaveOptions(experimental_custom_gradients=False)
            tf.saved_model.save(root, str(draft), signatures, options)
            check_loadable(draft, name)
            extras = draft / layout.EXTRAS
            extras.mkdir()
            write_extras(extras, endpoints)
        except tf.errors.OpError as error:
            raise OSError(error.message) from None
    layout.register(folder, name)
    return version_folder


def _write_snapshot_version(
    folder: Path,
    name: str,
    offer: Offer,
    build: Callable[[], dict[str, Endpoint]],
    card: Card | None = None,
) -> Path:
    """Write the next version of a model for snapshots, with its extras and any card."""

    def write_extras(extras: Path, endpoints: dict[str, Endpoint]) -> None:
        if card:
            card.write(extras)
        _write_extras(extras, offer, name, endpoints)

    return write_version(folder, name, build, write_extras)


def export_model(model: Model, folder: Path) -> Path:
    """Export a trained model for snapshots, and return the path of the new version.

    Args:
        model: The stored model. Its card gives the name under which it is served.
        folder: The export folder, in whose configuration the model is listed.
    """
    # A model that was trained on a table of transfer functions takes that table with it.
    card = model.card
    setup = card.setup
    if card.table:
        table = read_transfer_table(model.folder / TABLE_FILE, np.array([setup.frequency]))
        setup = replace(setup, propagation=Tabulated(table))
    offer = Offer(
        setup.site,
        setup.band,
        card.sources,
        is_gridless=False,
        counts=card.counts,
        table=card.table,
    )

    def build() -> dict[str, Endpoint]:
        # A model that the user built takes pascals, and sfd's models take scenes scaled to unit
        # energy.
        takes_unit_energy = card.layers != OWN_LAYERS
        return trained_endpoints(offer, inference.load(model), takes_unit_energy)

    fixed_count = None if card.counts else card.sources
    surroundings = "transfer" if card.table else "white"
    name = model_name(card.kind, setup.band, fixed_count, surroundings)
    return _write_snapshot_version(folder, name, offer, build, card)


def export_gridless(offer: Offer, folder: Path) -> Path:
    """Export the gridless search, which needs no training, and return the new version's path.

    Args:
        offer: The array, the region, the band and the number of sources that it is to be for.
        folder: The export folder, in whose configuration the model is listed.
    """
    name = gridless_name(offer.sources)
    return _write_snapshot_version(folder, name, offer, lambda: gridless_endpoints(offer))
