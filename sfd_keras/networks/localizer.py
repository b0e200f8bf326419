"""The single-source localizer: four convolutions over u uᴴ, then four dense layers."""

from collections.abc import Sequence

from sfd_keras.acoustics.regions import Region, extent
from sfd_keras.graph.runtime import keras
from sfd_keras.networks.layers import NormalizedRelu, PeakNormalization, SpatialCovariance

FILTERS = (8, 16, 32, 48)
UNITS = (192, 128, 64)


def build_localizer(
    microphones: int,
    region: Region,
    sources: int = 1,
    filters: Sequence[int] = FILTERS,
    units: Sequence[int] = UNITS,
) -> keras.Model:
    """Pressures (B, M, 2), on any scale, to positions (B, ``sources``, 3) in m.

    With more than one source this is the paper's Baseline. The last layer works in units of the
    region's half-width about its centre, so that a region of any size or place trains alike.
    """
    pressure = keras.Input((microphones, 2), name="pressure")
    x = SpatialCovariance()(PeakNormalization()(pressure)[0])
    for width in filters:
        # The paper's padding of 1 would shrink a small array's matrix to nothing.
        x = keras.layers.ZeroPadding2D(1 if x.shape[1] >= 7 else 2)(x)
        x = NormalizedRelu()(keras.layers.Conv2D(width, 5, strides=2)(x))
    x = keras.layers.Flatten()(x)
    for width in units:
        x = NormalizedRelu()(keras.layers.Dense(width)(x))
    small = keras.initializers.VarianceScaling(1e-3)
    x = keras.layers.Dense(3 * sources, kernel_initializer=small)(x)
    x = keras.layers.Reshape((sources, 3))(x)
    scale, centre = (extent(region) / 2).tolist(), region.bounds.mean(axis=0).tolist()
    positions = keras.layers.Rescaling(scale, centre, name="positions")(x)
    return keras.Model(pressure, positions, name="localizer")
