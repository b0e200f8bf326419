"""Finding common mistakes in the data, by undoing each and fitting again.

The mistakes are the wrong sign of the time convention, a wrong speed of sound, and channels that
are *rolled*, which is shifted cyclically against the geometry. A fit's *cost* is the share of the
energy that it leaves unexplained. The thresholds are heuristic choices, not derived values.
"""

import numpy as np

from sfd_keras.models.gaussian import Problem
from sfd_keras.solvers.gridless import gridless
from sfd_keras.solvers.scan import false_alarm_threshold, scan
from sfd_keras.solvers.solution import Solution
from sfd_keras.solvers.speed import better_speed

#: A mistake is looked for if a fit explains less than this share of the energy, or if it has
#: counted several sources of which one is on the region's edge.
_SUSPECT_EXPLAINED = 0.98
#: A mistake is named only if undoing it leaves less than this share of the residual.
_FAR_BETTER_SHARE = 0.4
#: The fits that are compared have at most this many sources, since a few show the difference.
_MAX_COMPARED_SOURCES = 4
#: The largest cyclic shift that is tried, in channels each way.
_MAX_SHIFT = 8
_SHIFTS = [shift for shift in range(-_MAX_SHIFT, _MAX_SHIFT + 1) if shift]
#: How many of the likeliest shifts get a full fit.
_FITTED_SHIFTS = 2


def _likeliest_shifts(problem: Problem) -> list[int]:
    """Return the shifts of one scene's channels at which a single source explains the most."""
    strongest_column = problem.data[:, :, :1]
    rolled_data = np.concatenate([np.roll(strongest_column, shift, -1) for shift in _SHIFTS])
    no_sources = np.zeros((len(_SHIFTS), 0, 3))
    _, best_shares = scan(problem.with_data(rolled_data), no_sources)
    likeliest = np.argsort(-best_shares)[:_FITTED_SHIFTS]
    return [_SHIFTS[index] for index in likeliest]


def _mended_data(problem: Problem) -> dict[str, np.ndarray]:
    """Return one scene's data with each likely mistake undone, by the warning about it."""
    conjugate_warning = (
        "the complex conjugate of the data fits far better, so they probably use the exp(-jωt) "
        "time convention; add --conjugate"
    )
    mended = {conjugate_warning: problem.data.conj()}
    for shift in _likeliest_shifts(problem):
        moved = f"moved {'up' if shift > 0 else 'down'} by {abs(shift)}"
        warning = f"the data fit far better with every channel {moved}; check the channel order"
        mended[warning] = np.roll(problem.data, shift, axis=-1)
    return mended


def mistakes(solution: Solution, is_counted: bool) -> list[str]:
    """Return a warning if the data fit far better when they are conjugated, or rolled.

    Args:
        solution: The refined monopoles of one scene.
        is_counted: Whether their number was estimated, and not stated by the user.
    """
    # A rolled spiral is nearly a rotated spiral, so rolled channels can fit well, and wrongly.
    # Counted sources on the region's edge are a sign that they only compensate for such a mistake.
    count = solution.positions.shape[1]
    region = solution.problem.site.region
    is_patched = is_counted and count > 1 and region.pins(solution.positions).any()
    if 1 - solution.cost[0] >= _SUSPECT_EXPLAINED and not is_patched:
        return []

    # Fit the data as they are and with each mistake undone, as one batch. The count is limited,
    # since an estimated one has often grown to compensate for the mistake.
    count = int(np.clip(count, 1, _MAX_COMPARED_SOURCES))
    problem = solution.problem.with_data(solution.problem.data[:, :, :count])
    mended = _mended_data(problem)
    batch = problem.with_data(np.concatenate([problem.data, *mended.values()]))
    fit, _ = gridless(batch, count)
    cost_as_given = fit.cost[0]
    mended_costs = fit.cost[1:]

    # The best of those fits must be far better, and explain clearly more than it would of noise:
    # twice the share that the best point of a search rarely exceeds there.
    cost_by_chance = 1 - 2 * false_alarm_threshold(problem, count)
    if mended_costs.min() < min(cost_as_given * _FAR_BETTER_SHARE, cost_by_chance):
        return [list(mended)[mended_costs.argmin()]]
    return []


def speed_warnings(solution: Solution) -> list[str]:
    """Return a warning if another speed of sound fits the data clearly better.

    Args:
        solution: The refined monopoles of one scene.
    """
    better = better_speed(solution)
    if not better:
        return []
    speed, _ = better
    return [
        f"a speed of sound of {speed:.1f} m/s fits clearly better, so the positions are "
        f"further off than their error bars say; give --speed-of-sound {speed:.1f}, or run sfd "
        "calibrate"
    ]
