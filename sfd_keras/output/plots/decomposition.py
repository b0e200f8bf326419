"""One result in one figure: maps with the sources on them, the field, spectra and misfit.

This file chooses the panels and lays them out. ``map_panels.py`` and ``chart_panels.py`` draw them.
All sizes here are in inches.
"""

import math
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from sfd_keras.output import views
from sfd_keras.output.plots import chart_panels, map_panels, style
from sfd_keras.output.plots.map_panels import Painter
from sfd_keras.output.prose import frequency_text, headline
from sfd_keras.pipeline.result import Result

#: A panel is a square with sides of this length.
_PANEL_SIDE = 2.7
#: The gap between two columns, which holds a colour bar and an axis's labels.
_COLUMN_GAP = 1.7
#: The gap between two rows, which holds an axis's labels and a title.
_ROW_GAP = 1.05
#: A column is as wide as a panel and its gap.
_COLUMN_WIDTH = 4.4
#: A row is as high as a panel and its gap.
_ROW_HEIGHT = 3.75
#: The margin to the left of the panels.
_LEFT_MARGIN = 0.8
#: The margin to their right, which holds the last colour bar.
_RIGHT_MARGIN = 0.9
#: The margin over the panels, which holds the headline and the first row's titles.
_TOP_MARGIN = 0.85
#: That margin takes the place of a gap between rows, and is shorter than one by this much.
_TOP_SAVING = 0.2
#: The margin under the panels if there is no warning. It holds the legend.
_BOTTOM_MARGIN = 0.9
#: Each line of the warnings adds this much to that margin.
_WARNING_LINE_HEIGHT = 0.14
#: The warnings end this far above the figure's bottom edge, over the legend.
_WARNINGS_BOTTOM = 0.35
#: The legend has this many columns.
_LEGEND_COLUMNS = 4


def _painters(result: Result) -> list[Painter]:
    """Return a function that draws each panel that the result calls for, in their order."""
    if views.by_direction(result):
        painters = map_panels.direction_maps(result)
    else:
        painters = map_panels.place_maps(result)
    painters += map_panels.fields(result)

    # A source's ``order`` is that of its multipole expansion, and is 0 unless it is directional.
    if result.order.any():
        painters.append(partial(chart_panels.patterns, result))
    if result.positions.size and len(result.frequencies) > 1:
        painters.append(partial(chart_panels.spectra, result))

    # The last panel shows the activity of non-stationary sources, or else each channel's residual.
    if result.positions.size and result._turns is not None:
        painters.append(partial(chart_panels.activity, result))
    else:
        painters.append(partial(chart_panels.misfit, result))
    return painters


def _grid_margins(width: float, height: float, bottom_margin: float) -> dict[str, float]:
    """Return Matplotlib's margins as shares of the figure, and its gaps as shares of a panel."""
    return {
        "left": _LEFT_MARGIN / width,
        "right": 1 - _RIGHT_MARGIN / width,
        "bottom": bottom_margin / height,
        "top": 1 - _TOP_MARGIN / height,
        "wspace": _COLUMN_GAP / _PANEL_SIDE,
        "hspace": _ROW_GAP / _PANEL_SIDE,
    }


def _legend(figure: Figure, panels: np.ndarray, result: Result) -> None:
    """Explain each kind of mark on the maps once, at the figure's bottom."""
    maps = [panel for panel in panels if panel.images]
    line_by_label = {line.get_label(): line for panel in maps for line in panel.lines}
    if any(result.reflection_of or []):
        line_by_label["m = n′: m is a reflection of n"] = Line2D([], [], linestyle="")
    figure.legend(
        list(line_by_label.values()), list(line_by_label), loc="lower center", ncols=_LEGEND_COLUMNS
    )


def plot_decomposition(result: Result, *paths: Path) -> Figure:
    """Draw one scene's result, and return the figure.

    If the sources are shown by position, the maps' planes pass through the strongest source, and
    other sources are projected onto them. Otherwise the maps are over azimuth and elevation.

    Args:
        result: The sources to draw.
        *paths: The files to save the figure to. Each one's suffix names its format.
    """
    # Two or four panels fill two columns, and any other number gets three.
    painters = _painters(result)
    columns = 2 if len(painters) in (2, 4) else 3
    rows = math.ceil(len(painters) / columns)

    # The layout is set here, since Matplotlib's cuts off the labels of panels with a fixed aspect.
    width = _COLUMN_WIDTH * columns
    warnings = style.warning_text(result.warnings, width)
    bottom_margin = _BOTTOM_MARGIN + _WARNING_LINE_HEIGHT * len(warnings.splitlines())
    height = bottom_margin + _ROW_HEIGHT * rows - _TOP_SAVING
    margins = _grid_margins(width, height, bottom_margin)

    with style.figure(width, height, *paths) as figure:
        figure.set_layout_engine(None)
        panels = figure.subplots(rows, columns, squeeze=False, gridspec_kw=margins).ravel()
        for paint, panel in zip(painters, panels, strict=False):
            paint(panel)
        for unused in panels[len(painters) :]:
            unused.set_axis_off()

        _legend(figure, panels, result)
        y = _WARNINGS_BOTTOM / height
        figure.text(0.5, y, warnings, ha="center", va="bottom", **style.WARNING)
        figure.suptitle(f"{headline(result)}, {frequency_text(result.frequencies)}")
    return figure
