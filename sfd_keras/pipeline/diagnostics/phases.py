"""Channels that are no microphone at their place, told from the phases of passing sound."""

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.bins import Bins
from sfd_keras.models.mixture import Mixture, TfObservations
from sfd_keras.pipeline.measurement import name_channels

#: A channel is a stranger if it agrees with the others less than this share as well as is usual.
_AGREEMENT = 0.5
#: Nothing can be told from channels that agree less than this.
_USUAL = 0.4


def _lowest(agreement: np.ndarray, usual: float) -> np.ndarray:
    worst = np.argsort(agreement)[: (len(agreement) - 1) // 2]
    return np.sort(worst[(agreement[worst] < _AGREEMENT * usual) & (usual > _USUAL)])


def unlike_their_neighbours(site: ArrayModel, bins: Bins) -> np.ndarray:
    """Indices of the channels that are out of phase with all that lie within a sixth of a wave."""
    gaps = np.linalg.norm(site.microphones[:, None] - site.microphones, axis=-1)
    k = 2 * np.pi * bins.frequencies / site.speed_of_sound
    near = (k[:, None, None] * gaps < 1) & ~np.eye(len(gaps), dtype=bool)
    rows = near.any(axis=(1, 2))
    phases, weights, near = bins.phases[rows], bins.weights[rows], near[rows]
    crossed = ((phases * weights[..., None]).mT @ phases.conj()).real
    mass = np.tensordot(weights.sum(axis=1), near, 1)
    judged = (mass > 5).any(axis=1)
    if judged.sum() < 3:
        return np.zeros(0, int)
    agreement = np.where(mass > 5, (crossed * near).sum(axis=0) / (mass + 1e-9), -1).max(axis=1)
    usual = float(np.median(agreement[judged]))
    return _lowest(np.where(judged, agreement, usual), usual)


def unlike_the_sources(evidence: TfObservations, mixture: Mixture) -> np.ndarray:
    """Indices of the channels whose phases do not follow the sources that the others hear."""
    cacg, phases = evidence.cacg, evidence.bins.phases
    if len(cacg.site.array) < 5 or not cacg.site.array.is_small:
        return np.zeros(0, int)
    green = cacg.site.green(mixture.positions, cacg.k)
    weights = mixture.posterior * evidence.weights[:, None] * cacg.k[:, None, None]
    aligned = phases[:, None] * np.exp(-1j * np.angle(green)).astype(np.complex64)[:, :, None]
    others = aligned.sum(axis=3, keepdims=True) - aligned
    cosines = (aligned * others.conj()).real / (np.abs(others) + 1e-9)
    agreement = np.tensordot(weights, cosines, 3) / weights.sum()
    return _lowest(agreement, float(np.median(agreement)))


def stranger_warning(channels: np.ndarray) -> str:
    """For the numbers of the channels that were left out."""
    return (
        f"left out {name_channels(channels)}: misfit with the other channels (a dead microphone, "
        "reversed polarity, or a board's processed or loopback channel)"
    )
