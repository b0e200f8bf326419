"""The panels of one scene's figure that are pictures of space: beamformer maps, and the field.

Each public function works out its pictures and returns their *painters*. A painter is a function
that draws one picture on the panel that it is given, so the figure can count its panels before it
makes them. The *residual* is the data minus the field of the sources that were found. A *window* is
the box in space that a picture covers. Sound is *steady*, or stationary, if the result has no
``_turns``.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from sfd_keras.acoustics.units import direction
from sfd_keras.output import views
from sfd_keras.output.plots import marks, style
from sfd_keras.output.prose import pressure_unit
from sfd_keras.output.views import Axes
from sfd_keras.pipeline.result import Result

#: A painter draws one picture on the panel that it is given.
Painter = Callable[[Any], None]

#: The pixels along a side of a beamformer's map of a plane, and of the reverberant field.
_MAP_PIXELS = 90
#: A map's colours reach at most this many dB under its peak.
_MAP_RANGE_DB = 15
#: The title of the residual's map.
_RESIDUAL_TITLE = "What the sources leave\na missed source would be bright"
#: The size of a pixel in a map by direction, in degrees.
_DIRECTION_STEP_DEG = 3
#: That map's error ellipses are enlarged as if the map were this many degrees wide.
_NOMINAL_WIDTH_DEG = 200
#: The threshold on the z component of a planar array's unit normal, above which it faces upwards.
_FACING_UP = 0.99
#: The sources' field has this many pixels a side.
_FIELD_PIXELS = 200
#: The field's window is cropped until a wavelength has this many pixels, or as few as half of them
#: if the sources are far apart.
_PIXELS_PER_WAVELENGTH = 8
#: The field's colours end at this percentile of its magnitudes, since it is unbounded at a source.
_FIELD_PERCENTILE = 93
#: A colour bar's left edge, bottom, width and height, as shares of its panel's.
_COLOUR_BAR_BOX = (1.03, 0, 0.04, 1)
#: A colour bar's ticks divide it into at most this many steps.
_COLOUR_BAR_STEPS = 5


def _cut_point(result: Result) -> np.ndarray:
    """Return the (3,) point in m that the planes pass through: usually the strongest source."""
    if views.by_direction(result):
        return result._site.array.centre
    return result.positions[0] if result.positions.size else result.region.bounds.mean(axis=0)


def _plane_name(result: Result, axes: Axes) -> str:
    """Return where the plane with those axes lies, such as "z = 0.13 m"."""
    depth_axis = views.depth_axis(axes)
    return f"{views.AXIS_NAMES[depth_axis]} = {_cut_point(result)[depth_axis]:z.2f} m"


def _mark_scene(panel: Any, result: Result, axes: Axes) -> None:
    """Mark the microphones and the sources, projected onto the plane with those axes."""
    marks.microphones(panel, result.microphones[:, axes])
    marks.sources(panel, result.positions[:, axes], views.labels(result, marks.REFLECTION_LABEL))


def _db_re_peak(power: np.ndarray, peak: float) -> np.ndarray:
    """Return powers in dB re ``peak``. Where one is 0 the level is NaN, which stays blank."""
    return 10 * np.log10(np.where(power > 0, power, np.nan) / (peak or 1))


def _map_colours(result: Result) -> dict[str, Any]:
    """Return the keywords with which ``imshow`` colours a map in dB re its peak."""
    # For non-stationary sound, the colours span no more dB than there are microphones.
    range_db = _MAP_RANGE_DB
    if result._turns is not None:
        range_db = min(len(result.channels), _MAP_RANGE_DB)
    return {"cmap": style.LEVELS, "vmin": -range_db, "vmax": 0}


def _colour_bar(panel: Any, image: Any, label: str, **options: Any) -> None:
    """Draw an image's colour bar to the right of its panel."""
    strip = panel.inset_axes(_COLOUR_BAR_BOX)
    ticks = MaxNLocator(_COLOUR_BAR_STEPS)
    panel.figure.colorbar(image, strip, label=label, ticks=ticks, **options)


def place_maps(result: Result) -> list[Painter]:
    """Return the painters of a beamformer's maps from the front and from the side.

    Args:
        result: Sources whose places are known. If they are steady, a third painter maps the
            residual from the front.
    """
    window = views.window(result)
    front_axes = views.front_axes(result)
    side_axes = (front_axes[0], views.depth_axis(front_axes))
    scale = marks.magnification(result.position_std.max(initial=0), np.ptp(window, axis=0).max())

    # All the maps are shown re one peak, so that they can be compared.
    front_points = style.plane_points(_cut_point(result), front_axes, window, _MAP_PIXELS)
    side_points = style.plane_points(_cut_point(result), side_axes, window, _MAP_PIXELS)
    front_power, residual_power = views.beamformer(result, front_points)
    side_power, _ = views.beamformer(result, side_points)
    peak = max(front_power.max(), side_power.max())

    def paint(power: np.ndarray, axes: Axes, title: str, panel: Any) -> None:
        """Draw one map, with the sources and their error ellipses on it."""
        image = style.show_plane(
            panel, _db_re_peak(power, peak), axes, window, **_map_colours(result)
        )
        _colour_bar(panel, image, "dB re the peak")
        _mark_scene(panel, result, axes)
        covariance_in_plane = result.position_covariance[:, axes][:, :, axes]
        marks.ellipses(panel, result.positions[:, axes], covariance_in_plane, scale)
        panel.set_title(title)

    painters: list[Painter] = []
    for power, axes in ((front_power, front_axes), (side_power, side_axes)):
        title = f"Beamformer at {_plane_name(result, axes)}\nit has side lobes too"
        painters.append(partial(paint, power, axes, title))
    if result._turns is None:
        painters.append(partial(paint, residual_power, front_axes, _RESIDUAL_TITLE))
    return painters


def direction_maps(result: Result) -> list[Painter]:
    """Return the painter of a beamformer's map over azimuth and elevation.

    Args:
        result: Sources that are shown by their directions. If they are steady, a second painter
            maps the residual.
    """
    # A horizontal array that cannot distinguish above from below is mapped only above.
    site = result._site
    is_only_above = site.has_mirror_ambiguity and site.front[2] > _FACING_UP
    lowest_deg = 0 if is_only_above else -90
    half_step = _DIRECTION_STEP_DEG / 2
    azimuths, elevations = np.meshgrid(
        np.arange(half_step, 360, _DIRECTION_STEP_DEG),
        np.arange(lowest_deg + half_step, 90, _DIRECTION_STEP_DEG),
    )

    # The beams are focused at the distance that the window was sized for. That is the farthest
    # source's, but at least two apertures. Half the window's width is ``OUTWARD_REACH`` times it.
    window_width = np.ptp(views.window(result)[:, 0])
    distance = window_width / (2 * views.OUTWARD_REACH)
    rays = direction(np.radians(azimuths.ravel()), np.radians(elevations.ravel()))
    observed_power, residual_power = views.beamformer(result, site.array.centre + distance * rays)

    # The errors of the azimuth and of the elevation are drawn as if they were independent.
    places = np.c_[result.azimuth_deg, result.elevation_deg]
    std = result.direction_std_deg
    covariance = std[..., None] ** 2 * np.eye(2)
    scale = marks.magnification(std.max(initial=0), _NOMINAL_WIDTH_DEG)

    def paint(power: np.ndarray, title: str, panel: Any) -> None:
        """Draw one map, with the sources and their error ellipses on it."""
        levels = _db_re_peak(power.reshape(azimuths.shape), observed_power.max())
        edges = (0, 360, lowest_deg, 90)
        colours = _map_colours(result)
        image = panel.imshow(levels, origin="lower", extent=edges, aspect="auto", **colours)
        _colour_bar(panel, image, "dB re the peak")
        panel.set(xlim=(0, 360), ylim=(lowest_deg, 90), xticks=range(0, 361, 90), title=title)
        panel.set(xlabel="azimuth (°)", ylabel="elevation (°)")
        marks.sources(panel, places, views.labels(result, marks.REFLECTION_LABEL))
        marks.ellipses(panel, places, covariance, scale)

    title = "Beamformer by direction\nit has side lobes too"
    painters: list[Painter] = [partial(paint, observed_power, title)]
    if result._turns is None:
        painters.append(partial(paint, residual_power, _RESIDUAL_TITLE))
    return painters


def fields(result: Result) -> list[Painter]:
    """Return the painters of the sources' field from the front, and of any reverberant part.

    Args:
        result: One scene's sources. There is no painter if there is no source, if the sound is
            non-stationary, or if the propagation cannot give the field.
    """
    if not result.positions.size or result._turns is not None:
        return []
    axes = views.front_axes(result)
    window = views.field_window(result, _FIELD_PIXELS / _PIXELS_PER_WAVELENGTH)
    direct = views.field(
        result, style.plane_points(_cut_point(result), axes, window, _FIELD_PIXELS)
    )
    if direct is None:
        return []

    # Both pictures have the same colours, so that they can be compared.
    limit = np.percentile(np.abs(direct), _FIELD_PERCENTILE) or 1.0
    colours = {"cmap": style.SIGNED, "vmin": -limit, "vmax": limit}

    def paint(pressure: np.ndarray, title: str, panel: Any) -> None:
        """Draw the real part of one field, with the microphones and the sources on it."""
        image = style.show_plane(panel, pressure.real, axes, window, **colours)
        _colour_bar(panel, image, f"Re p ({pressure_unit(result)})", extend="both")
        _mark_scene(panel, result, axes)
        panel.set_title(title)

    # Unless the data are one snapshot, only the strongest bin's strongest component is shown.
    title = f"The sources' field at {_plane_name(result, axes)}"
    if not result.has_phase:
        title += f"\nits strongest part, {result.frequencies[result._strongest_bin]:.4g} Hz"
    painters: list[Painter] = [partial(paint, direct, title)]

    # The reverberant part is what the whole field has beyond the sources' own. It is not drawn for
    # impulse responses, whose results have a ``delay_s``.
    if result.delay_s is None and result.direct_to_reverberant_db is not None:
        points = style.plane_points(_cut_point(result), axes, window, _MAP_PIXELS)
        reverberant = result.field(points, reverberation=True) - result.field(points)
        title = (
            "The reverberant part, among the microphones\nheld-out SDR of the whole: "
            f"{result.held_out_db:z.1f} dB"
        )
        painters.append(partial(paint, reverberant, title))
    return painters
