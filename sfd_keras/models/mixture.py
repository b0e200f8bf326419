"""The cACG mixture (cACGMM): each bin belongs to one source or to none.

The score is Σ w log(Σₛ αₛ cACGₛ(z) + α₀ p₀(z)). Expectation-maximisation finds the mixture weights
α (Ito, Araki and Nakatani, EUSIPCO 2016), and Newton's method the positions.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sfd_keras.acoustics.regions import DoaRegion, extent
from sfd_keras.acoustics.units import unit
from sfd_keras.dsp.bins import Bins
from sfd_keras.models import cacg as model
from sfd_keras.models.cacg import CacgModel

#: A fit stops when a step promises less than this: in nats for each bin, and in nats in all.
ROUGH, FINE = 0.01, 0.01
_ITERATIONS = 30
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

    def beside(self, steering: np.ndarray) -> "TfObservations":
        """The same where bins may also belong to sounds with that (F, S, M) ``steering``."""
        if not steering.shape[1]:
            return self
        known = self.cacg.ratio(steering @ self.vectors.mT).mean(axis=1)
        return replace(self, anywhere=np.float32(0.7) * self.anywhere + np.float32(0.3) * known)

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


def freedom(
    observations: TfObservations, positions: np.ndarray, heading: np.ndarray, ranging: bool
) -> np.ndarray:
    """(S, 3, 3) projectors on the directions in which each source may move."""
    site = observations.cacg.site
    if isinstance(site.region, DoaRegion) and not ranging:
        rays = unit(positions - site.array.centre)
        return np.eye(3) - rays[:, :, None] * rays[:, None]
    return np.diag(extent(site.region) > 0) @ (np.eye(3) - site.region.blocked(positions, heading))


def _step(
    observations: TfObservations, mixture: Mixture, slopes: Slopes, damping: float, ranging: bool
) -> tuple[np.ndarray, float]:
    """Where a damped Newton step leads, (S, 3), and the gain that it promises."""
    site, pull = observations.cacg.site, slopes.pulls.sum(axis=(0, 3)).astype(float)
    free = freedom(observations, mixture.positions, pull, ranging)
    load = damping * np.trace(slopes.curvature, 0, 1, 2)[:, None, None] * np.eye(3) / 3
    step = np.linalg.solve(free @ slopes.curvature @ free + load, free @ pull[..., None])[..., 0]
    return site.propagation.confine(site.region.moved(mixture.positions, step)), (
        step * pull
    ).sum() / 2


def refine(
    observations: TfObservations, start: np.ndarray, tolerance: float = FINE, ranging: bool = False
) -> tuple[Mixture, Slopes, np.ndarray]:
    """The best fit near (S, 3) positions, its slopes, and where one more step would lead.

    Around a compact array each source keeps its range, unless ``ranging``.
    """
    ranging |= (
        isinstance(observations.cacg.site.region, DoaRegion) and not observations.whole.is_compact
    )
    damping = 1e-5 if ranging else 1e-2
    mixture, slopes = examined(observations, start, np.full(len(start), 1 / (len(start) + 2)))
    for _ in range(_ITERATIONS):
        trial, promise = _step(observations, mixture, slopes, damping, ranging)
        if promise < tolerance:
            break
        there = examined(observations, trial, mixture.mixture_weights)
        if there[0].score > mixture.score:
            (mixture, slopes), damping = there, max(damping / 5, 1e-7)
        else:
            damping = max(damping * 10, 0.1)
    return mixture, slopes, trial


def roughly(observations: TfObservations, start: np.ndarray) -> Mixture:
    """A quick fit from (S, 3) positions, S > 0. Its last step is taken without new slopes."""
    mixture, _, trial = refine(observations, start, ROUGH * observations.weights.sum())
    last = mixed(observations.weights, trial, observations.odds(trial), mixture.mixture_weights)
    return last if last.score > mixture.score else mixture
