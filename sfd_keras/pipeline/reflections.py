"""Sources that are another's mirror image in a wall.

An image emits its parent's signal, no louder, from behind a plane that has the parent and all
microphones in front. So would a second loudspeaker, which is why most pairs get only a "perhaps".
"""

from itertools import permutations
from typing import NamedTuple

import numpy as np

from sfd_keras.acoustics.units import energy, unit
from sfd_keras.solvers.solution import Solution

_COHERENT = 0.8
#: The reflection factor above which it is no wall, and that under which it is plainly weaker.
_LOUDEST, _WEAKER = 1.15, 0.88
#: A wall is square to an axis within this angle, and two walls are one within it; in radians.
_SQUARE = 0.06
#: Coherence is told from so many snapshots on, and a delay from a band of so many bins.
_LEAST_SNAPSHOTS, _LEAST_BINS = 6, 6


class MirrorPair(NamedTuple):
    """A source that may be another's image, by their indices."""

    child: int
    parent: int
    normal: np.ndarray  #: (3,) towards the parent
    offset: float  #: in m: the wall is where normal·x equals this
    factor: float
    later: bool  #: whether a band shows one signal, which arrives later from the child
    is_sure: bool = False  #: whether a second loudspeaker would be a far worse explanation

    @property
    def axis(self) -> int | None:
        """The one to which the wall is square, if any."""
        largest = int(np.abs(self.normal).argmax())
        return largest if abs(self.normal[largest]) > np.cos(_SQUARE) else None


def _pair(solution: Solution, child: int, parent: int) -> MirrorPair | None:
    problem, (there, here) = solution.problem, solution.positions[0, [child, parent]]
    normal = unit(here - there)
    offset = float(normal @ (here + there) / 2)
    if (problem.site.microphones @ normal - offset).min() < -0.02 * problem.site.array.aperture:
        return None
    echo, signal = solution.amplitudes[0, ..., child], solution.amplitudes[0, ..., parent]
    crossed, scale = np.vecdot(signal, echo), np.sqrt(energy(echo, None) * energy(signal, None))
    factor = float(scale / (energy(signal, None) + 1e-300))
    # An error in either range turns the phase in proportion to the frequency.
    slack = 3 * np.sqrt(np.trace(solution.covariance[0, child] + solution.covariance[0, parent]))
    shifts = np.linspace(-1, 1, 201)[:, None] * min(slack + 0.02, np.linalg.norm(here - there) / 2)
    aligned = np.abs(np.exp(1j * shifts * problem.wavenumbers) @ crossed).max()
    later = len(crossed) >= _LEAST_BINS and aligned > _COHERENT * scale
    pair = MirrorPair(child, parent, normal, offset, factor, bool(later))
    if problem.snapshots >= _LEAST_SNAPSHOTS:
        coherent = np.abs(crossed).sum() > _COHERENT * scale
    else:  # everything is coherent in one snapshot, but a wall also keeps the phase
        coherent = later or (pair.axis is not None and crossed.sum().real > 0.9 * scale)
    return pair if coherent and 0.05 < factor < _LOUDEST else None


def mirror_pairs(solution: Solution) -> list[MirrorPair]:
    """In one scene: the likeliest for each source that has any, in the sources' order."""
    positions = solution.positions[0]
    pairs = [p for two in permutations(range(len(positions)), 2) if (p := _pair(solution, *two))]

    def is_shared(pair: MirrorPair) -> bool:
        gap = 0.1 * np.linalg.norm(positions[pair.child] - positions[pair.parent])
        return any(
            not {other.child, other.parent} & {pair.child, pair.parent}
            and other.normal @ pair.normal > np.cos(2 * _SQUARE)
            and abs(other.normal @ positions[[pair.child, pair.parent]].mean(axis=0) - other.offset)
            < gap
            for other in pairs
        )

    def is_sure(pair: MirrorPair) -> bool:
        shown = pair.later or (
            pair.axis is not None and solution.problem.snapshots >= _LEAST_SNAPSHOTS
        )
        return is_shared(pair) or (pair.factor < _WEAKER and shown)

    judged = [pair._replace(is_sure=is_sure(pair)) for pair in pairs]
    best: dict[int, MirrorPair] = {}
    for pair in sorted(judged, key=lambda pair: (not pair.is_sure, pair.axis is None, pair.parent)):
        best.setdefault(pair.child, pair)
    return [best[index] for index in sorted(best)]
