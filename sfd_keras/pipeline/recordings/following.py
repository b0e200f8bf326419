"""Following sources with the networks: each window is a take of its own for them."""

from collections.abc import Iterator

import numpy as np

from sfd_keras.acoustics.units import REFERENCE_PRESSURE
from sfd_keras.common import progress
from sfd_keras.cues.analysis import PRESENT, Findings, analyse
from sfd_keras.pipeline.recordings.running import networks_of
from sfd_keras.pipeline.recordings.takes import OpenTake
from sfd_keras.pipeline.recordings.turns import are_steady
from sfd_keras.store.audio_models import AudioModel
from sfd_keras.tracking.association import Detection, Tracker, TrackState, chart
from sfd_keras.tracking.paths import Trajectory, paths_of

#: From one window to the next is this share of a window.
HOP_SHARE = 0.75
#: A sure source has this credit in one window, so that a track needs two.
_CREDIT = 0.6
#: A turn goes on over one window in which its source is missed, but not over two.
_PAUSE_HOPS = 2.5


def _detections(window: OpenTake, findings: Findings, most: int | None) -> list[Detection]:
    """Return one window's sources, the surest first."""
    centre_s = float(np.mean(window.span_s))
    frame_times = window.start_s + findings.hop_seconds * np.arange(findings.activity.shape[1])
    positions = findings.positions + window.model.array.centre
    squared_amplitudes = 2 * (4 * np.pi * REFERENCE_PRESSURE) ** 2 * 10 ** (findings.level_db / 10)
    is_steady = are_steady(findings.loudness)

    # The networks give no drift within a window, so the tracker finds the velocity.
    return [
        Detection(
            window_s=centre_s,
            time_s=float(np.average(frame_times, weights=findings.activity[row] + 1e-9)),
            position=positions[row],
            place=chart(window.model, positions[row]),
            velocity=np.zeros(3),
            power=float(squared_amplitudes[row]),
            credit=_CREDIT * float(findings.presence[row]),
            onset=0.0 if is_steady[row] else 1.0,
        )
        for row in np.flatnonzero(findings.presence > PRESENT)[:most]
    ]


def follow(
    opened: OpenTake, model: AudioModel, seconds: float, most: int | None
) -> list[Trajectory]:
    """Return the tracks in windows of so many seconds, with at ``most`` so many sources at once."""
    rate = float(opened.take.rate)
    length = min(round(seconds * rate), opened.take.length)
    hop = round(HOP_SHARE * length)
    # The last window is moved back so that it is whole.
    last = opened.take.length - length
    starts = [*range(0, max(last - hop // 2, 1), hop), *([last] if last > hop // 2 else [])]
    tracker = Tracker()

    def paired() -> Iterator[tuple[TrackState, Detection]]:
        with progress.bar("following", len(starts), " windows") as bar:
            for start in starts:
                window = opened.part(start, length)
                findings = analyse(window.take, window.site, networks_of(model), window.band)
                yield from tracker.add(_detections(window, findings, most))
                bar.update()

    return paths_of(paired(), hop / rate)


def turns_along(path: Trajectory, seconds: float, span_s: tuple[float, float]) -> np.ndarray:
    """Return the (n, 2) times in seconds that a track's windows of that length cover."""
    runs = np.split(
        path.times, np.flatnonzero(np.diff(path.times) > _PAUSE_HOPS * HOP_SHARE * seconds) + 1
    )
    return np.array([(run[0] - seconds / 2, run[-1] + seconds / 2) for run in runs]).clip(*span_s)
