"""Grating lobes: distant points with similar steering vectors, because of spatial aliasing.

A grid cannot rank such lobes, since it misses each one's peak by more than the peaks differ. So the
lobes whose scores come near the best are all refined, up to a limit on their number.

Shapes: B scenes, F frequency bins, M microphones, S sources, N points, T trials.
"""

import functools
from typing import NamedTuple

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.models.gaussian import Problem
from sfd_keras.solvers.refine import ROUGH_TOLERANCE, refine
from sfd_keras.solvers.scan import Grid, grid_for, scan_inputs

#: The threshold for two points to be in different lobes: the largest difference in any microphone's
#: phase, in radians, after the mean phase is removed.
_LOBE_RADIANS = 2.0
#: Phases are compared at no more than this many microphones.
_MAX_CHANNELS = 32

#: Whether a site has grating lobes is tested with sources at this many search points.
_PROBES = 12
#: The threshold for a strong lobe, as a share of such a source's energy.
_STRONG_LOBE_SHARE = 0.45

#: The threshold for trying a lobe, as a share of the grid's best score.
_MIN_SCORE_SHARE = 0.4
#: The lobes' tops are picked from at most this many of the best search points.
_MAX_CANDIDATES = 1500
#: At most this many lobes are tried for each source.
_MAX_LOBES = 160
#: The lower bound on that limit, which falls as the data get larger.
_MIN_LOBE_LIMIT = 8
#: Trials are refined in batches of about this many complex values of data.
_BATCH_VALUES = 2**14

#: Every trial is refined for at most this many steps.
_FIRST_STEPS = 6
#: At most this many of the best trials are then refined further.
_MAX_FINALISTS = 24
#: For large data, the finalists are limited to one batch and this many more.
_EXTRA_FINALISTS = 3
#: The finalists get at most this many more steps.
_LAST_STEPS = 20


def phases(site: ArrayModel, points: np.ndarray, k: float) -> np.ndarray:
    """Return the unwrapped phases that points give the microphones, less their mean.

    Args:
        site: The array. Of a large one, only some evenly picked microphones are used.
        points: The (..., N, 3) points in m.
        k: The wavenumber in rad/m.

    Returns:
        The (..., N, M) phases in radians, for the M microphones that are used.
    """
    stride = (len(site.array) - 1) // _MAX_CHANNELS + 1
    paths = site.propagation.paths(points, site.microphones[::stride])
    return k * (paths - paths.mean(axis=-1, keepdims=True))


def are_in_different_lobes(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return (...) whether two sets of points lie in different lobes.

    Args:
        first: The (..., M) ``phases`` of the first points, in radians.
        second: Those of the second points, in a shape that broadcasts against the first.
    """
    return np.abs(first - second).max(axis=-1) > _LOBE_RADIANS


def _all_scores(grid: Grid, residual: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Return the (B, N) scores that ``Grid.scores`` yields in blocks, as one array."""
    scores = np.empty((len(residual), len(grid.points)), np.float32)
    for rows, first_point, block in grid.scores(residual, basis):
        scores[rows, first_point : first_point + block.shape[1]] = block
    return scores


@functools.lru_cache(maxsize=4)
def _has_grating_lobes(grid: Grid, site: ArrayModel, k: float) -> bool:
    """Return whether sources at a few search points also score highly far from where they are."""
    # Each probe is a scene without noise, whose data are the field of a point in the first block.
    _, vectors = next(grid.blocks())
    probes = np.random.default_rng(0).integers(vectors.shape[2], size=_PROBES)
    data = vectors[:, :, probes].conj().transpose(2, 0, 1)[:, :, None]  # (probes, F, 1, M)
    empty_basis = data[:, :, :0]
    scores = _all_scores(grid, data, empty_basis)

    # A probe has unit energy in each bin, so the highest possible score is the number of bins.
    strong_score = _STRONG_LOBE_SHARE * len(vectors)
    for probe, score in zip(probes, scores, strict=True):
        strong_phases = phases(site, grid.points[score > strong_score], k)
        probe_phases = phases(site, grid.points[probe, None], k)
        distances = np.abs(strong_phases - probe_phases).max(axis=-1)
        if (distances > 2 * _LOBE_RADIANS).any():
            return True
    return False


def has_grating_lobes(problem: Problem) -> bool:
    """Return whether a source would have strong grating lobes beside its main lobe.

    Args:
        problem: The site, the frequencies and the background for which this is asked.
    """
    grid = grid_for(problem).grid
    return _has_grating_lobes(grid, problem.site, float(problem.wavenumbers.max()))


def _lobe_tops(problem: Problem, points: np.ndarray, score: np.ndarray) -> np.ndarray:
    """Return the best point of each lobe that comes near the best lobe, (T, 3) in m.

    If there are more such lobes than the limits allow, only the best are returned.

    Args:
        problem: One scene's data, and its site.
        points: The (N, 3) search points in m.
        score: Their (N,) scores.
    """
    high = np.flatnonzero(score >= _MIN_SCORE_SHARE * score.max())
    best_first = high[np.argsort(-score[high])[:_MAX_CANDIDATES]]
    candidates = points[best_first]
    candidate_phases = phases(problem.site, candidates, problem.wavenumbers.max())
    max_lobes = min(_MAX_LOBES, _MIN_LOBE_LIMIT + 2 * _BATCH_VALUES // problem.data.size)

    # The best candidate that remains is a top, and the others in its lobe are struck off.
    remaining = np.arange(len(candidates))
    tops: list[int] = []
    while remaining.size and len(tops) < max_lobes:
        top = remaining[0]
        tops.append(top)
        remaining = remaining[
            are_in_different_lobes(candidate_phases[remaining], candidate_phases[top])
        ]
    return candidates[tops]


class Trials(NamedTuple):
    """Fits of one scene, each of which started with one source at the top of some lobe."""

    positions: np.ndarray  #: (T, S, 3) in m.
    cost: np.ndarray  #: (T,) the share of the scene's energy that each fit leaves.


def _refined_trials(
    problem: Problem, starts: np.ndarray, batch_size: int, iterations: int
) -> Trials:
    """Return the rough fits of one scene from (T, S, 3) starts, refined a batch at a time."""
    fits = []
    for first in range(0, len(starts), batch_size):
        batch = starts[first : first + batch_size]
        repeated = problem.scenes(np.zeros(len(batch), int))
        fits.append(refine(repeated, batch, ROUGH_TOLERANCE, iterations))
    positions = np.concatenate([fit.positions for fit in fits])
    cost = np.concatenate([fit.cost for fit in fits])
    return Trials(positions, cost)


def fits_in_other_lobes(problem: Problem, positions: np.ndarray) -> Trials:
    """Return the best rough fits that come from moving any one source to any of its lobes.

    Args:
        problem: One scene's data, and its site.
        positions: The (S, 3) fitted sources in m, of which there is at least one.
    """
    # Each source's lobes show in the residual that the other sources leave.
    starts_by_source = []
    for index in range(len(positions)):
        others = np.delete(positions, index, axis=0)
        grid, residual, basis = scan_inputs(problem, others[None])
        score = _all_scores(grid, residual, basis)[0]
        tops = _lobe_tops(problem, grid.points, score)
        moved = np.repeat(positions[None], len(tops), axis=0)
        moved[:, index] = tops
        starts_by_source.append(moved)
    starts = np.concatenate(starts_by_source)

    # All trials get a few steps, and only the best of them get more.
    batch_size = max(_BATCH_VALUES // problem.data.size, 1)
    first_round = _refined_trials(problem, starts, batch_size, _FIRST_STEPS)
    finalist_count = min(_MAX_FINALISTS, batch_size + _EXTRA_FINALISTS)
    finalists = first_round.positions[np.argsort(first_round.cost)[:finalist_count]]
    return _refined_trials(problem, finalists, batch_size, _LAST_STEPS)
