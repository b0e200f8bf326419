"""The paper's losses, each as a functional model that ends in the PIT loss layer.

With the kind "mse", that layer is Eq. (16) on one position, Eqs. (17) and (18) on fields, and
Eq. (19) on several positions.
"""

from sfd_keras.graph.runtime import keras
from sfd_keras.networks.pit import PermutationInvariantLoss
from sfd_keras.networks.stages import SEPARATOR, learning_part
from sfd_keras.store.stage import Stage


def output_objective(network: keras.Model, stage: Stage) -> keras.Model:
    """Return a model from a batch to each scene's loss, which judges the outputs alone.

    The separator's own stage compares its fields. Every other stage compares the positions at the
    end of the whole network, whichever part of it learns.
    """
    if stage.name == SEPARATOR:
        target = "fields"
        judged = learning_part(network, stage)
    else:
        target = "positions"
        judged = network
    pressure = keras.Input(judged.input_shape[1:], name="pressure")
    truth = keras.Input(judged.output_shape[1:], name=target)
    losses = PermutationInvariantLoss(stage.loss)(truth, judged(pressure))
    return keras.Model({"pressure": pressure, target: truth}, losses, name=stage.name)
