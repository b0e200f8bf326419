"""Judging one answer for a recording against its talkers' true places."""

from typing import NamedTuple

import numpy as np

from sfd_keras.acoustics.arrays import array_of
from sfd_keras.acoustics.units import azimuth_deg, elevation_deg, unit
from sfd_keras.evaluation.audio_scenes import SPHERE, Talk

#: A talker is found within so many degrees of a small array, or so many metres inside the sphere.
WITHIN_DEG, WITHIN_M = 8.0, 0.05
#: A 95 % interval reaches so many standard deviations.
_SIGMAS = 1.96


class Answer(NamedTuple):
    """What a method says of a talk."""

    positions: np.ndarray  #: (S, 3) in m.
    #: (S, 3) the standard deviations of the positions in m, and (S, 2) of the angles in degrees.
    position_std: np.ndarray | None = None
    direction_std_deg: np.ndarray | None = None


class Score(NamedTuple):
    """How good one answer is."""

    has_count: bool  #: Whether it lists as many sources as there are talkers.
    is_right: bool  #: Whether it also has each of them within the tolerance.
    errors: np.ndarray  #: For each talker that is paired with a source, in degrees or in m.
    is_covered: np.ndarray  #: For each coordinate of those found: whether its interval holds.


def _turn_deg(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.abs((azimuth_deg(first) - azimuth_deg(second) + 180) % 360 - 180)


def errors_of(talk: Talk, positions: np.ndarray) -> np.ndarray:
    """Return how far each talker is from each of (N, 3) positions, as (S, N).

    Inside the sphere that is in m. Else it is in degrees, and only in azimuth for a flat array.
    """
    truth = talk.positions[:, None]
    if talk.array == SPHERE:
        return np.asarray(np.linalg.norm(truth - positions, axis=-1))
    if array_of(talk.microphones).dimensions < 3:
        return _turn_deg(truth, positions)
    return np.degrees(np.arccos((unit(truth) * unit(positions)).sum(axis=-1).clip(-1, 1)))


def tolerance_of(talk: Talk) -> float:
    """Return the largest error of a talker who counts as found."""
    return WITHIN_M if talk.array == SPHERE else WITHIN_DEG


def paired(talk: Talk, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the indices of talkers and of the (N, 3) positions that suit them, and the errors."""
    from scipy.optimize import linear_sum_assignment

    errors = errors_of(talk, positions)
    talkers, sources = linear_sum_assignment(np.minimum(errors, 3 * tolerance_of(talk)))
    return talkers, sources, errors[talkers, sources]


def _are_covered(
    talk: Talk, answer: Answer, talkers: np.ndarray, sources: np.ndarray
) -> np.ndarray:
    """Return whether each interval of some paired sources holds the truth."""
    if answer.position_std is None or answer.direction_std_deg is None:
        return np.zeros(0, bool)
    truth = talk.positions[talkers]
    found = answer.positions[sources]
    if talk.array == SPHERE:
        return np.ravel(np.abs(found - truth) <= _SIGMAS * answer.position_std[sources])
    misses = np.column_stack(
        [_turn_deg(truth, found), np.abs(elevation_deg(truth) - elevation_deg(found))]
    )
    # A line tells only one angle.
    angles = min(array_of(talk.microphones).dimensions, 2)
    return np.ravel((misses <= _SIGMAS * answer.direction_std_deg[sources])[:, :angles])


def score(talk: Talk, answer: Answer) -> Score:
    """Return an answer's score. Intervals are judged for talkers within three tolerances."""
    talkers, sources, errors = paired(talk, answer.positions)
    has_count = len(answer.positions) == len(talk.positions)
    is_near = errors < 3 * tolerance_of(talk)
    is_covered = _are_covered(talk, answer, talkers[is_near], sources[is_near])
    return Score(
        has_count, has_count and bool((errors <= tolerance_of(talk)).all()), errors, is_covered
    )
