"""A background that was recorded alone, while the sources were silent.

In shapes, F counts frequency bins, K rows and M microphones.
"""

import functools
from dataclasses import dataclass

import numpy as np

from sfd_keras.models.backgrounds.base import Background, as_rows, covariance, inverse_root

#: The diagonal loading of the covariance, relative to its mean eigenvalue, for a very long
#: recording.
_MIN_LOAD = 0.02
#: The further loading for a short recording. It is multiplied by the microphones per snapshot.
_SAMPLING_LOAD = 0.1
#: The upper limit on that number of microphones per snapshot.
_MAX_MICROPHONES_PER_SNAPSHOT = 3
#: The threshold for an eigenvalue to count as sound, over the most negative one's magnitude.
_SAMPLING_MARGIN = 1.5


@dataclass(frozen=True, eq=False)
class Recorded(Background):
    """A recorded background. Its covariance whitens the data, and is subtracted from theirs."""

    #: Rows whose outer products add up to its cross-spectra, on the data's scale, (F, K, M).
    rows: np.ndarray
    #: How many snapshots the rows of each bin stand for.
    snapshots: float

    name = "recorded"
    is_subtracted = True
    poor_fit = 0.7
    apart_from = "the recorded background"

    @functools.cached_property
    def whitening(self) -> np.ndarray:
        values, vectors = np.linalg.eigh(covariance(self.rows))
        values = values / (values.mean(axis=1, keepdims=True) + 1e-300)

        # Few snapshots underestimate the small eigenvalues, and whitening by those would also
        # amplify model error.
        microphones_per_snapshot = values.shape[1] / self.snapshots
        shortage = min(microphones_per_snapshot, _MAX_MICROPHONES_PER_SNAPSHOT)
        load = _MIN_LOAD + _SAMPLING_LOAD * shortage
        return inverse_root(np.maximum(values, 0) + load, vectors)

    def with_channels(self, channels: np.ndarray) -> "Recorded":
        return Recorded(self.rows[..., channels], self.snapshots)

    def at(self, bins: np.ndarray, sizes: np.ndarray) -> "Recorded":
        return Recorded(self.rows[bins] / sizes[:, None, None], self.snapshots)

    def cleaned(self, data: np.ndarray) -> np.ndarray:
        # A single snapshot is no average, so no mean power can be subtracted from it.
        if data.shape[2] == 1:
            return data

        # Subtract the cross-spectra after whitening, which evens out their sampling error. Only the
        # first scene is used and returned.
        excess = covariance(self.whiten(data[0])) - covariance(self.whiten(self.rows))
        values, vectors = np.linalg.eigh(excess)

        # The most negative eigenvalue shows the size of that error. Keep the eigenvalues that
        # exceed the error by a margin, and always keep the largest.
        threshold = np.maximum(-_SAMPLING_MARGIN * values[:, :1], 0)
        is_kept = values > threshold
        is_kept[:, -1] = True
        rows = as_rows(np.abs(values) * is_kept, vectors)
        return self.colour(rows)[None]
