"""The single-source localizer: convolutions over u uᴴ, then an MLP."""

from sfd_keras.acoustics.regions import Region, extent
from sfd_keras.graph.runtime import keras
from sfd_keras.networks import complex_layers
from sfd_keras.networks.beam_layers import BeamLevels, ComplexDense, flattened
from sfd_keras.networks.layers import NormalizedRelu, PeakNormalization, SpatialCovariance

_FILTERS, _UNITS = (8, 16, 32, 48), (192, 128, 64)
_BEAMS, _RESIDUAL_UNITS = 384, (96, 96, 96, 96)
_COMPLEX_FILTERS = (2, 4)


def _convolutional(x: keras.KerasTensor) -> keras.KerasTensor:
    x = SpatialCovariance()(x)
    for width in _FILTERS:
        # The paper's padding of 1 would shrink a small array's matrix to nothing.
        x = keras.layers.ZeroPadding2D(1 if x.shape[1] >= 7 else 2)(x)
        x = NormalizedRelu()(keras.layers.Conv2D(width, 5, strides=2)(x))
    x = keras.layers.Flatten()(x)
    for width in _UNITS:
        x = NormalizedRelu()(keras.layers.Dense(width)(x))
    return x


def _with_beams(x: keras.KerasTensor) -> keras.KerasTensor:
    """|wᴴu|² is u uᴴ convolved with the full-size kernel w wᴴ, at 1/M of the work."""
    x = BeamLevels()(ComplexDense(_BEAMS)(flattened(x)))
    for width in _RESIDUAL_UNITS:
        deeper = keras.layers.Dense(width, "silu")(x)
        x = keras.layers.Add()([x, deeper]) if x.shape == deeper.shape else deeper
    return x


def _complex(x: keras.KerasTensor) -> keras.KerasTensor:
    """Complex convolutions along the microphones' order, whose features the beams then read."""
    x = keras.layers.ZeroPadding1D((0, -x.shape[1] % 2 ** len(_COMPLEX_FILTERS)))(x)
    for width in _COMPLEX_FILTERS:
        gated = complex_layers.MagnitudeGate()(complex_layers.ComplexConv1D(width, 5)(x))
        x = complex_layers.ComplexFold()(gated)
    return _with_beams(x)


_BODIES = {"beams": _with_beams, "complex": _complex, "paper": _convolutional}


def build_localizer(
    microphones: int, region: Region, sources: int = 1, layers: str = "beams"
) -> keras.Model:
    """Pressures (B, M, 2), on any scale, to positions (B, ``sources``, 3) in m.

    With more than one source this is the paper's Baseline. The last layer works in units of the
    region's half-width about its centre, so that a region of any size or place trains alike.
    """
    pressure = keras.Input((microphones, 2), name="pressure")
    x = _BODIES[layers](PeakNormalization()(pressure)[0])
    small = keras.initializers.VarianceScaling(1e-3)
    x = keras.layers.Dense(3 * sources, kernel_initializer=small)(x)
    x = keras.layers.Reshape((sources, 3))(x)
    scale, centre = (extent(region) / 2).tolist(), region.bounds.mean(axis=0).tolist()
    positions = keras.layers.Rescaling(scale, centre, name="positions", dtype="float32")(x)
    return keras.Model(pressure, positions, name="localizer")
