"""Whole tracks, made offline: merged where they belong to one source, and smoothed.

The detections are held in a *table* of numbers, with one row for each, which keeps a long
recording's memory small. A *walk* is the trajectory of a source that moves, and a *hop* is the time
from one window of STFT frames to the next. See ``association`` for the chart, places, seats,
credits and gates. The thresholds here are heuristic. In shapes, n counts detections.
"""

from array import array
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from sfd_keras.tracking.association import TUNING, Detection, TrackState
from sfd_keras.tracking.walks import with_walks

#: The table's columns: the fields of a ``Detection`` except its velocity, and last the number of
#: its track.
_WINDOW = 0
_TIME = 1
_POWER = 2
_CREDIT = 3
_POSITION_AND_PLACE = slice(4, 10)
_PLACE = slice(7, 10)
_ONSET = 10
_TRACK = 11
_COLUMN_COUNT = 12

#: The standard deviation of the Gaussian kernel that smooths the positions, in hops.
_SMOOTHING_HOPS = 1.1
#: The number of detections on either side after which that kernel is cut off.
_SMOOTHING_NEIGHBOURS = 4
#: The regulariser on the local line's slope, relative to the sum of the weights.
_SLOPE_LOAD = 0.1
#: These percentiles of a track's places stand for its two ends, so that outliers do not count.
_END_PERCENTILES = (8, 92)
#: The threshold on the distance between those ends, in gates, above which a source has moved.
_MOVED_GATES = 2.0

#: The threshold on a track's median distance from a walk, in gates, below which it is on the walk.
_ON_WALK_GATES = 1.5
#: The tolerance in time, in hops, when a moving or short track is compared with a walk.
_LOOSE_LAG_HOPS = 4
#: That tolerance for any other track.
_STRICT_LAG_HOPS = 0.5
#: The number of detections below which a track counts as short.
_SHORT_TRACK = 5
#: The distance that is added between detections beyond that tolerance, so that they never match.
_OTHER_TIME_PENALTY = 1e3

#: The seats to pass if none are known.
NO_SEATS = np.zeros((0, 3))


class Trajectory(NamedTuple):
    """One source in the n windows in which it was detected."""

    #: The times of the windows' centres, in seconds, (n,).
    times: np.ndarray
    #: The smoothed positions in m, (n, 3).
    positions: np.ndarray
    #: The smoothed places in the chart, (n, 3).
    places: np.ndarray
    #: The source's power in each window, as its squared peak amplitude in Pa²·m², (n,).
    powers: np.ndarray
    #: The confidence in each detection, from 0 to about 1, (n,).
    credits: np.ndarray
    #: Whether the source's sound is stationary, with hardly any onsets, like a fan's.
    is_steady: bool

    @property
    def seat(self) -> np.ndarray:
        """The source's median place in the chart, (3,)."""
        return np.median(self.places, axis=0)

    @property
    def moves(self) -> bool:
        """Whether the source's places span more than ``_MOVED_GATES``, apart from outliers."""
        low, high = np.percentile(self.places, _END_PERCENTILES, axis=0)
        return bool(np.linalg.norm(high - low) > _MOVED_GATES * TUNING.gate)


def _table_of(detections: Iterable[tuple[TrackState, Detection]]) -> np.ndarray:
    """Return the table of some detections, sorted by time, with the tracks numbered from 0."""
    values = array("d")
    track_numbers: dict[TrackState, int] = {}
    for track, detection in detections:
        number = track_numbers.setdefault(track, len(track_numbers))
        values.extend([detection.window_s, detection.time_s, detection.power, detection.credit])
        values.extend([*detection.position, *detection.place, detection.onset, number])
    table = np.frombuffer(values).reshape(-1, _COLUMN_COUNT)
    return table[np.argsort(table[:, _TIME])]


def _smoothed(rows: np.ndarray, hop_s: float, is_steady: bool) -> Trajectory:
    """Return one source's trajectory, smoothed by a weighted local line (Cleveland, JASA 74, 1979).

    Args:
        rows: The source's rows of the table, in any order.
        hop_s: The time from one window to the next, in seconds.
        is_steady: Whether the source has hardly any onsets.
    """
    # Keep only the detection with the most credit in each window.
    rows = rows[np.lexsort((-rows[:, _CREDIT], rows[:, _WINDOW]))]
    _, first_in_window = np.unique(rows[:, _WINDOW], return_index=True)
    rows = rows[first_in_window]

    positions = np.empty((len(rows), 3))
    places = np.empty((len(rows), 3))
    for index, window_s in enumerate(rows[:, _WINDOW]):
        # Weight the detections around this window by their nearness in time and their credit.
        first = max(index - _SMOOTHING_NEIGHBOURS, 0)
        near = rows[first : index + _SMOOTHING_NEIGHBOURS + 1]
        lags = (near[:, _TIME] - window_s) / hop_s
        weights = np.exp(-0.5 * (lags / _SMOOTHING_HOPS) ** 2) * near[:, _CREDIT] + 1e-12

        # Fit a line to them. Its intercept is where the source was at the window's centre.
        design = np.column_stack([np.ones(len(near)), lags])
        weighted = design.T * weights
        normal = weighted @ design + np.diag([0, _SLOPE_LOAD * weights.sum()])
        intercept, _ = np.linalg.solve(normal, weighted @ near[:, _POSITION_AND_PLACE])
        positions[index] = intercept[:3]
        places[index] = intercept[3:]
    times = rows[:, _WINDOW]
    return Trajectory(times, positions, places, rows[:, _POWER], rows[:, _CREDIT], is_steady)


def _is_same_source(path: Trajectory, other: Trajectory, hop_s: float) -> bool:
    """Return whether ``path`` is a piece of the trajectory ``other``, which has more credit."""
    # Two sources at rest are one if they share a seat.
    if not other.moves:
        return bool(not path.moves and np.linalg.norm(path.seat - other.seat) < TUNING.gate)

    # A piece of a walk lies on that walk, at about the same time.
    distances = np.linalg.norm(path.places[:, None] - other.places, axis=2)
    lags = np.abs(path.times[:, None] - other.times)
    is_loose = path.moves or len(path.times) < _SHORT_TRACK
    max_lag_hops = _LOOSE_LAG_HOPS if is_loose else _STRICT_LAG_HOPS
    is_other_time = lags > max_lag_hops * hop_s
    nearest = (distances + _OTHER_TIME_PENALTY * is_other_time).min(axis=1)
    return bool(np.median(nearest) < _ON_WALK_GATES * TUNING.gate)


def _is_at_a_free_seat(path: Trajectory, seats: np.ndarray, others: list[Trajectory]) -> bool:
    """Return whether a track's median place is at a seat that none of the ``others`` visits."""
    near_seats = seats[np.linalg.norm(seats - path.seat, axis=1) < TUNING.gate / 2]
    visited = np.vstack([np.zeros((0, 3)), *(other.places for other in others)])
    return any((np.linalg.norm(visited - seat, axis=1) > TUNING.gate).all() for seat in near_seats)


def trajectories_of(
    detections: Iterable[tuple[TrackState, Detection]], hop_s: float, seats: np.ndarray = NO_SEATS
) -> list[Trajectory]:
    """Return the confirmed sources' trajectories, in the order in which they began.

    Args:
        detections: All of a recording's detections, each paired with the track that it joined.
        hop_s: The time from one window to the next, in seconds.
        seats: Places in the chart at which the whole recording shows a source, (seats, 3). Such a
            seat confirms a track that has too little credit of its own, unless a source with more
            credit comes within a gate of the seat.
    """
    # Give each walk one label, and take the tracks with the most credit first.
    table = _table_of(detections)
    labels = with_walks(table[:, _TIME], table[:, _PLACE], table[:, _TRACK].astype(int))
    tracks = [table[labels == label] for label in np.unique(labels)]
    tracks.sort(key=lambda rows: -rows[:, _CREDIT].sum())

    paths: list[Trajectory] = []
    rows_by_path: list[np.ndarray] = []
    for rows in tracks:
        mean_onset = np.average(rows[:, _ONSET], weights=rows[:, _CREDIT])
        path = _smoothed(rows, hop_s, is_steady=bool(mean_onset < TUNING.steady_onset))

        # A track is merged into the first source that it is a piece of.
        matches = (n for n, other in enumerate(paths) if _is_same_source(path, other, hop_s))
        index = next(matches, None)
        if index is not None:
            rows_by_path[index] = np.vstack([rows_by_path[index], rows])
            paths[index] = _smoothed(rows_by_path[index], hop_s, paths[index].is_steady)
            continue

        # Otherwise it is a new source, if its credit or a known seat confirms it.
        has_enough_credit = rows[:, _CREDIT].sum() >= TUNING.confirming_credit
        if has_enough_credit or _is_at_a_free_seat(path, seats, paths):
            paths.append(path)
            rows_by_path.append(rows)
    return sorted(paths, key=lambda path: path.times[0])
