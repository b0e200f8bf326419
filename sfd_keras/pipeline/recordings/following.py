"""Following sources with the networks alone, which is ``track --method network``.

A *window* is the stretch of sound that gives one position. The networks analyse each window as a
*take*, or recording, of its own. The sources that they find in it are *detections*, which a tracker
joins into tracks. In shapes, n counts a track's *turns*, which are the intervals in which it
sounds.
"""

from collections.abc import Iterator

import numpy as np

from sfd_keras.acoustics.units import REFERENCE_PRESSURE
from sfd_keras.common import progress
from sfd_keras.cues.analysis import PRESENCE_THRESHOLD, Findings, analyse
from sfd_keras.pipeline.recordings.running import networks_of
from sfd_keras.pipeline.recordings.takes import OpenTake
from sfd_keras.pipeline.recordings.turns import are_steady
from sfd_keras.store.audio_models import AudioModel
from sfd_keras.tracking.association import Detection, Tracker, TrackState, chart
from sfd_keras.tracking.paths import Trajectory, trajectories_of

#: The step from one window to the next, as a share of a window's length.
HOP_SHARE = 0.75
#: The tracker's credit for a source with a presence of 1 in one window. A track is confirmed once
#: its credits add up to a threshold, and this value makes that take at least two windows.
_CREDIT_PER_WINDOW = 0.6
#: A turn ends at a gap of over this many hops. So it survives one missed window, but not two.
_MAX_PAUSE_HOPS = 2.5


def _detections(window: OpenTake, findings: Findings, max_sources: int | None) -> list[Detection]:
    """Return the sources that the networks found in one window, the surest first."""
    centre_s = float(np.mean(window.span_s))
    frame_times = window.start_s + findings.hop_seconds * np.arange(findings.activity.shape[1])
    positions = findings.positions + window.array_model.array.centre
    is_steady = are_steady(findings.loudness)

    # A monopole of peak amplitude a, in Pa·m, has a mean square of a² / (2 (4π)²) at 1 m.
    power_at_0_db = 2 * (4 * np.pi * REFERENCE_PRESSURE) ** 2
    squared_amplitudes = power_at_0_db * 10 ** (findings.level_db / 10)

    # The networks give no drift within a window, so the tracker finds the velocity. The tracker
    # also takes each position in its own coordinates (``chart``), and an ``onset`` of 0 for steady
    # sound.
    source_rows = np.flatnonzero(findings.presence > PRESENCE_THRESHOLD)[:max_sources]
    return [
        Detection(
            window_s=centre_s,
            time_s=float(np.average(frame_times, weights=findings.activity[row] + 1e-9)),
            position=positions[row],
            place=chart(window.array_model, positions[row]),
            velocity=np.zeros(3),
            power=float(squared_amplitudes[row]),
            credit=_CREDIT_PER_WINDOW * float(findings.presence[row]),
            onset=0.0 if is_steady[row] else 1.0,
        )
        for row in source_rows
    ]


def _window_starts(last_start: int, hop: int) -> list[int]:
    """Return the first sample of each window, a hop apart.

    The last window is moved to ``last_start``, so that it is whole and ends with the take. A take
    that is longer than a window by no more than half a hop gets only one.
    """
    half_hop = hop // 2
    starts = list(range(0, max(last_start - half_hop, 1), hop))
    if last_start > half_hop:
        starts.append(last_start)
    return starts


def follow_by_networks(
    opened: OpenTake, model: AudioModel, seconds: float, max_sources: int | None
) -> list[Trajectory]:
    """Return the tracks that the networks find in a recording, window by window.

    Args:
        opened: The whole recording.
        model: The stored networks for recordings.
        seconds: The length of a window in seconds.
        max_sources: The most sources that are taken from one window, or None for all.
    """
    # Lay out the windows in samples. None is longer than the take.
    rate = float(opened.take.rate)
    window_length = min(round(seconds * rate), opened.take.length)
    hop = round(HOP_SHARE * window_length)
    starts = _window_starts(opened.take.length - window_length, hop)
    tracker = Tracker()

    def tracked_detections() -> Iterator[tuple[TrackState, Detection]]:
        """Yield each window's detections, each with the track that the tracker gives it to."""
        with progress.bar("following", len(starts), " windows") as bar:
            for start in starts:
                window = opened.part(start, window_length)
                findings = analyse(window.take, window.cue_site, networks_of(model), window.band)
                yield from tracker.add(_detections(window, findings, max_sources))
                bar.update()

    return trajectories_of(tracked_detections(), hop / rate)


def turns_along(path: Trajectory, seconds: float, span_s: tuple[float, float]) -> np.ndarray:
    """Return when each of a track's turns starts and ends, (n, 2) in seconds.

    Args:
        path: A track that ``follow_by_networks`` has found.
        seconds: The length of its windows in seconds.
        span_s: When the take starts and ends, in seconds. No turn reaches beyond that.
    """
    # Each run of windows without a pause is one turn.
    is_pause = np.diff(path.times) > _MAX_PAUSE_HOPS * HOP_SHARE * seconds
    runs = np.split(path.times, np.flatnonzero(is_pause) + 1)

    # The times are the windows' centres, so a turn reaches half a window farther on either side.
    turns = [(run[0] - seconds / 2, run[-1] + seconds / 2) for run in runs]
    return np.array(turns).clip(*span_s)
