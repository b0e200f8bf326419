"""What each training stage optimises, as a functional model that ends in the PIT loss layer."""

from sfd_keras.graph.runtime import keras
from sfd_keras.networks.pit import PermutationInvariantLoss
from sfd_keras.training.recipes import Stage


def build_objective(network: keras.Model, stage: Stage) -> tuple[keras.Model, keras.Model]:
    """A model from a rendered batch to each scene's loss, and the part of ``network`` that learns.

    The ``separator`` stage compares separated fields. Every other stage compares positions.
    """
    part = network if stage.part is None else network.get_layer(stage.part)
    target, source = ("fields", part) if stage.name == "separator" else ("positions", network)
    inputs = {
        "pressure": keras.Input(source.input_shape[1:], name="pressure"),
        target: keras.Input(source.output_shape[1:], name=target),
    }
    loss = PermutationInvariantLoss(stage.loss)(inputs[target], source(inputs["pressure"]))
    return keras.Model(inputs, loss, name=stage.name), part
