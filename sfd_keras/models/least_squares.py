"""The least-squares model p = G(r) a, with the amplitudes solved for, and its Cramér-Rao bound.

Shapes: B scenes, F frequency bins, K columns (snapshots or scaled eigenvectors), M microphones and
S sources. Data are (B, F, K, M). A scene's positions are shared by its bins and columns.
"""

import functools

import numpy as np

from sfd_keras.acoustics.regions import extent
from sfd_keras.acoustics.setup import TrainingSetup
from sfd_keras.acoustics.units import energy
from sfd_keras.models.likelihood import Linearization

#: Relative load on the diagonal of GᴴG, which keeps coincident sources solvable.
RIDGE = 1e-12


#: Shared, so never written to. Making one costs as much as a small solve.
identity = functools.cache(np.eye)


def solve_loaded(gram: np.ndarray, right: np.ndarray) -> np.ndarray:
    """gram⁻¹ right, with the ``RIDGE``."""
    if gram.shape[-1] == 1:
        return right / gram
    return np.linalg.solve(gram + RIDGE * identity(gram.shape[-1]) * gram, right)


def solve_amplitudes(green: np.ndarray, data: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """a = G⁺p, (..., K, S), and the residual, (..., K, M), for G given as (..., S, M)."""
    adjoint = green.conj()
    amplitudes = solve_loaded(adjoint @ green.mT, adjoint @ data.mT).mT
    return amplitudes, data - amplitudes @ green


def linearize(green: np.ndarray, jacobian: np.ndarray, data: np.ndarray) -> Linearization:
    """Variable projection with Kaufman's Jacobian, for G (B, F, S, M) and ∇G (B, F, S, 3, M).

    The cost is the residual r's energy, the descent Re(Jᴴr) and the curvature Re(JᴴJ), with J
    projected off the span of G. The state is the data.
    """
    count = green.shape[2]
    # One product gives the inner products of G and of D = ∂G/∂r with G, D and the data.
    rows = np.concatenate([green, jacobian.reshape(*green.shape[:2], 3 * count, -1), data], axis=2)
    products = rows[:, :, : 4 * count].conj() @ rows.mT
    with_green, with_jacobian = products[:, :, :count], products[:, :, count:]
    solved = solve_loaded(with_green[..., :count], with_green[..., count:])
    projected = with_jacobian[..., count:] - with_jacobian[..., :count] @ solved  # Dᴴ(I - GG⁺)[D p]
    amplitudes = solved[..., 3 * count :]
    weights = amplitudes.repeat(3, axis=2)
    adjoint = weights.conj()
    return Linearization(
        energy(data - amplitudes.mT @ green, (1, 2, 3)),
        (adjoint * projected[..., 3 * count :]).real.sum(axis=(1, 3)),
        (projected[..., : 3 * count] * (adjoint @ weights.mT)).real.sum(axis=1),
        data,
    )


def position_covariance(
    curvature: np.ndarray, variance: np.ndarray, widths: np.ndarray
) -> np.ndarray:
    """(B, S, 3, 3) diagonal blocks, in m², of the inverse of the Fisher matrix (2/σ²) Re(JᴴJ).

    ``variance`` is σ² for each source, (B, S). The region's (3,) ``widths`` act as a prior: a
    flat axis gets zero, and a direction that the data leave open gets the region's size.
    """
    scenes, count = variance.shape
    prior = np.tile(widths, count)
    scale = prior / np.sqrt(np.repeat(np.maximum(variance, 1e-30), 3, axis=1))
    information = 2 * curvature * scale[:, :, None] * scale[:, None, :]
    values, vectors = np.linalg.eigh(information)
    values[values < 1e-14 * values[:, -1:]] = 0  # rounding, not information
    factor = (prior[:, None] * vectors / np.sqrt(1 + values)[:, None]).reshape(scenes, count, 3, -1)
    return factor @ factor.mT


def cramer_rao(
    setup: TrainingSetup, positions: np.ndarray, amplitudes: np.ndarray, noise_variance: np.ndarray
) -> np.ndarray:
    """(B, S, 3, 3) least covariance, in m², of any unbiased estimate of each source's position.

    The sources are (B, S, 3) in m with amplitudes (B, S), in white noise of (B,) variance in Pa².
    """
    green, jacobian = setup.site.green_and_jacobian(positions, setup.wavenumbers)
    model = linearize(green, jacobian, amplitudes[:, None, None] @ green)
    variance = np.repeat(noise_variance[:, None], positions.shape[1], axis=1)
    # The bound has no prior, so the region only says which axes are free.
    return position_covariance(model.curvature, variance, 1e3 * extent(setup.region))
