"""Noise of its own in each channel, such as wind. It sits on the cross-spectra's diagonal."""

import functools
from dataclasses import dataclass

import numpy as np

from sfd_keras.acoustics.units import energy
from sfd_keras.models.backgrounds.base import Background, Observed, as_rows, covariance
from sfd_keras.models.least_squares import solve_amplitudes

_TURNS = 25
#: With fewer snapshots, a channel's noise cannot be told from what the model misses there.
_LEAST_SNAPSHOTS = 16
#: The variance, over the channels, of the logarithm of their noise that is clearly unequal.
_UNEQUAL = 0.05
#: Equal noise is worth taking out from this share of the energy on, since it lifts the levels.
_LOUD = 0.6


def _off_diagonal(matrices: np.ndarray) -> np.ndarray:
    return matrices * (1 - np.eye(matrices.shape[-1]))


def _has_sound(observed: Observed) -> bool:
    """Whether the channels are more coherent than independent ones are by chance."""
    if not observed.has_diagonal:
        return True
    data = observed.data[0] / np.sqrt(energy(observed.data[0], 1) + 1e-300)[:, None]
    count, effective_snapshots = data.shape[2], observed.snapshots / 1.1  # blocks overlap
    largest = np.linalg.svdvals(data)[:, 0] ** 2
    # Marchenko and Pastur's edge, and the scale of Tracy and Widom's law about it.
    edge = (1 + np.sqrt(count / effective_snapshots)) ** 2
    beyond = (largest - edge) / (
        np.sqrt(edge / effective_snapshots) * (effective_snapshots**-0.5 + count**-0.5) ** (1 / 3)
    )
    return bool(
        beyond.max() > 1 + np.log10(len(data)) or beyond.mean() > -1.7 + 4 / np.sqrt(len(data))
    )


def _factor(observed: Observed) -> tuple[np.ndarray, np.ndarray]:
    """Factor analysis: the (F, M) noise weights, and (F, K, M) rows of the sound without the noise.

    The diagonal and the sound are estimated by turns. The sound is whatever stands out of the
    whitened matrix by more than its sampling error, which the most negative eigenvalue shows.
    """
    csm = covariance(observed.data[0])
    count = csm.shape[-1]
    total = csm.diagonal(0, 1, 2).real
    floor = 1e-4 * total.mean(axis=1, keepdims=True) + 1e-300
    noise, weights = total, total + floor
    root = np.sqrt(count / observed.snapshots)
    # Sampling spreads the eigenvalues this much farther up than down (Marchenko and Pastur).
    skew = ((1 + root) ** 2 - 1) / (1 - max(1 - root, 0) ** 2)
    most = max(int(count - np.sqrt(count)), 1)
    for _ in range(_TURNS):
        scale = 1 / np.sqrt(weights)
        excess = (csm - noise[..., None] * np.eye(count)) * scale[..., None] * scale[:, None]
        values, vectors = np.linalg.eigh(excess)
        edge = -values[:, :1] * (1.2 * skew if observed.has_diagonal else min(1.2 * skew, 1.6))
        kept = (values > np.maximum(edge, 0)) & (np.arange(count) >= count - most)
        kept[:, -1] = True
        rows = as_rows(values * kept, vectors) / scale[:, None]
        before, noise = noise, total - energy(rows, 1)
        if observed.has_diagonal:
            noise = np.maximum(noise, 0)
            weights = noise + 0.02 * noise.mean(axis=1, keepdims=True) + floor
        else:  # the sampling error of a row of the matrix grows as the root of its channel's noise
            scatter = energy(_off_diagonal(csm - covariance(rows))) + count * floor**2
            weights = scatter / np.sqrt(scatter.mean(axis=1, keepdims=True)) + floor
        if np.abs((noise - before) / weights).max() < 3e-3:
            break
    return weights / weights.mean(axis=1, keepdims=True), rows


@dataclass(frozen=True, eq=False)
class Channels(Background):
    """Diagonal removal: the diagonal is estimated from the other entries, for one scene."""

    noise: np.ndarray  #: (F, M) each channel's, relative to the mean
    sound: np.ndarray | None  #: (F, K, M) rows of the rest; None where one snapshot hides it
    is_all: bool = False
    name = "channels"
    is_subtracted = True
    poor_fit = 0.7
    apart_from = "the channels' own noise"

    @classmethod
    def evidence(cls, observed: Observed) -> float:
        if not observed.has_diagonal:
            return np.inf
        _, _, count, microphones = observed.green.shape
        if observed.snapshots < _LEAST_SNAPSHOTS or microphones - count < 4:
            return 0.0
        residual, kept = observed.data[0], np.ones(microphones)
        if count:
            residual = solve_amplitudes(observed.green[0], residual)[1]
            kept = 1 - energy(np.linalg.qr(observed.green[0].mT)[0])
        power = energy(residual, 1) + 1e-300
        coherence = covariance(residual / np.sqrt(power)[:, None])
        # Independent channels leave this much coherence: by chance, and through the fit.
        expected = microphones**2 / observed.snapshots + 3 * count + microphones / 4
        if np.median(energy(_off_diagonal(coherence), (1, 2))) > 2 * expected:
            return 0.0
        unequal = np.log((power / np.maximum(kept, 0.05)).sum(axis=0)).var()
        chance = 4 / (observed.snapshots * len(power))
        loud = power.sum() / energy(observed.data, None) / _LOUD * _has_sound(observed)
        return float(max(unequal / (_UNEQUAL + chance), loud))

    @classmethod
    def fitted(cls, observed: Observed) -> "Channels":
        _, bins, columns, microphones = observed.data.shape
        if columns == 1:
            return cls(np.ones((bins, microphones)), None)
        return cls(*_factor(observed), not _has_sound(observed))

    @functools.cached_property
    def whitening(self) -> np.ndarray:
        return np.eye(self.noise.shape[1]) / np.sqrt(self.noise)[:, None]

    def cleaned(self, data: np.ndarray) -> np.ndarray:
        return data if self.sound is None else self.sound[None]
