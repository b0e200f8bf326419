"""Which source of one take is which of another, and how each part's level changes between them."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sfd_keras.acoustics.weighting import band_numbers, nominal_of
from sfd_keras.common.text import printable
from sfd_keras.output import ranking
from sfd_keras.output.table import Columns
from sfd_keras.pipeline.recordings.sources import gaps_between
from sfd_keras.pipeline.result import Result
from sfd_keras.pipeline.revisiting import levels_dba_at

#: Two sources are one part if their paths agree to this share of the array's width, or about 9°.
_SAME_PART = 0.04
#: A take that lacks more of the known parts than this is of another machine.
_MOST_MISSING = 4
UNLISTED = "* Too faint to be listed in that take, and measured at the place where it was before."


class Reading(NamedTuple):
    """One part, or all of them together, in one take."""

    level_dba: float  #: At 1 m.
    bands_db: dict[float, float]  #: By nominal frequency in Hz, for the bands that could be told.
    is_listed: bool = True

    def __str__(self) -> str:
        return f"{self.level_dba:z.1f}{'' if self.is_listed else '*'}"


@dataclass
class Part:
    """One place, through all the takes."""

    position: np.ndarray | None  #: (3,) in m, where it was first found. The total has none.
    readings: dict[int, Reading] = field(default_factory=dict)  #: By the take's index.

    def title(self, label: str) -> str:
        """Return a label of it, with its place."""
        if self.position is None:
            return label
        return f"{label}, at ({', '.join(f'{value:z.2f}' for value in self.position)}) m"

    def change_db(self, takes: int) -> float | None:
        """Return by how much it is louder in the last of so many takes than in the first."""
        if takes < 2 or not {0, takes - 1} <= self.readings.keys():
            return None
        return self.readings[takes - 1].level_dba - self.readings[0].level_dba


def _reading(result: Result, level_dba: float, bands_db: np.ndarray) -> Reading:
    """Return the reading with a level, and with (N,) levels in a result's third octaves."""
    bands = zip(result.third_octaves_hz.tolist(), bands_db.tolist(), strict=True)
    return Reading(
        float(level_dba), {hertz: level for hertz, level in bands if not np.isnan(level)}
    )


@dataclass
class Comparison:
    """The parts of many takes, which are numbered from 1 in the order in which they were found."""

    recordings: list[str] = field(default_factory=list)
    parts: list[Part] = field(default_factory=list)
    total: Part = field(default_factory=lambda: Part(None))
    has_machine: bool = False  #: Whether any take's sources are ranked.

    def _known_parts(self, result: Result, rows: np.ndarray) -> dict[int, int]:
        """Return the index of the part at each of a result's ``rows``, where there is one."""
        from scipy.optimize import linear_sum_assignment

        site = result._site
        known = np.reshape([each.position for each in self.parts], (-1, 3))
        limit = _SAME_PART * site.array.aperture
        gaps = np.minimum(gaps_between(site, result.positions[rows], known), limit)
        pairs = zip(*linear_sum_assignment(gaps), strict=True)
        return {int(rows[row]): int(part) for row, part in pairs if gaps[row, part] < limit}

    def _measure_unlisted(self, result: Result, take: int) -> None:
        """Measure those of a machine's parts that a take does not list, as after a repair."""
        missing = [each for each in self.parts if take not in each.readings]
        is_spectrum = result._fit.bands is not None and ranking.is_ranked(result)
        if is_spectrum and 0 < len(missing) <= _MOST_MISSING:
            levels = levels_dba_at(result, np.array([each.position for each in missing]))
            for part, level in zip(missing, levels.tolist(), strict=True):
                part.readings[take] = Reading(level, {}, is_listed=False)

    def add(self, recording: str, result: Result) -> list[int | None]:
        """Take in a take, and return each source's part number. A reflection has none."""
        take = len(self.recordings)
        self.recordings.append(recording)
        self.has_machine |= ranking.is_ranked(result)
        rows = ranking.ranks(result)
        known = self._known_parts(result, rows)

        # A source at no known place starts a new part.
        numbers: list[int | None] = [None] * len(result.positions)
        for row in rows.tolist():
            if row not in known:
                known[row] = len(self.parts)
                self.parts.append(Part(result.positions[row]))
            own = _reading(result, result.level_dba[row], result.third_octaves_db[row])
            self.parts[known[row]].readings[take] = own
            numbers[row] = known[row] + 1
        self._measure_unlisted(result, take)
        if rows.size:
            self.total.readings[take] = _reading(result, result.total_dba, ranking.total_db(result))
        return numbers

    @property
    def names(self) -> list[str]:
        """The takes' names: their files', without the folders unless they differ only in those."""
        short = [Path(each).name for each in self.recordings]
        return list(map(printable, short if len(set(short)) == len(short) else self.recordings))

    @property
    def labelled(self) -> dict[str, Part]:
        """Each part by its label, and then their total."""
        return {f"part {n}": each for n, each in enumerate(self.parts, 1)} | {"total": self.total}

    @property
    def has_unlisted(self) -> bool:
        """Whether any reading is of a part that its take does not list."""
        return any(not own.is_listed for each in self.parts for own in each.readings.values())

    def bands(self) -> tuple[np.ndarray, float]:
        """Return the run of (N,) bands in Hz that the readings span, and their loudest dB."""
        readings = [own for each in self.labelled.values() for own in each.readings.values()]
        told = [each for own in readings for each in own.bands_db.items()]
        if not told:
            return np.zeros(0), 0.0
        hertz, levels = np.transpose(told)
        numbers = band_numbers(hertz)
        return nominal_of(np.arange(numbers.min(), numbers.max() + 1)), float(levels.max())

    def cells(self) -> Columns:
        """Return the table of the parts' levels in dB(A), by column."""
        parts = self.labelled.values()
        columns = {"dB(A)": list(self.labelled)}
        for take, name in enumerate(self.names):
            heading = name if name not in columns else f"{name} ({take + 1})"
            columns[heading] = [str(each.readings.get(take, "-")) for each in parts]
        changes = [each.change_db(len(self.recordings)) for each in parts]
        return columns | {"change": ["-" if each is None else f"{each:+z.1f}" for each in changes]}

    def document(self) -> list[dict[str, Any]]:
        """Return the parts for programs, each with its level in each take."""
        takes = range(len(self.recordings))
        return [
            {
                "part": number,
                "position_m": np.asarray(part.position).tolist(),
                "level_dba": [
                    part.readings[take].level_dba if take in part.readings else None
                    for take in takes
                ],
                "change_db": part.change_db(len(takes)),
            }
            for number, part in enumerate(self.parts, 1)
        ]
