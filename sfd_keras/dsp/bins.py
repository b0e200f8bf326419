"""Picking the time-frequency bins that a mixture of sources is fitted to.

Non-stationary sound is localized from its onsets. Steady sound is localized from the *floor*, which
is the quiet frames between the onsets. A *bin* is one time-frequency cell, with a value for each
microphone. The thresholds are empirical.

In shapes, F counts frequencies, T frames, K the bins kept at each frequency, and M microphones.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sfd_keras.acoustics.units import energy
from sfd_keras.dsp.onsets import WeightedFrames
from sfd_keras.dsp.stft import Stft


@dataclass(frozen=True)
class BinTuning:
    """How many bins are kept at each frequency."""

    share: float = 0.08  #: The share of the frames that are kept as onsets.
    min_onsets: int = 6  #: At least this many onsets are kept, if there are as many frames.
    max_onsets: int = 200  #: At most this many onsets are kept.
    floor_share: float = 0.35  #: The share of the frames that make the floor.
    #: The threshold on the mean weight of stretches of n frames is this over √n. Noise alone is
    #: meant to stay below it. ``_MAX_CHANCE_WEIGHT`` limits it for very short stretches.
    chance_weight: float = 2.3
    #: The floor is cut into at most this many stretches of time, each of which gives one bin.
    max_stretches: int = 6


TUNING = BinTuning()

#: The side of the square, in frequencies and in frames, over which the power is smoothed.
_SMOOTHING_BINS = 5
#: The floor is not cut into stretches of fewer frames than this, or than there are microphones.
_MIN_STRETCH_FRAMES = 8
#: The upper limit on the threshold that ``chance_weight`` sets, for very short stretches.
_MAX_CHANCE_WEIGHT = 0.6


class Bins(NamedTuple):
    """K time-frequency bins at each of F frequencies, at M microphones."""

    frequencies: np.ndarray  #: (F,) in Hz
    spectra: np.ndarray  #: (F, K, M) complex64
    weights: np.ndarray  #: (F, K) float32, from 0 to 1
    times: np.ndarray  #: (F, K) the centre of each bin's frame, in seconds

    def best(self, count: int) -> "Bins":
        """Return the bins with the highest weights at each frequency, in no particular order.

        Args:
            count: The most bins to keep at each frequency.
        """
        if self.weights.shape[1] <= count:
            return self
        columns = np.argpartition(-self.weights, count, axis=1)[:, :count]
        rows = np.arange(len(columns))[:, None]
        return Bins(
            self.frequencies,
            self.spectra[rows, columns],
            self.weights[rows, columns],
            self.times[rows, columns],
        )

    def rows(self, rows: np.ndarray | slice) -> "Bins":
        """Return the bins at some of the frequencies.

        Args:
            rows: An index into the F frequencies.
        """
        return Bins(*(part[rows] for part in self))


def onset_bins(frames: WeightedFrames, stft: Stft, frequencies: np.ndarray, pool: int = 1) -> Bins:
    """Return the clearest onsets at each frequency.

    Args:
        frames: The (F, T) bins to choose from.
        stft: The transform that made the frames.
        frequencies: The frames' (F,) frequencies in Hz.
        pool: How many of the recording's frames each of these frames stands for.
    """
    wanted_count = TUNING.share * pool * frames.times.shape[1]
    count = int(np.clip(wanted_count, TUNING.min_onsets, TUNING.max_onsets))
    all_bins = Bins(frequencies, frames.spectra, frames.weights(stft), frames.times)
    return all_bins.best(count)


def floor_frames(spectra: np.ndarray) -> np.ndarray:
    """Return, for each frequency, the frames around which the sound is at its quietest.

    Args:
        spectra: (F, T, M) spectra of successive frames.

    Returns:
        (F, K) indices into the T frames, in rising order.
    """
    from scipy.ndimage import uniform_filter

    local_power = uniform_filter(energy(spectra).astype(float), _SMOOTHING_BINS, mode="reflect")
    # The first and last frames may overhang the recording, so they are chosen last.
    local_power[:, [0, -1]] = np.inf
    count = max(int(TUNING.floor_share * local_power.shape[1]), 1)
    quietest = np.argpartition(local_power, count - 1, axis=1)[:, :count]
    return np.sort(quietest, axis=1)


def _second_over_largest(eigenvalues: np.ndarray) -> np.ndarray:
    """Return the ratio of the two largest of (..., M) eigenvalues in rising order."""
    return eigenvalues[..., -2] / (eigenvalues[..., -1] + 1e-30)


def steady_bins(
    spectra: np.ndarray, times: np.ndarray, frequencies: np.ndarray, whitening: np.ndarray
) -> Bins:
    """Return the principal eigenvector of each stretch of a steady sound, as if it were a bin.

    The whitening must make the reverberation spatially white. It then adds only a multiple of the
    identity to the stretch's covariance, and does not bias the eigenvector.

    Args:
        spectra: The floor's (F, T, M) spectra.
        times: Their (F, T) times in seconds. They only label the result.
        frequencies: Their (F,) frequencies in Hz. They too only label the result.
        whitening: (F, M, M) matrices that whiten the spectra from the right.
    """
    # Cut the frames into equal stretches, (F, stretches, length, M), each at unit energy.
    shortest = max(spectra.shape[2], _MIN_STRETCH_FRAMES)
    count = int(np.clip(spectra.shape[1] // shortest, 1, TUNING.max_stretches))
    length = spectra.shape[1] // count
    stretches = spectra[:, : count * length].reshape(len(spectra), count, length, -1)
    norms = np.sqrt(energy(stretches, (2, 3)))
    stretches = stretches / (norms[..., None, None] + np.float32(1e-30))

    covariance = stretches.mT @ stretches.conj()
    whitened_covariance = whitening.mT[:, None] @ covariance @ whitening.conj()[:, None]
    eigenvalues, eigenvectors = np.linalg.eigh(whitened_covariance)

    # The weight is the share by which the largest eigenvalue exceeds the next. It must do so both
    # with the whitening and without it, so that neither reverberation nor the channels' own noise
    # gets a weight.
    whitened_ratio = _second_over_largest(eigenvalues)
    unwhitened_ratio = _second_over_largest(np.linalg.eigvalsh(covariance))
    has_sound = eigenvalues[..., -1] > 0
    weights = (1 - np.maximum(whitened_ratio, unwhitened_ratio)) * has_sound

    # A frequency counts only if its weights are higher than noise alone would give.
    chance_weight = min(TUNING.chance_weight / np.sqrt(length), _MAX_CHANCE_WEIGHT)
    weights *= weights.mean(axis=1, keepdims=True) > chance_weight

    # Undo the whitening, so that each eigenvector is in the microphones' own terms like any bin.
    principal = eigenvectors[..., -1] @ np.linalg.inv(whitening)
    middle_times = times[:, length // 2 :: length][:, :count]
    return Bins(frequencies, principal, weights, middle_times)
