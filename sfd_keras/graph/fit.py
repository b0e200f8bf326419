"""The least-squares fit in TensorFlow ops: the twin of ``linear_model`` and ``solvers.refine``.

Data are (B, M) complex128 at unit energy, and positions are (B, S, 3) float64. Systems are solved
by Cholesky factors, which give NaN where another solver would raise, and a step with NaN in it is
never taken. Every loop has a fixed most number of turns.
"""

from typing import NamedTuple

import numpy as np

from sfd_keras.acoustics.linear_model import RIDGE
from sfd_keras.acoustics.regions import Ball, extent
from sfd_keras.acoustics.setting import Setting
from sfd_keras.graph import green as graph_green
from sfd_keras.graph.runtime import tf
from sfd_keras.solvers.refine import EXACT, FIRST_DAMPING, ITERATIONS, LEAST_DAMPING
from sfd_keras.solvers.solution import widening


class Fit(NamedTuple):
    """Positions (B, S, 3) in m, and the share of the energy that they leave, (B,)."""

    positions: tf.Tensor
    cost: tf.Tensor


def updated(fit: Fit, rows: tf.Tensor, new: Fit) -> Fit:
    """``fit`` with ``new`` at the (N, 1) indices ``rows``."""
    return Fit(*map(tf.tensor_scatter_nd_update, fit, (rows, rows), new))


def energy(values: tf.Tensor) -> tf.Tensor:
    """Σ |values|² over the last axis."""
    return tf.reduce_sum(tf.square(tf.math.real(values)) + tf.square(tf.math.imag(values)), -1)


def gram_factor(gram: tf.Tensor) -> tf.Tensor:
    """The Cholesky factor of (B, S, S) GᴴG, loaded so that coincident sources stay solvable."""
    return tf.linalg.cholesky(gram * (1 + RIDGE * np.eye(gram.shape[-1], dtype=complex)))


def waves_at(setting: Setting, positions: tf.Tensor) -> tf.Tensor:
    """G, (B, S, M)."""
    return graph_green.green(positions, tf.constant(setting.microphones), setting.wavenumber)


def solve_amplitudes(waves: tf.Tensor, data: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """a = G⁺p, (B, S), and the residual, (B, M)."""
    adjoint = tf.math.conj(waves)
    factor = gram_factor(tf.matmul(adjoint, waves, transpose_b=True))
    amplitudes = tf.linalg.cholesky_solve(factor, tf.matmul(adjoint, data[..., None]))
    return amplitudes[..., 0], data - tf.reduce_sum(amplitudes * waves, axis=1)


def linearize(setting: Setting, positions: tf.Tensor, data: tf.Tensor) -> list[tf.Tensor]:
    """The cost (B,), Re(Jᴴr) (B, 3S) and Re(JᴴJ) (B, 3S, 3S)."""
    count, microphones = positions.shape[1], tf.constant(setting.microphones)
    waves, slopes = graph_green.green_with_gradient(positions, microphones, setting.wavenumber)
    slopes = tf.reshape(slopes, (-1, 3 * count, len(setting.microphones)))
    rows = tf.concat([waves, slopes, data[:, None]], axis=1)
    products = tf.matmul(tf.math.conj(rows[:, : 4 * count]), rows, transpose_b=True)
    with_waves, with_slopes = products[:, :count], products[:, count:]
    solved = tf.linalg.cholesky_solve(gram_factor(with_waves[..., :count]), with_waves[..., count:])
    projected = with_slopes[..., count:] - tf.matmul(with_slopes[..., :count], solved)
    amplitudes = solved[..., -1:]
    weights = tf.gather(amplitudes, np.repeat(np.arange(count), 3), axis=1)
    adjoint = tf.math.conj(weights)
    return [
        energy(data - tf.reduce_sum(amplitudes * waves, axis=1)),
        tf.math.real(adjoint[..., 0] * projected[..., -1]),
        tf.math.real(projected[..., :-1] * adjoint * tf.linalg.matrix_transpose(weights)),
    ]


def project(setting: Setting, positions: tf.Tensor) -> tf.Tensor:
    """The nearest points of the region."""
    region = setting.region
    if not isinstance(region, Ball):
        return tf.clip_by_value(positions, *region.bounds)
    offset = positions - region.centre
    distance = tf.norm(offset, axis=-1, keepdims=True)
    return offset * (region.radius / tf.maximum(distance, region.radius)) + region.centre


def _blocked(setting: Setting, positions: tf.Tensor, heading: tf.Tensor) -> tf.Tensor:
    """(B, S, 3, 3) projectors on the directions in which ``heading`` would leave the region."""
    region = setting.region
    if not isinstance(region, Ball):
        low, high = region.bounds
        leaving = (positions <= low) & (heading <= 0) | (positions >= high) & (heading >= 0)
        return tf.linalg.diag(tf.cast(leaving, tf.float64))
    normal = (positions - region.centre) / region.radius
    on_edge = tf.reduce_sum(tf.square(normal), -1, keepdims=True) >= 1 - 1e-8
    leaving = on_edge & (tf.reduce_sum(normal * heading, -1, keepdims=True) > 0)
    return (tf.cast(leaving, tf.float64) * normal)[..., None] * normal[..., None, :]


def _step(
    setting: Setting,
    positions: tf.Tensor,
    descent: tf.Tensor,
    curvature: tf.Tensor,
    damping: tf.Tensor,
) -> tuple[tf.Tensor, tf.Tensor]:
    count = positions.shape[1]
    same_source = np.kron(np.eye(count), np.ones((3, 3)))
    load = damping[:, None] * tf.matmul(tf.abs(tf.linalg.diag_part(curvature)), same_source / 3)
    blocked = _blocked(setting, positions, tf.reshape(descent, (-1, count, 3)))
    free = (
        np.eye(3 * count)
        - tf.tile(tf.reshape(blocked, (-1, 3 * count, 3)), (1, 1, count)) * same_source
    )
    descent = tf.matmul(free, descent[..., None])
    system = free @ curvature @ free + tf.linalg.diag(load + 1e-300)
    step = tf.linalg.cholesky_solve(tf.linalg.cholesky(system), descent)
    return tf.reshape(step, (-1, count, 3)), tf.abs(tf.reduce_sum(step * descent, axis=(1, 2)))


def refine(setting: Setting, start: tf.Tensor, data: tf.Tensor, tolerance: float) -> Fit:
    """Levenberg-Marquardt from ``start``, held inside the region. A settled scene drops out."""

    def unsettled(
        rows: tf.Tensor, damping: tf.Tensor, positions: tf.Tensor, *model: tf.Tensor
    ) -> list[tf.Tensor]:
        step, promise = _step(setting, positions, model[1], model[2], damping)
        moving = tf.where(promise > tolerance * model[0] + EXACT)
        parts = (rows, damping, step, promise, positions, *model)
        return [tf.gather_nd(part, moving) for part in parts]

    def turn(fit: Fit, state: list[tf.Tensor]) -> tuple[Fit, list[tf.Tensor]]:
        rows, damping, step, promise, *here = state
        trial = project(setting, here[0] + step)
        there = [trial, *linearize(setting, trial, tf.gather_nd(data, rows))]
        kept = (here[1] - there[1]) / promise
        damping = tf.where(kept > 0.25, tf.maximum(damping / 8, LEAST_DAMPING), damping * 8)
        better = kept > 0
        masks = {1: better, 2: better[:, None], 3: better[:, None, None]}
        here = [tf.where(masks[len(a.shape)], a, b) for a, b in zip(there, here, strict=True)]
        return updated(fit, rows, Fit(*here[:2])), unsettled(rows, damping, *here)

    positions = project(setting, start)
    model = linearize(setting, positions, data)
    rows, damping = tf.range(tf.shape(data)[0])[:, None], tf.ones_like(model[0]) * FIRST_DAMPING
    return tf.while_loop(
        lambda _, state: tf.size(state[0]) > 0,
        turn,
        (Fit(positions, model[0]), unsettled(rows, damping, positions, *model)),
        maximum_iterations=ITERATIONS,
    )[0]


def position_std(setting: Setting, fit: Fit, data: tf.Tensor) -> tf.Tensor:
    """(B, S, 3) in m, from the Fisher matrix, with the region's widths as a prior."""
    count, widths = fit.positions.shape[1], extent(setting.region)
    freedom = max(len(setting.microphones) - count * (1 + np.count_nonzero(widths) / 2), 0.5)
    variance = tf.maximum(fit.cost * (widening(freedom) / freedom), 1e-30)[:, None, None]
    prior, identity = np.tile(widths, count), np.eye(3 * count)
    information = (
        linearize(setting, fit.positions, data)[2] * (2 * np.outer(prior, prior)) / variance
    )
    factor = tf.linalg.cholesky(information * (1 + RIDGE * identity) + identity)
    inverse = tf.linalg.triangular_solve(factor, tf.zeros_like(factor) + identity)
    share = tf.sqrt(tf.reduce_sum(tf.square(inverse), axis=1))
    return tf.reshape(tf.where(share < 1, share, tf.ones_like(share)) * prior, (-1, count, 3))
