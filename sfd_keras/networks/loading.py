"""Opening a stored Keras file safely, and saying why one cannot be opened."""

import json
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from sfd_keras.common import limits
from sfd_keras.common.errors import InputError
from sfd_keras.graph.runtime import keras
from sfd_keras.store.card import NETWORK_FILE

#: A class whose module's name begins with one of these is taken to need no import by the user.
_KNOWN_MODULES = ("keras", "sfd_keras", "builtins")
#: What a stored configuration has as the module of a class that a script or a notebook defined.
_SCRIPT_MODULES = (None, "__main__")


def could_run_code(config: bytes) -> bool:
    """Return whether a stored model names a Lambda or TFSM layer, whose loading could run code.

    Args:
        config: The contents of ``config.json`` in the model's archive.
    """
    return b'"Lambda"' in config or b'"TFSMLayer"' in config


def has_finite_weights(network: keras.Model) -> bool:
    """Return whether none of a model's weights is NaN or infinite.

    Args:
        network: Any Keras model that has been built.
    """
    return all(np.isfinite(weight).all() for weight in network.get_weights())


def foreign_classes(config: Any) -> Iterator[dict[str, Any]]:
    """Yield the entries of a model's configuration whose class is the user's own.

    Args:
        config: The parsed ``config.json``, or any part of it. It is searched at every depth.
    """
    if isinstance(config, dict):
        is_class = {"class_name", "module", "registered_name"} <= config.keys()
        if is_class and not str(config["module"]).startswith(_KNOWN_MODULES):
            yield config
        config = list(config.values())
    if isinstance(config, list):
        for part in config:
            yield from foreign_classes(part)


def _check_imported(path: Path, config: bytes) -> None:
    """Refuse a model with a layer of the user's own that this process has not registered."""
    for entry in foreign_classes(json.loads(config)):
        if keras.saving.get_registered_object(entry["registered_name"]):
            continue
        module = entry["module"]
        if module in _SCRIPT_MODULES:
            remedy = "put its class in a file of its own, and import that, or give --import FILE.py"
        else:
            remedy = f"import {module} first, or give --import {module}"
        raise InputError(f"the model {path} has your own layer {entry['class_name']}; {remedy}")


def _unusable(path: Path, reason: str) -> InputError:
    """Return the error for a model file that cannot be used, with the start of the reason."""
    return InputError(
        f"the model {path} cannot be used ({reason:.120}); restore it, or move its folder away "
        "and train again"
    )


def load_checked(folder: Path, fit_to_card: Callable[[keras.Model], keras.Model]) -> keras.Model:
    """Return a fresh copy of the Keras model in a folder, loaded in safe mode.

    Args:
        folder: The model's folder.
        fit_to_card: A function that adapts the loaded model to its card, the stored JSON
            description, and raises a ``ValueError`` if the two do not match.

    Raises:
        InputError: If the file is damaged or unsafe, or needs a layer that is not imported.
    """
    path = folder / NETWORK_FILE
    try:
        # The file is a ZIP archive, which is checked before Keras sees it.
        with zipfile.ZipFile(path) as archive:
            unpacked_bytes = sum(entry.file_size for entry in archive.infolist())
            if unpacked_bytes > limits.ARRAY_BYTES:
                raise ValueError("it is too large")
            if archive.testzip():
                raise ValueError("its checksum is wrong")
            config = archive.read("config.json")
        if could_run_code(config):
            raise ValueError("it holds a Lambda or TFSM layer, which could run any code")
        _check_imported(path, config)
        stored = keras.saving.load_model(path, compile=False, safe_mode=True)
        network = fit_to_card(stored)
    except InputError:
        raise
    except Exception as error:  # Keras reports a damaged file with many exception types.
        raise _unusable(path, str(error) or type(error).__name__) from None
    if not has_finite_weights(network):
        raise _unusable(path, "its weights are not finite")
    return network
