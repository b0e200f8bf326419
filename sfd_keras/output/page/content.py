"""What the page shows of one scene or of tracks, as plain data for its scripts.

Lengths are in metres, angles in degrees and times in seconds. Numbers are rounded, to keep the page
small. A *slice* is a square picture of the field perpendicular to x, y or z. A *window* is a box in
space, given as (2, 3) limits: the lowest x, y and z, and then the highest. A *site* is the array
with its search region and propagation. The sizes and limits below are chosen for display.

In shapes, S counts sources.
"""

import base64
import io
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.regions import Ball, DoaRegion, Region
from sfd_keras.acoustics.units import direction, unit
from sfd_keras.common.text import printable
from sfd_keras.common.wav import for_libsndfile
from sfd_keras.output import maps, prose, ranking, table, tracks, views
from sfd_keras.output.layout import Columns
from sfd_keras.output.page import machines
from sfd_keras.output.photo import Photo
from sfd_keras.pipeline.result import Result
from sfd_keras.pipeline.track import Tracking

#: Each of a ball's three outlines is drawn through this many vertices.
_RING_VERTICES = 61
#: The radius of a 95 % ellipsoid in standard deviations: √χ² with 3 degrees of freedom.
_ELLIPSOID_IN_STDS = 2.796
#: The half-width of a Gaussian's 95 % interval, in standard deviations.
_INTERVAL_IN_STDS = 1.96
#: A spectrum is thinned to at most this many points.
_MAX_SPECTRUM_POINTS = 512
#: The spectra are cut off this many dB under their peak.
_SPECTRUM_RANGE_DB = 80
#: All the tracks together are thinned to about this many points at most.
_MAX_TRACK_POINTS = 5000
#: The window about the tracks has a margin of this share of its longest side.
_TRACK_MARGIN = 0.1

#: There are this many slices along each axis.
_SLICES = 17
#: A slice has this many pixels a side.
_PIXELS = 72
#: The slices' window is cut down until a wavelength has this many pixels, or as few as half of
#: them if the sources are far apart.
_PIXELS_PER_WAVELENGTH = 6
#: The coordinates that run across and up in the slices along x, along y and along z.
_SLICE_AXES = ((1, 2), (0, 2), (0, 1))
#: The field is clipped at this percentile of its magnitudes, since it is unbounded at a source.
_FIELD_PERCENTILE = 98
#: The largest signed byte, which stands for the magnitude at which the field is clipped.
_FULL_BYTE = 127

#: The limit on the total duration of all the sources' audio, in seconds.
_PLAYED_SECONDS = 480
#: The audio's sample rate, in Hz.
_PLAYED_RATE = 16_000
#: The audio's highest peak, as a share of full scale.
_PLAYED_PEAK = 0.9
#: Vorbis's compression level, from 0 to 1. At this level the audio takes about 4 kB a second.
_OGG_COMPRESSION = 0.85
#: The encoder is given at most this many samples at a time.
_OGG_BLOCK = 2**14


def _listed(values: np.ndarray, decimals: int = 5) -> Any:
    """Return an array as nested lists, rounded to ``decimals`` places."""
    return np.round(values, decimals).tolist()


def _outline(region: Region) -> list[Any]:
    """Return the lines that outline a region, each as a list of its vertices."""
    # The space around a small array has no edge worth showing.
    if isinstance(region, DoaRegion):
        return []

    # A ball has three rings. Rolling the coordinates turns the horizontal ring into the two others.
    if isinstance(region, Ball):
        azimuths = np.linspace(0, 2 * np.pi, _RING_VERTICES)
        ring = region.radius * direction(azimuths, np.zeros(_RING_VERTICES))
        return [_listed(region.centre + np.roll(ring, shift, axis=1)) for shift in range(3)]

    # A box's four vertical faces include all of its edges. Here 0 is its low side, and 1 its high
    # side.
    square = np.array([[0, 0], [0, 1], [1, 1], [1, 0], [0, 0]])
    faces = (np.insert(square, axis, side, axis=1) for axis in (0, 1) for side in (0, 1))
    return [_listed(np.where(face, region.high, region.low)) for face in faces]


def _surroundings(site: ArrayModel, window: np.ndarray) -> dict[str, Any]:
    """Return the array and the region for the 3-D view, and a window that holds the array too."""
    points = np.vstack([window, site.microphones])
    low_and_high_by_axis = np.c_[points.min(axis=0), points.max(axis=0)]
    return {
        "microphones": _listed(site.microphones),
        "centre": _listed(site.array.centre),
        "region": _outline(site.region),
        "window": _listed(low_and_high_by_axis),
    }


def _slices_moved_through(depths: np.ndarray, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Move some slices, so that along each axis one passes through each place.

    Args:
        depths: Where the slices lie along x, y and z, (3, slices) in m.
        places: The points that they are to pass through, (S, 3) in m.

    Returns:
        The new depths in ascending order, and the (S, 3) indices of the slices through each place.
    """
    from scipy.optimize import linear_sum_assignment

    # Each place takes a slice of its own, and the slices move as little as they can.
    moved = depths.copy()
    for axis in range(3):
        squared_moves = (moved[axis] - places[:, [axis]]) ** 2
        _, taken = linear_sum_assignment(squared_moves)
        moved[axis, taken] = places[:, axis]
    moved.sort(axis=1)
    return moved, np.abs(moved - places[..., None]).argmin(axis=2)


def _slice_points(pixels: np.ndarray, depths: np.ndarray) -> np.ndarray:
    """Return every pixel's place, (3 axes, slices, rows, columns, 3) in m.

    Args:
        pixels: Where a slice's pixels lie along x, y and z, (3, pixels) in m.
        depths: Where the slices lie along x, y and z, (3, slices) in m.
    """
    points = np.empty((3, _SLICES, _PIXELS, _PIXELS, 3))
    for axis, (across, up) in enumerate(_SLICE_AXES):
        points[axis, ..., axis] = depths[axis, :, None, None]
        points[axis, ..., across] = pixels[across]
        points[axis, ..., up] = pixels[up, :, None]
    return points


def _slices(result: Result) -> dict[str, Any] | None:
    """Return the field on all the slices, or None if the propagation cannot give it.

    Its ``values`` are signed bytes in Base64, (3 axes, slices, rows, columns, 2), with the real
    part before the imaginary part. Its ``levels`` say where the slices lie, and its ``starts``
    which of them pass through each source.
    """
    window = views.field_window(result, _PIXELS / _PIXELS_PER_WAVELENGTH)
    pixels = np.linspace(window[0], window[1], _PIXELS).T
    even_depths = np.linspace(window[0], window[1], _SLICES).T

    # A slice passes through each of the first ``_SLICES`` sources, or through the array if only
    # directions are known.
    places = result._site.array.centre[None] if views.by_direction(result) else result.positions
    depths, through_places = _slices_moved_through(even_depths, places[:_SLICES])
    field = views.field(result, _slice_points(pixels, depths).reshape(-1, 3))
    if field is None:
        return None

    # A magnitude over the limit is cut down to it, and keeps its phase.
    limit = float(np.percentile(np.abs(field), _FIELD_PERCENTILE)) or 1.0
    scaled = _FULL_BYTE * field / np.maximum(np.abs(field), limit)
    values = scaled.view(float).round().astype(np.int8)
    return {
        "values": base64.b64encode(values.tobytes()).decode(),
        "pixels": _listed(pixels),
        "levels": _listed(depths),
        "starts": through_places.tolist(),
        "limit": limit,
        "hertz": float(result.frequencies[result._strongest_bin]),
    }


def _as_ogg(samples: np.ndarray) -> str:
    """Return one channel's samples at the ``_PLAYED_RATE`` as an Ogg Vorbis file in Base64."""
    import soundfile

    ogg = io.BytesIO()
    block_count = len(samples) // _OGG_BLOCK + 1
    with soundfile.SoundFile(
        ogg, "w", _PLAYED_RATE, 1, format="OGG", compression_level=_OGG_COMPRESSION
    ) as file:
        for block in np.array_split(samples, block_count):
            file.write(block)
    return base64.b64encode(ogg.getvalue()).decode()


def _players(sounds: Sequence[Path]) -> list[dict[str, Any]]:
    """Return the start of each sound for the page to play, its length, and whether it was cut."""
    import soundfile
    from scipy.signal import resample_poly

    # The files all have the first one's rate and length, and share the page's seconds equally.
    info = soundfile.info(for_libsndfile(sounds[0]))
    kept_frames = min(_PLAYED_SECONDS * info.samplerate // len(sounds), info.frames)
    excerpts = []
    for path in sounds:
        samples, _ = soundfile.read(for_libsndfile(path), kept_frames, dtype="float32")
        excerpts.append(resample_poly(samples, _PLAYED_RATE, info.samplerate))

    # One gain serves them all, so that a quiet source stays quiet.
    peak = max(np.abs(excerpt).max() for excerpt in excerpts)
    gain = _PLAYED_PEAK / (peak or 1)
    seconds = kept_frames / info.samplerate
    is_cut = kept_frames < info.frames
    return [
        {"ogg": _as_ogg(gain * excerpt), "seconds": seconds, "cut": is_cut} for excerpt in excerpts
    ]


def _text_content(
    title: str, cells: Columns, warnings: list[str], details: list[str]
) -> dict[str, Any]:
    """Return all that the page says in words: its title, table, warnings and details."""
    return {
        "title": title,
        "header": list(cells),
        "rows": list(zip(*cells.values(), strict=True)),
        "warnings": list(map(printable, warnings)),
        "details": list(map(printable, details)),
    }


def _ellipsoid_radii(result: Result) -> np.ndarray:
    """Return the semi-axes of each source's 95 % error ellipsoid, as (S, 3, 3) columns in m."""
    # Where the range is undetermined a ray is drawn, and only the errors perpendicular to it. For
    # any other source the row of the (S, 3) ``rays`` is zero, and the projection changes nothing.
    rays = unit(result.positions - result._site.array.centre) * np.isnan(result.range_m)[:, None]
    projection = np.eye(3) - rays[..., None] * rays[:, None]
    variances, directions = np.linalg.eigh(projection @ result.position_covariance @ projection)
    return _ELLIPSOID_IN_STDS * directions * np.sqrt(np.maximum(variances, 0))[:, None]


def _sources(result: Result, bin_step: int) -> list[dict[str, Any]]:
    """Return what is shown of each source. Its spectrum has one in every ``bin_step`` bins."""
    radii = _ellipsoid_radii(result)
    spectra = result.spectra_db
    sources = []
    for index, label in enumerate(views.labels(result)):
        spectrum = spectra[index, ::bin_step].clip(spectra.max() - _SPECTRUM_RANGE_DB)

        # An ``echo`` is a reflection, and the ``spread`` is half of each angle's 95 % interval.
        sources.append(
            {
                "label": label,
                "colour": views.colour(index),
                "position": _listed(result.positions[index]),
                "radii": _listed(radii[index], decimals=9),
                "echo": bool(result.reflection_of and result.reflection_of[index]),
                "ranged": bool(np.isfinite(result.range_m[index])),
                "azimuth": float(result.azimuth_deg[index]),
                "elevation": float(result.elevation_deg[index]),
                "spread": _listed(_INTERVAL_IN_STDS * result.direction_std_deg[index], decimals=2),
                "turns": result._turns and _listed(result._turns[index], decimals=2),
                "spectrum": _listed(spectrum, decimals=2),
            }
        )
    return sources


def _time_span(result: Result) -> list[float] | None:
    """Return when the analysed sound starts and ends in seconds, or None without a recording."""
    recording = result._measurement._recording
    if not recording:
        return None
    start = recording.source.offset
    return [start, start + recording.source.seconds]


def of_result(
    result: Result, sounds: Sequence[Path] = (), photo: Photo | None = None
) -> dict[str, Any]:
    """Return the content of one scene's page.

    Args:
        result: The sources to show. If ``ranking.is_ranked``, a machine's report is shown.
        sounds: The sources' sound files, in their order, which the page can play.
        photo: A photograph to lay the maps over. With one, any result gets the machine's report.
    """
    bin_step = (len(result.frequencies) - 1) // _MAX_SPECTRUM_POINTS + 1
    sources = _sources(result, bin_step)

    # Only stationary sources have a field with phases. For those the result's ``_turns``, which are
    # the times at which each source is active, are None. A machine's report shows maps instead.
    is_report = photo is not None or ranking.is_ranked(result)
    has_field = bool(sources) and result._turns is None and not is_report

    details = prose.details(result, result._measurement.notes)
    photo_warnings = maps.Plane.of(result, photo).warnings(result, photo) if photo else []
    warnings = photo_warnings + result.warnings
    return {
        **_text_content(prose.headline(result), table.cells(result), warnings, details),
        "polar": views.by_direction(result) or result._site.array.is_small,
        "span": _time_span(result),
        "heldOut": prose.held_out_line(result) if has_field else None,
        "unit": prose.pressure_unit(result),
        "report": machines.of_report(result, photo) if is_report else None,
        **_surroundings(result._site, views.window(result)),
        "sources": sources,
        "frequencies": _listed(result.frequencies[::bin_step]),
        "slices": _slices(result) if has_field else None,
        "players": _players(sounds) if sounds else [],
    }


def _track(tracking: Tracking, index: int, step: int) -> dict[str, Any]:
    """Return what is shown of the track with that index, at one in every ``step`` of its times."""
    track = tracking.tracks[index]
    series = views.series(tracking, track)
    return {
        "label": str(index + 1),
        "colour": views.colour(index),
        "turns": _listed(tracking.activity_s[index], decimals=2),
        "azimuths": _listed(track.azimuth_deg[::step], decimals=1),
        "elevations": _listed(track.elevation_deg[::step], decimals=1),
        "times": _listed(track.times_s[::step], decimals=3),
        "positions": _listed(track.position_m[::step], decimals=3),
        "series": {name: _listed(values[::step], decimals=2) for name, values in series.items()},
    }


def of_tracks(tracking: Tracking) -> dict[str, Any]:
    """Return the content of the tracks' page.

    Args:
        tracking: What ``sfd.track`` returns. Very long tracks are thinned.
    """
    point_count = sum(len(track.times_s) for track in tracking.tracks)
    step = point_count // _MAX_TRACK_POINTS + 1

    # The window holds the microphones and all the tracks.
    site = tracking._site
    places = np.vstack([site.microphones, *(track.position_m for track in tracking.tracks)])
    margin = _TRACK_MARGIN * np.ptp(places, axis=0).max()
    window = np.array([places.min(axis=0) - margin, places.max(axis=0) + margin])

    # The page treats a track as silent at any time more than ``reach`` seconds from all its points.
    # ``window_s`` is the duration of an analysis window, and is unrelated to the box in space.
    title = tracks.headline(tracking)
    return {
        **_text_content(title, tracks.cells(tracking), tracking.warnings, tracks.details(tracking)),
        "polar": tracking._by_direction,
        **_surroundings(site, window),
        "span": tracking._span_s,
        "reach": step * tracking.window_s,
        "tracks": [_track(tracking, index, step) for index in range(len(tracking.tracks))],
    }
