"""Loading the stored networks for recordings, and running them on NumPy arrays.

Their inputs are a recording's *cues*, which ``sfd_keras/cues/features.py`` describes.
"""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from sfd_keras.cues.analysis import Networks, Tensors
from sfd_keras.graph.runtime import keras, tf
from sfd_keras.networks.audio.model import INPUT_SHAPES, in_windows
from sfd_keras.networks.loading import load_checked


def _checked(network: keras.Model) -> keras.Model:
    """Return a loaded model, or refuse it if its inputs are not a recording's cues."""
    shapes = {name: tuple(tensor.shape[1:]) for name, tensor in dict(network.input).items()}
    if shapes != INPUT_SHAPES:
        raise ValueError("it does not take a recording's cues")
    return network


def load_audio(folder: Path) -> keras.Model:
    """Return a fresh copy of a stored Keras model for recordings.

    Args:
        folder: The model's folder.
    """
    return load_checked(folder, _checked)


def as_array_functions(network: keras.Model) -> Networks:
    """Return the functions of ``model.in_windows``, from NumPy arrays to NumPy arrays.

    Args:
        network: The two stages for recordings.
    """

    def wrapped(function: Callable[[Tensors], Tensors]) -> Callable[[Tensors], Tensors]:
        """Return a function on tensors as a traced function on arrays."""
        traced = tf.function(function, autograph=False)

        def run(arrays: Tensors) -> Tensors:
            """Run the traced function on the arrays in float32."""
            tensors = {
                name: tf.constant(np.asarray(array, np.float32)) for name, array in arrays.items()
            }
            return {name: tensor.numpy() for name, tensor in traced(tensors).items()}

        return run

    on_tensors = in_windows(network)
    return Networks(wrapped(on_tensors.listen), wrapped(on_tensors.decide))
