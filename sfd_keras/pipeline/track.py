"""Following sources through a recording, window by window."""

import itertools
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.regions import among, contains, room_around
from sfd_keras.acoustics.units import azimuth_deg, elevation_deg, level_db, unit
from sfd_keras.common import progress
from sfd_keras.common.errors import InputError, one_of, positive
from sfd_keras.common.threads import one_blas_thread
from sfd_keras.cues.framing import choose_framing
from sfd_keras.models.cacg import nominal_range
from sfd_keras.pipeline.diagnostics.geometry import ambiguities
from sfd_keras.pipeline.following import follow, stations, turns_of
from sfd_keras.pipeline.front_end import StftFrontEnd
from sfd_keras.pipeline.methods import BROADBAND, NETWORK
from sfd_keras.pipeline.recordings import following
from sfd_keras.pipeline.recordings.analysis import analysed
from sfd_keras.pipeline.recordings.decompose import check_for_networks, shown_with
from sfd_keras.pipeline.recordings.doubts import COMMON, NOTHING_FOUND, has_common_signal
from sfd_keras.pipeline.recordings.judging import CONFIRMING_WINDOWS, Judge
from sfd_keras.pipeline.recordings.running import networks_of
from sfd_keras.pipeline.recordings.sources import positions_of
from sfd_keras.pipeline.recordings.takes import OpenTake, open_take
from sfd_keras.pipeline.request import Request, as_measurement
from sfd_keras.store.audio_models import find_audio
from sfd_keras.tracking import association
from sfd_keras.tracking.association import chart
from sfd_keras.tracking.paths import Trajectory

_LEAST_FRAMES, _LONGEST_WINDOW = 4, 30.0
#: A track is judged about up to so many of its windows.
_HEARINGS = 3
TRACKING_METHODS = ("auto", BROADBAND, NETWORK)


@dataclass(frozen=True, eq=False)
class Track:
    """One source, in the n windows in which it was heard."""

    times_s: np.ndarray  #: (n,) each window's centre
    azimuth_deg: np.ndarray  #: (n,) seen from the microphones' centroid
    elevation_deg: np.ndarray  #: (n,)
    position_m: np.ndarray  #: (n, 3); around a small array only its direction holds
    level_db: np.ndarray  #: (n,) RMS at 1 m


@dataclass(frozen=True, eq=False, kw_only=True)
class Tracking:
    """What ``track`` returns."""

    tracks: list[Track]  #: in the order in which they began
    warnings: list[str]
    window_s: float
    calibrated: bool  #: False if levels are relative to a file's full scale
    #: Each track's (n, 2) times from and until which it sounds, in seconds.
    activity_s: list[np.ndarray]
    notes: list[str]  #: what was chosen, and what holds for every recording of this array
    _site: ArrayModel
    _span_s: tuple[float, float]
    _paths: tuple[Path, ...]  #: the recording's files

    @property
    def _by_direction(self) -> bool:
        return self._site.looks_outward


@one_blas_thread()
def track(
    recording: Any,
    microphones: Any = None,
    *,
    window: float = 0.5,
    sources: int | None = None,
    region: Any = None,
    speed_of_sound: float | None = None,
    propagation: Any = None,
    method: str = "auto",
    models: str | Path | None = None,
) -> Tracking:
    """Follow talkers and other passing sounds through a recording, which is read in blocks.

    Args:
        recording: A ``Measurement`` of time signals, or the file or files to read one from.
        microphones: With files: a geometry file, a board's name, or (M, 3) positions in m.
        window: The length in seconds that each position is found from. Windows overlap a little.
        sources: The most that sound at once. By default there is no limit.
        region, speed_of_sound, propagation, models: As for ``decompose``.
        method: With "broadband", which "auto" is, a quick search follows the sound and the networks
            judge its tracks. "network" runs the networks alone on each window.

    Raises:
        InputError: If the input cannot be used.
    """
    window, measurement = (
        positive(window, "the window", "seconds"),
        as_measurement(recording, microphones),
    )
    request = Request.create(
        measurement, None, None, sources, region, speed_of_sound, propagation, BROADBAND
    )
    if one_of(method, TRACKING_METHODS) == NETWORK:
        return _by_networks(request, window, models)
    with progress.ticking("following"):
        return _tracking(request, window, models)


def _check_window(window: float, hop_s: float) -> None:
    """Refuse a window in seconds that is too long, or has too few frames of that hop."""
    if not _LEAST_FRAMES * hop_s <= window <= _LONGEST_WINDOW:
        raise InputError(
            f"the window is {window:g} s; give --window from "
            f"{_LEAST_FRAMES * hop_s:.2g} to {_LONGEST_WINDOW:g}, in seconds"
        )


def _track_of(path: Trajectory, site: ArrayModel, by_direction: bool) -> Track:
    """Return the public form of a path. ``by_direction`` puts it at the nominal range."""
    rays = path.positions - site.array.centre
    rays = nominal_range(site) * unit(rays) if by_direction else rays
    levels = level_db(np.sqrt(path.powers))
    return Track(
        path.times, azimuth_deg(rays), elevation_deg(rays), site.array.centre + rays, levels
    )


def _steady_note(site: ArrayModel, position: np.ndarray) -> str:
    angle = azimuth_deg(position - site.array.centre)
    return f"a steady sound at azimuth {angle:.0f}°, such as a fan, is given no track"


def _direction_note(site: ArrayModel) -> str:
    return (
        "a small array follows directions only; positions and levels assume a range of "
        f"{nominal_range(site):g} m"
    )


def _by_networks(request: Request, window: float, models: str | Path | None) -> Tracking:
    check_for_networks(request)
    model = find_audio(models)
    if request.responses:
        raise InputError("the data are impulse responses; give a recording, or use sfd decompose")
    with open_take(request) as opened:
        _check_window(window, choose_framing(opened.take, opened.site, opened.band).hop_seconds)
        everything = following.follow(opened, model, window, request.sources)

    # A fan gets no track, unless there is nothing else.
    site = opened.model
    is_kept = np.array([each.moves or not each.is_steady for each in everything], bool)
    is_kept |= not is_kept.any()
    kept = list(itertools.compress(everything, is_kept))
    fans = itertools.compress(everything, ~is_kept)
    notes = [*opened.notes, *(_steady_note(site, each.positions[0]) for each in fans)]

    # Among a wide array's microphones, the tracks are drawn and listed by their places.
    is_among = any(contains(among(site.array), each.positions).mean() > 0.5 for each in kept)
    if is_among and not site.array.is_small and request.region is None:
        site = replace(site, region=among(site.array))
    by_direction = site.looks_outward and site.array.is_small
    notes += [_direction_note(site)] if by_direction else []
    return Tracking(
        tracks=[_track_of(each, site, by_direction) for each in kept],
        warnings=[
            *request.measurement.warnings,
            *model.remarks,
            *([] if kept else [NOTHING_FOUND]),
        ],
        window_s=window,
        calibrated=request.measurement.calibrated,
        activity_s=[following.turns_along(each, window, opened.span_s) for each in kept],
        notes=[*notes, f"followed by {model}", *ambiguities(site, request.region is not None)],
        _site=site,
        _paths=request.measurement._paths,
        _span_s=opened.span_s,
    )


def _confirmed(
    opened: OpenTake, judge: Judge, paths: list[Trajectory], seats: np.ndarray, window: float
) -> list[Trajectory]:
    """Return the tracks that the networks take for sources.

    A track at one of the whole take's (N, 3) ``seats`` is known to be one. Any other is judged on
    the sound about its surest windows, which last so many seconds.
    """
    rate = float(opened.take.rate)
    length = min(round(CONFIRMING_WINDOWS * window * rate), opened.take.length)

    def is_heard_at(path: Trajectory, index: int) -> bool:
        middle = round((path.times[index] - opened.start_s) * rate)
        first = int(np.clip(middle - length // 2, 0, opened.take.length - length))
        return judge.confirms(opened.part(first, length).take, path.positions[index])

    def is_source(path: Trajectory) -> bool:
        gaps = np.linalg.norm(chart(judge.model, seats) - path.seat, axis=1)
        surest = np.argsort(-path.credits)[:_HEARINGS]
        is_seated = bool((gaps < association.TUNING.gate).any())
        return is_seated or any(is_heard_at(path, index) for index in surest)

    return list(filter(is_source, paths))


def _tracking(request: Request, window: float, models: str | Path | None) -> Tracking:
    """Return the tracks that the follower proposes and the networks confirm."""
    measurement = request.measurement
    choice = request.choice
    is_tone = choice.leads_with_tone and not choice.nonstationary
    model = find_audio(models)
    whole = replace(request, sources=None)
    _check_window(window, request.recording.sketch.stft.hop_seconds)

    with open_take(whole) as opened:
        # The networks settle the site and the channels, and say which sources the whole take has.
        found = analysed(opened, networks_of(model), finds_ways=False)
        shown = shown_with(whole, found, None, BROADBAND)
        opened = found.heard.opened
        site = shown.measured._site
        if request.region is None and not site.looks_outward:
            site = replace(site, region=room_around(site.array))
        positions = positions_of(shown.sources)
        is_steady = np.broadcast_to(shown.measured._fit.is_steady, len(positions))
        is_fan = is_steady & (choice.changes and not is_tone)

        # Steady sound is whitened away, so that it hides no talker.
        front = StftFrontEnd.of(opened.request, site, opened.gains)
        is_common = has_common_signal(shown) and not is_tone and len(site.array) > 2
        if is_common and not is_fan.any():
            front = front.without_common()
        elif is_fan.any() or (choice.changes and not is_tone and front.has_directed_floor):
            front = front.in_noise()
        site = front.site

        # A lone tone has no echoes or rivals to be told from.
        everything = follow(front, window, request.sources, positions[~is_steady])
        if not is_tone:
            judge = Judge(networks_of(model), site, opened.site, opened.band)
            everything = _confirmed(opened, judge, everything, positions, window)

    # A fan gets no track, unless there is nothing else.
    paths = [each for each in everything if each.moves or not each.is_steady] or everything
    fans = list(positions[is_fan, None])
    fans += [stations(each) for each in everything if not any(each is other for other in paths)]
    notes = [*opened.notes, *(_steady_note(site, each[0]) for each in fans)]
    by_direction = site.looks_outward and front.cacg.is_compact
    notes += [_direction_note(site)] if by_direction else []
    warnings = [*measurement.warnings, *opened.warnings, *model.remarks, *[COMMON] * is_common]

    # Each track's turns are those of the places along it, among all the others.
    activity = []
    if paths:
        places = [*map(stations, paths), *fans]
        owners = np.repeat([*range(len(paths)), *[-1] * len(fans)], list(map(len, places)))
        activity = turns_of(front, np.vstack(places), owners)
    step = front.sketch.stft.hop_seconds
    return Tracking(
        tracks=[_track_of(path, site, by_direction) for path in paths],
        warnings=warnings if paths else [*warnings, NOTHING_FOUND],
        window_s=round(window / step) * step,
        calibrated=measurement.calibrated,
        activity_s=activity,
        notes=[*notes, f"judged by {model}", *ambiguities(site, request.region is not None)],
        _site=site,
        _paths=measurement._paths,
        _span_s=front.sketch.span,
    )
