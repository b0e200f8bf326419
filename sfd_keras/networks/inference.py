"""Loading a stored model and running it on NumPy arrays."""

import functools
import zipfile
from collections.abc import Callable
from pathlib import Path

import numpy as np

from sfd_keras.acoustics.units import to_pairs
from sfd_keras.common import limits
from sfd_keras.common.errors import InputError
from sfd_keras.graph.runtime import keras, tf
from sfd_keras.networks.band import at_frequency
from sfd_keras.store.card import NETWORK_FILE
from sfd_keras.store.catalogue import Model

_BATCH = 128


def _unusable(path: Path, reason: str) -> InputError:
    return InputError(
        f"the model {path} cannot be used ({reason:.120}); restore it, or move its folder away "
        "and train again"
    )


def load(model: Model) -> keras.Model:
    """A fresh copy of the Keras model, loaded in safe mode and checked against its card.

    A band model that was found for one frequency takes only the pressures, as any other does.
    """
    path = model.folder / NETWORK_FILE
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > limits.ARRAY_BYTES:
                raise ValueError("it is too large")
            if archive.testzip():
                raise ValueError("its checksum is wrong")
            config = archive.read("config.json")
        if b'"Lambda"' in config or b'"TFSMLayer"' in config:
            raise ValueError("it holds a Lambda or TFSM layer, which could run any code")
        network = keras.saving.load_model(path, compile=False, safe_mode=True)
        if isinstance(network.input, dict) and not model.card.setup.lowest:
            network = at_frequency(network, model.card.setup.frequency)
        pressure = network.input["pressure"] if model.card.setup.lowest else network.input
        shapes = pressure.shape, network.output_shape
    except Exception as error:  # Keras reports a damaged file with many exception types
        raise _unusable(path, str(error) or type(error).__name__) from None
    if shapes != ((None, len(model.card.setup.microphones), 2), (None, model.card.sources, 3)):
        raise _unusable(path, "its shapes are not those on its card")
    if not all(np.isfinite(weight).all() for weight in network.get_weights()):
        raise _unusable(path, "its weights are not finite")
    return network


def _in_batches(graph: Callable[[np.ndarray], tf.Tensor], pressure: np.ndarray) -> np.ndarray:
    pairs = to_pairs(pressure / np.abs(pressure).max(axis=1, keepdims=True)).astype(np.float32)
    parts = [graph(pairs[i : i + _BATCH]).numpy() for i in range(0, len(pairs), _BATCH)]
    return np.concatenate(parts).astype(float)


def predictor(network: keras.Model) -> Callable[[np.ndarray], np.ndarray]:
    """A function from complex pressures (B, M), on any scale, to positions (B, S, 3) in m."""
    spec = tf.TensorSpec(network.input_shape)
    return functools.partial(_in_batches, tf.function(network, [spec], autograph=False))


def band_predictor(network: keras.Model) -> Callable[[float, np.ndarray], np.ndarray]:
    """The same for a band's model, with the frequency in Hz before the pressures."""

    def apply(hertz: tf.Tensor, pairs: tf.Tensor) -> tf.Tensor:
        return network({"pressure": pairs, "frequency": tf.fill(tf.shape(pairs)[:1], hertz)})

    specs = [tf.TensorSpec(()), tf.TensorSpec(network.input["pressure"].shape)]
    graph = tf.function(apply, specs, autograph=False)
    return lambda hertz, pressure: _in_batches(functools.partial(graph, float(hertz)), pressure)


def as_locator(
    name: str, network: keras.Model, microphones: int
) -> Callable[[np.ndarray], np.ndarray]:
    """The same for a user's model, which gets the pressures as its training data hold them."""
    if tuple(network.input_shape[1:]) != (microphones, 2) or len(network.output_shape) != 3:
        raise InputError(
            f"{name} maps {network.input_shape} to {network.output_shape}; give a model from "
            f"(None, {microphones}, 2) to (None, sources, 3), as networks.two_stage makes"
        )
    return lambda pressure: network.predict(to_pairs(pressure), _BATCH, verbose=0)


@functools.lru_cache(maxsize=8)
def _stored_predictor(model: Model, _stamp: int) -> Callable[..., np.ndarray]:
    return (band_predictor if model.card.setup.lowest else predictor)(load(model))


def locate(model: Model, pressure: np.ndarray) -> np.ndarray:
    """The networks' own positions, (B, S, 3) in m, for complex pressures (B, M)."""
    path = model.folder / NETWORK_FILE
    stamp, stored = path.stat().st_mtime_ns if path.exists() else 0, model.stored
    if stored.card.setup.lowest:  # one graph serves all of its frequencies
        return _stored_predictor(stored, stamp)(model.card.setup.frequency, pressure)
    return _stored_predictor(stored, stamp)(pressure)
