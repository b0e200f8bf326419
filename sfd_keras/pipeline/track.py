"""Following sources through a recording, window by window, for ``sfd.track``.

By default the *follower*, a quick search in each window, proposes tracks, and the networks confirm
them. The other method runs the networks alone on each window. A *fan* stands for any steady source
that does not move. It gets a note and no track, unless there is nothing else. A *seat* is a
position at which the analysis of the whole recording finds a source.

A *window* is the stretch of sound that gives one position, and a *take* is one recording. A *site*
is the array with its search region and its propagation. The *chart* is the tracker's coordinates,
and its *gate* is the distance in those within which a detection joins a track.
"""

import itertools
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.regions import box_among, contains, room_around
from sfd_keras.acoustics.units import azimuth_deg, elevation_deg, level_db, unit
from sfd_keras.common import progress
from sfd_keras.common.errors import InputError, checked_name, checked_positive
from sfd_keras.common.threads import one_blas_thread
from sfd_keras.cues.framing import choose_framing
from sfd_keras.models.cacg import nominal_range
from sfd_keras.pipeline.diagnostics.geometry import ambiguities
from sfd_keras.pipeline.following import follow, stations, turns_of
from sfd_keras.pipeline.front_end import StftFrontEnd
from sfd_keras.pipeline.methods import BROADBAND, NETWORK
from sfd_keras.pipeline.recordings import following
from sfd_keras.pipeline.recordings.analysis import analyse_take
from sfd_keras.pipeline.recordings.decompose import check_for_networks, measured_listing
from sfd_keras.pipeline.recordings.doubts import (
    COMMON_SIGNAL_WARNING,
    NO_SOURCE_WARNING,
    has_common_signal,
)
from sfd_keras.pipeline.recordings.judging import CONFIRMING_WINDOWS, Judge
from sfd_keras.pipeline.recordings.running import networks_of
from sfd_keras.pipeline.recordings.sources import positions_of
from sfd_keras.pipeline.recordings.takes import OpenTake, open_take
from sfd_keras.pipeline.request import Request, as_measurement
from sfd_keras.store.audio_models import find_audio
from sfd_keras.tracking import association
from sfd_keras.tracking.association import chart
from sfd_keras.tracking.paths import Trajectory

#: The fewest frames of the STFT in a window.
_MIN_WINDOW_FRAMES = 4
#: The longest window that is accepted, in seconds.
_MAX_WINDOW_S = 30.0
#: The most windows of a track around which the networks test for a source.
_JUDGED_WINDOWS = 3
#: The names that ``track`` takes as its method.
TRACKING_METHODS = ("auto", BROADBAND, NETWORK)


@dataclass(frozen=True, eq=False)
class Track:
    """One source's path through a recording, in the n windows in which it was detected.

    Attributes:
        times_s: The time of each window's centre in seconds, (n,).
        azimuth_deg: The source's azimuth in degrees, (n,). It is seen from the microphones'
            centroid, runs from +x towards +y, and lies in [0, 360).
        elevation_deg: Its elevation in degrees above the xy plane, seen from there too, (n,).
        position_m: Its position in m, (n, 3). Around a small array only the direction is
            determined. The positions and the levels then assume one range, which the ``notes``
            give.
        level_db: Its RMS pressure at 1 m in dB re 20 µPa, (n,).
    """

    times_s: np.ndarray
    azimuth_deg: np.ndarray
    elevation_deg: np.ndarray
    position_m: np.ndarray
    level_db: np.ndarray


@dataclass(frozen=True, eq=False, kw_only=True)
class Tracking:
    """The tracks of all sources in a recording, as ``track`` returns them.

    Attributes:
        tracks: A list with a ``Track`` for each source, in the order in which they began.
        warnings: The reasons to doubt the tracks, as a list of sentences.
        window_s: The length in seconds of the windows that were used. It may have been rounded to
            whole frames.
        calibrated: Whether the data were in pascals. If not, levels are relative to the file's full
            scale, with a sample of 1 taken as 1 Pa.
        activity_s: When each source sounds. This is a list with an (n, 2) array for each track,
            whose rows are the starts and ends of its n turns in seconds.
        notes: What was chosen for you, and what holds for every recording of this array, as a list
            of sentences.
    """

    tracks: list[Track]
    warnings: list[str]
    window_s: float
    calibrated: bool
    activity_s: list[np.ndarray]
    notes: list[str]
    _site: ArrayModel  #: The site at which the sources were followed.
    _span_s: tuple[float, float]  #: When the sound starts and ends, in seconds.
    _paths: tuple[Path, ...]  #: The recording's files.

    @property
    def _by_direction(self) -> bool:
        """Whether the tracks are drawn and listed by their directions, and not by their places."""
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

    A steady source that does not move, such as a fan, gets a note and no track, unless there is
    nothing else.

    Args:
        recording: A ``Measurement`` of time signals, or the file or files to read one from.
        microphones: With files, the positions of the M microphones in m, (M, 3), or a geometry
            file, or the name of a commercial array that ``sfd arrays`` lists. A ``Measurement`` has
            its own.
        window: The length in seconds of the sound that each position is found from, up to 30.
            Windows overlap a little.
        sources: The most sources that sound at once. By default there is no limit.
        region: Where to look, as ((x0, x1), (y0, y1), (z0, z1)) in m or as a ``Ball``. By default
            it is chosen to suit the array and the sound.
        speed_of_sound: The speed of sound in m/s. By default it is the recording's, or else 343.
        propagation: How sound travels, as for ``decompose``. It is ``RigidSphere()``,
            ``Walls(...)``, ``UniformFlow(velocity)`` or an object of your own.
        method: With "broadband", a quick search follows the sound and the networks judge its
            tracks. "auto" is the same. With "network", the networks run alone on each window. The
            turns in ``activity_s`` are then only as fine as ``window``.
        models: A folder of trained models, which is looked in before the shipped ones. By default
            it is ``./saved_models``.

    Returns:
        A ``Tracking``, with its ``tracks`` and ``warnings``. Each track has ``times_s``,
        ``azimuth_deg``, ``elevation_deg``, ``position_m`` and ``level_db``.

    Raises:
        InputError: If the input cannot be used. The message names the cause and the remedy.
    """
    window = checked_positive(window, "the window", "seconds")
    measurement = as_measurement(recording, microphones)
    request = Request.create(
        measurement,
        microphones=None,
        frequency=None,
        sources=sources,
        region=region,
        speed_of_sound=speed_of_sound,
        propagation=propagation,
        method=BROADBAND,
    )
    if checked_name(method, TRACKING_METHODS) == NETWORK:
        return _track_by_networks(request, window, models)

    # Both other names mean the follower.
    with progress.ticking("following"):
        return _track_by_follower(request, window, models)


def _check_window(window_s: float, hop_s: float) -> None:
    """Refuse a window that is too long, or that holds too few frames of that hop."""
    shortest_s = _MIN_WINDOW_FRAMES * hop_s
    if not shortest_s <= window_s <= _MAX_WINDOW_S:
        raise InputError(
            f"the window is {window_s:g} s; give --window from "
            f"{shortest_s:.2g} to {_MAX_WINDOW_S:g}, in seconds"
        )


def _track_of(trajectory: Trajectory, site: ArrayModel, by_direction: bool) -> Track:
    """Return the public form of a trajectory. ``by_direction`` puts it at the nominal range."""
    rays = trajectory.positions - site.array.centre
    if by_direction:
        rays = nominal_range(site) * unit(rays)
    return Track(
        times_s=trajectory.times,
        azimuth_deg=azimuth_deg(rays),
        elevation_deg=elevation_deg(rays),
        position_m=site.array.centre + rays,
        level_db=level_db(np.sqrt(trajectory.powers)),
    )


def _is_fan(trajectory: Trajectory) -> bool:
    """Return whether a trajectory is that of a steady source which does not move."""
    return not trajectory.moves and trajectory.is_steady


def _fan_note(site: ArrayModel, position: np.ndarray) -> str:
    """Return the note on a fan at a (3,) position in m."""
    azimuth = azimuth_deg(position - site.array.centre)
    return f"a steady sound at azimuth {azimuth:.0f}°, such as a fan, is given no track"


def _direction_note(site: ArrayModel) -> str:
    """Return the note on the range that a small array's tracks assume."""
    return (
        "a small array follows directions only; positions and levels assume a range of "
        f"{nominal_range(site):g} m"
    )


def _is_among_microphones(trajectory: Trajectory, site: ArrayModel) -> bool:
    """Return whether most of a trajectory lies among the microphones."""
    is_among = contains(box_among(site.array), trajectory.positions)
    return bool(is_among.mean() > 0.5)


def _track_by_networks(request: Request, window_s: float, models: str | Path | None) -> Tracking:
    """Return the tracks that the networks alone find, a window at a time."""
    check_for_networks(request)
    model = find_audio(models)
    if request.responses:
        raise InputError("the data are impulse responses; give a recording, or use sfd decompose")
    with open_take(request) as opened:
        framing = choose_framing(opened.take, opened.cue_site, opened.band)
        _check_window(window_s, framing.hop_seconds)
        trajectories = following.follow_by_networks(opened, model, window_s, request.sources)

    # A fan gets no track, unless there is nothing else.
    site = opened.array_model
    is_listed = np.array([not _is_fan(trajectory) for trajectory in trajectories], bool)
    is_listed |= not is_listed.any()
    listed = list(itertools.compress(trajectories, is_listed))
    fans = itertools.compress(trajectories, ~is_listed)
    notes = [*opened.notes, *(_fan_note(site, fan.positions[0]) for fan in fans)]

    # Among a wide array's microphones, the tracks are drawn and listed by their places.
    is_any_among = any(_is_among_microphones(trajectory, site) for trajectory in listed)
    if is_any_among and not site.array.is_small and request.region is None:
        site = replace(site, region=box_among(site.array))
    by_direction = site.looks_outward and site.array.is_small
    if by_direction:
        notes.append(_direction_note(site))

    warnings = [*request.measurement.warnings, *model.remarks]
    if not listed:
        warnings.append(NO_SOURCE_WARNING)
    activity = [following.turns_along(trajectory, window_s, opened.span_s) for trajectory in listed]
    return Tracking(
        tracks=[_track_of(trajectory, site, by_direction) for trajectory in listed],
        warnings=warnings,
        window_s=window_s,
        calibrated=request.measurement.calibrated,
        activity_s=activity,
        notes=[*notes, f"followed by {model}", *ambiguities(site, request.region is not None)],
        _site=site,
        _paths=request.measurement._paths,
        _span_s=opened.span_s,
    )


def _confirmed(
    opened: OpenTake,
    judge: Judge,
    trajectories: list[Trajectory],
    seats: np.ndarray,
    window_s: float,
) -> list[Trajectory]:
    """Return those of the follower's trajectories that the networks take for sources.

    Args:
        opened: The recording, while its files are open.
        judge: The networks at the recording's site.
        trajectories: What the follower proposes.
        seats: The positions in m of the N sources that the whole recording shows, (N, 3).
        window_s: The length of the follower's windows in seconds.
    """
    rate = float(opened.take.rate)
    length = min(round(CONFIRMING_WINDOWS * window_s * rate), opened.take.length)

    def is_confirmed_at(trajectory: Trajectory, window_index: int) -> bool:
        """Return whether the networks find a source around one of a trajectory's windows."""
        # The excerpt is centred on the window, as far as the recording's ends allow.
        middle = round((trajectory.times[window_index] - opened.start_s) * rate)
        first = int(np.clip(middle - length // 2, 0, opened.take.length - length))
        excerpt = opened.part(first, length).take
        return judge.confirms(excerpt, trajectory.positions[window_index])

    def is_source(trajectory: Trajectory) -> bool:
        """Return whether a trajectory is at a seat, or is confirmed in one of its best windows."""
        # ``trajectory.seat`` is the trajectory's own median place, which is in the chart already.
        gaps = np.linalg.norm(chart(judge.array_model, seats) - trajectory.seat, axis=1)
        is_at_a_seat = bool((gaps < association.TUNING.gate).any())
        surest_windows = np.argsort(-trajectory.credits)[:_JUDGED_WINDOWS]
        return is_at_a_seat or any(is_confirmed_at(trajectory, index) for index in surest_windows)

    return list(filter(is_source, trajectories))


def _activity(
    front_end: StftFrontEnd, listed: list[Trajectory], fan_places: list[np.ndarray]
) -> list[np.ndarray]:
    """Return the (n, 2) starts and ends of each listed trajectory's turns, in seconds.

    Args:
        front_end: The recording's frames.
        listed: The trajectories that get tracks.
        fan_places: For each fan, the positions in m that stand for it, as rows.
    """
    if not listed:
        return []

    # A track sounds while any of its ``stations`` does, which are a few places along it. The fans'
    # places compete with those for the sound, but belong to no track.
    places = [*map(stations, listed), *fan_places]
    track_indices = [*range(len(listed)), *[-1] * len(fan_places)]
    owners = np.repeat(track_indices, list(map(len, places)))
    return turns_of(front_end, np.vstack(places), owners)


def _track_by_follower(request: Request, window_s: float, models: str | Path | None) -> Tracking:
    """Return the tracks that the follower proposes and the networks confirm."""
    measurement = request.measurement
    choice = request.choice
    is_steady_tone = choice.leads_with_tone and not choice.nonstationary
    may_come_and_go = choice.changes and not is_steady_tone
    model = find_audio(models)
    _check_window(window_s, request.recording.sketch.stft.hop_seconds)

    # The user's count is of the sources that sound at once, so the whole recording may have more.
    uncounted = replace(request, sources=None)
    with open_take(uncounted) as opened:
        # The networks settle the site and the channels, and say which sources the whole take has.
        analysis = analyse_take(opened, networks_of(model), uses_follower=False)
        whole_take = measured_listing(uncounted, analysis, None, BROADBAND)
        opened = analysis.heard.opened
        site = whole_take.measured._site
        if request.region is None and not site.looks_outward:
            site = replace(site, region=room_around(site.array))
        seats = positions_of(whole_take.sources)
        is_steady = np.broadcast_to(whole_take.measured._fit.is_steady, len(seats))
        is_fan = is_steady & may_come_and_go

        # Steady sound is whitened away, so that it hides no talker. ``has_directed_floor`` shows a
        # steady sound from one direction, which may be too faint to be listed.
        front_end = StftFrontEnd.of(opened.request, site, opened.gains)
        has_common = has_common_signal(whole_take) and not is_steady_tone and len(site.array) > 2
        if has_common and not is_fan.any():
            front_end = front_end.without_common()
        elif is_fan.any() or (may_come_and_go and front_end.has_directed_floor):
            front_end = front_end.with_steady_sound_whitened()
        site = front_end.site

        # The networks judge the tracks. The tracks of a steady tone are accepted without that test.
        trajectories = follow(front_end, window_s, request.sources, seats[~is_steady])
        if not is_steady_tone:
            judge = Judge(networks_of(model), site, opened.cue_site, opened.band)
            trajectories = _confirmed(opened, judge, trajectories, seats, window_s)

    # A fan gets no track, unless there is nothing else.
    listed = [trajectory for trajectory in trajectories if not _is_fan(trajectory)]
    fan_places = list(seats[is_fan, None])
    if listed:
        fan_places += [stations(trajectory) for trajectory in trajectories if _is_fan(trajectory)]
    else:
        listed = trajectories

    notes = [*opened.notes, *(_fan_note(site, places[0]) for places in fan_places)]
    # ``is_compact`` means that the array is so few wavelengths wide that directions are sought
    # first.
    by_direction = site.looks_outward and front_end.cacg.is_compact
    if by_direction:
        notes.append(_direction_note(site))
    warnings = [*measurement.warnings, *opened.warnings, *model.remarks]
    if has_common:
        warnings.append(COMMON_SIGNAL_WARNING)
    if not listed:
        warnings.append(NO_SOURCE_WARNING)

    # The follower's windows hold a whole number of frames.
    activity = _activity(front_end, listed, fan_places)
    hop_s = front_end.sketch.stft.hop_seconds
    return Tracking(
        tracks=[_track_of(trajectory, site, by_direction) for trajectory in listed],
        warnings=warnings,
        window_s=round(window_s / hop_s) * hop_s,
        calibrated=measurement.calibrated,
        activity_s=activity,
        notes=[*notes, f"judged by {model}", *ambiguities(site, request.region is not None)],
        _site=site,
        _paths=measurement._paths,
        _span_s=front_end.sketch.span,
    )
