"""Loading the stored networks for recordings, and running them on NumPy arrays."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from sfd_keras.cues.analysis import Networks, Tensors
from sfd_keras.graph.runtime import keras, tf
from sfd_keras.networks.audio.model import INPUT_SHAPES, in_windows
from sfd_keras.networks.loading import load_checked


def _checked(network: keras.Model) -> keras.Model:
    shapes = {name: tuple(each.shape[1:]) for name, each in dict(network.input).items()}
    if shapes != INPUT_SHAPES:
        raise ValueError("it does not take a recording's cues")
    return network


def load_audio(folder: Path) -> keras.Model:
    """Return a fresh copy of the Keras model in a folder."""
    return load_checked(folder, _checked)


def on_arrays(network: keras.Model) -> Networks:
    """Return a model's layers as functions from NumPy arrays to NumPy arrays."""

    def wrapped(function: Callable[[Tensors], Tensors]) -> Callable[[Tensors], Tensors]:
        traced = tf.function(function, autograph=False)

        def run(arrays: Tensors) -> Tensors:
            tensors = {
                name: tf.constant(np.asarray(each, np.float32)) for name, each in arrays.items()
            }
            return {name: each.numpy() for name, each in traced(tensors).items()}

        return run

    return Networks(*map(wrapped, in_windows(network)))
