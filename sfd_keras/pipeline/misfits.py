"""Finding misfit channels, which disagree with the field that the other channels describe.

A *suspect* is a channel whose residual stands out. The thresholds are heuristic choices, unless
their comments derive them.

In shapes, F counts frequency bins, K the columns of a bin's data and M microphones.
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import combinations

import numpy as np

from sfd_keras.acoustics.units import energy
from sfd_keras.dsp.channels import name_channels
from sfd_keras.models.gaussian import Problem
from sfd_keras.solvers.scan import MONOPOLE_FREEDOM, false_alarm_threshold, scan
from sfd_keras.solvers.solution import Solution

#: The threshold on a suspect's residual energy, as a multiple of the median channel's. In one
#: snapshot of noise that energy is exponentially distributed, so 1 channel in 2¹⁶, or about 65,000,
#: exceeds it.
_OUTLIER_FACTOR = 16.0
#: The number of values per channel from which noise averages out, so that the threshold is halved.
_AVERAGED_VALUES = 4
#: A second threshold on a suspect's residual energy, as a share of the median channel's data.
_MIN_RESIDUAL_SHARE = 0.15
#: The limit on the misfit channels: at most one channel in this number is left out.
_ONE_MISFIT_IN = 4
#: A channel is very loud if it has this many times the energy of the one at the upper quartile.
_VERY_LOUD_FACTOR = 100.0
#: The most rounds of choosing the suspects and fitting the sources without them.
_MAX_ROUNDS = 3
#: A fault is named for a channel if undoing the fault leaves less than this share of the residual.
_MENDED_SHARE = 0.15
#: A fit that leaves no more than this share of the energy is taken to lack no source.
_COMPLETE_FIT_COST = 0.01
#: A source counts as missing if a further one would explain this many times the share of the
#: residual that the best point of a search rarely exceeds in noise.
_MISSING_SOURCE_FACTOR = 3


def _suspects(residual: np.ndarray, data: np.ndarray) -> np.ndarray:
    """Return the rising indices of the channels that stand out in a residual of (F, K, M) data."""
    misfit = energy(residual, (0, 1))
    power = energy(data, (0, 1))
    channel_count = len(misfit)
    median_misfit, median_power = np.sort([misfit, power])[:, channel_count // 2]

    # A channel's residual must be both far above the usual one, and substantial in itself.
    is_averaged = residual.size >= _AVERAGED_VALUES * channel_count
    factor = _OUTLIER_FACTOR / 2 if is_averaged else _OUTLIER_FACTOR
    substantial = _MIN_RESIDUAL_SHARE * median_power
    thresholds = np.full(channel_count, max(factor * median_misfit, substantial))
    if is_averaged:
        # The factor is halved again for a channel whose residual exceeds its data.
        thresholds[misfit > power] = max(factor / 2 * median_misfit, substantial)

    worst = np.argsort(-misfit)[: channel_count // _ONE_MISFIT_IN]
    return np.sort(worst[misfit[worst] > thresholds[worst]])


def _causes(data: np.ndarray, predicted: np.ndarray, suspects: np.ndarray) -> dict[str, list[int]]:
    """Return the indices of some misfit channels, grouped by their likely fault in words.

    Args:
        data: The measured data, (F, K, M).
        predicted: What a fit without those channels predicts, (F, K, M).
        suspects: The indices of the misfit channels.
    """

    def matches(channel: int, alternative: np.ndarray) -> bool:
        """Return whether a channel is far nearer to an (F, K) alternative than to the fit."""
        alternative_error = energy(data[..., channel] - alternative, None)
        predicted_error = energy(data[..., channel] - predicted[..., channel], None)
        return bool(alternative_error < _MENDED_SHARE * predicted_error)

    # Two channels are swapped if each matches the other's prediction.
    remaining = suspects.tolist()
    causes: dict[str, list[int]] = {}
    for first, second in combinations(remaining, 2):
        swapped = matches(first, predicted[..., second]) and matches(second, predicted[..., first])
        if swapped and {first, second} <= set(remaining):
            causes.setdefault("probably swapped", []).extend([first, second])
            remaining = [row for row in remaining if row not in (first, second)]

    for row in remaining:
        if matches(row, -predicted[..., row]):
            cause = "probably reversed polarity"
        else:
            cause = "noise, or a wrong gain or position"
        causes.setdefault(cause, []).append(row)
    return causes


def _predicted_at_all_channels(problem: Problem, solution: Solution) -> np.ndarray:
    """Return the (F, K, M) data at all channels, as predicted by a fit to only some of them."""
    site = replace(problem.site, patterns=solution.problem.site.patterns)
    green = site.green(solution.positions[0], problem.wavenumbers)
    # Each problem has scaled its own data to unit energy.
    scale = solution.problem.scene_norms / problem.scene_norms
    return solution.amplitudes[0] @ green * scale


def _lacks_a_source(solution: Solution) -> bool:
    """Return whether the residual of one scene's solution clearly shows another source."""
    count = solution.positions.shape[1]
    # ``scan`` gives the share of the residual that the best further source would explain.
    _, best_shares = scan(solution.problem.with_leading_columns(count), solution.positions)
    if not solution.cost[0] > _COMPLETE_FIT_COST:
        return False
    chance_share = false_alarm_threshold(solution.problem, count)
    return bool(best_shares[0] > _MISSING_SOURCE_FACTOR * chance_share)


def leave_out_misfits(
    first: Solution, channels: np.ndarray, solve: Callable[[Problem], Solution]
) -> tuple[Solution, np.ndarray, list[str]]:
    """Fit one scene again without its misfit channels, if it has any.

    A suspect is left out if a fit that never saw it still fails to predict it. If the suspects have
    not settled after ``_MAX_ROUNDS`` fits, those that the last fit lacked are left out.

    Args:
        first: The solution for all channels, in white noise.
        channels: The channels' numbers in the recording, for the warnings, (M,).
        solve: Gives the solution for the problem with fewer channels.

    Returns:
        The solution, the indices of the channels that it uses, and warnings about the others.
    """
    problem = first.problem
    data = problem.data[0]
    all_rows = np.arange(len(channels))

    # A very loud channel pulls the fit towards itself, and so hides its residual. Its prediction is
    # therefore set to zero.
    predicted = data - first.residual[0]
    power = energy(data, (0, 1))
    upper_quartile = np.sort(power)[3 * len(power) // 4]
    predicted[..., power > _VERY_LOUD_FACTOR * upper_quartile] = 0

    # Fit without the suspects, and choose them anew from that fit, until they stay the same.
    solution = first
    left_out = all_rows[:0]
    kept = all_rows
    for _ in range(_MAX_ROUNDS):
        suspects = _suspects(data - predicted, data)
        if np.array_equal(suspects, left_out):
            break
        left_out = suspects
        kept = np.setdiff1d(all_rows, left_out)
        are_too_few = MONOPOLE_FREEDOM * first.positions.shape[1] >= len(kept)
        if not left_out.size or are_too_few:
            return first, all_rows, []
        solution = solve(problem.with_channels(kept))
        predicted = _predicted_at_all_channels(problem, solution)
    if not left_out.size or not solution.positions.size:
        return first, all_rows, []

    # A source that the fit lacks, close to some microphones, also makes them stand out.
    if _lacks_a_source(solution):
        return first, all_rows, []
    warnings = [
        f"left out {name_channels(channels[rows])}: misfit with the other channels ({cause})"
        for cause, rows in _causes(data, predicted, left_out).items()
    ]
    return solution, kept, warnings
