"""The least-squares fit in TensorFlow ops: the twin of ``solvers.refine``.

Positions are (B, S, 3) float64. Systems are solved by Cholesky factors, which give NaN where
another solver would raise, and a step with NaN in it is never taken. Every loop has a fixed most
number of turns.
"""

from typing import NamedTuple

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.graph import green as graph_green
from sfd_keras.graph import regions
from sfd_keras.graph.runtime import tf
from sfd_keras.models.least_squares import RIDGE
from sfd_keras.solvers.refine import EXACT, FIRST_DAMPING, ITERATIONS, LEAST_DAMPING


class Batch(NamedTuple):
    """Scenes, each at a wavenumber of its own."""

    data: tf.Tensor  #: (B, K, M) complex128; each scene has about unit energy
    k: tf.Tensor  #: (B,) float64, in rad/m

    def rows(self, indices: tf.Tensor) -> "Batch":
        """The scenes with these (N,) numbers."""
        return Batch(*(tf.gather(part, indices) for part in self))

    def repeated(self, times: int) -> "Batch":
        """Each scene so many times in a row."""
        return self.rows(tf.range(tf.shape(self.k)[0] * times) // times)


class GraphFit(NamedTuple):
    """Positions (B, S, 3) in m, and the share of the energy that they leave, (B,)."""

    positions: tf.Tensor
    cost: tf.Tensor


def updated(fit: GraphFit, rows: tf.Tensor, new: GraphFit) -> GraphFit:
    """``fit`` with ``new`` at the (N, 1) indices ``rows``."""
    return GraphFit(*map(tf.tensor_scatter_nd_update, fit, (rows, rows), new))


def energy(values: tf.Tensor, axis: int | tuple[int, ...] = -1) -> tf.Tensor:
    """Σ |values|² over ``axis``."""
    return tf.reduce_sum(tf.square(tf.math.real(values)) + tf.square(tf.math.imag(values)), axis)


def gram_factor(gram: tf.Tensor) -> tf.Tensor:
    """The Cholesky factor of (B, S, S) GᴴG, loaded so that coincident sources stay solvable."""
    return tf.linalg.cholesky(gram * (1 + RIDGE * np.eye(gram.shape[-1], dtype=complex)))


def green_at(site: ArrayModel, positions: tf.Tensor, k: tf.Tensor) -> tf.Tensor:
    """G, (B, S, M), at (B,) wavenumbers."""
    green = graph_green.green(positions, tf.constant(site.microphones), k[:, None, None])
    if site.propagation.is_default:
        return green
    return green + graph_green.beyond_direct(site, positions)


def solve_amplitudes(green: tf.Tensor, data: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """a = G⁺p, (B, S, K), and the residual, (B, K, M)."""
    adjoint = tf.math.conj(green)
    factor = gram_factor(tf.matmul(adjoint, green, transpose_b=True))
    amplitudes = tf.linalg.cholesky_solve(factor, tf.matmul(adjoint, data, transpose_b=True))
    return amplitudes, data - tf.matmul(amplitudes, green, transpose_a=True)


def linearize(site: ArrayModel, positions: tf.Tensor, batch: Batch) -> list[tf.Tensor]:
    """The cost (B,), Re(Jᴴr) (B, 3S) and Re(JᴴJ) (B, 3S, 3S)."""
    count, microphones = positions.shape[1], tf.constant(site.microphones)
    green, jacobian = graph_green.green_with_gradient(
        positions, microphones, batch.k[:, None, None]
    )
    if not site.propagation.is_default:
        more = graph_green.beyond_direct(site, positions, with_gradient=True)
        green, jacobian = green + more[:, :, 0], jacobian + more[:, :, 1:]
    jacobian = tf.reshape(jacobian, (-1, 3 * count, len(site.array)))
    rows = tf.concat([green, jacobian, batch.data], axis=1)
    products = tf.matmul(tf.math.conj(rows[:, : 4 * count]), rows, transpose_b=True)
    with_green, with_jacobian = products[:, :count], products[:, count:]
    solved = tf.linalg.cholesky_solve(gram_factor(with_green[..., :count]), with_green[..., count:])
    projected = with_jacobian[..., count:] - tf.matmul(with_jacobian[..., :count], solved)
    amplitudes = solved[..., 3 * count :]
    weights = tf.gather(amplitudes, np.repeat(np.arange(count), 3), axis=1)
    adjoint = tf.math.conj(weights)
    return [
        energy(batch.data - tf.matmul(amplitudes, green, transpose_a=True), (1, 2)),
        tf.math.real(tf.reduce_sum(adjoint * projected[..., 3 * count :], -1)),
        tf.math.real(projected[..., : 3 * count] * tf.matmul(adjoint, weights, transpose_b=True)),
    ]


def _step(
    site: ArrayModel,
    positions: tf.Tensor,
    descent: tf.Tensor,
    curvature: tf.Tensor,
    damping: tf.Tensor,
) -> tuple[tf.Tensor, tf.Tensor]:
    count = positions.shape[1]
    same_source = np.kron(np.eye(count), np.ones((3, 3)))
    load = damping[:, None] * tf.matmul(tf.abs(tf.linalg.diag_part(curvature)), same_source / 3)
    blocked = regions.blocked(site.region, positions, tf.reshape(descent, (-1, count, 3)))
    free = (
        np.eye(3 * count)
        - tf.tile(tf.reshape(blocked, (-1, 3 * count, 3)), (1, 1, count)) * same_source
    )
    descent = tf.matmul(free, descent[..., None])
    system = free @ curvature @ free + tf.linalg.diag(load + 1e-300)
    step = tf.linalg.cholesky_solve(tf.linalg.cholesky(system), descent)
    return tf.reshape(step, (-1, count, 3)), tf.abs(tf.reduce_sum(step * descent, axis=(1, 2)))


def refine(site: ArrayModel, start: tf.Tensor, batch: Batch, tolerance: float) -> GraphFit:
    """Levenberg-Marquardt from ``start``, held inside the region. A settled scene drops out."""

    def unsettled(
        rows: tf.Tensor, damping: tf.Tensor, positions: tf.Tensor, *model: tf.Tensor
    ) -> list[tf.Tensor]:
        step, promise = _step(site, positions, model[1], model[2], damping)
        moving = tf.where(promise > tolerance * model[0] + EXACT)
        parts = (rows, damping, step, promise, positions, *model)
        return [tf.gather_nd(part, moving) for part in parts]

    def turn(fit: GraphFit, state: list[tf.Tensor]) -> tuple[GraphFit, list[tf.Tensor]]:
        rows, damping, step, promise, *here = state
        trial = regions.moved(site.region, here[0], step)
        there = [trial, *linearize(site, trial, batch.rows(rows[:, 0]))]
        kept = (here[1] - there[1]) / promise
        damping = tf.where(kept > 0.25, tf.maximum(damping / 8, LEAST_DAMPING), damping * 8)
        better = kept > 0
        masks = {1: better, 2: better[:, None], 3: better[:, None, None]}
        here = [tf.where(masks[len(a.shape)], a, b) for a, b in zip(there, here, strict=True)]
        return updated(fit, rows, GraphFit(*here[:2])), unsettled(rows, damping, *here)

    positions = regions.project(site.region, start)
    model = linearize(site, positions, batch)
    rows, damping = tf.range(tf.shape(start)[0])[:, None], tf.ones_like(model[0]) * FIRST_DAMPING
    return tf.while_loop(
        lambda _, state: tf.size(state[0]) > 0,
        turn,
        (GraphFit(positions, model[0]), unsettled(rows, damping, positions, *model)),
        maximum_iterations=ITERATIONS,
    )[0]
