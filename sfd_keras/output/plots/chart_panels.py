"""The panels of one scene's figure that are charts: spectra, directivity, activity and misfit.

A *turn* is a stretch of time in which a source is active. The *misfit* is each channel's residual
energy, over the mean channel's energy. The sizes and ranges below are chosen for display. The terms
1e-9 and 1e-12 only keep a logarithm finite.
"""

from typing import Any

import numpy as np
from matplotlib.ticker import LogLocator, NullFormatter

from sfd_keras.output import views
from sfd_keras.output.plots import style
from sfd_keras.pipeline.result import Result

#: The ratio of the highest frequency to the lowest, an octave, above which the axis is logarithmic.
_LOG_AXIS_RATIO = 2
#: The ratio above which that axis labels only the powers of ten.
_WIDE_BAND_RATIO = 100
#: The spectra reach at most this many dB under their peak.
_SPECTRUM_RANGE_DB = 60
#: The axis reaches this many dB under the faintest bin, within that range.
_FOOTROOM_DB = 2
#: An axis of levels reaches at least this many dB over the highest.
_HEADROOM_DB = 3
#: The number of sources for which the spectra's legend gets another column.
_SOURCES_PER_LEGEND_COLUMN = 6

#: The centre of a directivity pattern is this many dB under its rim, which has radius 1.
_PATTERN_RANGE_DB = 30
#: The step in dB between the pattern's rings.
_RING_STEP_DB = 10
#: A ring is labelled on the diagonal, where x and y are this share of its radius: 1 / √2.
_ON_DIAGONAL = 0.71
#: A pattern is drawn through this many directions, which are 2° apart.
_PATTERN_DIRECTIONS = 181
#: The limits of the patterns' panel, which leave room for the legend at the bottom.
_PATTERN_LIMITS = {"xlim": (-1.25, 1.25), "ylim": (-1.4, 1.1)}
#: The size in points of the text in that panel.
_PATTERN_FONT = 7
#: The rings are thin and pale, so that the patterns stand out.
_RING_LOOK = {"color": "0.85", "linewidth": 0.8}

#: The height of a turn's bar. The first source's bars are centred on y = 1, and so on.
_TURN_BAR_HEIGHT = 0.6
#: The first source's bars begin at this y.
_FIRST_TURN_BAR = 0.7
#: The panel's margin beyond the middle of the first and of the last source's bars.
_TURN_MARGIN = 0.6

#: The misfit's bars start at a multiple of this many dB.
_MISFIT_STEP_DB = 10
#: The shortest bar is at least this share of that step long.
_SHORTEST_MISFIT_BAR = 0.1
#: The axis spans at least this many dB, or else reaches up to 0 dB.
_MISFIT_RANGE_DB = 40


def _logarithmic_axis(panel: Any, hertz: np.ndarray) -> None:
    """Make a panel's axis of ascending frequencies logarithmic, with plain numbers on it."""
    panel.set_xscale("log")

    # Matplotlib would label every minor tick of a band under two decades wide.
    is_wide = hertz[-1] > _WIDE_BAND_RATIO * hertz[0]
    panel.xaxis.set_major_locator(LogLocator(subs=(1,) if is_wide else (1, 2, 5)))
    panel.xaxis.set_major_formatter("{x:g}")
    panel.xaxis.set_minor_formatter(NullFormatter())


def spectra(result: Result, panel: Any) -> None:
    """Draw each source's level in each bin.

    Args:
        result: At least one source, at more than one frequency.
        panel: Where to draw.
    """
    hertz = result.frequencies
    spectra_db = result.spectra_db
    for index, levels in enumerate(spectra_db):
        panel.plot(hertz, levels, color=views.colour(index), label=f"source {index + 1}")
    if hertz[-1] > _LOG_AXIS_RATIO * hertz[0]:
        _logarithmic_axis(panel, hertz)
    level = "level" if result.calibrated else "relative level"
    panel.set(xlabel="frequency (Hz)", ylabel=f"{level} in each bin (dB)", title="Spectra")

    # A bin in which a source is silent must not stretch the axis.
    peak = spectra_db.max()
    bottom = max(spectra_db.min() - _FOOTROOM_DB, peak - _SPECTRUM_RANGE_DB)
    panel.set_ylim(bottom, peak + _HEADROOM_DB)
    panel.legend(ncols=1 + len(result.positions) // _SOURCES_PER_LEGEND_COLUMN)


def _pattern_rings(panel: Any, circle: np.ndarray) -> None:
    """Draw and name the rings of equal level, as copies of a (directions, 2) unit circle."""
    for under_peak_db in range(0, _PATTERN_RANGE_DB, _RING_STEP_DB):
        radius = 1 - under_peak_db / _PATTERN_RANGE_DB
        panel.plot(*(radius * circle).T, **_RING_LOOK)
        corner = _ON_DIAGONAL * radius
        panel.text(corner, corner, f"{-under_peak_db} dB", color="0.45", fontsize=_PATTERN_FONT)


def patterns(result: Result, panel: Any) -> None:
    """Draw each directional source's far field in the front view's plane, at its strongest bin.

    Args:
        result: Sources of which at least one is directional.
        panel: Where to draw.
    """
    across, up = views.front_axes(result)
    angles = np.linspace(0, 2 * np.pi, _PATTERN_DIRECTIONS)
    circle = np.c_[np.cos(angles), np.sin(angles)]
    _pattern_rings(panel, circle)

    # Each pattern is evaluated along that circle in space, and its peak is put on the rim.
    rays = circle @ np.eye(3)[[across, up]]
    wavenumbers = result._site.wavenumbers(result.frequencies)
    for (index,), pattern in result._site.patterns_at(result.positions):
        strongest_bin = result.spectra_db[index].argmax()
        gains = pattern.gains(rays, wavenumbers[[strongest_bin]])[0]
        levels = 20 * np.log10(np.abs(gains) + 1e-9)
        radii = np.maximum(1 + (levels - levels.max()) / _PATTERN_RANGE_DB, 0)
        label = f"source {index + 1}, {result.frequencies[strongest_bin]:.4g} Hz"
        panel.plot(*(radii[:, None] * circle).T, color=views.colour(index), label=label)

    panel.set(aspect="equal", xticks=[], yticks=[], **_PATTERN_LIMITS)
    panel.set_xlabel(f"towards +{views.AXIS_NAMES[across]} →")
    panel.set_ylabel(f"towards +{views.AXIS_NAMES[up]} →")
    panel.set_title("Directivity in this plane\nre each source's peak there")
    panel.legend(loc="lower center", fontsize=_PATTERN_FONT, ncols=2, frameon=False)


def activity(result: Result, panel: Any) -> None:
    """Draw a row of bars for each source, which show when it is active.

    Args:
        result: Sources whose sound is non-stationary.
        panel: Where to draw.
    """
    for index, turns in enumerate(result._turns or []):
        starts_and_lengths = np.c_[turns[:, 0], np.ptp(turns, axis=1)]
        row = (index + _FIRST_TURN_BAR, _TURN_BAR_HEIGHT)
        panel.broken_barh(starts_and_lengths, row, color=views.colour(index))
    panel.set(xlabel="time (s)", ylabel="source", title="When each sounds")

    # The axis runs downwards, so that the first source is on top.
    count = len(result.positions)
    panel.set(yticks=range(1, count + 1), ylim=(count + _TURN_MARGIN, 1 - _TURN_MARGIN))


def misfit(result: Result, panel: Any) -> None:
    """Draw a bar for each channel's residual energy, and a cross for each that was left out.

    Args:
        result: One scene's result, with or without sources.
        panel: Where to draw.
    """
    levels = 10 * np.log10(np.maximum(result.misfit, 1e-12))
    floor = _MISFIT_STEP_DB * np.floor(levels.min() / _MISFIT_STEP_DB - _SHORTEST_MISFIT_BAR)
    panel.bar(result.channels, levels - floor, bottom=floor, color=style.BLUE)

    # The crosses lie on the axis, where their channels' bars would stand.
    all_channels = np.arange(1, result._measurement.channels.max() + 1)
    left_out = np.setdiff1d(all_channels, result.channels)
    if left_out.size:
        heights = np.full(left_out.size, floor)
        panel.plot(left_out, heights, "x", color=style.VERMILION, clip_on=False, label="left out")
        panel.legend(loc="upper right")

    panel.set(xlabel="channel", ylabel="residual re the mean channel (dB)", title="Misfit")
    lowest_top = min(floor + _MISFIT_RANGE_DB, 0)
    panel.set_ylim(floor, max(levels.max() + _HEADROOM_DB, lowest_top))
    panel.locator_params("x", integer=True)
