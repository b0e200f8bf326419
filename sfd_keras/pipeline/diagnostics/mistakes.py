"""Common mistakes in the data, found by undoing each and fitting again."""

import numpy as np

from sfd_keras.solvers.gridless import gridless
from sfd_keras.solvers.scan import false_alarm_threshold, scan
from sfd_keras.solvers.solution import Solution
from sfd_keras.solvers.speed import better_speed

#: Below this explained share, a mistake is looked for.
_SUSPECT_FIT = 0.98
#: Undoing a mistake leaves less than this share of the residual.
_FAR_BETTER = 0.4
_SHIFTS = [shift for shift in range(-8, 9) if shift]


def mistakes(solution: Solution, counted: bool) -> list[str]:
    """Warnings for a single scene's refined solution. ``counted`` says its count was estimated.

    A rolled spiral is nearly a turned one, so rolled channels can fit well, and wrongly.
    """
    count = solution.positions.shape[1]
    patched = counted and count > 1 and solution.problem.site.region.pins(solution.positions).any()
    if 1 - solution.cost[0] >= _SUSPECT_FIT and not patched:
        return []
    # A few sources show the difference; an estimated count has often grown to patch the mistake.
    count = int(np.clip(count, 1, 4))
    problem = solution.problem.with_data(solution.problem.data[:, :, :count])
    data = problem.data
    rolled = problem.with_data(np.concatenate([np.roll(data[:, :, :1], n, -1) for n in _SHIFTS]))
    likeliest = np.argsort(-scan(rolled, np.zeros((len(_SHIFTS), 0, 3)))[1])[:2]
    trials = {
        "the complex conjugate of the data fits far better, so they probably use the exp(-jωt) "
        "time convention; add --conjugate": data.conj()
    }
    for shift in (_SHIFTS[index] for index in likeliest):
        moved = f"moved {'up' if shift > 0 else 'down'} by {abs(shift)}"
        warning = f"the data fit far better with every channel {moved}; check the channel order"
        trials[warning] = np.roll(data, shift, axis=-1)
    costs = gridless(problem.with_data(np.concatenate([data, *trials.values()])), count)[0].cost
    floor = min(costs[0] * _FAR_BETTER, 1 - 2 * false_alarm_threshold(problem, count))
    return [list(trials)[costs[1:].argmin()]] if costs[1:].min() < floor else []


def speed_warnings(solution: Solution) -> list[str]:
    """For one scene."""
    if not (better := better_speed(solution)):
        return []
    return [
        f"a speed of sound of {better[0]:.1f} m/s fits clearly better, so the positions are "
        f"further off than their error bars say; give --speed-of-sound {better[0]:.1f}, or run sfd "
        "calibrate"
    ]
