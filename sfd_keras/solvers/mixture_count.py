"""Adding sources while they help, and then dropping those that are not real.

The thresholds are tuned on simulated rooms. The usual false source is a second copy of a true one,
which takes the bins that its reflections have bent.
"""

from typing import NamedTuple

import numpy as np

from sfd_keras.models.mixture import Evidence, Mixture, mixed, mixture_at, roughly
from sfd_keras.solvers.proposals import proposer

MOST_COUNTED = 12
#: A source raises the score by this many nats a bin, and by this many standard errors over the
#: frequencies, or by more if it is alone. Reverberation has another direction at each frequency.
LEAST_GAIN, LEAST_BREADTH, LEAST_BREADTH_ALONE = 0.035, 2.1, 3.2
#: In the moments in which it is heard, it has at least this share of the bins. An echo has not.
LEAST_OWN = 0.225
#: Two sources that are this alike must each have moments of their own, and a clear gain.
ALIKE, OWN_IF_ALIKE, GAIN_IF_ALIKE = 0.55, 0.5, 0.15
_MOMENT_SECONDS, _BANDS = 0.048, 60
#: How many sources in a row may be added that are not real.
_SPARE = 2


class Merits(NamedTuple):
    """What speaks for each source: each is (S,)."""

    gain: np.ndarray
    breadth: np.ndarray
    own: np.ndarray
    alike: np.ndarray

    @property
    def stands_out(self) -> np.ndarray:
        """Whether there is sound from there, which may be another source's."""
        least = LEAST_BREADTH if len(self.gain) > 1 else LEAST_BREADTH_ALONE
        return (self.gain > LEAST_GAIN) & (self.breadth > least)

    @property
    def real(self) -> np.ndarray:
        """Whether it counts."""
        apart = (self.alike < ALIKE) | (self.own > OWN_IF_ALIKE) & (self.gain > GAIN_IF_ALIKE)
        return self.stands_out & apart & ((self.own > LEAST_OWN) | (len(self.gain) == 1))


def _own(evidence: Evidence, mixture: Mixture) -> np.ndarray:
    times, count = evidence.bins.times.ravel(), len(mixture.shares)
    moment = np.unique(np.floor(times / _MOMENT_SECONDS), return_inverse=True)[1]
    odds = np.vstack([mixture.odds.transpose(1, 0, 2).reshape(count, -1), np.ones(len(times))])
    weights, mass = evidence.weights.ravel(), np.zeros((count + 1, moment.max() + 1))
    for _ in range(5):
        belonging = (mass + 0.3).take(moment, axis=1) * odds
        belonging *= weights / belonging.sum(axis=0)
        mass = np.array([np.bincount(moment, row) for row in belonging])
    return ((mass**2 / (mass.sum(axis=0) + 1)).sum(axis=1) / (mass.sum(axis=1) + 1e-30))[:count]


def merits(evidence: Evidence, mixture: Mixture) -> Merits:
    """Each source is judged by what is lost if it is dropped and the others stay put."""
    weights, count = evidence.weights, len(mixture.shares)
    gains = np.empty((count, len(weights)))
    for index in range(count):
        others = np.arange(count) != index
        shares = mixture.shares[others] / max(1 - mixture.shares[index], 0.05)
        rest = mixed(weights, mixture.positions[others], mixture.odds[:, others], shares, 2)
        gains[index] = (weights * np.log(mixture.total / rest.total)).sum(axis=1)
    bands = np.add.reduceat(gains, np.arange(0, len(weights), max(len(weights) // _BANDS, 1)), 1)
    steering, mass = evidence.likeness.steering(mixture.positions), weights.sum(axis=1) + 1e-30
    alike = np.tensordot(mass / mass.sum(), np.abs(steering @ steering.conj().mT) ** 2, 1)
    return Merits(
        gains.sum(axis=1) / mass.sum(),
        bands.sum(axis=1) / (np.linalg.norm(bands, axis=1) + 1e-30),
        _own(evidence, mixture) if count > 1 else np.ones(count),
        (alike - np.eye(count)).max(axis=1, initial=0),
    )


def _pruned(
    evidence: Evidence, mixture: Mixture, judged: Merits, sources: int | None
) -> tuple[Mixture, Merits]:
    while len(mixture.shares) != sources and (sources is not None or not judged.real.all()):
        weakest = np.argmin(judged.gain + 1e6 * judged.real)
        rest = np.delete(mixture.positions, weakest, axis=0)
        mixture = roughly(evidence, rest) if len(rest) else mixture_at(evidence, rest)
        judged = merits(evidence, mixture)
    return mixture, judged


def _promising(evidence: Evidence, mixture: Mixture, start: np.ndarray) -> bool:
    """Whether the last of the ``start`` helps at all, before it is refined."""
    odds = np.concatenate([mixture.odds, evidence.odds(start[-1:])], axis=1)
    tried = mixed(evidence.weights, start, odds, np.append(0.9 * mixture.shares, 0.1), 3)
    return bool(tried.score - mixture.score > 0.15 * LEAST_GAIN * evidence.weights.sum())


def find(evidence: Evidence, sources: int | None, spare: int = _SPARE) -> tuple[Mixture, Merits]:
    """A rough fit of that many sources, or of as many as are real. Less ``spare`` is quicker."""
    propose, mixture = proposer(evidence), mixture_at(evidence, np.zeros((0, 3)))
    judged, best, idle = merits(evidence, mixture), 0, 0
    for count in range(1, (sources or MOST_COUNTED) + spare + 1):
        start, needed = np.vstack([mixture.positions, propose(mixture)]), count <= (sources or 0)
        if spare < _SPARE and not needed and not _promising(evidence, mixture, start):
            break
        trial = roughly(evidence, start)
        if not needed and trial.score - mixture.score < 0.6 * LEAST_GAIN * evidence.weights.sum():
            break
        mixture, judged = trial, merits(evidence, trial)
        found = int(judged.real.sum())
        best, idle = max(best, found), 0 if found > best or needed else idle + 1
        if idle >= spare or (sources and found >= sources):
            break
    return _pruned(evidence, mixture, judged, sources)
