"""What a machine's report and a comparison of takes show, as plain data for their scripts."""

from typing import Any

import numpy as np

from sfd_keras.common.text import printable
from sfd_keras.output import maps, origins, ranking, table, views
from sfd_keras.output.comparison import UNLISTED, Part
from sfd_keras.output.photo import Photo
from sfd_keras.output.takes import TakeSummaries
from sfd_keras.pipeline.history import history_of
from sfd_keras.pipeline.result import Result

#: The spectra reach so many dB under their peak, and the levels against time so many.
_SPECTRUM_RANGE_DB, _HISTORY_RANGE_DB = 45, 40


def _levels(levels: np.ndarray, lowest: float = -np.inf) -> Any:
    """Return levels to a tenth of a dB as lists, with None for NaN and any under the ``lowest``."""
    return np.where(levels >= lowest, levels.round(1), np.array(None)).tolist()


def _rows(columns: table.Columns) -> list[Any]:
    """Return a table's header and its rows."""
    return [list(columns), list(zip(*columns.values(), strict=True))]


def _map(name: str, own: maps.Map, unit: str, hint: str) -> dict[str, Any]:
    span = own.lowest, own.highest
    return {"name": name, "levels": _levels(own.levels), "span": span, "unit": unit, "hint": hint}


def _maps(result: Result, plane: maps.Plane, bands: np.ndarray) -> list[dict[str, Any]]:
    """Return the sources' map if there are any, and then each band's."""
    hint = "Each source that was found is a spot of its own size and level."
    whole = _map("all, A-weighted", maps.source_map(result, plane), "dB(A) at 1 m", hint)
    hint = "This is a beamformer's map, with its blur and its side lobes."
    by_band = [
        _map(f"{hertz:g} Hz", maps.band_map(result, plane, band), "dB at 1 m", hint)
        for band, hertz in zip(bands.tolist(), result.third_octaves_hz[bands], strict=True)
    ]
    return [whole, *by_band] if result.positions.size or not by_band else by_band


def of_report(result: Result, photo: Photo | None) -> dict[str, Any]:
    """Return a machine's ranking, spectra and maps."""
    plane = maps.Plane.of(result, photo)
    history = history_of(result)
    history = history if history and history.changes.any() else None
    bands = ranking.heard_bands(result)
    spectra = ranking.shown_bands_db(result)[:, bands]
    faintest = np.nanmax([-np.inf, *spectra.ravel()]) - _SPECTRUM_RANGE_DB

    # A part outside the map has no place, and a level that is not shown is None.
    parts = [
        {
            "label": str(index + 1),
            "colour": views.colour(index),
            "level": float(result.level_dba[index]),
            "text": ranking.caption(result, index),
            "place": plane.places(result)[index].tolist() if plane.shows(result)[index] else None,
            "spectrum": _levels(spectra[index], faintest),
            "history": history
            and _levels(history.levels_dba[index], history.levels_dba.max() - _HISTORY_RANGE_DB),
        }
        for index in ranking.ranks(result).tolist()
    ]
    return {
        "ranking": parts,
        "total": ranking.total_caption(result) if parts else "",
        "assumed": f"{ranking.POWER_ASSUMES} Assumed: {result.propagation}.",
        "origins": origins.lines(result),
        "bands": result.third_octaves_hz[bands].tolist(),
        "table": _rows(table.band_cells(result) if parts else {}),
        "unshared": " ".join(table.unshared_line(result)),
        "history": history and history.times_s.round(3).tolist(),
        "axes": ["xyz"[axis] for axis in plane.axes],
        "area": plane.area.tolist(),
        "plane": plane.caption(result),
        "photo": photo and photo.as_address(),
        "heat": maps.HEAT,
        "maps": _maps(result, plane, bands),
    }


def _compared(part: Part, hertz: np.ndarray, faintest: float, takes: int) -> dict[str, Any]:
    """Return one part's readings in so many takes, at (N,) bands in Hz and down to a level."""
    change = part.change_db(takes)
    readings = [
        {
            "take": take,
            "level": own.level_dba,
            "text": f"{own} dB(A)",
            "spectrum": _levels(np.array([own.bands_db.get(f, np.nan) for f in hertz]), faintest),
        }
        for take, own in part.readings.items()
    ]
    return {"change": "" if change is None else f"{change:+z.1f} dB", "readings": readings}


def of_takes(takes: TakeSummaries) -> dict[str, Any]:
    """Return the page of many takes, part by part and band by band."""
    comparison = takes.comparison
    count = len(comparison.recordings)
    hertz, loudest = comparison.bands()
    parts = [
        {"label": part.title(label)} | _compared(part, hertz, loudest - _SPECTRUM_RANGE_DB, count)
        for label, part in comparison.labelled.items()
        if part.readings
    ]
    header, rows = _rows(comparison.cells())
    return {
        "title": takes.headline,
        "header": header,
        "rows": rows,
        "warnings": list(map(printable, takes.failed + takes.warnings)),
        "details": list(takes.assumed),
        "comparison": {
            "origins": takes.origin_lines,
            "takes": [
                {"name": name, "colour": views.colour(take)}
                for take, name in enumerate(comparison.names)
            ],
            "bands": hertz.tolist(),
            "faintest": loudest - _SPECTRUM_RANGE_DB,
            "parts": parts,
            "unlisted": UNLISTED if comparison.has_unlisted else "",
        },
    }
