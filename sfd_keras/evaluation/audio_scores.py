"""Scoring one answer for a recording against its talkers' true positions.

A *talk* is one simulated recording of talkers. An error is a distance in m for talkers inside the
sphere of microphones, and an angle in degrees around a small array. The *tolerance* is the largest
error of a talker who counts as found.

In shapes, S counts the true talkers, and N the sources that a method lists.
"""

from typing import NamedTuple

import numpy as np

from sfd_keras.acoustics.arrays import array_of
from sfd_keras.acoustics.units import azimuth_deg, elevation_deg, unit
from sfd_keras.evaluation.audio_scenes import SPHERE, Talk

#: The tolerance around a small array, in degrees.
TOLERANCE_DEG = 8.0
#: The tolerance inside the sphere, in m.
TOLERANCE_M = 0.05
#: The threshold, in tolerances, from which an error counts as a complete miss.
_MISS_TOLERANCES = 3
#: The half-width of a Gaussian's 95 % interval, in standard deviations.
_INTERVAL_SIGMAS = 1.96


class Answer(NamedTuple):
    """The sources that a method lists for a talk, with any error bars that it gives."""

    positions: np.ndarray  #: Their positions in m, (N, 3).
    position_std: np.ndarray | None = None  #: The standard deviations of those, in m, (N, 3).
    #: The standard deviations of their azimuths and elevations, in degrees, (N, 2).
    direction_std_deg: np.ndarray | None = None


class Score(NamedTuple):
    """How good one answer is."""

    has_count: bool  #: Whether it lists as many sources as there are talkers.
    is_right: bool  #: Whether the count is right, and each talker is within the tolerance.
    errors: np.ndarray  #: The error of each talker who is paired with a source, in degrees or m.
    #: Whether the 95 % interval contains the truth, for each coordinate of the talkers not missed.
    is_covered: np.ndarray


def _azimuth_gap_deg(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the angle between the azimuths of two sets of points, from 0 to 180 degrees."""
    difference_deg = azimuth_deg(first) - azimuth_deg(second)
    return np.abs((difference_deg + 180) % 360 - 180)


def errors_of(talk: Talk, positions: np.ndarray) -> np.ndarray:
    """Return how far each talker is from each of some positions.

    Args:
        talk: The scene, with its true talkers.
        positions: The positions that a method lists, in m, (N, 3).

    Returns:
        The errors, (S, N). Inside the sphere they are in m. Around a small array they are in
        degrees, and only in azimuth if that array is flat or a line.
    """
    truth = talk.positions[:, None]
    if talk.array == SPHERE:
        return np.asarray(np.linalg.norm(truth - positions, axis=-1))
    if array_of(talk.microphones).dimensions < 3:
        return _azimuth_gap_deg(truth, positions)
    cosines = (unit(truth) * unit(positions)).sum(axis=-1)
    return np.degrees(np.arccos(cosines.clip(-1, 1)))


def tolerance_of(talk: Talk) -> float:
    """Return the largest error of a talker who counts as found.

    Args:
        talk: The scene. Its array decides whether the result is in m or in degrees.
    """
    return TOLERANCE_M if talk.array == SPHERE else TOLERANCE_DEG


def pair_with_talkers(
    talk: Talk, positions: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Pair the talkers with listed positions, one to one, so that the summed error is least.

    In that sum no error counts as more than three tolerances. The returned errors have no limit.

    Args:
        talk: The scene, with its true talkers.
        positions: The positions that a method lists, in m, (N, 3).

    Returns:
        For each of the min(S, N) pairs, the talker's index, the position's index, and their error.
    """
    from scipy.optimize import linear_sum_assignment

    # All misses cost the same, so that a stray source cannot break up a good pair.
    errors = errors_of(talk, positions)
    capped_errors = np.minimum(errors, _MISS_TOLERANCES * tolerance_of(talk))
    talkers, sources = linear_sum_assignment(capped_errors)
    return talkers, sources, errors[talkers, sources]


def _are_covered(
    talk: Talk, answer: Answer, talkers: np.ndarray, sources: np.ndarray
) -> np.ndarray:
    """Return whether each 95 % interval contains the truth, for the pairs with these indices.

    The result is empty if the answer has no error bars.
    """
    if answer.position_std is None or answer.direction_std_deg is None:
        return np.zeros(0, bool)
    truth = talk.positions[talkers]
    estimates = answer.positions[sources]
    if talk.array == SPHERE:
        half_widths = _INTERVAL_SIGMAS * answer.position_std[sources]
        return np.ravel(np.abs(estimates - truth) <= half_widths)

    # Around a small array, the intervals are those of the azimuth and the elevation.
    azimuth_errors = _azimuth_gap_deg(truth, estimates)
    elevation_errors = np.abs(elevation_deg(truth) - elevation_deg(estimates))
    angle_errors = np.column_stack([azimuth_errors, elevation_errors])
    is_covered = angle_errors <= _INTERVAL_SIGMAS * answer.direction_std_deg[sources]

    # A line array resolves only one angle, so only its azimuth is judged.
    angle_count = min(array_of(talk.microphones).dimensions, 2)
    return np.ravel(is_covered[:, :angle_count])


def score(talk: Talk, answer: Answer) -> Score:
    """Return the score of a method's answer for one talk.

    Args:
        talk: The scene, with its true talkers.
        answer: What the method lists. Its intervals are judged only for talkers who are within
            three tolerances of a source.
    """
    talkers, sources, errors = pair_with_talkers(talk, answer.positions)
    tolerance = tolerance_of(talk)
    has_count = len(answer.positions) == len(talk.positions)
    is_right = has_count and bool((errors <= tolerance).all())
    is_near = errors < _MISS_TOLERANCES * tolerance
    is_covered = _are_covered(talk, answer, talkers[is_near], sources[is_near])
    return Score(has_count, is_right, errors, is_covered)
