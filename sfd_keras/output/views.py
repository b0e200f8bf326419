"""What the still plot and the page both show of a result: its window, maps and headline."""

import numpy as np

from sfd_keras.acoustics.regions import Ball, DoaRegion, extent
from sfd_keras.acoustics.units import energy
from sfd_keras.common.errors import InputError
from sfd_keras.pipeline.result import Result
from sfd_keras.pipeline.track import Track, Tracking
from sfd_keras.solvers.cells import steering

#: Okabe and Ito's colours, which readers with any common colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#777777", "#000000")
_MAP_BINS, _PASSING_BINS = 6, 24


def colour(index: int) -> str:
    """The colour of the source or track with that index."""
    return COLOURS[index % len(COLOURS)]


def labels(result: Result, form: str = "{} (reflection of {})") -> list[str]:
    """Each source's number; for a reflection, the ``form`` filled with that and its parent's."""
    parents = result.reflection_of or [None] * len(result.positions)
    return [form.format(n, parent) if parent else str(n) for n, parent in enumerate(parents, 1)]


def by_direction(result: Result, rows: np.ndarray | slice = slice(None)) -> bool:
    """Return whether directions are what is known, of all the sources or of some ``rows``."""
    ranges = result.range_m[rows]
    return isinstance(result.region, DoaRegion) and (
        not ranges.size or bool(np.isnan(ranges).any())
    )


def front_axes(result: Result) -> tuple[int, int]:
    """Those across and up in a view from the front."""
    shape, widths, depth = result._site.array, extent(result.region), 2
    if not widths.all():
        depth = int(widths.argmin())
    elif shape.spread[2] < 0.5 * shape.spread[1]:
        depth = int(np.abs(shape.axes[2]).argmax())
    across, up = (axis for axis in range(3) if axis != depth)
    return across, up


def window(result: Result) -> np.ndarray:
    """(2, 3) limits in m: the region, or the part of a large one that has the sources."""
    region, array = result.region, result._site.array
    bounds, widths = region.bounds, extent(region)
    distance = np.linalg.norm(result.positions - array.centre, axis=1).max(initial=0)
    if isinstance(region, DoaRegion):
        return array.centre + np.array([[-1.25], [1.25]]) * max(distance, 2 * array.aperture)
    if isinstance(region, Ball):
        return bounds + np.array([[-0.14], [0.14]]) * widths
    if result.positions.size:
        wavelength = result.speed_of_sound / result.frequencies.mean()
        margin = 6 * wavelength * max(distance / array.aperture, 1)
        held = result.positions
        if result._turns is not None:
            held = np.vstack([held, result.microphones])
        near = held.min(axis=0) - margin, held.max(axis=0) + margin
        bounds = np.array([np.maximum(bounds[0], near[0]), np.minimum(bounds[1], near[1])])
    widths = np.ptp(bounds, axis=0)
    padding = np.maximum(0.03 * widths.max(), (0.6 * widths.max() - widths) / 2)
    return bounds + np.array([[-1], [1]]) * padding


def field_window(result: Result, wavelengths: float) -> np.ndarray:
    """The ``window``, cut down to so many wavelengths so that a picture can resolve them."""
    bounds = window(result)
    is_placed = result.positions.size and not by_direction(result)
    places = result.positions if is_placed else result._site.array.centre[None]
    widest = wavelengths * result.speed_of_sound / result.frequencies[result._strongest_bin]
    # To hold all the sources it may be twice as wide. Beyond that it holds the strongest.
    needed = 1.15 * np.ptp(places, axis=0)
    centre = np.where(needed < 2 * widest, (places.min(axis=0) + places.max(axis=0)) / 2, places[0])
    halves = np.minimum(np.ptp(bounds, axis=0), np.clip(needed, widest, 2 * widest)) / 2
    return np.clip(centre, bounds[0] + halves, bounds[1] - halves) + np.array([[-1], [1]]) * halves


def field(result: Result, points: np.ndarray) -> np.ndarray | None:
    """The sources' field at (N, 3) points; None if the propagation does not reach them."""
    try:
        return result.field(points)
    except (InputError, ValueError, LookupError):
        return None


def beamformer(result: Result, points: np.ndarray) -> np.ndarray:
    """(2, N) what a lone source at each point would explain: of the data, and of what is left.

    Each of a few bins counts alike, so that a source shows even if another is far louder elsewhere.
    """
    site, data, power = result._site, result._fit.observed, np.zeros((2, len(points)))
    k = 2 * np.pi * result.frequencies / result.speed_of_sound
    is_steady = result._turns is None
    sought = np.flatnonzero(np.abs(site.propagation.confine(points) - points).max(axis=1) < 1e-9)
    parts = np.array_split(
        np.arange(len(data)), min(len(data), _MAP_BINS if is_steady else _PASSING_BINS)
    )
    bins = [part[energy(data[part], (1, 2)).argmax()] for part in parts]
    if is_steady and result.positions.size:  # each source's own strongest bin
        bins = (
            np.unique(result.spectra_db.argmax(axis=1)).tolist()
            if len(result.positions) > 1
            else bins
        )
    for index in bins:
        observed = left = data[index]
        if is_steady:
            left = (
                observed - result._fit.signals[index] @ site.green(result.positions, k[[index]])[0]
            )
        vectors = steering(site, points[sought], k[[index]])[0]
        for row, each in enumerate((observed, left)):
            each = np.linalg.qr(each / (np.linalg.norm(observed) + 1e-300), "r")
            power[row, sought] += energy(each @ vectors, 0)
    return power


def azimuth_limits(tracking: Tracking) -> tuple[float, float]:
    """A whole turn in degrees. It starts at 0, unless a track would then jump from end to end."""
    angles = np.concatenate([[], *(each.azimuth_deg for each in tracking.tracks)])
    starts = np.array([0.0, -180.0, -90.0, -270.0])
    near = (np.abs((angles[:, None] - starts + 180) % 360 - 180) < 15).sum(axis=0)
    return float(starts[near.argmin()]), float(starts[near.argmin()] + 360)


def series(tracking: Tracking, track: Track) -> dict[str, np.ndarray]:
    """What is drawn of a track against time, by its axis's label."""
    start = azimuth_limits(tracking)[0]
    shown = {
        "azimuth (°)": (track.azimuth_deg - start) % 360 + start,
        "elevation (°)": track.elevation_deg,
    }
    if not tracking._by_direction:
        shown = {f"{name} (m)": track.position_m[:, axis] for axis, name in enumerate("xyz")}
    return {**shown, f"{'level' if tracking.calibrated else 'relative level'} (dB)": track.level_db}
