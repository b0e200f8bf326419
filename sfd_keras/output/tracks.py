"""Tracks as a table, JSON or CSV."""

from collections.abc import Callable, Iterable
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from sfd_keras.common import files
from sfd_keras.common.text import columns
from sfd_keras.output.table import sentences
from sfd_keras.pipeline.track import Tracking

FORMAT_VERSION = 1


def document(tracking: Tracking) -> dict[str, Any]:
    """For programs. docs/recordings.md lists the keys."""
    return {
        "format_version": FORMAT_VERSION,
        "tracks": [
            {key: values.round(4).tolist() for key, values in asdict(each).items()}
            for each in tracking.tracks
        ],
        "warnings": tracking.warnings,
        "window_s": tracking.window_s,
        "calibrated": tracking.calibrated,
    }


def table(tracking: Tracking, notes: Iterable[str] = ()) -> str:
    """A line a track, with where it began and ended."""
    rows = []
    for number, each in enumerate(tracking.tracks, 1):
        if tracking._by_direction:
            places = [f"{each.azimuth_deg[i]:.0f}°, {each.elevation_deg[i]:z.0f}°" for i in (0, -1)]
        else:
            places = [", ".join(f"{value:z.2f}" for value in each.position_m[i]) for i in (0, -1)]
        level = 10 * np.log10(np.mean(10 ** (each.level_db / 10)))
        times = [f"{value:.2f}" for value in each.times_s[[0, -1]]]
        rows.append([str(number), *times, str(len(each.times_s)), *places, f"{level:.1f}"])
    place = "azimuth, elevation" if tracking._by_direction else "x, y, z (m)"
    header = ["track", "from (s)", "to (s)", "windows", f"first {place}", "last"]
    header.append("level (dB)" if tracking.calibrated else "relative level (dB)")
    lines = [*sentences(notes), f"Method: broadband, in windows of {tracking.window_s:.2g} s", ""]
    lines.append(columns(header, rows) if rows else "No source found.")
    return "\n".join([*lines, *(f"warning: {each}" for each in tracking.warnings), ""])


def _write_json(tracking: Tracking, path: Path) -> None:
    files.write_text(path, files.to_json(document(tracking)))


def _write_csv(tracking: Tracking, path: Path) -> None:
    """A row a track and window. The first row carries the warnings, even with no track."""
    header = ["track", "time_s", "azimuth_deg", "elevation_deg", "x_m", "y_m", "z_m", "level_db"]
    rows = [
        [number, *values]
        for number, each in enumerate(tracking.tracks, 1)
        for values in np.column_stack(list(asdict(each).values())).round(4).tolist()
    ] or [[""] * len(header)]
    warnings = " | ".join(tracking.warnings)
    files.write_csv(
        path,
        [*header, "format_version", "warnings"],
        ([*row, FORMAT_VERSION, "" if index else warnings] for index, row in enumerate(rows)),
    )


WRITERS: dict[str, Callable[[Tracking, Path], None]] = {".json": _write_json, ".csv": _write_csv}
