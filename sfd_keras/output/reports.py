"""A single scene's result as a table, JSON, CSV, NPZ or RTTM."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from sfd_keras.common import files
from sfd_keras.common.errors import InputError
from sfd_keras.common.files import write_csv
from sfd_keras.output.rttm import recording_name, write_rttm
from sfd_keras.output.table import all_notes, table
from sfd_keras.pipeline.result import Result

FORMAT_VERSION = 1
#: A CSV file's last columns. They follow the third octaves, so that all others keep their places.
_LAST_COLUMNS = ("presence", "sound_power_dba", "total_dba", "part")


def _or_null(value: float) -> float | None:
    """Return a number for JSON, which has null for NaN."""
    return None if np.isnan(value) else float(value)


@dataclass(frozen=True)
class Report:
    """A result, with the names of the files that it came from and the reader's notes."""

    result: Result
    recording: tuple[str, ...]
    notes: tuple[str, ...]
    held_out: bool = True  #: whether to work out and give the held-out SDR

    def table(self, is_verbose: bool = False) -> str:
        """For people."""
        return table(self.result, self.notes, self.held_out and is_verbose, is_verbose)

    def document(self) -> dict[str, Any]:
        """For programs. docs/recordings.md lists the keys."""
        result = self.result
        steady, orders, powers = result._is_steady, result.order, result.sound_power_db
        presence = np.full(len(orders), np.nan) if result.presence is None else result.presence
        weighted_powers = result.sound_power_dba
        sources = [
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
                "active_s": result.activity_s and result.activity_s[index].round(3).tolist(),
                "steady": bool(steady[index]),
                "delay_s": None if result.delay_s is None else float(result.delay_s[index]),
                "order": int(orders[index]),
                "sound_power_db": _or_null(powers[index]),
                "level_dba": float(result.level_dba[index]),
                "share": float(result.share[index]),
                "third_octaves_db": list(map(_or_null, result.third_octaves_db[index])),
                "extent_m": _or_null(result.extent_m[index]),
                "presence": _or_null(presence[index]),
                "sound_power_dba": _or_null(weighted_powers[index]),
                "power_assumes_monopole": bool(orders[index] == 0),
            }
            for index, amplitude in enumerate(result.amplitudes.tolist())
        ]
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
        """Write the format that the suffix names."""
        WRITERS[path.suffix.lower()](self, path)


def _write_json(report: Report, path: Path) -> None:
    files.write_text(path, files.to_json(report.document()))


def csv_rows(document: dict[str, Any]) -> list[dict[str, Any]]:
    """A row a source, from a result's JSON form. With no source, one row still has the warnings."""
    own = ["source", "x_m", "y_m", "z_m", "x_std_m", "y_std_m", "z_std_m", "level_db"]
    own += ["amplitude_re", "amplitude_im"]
    shared = {key: document[key] for key in ("calibrated", "explained", "method")}
    shared["recording"] = " ".join(document["recording"])
    shared |= {"warnings": " | ".join(document["warnings"]), "format_version": FORMAT_VERSION}
    later = ["azimuth_deg", "elevation_deg", "range_m", "azimuth_std_deg", "elevation_std_deg"]
    later += ["reflection_of", "propagation", "background", "order", "sound_power_db"]
    later += ["level_dba", "share", "extent_m", "sound_power_dba", "total_dba"]
    for key in ("presence", "part"):
        later += [key] * any(source.get(key) is not None for source in document["sources"])
    bands = [f"{hertz:g}_hz" for hertz in document["third_octaves_hz"]]
    left = zip(bands, document["third_octaves_unexplained"], strict=True)
    unexplained, rows = {f"unexplained_{band}": share for band, share in left}, []
    for number, source in enumerate(document["sources"], 1):
        values = [number, *source["position_m"], *source["position_std_m"], source["level_db"]]
        first = dict(zip(own, [*values, *(source["amplitude"] or ["", ""])], strict=True))
        levels = {
            f"level_{band}_db": level
            for band, level in zip(bands, source["third_octaves_db"], strict=True)
        }
        rows.append(
            first
            | shared
            | {key: source.get(key, document.get(key)) for key in later}
            | levels
            | unexplained
        )
    return rows or [dict.fromkeys(own, "") | shared | {key: document.get(key) for key in later}]


def write_rows(path: Path, rows: list[dict[str, Any]]) -> None:
    """Write rows as CSV, with every column that any of them has.

    The third octaves follow the other columns in their order, and the ``_LAST_COLUMNS`` them.
    """

    def place(name: str) -> tuple[int, str, float]:
        band = re.fullmatch(r"(level|unexplained)_([\d.e+]+)_hz.*", name)
        if name in _LAST_COLUMNS:
            return 1 + _LAST_COLUMNS.index(name), "", 0.0
        return (0, band[1], float(band[2])) if band else (0, "", 0.0)

    header = sorted(dict.fromkeys(name for row in rows for name in row), key=place)
    write_csv(path, header, ([row.get(name) for name in header] for row in rows))


def _write_csv(report: Report, path: Path) -> None:
    write_rows(path, csv_rows(replace(report, held_out=False).document()))


def _write_npz(report: Report, path: Path) -> None:
    names = ["positions", "position_std", "position_covariance", "levels_db", "spectra_db"]
    names += ["explained", "method", "calibrated", "frequencies", "speed_of_sound", "microphones"]
    names += ["azimuth_deg", "elevation_deg", "range_m", "direction_std_deg", "background"]
    names += ["channels", "misfit", "order", "sound_power_db", "level_dba", "share", "extent_m"]
    names += ["third_octaves_hz", "third_octaves_db", "third_octaves_unexplained"]
    names += ["sound_power_dba", "total_dba"]
    if report.result.has_phase:
        names.append("amplitudes")
    arrays: dict[str, Any] = {name: getattr(report.result, name) for name in names}
    arrays["propagation"] = report.result.propagation.name
    arrays["reflection_of"] = np.array(
        [each or 0 for each in report.result.reflection_of or []], int
    )
    if (activity := report.result.activity_s) is not None:
        rows = [[number, *times] for number, each in enumerate(activity, 1) for times in each]
        arrays["activity"] = np.reshape(rows, (-1, 3))
    if report.result.presence is not None:
        arrays["presence"] = report.result.presence
    if report.result.delay_s is not None:
        arrays["delay_s"] = report.result.delay_s
    if report.result.direct_to_reverberant_db is not None:
        arrays["direct_to_reverberant_db"] = report.result.direct_to_reverberant_db
    arrays["warnings"] = np.array(report.result.warnings, str)
    with files.atomic(path) as temporary, temporary.open("wb") as file:
        np.savez(file, format_version=FORMAT_VERSION, **arrays)


def _write_rttm(report: Report, path: Path) -> None:
    """A steady source and an echo take no turns."""
    result = report.result
    if result._turns is None:
        raise InputError(
            "the sound is steady, so nobody takes turns; save it as .json, or "
            "give --method broadband"
        )
    sources = replace(report, held_out=False).document()["sources"]
    numbers = [
        n for n, each in enumerate(sources, 1) if not (each["steady"] or each["reflection_of"])
    ]
    write_rttm(path, recording_name(report.recording), [(n, result._turns[n - 1]) for n in numbers])


WRITERS: dict[str, Callable[[Report, Path], None]] = {
    ".json": _write_json,
    ".csv": _write_csv,
    ".npz": _write_npz,
    ".rttm": _write_rttm,
}
