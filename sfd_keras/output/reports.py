"""A single scene's result as a table, JSON, CSV or NPZ."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from sfd_keras.analysis.result import Decomposition
from sfd_keras.common import files
from sfd_keras.common.files import write_csv
from sfd_keras.common.text import columns

FORMAT_VERSION = 1


def frequency_text(frequencies: np.ndarray) -> str:
    """Such as "500 Hz" or "3562 to 4488 Hz (75 bins)"."""
    if len(frequencies) == 1:
        return f"{frequencies[0]:g} Hz"
    return f"{frequencies.min():.5g} to {frequencies.max():.5g} Hz ({len(frequencies)} bins)"


@dataclass(frozen=True)
class Report:
    """A result, with the names of the files that it came from and the reader's notes."""

    result: Decomposition
    recording: tuple[str, ...]
    notes: tuple[str, ...]

    def table(self) -> str:
        """For people."""
        result = self.result
        lines = [
            *(note[0].upper() + note[1:] for note in self.notes),
            f"Method: {result.method}" + (f", with {result.model}" if result.model else ""),
            f"Data:   {len(result.channels)} microphones, {frequency_text(result.frequencies)}, "
            f"c = {result.speed_of_sound:.5g} m/s",
            f"Region: {result.region}",
            "",
        ]
        header = ["source", "x (m)", "y (m)", "z (m)"]
        header += ["level (dB)" if result.calibrated else "relative level (dB)"]
        header += ["phase (deg)"] * result.has_phase
        least = result.position_std[result.position_std > 0].min(initial=1)
        digits, rows = int(np.clip(np.ceil(-np.log10(least)), 4, 6)), []
        for index, (place, std) in enumerate(
            zip(result.positions, result.position_std, strict=True)
        ):
            cells = [
                f"{value:z.{digits}f} ± {error:.{digits}f}"
                for value, error in zip(place, std, strict=True)
            ]
            phase = f"{np.angle(result.amplitudes[index], deg=True):.1f}"
            rows.append([str(index + 1), *cells, f"{result.levels_db[index]:.1f}", phase])
        if rows:
            reference = "re 20 µPa" if result.calibrated else "uncalibrated: a sample of 1 as 1 Pa"
            lines += [
                columns(header, [row[: len(header)] for row in rows]),
                "",
                f"The sources explain {result.explained:.1%} of the energy.",
                f"± is one standard deviation. Levels are RMS at 1 m, {reference}.",
            ]
        else:
            lines.append("No source found.")
        return "\n".join([*lines, *(f"warning: {each}" for each in result.warnings), ""])

    def document(self) -> dict[str, Any]:
        """For programs. docs/recordings.md lists the keys."""
        result = self.result
        sources = [
            {
                "position_m": result.positions[index].tolist(),
                "position_std_m": result.position_std[index].tolist(),
                "level_db": float(result.levels_db[index]),
                "amplitude": [amplitude.real, amplitude.imag] if result.has_phase else None,
                "position_covariance_m2": result.position_covariance[index].tolist(),
                "spectrum_db": result.spectra_db[index].tolist(),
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
            "notes": list(self.notes),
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
    rows = [
        [
            number,
            *s["position_m"],
            *s["position_std_m"],
            s["level_db"],
            *(s["amplitude"] or ["", ""]),
        ]
        for number, s in enumerate(report.document()["sources"], 1)
    ]
    write_csv(
        path, [*own, *shared], ([*row, *shared.values()] for row in rows or [[""] * len(own)])
    )


def _write_npz(report: Report, path: Path) -> None:
    names = ["positions", "position_std", "position_covariance", "levels_db", "spectra_db"]
    names += ["explained", "method", "calibrated", "frequencies", "speed_of_sound", "microphones"]
    names += ["channels", "misfit", *["amplitudes"] * report.result.has_phase]
    arrays: dict[str, Any] = {name: getattr(report.result, name) for name in names}
    arrays["warnings"] = np.array(report.result.warnings, str)
    with files.atomic(path) as temporary, temporary.open("wb") as file:
        np.savez(file, format_version=FORMAT_VERSION, **arrays)


WRITERS: dict[str, Callable[[Report, Path], None]] = {
    ".json": _write_json,
    ".csv": _write_csv,
    ".npz": _write_npz,
}
