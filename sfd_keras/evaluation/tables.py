"""The rows of the study of snapshots as text, JSON and CSV.

A row is one method's results at one frequency, number of sources and SNR. "The fit" is the method
``gridless``, and a *model that counts* is a network that also estimates the number of sources.
"""

from collections.abc import Sequence
from dataclasses import asdict, astuple, fields
from itertools import groupby
from pathlib import Path
from typing import Any

from sfd_keras.acoustics.units import MM_PER_M
from sfd_keras.common.files import write_csv
from sfd_keras.common.text import aligned_table
from sfd_keras.evaluation.scores import BOUND, COUNTED_SCENES
from sfd_keras.evaluation.study import Row, Study

#: The version of the study's JSON and CSV formats.
FORMAT_VERSION = 1
#: The number of CSV columns before ``format_version``. Any new column goes at the end, so that no
#: column moves.
_COLUMNS_BEFORE_VERSION = 10

#: The main table begins with these columns.
_FIRST_HEADER = ["method", "RMSE (mm)", "median (mm)"]
#: The main table's columns for scenes with no room.
_HEADER = [*_FIRST_HEADER, "SDR (dB)", "best fit", "searched again"]
#: The main table's columns for scenes in rooms.
_ROOM_HEADER = [*_FIRST_HEADER, "direct SDR (dB)", "whole SDR (dB)", "median (dB)", "background"]
#: The columns of the table that splits a flat array's errors into direction and range.
_FLAT_ARRAY_HEADER = ["method", "in angle (°)", "in range (mm)"]
#: The columns of the separators' table.
_SEPARATOR_HEADER = ["separator", "its fields' SDR at the microphones (dB)"]


def sources_text(count: int) -> str:
    """Return a number of sources as a title gives it, such as "1 source" or "2 sources".

    Args:
        count: The number of sources, at least 1.
    """
    return f"{count} sources" if count > 1 else f"{count} source"


def _cell(value: float | None, form: str, factor: float = 1) -> str:
    """Return a value times a factor in a format, or an empty cell if the value is None."""
    return "" if value is None else format(factor * value, form)


def _main_cells(row: Row) -> list[str]:
    """Return a row's cells in the main table, whose last columns differ for scenes in rooms."""
    first_cells = [
        row.method,
        _cell(row.rmse_m, ".2f", MM_PER_M),
        _cell(row.median_rmse_m, ".2f", MM_PER_M),
        _cell(row.sdr_db, "z.1f"),
    ]
    if row.t60_s is None:
        return [*first_cells, _cell(row.best_fit, ".1%"), _cell(row.searched_again, ".1%")]
    whole_sdr = _cell(row.whole_sdr_db, "z.1f")
    median_whole_sdr = _cell(row.median_whole_sdr_db, "z.1f")
    return [*first_cells, whole_sdr, median_whole_sdr, row.background]


def _flat_array_cells(row: Row) -> list[str]:
    """Return a row's cells in the table of errors in direction and range."""
    angle_error = _cell(row.angle_error_deg, ".2f")
    range_error = _cell(row.range_error_m, ".1f", MM_PER_M)
    return [row.method, angle_error, range_error]


def _separator_cells(row: Row) -> list[str]:
    """Return a separator's cells in its table."""
    return [row.method, _cell(row.field_sdr_db, "z.1f")]


def _located_rows(rows: list[Row]) -> list[Row]:
    """Return the rows that have positions, with a method's further models right under it."""
    names = [row.method for row in rows]

    def rank(row: Row) -> int:
        # A further model's row is named "method:model", and ranks with that method.
        method, _, _ = row.method.partition(":")
        return names.index(method if method in names else row.method)

    return sorted((row for row in rows if row.rmse_m is not None), key=rank)


def _trial_lines(rows: list[Row]) -> list[str]:
    """Return the lines for the rows of one frequency, number of sources and SNR."""
    located_rows = _located_rows(rows)
    flat_array_rows = [row for row in located_rows if row.angle_error_deg is not None]
    separator_rows = [row for row in rows if row.rmse_m is None]

    # There are up to three tables, and one with no rows is left out.
    tables = []
    if located_rows:
        header = _HEADER if rows[0].t60_s is None else _ROOM_HEADER
        tables.append(aligned_table(header, [_main_cells(row) for row in located_rows]))
    if flat_array_rows:
        cells = [_flat_array_cells(row) for row in flat_array_rows]
        tables.append(aligned_table(_FLAT_ARRAY_HEADER, cells))
    if separator_rows:
        cells = [_separator_cells(row) for row in separator_rows]
        tables.append(aligned_table(_SEPARATOR_HEADER, cells))

    count_lines = [
        f"With no count given, {row.method} finds the right one in {row.count_right:.0%}."
        for row in located_rows
        if row.count_right is not None
    ]
    return ["\n\n".join(tables), *count_lines]


def _notes_on_scenes(study: Study) -> list[str]:
    """Return the sentences that say which scenes the results are from."""
    setup = study.cases[0].setup
    conditions = study.conditions
    data = conditions.data

    # The scenes are either fresh, or a data set's.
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

    # Each departure from monopoles in a free field at a perfect array gets a sentence.
    imperfections = str(conditions.imperfections)
    if imperfections:
        lines.append(f"Each scene has {imperfections}.")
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


def _notes_on_statistics(study: Study, rows: list[Row]) -> list[str]:
    """Return the sentences that explain the statistics, and name the models."""
    # A row with a count is either the fit's, which has no model, or that of a model that counts.
    counting_rows = [row for row in rows if row.count_right is not None]
    has_counting_fit = any(not row.model for row in counting_rows)
    has_counting_model = any(row.model for row in counting_rows)
    lines = []
    if has_counting_fit and study.conditions.scenes > COUNTED_SCENES:
        lines.append(
            f"The fit's count is tried on the first {COUNTED_SCENES} scenes of every thousand."
        )
    if has_counting_model:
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

    # The last lines say what took part, and what could not.
    models = dict.fromkeys(row.model for row in rows if row.model)
    if models:
        lines.append(f"Models: {', '.join(models)}")
    lines += [f"Note: {remark}." for remark in study.remarks]
    lines += [f"Left out {reason}" for reason in study.left_out]
    return lines


def text(study: Study, rows: list[Row]) -> str:
    """Return the tables for each frequency, number of sources and SNR, and then notes on them.

    Args:
        study: The study that was run.
        rows: What its ``run`` returned, in that order.
    """
    lines = []
    rows_by_trial = groupby(rows, lambda row: (row.frequency_hz, row.sources, row.snr_db))
    for (hertz, count, snr_db), trial_rows in rows_by_trial:
        title = f"{hertz:g} Hz, {sources_text(count)}, SNR {snr_db:g} dB"
        lines += [title, *_trial_lines(list(trial_rows)), ""]
    return "\n".join([*lines, *_notes_on_scenes(study), *_notes_on_statistics(study, rows), ""])


def document(study: Study, rows: list[Row]) -> dict[str, Any]:
    """Return a study's result in the form that ``--json`` prints.

    Args:
        study: The study that was run.
        rows: What its ``run`` returned.
    """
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


def _with_version(cells: Sequence[Any], version: Any) -> list[Any]:
    """Return a CSV line's cells with one more in the column of the format's version."""
    return [*cells[:_COLUMNS_BEFORE_VERSION], version, *cells[_COLUMNS_BEFORE_VERSION:]]


def write_rows(path: Path, rows: list[Row]) -> None:
    """Write a study's rows as CSV, with the JSON keys and ``format_version`` as columns.

    Args:
        path: The file to write.
        rows: What the study's ``run`` returned.
    """
    header = _with_version([field.name for field in fields(Row)], "format_version")
    lines = (_with_version(astuple(row), FORMAT_VERSION) for row in rows)
    write_csv(path, header, lines)
