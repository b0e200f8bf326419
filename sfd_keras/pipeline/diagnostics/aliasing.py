"""Warnings about spatial aliasing.

With over half a wavelength between the microphones, a source has grating lobes: distant positions
with nearly the same steering vector. A *rival* is a position in another lobe that fits the data as
well, within the noise.
"""

import numpy as np

from sfd_keras.acoustics.units import azimuth_deg, elevation_deg
from sfd_keras.pipeline.diagnostics.caveats import coordinates_in_words
from sfd_keras.solvers import lobes
from sfd_keras.solvers.solution import Solution, degrees_of_freedom

#: The threshold on a rival's likelihood over the answer's, above which the rival is named.
_MIN_ODDS = 1e-3


def rivals(solution: Solution, scene: int = 0) -> dict[int, np.ndarray]:
    """Return the (3,) position in m of each source's likeliest rival, by the source's index.

    A source that has no rival has no entry.

    Args:
        solution: The refined sources of one or more scenes.
        scene: The index of the scene to look at.
    """
    problem = solution.problem.scenes(np.array([scene]))
    positions = solution.positions[scene]
    if not positions.size or not lobes.has_grating_lobes(problem):
        return {}

    # Each trial is a fit in which a source was moved to another lobe.
    site = problem.site
    highest_k = float(problem.wavenumbers.max())
    trials = lobes.fits_in_other_lobes(problem, positions)
    trial_positions = site.to_front(trials.positions)
    extra_costs = np.maximum(trials.cost - solution.cost[scene], 0)
    freedom = degrees_of_freedom(problem, len(positions))

    # A trial may also have permuted the sources, which is the same answer. So each of its sources
    # is compared with each of the answer's, which gives (trials, sources, sources) flags.
    answer_phases = lobes.phases(site, positions, highest_k)
    trial_phases = lobes.phases(site, trial_positions, highest_k)
    are_apart = lobes.are_in_different_lobes(trial_phases[:, :, None], answer_phases)

    rival_positions = {}
    for index, variance in enumerate(solution.variance[scene]):
        # A trial rivals this source only if none of the trial's sources is in this one's lobe. The
        # noise's variance is only estimated, so the Gaussian ratio exp(-cost / variance) becomes a
        # power law in the residual's degrees of freedom.
        likelihood_ratios = (1 + extra_costs / (freedom * variance + 1e-18)) ** -freedom
        has_left_lobe = are_apart[:, :, index].all(axis=1)
        odds = likelihood_ratios * has_left_lobe
        if odds.max() > _MIN_ODDS:
            # The rival is the trial's source that shares a lobe with none of the answer's.
            best_trial = int(odds.argmax())
            moved_source = are_apart[best_trial].all(axis=1).argmax()
            rival_positions[index] = trial_positions[best_trial, moved_source]
    return rival_positions


def aliasing_warnings(solution: Solution) -> list[str]:
    """Return a warning for each source that has a rival.

    Args:
        solution: The refined sources of one scene.
    """
    warnings = []
    for index, position in rivals(solution).items():
        ray = position - solution.problem.site.array.centre
        warnings.append(
            f"aliasing: source {index + 1} may as well be at "
            f"({coordinates_in_words(position)}) m (azimuth {azimuth_deg(ray):.0f}°, "
            f"elevation {elevation_deg(ray):z.0f}°), as the microphones are over half a "
            "wavelength apart; use a band or a lower frequency, or narrow --region"
        )
    return warnings
