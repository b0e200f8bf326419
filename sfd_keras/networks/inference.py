"""Running a stored model for snapshots, or a user's own, on NumPy arrays.

A *snapshot* is the microphones' complex pressures at one frequency. A ``Model`` is an entry of the
store: a folder with its *card*, the JSON description. A *network* is the Keras model itself.

In the shapes, B counts the scenes, S the sources and M the microphones.
"""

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

#: The number of scenes that go through a network at a time.
_BATCH = 128
#: The number of stored models that are kept loaded.
_CACHED_MODELS = 8


def load(model: Model) -> keras.Model:
    """Return a fresh copy of a stored Keras model, checked against its card.

    Args:
        model: The store's entry. If its card was narrowed to one frequency or one count, the Keras
            model gets the inputs and outputs of a model that was trained for just that.
    """
    card = model.card
    pressure_shape = (len(card.setup.microphones), 2)
    source_shape = pressure_shape if card.kind == SEPARATOR_KIND else (3,)

    def fit_to_card(network: keras.Model) -> keras.Model:
        """Narrow the network as the card was narrowed, and check that their shapes agree."""
        if stages.takes_frequency(network) and not card.setup.is_band:
            network = stages.at_frequency(network, card.setup.frequency)
        if stages.finds_count(network) and not card.counts:
            network = stages.with_count(network, card.sources)

        # The first axis is the batch, which may have any length.
        input_shape = stages.pressure_of(network).shape
        output_shape = stages.main_output(network.output).shape
        card_input_shape = (None, *pressure_shape)
        card_output_shape = (None, card.sources, *source_shape)
        if input_shape != card_input_shape or output_shape != card_output_shape:
            raise ValueError("its shapes are not those on its card")
        return network

    return load_checked(model.folder, fit_to_card)


def predictor(network: keras.Model, is_scaled: bool = True) -> Predictor:
    """Return a function from a frequency in Hz and complex pressures (B, M) to the predictions.

    Args:
        network: A model that gives positions, with or without each source's probability, its
            presence.
        is_scaled: Whether each scene is divided by its peak before the network gets it, so that
            any level fits in float32.
    """

    def apply(hertz: tf.Tensor, pairs: tf.Tensor) -> list[tf.Tensor]:
        """Return the network's outputs, in the order of the fields of ``Predictions``."""
        inputs = pairs
        if stages.takes_frequency(network):
            frequencies = tf.fill(tf.shape(pairs)[:1], hertz)
            inputs = {"pressure": pairs, "frequency": frequencies}
        outputs = network(inputs)
        if stages.finds_count(network):
            return [outputs["positions"], outputs["presence"]]
        return [outputs]

    # With a fixed signature, one graph serves every frequency and every batch size.
    frequency_spec = tf.TensorSpec(())
    pressure_spec = tf.TensorSpec(stages.pressure_of(network).shape)
    graph = tf.function(apply, [frequency_spec, pressure_spec], autograph=False)

    def predict(hertz: float, pressure: np.ndarray) -> Predictions:
        """Run the scenes through the graph in batches, and join each output's batches."""
        if is_scaled:
            pressure = pressure / np.abs(pressure).max(axis=1, keepdims=True)
        pairs = to_pairs(pressure).astype(np.float32)
        starts = range(0, len(pairs), _BATCH)
        by_batch = [graph(float(hertz), pairs[start : start + _BATCH]) for start in starts]
        by_output = zip(*by_batch, strict=True)
        outputs = [np.concatenate(batches).astype(float) for batches in by_output]
        return Predictions(*outputs)

    return predict


def card_kind_of(name: str, network: keras.Model, channels: int) -> str:
    """Return the kind for the card of a user's model: a whole network, or a separator.

    Args:
        name: What an error message calls the model.
        network: The user's model, which must map pressures to positions or to fields.
        channels: The number of microphones that it must take.

    Raises:
        InputError: If the model has other inputs or outputs.
    """
    try:
        input_shapes = [tensor.shape[1:] for tensor in network.inputs]

        # The shape of the output for each source determines the model's kind.
        _, sources, *source_shape = stages.main_output(network.output).shape
        kind_by_shape = {(3,): "network", (channels, 2): SEPARATOR_KIND}
        kind = kind_by_shape.get(tuple(source_shape))
        if stages.finds_count(network) and network.output["presence"].shape != (None, sources):
            kind = None
        if kind and sources and input_shapes == [(channels, 2)]:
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

    Args:
        network: A model for one frequency, which gives positions or fields.

    Returns:
        A function that gives positions (B, S, 3) in m, or for a separator complex fields (B, S, M)
        in Pa.
    """

    def run(pressure: np.ndarray) -> np.ndarray:
        """Return the positions or the complex fields."""
        outputs = network.predict(to_pairs(pressure), _BATCH, verbose=0)
        estimates = stages.main_output(outputs)
        are_fields = estimates.ndim == 4
        return estimates @ [1, 1j] if are_fields else estimates

    return run


def stored_separator(model: Model) -> Callable[[np.ndarray], np.ndarray] | None:
    """Return a stored model's separator as a function, or None if the model has no separator.

    Args:
        model: The store's entry for a two-stage model, or for a separator alone.

    Returns:
        A function from complex pressures (B, M) to complex fields (B, S, M), both in Pa.
    """
    network = load(model)
    is_alone = model.card.kind == SEPARATOR_KIND
    separator = network if is_alone else stages.stage_named(network, stages.SEPARATOR)
    return None if separator is None else as_function(separator)


@functools.lru_cache(maxsize=_CACHED_MODELS)
def _stored_predictor(model: Model, _modified_ns: int) -> Predictor:
    """Return a stored model's predictor. The file's time is only a part of the cache's key."""
    # A user's own model is promised its pressures in pascals.
    is_scaled = model.card.layers != OWN_LAYERS
    return predictor(load(model), is_scaled=is_scaled)


def locate(model: Model, pressure: np.ndarray, microphones: np.ndarray) -> Predictions:
    """Return the sources that a stored model finds, with no refinement.

    Args:
        model: The store's entry, whose card gives the frequency and the count.
        pressure: The complex pressures in Pa, (B, M).
        microphones: The positions of those channels in m, (M, 3). They may be a part of the
            model's array, whose other channels are then set to zero, as dead ones are.
    """
    setup = model.card.setup
    if len(microphones) < len(setup.microphones):
        all_channels = np.zeros((len(pressure), len(setup.microphones)), complex)
        all_channels[:, channels_among(microphones, setup.microphones)] = pressure
        pressure = all_channels

    # One graph serves all of a model's frequencies and counts, until its file changes.
    path = model.folder / NETWORK_FILE
    modified_ns = path.stat().st_mtime_ns if path.exists() else 0
    predict = _stored_predictor(model.stored, modified_ns)
    predictions = predict(setup.frequency, pressure)
    return predictions._replace(positions=predictions.positions[:, : model.card.sources])
