"""Writing a Keras model into a folder of the store, with its card."""

import itertools
import json
import os
import warnings
import zipfile
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np

from sfd_keras.acoustics.propagation.tabulated import Tabulated
from sfd_keras.acoustics.setup import TrainingSetup
from sfd_keras.common.errors import InputError
from sfd_keras.graph.runtime import keras
from sfd_keras.networks import inference
from sfd_keras.networks.stages import main_output
from sfd_keras.networks.validation import validation_figures
from sfd_keras.store.card import NETWORK_FILE, OWN_LAYERS, TABLE_FILE, Card
from sfd_keras.store.catalogue import Model


def _modules(config: Any) -> Iterator[str]:
    """Those of all the classes that a stored configuration names."""
    if isinstance(config, dict):
        if "class_name" in config and "module" in config:
            yield str(config["module"] or config["class_name"])
        yield from _modules(list(config.values()))
    elif isinstance(config, list):
        for each in config:
            yield from _modules(each)


def _check_stored(model: Model) -> None:
    """Refuse a model of the user's own that would not open again, and warn if only here."""
    with zipfile.ZipFile(model.folder / NETWORK_FILE) as archive:
        config = archive.read("config.json")
    if inference.could_run_code(config):
        raise InputError(
            "the model holds a Lambda or TFSM layer, which sfd does not load since it could run "
            "any code; write that step with keras.ops"
        )
    foreign = {
        name
        for name in _modules(json.loads(config))
        if not name.startswith(("keras", "sfd_keras", "builtins"))
    }
    try:
        inference.load(model)
    except InputError:
        raise InputError(
            "the model would not open again; give its weights finite values, and register each "
            "layer of your own with keras.saving.register_keras_serializable"
        ) from None
    if foreign:
        warnings.warn(
            f"the model has layers from {', '.join(sorted(foreign))}, so it opens only where they "
            "are imported; call sfd.evaluate and sfd.export from your script",
            stacklevel=4,
        )


def free_folder(parent: Path, name: str) -> Path:
    """``name`` under ``parent``, with a suffix such as ``-2`` if that is taken."""
    names = itertools.chain([name], (f"{name}-{number}" for number in itertools.count(2)))
    return next(parent / each for each in names if not os.path.lexists(parent / each))


def write_model(
    folder: Path, network: keras.Model, kind: str, setup: TrainingSetup, training: dict[str, Any]
) -> None:
    """Fill an empty folder. The card gets the network's figures on validation scenes."""
    sources, counts = main_output(network.output).shape[1], isinstance(network.output, dict)
    is_own, is_reverberant = training.get("layers") == OWN_LAYERS, "background" in training
    predict = inference.predictor(network, is_scaled=not is_own)
    figures = validation_figures(predict, setup, sources, counts, is_reverberant)
    created = datetime.now(UTC).isoformat(timespec="milliseconds")
    card = Card(kind, sources, setup, created, training, figures, counts)
    network.save(folder / NETWORK_FILE)
    if is_own:
        _check_stored(Model(folder, card))
    if isinstance(setup.propagation, Tabulated):
        table = setup.propagation.table
        np.savez(
            folder / TABLE_FILE,
            transfer=table.values[table.row_of(setup.frequency)],
            positions=table.positions,
            microphones=table.microphones,
            frequency=setup.frequency,
        )
    card.write(folder)
