"""Which of a mixture's sources the follower proposes in one window, by ``stepwise``.

The thresholds are tuned on simulated rooms. The usual false source is a second copy of a true one,
which takes the bins that its reflections have bent.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sfd_keras.models.mixture import Mixture, TfObservations, mixed, mixture_at
from sfd_keras.solvers.proposals import proposer
from sfd_keras.solvers.refine import roughly
from sfd_keras.solvers.stepwise import stepwise


@dataclass(frozen=True)
class CountTuning:
    """What makes a source real. Gains are in nats a bin."""

    most: int = 12
    gain: float = 0.035  #: by which it raises the score,
    breadth: float = 2.1  #: in standard errors over the frequencies, at which reverberation varies
    breadth_alone: float = 3.2  #: the same for a lone source,
    narrow_gain: float = 0.2  #: unless it gains so much, as a chirp does
    breadth_if_clear: float = 1.7  #: or three times that
    #: Its share of the bins in the moments in which it is heard. An echo has less.
    own: float = 0.225
    alike: float = 0.55  #: two sources so alike must each have
    own_if_alike: float = 0.5  #: this share of their moments,
    gain_if_alike: float = 0.15  #: and this gain
    moment: float = 3.0  #: in frames
    bands: int = 60


TUNING = CountTuning()


class Merits(NamedTuple):
    """What speaks for each source: each is (S,)."""

    gain: np.ndarray
    breadth: np.ndarray
    own: np.ndarray
    alike: np.ndarray

    @property
    def stands_out(self) -> np.ndarray:
        """Whether there is sound from there, which may be another source's."""
        is_alone = len(self.gain) == 1 and self.gain[0] < TUNING.narrow_gain
        least = TUNING.breadth_alone if is_alone else TUNING.breadth
        if len(self.gain) == 1 and self.gain[0] > 3 * TUNING.narrow_gain:
            least = TUNING.breadth_if_clear
        return (self.gain > TUNING.gain) & (self.breadth > least)

    @property
    def real(self) -> np.ndarray:
        """Whether it counts."""
        apart = (self.alike < TUNING.alike) | (self.own > TUNING.own_if_alike) & (
            self.gain > TUNING.gain_if_alike
        )
        return self.stands_out & apart & ((self.own > TUNING.own) | (len(self.gain) == 1))


def _own(observations: TfObservations, mixture: Mixture) -> np.ndarray:
    times, count = observations.bins.times.ravel(), len(mixture.mixture_weights)
    k, speed = observations.whole.k, observations.cacg.site.speed_of_sound
    frame_s = 2 * np.pi / (speed * (k[1] - k[0])) if len(k) > 1 else 1
    seconds = (
        TUNING.moment * frame_s / (1 if observations.whole.is_compact else max(len(k) / 120, 1))
    )
    moment = np.unique(np.floor(times / seconds), return_inverse=True)[1]
    odds = np.vstack([mixture.odds.transpose(1, 0, 2).reshape(count, -1), np.ones(len(times))])
    weights, mass = observations.weights.ravel(), np.zeros((count + 1, moment.max() + 1))
    for _ in range(5):
        posterior = (mass + 0.3).take(moment, axis=1) * odds
        posterior *= weights / posterior.sum(axis=0)
        mass = np.array([np.bincount(moment, row) for row in posterior])
    return ((mass**2 / (mass.sum(axis=0) + 1)).sum(axis=1) / (mass.sum(axis=1) + 1e-30))[:count]


def merits(observations: TfObservations, mixture: Mixture) -> Merits:
    """Each source is judged by what is lost if it is dropped and the others stay put."""
    weights, count = observations.weights, len(mixture.mixture_weights)
    gains = np.empty((count, len(weights)))
    for index in range(count):
        others = np.arange(count) != index
        mixture_weights = mixture.mixture_weights[others] / max(
            1 - mixture.mixture_weights[index], 0.05
        )
        rest = mixed(
            weights, mixture.positions[others], mixture.odds[:, others], mixture_weights, 2
        )
        gains[index] = (weights * np.log(mixture.total / rest.total)).sum(axis=1)
    bands = np.add.reduceat(
        gains, np.arange(0, len(weights), max(len(weights) // TUNING.bands, 1)), 1
    )
    steering, mass = observations.cacg.steering(mixture.positions), weights.sum(axis=1) + 1e-30
    alike = np.tensordot(mass / mass.sum(), np.abs(steering @ steering.conj().mT) ** 2, 1)
    return Merits(
        gains.sum(axis=1) / mass.sum(),
        bands.sum(axis=1) / (np.linalg.norm(bands, axis=1) + 1e-30),
        _own(observations, mixture) if count > 1 else np.ones(count),
        (alike - np.eye(count)).max(axis=1, initial=0),
    )


def _promising(observations: TfObservations, mixture: Mixture, start: np.ndarray) -> bool:
    """Whether the last of the ``start`` helps at all, before it is refined."""
    odds = np.concatenate([mixture.odds, observations.odds(start[-1:])], axis=1)
    tried = mixed(
        observations.weights, start, odds, np.append(0.9 * mixture.mixture_weights, 0.1), 3
    )
    return bool(tried.score - mixture.score > 0.15 * TUNING.gain * observations.weights.sum())


class RoughMixture(NamedTuple):
    """A rough fit, and what speaks for each of its sources."""

    mixture: Mixture
    merits: Merits


class _MixtureSearch:
    """The moves that ``stepwise`` makes."""

    def __init__(self, observations: TfObservations) -> None:
        self.observations = observations
        self.propose = proposer(observations)

    def judged(self, mixture: Mixture) -> RoughMixture:
        return RoughMixture(mixture, merits(self.observations, mixture))

    def grown(self, fit: RoughMixture, idle: int, is_needed: bool) -> RoughMixture | None:
        observations = self.observations
        mixture = fit.mixture
        start = np.vstack([mixture.positions, self.propose(mixture)])
        if not is_needed and not _promising(observations, mixture, start):
            return None
        trial = roughly(observations, start)
        helps = trial.score - mixture.score >= 0.6 * TUNING.gain * observations.weights.sum()
        return self.judged(trial) if helps or is_needed else None

    def counted(self, fit: RoughMixture) -> int:
        return int(fit.merits.real.sum())

    def pruned(self, fit: RoughMixture, is_needed: bool) -> RoughMixture | None:
        if fit.merits.real.all() and not is_needed:
            return None
        # Drop the weakest of those that are not real, or else the weakest of all.
        weakest = np.lexsort((fit.merits.gain, fit.merits.real))[0]
        rest = np.delete(fit.mixture.positions, weakest, axis=0)
        return self.judged((roughly if len(rest) else mixture_at)(self.observations, rest))


def find(observations: TfObservations, sources: int | None) -> RoughMixture:
    """Return so many sources, or as many as seem real. One more than that is tried."""
    search = _MixtureSearch(observations)
    empty = search.judged(mixture_at(observations, np.zeros((0, 3))))
    return stepwise(search, empty, (sources or TUNING.most) + 1, 1, 1, sources)
