"""Running a stored model, or a user's own, on NumPy arrays."""

import functools
from collections.abc import Callable

import numpy as np

from sfd_keras.acoustics.arrays import channels_among
from sfd_keras.acoustics.units import to_pairs
from sfd_keras.common.errors import InputError
from sfd_keras.graph.runtime import keras, tf
from sfd_keras.networks import stages
from sfd_keras.networks.loading import load_checked
from sfd_keras.networks.validation import Predictions, Predictor
from sfd_keras.store.card import NETWORK_FILE, OWN_LAYERS, SEPARATOR_KIND
from sfd_keras.store.catalogue import Model

_BATCH = 128


def load(model: Model) -> keras.Model:
    """Return a fresh copy of the Keras model, checked against its card.

    A model that was narrowed to one frequency or count has the ends of one trained for that.
    """
    card = model.card
    pressure_shape = (len(card.setup.microphones), 2)
    source_shape = pressure_shape if card.kind == SEPARATOR_KIND else (3,)

    def fitted(network: keras.Model) -> keras.Model:
        if stages.takes_frequency(network) and not card.setup.is_band:
            network = stages.at_frequency(network, card.setup.frequency)
        if stages.counts(network) and not card.counts:
            network = stages.with_count(network, card.sources)
        takes = stages.pressure_of(network).shape
        gives = stages.main_output(network.output).shape
        if takes != (None, *pressure_shape) or gives != (None, card.sources, *source_shape):
            raise ValueError("its shapes are not those on its card")
        return network

    return load_checked(model.folder, fitted)


def predictor(network: keras.Model, is_scaled: bool = True) -> Predictor:
    """Return a function from a frequency in Hz and complex pressures (B, M) to what is found.

    With ``is_scaled`` the network gets each scene over its peak, so that any level fits in float32.
    """

    def apply(hertz: tf.Tensor, pairs: tf.Tensor) -> list[tf.Tensor]:
        inputs = pairs
        if stages.takes_frequency(network):
            inputs = {"pressure": pairs, "frequency": tf.fill(tf.shape(pairs)[:1], hertz)}
        outputs = network(inputs)
        return [outputs["positions"], outputs["presence"]] if stages.counts(network) else [outputs]

    specs = [tf.TensorSpec(()), tf.TensorSpec(stages.pressure_of(network).shape)]
    graph = tf.function(apply, specs, autograph=False)

    def predict(hertz: float, pressure: np.ndarray) -> Predictions:
        if is_scaled:
            pressure = pressure / np.abs(pressure).max(axis=1, keepdims=True)
        pairs = to_pairs(pressure).astype(np.float32)
        firsts = range(0, len(pairs), _BATCH)
        batches = [graph(float(hertz), pairs[first : first + _BATCH]) for first in firsts]
        return Predictions(
            *(np.concatenate(each).astype(float) for each in zip(*batches, strict=True))
        )

    return predict


def kind_of(name: str, network: keras.Model, channels: int) -> str:
    """Return the card's kind for a user's model, which must give positions or fields."""
    try:
        takes = [each.shape[1:] for each in network.inputs]
        _, sources, *source_shape = stages.main_output(network.output).shape
        kind = {(3,): "network", (channels, 2): SEPARATOR_KIND}.get(tuple(source_shape))
        if stages.counts(network) and network.output["presence"].shape != (None, sources):
            kind = None
        if kind and sources and takes == [(channels, 2)]:
            return kind
        fault = f"maps {network.input_shape} to {network.output_shape}"
    except (AttributeError, KeyError, ValueError):
        fault = "is no functional Keras model with those ends"
    raise InputError(
        f"{name} {fault}; give a model from (None, {channels}, 2) to (None, sources, 3), as "
        f"networks.two_stage makes, or a separator to (None, sources, {channels}, 2)"
    )


def as_function(network: keras.Model) -> Callable[[np.ndarray], np.ndarray]:
    """Return a model as a function of complex pressures (B, M) in Pa.

    That gives positions (B, S, 3) in m, or for a separator complex fields (B, S, M) in Pa.
    """

    def run(pressure: np.ndarray) -> np.ndarray:
        outputs = stages.main_output(network.predict(to_pairs(pressure), _BATCH, verbose=0))
        return outputs @ [1, 1j] if outputs.ndim == 4 else outputs

    return run


def stored_separator(model: Model) -> Callable[[np.ndarray], np.ndarray] | None:
    """Return ``as_function`` of a stored model's separator, or None if it has none."""
    network = load(model)
    is_alone = model.card.kind == SEPARATOR_KIND
    separator = network if is_alone else stages.stage_of(network, stages.SEPARATOR)
    return None if separator is None else as_function(separator)


@functools.lru_cache(maxsize=8)
def _stored_predictor(model: Model, _stamp: int) -> Predictor:
    return predictor(load(model), is_scaled=model.card.layers != OWN_LAYERS)


def locate(model: Model, pressure: np.ndarray, microphones: np.ndarray) -> Predictions:
    """Return the networks' own answer for complex pressures (B, M) in Pa at (M, 3) microphones.

    Channels of the model's array that are not among those are given to it as dead.
    """
    setup = model.card.setup
    if len(microphones) < len(setup.microphones):
        all_channels = np.zeros((len(pressure), len(setup.microphones)), complex)
        all_channels[:, channels_among(microphones, setup.microphones)] = pressure
        pressure = all_channels

    # One graph serves all of a model's frequencies and counts, until its file changes.
    path = model.folder / NETWORK_FILE
    predict = _stored_predictor(model.stored, path.stat().st_mtime_ns if path.exists() else 0)
    found = predict(setup.frequency, pressure)
    return found._replace(positions=found.positions[:, : model.card.sources])
