"""Point sources in Gaussian noise: the ``Problem`` that every solver is given, and its ``Fit``.

A *scene* is one set of sources with the data that they gave. The *background* is the sound that
belongs to no source. A problem's data are always multiplied by its background's whitening matrices.
The default background is white noise, whose whitening changes nothing. Some methods need that
default, since they take the stored data for the measured pressures.

In shapes, B counts scenes, F frequency bins, K columns, M microphones and S sources. A bin's
*columns* are vectors over the microphones whose outer products add up to its cross-spectral matrix.
They are either snapshots, or that matrix's eigenvectors times the square roots of their
eigenvalues, with the largest first.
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

#: The approximate size of a chunk of scenes: its values of data, times the number of sources.
_CHUNK_VALUES = 2**15
#: How many more columns than sources a search keeps.
_SPARE_COLUMNS = 4
#: The lower limit on the columns that a search keeps.
_MIN_COLUMNS = 8

T = TypeVar("T")


def _scene_norms(data: np.ndarray) -> np.ndarray:
    """Return the (B,) root of each scene's energy, which is never quite zero."""
    return np.maximum(np.sqrt(energy(data, (1, 2, 3))), 1e-300)


def caches_last_answer(
    work: Callable[["Problem", np.ndarray], T],
) -> Callable[["Problem", np.ndarray], T]:
    """Decorate a function so that it caches its last answer for a problem with a single scene.

    The search, the error bars and the warnings all call such functions at the same final positions.
    They get the same arrays, so no caller may write to them.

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
    """Scenes that share an array model, frequencies and a background.

    The data and the Green's functions are whitened by the background, so a solver sees white noise.
    The class implements the ``Likelihood`` protocol.
    """

    #: The array, its propagation, and the region that contains the sources.
    site: ArrayModel
    #: The bins' wavenumbers in rad/m, (F,).
    wavenumbers: np.ndarray
    #: The whitened complex data, (B, F, K, M). Each scene has unit energy.
    data: np.ndarray
    #: The factor that each scene was divided by to give it unit energy, (B,).
    scene_norms: np.ndarray
    #: The background by which the data were whitened.
    background: Background
    #: How many independent snapshots went into each bin's columns. It may differ from K, and is
    #: only used as a statistical weight, so it need not be whole.
    snapshots: float
    #: A cache of results derived from this problem. ``caches_last_answer`` keys it by the function,
    #: ``with_leading_columns`` by the number of columns, and ``scan.grid_for`` by a tuple.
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
            site: The array, and the region that contains the sources.
            wavenumbers: The bins' wavenumbers in rad/m, (F,).
            data: The complex pressures on any scale, (B, F, K, M).
            background: The sound that belongs to no source. By default it is white noise. A
                recorded background's or the channels' noise power is also subtracted from the
                cross-spectra, which may change K.
            snapshots: How many independent snapshots went into each bin's columns.
        """
        data = background.whiten(background.cleaned(data))
        norms = _scene_norms(data)
        return cls(
            site, wavenumbers, data / norms[:, None, None, None], norms, background, snapshots
        )

    def _with_normalised(self, data: np.ndarray, norms: np.ndarray) -> "Problem":
        """Return the problem with other whitened data, already divided by their (B,) ``norms``."""
        return Problem(self.site, self.wavenumbers, data, norms, self.background, self.snapshots)

    def in_background(self, background: Background) -> "Problem":
        """Return the same data in another background. This problem must have the default one.

        Args:
            background: The background to whiten the data by.
        """
        data = self.data * self.scene_norms[:, None, None, None]
        return Problem.create(self.site, self.wavenumbers, data, background, self.snapshots)

    def with_channels(self, channels: np.ndarray) -> "Problem":
        """Return the problem at some of the microphones. It must have the default background.

        Args:
            channels: An index into the M microphones, which picks those to keep.
        """
        data = self.data[..., channels] * self.scene_norms[:, None, None, None]
        site = self.site.with_channels(channels)
        return Problem.create(site, self.wavenumbers, data, snapshots=self.snapshots)

    def at_bins(self, bins: np.ndarray, columns: int) -> "Problem":
        """Return the problem at some of its bins, and with its first columns only.

        The scale is kept: the new data times their ``scene_norms`` are as large as before.

        Args:
            bins: An index into the F bins, which picks those to keep.
            columns: The largest number of columns to keep.
        """
        data = self.data[:, bins, :columns]
        norms = _scene_norms(data)
        background = self.background.rows_of(bins)
        normalised = data / norms[:, None, None, None]
        scene_norms = self.scene_norms * norms
        wavenumbers = self.wavenumbers[bins]
        return Problem(self.site, wavenumbers, normalised, scene_norms, background, self.snapshots)

    def with_data(self, data: np.ndarray) -> "Problem":
        """Return the same problem with other data, such as a residual.

        The new ``scene_norms`` are the norms of the given data. This problem's own are discarded,
        so data that derive from ``self.data`` lose the scale of the measured pressures.

        Args:
            data: Complex data that are already whitened, on any scale, (B, F, K, M).
        """
        norms = _scene_norms(data)
        return self._with_normalised(data / norms[:, None, None, None], norms)

    def with_leading_columns(self, sources: int) -> "Problem":
        """Return the problem with only its first columns, which makes a search quicker.

        For sorted eigenvectors, the columns that are dropped are the weakest, and are mostly noise.
        For raw snapshots, they are simply the later ones. If any are dropped, the scale of the
        measured pressures is lost, as in ``with_data`` and unlike in ``at_bins``.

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
        norms = self.scene_norms[rows]

        # A problem with a single scene stays the same object, and so keeps its cache.
        if len(norms) == len(self.scene_norms) == 1:
            return self
        return self._with_normalised(self.data[rows], norms)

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
        """The first bin's first column, unwhitened but still divided by ``scene_norms``, (B, M)."""
        return self.background.colour(self.data)[:, 0, 0]

    @caches_last_answer
    def green(self, positions: np.ndarray) -> np.ndarray:
        """Return the whitened G from sources to the microphones, (B, F, S, M).

        Args:
            positions: The sources' positions in m, (B, S, 3).
        """
        return self.background.whiten(self.site.green(positions, self.wavenumbers))

    def blocked(self, positions: np.ndarray, heading: np.ndarray) -> np.ndarray | None:
        """Return projectors on the directions in which the region's edge stops the sources.

        Args:
            positions: The sources' positions in m, (B, S, 3).
            heading: The direction in which each source is about to move, (B, S, 3).

        Returns:
            The (B, S, 3, 3) projectors, or None if all sources are free.
        """
        region = self.site.region

        # In a flat region every source is blocked along the axis on which the region has no width.
        is_constrained = region.on_boundary(positions).any() or region.is_flat
        return region.blocked(positions, heading) if is_constrained else None

    def linearize(self, positions: np.ndarray, state: Any = None) -> Linearization:
        """Return the residual's energy at some positions, with its gradient and Hessian there.

        The Hessian is Gauss-Newton's. ``Linearization`` gives the signs and factors.

        Args:
            positions: The sources' positions in m, (B, S, 3).
            state: The whitened (B, F, K, M) data of the scenes to fit, or None for all the
                problem's data. A solver passes the last linearization's state, without the scenes
                that have converged.
        """
        data = self.data if state is None else state
        green, jacobian = self.site.green_and_jacobian(positions, self.wavenumbers)

        # Stack the derivatives as rows, (B, F, S, 3, M) to (B, F, 3S, M), to whiten them like G.
        jacobian = jacobian.reshape(*green.shape[:2], -1, green.shape[3])
        return linearize(self.background.whiten(green), self.background.whiten(jacobian), data)

    def observed(self, positions: np.ndarray, has_diagonal: bool = True) -> Observed:
        """Return the data and sources from which to estimate a background.

        The problem must have the default background.

        Args:
            positions: The sources that were found so far, in m, (B, S, 3).
            has_diagonal: False if the cross-spectral matrices' diagonals are not the measured ones,
                as after diagonal removal.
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
