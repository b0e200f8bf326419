"""Loading a stored model and running it on NumPy arrays."""

import functools
import zipfile
from collections.abc import Callable
from pathlib import Path

import numpy as np

from sfd_keras.acoustics.arrays import channels_among
from sfd_keras.acoustics.units import to_pairs
from sfd_keras.common import limits
from sfd_keras.common.errors import InputError
from sfd_keras.graph.runtime import keras, tf
from sfd_keras.networks.stages import at_frequency, main_output, pressure_of, with_count
from sfd_keras.networks.validation import Found, Predictor
from sfd_keras.store.card import NETWORK_FILE, OWN_LAYERS
from sfd_keras.store.catalogue import Model

_BATCH = 128


def _unusable(path: Path, reason: str) -> InputError:
    return InputError(
        f"the model {path} cannot be used ({reason:.120}); restore it, or move its folder away "
        "and train again"
    )


def could_run_code(config: bytes) -> bool:
    """Whether a stored model's configuration has a layer that holds code."""
    return b'"Lambda"' in config or b'"TFSMLayer"' in config


def load_checked(folder: Path, fitted: Callable[[keras.Model], keras.Model]) -> keras.Model:
    """A fresh copy of the Keras model in a folder, loaded in safe mode.

    ``fitted`` adapts it to its card, and raises a ``ValueError`` if it does not match that.
    """
    path = folder / NETWORK_FILE
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > limits.ARRAY_BYTES:
                raise ValueError("it is too large")
            if archive.testzip():
                raise ValueError("its checksum is wrong")
            config = archive.read("config.json")
        if could_run_code(config):
            raise ValueError("it holds a Lambda or TFSM layer, which could run any code")
        network = fitted(keras.saving.load_model(path, compile=False, safe_mode=True))
    except Exception as error:  # Keras reports a damaged file with many exception types
        raise _unusable(path, str(error) or type(error).__name__) from None
    if not all(np.isfinite(weight).all() for weight in network.get_weights()):
        raise _unusable(path, "its weights are not finite")
    return network


def load(model: Model) -> keras.Model:
    """A fresh copy of the Keras model, checked against its card.

    A model that was narrowed to one frequency or count has the ends of one trained for that.
    """
    card = model.card

    def fitted(network: keras.Model) -> keras.Model:
        if isinstance(network.input, dict) and not card.setup.lowest:
            network = at_frequency(network, card.setup.frequency)
        if isinstance(network.output, dict) and not card.counts:
            network = with_count(network, card.sources)
        shapes = pressure_of(network).shape, main_output(network.output).shape
        if shapes != ((None, len(card.setup.microphones), 2), (None, card.sources, 3)):
            raise ValueError("its shapes are not those on its card")
        return network

    return load_checked(model.folder, fitted)


def predictor(network: keras.Model, is_scaled: bool = True) -> Predictor:
    """A function from a frequency in Hz and complex pressures (B, M) in Pa to what is found.

    With ``is_scaled`` the network gets each scene over its peak, so that any level fits in float32.
    """

    def apply(hertz: tf.Tensor, pairs: tf.Tensor) -> list[tf.Tensor]:
        given = pairs
        if isinstance(network.input, dict):
            given = {"pressure": pairs, "frequency": tf.fill(tf.shape(pairs)[:1], hertz)}
        outputs = network(given)
        return (
            [outputs["positions"], outputs["presence"]] if isinstance(outputs, dict) else [outputs]
        )

    specs = [tf.TensorSpec(()), tf.TensorSpec(pressure_of(network).shape)]
    graph = tf.function(apply, specs, autograph=False)

    def predict(hertz: float, pressure: np.ndarray) -> Found:
        if is_scaled:
            pressure = pressure / np.abs(pressure).max(axis=1, keepdims=True)
        pairs = to_pairs(pressure).astype(np.float32)
        parts = [graph(float(hertz), pairs[i : i + _BATCH]) for i in range(0, len(pairs), _BATCH)]
        return Found(*(np.concatenate(each).astype(float) for each in zip(*parts, strict=True)))

    return predict


def check_shapes(name: str, network: keras.Model, microphones: int) -> None:
    """Refuse a user's model that does not map so many pressures to positions."""
    try:
        given, outputs = [each.shape[1:] for each in network.inputs], network.output
        shape = main_output(outputs).shape
        is_usable = given == [(microphones, 2)] and len(shape) == 3 and shape[2] == 3 and shape[1]
        if isinstance(outputs, dict):
            is_usable = is_usable and outputs["presence"].shape == shape[:2]
        maps = f"maps {network.input_shape} to {network.output_shape}"
    except (AttributeError, KeyError, ValueError):
        is_usable, maps = False, "is no functional Keras model with those ends"
    if not is_usable:
        raise InputError(
            f"{name} {maps}; give a model from (None, {microphones}, 2) to (None, sources, 3), as "
            "networks.two_stage makes"
        )


def as_locator(
    name: str, network: keras.Model, microphones: int
) -> Callable[[np.ndarray], np.ndarray]:
    """A user's model as a function from complex pressures (B, M) to positions (B, S, 3) in m."""
    check_shapes(name, network, microphones)
    return lambda pressure: main_output(network.predict(to_pairs(pressure), _BATCH, verbose=0))


@functools.lru_cache(maxsize=8)
def _stored_predictor(model: Model, _stamp: int) -> Predictor:
    return predictor(load(model), is_scaled=model.card.layers != OWN_LAYERS)


def locate(model: Model, pressure: np.ndarray, microphones: np.ndarray) -> Found:
    """The networks' own answer for complex pressures (B, M) in Pa at (M, 3) microphones.

    Channels of the model's array that are not among those are given to it as dead.
    """
    path, setup = model.folder / NETWORK_FILE, model.card.setup
    if len(microphones) < len(setup.microphones):
        whole = np.zeros((len(pressure), len(setup.microphones)), complex)
        whole[:, channels_among(microphones, setup.microphones)] = pressure
        pressure = whole
    # One graph serves all of a model's frequencies and counts.
    predict = _stored_predictor(model.stored, path.stat().st_mtime_ns if path.exists() else 0)
    found = predict(setup.frequency, pressure)
    return found._replace(positions=found.positions[:, : model.card.sources])
