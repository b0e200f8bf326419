"""The single source localizer (SSL) of Sec. 3.1.2: convolutions over u uᴴ, and then an MLP.

Sections and equations are those of Matsuda and Otani (2023). The vector u holds one source's
complex pressures. Four 5 × 5 convolutions of stride 2, with 8 to 48 filters, read the matrix u uᴴ.
A multilayer perceptron (MLP) of 192, 128 and 64 units follows, and a linear layer gives the
position.

In the shapes, B counts the scenes, S the sources, M the microphones and N the features.
"""

from collections.abc import Callable

from sfd_keras.acoustics.regions import extent
from sfd_keras.graph.runtime import keras
from sfd_keras.networks.family import Blueprint
from sfd_keras.networks.layers import PeakNormalization, Symbolic
from sfd_keras.networks.paper.layers import NormalizedRelu, SpatialCovariance

#: The number of filters in each of the four convolutions.
FILTERS = (8, 16, 32, 48)
#: The number of units in each of the MLP's first three layers.
UNITS = (192, 128, 64)
#: The paper's kernel size, stride and padding.
KERNEL_SIZE = 5
STRIDE = 2
PADDING = 1
#: A matrix with fewer rows than this is padded by one more, so that it does not shrink to nothing.
_FEWEST_ROWS = 7
#: The factor on the variance of the final layer's initial weights. It is small, so that an
#: untrained localizer answers near the region's centre.
_FINAL_VARIANCE = 1e-3


def _conv_mlp(pressure: Symbolic) -> Symbolic:
    """Return the (B, N) features before the final layer, of normalised (B, M, 2) pressures."""
    # Eq. (11): the input is the spatial covariance matrix.
    features = SpatialCovariance()(pressure)

    # The feature extractor has four convolution layers.
    for filters in FILTERS:
        padding = PADDING if features.shape[1] >= _FEWEST_ROWS else PADDING + 1
        padded = keras.layers.ZeroPadding2D(padding)(features)
        convolved = keras.layers.Conv2D(filters, KERNEL_SIZE, strides=STRIDE)(padded)
        features = NormalizedRelu()(convolved)

    # The MLP has three linear layers before its final one.
    features = keras.layers.Flatten()(features)
    for units in UNITS:
        linear = keras.layers.Dense(units)(features)
        features = NormalizedRelu()(linear)
    return features


def localizer_around(body: Callable[[Symbolic], Symbolic], blueprint: Blueprint) -> keras.Model:
    """Return a model from pressures (B, M, 2), on any scale, to positions (B, S, 3) in m.

    With more than one source this is the paper's Baseline of Sec. 4.

    Args:
        body: A function from normalised (B, M, 2) pressures to (B, N) features.
        blueprint: The numbers of microphones and of sources, and the region.
    """
    sources = blueprint.count
    region = blueprint.region

    # Eq. (10): the pressures are divided by their largest magnitude.
    pressure = keras.Input((blueprint.channels, 2), name="pressure")
    normalised, _ = PeakNormalization()(pressure)
    features = body(normalised)

    # The final layer is linear, and gives the Cartesian coordinates.
    small = keras.initializers.VarianceScaling(_FINAL_VARIANCE)
    coordinates = keras.layers.Dense(3 * sources, kernel_initializer=small)(features)
    coordinates = keras.layers.Reshape((sources, 3))(coordinates)

    # Unlike the paper's, they are in half-widths of the region, so that any region trains alike.
    half_widths = (extent(region) / 2).tolist()
    centre = region.bounds.mean(axis=0).tolist()
    to_metres = keras.layers.Rescaling(half_widths, centre, name="positions", dtype="float32")
    return keras.Model(pressure, to_metres(coordinates), name="localizer")


def build_localizer(blueprint: Blueprint) -> keras.Model:
    """Return the paper's untrained localizer, from pressures (B, M, 2) to positions (B, S, 3) in m.

    Args:
        blueprint: The numbers of microphones and of sources, and the region.
    """
    return localizer_around(_conv_mlp, blueprint)
