"""Keeping each proposal's surest bins as the networks go through a take, in bounded memory."""

from typing import NamedTuple

import numpy as np

from sfd_keras.acoustics.units import energy, unit
from sfd_keras.cues.ops import NUMPY

#: So many bins are kept for each proposal at each frequency.
_COLUMNS = 16
#: A bin's error is taken to be this share of it, even where its mask is 1.
_LEAST_ERROR = 0.02


class DirectSoundBins(NamedTuple):
    """K bins at each of F frequencies that are nearly all one source's direct sound."""

    spectra: np.ndarray  #: Complex (F, K, M), at unit length.
    weights: np.ndarray  #: (F, K) about each one's ratio of that sound to all other.


class OwnBins:
    """Gathers an ``DirectSoundBins`` for each of P proposals."""

    def __init__(self) -> None:
        self._masks: list[np.ndarray] = []
        self._spectra: list[np.ndarray] = []

    def add(self, views: np.ndarray, masks: np.ndarray) -> None:
        """Take in a window's (F, 1 or P, T, M) spectra, and its (P, F, T) masks."""
        proposals, frequencies, _ = masks.shape
        surest = np.argpartition(-masks, _COLUMNS, axis=2)[..., :_COLUMNS]
        view = np.arange(proposals)[:, None, None] % views.shape[1]
        spectra = views[np.arange(frequencies)[:, None], view, surest]
        self._spectra.append(spectra.reshape(proposals * frequencies, _COLUMNS, -1))
        self._masks.append(np.take_along_axis(masks, surest, 2).reshape(-1, _COLUMNS))

        # Keep the surest of those and of the ones so far.
        both = np.hstack(self._masks)
        best = NUMPY.largest(both, _COLUMNS)
        self._masks = [NUMPY.take_each(both, best)]
        self._spectra = [NUMPY.take_each(np.hstack(self._spectra), best)]
        self._proposals = proposals

    def of(self, proposal: int) -> DirectSoundBins:
        """Return the field of the proposal with that index."""
        masks = np.split(self._masks[0], self._proposals)[proposal].astype(float)
        spectra = np.split(self._spectra[0], self._proposals)[proposal].astype(complex)
        is_heard = energy(spectra) > 0
        return DirectSoundBins(unit(spectra), is_heard * masks**2 / (1 - masks + _LEAST_ERROR))
