"""The cACG mixture (cACGMM): each bin belongs to one source or to none.

The score is Σ w log(Σₛ αₛ cACGₛ(z) + α₀ p₀(z)). Expectation-maximisation finds the mixture weights
α (Ito, Araki and Nakatani, EUSIPCO 2016), and Newton's method the positions.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.regions import DoaRegion, extent
from sfd_keras.acoustics.units import unit
from sfd_keras.dsp.bins import Bins
from sfd_keras.models import cacg as model
from sfd_keras.models.cacg import CacgModel
from sfd_keras.models.likelihood import Linearization

#: Newton's curvature is held above this share of that of iterated weighted least squares.
_LEAST_CURVATURE = 0.12


@dataclass(frozen=True, eq=False)
class TfObservations:
    """Bins, ready to be compared with points."""

    cacg: CacgModel
    bins: Bins
    vectors: np.ndarray  #: (F, K, M) whitened
    anywhere: np.ndarray  #: (F, K) their density if they hold no source
    whole: CacgModel  #: that of which ``cacg`` may be a part
    rows: np.ndarray  #: (F,) the indices of its frequencies in the whole

    @classmethod
    def create(
        cls, whole: CacgModel, bins: Bins, rows: np.ndarray | None = None
    ) -> "TfObservations":
        """The bins are at the model's frequencies and microphones. ``rows`` picks frequencies."""
        cacg, bins = (whole, bins) if rows is None else (whole.part(rows), bins.rows(rows))
        rows, vectors = (
            np.arange(len(whole.k)) if rows is None else rows,
            cacg.whitened(bins.spectra),
        )
        return cls(cacg, bins, vectors, whole.anywhere(vectors, rows), whole, rows)

    @property
    def weights(self) -> np.ndarray:
        """(F, K)."""
        return self.bins.weights

    def odds(self, positions: np.ndarray) -> np.ndarray:
        """(F, S, K) density of each bin under each of (S, 3) sources, over that under none."""
        if not len(positions):
            return self.anywhere[:, None][:, :0]
        return self.cacg.ratios(positions, self.vectors) / self.anywhere[:, None]


class Mixture(NamedTuple):
    """Sources with their shares of the bins."""

    positions: np.ndarray  #: (S, 3) in m
    mixture_weights: np.ndarray  #: (S,)
    odds: np.ndarray  #: (F, S, K)
    total: np.ndarray  #: (F, K) each bin's density, over that with no source
    score: float  #: the weighted sum of its logarithm

    @property
    def posterior(self) -> np.ndarray:
        """(F, S, K) probability that a bin is a source's."""
        return self.mixture_weights[:, None] * self.odds / self.total[:, None]


def mixed(
    weights: np.ndarray,
    positions: np.ndarray,
    odds: np.ndarray,
    mixture_weights: np.ndarray,
    turns: int = 2,
) -> Mixture:
    """The mixture after some turns of expectation and maximisation on the shares alone."""
    mixture_weights, whole = mixture_weights.astype(np.float32), weights.sum() + np.float32(1e-30)
    for turn in range(turns + 1):
        total = mixture_weights @ odds + max(1 - mixture_weights.sum(), np.float32(1e-3))
        if turn < turns:
            mixture_weights = (
                mixture_weights * (odds @ (weights / total)[..., None]).sum(axis=0)[:, 0] / whole
            )
    return Mixture(positions, mixture_weights, odds, total, float((weights * np.log(total)).sum()))


def mixture_at(observations: TfObservations, positions: np.ndarray) -> Mixture:
    """The best shares for (S, 3) positions."""
    mixture_weights = np.full(len(positions), 1 / (len(positions) + 2))
    return mixed(observations.weights, positions, observations.odds(positions), mixture_weights, 5)


class Slopes(NamedTuple):
    """The score about a mixture's positions."""

    pulls: np.ndarray  #: (F, S, 3, K) each bin's part of the gradient
    curvature: np.ndarray  #: (S, 3, 3) minus the Hessian, kept positive


def examined(
    observations: TfObservations, positions: np.ndarray, mixture_weights: np.ndarray
) -> tuple[Mixture, Slopes]:
    """The mixture at (S, 3) positions, and its slopes."""
    cacg, weights = observations.cacg, observations.weights
    rows = cacg.with_jacobian(positions)
    products = rows.reshape(len(rows), -1, rows.shape[-1]) @ observations.vectors.mT
    products = products.reshape(*rows.shape[:3], -1)
    along, aside = products[:, :, 0], products[:, :, 1:]
    mixture = mixed(
        weights, positions, cacg.ratio(along) / observations.anywhere[:, None], mixture_weights
    )
    alike, posterior = np.abs(along) ** 2, mixture.posterior
    steep = np.float32(cacg.power * model.SHARPNESS) / (1 - np.float32(model.SHARPNESS) * alike)
    rise = weights[:, None] * posterior * steep  # ∂score/∂c
    bend = rise * steep * (1 - posterior + np.float32(1 / cacg.power))  # ∂²score/∂c²
    gradient = 2 * (along.conj()[:, :, None] * aside).real  # ∇c
    spread = (rows[:, :, 1:] @ rows[:, :, 1:].conj().mT).real
    plain = 2 * np.einsum("fs,fsij->sij", (rise * alike).sum(axis=2), spread).astype(float)
    pairs = aside.view(np.float32)
    lost = 2 * ((pairs * np.repeat(rise, 2, axis=2)[:, :, None]) @ pairs.mT).sum(axis=0)
    lost += ((gradient * bend[:, :, None]) @ gradient.mT).sum(axis=0)
    plain += (1e-6 * np.trace(plain, 0, 1, 2)[:, None, None] + 1e-20) * np.eye(3)
    root = np.linalg.cholesky(plain)
    inverse = np.linalg.inv(root)
    values, vectors = np.linalg.eigh(np.eye(3) - inverse @ lost @ inverse.mT)
    factor = root @ vectors * np.sqrt(np.maximum(values, _LEAST_CURVATURE))[:, None]
    return mixture, Slopes(gradient * rise[:, :, None], factor @ factor.mT)


@dataclass(frozen=True, eq=False)
class MixtureLikelihood:
    """The mixture as a ``Likelihood`` of one scene. Its state holds the mixture and its slopes."""

    observations: TfObservations
    site: ArrayModel
    ranging: bool  #: whether sources around the array may change their range

    @classmethod
    def create(
        cls, observations: TfObservations, ranging: bool | None = None
    ) -> "MixtureLikelihood":
        """By default it ranges if the array is not compact."""
        site = observations.cacg.site
        if ranging is None:
            ranging = site.looks_outward and not observations.whole.is_compact
        return cls(observations, site, ranging)

    def linearize(self, positions: np.ndarray, state: Any = None) -> Linearization:
        """At (1, S, 3) positions. The cost is minus the score."""
        count, new = positions.shape[1], np.empty(1, object)
        shares = np.full(count, 1 / (count + 2)) if state is None else state[0][0].mixture_weights
        mixture, slopes = new[0] = examined(self.observations, positions[0].copy(), shares)
        blocks = slopes.curvature[:, :, None] * (np.eye(count) / 2)[:, None, :, None]
        descent = slopes.pulls.sum(axis=(0, 3)).reshape(1, -1).astype(float) / 2
        return Linearization(
            np.array([-mixture.score]), descent, blocks.reshape(1, 3 * count, -1), new
        )

    def blocked(self, positions: np.ndarray, heading: np.ndarray) -> np.ndarray:
        """See ``Likelihood``."""
        region = self.site.region
        if isinstance(region, DoaRegion) and not self.ranging:
            rays = unit(positions - self.site.array.centre)
            return rays[..., None] * rays[..., None, :]
        return np.eye(3) - np.diag(extent(region) > 0) @ (
            np.eye(3) - region.blocked(positions, heading)
        )
