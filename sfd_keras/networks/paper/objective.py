"""The paper's losses, each as a functional model that ends in the PIT loss layer.

The paper is Matsuda and Otani (2023), and PIT is permutation-invariant training. With the kind
"mse", the loss layer is Eq. (16) on one position, Eqs. (17) and (18) on fields, and Eq. (19) on
several positions.
"""

from sfd_keras.graph.runtime import keras
from sfd_keras.networks.pit import PermutationInvariantLoss
from sfd_keras.networks.stages import SEPARATOR, learning_part
from sfd_keras.store.stage import Stage


def output_objective(network: keras.Model, stage: Stage) -> keras.Model:
    """Return a model from a batch to each scene's loss, which judges the outputs alone.

    The separator's own stage compares its fields. Every other stage compares the positions at the
    end of the whole network, whichever part of it learns.

    Args:
        network: The whole model that is being trained.
        stage: The stage of training, which names the kind of loss.
    """
    if stage.name == SEPARATOR:
        target = "fields"
        judged_model = learning_part(network, stage)
    else:
        target = "positions"
        judged_model = network
    pressure = keras.Input(judged_model.input_shape[1:], name="pressure")
    truth = keras.Input(judged_model.output_shape[1:], name=target)
    estimate = judged_model(pressure)
    losses = PermutationInvariantLoss(stage.loss)(truth, estimate)
    return keras.Model({"pressure": pressure, target: truth}, losses, name=stage.name)
