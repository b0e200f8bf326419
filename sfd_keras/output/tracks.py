"""Tracks as a table, JSON, CSV or RTTM."""

from collections.abc import Callable, Iterable
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from sfd_keras.common import files
from sfd_keras.io.tables.units import ASSUMED_METRES, ASSUMED_PASCALS
from sfd_keras.output.rttm import recording_name, write_rttm
from sfd_keras.output.table import MORE, Columns, activity_text, layout, sentences
from sfd_keras.pipeline.track import Tracking

FORMAT_VERSION = 1


def document(tracking: Tracking) -> dict[str, Any]:
    """For programs. docs/recordings.md lists the keys."""
    return {
        "format_version": FORMAT_VERSION,
        "tracks": [
            {key: values.round(4).tolist() for key, values in asdict(each).items()}
            | {"active_s": turns.round(3).tolist()}
            for each, turns in zip(tracking.tracks, tracking.activity_s, strict=True)
        ],
        "warnings": tracking.warnings,
        "window_s": tracking.window_s,
        "calibrated": tracking.calibrated,
        "notes": tracking.notes,
    }


def headline(tracking: Tracking) -> str:
    """Such as "2 tracks by broadband, in windows of 0.5 s"."""
    if not (count := len(tracking.tracks)):
        return "No source found"
    return (
        f"{count} track{'s' * (count != 1)} by broadband, in windows of {tracking.window_s:.2g} s"
    )


def cells(tracking: Tracking) -> Columns:
    """The table, by column: a row a track, with where it began and ended."""
    rows = []
    for number, (each, turns) in enumerate(
        zip(tracking.tracks, tracking.activity_s, strict=True), 1
    ):
        if tracking._by_direction:
            places = [
                f"{each.azimuth_deg[i].round() % 360:.0f}°, {each.elevation_deg[i]:z.0f}°"
                for i in (0, -1)
            ]
        else:
            places = [", ".join(f"{value:z.2f}" for value in each.position_m[i]) for i in (0, -1)]
        level = 10 * np.log10(np.mean(10 ** (each.level_db / 10)))
        rows.append([str(number), *places, f"{level:.0f}", activity_text(turns)])
    place = "azimuth, elevation" if tracking._by_direction else "x, y, z (m)"
    header = ["track", f"first {place}", "last", "level (dB)", "active (s)"]
    return dict(zip(header, map(list, zip(*rows, strict=True)), strict=False))


def details(tracking: Tracking, notes: Iterable[str] = ()) -> list[str]:
    """What was read, chosen and assumed. ``notes`` are the reader's."""
    reference = "re 20 µPa" if tracking.calibrated else "and relative: a sample of 1 counts as 1 Pa"
    return [f"Levels are RMS at 1 m, {reference}.", *sentences([*notes, *tracking.notes])]


def table(tracking: Tracking, notes: Iterable[str] = (), is_verbose: bool = False) -> str:
    """For the terminal."""
    rest = details(tracking, notes)
    if not is_verbose:
        units = sentences(
            note.split(";")[0] for note in notes if note in (ASSUMED_METRES, ASSUMED_PASCALS)
        )
        rest = [rest[0], *units[:1], " ".join([*(f"{each}." for each in units[1:]), MORE])]
    return layout(headline(tracking), [cells(tracking)], tracking.warnings, rest)


def _write_rttm(tracking: Tracking, path: Path) -> None:
    write_rttm(path, recording_name(tracking._paths), enumerate(tracking.activity_s, 1))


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


WRITERS: dict[str, Callable[[Tracking, Path], None]] = {
    ".json": _write_json,
    ".csv": _write_csv,
    ".rttm": _write_rttm,
}
