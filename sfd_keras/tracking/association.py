"""Joining each window's detections into tracks, by gated nearest-neighbour assignment.

A talker who has not moved is expected back at their seat, however long the pause. One who moves is
expected along the line of their last few detections. Distances are measured as the array resolves
them: see ``chart``.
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
    """Distances are in the ``chart``, where 1 is about a radian. Times are in seconds."""

    gate: float = 0.2  #: a detection belongs to a track within this
    twice: float = 0.17  #: two detections so close in one window are one
    recent: int = 7  #: so many detections give a track's velocity
    moving: float = 0.22  #: a track moves if its line through them is so long
    coast_s: float = 3.0  #: it is expected to go on for so long
    confirmed: float = 0.9  #: a track is kept once its detections' credits add up to this
    patience_s: float = 3.0  #: if they do not, it ends after so long
    steady: float = 0.15  #: the bins of a steady sound weigh less than this
    most: int = 64  #: tracks that are kept open; the one that was silent longest is closed


TUNING = AssociationTuning()


def chart(site: ArrayModel, points: np.ndarray) -> np.ndarray:
    """(..., 3) points in coordinates in which equal steps are about equally easy to tell."""
    array, rays = site.array, points - site.array.centre
    if isinstance(site.region, DoaRegion):
        return unit(rays) @ array.axes.T * np.maximum(array.spread / array.spread[0], 0.15)
    return rays / max(array.aperture / 3, min(1.5, 3 * array.aperture))


def line_fit(times: np.ndarray, places: np.ndarray) -> tuple[np.ndarray, float, float]:
    """The (3,) velocity through (n, 3) places, that line's length, and their scatter about it."""
    lags, steps = times - times.mean(), places - places.mean(axis=0)
    slope = lags @ steps / (lags @ lags + 1e-6)
    scatter = np.linalg.norm(steps - np.outer(lags, slope), axis=1).mean()
    return slope, float(np.linalg.norm(slope) * np.ptp(times)), float(scatter)


class Detection(NamedTuple):
    """A source in one window."""

    window_s: float  #: the window's centre
    time_s: float  #: the mean time of the source's bins
    position: np.ndarray  #: (3,) in m
    place: np.ndarray  #: (3,) in the chart
    velocity: np.ndarray  #: (3,) in the chart, a second: its drift within the window
    power: float  #: in Pa²·m²
    credit: float  #: from 0 to about 1: how sure it is
    onset: float  #: the mean weight of its bins


class TrackState:
    """One source: its seat, and its last few detections. It does not grow."""

    def __init__(self, first: Detection) -> None:
        self.recent: deque[Detection] = deque(maxlen=TUNING.recent)
        self.number: int | None = None  #: from 1, once it is confirmed
        self.credit = self._mass = self.onset = 0.0
        self.seat, self.position, self.velocity = first.place, first.position, np.zeros(3)
        self.update(first)

    @property
    def moves(self) -> bool:
        """Whether it was moving when last heard."""
        return bool(self.velocity.any())

    @property
    def is_steady(self) -> bool:
        """Whether it has no onsets, as a fan has none."""
        return self.onset < TUNING.steady

    def update(self, new: Detection) -> None:
        """Take in a detection."""
        if self.recent and new.time_s - self.recent[-1].time_s > TUNING.coast_s:
            self.recent.clear()
        self.recent.append(new)
        self.credit += new.credit
        self.onset += (new.onset - self.onset) * max(new.credit / self.credit, 0.05)
        times = np.array([each.time_s for each in self.recent]) - new.time_s
        places = np.array([each.place for each in self.recent])
        _, length, scatter = line_fit(times, places)
        self.velocity = np.zeros(3)
        if length > max(TUNING.moving, 4 * scatter):
            self.velocity, self._mass = line_fit(times[-4:], places[-4:])[0], 0.0
        self._mass = min(self._mass, 6) + new.credit
        share = new.credit / self._mass
        self.seat = self.seat + share * (new.place - self.seat)
        self.position = self.position + share * (new.position - self.position)

    def expected(self, time_s: float) -> np.ndarray:
        """Its (3,) position in m at a time soon after its last detection."""
        if not self.moves:
            return self.position
        before, last = self.recent[max(-3, -len(self.recent))], self.recent[-1]
        ahead = min(time_s - last.time_s, 0.8) / max(last.time_s - before.time_s, 0.2)
        return last.position + ahead * (last.position - before.position)

    def miss(self, new: Detection) -> float:
        """How far a detection is from where the source is expected, in gates."""
        last = self.recent[-1]
        gap, step = new.time_s - last.time_s, new.place - last.place
        miss = float(np.linalg.norm(new.place - self.seat))
        if gap < TUNING.coast_s and self.moves:
            slack = 0.6 * float(np.linalg.norm(self.velocity)) * gap
            miss = min(
                miss, float(np.linalg.norm(step - self.velocity * gap)) / (1 + slack / TUNING.gate)
            )
        if 0 < gap < 1:  # both drift within their windows, and along the step between them
            drift = min(float(each.velocity @ unit(step)) for each in (last, new))
            miss = min(
                miss, float(np.linalg.norm(step)) / (1 + 3 * max(drift, 0) * gap / TUNING.gate)
            )
        return miss / TUNING.gate


class Tracker:
    """Takes each window's detections in turn."""

    def __init__(self) -> None:
        self.tracks: list[TrackState] = []
        #: It says whether a source is at a (3,) position, once a track there has earned its credit.
        self.confirms: Callable[[np.ndarray], bool] = lambda _: True
        self._confirmed = 0

    def _try_to_confirm(self, track: TrackState) -> None:
        """Give a track its number. One that is turned down must earn half of its credit again."""
        if self.confirms(track.position):
            self._confirmed += 1
            track.number = self._confirmed
        else:
            track.credit = TUNING.confirmed / 2

    def add(self, detections: list[Detection]) -> list[tuple[TrackState, Detection]]:
        """Give each detection, surest first, to the track that it fits best, or start one."""
        if not detections:
            return []
        now, paired = detections[0].window_s, list[tuple[TrackState, Detection]]()
        alive = (
            t for t in self.tracks if t.number or now - t.recent[-1].time_s < TUNING.patience_s
        )
        self.tracks = sorted(alive, key=lambda t: t.recent[-1].time_s)[-TUNING.most :]
        for each in detections:
            if any(np.linalg.norm(each.place - o.place) < TUNING.twice for _, o in paired):
                continue
            taken = [track for track, _ in paired]
            misses = {track: track.miss(each) for track in self.tracks}
            near = [track for track, miss in misses.items() if miss < 1]
            if free := [track for track in near if track not in taken]:
                track = min(free, key=lambda t: misses[t] + (not t.number))
                track.update(each)
            elif near:  # one that moves is often detected twice
                continue
            else:
                self.tracks.append(track := TrackState(each))
            if not track.number and track.credit >= TUNING.confirmed:
                self._try_to_confirm(track)
            paired.append((track, each))
        return paired
