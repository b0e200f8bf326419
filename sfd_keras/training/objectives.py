"""What each training stage optimises, as a functional model that ends in the PIT loss layer."""

from sfd_keras.graph.runtime import keras
from sfd_keras.networks.band import band_inputs
from sfd_keras.networks.layers import PeakNormalization
from sfd_keras.networks.pit import PermutationInvariantLoss
from sfd_keras.networks.steering import MapLoss
from sfd_keras.training.recipes import Stage


def _of_band(part: keras.Model, stage: Stage) -> keras.Model:
    """The PIT loss of the fields after each look, the later ones weighing more, and of the maps."""
    sources, (_, microphones, _) = part.output_shape[1], part.input["pressure"].shape
    maps = [layer for layer in part.layers if layer.name.startswith("map_")]
    looks = [layer.output for layer in part.layers if layer.name.startswith("fields_")]
    looks = [each for each in looks if each.shape[1] == sources]
    inside = keras.Model(part.input, [looks, [layer.output[1] for layer in maps]])
    given = band_inputs(microphones)
    fields, positions = (
        keras.Input((sources, microphones, 2), name="fields"),
        keras.Input((sources, 3), name="positions"),
    )
    estimates, scores = inside(given)
    truth = fields / keras.ops.expand_dims(PeakNormalization()(given["pressure"])[1], 1)
    loss, pit = MapLoss(maps[0].layout)(scores, positions), PermutationInvariantLoss(stage.loss)
    weights = [number**2 for number in range(1, len(looks) + 1)]
    for weight, estimate in zip(weights, estimates, strict=True):
        loss = loss + weight / sum(weights) * pit(truth, estimate)
    return keras.Model({**given, "fields": fields, "positions": positions}, loss, name=stage.name)


def build_objective(network: keras.Model, stage: Stage) -> tuple[keras.Model, keras.Model]:
    """A model from a rendered batch to each scene's loss, and the part of ``network`` that learns.

    The ``separator`` stage compares separated fields. Every other stage compares positions.
    """
    part = network if stage.part is None else network.get_layer(stage.part)
    if isinstance(part.input, dict):
        return _of_band(part, stage), part
    target, source = ("fields", part) if stage.name == "separator" else ("positions", network)
    inputs = {
        "pressure": keras.Input(source.input_shape[1:], name="pressure"),
        target: keras.Input(source.output_shape[1:], name=target),
    }
    loss = PermutationInvariantLoss(stage.loss)(inputs[target], source(inputs["pressure"]))
    return keras.Model(inputs, loss, name=stage.name), part
