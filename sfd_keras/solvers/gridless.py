"""The gridless search: add sources one at a time, then search again where the fit is in doubt."""

from collections.abc import Callable

import numpy as np

from sfd_keras.acoustics.regions import DoaRegion
from sfd_keras.acoustics.units import energy, unit
from sfd_keras.models.gaussian import Fit, Problem, remembered
from sfd_keras.models.least_squares import RIDGE, identity
from sfd_keras.solvers import lobes
from sfd_keras.solvers.refine import EXACT, ROUGH, TOLERANCE, refine
from sfd_keras.solvers.scan import false_alarm_threshold, scan

#: A fit is in doubt if its residual has a peak that noise gives less often than this,
DOUBT_PROBABILITY = 0.05
#: or if a source is worth less than this many of such peaks.
DOUBT_WEAKNESS = 3.0
#: A new fit must lower the residual by this share to count as another answer.
IMPROVEMENT = 1e-3
ROUNDS = 6
_FINALISTS, _RESTARTS, _CLEAR = 4, 3, 0.02


def grow(problem: Problem, positions: np.ndarray, tolerance: float = ROUGH) -> Fit:
    """Add the best search point to (B, S, 3) positions, and refine all S + 1 together."""
    start = np.concatenate([positions, scan(problem, positions)[0]], axis=1)
    return refine(problem, start, tolerance)


def without_each(count: int) -> np.ndarray:
    """(S, S - 1) indices whose row s leaves s out."""
    return np.nonzero(~np.eye(count, dtype=bool))[1].reshape(count, count - 1)


@remembered
def worth(problem: Problem, positions: np.ndarray) -> np.ndarray:
    """(B, S) rise in the residual if each source were dropped and the others stayed put."""
    green = problem.green(positions)
    adjoint = green.conj()
    inverse = np.linalg.inv(adjoint @ green.mT * (1 + RIDGE * identity(green.shape[2])))
    amplitudes = inverse @ (adjoint @ problem.data.mT)
    return (energy(amplitudes) / np.abs(inverse.diagonal(0, 2, 3))).sum(axis=1)


def _best_of(problem: Problem, starts: np.ndarray, regrow: bool) -> Fit:
    """Each scene's best rough fit from (B, T, S, 3) starts, grown by a source if ``regrow``."""
    scenes, trials, count = starts.shape[:3]
    repeated = problem.scenes(np.repeat(np.arange(scenes), trials))
    flat = starts.reshape(scenes * trials, count, 3)
    if count:
        fit = refine(repeated, flat, ROUGH)
        flat = fit.positions
    if regrow:
        fit = grow(repeated, flat)
    best = fit.cost.reshape(scenes, trials).argmin(axis=1) + trials * np.arange(scenes)
    return Fit(fit.positions[best], fit.cost[best])


def prune(problem: Problem, positions: np.ndarray) -> Fit:
    """The best rough fit with one of (B, S, 3) sources dropped, for S of 2 or more."""
    return _best_of(problem, positions[:, without_each(positions.shape[1])], regrow=False)


def _swap(problem: Problem, positions: np.ndarray) -> Fit:
    """Drop each source in turn, and search the residual for another."""
    return _best_of(problem, positions[:, without_each(positions.shape[1])], regrow=True)


def _detour(problem: Problem, positions: np.ndarray) -> Fit:
    """Add a source, and drop one. The spare lets the others slide out of a false minimum."""
    return prune(problem, grow(problem, positions, ROUGH / 10).positions)


def restarts(count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """T fresh starts: (T, S, 1) ranges in apertures, (T, S, 3) rays, and (T, 1, 1) which of them
    are added to the directions found so far."""
    rng, kept = np.random.default_rng(0), np.repeat([1.0, 0.0], _RESTARTS)[:, None, None]
    ranges = rng.uniform(1, 4, (len(kept), count, 1))
    return ranges, rng.normal(size=(len(kept), count, 3)) * (1 - 0.7 * kept), kept


def _scatter(problem: Problem, positions: np.ndarray) -> Fit:
    """Start afresh, from random places and from these directions at random ranges."""
    array, (ranges, rays, kept) = problem.site.array, restarts(positions.shape[1])
    rays = unit(rays + kept * unit(positions - array.centre)[:, None])
    starts = array.centre + array.aperture * ranges * rays
    return _best_of(problem, problem.site.to_front(starts), regrow=False)


def in_doubt(problem: Problem, fit: Fit) -> np.ndarray:
    """(B,) whether the residual shows a source, or a fitted source is barely above the noise."""
    chance = false_alarm_threshold(problem, fit.positions.shape[1], DOUBT_PROBABILITY)
    shows = scan(problem, fit.positions)[1] > chance
    weak = worth(problem, fit.positions).min(axis=1) < DOUBT_WEAKNESS * chance * fit.cost
    return (shows | weak) & (fit.cost > 1e4 * EXACT)


def try_grating_lobes(problem: Problem, fit: Fit) -> Fit:
    """The best fit found by moving one source at a time to another lobe."""
    positions, cost = fit.positions.copy(), fit.cost.copy()
    for row in range(len(cost)):
        scene = problem.scenes(np.array([row]))
        for _ in range(1 if positions.shape[1] == 1 else ROUNDS):
            tried = lobes.trials(scene, positions[row])
            best = tried.positions[np.argsort(tried.cost)[:_FINALISTS]]
            finer = refine(scene.scenes(np.zeros(len(best), int)), best)
            if finer.cost.min() >= cost[row] * (1 - IMPROVEMENT / 10):
                break
            positions[row], cost[row] = finer.positions[finer.cost.argmin()], finer.cost.min()
    return Fit(positions, cost)


def search_again(problem: Problem, fit: Fit) -> tuple[Fit, np.ndarray]:
    """The best fit found by trading sources, and (B,) whether it is another than ``fit``."""
    first = try_grating_lobes(problem, fit) if lobes.aliases(problem) else fit
    positions, cost = first.positions.copy(), first.cost.copy()
    count = positions.shape[1]
    moves: tuple[Callable[[Problem, np.ndarray], Fit], ...]
    moves = (_swap, _detour) if 2.5 * (count + 1) < problem.channels else (_swap,)
    # A small array hears few independent fields, so a false fit can leave a residual of noise.
    is_crowded = count > 1 and isinstance(problem.site.region, DoaRegion)
    moves += (_scatter,) * is_crowded
    # A lone source that explains nearly all can be bettered only by another of its lobes.
    rows = np.flatnonzero((cost > _CLEAR) | (count > 1))
    for _ in range(ROUNDS):
        if rows.size and not is_crowded:
            rows = rows[in_doubt(problem.scenes(rows), Fit(positions[rows], cost[rows]))]
        if not rows.size:
            break
        doubtful, before = problem.scenes(rows), cost[rows]
        for move in moves:
            trial = refine(doubtful, move(doubtful, positions[rows]).positions)
            better = trial.cost < cost[rows] * (1 - IMPROVEMENT / 10)
            positions[rows[better]], cost[rows[better]] = (
                trial.positions[better],
                trial.cost[better],
            )
        rows = rows[cost[rows] < before * (1 - IMPROVEMENT)]
        if not rows.size:
            break
    return Fit(positions, cost), cost < fit.cost * (1 - IMPROVEMENT)


def polish(problem: Problem, start: np.ndarray) -> tuple[Fit, np.ndarray]:
    """Refine (B, S, 3) positions from any method, then ``search_again``."""
    return search_again(problem, refine(problem, start))


def gridless(problem: Problem, sources: int) -> tuple[Fit, np.ndarray]:
    """The fit of ``sources`` sources from no start, and (B,) whether searching again changed it."""
    fit = Fit.empty(len(problem.data))
    for count in range(1, sources + 1):
        fit = grow(problem, fit.positions, TOLERANCE if count == sources else ROUGH)
    return search_again(problem, fit)
