"""The cACG mixture model (cACGMM): each time-frequency bin belongs to one source or to none.

A source's bins follow a complex angular central Gaussian (cACG); see ``cacg`` for g, c, λ and p.
The *score* is the log-likelihood ratio Σ w log(Σₛ αₛ cACGₛ(z) / p₀(z) + α₀) over the bins z with
their weights w, where p₀ is the density without a source. Expectation-maximisation (EM) finds the
mixture weights α (Ito, Araki and Nakatani, EUSIPCO 2016), and Newton's method finds the positions.
A bin's *odds* for a source are cACGₛ(z) / p₀(z). The *curvature* is minus the score's Hessian.

In shapes, F counts frequencies, K the bins at each, M microphones and S sources.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.regions import DoaRegion, extent
from sfd_keras.acoustics.units import unit
from sfd_keras.dsp.bins import Bins
from sfd_keras.models.cacg import SHARPNESS, CacgModel
from sfd_keras.models.likelihood import Linearization

#: The lower limit on the curvature, as a share of that of iteratively reweighted least squares
#: (IRLS).
_MIN_CURVATURE_SHARE = 0.12
#: The diagonal loading that keeps a curvature positive definite, relative to its trace.
_CURVATURE_LOAD = 1e-6
#: The lower limit on α₀, the share of the bins that belong to none of the sources.
_MIN_NO_SOURCE_WEIGHT = 1e-3
#: How many steps of EM are taken from equal mixture weights.
_STEPS_FROM_EQUAL_WEIGHTS = 5


@dataclass(frozen=True, eq=False)
class TfObservations:
    """Time-frequency bins that are ready to be compared with points."""

    #: The model at the bins' frequencies.
    cacg: CacgModel
    #: The bins, with their weights and times.
    bins: Bins
    #: The bins as whitened unit vectors z, (F, K, M).
    vectors: np.ndarray
    #: The bins' density p₀ if they contain no source, (F, K).
    no_source_density: np.ndarray
    #: The model at all frequencies, of which ``cacg`` may be a part.
    whole: CacgModel
    #: The indices of the bins' frequencies in the ``whole`` model, (F,).
    rows: np.ndarray

    @classmethod
    def create(
        cls, whole: CacgModel, bins: Bins, rows: np.ndarray | None = None
    ) -> "TfObservations":
        """Return some bins, whitened and with their density under no source.

        Args:
            whole: The model at all of the bins' frequencies.
            bins: The bins, at the model's frequencies and microphones.
            rows: The rising indices of the frequencies to keep, or None to keep all.
        """
        if rows is None:
            cacg = whole
            rows = np.arange(len(whole.k))
        else:
            cacg = whole.part(rows)
            bins = bins.rows(rows)
        vectors = cacg.whitened(bins.spectra)
        return cls(cacg, bins, vectors, whole.no_source_density(vectors, rows), whole, rows)

    @property
    def weights(self) -> np.ndarray:
        """Each bin's weight w, from 0 to 1, (F, K)."""
        return self.bins.weights

    def odds(self, positions: np.ndarray) -> np.ndarray:
        """Return each bin's density under each source, over that under no source, (F, S, K).

        Args:
            positions: The sources' positions in m, (S, 3). There may be none.
        """
        no_source = self.no_source_density[:, None]
        if not len(positions):
            return no_source[:, :0]
        return self.cacg.ratios(positions, self.vectors) / no_source


class Mixture(NamedTuple):
    """Sources with their shares of the bins."""

    #: The sources' positions in m, (S, 3).
    positions: np.ndarray
    #: Each source's share α of the bins, (S,). The rest belongs to no source.
    mixture_weights: np.ndarray
    #: Each bin's odds for each source, (F, S, K).
    odds: np.ndarray
    #: Each bin's density under the mixture, over that under no source, (F, K).
    total: np.ndarray
    #: The weighted sum of the logarithm of ``total``, in nats.
    score: float

    @property
    def posterior(self) -> np.ndarray:
        """The probability that each bin belongs to each source, (F, S, K)."""
        return self.mixture_weights[:, None] * self.odds / self.total[:, None]


def _total_odds(mixture_weights: np.ndarray, odds: np.ndarray) -> np.ndarray:
    """Return each bin's density under the mixture, over that under no source, (F, K)."""
    no_source_weight = max(1 - mixture_weights.sum(), np.float32(_MIN_NO_SOURCE_WEIGHT))
    return mixture_weights @ odds + no_source_weight


def fit_mixture_weights(
    weights: np.ndarray,
    positions: np.ndarray,
    odds: np.ndarray,
    mixture_weights: np.ndarray,
    turns: int = 2,
) -> Mixture:
    """Return the mixture after some steps of EM on the mixture weights alone.

    Args:
        weights: Each bin's weight, (F, K).
        positions: The sources' positions in m, (S, 3). They stay as they are.
        odds: Each bin's odds for a source at each of those positions, (F, S, K).
        mixture_weights: The mixture weights to start from, (S,).
        turns: How many steps of EM to take.
    """
    mixture_weights = mixture_weights.astype(np.float32)
    weight_sum = weights.sum() + np.float32(1e-30)
    total = _total_odds(mixture_weights, odds)
    for _ in range(turns):
        # A source's new mixture weight is the weighted mean of its posterior over the bins.
        odds_by_frequency = odds @ (weights / total)[..., None]  # (F, S, 1)
        summed_odds = odds_by_frequency.sum(axis=0)[:, 0]
        mixture_weights = mixture_weights * summed_odds / weight_sum
        total = _total_odds(mixture_weights, odds)
    score = float((weights * np.log(total)).sum())
    return Mixture(positions, mixture_weights, odds, total, score)


def _equal_weights(source_count: int) -> np.ndarray:
    """Return the (S,) mixture weights that EM starts from, which leave α₀ twice each of them."""
    return np.full(source_count, 1 / (source_count + 2))


def mixture_at(observations: TfObservations, positions: np.ndarray) -> Mixture:
    """Return the mixture of sources at given positions, with its weights fitted by EM.

    Args:
        observations: The bins to explain.
        positions: The sources' positions in m, (S, 3).
    """
    start = _equal_weights(len(positions))
    odds = observations.odds(positions)
    return fit_mixture_weights(
        observations.weights, positions, odds, start, _STEPS_FROM_EQUAL_WEIGHTS
    )


class Slopes(NamedTuple):
    """The derivatives of a mixture's score by its sources' positions."""

    #: Each bin's part of the gradient, in nats/m, (F, S, 3, K).
    bin_gradients: np.ndarray
    #: Minus each source's Hessian, kept positive definite, in nats/m², (S, 3, 3).
    curvature: np.ndarray


def _positive_curvature(irls_curvature: np.ndarray, correction: np.ndarray) -> np.ndarray:
    """Return the (S, 3, 3) ``irls_curvature`` less the ``correction``, kept positive definite.

    Args:
        irls_curvature: The curvature of IRLS, which is positive semi-definite.
        correction: The IRLS curvature less the exact one.
    """
    trace = np.trace(irls_curvature, 0, 1, 2)[:, None, None]
    load = (_CURVATURE_LOAD * trace + 1e-20) * np.eye(3)

    # In coordinates that make the IRLS curvature I, the eigenvalues are the shares left of it.
    root = np.linalg.cholesky(irls_curvature + load)
    inverse_root = np.linalg.inv(root)
    shares, vectors = np.linalg.eigh(np.eye(3) - inverse_root @ correction @ inverse_root.mT)
    shares = np.maximum(shares, _MIN_CURVATURE_SHARE)
    factor = root @ vectors * np.sqrt(shares)[:, None]
    return factor @ factor.mT


def mixture_with_slopes(
    observations: TfObservations, positions: np.ndarray, mixture_weights: np.ndarray
) -> tuple[Mixture, Slopes]:
    """Return the mixture at some positions, and the derivatives of its score there.

    Args:
        observations: The bins to explain.
        positions: The sources' positions in m, (S, 3).
        mixture_weights: The mixture weights that EM starts from, (S,).
    """
    cacg = observations.cacg
    weights = observations.weights

    # One product gives gᴴz, (F, S, K), and its gradient by the position, (F, S, 3, K).
    steering = cacg.with_jacobian(positions)
    stacked = steering.reshape(len(steering), -1, steering.shape[-1])
    all_products = (stacked @ observations.vectors.mT).reshape(*steering.shape[:3], -1)
    products = all_products[:, :, 0]
    product_gradients = all_products[:, :, 1:]

    odds = cacg.ratio(products) / observations.no_source_density[:, None]
    mixture = fit_mixture_weights(weights, positions, odds, mixture_weights)
    posterior = mixture.posterior

    # The score depends on a position only through each bin's c. Find ∂score/∂c, ∂²score/∂c² and ∇c.
    # The log density is -p log(1 - λc), whose second derivative is its squared slope over p.
    c = np.abs(products) ** 2
    log_density_slope = np.float32(cacg.exponent * SHARPNESS) / (1 - np.float32(SHARPNESS) * c)
    score_slope = weights[:, None] * posterior * log_density_slope
    score_bend = score_slope * log_density_slope * (1 - posterior + np.float32(1 / cacg.exponent))
    c_gradient = 2 * (products.conj()[:, :, None] * product_gradients).real

    # If all bins lay along g, the curvature would be that of IRLS. A step δ would then lower c by
    # the share δᵀ(gradient_gram)δ, whose Hessian is twice that Gram matrix.
    steering_gradients = steering[:, :, 1:]
    gradient_gram = (steering_gradients @ steering_gradients.conj().mT).real
    frequency_weights = (score_slope * c).sum(axis=2)
    irls_curvature = 2 * np.einsum("fs,fsij->sij", frequency_weights, gradient_gram).astype(float)

    # The bins' scatter about g, and the score's second derivative by c, both lower the curvature.
    # Viewing real and imaginary parts as columns of their own gives a product's real part directly.
    real_gradients = product_gradients.view(np.float32)
    real_slopes = np.repeat(score_slope, 2, axis=2)[:, :, None]
    correction = 2 * ((real_gradients * real_slopes) @ real_gradients.mT).sum(axis=0)
    correction += ((c_gradient * score_bend[:, :, None]) @ c_gradient.mT).sum(axis=0)

    bin_gradients = c_gradient * score_slope[:, :, None]
    return mixture, Slopes(bin_gradients, _positive_curvature(irls_curvature, correction))


@dataclass(frozen=True, eq=False)
class MixtureLikelihood:
    """The mixture as a ``Likelihood`` of one scene."""

    #: The bins to explain.
    observations: TfObservations
    #: The array, and the region that contains the sources.
    site: ArrayModel
    #: Whether sources around the array may change their range, and not only their direction.
    ranging: bool

    @classmethod
    def create(
        cls, observations: TfObservations, ranging: bool | None = None
    ) -> "MixtureLikelihood":
        """Return the likelihood of some bins.

        Args:
            observations: The bins to explain.
            ranging: Whether sources around the array may change their range. By default they may
                if the array is not compact.
        """
        site = observations.cacg.site
        if ranging is None:
            ranging = site.looks_outward and not observations.whole.is_compact
        return cls(observations, site, ranging)

    def linearize(self, positions: np.ndarray, state: Any = None) -> Linearization:
        """Return minus the score at some positions, with its gradient and Hessian there.

        Args:
            positions: The sources' positions in m, (1, S, 3).
            state: The last linearization's state, or None at the start. It is a (1,) array of
                objects, whose element is the pair of the mixture and its slopes.
        """
        count = positions.shape[1]
        if state is None:
            start = _equal_weights(count)
        else:
            last_mixture, _ = state[0]
            start = last_mixture.mixture_weights
        mixture, slopes = mixture_with_slopes(self.observations, positions[0].copy(), start)
        new_state = np.empty(1, object)
        new_state[0] = mixture, slopes

        # A linearization holds half of each derivative. The sources are taken not to interact, so
        # the curvature is block diagonal. Its blocks are laid out as (S, 3, S, 3).
        descent = slopes.bin_gradients.sum(axis=(0, 3)).reshape(1, -1).astype(float) / 2
        blocks = slopes.curvature[:, :, None] * (np.eye(count) / 2)[:, None, :, None]
        curvature = blocks.reshape(1, 3 * count, -1)
        return Linearization(np.array([-mixture.score]), descent, curvature, new_state)

    def blocked(self, positions: np.ndarray, heading: np.ndarray) -> np.ndarray:
        """Return (..., S, 3, 3) projectors on the directions in which the sources may not move.

        Args:
            positions: The sources' positions in m, (..., S, 3).
            heading: The direction in which each source is about to move, (..., S, 3).
        """
        region = self.site.region

        # A source that keeps its range may not move along its ray from the array.
        if isinstance(region, DoaRegion) and not self.ranging:
            rays = unit(positions - self.site.array.centre)
            return rays[..., None] * rays[..., None, :]

        # Otherwise it is free along the axes on which the region extends, up to the boundary.
        along_region = np.diag(extent(region) > 0)
        within_boundary = np.eye(3) - region.blocked(positions, heading)
        return np.eye(3) - along_region @ within_boundary
