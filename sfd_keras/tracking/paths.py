"""Whole tracks, with hindsight: joined where they share a seat, and smoothed."""

from array import array
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from sfd_keras.tracking.association import TUNING, Detection, TrackState
from sfd_keras.tracking.walks import with_walks

#: Positions are smoothed over about this many hops either way.
_SMOOTHING = 1.1
#: A source has moved if its smoothed places lie so many gates apart.
_MOVED = 2.0
NO_SEATS = np.zeros((0, 3))


class Trajectory(NamedTuple):
    """One source in the n windows in which it was detected."""

    times: np.ndarray  #: (n,) the windows' centres, in seconds
    positions: np.ndarray  #: (n, 3) in m
    places: np.ndarray  #: (n, 3) in the chart
    powers: np.ndarray  #: (n,) in Pa²·m²
    credits: np.ndarray  #: (n,)
    is_steady: bool

    @property
    def seat(self) -> np.ndarray:
        """(3,) its median place."""
        return np.median(self.places, axis=0)

    @property
    def moves(self) -> bool:
        """Whether it went anywhere."""
        ends = np.percentile(self.places, [8, 92], axis=0)
        return bool(np.linalg.norm(ends[1] - ends[0]) > _MOVED * TUNING.gate)


def _smoothed(rows: np.ndarray, hop_s: float, is_steady: bool) -> Trajectory:
    """By a weighted local line (Cleveland, JASA 74, 1979)."""
    rows = rows[np.lexsort((-rows[:, 3], rows[:, 0]))]
    rows = rows[np.unique(rows[:, 0], return_index=True)[1]]
    values = np.empty((len(rows), 6))
    for index, now in enumerate(rows[:, 0]):
        near = rows[max(index - 4, 0) : index + 5]
        lags = (near[:, 1] - now) / hop_s
        weights = np.exp(-0.5 * (lags / _SMOOTHING) ** 2) * near[:, 3] + 1e-12
        plain = np.column_stack([np.ones(len(near)), lags])
        normal = plain.T * weights @ plain + np.diag([0, 0.1 * weights.sum()])
        values[index] = np.linalg.solve(normal, plain.T * weights @ near[:, 4:])[0]
    return Trajectory(rows[:, 0], values[:, :3], values[:, 3:], rows[:, 2], rows[:, 3], is_steady)


def _is_at_a_free_seat(path: Trajectory, seats: np.ndarray, others: list[Trajectory]) -> bool:
    """Whether a track is at one of (n, 3) seats, which none of the ``others`` comes near."""
    near = seats[np.linalg.norm(seats - path.seat, axis=1) < TUNING.gate / 2]
    places = np.vstack([np.zeros((0, 3)), *(each.places for each in others)])
    return any((np.linalg.norm(places - seat, axis=1) > TUNING.gate).all() for seat in near)


def paths_of(
    found: Iterable[tuple[TrackState, Detection]], hop_s: float, seats: np.ndarray = NO_SEATS
) -> list[Trajectory]:
    """The confirmed tracks, in the order in which they began.

    One that shows too seldom is confirmed by any of (n, 3) ``seats`` in the chart, at which the
    whole recording shows a source.
    """
    values, numbers = array("d"), dict[TrackState, int]()
    for track, each in found:
        number = numbers.setdefault(track, len(numbers))
        values.extend(
            [*each[:2], each.power, each.credit, *each.position, *each.place, each.onset, number]
        )
    table = np.frombuffer(values).reshape(-1, 12)
    table = table[np.argsort(table[:, 1])]
    labels = with_walks(table[:, 1], table[:, 7:10], table[:, 11].astype(int))
    joined: list[tuple[np.ndarray, Trajectory]] = []
    for own in sorted(
        (table[labels == n] for n in np.unique(labels)), key=lambda own: -own[:, 3].sum()
    ):
        rows, is_steady = own[:, :10], np.average(own[:, 10], weights=own[:, 3]) < TUNING.steady
        path = _smoothed(rows, hop_s, bool(is_steady))
        for index, (others, other) in enumerate(joined):
            gaps = (
                np.linalg.norm(path.places[:, None] - other.places, axis=2) if other.moves else None
            )
            if gaps is not None:  # a piece of a walk lies on it, at the same time
                lags = np.abs(path.times[:, None] - other.times)
                is_same = (
                    np.median(
                        (
                            gaps
                            + 1e3 * (lags > (4 if path.moves or len(lags) < 5 else 0.5) * hop_s)
                        ).min(axis=1)
                    )
                    < 1.5 * TUNING.gate
                )
            else:
                is_same = not path.moves and np.linalg.norm(path.seat - other.seat) < TUNING.gate
            if is_same:
                both = np.vstack([others, rows])
                joined[index] = both, _smoothed(both, hop_s, other.is_steady)
                break
        else:
            is_sure = rows[:, 3].sum() >= TUNING.confirmed
            if is_sure or _is_at_a_free_seat(path, seats, [other for _, other in joined]):
                joined.append((rows, path))
    return sorted((path for _, path in joined), key=lambda path: path.times[0])
