"""Finding a speed of sound that fits the data better than the stated one.

The unknown is the *slowness* s, the share by which every wavenumber is larger than stated. The
better speed is then the stated one over 1 + s.

Shapes: F frequency bins, K columns (snapshots or scaled eigenvectors), M microphones, S sources.
"""

from dataclasses import replace

import numpy as np

from sfd_keras.acoustics.units import energy
from sfd_keras.models.gaussian import Problem
from sfd_keras.solvers.refine import MEDIUM_TOLERANCE, refine
from sfd_keras.solvers.scan import MONOPOLE_FREEDOM
from sfd_keras.solvers.solution import Solution

#: The threshold for reporting another speed: its gain in nats of one snapshot's likelihood.
_MIN_GAIN_NATS = 12.0
#: Another speed is sought only if the residual has at least this many complex degrees of freedom.
_MIN_FREEDOM = 12.0
#: Another speed is not sought if the fit leaves less than this share of the energy.
_MIN_COST = 1e-9
#: The lower limit on the slowness's magnitude for another speed to be reported.
_MIN_SLOWNESS = 1e-3
#: The upper limit on that magnitude.
_MAX_SLOWNESS = 0.08
#: The fields' derivative by the slowness is a finite difference over this step.
_SLOWNESS_STEP = 1e-5
#: The relative diagonal loading that keeps a Gram matrix solvable.
_RIDGE = 1e-9
#: The positions and the slowness are fitted in turn this many times.
_ROUNDS = 2


def _at_slowness(problem: Problem, slowness: float) -> Problem:
    """Return the problem with all of its wavenumbers larger by a share."""
    return replace(problem, wavenumbers=problem.wavenumbers * (1 + slowness))


def _is_plausible(slowness: float) -> bool:
    """Return whether a slowness is large enough to matter, and small enough to be believed."""
    return _MIN_SLOWNESS < abs(slowness) < _MAX_SLOWNESS


def _fields_and_slopes(problem: Problem, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the whitened (F, S, M) fields of (S, 3) sources, and (F, S, 4, M) derivatives.

    The four derivatives are by x, y, z and the slowness.
    """
    site = problem.site
    k = problem.wavenumbers
    whiten = problem.background.whiten
    green, by_position = site.green_and_jacobian(positions, k)
    by_slowness = (site.green(positions, k * (1 + _SLOWNESS_STEP)) - green) / _SLOWNESS_STEP
    slopes = np.concatenate([by_position, by_slowness[:, :, None]], axis=2)
    slope_rows = slopes.reshape(len(k), -1, slopes.shape[-1])
    return whiten(green), whiten(slope_rows).reshape(slopes.shape)


def _newton_step(problem: Problem, positions: np.ndarray) -> tuple[float, float]:
    """Return the Gauss-Newton step in the slowness, and the share of the residual that it gains.

    The (S, 3) positions and the amplitudes are free too, so only the change that they cannot
    reproduce counts.
    """
    green, slopes = _fields_and_slopes(problem, positions)

    # Fit the amplitudes.
    field_gram = green.conj() @ green.mT * (1 + _RIDGE * np.eye(len(positions)))
    unmixing = np.linalg.solve(field_gram, green.conj())
    amplitudes = problem.data[0] @ unmixing.mT
    residual = (problem.data[0] - amplitudes @ green).ravel()

    # Each source has three coordinates of its own, and the slowness is common to all.
    changes = np.einsum("fks,fscm->scfkm", amplitudes, slopes)
    by_coordinates = changes[:, :3].reshape(-1, *changes.shape[2:])
    by_slowness = changes[:, 3].sum(axis=0)[None]
    jacobian = np.concatenate([by_coordinates, by_slowness])

    # Take out the part of each change that other amplitudes would give too.
    jacobian = (jacobian - jacobian @ unmixing.mT @ green).reshape(len(jacobian), -1)

    # Solve the normal equations for the last unknown, which is the slowness.
    curvature = (jacobian.conj() @ jacobian.T).real
    descent = (jacobian.conj() @ residual).real
    identity = np.eye(len(curvature))
    inverse = np.linalg.inv(curvature * (1 + _RIDGE * identity) + 1e-300 * identity)
    step = float(inverse[-1] @ descent)
    gain = step**2 / inverse[-1, -1]
    return step, gain / (float(energy(residual)) + 1e-300)


def better_speed(solution: Solution) -> tuple[float, float] | None:
    """Return a speed of sound that fits a scene clearly better than the stated one.

    Args:
        solution: One scene's refined sources. A scene with a directional source is not tested.

    Returns:
        The speed in m/s, and the share of the residual's energy that the last fit left, which was
        made before the last step in the speed. The result is None if no speed is clearly better,
        if the better one is not plausible, or if the scene cannot determine the speed.
    """
    # The test needs monopoles whose fields are known at any wavenumber, and channels to spare.
    positions = solution.positions[0]
    problem = solution.problem.with_leading_columns(len(positions))
    site = problem.site
    if not (len(positions) and site.propagation.is_smooth and site.propagation.has_any_frequency):
        return None
    freedom = problem.channels - MONOPOLE_FREEDOM * len(positions)
    if site.patterns or freedom < _MIN_FREEDOM or solution.cost[0] < _MIN_COST:
        return None

    # One linear step shows whether a fit at another speed is worth its time. That step is only an
    # estimate, and must promise half of the required gain.
    slowness, gained_share = _newton_step(problem, positions)
    if freedom * gained_share < _MIN_GAIN_NATS / 2 or not _is_plausible(slowness):
        return None

    # Fit the positions and the slowness in turn.
    stated_cost = problem.linearize(positions[None]).cost[0]
    for _ in range(_ROUNDS):
        corrected = _at_slowness(problem, slowness)
        fit = refine(corrected, positions[None], MEDIUM_TOLERANCE)
        positions = fit.positions[0]
        step, _ = _newton_step(corrected, positions)
        slowness = (1 + slowness) * (1 + step) - 1

    remaining_share = float(fit.cost[0] / stated_cost)
    gain_nats = -freedom * np.log(remaining_share + 1e-300)
    if gain_nats > _MIN_GAIN_NATS and _is_plausible(slowness):
        return site.speed_of_sound / (1 + slowness), remaining_share
    return None
