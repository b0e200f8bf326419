"""In a room: fitting again without the expected field of the first reflections."""

from dataclasses import replace

import numpy as np

from sfd_keras.models.gaussian import Problem
from sfd_keras.models.images import can_tell, expected_images
from sfd_keras.solvers.refine import ROUGH, refine
from sfd_keras.solvers.solution import Solution, complete

ROUNDS = 3


def subtract_early_reflections(problem: Problem, positions: np.ndarray) -> Solution:
    """The solution from refined (B, S, 3) positions. Outside a room it is ``complete``'s."""
    whitening, site = problem.background.whitening, problem.site
    if not (problem.background.is_sound and positions.size and can_tell(site, problem.wavenumbers)):
        return complete(problem, positions)
    assert whitening is not None
    images: list = [None] * len(positions)
    for _ in range(ROUNDS):
        images = [
            expected_images(site, problem.wavenumbers[0], whitening[0], *scene)
            for scene in zip(problem.data[:, 0], positions, images, strict=True)
        ]
        direct = problem.with_data(
            problem.data - np.array([each.observed.sum(axis=0) for each in images])[:, None]
        )
        positions = refine(direct, positions, ROUGH / 10).positions
    solution = complete(direct, site.to_front(positions))
    amplitudes = solution.amplitudes * direct.size[:, None, None, None]
    whole = replace(
        solution,
        problem=problem,
        amplitudes=amplitudes,
        residual=problem.data - amplitudes @ solution.green,
    )
    # The images were fitted to the residual, so the error bars rest on what was there before.
    growth = np.maximum(whole.cost / (solution.cost * direct.size**2 + 1e-300), 1)
    return replace(whole, covariance=solution.covariance * growth[:, None, None, None])
