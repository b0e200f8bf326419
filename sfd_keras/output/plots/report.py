"""A machine's report on one A4 page: the ranking, spectra, maps, and any changing levels."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps, colors
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from sfd_keras.output import ranking, views
from sfd_keras.output.photo import Photo
from sfd_keras.output.plots import marks, style
from sfd_keras.output.table import frequency_text, headline, level_unit
from sfd_keras.pipeline.history import History, history_of
from sfd_keras.pipeline.result import Result

_A4 = (8.27, 11.69)
_SPECTRUM_RANGE_DB, _MAPS = 45, 6
#: A band's map is worth its room if the array is so many radians wide.
_RESOLVING = 12


def _ranking(panel: Any, result: Result) -> None:
    order, levels = ranking.ranks(result), result.level_dba
    floor = 5 * np.floor(levels.min() / 5 - 1)
    shades = [views.colour(index) for index in order]
    bars = panel.barh(range(len(order)), levels[order] - floor, left=floor, color=shades)
    texts = [ranking.caption(result, index) for index in order]
    panel.bar_label(bars, texts, padding=3)
    panel.set_yticks(range(len(order)), [f"source {index + 1}" for index in order])
    panel.set(xlim=(floor, floor + 1.45 * (levels.max() - floor)), ylim=(len(order) - 0.4, -0.6))
    panel.set(xlabel=f"A-weighted level at 1 m ({level_unit(result)})", title="Ranking")


def _spectra(panel: Any, result: Result) -> None:
    bands = ranking.heard_bands(result)
    hertz, levels = result.third_octaves_hz[bands], result.third_octaves_db[:, bands]
    for index in ranking.ranks(result):
        shade, peak = views.colour(index), levels[index].argmax()
        panel.plot(hertz, levels[index], ".-", color=shade)
        panel.text(
            hertz[peak], levels[index, peak] + 1, index + 1, color=shade, ha="center", weight="bold"
        )
    panel.set(xscale="log", ylim=(levels.max() - _SPECTRUM_RANGE_DB, levels.max() + 6))
    step = 1 + len(hertz) // 18
    panel.set_xticks(hertz[::step], list(map(ranking.band_name, hertz[::step])), fontsize=8)
    panel.xaxis.set_minor_formatter(NullFormatter())
    panel.tick_params(which="minor", bottom=False)
    panel.set(xlabel="third octave (Hz)", ylabel="level at 1 m (dB)", title="Spectra, unweighted")
    panel.grid()
    rest, grey = panel.twinx(), "0.45"
    rest.bar(
        hertz, 100 * result.third_octaves_unexplained[bands], 0.15 * hertz, color=grey, alpha=0.3
    )
    rest.set(ylim=(0, 250), yticks=(0, 50, 100))
    rest.set_ylabel("unexplained (%)", color=grey, loc="bottom")


def _map(
    panel: Any, result: Result, plane: ranking.Plane, photo: Photo | None, band: int | None
) -> None:
    if band is None:
        levels, depth, title = (
            ranking.source_map(result, plane),
            ranking.source_map_range(result),
            "The sources, in dB(A)",
        )
    else:
        levels, depth = ranking.band_map(result, plane, band), ranking.MAP_RANGE_DB
        title = f"Beamformer, {result.third_octaves_hz[band]:g} Hz, in dB"
    scale, extent = colors.Normalize(levels.max() - depth, levels.max()), plane.area.ravel()
    shades = colormaps["inferno_r" if photo is None else "inferno"](scale(levels))
    shades[..., 3] = np.clip(4 * scale(levels), 0, 0.75 if photo else 1)
    if photo:
        panel.imshow(photo.pixels, extent=extent)
    panel.imshow(shades, extent=extent, interpolation="bilinear")
    key = ScalarMappable(scale, "inferno_r" if photo is None else "inferno")
    panel.figure.colorbar(key, panel.inset_axes((1.03, 0, 0.05, 1))).ax.tick_params(labelsize=7)
    panel.set(xlim=extent[:2], ylim=extent[2:], title=title)
    panel.set(xlabel=f"{'xyz'[plane.axes[0]]} (m)", ylabel=f"{'xyz'[plane.axes[1]]} (m)")
    panel.tick_params(labelsize=7)
    panel.locator_params(nbins=4)
    marks.sources(panel, plane.places(result), views.labels(result, "{} = {}′"))


def _shown_bands(result: Result) -> list[int]:
    """Each source's loudest in dB(A), the loudest source's first, and then others."""
    if not result.positions.size:
        return []
    width = result._site.wavenumbers(result.third_octaves_hz) * result._site.array.aperture
    weighted = ranking.weighted_bands(result) - 100 * (width < _RESOLVING)
    peaks = weighted.argmax(axis=1)[ranking.ranks(result)].tolist()
    # The rest are spread over the bands in which the array resolves anything.
    sharp = [band for band in ranking.heard_bands(result).tolist() if width[band] >= _RESOLVING]
    others = sharp[:: max(len(sharp) // (_MAPS - 1), 1)]
    return sorted(list(dict.fromkeys([*peaks, *others]))[: _MAPS - 1])


def _history(panel: Any, history: History) -> None:
    for index, levels in enumerate(history.levels_dba):
        panel.plot(
            history.times_s,
            levels,
            color=views.colour(index),
            linewidth=1.6 if history.changes[index] else 0.7,
        )
    panel.set(xlabel="time (s)", ylabel="level at 1 m (dB(A))", title="Levels against time")
    panel.set_ylim(bottom=max(history.levels_dba.min() - 1, history.levels_dba.max() - 40))
    panel.grid()


def plot_report(result: Result, photo: Photo | None, *paths: Path) -> Figure:
    """The maps lie over the ``photo``, if there is one."""
    history, plane = history_of(result), ranking.Plane.of(result, photo)
    has_history = history is not None and history.changes.any()
    maps = [None, *_shown_bands(result)]
    heights = [
        1.0 + 0.12 * len(result.positions),
        2.3,
        *[2.2] * -(-len(maps) // 3),
    ]
    if has_history:
        heights.append(1.6)
    with style.figure(*_A4, *paths) as figure:
        figure.set_layout_engine("constrained", rect=(0.03, 0.02, 0.94, 0.96))
        grid = figure.add_gridspec(len(heights), 3, height_ratios=heights)
        if result.positions.size:
            _ranking(figure.add_subplot(grid[0, :]), result)
            _spectra(figure.add_subplot(grid[1, :]), result)
        for index, band in enumerate(maps):
            _map(figure.add_subplot(grid[2 + index // 3, index % 3]), result, plane, photo, band)
        if history and has_history:
            _history(figure.add_subplot(grid[-1, :]), history)
        depth = f"maps at {'xyz'[3 - sum(plane.axes)]} = {plane.depth:z.2f} m"
        figure.suptitle(
            f"{headline(result)}\n{frequency_text(result.frequencies)}; {depth}", fontsize=10
        )
        figure.supxlabel(style.warning_text(result.warnings, _A4[0] - 0.8), **style.WARNING)
    return figure
