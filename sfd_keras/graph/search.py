"""The gridless search in TensorFlow ops: the twin of ``solvers.gridless``."""

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.regions import DoaRegion
from sfd_keras.graph import regions
from sfd_keras.graph.fit import Batch, GraphFit, energy, gram_factor, green_at, refine, updated
from sfd_keras.graph.runtime import tf
from sfd_keras.graph.scan import Scan
from sfd_keras.solvers import gridless
from sfd_keras.solvers.refine import EXACT, ROUGH, TOLERANCE


class GraphSearch:
    """The moves that find so many ``sources`` at a site, with the points of ``scan``."""

    def __init__(self, site: ArrayModel, sources: int, scan: Scan) -> None:
        self._site, self._sources, self._points = site, sources, scan
        self._is_crowded = sources > 1 and isinstance(site.region, DoaRegion)

    def _scan(self, positions: tf.Tensor, batch: Batch) -> tuple[tf.Tensor, tf.Tensor]:
        """The best point to add, (B, 3), and the energy that it takes, (B,)."""
        residual, basis = batch.data, batch.data[:, :0]
        if positions.shape[1]:
            green = green_at(self._site, positions, batch.k)
            factor = gram_factor(tf.matmul(green, green, adjoint_b=True))
            basis = tf.linalg.triangular_solve(factor, green)
            residual -= tf.matmul(residual, basis, adjoint_b=True) @ basis
        return self._points.best(residual, basis, batch.k)

    def _grow(self, positions: tf.Tensor, batch: Batch, tolerance: float) -> GraphFit:
        start = tf.concat([positions, self._scan(positions, batch)[0][:, None]], axis=1)
        return refine(self._site, start, batch, tolerance)

    def _best_of(self, starts: tf.Tensor, batch: Batch, regrow: bool) -> tf.Tensor:
        """Each scene's best rough fit from (B, T, S, 3) starts, grown by a source if ``regrow``."""
        trials, count = starts.shape[1:3]
        repeated, flat = batch.repeated(trials), starts[:, 0]
        if count:
            fit = refine(self._site, tf.reshape(starts, (-1, count, 3)), repeated, ROUGH)
            flat = fit.positions
        if regrow:
            fit = self._grow(flat, repeated, ROUGH)
        best = tf.argmin(tf.reshape(fit.cost, (-1, trials)), axis=1)
        found = tf.reshape(fit.positions, (-1, trials, *fit.positions.shape[1:]))
        return tf.gather(found, best, batch_dims=1)

    def _without_one(self, positions: tf.Tensor, batch: Batch, regrow: bool) -> tf.Tensor:
        rest = tf.gather(positions, gridless.without_each(positions.shape[1]), axis=1)
        return self._best_of(rest, batch, regrow)

    def _swap(self, positions: tf.Tensor, batch: Batch) -> tf.Tensor:
        return self._without_one(positions, batch, regrow=True)

    def _detour(self, positions: tf.Tensor, batch: Batch) -> tf.Tensor:
        grown = self._grow(positions, batch, ROUGH / 10).positions
        return self._without_one(grown, batch, regrow=False)

    def _scatter(self, positions: tf.Tensor, batch: Batch) -> tf.Tensor:
        array = self._site.array
        ranges, rays, kept = gridless.restarts(self._sources)
        rays = rays + kept * regions.polar(positions - array.centre)[0][:, None]
        starts = regions.polar(rays)[0] * (array.aperture * ranges) + array.centre
        return self._best_of(regions.to_front(self._site, starts), batch, regrow=False)

    def _in_doubt(self, fit: GraphFit, batch: Batch) -> tf.Tensor:
        green = green_at(self._site, fit.positions, batch.k)
        adjoint = tf.math.conj(green)
        gram = tf.matmul(adjoint, green, transpose_b=True)
        identity = tf.zeros_like(gram) + np.eye(self._sources, dtype=complex)
        inverse = tf.linalg.cholesky_solve(gram_factor(gram), identity)
        amplitudes = inverse @ tf.matmul(adjoint, batch.data, transpose_b=True)
        worth = energy(amplitudes) / tf.abs(tf.linalg.diag_part(inverse))
        # The share of the residual that the best search point takes of noise alone.
        freedom = max(len(self._site.array) - 2.5 * self._sources - 1, 1)
        chance = 1 - (gridless.DOUBT_PROBABILITY / self._points.size(batch.k)) ** (1 / freedom)
        peak = chance * fit.cost
        sound = tf.reduce_min(worth, axis=1) >= gridless.DOUBT_WEAKNESS * peak
        return (~sound | (self._scan(fit.positions, batch)[1] > peak)) & (fit.cost > 1e4 * EXACT)

    def polish(self, start: tf.Tensor, batch: Batch) -> tf.Tensor:
        """Refine (B, S, 3) positions, and trade sources in the scenes whose fit is in doubt."""
        room = 2.5 * (self._sources + 1) < len(self._site.array)
        moves = [self._swap, *[self._detour] * room, *[self._scatter] * self._is_crowded]

        def doubtful(rows: tf.Tensor, fit: GraphFit) -> tf.Tensor:
            if self._is_crowded:
                return tf.boolean_mask(rows, rows >= 0)
            some = GraphFit(*(tf.gather(part, rows) for part in fit))
            return tf.boolean_mask(rows, self._in_doubt(some, batch.rows(rows)))

        def another_round(rows: tf.Tensor, fit: GraphFit) -> tuple[tf.Tensor, GraphFit]:
            positions, before = (tf.gather(part, rows) for part in fit)
            scenes, cost = batch.rows(rows), before
            for move in moves:
                trial = refine(self._site, move(positions, scenes), scenes, TOLERANCE)
                better = trial.cost < cost * (1 - gridless.IMPROVEMENT / 10)
                positions = tf.where(better[:, None, None], trial.positions, positions)
                cost = tf.where(better, trial.cost, cost)
            fit = updated(fit, rows[:, None], GraphFit(positions, cost))
            improved = tf.boolean_mask(rows, cost < before * (1 - gridless.IMPROVEMENT))
            return doubtful(improved, fit), fit

        fit = refine(self._site, start, batch, TOLERANCE)
        fit = tf.while_loop(
            lambda rows, _: tf.size(rows) > 0,
            another_round,
            (doubtful(tf.range(tf.shape(start)[0]), fit), fit),
            maximum_iterations=gridless.ROUNDS,
        )[1]
        return regions.to_front(self._site, fit.positions)

    def find(self, batch: Batch) -> tf.Tensor:
        """(B, S, 3) positions from no start."""
        positions = tf.zeros((tf.shape(batch.k)[0], 0, 3), tf.float64)
        for _ in range(self._sources):
            positions = self._grow(positions, batch, ROUGH).positions
        return self.polish(positions, batch)
