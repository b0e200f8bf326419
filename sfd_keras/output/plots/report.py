"""A machine's report on one A4 page: the ranking, spectra, maps, and any changing levels.

``output/ranking.py`` explains parts and their ranks, and ``output/maps.py`` works out the maps.
"""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colors
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure

from sfd_keras.output import maps, origins, ranking, views
from sfd_keras.output.photo import Photo
from sfd_keras.output.plots import marks, style
from sfd_keras.output.prose import headline, unshared_line
from sfd_keras.pipeline.history import History, history_of
from sfd_keras.pipeline.result import Result

#: The height of the ranking's row without any source. All the rows' heights are relative.
_RANKING_HEIGHT = 0.3
#: Each source adds this much to that height.
_HEIGHT_PER_SOURCE = 0.17
#: The height of the spectra's row.
_SPECTRA_HEIGHT = 1.5
#: The height of the row of the sources' map.
_MAP_HEIGHT = 3.6
#: The height of the row of the bands' maps.
_BAND_MAP_HEIGHT = 1.1
#: The height of the row of the levels against time.
_HISTORY_HEIGHT = 0.7

#: The ranking's axis is this many times as long as its longest bar, which leaves room for captions.
_ROOM_FOR_CAPTIONS = 1.8
#: The spectra's axis reaches this many dB over their peak.
_SPECTRUM_HEADROOM_DB = 6
#: A spectrum's number stands this many dB over its peak.
_NUMBER_OVER_PEAK_DB = 1
#: A band's grey bar is this share of its frequency wide.
_GREY_BAR_WIDTH = 0.15
#: The grey bars' axis ends at this many percent, which keeps them in the lower part of the panel.
_GREY_AXIS_TOP = 250
#: The line of a level that changes is this many points wide.
_CHANGING_LINE = 1.6
#: The line of a steady level is this many points wide.
_STEADY_LINE = 0.7

#: At most this many bands have a map.
_BAND_MAPS = 3
#: The threshold on the wavenumber times the aperture, from which a band is resolved well enough to
#: be mapped. It amounts to an aperture of about two wavelengths.
_RESOLVING_RADIANS = 12
#: A map's width over its height, with which it fills the sheet's width.
_ASPECT = 2.4
#: Over a photograph, a map's opacity is at most this.
_OPACITY_OVER_PHOTO = 0.75
#: A map's opacity rises from 0 to 1 over this share of its colour range, from the faint end.
_FADING = 0.25
#: A colour bar's left edge, bottom, width and height, as shares of its map's.
_COLOUR_BAR_BOX = (1.02, 0, 0.03, 1)
#: A colour bar has this many ticks: at its ends and in its middle.
_COLOUR_BAR_TICKS = 3
#: The maps' colours, from faint to loud.
_HEAT = colors.LinearSegmentedColormap.from_list("heat", maps.HEAT)


def _draw_ranking(panel: Any, result: Result) -> None:
    """Draw a bar and a caption for each part, the loudest on top."""
    parts = ranking.ranks(result)
    levels = result.level_dba[parts]
    start = style.bar_start(levels.min())
    colours = [views.colour(index) for index in parts]
    bars = panel.barh(range(len(parts)), levels - start, left=start, color=colours)
    panel.bar_label(bars, [ranking.caption(result, index) for index in parts], padding=3)
    panel.set_yticks(range(len(parts)), [f"source {index + 1}" for index in parts])
    panel.set_xlim(start, start + _ROOM_FOR_CAPTIONS * (levels.max() - start))
    panel.invert_yaxis()
    panel.set(xlabel=f"dB(A) at 1 m. {ranking.total_caption(result)}", title="Ranking")


def _draw_unexplained(panel: Any, hertz: np.ndarray, shares: np.ndarray) -> None:
    """Draw grey bars behind a panel's spectra, for each band's share that no source explains."""
    bar_panel = panel.twinx()
    bar_panel.bar(hertz, 100 * shares, _GREY_BAR_WIDTH * hertz, color="lightgrey")

    # The spectra come to the front, and lose the background that would hide the bars.
    panel.set_zorder(bar_panel.get_zorder() + 1)
    panel.patch.set_visible(False)
    bar_panel.set(ylim=(0, _GREY_AXIS_TOP), yticks=(0, 50, 100))
    bar_panel.set_ylabel("unexplained (%)", color="0.45", loc="bottom")


def _draw_spectra(panel: Any, result: Result) -> None:
    """Draw each part's third octaves, with its number over its peak."""
    bands = ranking.heard_bands(result)
    hertz = result.third_octaves_hz[bands]
    levels = ranking.shown_bands_db(result)[:, bands]
    for index in ranking.ranks(result):
        colour = views.colour(index)
        panel.plot(hertz, levels[index], ".-", color=colour)
        if not np.isnan(levels[index]).all():
            peak = np.nanargmax(levels[index])
            y = levels[index, peak] + _NUMBER_OVER_PEAK_DB
            panel.text(hertz[peak], y, index + 1, color=colour, ha="center", weight="bold")

    # If no band has a level, the loudest source's overall level sets the axis.
    lowest_top = result.levels_db.max() - ranking.SPECTRUM_RANGE_DB
    top = np.nanmax([*levels.ravel(), lowest_top])
    style.band_axis(panel, hertz)
    limits = (top - ranking.SPECTRUM_RANGE_DB, top + _SPECTRUM_HEADROOM_DB)
    panel.set(ylim=limits, ylabel="level at 1 m (dB)")
    panel.set_title("Spectra, unweighted")
    _draw_unexplained(panel, hertz, result.third_octaves_unexplained[bands])


def _draw_map(
    panel: Any, result: Result, plane: maps.Plane, photo: Photo | None, level_map: maps.Map
) -> None:
    """Draw one map over any photograph, with its colour bar and a cross for each source."""
    # The faintest levels are transparent, so that a photograph shows through them.
    scale = colors.Normalize(level_map.lowest, level_map.highest)
    loudness = scale(level_map.levels)
    rgba = _HEAT(loudness)
    max_opacity = _OPACITY_OVER_PHOTO if photo else 1
    rgba[..., 3] = np.clip(loudness / _FADING, 0, max_opacity)

    edges = plane.area.ravel()
    if photo:
        panel.imshow(photo.pixels, extent=edges)
    panel.imshow(rgba, extent=edges, interpolation="bilinear")
    strip = panel.inset_axes(_COLOUR_BAR_BOX)
    colour_bar = panel.figure.colorbar(ScalarMappable(scale, _HEAT), strip)
    ticks = np.linspace(level_map.lowest, level_map.highest, _COLOUR_BAR_TICKS)
    colour_bar.set_ticks(ticks.round())
    panel.set(xlim=edges[:2], ylim=edges[2:])

    # A source outside the area gets no cross.
    shown = np.flatnonzero(plane.shows(result))
    labels = views.labels(result, marks.REFLECTION_LABEL)
    marks.sources(panel, plane.places(result)[shown], [labels[index] for index in shown])


def _mapped_bands(result: Result) -> list[int]:
    """Return the ascending indices of the third octaves that get a map."""
    radians = result._site.wavenumbers(result.third_octaves_hz) * result._site.array.aperture
    resolved = np.flatnonzero(radians >= _RESOLVING_RADIANS)
    if not resolved.size:
        return []

    # Of the bands that the array resolves, each part's loudest comes first, in the order of rank.
    levels_dba = ranking.weighted_bands(result)[ranking.ranks(result)][:, resolved]
    loudest = levels_dba.argmax(axis=1)

    # Any room that is left is filled from evenly spaced bands, the lowest first. These include both
    # ends of the resolved range, with ``_BAND_MAPS`` more between them.
    evenly_spaced = np.linspace(0, len(resolved) - 1, _BAND_MAPS + 2).astype(int)
    candidates = resolved[[*loudest, *evenly_spaced]].tolist()
    distinct = list(dict.fromkeys(candidates))
    return sorted(distinct[:_BAND_MAPS])


def _draw_history(panel: Any, result: Result, history: History) -> None:
    """Draw each part's level against time. A level that changes has a thicker line."""
    levels = history.levels_dba
    for index in ranking.ranks(result):
        width = _CHANGING_LINE if history.changes[index] else _STEADY_LINE
        panel.plot(history.times_s, levels[index], color=views.colour(index), linewidth=width)
    panel.set(xlabel="time (s)", ylabel="dB(A) at 1 m", title="Levels against time")
    panel.set_ylim(bottom=max(levels.min() - 1, levels.max() - ranking.HISTORY_RANGE_DB))
    panel.grid()


def plot_report(result: Result, photo: Photo | None, *paths: Path) -> Figure:
    """Draw a machine's report, and return the figure.

    Args:
        result: The machine's sources.
        photo: A photograph to lay the maps over, or None.
        *paths: The files to save the figure to. Each one's suffix names its format.
    """
    plane = maps.Plane.of(result, photo, _ASPECT)
    bands = _mapped_bands(result)
    ranking_height = _RANKING_HEIGHT + _HEIGHT_PER_SOURCE * len(result.positions)
    heights = [ranking_height, _SPECTRA_HEIGHT, _MAP_HEIGHT, _BAND_MAP_HEIGHT]

    # The levels against time get a row only if some level changes.
    history = history_of(result)
    if history is not None and history.changes.any():
        heights.append(_HISTORY_HEIGHT)
    else:
        history = None

    heading = [headline(result), *origins.lines(result)]
    remarks = [ranking.POWER_ASSUMES, plane.caption(result), *unshared_line(result)]
    remarks.append(f"Assumed: {result.speed_of_sound:.4g} m/s; {result.propagation}.")
    warnings = plane.warnings(result, photo) + result.warnings
    with style.sheet(heading, remarks, warnings, *paths) as figure:
        grid = figure.add_gridspec(len(heights), _BAND_MAPS, height_ratios=heights)
        if result.positions.size:
            _draw_ranking(figure.add_subplot(grid[0, :]), result)
            _draw_spectra(figure.add_subplot(grid[1, :]), result)

        # The sources' map fills the page's width, and the bands' maps share it.
        panel = figure.add_subplot(grid[2, :], title="The sources, in dB(A)")
        _draw_map(panel, result, plane, photo, maps.source_map(result, plane))
        style.label_axes(panel, plane.axes)
        for column, band in enumerate(bands):
            title = f"Beamformer, {result.third_octaves_hz[band]:g} Hz, in dB"
            panel = figure.add_subplot(grid[3, column], title=title, xticks=[], yticks=[])
            _draw_map(panel, result, plane, photo, maps.band_map(result, plane, band))

        if history is not None:
            _draw_history(figure.add_subplot(grid[-1, :]), result, history)
    return figure
