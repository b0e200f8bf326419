"""Writing a trained model, or the gridless search, as the next version of a SavedModel."""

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
from sfd_keras.io.transfer import read_table
from sfd_keras.networks import inference
from sfd_keras.serving import layout
from sfd_keras.serving.loadable import check_loadable
from sfd_keras.serving.offer import Offer, gridless_name
from sfd_keras.serving.rows import Endpoint
from sfd_keras.serving.signatures import gridless_endpoints, trained_endpoints
from sfd_keras.simulation.scenes import SeedStream, draw_scenes
from sfd_keras.store.card import OWN_LAYERS, TABLE_FILE, Card, model_name
from sfd_keras.store.catalogue import Model

WARM_UP_FILE = "tf_serving_warmup_requests"
_WARM_UP_BATCHES, _WARMED_UP = (1, 32), ("serving_default", "describe")
#: A model that counts gets an example of so many sources, so that its answer shows absent ones too.
_EXAMPLE_SOURCES = 2


def _examples(offer: Offer) -> dict[str, np.ndarray]:
    site, hertz = offer.site, float(np.mean(offer.band))
    setup = TrainingSetup(
        site.microphones, hertz, site.speed_of_sound, site.region, site.propagation
    )
    count = max(_WARM_UP_BATCHES)
    sources = _EXAMPLE_SOURCES if offer.counts else offer.sources
    scenes = draw_scenes(setup, sources, count, 20, stream=SeedStream.VALIDATION)
    return {
        "pressure": to_pairs(scenes.pressure),
        "frequency": np.full(count, hertz),
        "points": scenes.positions[::-1],
        "query": np.zeros(count),
    }


def write_warm_up(
    folder: Path, name: str, calls: Iterable[tuple[str, dict[str, np.ndarray]]]
) -> None:
    """Write the requests, each a signature with its inputs, that a server makes as it loads."""
    from tensorflow_serving.apis import prediction_log_pb2

    with tf.io.TFRecordWriter(str(folder / WARM_UP_FILE)) as writer:
        for signature, inputs in calls:
            log = prediction_log_pb2.PredictionLog()
            predict = log.predict_log.request
            predict.model_spec.name = name
            predict.model_spec.signature_name = signature
            for key, values in inputs.items():
                predict.inputs[key].CopyFrom(tf.make_tensor_proto(values))
            writer.write(log.SerializeToString())


def _write_extras(folder: Path, offer: Offer, name: str, endpoints: dict[str, Endpoint]) -> None:
    """The array, an example request, and warm-up requests for the default signature.

    The server optimises the graph anew for each signature, which takes seconds.
    So the others wait for their first request, and a model starts several times as fast.
    """
    header, examples = ["x (m)", "y (m)", "z (m)"], _examples(offer)
    files.write_csv(folder / "microphones.csv", header, offer.site.microphones.tolist())
    row = {spec.name: examples[spec.name][0].tolist() for spec in endpoints["serving_default"][1]}
    request = {"instances": [row if offer.takes_frequency else row["pressure"]]}
    files.write_text(folder / layout.EXAMPLE_REQUEST, json.dumps(request))

    def batch_of(spec: tf.TensorSpec, size: int) -> np.ndarray:
        values = examples[spec.name][:size].astype(np.float32)
        return values[:, None] if values.ndim < spec.shape.rank else values

    calls = [
        (signature, {spec.name: batch_of(spec, size) for spec in endpoints[signature][1]})
        for signature in _WARMED_UP
        for size in _WARM_UP_BATCHES
    ]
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
    """Write a model's next version under a folder, and list it there. Return the version's path.

    ``build`` gives its signatures, and ``write_extras`` fills the folder for its further files.
    """
    layout.config_with(folder, name)  # refuses a foreign file before any work is done
    endpoints = build()
    signatures = {key: tf.function(*each, autograph=False) for key, each in endpoints.items()}
    # The weights are constants, so Keras's ExportArchive is not needed. It would trace all twice.
    root = tf.train.Checkpoint(
        variables=[], trainable_variables=[], non_trainable_variables=[], **signatures
    )
    files.make_folder(folder / name)
    claims.claim(folder / name)
    target = folder / name / str(max(layout.versions(folder / name), default=0) + 1)
    with _removed_if_empty(folder / name), files.atomic(target) as draft:
        draft.mkdir()
        try:
            options = tf.saved_model.SaveOptions(experimental_custom_gradients=False)
            tf.saved_model.save(root, str(draft), signatures, options)
            check_loadable(draft, name)
            (draft / layout.EXTRAS).mkdir()
            write_extras(draft / layout.EXTRAS, endpoints)
        except tf.errors.OpError as error:
            raise OSError(error.message) from None
    layout.register(folder, name)
    return target


def _write(
    folder: Path,
    name: str,
    offer: Offer,
    build: Callable[[], dict[str, Endpoint]],
    card: Card | None = None,
) -> Path:
    def write_extras(extras: Path, endpoints: dict[str, Endpoint]) -> None:
        if card:
            card.write(extras)
        _write_extras(extras, offer, name, endpoints)

    return write_version(folder, name, build, write_extras)


def export_model(model: Model, folder: Path) -> Path:
    """Write ``folder``/name/version and list it in the configuration. Returns that path."""
    card, setup = model.card, model.card.setup
    if card.table:
        table = read_table(model.folder / TABLE_FILE, np.array([setup.frequency]))
        setup = replace(setup, propagation=Tabulated(table))
    offer = Offer(setup.site, setup.band, card.sources, False, card.counts, card.table)
    count, setting = None if card.counts else card.sources, "transfer" if card.table else "white"

    def build() -> dict[str, Endpoint]:
        return trained_endpoints(offer, inference.load(model), card.layers != OWN_LAYERS)

    return _write(folder, model_name(card.kind, setup.band, count, setting), offer, build, card)


def export_gridless(offer: Offer, folder: Path) -> Path:
    """The same for the search alone, which needs no training."""
    return _write(folder, gridless_name(offer.sources), offer, lambda: gridless_endpoints(offer))
