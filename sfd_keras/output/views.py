"""What the still plots and the page both show: colours, labels, windows, fields and beamformers.

A *window* is the box in space that a picture covers. It is given as (2, 3) limits in m: the lowest
x, y and z, and then the highest. A flat picture has two *axes*, the coordinates that run across and
up. The third coordinate is its *depth*. An array *looks outward* if sources are sought around it by
direction and range, in a ``DoaRegion``. Sound is *steady*, or stationary, if the result has no
``_turns``. The sizes and margins below are chosen for display.

In shapes, N counts points, M microphones and K a bin's snapshots.
"""

import numpy as np

from sfd_keras.acoustics.regions import Ball, DoaRegion, extent
from sfd_keras.acoustics.units import energy
from sfd_keras.common.errors import InputError
from sfd_keras.pipeline.result import Result
from sfd_keras.pipeline.track import Track, Tracking
from sfd_keras.solvers.cells import steering

#: The coordinates that run across and up in a picture: 0 for x, 1 for y and 2 for z.
Axes = tuple[int, int]
#: Each coordinate's name, by its index.
AXIS_NAMES = "xyz"
#: Okabe and Ito's colours, which readers with any common colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#777777", "#000000")
#: An array is thin if its RMS width along its thinnest principal axis is under this share of that
#: along the next thinnest. It is then viewed along x, y or z, whichever is nearest to that axis.
_THIN_ARRAY = 0.5

#: Around an array that looks outward, the window's half-width over the farthest source's distance.
OUTWARD_REACH = 1.25
#: The lower limit on that distance, in apertures.
_MIN_DISTANCE_IN_APERTURES = 2
#: Around a spherical search region, the window has a margin of this share of the ball's diameter.
_BALL_MARGIN = 0.14
#: A box-shaped search region is cropped to this many wavelengths around the sources, and to more
#: for distant sources.
_MARGIN_IN_WAVELENGTHS = 6
#: The cropped box is padded by at least this share of its longest side.
_BOX_PADDING = 0.03
#: Its short sides are padded until they are this share of its longest side.
_MIN_SIDE = 0.6
#: The width that a picture of the field needs, as a multiple of the sources' span.
_FIELD_WIDTH_PER_SPAN = 1.15

#: The limit on the frequency bins in a beamformer's map of steady sound with at most one source.
_STEADY_MAP_BINS = 6
#: The limit on the bins in a map of non-stationary sound.
_NONSTATIONARY_MAP_BINS = 24

#: The candidates for the start of a chart's 360° of azimuth, in degrees. An earlier one wins a tie.
_AZIMUTH_STARTS_DEG = (0.0, -180.0, -90.0, -270.0)
#: The distance in degrees from an end of that axis, within which a track risks wrapping around.
_NEAR_END_DEG = 15


def colour(index: int) -> str:
    """Return the colour of a source, a track or a take, such as "#0072B2".

    Args:
        index: Which one it is, counted from 0. The colours repeat when they run out.
    """
    return COLOURS[index % len(COLOURS)]


def labels(result: Result, form: str = "{} (reflection of {})") -> list[str]:
    """Return each source's label, which for a direct source is its number from 1.

    Args:
        result: One scene's sources.
        form: A reflection's label, with a "{}" for its own number and one for the number of the
            source that it reflects.
    """
    parents = result.reflection_of or [None] * len(result.positions)
    return [
        form.format(number, parent) if parent else str(number)
        for number, parent in enumerate(parents, 1)
    ]


def by_direction(result: Result, rows: np.ndarray | slice = slice(None)) -> bool:
    """Return whether the sources are shown by their directions, since their ranges are not known.

    That is so if the array looks outward, and either there is no source or some source's range is
    undetermined.

    Args:
        result: One scene's sources.
        rows: Which of them count, as indices or as a mask. By default all do.
    """
    if not isinstance(result.region, DoaRegion):
        return False
    ranges = result.range_m[rows]
    return not ranges.size or bool(np.isnan(ranges).any())


def depth_axis(axes: Axes) -> int:
    """Return the coordinate along which a picture is seen.

    Args:
        axes: The other two, which run across and up.
    """
    # The three indices 0, 1 and 2 add up to 3.
    return 3 - sum(axes)


def front_axes(result: Result) -> Axes:
    """Return the coordinates that run across and up in a view from the front.

    Args:
        result: The result whose region and array decide what the front is.
    """
    array = result._site.array
    widths = extent(result.region)

    # Face a flat region, or else a thin array, or else look along z. The array's principal ``axes``
    # and its RMS ``spread`` along them are listed from the widest to the thinnest.
    if not widths.all():
        depth = int(widths.argmin())
    elif array.spread[2] < _THIN_ARRAY * array.spread[1]:
        thinnest_direction = array.axes[2]
        depth = int(np.abs(thinnest_direction).argmax())
    else:
        depth = 2
    across, up = (axis for axis in range(3) if axis != depth)
    return across, up


def _both_ways(reach: float | np.ndarray) -> np.ndarray:
    """Return a number or a (3,) vector as two rows: its negative, and then itself."""
    return np.array([[-1], [1]]) * reach


def _near_sources(result: Result, bounds: np.ndarray, farthest: float) -> np.ndarray:
    """Return the part of a box's (2, 3) bounds that lies near the sources.

    Args:
        result: One scene's sources, of which there is at least one.
        bounds: The box, in m.
        farthest: The farthest source's distance from the array's centre, in m.
    """
    # A beam's width grows with the source's distance, and so does the margin.
    wavelength = result.speed_of_sound / result.frequencies.mean()
    widening = max(farthest / result._site.array.aperture, 1)
    margin = _MARGIN_IN_WAVELENGTHS * wavelength * widening

    # Talkers are shown together with the microphones.
    shown = result.positions
    if result._turns is not None:
        shown = np.vstack([shown, result.microphones])
    low = np.maximum(bounds[0], shown.min(axis=0) - margin)
    high = np.minimum(bounds[1], shown.max(axis=0) + margin)
    return np.array([low, high])


def window(result: Result) -> np.ndarray:
    """Return the window that a picture of the sources covers, (2, 3) in m.

    Args:
        result: One scene's sources. The window is its region, or the part of a large region that
            has the sources.
    """
    region = result.region
    array = result._site.array
    farthest = np.linalg.norm(result.positions - array.centre, axis=1).max(initial=0)

    # The space about an array that looks outward has no edge, so the sources set the size.
    if isinstance(region, DoaRegion):
        distance = max(farthest, _MIN_DISTANCE_IN_APERTURES * array.aperture)
        return array.centre + _both_ways(OUTWARD_REACH) * distance
    if isinstance(region, Ball):
        return region.bounds + _both_ways(_BALL_MARGIN) * extent(region)

    # A box is cut down to the sources, and then padded so that no side is very short.
    bounds = region.bounds
    if result.positions.size:
        bounds = _near_sources(result, bounds, farthest)
    widths = np.ptp(bounds, axis=0)
    shortfall = _MIN_SIDE * widths.max() - widths
    padding = np.maximum(_BOX_PADDING * widths.max(), shortfall / 2)
    return bounds + _both_ways(padding)


def field_window(result: Result, wavelengths: float) -> np.ndarray:
    """Return the ``window``, cut down so that a picture can resolve the waves, (2, 3) in m.

    Args:
        result: One scene's sources. Its strongest bin gives the wavelength.
        wavelengths: How many wavelengths the picture's pixels resolve along a side.
    """
    bounds = window(result)
    is_placed = result.positions.size and not by_direction(result)
    places = result.positions if is_placed else result._site.array.centre[None]
    resolved_width = wavelengths * result.speed_of_sound / result.frequencies[result._strongest_bin]

    # To include all the sources, the picture may be up to twice the resolved width. If that is too
    # little, it is centred on the strongest source.
    max_width = 2 * resolved_width
    needed_widths = _FIELD_WIDTH_PER_SPAN * np.ptp(places, axis=0)
    middle = (places.min(axis=0) + places.max(axis=0)) / 2
    centre = np.where(needed_widths < max_width, middle, places[0])
    widths = np.clip(needed_widths, resolved_width, max_width)

    # The picture stays within the whole window.
    half_widths = np.minimum(np.ptp(bounds, axis=0), widths) / 2
    centre = np.clip(centre, bounds[0] + half_widths, bounds[1] - half_widths)
    return centre + _both_ways(half_widths)


def field(result: Result, points: np.ndarray) -> np.ndarray | None:
    """Return the sources' pressure, (N,) in Pa, or None if the propagation cannot give it there.

    Args:
        result: One scene's sources.
        points: Where the pressure is wanted, (N, 3) in m.
    """
    try:
        return result.field(points)
    except (InputError, ValueError, LookupError):
        return None


def _map_bins(result: Result) -> list[int]:
    """Return the indices of the few bins that a beamformer's map is formed of."""
    # Each of several steady sources gets its own strongest bin.
    is_steady = result._turns is None
    if is_steady and len(result.positions) > 1:
        return list(np.unique(result.spectra_db.argmax(axis=1)).tolist())

    # Otherwise the band is cut into runs of bins, and the strongest of each run stands for it.
    data = result._fit.observed
    max_bins = _STEADY_MAP_BINS if is_steady else _NONSTATIONARY_MAP_BINS
    runs = np.array_split(np.arange(len(data)), min(len(data), max_bins))
    return [run[energy(data[run], (1, 2)).argmax()] for run in runs]


def _beam_powers(data: np.ndarray, steering_vectors: np.ndarray) -> np.ndarray:
    """Return the (N,) energy of (K, M) data along each of (M, N) steering vectors."""
    # The QR decomposition's triangular factor gives the same energies as the data do, with at most
    # M rows.
    triangular = np.linalg.qr(data, "r")
    return energy(triangular @ steering_vectors, 0)


def beamformer(result: Result, points: np.ndarray) -> np.ndarray:
    """Return how much of the sound a lone source at each point would explain.

    A few bins are weighted equally, so that a source shows even if another is far louder at other
    frequencies.

    Args:
        result: One scene's sources, with the data that they were fitted to.
        points: Where the beams are aimed, (N, 3) in m.

    Returns:
        (2, N) shares of each bin's energy, summed over the bins. The first row is for the data. The
        second is for the residual that steady sources leave; for other sound it repeats the first.
        Both are 0 where no source can be, such as behind a wall.
    """
    site = result._site
    wavenumbers = 2 * np.pi * result.frequencies / result.speed_of_sound
    is_steady = result._turns is None

    # ``confine`` moves a point that is behind a wall or inside a solid. The others are possible.
    moved_by = np.abs(site.propagation.confine(points) - points).max(axis=1)
    possible = np.flatnonzero(moved_by < 1e-9)

    power = np.zeros((2, len(points)))
    for index in _map_bins(result):
        # Only steady sources have phases, and so only their field can be subtracted.
        observed = result._fit.observed[index]
        residual = observed
        if is_steady:
            green = site.green(result.positions, wavenumbers[[index]])[0]
            residual = observed - result._fit.signals[index] @ green

        # Dividing by the bin's own norm weights all the bins equally, and the 1e-300 is for a
        # silent bin. ``steering`` gives each point's conjugate Green's function, at unit length.
        norm = np.linalg.norm(observed) + 1e-300
        steering_vectors = steering(site, points[possible], wavenumbers[[index]])[0]
        power[0, possible] += _beam_powers(observed / norm, steering_vectors)
        power[1, possible] += _beam_powers(residual / norm, steering_vectors)
    return power


def azimuth_limits(tracking: Tracking) -> tuple[float, float]:
    """Return the ends in degrees of the 360° of azimuth that a chart of tracks shows.

    Args:
        tracking: The tracks. The axis starts at 0°, unless another start has fewer of their points
            near its ends.
    """
    azimuths = np.concatenate([[], *(track.azimuth_deg for track in tracking.tracks)])
    starts = np.array(_AZIMUTH_STARTS_DEG)

    # Take the start that the fewest of the tracks' points lie near.
    angles_from_start = (azimuths[:, None] - starts + 180) % 360 - 180
    near_counts = (np.abs(angles_from_start) < _NEAR_END_DEG).sum(axis=0)
    start = starts[near_counts.argmin()]
    return float(start), float(start + 360)


def series(tracking: Tracking, track: Track) -> dict[str, np.ndarray]:
    """Return what is drawn of a track against time: its direction or position, and its level.

    Args:
        tracking: All the tracks, which share their charts' axes.
        track: The one to draw.

    Returns:
        A value for each of the track's times, by the label of its chart's vertical axis.
    """
    if tracking._by_direction:
        start, _ = azimuth_limits(tracking)
        place = {
            "azimuth (°)": (track.azimuth_deg - start) % 360 + start,
            "elevation (°)": track.elevation_deg,
        }
    else:
        place = {f"{name} (m)": track.position_m[:, axis] for axis, name in enumerate(AXIS_NAMES)}
    level = "level" if tracking.calibrated else "relative level"
    return {**place, f"{level} (dB)": track.level_db}
