"""A background that was recorded alone."""

import functools
from dataclasses import dataclass

import numpy as np

from sfd_keras.acoustics.units import energy
from sfd_keras.models.backgrounds.base import Background, as_rows, covariance, inverse_root


@dataclass(frozen=True, eq=False)
class Recorded(Background):
    """The data are whitened by its covariance, and its power is taken out of them."""

    rows: np.ndarray  #: (F, K, M) on the data's scale
    snapshots: float
    name = "recorded"
    is_subtracted = True
    poor_fit = 0.7
    apart_from = "the recorded background"

    @functools.cached_property
    def whitening(self) -> np.ndarray:
        values, vectors = np.linalg.eigh(covariance(self.rows))
        # Few snapshots leave the weak directions too quiet, and model error is in those too.
        load = 0.02 + 0.1 * min(values.shape[1] / self.snapshots, 3)
        values = values / (values.mean(axis=1, keepdims=True) + 1e-300)
        return inverse_root(np.maximum(values, 0) + load, vectors)

    def keeping(self, channels: np.ndarray) -> "Recorded":
        return Recorded(self.rows[..., channels], self.snapshots)

    def at(self, bins: np.ndarray, sizes: np.ndarray) -> "Recorded":
        return Recorded(self.rows[bins] / sizes[:, None, None], self.snapshots)

    def holds(self, data: np.ndarray) -> bool:
        return bool(2 * energy(self.rows, None) > energy(data, None))

    def cleaned(self, data: np.ndarray) -> np.ndarray:
        if data.shape[2] == 1:  # one snapshot holds no mean power to subtract
            return data
        excess = covariance(self.whiten(data[0])) - covariance(self.whiten(self.rows))
        values, vectors = np.linalg.eigh(excess)
        kept = values > np.maximum(-1.5 * values[:, :1], 0)  # above the sampling error
        kept[:, -1] = True
        return self.colour(as_rows(np.abs(values) * kept, vectors))[None]
