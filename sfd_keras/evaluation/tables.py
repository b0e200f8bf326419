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


def _shown(value: float | None, form: str, factor: float = 1) -> str:
    """Return a figure's cell, which is empty if there is none."""
    return "" if value is None else format(factor * value, form)


def _cells(row: Row) -> list[str]:
    millimetres = [_shown(value, ".2f", 1e3) for value in (row.rmse_m, row.median_rmse_m)]
    if row.t60_s is not None:
        ratios = (row.sdr_db, row.whole_sdr_db, row.median_whole_sdr_db)
        return [
            row.method,
            *millimetres,
            *(_shown(each, "z.1f") for each in ratios),
            row.background,
        ]
    shares = [_shown(value, ".1%") for value in (row.best_fit, row.searched_again)]
    return [row.method, *millimetres, _shown(row.sdr_db, "z.1f"), *shares]


def _tables(rows: list[Row]) -> list[str]:
    """Return the lines for the rows of one frequency, source count and SNR."""
    # A method's further models are named "method:model", and are shown right under it.
    methods = [row.method for row in rows]

    def place(row: Row) -> int:
        method = row.method.partition(":")[0]
        return methods.index(method if method in methods else row.method)

    located = sorted((row for row in rows if row.rmse_m is not None), key=place)
    header = _HEADER if rows[0].t60_s is None else _ROOM_HEADER
    tables = [
        (header, [_cells(row) for row in located]),
        (
            ["method", "in angle (°)", "in range (mm)"],
            [
                [
                    row.method,
                    _shown(row.angle_error_deg, ".2f"),
                    _shown(row.range_error_m, ".1f", 1e3),
                ]
                for row in located
                if row.angle_error_deg is not None
            ],
        ),
        (
            ["separator", "its fields' SDR at the microphones (dB)"],
            [[row.method, _shown(row.field_sdr_db, "z.1f")] for row in rows if row.rmse_m is None],
        ),
    ]
    counts = [
        f"With no count given, {row.method} finds the right one in {row.count_right:.0%}."
        for row in located
        if row.count_right is not None
    ]
    return ["\n\n".join(columns(names, cells) for names, cells in tables if cells), *counts]


def _of_scenes(study: Study) -> list[str]:
    """Return the sentences that say which scenes the figures are from."""
    setup = study.cases[0].setup
    conditions = study.conditions
    data = conditions.data
    where = f"at {len(setup.microphones)} microphones, in the {setup.region}"
    if data is None:
        lines = [f"Means over {conditions.scenes} scenes (seed {conditions.seed}) {where}."]
    else:
        kind = "simulated" if data.made else "stored"
        lines = [
            f"Means over {conditions.scenes} {kind} scenes of {data.name} {where}.",
            "In the SNR, the noise is all that the sources' own fields do not explain.",
        ]
        if conditions.is_held_out:
            lines.append(
                "The scenes are from the last tenth, which your models have not learned from."
            )
        if data.surroundings:
            lines.append(f"The scenes are in {data.surroundings}, of which no method is told.")
    if described := str(conditions.imperfections):
        lines.append(f"Each scene has {described}.")
    if not setup.propagation.is_default:
        lines.append(
            "The sources are at places of the table that neither training nor the fit saw."
        )
    if conditions.t60 is not None:
        lines.append(
            f"Each scene is in a room of its own with a T60 of {conditions.t60:g} s. With the "
            "diffuse background, the whole field includes the reverberant part."
        )
    return lines


def _of_figures(study: Study, rows: list[Row]) -> list[str]:
    """Return the sentences that explain the figures, and name the models."""
    counting = [row for row in rows if row.count_right is not None]
    lines = []
    if any(not row.model for row in counting) and study.conditions.scenes > COUNTED:
        lines.append(f"The fit's count is tried on the first {COUNTED} scenes of every thousand.")
    if any(row.model for row in counting):
        lines.append(
            "The errors are with the count given: a model that counts gives its likeliest."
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
    return lines + [f"Left out {reason}" for reason in study.left_out]


def text(study: Study, rows: list[Row]) -> str:
    """Return a table for each frequency, source count and SNR, and then what they rest on."""
    lines = []
    groups = groupby(rows, lambda row: (row.frequency_hz, row.sources, row.snr_db))
    for (hertz, count, snr_db), group in groups:
        title = f"{hertz:g} Hz, {count} source{'s' * (count > 1)}, SNR {snr_db:g} dB"
        lines += [title, *_tables(list(group)), ""]
    return "\n".join([*lines, *_of_scenes(study), *_of_figures(study, rows), ""])


def document(study: Study, rows: list[Row]) -> dict[str, Any]:
    """Return the JSON form."""
    data = study.conditions.data
    return {
        "format_version": FORMAT_VERSION,
        "scenes": study.conditions.scenes,
        "seed": study.conditions.seed,
        "rows": [asdict(row) for row in rows],
        "left_out": study.left_out,
        "notes": study.remarks,
        "data": None if data is None else data.name,
    }


def write_rows(path: Path, rows: list[Row]) -> None:
    """Write the rows as CSV, with the JSON keys as columns."""

    def versioned(cells: Sequence[Any], version: Any) -> list[Any]:
        return [*cells[:_FIRST_COLUMNS], version, *cells[_FIRST_COLUMNS:]]

    header = versioned([field.name for field in fields(Row)], "format_version")
    write_csv(path, header, (versioned(astuple(row), FORMAT_VERSION) for row in rows))
