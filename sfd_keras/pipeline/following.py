"""Running the follower over a recording's frames, which gives its tracks and their turns.

The *follower* is the tracker in ``sfd_keras.tracking``, which needs no networks. It finds positions
in *windows*, which are stretches of time. The frames come as *columns*, each of which is one frame
of the STFT or a pool of several. The *sketch* is the STFT of the whole recording that is kept in
memory, in such columns. A *turn* is a time through which a source sounds. The *chart* is the
follower's coordinates, in which the array resolves equal steps about equally well. A track's
*stations* are a few positions that sample its path.

In shapes, F counts frequencies, T columns, M microphones and N positions.
"""

from collections.abc import Iterator

import numpy as np

from sfd_keras.dsp.onsets import WeightedFrames
from sfd_keras.pipeline.front_end import StftFrontEnd
from sfd_keras.tracking import turns
from sfd_keras.tracking.association import Detection, TrackState, chart
from sfd_keras.tracking.follower import Follower
from sfd_keras.tracking.paths import NO_SEATS, Trajectory, trajectories_of

#: The recording's sketch serves if its columns last no longer than this, in seconds. Otherwise the
#: samples are read again.
_MAX_COLUMN_S = 0.13
#: The fewest of the sketch's columns in a window. With fewer, the samples are read again.
_MIN_COLUMNS_PER_WINDOW = 4
#: The number of columns that are passed to the follower at a time.
_COLUMNS_PER_STRETCH = 512
#: The distance in the chart from all earlier stations at which a track gets a new one.
_STATION_SPACING = 0.2
#: The limit on the number of a track's stations.
_MAX_STATIONS = 32


def _stretches(
    front_end: StftFrontEnd, max_column_s: float
) -> Iterator[tuple[WeightedFrames, np.ndarray, float]]:
    """Yield a recording a stretch at a time, at the frequencies at which sources are followed.

    Args:
        front_end: The recording's frames.
        max_column_s: The sketch is used unless its columns last longer than this many seconds.

    Yields:
        The stretch's weighted bins, its (F, T, M) spectra, and the seconds that a column lasts.
    """
    rows = front_end.rows
    sketch = front_end.sketch
    for frames, spectra, column_s in front_end.request.recording.frames(sketch, max_column_s):
        frames_per_column = round(column_s / sketch.stft.hop_seconds)
        for first in range(0, spectra.shape[1], _COLUMNS_PER_STRETCH):
            columns = slice(first, first + _COLUMNS_PER_STRETCH)
            stretch = frames.part(slice(None), columns)
            yield (
                front_end.followed_frames(stretch, frames_per_column),
                spectra[rows, columns],
                column_s,
            )


def follow(
    front_end: StftFrontEnd,
    window_s: float,
    max_sources: int | None = None,
    seats: np.ndarray = NO_SEATS,
    **options: float,
) -> list[Trajectory]:
    """Return the trajectories of a recording's sources, in the order in which they began.

    Args:
        front_end: The recording's frames, at its site.
        window_s: The length in seconds of the sound that each position is found from.
        max_sources: The most sources that sound at once, or None for no limit.
        seats: The positions in m at which sources are known to be, (N, 3).
        **options: Further arguments of the ``Follower``.
    """
    choice = front_end.request.choice
    is_steady_tone = choice.leads_with_tone and not choice.nonstationary
    max_column_s = min(window_s / _MIN_COLUMNS_PER_WINDOW, _MAX_COLUMN_S)

    # The follower is made at the first stretch, which shows how long a column lasts.
    follower = None
    detections: list[tuple[TrackState, Detection]] = []
    for frames, spectra, column_s in _stretches(front_end, max_column_s):
        if follower is None:
            follower = Follower(
                front_end.cacg,
                front_end.sketch.stft,
                column_s,
                window_s,
                max_sources,
                is_steady_tone,
                **options,
            )
        detections += follower.push(frames, spectra)
    assert follower is not None
    detections += follower.finish()
    return trajectories_of(detections, follower.hop_seconds, chart(front_end.site, seats))


def turns_of(
    front_end: StftFrontEnd, positions: np.ndarray, owners: np.ndarray
) -> list[np.ndarray]:
    """Return when each source sounds, as the (n, 2) starts and ends of its n turns in seconds.

    Args:
        front_end: The recording's frames, at its site.
        positions: All the positions that sound comes from, in m, (N, 3).
        owners: The index of the source that each position belongs to, or -1 for none, (N,).
    """
    # Weigh the evidence for each position in each column, (N, T), and sum it over each source's
    # positions.
    evidence_by_stretch = []
    column_lengths_s = []
    for frames, _, column_s in _stretches(front_end, _MAX_COLUMN_S):
        evidence_by_stretch.append(turns.evidence(front_end.cacg, positions, frames, column_s))
        column_lengths_s.append(column_s)
    is_owner = np.arange(owners.max() + 1)[:, None] == owners
    evidence = is_owner @ np.hstack(evidence_by_stretch)

    # Turns are resolved in ticks of several columns.
    column_s = column_lengths_s[0]
    columns_per_tick = max(round(turns.TUNING.tick_s / column_s), 1)
    tick_starts = np.arange(0, evidence.shape[1], columns_per_tick)
    evidence_by_tick = np.add.reduceat(evidence, tick_starts, axis=1)

    # A tick is dated at the middle of its frames, and no turn reaches beyond the sound.
    tick_s = columns_per_tick * column_s
    start_s, end_s = front_end.sketch.span
    first_tick_s = start_s + (tick_s - front_end.sketch.stft.hop_seconds) / 2
    turns_by_source = turns.turns(evidence_by_tick, first_tick_s, tick_s)
    return [intervals.clip(start_s, end_s) for intervals in turns_by_source]


def stations(trajectory: Trajectory) -> np.ndarray:
    """Return a few positions along a trajectory, in m, (N, 3).

    The trajectory is always near one of them, unless it would take more than ``_MAX_STATIONS``.

    Args:
        trajectory: One source's path. If it does not move, its median position is the only station.
    """
    if not trajectory.moves:
        return np.median(trajectory.positions, axis=0)[None]
    kept = [0]
    for index, place in enumerate(trajectory.places):
        nearest_gap = np.linalg.norm(trajectory.places[kept] - place, axis=1).min()
        if nearest_gap > _STATION_SPACING and len(kept) < _MAX_STATIONS:
            kept.append(index)
    return trajectory.positions[kept]
