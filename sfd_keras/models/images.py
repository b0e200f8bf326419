"""The expected field of the first reflections, in a room whose walls are unknown.

The room's six *sides* (floor, ceiling and four walls) are assumed to be perpendicular to the
coordinate axes. Each gives an image of every source, with the source's own signal. The data cannot
determine a side's distance and reflection factor, so the images are averaged over both, weighted by
their likelihood. If a side does not exist, its images get little weight.

In shapes, K counts snapshots, M microphones, S sources, W a wall's trial positions and N images.
"""

from typing import NamedTuple

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.units import energy

#: Each side's axis, and the sign of the direction in which it lies. Floor and ceiling come first.
_SIDES = ((2, -1), (2, 1), (0, -1), (0, 1), (1, -1), (1, 1))
#: The least distance beyond the microphones and sources at which a wall is sought, in m.
_CLEARANCE = 0.03
#: How far beyond the microphones and sources a wall is sought along x, y and z, in m.
_REACH = (2.5, 2.5, 1.5)
#: The reflection factors that are tried, as a column.
_FACTORS = np.array([0, 0.5, 0.75, 0.9])[:, None]
#: How many positions are tried for a wall in each wavelength.
_PLACES_PER_WAVELENGTH = 16
#: At least this many positions are tried for each wall.
_MIN_PLACES = 24
#: Images are not estimated at a frequency that would need more positions than this for a wall.
_MAX_PLACES = 130
#: Images are not estimated with fewer microphones than this.
_MIN_MICROPHONES = 16


class Images(NamedTuple):
    """Point sources that stand for the reflections."""

    #: The images' positions in m, (N, 3).
    positions: np.ndarray
    #: Their complex amplitudes, on the scale of the data, (K, N).
    amplitudes: np.ndarray
    #: Each side's whitened field at the microphones, (6, K, M).
    side_fields: np.ndarray


def are_images_worth_estimating(site: ArrayModel, wavenumbers: np.ndarray) -> bool:
    """Return whether images are worth estimating: at one low frequency, on a wide array.

    Args:
        site: The array and its propagation, which must be the free field.
        wavenumbers: The wavenumbers of all the data's bins, in rad/m.
    """
    place_count = _PLACES_PER_WAVELENGTH * max(_REACH) * wavenumbers.max() / (2 * np.pi)
    is_one_low_frequency = len(wavenumbers) == 1 and place_count <= _MAX_PLACES
    is_wide = not site.array.is_small and len(site.array) >= _MIN_MICROPHONES
    return bool(site.propagation.is_default and is_wide and is_one_low_frequency)


def _candidate_images(
    site: ArrayModel, k: float, sources: np.ndarray, axis: int, sign: int
) -> np.ndarray:
    """Return the sources' (W, S, 3) images in m, in each wall that is tried on one side."""
    count = max(int(_PLACES_PER_WAVELENGTH * _REACH[axis] * k / (2 * np.pi)), _MIN_PLACES)
    inside_room = np.vstack([site.microphones, sources])
    outermost = (sign * inside_room[:, axis]).max()
    walls = sign * (outermost + np.linspace(_CLEARANCE, _REACH[axis], count))
    images = np.repeat(sources[None], count, axis=0)
    images[..., axis] = 2 * walls[:, None] - sources[:, axis]
    return images


def _expected_factors(fields: np.ndarray, residual: np.ndarray, dimensions: int) -> np.ndarray:
    """Return each candidate wall's reflection factor times its probability, (W,).

    Args:
        fields: The field of each wall's images at a factor of 1, (W, K·M).
        residual: The data that this side is to explain, (K·M,).
        dimensions: How many dimensions of the data the direct sounds leave free, M - S.
    """
    # This is |residual - factor · field|² for every factor and wall.
    overlaps = (fields.conj() @ residual).real
    cost = energy(residual) - 2 * _FACTORS * overlaps + _FACTORS**2 * energy(fields)

    # With the noise's level unknown, the likelihood goes as a negative power of the cost.
    relative_fit = (cost.min() / np.maximum(cost, 1e-300)).clip(0)
    likelihood = relative_fit**dimensions + 1e-300
    return (likelihood * _FACTORS).sum(axis=0) / likelihood.sum()


def expected_images(
    site: ArrayModel,
    k: float,
    whitening: np.ndarray,
    data: np.ndarray,
    sources: np.ndarray,
    before: Images | None,
) -> Images:
    """Return the expected images after one round, which updates each of the six sides in turn.

    Args:
        site: The array and its propagation.
        k: The wavenumber in rad/m.
        whitening: The matrix by which the data were whitened, (M, M).
        data: The whitened complex pressures, (K, M).
        sources: The sources' positions in m, (S, 3).
        before: The result of the round before, or None in the first round.
    """
    wavenumbers = np.array([k])
    if before is None:
        side_fields = np.zeros((len(_SIDES), *data.shape), complex)
    else:
        side_fields = before.side_fields.copy()

    # The sources' signals are fitted to the data without the reflections that are known so far.
    green = site.green(sources, wavenumbers)[0] @ whitening
    unmixing = np.linalg.pinv(green)
    signals = (data - side_fields.sum(axis=0)) @ unmixing

    # A wall is judged only by the part of the data that no direct sound could explain.
    off_direct = np.eye(len(whitening)) - unmixing @ green  # (M, M)
    free_dimensions = len(whitening) - len(sources)

    positions = []
    amplitudes = []
    for side, (axis, sign) in enumerate(_SIDES):
        images = _candidate_images(site, k, sources, axis, sign)
        fields = signals @ (site.green(images, wavenumbers)[:, 0] @ whitening)  # (W, K, M)

        # Compare each wall's field with what the other five sides leave.
        projected_fields = (fields @ off_direct).reshape(len(images), -1)
        without_other_sides = data - side_fields.sum(axis=0) + side_fields[side]
        residual = (without_other_sides @ off_direct).ravel()
        factors = _expected_factors(projected_fields, residual, free_dimensions)

        side_fields[side] = np.tensordot(factors, fields, 1)
        positions.append(images.reshape(-1, 3))
        image_signals = factors[:, None] * signals[:, None]  # (K, W, S)
        amplitudes.append(image_signals.reshape(len(data), -1))
    return Images(np.vstack(positions), np.hstack(amplitudes), side_fields)
