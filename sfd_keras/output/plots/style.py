"""What all figures share."""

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
from sfd_keras.output.views import COLOURS

BLUE, VERMILION, GREEN, PURPLE, ORANGE, SKY, GREY = COLOURS[:7]
SIGNED, LEVELS = "RdBu_r", "cividis"
WARNING: Any = {"fontsize": 8, "color": "#8a3c00", "parse_math": False}
#: An A4 sheet's sides, its margin, and the height of a line of its text, in inches.
_A4, _MARGIN, _LINE = (8.27, 11.69), 0.4, 0.145
#: So many characters of the smallest text fit in an inch.
_CHARACTERS = 15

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
    """A figure of that size in inches, which is saved to each path when the block ends."""
    with matplotlib.rc_context(_SETTINGS):
        drawing = Figure((width, height), layout="constrained")
        yield drawing
        for path in paths:
            with files.atomic(path) as temporary:
                drawing.savefig(temporary, format=path.suffix[1:].lower())


def band_axis(panel: Any, hertz: np.ndarray, most_ticks: int = 16) -> None:
    """Make a panel's horizontal axis one of (N,) third octaves in Hz, and name so many of them."""
    named = hertz[:: 1 + len(hertz) // (most_ticks + 1)]
    panel.set(xscale="log", xlabel="third octave (Hz)")
    panel.set_xticks(named, list(map(band_name, named)))
    panel.minorticks_off()
    panel.grid()


def warning_text(warnings: list[str], inches: float) -> str:
    """The first few warnings, wrapped to that width."""
    lines = [
        textwrap.fill(f"Warning: {printable(each)}", int(_CHARACTERS * inches))
        for each in warnings[:4]
    ]
    return "\n".join(lines + [f"and {len(warnings) - 4} more"] * (len(warnings) > 4))


@contextlib.contextmanager
def sheet(
    heading: list[str], remarks: list[str], warnings: list[str], *paths: Path
) -> Iterator[Figure]:
    """An A4 ``figure`` with some lines over its panels, and remarks and warnings under them."""
    width, height = _A4
    text_width = width - 2 * _MARGIN
    characters = int(_CHARACTERS * text_width)
    head = [line for each in heading for line in textwrap.wrap(each, characters)]
    said = textwrap.wrap(" ".join(remarks), characters)
    warned = warning_text(warnings, text_width).splitlines()

    # The panels take what the words leave.
    left = _MARGIN / width
    bottom = (_MARGIN + _LINE * (len(said) + len(warned) + 0.5)) / height
    top = 1 - (_MARGIN + _LINE * (len(head) + 0.5)) / height
    with figure(width, height, *paths) as drawing:
        drawing.set_layout_engine("constrained", rect=(left, bottom, 1 - 2 * left, top - bottom))
        for row, line in enumerate(head):
            y = 1 - (_MARGIN + _LINE * (row + 1)) / height
            weight = "normal" if row else "bold"
            drawing.text(left, y, line, fontsize=8 + (not row), weight=weight, parse_math=False)
        for row, line in enumerate(said + warned, 1):
            look = WARNING if row > len(said) else {**WARNING, "color": "black"}
            drawing.text(left, bottom - _LINE * (row + 0.5) / height, line, **look)
        yield drawing


def plane(through: np.ndarray, axes: tuple[int, int], window: np.ndarray, size: int) -> np.ndarray:
    """(size², 3) pixel centres, row by row, on two ``axes`` of a (2, 3) window through a point."""
    steps = (np.arange(size) + 0.5) / size
    points = np.tile(through.astype(float), (size, size, 1))
    across, up = (window[0, axis] + steps * np.ptp(window[:, axis]) for axis in axes)
    points[..., axes[0]], points[..., axes[1]] = across, up[:, None]
    return points.reshape(-1, 3)


def show(
    panel: Any, values: np.ndarray, axes: tuple[int, int], window: np.ndarray, **style: Any
) -> Any:
    """Draw the values at the points of a ``plane``."""
    size = round(len(values) ** 0.5)
    extent = window[:, axes].T.ravel()
    image = panel.imshow(values.reshape(size, size), origin="lower", extent=extent, **style)
    panel.set(xlabel=f"{'xyz'[axes[0]]} (m)", ylabel=f"{'xyz'[axes[1]]} (m)")
    panel.set(xlim=extent[:2], ylim=extent[2:])
    return image
