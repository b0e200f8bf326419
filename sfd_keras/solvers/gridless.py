"""The gridless search: add sources one at a time, then search again where the fit is in doubt.

Each source starts at a search point and is then refined, so the answer is not bound to a grid.
A fit is *in doubt* if its residual still shows a source, or if one of its sources is barely above
the noise. A *move* is a way to get from such a fit to another with the same number of sources. A
*scene* is one set of sources with its data, and a problem's *site* is its array, search region and
propagation.

Shapes: B scenes, S sources, T trial starts for each scene.
"""

from collections.abc import Callable

import numpy as np

from sfd_keras.acoustics.regions import DoaRegion
from sfd_keras.acoustics.units import energy, unit
from sfd_keras.models.gaussian import Fit, Problem, caches_last_answer
from sfd_keras.models.least_squares import RIDGE, identity
from sfd_keras.solvers import lobes
from sfd_keras.solvers.refine import (
    MEDIUM_TOLERANCE,
    ROUGH_TOLERANCE,
    ROUNDING_COST,
    TOLERANCE,
    refine,
)
from sfd_keras.solvers.scan import MONOPOLE_FREEDOM, false_alarm_threshold, scan

#: The false-alarm probability at which a peak in the residual puts a fit in doubt.
DOUBT_PROBABILITY = 0.05
#: The threshold for a weak source, which also puts a fit in doubt, as a multiple of such a peak.
DOUBT_WEAKNESS = 3.0
#: A fit that leaves no more than this share of the energy is exact, and never in doubt.
_EXACT_FIT_COST = 1e4 * ROUNDING_COST
#: A new fit must lower the residual by this share to count as another answer.
IMPROVEMENT = 1e-3
#: A trial replaces a fit if it lowers the residual by this smaller share.
_MIN_TRIAL_GAIN = IMPROVEMENT / 10
#: The moves are repeated at most this many times.
ROUNDS = 6
#: Of the trials in other grating lobes, this many of the best are refined in full.
_FINALISTS = 4
#: A lone source that leaves no more than this share of the energy is tried only in its other lobes.
_CLEAR_FIT_COST = 0.02

#: The number of fresh starts near the directions found so far, and also of those in any direction.
_RESTARTS = 3
#: A fresh start is drawn at least this many widths of the array from its centre. A start that lies
#: outside the region is then moved into the region.
_NEAREST_RESTART = 1
#: A fresh start is drawn at most this many widths of the array from its centre.
_FARTHEST_RESTART = 4
#: A start near a known direction has its random part shortened by this share.
_RESTART_SHRINKAGE = 0.7

#: A move takes a problem and its (B, S, 3) positions, and returns a rough fit of as many sources.
_Move = Callable[[Problem, np.ndarray], Fit]


def grow(problem: Problem, positions: np.ndarray, tolerance: float = ROUGH_TOLERANCE) -> Fit:
    """Return the fit with the best search point added, and all S + 1 sources refined together.

    Args:
        problem: The data of B scenes, and their site.
        positions: The (B, S, 3) sources so far, in m. S may be 0.
        tolerance: The refinement stops when a step promises less than this share of the residual.
    """
    best_point, _ = scan(problem, positions)
    start = np.concatenate([positions, best_point], axis=1)
    return refine(problem, start, tolerance)


def without_each(count: int) -> np.ndarray:
    """Return (S, S - 1) indices, of which row s lists every source but s.

    Args:
        count: S, the number of sources.
    """
    _, off_diagonal_columns = np.nonzero(~np.eye(count, dtype=bool))
    return off_diagonal_columns.reshape(count, count - 1)


@caches_last_answer
def rise_if_dropped(problem: Problem, positions: np.ndarray) -> np.ndarray:
    """Return the (B, S) rise in the residual's energy if each source in turn were dropped.

    The other sources keep their positions, and their amplitudes are fitted again.

    Args:
        problem: The data of B scenes, each at unit energy, and their site.
        positions: The (B, S, 3) sources in m.
    """
    green = problem.green(positions)
    adjoint = green.conj()
    gram = adjoint @ green.mT * (1 + RIDGE * identity(green.shape[2]))
    inverse = np.linalg.inv(gram)
    amplitudes = inverse @ (adjoint @ problem.data.mT)

    # In linear least squares, dropping term s raises the residual by |aₛ|² / (GᴴG)⁻¹ₛₛ.
    rise_by_bin = energy(amplitudes) / np.abs(inverse.diagonal(0, 2, 3))
    return rise_by_bin.sum(axis=1)


def _best_of(problem: Problem, starts: np.ndarray, regrow: bool) -> Fit:
    """Return each scene's best rough fit from several starts.

    Args:
        problem: The data of B scenes, and their site.
        starts: The (B, T, S, 3) positions in m. S may be 0 only with ``regrow``.
        regrow: Whether a source is added to each trial after it has been refined.
    """
    scenes, trials, count = starts.shape[:3]

    # Each trial becomes a scene of its own, so that all are refined at once.
    repeated = problem.scenes(np.repeat(np.arange(scenes), trials))
    positions = starts.reshape(scenes * trials, count, 3)
    if count:
        fit = refine(repeated, positions, ROUGH_TOLERANCE)
        positions = fit.positions
    if regrow:
        fit = grow(repeated, positions)

    best_trial = fit.cost.reshape(scenes, trials).argmin(axis=1)
    best_rows = best_trial + trials * np.arange(scenes)
    return Fit(fit.positions[best_rows], fit.cost[best_rows])


def prune(problem: Problem, positions: np.ndarray) -> Fit:
    """Return the best rough fit with one source dropped.

    Args:
        problem: The data of B scenes, and their site.
        positions: The (B, S, 3) sources in m, of which there are at least two.
    """
    starts = positions[:, without_each(positions.shape[1])]
    return _best_of(problem, starts, regrow=False)


def _swap(problem: Problem, positions: np.ndarray) -> Fit:
    """Drop each source in turn, search the residual for another, and return the best fit."""
    starts = positions[:, without_each(positions.shape[1])]
    return _best_of(problem, starts, regrow=True)


def _detour(problem: Problem, positions: np.ndarray) -> Fit:
    """Add a source, then drop one. The extra source lets the others leave a local minimum."""
    with_spare = grow(problem, positions, MEDIUM_TOLERANCE)
    return prune(problem, with_spare.positions)


def restarts(count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the random parts of T fresh starts, which are the same on every call.

    Args:
        count: S, the number of sources in each start.

    Returns:
        The (T, S, 1) ranges in widths of the array, the (T, S, 3) random rays, and a (T, 1, 1)
        factor: 1 where the rays are added to the directions found so far, and 0 where they are not.
    """
    rng = np.random.default_rng(0)
    keeps_direction = np.repeat([1.0, 0.0], _RESTARTS)[:, None, None]
    trials = len(keeps_direction)
    ranges = rng.uniform(_NEAREST_RESTART, _FARTHEST_RESTART, (trials, count, 1))
    rays = rng.normal(size=(trials, count, 3)) * (1 - _RESTART_SHRINKAGE * keeps_direction)
    return ranges, rays, keeps_direction


def _scatter(problem: Problem, positions: np.ndarray) -> Fit:
    """Start afresh at random ranges, in random directions and near those found so far."""
    array = problem.site.array
    ranges, random_rays, keeps_direction = restarts(positions.shape[1])
    known_rays = unit(positions - array.centre)[:, None]
    rays = unit(random_rays + keeps_direction * known_rays)
    starts = array.centre + array.aperture * ranges * rays
    return _best_of(problem, problem.site.to_front(starts), regrow=False)


def in_doubt(problem: Problem, fit: Fit) -> np.ndarray:
    """Return (B,) whether the residual shows a source, or a fitted one is barely above the noise.

    An exact fit is never in doubt.

    Args:
        problem: The data of B scenes, and their site.
        fit: Their refined sources, of which there is at least one.
    """
    chance_share = false_alarm_threshold(problem, fit.positions.shape[1], DOUBT_PROBABILITY)
    _, peak_share = scan(problem, fit.positions)
    shows_another = peak_share > chance_share
    weakest_gain = rise_if_dropped(problem, fit.positions).min(axis=1)
    has_weak_source = weakest_gain < DOUBT_WEAKNESS * chance_share * fit.cost
    return (shows_another | has_weak_source) & (fit.cost > _EXACT_FIT_COST)


def try_grating_lobes(problem: Problem, fit: Fit) -> Fit:
    """Return the best fit that is found by moving one source at a time to another lobe.

    Args:
        problem: The data of B scenes, and their site.
        fit: Their refined sources. It is not changed.
    """
    positions = fit.positions.copy()
    cost = fit.cost.copy()

    # A lone source sees all of its lobes in one round. Several sources move one in each round.
    rounds = 1 if positions.shape[1] == 1 else ROUNDS
    for row in range(len(cost)):
        scene = problem.scenes(np.array([row]))
        for _ in range(rounds):
            trials = lobes.fits_in_other_lobes(scene, positions[row])
            finalists = trials.positions[np.argsort(trials.cost)[:_FINALISTS]]
            repeated = scene.scenes(np.zeros(len(finalists), int))
            refined = refine(repeated, finalists)
            if refined.cost.min() >= cost[row] * (1 - _MIN_TRIAL_GAIN):
                break
            positions[row] = refined.positions[refined.cost.argmin()]
            cost[row] = refined.cost.min()
    return Fit(positions, cost)


def search_again(problem: Problem, fit: Fit) -> tuple[Fit, np.ndarray]:
    """Return the best fit found by replacing sources, and (B,) whether it is another answer.

    Args:
        problem: The data of B scenes, and their site.
        fit: Their refined sources, of which there is at least one. It is not changed.
    """
    in_best_lobes = try_grating_lobes(problem, fit) if lobes.has_grating_lobes(problem) else fit
    positions = in_best_lobes.positions.copy()
    cost = in_best_lobes.cost.copy()
    count = positions.shape[1]

    # A detour needs enough channels for one more source.
    moves: list[_Move] = [_swap]
    if MONOPOLE_FREEDOM * (count + 1) < problem.channels:
        moves.append(_detour)

    # A small array has few independent dimensions, so a wrong fit can leave a residual like noise.
    # Several sources around such an array are therefore searched for again, in doubt or not.
    is_crowded = count > 1 and isinstance(problem.site.region, DoaRegion)
    if is_crowded:
        moves.append(_scatter)

    # A lone source that explains nearly all the energy can only improve in another grating lobe.
    rows = np.flatnonzero((cost > _CLEAR_FIT_COST) | (count > 1))
    for _ in range(ROUNDS):
        if rows.size and not is_crowded:
            rows = rows[in_doubt(problem.scenes(rows), Fit(positions[rows], cost[rows]))]
        if not rows.size:
            break

        # Each move starts from the best fit so far.
        doubtful = problem.scenes(rows)
        cost_before = cost[rows]
        for move in moves:
            moved = move(doubtful, positions[rows])
            trial = refine(doubtful, moved.positions)
            is_better = trial.cost < cost[rows] * (1 - _MIN_TRIAL_GAIN)
            positions[rows[is_better]] = trial.positions[is_better]
            cost[rows[is_better]] = trial.cost[is_better]

        # Only the scenes that found another answer get a further round.
        rows = rows[cost[rows] < cost_before * (1 - IMPROVEMENT)]
        if not rows.size:
            break
    is_another_answer = cost < fit.cost * (1 - IMPROVEMENT)
    return Fit(positions, cost), is_another_answer


def polish(problem: Problem, start: np.ndarray) -> tuple[Fit, np.ndarray]:
    """Refine the positions from any method, and search again where the fit is in doubt.

    Args:
        problem: The data of B scenes, and their site.
        start: The (B, S, 3) positions in m.

    Returns:
        The fit, and (B,) whether searching again found another answer.
    """
    return search_again(problem, refine(problem, start))


def gridless(problem: Problem, sources: int) -> tuple[Fit, np.ndarray]:
    """Find a stated number of sources without any starting positions.

    Args:
        problem: The data of B scenes, and their site.
        sources: S, the number of sources in each scene.

    Returns:
        The fit, and (B,) whether searching again found another answer.
    """
    fit = Fit.empty(len(problem.data))
    for count in range(1, sources + 1):
        # Every fit but the last is only the start of the next.
        tolerance = TOLERANCE if count == sources else ROUGH_TOLERANCE
        fit = grow(problem, fit.positions, tolerance)
    return search_again(problem, fit)
