"""Joining each window's sources into tracks, with a Kalman filter on position and velocity."""

from array import array
from typing import NamedTuple

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.regions import DoaRegion
from sfd_keras.acoustics.units import unit

#: A new source's speed is expected below this, in m/s. It forgets its velocity in so many seconds.
_SPEED, _MEMORY = 0.45, 6.0
#: However long a source is silent, it is expected back within about this many metres.
_WANDER = 0.3
#: A sighting belongs to a track within this squared Mahalanobis distance.
_GATE = 20.0
#: A sighting is never surer than this, in m, since a source moves within its window.
_LEAST_STD = 0.025
#: Two tracks this close, in m, may be sighted as one. Two sightings this close are one.
_CROWDED, _TWICE = 0.4, 0.25
#: A track is kept once its sightings' gains add up to this. If not, it ends after so many seconds.
_CONFIRMED, _PATIENCE = 0.9, 3.0
#: Positions are smoothed over about this many windows' hops either way.
_SMOOTHING = 1.1


_QUARTERS = np.array([np.kron(each.reshape(2, 2), np.eye(3)) for each in np.eye(4)]).T


def _blocks(*factors: float) -> np.ndarray:
    """The (6, 6) matrix of four multiples of the identity, row by row."""
    return (_QUARTERS @ factors).T


class Detection(NamedTuple):
    """A source in one window."""

    window_s: float  #: the window's centre
    time_s: float  #: the mean time of the source's bins
    position: np.ndarray  #: (3,) in m
    covariance: np.ndarray  #: (3, 3) in m²
    power: float  #: in Pa²·m²
    gain: float  #: in nats a bin, capped


class TrackState:
    """One source's sightings, and where it is expected."""

    def __init__(self, first: Detection, noise: np.ndarray, centre: np.ndarray | None) -> None:
        self._centre, self._rows = centre, array("d")
        self.time_s, self.gain = first.time_s, 0.0
        self._state = np.append(first.position, np.zeros(3))
        self._spread = np.diag([0, 0, 0, *[_SPEED**2] * 3])
        self._spread[:3, :3] = noise
        self._note(first, noise)

    def _note(self, sighting: Detection, noise: np.ndarray) -> None:
        self.gain += sighting.gain
        weight = 1 / np.linalg.eigvalsh(noise)[0]
        self._rows.extend(
            [sighting.window_s, sighting.time_s, sighting.power, weight, *sighting.position]
        )

    def predicted(self, time_s: float) -> tuple[np.ndarray, np.ndarray]:
        """The (6,) state and its covariance."""
        gap = max(time_s - self.time_s, 0)
        kept = np.exp(-gap / _MEMORY)
        motion = _blocks(1, min(gap, 2.5), 0, kept)
        state, spread = motion @ self._state, motion @ self._spread @ motion.T
        drift = np.clip(state[3:] @ state[3:], _SPEED**2 / 4, 4 * _SPEED**2) * (1 - kept**2)
        spread += drift * _blocks(gap**2 / 3, gap / 2, gap / 2, 1)
        if (widest := np.linalg.eigvalsh(spread[:3, :3])[-1]) > _WANDER**2:
            scale = np.repeat([_WANDER / np.sqrt(widest), 1], 3)
            spread *= np.outer(scale, scale)
        if gap > 2 * _MEMORY:  # by now it has stopped, or is another
            state[:3] = self._state[:3]
        if self._centre is not None:  # only the direction is known, so it goes round the array
            heading = unit(state[:3] - self._centre)
            state[:3] = self._centre + heading * np.linalg.norm(self._state[:3] - self._centre)
            state[3:] -= (state[3:] @ heading) * heading
        return state, spread

    def update(self, sighting: Detection, noise: np.ndarray) -> None:
        """Take in a sighting whose position has the covariance ``noise``."""
        state, spread = self.predicted(sighting.time_s)
        gain = spread[:, :3] @ np.linalg.inv(spread[:3, :3] + noise)
        self._state = state + gain @ (sighting.position - state[:3])
        self._spread, self.time_s = spread - gain @ spread[:3], sighting.time_s
        self._note(sighting, noise)

    def smoothed(self, hop_s: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The windows' (n,) times, the (n, 3) positions then by a local line, and (n,) powers."""
        rows = np.frombuffer(self._rows).reshape(-1, 7)
        positions = np.empty((len(rows), 3))
        for index, now in enumerate(rows[:, 0]):
            near = rows[max(index - 4, 0) : index + 5]
            lags = (near[:, 1] - now) / hop_s
            weights = np.exp(-0.5 * (lags / _SMOOTHING) ** 2) * near[:, 3] + 1e-12
            design = np.column_stack([np.ones(len(near)), lags]) * weights[:, None]
            normal = design.T @ np.column_stack([np.ones(len(near)), lags])
            normal[1, 1] += 0.1 * weights.sum()
            positions[index] = np.linalg.solve(normal, design.T @ near[:, 4:])[0]
        return rows[:, 0].copy(), positions, rows[:, 2].copy()


class Tracker:
    """Takes each window's sightings in turn."""

    def __init__(self, site: ArrayModel) -> None:
        self._centre = site.array.centre if isinstance(site.region, DoaRegion) else None
        self._trails: list[TrackState] = []

    def _noise(self, sighting: Detection) -> np.ndarray:
        covariance = sighting.covariance
        if self._centre is not None:
            heading = unit(sighting.position - self._centre)
            across = np.eye(3) - np.outer(heading, heading)
            covariance = across @ covariance @ across + 0.04 * np.outer(heading, heading)
        return covariance + _LEAST_STD**2 * np.eye(3)

    def add(self, sightings: list[Detection]) -> None:
        """Give each sighting to the track that it fits best, or start one. Surest first."""
        from scipy.optimize import linear_sum_assignment

        if not sightings:
            return
        now = sightings[0].window_s
        sightings = [  # one that moves is often seen twice
            each
            for index, each in enumerate(sightings)
            if all(np.linalg.norm(each.position - o.position) > _TWICE for o in sightings[:index])
        ]
        trails = [t for t in self._trails if t.gain >= _CONFIRMED or now - t.time_s < _PATIENCE]
        noises, fresh = [self._noise(each) for each in sightings], 1e3
        costs = np.full((len(sightings), len(trails) + len(sightings)), fresh)
        expected = [trail.predicted(now) for trail in trails]
        for column, (trail, (state, spread)) in enumerate(zip(trails, expected, strict=True)):
            for row, (each, noise) in enumerate(zip(sightings, noises, strict=True)):
                miss = each.position - state[:3] - state[3:] * (each.time_s - now)
                joint = spread[:3, :3] + noise
                distance = miss @ np.linalg.solve(joint, miss)
                doubt = np.linalg.slogdet(joint)[1] + 6 * (trail.gain < _CONFIRMED)
                costs[row, column] = distance + doubt if distance < _GATE else 2 * fresh
        self._trails, (rows, columns) = list(trails), linear_sum_assignment(costs)
        unseen = [
            state[:3]
            for column, (trail, (state, _)) in enumerate(zip(trails, expected, strict=True))
            if column not in columns and trail.gain >= _CONFIRMED and now - trail.time_s < _PATIENCE
        ]
        for row, column in zip(rows, columns, strict=True):
            each, noise = sightings[row], noises[row]
            if column >= len(trails):
                self._trails.append(TrackState(each, noise, self._centre))
                continue
            if any(np.linalg.norm(place - each.position) < _CROWDED for place in unseen):
                noise = noise + (_CROWDED / 2) ** 2 * np.eye(3)
            trails[column].update(each, noise)

    @property
    def trails(self) -> list[TrackState]:
        """Those that are confirmed, in the order in which they began."""
        return [trail for trail in self._trails if trail.gain >= _CONFIRMED]
