"""Search points spaced by what the array can resolve.

The region is halved, one axis at a time, until the field of a source anywhere in a cell is well
correlated with that of the cell's centre. Cells come out about a quarter of a wavelength wide
inside an array, and long in range in front of one.
"""

import numpy as np

from sfd_keras.acoustics.green import energy, green, green_with_gradient
from sfd_keras.acoustics.regions import Region, extent
from sfd_keras.common import limits
from sfd_keras.common.errors import InputError

#: The most that 1 - |correlation|² may be, to second order, between a cell's centre and corner.
MISMATCH = 0.6
#: At long wavelengths the mismatch allows cells too coarse to tell sources apart.
_LEAST_DIVISIONS = 8
#: Sensitivity is a mean over the microphones, which this many estimate well enough.
_PROBES = 48
_BLOCK = 4096


def _sensitivity(points: np.ndarray, microphones: np.ndarray, k: float) -> np.ndarray:
    """(N, 3) growth of 1 - |correlation|² with the squared offset along each axis, in 1/m²."""
    waves, slopes = green_with_gradient(points, microphones, k)
    power = energy(waves)[:, None]
    along = np.abs(slopes @ waves.conj()[..., None])[..., 0] ** 2
    return np.maximum(energy(slopes) - along / power, 0) / power


def search_points(microphones: np.ndarray, k: float, region: Region) -> np.ndarray:
    """(N, 3) centres of the cells, in m, moved into the region where they lie outside it."""
    probes = microphones
    if len(microphones) > 2 * _PROBES:
        probes = microphones[np.random.default_rng(0).permutation(len(microphones))[:_PROBES]]
    widths = extent(region)
    centres, halves = region.bounds.mean(axis=0)[None], widths[None] / 2
    found, count = [], 0
    while len(centres):
        points = region.project(centres)
        touching = (np.abs(points - centres) <= halves + 1e-9).all(axis=1)
        points, centres, halves = points[touching], centres[touching], halves[touching]
        blocks = np.split(points, range(_BLOCK, len(points), _BLOCK))
        mismatch = np.concatenate([_sensitivity(b, probes, k) for b in blocks]) * halves**2
        coarse = 2 * halves * _LEAST_DIVISIONS > widths * 1.001
        split = coarse.any(axis=1) | (mismatch.sum(axis=1) > MISMATCH)
        found.append(points[~split])
        count += len(found[-1])
        # Each halving of all three axes quarters the mismatch, which tells the final count early.
        ahead = np.prod(np.maximum(np.sqrt(3 * mismatch[split] / MISMATCH), 1), axis=1).sum()
        if count + 2 * split.sum() > limits.SEARCH_POINTS or (
            not coarse.any() and ahead > 4 * limits.SEARCH_POINTS
        ):
            raise InputError(
                f"searching the {region} at a wavelength of {2 * np.pi / k:.3g} m takes over "
                f"{limits.SEARCH_POINTS:,} points; give a smaller --region or a lower frequency, "
                "and check that the geometry is in metres"
            )
        axis = np.where(coarse, np.inf, mismatch)[split].argmax(axis=1)
        shift = np.eye(3)[axis] * halves[split] / 2
        centres = np.concatenate([centres[split] - shift, centres[split] + shift])
        halves = np.tile(halves[split] - shift, (2, 1))
    return np.concatenate(found)


def steering(points: np.ndarray, microphones: np.ndarray, k: float) -> np.ndarray:
    """(M, N) complex64: the conjugate of each point's field at the array, at unit length."""
    waves = green(points, microphones, -k, np.complex64)
    waves /= np.sqrt(energy(waves))[:, None]
    return waves.T
