"""The sound field separator (SFS) of Sec. 3.1.1: a U-Net along the microphones' order.

Sections and equations are those of Matsuda and Otani (2023). The U-Net's convolutions are real and
one-dimensional. All but the transposed ones and the final one are followed by layer normalisation
and a ReLU. They have 24, 48 and 96 filters on the way down, with max pooling between them, 192 at
the bottom, and 96, 48 and 24 on the way up. The fields are then made to add up to the input.

In the shapes, B counts the scenes, S the sources and M the microphones. L is M padded to a length
that every level can halve.
"""

from collections.abc import Callable

from sfd_keras.graph.runtime import keras
from sfd_keras.networks.family import Blueprint
from sfd_keras.networks.layers import PeakNormalization, SumToMixture, Symbolic
from sfd_keras.networks.paper.layers import NormalizedRelu

#: The number of filters at each level, from the top down.
LEVEL_FILTERS = (24, 48, 96)
#: The number of filters at the bottom.
BOTTOM_FILTERS = 192
#: The paper's kernel sizes of a convolution and of a transposed one.
KERNEL_SIZE = 5
TRANSPOSED_KERNEL_SIZE = 3
#: The factor on the variance of the final convolution's initial weights, by which it starts small.
_FINAL_VARIANCE = 0.01


def _convolution_layer(features: Symbolic, filters: int) -> Symbolic:
    """Apply the paper's "convolution layer": a convolution, layer normalisation and a ReLU."""
    convolved = keras.layers.Conv1D(filters, KERNEL_SIZE, padding="same")(features)
    return NormalizedRelu()(convolved)


def _unet(pressure: Symbolic, sources: int) -> Symbolic:
    """Return the (B, L, 2S) separated fields of normalised (B, L, 2) pressures."""
    # Each level down halves the length, and keeps its features for the way up.
    features = pressure
    skips = []
    for filters in LEVEL_FILTERS:
        features = _convolution_layer(features, filters)
        skips.append(features)
        features = keras.layers.MaxPooling1D()(features)

    features = _convolution_layer(features, BOTTOM_FILTERS)

    # Each level up doubles the length, and joins the features that were kept at that level.
    for filters in reversed(LEVEL_FILTERS):
        doubling = keras.layers.Conv1DTranspose(
            filters, TRANSPOSED_KERNEL_SIZE, strides=2, padding="same"
        )
        joined = keras.layers.Concatenate()([doubling(features), skips.pop()])
        features = _convolution_layer(joined, filters)

    # The final layer is a convolution alone. Ours also sees the input, and starts small.
    small = keras.initializers.VarianceScaling(_FINAL_VARIANCE)
    final = keras.layers.Conv1D(2 * sources, KERNEL_SIZE, padding="same", kernel_initializer=small)
    with_input = keras.layers.Concatenate()([features, pressure])
    return final(with_input)


def separator_around(
    unet: Callable[[Symbolic, int], Symbolic], levels: int, blueprint: Blueprint
) -> keras.Model:
    """Return a model from pressures (B, M, 2) to fields (B, S, M, 2) on the same scale.

    Args:
        unet: A function from normalised (B, L, 2) pressures and S to (B, L, 2S) fields, which has
            all the real parts first.
        levels: The number of times that the U-Net halves the length L.
        blueprint: The numbers of microphones and of sources.
    """
    channels = blueprint.channels
    sources = blueprint.count

    # Eqs. (5) to (7): the real and imaginary parts are divided by the largest magnitude.
    pressure = keras.Input((channels, 2), name="pressure")
    normalised, peak = PeakNormalization()(pressure)

    # Any M works, since we pad it to a length that can be halved at every level.
    padding = -channels % 2**levels
    if padding:
        normalised = keras.layers.ZeroPadding1D((0, padding))(normalised)
    separated = unet(normalised, sources)
    if padding:
        separated = keras.layers.Cropping1D((0, padding))(separated)

    # Eq. (8): the 2S channels are S complex fields.
    pairs = keras.layers.Reshape((channels, 2, sources))(separated)
    fields = keras.layers.Permute((3, 1, 2))(pairs)

    # Eq. (9): the level comes back. This is float32, since pascals can exceed float16's range.
    fields = keras.ops.cast(fields, "float32") * keras.ops.expand_dims(peak, 1)

    # Unlike the paper's, the fields are made to add up to the input, which speeds the training.
    fields = SumToMixture(name="fields")(fields, pressure)
    return keras.Model(pressure, fields, name="separator")


def build_separator(blueprint: Blueprint) -> keras.Model:
    """Return the paper's untrained separator, from pressures (B, M, 2) to fields (B, S, M, 2).

    Args:
        blueprint: The numbers of microphones and of sources.
    """
    return separator_around(_unet, len(LEVEL_FILTERS), blueprint)
