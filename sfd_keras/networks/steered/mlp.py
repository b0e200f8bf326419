"""The learned MLP, which reads the beams about each slot and corrects it."""

from typing import Any

from sfd_keras.graph.runtime import keras, tf
from sfd_keras.networks.layers import Symbolic, register
from sfd_keras.networks.steered import looks
from sfd_keras.networks.steered.grid import BAND_FEATURES

layers = keras.layers


@register
class FromNeighbours(keras.layers.Layer):
    """Gives each slot the mean of the others' (B·S, N) features, under (B, S, S) weights."""

    def call(self, features: tf.Tensor, nearness: tf.Tensor) -> tf.Tensor:
        scenes = tf.reshape(features, (-1, nearness.shape[1], features.shape[1]))
        return tf.reshape(nearness @ scenes, (-1, features.shape[1]))

    def compute_output_spec(self, features: Any, nearness: Any) -> keras.KerasTensor:
        return keras.KerasTensor(features.shape, features.dtype)


def gated_block(features: Symbolic) -> Symbolic:
    """Add a gated linear unit, which can multiply its inputs, to (B, N) features."""
    units = features.shape[1]
    normalised = layers.RMSNormalization()(features)
    product = layers.Dense(units, "silu")(normalised) * layers.Dense(units)(normalised)
    small = keras.initializers.VarianceScaling(0.3)
    return features + layers.Dense(units, kernel_initializer=small)(product)


def build_corrector(slots: int, units: int, state_size: int) -> keras.Model:
    """Return the MLP that gives each slot's answer and its next state.

    It takes the slots' features, those of the frequency, their states, and their nearness.
    """
    inputs = [keras.Input((size,)) for size in (looks.FEATURES, BAND_FEATURES, state_size)]
    nearness = keras.Input((slots, slots))
    hidden = gated_block(layers.Dense(units)(layers.Concatenate()(inputs)))

    # Slots tell their neighbours what they see, so that two do not take the same source.
    if slots > 1:
        messages = layers.Dense(units // 2, "tanh")(hidden)
        heard = FromNeighbours()(messages, nearness)
        hidden = gated_block(hidden + layers.Dense(units)(heard))
    hidden = gated_block(hidden)
    answer = layers.Dense(looks.ANSWERS, kernel_initializer="zeros")(hidden)
    state = layers.Dense(state_size, "tanh")(hidden)
    return keras.Model([*inputs, nearness], [answer, state], name="mlp")
