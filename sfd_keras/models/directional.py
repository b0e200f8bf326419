"""A kernel that is weighted by direction, frame by frame, for the early part of a response.

In a short frame the sound comes from few directions, the same at all frequencies. Its covariance is
K = Σᵤ wᵤ aᵤaᵤᴴ over plane waves (after Ueno, Koyama and Saruwatari, IEEE TSP 69, 2021). The weights
follow from the nearest microphones, by the multiplicative maximum-likelihood updates of Sawada et
al. (IEEE TASLP 21, 2013).
"""

from dataclasses import dataclass

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.spherical_design import directions_for, fibonacci_spiral
from sfd_keras.acoustics.units import energy
from sfd_keras.common.threads import one_blas_thread


@dataclass(frozen=True)
class DirectionalTuning:
    """The neighbourhood and the updates."""

    neighbours: tuple[int, int, int] = (8, 12, 14)  #: on a line, in a plane, and in space
    updates: int = 10
    uniform: float = 0.025  #: the share of the weight that all directions keep
    noise: float = 0.003
    learned: int = 64  #: frequencies from which the weights are learned
    widest: float = 45.0  #: k times the neighbourhood's width, up to which it is used


TUNING = DirectionalTuning()


def neighbours(site: ArrayModel, place: np.ndarray, without: int | None = None) -> np.ndarray:
    """The indices of the microphones that are nearest to a (3,) place."""
    order = np.argsort(np.linalg.norm(site.microphones - place, axis=1), kind="stable")
    return order[order != without][: TUNING.neighbours[site.array.dimensions - 1]]


@one_blas_thread(with_scipy=True)
def directional_field(
    site: ArrayModel, rows: np.ndarray, k: np.ndarray, spectra: np.ndarray, points: np.ndarray
) -> np.ndarray:
    """(F, T, N) at (N, 3) points, from the (F, T, M) spectra of the microphones ``rows``."""
    own, data, count = site.microphones[rows], spectra[..., rows], len(rows)
    centre, width = own.mean(axis=0), 2 * np.linalg.norm(own - own.mean(axis=0), axis=1).max()
    rays = directions_for(site.array, TUNING.widest if site.array.dimensions == 1 else 17, 300)
    axes = site.array.axes[: site.array.dimensions]
    if np.abs((points - centre) - (points - centre) @ axes.T @ axes).max() > 0.02 * width:
        rays = fibonacci_spiral(400)
    atoms = np.exp(1j * k[:, None, None] * (rays @ (own - centre).T)).astype("F")
    outer = (atoms[..., None] * atoms.conj()[:, :, None]).reshape(*atoms.shape[:2], -1).view("f")

    def inverse(weights: np.ndarray, f: np.ndarray | slice) -> np.ndarray:
        gram = (weights @ outer[f]).view("F").reshape(-1, len(weights), count, count)
        return np.linalg.inv(gram + np.float32(TUNING.noise) * np.eye(count, dtype="f"))

    used = np.unique(np.linspace(min(2, len(k) - 1), len(k) - 1, TUNING.learned).astype(int))
    weights = np.full((data.shape[1], len(rays)), 1 / len(rays), "f")
    unit = (data[used] / (np.sqrt(energy(data[used]))[..., None] + 1e-30)).astype("F")
    for _ in range(TUNING.updates):
        precision = inverse(weights, used)
        solved = (precision @ unit[..., None])[..., 0]
        power = np.vecdot(unit, solved).real[..., None] / count + np.float32(1e-12)
        above = (np.abs(solved @ atoms[used].conj().mT) ** 2 / power).sum(axis=0)
        below = (precision.reshape(*solved.shape[:2], -1).view("f") @ outer[used].mT).sum(axis=0)
        weights = weights * above / below + np.float32(1e-20)
        weights *= (1 - TUNING.uniform) / weights.sum(axis=1, keepdims=True)
        weights += TUNING.uniform / len(rays)
    solved = (inverse(weights, slice(None)) @ data[..., None].astype("F"))[..., 0]
    there = np.exp(1j * (k[:, None, None] * (rays @ (points - centre).T)).astype("f"))
    return (weights * (solved @ atoms.conj().mT)) @ there
