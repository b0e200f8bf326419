"""Point sources in Gaussian noise: the ``Problem`` that every solver is given, and its ``Fit``.

A *scene* is one set of sources with the data that they gave. The *background* is the sound that
belongs to no source. A problem is *not yet whitened* while its background is the default one.

In shapes, B counts scenes, F frequency bins, K columns (snapshots, or scaled eigenvectors with the
strongest first), M microphones and S sources.
"""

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

#: A chunk of scenes has about this many values of data, counted once for each source.
_CHUNK_VALUES = 2**15
#: A search keeps this many columns more than there are sources.
_SPARE_COLUMNS = 4
#: A search keeps at least this many columns.
_MIN_COLUMNS = 8

T = TypeVar("T")


def _scene_norms(data: np.ndarray) -> np.ndarray:
    """Return the (B,) root of each scene's energy, which is never quite zero."""
    return np.maximum(np.sqrt(energy(data, (1, 2, 3))), 1e-300)


def caches_last_answer(
    work: Callable[["Problem", np.ndarray], T],
) -> Callable[["Problem", np.ndarray], T]:
    """Return a function that caches its last answer for a problem with a single scene.

    The search, the error bars and the warnings all ask the same of the final positions. They share
    the answer, so nobody may write to it.

    Args:
        work: A function of a problem and of (B, S, 3) positions.
    """

    @functools.wraps(work)
    def cached(problem: "Problem", positions: np.ndarray) -> T:
        if len(positions) > 1:
            return work(problem, positions)
        key = positions.tobytes()
        last_key, answer = problem._memory.get(work, (None, None))
        if last_key != key:
            answer = work(problem, positions)
            problem._memory[work] = key, answer
        return answer

    return cached


@dataclass(frozen=True, eq=False)
class Problem:
    """Scenes that share a site, frequencies and a background. It is a ``Likelihood``.

    The data and the waves are whitened by the background, so a solver sees white noise.
    """

    #: The array, and the region that holds the sources.
    site: ArrayModel
    #: The bins' wavenumbers in rad/m, (F,).
    wavenumbers: np.ndarray
    #: The whitened complex data, (B, F, K, M). Each scene has unit energy.
    data: np.ndarray
    #: The factor that each scene was divided by to give it unit energy, (B,).
    scene_norms: np.ndarray
    #: The background by which the data were whitened.
    background: Background
    #: How many snapshots the columns of each bin stand for.
    snapshots: float
    #: A cache of results that were derived from this problem.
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
        """Return the problem for measured data, which it whitens and normalises.

        Args:
            site: The array, and the region that holds the sources.
            wavenumbers: The bins' wavenumbers in rad/m, (F,).
            data: The complex pressures on any scale, (B, F, K, M).
            background: The sound that belongs to no source. By default it is white noise.
            snapshots: How many snapshots the columns of each bin stand for.
        """
        data = background.whiten(background.cleaned(data))
        size = _scene_norms(data)
        return cls(site, wavenumbers, data / size[:, None, None, None], size, background, snapshots)

    def _with(self, data: np.ndarray, size: np.ndarray) -> "Problem":
        """Return the problem with other data, which are already whitened and normalised."""
        return Problem(self.site, self.wavenumbers, data, size, self.background, self.snapshots)

    def in_background(self, background: Background) -> "Problem":
        """Return the same data in another background. The problem must not yet be whitened.

        Args:
            background: The background to whiten the data by.
        """
        data = self.data * self.scene_norms[:, None, None, None]
        return Problem.create(self.site, self.wavenumbers, data, background, self.snapshots)

    def with_channels(self, channels: np.ndarray) -> "Problem":
        """Return the problem at some of the microphones. It must not yet be whitened.

        Args:
            channels: An index into the M microphones, which picks those to keep.
        """
        data = self.data[..., channels] * self.scene_norms[:, None, None, None]
        site = self.site.with_channels(channels)
        return Problem.create(site, self.wavenumbers, data, snapshots=self.snapshots)

    def at_bins(self, bins: np.ndarray, columns: int) -> "Problem":
        """Return the problem at some of its bins, and with its first columns only.

        Args:
            bins: An index into the F bins, which picks those to keep.
            columns: The largest number of columns to keep.
        """
        data = self.data[:, bins, :columns]
        norms = _scene_norms(data)
        background = self.background.rows_of(bins)
        normalised = data / norms[:, None, None, None]
        size = self.scene_norms * norms
        wavenumbers = self.wavenumbers[bins]
        return Problem(self.site, wavenumbers, normalised, size, background, self.snapshots)

    def with_data(self, data: np.ndarray) -> "Problem":
        """Return the same problem with other data, such as a residual.

        Args:
            data: Complex data that are already whitened, on any scale, (B, F, K, M).
        """
        size = _scene_norms(data)
        return self._with(data / size[:, None, None, None], size)

    def with_leading_columns(self, sources: int) -> "Problem":
        """Return the problem with its strongest columns. The rest are noise, and slow a search.

        Args:
            sources: How many sources will be sought.
        """
        columns = max(sources + _SPARE_COLUMNS, _MIN_COLUMNS)
        if self.data.shape[2] > columns and columns not in self._memory:
            self._memory[columns] = self.with_data(self.data[:, :, :columns])
        return self._memory.get(columns, self)

    def chunks(self, sources: int) -> Iterator[slice]:
        """Return slices of the scenes that bound the memory, and stay in the processor's cache.

        Args:
            sources: How many sources will be sought in each scene.
        """
        values_per_scene = max(sources, 1) * self.data[0].size
        step = max(_CHUNK_VALUES // values_per_scene, 1)
        return (slice(first, first + step) for first in range(0, len(self.data), step))

    def scenes(self, rows: np.ndarray | slice) -> "Problem":
        """Return the same problem for some of the scenes.

        Args:
            rows: An index into the B scenes, which picks those to keep.
        """
        size = self.scene_norms[rows]

        # A problem with a single scene stays the same object, and so keeps its cache.
        if len(size) == len(self.scene_norms) == 1:
            return self
        return self._with(self.data[rows], size)

    @property
    def channels(self) -> int:
        """The number of microphones, M."""
        return self.data.shape[3]

    @property
    def effective_snapshots(self) -> float:
        """How many snapshots all bins together stand for."""
        return self.snapshots * self.data.shape[1]

    @property
    def is_snapshot(self) -> bool:
        """Whether each scene is one snapshot at one frequency."""
        return self.snapshots == 1 and self.data.shape[1:3] == (1, 1)

    @property
    def pressure(self) -> np.ndarray:
        """The first column of the first bin with the whitening undone, on some scale, (B, M)."""
        return self.background.colour(self.data)[:, 0, 0]

    @caches_last_answer
    def green(self, positions: np.ndarray) -> np.ndarray:
        """Return the whitened G from sources to the microphones, (B, F, S, M).

        Args:
            positions: The sources' positions in m, (B, S, 3).
        """
        return self.background.whiten(self.site.green(positions, self.wavenumbers))

    def blocked(self, positions: np.ndarray, heading: np.ndarray) -> np.ndarray | None:
        """Return projectors on the directions in which the sources would leave the region.

        Args:
            positions: The sources' positions in m, (B, S, 3).
            heading: The direction in which each source is about to move, (B, S, 3).

        Returns:
            The (B, S, 3, 3) projectors, or None if all sources are free.
        """
        region = self.site.region
        is_constrained = region.on_boundary(positions).any() or region.is_flat
        return region.blocked(positions, heading) if is_constrained else None

    def linearize(self, positions: np.ndarray, state: Any = None) -> Linearization:
        """Return the residual's energy at some positions, with its slope and curvature there.

        Args:
            positions: The sources' positions in m, (B, S, 3).
            state: The (B, F, K, M) data of the scenes to fit, or None for all the problem's data.
        """
        data = self.data if state is None else state
        green, jacobian = self.site.green_and_jacobian(positions, self.wavenumbers)
        jacobian = jacobian.reshape(*green.shape[:2], -1, green.shape[3])
        return linearize(self.background.whiten(green), self.background.whiten(jacobian), data)

    def observed(self, positions: np.ndarray, has_diagonal: bool = True) -> Observed:
        """Return what a background is estimated from. The problem must not yet be whitened.

        Args:
            positions: The sources that were found so far, in m, (B, S, 3).
            has_diagonal: False if the cross-spectra's diagonal is not the measured one.
        """
        data = self.data * self.scene_norms[:, None, None, None]
        green = self.green(positions)
        return Observed(self.site, self.wavenumbers, data, green, self.snapshots, has_diagonal)


class Fit(NamedTuple):
    """The sources that a solver has placed in each scene, and how well they fit."""

    #: The sources' positions in m, (B, S, 3).
    positions: np.ndarray
    #: The share of each scene's energy that the sources leave unexplained, (B,).
    cost: np.ndarray

    @classmethod
    def empty(cls, scenes: int) -> "Fit":
        """Return the fit that has no sources, and so explains nothing.

        Args:
            scenes: The number of scenes, B.
        """
        return cls(np.zeros((scenes, 0, 3)), np.ones(scenes))
