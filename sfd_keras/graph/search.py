"""Searching again, in TensorFlow ops: the twin of ``solvers.gridless.polish``."""

import numpy as np

from sfd_keras.acoustics.setting import Setting
from sfd_keras.common.errors import InputError
from sfd_keras.graph.fit import Fit, energy, gram_factor, refine, updated, waves_at
from sfd_keras.graph.runtime import tf
from sfd_keras.solvers import gridless
from sfd_keras.solvers.cells import steering
from sfd_keras.solvers.problem import Problem
from sfd_keras.solvers.refine import EXACT, ROUGH, TOLERANCE
from sfd_keras.solvers.scan import SPAN_FLOOR, chance_share, grid_for

#: Steering values that an export may hold as a constant.
_MOST_VALUES = 2**24


class Search:
    """The search points of one setting, as graph constants, and the moves that use them."""

    def __init__(self, setting: Setting, sources: int) -> None:
        microphones = setting.microphones
        problem = Problem.create(
            setting.site, setting.wavenumbers, microphones[None, None, :, :1].mT
        )
        points = grid_for(problem)[0].points
        if len(points) * len(microphones) > _MOST_VALUES:
            raise InputError(
                f"the {setting.region} takes {len(points):,} search points, too many for an "
                "exported graph; train for a smaller --region"
            )
        self._setting, self._sources = setting, sources
        self._points = tf.constant(points)
        # As a real matrix, since TensorFlow multiplies those several times as fast.
        vectors = steering(setting.site, points, setting.wavenumbers)[0]
        self._steering = tf.constant(np.vstack([vectors.real, vectors.imag]))
        self._chance = chance_share(problem, sources, gridless.DOUBT_PROBABILITY)

    def _scan(self, positions: tf.Tensor, data: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """The best point to add, (B, 1, 3), and the energy that it takes, (B,)."""
        rows = data[:, None]
        if positions.shape[1]:
            waves = waves_at(self._setting, positions)
            factor = gram_factor(tf.matmul(waves, waves, adjoint_b=True))
            basis = tf.linalg.triangular_solve(factor, waves)
            rows = tf.concat([rows - tf.matmul(rows, basis, adjoint_b=True) @ basis, basis], 1)
        real, imaginary = tf.math.real(rows), tf.math.imag(rows)
        flat = tf.cast(tf.concat([real, -imaginary, imaginary, real], axis=2), tf.float32)
        products = tf.matmul(tf.reshape(flat, (-1, 2 * rows.shape[2])), self._steering)
        squares = tf.reshape(tf.square(products), (-1, rows.shape[1], 2, len(self._points)))
        power = tf.add(*tf.unstack(squares, axis=2))
        score = power[:, 0] / tf.maximum(1 - tf.reduce_sum(power[:, 1:], axis=1), SPAN_FLOOR)
        best = tf.gather(self._points, tf.argmax(score, axis=1))
        return best[:, None], tf.cast(tf.reduce_max(score, axis=1), tf.float64)

    def _grow(self, positions: tf.Tensor, data: tf.Tensor, tolerance: float) -> Fit:
        start = tf.concat([positions, self._scan(positions, data)[0]], axis=1)
        return refine(self._setting, start, data, tolerance)

    def _best_without_one(self, positions: tf.Tensor, data: tf.Tensor, regrow: bool) -> tf.Tensor:
        trials = positions.shape[1]
        repeated = tf.reshape(tf.tile(data, (1, trials)), (-1, data.shape[1]))
        rest = positions[:, :0]
        if trials > 1:
            rest = tf.gather(positions, gridless.without_each(trials), axis=1)
            fit = refine(self._setting, tf.reshape(rest, (-1, trials - 1, 3)), repeated, ROUGH)
            rest = fit.positions
        if regrow:
            fit = self._grow(rest, repeated, ROUGH)
        best = tf.argmin(tf.reshape(fit.cost, (-1, trials)), axis=1)
        found = tf.reshape(fit.positions, (-1, trials, *fit.positions.shape[1:]))
        return tf.gather(found, best, batch_dims=1)

    def _swap(self, positions: tf.Tensor, data: tf.Tensor) -> tf.Tensor:
        return self._best_without_one(positions, data, regrow=True)

    def _detour(self, positions: tf.Tensor, data: tf.Tensor) -> tf.Tensor:
        grown = self._grow(positions, data, ROUGH / 10).positions
        return self._best_without_one(grown, data, regrow=False)

    def _in_doubt(self, fit: Fit, data: tf.Tensor) -> tf.Tensor:
        waves = waves_at(self._setting, fit.positions)
        adjoint = tf.math.conj(waves)
        gram = tf.matmul(adjoint, waves, transpose_b=True)
        identity = tf.zeros_like(gram) + np.eye(self._sources, dtype=complex)
        inverse = tf.linalg.cholesky_solve(gram_factor(gram), identity)
        worth = energy(inverse @ (adjoint @ data[..., None])) / tf.abs(tf.linalg.diag_part(inverse))
        peak = self._chance * fit.cost
        sound = tf.reduce_min(worth, axis=1) >= gridless.DOUBT_WEAKNESS * peak
        return (~sound | (self._scan(fit.positions, data)[1] > peak)) & (fit.cost > 1e4 * EXACT)

    def polish(self, start: tf.Tensor, data: tf.Tensor) -> Fit:
        """Refine (B, S, 3) positions, and trade sources in the scenes whose fit is in doubt."""
        room = 2.5 * (self._sources + 1) < len(self._setting.microphones)
        moves = (self._swap, self._detour) if room else (self._swap,)

        def doubtful(rows: tf.Tensor, fit: Fit) -> tf.Tensor:
            some = Fit(*(tf.gather(part, rows) for part in fit))
            return tf.boolean_mask(rows, self._in_doubt(some, tf.gather(data, rows)))

        def another_round(rows: tf.Tensor, fit: Fit) -> tuple[tf.Tensor, Fit]:
            scenes, positions, before = (tf.gather(part, rows) for part in (data, *fit))
            cost = before
            for move in moves:
                trial = refine(self._setting, move(positions, scenes), scenes, TOLERANCE)
                better = trial.cost < cost * (1 - gridless.IMPROVEMENT / 10)
                positions = tf.where(better[:, None, None], trial.positions, positions)
                cost = tf.where(better, trial.cost, cost)
            fit = updated(fit, rows[:, None], Fit(positions, cost))
            return doubtful(
                tf.boolean_mask(rows, cost < before * (1 - gridless.IMPROVEMENT)), fit
            ), fit

        fit = refine(self._setting, start, data, TOLERANCE)
        state = doubtful(tf.range(tf.shape(data)[0]), fit), fit
        return tf.while_loop(
            lambda rows, _: tf.size(rows) > 0,
            another_round,
            state,
            maximum_iterations=gridless.ROUNDS,
        )[1]
