"""This module matches sources between takes, and follows each part's level through them.

A *take* is one recording of a machine, such as before or after a repair. A *part* is a position at
which some take has a direct source, meaning one that is no reflection. A *reading* is a part's
levels in one take. A part is *unlisted* in a take that found no source at its place.

In shapes, N counts third octaves.
"""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sfd_keras.acoustics.weighting import band_numbers, nominal_of
from sfd_keras.common.text import printable
from sfd_keras.output import ranking
from sfd_keras.output.layout import Columns
from sfd_keras.pipeline.recordings.sources import gaps_between
from sfd_keras.pipeline.result import Result
from sfd_keras.pipeline.revisiting import levels_dba_at

#: The threshold below which two sources are one part. It applies to the RMS difference of their
#: paths to the microphones, less the mean, as a share of the aperture. For an array that fills a
#: disc, it is about 9°.
_SAME_PART_GAP = 0.04
#: The limit on the unlisted parts that are measured. A take with more is presumably of another
#: machine, and none is measured.
_MAX_MISSING_PARTS = 4
#: This footnote explains the star on the level of an unlisted part.
UNLISTED = "* Too faint to be listed in that take, and measured at the place where it was before."


class Reading(NamedTuple):
    """A reading holds the levels of one part, or of all parts together, in one take."""

    level_dba: float  #: The whole level in dB(A) at 1 m.
    #: The levels in dB at 1 m, by nominal frequency in Hz. A band in which the part could not be
    #: separated from the others is missing.
    bands_db: dict[float, float]
    is_listed: bool = True  #: Whether the take found a source at the part's place.

    def __str__(self) -> str:
        """Return the level in dB(A), with a star if the part is unlisted."""
        star = "" if self.is_listed else "*"
        return f"{self.level_dba:z.1f}{star}"


@dataclass
class Part:
    """A part is one place on the machine, followed through all the takes."""

    position: np.ndarray | None  #: (3,) in m, where it was first found. The total has none.
    #: Its readings, by the take's index. A take in which it was not measured is missing.
    readings: dict[int, Reading] = field(default_factory=dict)

    def title(self, label: str) -> str:
        """Return a title such as "part 1, at (0.30, 0.20, 1.00) m".

        Args:
            label: What the part is called. It is the whole title of the total, which has no place.
        """
        if self.position is None:
            return label
        coordinates = ", ".join(f"{coordinate:z.2f}" for coordinate in self.position)
        return f"{label}, at ({coordinates}) m"

    def change_db(self, take_count: int) -> float | None:
        """Return by how many dB(A) the part is louder in the last take than in the first.

        Args:
            take_count: How many takes are compared.

        Returns:
            The change, or None with a single take or if either of the two has no reading.
        """
        last = take_count - 1
        if take_count < 2 or 0 not in self.readings or last not in self.readings:
            return None
        return self.readings[last].level_dba - self.readings[0].level_dba


def _reading(result: Result, level_dba: float, bands_db: np.ndarray) -> Reading:
    """Return the reading with a level, and with (N,) levels in a result's third octaves."""
    bands = zip(result.third_octaves_hz.tolist(), bands_db.tolist(), strict=True)
    known_bands = {hertz: level for hertz, level in bands if not np.isnan(level)}
    return Reading(float(level_dba), known_bands)


@dataclass
class Comparison:
    """A comparison follows a machine's parts through many takes, which are added one by one."""

    recordings: list[str] = field(default_factory=list)  #: Each take's file.
    #: The parts in the order in which they were found. People see them numbered from 1.
    parts: list[Part] = field(default_factory=list)
    total: Part = field(default_factory=lambda: Part(None))  #: All the direct sources together.
    has_machine: bool = False  #: Whether ``ranking.is_ranked`` is true of any take.

    def _known_parts(self, result: Result, sources: np.ndarray) -> dict[int, int]:
        """Return a map from source index to part index, for the ``sources`` at a known part."""
        from scipy.optimize import linear_sum_assignment

        site = result._site
        part_positions = np.reshape([part.position for part in self.parts], (-1, 3))
        # These (sources, parts) gaps in m are those that ``_SAME_PART_GAP`` describes.
        gaps = gaps_between(site, result.positions[sources], part_positions)

        # Pair the sources with the parts one to one. The gaps are capped, so that a pair that is
        # too far apart in any case does not affect the other pairs.
        limit = _SAME_PART_GAP * site.array.aperture
        gaps = np.minimum(gaps, limit)
        pairs = zip(*linear_sum_assignment(gaps), strict=True)
        return {int(sources[row]): int(part) for row, part in pairs if gaps[row, part] < limit}

    def _measure_unlisted(self, result: Result, take: int) -> None:
        """Add readings at the known parts where a take found no source, as after a repair.

        This is done only for a machine's recording that lacks at most ``_MAX_MISSING_PARTS``.
        """
        missing = [part for part in self.parts if take not in part.readings]
        is_machine_recording = result._fit.bands is not None and ranking.is_ranked(result)
        if is_machine_recording and 0 < len(missing) <= _MAX_MISSING_PARTS:
            levels = levels_dba_at(result, np.array([part.position for part in missing]))
            for part, level in zip(missing, levels.tolist(), strict=True):
                part.readings[take] = Reading(level, {}, is_listed=False)

    def add(self, recording: str, result: Result) -> list[int | None]:
        """Add the next take, and return each of its sources' part numbers.

        Args:
            recording: The take's file.
            result: The sources that were found in it.

        Returns:
            A number from 1 for each direct source, and None for each reflection.
        """
        take = len(self.recordings)
        self.recordings.append(recording)
        self.has_machine |= ranking.is_ranked(result)
        sources = ranking.ranks(result)
        part_of_source = self._known_parts(result, sources)

        # Give each source's reading to its part. A source at no known place starts a new part.
        numbers: list[int | None] = [None] * len(result.positions)
        for source in sources.tolist():
            if source not in part_of_source:
                part_of_source[source] = len(self.parts)
                self.parts.append(Part(result.positions[source]))
            part_index = part_of_source[source]
            reading = _reading(result, result.level_dba[source], result.third_octaves_db[source])
            self.parts[part_index].readings[take] = reading
            numbers[source] = part_index + 1

        self._measure_unlisted(result, take)
        if sources.size:
            self.total.readings[take] = _reading(result, result.total_dba, ranking.total_db(result))
        return numbers

    @property
    def names(self) -> list[str]:
        """The takes' names: those of their files, with the folders only if two would be alike."""
        file_names = [Path(recording).name for recording in self.recordings]
        are_distinct = len(set(file_names)) == len(file_names)
        return list(map(printable, file_names if are_distinct else self.recordings))

    @property
    def labelled(self) -> dict[str, Part]:
        """Each part by its label, such as "part 1", and then their "total"."""
        numbered = {f"part {number}": part for number, part in enumerate(self.parts, 1)}
        return numbered | {"total": self.total}

    @property
    def has_unlisted(self) -> bool:
        """Whether any reading is of a part that its take does not list."""
        readings = (reading for part in self.parts for reading in part.readings.values())
        return any(not reading.is_listed for reading in readings)

    def bands(self) -> tuple[np.ndarray, float]:
        """Return the third octaves that the readings span, and the highest level in any of them.

        Returns:
            The nominal frequencies without a gap, (N,) in Hz, and that level in dB. If no reading
            has a band, there is no frequency and the level is 0.
        """
        band_levels: list[tuple[float, float]] = []
        for part in self.labelled.values():
            for reading in part.readings.values():
                band_levels += reading.bands_db.items()
        if not band_levels:
            return np.zeros(0), 0.0

        hertz, levels = np.transpose(band_levels)
        numbers = band_numbers(hertz)
        spanned = np.arange(numbers.min(), numbers.max() + 1)
        return nominal_of(spanned), float(levels.max())

    def cells(self) -> Columns:
        """Return the table of the parts' levels in dB(A), by column: each take, then the change."""
        parts = self.labelled.values()
        columns = {"dB(A)": list(self.labelled)}
        for take, name in enumerate(self.names):
            # A file that was given twice needs a second heading.
            heading = name if name not in columns else f"{name} ({take + 1})"
            columns[heading] = [str(part.readings.get(take, "-")) for part in parts]
        changes = [part.change_db(len(self.recordings)) for part in parts]
        columns["change"] = ["-" if change is None else f"{change:+z.1f}" for change in changes]
        return columns

    def document(self) -> list[dict[str, Any]]:
        """Return the parts' JSON form, for programs. Each has its level in each take, or None."""
        take_count = len(self.recordings)
        return [
            {
                "part": number,
                "position_m": np.asarray(part.position).tolist(),
                "level_dba": [
                    part.readings[take].level_dba if take in part.readings else None
                    for take in range(take_count)
                ],
                "change_db": part.change_db(take_count),
            }
            for number, part in enumerate(self.parts, 1)
        ]
