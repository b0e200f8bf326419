"""A single scene's result as a table, JSON, CSV, NPZ or RTTM."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from sfd_keras.common import files
from sfd_keras.common.errors import InputError
from sfd_keras.common.files import write_csv
from sfd_keras.output.rttm import write_rttm
from sfd_keras.output.table import all_notes, table
from sfd_keras.pipeline.result import Result

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Report:
    """A result, with the names of the files that it came from and the reader's notes."""

    result: Result
    recording: tuple[str, ...]
    notes: tuple[str, ...]
    held_out: bool = True  #: whether to work out and give the held-out SDR

    def table(self) -> str:
        """For people."""
        return table(self.result, self.notes, self.held_out)

    def document(self) -> dict[str, Any]:
        """For programs. docs/recordings.md lists the keys."""
        result = self.result
        steady, orders, powers = result._is_steady, result.order, result.sound_power_db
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
                "range_m": None if np.isnan(distance := result.range_m[index]) else float(distance),
                "azimuth_std_deg": float(result.direction_std_deg[index, 0]),
                "elevation_std_deg": float(result.direction_std_deg[index, 1]),
                "reflection_of": result.reflection_of and result.reflection_of[index],
                "active_s": result.activity_s and result.activity_s[index].round(3).tolist(),
                "steady": bool(steady[index]),
                "delay_s": None if result.delay_s is None else float(result.delay_s[index]),
                "order": int(orders[index]),
                "sound_power_db": None if np.isnan(powers[index]) else float(powers[index]),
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
        }

    def save(self, path: Path) -> None:
        """Write the format that the suffix names."""
        WRITERS[path.suffix.lower()](self, path)


def _write_json(report: Report, path: Path) -> None:
    files.write_text(path, files.to_json(report.document()))


def _write_csv(report: Report, path: Path) -> None:
    """A row a source. With no source, one row still carries the warnings."""
    result = report.result
    own = ["source", "x_m", "y_m", "z_m", "x_std_m", "y_std_m", "z_std_m", "level_db"]
    own += ["amplitude_re", "amplitude_im"]
    shared = {
        "calibrated": result.calibrated,
        "explained": float(result.explained),
        "method": result.method,
        "recording": " ".join(report.recording),
        "warnings": " | ".join(result.warnings),
        "format_version": FORMAT_VERSION,
    }
    later = ["azimuth_deg", "elevation_deg", "range_m", "azimuth_std_deg", "elevation_std_deg"]
    later.append("reflection_of")
    last = {"propagation": result.propagation.name, "background": result.background}
    radiated = ["order", "sound_power_db"]
    rows = [
        [
            *(number, *s["position_m"], *s["position_std_m"], s["level_db"]),
            *(s["amplitude"] or ["", ""]),
            *shared.values(),
            *(s[key] for key in later),
            *last.values(),
            *(s[key] for key in radiated),
        ]
        for number, s in enumerate(replace(report, held_out=False).document()["sources"], 1)
    ]
    empty = [*[""] * len(own), *shared.values(), *[""] * len(later), *last.values(), "", ""]
    write_csv(path, [*own, *shared, *later, *last, *radiated], rows or [empty])


def _write_npz(report: Report, path: Path) -> None:
    names = ["positions", "position_std", "position_covariance", "levels_db", "spectra_db"]
    names += ["explained", "method", "calibrated", "frequencies", "speed_of_sound", "microphones"]
    names += ["azimuth_deg", "elevation_deg", "range_m", "direction_std_deg", "background"]
    names += ["channels", "misfit", "order", "sound_power_db"]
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
    if result.activity_s is None:
        raise InputError(
            "the sound is steady, so nobody takes turns; save it as .json, or "
            "give --method broadband"
        )
    sources = replace(report, held_out=False).document()["sources"]
    numbers = [
        n for n, each in enumerate(sources, 1) if not (each["steady"] or each["reflection_of"])
    ]
    write_rttm(path, report.recording[0], [(n, result.activity_s[n - 1]) for n in numbers])


WRITERS: dict[str, Callable[[Report, Path], None]] = {
    ".json": _write_json,
    ".csv": _write_csv,
    ".npz": _write_npz,
    ".rttm": _write_rttm,
}
