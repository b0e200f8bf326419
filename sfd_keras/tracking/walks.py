"""Piecing a walk together with hindsight, by joining tracklets (Huang, Wu and Nevatia, ECCV 2008).

As it happens, a walk breaks where its talker pauses, and is lost where it passes another's seat.
Afterwards the seats are known, and what lies between them is joined by its velocity.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from sfd_keras.tracking.association import line_fit


@dataclass(frozen=True)
class WalkTuning:
    """Distances are in the chart, and times in seconds."""

    seat: float = 0.12  #: a seat's radius
    sitting: int = 4  #: so many detections in it,
    sitting_s: float = 1.8  #: over so long,
    drift: float = 0.08  #: whose line is shorter than this, make one
    moving: float = 0.12  #: a tracklet moves if its line is so long,
    straight: float = 4.0  #: and so many times its scatter
    ends: int = 4  #: so many detections give the velocity at its end
    slack: float = 0.6  #: the share of the expected step by which the next tracklet may be off
    gap_s: float = 3.6  #: the longest pause in a walk
    speed: float = 1.0  #: nobody walks further in a second


TUNING = WalkTuning()


def _seats(times: np.ndarray, places: np.ndarray) -> np.ndarray:
    """(n,) the number of the seat that each detection is at, or -1."""
    seats, is_tried = np.full(len(times), -1), np.zeros(len(times), bool)
    for index, centre in enumerate(places):
        if is_tried[index] or seats[index] >= 0:
            continue
        for _ in range(4):  # mean shift
            is_near = (np.linalg.norm(places - centre, axis=1) < TUNING.seat) & (seats < 0)
            centre = places[is_near].mean(axis=0)
        lasts = is_near.sum() >= TUNING.sitting and np.ptp(times[is_near]) > TUNING.sitting_s
        if lasts and line_fit(times[is_near], places[is_near])[1] < TUNING.drift:
            seats[is_near] = index
        is_tried |= np.linalg.norm(places - centre, axis=1) < TUNING.seat / 3
    return seats


def _velocity(times: np.ndarray, places: np.ndarray) -> np.ndarray | None:
    """None for detections that show no motion."""
    slope, length, scatter = line_fit(times, places)
    return (
        slope if len(times) > 2 and length > max(TUNING.moving, TUNING.straight * scatter) else None
    )


def _miss(times: np.ndarray, places: np.ndarray, first: np.ndarray, second: np.ndarray) -> float:
    """Below 1 if one tracklet goes on as another. Each is its detections' indices, in order."""
    gap, step = times[second[0]] - times[first[-1]], places[second[0]] - places[first[-1]]
    if not 0 < gap < TUNING.gap_s:
        return np.inf
    ends = (
        _velocity(times[end], places[end]) for end in (first[-TUNING.ends :], second[: TUNING.ends])
    )
    if not (known := [each for each in ends if each is not None]):
        return np.inf
    expected = np.mean(known, axis=0) * gap
    return float(
        np.linalg.norm(step - expected) / (TUNING.seat + TUNING.slack * np.linalg.norm(expected))
    )


def _joined(
    times: np.ndarray, places: np.ndarray, pieces: list[np.ndarray]
) -> Iterator[np.ndarray]:
    """The walks: each tracklet that moves, with those that continue it either way."""

    def moves(own: np.ndarray) -> bool:
        start = own[: 2 * TUNING.ends]
        return _velocity(times[start], places[start]) is not None

    pieces = sorted(pieces, key=moves)
    while pieces and moves(walk := pieces.pop()):
        while pieces:
            misses = [
                min(_miss(times, places, walk, own), _miss(times, places, own, walk))
                for own in pieces
            ]
            if min(misses) >= 1:
                break
            walk = np.union1d(walk, pieces.pop(int(np.argmin(misses))))
        yield walk


def with_walks(times: np.ndarray, places: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """(n,) new labels for detections at rising (n,) times and (n, 3) places: one for each walk.

    The ``labels`` are their tracks' numbers from 0, which stay where nothing moves.
    """
    seats, labels = _seats(times, places), labels.copy()
    pieces = [np.flatnonzero((labels == n) & (seats < 0)) for n in np.unique(labels[seats < 0])]
    for walk in _joined(times, places, pieces):
        # A seat that is heard from while the walker is out of its reach is someone else's.
        nearest = walk[np.rint(np.interp(times, times[walk], np.arange(len(walk)))).astype(int)]
        reach = 2 * TUNING.seat + TUNING.speed * np.abs(times - times[nearest])
        is_far = np.linalg.norm(places - places[nearest], axis=1) > reach
        is_seated = np.isin(labels, labels[walk]) & (seats >= 0)
        label = labels[is_seated] = labels[walk] = labels.max() + 1
        for number, seat in enumerate(np.unique(seats[is_far & (seats >= 0)]), 1):
            labels[is_seated & (seats == seat)] = label + number
    return labels
