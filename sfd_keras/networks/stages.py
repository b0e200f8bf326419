"""Joining the separator and the localizer, and inspecting a model for snapshots.

A *snapshot* is the microphones' complex pressures at one frequency. "The two stages" are the
separator and the localizer, whereas a ``Stage`` is a phase of training.

The method "Proposed" of Matsuda and Otani (2023) is the separator, and then one shared localizer on
each separated field. A model for a band takes a dictionary of ``pressure`` and ``frequency``. A
model that *counts*, or estimates the number of sources, gives a dictionary with each source's
probability, ``presence``, beside its ``fields`` or ``positions``.

In the shapes, B counts the scenes, S the sources and M the microphones.
"""

from typing import Any

from sfd_keras.graph.runtime import keras
from sfd_keras.networks.layers import FixedFrequency, Symbolic
from sfd_keras.store.stage import Stage

#: The names of the two stages, as layers of the whole model.
SEPARATOR = "separator"
LOCALIZER = "localizer"


def takes_frequency(network: keras.Model) -> bool:
    """Return whether a model is for a band, and so takes each scene's frequency.

    Args:
        network: A two-stage model, or one of its stages.
    """
    return isinstance(network.input, dict)


def finds_count(network: keras.Model) -> bool:
    """Return whether a model finds the count, and so gives each source's presence.

    Args:
        network: A two-stage model, or one of its stages.
    """
    return isinstance(network.output, dict)


def pressure_of(network: keras.Model) -> Symbolic:
    """Return a model's input of pressures, (B, M, 2).

    Args:
        network: A model or a stage, for one frequency or for a band.
    """
    return network.input["pressure"] if takes_frequency(network) else network.inputs[0]


def main_output(outputs: Any) -> Any:
    """Return the fields or the positions among a model's outputs.

    Args:
        outputs: One tensor or array, or the dictionary that a model that counts gives.
    """
    if not isinstance(outputs, dict):
        return outputs
    return outputs["fields"] if "fields" in outputs else outputs["positions"]


def stage_named(network: keras.Model, name: str) -> keras.Model | None:
    """Return a model's separator or localizer, or None if it is not built of such a stage.

    Args:
        network: Any model for snapshots.
        name: ``SEPARATOR`` or ``LOCALIZER``.
    """
    return next((layer for layer in network.layers if layer.name == name), None)


def learning_part(network: keras.Model, stage: Stage) -> keras.Model:
    """Return the part of a network whose weights a stage of training changes.

    Args:
        network: The whole model that is being trained.
        stage: The stage of training, whose ``part`` names a layer or is None for all of them.
    """
    return network if stage.part is None else network.get_layer(stage.part)


def _inputs_like(network: keras.Model) -> Any:
    """Return new inputs, of the kind that a model takes."""
    pressure = keras.Input(pressure_of(network).shape[1:], dtype="float32", name="pressure")
    if not takes_frequency(network):
        return pressure
    frequency = keras.Input((), dtype="float32", name="frequency")
    return {"pressure": pressure, "frequency": frequency}


def build_two_stage(separator: keras.Model, localizer: keras.Model) -> keras.Model:
    """Return the model from pressures (B, M, 2) to positions (B, S, 3) in m.

    The stages stay accessible as ``get_layer("separator")`` and ``get_layer("localizer")``, if
    they have those names, as every family's do.

    Args:
        separator: The model from pressures to each source's field, (B, S, M, 2).
        localizer: The model from one source's field to its position, for the same array and band.
    """
    inputs = _inputs_like(separator)
    separated = separator(inputs)
    fields = main_output(separated)
    sources = fields.shape[1]

    # The sources go through the localizer as one batch of B·S fields.
    localizer_inputs = keras.ops.reshape(fields, (-1, *fields.shape[2:]))
    if takes_frequency(separator):
        frequencies = keras.ops.repeat(inputs["frequency"], sources)
        localizer_inputs = {"pressure": localizer_inputs, "frequency": frequencies}
    outputs = keras.ops.reshape(localizer(localizer_inputs), (-1, sources, 3))
    if finds_count(separator):
        outputs = {"positions": outputs, "presence": separated["presence"]}
    return keras.Model(inputs, outputs, name="two_stage")


def at_frequency(network: keras.Model, hertz: float) -> keras.Model:
    """Return a model for a band as a model for one frequency, which takes only pressures.

    Args:
        network: A two-stage model or one stage, whose weights the result shares.
        hertz: The frequency in Hz.
    """
    # A two-stage model is narrowed stage by stage, so that its stages stay accessible.
    separator = stage_named(network, SEPARATOR)
    localizer = stage_named(network, LOCALIZER)
    if separator and localizer:
        return build_two_stage(at_frequency(separator, hertz), at_frequency(localizer, hertz))

    pressure = _inputs_like(network)["pressure"]
    inputs = {"pressure": pressure, "frequency": FixedFrequency(hertz)(pressure)}
    return keras.Model(pressure, network(inputs), name=network.name)


def with_count(network: keras.Model, sources: int) -> keras.Model:
    """Return a counting model narrowed to a fixed count. The result gives no presence.

    Args:
        network: A two-stage model or a separator, whose weights the result shares.
        sources: The number of its likeliest sources that are kept.
    """
    # In a two-stage model it is the separator that counts.
    separator = stage_named(network, SEPARATOR)
    localizer = stage_named(network, LOCALIZER)
    if separator and localizer:
        return build_two_stage(with_count(separator, sources), localizer)

    inputs = _inputs_like(network)
    likeliest = main_output(network(inputs))[:, :sources]
    return keras.Model(inputs, likeliest, name=network.name)
