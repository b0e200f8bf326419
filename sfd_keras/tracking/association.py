"""Joining each window's detections into tracks, by gated nearest-neighbour assignment.

A *detection* is a source that was found in one *window*, a short block of STFT frames. A talker who
has not moved is expected back at the same position, however long the pause, once their track is
confirmed. A talker who moves is expected along the line of their last few detections.

A *position* is in metres. A *place* is the same point in the ``chart``, a coordinate system in
which distances are measured as the array resolves them, and 1 is about a radian. A track's *seat*
is the place at which it rests. A detection's *credit* is its confidence, and a track is *confirmed*
once its credits add up to a threshold. The *gate* is the distance within which a detection may join
a track. A time-frequency bin's *onset weight* is high where the power has just risen.

The thresholds and factors here are heuristic.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.regions import DoaRegion
from sfd_keras.acoustics.units import unit


@dataclass(frozen=True)
class AssociationTuning:
    """The thresholds by which detections become tracks. Distances are in the ``chart``."""

    #: The distance from a track within which a detection may join it.
    gate: float = 0.2
    #: The distance within which two detections in one window count as the same source.
    duplicate_distance: float = 0.17
    #: The number of its last detections that a track keeps, to test whether it moves.
    recent_detections: int = 7
    #: The least length of the line through those detections for a track to count as moving.
    moving_distance: float = 0.22
    #: The time in seconds after its last detection for which a moving track is extrapolated.
    coast_s: float = 3.0
    #: The total credit at which a track is confirmed.
    confirming_credit: float = 0.9
    #: The time in seconds without a detection after which an unconfirmed track is closed.
    patience_s: float = 3.0
    #: The threshold on its bins' mean onset weight, below which a sound is steady (stationary).
    steady_onset: float = 0.15
    #: The limit on the number of tracks that stay open for a window's detections, which may start
    #: more. Those that have been silent longest are closed.
    max_tracks: int = 64


TUNING = AssociationTuning()

#: The lower limit on an axis's scale in a chart of directions, relative to the array's longest.
_MIN_AXIS_SCALE = 0.15
#: The preferred unit of a chart of positions, in metres.
_CHART_UNIT_M = 1.5
#: The limit on the factor by which that unit may be longer, or shorter, than the array is wide.
_CHART_UNIT_APERTURES = 3

#: The regulariser on a line fit's sum of squared times, in s². One detection thus has no velocity.
_LINE_LOAD = 1e-6

#: The lower limit on a new detection's share in a track's mean onset weight.
_MIN_ONSET_SHARE = 0.05
#: The least ratio of its line's length to the scatter about that line, for a track to be moving.
_MOVING_SCATTERS = 4
#: The number of its last detections to which a moving track's velocity is fitted.
_VELOCITY_DETECTIONS = 4
#: The limit on the credit of the past in a seat's running mean, so that it can follow a slow drift.
_MAX_SEAT_CREDIT = 6

#: The number of its last detections from which a moving track's position is extrapolated.
_EXTRAPOLATED_DETECTIONS = 3
#: The lower limit on the time that those detections are taken to span, in seconds.
_MIN_BASELINE_S = 0.2
#: The limit on the time over which a position is extrapolated, in seconds.
_MAX_EXTRAPOLATION_S = 0.8

#: A moving track's gate widens by this share of the distance that it is expected to have gone.
_VELOCITY_SLACK = 0.6
#: The limit on the time between two detections, in seconds, for their ``velocity`` to widen a gate.
_MAX_DRIFT_GAP_S = 1
#: The gate then widens by this many times the distance that the slower velocity covers in the gap.
_DRIFT_SLACK = 3


def chart(site: ArrayModel, points: np.ndarray) -> np.ndarray:
    """Return points as (..., 3) places, in which equal steps are about equally well resolved.

    Args:
        site: The array, and the region that holds the sources.
        points: The positions in m, (..., 3).
    """
    array = site.array
    rays = points - array.centre

    # Around an array only directions count, and it resolves them best along its longest axis.
    # ``spread`` is the array's width along each of its principal ``axes``, the widest first.
    if isinstance(site.region, DoaRegion):
        axis_scales = np.maximum(array.spread / array.spread[0], _MIN_AXIS_SCALE)
        return unit(rays) @ array.axes.T * axis_scales

    shortest_unit = array.aperture / _CHART_UNIT_APERTURES
    longest_unit = _CHART_UNIT_APERTURES * array.aperture
    return rays / max(shortest_unit, min(_CHART_UNIT_M, longest_unit))


class LineFit(NamedTuple):
    """A straight motion at constant velocity, fitted to some detections."""

    #: The velocity in the chart, per second, (3,).
    velocity: np.ndarray
    #: The distance that the motion covers from the first detection's time to the last's.
    length: float
    #: The detections' mean distance from their fitted places.
    scatter: float


def line_fit(times: np.ndarray, places: np.ndarray) -> LineFit:
    """Return the least-squares line through n detections.

    Args:
        times: The detections' times in seconds, (n,).
        places: Their places in the chart, (n, 3).
    """
    lags = times - times.mean()
    offsets = places - places.mean(axis=0)
    velocity = lags @ offsets / (lags @ lags + _LINE_LOAD)
    length = np.linalg.norm(velocity) * np.ptp(times)
    scatter = np.linalg.norm(offsets - np.outer(lags, velocity), axis=1).mean()
    return LineFit(velocity, float(length), float(scatter))


class Detection(NamedTuple):
    """A source in one window."""

    #: The time of the window's centre, in seconds.
    window_s: float
    #: The mean time of the time-frequency bins that the source dominates, in seconds.
    time_s: float
    #: The source's position in m, (3,).
    position: np.ndarray
    #: The same point in the chart, (3,).
    place: np.ndarray
    #: The source's velocity within the window, or drift, in the chart, per second, (3,).
    velocity: np.ndarray
    #: The source's mean power in the window, as its squared peak amplitude in Pa²·m².
    power: float
    #: The confidence in the detection, from 0 to about 1.
    credit: float
    #: The mean onset weight of the source's bins, from 0 for a steady sound to 1.
    onset: float


class TrackState:
    """One source's seat and last few detections. Its memory does not grow with time.

    Args:
        first: The detection that starts the track.
    """

    def __init__(self, first: Detection) -> None:
        #: The last few detections, oldest first.
        self.recent: deque[Detection] = deque(maxlen=TUNING.recent_detections)
        #: The track's number, counted from 1, or None until it is confirmed.
        self.number: int | None = None
        #: The credit that its detections have earned.
        self.credit = 0.0
        #: The running mean of its detections' onset weights.
        self.onset = 0.0
        #: The running mean of its places in the chart, (3,).
        self.seat = first.place
        #: The running mean of its positions in m, (3,).
        self.position = first.position
        #: Its velocity in the chart, per second, (3,). It is exactly zero for a source at rest.
        self.velocity = np.zeros(3)
        #: The total credit in the running means of the seat and the position.
        self._seat_credit = 0.0
        self.update(first)

    @property
    def moves(self) -> bool:
        """Whether the source was moving at its last detection."""
        return bool(self.velocity.any())

    @property
    def is_steady(self) -> bool:
        """Whether the source is stationary, with hardly any onsets, like a fan."""
        return self.onset < TUNING.steady_onset

    def update(self, new: Detection) -> None:
        """Add a detection to the track, and update its velocity, seat and position.

        Args:
            new: The source's latest detection.
        """
        # Detections from before a long pause say nothing of the present motion.
        if self.recent and new.time_s - self.recent[-1].time_s > TUNING.coast_s:
            self.recent.clear()
        self.recent.append(new)
        self.credit += new.credit
        onset_share = max(new.credit / self.credit, _MIN_ONSET_SHARE)
        self.onset += (new.onset - self.onset) * onset_share

        # The source moves if its detections lie along a long and clear line. It then has no seat
        # to return to, so the old one is forgotten.
        times = np.array([detection.time_s for detection in self.recent]) - new.time_s
        places = np.array([detection.place for detection in self.recent])
        line = line_fit(times, places)
        if line.length > max(TUNING.moving_distance, _MOVING_SCATTERS * line.scatter):
            latest = slice(-_VELOCITY_DETECTIONS, None)
            self.velocity = line_fit(times[latest], places[latest]).velocity
            self._seat_credit = 0.0
        else:
            self.velocity = np.zeros(3)

        # The seat and the position move towards the detection by its share of the credit.
        self._seat_credit = min(self._seat_credit, _MAX_SEAT_CREDIT) + new.credit
        share = new.credit / self._seat_credit
        self.seat = self.seat + share * (new.place - self.seat)
        self.position = self.position + share * (new.position - self.position)

    def expected(self, time_s: float) -> np.ndarray:
        """Return the (3,) position in m at which the source is expected.

        Args:
            time_s: A time in seconds, soon after the last detection.
        """
        if not self.moves:
            return self.position

        # Continue the step that the last few detections made.
        count = min(_EXTRAPOLATED_DETECTIONS, len(self.recent))
        earlier = self.recent[-count]
        last = self.recent[-1]
        ahead_s = min(time_s - last.time_s, _MAX_EXTRAPOLATION_S)
        baseline_s = max(last.time_s - earlier.time_s, _MIN_BASELINE_S)
        return last.position + ahead_s / baseline_s * (last.position - earlier.position)

    def miss(self, new: Detection) -> float:
        """Return a detection's distance from where the source is expected, in units of the gate.

        Args:
            new: A detection that may be this source's.
        """
        last = self.recent[-1]
        gap_s = new.time_s - last.time_s
        step = new.place - last.place

        # Any source may be at its seat.
        miss = float(np.linalg.norm(new.place - self.seat))

        # A source that moved lately may have gone on, and its gate widens with the distance.
        if gap_s < TUNING.coast_s and self.moves:
            off_course = float(np.linalg.norm(step - self.velocity * gap_s))
            slack = _VELOCITY_SLACK * float(np.linalg.norm(self.velocity)) * gap_s
            miss = min(miss, off_course / (1 + slack / TUNING.gate))

        # Two detections may be further apart if both drift along the step between them.
        if 0 < gap_s < _MAX_DRIFT_GAP_S:
            heading = unit(step)
            drift = min(float(last.velocity @ heading), float(new.velocity @ heading))
            slack = _DRIFT_SLACK * max(drift, 0) * gap_s
            miss = min(miss, float(np.linalg.norm(step)) / (1 + slack / TUNING.gate))
        return miss / TUNING.gate


class Tracker:
    """The open tracks, which take in each window's detections in turn."""

    def __init__(self) -> None:
        #: The tracks that a new detection may join.
        self.tracks: list[TrackState] = []
        #: A test of whether a source is at a (3,) position in m. A track with enough credit is
        #: confirmed only if its position passes. By default every position does.
        self.confirms: Callable[[np.ndarray], bool] = lambda _: True
        self._confirmed_count = 0

    def _try_to_confirm(self, track: TrackState) -> None:
        """Number a track if it passes ``confirms``, or else reset it to half the needed credit."""
        if self.confirms(track.position):
            self._confirmed_count += 1
            track.number = self._confirmed_count
        else:
            track.credit = TUNING.confirming_credit / 2

    def _close_silent_tracks(self, now_s: float) -> None:
        """Drop the tracks that fell silent unconfirmed, and keep only the latest of the rest."""
        alive = [
            track
            for track in self.tracks
            if track.number or now_s - track.recent[-1].time_s < TUNING.patience_s
        ]
        alive.sort(key=lambda track: track.recent[-1].time_s)
        self.tracks = alive[-TUNING.max_tracks :]

    def _assign(self, detection: Detection, taken: list[TrackState]) -> TrackState | None:
        """Add a detection to the track that it fits best, or to a new one, and return that track.

        Return None if the detection fits only tracks that others of its window have ``taken``.
        """
        misses = {track: track.miss(detection) for track in self.tracks}
        in_gate = [track for track, miss in misses.items() if miss < 1]
        if not in_gate:
            new_track = TrackState(detection)
            self.tracks.append(new_track)
            return new_track

        # A source that moves is often detected twice, and the second detection is dropped.
        available = [track for track in in_gate if track not in taken]
        if not available:
            return None

        # A track that is not confirmed counts as one gate further away, so confirmed ones win.
        best = min(available, key=lambda track: misses[track] + (not track.number))
        best.update(detection)
        return best

    def add(self, detections: list[Detection]) -> list[tuple[TrackState, Detection]]:
        """Give each of a window's detections to the track that it fits best, or start a track.

        Args:
            detections: One window's detections, with the most confident first.

        Returns:
            Each detection that was used, paired with its track.
        """
        if not detections:
            return []
        self._close_silent_tracks(detections[0].window_s)

        paired: list[tuple[TrackState, Detection]] = []
        for detection in detections:
            # A detection right beside a more confident one is the same source.
            distances = [np.linalg.norm(detection.place - surer.place) for _, surer in paired]
            if any(distance < TUNING.duplicate_distance for distance in distances):
                continue

            taken = [track for track, _ in paired]
            track = self._assign(detection, taken)
            if track is None:
                continue
            if not track.number and track.credit >= TUNING.confirming_credit:
                self._try_to_confirm(track)
            paired.append((track, detection))
        return paired
