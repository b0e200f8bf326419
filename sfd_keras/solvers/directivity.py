"""Choosing each source's multipole order, and the number of sources, by cross-validation.

A directional source can be mistaken for several monopoles, and a shift of its centre for a higher
order. So each source and each order has a penalty, called its *price*, and the lowest adequate
order is taken. A fit's *miss* is the share of the energy that it fails to predict at microphones
left out, and its *score* is that miss in nats plus the prices. ``order_search`` has the search
itself. This file decides when to search, and turns the answer into a solution. A source's
directivity *pattern* is the set of weights on its spherical waves.

Shapes: F frequency bins, K columns (snapshots or scaled eigenvectors), M microphones, S sources.
"""

from dataclasses import replace
from itertools import combinations

import numpy as np

from sfd_keras.acoustics import multipoles
from sfd_keras.acoustics.bearings import stretched_covariance
from sfd_keras.acoustics.multipoles import highest_order
from sfd_keras.acoustics.regions import extent
from sfd_keras.acoustics.units import energy, unit
from sfd_keras.models.gaussian import Problem
from sfd_keras.models.least_squares import position_covariance
from sfd_keras.models.multipoles import MultipoleModel
from sfd_keras.solvers.order_search import TUNING, Multipoles, OrderSearch, best_scored
from sfd_keras.solvers.refine import TOLERANCE, descend
from sfd_keras.solvers.scan import MONOPOLE_FREEDOM, strongest_bins
from sfd_keras.solvers.solution import Solution, solution_at

#: Multipoles are sought only with at least this many microphones.
_MIN_CHANNELS = 12
#: Up to this number of monopoles, the search also starts from them, and not only from no sources.
#: With a stated count it starts from them whatever their number.
_MAX_IMPROVED_MONOPOLES = 3
#: The chosen multipoles are refined until a step is predicted to gain under this share of the cost.
_FINAL_TOLERANCE = 100 * TOLERANCE
#: How many waves a source has beside its monopole, up to the first order and up to the second.
_HIGHER_WAVE_COUNTS = np.array([3, 8])


def _thinned(problem: Problem, sources: int) -> Problem:
    """Return the problem with only its first columns, at the strongest bin of each sub-band."""
    bin_count = len(problem.wavenumbers)
    columns = max(TUNING.columns, sources)
    if bin_count <= TUNING.max_bins and problem.data.shape[2] <= columns:
        return problem
    bins = strongest_bins(problem, min(bin_count, TUNING.max_bins))
    return problem.at_bins(bins, columns)


def _residual_shows_a_pattern(problem: Problem, positions: np.ndarray) -> bool:
    """Return whether (S, 3) monopoles leave sound that one source's higher waves would explain.

    Akaike's criterion approximates leaving microphones out (Stone, J. R. Stat. Soc. B 39, 1977):
    each further wave must remove twice the share that it would remove of white noise. That is a
    lower threshold than an order's price, so the searches that it skips are unlikely to find
    anything.
    """
    site = problem.site
    waves = multipoles.waves(site.propagation, positions, site.microphones, problem.wavenumbers, 2)
    waves = problem.background.whiten(waves.swapaxes(0, 1))  # (S, F, 9, M)

    # Take the monopoles out of the data and out of the higher waves.
    monopoles = np.linalg.qr(waves[:, :, 0].transpose(1, 2, 0)).Q  # (F, M, S)
    residual = problem.data[0] - problem.data[0] @ monopoles.conj() @ monopoles.mT
    higher = waves[:, :, 1:] - waves[:, :, 1:] @ monopoles.conj() @ monopoles.mT

    # Add each source's higher waves one after another, and see how much they remove.
    added = np.linalg.qr(higher.mT).Q  # (S, F, M, 8)
    removed = energy(residual @ added.conj(), (1, 2)).cumsum(axis=1)
    removed_by_order = removed[:, _HIGHER_WAVE_COUNTS - 1]
    removed_of_noise = energy(residual, None) * _HIGHER_WAVE_COUNTS / problem.channels
    return bool((removed_by_order > 2 * removed_of_noise).any())


def _has_better_order(search: OrderSearch, monopoles: Multipoles) -> bool:
    """Return whether a higher order lowers some unmoved monopole's miss by nearly its price.

    The miss may fall short of the price by half of the first order's price.
    """
    if not (monopoles.orders and _residual_shows_a_pattern(search.problem, monopoles.positions)):
        return False
    highest_score = monopoles.score + TUNING.order_prices[1] / 2
    return any(trial.score < highest_score for trial in search.reordered(monopoles))


def _are_told_apart(search: OrderSearch, monopoles: Multipoles, best: Multipoles) -> bool:
    """Return whether distinct monopoles predict clearly better than the fewer ``best`` sources."""
    extra_monopoles = len(monopoles.orders) - len(best.orders)
    miss_ratio = (best.missed + search.miss_floor) / (monopoles.missed + search.miss_floor)
    lead_nats = search.problem.channels * np.log(miss_ratio)
    lead_nats -= TUNING.told_apart_nats * extra_monopoles
    if not (lead_nats > 0 and extra_monopoles > 0):
        return False
    return not search.pairs_within(monopoles.positions, TUNING.coincident_radians)


def choose_orders(
    problem: Problem, start: np.ndarray, max_order: int, count: int | None, may_search: bool = True
) -> Multipoles | None:
    """Return the best multipoles for a scene, or None if its monopoles will do.

    The result is also None, without a search, if there are too few microphones, or if the
    propagation is not ``is_smooth``: differentiable often enough for a directional source.

    Args:
        problem: One scene's data, and its site.
        start: The (S, 3) monopoles that were fitted to it, in m. S may be 0.
        max_order: The highest order that a source may have. With 0 there is no search.
        count: The stated number of sources, which is kept, or None to choose it too.
        may_search: Whether sources may be sought anew and dropped. If not, the given ones are only
            reordered and merged.
    """
    site = problem.site
    if not (max_order and site.propagation.is_smooth and problem.channels >= _MIN_CHANNELS):
        return None
    search = OrderSearch(_thinned(problem, len(start)), max_order)
    monopoles = search.scored(start, (0,) * len(start))

    # The search is slow, so it runs only if the monopoles leave doubt and an order is allowed.
    is_count_free = count is None
    has_close_pair = is_count_free and bool(search.pairs_within(start, TUNING.near_radians))
    is_poor = may_search and monopoles.missed > TUNING.poor_miss
    if not (has_close_pair or is_poor or _has_better_order(search, monopoles)):
        return None
    if len(start) and not any(search.allowed_order(centre) for centre in start):
        return None

    # Search from no sources, or from the monopoles, or both.
    fits = [search.greedy(count)] if may_search else []
    if not may_search or len(start) <= _MAX_IMPROVED_MONOPOLES or count:
        may_drop = may_search and is_count_free
        fits.append(search.improved(monopoles, may_merge=is_count_free, may_drop=may_drop))
    best = best_scored(fits)
    if not any(best.orders) or best.score > monopoles.score or best.missed > TUNING.hopeless_miss:
        return None

    # Monopoles that the data clearly resolve are kept, whatever their price.
    if _are_told_apart(search, monopoles, best):
        return None

    model = MultipoleModel(search.problem, best.orders)
    positions = descend(model, best.positions[None], _FINAL_TOLERANCE).fit.positions[0]
    return best._replace(positions=site.to_front(positions))


def orders_at(problem: Problem, positions: np.ndarray, max_order: int) -> Multipoles:
    """Return the best orders for sources whose positions are known by other means.

    All sources stay monopoles if the propagation does not allow directional ones.

    Args:
        problem: One scene's data, and its site.
        positions: The (S, 3) sources in m, which are not moved.
        max_order: The highest order that a source may have.
    """
    search = OrderSearch(_thinned(problem, len(positions)), max_order)
    fit = search.scored(positions, (0,) * len(positions))
    if not problem.site.propagation.is_smooth:
        return fit

    # Make the best change of one order, for as long as that helps.
    while True:
        changes = search.reordered(fit)
        if not changes or changes[0].score >= fit.score:
            return fit
        fit = changes[0]


def with_patterns(problem: Problem, positions: np.ndarray, orders: tuple[int, ...]) -> Problem:
    """Return the problem with an array model that includes some sources' fitted patterns.

    Args:
        problem: One scene's data, to which the patterns are fitted.
        positions: The (S, 3) centres in m. A pattern is looked up by its exact centre.
        orders: Each source's order.
    """
    patterns = MultipoleModel(problem, orders).patterns(positions)
    return replace(problem, site=replace(problem.site, patterns=patterns))


def _cancel_each_other(solution: Solution, first: int, second: int) -> bool:
    """Return whether two sources of one scene have nearly the same field, and opposite signals."""
    pair = [first, second]
    signals = solution.amplitudes[0].mT  # (F, S, K)
    green = solution.green[0]  # (F, S, M)

    # The two fields must be nearly the same even in the highest bin.
    fields = unit(green)
    field_correlation = np.vecdot(fields[:, first], fields[:, second])
    likeness = abs(field_correlation[-1])

    # Correlate their sounds at the array in each bin, and count a bin by the pair's energy in it.
    signal_products = np.vecdot(signals[:, first], signals[:, second])
    signal_norms = np.sqrt(energy(signals[:, first]) * energy(signals[:, second])) + 1e-300
    sound_correlation = (signal_products * field_correlation).real / signal_norms
    pair_energy = energy(signals[:, pair].mT @ green[:, pair], (1, 2))
    opposition = -sound_correlation @ pair_energy / pair_energy.sum()
    return min(likeness, opposition) > TUNING.cancelling_correlation


def with_dipoles(solution: Solution) -> Solution:
    """Return a solution in which each pair of cancelling sources has become one dipole.

    The array cannot separate such a pair at the frequencies at which it sounds. If other sources
    have an extent, their misfit dominates the scores, so ``choose_orders`` may overlook the pair. A
    pair stays as it is if the microphones cannot determine any directivity at its position.

    Args:
        solution: One scene's sources, fitted to bins in rising order of frequency.
    """
    problem = solution.problem
    positions = solution.positions[0]
    orders = problem.site.orders(positions)

    # The first of a pair moves to its middle and becomes directional, and the second goes.
    centres = positions.copy()
    is_kept = np.ones(len(positions), bool)
    for first, second in combinations(range(len(positions)), 2):
        cancels = _cancel_each_other(solution, first, second)
        if not (cancels and is_kept[first] and is_kept[second]):
            continue
        if highest_order(positions[first], problem.site.microphones):
            centres[first] = positions[[first, second]].mean(axis=0)
            orders[first] = max(orders[first], orders[second], 1)
            is_kept[second] = False
    if is_kept.all():
        return solution

    # All patterns are fitted anew. The score and the miss are not used there.
    without_patterns = replace(problem, site=replace(problem.site, patterns={}))
    sources = Multipoles(centres[is_kept], tuple(orders[is_kept].tolist()), 0.0, 0.0)
    return directional_solution(without_patterns, sources)


def directional_solution(problem: Problem, sources: Multipoles) -> Solution:
    """Return the solution for multipoles, with error bars that allow for the unknown patterns.

    Args:
        problem: One scene's data, and its site.
        sources: The refined centres and their orders. The score and the miss are not used.
    """
    patterned = with_patterns(problem, sources.positions, sources.orders)
    solution = solution_at(patterned, sources.positions[None])

    # The solution has sorted the sources by their strength, so their orders are read again.
    positions = solution.positions
    site = solution.problem.site
    orders = tuple(site.orders(positions[0]).tolist())

    # The patterns absorbed some of the noise, so the residual understates its variance.
    freedom = problem.channels - MONOPOLE_FREEDOM * len(orders)
    higher_waves = sum((order + 1) ** 2 - 1 for order in orders)
    variance = solution.variance * freedom / max(freedom - higher_waves, 1)

    # The Gauss-Newton Hessian comes from the thinned data, and is rescaled to the whole data.
    thinned = _thinned(problem, len(orders))
    energy_share = (thinned.scene_norms[0] / problem.scene_norms[0]) ** 2
    curvature = MultipoleModel(thinned, orders).linearize(positions).curvature
    covariance = position_covariance(energy_share * curvature, variance, extent(site.region))
    return replace(
        solution, covariance=stretched_covariance(site, positions, covariance), variance=variance
    )
