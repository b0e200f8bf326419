"""What a machine's report and a comparison of takes show, as plain data for ``report.js``.

``output/ranking.py`` explains parts and their ranks, and ``output/comparison.py`` explains takes
and readings. A level that is not shown is None, which a chart draws as a gap.

In shapes, N counts third octaves.
"""

from typing import Any

import numpy as np

from sfd_keras.common.text import printable
from sfd_keras.output import maps, origins, prose, ranking, table, views
from sfd_keras.output.comparison import UNLISTED, Part
from sfd_keras.output.layout import Columns
from sfd_keras.output.photo import Photo
from sfd_keras.output.takes import TakeSummaries
from sfd_keras.pipeline.history import History, history_of
from sfd_keras.pipeline.result import Result

#: The number of decimals in the times, in seconds, at which a part's level is charted.
_TIME_DECIMALS = 3
#: This sentence stands under the sources' map.
_SOURCE_MAP_HINT = "Each source that was found is a spot of its own size and level."
#: This sentence stands under a band's map.
_BAND_MAP_HINT = "This is a beamformer's map, with its blur and its side lobes."


def _listed_levels(levels: np.ndarray, lowest: float = -np.inf) -> Any:
    """Return levels to a tenth of a dB as lists, with None for NaN and any under the ``lowest``."""
    return np.where(levels >= lowest, levels.round(1), np.array(None)).tolist()


def _header_and_rows(columns: Columns) -> list[Any]:
    """Return a list of two things: a table's header, and its rows."""
    header = list(columns)
    rows = list(zip(*columns.values(), strict=True))
    return [header, rows]


def _map_content(name: str, level_map: maps.Map, unit: str, hint: str) -> dict[str, Any]:
    """Return one map, with its name in the menu, its colours' unit and the hint under it."""
    return {
        "name": name,
        "levels": _listed_levels(level_map.levels),
        "span": (level_map.lowest, level_map.highest),
        "unit": unit,
        "hint": hint,
    }


def _maps(result: Result, plane: maps.Plane, bands: np.ndarray) -> list[dict[str, Any]]:
    """Return the sources' map, and then a map for each of the bands with these (N,) indices."""
    band_maps = [
        _map_content(
            f"{hertz:g} Hz", maps.band_map(result, plane, band), "dB at 1 m", _BAND_MAP_HINT
        )
        for band, hertz in zip(bands.tolist(), result.third_octaves_hz[bands], strict=True)
    ]

    # Without a source, the sources' map is blank. It is then given only if there is no other map.
    if band_maps and not result.positions.size:
        return band_maps
    source_map = maps.source_map(result, plane)
    first = _map_content("all, A-weighted", source_map, "dB(A) at 1 m", _SOURCE_MAP_HINT)
    return [first, *band_maps]


def _part_history(history: History | None, index: int) -> Any:
    """Return the levels against time of the source with that index, or None without a history."""
    if history is None:
        return None
    faintest = history.levels_dba.max() - ranking.HISTORY_RANGE_DB
    return _listed_levels(history.levels_dba[index], faintest)


def _ranked_parts(
    result: Result, plane: maps.Plane, bands: np.ndarray, history: History | None
) -> list[dict[str, Any]]:
    """Return what is shown of each part, the loudest first. One outside the map has no place."""
    spectra = ranking.shown_bands_db(result)[:, bands]
    loudest = np.nanmax([-np.inf, *spectra.ravel()])
    faintest = loudest - ranking.SPECTRUM_RANGE_DB
    return [
        {
            "label": str(index + 1),
            "colour": views.colour(index),
            "level": float(result.level_dba[index]),
            "text": ranking.caption(result, index),
            "place": plane.places(result)[index].tolist() if plane.shows(result)[index] else None,
            "spectrum": _listed_levels(spectra[index], faintest),
            "history": _part_history(history, index),
        }
        for index in ranking.ranks(result).tolist()
    ]


def of_report(result: Result, photo: Photo | None) -> dict[str, Any]:
    """Return the content of a machine's report: its ranking, spectra and maps.

    Args:
        result: The machine's sources.
        photo: A photograph to lay the maps over, or None.
    """
    plane = maps.Plane.of(result, photo)
    bands = ranking.heard_bands(result)

    # The levels against time are shown only if some level changes.
    history = history_of(result)
    if history is not None and not history.changes.any():
        history = None

    parts = _ranked_parts(result, plane, bands, history)
    return {
        "ranking": parts,
        "total": ranking.total_caption(result) if parts else "",
        "assumed": f"{ranking.POWER_ASSUMES} Assumed: {result.propagation}.",
        "origins": origins.lines(result),
        "bands": result.third_octaves_hz[bands].tolist(),
        "table": _header_and_rows(table.band_cells(result) if parts else {}),
        "unshared": " ".join(prose.unshared_line(result)),
        "history": history and history.times_s.round(_TIME_DECIMALS).tolist(),
        "axes": [views.AXIS_NAMES[axis] for axis in plane.axes],
        "area": plane.area.tolist(),
        "plane": plane.caption(result),
        "photo": photo and photo.as_address(),
        "heat": maps.HEAT,
        "maps": _maps(result, plane, bands),
    }


def _compared_part(
    label: str, part: Part, hertz: np.ndarray, faintest: float, take_count: int
) -> dict[str, Any]:
    """Return one part's title, its change, and its reading in each take that has one.

    Args:
        label: What the part is called, such as "part 1" or "total".
        part: Its place and its readings.
        hertz: The bands that the spectra are given in, (N,) in Hz.
        faintest: The lowest level that a spectrum shows, in dB.
        take_count: How many takes are compared.
    """
    readings = []
    for take, reading in part.readings.items():
        spectrum = np.array([reading.bands_db.get(band, np.nan) for band in hertz])
        readings.append(
            {
                "take": take,
                "level": reading.level_dba,
                "text": f"{reading} dB(A)",
                "spectrum": _listed_levels(spectrum, faintest),
            }
        )
    change = part.change_db(take_count)
    change_text = "" if change is None else f"{change:+z.1f} dB"
    return {"label": part.title(label), "change": change_text, "readings": readings}


def of_takes(takes: TakeSummaries) -> dict[str, Any]:
    """Return the content of the page that compares many takes, part by part and band by band.

    Args:
        takes: The takes, with their parts.
    """
    # All the parts' spectra have the same bands and the same range, so that they can be compared.
    comparison = takes.comparison
    hertz, loudest = comparison.bands()
    faintest = loudest - ranking.SPECTRUM_RANGE_DB
    parts = [
        _compared_part(label, part, hertz, faintest, len(comparison.recordings))
        for label, part in comparison.labelled.items()
        if part.readings
    ]

    header, rows = _header_and_rows(comparison.cells())
    legend = [
        {"name": name, "colour": views.colour(take)} for take, name in enumerate(comparison.names)
    ]
    return {
        "title": takes.headline,
        "header": header,
        "rows": rows,
        "warnings": list(map(printable, takes.failure_lines + takes.warnings)),
        "details": list(takes.assumed),
        "comparison": {
            "origins": takes.origin_lines,
            "takes": legend,
            "bands": hertz.tolist(),
            "faintest": faintest,
            "parts": parts,
            "unlisted": UNLISTED if comparison.has_unlisted else "",
        },
    }
