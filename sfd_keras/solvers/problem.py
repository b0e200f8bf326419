"""What every solver is given, and what the iterative ones pass around."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sfd_keras.acoustics.green import energy, green
from sfd_keras.acoustics.regions import Region

_CHUNK_VALUES = 2**15


@dataclass(frozen=True, eq=False)
class Problem:
    """Scenes that share an array, frequencies and a region."""

    microphones: np.ndarray  #: (M, 3) in m
    wavenumbers: np.ndarray  #: (F,) in rad/m
    region: Region
    data: np.ndarray  #: (B, F, K, M) complex; each scene has unit energy

    @classmethod
    def create(
        cls, microphones: np.ndarray, wavenumbers: np.ndarray, region: Region, data: np.ndarray
    ) -> "Problem":
        """The problem for data on any scale."""
        size = np.sqrt(energy(data, (1, 2, 3)))[:, None, None, None]
        return cls(microphones, wavenumbers, region, data / np.maximum(size, 1e-300))

    def with_data(self, data: np.ndarray) -> "Problem":
        """The same array, frequencies and region, with other data on any scale."""
        return self.create(self.microphones, self.wavenumbers, self.region, data)

    def leading(self, sources: int) -> "Problem":
        """The problem cut to the strongest columns. The rest are noise, and slow a search."""
        columns = max(sources + 4, 8)
        return self if self.data.shape[2] <= columns else self.with_data(self.data[:, :, :columns])

    def chunks(self, sources: int) -> Iterator[slice]:
        """Groups of scenes small enough to bound memory and to stay in the processor's cache."""
        size = max(_CHUNK_VALUES // (max(sources, 1) * self.data[0].size), 1)
        return (slice(first, first + size) for first in range(0, len(self.data), size))

    def scenes(self, rows: np.ndarray | slice) -> "Problem":
        """The same problem for some of the scenes."""
        return replace(self, data=self.data[rows])

    def waves(self, positions: np.ndarray) -> np.ndarray:
        """G from (B, S, 3) positions to the microphones: (B, F, S, M)."""
        return green(positions[:, None], self.microphones, self.wavenumbers[:, None, None])


class Fit(NamedTuple):
    """Positions (B, S, 3) in m, and the share of each scene's energy that they leave, (B,)."""

    positions: np.ndarray
    cost: np.ndarray

    @classmethod
    def empty(cls, scenes: int) -> "Fit":
        """No sources, and so nothing explained."""
        return cls(np.zeros((scenes, 0, 3)), np.ones(scenes))
