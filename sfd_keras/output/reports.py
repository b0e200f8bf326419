"""One scene's result as a table, JSON, CSV, NPZ or RTTM.

A result's *document* is its JSON form, as dictionaries and lists. The CSV file is made from it. The
*held-out SDR* is the signal-to-distortion ratio with which the fitted field predicts microphones
that were left out. A *turn* is a stretch of time in which a source is active.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from sfd_keras.common import files
from sfd_keras.common.errors import InputError
from sfd_keras.common.files import write_csv
from sfd_keras.output.prose import all_notes
from sfd_keras.output.rttm import recording_name, write_rttm
from sfd_keras.output.table import table
from sfd_keras.pipeline.result import Result

#: The version of the JSON, CSV and NPZ formats, which each file states.
FORMAT_VERSION = 1
#: The number of decimals in the times of a source's turns, which are in seconds.
_TIME_DECIMALS = 3
#: A CSV file's first columns, which hold a source's number, place, level and amplitude.
_FIRST_COLUMNS = (
    *("source", "x_m", "y_m", "z_m", "x_std_m", "y_std_m", "z_std_m"),
    *("level_db", "amplitude_re", "amplitude_im"),
)
#: These CSV columns are copied from the key of that name: the source's, or else the document's.
_COPIED_COLUMNS = (
    *("azimuth_deg", "elevation_deg", "range_m", "azimuth_std_deg", "elevation_std_deg"),
    *("reflection_of", "propagation", "background", "order", "sound_power_db"),
    *("level_dba", "share", "extent_m", "sound_power_dba", "total_dba"),
)
#: These are copied too, but only if some source has a value for them.
_OPTIONAL_COLUMNS = ("presence", "part")
#: A CSV file's last columns. They follow the third octaves, so that all others keep their places.
_LAST_COLUMNS = ("presence", "sound_power_dba", "total_dba", "part")
#: The name of a third octave's CSV column, such as "level_800_hz_db" or "unexplained_800_hz".
_BAND_COLUMN = r"(?P<quantity>level|unexplained)_(?P<hertz>[\d.e+]+)_hz.*"
#: Every NPZ file holds these attributes of the result, under their own names.
_NPZ_ATTRIBUTES = (
    *("positions", "position_std", "position_covariance", "levels_db", "spectra_db"),
    *("explained", "method", "calibrated", "frequencies", "speed_of_sound", "microphones"),
    *("azimuth_deg", "elevation_deg", "range_m", "direction_std_deg", "background"),
    *("channels", "misfit", "order", "sound_power_db", "level_dba", "share", "extent_m"),
    *("third_octaves_hz", "third_octaves_db", "third_octaves_unexplained"),
    *("sound_power_dba", "total_dba"),
)


def _or_null(value: float) -> float | None:
    """Return a number for JSON, which has null for NaN."""
    return None if np.isnan(value) else float(value)


def _source_documents(result: Result) -> list[dict[str, Any]]:
    """Return the JSON form of each of a result's sources."""
    # The result works these out at each access, so they are fetched once for all the sources.
    is_steady = result._is_steady
    orders = result.order
    powers_db = result.sound_power_db
    powers_dba = result.sound_power_dba

    presence = np.full(len(orders), np.nan) if result.presence is None else result.presence
    activity = result.activity_s
    return [
        {
            "position_m": result.positions[index].tolist(),
            "position_std_m": result.position_std[index].tolist(),
            "level_db": float(result.levels_db[index]),
            "amplitude": [amplitude.real, amplitude.imag] if result.has_phase else None,
            "position_covariance_m2": result.position_covariance[index].tolist(),
            "spectrum_db": result.spectra_db[index].tolist(),
            "azimuth_deg": float(result.azimuth_deg[index]),
            "elevation_deg": float(result.elevation_deg[index]),
            "range_m": _or_null(result.range_m[index]),
            "azimuth_std_deg": float(result.direction_std_deg[index, 0]),
            "elevation_std_deg": float(result.direction_std_deg[index, 1]),
            "reflection_of": result.reflection_of and result.reflection_of[index],
            "active_s": activity and activity[index].round(_TIME_DECIMALS).tolist(),
            "steady": bool(is_steady[index]),
            "delay_s": None if result.delay_s is None else float(result.delay_s[index]),
            "order": int(orders[index]),
            "sound_power_db": _or_null(powers_db[index]),
            "level_dba": float(result.level_dba[index]),
            "share": float(result.share[index]),
            "third_octaves_db": list(map(_or_null, result.third_octaves_db[index])),
            "extent_m": _or_null(result.extent_m[index]),
            "presence": _or_null(presence[index]),
            "sound_power_dba": _or_null(powers_dba[index]),
            "power_assumes_monopole": bool(orders[index] == 0),
        }
        for index, amplitude in enumerate(result.amplitudes.tolist())
    ]


@dataclass(frozen=True)
class Report:
    """A report is a result, together with what is known of where it came from."""

    result: Result  #: One scene's sources.
    recording: tuple[str, ...]  #: The names of the files that were read.
    notes: tuple[str, ...]  #: The notes that were made while they were read.
    held_out: bool = True  #: Whether to work out and give the held-out SDR.

    def table(self, is_verbose: bool = False) -> str:
        """Return the text for the terminal.

        Args:
            is_verbose: Whether to give all the details. Only then is the held-out SDR given.
        """
        return table(self.result, self.notes, self.held_out and is_verbose, is_verbose)

    def document(self) -> dict[str, Any]:
        """Return the JSON form, for programs. docs/reference/outputs.md lists the keys."""
        result = self.result
        sources = _source_documents(result)

        # The keys are written in this order.
        return {
            "format_version": FORMAT_VERSION,
            "method": result.method,
            "model": result.model,
            "explained": float(result.explained),
            "warnings": result.warnings,
            "sources": sources,
            "calibrated": result.calibrated,
            "frequencies_hz": result.frequencies.tolist(),
            "speed_of_sound_m_s": result.speed_of_sound,
            "region": result.region.to_dict(),
            "channels": result.channels.tolist(),
            "misfit": result.misfit.tolist(),
            "recording": list(self.recording),
            "notes": all_notes(result, self.notes),
            "propagation": result.propagation.name,
            "propagation_parameters": result.propagation.parameters(),
            "background": result.background,
            "direct_to_reverberant_db": result.direct_to_reverberant_db,
            "held_out_db": result.held_out_db if self.held_out else None,
            "third_octaves_hz": result.third_octaves_hz.tolist(),
            "third_octaves_unexplained": result.third_octaves_unexplained.tolist(),
            "total_dba": _or_null(result.total_dba),
        }

    def save(self, path: Path) -> None:
        """Write the report to a file.

        Args:
            path: The file. Its suffix names the format, and must be one of ``WRITERS``.
        """
        write = WRITERS[path.suffix.lower()]
        write(self, path)


def _write_json(report: Report, path: Path) -> None:
    """Write the report's document as JSON."""
    files.write_text(path, files.to_json(report.document()))


def _first_cells(number: int, source: dict[str, Any]) -> dict[str, Any]:
    """Return a source's cells in the ``_FIRST_COLUMNS``, from its JSON form."""
    amplitude = source["amplitude"] or ["", ""]
    place = [*source["position_m"], *source["position_std_m"]]
    values = [number, *place, source["level_db"], *amplitude]
    return dict(zip(_FIRST_COLUMNS, values, strict=True))


def csv_rows(document: dict[str, Any]) -> list[dict[str, Any]]:
    """Return a CSV row for each source, as its cells by their columns' names.

    Args:
        document: A result's JSON form. If it has no source, one row still carries its warnings.
    """
    sources = document["sources"]
    scene_cells = {
        "calibrated": document["calibrated"],
        "explained": document["explained"],
        "method": document["method"],
        "recording": " ".join(document["recording"]),
        "warnings": " | ".join(document["warnings"]),
        "format_version": FORMAT_VERSION,
    }
    copied_keys = list(_COPIED_COLUMNS)
    for key in _OPTIONAL_COLUMNS:
        if any(source.get(key) is not None for source in sources):
            copied_keys.append(key)

    if not sources:
        blanks = dict.fromkeys(_FIRST_COLUMNS, "")
        return [blanks | scene_cells | {key: document.get(key) for key in copied_keys}]

    # Each third octave has a column for the source's level, and one for the unexplained share.
    bands = [f"{hertz:g}_hz" for hertz in document["third_octaves_hz"]]
    shares = zip(bands, document["third_octaves_unexplained"], strict=True)
    unexplained_cells = {f"unexplained_{band}": share for band, share in shares}
    rows = []
    for number, source in enumerate(sources, 1):
        first_cells = _first_cells(number, source)
        copied_cells = {key: source.get(key, document.get(key)) for key in copied_keys}
        levels = zip(bands, source["third_octaves_db"], strict=True)
        level_cells = {f"level_{band}_db": level for band, level in levels}
        rows.append(first_cells | scene_cells | copied_cells | level_cells | unexplained_cells)
    return rows


def _column_order(name: str) -> tuple[int, str, float]:
    """Return the key by which a CSV column is sorted: its group, a band's quantity and its Hz."""
    if name in _LAST_COLUMNS:
        return 1 + _LAST_COLUMNS.index(name), "", 0.0
    band = re.fullmatch(_BAND_COLUMN, name)
    if band:
        return 0, band["quantity"], float(band["hertz"])

    # All other columns have the same key, the lowest, and so they keep their order at the start.
    return 0, "", 0.0


def write_rows(path: Path, rows: list[dict[str, Any]]) -> None:
    """Write rows as CSV, with every column that any of them has.

    The third octaves follow the other columns, by frequency, and the ``_LAST_COLUMNS`` follow them.

    Args:
        path: The file to write.
        rows: Each row's cells by their columns' names. A cell that a row lacks is left blank.
    """
    names = dict.fromkeys(name for row in rows for name in row)
    header = sorted(names, key=_column_order)
    write_csv(path, header, ([row.get(name) for name in header] for row in rows))


def _write_csv(report: Report, path: Path) -> None:
    """Write a row for each source. No column holds the held-out SDR, so it is not worked out."""
    document = replace(report, held_out=False).document()
    write_rows(path, csv_rows(document))


def _write_npz(report: Report, path: Path) -> None:
    """Write the result's arrays, in a form that NumPy loads without pickle."""
    result = report.result
    arrays: dict[str, Any] = {name: getattr(result, name) for name in _NPZ_ATTRIBUTES}
    if result.has_phase:
        arrays["amplitudes"] = result.amplitudes
    arrays["propagation"] = result.propagation.name

    # A reflection's parent is the number, from 1, of the source that it reflects. An array cannot
    # hold None, so a direct source has 0.
    parents = [parent or 0 for parent in result.reflection_of or []]
    arrays["reflection_of"] = np.array(parents, int)

    # The sources have different numbers of turns, so each turn is a row: source, start and end.
    if result.activity_s is not None:
        rows = [
            [number, *turn] for number, turns in enumerate(result.activity_s, 1) for turn in turns
        ]
        arrays["activity"] = np.reshape(rows, (-1, 3))

    # What this result lacks is left out of the file.
    if result.presence is not None:
        arrays["presence"] = result.presence
    if result.delay_s is not None:
        arrays["delay_s"] = result.delay_s
    if result.direct_to_reverberant_db is not None:
        arrays["direct_to_reverberant_db"] = result.direct_to_reverberant_db
    arrays["warnings"] = np.array(result.warnings, str)
    with files.atomic(path) as temporary, temporary.open("wb") as file:
        np.savez(file, format_version=FORMAT_VERSION, **arrays)


def _write_rttm(report: Report, path: Path) -> None:
    """Write who spoke when. A steady source and a reflection take no turns, and are left out."""
    turns = report.result._turns
    if turns is None:
        raise InputError(
            "the sound is steady, so nobody takes turns; save it as .json, or "
            "give --method broadband"
        )
    sources = replace(report, held_out=False).document()["sources"]
    talkers = [
        (index + 1, turns[index])
        for index, source in enumerate(sources)
        if not (source["steady"] or source["reflection_of"])
    ]
    write_rttm(path, recording_name(report.recording), talkers)


#: The function that writes each format, by the file's suffix.
WRITERS: dict[str, Callable[[Report, Path], None]] = {
    ".json": _write_json,
    ".csv": _write_csv,
    ".npz": _write_npz,
    ".rttm": _write_rttm,
}
