"""One scene's result for the terminal: the sources, then any warnings, then the details.

Start with ``table``, at the end. This file makes the columns, and ``prose.py`` the sentences.

A result is a *machine's* if ``ranking.is_ranked`` says so, and its direct sources are then its
*parts*. An *error* is one standard deviation. In shapes, S counts sources.
"""

from collections.abc import Iterable

import numpy as np

from sfd_keras.acoustics.units import MS_PER_S
from sfd_keras.output import prose, ranking
from sfd_keras.output.layout import Columns, layout
from sfd_keras.pipeline.result import Result

#: A machine's ranking has these columns, in a table of its own.
_RANKING_COLUMNS = ("dB(A)", "share", "power dB(A)", "level (dB)", "active (s)", "reflection of")
#: A position in m has at most this many decimals.
_MAX_POSITION_DECIMALS = 5
#: An angle in degrees has at most this many decimals.
_MAX_ANGLE_DECIMALS = 2
#: Within those limits, there are enough decimals for the smallest error to be at least this many
#: units of the last decimal.
_MIN_ERROR_IN_LAST_DECIMAL = 1.5
#: The tolerance on the z component of a line array's unit direction, for it to count as horizontal.
_MAX_HORIZONTAL_TILT = 0.01
#: A phase is rounded to one of these steps in degrees. With a larger error it is unknown.
_PHASE_STEPS_DEG = (0.1, 1, 2, 5, 10, 30)


def _decimals_for(errors: np.ndarray, max_decimals: int) -> int:
    """Return the decimals, up to ``max_decimals``, that show the smallest error other than zero."""
    smallest = min(errors[errors > 0], default=1.0)
    needed = np.ceil(-np.log10(smallest / _MIN_ERROR_IN_LAST_DECIMAL))
    return int(np.clip(needed, 0, max_decimals))


def _with_errors(values: np.ndarray, errors: np.ndarray, decimals: int) -> list[str]:
    """Return cells such as "0.31 ± 0.02". An error that is not zero is never shown as zero."""
    last_decimal = 10.0**-decimals
    shown_errors = np.where(errors > 0, np.maximum(errors, last_decimal), 0)
    return [
        f"{value:z.{decimals}f} ± {error:.{decimals}f}"
        for value, error in zip(values, shown_errors, strict=True)
    ]


def _blank_where_nan(values: np.ndarray) -> list[str]:
    """Return cells with two decimals for (S,) values, and a blank one for each NaN."""
    return ["" if np.isnan(value) else f"{value:.2f}" for value in values]


def _blank_for_reflections(result: Result, texts: list[str]) -> list[str]:
    """Return one text for each source, with those of the reflections made blank."""
    pairs = zip(texts, result._is_direct, strict=True)
    return [text if is_direct else "" for text, is_direct in pairs]


def _position_columns(result: Result) -> Columns:
    """Return the columns of x, y and z, all with the same number of decimals."""
    std = result.position_std
    decimals = _decimals_for(std, _MAX_POSITION_DECIMALS)
    return {
        f"{name} (m)": _with_errors(result.positions[:, axis], std[:, axis], decimals)
        for axis, name in enumerate("xyz")
    }


def _direction_columns(result: Result) -> Columns:
    """Return the columns of the azimuth, the elevation and the range."""
    azimuth_std, elevation_std = result.direction_std_deg.T

    # Round before wrapping, so that no azimuth is shown as 360°.
    decimals = _decimals_for(azimuth_std, _MAX_ANGLE_DECIMALS)
    azimuths = result.azimuth_deg.round(decimals) % 360
    columns = {"azimuth (deg)": _with_errors(azimuths, azimuth_std, decimals)}

    # A horizontal line array cannot determine an elevation.
    site = result._site
    if not site.has_ring_ambiguity or abs(site.array.axes[0, 2]) > _MAX_HORIZONTAL_TILT:
        decimals = _decimals_for(elevation_std, _MAX_ANGLE_DECIMALS)
        columns["elevation (deg)"] = _with_errors(result.elevation_deg, elevation_std, decimals)

    columns["range (m)"] = [
        "undetermined" if np.isnan(distance) else f"{distance:.3g}" for distance in result.range_m
    ]
    return columns


def _level_columns(result: Result, is_ranked: bool, is_weighted: bool) -> Columns:
    """Return the column of the level, and any of the A-weighted level, share and power."""
    # In reverberation a level is rough, and so it has no decimal.
    decimals = 1 if result.direct_to_reverberant_db is None else 0
    columns = {"level (dB)": [f"{level:z.{decimals}f}" for level in result.levels_db]}
    if is_ranked or is_weighted:
        columns["dB(A)"] = [f"{level:z.1f}" for level in result.level_dba]
        shares = [f"{share:.0%}" for share in result.share]
        columns["share"] = _blank_for_reflections(result, shares)
    if is_ranked:
        powers = [ranking.power_text(power) for power in result.sound_power_dba]
        columns["power dB(A)"] = _blank_for_reflections(result, powers)
    return columns


def _phase_text(amplitude: complex, std_deg: float) -> str:
    """Return an amplitude's phase in degrees, rounded to a step that is no finer than its error."""
    step = next((step for step in _PHASE_STEPS_DEG if step >= std_deg), None)
    if step is None:
        return "unknown"
    phase = round(np.angle(amplitude, deg=True) / step) * step
    decimals = 1 if step < 1 else 0
    return f"{phase:z.{decimals}f}"


def activity_text(turns: np.ndarray) -> str:
    """Return when a source sounds, such as "0.2 to 1.8", or for how long, as in "3.1 in 4 turns".

    Args:
        turns: The start and the end of each stretch in which it sounds, (turns, 2) in seconds.
    """
    if len(turns) != 1:
        seconds = np.ptp(turns, axis=1).sum()
        return f"{seconds:.1f} in {len(turns)} turns"
    start, end = turns[0]
    return f"{start:.1f} to {end:.1f}"


def _optional_columns(result: Result, is_ranked: bool) -> Columns:
    """Return those columns that only some methods or some kinds of data can fill."""
    columns = {}

    # These say what kind of source each is.
    if np.isfinite(result.extent_m).any():
        columns["extent (m)"] = _blank_where_nan(result.extent_m)
    if result.order.any():
        columns["order"] = [str(order) for order in result.order]
        if not is_ranked:
            columns["power (dB)"] = [ranking.power_text(power) for power in result.sound_power_db]
    if result.presence is not None:
        columns["presence"] = _blank_where_nan(result.presence)

    # These say when each source is active, and how it is related to the others.
    if result._turns is not None:
        columns["active (s)"] = [
            "steady" if is_steady else activity_text(turns)
            for turns, is_steady in zip(result._turns, result._is_steady, strict=True)
        ]
    if result.delay_s is not None:
        columns["delay (ms)"] = [f"{MS_PER_S * delay:.2f}" for delay in result.delay_s]
    if result.has_phase:
        columns["phase (deg)"] = list(map(_phase_text, result.amplitudes, result._phase_std_deg))
    if result.reflection_of and any(result.reflection_of):
        columns["reflection of"] = [str(parent or "") for parent in result.reflection_of]
    return columns


def cells(result: Result, is_weighted: bool = False) -> Columns:
    """Return the table of the sources, by column. It is empty if there is no source.

    Args:
        result: One scene's sources. A machine's sources are sorted by their level in dB(A).
        is_weighted: Whether to give the level in dB(A) and the share for any result. A machine's
            table always has them.
    """
    if not result.positions.size:
        return {}
    columns = {"source": [str(index + 1) for index in range(len(result.positions))]}

    # Coordinates would mislead if a range is undetermined, or the angle about a line array.
    if np.isnan(result.range_m).any() or result._site.has_ring_ambiguity:
        columns |= _direction_columns(result)
    else:
        columns |= _position_columns(result)

    is_ranked = ranking.is_ranked(result)
    columns |= _level_columns(result, is_ranked, is_weighted)
    columns |= _optional_columns(result, is_ranked)
    if not is_ranked:
        return columns

    # A machine's loudest part comes first, and the reflections come last.
    rows = [*ranking.ranks(result), *np.flatnonzero(~result._is_direct)]
    return {heading: [column[row] for row in rows] for heading, column in columns.items()}


def _machine_tables(result: Result) -> tuple[Columns, Columns]:
    """Return a machine's ranking with a row for the total, and the table of its parts' places."""
    columns = cells(result)
    total_row = {
        "source": "total",
        "dB(A)": f"{result.total_dba:z.1f}",
        "power dB(A)": ranking.power_text(ranking.total_power_dba(result)),
    }
    headings = ["source", *(name for name in _RANKING_COLUMNS if name in columns)]
    ranking_table = {name: [*columns[name], total_row.get(name, "")] for name in headings}
    place_table = {name: column for name, column in columns.items() if name not in _RANKING_COLUMNS}
    return ranking_table, place_table


def band_cells(result: Result) -> Columns:
    """Return the third octaves' levels in dB, and the share that no source explains, by column.

    A "-" marks a source with no level to show, and a "?" a band where the sources are inseparable.

    Args:
        result: One scene's sources. Each direct one gets a row, in the order of their ranks.
    """
    ranked = ranking.ranks(result)
    levels = ranking.shown_bands_db(result)[ranked]
    columns = {"dB at Hz": [*(f"source {index + 1}" for index in ranked), "unexplained"]}
    for band in ranking.heard_bands(result):
        # A band is "shared" if its sound could be divided among the sources.
        blank = "-" if result._bands.are_shared[band] else "?"
        level_cells = [blank if np.isnan(level) else f"{level:z.0f}" for level in levels[:, band]]
        heading = ranking.band_name(result.third_octaves_hz[band])
        columns[heading] = [*level_cells, f"{result.third_octaves_unexplained[band]:.0%}"]
    return columns


def table(
    result: Result, notes: Iterable[str] = (), held_out: bool = False, is_verbose: bool = False
) -> str:
    """Return the whole text that the terminal shows of a result.

    Args:
        result: One scene's sources.
        notes: The notes that were made while the recording was read.
        held_out: Whether to give the held-out SDR: how well the field predicts omitted microphones.
        is_verbose: Whether to add the levels in dB(A), the third octaves and all the details.
    """
    # A machine's sources take two tables, and any others take one.
    is_ranked = ranking.is_ranked(result)
    tables: list[Columns | str]
    if is_ranked:
        ranking_table, place_table = _machine_tables(result)
        tables = [ranking_table, ranking.POWER_ASSUMES, place_table]
    else:
        tables = [cells(result, is_weighted=is_verbose)]

    # The third octaves follow for a machine, and for any other spectrum on request.
    has_bands = result.positions.size and len(result.third_octaves_hz) > 1
    if is_ranked or (is_verbose and has_bands):
        tables += [band_cells(result), *prose.unshared_line(result)]

    if is_verbose:
        remarks = [prose.held_out_line(result)] if held_out else []
        remarks += prose.details(result, notes)
    else:
        remarks = prose.assumptions(result, notes, held_out)
    return layout(prose.headline(result), tables, result.warnings, remarks)
