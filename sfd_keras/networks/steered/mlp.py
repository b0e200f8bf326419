"""The learned multilayer perceptron (MLP), which reads the beams about each slot and corrects it.

A *slot* is a candidate source, and a *look* is one pass of the MLP over the slots: see
``looks.py``. In the shapes, B counts the scenes, S the slots of a scene and N the features. The MLP
takes the slots of all scenes as one batch of B·S rows.
"""

from typing import Any

from sfd_keras.graph.runtime import keras, tf
from sfd_keras.networks.layers import Symbolic, register
from sfd_keras.networks.steered import looks
from sfd_keras.networks.steered.grid import BAND_FEATURES

layers = keras.layers

#: The factor on the variance of a residual branch's initial weights, by which it starts small.
_BRANCH_VARIANCE = 0.3


@register
class FromNeighbours(keras.layers.Layer):
    """A layer that gives each slot a weighted mean of the features of its scene's other slots."""

    def call(self, features: tf.Tensor, nearness: tf.Tensor) -> tf.Tensor:
        """Return the weighted means, (B·S, N).

        Args:
            features: Each slot's features, (B·S, N).
            nearness: The weight that each slot gives to each other, (B, S, S).
        """
        by_scene = tf.reshape(features, (-1, nearness.shape[1], features.shape[1]))
        return tf.reshape(nearness @ by_scene, (-1, features.shape[1]))

    def compute_output_spec(self, features: Any, nearness: Any) -> keras.KerasTensor:
        return keras.KerasTensor(features.shape, features.dtype)


def gated_block(features: Symbolic) -> Symbolic:
    """Return features with a gated linear unit added, which can multiply its inputs together.

    Args:
        features: A batch of feature vectors, (rows, N). The result has the same shape.
    """
    units = features.shape[1]
    normalised = layers.RMSNormalization()(features)
    gates = layers.Dense(units, "silu")(normalised)
    values = layers.Dense(units)(normalised)
    product = gates * values
    small = keras.initializers.VarianceScaling(_BRANCH_VARIANCE)
    return features + layers.Dense(units, kernel_initializer=small)(product)


def build_corrector(slots: int, units: int, state_size: int) -> keras.Model:
    """Return the MLP that gives each slot's answer and its next state.

    Args:
        slots: The number of slots in a scene.
        units: The number of units in each hidden layer.
        state_size: The number of values that one look hands to the next.

    Returns:
        A model of four inputs: the slots' features from ``SlotBeams``, the frequency's features and
        the slots' states, each with B·S rows, and the slots' nearness, (B, S, S). It gives the
        answers for ``SlotUpdate`` and the next states, each with B·S rows.
    """
    inputs = [keras.Input((size,)) for size in (looks.FEATURES, BAND_FEATURES, state_size)]
    nearness = keras.Input((slots, slots))
    joined = layers.Concatenate()(inputs)
    hidden = gated_block(layers.Dense(units)(joined))

    # Neighbouring slots exchange features, so that two do not converge on the same source.
    if slots > 1:
        messages = layers.Dense(units // 2, "tanh")(hidden)
        received = FromNeighbours()(messages, nearness)
        hidden = gated_block(hidden + layers.Dense(units)(received))
    hidden = gated_block(hidden)

    # An untrained MLP answers 0, which ``SlotUpdate`` takes for a cautious step.
    answer = layers.Dense(looks.ANSWERS, kernel_initializer="zeros")(hidden)
    state = layers.Dense(state_size, "tanh")(hidden)
    return keras.Model([*inputs, nearness], [answer, state], name="mlp")
