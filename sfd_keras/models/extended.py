"""Clouds and a diffuse field, matched to a few bins' cross-spectra by least squares.

A *cloud* is a Gaussian distribution of incoherent monopoles, whose covariance is its *spread*
(see ``clouds``). Each cloud is one *term*, and the diffuse field is one more. The model is linear
in the terms' powers, which are fitted in each bin with none below zero. So a source counts only in
the bins in which it sounds. The matrices' diagonals are left out, so a microphone's own noise does
not count.

In array shapes, F counts frequency bins, K columns (snapshots or scaled eigenvectors),
M microphones, S clouds and Q pairs of microphones. 2Q are the real and imaginary parts of Q values.
N counts the basis matrices, called ``shapes``, of which a cloud's spread is a weighted sum.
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
    diffuse_cross_spectra,
    path_pair_terms,
)

#: The limit on the pairs of microphones that are matched.
_MAX_PAIRS = 500
#: The relative diagonal loading that keeps two similar terms solvable in single precision.
_RIDGE = 1e-4


def _as_real(values: np.ndarray) -> np.ndarray:
    """Return complex (..., Q) values as (..., 2Q) alternating real and imaginary parts."""
    return np.ascontiguousarray(values, np.complex64).view(np.float32)


class Match(NamedTuple):
    """The best powers for S clouds. The diffuse field is one more term, the last."""

    #: Each term's power in each bin, (F, S + 1).
    weights: np.ndarray
    #: Each term's cross-spectra at unit power, (F, S + 1, 2Q).
    terms: np.ndarray
    #: What the weighted terms leave of the measured cross-spectra, (F, 2Q).
    residual: np.ndarray

    @property
    def cost(self) -> float:
        """The residual's energy."""
        return float(energy(self.residual, None))


@dataclass(frozen=True, eq=False)
class CrossSpectra:
    """The measured cross-spectra of Q pairs of microphones in F bins."""

    #: The array, and the region that contains the sources.
    site: ArrayModel
    #: The bins' wavenumbers in rad/m, (F,).
    wavenumbers: np.ndarray
    #: The (Q,) indices of the first and of the second microphones.
    pairs: Pairs
    #: The cross-spectra, over each bin's mean auto-spectrum, (F, 2Q).
    values: np.ndarray
    #: How far sound travels, in m, in one of the frames that the spectra were made from.
    frame_m: float

    @classmethod
    def of(
        cls, site: ArrayModel, wavenumbers: np.ndarray, data: np.ndarray, frame_m: float
    ) -> "CrossSpectra":
        """Return the cross-spectra of some data, at a fixed random choice of pairs.

        Args:
            site: The array, and the region that contains the sources.
            wavenumbers: The bins' wavenumbers in rad/m, (F,).
            data: Complex (F, K, M) columns whose outer products add up to the matrices.
            frame_m: How far sound travels, in m, in one of the frames that the data were made from.
        """
        microphone_count = data.shape[2]
        first, second = np.triu_indices(microphone_count, 1)
        chosen = np.random.default_rng(0).permutation(len(first))[:_MAX_PAIRS]
        pairs = first[chosen], second[chosen]

        # Scale each bin to a mean auto-spectrum of 1, so that all bins count alike.
        mean_powers = energy(data, (1, 2)) / microphone_count
        values = np.array([(columns.T @ columns.conj())[pairs] for columns in data])
        scaled = _as_real(values / (mean_powers[:, None] + 1e-300))
        return cls(site, wavenumbers, pairs, scaled, frame_m)

    def at(self, rows: np.ndarray) -> "CrossSpectra":
        """Return the cross-spectra in some of the bins.

        Args:
            rows: An index into the F bins, which picks those to keep.
        """
        return replace(self, wavenumbers=self.wavenumbers[rows], values=self.values[rows])

    @property
    def axes(self) -> np.ndarray:
        """The one to three directions in which a source's extent is observable, (directions, 3).

        In a flat region they are the region's axes. Otherwise they are the array's: a flat array
        cannot resolve an extent in depth, so a source is assumed to lie parallel to it.
        """
        widths = extent(self.site.region)
        if not widths.all():
            return np.eye(3)[widths > 0]
        return self.site.array.axes[: self.site.array.dimensions]

    @property
    def shapes(self) -> np.ndarray:
        """A basis of the spreads that are observable, with one for each pair of axes, (N, 3, 3)."""
        shapes = []
        for first, second in combinations_with_replacement(self.axes, 2):
            shapes.append((np.outer(first, second) + np.outer(second, first)) / 2)
        return np.array(shapes)

    def ray_differences(self, centres: np.ndarray) -> np.ndarray:
        """Return the (S, Q, 3) differences uₘ - uₙ between each pair's directions to some sources.

        Args:
            centres: The sources' centres in m, (S, 3).
        """
        first, second = self.pairs
        rays = unit(centres[:, None] - self.site.microphones)
        return rays[:, first] - rays[:, second]

    def coherence(self, clouds: Clouds) -> np.ndarray:
        """Return the (F, S, Q) factors by which clouds' direct sound is less coherent than points'.

        Args:
            clouds: The S sources, with their spreads.
        """
        ray_differences = self.ray_differences(clouds.centres)
        path_variances = np.vecdot(ray_differences @ clouds.spreads, ray_differences)
        return np.exp(-0.5 * self.wavenumbers[:, None, None] ** 2 * path_variances)

    def terms(self, clouds: Clouds) -> np.ndarray:
        """Return the (F, S, 2Q) cross-spectra of clouds of unit power, in 1/m².

        Args:
            clouds: The S sources. There may be none.
        """
        values = cross_spectra_of(self.site, self.wavenumbers, clouds, self.pairs, self.frame_m)
        return _as_real(values)

    @functools.cached_property
    def _diffuse(self) -> np.ndarray:
        """The diffuse field's term, (F, 1, 2Q)."""
        values = diffuse_cross_spectra(self.site, self.wavenumbers, self.pairs)
        return _as_real(values)[:, None]

    def match(self, clouds: Clouds) -> Match:
        """Return the least-squares fit of the clouds' powers, with none below zero.

        Args:
            clouds: The S sources, whose centres and spreads stay as they are.
        """
        from scipy.optimize import nnls

        # Form each bin's normal equations.
        terms = np.concatenate([self.terms(clouds), self._diffuse], axis=1)
        identity = np.eye(terms.shape[1])
        gram = (terms @ terms.mT).astype(float) * (1 + _RIDGE * identity) + 1e-30 * identity
        right_sides = (terms @ self.values[..., None]).astype(float)

        # The Cholesky factors make small problems with the same solutions.
        roots = np.linalg.cholesky(gram)
        targets = np.linalg.solve(roots, right_sides)[..., 0]
        weights = np.empty(targets.shape)
        for row, (root, target) in enumerate(zip(roots, targets, strict=True)):
            weights[row], _ = nnls(root.T, target)

        fitted = (weights[:, None].astype(np.float32) @ terms)[:, 0]
        return Match(weights, terms, self.values - fitted)

    def by_chance(self, match: Match) -> np.ndarray:
        """Return the (F,) energy that one more unknown takes from each bin's residual by chance.

        A tone's reverberation does not average away, so all pairs have only M independent values.

        Args:
            match: The fit whose residual is meant.
        """
        return np.asarray(energy(match.residual) / len(self.site.array) + 1e-30)

    def shares(self, clouds: Clouds, match: Match) -> np.ndarray:
        """Return each cloud's share of each bin's mean auto-spectrum, (F, S).

        Args:
            clouds: The S sources.
            match: The fit of those clouds' powers.
        """
        green = self.site.green(clouds.centres, self.wavenumbers)
        mean_gains = energy(green) / len(self.site.array)
        return np.asarray(match.weights[:, :-1] * mean_gains)

    def _jacobian(self, clouds: Clouds, match: Match, shapes: np.ndarray) -> np.ndarray:
        """Return the (F, S·(3 + N), 2Q) derivatives by each cloud's centre and N ``shapes``."""
        # With d = uₘ - uₙ, a step of the centre changes a term by -jk d times itself, and a step
        # of the spread along a shape A changes it by -k² dᵀA d / 2 times itself. k comes in below.
        slopes = np.complex64(0)
        for term in path_pair_terms(self.site, self.wavenumbers, clouds, self.pairs, self.frame_m):
            differences = term.ray_differences
            outer_products = differences[..., None] * differences[:, :, None]
            flattened = outer_products.reshape(*differences.shape[:2], 9)
            by_spread = -0.5 * flattened @ shapes.reshape(-1, 9).T
            by_centre = -1j * differences
            factors = np.concatenate([by_centre, by_spread], axis=2).mT  # (S, 3 + N, Q)
            slopes = slopes + term.values[:, :, None] * factors.astype(np.complex64)

        # Scale each derivative by its cloud's power, and by k for the centre or k² for the spread.
        exponents = np.repeat([1, 2], [3, len(shapes)])
        scales = match.weights[:, :-1, None] * self.wavenumbers[:, None, None] ** exponents
        jacobian = _as_real(np.asarray(slopes)) * scales[..., None].astype(np.float32)
        return jacobian.reshape(len(self.wavenumbers), -1, jacobian.shape[-1])

    def linearize(
        self, clouds: Clouds, match: Match, shapes: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the Gauss-Newton equations for a step of the clouds' centres and spreads.

        Args:
            clouds: The S sources, of which there is at least one.
            match: The fit of those clouds' powers.
            shapes: The directions in which a spread may change, (N, 3, 3).

        Returns:
            The vector Jᵀr and the matrix JᵀJ, for S·(3 + N) unknowns. Each cloud has its centre in
            m, and then the weights of the shapes in m².
        """
        jacobian = self._jacobian(clouds, match, shapes)
        descent = (jacobian @ match.residual[..., None]).sum(axis=0)[:, 0]

        # Eliminate the non-zero powers from the Gauss-Newton Hessian, by its Schur complement.
        identity = np.eye(match.terms.shape[1])
        active_terms = match.terms * (match.weights > 0)[..., None]
        load = _RIDGE * energy(match.terms)[..., None] * identity + 1e-30 * identity
        gram = (active_terms @ active_terms.mT).astype(float) + load
        overlaps = (active_terms @ jacobian.mT).astype(float)
        curvature = jacobian @ jacobian.mT - overlaps.mT @ np.linalg.solve(gram, overlaps)
        return descent, curvature.sum(axis=0)
