"""Aliasing: far apart points that sound alike, because the microphones are far apart.

A grid cannot tell such lobes apart, since it misses each one's top by more than they differ. So
every lobe that comes near the best is refined.
"""

import functools
from typing import NamedTuple

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.models.gaussian import Problem
from sfd_keras.solvers.refine import ROUGH, refine
from sfd_keras.solvers.scan import Grid, grid_for, left_by

#: A lobe is refined if the grid gives it this share of the best score; at most so many are.
_NEAR, _MOST, _CANDIDATES = 0.4, 160, 1500
#: Two points are in one lobe if no microphone's phase differs by more, apart from a common turn.
_WIDTH = 2.0
#: All lobes get a few steps, and the best of them more. Large data have fewer lobes tried.
_FIRST_STEPS, _FINALISTS, _LAST_STEPS, _BLOCK_VALUES = 6, 24, 20, 2**14
_PROBES, _MOST_CHANNELS = 12, 32


def phases(site: ArrayModel, points: np.ndarray, k: float) -> np.ndarray:
    """(..., N, M) unwrapped phases in radians of (..., N, 3) points, less their mean."""
    microphones = site.microphones[:: (len(site.array) - 1) // _MOST_CHANNELS + 1]
    paths = site.propagation.paths(points, microphones)
    return k * (paths - paths.mean(axis=-1, keepdims=True))


def apart(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Whether points with those ``phases`` are in different lobes."""
    return np.abs(first - second).max(axis=-1) > _WIDTH


def _scores(grid: Grid, residual: np.ndarray, basis: np.ndarray) -> np.ndarray:
    scores = np.empty((len(residual), len(grid.points)), np.float32)
    for rows, first, part in grid.scores(residual, basis):
        scores[rows, first : first + part.shape[1]] = part
    return scores


@functools.lru_cache(maxsize=4)
def _aliases(grid: Grid, site: ArrayModel, k: float) -> bool:
    vectors = next(grid.blocks())[1]
    chosen = np.random.default_rng(0).integers(vectors.shape[2], size=_PROBES)
    observed = vectors[:, :, chosen].conj().transpose(2, 0, 1)[:, :, None]
    for index, score in zip(chosen, _scores(grid, observed, observed[:, :, :0]), strict=True):
        high = phases(site, grid.points[score > 0.45 * len(vectors)], k)
        if (
            np.abs(high - phases(site, grid.points[index, None], k)).max(axis=-1) > 2 * _WIDTH
        ).any():
            return True
    return False


def aliases(problem: Problem) -> bool:
    """Whether a source at this site has strong lobes beside its own."""
    return _aliases(grid_for(problem)[0], problem.site, float(problem.wavenumbers.max()))


def _tops(problem: Problem, points: np.ndarray, score: np.ndarray) -> np.ndarray:
    """(T, 3): the best grid point of each lobe that comes near the best."""
    best = np.flatnonzero(score >= _NEAR * score.max())
    points = points[best[np.argsort(-score[best])[:_CANDIDATES]]]
    turns = phases(problem.site, points, problem.wavenumbers.max())
    left = np.arange(len(points))
    tops: list[int] = []
    while left.size and len(tops) < min(_MOST, 8 + 2 * _BLOCK_VALUES // problem.data.size):
        tops.append(left[0])
        left = left[apart(turns[left], turns[left[0]])]
    return points[tops]


class Trials(NamedTuple):
    """Fits of one scene, in each of which a source was moved to another lobe."""

    positions: np.ndarray  #: (T, S, 3)
    cost: np.ndarray  #: (T,)


def trials(problem: Problem, positions: np.ndarray) -> Trials:
    """For a single scene and its (S, 3) fit."""
    starts = []
    for index in range(len(positions)):
        grid, residual, basis = left_by(problem, np.delete(positions, index, axis=0)[None])
        tops = _tops(problem, grid.points, _scores(grid, residual, basis)[0])
        starts.append(np.repeat(positions[None], len(tops), axis=0))
        starts[-1][:, index] = tops
    start, size = np.concatenate(starts), max(_BLOCK_VALUES // problem.data.size, 1)

    def refined(start: np.ndarray, iterations: int) -> Trials:
        parts = (start[first : first + size] for first in range(0, len(start), size))
        fits = [refine(problem.scenes(np.zeros(len(p), int)), p, ROUGH, iterations) for p in parts]
        return Trials(*(np.concatenate(each) for each in zip(*fits, strict=True)))

    first = refined(start, _FIRST_STEPS)
    return refined(
        first.positions[np.argsort(first.cost)[: min(_FINALISTS, size + 3)]], _LAST_STEPS
    )
