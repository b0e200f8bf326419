"""The single source localizer (SSL) of Sec. 3.1.2: convolutions over u uᴴ, and then an MLP."""

from collections.abc import Callable

from sfd_keras.acoustics.regions import extent
from sfd_keras.graph.runtime import keras
from sfd_keras.networks.family import Blueprint
from sfd_keras.networks.layers import PeakNormalization, Symbolic
from sfd_keras.networks.paper.layers import NormalizedRelu, SpatialCovariance

#: The filters of the four convolutions, and the units of the MLP's first three layers.
FILTERS = (8, 16, 32, 48)
UNITS = (192, 128, 64)
#: The paper's kernel size, stride and padding.
KERNEL_SIZE = 5
STRIDE = 2
PADDING = 1
#: That padding would shrink a matrix of fewer rows than this to nothing, so it gets one more.
_FEWEST_ROWS = 7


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
        features = NormalizedRelu()(keras.layers.Dense(units)(features))
    return features


def localizer_around(body: Callable[[Symbolic], Symbolic], blueprint: Blueprint) -> keras.Model:
    """Return a model from pressures (B, M, 2), on any scale, to positions (B, S, 3) in m.

    With more than one source this is the paper's Baseline of Sec. 4.

    Args:
        body: A function from normalised (B, M, 2) pressures to (B, N) features.
        blueprint: It gives M, S and the region.
    """
    sources = blueprint.count
    region = blueprint.region

    # Eq. (10): the pressures are divided by their largest magnitude.
    pressure = keras.Input((blueprint.channels, 2), name="pressure")
    normalised, _ = PeakNormalization()(pressure)
    features = body(normalised)

    # The final layer is linear, and gives the Cartesian coordinates.
    small = keras.initializers.VarianceScaling(1e-3)
    coordinates = keras.layers.Dense(3 * sources, kernel_initializer=small)(features)
    coordinates = keras.layers.Reshape((sources, 3))(coordinates)

    # Beyond the paper, they count half-widths of the region, so that any region trains alike.
    half_widths = (extent(region) / 2).tolist()
    centre = region.bounds.mean(axis=0).tolist()
    in_metres = keras.layers.Rescaling(half_widths, centre, name="positions", dtype="float32")
    return keras.Model(pressure, in_metres(coordinates), name="localizer")


def build_localizer(blueprint: Blueprint) -> keras.Model:
    """Return the paper's untrained localizer."""
    return localizer_around(_conv_mlp, blueprint)
