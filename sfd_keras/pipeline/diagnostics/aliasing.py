"""Another lobe that fits the data within the noise."""

import numpy as np

from sfd_keras.acoustics.units import azimuth_deg, elevation_deg
from sfd_keras.solvers import lobes
from sfd_keras.solvers.solution import Solution, degrees_of_freedom

#: A rival is named if it is at least this likely, beside the answer.
_ODDS = 1e-3


def rivals(solution: Solution, scene: int = 0) -> dict[int, np.ndarray]:
    """For each source that has one, by its index, the (3,) position of its likeliest rival."""
    problem, positions = solution.problem.scenes(np.array([scene])), solution.positions[scene]
    if not positions.size or not lobes.aliases(problem):
        return {}
    site, k = problem.site, float(problem.wavenumbers.max())
    tried = lobes.trials(problem, positions)
    found, freedom = site.to_front(tried.positions), degrees_of_freedom(problem, len(positions))
    ours = lobes.phases(site, positions, k)
    # A trial may also have traded the sources' places, which is the same answer.
    moved = lobes.apart(lobes.phases(site, found, k)[:, :, None], ours)
    excess = np.maximum(tried.cost - solution.cost[scene], 0)
    named = {}
    for index, variance in enumerate(solution.variance[scene]):
        odds = (1 + excess / (freedom * variance + 1e-18)) ** -freedom * moved[:, :, index].all(
            axis=1
        )
        if odds.max() > _ODDS:
            best = int(odds.argmax())
            named[index] = found[best, moved[best].all(axis=1).argmax()]
    return named


def aliasing(solution: Solution) -> list[str]:
    """Warnings for a single scene's refined solution."""
    warnings = []
    for index, place in rivals(solution).items():
        ray = place - solution.problem.site.array.centre
        warnings.append(
            f"aliasing: source {index + 1} may as well be at "
            f"({', '.join(f'{v:z.2f}' for v in place)}) m (azimuth {azimuth_deg(ray):.0f}°, "
            f"elevation {elevation_deg(ray):z.0f}°), as the microphones are over half a "
            "wavelength apart; use a band or a lower frequency, or narrow --region"
        )
    return warnings
