"""The least-squares model p = G(r) a, with the amplitudes solved for, and its Cramér-Rao bound.

p are the pressures at the microphones, r the sources' positions and a their complex amplitudes.

In shapes, B counts scenes, F frequency bins, K columns (snapshots or scaled eigenvectors),
M microphones and S sources. Data are (B, F, K, M). A scene's bins and columns share its positions.
"""

import functools

import numpy as np

from sfd_keras.acoustics.regions import extent
from sfd_keras.acoustics.setup import TrainingSetup
from sfd_keras.acoustics.units import energy
from sfd_keras.models.likelihood import Linearization

#: The relative load on the diagonal of GᴴG, which keeps coincident sources solvable.
RIDGE = 1e-12
#: The threshold below which an eigenvalue of the Fisher matrix is taken for rounding error, as a
#: share of the largest.
_ROUNDING_SHARE = 1e-14
#: For the Cramér-Rao bound, the factor that widens the region until its prior has no effect.
_PRIOR_WIDENING = 1e3

#: Return the identity matrix of a size. Making one costs as much as a small solve, so the matrices
#: are shared, and must never be written to.
identity = functools.cache(np.eye)


def solve_loaded(gram: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return the (..., S, K) solution of normal equations, with the ``RIDGE`` on their diagonal.

    A single equation is solved without the ridge.

    Args:
        gram: The equations' matrices, such as GᴴG, (..., S, S).
        right: Their right-hand sides, (..., S, K).
    """
    size = gram.shape[-1]
    if size == 1:
        return right / gram
    return np.linalg.solve(gram + RIDGE * identity(size) * gram, right)


def solve_amplitudes(green: np.ndarray, data: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the least-squares amplitudes a = G⁺p, and the residual p - Ga.

    Args:
        green: G from the sources to the microphones, (..., S, M).
        data: The complex pressures p, (..., K, M).

    Returns:
        The (..., K, S) amplitudes and the (..., K, M) residual.
    """
    adjoint = green.conj()
    amplitudes = solve_loaded(adjoint @ green.mT, adjoint @ data.mT).mT
    return amplitudes, data - amplitudes @ green


def linearize(green: np.ndarray, jacobian: np.ndarray, data: np.ndarray) -> Linearization:
    """Return the linearization by the positions alone: variable projection, after Kaufman.

    Args:
        green: G from the sources to the microphones, (B, F, S, M).
        jacobian: D, the derivative of G by each source's position, (B, F, S, 3, M) or
            (B, F, 3S, M).
        data: The complex pressures p, (B, F, K, M).

    Returns:
        The cost is the energy of the residual e, the descent is Re(Jᴴe), and the curvature is the
        Gauss-Newton matrix Re(JᴴJ). J is D times the amplitudes, less its projection on the span of
        G. The state is the data.
    """
    sources = green.shape[2]
    coordinates = 3 * sources

    # One matrix product gives all the inner products: Gᴴ[G D p] and Dᴴ[G D p].
    derivatives = jacobian.reshape(*green.shape[:2], coordinates, -1)
    rows = np.concatenate([green, derivatives, data], axis=2)
    products = rows[:, :, : sources + coordinates].conj() @ rows.mT  # (B, F, 4S, 4S + K)
    with_green = products[:, :, :sources]
    with_jacobian = products[:, :, sources:]

    # Solve for G⁺[D p], whose last columns are the amplitudes, and form Dᴴ(I - GG⁺)[D p].
    solved = solve_loaded(with_green[..., :sources], with_green[..., sources:])
    projected = with_jacobian[..., sources:] - with_jacobian[..., :sources] @ solved
    amplitudes = solved[..., coordinates:]  # (B, F, S, K)
    cost = energy(data - amplitudes.mT @ green, (1, 2, 3))

    # Weight each coordinate by its source's amplitude, and sum over the bins and columns.
    weights = amplitudes.repeat(3, axis=2)
    conjugate_weights = weights.conj()
    descents = conjugate_weights * projected[..., coordinates:]
    curvatures = projected[..., :coordinates] * (conjugate_weights @ weights.mT)
    return Linearization(cost, descents.real.sum(axis=(1, 3)), curvatures.real.sum(axis=1), data)


def position_covariance(
    curvature: np.ndarray, variance: np.ndarray, widths: np.ndarray
) -> np.ndarray:
    """Return each source's block of the inverse of the Fisher matrix (2/σ²) Re(JᴴJ).

    Args:
        curvature: Re(JᴴJ), from ``linearize``, (B, 3S, 3S).
        variance: The noise variance σ² for each source, on the data's scale, (B, S).
        widths: The region's widths in m, (3,). They act as a prior: a flat axis gets zero, and a
            direction that the data do not determine gets the region's size.

    Returns:
        The (B, S, 3, 3) covariances in m².
    """
    scene_count, source_count = variance.shape

    # Measure each coordinate in the prior's widths, so that the prior's information is I.
    prior_widths = np.tile(widths, source_count)
    variance_by_coordinate = np.repeat(np.maximum(variance, 1e-30), 3, axis=1)
    scale = prior_widths / np.sqrt(variance_by_coordinate)
    information = 2 * curvature * scale[:, :, None] * scale[:, None, :]

    # Invert the data's and the prior's information together, as a factor times its transpose.
    values, vectors = np.linalg.eigh(information)
    values[values < _ROUNDING_SHARE * values[:, -1:]] = 0
    factor = prior_widths[:, None] * vectors / np.sqrt(1 + values)[:, None]
    factor = factor.reshape(scene_count, source_count, 3, -1)
    return factor @ factor.mT


def cramer_rao(
    setup: TrainingSetup, positions: np.ndarray, amplitudes: np.ndarray, noise_variance: np.ndarray
) -> np.ndarray:
    """Return the least covariance that any unbiased estimate of each source's position can have.

    Args:
        setup: The array, the region and the frequencies.
        positions: The true positions in m, (B, S, 3).
        amplitudes: The true complex amplitudes in Pa·m, (B, S).
        noise_variance: The variance of the white noise at each microphone, in Pa², (B,).

    Returns:
        The (B, S, 3, 3) covariances in m².
    """
    green, jacobian = setup.site.green_and_jacobian(positions, setup.wavenumbers)
    pressures = amplitudes[:, None, None] @ green
    curvature = linearize(green, jacobian, pressures).curvature
    variance = np.repeat(noise_variance[:, None], positions.shape[1], axis=1)

    # The bound has no prior, so the region only says which axes are free.
    return position_covariance(curvature, variance, _PRIOR_WIDENING * extent(setup.region))
