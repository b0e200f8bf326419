"""Estimating the number of sources.

A source counts if it lowers the residual by more than the best search point would on noise alone.
The threshold is that of a single snapshot however many there are: on measured data the residual is
mostly model error, which tests that trust many snapshots take for dozens of sources. Few
microphones could never pass that threshold, so with them all bins and snapshots count, and a source
must instead be stronger than any pattern that it leaves behind.
"""

import numpy as np

from sfd_keras.acoustics.arrays import most_sources
from sfd_keras.acoustics.units import energy
from sfd_keras.models.gaussian import Fit, Problem
from sfd_keras.models.least_squares import solve_amplitudes
from sfd_keras.solvers import lobes
from sfd_keras.solvers.gridless import grow, polish, prune, try_grating_lobes
from sfd_keras.solvers.refine import ROUGH, refine
from sfd_keras.solvers.scan import false_alarm_threshold, grid_for
from sfd_keras.solvers.stepwise import stepwise

#: A source 20 dB below the strongest is not counted,
DYNAMIC_RANGE = 1e-2
#: nor one that explains less than this share of all the energy. The second figure is for spectra
#: averaged over blocks, whose window smears a source by enough to pass for two.
LEAST_SHARE, LEAST_SHARE_AVERAGED = 1e-4, 2e-3
#: At least this share of its gain comes from outside the two channels that gain most.
_SHARED_GAIN = 0.15
#: A lone source that takes this share is tested with all channels free, or four could not show it.
_NEARLY_ALL = 0.97
#: The search looks this far beyond the last source that counted.
_LOOK_AHEAD = 3
_MOST_COUNTED = 16
#: Up to this many microphones are few. Then a source takes this share of all the energy, and this
#: many times the strongest pattern's. No more than so many snapshots are believed.
FEW_CHANNELS, _LEAST_SHARE_OF_FEW, _OVER_THE_REST, _MOST_LOOKS = 16, 0.01, 1.5, 100
#: With more microphones, the independent patterns in the residual count as snapshots, up to this
#: many, for a source that takes this share of all the energy. Extended sources need that.
_MOST_PATTERNS, _LEAST_SHARE_OF_MANY = 4, 0.04


def stands_out(problem: Problem, gain: float, residual: np.ndarray, count: int) -> bool:
    """Whether one of ``count`` sources is real, from what it gains and their (F, K, M) residual."""
    share = gain / (gain + energy(residual, None) + 1e-300)
    if share > false_alarm_threshold(problem, count):
        return True
    if count == 1 and share > max(false_alarm_threshold(problem, 0), _NEARLY_ALL):
        return True
    is_few = problem.channels <= FEW_CHANNELS
    if problem.effective_snapshots < 2 or gain < (
        _LEAST_SHARE_OF_FEW if is_few else _LEAST_SHARE_OF_MANY
    ):
        return False
    if problem.background.is_subtracted and count > problem.data.shape[2]:
        return False
    from scipy.special import betainccinv

    effective_snapshots, left = (
        min(problem.effective_snapshots / 1.5, _MOST_LOOKS),
        max(problem.channels - count, 1),
    )
    rarity = problem.background.false_alarm / len(grid_for(problem)[0].points)
    powers = np.linalg.svdvals(residual) ** 2
    if not is_few:
        patterns = min(
            powers.sum() ** 2 / (energy(powers, None) * len(powers) + 1e-300),
            _MOST_PATTERNS,
            effective_snapshots,
        )
        return bool(
            patterns > 1
            and share > betainccinv(patterns, patterns * max(left - 1.5 * count, 1), rarity)
        )
    strongest = powers[:, 0].sum()
    rest = strongest if problem.snapshots >= problem.channels else energy(residual, None) / left
    return bool(
        share > betainccinv(effective_snapshots, effective_snapshots * left, rarity)
        and gain > _OVER_THE_REST * rest
    )


def _counts(problem: Problem, fewer: Fit, fit: Fit) -> bool:
    """Whether ``fit``'s extra source is real."""
    gain = fewer.cost[0] - fit.cost[0]
    least = LEAST_SHARE if problem.data.shape[1:3] == (1, 1) else LEAST_SHARE_AVERAGED
    if gain <= least:
        return False
    green = problem.green(fit.positions)
    amplitudes, residual = solve_amplitudes(green, problem.data)
    if not stands_out(problem, gain, residual[0], fit.positions.shape[1]):
        return False
    received = (energy(amplitudes, 2) * energy(green)).sum(axis=1)
    if received.min() < DYNAMIC_RANGE * received.max():
        return False
    # A source put next to a faulty microphone mends that channel, and no other.
    before = problem.data
    if fewer.positions.size:
        before = solve_amplitudes(problem.green(fewer.positions), before)[1]
    gains = np.sort(energy(before, (0, 1, 2)) - energy(residual, (0, 1, 2)))
    return bool(
        gains[
            : len(gains)
            - int(np.clip(len(gains) // 8, len(gains) > 2 and not problem.is_snapshot, 2))
        ].sum()
        > _SHARED_GAIN * gain
    )


class _PointSearch:
    """The moves of ``stepwise`` in a single scene. It keeps the best fit of each size."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.fits = problem, [Fit.empty(1)]

    def grown(self, fit: Fit, idle: int, is_needed: bool) -> Fit | None:
        if fit.cost[0] <= LEAST_SHARE:
            return None
        fit = grow(self.problem, fit.positions, ROUGH / 10)
        if not idle and lobes.aliases(self.problem):  # or the next would patch its lobe
            fit = try_grating_lobes(self.problem, fit)
        self.fits.append(fit)
        return fit

    def counted(self, fit: Fit) -> int:
        size = fit.positions.shape[1]
        return size * _counts(self.problem, self.fits[size - 1], fit)

    def pruned(self, fit: Fit, is_needed: bool) -> Fit | None:
        # A larger fit often holds a better smaller one than the greedy path found, and then its
        # last source no longer counts.
        if size := fit.positions.shape[1] - 1:
            rest = refine(self.problem, prune(self.problem, fit.positions).positions, ROUGH / 10)
            self.fits[size] = min(self.fits[size], rest, key=lambda each: each.cost[0])
        return self.fits[size] if is_needed or not self.counted(fit) else None


def _rough_count(problem: Problem) -> np.ndarray:
    """Rough positions, (1, S, 3), of the sources in a single scene. S may be 0."""
    most = min(max(most_sources(problem.channels) - 1, 1), _MOST_COUNTED)
    if problem.channels <= FEW_CHANNELS and not problem.is_snapshot:
        most = most_sources(problem.channels, *problem.data.shape[1:3])
    return stepwise(_PointSearch(problem), Fit.empty(1), most, _LOOK_AHEAD, 1).positions


def count_and_fit(problem: Problem) -> np.ndarray:
    """The best-fit positions, (1, S, 3), of as many sources as a single scene shows."""
    if problem.background.is_all:
        return Fit.empty(1).positions
    rough = _rough_count(problem.leading(_MOST_COUNTED - 4))
    return polish(problem.leading(rough.shape[1]), rough)[0].positions if rough.size else rough
