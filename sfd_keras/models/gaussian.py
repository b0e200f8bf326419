"""What every solver is given, and what the iterative ones pass around."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.units import energy
from sfd_keras.models import backgrounds
from sfd_keras.models.backgrounds import Background, Observed
from sfd_keras.models.least_squares import linearize
from sfd_keras.models.likelihood import Linearization

_CHUNK_VALUES = 2**15
T = TypeVar("T")


def _sizes(data: np.ndarray) -> np.ndarray:
    return np.maximum(np.sqrt(energy(data, (1, 2, 3))), 1e-300)


def remembered(work: Callable[["Problem", np.ndarray], T]) -> Callable[["Problem", np.ndarray], T]:
    """Keeps a single scene's last answer, which nobody may write to.

    The search, the error bars and the warnings all ask the same of the final positions.
    """

    @functools.wraps(work)
    def recall(problem: "Problem", positions: np.ndarray) -> T:
        if len(positions) > 1:
            return work(problem, positions)
        key, last = positions.tobytes(), problem._memory.get(work)
        if last is None or last[0] != key:
            last = problem._memory[work] = key, work(problem, positions)
        return last[1]

    return recall


@dataclass(frozen=True, eq=False)
class Problem:
    """Scenes that share a site, frequencies and a background.

    The data and the waves are whitened by the background, so a solver sees white noise.
    """

    site: ArrayModel
    wavenumbers: np.ndarray  #: (F,) in rad/m
    data: np.ndarray  #: (B, F, K, M) complex; each scene has unit energy
    size: np.ndarray  #: (B,) the scale that was taken out of each scene
    background: Background
    snapshots: float  #: how many the columns of each bin stand for
    _memory: dict[Any, Any] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def create(
        cls,
        site: ArrayModel,
        wavenumbers: np.ndarray,
        data: np.ndarray,
        background: Background = backgrounds.DEFAULT,
        snapshots: float = 1,
    ) -> "Problem":
        """The problem for data as they were heard, on any scale."""
        data = background.whiten(background.cleaned(data))
        size = _sizes(data)
        return cls(site, wavenumbers, data / size[:, None, None, None], size, background, snapshots)

    def _with(self, data: np.ndarray, size: np.ndarray) -> "Problem":
        return Problem(self.site, self.wavenumbers, data, size, self.background, self.snapshots)

    def in_background(self, background: Background) -> "Problem":
        """The same data in another background. Only for a problem that is not yet whitened."""
        data = self.data * self.size[:, None, None, None]
        return Problem.create(self.site, self.wavenumbers, data, background, self.snapshots)

    def keeping(self, channels: np.ndarray) -> "Problem":
        """The same at some of the microphones. Only for a problem that is not yet whitened."""
        data = self.data[..., channels] * self.size[:, None, None, None]
        return Problem.create(
            self.site.keeping(channels), self.wavenumbers, data, snapshots=self.snapshots
        )

    def at(self, bins: np.ndarray, columns: int) -> "Problem":
        """The same at some of its bins, and with no more than so many columns."""
        data = self.data[:, bins, :columns]
        size, background = _sizes(data), self.background.rows_of(bins)
        own = data / size[:, None, None, None], self.size * size
        return Problem(self.site, self.wavenumbers[bins], *own, background, self.snapshots)

    def with_data(self, data: np.ndarray) -> "Problem":
        """The same problem with other whitened data, on any scale."""
        size = _sizes(data)
        return self._with(data / size[:, None, None, None], size)

    def leading(self, sources: int) -> "Problem":
        """The problem cut to the strongest columns. The rest are noise, and slow a search."""
        columns = max(sources + 4, 8)
        if self.data.shape[2] > columns and columns not in self._memory:
            self._memory[columns] = self.with_data(self.data[:, :, :columns])
        return self._memory.get(columns, self)

    def chunks(self, sources: int) -> Iterator[slice]:
        """Groups of scenes small enough to bound memory and to stay in the processor's cache."""
        size = max(_CHUNK_VALUES // (max(sources, 1) * self.data[0].size), 1)
        return (slice(first, first + size) for first in range(0, len(self.data), size))

    def scenes(self, rows: np.ndarray | slice) -> "Problem":
        """The same problem for some of the scenes."""
        size = self.size[rows]
        return self if len(size) == len(self.size) == 1 else self._with(self.data[rows], size)

    @property
    def channels(self) -> int:
        """M."""
        return self.data.shape[3]

    @property
    def effective_snapshots(self) -> float:
        """How many snapshots all bins together stand for."""
        return self.snapshots * self.data.shape[1]

    @property
    def is_snapshot(self) -> bool:
        """Whether it is one snapshot at one frequency."""
        return self.snapshots == 1 and self.data.shape[1:3] == (1, 1)

    @property
    def pressure(self) -> np.ndarray:
        """(B, M) the first column of the first bin as it was heard, on some scale."""
        return self.background.colour(self.data)[:, 0, 0]

    @remembered
    def green(self, positions: np.ndarray) -> np.ndarray:
        """Whitened G from (B, S, 3) positions to the microphones: (B, F, S, M)."""
        return self.background.whiten(self.site.green(positions, self.wavenumbers))

    def blocked(self, positions: np.ndarray, heading: np.ndarray) -> np.ndarray | None:
        """See ``Likelihood``."""
        region = self.site.region
        is_held = region.on_boundary(positions).any() or region.is_flat
        return region.blocked(positions, heading) if is_held else None

    def linearize(self, positions: np.ndarray, state: Any = None) -> Linearization:
        """The fit of (B, S, 3) positions to the data, or to the (B, F, K, M) part in ``state``."""
        data = self.data if state is None else state
        green, jacobian = self.site.green_and_jacobian(positions, self.wavenumbers)
        jacobian = jacobian.reshape(*green.shape[:2], -1, green.shape[3])
        return linearize(self.background.whiten(green), self.background.whiten(jacobian), data)

    def observed(self, positions: np.ndarray, has_diagonal: bool = True) -> Observed:
        """What a background is estimated from. Only for a problem that is not yet whitened."""
        data = self.data * self.size[:, None, None, None]
        green = self.green(positions)
        return Observed(self.site, self.wavenumbers, data, green, self.snapshots, has_diagonal)


class Fit(NamedTuple):
    """Positions (B, S, 3) in m, and the share of each scene's energy that they leave, (B,)."""

    positions: np.ndarray
    cost: np.ndarray

    @classmethod
    def empty(cls, scenes: int) -> "Fit":
        """No sources, and so nothing explained."""
        return cls(np.zeros((scenes, 0, 3)), np.ones(scenes))
