"""Rebuilding the sound field at any points, for ``Result.field`` and ``Result.held_out_db``.

The *direct field* is that of the point sources alone. The *whole field* adds the room's part, which
kernel ridge regression interpolates between the microphones. A *blend* is a list of such kernels,
each with its weight. The *held-out SDR* is the signal-to-distortion ratio with which the whole
field predicts a microphone that was left out.

A *site* is the array with its propagation and the sources' directivity patterns. A bin's *columns*
are mutually incoherent components of its data, the strongest first.

In shapes, B counts scenes, S sources, F frequencies, K columns of the data, M microphones and
N points. A leading ... is B for a batch, and nothing for one scene.
"""

from typing import NamedTuple

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.arrays import Array
from sfd_keras.acoustics.units import energy
from sfd_keras.dsp.channels import finite_blocks
from sfd_keras.io.source import SampleSource
from sfd_keras.models.backgrounds import Observed
from sfd_keras.models.kernels import Kernel
from sfd_keras.models.reverberation import reverberant_field
from sfd_keras.models.whole_field import FixedKernels, ResponseField

#: How many pairs of a source and a point are computed at a time for the direct field, which bounds
#: the memory.
_BLOCK_VALUES = 2**16
#: The most groups into which the bins of incoherent sources are split. The Green's function is
#: computed once for each group, at its mean wavenumber.
_BIN_GROUPS = 8
#: Outside the array, the whole field's difference from the direct one falls as a Gaussian, to 1/e
#: at this share of the array's radius.
_FADE_DISTANCE = 0.5

Blend = list[tuple[Kernel, float]]


class KernelData(NamedTuple):
    """The data of one bin, from which the kernels rebuild the whole field."""

    site: ArrayModel  #: The site, with the M microphones whose data these are.
    data: np.ndarray  #: (..., 1, K, M) complex peak pressures in Pa.


class RecordedField(NamedTuple):
    """The whole field of a recording."""

    kernels: FixedKernels  #: The filters that give the field at any point from the microphones.
    held_out_db: float  #: Their held-out SDR in dB.


def direct_field(
    site: ArrayModel, positions: np.ndarray, amplitudes: np.ndarray, points: np.ndarray, k: float
) -> np.ndarray:
    """Return the sources' complex peak pressure in Pa, (..., N). It is zero inside a solid.

    Args:
        site: The site, which gives the propagation and the sources' patterns.
        positions: The sources' positions in m, (..., S, 3).
        amplitudes: Their complex peak amplitudes in Pa·m, (..., S).
        points: Where the pressure is wanted, in m, (N, 3).
        k: The wavenumber in rad/m.
    """
    field = np.zeros((*amplitudes.shape[:-1], len(points)), complex)
    open_rows = np.flatnonzero(~site.propagation.solid(points))
    block_size = max(_BLOCK_VALUES // max(amplitudes.size, 1), 1)
    for first in range(0, len(open_rows), block_size):
        block = open_rows[first : first + block_size]
        field[..., block] = site.field(positions, amplitudes, points[block], k)
    return field


def incoherent_field(
    site: ArrayModel,
    positions: np.ndarray,
    frequencies: np.ndarray,
    powers: np.ndarray,
    points: np.ndarray,
) -> np.ndarray:
    """Return the root of the summed squared pressures of incoherent sources, in Pa, (N,).

    Args:
        site: The site, which gives the propagation.
        positions: The sources' positions in m, (S, 3).
        frequencies: The bins' frequencies in Hz, (F,).
        powers: The sources' squared peak amplitudes in Pa²·m², (F, S).
        points: Where the pressure is wanted, in m, (N, 3).
    """
    total = np.zeros(len(points))
    is_open = ~site.propagation.solid(points)
    groups = np.array_split(np.arange(len(powers)), min(len(powers), _BIN_GROUPS))
    for bins in groups:
        mean_k = site.wavenumbers(frequencies[bins]).mean(keepdims=True)
        green = site.green_at(positions, points[is_open], mean_k)[0]
        total[is_open] += powers[bins].sum(axis=0) @ np.abs(green) ** 2
    return np.sqrt(total)


def reverberant_part(
    site: ArrayModel,
    positions: np.ndarray,
    k: np.ndarray,
    data: np.ndarray,
    signals: np.ndarray,
    snapshots: float,
    points: np.ndarray,
) -> np.ndarray:
    """Return the room's part of one bin's strongest column, as pressures in Pa, (..., N).

    Args:
        site: The site at which the sources were fitted.
        positions: The sources' positions in m, (..., S, 3).
        k: The bin's wavenumber in rad/m, (1,).
        data: The bin's data in Pa, (..., 1, K, M).
        signals: The sources' amplitudes in the strongest column, in Pa·m, (..., 1, 1, S).
        snapshots: How many independent snapshots the bin stands for.
        points: Where the pressure is wanted, in m, (N, 3).
    """
    # One scene is treated as a batch of one.
    green = site.green(positions, k)
    is_batch = positions.ndim == 3
    if not is_batch:
        data = data[None]
        signals = signals[None]
        green = green[None]

    # The room's part at the microphones is what the sources leave unexplained.
    observed = Observed(site, k, data, green, snapshots, has_diagonal=True)
    residual = (data[:, :, :1] - signals @ green)[:, 0, 0]
    field = reverberant_field(observed, positions.reshape(len(data), -1, 3), residual, points)
    return field if is_batch else field[0]


def blended_field(
    blend: Blend, k: np.ndarray, data: np.ndarray, points: np.ndarray, with_room: np.ndarray
) -> np.ndarray:
    """Return the weighted sum of the kernels' fields in one scene, in Pa, (N,).

    Args:
        blend: The kernels, each with its weight.
        k: The wavenumber in rad/m, (1,).
        data: The strongest column of the data in Pa, (1, 1, M).
        points: Where the pressure is wanted, in m, (N, 3).
        with_room: The direct field plus the ``reverberant_part`` at those points, in Pa, (N,).
    """

    def field_of(kernel: Kernel) -> np.ndarray:
        """Return one kernel's field in Pa, (N,)."""
        if kernel.width or kernel.sources is None:
            return kernel.field(k, data, points)[0, 0]
        # This kernel is that of sources in a diffuse field. ``with_room`` stands in for it, since
        # that field also has the first reflections.
        return with_room

    return np.asarray(sum(weight * field_of(kernel) for kernel, weight in blend))


def faded_outside(
    array: Array, points: np.ndarray, inner_field: np.ndarray, outer_field: np.ndarray
) -> np.ndarray:
    """Return ``inner_field`` among the microphones, fading to ``outer_field`` outside them.

    Args:
        array: The array, whose farthest microphone gives the radius at which the fade begins.
        points: The points in m, (N, 3).
        inner_field: The pressures in Pa that apply within that radius, (..., N).
        outer_field: The pressures in Pa that apply far outside it, (..., N).
    """
    radius = np.linalg.norm(array.positions - array.centre, axis=1).max()
    distances = np.linalg.norm(points - array.centre, axis=1)
    radii_outside = np.maximum(distances / radius - 1, 0)
    inner_weight = np.exp(-((radii_outside / _FADE_DISTANCE) ** 2))
    return outer_field + inner_weight * (inner_field - outer_field)


def transfer_function_at(field: ResponseField, points: np.ndarray, frequency: float) -> np.ndarray:
    """Return the spectrum of rebuilt impulse responses at one frequency, complex (N,).

    Args:
        field: The whole field of the measured impulse responses.
        points: Where the responses are rebuilt, in m, (N, 3).
        frequency: The frequency in Hz.
    """
    responses = field.at(points)
    times = np.arange(responses.shape[1]) / field.rate
    return responses @ np.exp(-2j * np.pi * frequency * times)


def fit_recorded_field(
    site: ArrayModel, sound: SampleSource, positions: np.ndarray
) -> RecordedField:
    """Return the whole field of a recording, which is fitted to its loudest block of samples.

    Args:
        site: The site at which the sources were found.
        sound: The samples of that site's microphones.
        positions: The sources' positions in m, (S, 3).
    """
    blocks = (block.astype(float) for block in finite_blocks(sound.blocks("fitting the field")))
    samples = max(blocks, key=lambda block: energy(block, None))
    samples = samples - samples.mean(axis=1, keepdims=True)
    kernels = FixedKernels.fitted(site, sound.rate, samples, positions)

    distortion = energy(samples - kernels.held_out(samples), None)
    held_out_db = 10 * np.log10(energy(samples, None) / (distortion + 1e-300))
    return RecordedField(kernels, float(held_out_db))
