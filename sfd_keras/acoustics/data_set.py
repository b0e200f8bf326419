"""A stored set of scenes at one frequency, simulated or measured, with their truth.

A *scene* is one snapshot of the complex pressures at the microphones. Its *truth* is its sources'
positions and amplitudes. Each scene has the same number of *slots* for sources, and a slot whose
amplitude is zero is empty. A source's *own field* is the pressure that it alone gives at the
microphones.

In shapes, N counts scenes, S slots and M microphones.
"""

import functools
import hashlib
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from sfd_keras.acoustics.setup import TrainingSetup
from sfd_keras.acoustics.units import energy
from sfd_keras.common.errors import InputError

#: One scene in this many is held out of training. They are the last ones of the set.
_HELD_OUT_ONE_IN = 10
#: The number of scenes whose fields are computed at a time.
_SCENES_PER_BLOCK = 4096
#: The tolerance on |c - 1|, where c is the complex factor that best fits the sources' fields to the
#: pressures. Beyond it, the truth is reported to disagree with the pressures.
_WIDEST_FACTOR_GAP = 0.5
#: The number of hexadecimal digits that are kept of a set's hash.
_DIGEST_DIGITS = 16


@dataclass(frozen=True, eq=False)
class DataSet:
    """N scenes of up to S sources at M microphones. A source with no amplitude is absent."""

    #: The file that it was read from.
    name: str
    #: The array, the frequency and the region that all the scenes share.
    setup: TrainingSetup
    #: The complex pressures at the microphones in Pa, (N, M).
    pressure: np.ndarray
    #: The sources' positions in m, (N, S, 3).
    positions: np.ndarray
    #: The sources' complex amplitudes in Pa·m, (N, S).
    amplitudes: np.ndarray
    #: The sources' own fields in Pa, (N, S, M), or None if they are monopoles in a free field.
    fields: np.ndarray | None = None
    #: The options with which it was simulated. A set from elsewhere has none.
    made: dict[str, Any] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.pressure)

    @functools.cached_property
    def digest(self) -> str:
        """A short hash of the scenes, which identifies the set in a trained model's description."""
        hashed = hashlib.sha256()
        for values in (self.pressure, self.positions, self.amplitudes, self.fields):
            if values is not None:
                hashed.update(np.ascontiguousarray(values).data)
        return hashed.hexdigest()[:_DIGEST_DIGITS]

    @property
    def counts(self) -> np.ndarray:
        """The number of sources in each scene, (N,)."""
        return np.count_nonzero(self.amplitudes, axis=1)

    @property
    def common_count(self) -> int | None:
        """The number of sources that every scene has, or None if they differ."""
        counts = np.unique(self.counts)
        return int(counts[0]) if len(counts) == 1 else None

    @property
    def surroundings(self) -> str | None:
        """The room, scatterer or table of transfer functions simulated. A free field has None."""
        return self.made.get("surroundings")

    @property
    def is_ideal(self) -> bool:
        """Whether the scenes are known to hold only monopoles in a free field, and white noise.

        The microphones may still have errors of gain, phase and position.
        """
        return bool(self.made) and self.fields is None and not self.surroundings

    @functools.cached_property
    def own_fields(self) -> np.ndarray:
        """Each source's complex pressure at the microphones, (N, S, M) in Pa."""
        if self.fields is not None:
            return self.fields

        # Where none are stored, they follow from the positions and the amplitudes.
        site = self.setup.site
        fields = np.empty((*self.amplitudes.shape, self.pressure.shape[1]), np.complex64)
        for first in range(0, len(self), _SCENES_PER_BLOCK):
            scenes = slice(first, first + _SCENES_PER_BLOCK)
            green = site.green(self.positions[scenes], self.setup.wavenumbers)[:, 0]
            fields[scenes] = self.amplitudes[scenes, :, None] * green
        return fields

    def _residual(self) -> np.ndarray:
        """Return the pressures less all the sources' own fields, (N, M) in Pa."""
        return self.pressure - self.own_fields.sum(axis=1)

    @property
    def residual_power(self) -> np.ndarray:
        """The mean square of what each scene's own fields leave of its pressures, (N,) in Pa²."""
        return energy(self._residual()) / self.pressure.shape[1]

    @property
    def disagreement(self) -> str | None:
        """A message if the first scenes' truth is far off in scale or phase, or else None."""
        # A set that this package simulated follows the package's conventions, and is not checked.
        if self.made:
            return None

        # Fit one complex factor from the truth's fields to the pressures of the first scenes.
        first_scenes = self.rows(slice(_SCENES_PER_BLOCK))
        predicted = first_scenes.own_fields.sum(axis=1).astype(complex)
        factor = np.vdot(predicted, first_scenes.pressure) / np.vdot(predicted, predicted)
        if abs(factor - 1) < _WIDEST_FACTOR_GAP:
            return None
        return (
            f"the pressures in {self.name} hold {abs(factor):.2g} times its sources' fields, at "
            f"{np.degrees(np.angle(factor)):z.0f}°; give amplitudes a in Pa·m for "
            "p = a exp(-jkd) / (4πd), or give each source's own fields"
        )

    def rows(self, chosen: slice | np.ndarray) -> "DataSet":
        """Return the set of some of the scenes.

        Args:
            chosen: The scenes that are kept, as a slice, their indices or an (N,) mask.
        """
        return replace(
            self,
            pressure=self.pressure[chosen],
            positions=self.positions[chosen],
            amplitudes=self.amplitudes[chosen],
            fields=None if self.fields is None else self.fields[chosen],
        )

    def split(self) -> tuple["DataSet", "DataSet"]:
        """Return the scenes that a training learns from, and the last tenth, which it holds out."""
        if len(self) < _HELD_OUT_ONE_IN:
            raise InputError(
                f"{self.name} has {len(self)} scene(s), too few to hold a tenth out; give "
                f"{_HELD_OUT_ONE_IN} or more"
            )
        first_held_out = len(self) - len(self) // _HELD_OUT_ONE_IN
        return self.rows(slice(first_held_out)), self.rows(slice(first_held_out, None))

    def with_slots(self, slots: int) -> "DataSet":
        """Return the set with another number of slots, of which the empty ones come last.

        Args:
            slots: The new S. A source that does not fit is dropped from the truth, but its sound
                stays in the pressures.
        """
        # A stable sort moves the empty slots to the end, and keeps the sources in their order.
        is_empty = self.amplitudes == 0
        kept_slots = np.argsort(is_empty, axis=1, kind="stable")[:, :slots]
        scenes = np.arange(len(self))[:, None]

        def arranged(values: np.ndarray) -> np.ndarray:
            """Return (N, S, ...) values in the slots' new order, with zeros in any added slots."""
            paddings = [(0, 0)] * values.ndim
            paddings[1] = (0, slots - kept_slots.shape[1])
            return np.pad(values[scenes, kept_slots], paddings)

        return replace(
            self,
            positions=arranged(self.positions),
            amplitudes=arranged(self.amplitudes),
            fields=None if self.fields is None else arranged(self.fields),
        )

    def with_count(self, count: int) -> "DataSet":
        """Return the scenes that have a certain number of sources, with no empty slots.

        Args:
            count: The number of sources, which becomes S.
        """
        return self.rows(self.counts == count).with_slots(count)

    def lone_sources(self) -> "DataSet":
        """Return a scene for each source: the original pressures less the other sources' fields."""
        is_present = self.amplitudes != 0
        scene_of_source, _ = is_present.nonzero()

        # Each source keeps all the noise and reverberation of its scene.
        residual = self._residual()
        fields = self.own_fields[is_present]
        return replace(
            self,
            pressure=fields + residual[scene_of_source],
            positions=self.positions[is_present][:, None],
            amplitudes=self.amplitudes[is_present][:, None],
            fields=None if self.fields is None else fields[:, None],
        )

    def for_model(self, sources: int, counts: bool) -> "DataSet":
        """Return the scenes that suit a model, with as many slots as the model has sources.

        Args:
            sources: The model's number of sources, or its highest number if ``counts`` is True.
            counts: Whether the model also estimates the number of sources, and so takes any scene.
        """
        if counts:
            return self.with_slots(sources)
        if sources == 1:
            return self.lone_sources()
        return self.with_count(sources)
