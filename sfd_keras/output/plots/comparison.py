"""Many takes on one A4 page, part by part and band by band."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from sfd_keras.output import views
from sfd_keras.output.comparison import UNLISTED, Part
from sfd_keras.output.plots import style
from sfd_keras.output.takes import TakeSummaries

#: The page has room for so many parts beside their total, and for so many lines on their origins.
_MOST_PARTS, _MOST_ORIGINS = 7, 8
#: So many takes have colours and labels of their own. More are shaded from first to last.
_FEW_TAKES = 6
#: The spectra reach so many dB under the loudest band.
_SPECTRUM_RANGE_DB = 45
#: A part's bars fill this share of its room. This share of the panel is left over them for words.
_GROUP_WIDTH, _HEADROOM = 0.8, 0.3
#: The bars' panel is so many times as high as a spectrum's.
_LEVELS_HEIGHT = 1.3
#: Many takes use this share of the colour map, whose end is too pale.
_DARK_SHADES = 0.9


def _shades(takes: int) -> list[Any]:
    """Return a colour for each of so many takes."""
    if takes <= _FEW_TAKES:
        return [views.colour(take) for take in range(takes)]
    return list(colormaps["viridis"](np.linspace(0, _DARK_SHADES, takes)))


def _levels(panel: Any, parts: dict[str, Part], names: list[str]) -> None:
    """Draw a group of bars for each part, with one for each take."""
    lowest = min(own.level_dba for each in parts.values() for own in each.readings.values())
    start = 5 * np.floor(lowest / 5 - 1)
    width = _GROUP_WIDTH / len(names)
    for take, (name, shade) in enumerate(zip(names, _shades(len(names)), strict=True)):
        readings = [each.readings.get(take) for each in parts.values()]
        heights = [own.level_dba - start if own else 0 for own in readings]
        middles = np.arange(len(parts)) + width * (take + 0.5) - _GROUP_WIDTH / 2
        is_named = len(names) <= _FEW_TAKES or take in (0, len(names) - 1)
        bars = panel.bar(
            middles, heights, width, start, color=shade, label=name if is_named else None
        )
        if len(names) * len(parts) <= 3 * _FEW_TAKES:
            panel.bar_label(bars, [str(own or "") for own in readings], padding=2, fontsize=8)

    # Each part's change stands under its name.
    changes = [each.change_db(len(names)) for each in parts.values()]
    labels = [
        label if change is None else f"{label}\n{change:+z.1f} dB"
        for label, change in zip(parts, changes, strict=True)
    ]
    panel.set_xticks(range(len(parts)), labels)
    panel.set(
        ylabel="dB(A) at 1 m", title="Levels, and their change from the first take to the last"
    )
    panel.margins(y=_HEADROOM)
    for text in panel.legend(ncols=3, loc="upper left").get_texts():
        text.set_parse_math(False)


def _spectra(panel: Any, part: Part, hertz: np.ndarray, takes: int) -> None:
    """Draw a part's third octaves in each take. A band that could not be told is a gap."""
    shades = _shades(takes)
    for take, reading in part.readings.items():
        levels = [reading.bands_db.get(each, np.nan) for each in hertz]
        panel.plot(hertz, levels, ".-", color=shades[take])
    style.band_axis(panel, hertz, most_ticks=7)
    panel.set_ylabel("level at 1 m (dB)")


def plot_comparison(takes: TakeSummaries, *paths: Path) -> Figure:
    """Draw the comparison, and save it to each path."""
    comparison = takes.comparison
    first_parts = list(comparison.labelled.items())[: min(len(comparison.parts), _MOST_PARTS)]
    parts = dict(first_parts) | {"total": comparison.total}
    hertz, loudest = comparison.bands()
    said = [UNLISTED] * comparison.has_unlisted
    if len(comparison.parts) > _MOST_PARTS:
        said.append(f"Only the first {_MOST_PARTS} parts are drawn; an HTML page has them all.")

    # The levels lie across the top, and the spectra in two columns below.
    heights = [_LEVELS_HEIGHT] + [1] * max(math.ceil(len(parts) / 2), 2)
    heading = [takes.headline, *takes.origin_lines[:_MOST_ORIGINS]]
    with style.sheet(heading, said, takes.failed + takes.warnings, *paths) as figure:
        grid = figure.add_gridspec(len(heights), 2, height_ratios=heights)
        if comparison.parts:
            _levels(figure.add_subplot(grid[0, :]), parts, comparison.names)
        for index, (label, part) in enumerate(parts.items() if hertz.size else ()):
            panel = figure.add_subplot(grid[1 + index // 2, index % 2], title=part.title(label))
            _spectra(panel, part, hertz, len(comparison.recordings))
            panel.set_ylim(loudest - _SPECTRUM_RANGE_DB, loudest + 3)
    return figure
