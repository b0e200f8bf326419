"""A speed of sound that fits the data better than the stated one."""

from dataclasses import replace

import numpy as np

from sfd_keras.acoustics.units import energy
from sfd_keras.models.gaussian import Problem
from sfd_keras.solvers.refine import ROUGH, refine
from sfd_keras.solvers.solution import Solution

#: Another speed is named if it gains so many nats of one snapshot's likelihood,
_CLEAR = 12.0
#: and differs by between these shares.
_LEAST, _MOST = 1e-3, 0.08
_STEP = 1e-5


def _at_slowness(problem: Problem, slowness: float) -> Problem:
    return replace(problem, wavenumbers=problem.wavenumbers * (1 + slowness))


def _newton_step(problem: Problem, positions: np.ndarray) -> tuple[float, float]:
    """The change of the wavenumbers' share that the residual asks for, and the share that it gains.

    Its effect on the pressures is taken square to what the amplitudes and positions can do.
    """
    site, k, whiten = problem.site, problem.wavenumbers, problem.background.whiten
    green, jacobian = site.green_and_jacobian(positions, k)
    slope = (site.green(positions, k * (1 + _STEP)) - green) / _STEP
    rows = np.concatenate([jacobian, slope[:, :, None]], axis=2)
    rows, green = (
        whiten(rows.reshape(len(k), -1, rows.shape[-1])).reshape(rows.shape),
        whiten(green),
    )
    unmixing = np.linalg.solve(
        green.conj() @ green.mT * (1 + 1e-9 * np.eye(len(positions))), green.conj()
    )
    amplitudes = problem.data[0] @ unmixing.mT
    residual = (problem.data[0] - amplitudes @ green).ravel()
    moves = np.einsum("fks,fscm->scfkm", amplitudes, rows)
    moves = np.concatenate(
        [moves[:, :3].reshape(-1, *moves.shape[2:]), moves[:, 3].sum(axis=0)[None]]
    )
    moves = (moves - moves @ unmixing.mT @ green).reshape(len(moves), -1)
    gram, pull = (moves.conj() @ moves.T).real, (moves.conj() @ residual).real
    inverse = np.linalg.inv(gram * (1 + 1e-9 * np.eye(len(gram))) + 1e-300 * np.eye(len(gram)))
    step = float(inverse[-1] @ pull)
    return step, step**2 / inverse[-1, -1] / (float(energy(residual)) + 1e-300)


def better_speed(solution: Solution) -> tuple[float, float] | None:
    """For a scene of monopoles: that speed in m/s, and the share of the residual that is left."""
    positions = solution.positions[0]
    problem = solution.problem.leading(len(positions))
    site = problem.site
    if not (len(positions) and site.propagation.is_smooth and site.propagation.has_any_frequency):
        return None
    spare = problem.channels - 2.5 * len(positions)
    if site.patterns or spare < _CLEAR or solution.cost[0] < 1e-9:
        return None
    slowness, share = _newton_step(problem, positions)
    if spare * share < _CLEAR / 2 or not _LEAST < abs(slowness) < _MOST:
        return None
    before = problem.linearize(positions[None]).cost[0]
    for _ in range(2):
        fit = refine(other := _at_slowness(problem, slowness), positions[None], ROUGH / 10)
        positions = fit.positions[0]
        slowness = (1 + slowness) * (1 + _newton_step(other, positions)[0]) - 1
    left = float(fit.cost[0] / before)
    is_clear = -spare * np.log(left + 1e-300) > _CLEAR and _LEAST < abs(slowness) < _MOST
    return (site.speed_of_sound / (1 + slowness), left) if is_clear else None
