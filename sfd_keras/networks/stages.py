"""The paper's Proposed: the separator, then one shared localizer on each separated field."""

from sfd_keras.graph.runtime import keras

STAGES = ("separator", "localizer")


def build_two_stage(separator: keras.Model, localizer: keras.Model) -> keras.Model:
    """Pressures (B, M, 2) to positions (B, S, 3) in m.

    The stages stay within reach as ``get_layer("separator")`` and ``get_layer("localizer")``.
    """
    pressure = keras.Input(separator.input_shape[1:], name="pressure")
    fields = separator(pressure)
    sources = fields.shape[1]
    # The sources go through the localizer as one batch of B·S fields.
    located = localizer(keras.ops.reshape(fields, (-1, *fields.shape[2:])))
    return keras.Model(pressure, keras.ops.reshape(located, (-1, sources, 3)), name="two_stage")
