"""What each training stage optimises, as a functional model that ends in the PIT loss layer."""

import numpy as np

from sfd_keras.graph.runtime import keras
from sfd_keras.networks.beam_maps import HeatMapLoss
from sfd_keras.networks.layers import PeakNormalization
from sfd_keras.networks.pit import PermutationInvariantLoss, SlotLoss
from sfd_keras.networks.steering import MapLoss
from sfd_keras.store.stage import Stage

_MAP_WEIGHT = 0.3


def _of_looks(_network: keras.Model, part: keras.Model, stage: Stage) -> keras.Model:
    """The PIT loss of the fields after each look, the later ones weighing more, and of the maps."""
    sources, (_, microphones, _) = part.output_shape[1], part.input["pressure"].shape
    maps = [layer for layer in part.layers if layer.name.startswith("map_")]
    looks = [layer.output for layer in part.layers if layer.name.startswith("fields_")]
    looks = [each for each in looks if each.shape[1] == sources]
    inside = keras.Model(part.input, [looks, [layer.output[1] for layer in maps]])
    given = {name: keras.Input(each.shape[1:], name=name) for name, each in part.input.items()}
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


def slot_objective(part: keras.Model, kind: str) -> keras.Model:
    """The loss of the map, and that of the slots after each look, the later ones weighing more.

    The separator's slots are judged by their fields and presence, and the localizer's by the
    ``kind`` of PIT loss on its position.
    """
    peaks, (mixture, peak) = part.get_layer("peaks"), part.get_layer("normalized").output
    updates = [layer for layer in part.layers if layer.name.startswith("slots_")]
    sources = 1 if part.name == "localizer" else peaks.count - 1
    shapes = {
        "fields": (sources, *mixture.shape[1:]),
        "positions": (sources, 3),
        "present": (sources,),
    }
    true = {name: keras.Input(shape, name=name) for name, shape in shapes.items()}
    loss = _MAP_WEIGHT * HeatMapLoss(peaks.layout)(peaks.input, true["positions"], true["present"])
    fields = true["fields"] / keras.ops.expand_dims(peak, 1)
    # A field cannot be known better than the noise that falls on a few of the array's dimensions.
    noise = keras.ops.sum((mixture - keras.ops.sum(fields, axis=1)) ** 2, axis=(1, 2))
    floor = noise / mixture.shape[1] + 1e-6 * keras.ops.sum(mixture**2, axis=(1, 2))
    weights = np.arange(1, len(updates) + 1) ** 2
    for number, weight in enumerate((weights / weights.sum()).tolist(), 1):
        foci, _, logits = part.get_layer(f"slots_{number}").output
        if part.name == "localizer":
            look = PermutationInvariantLoss(kind, is_added=False)(true["positions"], foci) / 4
        else:
            slots = [part.get_layer(f"waves_{number}").output[0], foci, logits]
            look = SlotLoss()(slots, [fields, true["positions"], true["present"]], floor)
        loss = loss + weight * look
    given = part.input if isinstance(part.input, dict) else {"pressure": part.input}
    return keras.Model({**given, **true}, loss, name=f"{part.name}_objective")


def _of_slots(_network: keras.Model, part: keras.Model, stage: Stage) -> keras.Model:
    return slot_objective(part, stage.loss)


def _of_outputs(network: keras.Model, part: keras.Model, stage: Stage) -> keras.Model:
    """The ``separator`` stage compares separated fields. Every other stage compares positions."""
    target, source = ("fields", part) if stage.name == "separator" else ("positions", network)
    inputs = {
        "pressure": keras.Input(source.input_shape[1:], name="pressure"),
        target: keras.Input(source.output_shape[1:], name=target),
    }
    loss = PermutationInvariantLoss(stage.loss)(inputs[target], source(inputs["pressure"]))
    return keras.Model(inputs, loss, name=stage.name)


#: Each takes the whole network, the part of it that learns, and the stage.
OBJECTIVES = {"outputs": _of_outputs, "looks": _of_looks, "slots": _of_slots}


def build_objective(
    name: str, network: keras.Model, stage: Stage
) -> tuple[keras.Model, keras.Model]:
    """A model from a rendered batch to each scene's loss, and the part that learns."""
    part = network if stage.part is None else network.get_layer(stage.part)
    return OBJECTIVES[name](network, part, stage), part
