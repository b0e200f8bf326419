"""The gridless search in TensorFlow ops: the twin of ``solvers.gridless``.

Sources are added one at a time, and refined together. Where the fit is then *in doubt*, because its
residual still shows a source or one of its sources is barely above the noise, *moves* try to leave
that local minimum. A move takes positions and gives new ones to refine. The *cost* is the energy of
the residual, and a *rough* fit is one that is refined only to a coarse tolerance.

In shapes, B counts scenes, S sources, and T the starts that are tried for each scene.
"""

from collections.abc import Callable

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.regions import DoaRegion
from sfd_keras.graph import regions
from sfd_keras.graph.fit import Batch, GraphFit, energy, gram_factor, green_at, refine, updated
from sfd_keras.graph.runtime import tf
from sfd_keras.graph.scan import Scan
from sfd_keras.solvers import gridless
from sfd_keras.solvers.refine import ROUGH_TOLERANCE, ROUNDING_COST, TOLERANCE
from sfd_keras.solvers.scan import MONOPOLE_FREEDOM

#: The threshold on the cost, up to which a fit counts as exact and ``_in_doubt`` accepts it.
_EXACT_COST = 1e4 * ROUNDING_COST
#: The fit with a spare source is refined to this tolerance, which is finer than a rough fit's.
_DETOUR_TOLERANCE = ROUGH_TOLERANCE / 10
#: The least share by which a move must lower the cost for its result to be kept.
_MIN_MOVE_GAIN = gridless.IMPROVEMENT / 10


class GraphSearch:
    """Finds a given number of sources in each scene of a batch.

    Args:
        site: The array, its propagation and its region.
        sources: The number of sources, S.
        scan: The search points at which new sources start.
    """

    def __init__(self, site: ArrayModel, sources: int, scan: Scan) -> None:
        self._site = site
        self._sources = sources
        self._scanner = scan
        # A small array receives few independent fields, so with several sources even a false fit
        # can leave a residual that looks like noise. Such a search is called crowded.
        self._is_crowded = sources > 1 and isinstance(site.region, DoaRegion)

    def _scan(self, positions: tf.Tensor, batch: Batch) -> tuple[tf.Tensor, tf.Tensor]:
        """Return the best point to add, (B, 3), and the drop in cost that it would give, (B,)."""
        residual = batch.data
        basis = batch.data[:, :0]

        # Project the data off the span of the fields of the sources so far, if there are any.
        if positions.shape[1]:
            green = green_at(self._site, positions, batch.k)
            factor = gram_factor(tf.matmul(green, green, adjoint_b=True))
            basis = tf.linalg.triangular_solve(factor, green)
            residual -= tf.matmul(residual, basis, adjoint_b=True) @ basis
        return self._scanner.best(residual, basis, batch.k)

    def _grow(self, positions: tf.Tensor, batch: Batch, tolerance: float) -> GraphFit:
        """Add the best search point to the positions, and return the fit of all together."""
        point, _ = self._scan(positions, batch)
        start = tf.concat([positions, point[:, None]], axis=1)
        return refine(self._site, start, batch, tolerance)

    def _best_of(self, starts: tf.Tensor, batch: Batch, regrow: bool) -> tf.Tensor:
        """Return the positions of each scene's best rough fit from several starts.

        Args:
            starts: (B, T, S, 3) positions in m. S may be 0 if a source is added.
            batch: The B scenes.
            regrow: Whether a source is added to each start, after that start has been refined.
        """
        # Each start is refined as a scene of its own.
        trials, count = starts.shape[1:3]
        repeated = batch.repeated(trials)
        positions = starts[:, 0]
        if count:
            fit = refine(self._site, tf.reshape(starts, (-1, count, 3)), repeated, ROUGH_TOLERANCE)
            positions = fit.positions
        if regrow:
            fit = self._grow(positions, repeated, ROUGH_TOLERANCE)

        best_trial = tf.argmin(tf.reshape(fit.cost, (-1, trials)), axis=1)
        by_trial = tf.reshape(fit.positions, (-1, trials, *fit.positions.shape[1:]))
        return tf.gather(by_trial, best_trial, batch_dims=1)

    def _without_one(self, positions: tf.Tensor, batch: Batch, regrow: bool) -> tf.Tensor:
        """Return the best positions with each source dropped in turn, and replaced if asked."""
        starts = tf.gather(positions, gridless.without_each(positions.shape[1]), axis=1)
        return self._best_of(starts, batch, regrow)

    def _swap(self, positions: tf.Tensor, batch: Batch) -> tf.Tensor:
        """Make the move that drops each source in turn, and searches the residual for another."""
        return self._without_one(positions, batch, regrow=True)

    def _detour(self, positions: tf.Tensor, batch: Batch) -> tf.Tensor:
        """Make the move that adds a source and drops one.

        The spare source lets the others slide out of a false minimum.
        """
        grown = self._grow(positions, batch, _DETOUR_TOLERANCE)
        return self._without_one(grown.positions, batch, regrow=False)

    def _scatter(self, positions: tf.Tensor, batch: Batch) -> tf.Tensor:
        """Make the move that restarts at random ranges, in nearly the same or random directions."""
        array = self._site.array
        ranges_in_apertures, random_rays, keeps_direction = gridless.restarts(self._sources)
        headings, _ = regions.polar(positions - array.centre)
        new_headings, _ = regions.polar(random_rays + keeps_direction * headings[:, None])
        starts = new_headings * (array.aperture * ranges_in_apertures) + array.centre
        return self._best_of(regions.to_front(self._site, starts), batch, regrow=False)

    def _moves(self) -> list[Callable[[tf.Tensor, Batch], tf.Tensor]]:
        """Return the moves that suit this array and number of sources, in their order."""
        moves: list[Callable[[tf.Tensor, Batch], tf.Tensor]] = [self._swap]
        has_room_for_spare = MONOPOLE_FREEDOM * (self._sources + 1) < len(self._site.array)
        if has_room_for_spare:
            moves.append(self._detour)
        if self._is_crowded:
            moves.append(self._scatter)
        return moves

    def _cost_rise_if_dropped(self, positions: tf.Tensor, batch: Batch) -> tf.Tensor:
        """Return the (B, S) rise in cost if each source were dropped and the others stayed put."""
        green = green_at(self._site, positions, batch.k)
        conjugate = tf.math.conj(green)
        gram = tf.matmul(conjugate, green, transpose_b=True)
        identity = tf.zeros_like(gram) + np.eye(self._sources, dtype=complex)
        inverse = tf.linalg.cholesky_solve(gram_factor(gram), identity)
        amplitudes = inverse @ tf.matmul(conjugate, batch.data, transpose_b=True)
        return energy(amplitudes) / tf.abs(tf.linalg.diag_part(inverse))

    def _in_doubt(self, fit: GraphFit, batch: Batch) -> tf.Tensor:
        """Return whether each scene's fit, (B,), is in doubt."""
        # Find the drop in cost that the best search point would seldom exceed on noise alone. A
        # fixed point takes more than a share t of the noise with probability (1 - t)^freedom, as in
        # ``solvers.scan.false_alarm_threshold``.
        freedom = max(len(self._site.array) - MONOPOLE_FREEDOM * self._sources - 1, 1)
        probability_per_point = gridless.DOUBT_PROBABILITY / self._scanner.size(batch.k)
        chance_share = 1 - probability_per_point ** (1 / freedom)
        chance_gain = chance_share * fit.cost

        least_rise = tf.reduce_min(self._cost_rise_if_dropped(fit.positions, batch), axis=1)
        are_all_strong = least_rise >= gridless.DOUBT_WEAKNESS * chance_gain
        _, next_gain = self._scan(fit.positions, batch)
        shows_source = next_gain > chance_gain
        return (~are_all_strong | shows_source) & (fit.cost > _EXACT_COST)

    def polish(self, start: tf.Tensor, batch: Batch) -> tf.Tensor:
        """Return refined (B, S, 3) positions in m, after moves in the scenes that are in doubt.

        Args:
            start: The (B, S, 3) positions to start from, in m.
            batch: The scenes to explain.
        """
        moves = self._moves()

        def doubtful(rows: tf.Tensor, fit: GraphFit) -> tf.Tensor:
            """Return those of the scenes' indices whose fit is in doubt."""
            # In a crowded search every fit is in doubt. The mask keeps all rows, but makes their
            # number unknown when the graph is traced, which the loop requires.
            if self._is_crowded:
                return tf.boolean_mask(rows, rows >= 0)
            return tf.boolean_mask(rows, self._in_doubt(fit.rows(rows), batch.rows(rows)))

        def another_round(rows: tf.Tensor, fit: GraphFit) -> tuple[tf.Tensor, GraphFit]:
            """Try every move on some scenes. Return those that need more, and the new fit."""
            positions, cost_before = fit.rows(rows)
            scenes = batch.rows(rows)
            cost = cost_before
            for move in moves:
                trial = refine(self._site, move(positions, scenes), scenes, TOLERANCE)
                is_better = trial.cost < cost * (1 - _MIN_MOVE_GAIN)
                positions = tf.where(is_better[:, None, None], trial.positions, positions)
                cost = tf.where(is_better, trial.cost, cost)
            fit = updated(fit, rows[:, None], GraphFit(positions, cost))

            # A scene gets another round only if this round lowered its cost appreciably.
            improved_rows = tf.boolean_mask(rows, cost < cost_before * (1 - gridless.IMPROVEMENT))
            return doubtful(improved_rows, fit), fit

        fit = refine(self._site, start, batch, TOLERANCE)
        all_rows = tf.range(tf.shape(start)[0])
        _, fit = tf.while_loop(
            lambda rows, _: tf.size(rows) > 0,
            another_round,
            (doubtful(all_rows, fit), fit),
            maximum_iterations=gridless.ROUNDS,
        )
        return regions.to_front(self._site, fit.positions)

    def find(self, batch: Batch) -> tf.Tensor:
        """Return the sources' (B, S, 3) positions in m, found with no start.

        Args:
            batch: The scenes to explain.
        """
        positions = tf.zeros((tf.shape(batch.k)[0], 0, 3), tf.float64)
        for _ in range(self._sources):
            positions = self._grow(positions, batch, ROUGH_TOLERANCE).positions
        return self.polish(positions, batch)
