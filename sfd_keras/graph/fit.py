"""The least-squares fit in TensorFlow ops: the twin of ``solvers.refine``.

The model is p = G a, with the pressures p, the Green's functions G of the sources' positions, and
their amplitudes a. The amplitudes are solved for, so only the positions are refined (variable
projection). The *cost* is the energy of the residual. A *site* is the array with its search region
and propagation.

Systems are solved by Cholesky factors, which give NaN where another solver would raise, and a step
with NaN in it is never taken. Every loop has a fixed limit on its iterations.

In shapes, B counts scenes, S sources, M microphones, K snapshots, and N some of the scenes.
Positions are float64.
"""

from typing import NamedTuple

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.graph import green as graph_green
from sfd_keras.graph import regions
from sfd_keras.graph.runtime import tf
from sfd_keras.models.least_squares import RIDGE
from sfd_keras.solvers.refine import FIRST_DAMPING, ITERATIONS, MIN_DAMPING, ROUNDING_COST

#: The threshold on the actual over the predicted drop in cost, above which a step is good.
_GOOD_STEP_SHARE = 0.25
#: The damping falls by this factor after a good step, and rises by it after any other.
_DAMPING_FACTOR = 8


class Batch(NamedTuple):
    """B scenes, each at a wavenumber of its own."""

    data: tf.Tensor  #: (B, K, M) complex128 pressures; each scene has about unit energy
    k: tf.Tensor  #: (B,) float64 wavenumbers in rad/m

    def rows(self, indices: tf.Tensor) -> "Batch":
        """Return some of the scenes.

        Args:
            indices: The (N,) indices of those scenes.
        """
        return Batch(tf.gather(self.data, indices), tf.gather(self.k, indices))

    def repeated(self, times: int) -> "Batch":
        """Return a batch in which each scene comes several times in a row.

        Args:
            times: How often each scene comes.
        """
        scene_count = tf.shape(self.k)[0]
        return self.rows(tf.range(scene_count * times) // times)


class GraphFit(NamedTuple):
    """The sources' positions in B scenes, and how well they fit."""

    positions: tf.Tensor  #: (B, S, 3) in m
    cost: tf.Tensor  #: (B,) the residual's energy, where the data's is about 1

    def rows(self, indices: tf.Tensor) -> "GraphFit":
        """Return the fit of some of the scenes.

        Args:
            indices: The (N,) indices of those scenes.
        """
        return GraphFit(tf.gather(self.positions, indices), tf.gather(self.cost, indices))


class GraphLinearization(NamedTuple):
    """A quadratic approximation of the cost, from the residual r and the Jacobian J of G a."""

    cost: tf.Tensor  #: (B,) the energy of r
    descent: tf.Tensor  #: (B, 3S) Re(Jᴴr), which is minus half the cost's gradient
    curvature: tf.Tensor  #: (B, 3S, 3S) Re(JᴴJ), which is half its Gauss-Newton Hessian


def updated(fit: GraphFit, rows: tf.Tensor, new: GraphFit) -> GraphFit:
    """Return a fit with some of its scenes replaced.

    Args:
        fit: The fit of B scenes.
        rows: The (N, 1) indices of the scenes to replace.
        new: The new fit of those N scenes.
    """
    positions = tf.tensor_scatter_nd_update(fit.positions, rows, new.positions)
    cost = tf.tensor_scatter_nd_update(fit.cost, rows, new.cost)
    return GraphFit(positions, cost)


def energy(values: tf.Tensor, axis: int | tuple[int, ...] = -1) -> tf.Tensor:
    """Return Σ |values|².

    Args:
        values: Complex values of any shape.
        axis: The axis or axes to sum over.
    """
    return tf.reduce_sum(tf.square(tf.math.real(values)) + tf.square(tf.math.imag(values)), axis)


def gram_factor(gram: tf.Tensor) -> tf.Tensor:
    """Return the (B, S, S) Cholesky factor of GᴴG, diagonally loaded for coincident sources.

    Args:
        gram: The (B, S, S) products of the sources' Green's functions with one another.
    """
    loading = 1 + RIDGE * np.eye(gram.shape[-1], dtype=complex)
    return tf.linalg.cholesky(gram * loading)


def green_at(site: ArrayModel, positions: tf.Tensor, k: tf.Tensor) -> tf.Tensor:
    """Return the Green's functions from sources to the microphones, (B, S, M) in 1/m.

    Args:
        site: The array, in a free field or with a table of transfer functions.
        positions: The sources' (B, S, 3) positions in m.
        k: The scenes' (B,) wavenumbers in rad/m.
    """
    direct = graph_green.green(positions, tf.constant(site.microphones), k[:, None, None])
    if site.propagation.is_default:
        return direct
    return direct + graph_green.beyond_direct(site, positions)


def solve_amplitudes(green: tf.Tensor, data: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """Return the least-squares amplitudes a = G⁺p, (B, S, K), and the residual, (B, K, M).

    Args:
        green: The sources' (B, S, M) Green's functions, G.
        data: The (B, K, M) pressures, p.
    """
    conjugate = tf.math.conj(green)
    factor = gram_factor(tf.matmul(conjugate, green, transpose_b=True))
    beams = tf.matmul(conjugate, data, transpose_b=True)
    amplitudes = tf.linalg.cholesky_solve(factor, beams)
    return amplitudes, data - tf.matmul(amplitudes, green, transpose_a=True)


def _green_and_gradients(
    site: ArrayModel, positions: tf.Tensor, k: tf.Tensor
) -> tuple[tf.Tensor, tf.Tensor]:
    """Return G, (B, S, M), and its derivatives by each source's three coordinates, (B, 3S, M)."""
    microphones = tf.constant(site.microphones)
    green, gradients = graph_green.green_with_gradient(positions, microphones, k[:, None, None])
    if not site.propagation.is_default:
        from_table = graph_green.beyond_direct(site, positions, with_gradient=True)
        green = green + from_table[:, :, 0]
        gradients = gradients + from_table[:, :, 1:]
    return green, tf.reshape(gradients, (-1, 3 * positions.shape[1], len(site.array)))


def linearize(site: ArrayModel, positions: tf.Tensor, batch: Batch) -> GraphLinearization:
    """Return the cost at some positions, with its descent direction and Gauss-Newton curvature.

    Args:
        site: The array, in a free field or with a table of transfer functions.
        positions: The sources' (B, S, 3) positions in m.
        batch: The scenes to explain.
    """
    count = positions.shape[1]
    coordinates = 3 * count
    green, gradients = _green_and_gradients(site, positions, batch.k)

    # One product gives all that is needed. With D for the gradients, its rows are Gᴴ and Dᴴ, and
    # its columns are G, D and p: (B, S + 3S, S + 3S + K).
    stacked = tf.concat([green, gradients, batch.data], axis=1)
    products = tf.matmul(tf.math.conj(stacked[:, : count + coordinates]), stacked, transpose_b=True)
    green_products = products[:, :count]
    gradient_products = products[:, count:]

    # Fit D and p with the Green's functions. The fit of p gives the amplitudes.
    factor = gram_factor(green_products[..., :count])
    coefficients = tf.linalg.cholesky_solve(factor, green_products[..., count:])
    amplitudes = coefficients[..., coordinates:]
    residual = batch.data - tf.matmul(amplitudes, green, transpose_a=True)

    # A change of amplitudes can absorb any change that lies in the span of G. So D and p are
    # projected off that span, which leaves (B, 3S, 3S) products with D and (B, 3S, K) with r.
    explained = tf.matmul(gradient_products[..., :count], coefficients)
    projected = gradient_products[..., count:] - explained
    with_gradients = projected[..., :coordinates]
    with_residual = projected[..., coordinates:]

    # The Jacobian is each gradient times its source's amplitudes.
    source_of_coordinate = np.repeat(np.arange(count), 3)
    weights = tf.gather(amplitudes, source_of_coordinate, axis=1)
    conjugate_weights = tf.math.conj(weights)
    weight_products = tf.matmul(conjugate_weights, weights, transpose_b=True)
    return GraphLinearization(
        cost=energy(residual, (1, 2)),
        descent=tf.math.real(tf.reduce_sum(conjugate_weights * with_residual, -1)),
        curvature=tf.math.real(with_gradients * weight_products),
    )


def _step(
    site: ArrayModel, positions: tf.Tensor, model: GraphLinearization, damping: tf.Tensor
) -> tuple[tf.Tensor, tf.Tensor]:
    """Return the damped Gauss-Newton step, (B, S, 3), and its predicted drop in cost, (B,)."""
    # The diagonal loading is scaled by each source's mean curvature over its three coordinates, so
    # that weak sources move as freely as strong ones.
    count = positions.shape[1]
    same_source = np.kron(np.eye(count), np.ones((3, 3)))
    diagonal = tf.abs(tf.linalg.diag_part(model.curvature))
    load = damping[:, None] * tf.matmul(diagonal, same_source / 3)

    # A source on the region's edge may only slide along it. Each source's (3, 3) projector becomes
    # a block on the diagonal of one (B, 3S, 3S) projector for all coordinates.
    blocked = regions.blocked(site.region, positions, tf.reshape(model.descent, (-1, count, 3)))
    blocked = tf.tile(tf.reshape(blocked, (-1, 3 * count, 3)), (1, 1, count)) * same_source
    free = np.eye(3 * count) - blocked

    descent = tf.matmul(free, model.descent[..., None])
    system = free @ model.curvature @ free + tf.linalg.diag(load + 1e-300)
    step = tf.linalg.cholesky_solve(tf.linalg.cholesky(system), descent)
    # This is the quadratic model's drop if there is no damping, and at least half of it otherwise.
    predicted_drop = tf.abs(tf.reduce_sum(step * descent, axis=(1, 2)))
    return tf.reshape(step, (-1, count, 3)), predicted_drop


class _UnsettledScenes(NamedTuple):
    """The N scenes of a batch that are still being refined, each with its next step."""

    rows: tf.Tensor  #: (N, 1) their indices in the batch
    damping: tf.Tensor  #: (N,) Marquardt's factor
    step: tf.Tensor  #: (N, S, 3) the step to try next, in m
    predicted_drop: tf.Tensor  #: (N,) the drop in cost that is predicted for the step
    positions: tf.Tensor  #: (N, S, 3) the best positions so far, in m
    model: GraphLinearization  #: the quadratic approximation of the cost at those positions


def refine(site: ArrayModel, start: tf.Tensor, batch: Batch, tolerance: float) -> GraphFit:
    """Return the nearest least-squares fit inside the region, by Levenberg-Marquardt.

    Args:
        site: The array, its propagation and its region.
        start: The (B, S, 3) positions to start from, in m.
        batch: The scenes to explain.
        tolerance: A scene has converged, and leaves the loop, once its next step is predicted to
            lower its cost by less than this share.
    """

    def unsettled(
        rows: tf.Tensor, damping: tf.Tensor, positions: tf.Tensor, model: GraphLinearization
    ) -> _UnsettledScenes:
        """Plan each scene's next step, and return the scenes for which that is worth taking."""
        step, predicted_drop = _step(site, positions, model, damping)
        moving = tf.where(predicted_drop > tolerance * model.cost + ROUNDING_COST)
        scenes = _UnsettledScenes(rows, damping, step, predicted_drop, positions, model)
        return tf.nest.map_structure(lambda values: tf.gather_nd(values, moving), scenes)

    def try_steps(fit: GraphFit, scenes: _UnsettledScenes) -> tuple[GraphFit, _UnsettledScenes]:
        """Try the planned steps, and return the new fit and the scenes that are still unsettled."""
        trial_positions = regions.moved(site.region, scenes.positions, scenes.step)
        trial = linearize(site, trial_positions, batch.rows(scenes.rows[:, 0]))

        # The damping adapts to the ratio of the actual drop in cost to the predicted one.
        gain_ratio = (scenes.model.cost - trial.cost) / scenes.predicted_drop
        lower_damping = tf.maximum(scenes.damping / _DAMPING_FACTOR, MIN_DAMPING)
        higher_damping = scenes.damping * _DAMPING_FACTOR
        damping = tf.where(gain_ratio > _GOOD_STEP_SHARE, lower_damping, higher_damping)

        # Only a step that lowers the cost is taken.
        is_better = gain_ratio > 0
        positions = tf.where(is_better[:, None, None], trial_positions, scenes.positions)
        model = GraphLinearization(
            cost=tf.where(is_better, trial.cost, scenes.model.cost),
            descent=tf.where(is_better[:, None], trial.descent, scenes.model.descent),
            curvature=tf.where(is_better[:, None, None], trial.curvature, scenes.model.curvature),
        )
        fit = updated(fit, scenes.rows, GraphFit(positions, model.cost))
        return fit, unsettled(scenes.rows, damping, positions, model)

    positions = regions.project(site.region, start)
    model = linearize(site, positions, batch)
    rows = tf.range(tf.shape(start)[0])[:, None]
    damping = tf.ones_like(model.cost) * FIRST_DAMPING
    fit, _ = tf.while_loop(
        lambda _, scenes: tf.size(scenes.rows) > 0,
        try_steps,
        (GraphFit(positions, model.cost), unsettled(rows, damping, positions, model)),
        maximum_iterations=ITERATIONS,
    )
    return fit
