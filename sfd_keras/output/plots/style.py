"""What all figures share: their colours and settings, the A4 sheet, and pictures of a plane.

A *window* is a box in space, given as (2, 3) limits in m: the lowest x, y and z, then the highest.

In shapes, N counts third octaves.
"""

import contextlib
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from sfd_keras.common import files
from sfd_keras.common.text import printable
from sfd_keras.output.ranking import band_name
from sfd_keras.output.views import AXIS_NAMES, COLOURS, Axes

#: The sources' colours, by name.
BLUE, VERMILION, GREEN, PURPLE, ORANGE, SKY, GREY = COLOURS[:7]
#: The colour map for values with a sign, such as pressures. It is white at zero.
SIGNED = "RdBu_r"
#: The colour map for levels in dB.
LEVELS = "cividis"
#: The size in points of the small text, which is for warnings and remarks.
SMALL_FONT = 8
#: How a warning's text looks. A "$" in a file's name must not start a formula.
WARNING: Any = {"fontsize": SMALL_FONT, "color": "#8a3c00", "parse_math": False}
#: A figure spells out at most this many warnings.
_MAX_WARNINGS = 4
#: This many characters of the small text fit in an inch.
_CHARACTERS_PER_INCH = 15
#: An A4 sheet's width and height, in inches.
_A4 = (8.27, 11.69)
#: The sheet's margin on every side, in inches.
_MARGIN = 0.4
#: The height of a line of the sheet's text, in inches.
_LINE_HEIGHT = 0.145
#: The size in points of the sheet's first line.
_TITLE_FONT = 9
#: Bars of levels start at a multiple of this many dB.
_BAR_START_STEP_DB = 5

#: Matplotlib has these settings while a figure is drawn and saved.
_SETTINGS: Any = {
    "font.size": 9,
    "axes.titlesize": 9,
    "legend.fontsize": 8,
    "legend.frameon": False,
    "lines.linewidth": 1.3,
    "lines.markersize": 4.5,
    "grid.alpha": 0.3,
    "pdf.fonttype": 42,
    "savefig.dpi": 150,
}


@contextlib.contextmanager
def figure(width: float, height: float, *paths: Path) -> Iterator[Figure]:
    """Yield an empty figure, and save it when the block ends.

    Args:
        width: The figure's width in inches.
        height: Its height in inches.
        *paths: The files to save it to. Each one's suffix names its format.
    """
    with matplotlib.rc_context(_SETTINGS):
        drawing = Figure((width, height), layout="constrained")
        yield drawing
        for path in paths:
            with files.atomic(path) as temporary:
                drawing.savefig(temporary, format=path.suffix[1:].lower())


def bar_start(lowest_db: float) -> float:
    """Return the round level in dB at which bars start, so that the shortest has some length.

    Args:
        lowest_db: The level of the shortest bar, in dB.
    """
    return float(_BAR_START_STEP_DB * np.floor(lowest_db / _BAR_START_STEP_DB - 1))


def band_axis(panel: Any, hertz: np.ndarray, max_ticks: int = 16) -> None:
    """Make a panel's horizontal axis one of third octaves.

    Args:
        panel: The panel, which also gets a grid.
        hertz: The bands' nominal frequencies, (N,) in Hz.
        max_ticks: About how many of them are labelled at most, at even steps.
    """
    step = 1 + len(hertz) // (max_ticks + 1)
    named = hertz[::step]
    panel.set(xscale="log", xlabel="third octave (Hz)")
    panel.set_xticks(named, list(map(band_name, named)))
    panel.minorticks_off()
    panel.grid()


def label_axes(panel: Any, axes: Axes) -> None:
    """Label the axes of a panel that shows a plane, such as with "x (m)" and "y (m)".

    Args:
        panel: The panel to label.
        axes: The coordinates that run across and up.
    """
    across, up = axes
    panel.set(xlabel=f"{AXIS_NAMES[across]} (m)", ylabel=f"{AXIS_NAMES[up]} (m)")


def warning_text(warnings: list[str], inches: float) -> str:
    """Return the first few warnings as one text, and how many more there are.

    Args:
        warnings: All of them, the most important first.
        inches: The width that the text is wrapped to.
    """
    characters = int(_CHARACTERS_PER_INCH * inches)
    lines = [
        textwrap.fill(f"Warning: {printable(warning)}", characters)
        for warning in warnings[:_MAX_WARNINGS]
    ]
    if len(warnings) > _MAX_WARNINGS:
        lines.append(f"and {len(warnings) - _MAX_WARNINGS} more")
    return "\n".join(lines)


@contextlib.contextmanager
def sheet(
    heading: list[str], remarks: list[str], warnings: list[str], *paths: Path
) -> Iterator[Figure]:
    """Yield an A4 figure with text over and under its panels, and save it when the block ends.

    Args:
        heading: The lines over the panels. The first is bold.
        remarks: Sentences that run on as one paragraph under the panels.
        warnings: The first few of these stand under the remarks, in the warnings' colour.
        *paths: The files to save it to. Each one's suffix names its format.
    """
    width, height = _A4
    text_width = width - 2 * _MARGIN
    characters = int(_CHARACTERS_PER_INCH * text_width)
    heading_lines = [line for text in heading for line in textwrap.wrap(text, characters)]
    remark_lines = textwrap.wrap(" ".join(remarks), characters)
    foot_lines = remark_lines + warning_text(warnings, text_width).splitlines()

    # The panels fill the space between the texts, less half a line. These edges are shares of the
    # sheet.
    left = _MARGIN / width
    bottom = (_MARGIN + _LINE_HEIGHT * (len(foot_lines) + 0.5)) / height
    top = 1 - (_MARGIN + _LINE_HEIGHT * (len(heading_lines) + 0.5)) / height
    with figure(width, height, *paths) as drawing:
        drawing.set_layout_engine("constrained", rect=(left, bottom, 1 - 2 * left, top - bottom))

        # The heading runs down from the top margin.
        for row, line in enumerate(heading_lines):
            y = 1 - (_MARGIN + _LINE_HEIGHT * (row + 1)) / height
            size = _TITLE_FONT if row == 0 else SMALL_FONT
            weight = "bold" if row == 0 else "normal"
            drawing.text(left, y, line, fontsize=size, weight=weight, parse_math=False)

        # The remarks and then the warnings run down from the panels.
        for row, line in enumerate(foot_lines, 1):
            y = bottom - _LINE_HEIGHT * (row + 0.5) / height
            is_warning = row > len(remark_lines)
            look = WARNING if is_warning else {**WARNING, "color": "black"}
            drawing.text(left, y, line, **look)
        yield drawing


def plane_points(through: np.ndarray, axes: Axes, window: np.ndarray, size: int) -> np.ndarray:
    """Return the centres of a square picture's pixels, (size², 3) in m, from the bottom row up.

    Args:
        through: A point that the picture's plane passes through, (3,) in m.
        axes: The coordinates that run across and up.
        window: The box whose sides the picture spans, (2, 3) in m.
        size: How many pixels a side has.
    """
    across, up = axes
    shares = (np.arange(size) + 0.5) / size
    column_centres = window[0, across] + shares * np.ptp(window[:, across])
    row_centres = window[0, up] + shares * np.ptp(window[:, up])

    points = np.tile(through.astype(float), (size, size, 1))
    points[..., across] = column_centres
    points[..., up] = row_centres[:, None]
    return points.reshape(-1, 3)


def show_plane(panel: Any, values: np.ndarray, axes: Axes, window: np.ndarray, **style: Any) -> Any:
    """Draw values at the points from ``plane_points``, and return Matplotlib's image.

    Args:
        panel: Where to draw. It gets the window's limits, and labels on its axes.
        values: A real number for each of the points, (size²,).
        axes: The coordinates that run across and up.
        window: The box that the points were made for, (2, 3) in m.
        **style: Keywords for ``imshow``, such as the colour map and its limits.
    """
    size = round(len(values) ** 0.5)

    # These are the left, right, bottom and top edges.
    extent = window[:, axes].T.ravel()
    image = panel.imshow(values.reshape(size, size), origin="lower", extent=extent, **style)
    label_axes(panel, axes)
    panel.set(xlim=extent[:2], ylim=extent[2:])
    return image
