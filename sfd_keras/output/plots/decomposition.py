"""One result in one figure: sources over two maps, the rebuilt field, and each channel's misfit."""

import textwrap
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.patheffects import withStroke

from sfd_keras.acoustics.arrays import array_of
from sfd_keras.acoustics.regions import Ball, extent
from sfd_keras.acoustics.units import energy, wavenumber
from sfd_keras.analysis.result import Decomposition
from sfd_keras.output.plots import style
from sfd_keras.output.table import frequency_text
from sfd_keras.signals.measurement import Measurement
from sfd_keras.solvers.cells import steering

_MAP_PIXELS, _FIELD_PIXELS, _MAP_BINS, _MAP_RANGE_DB = 90, 240, 6, 15
#: A Gaussian in two dimensions lies within this many standard deviations 95 % of the time.
_NINETY_FIVE = 2.448


def _window(result: Decomposition) -> np.ndarray:
    """(2, 3) limits in m: the region, or the part of a large one that has the sources."""
    bounds, widths = result.region.bounds, extent(result.region)
    if isinstance(result.region, Ball):
        return bounds + np.array([[-0.14], [0.14]]) * widths
    if result.positions.size:
        shape = array_of(result.microphones)
        distance = np.linalg.norm(result.positions - shape.centre, axis=1).max()
        wavelength = result.speed_of_sound / result.frequencies.mean()
        margin = 6 * wavelength * max(distance / shape.aperture, 1)
        near = result.positions.min(axis=0) - margin, result.positions.max(axis=0) + margin
        bounds = np.array([np.maximum(bounds[0], near[0]), np.minimum(bounds[1], near[1])])
    widths = np.ptp(bounds, axis=0)
    padding = np.maximum(0.03 * widths.max(), (0.6 * widths.max() - widths) / 2)
    return bounds + np.array([[-1], [1]]) * padding


def _views(result: Decomposition) -> tuple[tuple[int, int], tuple[int, int]]:
    """The axes of a view from the front, and of one from the side."""
    shape, widths = array_of(result.microphones), extent(result.region)
    depth = 2
    if not widths.all():
        depth = int(widths.argmin())
    elif shape.spread[2] < 0.5 * shape.spread[1]:
        depth = int(np.abs(shape.axes[2]).argmax())
    across, up = (axis for axis in range(3) if axis != depth)
    return (across, up), (across, depth)


def _beamformer(measurement: Measurement, result: Decomposition, points: np.ndarray) -> np.ndarray:
    """(N,) energy that a lone source at each point would explain, in the strongest bins."""
    data = measurement.data[:, :8][..., np.isin(measurement.channels, result.channels)]
    power = np.zeros(len(points))
    for part in np.array_split(np.arange(len(data)), min(len(data), _MAP_BINS)):
        index = part[energy(data[part], (1, 2)).argmax()]
        k = wavenumber(result.frequencies[index], result.speed_of_sound)
        power += energy(data[index] @ steering(result._site, points, np.array([k]))[0], 0)
    return power


def _magnification(result: Decomposition, window: np.ndarray) -> int:
    """Error ellipses are often smaller than a marker, and are then drawn enlarged."""
    largest = _NINETY_FIVE * result.position_std.max(initial=0)
    room = 0.06 * np.ptp(window, axis=0).max()
    return max((n for n in (2, 5, 10, 20, 50, 100, 1000) if 0 < n * largest <= room), default=1)


def _mark(panel: Any, result: Decomposition, axes: tuple[int, int], scale: int | None) -> None:
    outline = [withStroke(linewidth=2.5, foreground="white")]
    angles = np.linspace(0, 2 * np.pi, 80)
    panel.plot(*result.microphones[:, axes].T, ".", color="0.6", markersize=2.5)
    for index, place in enumerate(result.positions[:, axes]):
        panel.plot(*place, "k+", markersize=5, path_effects=outline, zorder=3)
        panel.annotate(index + 1, place, (6, 6), textcoords="offset points", path_effects=outline)
        if scale:
            values, vectors = np.linalg.eigh(result.position_covariance[index][np.ix_(axes, axes)])
            radii = scale * _NINETY_FIVE * np.sqrt(np.maximum(values, 0))
            ring = (vectors * radii) @ [np.cos(angles), np.sin(angles)] + place[:, None]
            panel.plot(*ring, color=style.VERMILION, path_effects=outline)


def _misfit(panel: Any, result: Decomposition, measurement: Measurement) -> None:
    decibels = 10 * np.log10(np.maximum(result.misfit, 1e-12))
    floor = 10 * np.floor(decibels.min() / 10 - 0.1)
    panel.bar(result.channels, decibels - floor, bottom=floor, color=style.BLUE)
    absent = np.setdiff1d(np.arange(1, measurement.channels.max() + 1), result.channels)
    if absent.size:
        marks = np.full(absent.size, floor)
        panel.plot(absent, marks, "x", color=style.VERMILION, clip_on=False, label="left out")
        panel.legend(loc="upper right")
    panel.set(xlabel="channel", ylabel="residual re the mean channel (dB)", title="Misfit")
    panel.set_ylim(floor, max(decibels.max() + 3, min(floor + 40, 0)))


def plot_decomposition(result: Decomposition, measurement: Measurement, path: Path) -> None:
    """The planes pass through the strongest source. Other sources are projected onto them."""
    window, views = _window(result), _views(result)
    through = result.positions[0] if result.positions.size else result.region.bounds.mean(axis=0)
    scale = _magnification(result, window)
    maps = [
        _beamformer(measurement, result, style.plane(through, axes, window, _MAP_PIXELS))
        for axes in views
    ]

    across, up = np.ptp(window[:, views[0]], axis=0)
    height = 2 + 6 * min(up / across, 1)

    def where(axes: tuple[int, int]) -> str:
        return f"{'xyz'[3 - sum(axes)]} = {through[3 - sum(axes)]:.2f} m"

    with style.figure(9.5, height, path) as figure:
        panels = figure.subplots(2, 2).ravel()
        for panel, axes, power in zip(panels[:2], views, maps, strict=True):
            decibels = 10 * np.log10(power / max(map(np.max, maps)) + 1e-30)
            image = style.show(panel, decibels, axes, window, cmap=style.LEVELS)
            image.set_clim(-_MAP_RANGE_DB, 0)
            _mark(panel, result, axes, scale)
            enlarged = f", enlarged {scale} times" * (scale > 1)
            panel.set_title(f"Beamformer map at {where(axes)}\n95 % error ellipses{enlarged}")
        figure.colorbar(image, ax=panels[1], label="dB re the peak", shrink=0.8)

        field = result.field(style.plane(through, views[0], window, _FIELD_PIXELS))
        limit = np.percentile(np.abs(field), 93) or 1.0
        image = style.show(panels[2], field.real, views[0], window, cmap=style.SIGNED)
        image.set_clim(-limit, limit)
        _mark(panels[2], result, views[0], None)
        part = "" if result.has_phase else "\nits strongest coherent part, at any phase"
        panels[2].set_title(f"Rebuilt field at {where(views[0])}{part}")
        unit = "Pa" if result.calibrated else "uncalibrated"
        figure.colorbar(image, ax=panels[2], label=f"Re p ({unit})", shrink=0.8, extend="both")
        _misfit(panels[3], result, measurement)

        count = len(result.positions)
        figure.suptitle(
            f"{count} source{'s' * (count != 1)} by {result.method}, "
            f"{frequency_text(result.frequencies)}: {result.explained:.1%} of the energy explained"
        )
        if result.warnings:
            lines = [textwrap.fill(f"Warning: {each}", 150) for each in result.warnings[:4]]
            lines += [f"and {len(result.warnings) - 4} more"] * (len(result.warnings) > 4)
            figure.supxlabel("\n".join(lines), fontsize=8, color="#8a3c00")
