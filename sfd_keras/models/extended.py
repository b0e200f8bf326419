"""Sources with an extent, matched to the cross-spectra.

An incoherent cloud of monopoles, Gaussian with covariance Σ about r, gives microphones m and n

    Cₘₙ = P gₘ gₙ* exp(-k² (uₘ - uₙ)ᵀ Σ (uₘ - uₙ) / 2)

where g is a point's field and u are the directions from the microphones (Valaee, Champagne and
Kabal, IEEE Trans. SP 43, 1995). The powers P are linear, and are fitted in each bin. The matrices'
diagonals are left out, so a microphone's own noise does not count.
"""

from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.regions import extent
from sfd_keras.acoustics.units import energy, unit

#: So many pairs of microphones are enough to match.
_PAIRS = 500


class Clouds(NamedTuple):
    """S sources. A point has a spread of zero."""

    centres: np.ndarray  #: (S, 3) in m
    spreads: np.ndarray  #: (S, 3, 3) covariances in m²

    @classmethod
    def of_points(cls, centres: np.ndarray) -> "Clouds":
        """From (S, 3) places."""
        return cls(centres, np.zeros((len(centres), 3, 3)))

    def part(self, rows: np.ndarray | list[int]) -> "Clouds":
        """Some of the sources."""
        return Clouds(self.centres[rows], self.spreads[rows])

    def pooled(self, weights: np.ndarray) -> "Clouds":
        """One cloud with the centre and the spread of them all, by (S,) weights."""
        weights = (weights + 1e-300) / (weights + 1e-300).sum()
        offsets = self.centres - (centre := weights @ self.centres)
        spread = np.tensordot(weights, self.spreads + offsets[:, :, None] * offsets[:, None], 1)
        return Clouds(centre[None], spread[None])


def _as_real(values: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(values, np.complex64).view(np.float32)


class Match(NamedTuple):
    """The best powers for some clouds."""

    powers: np.ndarray  #: (F, S) mean square amplitudes, in the data's unit times m, squared
    terms: np.ndarray  #: (F, S, Q) each cloud's cross-spectra at unit power, as real and imaginary
    residual: np.ndarray  #: (F, Q)


@dataclass(frozen=True, eq=False)
class CrossSpectra:
    """F bins of Q/2 pairs of microphones."""

    site: ArrayModel
    k: np.ndarray  #: (F,) in rad/m
    pairs: tuple[np.ndarray, np.ndarray]  #: their indices
    values: np.ndarray  #: (F, Q) real and imaginary parts by turns, over ``sizes``
    sizes: np.ndarray  #: (F,) each bin's mean auto-spectrum

    @classmethod
    def of(cls, site: ArrayModel, k: np.ndarray, data: np.ndarray) -> "CrossSpectra":
        """From (F, K, M) columns whose outer products add up to the matrices."""
        first, second = np.triu_indices(data.shape[2], 1)
        chosen = np.random.default_rng(0).permutation(len(first))[:_PAIRS]
        first, second, sizes = first[chosen], second[chosen], energy(data, (1, 2)) / data.shape[2]
        values = np.array([(each.T @ each.conj())[first, second] for each in data])
        return cls(site, k, (first, second), _as_real(values / (sizes[:, None] + 1e-300)), sizes)

    @property
    def axes(self) -> np.ndarray:
        """(D, 3) the directions in which a source can be seen to extend.

        A flat array sees no depth, and takes a source to lie parallel to itself.
        """
        if not (widths := extent(self.site.region)).all():
            return np.eye(3)[widths > 0]
        return self.site.array.axes[: self.site.array.dimensions]

    def turns(self, centres: np.ndarray) -> np.ndarray:
        """(S, Q/2, 3) uₘ - uₙ."""
        rays = unit(centres[:, None] - self.site.microphones)
        return rays[:, self.pairs[0]] - rays[:, self.pairs[1]]

    def coherence(self, clouds: Clouds) -> np.ndarray:
        """(F, S, Q/2) the factor by which each cloud's cross-spectra fall short of a point's."""
        turns = self.turns(clouds.centres)
        widths = np.vecdot(turns @ clouds.spreads, turns).astype(np.float32)
        return np.exp(
            np.maximum(-0.5 * (self.k**2).astype(np.float32)[:, None, None] * widths, -30)
        )

    def match(self, clouds: Clouds) -> Match:
        """By least squares, with no power below zero."""
        from scipy.optimize import nnls

        green = self.site.green(clouds.centres, self.k).astype(np.complex64)
        terms = green[..., self.pairs[0]] * green[..., self.pairs[1]].conj()
        terms = _as_real(terms * self.coherence(clouds))
        gram, heard = (
            (terms @ terms.mT).astype(float),
            (terms @ self.values[..., None]).astype(float),
        )
        roots = np.linalg.cholesky(
            gram * (1 + 1e-4 * np.eye(len(clouds.centres))) + 1e-30 * np.eye(gram.shape[1])
        )
        targets = np.linalg.solve(roots, heard)[..., 0]
        powers = np.array(
            [nnls(root.T, each)[0] for root, each in zip(roots, targets, strict=True)]
        )
        residual = self.values - (powers[:, None].astype(np.float32) @ terms)[:, 0]
        return Match(powers * self.sizes[:, None], terms, residual)

    @property
    def shapes(self) -> np.ndarray:
        """(n, 3, 3) a basis of the spreads that can be seen."""
        return np.array(
            [
                (np.outer(a, b) + np.outer(b, a)) / 2
                for a, b in combinations_with_replacement(self.axes, 2)
            ]
        )

    def linearize(self, clouds: Clouds, match: Match) -> tuple[np.ndarray, np.ndarray]:
        """Jᵀr and JᵀJ for each cloud's centre and ``shapes``, with the powers projected out."""
        turns, count = self.turns(clouds.centres), len(clouds.centres)
        widening = -0.5 * np.einsum("sqa,nab,sqb->snq", turns, self.shapes, turns)
        # By the centre a term turns by -jk (uₘ - uₙ), and by the spread it falls as k².
        slopes = np.concatenate([-1j * turns.mT, widening], axis=1).astype(np.complex64)
        orders = np.repeat([1, 2], [3, len(self.shapes)])
        powers = match.powers / (self.sizes[:, None] + 1e-300)
        scales = (powers[..., None] * self.k[:, None, None] ** orders).astype(np.float32)
        jacobian = _as_real(match.terms.view(np.complex64)[:, :, None] * slopes) * scales[..., None]
        jacobian = jacobian.reshape(len(self.k), count * len(orders), -1)
        active = match.terms * (powers > 0)[..., None]
        gram, shared = (active @ active.mT).astype(float), (active @ jacobian.mT).astype(float)
        load = 1e-4 * np.einsum("fsq,fsq->fs", match.terms, match.terms)[..., None] * np.eye(count)
        curvature = (jacobian @ jacobian.mT) - shared.mT @ np.linalg.solve(
            gram + load + 1e-30 * np.eye(count), shared
        )
        return (jacobian @ match.residual[..., None]).sum(axis=0)[:, 0], curvature.sum(axis=0)
