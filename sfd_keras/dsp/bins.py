"""The time-frequency bins that a mixture is fitted to: onsets, or the floor between them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sfd_keras.acoustics.units import energy
from sfd_keras.dsp.onsets import WeightedFrames
from sfd_keras.dsp.stft import Stft


@dataclass(frozen=True)
class BinTuning:
    """How many bins are kept at each frequency."""

    share: float = 0.08  #: of the frames
    least: int = 6
    most: int = 200
    quiet: float = 0.35  #: the share of the frames that make the floor
    chance: float = 2.3  #: noise alone gives n frames a weight below this over √n
    stretches: int = 6  #: of time, each of which gives one bin of a steady sound


TUNING = BinTuning()


class Bins(NamedTuple):
    """K bins at each of F frequencies and M microphones."""

    frequencies: np.ndarray  #: (F,) in Hz
    spectra: np.ndarray  #: (F, K, M) complex64
    weights: np.ndarray  #: (F, K) float32, from 0 to 1
    times: np.ndarray  #: (F, K) each frame's centre, in seconds

    def best(self, count: int) -> "Bins":
        """The ``count`` heaviest at each frequency."""
        if self.weights.shape[1] <= count:
            return self
        kept = np.argpartition(-self.weights, count, axis=1)[:, :count]
        rows = np.arange(len(kept))[:, None]
        return Bins(self.frequencies, *(part[rows, kept] for part in self[1:]))

    def rows(self, rows: np.ndarray | slice) -> "Bins":
        """Those at some of the frequencies."""
        return Bins(*(part[rows] for part in self))


def onset_bins(frames: WeightedFrames, stft: Stft, frequencies: np.ndarray, pool: int = 1) -> Bins:
    """The clearest onsets of frames at (F,) frequencies, each of which stands for a ``pool``."""
    count = int(np.clip(TUNING.share * pool * frames.times.shape[1], TUNING.least, TUNING.most))
    return Bins(frequencies, frames.spectra, frames.weights(stft), frames.times).best(count)


def floor_of(spectra: np.ndarray) -> np.ndarray:
    """(F, n) columns of (F, T, M) spectra, in order, around which the sound is at its quietest."""
    from scipy.ndimage import uniform_filter

    around = uniform_filter(energy(spectra).astype(float), 5, mode="reflect")
    around[:, [0, -1]] = np.inf
    count = max(int(TUNING.quiet * around.shape[1]), 1)
    return np.sort(np.argpartition(around, count - 1, axis=1)[:, :count], axis=1)


def steady_bins(
    spectra: np.ndarray, times: np.ndarray, frequencies: np.ndarray, whitening: np.ndarray
) -> Bins:
    """The principal eigenvector of each stretch of (F, T, M) spectra at (F, T) times.

    Averaging takes the reverberation out of it, once the (F, M, M) ``whitening`` has made that
    white. Its weight is the share by which it exceeds the next eigenvalue, both with the
    whitening and without it, so that neither a room nor the channels' own noise has any.
    """
    count = int(np.clip(spectra.shape[1] // max(spectra.shape[2], 8), 1, TUNING.stretches))
    length = spectra.shape[1] // count
    rows = spectra[:, : count * length].reshape(len(spectra), count, length, -1)
    rows = rows / (np.sqrt(energy(rows, (2, 3)))[..., None, None] + np.float32(1e-30))
    plain = rows.mT @ rows.conj()
    values, vectors = np.linalg.eigh(whitening.mT[:, None] @ plain @ whitening.conj()[:, None])
    ratios = [
        each[..., -2] / (each[..., -1] + 1e-30) for each in (values, np.linalg.eigvalsh(plain))
    ]
    weights = (1 - np.maximum(*ratios)) * (values[..., -1] > 0)
    weights *= weights.mean(axis=1, keepdims=True) > min(TUNING.chance / np.sqrt(length), 0.6)
    principal = vectors[..., -1] @ np.linalg.inv(whitening)
    return Bins(frequencies, principal, weights, times[:, length // 2 :: length][:, :count])
