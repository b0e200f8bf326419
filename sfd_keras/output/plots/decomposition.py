"""One result in one figure: maps with the sources on them, the field, spectra and misfit."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from sfd_keras.acoustics.units import direction
from sfd_keras.output import views
from sfd_keras.output.plots import marks, style
from sfd_keras.output.table import frequency_text, headline, pressure_unit
from sfd_keras.pipeline.result import Result

_MAP_PIXELS, _FIELD_PIXELS, _MAP_RANGE_DB = 90, 200, 15
_PATTERN_RANGE_DB = 30
Axes = tuple[int, int]
Painter = Callable[[Any], None]
_REFLECTED = "{} = {}′"
_LEFT = "What the sources leave\na missed source would be bright"


def _axes(result: Result) -> tuple[Axes, Axes]:
    """Those of a view from the front, and of one from the side."""
    across, up = views.front_axes(result)
    return (across, up), (across, 3 - across - up)


def _through(result: Result) -> np.ndarray:
    if views.by_direction(result):
        return result._site.array.centre
    return result.positions[0] if result.positions.size else result.region.bounds.mean(axis=0)


def _where(result: Result, axes: Axes) -> str:
    return f"{'xyz'[3 - sum(axes)]} = {_through(result)[3 - sum(axes)]:z.2f} m"


def _mark(panel: Any, result: Result, axes: Axes) -> None:
    marks.microphones(panel, result.microphones[:, axes])
    marks.sources(panel, result.positions[:, axes], views.labels(result, _REFLECTED))


def _levels(result: Result, power: np.ndarray, peak: float) -> tuple[np.ndarray, dict[str, Any]]:
    decibels = 10 * np.log10(np.where(power > 0, power, np.nan) / (peak or 1))
    depth = _MAP_RANGE_DB if result._turns is None else min(len(result.channels), _MAP_RANGE_DB)
    return decibels, {"cmap": style.LEVELS, "vmin": -depth, "vmax": 0}


def _bar(panel: Any, image: Any, label: str, **options: Any) -> None:
    strip = panel.inset_axes((1.03, 0, 0.04, 1))
    panel.figure.colorbar(image, strip, label=label, ticks=MaxNLocator(5), **options)


def _place_maps(result: Result) -> list[Painter]:
    window, planes = views.window(result), _axes(result)
    scale = marks.magnification(result.position_std.max(initial=0), np.ptp(window, axis=0).max())
    points = (style.plane(_through(result), axes, window, _MAP_PIXELS) for axes in planes)
    (front, left), (side, _) = (views.beamformer(result, each) for each in points)

    def paint(power: np.ndarray, axes: Axes, title: str | None, panel: Any) -> None:
        decibels, colours = _levels(result, power, max(front.max(), side.max()))
        _bar(panel, style.show(panel, decibels, axes, window, **colours), "dB re the peak")
        _mark(panel, result, axes)
        spread = result.position_covariance[:, axes][:, :, axes]
        marks.ellipses(panel, result.positions[:, axes], spread, scale)
        panel.set_title(title or f"Beamformer at {_where(result, axes)}\nit has side lobes too")

    painters: list[Painter] = [
        partial(paint, front, planes[0], None),
        partial(paint, side, planes[1], None),
    ]
    return painters + [partial(paint, left, planes[0], _LEFT)] * (result._turns is None)


def _direction_maps(result: Result) -> list[Painter]:
    site, lowest = (
        result._site,
        0 if result._site.mirrored and result._site.front[2] > 0.99 else -90,
    )
    around, up = np.meshgrid(np.arange(1.5, 360, 3), np.arange(lowest + 1.5, 90, 3))
    distance = np.ptp(views.window(result)[:, 0]) / 2.5
    rays = direction(np.radians(around.ravel()), np.radians(up.ravel()))
    observed, left = views.beamformer(result, site.array.centre + distance * rays)
    places, std = np.c_[result.azimuth_deg, result.elevation_deg], result.direction_std_deg

    def paint(power: np.ndarray, title: str, panel: Any) -> None:
        decibels, colours = _levels(result, power.reshape(around.shape), observed.max())
        image = panel.imshow(
            decibels, origin="lower", extent=(0, 360, lowest, 90), aspect="auto", **colours
        )
        _bar(panel, image, "dB re the peak")
        panel.set(xlim=(0, 360), ylim=(lowest, 90), xticks=range(0, 361, 90), title=title)
        panel.set(xlabel="azimuth (°)", ylabel="elevation (°)")
        marks.sources(panel, places, views.labels(result, _REFLECTED))
        scale = marks.magnification(std.max(initial=0), 200)
        marks.ellipses(panel, places, std[..., None] ** 2 * np.eye(2), scale)

    first: Painter = partial(paint, observed, "Beamformer by direction\nit has side lobes too")
    return [first] + [partial(paint, left, _LEFT)] * (result._turns is None)


def _fields(result: Result) -> list[Painter]:
    axes, window = _axes(result)[0], views.field_window(result, _FIELD_PIXELS / 8)
    points = style.plane(_through(result), axes, window, _FIELD_PIXELS)
    direct = (
        views.field(result, points) if result.positions.size and result._turns is None else None
    )
    if direct is None:
        return []
    limit, unit = (
        np.percentile(np.abs(direct), 93) or 1.0,
        pressure_unit(result),
    )

    def paint(values: np.ndarray, title: str, panel: Any) -> None:
        image = style.show(
            panel, values.real, axes, window, cmap=style.SIGNED, vmin=-limit, vmax=limit
        )
        _bar(panel, image, f"Re p ({unit})", extend="both")
        _mark(panel, result, axes)
        panel.set_title(title)

    part = (
        ""
        if result.has_phase
        else f"\nits strongest part, {result.frequencies[result._strongest_bin]:.4g} Hz"
    )
    painters: list[Painter] = [
        partial(paint, direct, f"The sources' field at {_where(result, axes)}{part}")
    ]
    if result.delay_s is None and result.direct_to_reverberant_db is not None:
        coarse = style.plane(_through(result), axes, window, _MAP_PIXELS)
        room = result.field(coarse, reverberation=True) - result.field(coarse)
        painters.append(
            partial(
                paint,
                room,
                "The reverberant part, among the microphones\nheld-out SDR of the whole: "
                f"{result.held_out_db:z.1f} dB",
            )
        )
    return painters


def _spectra(result: Result, panel: Any) -> None:
    for index, levels in enumerate(result.spectra_db):
        panel.plot(
            result.frequencies, levels, color=views.colour(index), label=f"source {index + 1}"
        )
    level = "level" if result.calibrated else "relative level"
    if result.frequencies[-1] > 2 * result.frequencies[0]:
        panel.set_xscale("log")
        # Matplotlib would label every minor tick of a band under two decades wide.
        is_wide = result.frequencies[-1] > 100 * result.frequencies[0]
        panel.xaxis.set_major_locator(LogLocator(subs=(1,) if is_wide else (1, 2, 5)))
        panel.xaxis.set_major_formatter("{x:g}")
        panel.xaxis.set_minor_formatter(NullFormatter())
    panel.set(xlabel="frequency (Hz)", ylabel=f"{level} in each bin (dB)", title="Spectra")
    top = result.spectra_db.max()
    panel.set_ylim(max(result.spectra_db.min() - 2, top - 60), top + 3)
    panel.legend(ncols=1 + len(result.positions) // 6)


def _patterns(result: Result, panel: Any) -> None:
    """Each directional source's far field in the front view's plane, at its strongest frequency."""
    (across, up), angles = _axes(result)[0], np.linspace(0, 2 * np.pi, 181)
    circle = np.c_[np.cos(angles), np.sin(angles)]
    rays, k = circle @ np.eye(3)[[across, up]], result._site.wavenumbers(result.frequencies)
    for below in range(0, _PATTERN_RANGE_DB, 10):
        radius = 1 - below / _PATTERN_RANGE_DB
        panel.plot(*(radius * circle).T, color="0.85", linewidth=0.8)
        panel.text(0.71 * radius, 0.71 * radius, f"{-below} dB", color="0.45", fontsize=7)
    for (index,), pattern in result._site.patterns_at(result.positions):
        row = result.spectra_db[index].argmax()
        decibels = 20 * np.log10(np.abs(pattern.gains(rays, k[[row]])[0]) + 1e-9)
        radii = np.maximum(1 + (decibels - decibels.max()) / _PATTERN_RANGE_DB, 0)
        label = f"source {index + 1}, {result.frequencies[row]:.4g} Hz"
        panel.plot(*(radii[:, None] * circle).T, color=views.colour(index), label=label)
    panel.set(aspect="equal", xticks=[], yticks=[], xlim=(-1.25, 1.25), ylim=(-1.4, 1.1))
    panel.set(xlabel=f"towards +{'xyz'[across]} →", ylabel=f"towards +{'xyz'[up]} →")
    panel.set_title("Directivity in this plane\nre each source's peak there")
    panel.legend(loc="lower center", fontsize=7, ncols=2, frameon=False)


def _activity(result: Result, panel: Any) -> None:
    for index, times in enumerate(result._turns or []):
        spans = np.c_[times[:, 0], np.ptp(times, axis=1)]
        panel.broken_barh(spans, (index + 0.7, 0.6), color=views.colour(index))
    count = len(result.positions)
    panel.set(xlabel="time (s)", ylabel="source", title="When each sounds")
    panel.set(yticks=range(1, count + 1), ylim=(count + 0.6, 0.4))


def _misfit(result: Result, panel: Any) -> None:
    decibels = 10 * np.log10(np.maximum(result.misfit, 1e-12))
    floor = 10 * np.floor(decibels.min() / 10 - 0.1)
    panel.bar(result.channels, decibels - floor, bottom=floor, color=style.BLUE)
    absent = np.setdiff1d(np.arange(1, result._measurement.channels.max() + 1), result.channels)
    if absent.size:
        marks = np.full(absent.size, floor)
        panel.plot(absent, marks, "x", color=style.VERMILION, clip_on=False, label="left out")
        panel.legend(loc="upper right")
    panel.set(xlabel="channel", ylabel="residual re the mean channel (dB)", title="Misfit")
    panel.set_ylim(floor, max(decibels.max() + 3, min(floor + 40, 0)))
    panel.locator_params("x", integer=True)


def plot_decomposition(result: Result, *paths: Path) -> Figure:
    """The planes pass through the strongest source. Other sources are projected onto them."""
    painters = (_direction_maps if views.by_direction(result) else _place_maps)(result)
    painters += _fields(result)
    if result.order.any():
        painters.append(partial(_patterns, result))
    if result.positions.size and len(result.frequencies) > 1:
        painters.append(partial(_spectra, result))
    is_passing = result.positions.size and result._turns is not None
    painters.append(partial(_activity if is_passing else _misfit, result))
    columns = 2 if len(painters) in (2, 4) else 3
    rows = -(-len(painters) // columns)
    # In inches. Matplotlib's own layout cuts off the labels of panels with a fixed aspect.
    warnings = style.warning_text(result.warnings, width := 4.4 * columns)
    foot = 0.9 + 0.14 * len(warnings.splitlines())
    height = foot + 3.75 * rows - 0.2
    margins = {"left": 0.8 / width, "right": 1 - 0.9 / width, "bottom": foot / height}
    margins |= {"top": 1 - 0.85 / height, "wspace": 1.7 / 2.7, "hspace": 1.05 / 2.7}
    with style.figure(width, height, *paths) as figure:
        figure.set_layout_engine(None)
        panels = figure.subplots(rows, columns, squeeze=False, gridspec_kw=margins).ravel()
        for paint, panel in zip(painters, panels, strict=False):
            paint(panel)
        for panel in panels[len(painters) :]:
            panel.set_axis_off()
        keys = {line.get_label(): line for panel in panels if panel.images for line in panel.lines}
        if any(result.reflection_of or []):
            keys["m = n′: m is a reflection of n"] = Line2D([], [], linestyle="")
        figure.legend(list(keys.values()), list(keys), loc="lower center", ncols=4)
        figure.text(0.5, 0.35 / height, warnings, ha="center", va="bottom", **style.WARNING)
        figure.suptitle(f"{headline(result)}, {frequency_text(result.frequencies)}")
    return figure
