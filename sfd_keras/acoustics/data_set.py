"""A stored set of scenes at one frequency, simulated or measured, with their truth."""

import functools
import hashlib
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from sfd_keras.acoustics.setup import TrainingSetup
from sfd_keras.acoustics.units import energy
from sfd_keras.common.errors import InputError

#: The last of every so many scenes are held out of training.
_HELD_OUT_ONE_IN = 10
#: Fields are worked out for so many scenes at a time.
_BLOCK = 4096
#: The one complex factor that best fits the sources' fields to the pressures is this near to 1.
_WIDEST_FACTOR_GAP = 0.5


@dataclass(frozen=True, eq=False)
class DataSet:
    """N scenes of up to S sources at M microphones. A source with no amplitude is absent."""

    name: str  #: The file that it was read from.
    setup: TrainingSetup
    pressure: np.ndarray  #: (N, M) complex, in Pa.
    positions: np.ndarray  #: (N, S, 3) in m.
    amplitudes: np.ndarray  #: (N, S) complex, in Pa·m.
    #: (N, S, M) each source's complex pressure in Pa, where it is no monopole in a free field.
    fields: np.ndarray | None = None
    made: dict[str, Any] = field(default_factory=dict)  #: The options that simulated it, if any.

    def __len__(self) -> int:
        return len(self.pressure)

    @functools.cached_property
    def digest(self) -> str:
        """A short hash of the scenes, by which a model's card knows them under any name."""
        hashed = hashlib.sha256()
        for values in (self.pressure, self.positions, self.amplitudes, self.fields):
            if values is not None:
                hashed.update(np.ascontiguousarray(values).data)
        return hashed.hexdigest()[:16]

    @property
    def counts(self) -> np.ndarray:
        """How many sources each scene has, (N,)."""
        return np.count_nonzero(self.amplitudes, axis=1)

    @property
    def common_count(self) -> int | None:
        """The number of sources that every scene has, or None if they differ."""
        counts = np.unique(self.counts)
        return int(counts[0]) if len(counts) == 1 else None

    @property
    def surroundings(self) -> str | None:
        """The room, body or table that it was simulated in. A free field has None."""
        return self.made.get("surroundings")

    @property
    def is_ideal(self) -> bool:
        """Whether it is known to be of monopoles in a free field and white noise."""
        return bool(self.made) and self.fields is None and not self.surroundings

    @functools.cached_property
    def own_fields(self) -> np.ndarray:
        """Each source's complex pressure at the microphones, (N, S, M) in Pa."""
        if self.fields is not None:
            return self.fields
        site = self.setup.site
        fields = np.empty((*self.amplitudes.shape, self.pressure.shape[1]), np.complex64)
        for first in range(0, len(self), _BLOCK):
            rows = slice(first, first + _BLOCK)
            green = site.green(self.positions[rows], self.setup.wavenumbers)[:, 0]
            fields[rows] = self.amplitudes[rows, :, None] * green
        return fields

    @property
    def rest_power(self) -> np.ndarray:
        """The mean square pressure in Pa² that the sources' fields leave of each scene, (N,)."""
        return energy(self.pressure - self.own_fields.sum(axis=1)) / self.pressure.shape[1]

    @property
    def disagreement(self) -> str | None:
        """What is wrong, if the sources' fields are not what the pressures hold of them."""
        if self.made:
            return None
        first = self.rows(slice(_BLOCK))
        stated = first.own_fields.sum(axis=1).astype(complex)
        factor = np.vdot(stated, first.pressure) / np.vdot(stated, stated)
        if abs(factor - 1) < _WIDEST_FACTOR_GAP:
            return None
        return (
            f"the pressures in {self.name} hold {abs(factor):.2g} times its sources' fields, at "
            f"{np.degrees(np.angle(factor)):z.0f}°; give amplitudes a in Pa·m for "
            "p = a exp(-jkd) / (4πd), or give each source's own fields"
        )

    def rows(self, chosen: slice | np.ndarray) -> "DataSet":
        """Return the set of some of the scenes."""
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
        """Return the set with S = ``slots``. Absent sources come last, and fill it up."""
        order = np.argsort(self.amplitudes == 0, axis=1, kind="stable")[:, :slots]
        scenes = np.arange(len(self))[:, None]

        def arranged(values: np.ndarray) -> np.ndarray:
            paddings = [(0, 0)] * values.ndim
            paddings[1] = (0, slots - order.shape[1])
            return np.pad(values[scenes, order], paddings)

        return replace(
            self,
            positions=arranged(self.positions),
            amplitudes=arranged(self.amplitudes),
            fields=None if self.fields is None else arranged(self.fields),
        )

    def with_count(self, count: int) -> "DataSet":
        """Return the scenes that have just so many sources, with S = ``count``."""
        return self.rows(self.counts == count).with_slots(count)

    def lone_sources(self) -> "DataSet":
        """Return a scene for each source, which is its own scene less the others' fields."""
        is_there = self.amplitudes != 0
        rest = self.pressure - self.own_fields.sum(axis=1)
        fields = self.own_fields[is_there]
        return replace(
            self,
            pressure=fields + rest[is_there.nonzero()[0]],
            positions=self.positions[is_there][:, None],
            amplitudes=self.amplitudes[is_there][:, None],
            fields=None if self.fields is None else fields[:, None],
        )

    def for_model(self, sources: int, counts: bool) -> "DataSet":
        """Return the scenes for a model of so many sources, or of up to so many if it counts."""
        if counts:
            return self.with_slots(sources)
        return self.lone_sources() if sources == 1 else self.with_count(sources)
