"""The study's rows as text, JSON and CSV."""

from collections.abc import Sequence
from dataclasses import asdict, astuple, fields
from itertools import groupby
from pathlib import Path
from typing import Any

from sfd_keras.common.files import write_csv
from sfd_keras.common.text import columns
from sfd_keras.evaluation.scores import BOUND, COUNTED
from sfd_keras.evaluation.study import Row, Study

FORMAT_VERSION = 1
#: In a CSV file the version follows so many columns, and newer ones follow the version.
_FIRST_COLUMNS = 10
_HEADER = ["method", "RMSE (mm)", "median (mm)", "SDR (dB)", "best fit", "searched again"]
_ROOM_HEADER = [*_HEADER[:3], "direct SDR (dB)", "whole SDR (dB)", "median (dB)", "background"]


def _cells(row: Row) -> list[str]:
    def shown(value: float | None, form: str) -> str:
        return "" if value is None else format(value, form)

    millimetres = (f"{value * 1e3:.2f}" for value in (row.rmse_m, row.median_rmse_m))
    if row.t60_s is not None:
        ratios = (shown(v, "z.1f") for v in (row.sdr_db, row.whole_sdr_db, row.median_whole_sdr_db))
        return [row.method, *millimetres, *ratios, row.background]
    shares = (shown(value, ".1%") for value in (row.best_fit, row.searched_again))
    return [row.method, *millimetres, shown(row.sdr_db, "z.1f"), *shares]


def text(study: Study, rows: list[Row]) -> str:
    """A table for each frequency, source count and SNR, then what they rest on."""
    lines, header = [], _HEADER if study.t60 is None else _ROOM_HEADER
    for (hertz, count, snr), group in groupby(
        rows, lambda r: (r.frequency_hz, r.sources, r.snr_db)
    ):
        title = f"{hertz:g} Hz, {count} source{'s' * (count > 1)}, SNR {snr:g} dB"
        own = list(group)
        lines += [title, columns(header, [_cells(row) for row in own])]
        if any(row.angle_error_deg is not None for row in own):
            flat = [
                [row.method, f"{row.angle_error_deg:.2f}", f"{1e3 * row.range_error_m:.1f}"]
                for row in own
                if row.range_error_m is not None
            ]
            lines += ["", columns(["method", "in angle (°)", "in range (mm)"], flat)]
        lines += [
            f"With no count given, {row.method} finds the right one in {row.count_right:.0%}."
            for row in own
            if row.count_right is not None
        ]
        lines.append("")
    setup = study.cases[0].setup
    lines.append(
        f"Means over {study.scenes} scenes (seed {study.seed}) at {len(setup.microphones)} "
        f"microphones, in the {setup.region}."
    )
    if described := str(study.imperfections):
        lines.append(f"Each scene has {described}.")
    if (
        any(row.count_right is not None and not row.model for row in rows)
        and study.scenes > COUNTED
    ):
        lines.append(f"The fit's count is tried on the first {COUNTED} scenes of every thousand.")
    if any(row.count_right is not None and row.model for row in rows):
        lines.append(
            "The errors are with the count given: a model that counts gives its likeliest."
        )
    if not setup.propagation.is_default:
        lines.append(
            "The sources are at places of the table that neither training nor the fit saw."
        )
    if study.t60 is not None:
        lines.append(
            f"Each scene is in a room of its own with a T60 of {study.t60:g} s. With the diffuse "
            "background, the whole field includes the reverberant part."
        )
    if any(row.best_fit is not None for row in rows):
        lines.append(
            "best fit: scenes whose residual is within 1 % of a fit started from the truth."
        )
    if study.with_bound:
        lines.append(
            f"{BOUND}: Cramér-Rao, an RMS value; a mean distance can lie a little below it."
        )
    if models := dict.fromkeys(row.model for row in rows if row.model):
        lines.append(f"Models: {', '.join(models)}")
    lines += [f"Note: {remark}." for remark in study.remarks]
    return "\n".join([*lines, *(f"Left out {reason}" for reason in study.left_out), ""])


def document(study: Study, rows: list[Row]) -> dict[str, Any]:
    """The JSON form."""
    return {
        "format_version": FORMAT_VERSION,
        "scenes": study.scenes,
        "seed": study.seed,
        "rows": [asdict(row) for row in rows],
        "left_out": study.left_out,
        "notes": study.remarks,
    }


def write_rows(path: Path, rows: list[Row]) -> None:
    """As CSV, with the JSON keys as columns."""

    def versioned(cells: Sequence[Any], version: Any) -> list[Any]:
        return [*cells[:_FIRST_COLUMNS], version, *cells[_FIRST_COLUMNS:]]

    header = versioned([field.name for field in fields(Row)], "format_version")
    write_csv(path, header, (versioned(astuple(row), FORMAT_VERSION) for row in rows))
