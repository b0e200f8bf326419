"""Estimating the number of sources in one tone or band.

A source's *gain* is the share of the data's energy by which it lowers the residual. A source is
counted if it gains more than the best search point would on noise alone.

The main threshold is that for a single snapshot, however many snapshots there are. On measured data
the residual is mostly model error, and a test that trusts many snapshots would take that error for
dozens of sources. With few microphones no source could pass that threshold, so there a second test
uses all bins and snapshots, and also requires the source to be stronger than any pattern in the
residual. A *pattern* is one of the residual's principal components in a bin. With many microphones
the second test trusts only as many snapshots as the residual has patterns, up to a small limit.

Shapes: F frequency bins, K columns (snapshots or scaled eigenvectors), M microphones, S sources.
"""

import numpy as np

from sfd_keras.acoustics.arrays import most_sources
from sfd_keras.acoustics.units import energy
from sfd_keras.models.gaussian import Fit, Problem
from sfd_keras.models.least_squares import solve_amplitudes
from sfd_keras.solvers import lobes
from sfd_keras.solvers.gridless import grow, polish, prune, try_grating_lobes
from sfd_keras.solvers.refine import MEDIUM_TOLERANCE, refine
from sfd_keras.solvers.scan import POSITION_FREEDOM, false_alarm_threshold, grid_for
from sfd_keras.solvers.stepwise import stepwise

#: A source is not counted if the array receives less than this share of the strongest one's energy
#: from it, which is 20 dB down.
DYNAMIC_RANGE = 1e-2
#: A source is not counted if it gains no more than this share of all the energy.
_MIN_GAIN = 1e-4
#: The least gain for spectra that are averaged over STFT frames, whose taper smears a source enough
#: for it to be mistaken for two.
_MIN_GAIN_IF_AVERAGED = 2e-3
#: The threshold on a lone source's share of the energy, above which it is tested as if it used up
#: no degrees of freedom. Otherwise it could not be detected with four channels.
_NEARLY_ALL = 0.97

#: At least this share of a source's gain must come from outside the channels that gain most.
_MIN_WIDESPREAD_SHARE = 0.15
#: One channel in this many is left out of that sum.
_CHANNELS_PER_IGNORED = 8
#: No more than this many channels are left out of it.
_MAX_IGNORED_CHANNELS = 2

#: The threshold up to which an array counts as having few microphones.
FEW_CHANNELS = 16
#: The number of snapshots is divided by this before a test trusts them as independent.
_SNAPSHOT_DISCOUNT = 1.5
#: No more than this many snapshots are trusted.
_MAX_TRUSTED_SNAPSHOTS = 100
#: With few microphones, snapshots are trusted only for a source with at least this gain.
_MIN_GAIN_WITH_FEW = 0.01
#: With few microphones, a source must gain this many times the strongest pattern that it leaves.
_MIN_GAIN_OVER_PATTERN = 1.5
#: With many microphones, the residual's effective rank counts as the number of snapshots, up to
#: this limit. Extended sources need that.
_MAX_PATTERNS = 4
#: With many microphones, those patterns are trusted only for a source with at least this gain.
_MIN_GAIN_WITH_MANY = 0.04

#: The search tries this many sources beyond the last one that counted.
_LOOK_AHEAD = 3
#: The search stops at this many sources.
_MAX_SOURCES = 16
#: ``Problem.with_leading_columns`` keeps four columns more than it is given sources. So this keeps
#: one column for each source that the search can reach.
_LEADING_SOURCES = _MAX_SOURCES - 4


def min_gain(problem: Problem) -> float:
    """Return the share of a problem's energy that is too small to be a source.

    Args:
        problem: The data. With more than one bin or column, they are taken to be averaged.
    """
    is_single_column = problem.data.shape[1:3] == (1, 1)
    return _MIN_GAIN if is_single_column else _MIN_GAIN_IF_AVERAGED


def _stands_out_over_snapshots(
    problem: Problem, gain: float, share: float, residual: np.ndarray, count: int
) -> bool:
    """Return whether a source that is too weak for one snapshot shows in several.

    The arguments are those of ``stands_out``. The ``share`` is the source's gain over the residual
    that the other sources leave.
    """
    from scipy.special import betainccinv

    # On noise alone, the share that a fixed point takes has a beta distribution.
    snapshots = min(problem.effective_snapshots / _SNAPSHOT_DISCOUNT, _MAX_TRUSTED_SNAPSHOTS)
    spare_channels = max(problem.channels - count, 1)
    point_probability = problem.background.false_alarm / len(grid_for(problem).grid.points)
    pattern_powers = np.linalg.svdvals(residual) ** 2

    # With many microphones, trust only as many snapshots as a bin's residual has patterns.
    if problem.channels > FEW_CHANNELS:
        bins = len(pattern_powers)
        effective_rank = pattern_powers.sum() ** 2 / (energy(pattern_powers, None) * bins + 1e-300)
        patterns = min(effective_rank, _MAX_PATTERNS, snapshots)
        freedom = max(spare_channels - POSITION_FREEDOM * count, 1)
        return bool(
            patterns > 1 and share > betainccinv(patterns, patterns * freedom, point_probability)
        )

    # With few microphones, trust the snapshots, but require more gain than the residual's strongest
    # pattern has. Fewer snapshots than channels cannot estimate that pattern, so the mean over the
    # spare channels replaces it.
    if problem.snapshots >= problem.channels:
        pattern_energy = pattern_powers[:, 0].sum()
    else:
        pattern_energy = energy(residual, None) / spare_channels
    threshold = betainccinv(snapshots, snapshots * spare_channels, point_probability)
    return bool(share > threshold and gain > _MIN_GAIN_OVER_PATTERN * pattern_energy)


def stands_out(problem: Problem, gain: float, residual: np.ndarray, count: int) -> bool:
    """Return whether a source lowers the residual by more than chance would.

    Args:
        problem: One scene's data, and its site.
        gain: The share of the data's energy by which the source lowers the residual.
        residual: What all of the sources leave, (F, K, M).
        count: The number of sources, with this one.
    """
    # Most sources pass the test for a single snapshot.
    share = gain / (gain + energy(residual, None) + 1e-300)
    if share > false_alarm_threshold(problem, count):
        return True
    if count == 1 and share > max(false_alarm_threshold(problem, 0), _NEARLY_ALL):
        return True

    # A fairly strong source gets a second chance, if there are several snapshots.
    has_few_channels = problem.channels <= FEW_CHANNELS
    required_gain = _MIN_GAIN_WITH_FEW if has_few_channels else _MIN_GAIN_WITH_MANY
    if problem.effective_snapshots < 2 or gain < required_gain:
        return False

    # A background that is subtracted leaves only one column for each independent sound.
    if problem.background.is_subtracted and count > problem.data.shape[2]:
        return False
    return _stands_out_over_snapshots(problem, gain, share, residual, count)


def _helps_most_channels(problem: Problem, smaller: Fit, residual: np.ndarray, gain: float) -> bool:
    """Return whether a new source lowers the residual on many channels.

    A source that is placed beside a faulty microphone improves the fit in that channel alone.

    Args:
        problem: One scene's data, and its site.
        smaller: The fit without the new source.
        residual: What the fit with the new source leaves, (1, F, K, M).
        gain: The new source's gain on all channels together.
    """
    residual_before = problem.data
    if smaller.positions.size:
        _, residual_before = solve_amplitudes(problem.green(smaller.positions), problem.data)
    gain_by_channel = energy(residual_before, (0, 1, 2)) - energy(residual, (0, 1, 2))

    # A small array can spare a channel only if it has more than a single snapshot.
    channels = len(gain_by_channel)
    min_ignored = 1 if channels > 2 and not problem.is_snapshot else 0
    ignored = int(np.clip(channels // _CHANNELS_PER_IGNORED, min_ignored, _MAX_IGNORED_CHANNELS))

    # Sum the gain without the channels that gain most.
    ascending = np.sort(gain_by_channel)
    widespread_gain = ascending[: channels - ignored].sum()
    return bool(widespread_gain > _MIN_WIDESPREAD_SHARE * gain)


def _extra_source_is_real(problem: Problem, smaller: Fit, fit: Fit) -> bool:
    """Return whether a fit's extra source is real, beside a ``smaller`` fit with one fewer."""
    gain = smaller.cost[0] - fit.cost[0]
    if gain <= min_gain(problem):
        return False

    green = problem.green(fit.positions)
    amplitudes, residual = solve_amplitudes(green, problem.data)
    if not stands_out(problem, gain, residual[0], fit.positions.shape[1]):
        return False

    # No source of the fit may be far fainter at the array than the strongest.
    received_energy = (energy(amplitudes, 2) * energy(green)).sum(axis=1)
    if received_energy.min() < DYNAMIC_RANGE * received_energy.max():
        return False
    return _helps_most_channels(problem, smaller, residual, gain)


class _PointSearch:
    """The ``Search`` that ``stepwise`` makes for the monopoles of a single scene."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        #: The best fit so far with each number of sources, at that index.
        self.fits = [Fit.empty(1)]

    def grown(self, fit: Fit, uncounted: int, is_needed: bool) -> Fit | None:
        """Return the fit with one more source, or None if almost nothing is left to explain."""
        if fit.cost[0] <= _MIN_GAIN:
            return None
        fit = grow(self.problem, fit.positions, MEDIUM_TOLERANCE)

        # If a source stayed in the wrong lobe, the next one would only absorb its misfit.
        if not uncounted and lobes.has_grating_lobes(self.problem):
            fit = try_grating_lobes(self.problem, fit)
        self.fits.append(fit)
        return fit

    def counted(self, fit: Fit) -> int:
        """Return the fit's number of sources if its extra source is real, and 0 if it is not."""
        size = fit.positions.shape[1]
        is_real = _extra_source_is_real(self.problem, self.fits[size - 1], fit)
        return size if is_real else 0

    def pruned(self, fit: Fit, is_needed: bool) -> Fit | None:
        """Return the best fit with one source fewer, or None if the extra source is to stay."""
        # Pruning a larger fit often gives a better smaller fit than the greedy search found.
        # Against that better fit, the extra source may no longer count.
        size = fit.positions.shape[1] - 1
        if size:
            start = prune(self.problem, fit.positions).positions
            smaller = refine(self.problem, start, MEDIUM_TOLERANCE)
            if smaller.cost[0] < self.fits[size].cost[0]:
                self.fits[size] = smaller
        if is_needed or not self.counted(fit):
            return self.fits[size]
        return None


def _rough_sources(problem: Problem) -> np.ndarray:
    """Return the rough (1, S, 3) positions in m of the sources in a single scene. S may be 0."""
    # Few microphones can determine more sources in several bins or columns than in one snapshot.
    # ``most_sources`` gives the largest number whose fit still leaves a residual.
    if problem.channels <= FEW_CHANNELS and not problem.is_snapshot:
        bins, columns = problem.data.shape[1:3]
        max_sources = most_sources(problem.channels, bins, columns)
    else:
        max_sources = min(max(most_sources(problem.channels) - 1, 1), _MAX_SOURCES)
    fit = stepwise(_PointSearch(problem), Fit.empty(1), max_sources, _LOOK_AHEAD, spares=1)
    return fit.positions


def count_and_fit(problem: Problem) -> np.ndarray:
    """Return the best (1, S, 3) positions in m of as many sources as a scene shows. S may be 0.

    Args:
        problem: One scene's data, and its site.
    """
    if problem.background.is_only_noise:
        return Fit.empty(1).positions

    # The weak columns are noise and slow the search, so both steps leave them out.
    rough = _rough_sources(problem.with_leading_columns(_LEADING_SOURCES))
    if not rough.size:
        return rough
    fit, _ = polish(problem.with_leading_columns(rough.shape[1]), rough)
    return fit.positions
