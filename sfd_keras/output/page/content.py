"""What the page shows, as plain data for ``page.js``. Lengths are in metres."""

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
from sfd_keras.output import maps, ranking, table, tracks, views
from sfd_keras.output.page import machines
from sfd_keras.output.photo import Photo
from sfd_keras.pipeline.result import Result
from sfd_keras.pipeline.track import Tracking

#: Each axis has so many slices of so many pixels a side, with this many pixels to a wavelength.
_SLICES, _PIXELS, _PER_WAVELENGTH = 17, 72, 6
#: A Gaussian in three dimensions lies within this many standard deviations 95 % of the time.
_NINETY_FIVE = 2.796
_MOST_TRACK_POINTS, _MOST_SPECTRUM_POINTS = 5000, 512
#: All sources' audio together lasts at most so many seconds, at this rate in Hz and about 4 kB/s.
_PLAYED_SECONDS, _PLAYED_RATE = 480, 16_000


def _listed(values: np.ndarray, digits: int = 5) -> Any:
    return np.round(values, digits).tolist()


def _outline(region: Region) -> list[Any]:
    """Lines, each (n, 3). The space around a small array has no edge worth showing."""
    if isinstance(region, DoaRegion):
        return []
    if isinstance(region, Ball):
        ring = region.radius * direction(np.linspace(0, 2 * np.pi, 61), np.zeros(61))
        return [_listed(region.centre + np.roll(ring, shift, axis=1)) for shift in range(3)]
    square = np.array([[0, 0], [0, 1], [1, 1], [1, 0], [0, 0]])
    faces = (np.insert(square, axis, side, axis=1) for axis in (0, 1) for side in (0, 1))
    return [_listed(np.where(face, region.high, region.low)) for face in faces]


def _stage(site: ArrayModel, window: np.ndarray) -> dict[str, Any]:
    held = np.vstack([window, site.microphones])
    return {
        "microphones": _listed(site.microphones),
        "centre": _listed(site.array.centre),
        "region": _outline(site.region),
        "window": _listed(np.c_[held.min(axis=0), held.max(axis=0)]),
    }


def _through(levels: np.ndarray, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return (3, N) slices' levels with one moved through each of (S, 3) places.

    It also returns the (S, 3) indices of those that were moved.
    """
    from scipy.optimize import linear_sum_assignment

    moved = levels.copy()
    for axis, own in enumerate(moved):
        _, nearest = linear_sum_assignment((own - places[:, [axis]]) ** 2)
        own[nearest] = places[:, axis]
    moved.sort(axis=1)
    return moved, np.abs(moved - places[..., None]).argmin(axis=2)


def _slices(result: Result) -> dict[str, Any] | None:
    """The field in signed bytes, (3 axes, slices, rows, columns, 2), up to ``limit``."""
    window = views.field_window(result, _PIXELS / _PER_WAVELENGTH)
    pixels, levels = (np.linspace(window[0], window[1], count).T for count in (_PIXELS, _SLICES))
    places = result._site.array.centre[None] if views.by_direction(result) else result.positions
    levels, starts = _through(levels, places[:_SLICES])
    points = np.empty((3, _SLICES, _PIXELS, _PIXELS, 3))
    for axis, (across, up) in enumerate([(1, 2), (0, 2), (0, 1)]):
        points[axis, ..., axis] = levels[axis, :, None, None]
        points[axis, ..., across], points[axis, ..., up] = pixels[across], pixels[up, :, None]
    field = views.field(result, points.reshape(-1, 3))
    if field is None:
        return None
    limit = float(np.percentile(np.abs(field), 98)) or 1.0
    values = (127 * field / np.maximum(np.abs(field), limit)).view(float).round().astype(np.int8)
    return {
        "values": base64.b64encode(values.tobytes()).decode(),
        "pixels": _listed(pixels),
        "levels": _listed(levels),
        "starts": starts.tolist(),
        "limit": limit,
        "hertz": float(result.frequencies[result._strongest_bin]),
    }


def _players(sounds: Sequence[Path]) -> list[dict[str, Any]]:
    """The start of each sound as Ogg Vorbis, all scaled alike to just under full scale."""
    import soundfile
    from scipy.signal import resample_poly

    info, parts, players = soundfile.info(for_libsndfile(sounds[0])), [], []
    frames = min(_PLAYED_SECONDS * info.samplerate // len(sounds), info.frames)
    for path in sounds:
        part = soundfile.read(for_libsndfile(path), frames, dtype="float32")[0]
        parts.append(resample_poly(part, _PLAYED_RATE, info.samplerate))
    gain = 0.9 / (max(np.abs(part).max() for part in parts) or 1)
    for part in parts:
        coded = io.BytesIO()
        with soundfile.SoundFile(
            coded, "w", _PLAYED_RATE, 1, format="OGG", compression_level=0.85
        ) as file:
            for block in np.array_split(gain * part, len(part) // 2**14 + 1):
                file.write(block)
        seconds, text = frames / info.samplerate, base64.b64encode(coded.getvalue()).decode()
        players.append({"ogg": text, "seconds": seconds, "cut": frames < info.frames})
    return players


def _text(
    title: str, cells: table.Columns, warnings: list[str], details: list[str]
) -> dict[str, Any]:
    rows = list(zip(*cells.values(), strict=True))
    return {
        "title": title,
        "header": list(cells),
        "rows": rows,
        "warnings": list(map(printable, warnings)),
        "details": list(map(printable, details)),
    }


def of_result(
    result: Result, sounds: Sequence[Path] = (), photo: Photo | None = None
) -> dict[str, Any]:
    """For a single scene. ``sounds`` are its sources' own, in their order."""
    # Where the range is undetermined a ray is drawn, and only the errors across it.
    rays = unit(result.positions - result._site.array.centre) * np.isnan(result.range_m)[:, None]
    across = np.eye(3) - rays[..., None] * rays[:, None]
    values, vectors = np.linalg.eigh(across @ result.position_covariance @ across)
    radii = _NINETY_FIVE * vectors * np.sqrt(np.maximum(values, 0))[:, None]
    step = (len(result.frequencies) - 1) // _MOST_SPECTRUM_POINTS + 1
    sources = [
        {
            "label": label,
            "colour": views.colour(index),
            "position": _listed(result.positions[index]),
            "radii": _listed(radii[index], 9),
            "echo": bool(result.reflection_of and result.reflection_of[index]),
            "ranged": bool(np.isfinite(result.range_m[index])),
            "azimuth": float(result.azimuth_deg[index]),
            "elevation": float(result.elevation_deg[index]),
            "spread": _listed(1.96 * result.direction_std_deg[index], 2),
            "turns": result._turns and _listed(result._turns[index], 2),
            "spectrum": _listed(
                result.spectra_db[index, ::step].clip(result.spectra_db.max() - 80), 2
            ),
        }
        for index, label in enumerate(views.labels(result))
    ]
    recording = result._measurement._recording
    is_coherent = result._turns is None
    is_report = photo is not None or ranking.is_ranked(result)
    details = table.details(result, result._measurement.notes)
    warnings = maps.Plane.of(result, photo).warnings(result, photo) if photo else []
    return {
        **_text(table.headline(result), table.cells(result), warnings + result.warnings, details),
        "polar": views.by_direction(result) or result._site.array.is_small,
        "span": recording
        and [recording.source.offset, recording.source.offset + recording.source.seconds],
        "heldOut": table.held_out_line(result)
        if sources and is_coherent and not is_report
        else None,
        "unit": table.pressure_unit(result),
        "report": machines.of_report(result, photo) if is_report else None,
        **_stage(result._site, views.window(result)),
        "sources": sources,
        "frequencies": _listed(result.frequencies[::step]),
        "slices": _slices(result) if sources and is_coherent and not is_report else None,
        "players": _players(sounds) if sounds else [],
    }


def of_tracks(tracking: Tracking) -> dict[str, Any]:
    """For a tracking. Very long ones are thinned."""
    site = tracking._site
    step = sum(len(each.times_s) for each in tracking.tracks) // _MOST_TRACK_POINTS + 1
    places = np.vstack([site.microphones, *(each.position_m for each in tracking.tracks)])
    margin = 0.1 * np.ptp(places, axis=0).max()
    return {
        **_text(
            tracks.headline(tracking),
            tracks.cells(tracking),
            tracking.warnings,
            tracks.details(tracking),
        ),
        "polar": tracking._by_direction,
        **_stage(site, np.array([places.min(axis=0) - margin, places.max(axis=0) + margin])),
        "span": tracking._span_s,
        "reach": step * tracking.window_s,
        "tracks": [
            {
                "label": str(index + 1),
                "colour": views.colour(index),
                "turns": _listed(tracking.activity_s[index], 2),
                "azimuths": _listed(each.azimuth_deg[::step], 1),
                "elevations": _listed(each.elevation_deg[::step], 1),
                "times": _listed(each.times_s[::step], 3),
                "positions": _listed(each.position_m[::step], 3),
                "series": {
                    key: _listed(values[::step], 2)
                    for key, values in views.series(tracking, each).items()
                },
            }
            for index, each in enumerate(tracking.tracks)
        ],
    }
