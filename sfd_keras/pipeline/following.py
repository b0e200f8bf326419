"""A recording's tracks and turns, from its front end."""

from collections.abc import Iterator

import numpy as np

from sfd_keras.dsp.onsets import WeightedFrames
from sfd_keras.pipeline.front_end import StftFrontEnd
from sfd_keras.tracking import turns
from sfd_keras.tracking.association import Detection, TrackState, chart
from sfd_keras.tracking.follower import Follower
from sfd_keras.tracking.paths import NO_SEATS, Trajectory, paths_of

#: A sketch serves if its pools last no longer than this, in seconds. Else the samples are reread.
_LONGEST_POOL_S = 0.13
_COLUMNS = 512


def _stretches(
    front: StftFrontEnd, seconds: float
) -> Iterator[tuple[WeightedFrames, np.ndarray, float]]:
    rows = front.rows
    for frames, drawn, column_s in front.request.recording.frames(front.sketch, seconds):
        for first in range(0, drawn.shape[1], _COLUMNS):
            columns = slice(first, first + _COLUMNS)
            pool = round(column_s / front.sketch.stft.hop_seconds)
            yield (
                front.weighed(frames.part(slice(None), columns), pool),
                drawn[rows, columns],
                column_s,
            )


def follow(
    front: StftFrontEnd,
    seconds: float,
    most: int | None = None,
    seats: np.ndarray = NO_SEATS,
    **options: float,
) -> list[Trajectory]:
    """The tracks in windows of so many ``seconds``, with ``most`` sources at once.

    ``seats`` are (n, 3) positions at which sources are known to be.
    """
    choice, found = front.request.choice, list[tuple[TrackState, Detection]]()
    tone, follower = choice.leads_with_tone and not choice.nonstationary, None
    for frames, drawn, column_s in _stretches(front, min(seconds / 4, _LONGEST_POOL_S)):
        follower = follower or Follower(
            front.cacg, front.sketch.stft, column_s, seconds, most, tone, **options
        )
        found += follower.push(frames, drawn)
    assert follower is not None
    return paths_of([*found, *follower.finish()], follower.hop_seconds, chart(front.site, seats))


def turns_of(front: StftFrontEnd, positions: np.ndarray, owners: np.ndarray) -> list[np.ndarray]:
    """Each source's (n, 2) turns in s. Each of (N, 3) positions is one's, by its (N,) index."""
    parts = [
        (turns.evidence(front.cacg, positions, frames, column_s), column_s)
        for frames, _, column_s in _stretches(front, _LONGEST_POOL_S)
    ]
    values, column_s = np.hstack([each for each, _ in parts]), parts[0][1]
    values = (np.arange(owners.max() + 1)[:, None] == owners) @ values
    size = max(round(turns.TUNING.tick_s / column_s), 1)
    ticks = np.add.reduceat(values, np.arange(0, values.shape[1], size), axis=1)
    first = front.sketch.span[0] + (size * column_s - front.sketch.stft.hop_seconds) / 2
    return [each.clip(*front.sketch.span) for each in turns.turns(ticks, first, size * column_s)]


def stations(path: Trajectory) -> np.ndarray:
    """(n, 3) positions along a track, close enough that it is always near one."""
    if not path.moves:
        return np.median(path.positions, axis=0)[None]
    kept = [0]
    for index, place in enumerate(path.places):
        if np.linalg.norm(path.places[kept] - place, axis=1).min() > 0.2 and len(kept) < 32:
            kept.append(index)
    return path.positions[kept]
