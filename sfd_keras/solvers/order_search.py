"""The local search over multipoles: their number, their orders and their centres.

A source of *order* n is a sum of (n + 1)² outgoing spherical waves, and order 0 is a monopole.
A fit's *miss* is the share of the energy that it fails to predict at microphones left out in turn.
Its *score* is that miss in nats, plus a penalty, or *price*, for each source and each order, so a
lower score is better. A distance *in radians* is one in m times the data's mean wavenumber.
``directivity`` decides when this search is run, and whether its answer is taken.

Shapes: F frequency bins, K columns (snapshots or scaled eigenvectors), M microphones, S sources,
N points, L waves.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np

from sfd_keras.acoustics import multipoles
from sfd_keras.acoustics.multipoles import highest_order
from sfd_keras.acoustics.units import energy, unit
from sfd_keras.models.gaussian import Problem
from sfd_keras.models.multipoles import MultipoleModel
from sfd_keras.solvers.count import DYNAMIC_RANGE, min_gain
from sfd_keras.solvers.refine import ROUGH_TOLERANCE, descend
from sfd_keras.solvers.scan import POSITION_FREEDOM, grid_for


@dataclass(frozen=True)
class DirectivityTuning:
    """The tuned constants for multipoles.

    Prices are in nats of one snapshot's likelihood at the microphones that are left out.
    """

    #: The price of each source.
    source_price: float = 17.0
    #: The further price of a source, by its order.
    order_prices: tuple[float, ...] = (0.0, 6.0, 9.0, 12.0)
    #: The distance in radians within which merging two sources is tried.
    near_radians: float = 3.2
    #: The distance in radians within which two sources touch. Such a pair has a further price.
    touching_radians: float = 2.4
    #: The price of two monopoles that touch.
    monopole_pair_price: float = 4.0
    #: The price of any other two sources that touch.
    multipole_pair_price: float = 30.0
    #: Monopoles are kept if each further one predicts better than the multipoles by this many nats.
    told_apart_nats: float = 4.0
    #: The distance in radians within which two monopoles are never kept in place of a multipole.
    coincident_radians: float = 1.0
    #: The threshold for merging two sources into a dipole. It applies both to their fields'
    #: correlation and to minus the correlation of their sounds at the array.
    cancelling_correlation: float = 0.7
    #: The limit on a source's share of energy at one microphone. Above it, it only fits a faulty
    #: channel.
    max_channel_share: float = 0.7
    #: A new source is tried at this many search points, divided by the number of bins.
    finalists: int = 150
    #: The threshold on the monopoles' miss above which multipoles are searched for without any
    #: other sign of them, if a search is allowed.
    poor_miss: float = 0.05
    #: The limit on the multipoles' miss. Above it they are rejected, as fitting some other fault.
    hopeless_miss: float = 0.5
    #: A search with no stated count stops at this many sources.
    max_sources: int = 8
    #: This many sources are added beyond the best fit, while that fit misses much.
    look_ahead: int = 4
    #: The threshold on the miss above which that look-ahead is used.
    look_ahead_miss: float = 0.15
    #: A band is searched at no more than this many bins.
    max_bins: int = 12
    #: A search uses this many columns of each bin, or one for each source if that is more.
    columns: int = 4
    #: This many of the likeliest changes of order, and of the closest pairs, are refined at a time.
    trials: int = 2


TUNING = DirectivityTuning()

#: A fit's unknowns may use up at most this share of the channels' degrees of freedom.
_MAX_USED_SHARE = 0.7
#: A trial is refined for at most this many steps.
_TRIAL_ITERATIONS = 15
#: A trial replaces a fit if it lowers the score by more than this many nats.
_MIN_GAIN_NATS = 0.1
#: A new source is tried at no fewer search points than this, however many bins there are.
_MIN_FINALISTS = 20
#: A source of the first order has this many waves: a monopole and three dipoles.
_FIRST_ORDER_WAVES = 4
#: The diagonal loading of each wave of a proposed source, relative to that wave's energy.
_PROPOSAL_LOAD = 1e-2


class Multipoles(NamedTuple):
    """The sources of one scene, with their orders."""

    positions: np.ndarray  #: (S, 3) their centres in m.
    orders: tuple[int, ...]  #: Each source's order.
    score: float  #: In nats, with the prices. Lower is better.
    missed: float  #: The share of the energy that is not predicted at microphones left out.


def best_scored(fits: Iterable[Multipoles]) -> Multipoles:
    """Return the fit with the lowest score, or the first of several that tie.

    Args:
        fits: At least one fit of the same scene.
    """
    return min(fits, key=lambda fit: fit.score)


def _best_index(fits: list[Multipoles]) -> int:
    """Return the index of the fit with the lowest score."""
    return int(np.argmin([fit.score for fit in fits]))


def _with_order(orders: tuple[int, ...], index: int, order: int) -> tuple[int, ...]:
    """Return the orders with that of one source changed."""
    return (*orders[:index], order, *orders[index + 1 :])


def _without_source(fit: Multipoles, index: int) -> Multipoles:
    """Return a fit's other sources, which are not yet scored."""
    positions = np.delete(fit.positions, index, axis=0)
    orders = (*fit.orders[:index], *fit.orders[index + 1 :])
    return Multipoles(positions, orders, np.inf, 1.0)


class OrderSearch:
    """The moves between the multipole fits of one scene."""

    def __init__(self, problem: Problem, max_order: int) -> None:
        """Prepare a search.

        Args:
            problem: One scene's data, and its site.
            max_order: The highest order that any source may have.
        """
        self.problem = problem
        self.max_order = max_order
        #: This is added to each miss, so that a gain too small to be a source does not count.
        self.miss_floor = min_gain(problem)
        power = energy(problem.data, (0, 2, 3))
        #: The data's mean wavenumber in rad/m, weighted by their energy.
        self.k = np.average(problem.wavenumbers, weights=power)

        # Most trials change one source, so the others' results are cached, keyed by their centres.
        self._allowed_orders: dict[bytes, int] = {}
        self._waves: dict[tuple[bytes, int], np.ndarray] = {}

    def allowed_order(self, centre: np.ndarray) -> int:
        """Return the highest order that the microphones can resolve for a source.

        Args:
            centre: The source's (3,) position in m.
        """
        key = centre.tobytes()
        if key not in self._allowed_orders:
            microphones = self.problem.site.microphones
            self._allowed_orders[key] = highest_order(centre, microphones, self.max_order)
        return self._allowed_orders[key]

    def _waves_of(self, centre: np.ndarray, order: int) -> np.ndarray:
        """Return the whitened (F, L, M) waves of one source at a (3,) centre."""
        key = (centre.tobytes(), order)
        if key not in self._waves:
            self._waves[key] = MultipoleModel(self.problem, (order,)).waves(centre[None])
        return self._waves[key]

    def pairs_within(self, positions: np.ndarray, radians: float) -> list[tuple[int, int]]:
        """Return the indices of each two sources that are close together, the closest first.

        Args:
            positions: The (S, 3) sources in m.
            radians: The distance below which two sources are close.
        """
        gaps = self.k * np.linalg.norm(positions[:, None] - positions, axis=2)
        pairs = [pair for pair in combinations(range(len(gaps)), 2) if gaps[pair] < radians]
        return sorted(pairs, key=lambda pair: gaps[pair])

    def _price(self, positions: np.ndarray, orders: tuple[int, ...]) -> float:
        """Return the nats that (S, 3) sources of some orders must gain to be worth fitting."""
        order_price = sum(TUNING.order_prices[order] for order in orders)
        price = TUNING.source_price * len(orders) + order_price
        for first, second in self.pairs_within(positions, TUNING.touching_radians):
            has_multipole = orders[first] or orders[second]
            price += TUNING.multipole_pair_price if has_multipole else TUNING.monopole_pair_price
        return price

    def scored(self, positions: np.ndarray, orders: tuple[int, ...]) -> Multipoles:
        """Return some sources with their score, which is infinite if the channels are too few.

        Args:
            positions: The (S, 3) centres in m, which are not moved. S may be 0.
            orders: Each source's order.
        """
        channels = self.problem.channels
        unknowns = sum((order + 1) ** 2 + POSITION_FREEDOM for order in orders)
        if unknowns > _MAX_USED_SHARE * channels:
            return Multipoles(positions, orders, np.inf, 1.0)

        # With no source, all of the energy is missed.
        missed = 1.0
        if orders:
            waves_by_source = list(map(self._waves_of, positions, orders))
            waves = np.concatenate(waves_by_source, axis=1)
            missed = MultipoleModel(self.problem, orders).held_out(waves)

        # In Gaussian noise of unknown power, minus the log-likelihood is M log(residual).
        miss_nats = channels * float(np.log(missed + self.miss_floor))
        return Multipoles(positions, orders, miss_nats + self._price(positions, orders), missed)

    def _refined(self, start: np.ndarray, orders: tuple[int, ...]) -> Multipoles:
        """Return sources of some orders, roughly refined from an (S, 3) start and scored."""
        positions = start
        if orders:
            model = MultipoleModel(self.problem, orders)
            positions = descend(
                model, start[None], ROUGH_TOLERANCE, _TRIAL_ITERATIONS
            ).fit.positions[0]
        return self.scored(positions, orders)

    def reordered(self, fit: Multipoles) -> list[Multipoles]:
        """Return the fits in which one source has another order and none has moved, the best first.

        Args:
            fit: The fit to change. An order may fall by one, or rise by one or two.
        """
        trials = []
        for index, order in enumerate(fit.orders):
            for new_order in (order - 1, order + 1, order + 2):
                if 0 <= new_order <= self.allowed_order(fit.positions[index]):
                    orders = _with_order(fit.orders, index, new_order)
                    trials.append(self.scored(fit.positions, orders))
        return sorted(trials, key=lambda trial: trial.score)

    def _reordered_and_refined(self, fit: Multipoles) -> list[Multipoles]:
        """Return the refined fits for the likeliest changes of one source's order."""
        changes = [trial.orders for trial in self.reordered(fit)[: TUNING.trials]]

        # A lower order may fit as well only once the centre has moved, so each is always tried.
        for index, order in enumerate(fit.orders):
            if order:
                changes.append(_with_order(fit.orders, index, order - 1))
        return [self._refined(fit.positions, orders) for orders in set(changes)]

    def _merged(self, fit: Multipoles) -> Iterator[Multipoles]:
        """Yield the refined fits in which one of the closest pairs has become a single source."""
        closest_pairs = self.pairs_within(fit.positions, TUNING.near_radians)[: TUNING.trials]
        for first, second in closest_pairs:
            positions = np.delete(fit.positions, second, axis=0)
            positions[first] = fit.positions[[first, second]].mean(axis=0)

            # The merged source is directional if it may be, and up to two orders above the pair.
            pair_order = max(fit.orders[first], fit.orders[second])
            allowed = self.allowed_order(positions[first])
            lowest = min(max(pair_order, 1), allowed)
            highest = min(pair_order + 2, allowed)
            for order in range(lowest, highest + 1):
                orders = _with_order(fit.orders, first, order)
                yield self._refined(positions, (*orders[:second], *orders[second + 1 :]))

    def _dropped(self, fit: Multipoles) -> Multipoles:
        """Return the refined fit without the source that is needed least."""
        trials = []
        for index in range(len(fit.orders)):
            others = _without_source(fit, index)
            trials.append(self.scored(others.positions, others.orders))
        best = best_scored(trials)
        return self._refined(best.positions, best.orders)

    def _finalists(self, residual: np.ndarray) -> np.ndarray:
        """Return the (N, 3) search points where a monopole takes most of an (F, K, M) residual."""
        grid, bins = grid_for(self.problem)
        scanned = residual[bins]
        scene = unit(scanned.ravel()).reshape(1, *scanned.shape)
        empty_basis = scene[:, :, :0]
        beams = np.concatenate([scores[0] for _, _, scores in grid.scores(scene, empty_basis)])
        count = max(TUNING.finalists // len(residual), _MIN_FINALISTS)
        return grid.points[np.argsort(-beams)[:count]]

    def _proposed(self, fit: Multipoles) -> np.ndarray:
        """Return the (3,) point in m where a source of the first order takes most of the residual.

        A monopole's beam has a null at a dipole's position, so that beam only picks the finalists.
        """
        problem = self.problem
        site = problem.site
        data = problem.data[0]

        # Take the waves of the sources so far out of the data.
        basis = problem.data[0, :, :0]
        if fit.orders:
            known_waves = MultipoleModel(problem, fit.orders).waves(fit.positions)
            basis = np.linalg.qr(known_waves.mT).Q.mT
        residual = data - data @ basis.conj().mT @ basis

        # Take them out of each finalist's (N, F, 4, M) waves too.
        points = self._finalists(residual)
        waves = multipoles.waves(site.propagation, points, site.microphones, problem.wavenumbers, 1)
        waves = problem.background.whiten(waves.swapaxes(0, 1))
        identity = np.eye(_FIRST_ORDER_WAVES)
        load = _PROPOSAL_LOAD * energy(waves)[..., None] * identity
        waves = waves - waves @ basis.conj().mT @ basis

        # Fit each finalist's waves to the residual, and see how much energy they take.
        projections = waves.conj() @ residual.mT
        gram = waves.conj() @ waves.mT + load + 1e-300 * identity
        weights = np.linalg.solve(gram, projections)
        taken = (projections.conj() * weights).real.sum(axis=(1, 2, 3))
        return points[taken.argmax()]

    def _grown(self, fit: Multipoles) -> Multipoles:
        """Return the refined fit with one more source, of the first order if that is allowed."""
        start = self._proposed(fit)
        order = min(self.allowed_order(start), 1)
        return self._refined(np.vstack([fit.positions, start]), (*fit.orders, order))

    def _replaced(self, fit: Multipoles) -> Iterator[Multipoles]:
        """Yield the fits in which a source above the first order has been sought anew.

        Such a source may have its high order only because it sits beside its true centre.
        """
        for index, order in enumerate(fit.orders):
            if order > 1:
                yield self._grown(_without_source(fit, index))

    def _spurious_source(self, fit: Multipoles) -> int | None:
        """Return the index of a source that is too faint or only fits one channel, or None."""
        model = MultipoleModel(self.problem, fit.orders)
        energy_by_channel = energy(model.received(model.waves(fit.positions)), (1, 2))
        totals = energy_by_channel.sum(axis=1)
        is_faint = totals < DYNAMIC_RANGE * totals.max()
        mends_one_channel = energy_by_channel.max(axis=1) > TUNING.max_channel_share * totals
        is_spurious = is_faint | mends_one_channel
        return int(is_spurious.argmax()) if is_spurious.any() else None

    def improved(self, fit: Multipoles, may_merge: bool, may_drop: bool) -> Multipoles:
        """Make the best move again and again, until no move that is tried gains ``_MIN_GAIN_NATS``.

        Args:
            fit: The scored fit from which the moves start. Its orders may always change.
            may_merge: Whether two close sources may become one.
            may_drop: Whether a source may be dropped, or be sought anew.
        """
        while fit.orders:
            # A spurious source goes whatever that does to the score.
            spurious = self._spurious_source(fit) if may_drop else None
            if spurious is not None:
                others = _without_source(fit, spurious)
                fit = self._refined(others.positions, others.orders)
                continue

            trials = self._reordered_and_refined(fit)
            if may_merge:
                trials += self._merged(fit)
            if may_drop:
                for trial in self._replaced(fit):
                    if self._spurious_source(trial) is None:
                        trials.append(trial)
                trials.append(self._dropped(fit))

            # Both scores are infinite if the channels are too few, and that ends the search too.
            best = best_scored(trials) if trials else fit
            if not best.score < fit.score - _MIN_GAIN_NATS:
                break
            fit = best
        return fit

    def greedy(self, count: int | None) -> Multipoles:
        """Return the fit that comes from adding one source after another, starting from none.

        Args:
            count: The stated number of sources, or None for as many as are worth their price.
        """
        fits = [self.scored(np.zeros((0, 3)), ())]
        while len(fits) <= (count or TUNING.max_sources):
            fit = self._grown(fits[-1])

            # A new source beside another may only make up for an order that is too low.
            if self.pairs_within(fit.positions, TUNING.near_radians):
                merged = self.improved(fit, may_merge=True, may_drop=False)
                has_merged = len(merged.orders) < len(fit.orders)
                if has_merged and merged.score < fits[-1].score - _MIN_GAIN_NATS:
                    fits[-1] = merged
                    continue
            fits.append(fit)

            # Of many equal sources the first few each gain little, so look farther ahead then.
            best = _best_index(fits)
            misses_much = fits[best].missed > TUNING.look_ahead_miss
            look_ahead = TUNING.look_ahead if misses_much else 1
            if count is None and len(fits) > best + look_ahead:
                break
        if count:
            return self.improved(fits[-1], may_merge=False, may_drop=False)

        # The next source's order, and so its price, may still fall, so start with one source more.
        size = min(_best_index(fits) + 1, len(fits) - 1)
        return self.improved(fits[size], may_merge=True, may_drop=True)
