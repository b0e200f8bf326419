"""Refitting one tone in a room, after subtracting the expected field of the first reflections.

``models.images`` estimates that field from the data and the sources. The sources are then fitted
to what is left, which is nearer to their direct sound, and the two steps are repeated.

Shapes: B scenes, S sources.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sfd_keras.models.gaussian import Problem
from sfd_keras.models.images import Images, are_images_worth_estimating, expected_images
from sfd_keras.solvers.refine import MEDIUM_TOLERANCE, refine
from sfd_keras.solvers.solution import Solution, solution_at

#: The reflections and the sources are estimated in turn this many times.
_ROUNDS = 3


def subtract_early_reflections(problem: Problem, positions: np.ndarray) -> Solution:
    """Return the solution whose sources are fitted without a room's first reflections.

    If the background is not a room's reverberation, or the array and frequency do not allow the
    reflections to be estimated, this is the ordinary solution at the given positions.

    Args:
        problem: The data of B scenes, and their site.
        positions: The (B, S, 3) sources in m, refined on those data.
    """
    site = problem.site
    whitening = problem.background.whitening
    if not (
        problem.background.is_sound
        and positions.size
        and are_images_worth_estimating(site, problem.wavenumbers)
    ):
        return solution_at(problem, positions)
    assert whitening is not None

    # There is only one bin. Each scene's images start from those of the round before.
    k = problem.wavenumbers[0]
    earlier_images: Sequence[Images | None] = [None] * len(positions)
    for _ in range(_ROUNDS):
        images = [
            expected_images(site, k, whitening[0], data, sources, earlier)
            for data, sources, earlier in zip(
                problem.data[:, 0], positions, earlier_images, strict=True
            )
        ]
        earlier_images = images
        reflected = np.array([scene.side_fields.sum(axis=0) for scene in images])
        direct_problem = problem.with_data(problem.data - reflected[:, None])
        positions = refine(direct_problem, positions, MEDIUM_TOLERANCE).positions
    direct = solution_at(direct_problem, site.to_front(positions))

    # Put the sources back on the original data's scale. The residual includes the reflections.
    amplitudes = direct.amplitudes * direct_problem.scene_norms[:, None, None, None]
    residual = problem.data - amplitudes @ direct.green
    solution = replace(direct, problem=problem, amplitudes=amplitudes, residual=residual)

    # The images absorbed some of the residual, so scale the covariance up to the whole residual.
    direct_cost = direct.cost * direct_problem.scene_norms**2
    growth = np.maximum(solution.cost / (direct_cost + 1e-300), 1)
    return replace(solution, covariance=direct.covariance * growth[:, None, None, None])
