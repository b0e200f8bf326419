"""Keeping each proposal's own bins as the networks go through a take, in bounded memory.

A *take* is one recording, which the networks process in *windows* of 128 STFT frames. A *proposal*
is a candidate position. Its *own bins* are, at each frequency, the few frames in which its mask is
highest. They contain little but its direct sound, so a source can be refined from them as if it
were alone.

In shapes, P counts proposals, F frequencies, T frames, K own bins at each frequency, and M
microphones.
"""

from typing import NamedTuple

import numpy as np

from sfd_keras.acoustics.units import energy, unit
from sfd_keras.cues.ops import NUMPY

#: The number of bins that are kept for each proposal at each frequency.
_BINS_PER_FREQUENCY = 16
#: The regulariser that bounds a bin's weight: the share of other sound that is assumed at a mask of
#: 1.
_MIN_ERROR_SHARE = 0.02


class DirectSoundBins(NamedTuple):
    """One source's own bins, which are nearly all its direct sound."""

    spectra: np.ndarray  #: Complex (F, K, M). Each bin is scaled to unit length over the channels.
    weights: np.ndarray  #: (F, K) about each bin's ratio of that direct sound to all other sound.


class OwnBinCollector:
    """Gathers each proposal's own bins from the windows of a take, one window after the other."""

    def __init__(self) -> None:
        # Between two windows, each list has one array, with the best bins so far. It has a row for
        # each proposal and frequency: (P·F, K) for the masks, and (P·F, K, M) for the spectra.
        self._masks: list[np.ndarray] = []
        self._spectra: list[np.ndarray] = []

    def add(self, views: np.ndarray, masks: np.ndarray) -> None:
        """Keep those bins of one more window whose masks are among the highest so far.

        Args:
            views: The window's complex spectra, (F, 1, T, M) if all proposals share them, and
                (F, P, T, M) if each has its own.
            masks: Each proposal's share of each bin, (P, F, T).
        """
        # Pick the window's surest frames for each proposal at each frequency, (P, F, K). Their
        # spectra are (P, F, K, M). The modulo sends all proposals to view 0 if they share it.
        proposal_count, frequency_count, _ = masks.shape
        partitioned = np.argpartition(-masks, _BINS_PER_FREQUENCY, axis=2)
        surest_frames = partitioned[..., :_BINS_PER_FREQUENCY]
        view_of_proposal = np.arange(proposal_count)[:, None, None] % views.shape[1]
        frequency_rows = np.arange(frequency_count)[:, None]
        new_spectra = views[frequency_rows, view_of_proposal, surest_frames]
        new_masks = np.take_along_axis(masks, surest_frames, 2)
        row_count = proposal_count * frequency_count
        self._spectra.append(new_spectra.reshape(row_count, _BINS_PER_FREQUENCY, -1))
        self._masks.append(new_masks.reshape(-1, _BINS_PER_FREQUENCY))

        # Keep the surest of these bins and of the earlier ones.
        all_masks = np.hstack(self._masks)
        best = NUMPY.largest(all_masks, _BINS_PER_FREQUENCY)
        self._masks = [NUMPY.take_by_row(all_masks, best)]
        self._spectra = [NUMPY.take_by_row(np.hstack(self._spectra), best)]
        self._proposal_count = proposal_count

    def of(self, proposal: int) -> DirectSoundBins:
        """Return one proposal's own bins, from all the windows that were added.

        Args:
            proposal: The proposal's index along the first axis of the masks.
        """
        masks = np.split(self._masks[0], self._proposal_count)[proposal].astype(float)
        spectra = np.split(self._spectra[0], self._proposal_count)[proposal].astype(complex)
        # A mask m means a ratio of m / (1 - m) to the other sound. The weight has one more factor
        # of m.
        has_sound = energy(spectra) > 0
        weights = has_sound * masks**2 / (1 - masks + _MIN_ERROR_SHARE)
        return DirectSoundBins(unit(spectra), weights)
