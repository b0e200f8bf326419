"""Finding the sources that are another source's mirror image in a wall.

The image is the *child*, and the source that it mirrors is its *parent*. A child emits its parent's
signal, no louder apart from errors of estimation. The child lies behind a plane that has the parent
and all microphones in front. A second loudspeaker with the same signal would meet these tests too,
so a pair's ``is_sure`` is True only with further evidence.

A wall that is perpendicular to a coordinate axis counts as such evidence, which assumes that the
array's axes are aligned with the room. The thresholds are heuristic choices, not derived values.

In shapes, F counts frequency bins and K the columns of a bin's data.
"""

from itertools import permutations
from typing import NamedTuple

import numpy as np

from sfd_keras.acoustics.units import energy, unit
from sfd_keras.solvers.solution import Solution

#: The threshold on the magnitude of two signals' normalised correlation, above which they are
#: coherent.
_MIN_COHERENCE = 0.8
#: The threshold on the real part of that correlation, above which the signals are in phase.
_MIN_IN_PHASE_CORRELATION = 0.9
#: The fewest snapshots from which coherence is estimated.
_MIN_SNAPSHOTS = 6
#: The fewest bins from which a delay is estimated.
_MIN_BINS = 6
#: The lower limit on a plausible reflection factor.
_MIN_REFLECTION_FACTOR = 0.05
#: The upper limit on a plausible reflection factor. It exceeds 1 to allow for errors of estimation.
_MAX_REFLECTION_FACTOR = 1.15
#: The reflection factor below which a child counts as clearly weaker than its parent.
_PLAINLY_WEAKER_FACTOR = 0.88
#: The tolerance in radians within which a wall is perpendicular to an axis. Two walls count as
#: parallel within twice this angle.
_ANGLE_TOLERANCE_RAD = 0.06
#: The tolerance within which two parallel walls are the same wall, as a share of the distance from
#: the child to its parent.
_SAME_WALL_SHARE = 0.1
#: How far a microphone may lie behind the wall, as a share of the array's width.
_BEHIND_WALL_SHARE = 0.02
#: The error that is allowed in the difference of two sources' ranges, in standard deviations.
_RANGE_ERROR_STDS = 3
#: A margin that is added to that error, in m.
_RANGE_ERROR_MARGIN_M = 0.02
#: The number of range errors that are tried, evenly spaced within those limits.
_RANGE_ERROR_STEPS = 201


class MirrorPair(NamedTuple):
    """A source that may be another's mirror image, and the wall that would mirror it."""

    child: int  #: The index of the image among the sources.
    parent: int  #: The index of the source that it mirrors.
    normal: np.ndarray  #: (3,) the wall's unit normal, which points towards the parent.
    offset: float  #: In m. The wall is the plane on which normal·x equals this.
    factor: float  #: The wall's reflection factor: the child's amplitude over the parent's.
    #: Whether a band shows that both sources emit the same signal at almost zero lag. The Green's
    #: functions already contain the travel times, so the child's sound then arrives as a delayed
    #: copy.
    is_delayed_copy: bool
    is_sure: bool = False  #: Whether a second loudspeaker would be a far worse explanation.

    @property
    def axis(self) -> int | None:
        """The index of the axis perpendicular to the wall, or None if it is oblique."""
        nearest_axis = int(np.abs(self.normal).argmax())
        is_perpendicular = abs(self.normal[nearest_axis]) > np.cos(_ANGLE_TOLERANCE_RAD)
        return nearest_axis if is_perpendicular else None


def _aligned_correlation(
    solution: Solution, child: int, parent: int, cross_spectrum: np.ndarray
) -> float:
    """Return two signals' peak correlation, over the lags that an error in range can cause.

    The value is a magnitude, and is not normalised.

    Args:
        solution: One scene's sources.
        child: The index of one source.
        parent: The index of the other.
        cross_spectrum: The cross-spectrum of their signals, (F,).
    """
    # The two positions' errors are taken as independent, so their covariances add. The trace bounds
    # the variance along any direction, and so that of the difference in range. The cap at half of
    # the sources' distance keeps the lags short beside the delay that their separation can cause.
    summed_covariance = solution.covariance[0, child] + solution.covariance[0, parent]
    likely_error = _RANGE_ERROR_STDS * np.sqrt(np.trace(summed_covariance))
    distance = np.linalg.norm(solution.positions[0, parent] - solution.positions[0, child])
    largest_error = min(likely_error + _RANGE_ERROR_MARGIN_M, distance / 2)

    # An error in either range turns the phase in proportion to the frequency.
    range_errors = np.linspace(-1, 1, _RANGE_ERROR_STEPS)[:, None] * largest_error
    phase_factors = np.exp(1j * range_errors * solution.problem.wavenumbers)
    return np.abs(phase_factors @ cross_spectrum).max()


def _as_mirror_pair(solution: Solution, child: int, parent: int) -> MirrorPair | None:
    """Return the sources with those indices as a pair, or None if the child cannot be an image."""
    # The wall would lie half way between the two, and all microphones must be in front of it.
    problem = solution.problem
    child_position, parent_position = solution.positions[0, [child, parent]]
    normal = unit(parent_position - child_position)
    offset = float(normal @ (parent_position + child_position) / 2)
    distances_from_wall = problem.site.microphones @ normal - offset
    if distances_from_wall.min() < -_BEHIND_WALL_SHARE * problem.site.array.aperture:
        return None

    # Compare the two (F, K) signals. Their energies are summed over both axes, and their
    # cross-spectrum over K. ``full_correlation`` is the Cauchy-Schwarz bound on their correlation,
    # which proportional signals reach.
    child_signal = solution.amplitudes[0, ..., child]
    parent_signal = solution.amplitudes[0, ..., parent]
    parent_energy = energy(parent_signal, None)
    cross_spectrum = np.vecdot(parent_signal, child_signal)
    full_correlation = np.sqrt(energy(child_signal, None) * parent_energy)
    factor = float(full_correlation / (parent_energy + 1e-300))
    aligned = _aligned_correlation(solution, child, parent, cross_spectrum)
    has_enough_bins = len(cross_spectrum) >= _MIN_BINS
    is_delayed_copy = has_enough_bins and aligned > _MIN_COHERENCE * full_correlation
    pair = MirrorPair(child, parent, normal, offset, factor, bool(is_delayed_copy))

    if problem.snapshots >= _MIN_SNAPSHOTS:
        # Summing the magnitudes allows any phase in each bin.
        is_coherent = np.abs(cross_spectrum).sum() > _MIN_COHERENCE * full_correlation
    else:
        # In so short an average, any two signals seem coherent. But a wall also keeps the phase,
        # which the real part of the sum over the bins tests.
        is_in_phase = cross_spectrum.sum().real > _MIN_IN_PHASE_CORRELATION * full_correlation
        is_coherent = is_delayed_copy or (pair.axis is not None and is_in_phase)
    is_plausible_factor = _MIN_REFLECTION_FACTOR < factor < _MAX_REFLECTION_FACTOR
    return pair if is_coherent and is_plausible_factor else None


def _confirms_wall(other: MirrorPair, pair: MirrorPair, positions: np.ndarray) -> bool:
    """Return whether another pair, of two other sources, is mirrored in the same wall as a pair."""
    if {other.child, other.parent} & {pair.child, pair.parent}:
        return False
    are_parallel = other.normal @ pair.normal > np.cos(2 * _ANGLE_TOLERANCE_RAD)
    midpoint = positions[[pair.child, pair.parent]].mean(axis=0)
    gap = abs(other.normal @ midpoint - other.offset)
    max_gap = _SAME_WALL_SHARE * np.linalg.norm(positions[pair.child] - positions[pair.parent])
    return bool(are_parallel and gap < max_gap)


def _is_surely_a_reflection(pair: MirrorPair, pairs: list[MirrorPair], solution: Solution) -> bool:
    """Return whether a second loudspeaker would explain one of a scene's pairs far worse."""
    if any(_confirms_wall(other, pair, solution.positions[0]) for other in pairs):
        return True

    # Otherwise the child must be plainly weaker, and be shown to emit its parent's signal: by a
    # band, or by coherence over enough snapshots at a wall that is perpendicular to an axis.
    has_enough_snapshots = solution.problem.snapshots >= _MIN_SNAPSHOTS
    is_same_signal = pair.is_delayed_copy or (pair.axis is not None and has_enough_snapshots)
    return pair.factor < _PLAINLY_WEAKER_FACTOR and is_same_signal


def mirror_pairs(solution: Solution) -> list[MirrorPair]:
    """Return the likeliest pair for each source that may be an image, in the sources' order.

    Args:
        solution: The sources of one scene, strongest first.
    """
    pairs = []
    for child, parent in permutations(range(len(solution.positions[0])), 2):
        pair = _as_mirror_pair(solution, child, parent)
        if pair:
            pairs.append(pair)
    judged = [
        pair._replace(is_sure=_is_surely_a_reflection(pair, pairs, solution)) for pair in pairs
    ]

    # A child's likeliest pair is a sure one, then one whose wall is perpendicular to an axis, and
    # then the one with the strongest parent.
    ranked = sorted(judged, key=lambda pair: (not pair.is_sure, pair.axis is None, pair.parent))
    by_child: dict[int, MirrorPair] = {}
    for pair in ranked:
        by_child.setdefault(pair.child, pair)
    return [by_child[child] for child in sorted(by_child)]
