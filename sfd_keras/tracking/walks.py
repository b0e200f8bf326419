"""Piecing a walk together offline, by joining tracklets (Huang, Wu and Nevatia, ECCV 2008).

A *walk* is the trajectory of a talker who moves, and a *seat* is a place at which a source rests.
Online tracking breaks a walk where the talker pauses, and loses the talker at another talker's
seat. Afterwards the seats are known, and the pieces between them are joined by their velocities.

A *tracklet* is the part of one track that is at no seat. It is given as the rising indices of its
detections. Places and distances are in ``association.chart``, where 1 is about a radian. The
thresholds here are heuristic. In shapes, n counts detections.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from sfd_keras.tracking.association import line_fit


@dataclass(frozen=True)
class WalkTuning:
    """The thresholds that distinguish seats from walks. Distances are in the chart."""

    #: The distance from a seat's centre within which a detection belongs to the seat.
    seat_radius: float = 0.12
    #: The least number of detections that make a seat.
    min_seat_detections: int = 4
    #: The time in seconds that those detections must exceed from first to last.
    min_seat_s: float = 1.8
    #: The limit on the length of the line that is fitted to those detections.
    max_seat_drift: float = 0.08
    #: The least length of its fitted line for a tracklet to count as moving.
    moving_distance: float = 0.12
    #: The least ratio of that length to the scatter about the line.
    moving_scatters: float = 4.0
    #: The number of detections that give the velocity at a tracklet's end.
    end_detections: int = 4
    #: The next tracklet may be off by a seat's radius, plus this share of the expected step.
    slack: float = 0.6
    #: The limit on the pause between two tracklets that are joined, in seconds.
    max_gap_s: float = 3.6
    #: The highest speed that is assumed of a walker, in the chart's units per second.
    max_speed: float = 1.0


TUNING = WalkTuning()
#: The label of a detection that is at no seat.
_NO_SEAT = -1
#: The number of mean-shift iterations that find a seat's centre.
_MEAN_SHIFT_STEPS = 4
#: The least number of detections from which a motion is inferred.
_MIN_MOVING_DETECTIONS = 3


def _is_seat(times: np.ndarray, places: np.ndarray) -> bool:
    """Return whether the detections around one place are many, last long, and do not drift."""
    if len(times) < TUNING.min_seat_detections:
        return False
    lasts = np.ptp(times) > TUNING.min_seat_s
    return bool(lasts and line_fit(times, places).length < TUNING.max_seat_drift)


def _seats(times: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Return the label of the seat that each detection is at, or ``_NO_SEAT``, (n,)."""
    seats = np.full(len(times), _NO_SEAT)
    is_tried = np.zeros(len(times), bool)
    for index, centre in enumerate(places):
        if is_tried[index] or seats[index] != _NO_SEAT:
            continue

        # Shift from this detection to the centre of those around it that have no seat yet.
        for _ in range(_MEAN_SHIFT_STEPS):
            distances = np.linalg.norm(places - centre, axis=1)
            is_near = (distances < TUNING.seat_radius) & (seats == _NO_SEAT)
            centre = places[is_near].mean(axis=0)
        if _is_seat(times[is_near], places[is_near]):
            seats[is_near] = index

        # A start close to that centre would only lead to it again.
        is_tried |= np.linalg.norm(places - centre, axis=1) < TUNING.seat_radius / 3
    return seats


def _velocity(times: np.ndarray, places: np.ndarray) -> np.ndarray | None:
    """Return some detections' (3,) velocity per second, or None if they show no motion."""
    line = line_fit(times, places)
    min_length = max(TUNING.moving_distance, TUNING.moving_scatters * line.scatter)
    if len(times) >= _MIN_MOVING_DETECTIONS and line.length > min_length:
        return line.velocity
    return None


def _miss(times: np.ndarray, places: np.ndarray, first: np.ndarray, second: np.ndarray) -> float:
    """Return the error with which tracklet ``second`` continues ``first``, over its tolerance.

    It is infinite unless ``second`` begins soon after ``first`` ends, and one of those ends moves.
    """
    gap_s = times[second[0]] - times[first[-1]]
    if not 0 < gap_s < TUNING.max_gap_s:
        return np.inf

    # At least one of the two ends that face each other must move.
    facing_ends = first[-TUNING.end_detections :], second[: TUNING.end_detections]
    end_velocities = [_velocity(times[end], places[end]) for end in facing_ends]
    velocities = [velocity for velocity in end_velocities if velocity is not None]
    if not velocities:
        return np.inf

    # Compare the step across the gap with the one that the velocities predict.
    step = places[second[0]] - places[first[-1]]
    expected_step = np.mean(velocities, axis=0) * gap_s
    tolerance = TUNING.seat_radius + TUNING.slack * np.linalg.norm(expected_step)
    return float(np.linalg.norm(step - expected_step) / tolerance)


def _walks(
    times: np.ndarray, places: np.ndarray, tracklets: list[np.ndarray]
) -> Iterator[np.ndarray]:
    """Yield each walk's indices: a tracklet that moves, with those that continue it either way."""

    def moves(tracklet: np.ndarray) -> bool:
        # Only the tracklet's first few detections are judged.
        start = tracklet[: 2 * TUNING.end_detections]
        return _velocity(times[start], places[start]) is not None

    # The tracklets that move come last, and so are taken first. Only they can begin a walk.
    unused = sorted(tracklets, key=moves)
    while unused and moves(unused[-1]):
        walk = unused.pop()

        # Add the tracklet that fits best after the walk or before it, until none fits.
        while unused:
            misses = []
            for tracklet in unused:
                if_after = _miss(times, places, walk, tracklet)
                if_before = _miss(times, places, tracklet, walk)
                misses.append(min(if_after, if_before))
            if min(misses) >= 1:
                break
            best = unused.pop(int(np.argmin(misses)))
            walk = np.union1d(walk, best)
        yield walk


def _is_out_of_reach(times: np.ndarray, places: np.ndarray, walk: np.ndarray) -> np.ndarray:
    """Return whether each detection is too far away for the walker to have made it, (n,)."""
    # Compare each detection with the walk's detection that is nearest to it in time. The reach is
    # a seat's diameter, plus the distance that a walker can cover in the time between the two.
    steps_into_walk = np.interp(times, times[walk], np.arange(len(walk)))
    nearest = walk[np.rint(steps_into_walk).astype(int)]
    reach = 2 * TUNING.seat_radius + TUNING.max_speed * np.abs(times - times[nearest])
    return np.linalg.norm(places - places[nearest], axis=1) > reach


def with_walks(times: np.ndarray, places: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Return new (n,) labels for detections, in which each walk has one label of its own.

    Args:
        times: The detections' times in seconds, rising, (n,).
        places: Their places in the chart, (n, 3).
        labels: Their tracks' numbers, counted from 0, (n,). A track keeps its number if no walk is
            made of it.
    """
    seats = _seats(times, places)
    is_seated = seats != _NO_SEAT
    labels = labels.copy()
    tracklets = [
        np.flatnonzero((labels == label) & ~is_seated) for label in np.unique(labels[~is_seated])
    ]
    for walk in _walks(times, places, tracklets):
        # The walker gets a new label, and so do the seats on the tracks that the walk is made of.
        is_seated_on_track = np.isin(labels, labels[walk]) & is_seated
        walk_label = labels.max() + 1
        labels[walk] = walk_label
        labels[is_seated_on_track] = walk_label

        # But a seat with a detection while the walker is too far away is another source's.
        is_far = _is_out_of_reach(times, places, walk)
        others_seats = np.unique(seats[is_far & is_seated])
        for number, seat in enumerate(others_seats, 1):
            labels[is_seated_on_track & (seats == seat)] = walk_label + number
    return labels
