"""Choosing each source's multipole order, and the count with it, on microphones left out.

A directional source passes for several monopoles, and a shift of its centre for a higher order. So
each source and each order must earn its place, and the lowest order that will do is taken.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import combinations
from typing import NamedTuple

import numpy as np

from sfd_keras.acoustics import multipoles
from sfd_keras.acoustics.bearings import stretched
from sfd_keras.acoustics.multipoles import highest_order
from sfd_keras.acoustics.regions import extent
from sfd_keras.acoustics.units import energy, unit
from sfd_keras.models.gaussian import Problem
from sfd_keras.models.least_squares import position_covariance
from sfd_keras.models.multipoles import MultipoleModel
from sfd_keras.solvers.count import DYNAMIC_RANGE, LEAST_SHARE, LEAST_SHARE_AVERAGED
from sfd_keras.solvers.refine import EXACT, ROUGH, TOLERANCE, descend
from sfd_keras.solvers.scan import grid_for
from sfd_keras.solvers.solution import Solution, complete


@dataclass(frozen=True)
class DirectivityTuning:
    """Prices are in nats of one snapshot's likelihood at the microphones left out."""

    source: float = 17.0
    orders: tuple[float, ...] = (0.0, 6.0, 9.0, 12.0)  #: of a source, by its order
    near: float = 3.2  #: two sources within so many radians may be one
    #: Within so many radians, a pair costs this much more: of monopoles, and of any others.
    touching: float = 2.4
    pair: tuple[float, float] = (4.0, 30.0)
    told_apart: float = 4.0  #: by which each further monopole predicts better, if it is real
    coincident: float = 1.0  #: within so many radians, two of them are a dipole in disguise
    cancelling: float = 0.7  #: and so are two whose sound at the array is this nearly opposite
    local: float = 0.7  #: a source with this share of its energy at one microphone mends a fault
    finalists: int = 150  #: search points at which the first order is tried
    poor: float = 0.05  #: monopoles that leave this share of the energy may have missed a dipole
    hopeless: float = 0.5  #: multipoles that miss this share only mimic some other fault
    most: int = 8  #: sources in a search
    ahead: int = 4  #: so many are added beyond the best fit, while it misses
    unexplained: float = 0.15  #: this share of the energy
    bins: int = 12  #: a band is searched at so many,
    columns: int = 4  #: with so many columns in each, or one for each source
    tried: int = 2  #: so many changes of order are refined at a time, the likeliest first


TUNING = DirectivityTuning()


class Multipoles(NamedTuple):
    """Sources with their orders."""

    positions: np.ndarray  #: (S, 3) in m
    orders: tuple[int, ...]
    score: float  #: lower is better
    missed: float  #: the share of the energy, at microphones left out


def _changed(orders: tuple[int, ...], index: int, order: int) -> tuple[int, ...]:
    return (*orders[:index], order, *orders[index + 1 :])


def _without(fit: Multipoles, index: int) -> Multipoles:
    orders = (*fit.orders[:index], *fit.orders[index + 1 :])
    return Multipoles(np.delete(fit.positions, index, axis=0), orders, np.inf, 1.0)


class _OrderSearch:
    """Local moves between the fits of one scene, with orders up to ``most``."""

    def __init__(self, problem: Problem, most: int) -> None:
        self.problem, self.most = problem, most
        is_exact = problem.data.shape[1:3] == (1, 1)
        self.floor = LEAST_SHARE if is_exact else LEAST_SHARE_AVERAGED
        power = energy(problem.data, (0, 2, 3))
        self.k = np.average(problem.wavenumbers, weights=power)
        # Most trials change one source, so what is known of the others is kept, by their centres.
        self._allowed: dict[bytes, int] = {}
        self._waves: dict[tuple[bytes, int], np.ndarray] = {}

    def allowed(self, centre: np.ndarray) -> int:
        if (key := centre.tobytes()) not in self._allowed:
            self._allowed[key] = highest_order(centre, self.problem.site.microphones, self.most)
        return self._allowed[key]

    def _waves_of(self, centre: np.ndarray, order: int) -> np.ndarray:
        if (key := (centre.tobytes(), order)) not in self._waves:
            self._waves[key] = MultipoleModel(self.problem, (order,)).waves(centre[None])
        return self._waves[key]

    def scored(self, positions: np.ndarray, orders: tuple[int, ...]) -> Multipoles:
        channels, missed = self.problem.channels, 1.0
        if sum((order + 1) ** 2 + 1.5 for order in orders) > 0.7 * channels:
            return Multipoles(positions, orders, np.inf, 1.0)
        if orders:
            waves = np.concatenate(list(map(self._waves_of, positions, orders)), axis=1)
            missed = MultipoleModel(self.problem, orders).held_out(waves)
        price = TUNING.source * len(orders) + sum(TUNING.orders[order] for order in orders)
        for first, second in self.pairs_within(positions, TUNING.touching):
            price += TUNING.pair[bool(orders[first] or orders[second])]
        score = channels * float(np.log(missed + self.floor)) + price
        return Multipoles(positions, orders, score, missed)

    def refined(self, start: np.ndarray, orders: tuple[int, ...]) -> Multipoles:
        if orders:
            model = MultipoleModel(self.problem, orders)
            start = descend(model, start[None], (ROUGH, EXACT), 15).fit.positions[0]
        return self.scored(start, orders)

    def reordered(self, fit: Multipoles) -> list[Multipoles]:
        """With one source's order changed and nothing moved, the best first."""
        trials = [
            self.scored(fit.positions, _changed(fit.orders, index, order))
            for index, own in enumerate(fit.orders)
            for order in (own - 1, own + 1, own + 2)
            if 0 <= order <= self.allowed(fit.positions[index])
        ]
        return sorted(trials, key=lambda each: each.score)

    def has_better_order(self, monopoles: Multipoles) -> bool:
        """Return whether some monopole nearly earns the price of a higher order where it stands."""
        if not (monopoles.orders and _residual_shows_a_pattern(self.problem, monopoles.positions)):
            return False
        highest_score = monopoles.score + TUNING.orders[1] / 2
        return any(each.score < highest_score for each in self.reordered(monopoles))

    def pairs_within(self, positions: np.ndarray, radians: float) -> list[tuple[int, int]]:
        """The closest first."""
        gaps = self.k * np.linalg.norm(positions[:, None] - positions, axis=2)
        pairs = [pair for pair in combinations(range(len(gaps)), 2) if gaps[pair] < radians]
        return sorted(pairs, key=lambda pair: gaps[pair])

    def merged(self, fit: Multipoles) -> Iterator[Multipoles]:
        """With the closest pairs as one source."""
        for first, second in self.pairs_within(fit.positions, TUNING.near)[: TUNING.tried]:
            positions = np.delete(fit.positions, second, axis=0)
            positions[first] = fit.positions[[first, second]].mean(axis=0)
            own, allowed = (
                max(fit.orders[first], fit.orders[second]),
                self.allowed(positions[first]),
            )
            for order in range(min(max(own, 1), allowed), min(own + 2, allowed) + 1):
                orders = _changed(fit.orders, first, order)
                yield self.refined(positions, (*orders[:second], *orders[second + 1 :]))

    def dropped(self, fit: Multipoles) -> Multipoles:
        """Without the source that is missed least."""
        trials = (self.scored(*_without(fit, index)[:2]) for index in range(len(fit.orders)))
        return self.refined(*min(trials, key=lambda each: each.score)[:2])

    def proposed(self, fit: Multipoles) -> np.ndarray:
        """(3,) where the first order's four waves take most of the residual.

        A dipole's plain beam has a null where it is, so that only picks the finalists.
        """
        problem, known = self.problem, self.problem.data[0, :, :0]
        if fit.orders:
            known = np.linalg.qr(MultipoleModel(problem, fit.orders).waves(fit.positions).mT)[0].mT
        residual = problem.data[0] - problem.data[0] @ known.conj().mT @ known
        grid, bins = grid_for(problem)
        rows = unit(residual[bins].ravel()).reshape(1, *residual[bins].shape)
        beams = np.concatenate([each[0] for _, _, each in grid.scores(rows, rows[:, :, :0])])
        points = grid.points[np.argsort(-beams)[: max(TUNING.finalists // len(residual), 20)]]
        site = problem.site
        waves = multipoles.waves(site.propagation, points, site.microphones, problem.wavenumbers, 1)
        waves = problem.background.whiten(waves.swapaxes(0, 1))
        load = 1e-2 * energy(waves)[..., None] * np.eye(4)
        waves = waves - waves @ known.conj().mT @ known
        heard = waves.conj() @ residual.mT
        taken = heard.conj() * np.linalg.solve(
            waves.conj() @ waves.mT + load + 1e-300 * np.eye(4), heard
        )
        return points[taken.real.sum(axis=(1, 2, 3)).argmax()]

    def grown(self, fit: Multipoles) -> Multipoles:
        """With another source, of the first order."""
        start = self.proposed(fit)
        orders = (*fit.orders, min(self.allowed(start), 1))
        return self.refined(np.vstack([fit.positions, start]), orders)

    def replaced(self, fit: Multipoles) -> Iterator[Multipoles]:
        """With each source of a high order sought anew, since it may sit beside its true centre."""
        for index in np.flatnonzero(np.array(fit.orders) > 1).tolist():
            yield self.grown(_without(fit, index))

    def spurious(self, fit: Multipoles) -> int | None:
        """The index of a source that is too faint to count, or that only mends one channel."""
        model = MultipoleModel(self.problem, fit.orders)
        received = energy(model.received(model.waves(fit.positions)), (1, 2))
        totals = received.sum(axis=1)
        is_spurious = (totals < DYNAMIC_RANGE * totals.max()) | (
            received.max(axis=1) > TUNING.local * totals
        )
        return int(is_spurious.argmax()) if is_spurious.any() else None

    def improved(self, fit: Multipoles, may_merge: bool, may_drop: bool) -> Multipoles:
        """The fit that no single move betters."""
        while fit.orders:
            if may_drop and (index := self.spurious(fit)) is not None:
                fit = self.refined(*_without(fit, index)[:2])
                continue
            changes = self.reordered(fit)[: TUNING.tried]
            # A lower order may fit as well only once the centre has moved.
            changes += [
                fit._replace(orders=_changed(fit.orders, index, order - 1))
                for index, order in enumerate(fit.orders)
                if order
            ]
            trials = [self.refined(fit.positions, own) for own in {each.orders for each in changes}]
            if may_merge:
                trials += self.merged(fit)
            if may_drop:
                trials += [each for each in self.replaced(fit) if self.spurious(each) is None]
                trials.append(self.dropped(fit))
            best = min(trials, key=lambda each: each.score, default=fit)
            if not best.score < fit.score - 0.1:  # both are infinite if the channels are too few
                break
            fit = best
        return fit

    def greedy(self, count: int | None) -> Multipoles:
        """From no start: ``count`` sources, or as many as are worth their price."""
        fits = [self.scored(np.zeros((0, 3)), ())]
        while len(fits) <= (count or TUNING.most):
            fit = self.grown(fits[-1])
            if self.pairs_within(
                fit.positions, TUNING.near
            ):  # the last may only patch an order that is too low
                patched = self.improved(fit, True, False)
                if len(patched.orders) < len(fit.orders) and patched.score < fits[-1].score - 0.1:
                    fits[-1] = patched
                    continue
            fits.append(fit)
            # Of many equal sources the first few each gain little, so it looks farther ahead then.
            best = int(np.argmin([each.score for each in fits]))
            ahead = TUNING.ahead if fits[best].missed > TUNING.unexplained else 1
            if count is None and len(fits) > best + ahead:
                break
        if count:
            return self.improved(fits[-1], False, False)
        # Its order may still fall, so one more than is best so far gets its chance.
        size = min(int(np.argmin([each.score for each in fits])) + 1, len(fits) - 1)
        return self.improved(fits[size], True, True)


def _thinned(problem: Problem, sources: int) -> Problem:
    """The problem at its strongest bin in each part of the band, and at its strongest columns."""
    count, columns = len(problem.wavenumbers), max(TUNING.columns, sources)
    if count <= TUNING.bins and problem.data.shape[2] <= columns:
        return problem
    power = energy(problem.data, (0, 2, 3))
    parts = np.array_split(np.arange(count), min(count, TUNING.bins))
    return problem.at(np.array([part[power[part].argmax()] for part in parts]), columns)


def _residual_shows_a_pattern(problem: Problem, positions: np.ndarray) -> bool:
    """Return whether (S, 3) monopoles leave sound that one source's higher waves would explain.

    Akaike's criterion is a quick stand-in for leaving microphones out (Stone, J. R. Stat. Soc. B
    39, 1977): each further wave must remove twice the share that it would remove of mere noise.
    It asks less than an order's price does, so it only spares searches that would find nothing.
    """
    site = problem.site
    waves = multipoles.waves(site.propagation, positions, site.microphones, problem.wavenumbers, 2)
    waves = problem.background.whiten(waves.swapaxes(0, 1))  # (S, F, 9, M)

    # Take the monopoles out of the data and out of the higher waves.
    monopoles = np.linalg.qr(waves[:, :, 0].transpose(1, 2, 0))[0]  # (F, M, S)
    residual = problem.data[0] - problem.data[0] @ monopoles.conj() @ monopoles.mT
    higher = waves[:, :, 1:] - waves[:, :, 1:] @ monopoles.conj() @ monopoles.mT

    # Add each source's higher waves one after another, and see how much they remove.
    added = np.linalg.qr(higher.mT)[0]  # (S, F, M, 8)
    removed = energy(residual @ added.conj(), (1, 2)).cumsum(axis=1)
    wave_counts = np.array([3, 8])  # up to the first order, and up to the second
    removed_of_noise = energy(residual, None) * wave_counts / problem.channels
    return bool((removed[:, wave_counts - 1] > 2 * removed_of_noise).any())


def choose_orders(
    problem: Problem, start: np.ndarray, most: int, count: int | None, may_search: bool = True
) -> Multipoles | None:
    """The best multipoles for a scene that (S, 3) monopoles were fitted to; None if those will do.

    A ``count`` is kept. Unless it ``may_search``, sources are only reordered and merged.
    """
    site = problem.site
    if not (most and site.propagation.is_smooth and problem.channels >= 12):
        return None
    search = _OrderSearch(_thinned(problem, len(start)), most)
    plain = search.scored(start, (0,) * len(start))
    may_merge = count is None and bool(search.pairs_within(start, TUNING.near))
    is_poor = may_search and plain.missed > TUNING.poor
    if not (may_merge or is_poor or search.has_better_order(plain)):
        return None
    if len(start) and not any(search.allowed(each) for each in start):
        return None
    fits = [search.greedy(count)] if may_search else []
    if not may_search or len(start) <= 3 or count:
        fits.append(search.improved(plain, count is None, may_search and count is None))
    best = min(fits, key=lambda each: each.score)
    if not any(best.orders) or best.score > plain.score or best.missed > TUNING.hopeless:
        return None
    lead = problem.channels * np.log((best.missed + search.floor) / (plain.missed + search.floor))
    lead -= TUNING.told_apart * (len(start) - len(best.orders))
    if (
        lead > 0
        and len(start) > len(best.orders)
        and not search.pairs_within(start, TUNING.coincident)
    ):
        return None  # monopoles that the data tell apart stay so, whatever their price
    model = MultipoleModel(search.problem, best.orders)
    positions = descend(model, best.positions[None], (100 * TOLERANCE, EXACT)).fit.positions[0]
    return best._replace(positions=site.to_front(positions))


def orders_at(problem: Problem, positions: np.ndarray, most: int) -> Multipoles:
    """The best orders, up to ``most``, for (S, 3) sources whose places are known otherwise."""
    search = _OrderSearch(_thinned(problem, len(positions)), most)
    fit = search.scored(positions, (0,) * len(positions))
    while problem.site.propagation.is_smooth and (changes := search.reordered(fit)):
        if changes[0].score >= fit.score:
            break
        fit = changes[0]
    return fit


def with_patterns(problem: Problem, positions: np.ndarray, orders: tuple[int, ...]) -> Problem:
    """The problem at a site that knows the patterns of (S, 3) sources of those orders."""
    patterns = MultipoleModel(problem, orders).patterns(positions)
    return replace(problem, site=replace(problem.site, patterns=patterns))


def with_dipoles(solution: Solution) -> Solution:
    """One scene's solution, with each pair that is a dipole in disguise as one source.

    Such a pair is coincident at the frequencies at which it sounds. Where other sources are no
    points, the orders' scores hardly show it.
    """
    positions, problem = solution.positions[0], solution.problem
    orders, kept = problem.site.orders(positions), np.ones(len(positions), bool)
    signals, green = solution.amplitudes[0].mT, unit(solution.green[0])
    joined = positions.copy()
    for first, second in combinations(range(len(positions)), 2):
        # The two fields are nearly one even in the highest bin, and their signals are opposite.
        alike = np.vecdot(green[:, first], green[:, second])
        cross = (np.vecdot(signals[:, first], signals[:, second]) * alike).real
        sizes = np.sqrt(energy(signals[:, first]) * energy(signals[:, second])) + 1e-300
        weights = energy(
            signals[:, [first, second]].mT @ solution.green[0][:, [first, second]], (1, 2)
        )
        cancels = (
            min(abs(alike[-1]), -(cross / sizes) @ weights / weights.sum()) > TUNING.cancelling
        )
        if (
            cancels
            and kept[first]
            and kept[second]
            and highest_order(positions[first], problem.site.microphones)
        ):
            joined[first], kept[second] = positions[[first, second]].mean(axis=0), False
            orders[first] = max(orders[first], orders[second], 1)
    if kept.all():
        return solution
    plain = replace(problem, site=replace(problem.site, patterns={}))
    return directional_solution(
        plain, Multipoles(joined[kept], tuple(orders[kept].tolist()), 0.0, 0.0)
    )


def directional_solution(problem: Problem, found: Multipoles) -> Solution:
    """One scene's solution. Its error bars allow for the patterns' being unknown too."""
    solution = complete(with_patterns(problem, *found[:2]), found.positions[None])
    positions, site = solution.positions, solution.problem.site
    orders = tuple(site.orders(positions[0]).tolist())
    # The patterns took up some of the noise, which the residual then lacks.
    spare = problem.channels - 2.5 * len(orders)
    spent = sum((order + 1) ** 2 - 1 for order in orders)
    variance = solution.variance * spare / max(spare - spent, 1)
    thinned = _thinned(problem, len(orders))
    share = (thinned.size[0] / problem.size[0]) ** 2
    curvature = MultipoleModel(thinned, orders).linearize(positions).curvature
    covariance = position_covariance(share * curvature, variance, extent(site.region))
    return replace(solution, covariance=stretched(site, positions, covariance), variance=variance)
