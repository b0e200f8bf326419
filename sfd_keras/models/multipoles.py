"""Least squares for directional sources: p = Σₛ Σₗ aₛₗ Wₗ(rₛ), with the weights a solved for.

Shapes are those of ``least_squares``, for one scene, with L waves in all. The fit gives each bin
and column weights of its own. A source then keeps their principal component, so that two
incoherent sources are not taken for one.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sfd_keras.acoustics import multipoles
from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.multipoles import Pattern, Patterns
from sfd_keras.acoustics.units import energy, unit
from sfd_keras.models.gaussian import Problem
from sfd_keras.models.likelihood import Linearization

#: The load on a higher wave, relative to its source's monopole. It bounds the unseen patterns.
_LOAD = 1e-4
_ALONE = 0.02


@dataclass(frozen=True, eq=False)
class MultipoleModel:
    """A single scene's ``Likelihood`` for sources of those orders."""

    problem: Problem
    orders: tuple[int, ...]

    @property
    def site(self) -> ArrayModel:
        """The problem's."""
        return self.problem.site

    @property
    def starts(self) -> np.ndarray:
        """(S,) the index of each source's first wave."""
        return np.cumsum([0, *((order + 1) ** 2 for order in self.orders[:-1])])

    def _of_each(self, work: Any, positions: np.ndarray) -> list[Any]:
        site, k = self.site, self.problem.wavenumbers
        pairs = zip(positions[:, None], self.orders, strict=True)
        return [work(site.propagation, at, site.microphones, k, order) for at, order in pairs]

    def waves(self, positions: np.ndarray) -> np.ndarray:
        """(F, L, M) whitened, of (S, 3) centres."""
        rows = np.concatenate(self._of_each(multipoles.waves, positions), axis=2)[:, 0]
        return self.problem.background.whiten(rows)

    def _unmixing(self, waves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(F, L, M) that gives the weights, and the (F, L) load on each."""
        sizes = np.diff([*self.starts, waves.shape[1]])
        load = _LOAD * np.repeat(energy(waves[:, self.starts]), sizes, axis=1)
        load[:, self.starts] *= 1e-6
        gram = waves.conj() @ waves.mT + (load + 1e-300)[..., None] * np.eye(waves.shape[1])
        return np.linalg.solve(gram, waves.conj()), load

    def weights(self, waves: np.ndarray) -> np.ndarray:
        """(F, K, L)."""
        return self.problem.data[0] @ self._unmixing(waves)[0].mT

    def _principal(self, weights: np.ndarray, waves: np.ndarray) -> list[tuple[np.ndarray, ...]]:
        """Each source's (F, K, 1) signal and (F, 1, Lₛ) weights: in a bin it has one pattern."""
        parts: list[tuple[np.ndarray, ...]] = []
        for rows in np.split(np.arange(waves.shape[1]), self.starts[1:]):
            if len(rows) == 1:
                signal = unit(weights[..., rows[0]])[..., None]
            else:
                received = weights[..., rows] @ waves[:, rows]
                signal = np.linalg.eigh(received @ received.conj().mT)[1][..., -1:]
            parts.append((signal, signal.conj().mT @ weights[..., rows]))
        return parts

    def held_out(self, waves: np.ndarray) -> float:
        """The share of the energy that the fit fails to predict at microphones left out in turn.

        This is the PRESS statistic (Allen, Technometrics 16, 1974). Loud microphones count for
        less, since a mismatch grows with what they hear.
        """
        unmixing, data = self._unmixing(waves)[0], self.problem.data[0]
        leverage = (unmixing * waves).real.sum(axis=1)
        weights = data @ unmixing.mT
        if data.shape[1] > 1 and any(self.orders):
            weights = np.concatenate([u * w for u, w in self._principal(weights, waves)], axis=2)
        residual = data - weights @ waves
        # A microphone that has a wave to itself is not predicted at all.
        spare = (1 - leverage)[:, None]
        missed = energy(
            np.where(spare > _ALONE, residual / np.maximum(spare, _ALONE), data), (0, 1)
        )
        heard = energy(data, (0, 1))
        scale = heard + 2 * heard.mean()
        return float((missed / scale).sum() / (heard / scale).sum())

    def received(self, waves: np.ndarray) -> np.ndarray:
        """(S, F, K, M) each source's part of the data."""
        parts = self.weights(waves)[..., None] * waves[:, None]
        return np.moveaxis(np.add.reduceat(parts, self.starts, axis=2), 2, 0)

    def linearize(self, positions: np.ndarray, state: Any = None) -> Linearization:
        """At (1, S, 3) centres, by variable projection with Kaufman's Jacobian."""
        rows, slopes = zip(*self._of_each(multipoles.waves_and_jacobian, positions[0]), strict=True)
        whiten, data = self.problem.background.whiten, self.problem.data[0]
        waves = whiten(np.concatenate(rows, axis=2)[:, 0])
        unmixing, load = self._unmixing(waves)
        weights = data @ unmixing.mT
        residual = data - weights @ waves
        own = np.split(weights, self.starts[1:], axis=2)
        moved = [
            a @ d.reshape(*d.shape[:1], d.shape[2], -1) for a, d in zip(own, slopes, strict=True)
        ]
        jacobian = whiten(np.concatenate(moved, axis=2).reshape(len(data), -1, data.shape[2]))
        jacobian = (jacobian - jacobian @ unmixing.mT @ waves).reshape(
            *data.shape[:2], -1, data.shape[2]
        )
        columns = np.moveaxis(jacobian, 2, 0).reshape(jacobian.shape[2], -1)
        cost = energy(residual, None) + (load * energy(weights, 1)).sum()
        descent, curvature = (
            (columns.conj() @ residual.ravel()).real,
            (columns.conj() @ columns.T).real,
        )
        return Linearization(np.array([cost]), descent[None], curvature[None], np.zeros(1))

    def blocked(self, positions: np.ndarray, heading: np.ndarray) -> np.ndarray | None:
        """See ``Likelihood``."""
        return self.problem.blocked(positions, heading)

    def patterns(self, positions: np.ndarray) -> Patterns:
        """For those of (S, 3) sources that are no monopoles."""
        waves, k = self.waves(positions), self.problem.wavenumbers
        found, rising = Patterns(), np.argsort(k)
        parts = self._principal(self.weights(waves), waves)
        for centre, (_, weights) in zip(positions, parts, strict=True):
            if weights.shape[2] > 1:
                rays = self.site.microphones - centre
                found[centre.tobytes()] = Pattern.normalised(k[rising], weights[rising, 0], rays)
        return found
