"""Many takes on one A4 page, part by part and band by band.

``output/comparison.py`` explains takes, parts and readings.
"""

import math
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from sfd_keras.output import ranking, views
from sfd_keras.output.comparison import UNLISTED, Part
from sfd_keras.output.plots import style
from sfd_keras.output.takes import TakeSummaries

#: The limit on the parts that are drawn beside their total.
_MAX_PARTS = 7
#: The limit on the lines that name the takes' recordings, array and calibration.
_MAX_ORIGIN_LINES = 8
#: Up to this many takes have colours and names of their own. More are shaded from first to last.
_FEW_TAKES = 6
#: Those shades use this share of the colour map, whose end is too pale.
_DARK_SHADES = 0.9
#: Up to this many bars have their levels written over them.
_MAX_LABELLED_BARS = 18
#: A part's bars together fill this share of its room.
_GROUP_WIDTH = 0.8
#: This share of the bars' height is left free over them, for the legend.
_HEADROOM = 0.3
#: That legend has this many columns.
_LEGEND_COLUMNS = 3
#: The height of the bars' panel over that of a spectrum's panel.
_LEVELS_HEIGHT = 1.3
#: The page is laid out for at least this many rows of spectra.
_MIN_SPECTRUM_ROWS = 2
#: A spectrum's axis reaches this many dB over the loudest band.
_SPECTRUM_HEADROOM_DB = 3
#: A spectrum has half the page's width, and so labels at most about this many bands.
_MAX_BAND_TICKS = 7


def _take_colours(take_count: int) -> list[Any]:
    """Return a colour for each take."""
    if take_count <= _FEW_TAKES:
        return [views.colour(take) for take in range(take_count)]
    return list(colormaps["viridis"](np.linspace(0, _DARK_SHADES, take_count)))


def _part_label(label: str, part: Part, take_count: int) -> str:
    """Return a part's label, with its change from the first take to the last under it."""
    change = part.change_db(take_count)
    return label if change is None else f"{label}\n{change:+z.1f} dB"


def _draw_levels(panel: Any, parts: dict[str, Part], take_names: list[str]) -> None:
    """Draw a group of bars for each part, with one bar for each take."""
    take_count = len(take_names)
    levels = [reading.level_dba for part in parts.values() for reading in part.readings.values()]
    start = style.bar_start(min(levels))
    width = _GROUP_WIDTH / take_count
    colours = _take_colours(take_count)
    for take, name in enumerate(take_names):
        readings = [part.readings.get(take) for part in parts.values()]
        heights = [reading.level_dba - start if reading else 0 for reading in readings]
        middles = np.arange(len(parts)) + width * (take + 0.5) - _GROUP_WIDTH / 2

        # Of many takes, the legend names only the first and the last.
        is_named = take_count <= _FEW_TAKES or take in (0, take_count - 1)
        label = name if is_named else None
        bars = panel.bar(middles, heights, width, start, color=colours[take], label=label)
        if take_count * len(parts) <= _MAX_LABELLED_BARS:
            texts = [str(reading or "") for reading in readings]
            panel.bar_label(bars, texts, padding=2, fontsize=style.SMALL_FONT)

    labels = [_part_label(label, part, take_count) for label, part in parts.items()]
    panel.set_xticks(range(len(parts)), labels)
    panel.set_ylabel("dB(A) at 1 m")
    panel.set_title("Levels, and their change from the first take to the last")
    panel.margins(y=_HEADROOM)

    # A "$" in a file's name must not start a formula.
    for text in panel.legend(ncols=_LEGEND_COLUMNS, loc="upper left").get_texts():
        text.set_parse_math(False)


def _draw_spectra(panel: Any, part: Part, hertz: np.ndarray, take_count: int) -> None:
    """Draw a part's third octaves in each take. A band in which it has no level is a gap."""
    colours = _take_colours(take_count)
    for take, reading in part.readings.items():
        levels = [reading.bands_db.get(band, np.nan) for band in hertz]
        panel.plot(hertz, levels, ".-", color=colours[take])
    style.band_axis(panel, hertz, max_ticks=_MAX_BAND_TICKS)
    panel.set_ylabel("level at 1 m (dB)")


def plot_comparison(takes: TakeSummaries, *paths: Path) -> Figure:
    """Draw the comparison of many takes, and return the figure.

    Args:
        takes: The takes, with their parts.
        *paths: The files to save the figure to. Each one's suffix names its format.
    """
    # The first few parts are drawn, and then the total of all.
    comparison = takes.comparison
    drawn_count = min(len(comparison.parts), _MAX_PARTS)
    first_parts = list(comparison.labelled.items())[:drawn_count]
    parts = dict(first_parts) | {"total": comparison.total}
    hertz, loudest = comparison.bands()

    heading = [takes.headline, *takes.origin_lines[:_MAX_ORIGIN_LINES]]
    remarks = [UNLISTED] if comparison.has_unlisted else []
    if len(comparison.parts) > _MAX_PARTS:
        remarks.append(f"Only the first {_MAX_PARTS} parts are drawn; an HTML page has them all.")

    # The levels lie across the top, and the spectra in two columns below.
    spectrum_rows = max(math.ceil(len(parts) / 2), _MIN_SPECTRUM_ROWS)
    heights = [_LEVELS_HEIGHT] + [1] * spectrum_rows
    with style.sheet(heading, remarks, takes.failure_lines + takes.warnings, *paths) as figure:
        grid = figure.add_gridspec(len(heights), 2, height_ratios=heights)
        if comparison.parts:
            _draw_levels(figure.add_subplot(grid[0, :]), parts, comparison.names)
        if hertz.size:
            for index, (label, part) in enumerate(parts.items()):
                row, column = divmod(index, 2)
                panel = figure.add_subplot(grid[1 + row, column], title=part.title(label))
                _draw_spectra(panel, part, hertz, len(comparison.recordings))
                panel.set_ylim(loudest - ranking.SPECTRUM_RANGE_DB, loudest + _SPECTRUM_HEADROOM_DB)
    return figure
