"""A machine's report on one A4 page: the ranking, spectra, maps, and any changing levels."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colors
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure

from sfd_keras.output import maps, origins, ranking, views
from sfd_keras.output.photo import Photo
from sfd_keras.output.plots import marks, style
from sfd_keras.output.table import headline, unshared_line
from sfd_keras.pipeline.history import History, history_of
from sfd_keras.pipeline.result import Result

#: The spectra reach so many dB under their peak, and the levels against time so many.
_SPECTRUM_RANGE_DB, _HISTORY_RANGE_DB = 45, 40
#: So many bands have a map, of those at which the array is at least so many radians wide.
_BAND_MAPS, _RESOLVING = 3, 12
#: The rows' heights, as shares of each other. The ranking grows by so much with each part.
_RANKING_HEIGHT, _EACH_PART, _SPECTRA_HEIGHT, _HISTORY_HEIGHT = 0.3, 0.17, 1.5, 0.7
_MAP_HEIGHT, _BAND_MAP_HEIGHT = 3.6, 1.1
#: The maps are so many times as wide as they are high, and so fill the sheet's width.
_ASPECT = 2.4
#: A map covers at most this share of a photograph, and fades in over this share of its colours.
_COVER, _FADING = 0.75, 0.25
#: The ranking's axis is so many times as long as its longest bar, which leaves room for captions.
_WITH_CAPTIONS = 1.8
#: A band's grey bar is this share of its frequency wide.
_BAR_WIDTH = 0.15
#: A colour scale's left edge, bottom, width and height, as shares of its map's.
_KEY_BOX = (1.02, 0, 0.03, 1)
#: The lines of a level that changes, and of a steady one, are so many points wide.
_CHANGING_LINE, _STEADY_LINE = 1.6, 0.7
_HEAT = colors.LinearSegmentedColormap.from_list("heat", maps.HEAT)


def _ranking(panel: Any, result: Result) -> None:
    order = ranking.ranks(result)
    levels = result.level_dba[order]
    start = 5 * np.floor(levels.min() / 5 - 1)
    shades = [views.colour(index) for index in order]
    bars = panel.barh(range(len(order)), levels - start, left=start, color=shades)
    panel.bar_label(bars, [ranking.caption(result, index) for index in order], padding=3)
    panel.set_yticks(range(len(order)), [f"source {index + 1}" for index in order])
    panel.set_xlim(start, start + _WITH_CAPTIONS * (levels.max() - start))
    panel.invert_yaxis()
    panel.set(xlabel=f"dB(A) at 1 m. {ranking.total_caption(result)}", title="Ranking")


def _spectra(panel: Any, result: Result) -> None:
    bands = ranking.heard_bands(result)
    hertz = result.third_octaves_hz[bands]
    levels = ranking.shown_bands_db(result)[:, bands]
    for index in ranking.ranks(result):
        shade = views.colour(index)
        panel.plot(hertz, levels[index], ".-", color=shade)
        if not np.isnan(levels[index]).all():
            peak = np.nanargmax(levels[index])
            label = {"color": shade, "ha": "center", "weight": "bold"}
            panel.text(hertz[peak], levels[index, peak] + 1, index + 1, **label)
    top = np.nanmax([*levels.ravel(), result.levels_db.max() - _SPECTRUM_RANGE_DB])
    style.band_axis(panel, hertz)
    panel.set(ylim=(top - _SPECTRUM_RANGE_DB, top + 6), ylabel="level at 1 m (dB)")
    panel.set_title("Spectra, unweighted")

    # Grey bars along the bottom show what no source explains.
    rest = panel.twinx()
    percent = 100 * result.third_octaves_unexplained[bands]
    rest.bar(hertz, percent, _BAR_WIDTH * hertz, color="lightgrey")
    panel.set_zorder(rest.get_zorder() + 1)
    panel.patch.set_visible(False)
    rest.set(ylim=(0, 250), yticks=(0, 50, 100))
    rest.set_ylabel("unexplained (%)", color="0.45", loc="bottom")


def _map(panel: Any, result: Result, plane: maps.Plane, photo: Photo | None, own: maps.Map) -> None:
    scale = colors.Normalize(own.lowest, own.highest)
    shades = _HEAT(scale(own.levels))
    shades[..., 3] = np.clip(scale(own.levels) / _FADING, 0, _COVER if photo else 1)
    edges = plane.area.ravel()
    if photo:
        panel.imshow(photo.pixels, extent=edges)
    panel.imshow(shades, extent=edges, interpolation="bilinear")
    key = panel.figure.colorbar(ScalarMappable(scale, _HEAT), panel.inset_axes(_KEY_BOX))
    key.set_ticks(np.linspace(own.lowest, own.highest, 3).round())
    panel.set(xlim=edges[:2], ylim=edges[2:])

    shown = np.flatnonzero(plane.shows(result))
    labels = views.labels(result, "{} = {}′")
    marks.sources(panel, plane.places(result)[shown], [labels[index] for index in shown])


def _mapped_bands(result: Result) -> list[int]:
    """Return the indices of the sources' loudest bands, of those that the array resolves."""
    radians = result._site.wavenumbers(result.third_octaves_hz) * result._site.array.aperture
    resolved = np.flatnonzero(radians >= _RESOLVING)
    if not resolved.size:
        return []
    peaks = ranking.weighted_bands(result)[ranking.ranks(result)][:, resolved].argmax(axis=1)
    others = np.linspace(0, len(resolved) - 1, _BAND_MAPS + 2).astype(int)
    return sorted(list(dict.fromkeys(resolved[[*peaks, *others]].tolist()))[:_BAND_MAPS])


def _history(panel: Any, result: Result, history: History) -> None:
    for index in ranking.ranks(result):
        width = _CHANGING_LINE if history.changes[index] else _STEADY_LINE
        shade = views.colour(index)
        panel.plot(history.times_s, history.levels_dba[index], color=shade, linewidth=width)
    panel.set(xlabel="time (s)", ylabel="dB(A) at 1 m", title="Levels against time")
    levels = history.levels_dba
    panel.set_ylim(bottom=max(levels.min() - 1, levels.max() - _HISTORY_RANGE_DB))
    panel.grid()


def plot_report(result: Result, photo: Photo | None, *paths: Path) -> Figure:
    """Draw the report, and save it to each path. The maps lie over any ``photo``."""
    plane = maps.Plane.of(result, photo, _ASPECT)
    history = history_of(result)
    bands = _mapped_bands(result)
    ranking_height = _RANKING_HEIGHT + _EACH_PART * len(result.positions)
    heights = [ranking_height, _SPECTRA_HEIGHT, _MAP_HEIGHT, _BAND_MAP_HEIGHT]
    has_history = history is not None and bool(history.changes.any())
    heights += [_HISTORY_HEIGHT] * has_history

    heading = [headline(result), *origins.lines(result)]
    remarks = [ranking.POWER_ASSUMES, plane.caption(result), *unshared_line(result)]
    remarks.append(f"Assumed: {result.speed_of_sound:.4g} m/s; {result.propagation}.")
    warnings = plane.warnings(result, photo) + result.warnings
    with style.sheet(heading, remarks, warnings, *paths) as figure:
        grid = figure.add_gridspec(len(heights), _BAND_MAPS, height_ratios=heights)
        if result.positions.size:
            _ranking(figure.add_subplot(grid[0, :]), result)
            _spectra(figure.add_subplot(grid[1, :]), result)

        # The sources' map fills the page's width, and the bands' maps share it.
        panel = figure.add_subplot(grid[2, :], title="The sources, in dB(A)")
        _map(panel, result, plane, photo, maps.source_map(result, plane))
        panel.set(xlabel=f"{'xyz'[plane.axes[0]]} (m)", ylabel=f"{'xyz'[plane.axes[1]]} (m)")
        for column, band in enumerate(bands):
            title = f"Beamformer, {result.third_octaves_hz[band]:g} Hz, in dB"
            panel = figure.add_subplot(grid[3, column], title=title, xticks=[], yticks=[])
            _map(panel, result, plane, photo, maps.band_map(result, plane, band))
        if history and has_history:
            _history(figure.add_subplot(grid[-1, :]), result, history)
    return figure
