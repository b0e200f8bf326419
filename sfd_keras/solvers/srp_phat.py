"""SRP-PHAT (DiBiase, 2000) for a wide array, whose peak is far narrower than any grid.

A point's score is the sum of each pair's phase correlation at the point's delay. A cell is scored
by the highest correlation within the delays that it spans, and the best cells are halved, after
Cobos, Marti and Lopez (IEEE SPL 18, 2011).
"""

import functools
import itertools
from collections.abc import Callable

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.regions import DoaRegion, extent
from sfd_keras.dsp.stft import phat
from sfd_keras.models.mixture import Mixture, TfObservations

_PAIRS, _FIRST_CELLS, _BEAM, _FINALISTS = 66, 4000, 120, 8
#: Delays are tabulated at this many to the shortest wavelength.
_STEPS = 6
#: Up to so many frequencies times delays, a plain sum is quicker than the chirp transform.
_SMALL_TRANSFORM = 2**14


def _pairs(count: int) -> np.ndarray:
    pairs = np.array(np.triu_indices(count, 1))
    return pairs[:, np.random.default_rng(0).permutation(pairs.shape[1])[:_PAIRS]]


def _spans(
    site: ArrayModel, centres: np.ndarray, halves: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each pair's (N, P) difference in path at N cells, and how far it varies; in m."""
    first, second = _pairs(len(site.array))
    paths = site.propagation.paths(centres, site.microphones).astype(np.float32)
    rays = (centres.T[:, None] - site.microphones.T[..., None]).astype(np.float32)  # (3, M, N)
    rays /= np.sqrt(np.square(rays).sum(axis=0)) + np.float32(1e-30)
    steps = np.abs(rays[:, first] - rays[:, second])
    reach = np.tensordot((0.7 * halves).astype(np.float32), steps, 1).T
    return paths[:, first] - paths[:, second], reach


@functools.lru_cache(maxsize=2)
def _first_cells(site: ArrayModel) -> tuple[np.ndarray, np.ndarray, tuple[np.ndarray, np.ndarray]]:
    widths = extent(site.region)
    side = (np.prod(widths[widths > 0]) / _FIRST_CELLS) ** (1 / np.count_nonzero(widths))
    counts = np.maximum(np.rint(widths / side), 1)
    halves = widths / counts / 2
    centres = (
        site.region.bounds[0] + (2 * np.indices(counts.astype(int)).reshape(3, -1).T + 1) * halves
    )
    centres = centres[(np.abs(site.project(centres) - centres) <= halves + 1e-9).all(axis=1)]
    if site.mirrored and not isinstance(site.region, DoaRegion):
        centres = centres[np.linalg.norm(site.to_front(centres) - centres, axis=1) <= 2 * side]
    return centres, halves, _spans(site, centres, halves)


def _pyramid(correlations: np.ndarray) -> np.ndarray:
    """(levels, P, L): at level n the highest within 2ⁿ - 1 steps, less that level's usual value."""
    levels = [correlations]
    while 2 ** len(levels) < correlations.shape[1]:
        last, shift = levels[-1], 2 ** (len(levels) - 1)
        padded = np.pad(last, ((0, 0), (shift, shift)), mode="edge")
        levels.append(np.maximum(np.maximum(padded[:, : -2 * shift], padded[:, 2 * shift :]), last))
    pyramid = np.array(levels)
    return pyramid - pyramid.mean(axis=2, keepdims=True)


def srp_phat_search(observations: TfObservations) -> Callable[[Mixture], np.ndarray]:
    """A function from the sources so far to the (1, 3) start of another."""
    site, k, phases = observations.cacg.site, observations.cacg.k, phat(observations.bins.spectra)
    first, second = _pairs(len(site.array))
    step = 2 * np.pi / k.max() / _STEPS
    most = int(1.5 * site.array.aperture / step) + 2
    crossed = phases[..., first] * phases[..., second].conj()

    def propose(mixture: Mixture) -> np.ndarray:
        unexplained = observations.weights * (1 - mixture.posterior.sum(axis=1))
        spectra = (unexplained[:, None] @ crossed)[:, 0]
        pyramid = _pyramid(_correlations(spectra.T, k, step, most))
        centres, halves, (delays, reach) = _first_cells(site)
        while True:
            level = np.minimum(np.log2(reach / np.float32(step) + 1) + 0.5, len(pyramid) - 1)
            column = np.clip(delays / np.float32(step) + (most + 0.5), 0, 2 * most)
            scores = pyramid[level.astype(int), np.arange(len(first)), column.astype(int)].sum(
                axis=1
            )
            if halves.max() < step:
                break
            centres = centres[np.argsort(-scores)[:_BEAM]]
            halves = halves / 2
            corners = np.unique(list(itertools.product(*zip(-halves, halves, strict=True))), axis=0)
            centres = (centres[:, None] + corners).reshape(-1, 3)
            delays, reach = _spans(site, centres, halves)
        finalists = site.project(centres[np.argsort(-scores)[:_FINALISTS]])
        gains = np.log1p(0.1 * observations.odds(finalists) / mixture.total[:, None])
        return finalists[np.einsum("fnk,fk->n", gains, observations.weights).argmax(), None]

    return propose


@functools.lru_cache(maxsize=2)
def _transform(
    count: int, spacing: float, step: float, most: int
) -> Callable[[np.ndarray], np.ndarray]:
    from scipy.signal import CZT

    return CZT(count, 2 * most + 1, np.exp(1j * spacing * step), np.exp(1j * spacing * step * most))


def _correlations(spectra: np.ndarray, k: np.ndarray, step: float, most: int) -> np.ndarray:
    """Re Σ spectra·exp(jkd), (P, 2·most + 1), at d = ±most·step and between."""
    is_uneven = len(k) > 2 and np.ptp(np.diff(k)) > 1e-6 * k[-1]
    if is_uneven or len(k) * most < _SMALL_TRANSFORM:
        return (spectra @ np.exp(1j * step * np.outer(k, np.arange(-most, most + 1)))).real.astype(
            "f"
        )
    spacing = float(k[1] - k[0]) if len(k) > 1 else 1.0
    carrier = np.exp(1j * k[0] * step * np.arange(-most, most + 1))
    return (_transform(len(k), spacing, step, most)(spectra) * carrier).real.astype(np.float32)
