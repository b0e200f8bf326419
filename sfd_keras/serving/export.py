"""Writing a trained model as the next version of a SavedModel."""

import json
from pathlib import Path

import numpy as np

from sfd_keras.acoustics.units import to_pairs
from sfd_keras.common import files
from sfd_keras.common.files import write_csv
from sfd_keras.graph.runtime import keras, tf
from sfd_keras.networks import inference
from sfd_keras.networks.card import Card, model_name
from sfd_keras.networks.store import Model
from sfd_keras.serving import layout
from sfd_keras.serving.signatures import Endpoint, Signatures
from sfd_keras.simulation.scenes import Stream, draw_scenes

WARM_UP_FILE = "tf_serving_warmup_requests"
_WARM_UP_BATCHES = (1, 32)


def _write_extras(folder: Path, card: Card, name: str, endpoints: dict[str, Endpoint]) -> None:
    """The card, the array, an example request, and warm-up requests for every signature."""
    from tensorflow_serving.apis import prediction_log_pb2

    folder.mkdir()
    card.write(folder)
    setting = card.setting
    write_csv(folder / "microphones.csv", ["x (m)", "y (m)", "z (m)"], setting.microphones.tolist())
    scenes = draw_scenes(setting, card.sources, max(_WARM_UP_BATCHES), 20, stream=Stream.VALIDATION)
    pressure = to_pairs(scenes.pressure)
    files.write_text(
        folder / layout.EXAMPLE_REQUEST, json.dumps({"instances": pressure[:1].tolist()})
    )
    examples = {"pressure": pressure, "points": scenes.positions[::-1], "query": pressure[:, 0, 0]}
    with tf.io.TFRecordWriter(str(folder / WARM_UP_FILE)) as writer:
        for signature, (_, inputs) in endpoints.items():
            for size in _WARM_UP_BATCHES:
                log = prediction_log_pb2.PredictionLog()
                request = log.predict_log.request
                request.model_spec.name, request.model_spec.signature_name = name, signature
                for spec in inputs:
                    tensor = tf.make_tensor_proto(examples[spec.name][:size].astype(np.float32))
                    request.inputs[spec.name].CopyFrom(tensor)
                writer.write(log.SerializeToString())


def export(model: Model, folder: Path) -> Path:
    """Write ``folder``/name/version and list it in the configuration. Returns that path."""
    card = model.card
    name = model_name(card.kind, card.setting.frequency, card.sources)
    layout.config_with(folder, name)  # refuses a foreign file before any work is done
    network = inference.load(model)
    endpoints = Signatures(network, card).endpoints()
    archive = keras.export.ExportArchive()
    for signature, (function, inputs) in endpoints.items():
        archive.add_endpoint(signature, tf.function(function, inputs, autograph=False))
    files.make_folder(folder / name)
    target = folder / name / str(max(layout.versions(folder / name), default=0) + 1)
    with files.atomic(target) as draft:
        draft.mkdir()
        try:
            options = tf.saved_model.SaveOptions(experimental_custom_gradients=False)
            archive.write_out(str(draft), options, verbose=False)
            _write_extras(draft / layout.EXTRAS, card, name, endpoints)
        except tf.errors.OpError as error:
            raise OSError(error.message) from None
    layout.register(folder, name)
    return target
