"""Interpolating the early part of an impulse response with a directionally weighted kernel.

In a short STFT frame the sound is assumed to come from few directions, the same at all frequencies.
Its covariance is C = Σᵤ wᵤ aᵤaᵤᴴ over plane waves a (after Ueno, Koyama and Saruwatari, IEEE TSP
69, 2021). Each frame's weights w are estimated from the nearest microphones, which are the
*neighbourhood*, by the multiplicative maximum-likelihood updates of Sawada et al. (IEEE TASLP 21,
2013).

In shapes, F counts frequencies, T frames, M all microphones, n those of the neighbourhood,
U directions and N points.
"""

from dataclasses import dataclass

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.spherical_design import directions_for, fibonacci_spiral
from sfd_keras.acoustics.units import energy
from sfd_keras.common.threads import one_blas_thread


@dataclass(frozen=True)
class DirectionalTuning:
    """The size of the neighbourhood, and how the directions' weights are learned."""

    #: The most microphones that a neighbourhood has on a line, in a plane, and in space.
    neighbours: tuple[int, int, int] = (8, 12, 14)
    #: How many times the weights are updated.
    updates: int = 10
    #: The share of the weight that stays spread evenly over all directions.
    uniform_share: float = 0.025
    #: The power of the channels' own noise, relative to that of all the plane waves.
    noise: float = 0.003
    #: The weights are learned from at most this many frequencies.
    learned_frequencies: int = 64
    #: The directions for a line array are spaced for this value of k times the neighbourhood's
    #: width. It also scales the highest frequency at which ``whole_field`` uses this kernel.
    widest: float = 45.0


TUNING = DirectionalTuning()
#: In a plane or in space, the directions are spaced for this value of k times the width.
_RESOLVED_RADIANS = 17
#: At most this many directions are used for points in the array's own line or plane.
_MAX_DIRECTIONS = 300
#: The threshold for a point to count as off that line or plane, as a share of the neighbourhood's
#: width.
_OFF_PLANE_SHARE = 0.02
#: For such points, this many directions all around are used.
_DIRECTIONS_ALL_AROUND = 400
#: The weights are not learned from this many of the lowest frequencies.
_SKIPPED_FREQUENCIES = 2


def neighbours(site: ArrayModel, place: np.ndarray, without: int | None = None) -> np.ndarray:
    """Return the (n,) indices of the microphones that are nearest to a point, nearest first.

    Args:
        site: The array, whose dimensions set how many are taken.
        place: The point in m, (3,).
        without: The index of a microphone that is left out, if any.
    """
    distances = np.linalg.norm(site.microphones - place, axis=1)
    nearest_first = np.argsort(distances, kind="stable")
    count = TUNING.neighbours[site.array.dimensions - 1]
    return nearest_first[nearest_first != without][:count]


def _directions(site: ArrayModel, microphones: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return the plane waves' (U, 3) directions.

    Args:
        site: The whole array.
        microphones: The neighbourhood in m, relative to its centre, (n, 3).
        points: Where the field is wanted, in m, relative to the same centre, (N, 3).
    """
    array = site.array

    # Directions that are ambiguous for a line or a plane give different fields at points off it.
    width = 2 * np.linalg.norm(microphones, axis=1).max()
    axes = array.axes[: array.dimensions]
    off_plane = points - points @ axes.T @ axes
    if np.abs(off_plane).max() > _OFF_PLANE_SHARE * width:
        return fibonacci_spiral(_DIRECTIONS_ALL_AROUND)

    radians = TUNING.widest if array.dimensions == 1 else _RESOLVED_RADIANS
    return directions_for(array, radians, _MAX_DIRECTIONS)


def _precisions(weights: np.ndarray, outer_products: np.ndarray, count: int) -> np.ndarray:
    """Return the inverse of each frame's covariance with its noise, (F, T, n, n).

    Args:
        weights: Each frame's weights of the directions, (T, U).
        outer_products: Each plane wave's aaᴴ, flattened into real numbers, (F, U, 2n²).
        count: The number of microphones, n.
    """
    flattened = (weights @ outer_products).view(np.complex64)
    covariances = flattened.reshape(-1, len(weights), count, count)
    noise = np.float32(TUNING.noise) * np.eye(count, dtype=np.float32)
    return np.linalg.inv(covariances + noise)


def _learned_weights(data: np.ndarray, waves: np.ndarray, outer_products: np.ndarray) -> np.ndarray:
    """Return each frame's (T, U) weights of the directions, which add up to 1.

    Args:
        data: The neighbourhood's spectra, (F, T, n).
        waves: The plane waves at its microphones, (F, U, n).
        outer_products: Each plane wave's aaᴴ, flattened into real numbers, (F, U, 2n²).
    """
    frequency_count, frame_count, microphone_count = data.shape
    direction_count = waves.shape[1]

    # Learn from evenly spaced frequencies. Each bin is normalised, so that all count alike.
    highest = frequency_count - 1
    lowest = min(_SKIPPED_FREQUENCIES, highest)
    used = np.unique(np.linspace(lowest, highest, TUNING.learned_frequencies).astype(int))
    lengths = np.sqrt(energy(data[used]))[..., None]
    vectors = (data[used] / (lengths + 1e-30)).astype(np.complex64)
    waves = waves[used]
    outer_products = outer_products[used]

    weights = np.full((frame_count, direction_count), 1 / direction_count, np.float32)
    for _ in range(TUNING.updates):
        # Each bin x has a power of its own, which is xᴴC⁻¹x / n.
        precisions = _precisions(weights, outer_products, microphone_count)
        solved = (precisions @ vectors[..., None])[..., 0]
        power = np.vecdot(vectors, solved).real[..., None] / microphone_count + np.float32(1e-12)

        # A weight grows if its beam's power |aᴴC⁻¹x|² exceeds the aᴴC⁻¹a that C predicts.
        received = (np.abs(solved @ waves.conj().mT) ** 2 / power).sum(axis=0)
        flattened = precisions.reshape(*solved.shape[:2], -1).view(np.float32)
        expected = (flattened @ outer_products.mT).sum(axis=0)
        weights = weights * received / expected + np.float32(1e-20)

        # Normalise the weights, and keep some on every direction.
        weights *= (1 - TUNING.uniform_share) / weights.sum(axis=1, keepdims=True)
        weights += TUNING.uniform_share / direction_count
    return weights


@one_blas_thread(with_scipy=True)
def directional_field(
    site: ArrayModel, rows: np.ndarray, k: np.ndarray, spectra: np.ndarray, points: np.ndarray
) -> np.ndarray:
    """Return the (F, T, N) spectra at some points, rebuilt from a neighbourhood of microphones.

    Args:
        site: The array, in a free field.
        rows: The indices of the neighbourhood's microphones, (n,).
        k: The wavenumbers in rad/m, (F,).
        spectra: The complex spectra of all microphones, (F, T, M).
        points: Where the field is wanted, in m, (N, 3).
    """
    data = spectra[..., rows]
    centre = site.microphones[rows].mean(axis=0)
    microphones = site.microphones[rows] - centre
    points = points - centre
    rays = _directions(site, microphones, points)

    # With each aaᴴ flattened into real numbers, one real product sums them by their weights.
    waves = np.exp(1j * k[:, None, None] * (rays @ microphones.T)).astype(np.complex64)
    outer_products = waves[..., None] * waves.conj()[:, :, None]
    outer_products = outer_products.reshape(*waves.shape[:2], -1).view(np.float32)
    weights = _learned_weights(data, waves, outer_products)

    # A plane wave's amplitude is w aᴴC⁻¹x, and the field is the sum of the waves at the points.
    precisions = _precisions(weights, outer_products, len(rows))
    solved = (precisions @ data[..., None].astype(np.complex64))[..., 0]
    amplitudes = weights * (solved @ waves.conj().mT)
    phases = (k[:, None, None] * (rays @ points.T)).astype(np.float32)
    return amplitudes @ np.exp(1j * phases)
