"""Clouds and a diffuse field, matched to a few bins' cross-spectra by least squares.

The powers are linear, and are fitted in each bin with none below zero. So a source counts only in
the bins in which it sounds. The matrices' diagonals are left out, so a microphone's own noise does
not count.
"""

import functools
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.regions import extent
from sfd_keras.acoustics.units import energy, unit
from sfd_keras.models.clouds import (
    Clouds,
    Pairs,
    cross_spectra_of,
    crossings,
    diffuse_cross_spectra,
)

#: So many pairs of microphones are enough to match.
_PAIRS = 500
#: This load on the terms' products keeps two that are alike solvable in single precision.
_RIDGE = 1e-4


def _as_real(values: np.ndarray) -> np.ndarray:
    """Return complex (..., Q) values as (..., 2Q) real and imaginary parts by turns."""
    return np.ascontiguousarray(values, np.complex64).view(np.float32)


class Match(NamedTuple):
    """The best powers for S clouds. The diffuse field is one more term, the last."""

    weights: np.ndarray  #: (F, S + 1) of the terms.
    terms: np.ndarray  #: (F, S + 1, 2Q) cross-spectra at unit power.
    residual: np.ndarray  #: (F, 2Q)

    @property
    def cost(self) -> float:
        """The residual's energy."""
        return float(energy(self.residual, None))


@dataclass(frozen=True, eq=False)
class CrossSpectra:
    """F bins of Q pairs of microphones."""

    site: ArrayModel
    wavenumbers: np.ndarray  #: (F,) in rad/m.
    pairs: Pairs
    values: np.ndarray  #: (F, 2Q) over each bin's mean auto-spectrum.
    frame_m: float  #: How far sound travels in one of their frames.

    @classmethod
    def of(
        cls, site: ArrayModel, wavenumbers: np.ndarray, data: np.ndarray, frame_m: float
    ) -> "CrossSpectra":
        """Return those of (F, K, M) columns whose outer products add up to the matrices."""
        first, second = np.triu_indices(data.shape[2], 1)
        chosen = np.random.default_rng(0).permutation(len(first))[:_PAIRS]
        pairs = first[chosen], second[chosen]
        mean_powers = energy(data, (1, 2)) / data.shape[2]
        values = np.array([(each.T @ each.conj())[pairs] for each in data])
        scaled = _as_real(values / (mean_powers[:, None] + 1e-300))
        return cls(site, wavenumbers, pairs, scaled, frame_m)

    def at(self, rows: np.ndarray) -> "CrossSpectra":
        """Return some of the bins."""
        return replace(self, wavenumbers=self.wavenumbers[rows], values=self.values[rows])

    @property
    def axes(self) -> np.ndarray:
        """The (D, 3) directions in which a source can be seen to extend.

        A flat array sees no depth, and takes a source to lie parallel to itself.
        """
        widths = extent(self.site.region)
        if not widths.all():
            return np.eye(3)[widths > 0]
        return self.site.array.axes[: self.site.array.dimensions]

    @property
    def shapes(self) -> np.ndarray:
        """A (N, 3, 3) basis of the spreads that can be seen."""
        pairs = combinations_with_replacement(self.axes, 2)
        return np.array([(np.outer(one, other) + np.outer(other, one)) / 2 for one, other in pairs])

    def turns(self, centres: np.ndarray) -> np.ndarray:
        """Return the direct paths' (S, Q, 3) uₘ - uₙ for (S, 3) centres."""
        rays = unit(centres[:, None] - self.site.microphones)
        return rays[:, self.pairs[0]] - rays[:, self.pairs[1]]

    def coherence(self, clouds: Clouds) -> np.ndarray:
        """Return the (F, S, Q) factors by which clouds' direct sound falls short of points'."""
        turns = self.turns(clouds.centres)
        widths = np.vecdot(turns @ clouds.spreads, turns)
        return np.exp(-0.5 * self.wavenumbers[:, None, None] ** 2 * widths)

    def terms(self, clouds: Clouds) -> np.ndarray:
        """Return the (F, S, 2Q) cross-spectra of clouds of unit power."""
        return _as_real(
            cross_spectra_of(self.site, self.wavenumbers, clouds, self.pairs, self.frame_m)
        )

    @functools.cached_property
    def _diffuse(self) -> np.ndarray:
        """The diffuse field's (F, 1, 2Q) term."""
        return _as_real(diffuse_cross_spectra(self.site, self.wavenumbers, self.pairs))[:, None]

    def match(self, clouds: Clouds) -> Match:
        """Return the least-squares fit of the clouds' powers, with none below zero."""
        from scipy.optimize import nnls

        terms = np.concatenate([self.terms(clouds), self._diffuse], axis=1)
        identity = np.eye(terms.shape[1])
        gram = (terms @ terms.mT).astype(float) * (1 + _RIDGE * identity) + 1e-30 * identity
        heard = (terms @ self.values[..., None]).astype(float)

        # The Cholesky factors make small problems with the same solutions.
        roots = np.linalg.cholesky(gram)
        targets = np.linalg.solve(roots, heard)[..., 0]
        weights = np.array([nnls(root.T, own)[0] for root, own in zip(roots, targets, strict=True)])
        residual = self.values - (weights[:, None].astype(np.float32) @ terms)[:, 0]
        return Match(weights, terms, residual)

    def by_chance(self, match: Match) -> np.ndarray:
        """Return the (F,) energy that one more unknown takes from each bin's residual by chance.

        A tone's reverberation does not average away, so all pairs hold only as much as M values.
        """
        return np.asarray(energy(match.residual) / len(self.site.array) + 1e-30)

    def shares(self, clouds: Clouds, match: Match) -> np.ndarray:
        """Return each cloud's (F, S) share of each bin."""
        gains = energy(self.site.green(clouds.centres, self.wavenumbers)) / len(self.site.array)
        return np.asarray(match.weights[:, :-1] * gains)

    def _jacobian(self, clouds: Clouds, match: Match, shapes: np.ndarray) -> np.ndarray:
        """Return the fit's (F, S·(3 + N), 2Q) slopes by each cloud's centre and N ``shapes``."""
        # By the centre a term turns by -jk (uₘ - uₙ), and by the spread it falls as k².
        slopes = np.complex64(0)
        for each in crossings(self.site, self.wavenumbers, clouds, self.pairs, self.frame_m):
            squares = (each.turns[..., None] * each.turns[:, :, None]).reshape(
                *each.turns.shape[:2], 9
            )
            widening = -0.5 * squares @ shapes.reshape(-1, 9).T
            factors = np.concatenate([-1j * each.turns, widening], axis=2).mT
            slopes = slopes + each.values[:, :, None] * factors.astype(np.complex64)
        orders = np.repeat([1, 2], [3, len(shapes)])
        scales = match.weights[:, :-1, None] * self.wavenumbers[:, None, None] ** orders
        jacobian = _as_real(np.asarray(slopes)) * scales[..., None].astype(np.float32)
        return jacobian.reshape(len(self.wavenumbers), -1, jacobian.shape[-1])

    def linearize(
        self, clouds: Clouds, match: Match, shapes: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return Jᵀr and JᵀJ for each cloud's centre and (N, 3, 3) shapes of its spread."""
        jacobian = self._jacobian(clouds, match, shapes)
        descent = (jacobian @ match.residual[..., None]).sum(axis=0)[:, 0]

        # Take out what the powers of the terms that sound would follow by themselves.
        identity = np.eye(match.terms.shape[1])
        active = match.terms * (match.weights > 0)[..., None]
        load = _RIDGE * energy(match.terms)[..., None] * identity + 1e-30 * identity
        gram = (active @ active.mT).astype(float) + load
        shared = (active @ jacobian.mT).astype(float)
        curvature = jacobian @ jacobian.mT - shared.mT @ np.linalg.solve(gram, shared)
        return descent, curvature.sum(axis=0)
