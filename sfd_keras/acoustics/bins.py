"""Time-frequency bins that are likely to hold direct sound."""

from typing import NamedTuple

import numpy as np


class Bins(NamedTuple):
    """The best K bins at each of F frequencies, heard at M microphones."""

    frequencies: np.ndarray  #: (F,) in Hz
    phases: np.ndarray  #: (F, K, M) complex64 of unit modulus
    weights: np.ndarray  #: (F, K) float32, from 0 to 1
    times: np.ndarray  #: (F, K) each frame's centre, in seconds

    def best(self, count: int) -> "Bins":
        """The ``count`` heaviest at each frequency."""
        if self.weights.shape[1] <= count:
            return self
        kept = np.argpartition(-self.weights, count, axis=1)[:, :count]
        rows = np.arange(len(kept))[:, None]
        return Bins(self.frequencies, *(part[rows, kept] for part in self[1:]))

    def joined(self, other: "Bins") -> "Bins":
        """These and others at the same frequencies."""
        pairs = zip(self[1:], other[1:], strict=True)
        return Bins(self.frequencies, *(np.concatenate(pair, axis=1) for pair in pairs))
