"""The paper's Proposed: the separator, then one shared localizer on each separated field.

A model for a band takes a dictionary of ``pressure`` and ``frequency``. One that counts gives a
dictionary, with ``presence`` beside its ``fields`` or ``positions``.
"""

from typing import Any

from sfd_keras.graph.runtime import keras
from sfd_keras.networks.steering import FixedFrequency

STAGES = ("separator", "localizer")


def pressure_of(network: keras.Model) -> Any:
    """Its symbolic input of pressures, (B, M, 2)."""
    return network.input["pressure"] if isinstance(network.input, dict) else network.inputs[0]


def main_output(outputs: Any) -> Any:
    """The fields or the positions among a model's outputs."""
    if not isinstance(outputs, dict):
        return outputs
    return outputs["fields"] if "fields" in outputs else outputs["positions"]


def _inputs_like(network: keras.Model) -> Any:
    pressure = keras.Input(pressure_of(network).shape[1:], dtype="float32", name="pressure")
    if not isinstance(network.input, dict):
        return pressure
    return {"pressure": pressure, "frequency": keras.Input((), dtype="float32", name="frequency")}


def build_two_stage(separator: keras.Model, localizer: keras.Model) -> keras.Model:
    """Pressures (B, M, 2) to positions (B, S, 3) in m.

    The stages stay within reach as ``get_layer("separator")`` and ``get_layer("localizer")``.
    """
    inputs = _inputs_like(separator)
    separated = separator(inputs)
    fields = main_output(separated)
    sources = fields.shape[1]
    # The sources go through the localizer as one batch of B·S fields.
    each = keras.ops.reshape(fields, (-1, *fields.shape[2:]))
    if isinstance(inputs, dict):
        each = {"pressure": each, "frequency": keras.ops.repeat(inputs["frequency"], sources)}
    outputs = keras.ops.reshape(localizer(each), (-1, sources, 3))
    if isinstance(separated, dict):
        outputs = {"positions": outputs, "presence": separated["presence"]}
    return keras.Model(inputs, outputs, name="two_stage")


def at_frequency(network: keras.Model, hertz: float) -> keras.Model:
    """A band's model or stage as one for a single frequency, which takes only the pressures."""
    if network.name == "two_stage":
        return build_two_stage(*(at_frequency(network.get_layer(name), hertz) for name in STAGES))
    pressure = _inputs_like(network)["pressure"]
    given = {"pressure": pressure, "frequency": FixedFrequency(hertz)(pressure)}
    return keras.Model(pressure, network(given), name=network.name)


def with_count(network: keras.Model, sources: int) -> keras.Model:
    """A model that counts, whose sources come likeliest first, as one for so many sources."""
    if {layer.name for layer in network.layers} >= set(STAGES):
        separator, localizer = map(network.get_layer, STAGES)
        return build_two_stage(with_count(separator, sources), localizer)
    inputs = _inputs_like(network)
    return keras.Model(inputs, main_output(network(inputs))[:, :sources], name=network.name)
