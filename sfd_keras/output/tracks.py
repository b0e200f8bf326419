"""Tracks as a table, JSON, CSV or RTTM.

A *track* is one source, followed through the *windows* of a recording: short stretches of time,
each of which gives one position. A *turn* is a stretch of time in which the source is active.
"""

from collections.abc import Callable, Iterable
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from sfd_keras.common import files
from sfd_keras.io.tables.units import ASSUMED_METRES, ASSUMED_PASCALS
from sfd_keras.output.layout import VERBOSE_HINT, Columns, capitalised, counted, layout
from sfd_keras.output.rttm import recording_name, write_rttm
from sfd_keras.output.table import activity_text
from sfd_keras.pipeline.track import Track, Tracking

#: The version of the JSON and CSV formats, which each file states.
FORMAT_VERSION = 1
#: A track's times, angles, positions and levels are written with this many decimals.
_TRACK_DECIMALS = 4
#: The start and the end of a turn are written with this many decimals of a second.
_TURN_DECIMALS = 3


def _track_document(track: Track, turns: np.ndarray) -> dict[str, Any]:
    """Return the JSON form of a track: the ``Track``'s fields, and its turns as ``active_s``."""
    fields = {key: values.round(_TRACK_DECIMALS).tolist() for key, values in asdict(track).items()}
    return fields | {"active_s": turns.round(_TURN_DECIMALS).tolist()}


def document(tracking: Tracking) -> dict[str, Any]:
    """Return the tracks' JSON form, for programs. docs/reference/outputs.md lists the keys.

    Args:
        tracking: What ``sfd.track`` returns.
    """
    tracks_and_turns = zip(tracking.tracks, tracking.activity_s, strict=True)
    return {
        "format_version": FORMAT_VERSION,
        "tracks": [_track_document(track, turns) for track, turns in tracks_and_turns],
        "warnings": tracking.warnings,
        "window_s": tracking.window_s,
        "calibrated": tracking.calibrated,
        "notes": tracking.notes,
    }


def headline(tracking: Tracking) -> str:
    """Return a line such as "2 tracks by broadband, in windows of 0.5 s".

    Args:
        tracking: What ``sfd.track`` returns.
    """
    if not tracking.tracks:
        return "No source found"
    tracks = counted(len(tracking.tracks), "track")
    return f"{tracks} by broadband, in windows of {tracking.window_s:.2g} s"


def _place_text(track: Track, window: int, by_direction: bool) -> str:
    """Return where a track is in the window with that index, as two angles or as coordinates."""
    if by_direction:
        azimuth = track.azimuth_deg[window].round() % 360
        return f"{azimuth:.0f}°, {track.elevation_deg[window]:z.0f}°"
    return ", ".join(f"{coordinate:z.2f}" for coordinate in track.position_m[window])


def cells(tracking: Tracking) -> Columns:
    """Return the table of the tracks, by column. A row says where its track began and ended.

    Args:
        tracking: What ``sfd.track`` returns. Without a track, the table is empty.
    """
    by_direction = tracking._by_direction
    rows = []
    tracks_and_turns = zip(tracking.tracks, tracking.activity_s, strict=True)
    for number, (track, turns) in enumerate(tracks_and_turns, 1):
        first_place = _place_text(track, 0, by_direction)
        last_place = _place_text(track, -1, by_direction)

        # The level is that of the mean power in the windows in which the source was detected.
        mean_power = np.mean(10 ** (track.level_db / 10))
        level = 10 * np.log10(mean_power)
        rows.append([str(number), first_place, last_place, f"{level:.0f}", activity_text(turns)])

    place = "azimuth, elevation" if by_direction else "x, y, z (m)"
    header = ["track", f"first {place}", "last", "level (dB)", "active (s)"]
    columns = map(list, zip(*rows, strict=True))
    return dict(zip(header, columns, strict=False))


def _units_line(tracking: Tracking) -> str:
    """Return a sentence on what the levels are relative to."""
    reference = "re 20 µPa" if tracking.calibrated else "and relative: a sample of 1 counts as 1 Pa"
    return f"Levels are RMS at 1 m, {reference}."


def details(tracking: Tracking, notes: Iterable[str] = ()) -> list[str]:
    """Return the lines that close the long form of the report: what was read, chosen and assumed.

    Args:
        tracking: What ``sfd.track`` returns.
        notes: The notes that were made while the recording was read.
    """
    return [_units_line(tracking), *capitalised([*notes, *tracking.notes])]


def _assumptions(tracking: Tracking, notes: Iterable[str]) -> list[str]:
    """Return the two or three lines that close the short form of the report."""
    # Only the notes on assumed units are kept, without the advice after their semicolon.
    on_units = [note for note in notes if note in (ASSUMED_METRES, ASSUMED_PASCALS)]
    assumed = capitalised(note.split(";")[0] for note in on_units)

    # The first such note has a line of its own, and any other shares the last line.
    last_line = " ".join([*(f"{note}." for note in assumed[1:]), VERBOSE_HINT])
    return [_units_line(tracking), *assumed[:1], last_line]


def table(tracking: Tracking, notes: Iterable[str] = (), is_verbose: bool = False) -> str:
    """Return the whole text that the terminal shows of the tracks.

    Args:
        tracking: What ``sfd.track`` returns.
        notes: The notes that were made while the recording was read.
        is_verbose: Whether to give all the notes, and not only those on assumed units.
    """
    remarks = details(tracking, notes) if is_verbose else _assumptions(tracking, notes)
    return layout(headline(tracking), [cells(tracking)], tracking.warnings, remarks)


def _write_rttm(tracking: Tracking, path: Path) -> None:
    """Write who spoke when, with each track as a talker."""
    write_rttm(path, recording_name(tracking._paths), enumerate(tracking.activity_s, 1))


def _write_json(tracking: Tracking, path: Path) -> None:
    """Write the tracks' JSON form."""
    files.write_text(path, files.to_json(document(tracking)))


def _write_csv(tracking: Tracking, path: Path) -> None:
    """Write a row for each window of each track."""
    # After the track's number, the columns are the ``Track``'s fields in their order.
    header = ["track", "time_s", "azimuth_deg", "elevation_deg", "x_m", "y_m", "z_m", "level_db"]
    rows: list[list[Any]] = []
    for number, track in enumerate(tracking.tracks, 1):
        windows = np.column_stack(list(asdict(track).values()))
        rows += [[number, *window] for window in windows.round(_TRACK_DECIMALS).tolist()]

    # The first row carries the warnings, so there is one even with no track.
    if not rows:
        rows = [[""] * len(header)]
    warnings = " | ".join(tracking.warnings)
    full_rows = (
        [*row, FORMAT_VERSION, warnings if index == 0 else ""] for index, row in enumerate(rows)
    )
    files.write_csv(path, [*header, "format_version", "warnings"], full_rows)


#: The function that writes each format, by the file's suffix.
WRITERS: dict[str, Callable[[Tracking, Path], None]] = {
    ".json": _write_json,
    ".csv": _write_csv,
    ".rttm": _write_rttm,
}
