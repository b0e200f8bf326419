"""Channels that disagree with the field that the other channels describe."""

from collections.abc import Callable
from dataclasses import replace
from itertools import combinations

import numpy as np

from sfd_keras.acoustics.units import energy
from sfd_keras.dsp.channels import name_channels
from sfd_keras.models.gaussian import Problem
from sfd_keras.solvers.scan import false_alarm_threshold, scan
from sfd_keras.solvers.solution import Solution

#: A misfit channel's residual exceeds the median channel's by this factor. One snapshot of noise
#: does that to 1 channel in 65,000; averaged over several columns, half the factor is as rare.
_OUTLIER = 16.0
#: Its residual is also at least this share of the median channel's energy.
_SUBSTANTIAL = 0.15
_LOUD = 100.0
_ROUNDS = 3


def _outliers(residual: np.ndarray, data: np.ndarray) -> np.ndarray:
    """Indices of the outlying channels of a (F, K, M) residual; never more than a quarter."""
    misfit = energy(residual, (0, 1))
    factor = _OUTLIER if residual.size < 4 * len(misfit) else _OUTLIER / 2
    middle = np.sort([misfit, energy(data, (0, 1))])[:, len(misfit) // 2]
    bar = np.full(len(misfit), max(factor * middle[0], _SUBSTANTIAL * middle[1]))
    if factor < _OUTLIER:  # half as much will do for a channel of which the fit explains nothing
        bar[misfit > energy(data, (0, 1))] = max(factor / 2 * middle[0], _SUBSTANTIAL * middle[1])
    worst = np.argsort(-misfit)[: len(misfit) // 4]
    return np.sort(worst[misfit[worst] > bar[worst]])


def _causes(data: np.ndarray, predicted: np.ndarray, rows: np.ndarray) -> dict[str, list[int]]:
    """The likely fault of each of the channels ``rows``, as lists of indices by cause."""

    def matches(channel: int, expected: np.ndarray) -> bool:
        miss = energy(data[..., channel] - expected, None)
        return bool(miss < 0.15 * energy(data[..., channel] - predicted[..., channel], None))

    left = rows.tolist()
    causes: dict[str, list[int]] = {}
    for first, second in combinations(left, 2):
        swapped = matches(first, predicted[..., second]) and matches(second, predicted[..., first])
        if swapped and {first, second} <= set(left):
            causes.setdefault("probably swapped", []).extend([first, second])
            left = [row for row in left if row not in (first, second)]
    for row in left:
        reversed_ = matches(row, -predicted[..., row])
        cause = "probably reversed polarity" if reversed_ else "noise, or a wrong gain or position"
        causes.setdefault(cause, []).append(row)
    return causes


def leave_out_misfits(
    first: Solution, channels: np.ndarray, solve: Callable[[Problem], Solution]
) -> tuple[Solution, np.ndarray, list[str]]:
    """One scene's solution without its misfit channels, the indices of the rest, and warnings.

    A suspect is left out only if a fit that never saw it still fails to predict it.
    """
    problem = first.problem
    data = problem.data[0]
    everything = np.arange(len(channels))
    solution, rows, keep = first, everything[:0], everything
    predicted = data - first.residual[0]
    power = energy(data, (0, 1))
    # A fit bends to a very loud channel, so the channel has to be predicted without its help.
    predicted[..., power > _LOUD * np.sort(power)[3 * len(power) // 4]] = 0
    for _ in range(_ROUNDS):
        suspects = _outliers(data - predicted, data)
        if np.array_equal(suspects, rows):
            break
        rows = suspects
        keep = np.setdiff1d(everything, rows)
        if not rows.size or 2.5 * first.positions.shape[1] >= len(keep):
            return first, everything, []
        solution = solve(problem.keeping(keep))
        site = replace(problem.site, patterns=solution.problem.site.patterns)
        green = site.green(solution.positions[0], problem.wavenumbers)
        predicted = solution.amplitudes[0] @ green * (solution.problem.size / problem.size)
    if not rows.size or not solution.positions.size:
        return first, everything, []
    # A source that the fit lacks, close to some microphones, also makes them outliers.
    count = solution.positions.shape[1]
    share = scan(solution.problem.leading(count), solution.positions)[1][0]
    if solution.cost[0] > 0.01 and share > 3 * false_alarm_threshold(solution.problem, count):
        return first, everything, []
    warnings = [
        f"left out {name_channels(channels[listed])}: misfit with the other channels ({cause})"
        for cause, listed in _causes(data, predicted, rows).items()
    ]
    return solution, keep, warnings
