"""Writing a Keras model into a folder of the store, with its card, the JSON description."""

import itertools
import json
import os
import warnings
import zipfile
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np

from sfd_keras.acoustics.data_set import DataSet
from sfd_keras.acoustics.propagation.tabulated import Tabulated
from sfd_keras.acoustics.setup import TrainingSetup
from sfd_keras.common.errors import InputError
from sfd_keras.graph.runtime import keras
from sfd_keras.networks import inference, loading, stages, validation
from sfd_keras.store.card import NETWORK_FILE, OWN_LAYERS, SEPARATOR_KIND, TABLE_FILE, Card
from sfd_keras.store.catalogue import Model


def _check_stored(model: Model) -> None:
    """Refuse a stored model of the user's own that would not open again.

    Warn if it has layers of the user's own, since it then opens only where those are imported.
    """
    with zipfile.ZipFile(model.folder / NETWORK_FILE) as archive:
        config = archive.read("config.json")
    if loading.could_run_code(config):
        raise InputError(
            "the model holds a Lambda or TFSM layer, which sfd does not load since it could run "
            "any code; write that step with keras.ops"
        )

    # The surest test is to open it as a command would.
    try:
        inference.load(model)
    except InputError:
        raise InputError(
            "the model would not open again; register each layer of your own with "
            "keras.saving.register_keras_serializable, and give it a get_config"
        ) from None

    entries = loading.foreign_classes(json.loads(config))
    classes = {entry["class_name"] for entry in entries}
    if classes:
        warnings.warn(
            f"the model has your own {', '.join(sorted(classes))}, so it opens only where that is "
            "imported; give the commands its module or file as --import",
            stacklevel=4,
        )


def unused_folder(parent: Path, name: str) -> Path:
    """Return a path for a new model's folder that is not yet taken.

    Args:
        parent: The folder that holds the models.
        name: The name that is wanted. If it is taken, it gets a suffix such as ``-2``.
    """
    numbered_names = (f"{name}-{number}" for number in itertools.count(2))
    paths = (parent / candidate for candidate in itertools.chain([name], numbered_names))
    return next(path for path in paths if not os.path.lexists(path))


def _write_table(folder: Path, propagation: Tabulated, frequency: float) -> None:
    """Store the transfer functions at one frequency in Hz, which an export of the model needs."""
    table = propagation.table
    np.savez(
        folder / TABLE_FILE,
        transfer=table.values[table.frequency_index(frequency)],
        positions=table.positions,
        microphones=table.microphones,
        frequency=frequency,
    )


def write_model(
    folder: Path,
    network: keras.Model,
    kind: str,
    setup: TrainingSetup,
    training: dict[str, Any],
    held_out: DataSet | None = None,
) -> None:
    """Fill an empty folder with a model and its card.

    The card gets the network's figures on simulated validation scenes.

    Args:
        folder: The model's folder, which must exist.
        network: The trained model for snapshots.
        kind: The card's kind, such as "network" or "separator".
        setup: The array, the frequency or band, and the region that the model is for.
        training: What the card records of the training, in its JSON form.
        held_out: The scenes of a data set that the training left out, if it learned from one. The
            card then also gets the figures on those.

    Raises:
        InputError: If the weights or the outputs are not finite, or if a user's own model would
            not open again.
    """
    if not loading.has_finite_weights(network):
        raise InputError(
            "the model has weights that are NaN or infinite, so its training has diverged; train "
            "it again with a lower learning rate"
        )

    # Score the network. A separator has no positions, so it is scored by its fields. The
    # training's record names a background only if the scenes were reverberant.
    sources = stages.main_output(network.output).shape[1]
    counts = stages.finds_count(network)
    is_own = training.get("layers") == OWN_LAYERS
    figures: dict[str, Any]
    if kind == SEPARATOR_KIND:
        figures = validation.separator_figures(inference.as_function(network), setup, sources)
    else:
        predict = inference.predictor(network, is_scaled=not is_own)
        is_reverberant = "background" in training
        figures = validation.validation_figures(predict, setup, sources, counts, is_reverberant)
        if held_out is not None:
            figures["held_out"] = validation.held_out_figures(predict, held_out, sources, counts)

    # Write the files. The card comes last, once every check has passed.
    created = datetime.now(UTC).isoformat(timespec="milliseconds")
    card = Card(kind, sources, setup, created, training, figures, counts)
    network.save(folder / NETWORK_FILE)
    if is_own:
        _check_stored(Model(folder, card))
    if isinstance(setup.propagation, Tabulated):
        _write_table(folder, setup.propagation, setup.frequency)
    card.write(folder)
