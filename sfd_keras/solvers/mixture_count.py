"""Finding and counting a mixture's sources in a stretch of a recording, by ``stepwise``.

In the mixture, each time-frequency bin belongs to one source or to none. The usual false source is
a second copy of a true one, which takes the bins that the true one's reflections have distorted. So
a source is judged by four *merits*:

- Its *gain* is the log-likelihood that is lost without it, in nats per bin.
- Its *breadth* says how evenly that gain is spread over the frequencies. It is the gain in standard
  errors: the sum of the gains in some bands, over the root of the sum of their squares.
- Its *moment share* is its share of the bins in the moments in which it is active. A *moment* is a
  few frames long. An echo has a small share, since it is active only together with its source.
- Its *likeness* is the squared correlation of its steering vector with the most similar source's.

The thresholds are tuned on simulated rooms. Shapes: S sources, F frequencies, K bins at each.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sfd_keras.models.mixture import Mixture, TfObservations, fit_mixture_weights, mixture_at
from sfd_keras.solvers.proposals import proposer
from sfd_keras.solvers.refine import refine_mixture_roughly
from sfd_keras.solvers.srp_phat import TRIAL_SHARE
from sfd_keras.solvers.stepwise import stepwise


@dataclass(frozen=True)
class CountTuning:
    """What makes a source real. Gains are in nats per bin, and breadths in standard errors."""

    #: With no stated count, the search stops at one source more than this.
    max_sources: int = 12
    #: A source must gain more than this.
    min_gain: float = 0.035
    #: A source must have more than this breadth.
    min_breadth: float = 2.1
    #: A lone source with less than the ``narrow_gain`` must have more than this breadth.
    min_breadth_if_alone: float = 3.2
    #: A lone source that gains this much, as a chirp does, needs only the usual breadth.
    narrow_gain: float = 0.2
    #: A lone source that gains several times that must have only this breadth.
    min_breadth_if_clear: float = 1.7
    #: Beside other sources, a source must have more than this moment share.
    min_moment_share: float = 0.225
    #: The threshold on the likeness for two sources to be alike. Each must then pass two more
    #: tests.
    alike: float = 0.55
    #: Each of two sources that are alike must have more than this moment share.
    min_moment_share_if_alike: float = 0.5
    #: Each of two sources that are alike must gain more than this.
    min_gain_if_alike: float = 0.15
    #: The length of a moment, in frames.
    moment_frames: float = 3.0
    #: The breadth is taken over at least this many bands, if there are enough frequencies.
    bands: int = 60


TUNING = CountTuning()

#: A lone source is clear if it gains over this many times the ``narrow_gain``.
_CLEAR_GAIN_FACTOR = 3
#: The threshold for refining a proposed source: its gain before refinement, over ``min_gain``.
_UNREFINED_GAIN_SHARE = 0.15
#: The threshold for judging a refined source: its gain, over ``min_gain``.
_REFINED_GAIN_SHARE = 0.6
#: The steps of expectation-maximisation (EM) on the mixture weights after a source is added.
_TURNS_AFTER_ADDING = 3
#: The steps of EM after a source is dropped.
_TURNS_AFTER_DROPPING = 2
#: The lower limit on the share of the bins that do not belong to a dropped source.
_MIN_REMAINING_SHARE = 0.05

#: For an array that is not compact, a moment is counted in frames with at most this many
#: frequencies. Longer frames do not lengthen it.
_USUAL_FREQUENCIES = 120
#: The steps of EM on the sources' shares of each moment.
_MOMENT_TURNS = 5
#: A pseudo-count of bins that is added to each source's in each moment, as a prior.
_PRIOR_BINS = 0.3


class Merits(NamedTuple):
    """The evidence for each of a mixture's sources."""

    gain: np.ndarray  #: (S,) the log-likelihood that is lost without it, in nats per bin.
    breadth: np.ndarray  #: (S,) that gain in standard errors over the bands.
    moment_share: np.ndarray  #: (S,) its share of the bins in the moments in which it is active.
    likeness: np.ndarray  #: (S,) from 0 to 1, to the most similar other source.

    @property
    def stands_out(self) -> np.ndarray:
        """(S,) whether there is sound from each position, though it may be another source's."""
        # The breadth that a lone source needs depends on how much it gains.
        is_alone = len(self.gain) == 1
        if is_alone and self.gain[0] > _CLEAR_GAIN_FACTOR * TUNING.narrow_gain:
            min_breadth = TUNING.min_breadth_if_clear
        elif is_alone and self.gain[0] < TUNING.narrow_gain:
            min_breadth = TUNING.min_breadth_if_alone
        else:
            min_breadth = TUNING.min_breadth
        return (self.gain > TUNING.min_gain) & (self.breadth > min_breadth)

    @property
    def real(self) -> np.ndarray:
        """(S,) whether each source counts: it stands out, and is not a copy or echo of another."""
        is_unlike_others = self.likeness < TUNING.alike
        leads_its_moments = self.moment_share > TUNING.min_moment_share_if_alike
        gains_much = self.gain > TUNING.min_gain_if_alike
        is_no_copy = is_unlike_others | (leads_its_moments & gains_much)
        is_no_echo = (self.moment_share > TUNING.min_moment_share) | (len(self.gain) == 1)
        return self.stands_out & is_no_copy & is_no_echo


def _moment_seconds(observations: TfObservations) -> float:
    """Return the length of a moment, in s."""
    k = observations.whole.k
    speed = observations.cacg.site.speed_of_sound

    # A frame lasts one over the spacing of its frequencies.
    frame_s = 2 * np.pi / (speed * (k[1] - k[0])) if len(k) > 1 else 1
    lengthening = 1 if observations.whole.is_compact else max(len(k) / _USUAL_FREQUENCIES, 1)
    return TUNING.moment_frames * frame_s / lengthening


def _moment_shares(observations: TfObservations, mixture: Mixture) -> np.ndarray:
    """Return each source's (S,) share of the bins in the moments in which it is active."""
    count = len(mixture.mixture_weights)
    times = observations.bins.times.ravel()
    weights = observations.weights.ravel()
    ticks = np.floor(times / _moment_seconds(observations))
    _, moment_of_bin = np.unique(ticks, return_inverse=True)

    # Each source has a row of odds for all bins, and a last row stands for no source.
    source_odds = mixture.odds.transpose(1, 0, 2).reshape(count, -1)
    odds = np.vstack([source_odds, np.ones(len(times))])

    # Fit the mixture weights again in each moment, and count each source's bins, (S + 1, moments).
    bin_counts = np.zeros((count + 1, moment_of_bin.max() + 1))
    for _ in range(_MOMENT_TURNS):
        posterior = (bin_counts + _PRIOR_BINS).take(moment_of_bin, axis=1) * odds
        posterior *= weights / posterior.sum(axis=0)
        bin_counts = np.array([np.bincount(moment_of_bin, row) for row in posterior])

    # Average a source's share of each moment, weighted by its number of bins there. The 1 that is
    # added to each moment's size keeps a nearly empty moment from giving a large share.
    moment_sizes = bin_counts.sum(axis=0) + 1
    weighted_shares = bin_counts**2 / moment_sizes
    shares = weighted_shares.sum(axis=1) / (bin_counts.sum(axis=1) + 1e-30)
    return shares[:count]


def _gains_by_frequency(observations: TfObservations, mixture: Mixture) -> np.ndarray:
    """Return the (S, F) nats that are lost if each source is dropped and the others stay put."""
    weights = observations.weights
    count = len(mixture.mixture_weights)
    gains = np.empty((count, len(weights)))
    for index in range(count):
        # The others start with the dropped source's bins shared out among them.
        is_other = np.arange(count) != index
        remaining_share = max(1 - mixture.mixture_weights[index], _MIN_REMAINING_SHARE)
        others = fit_mixture_weights(
            weights,
            mixture.positions[is_other],
            mixture.odds[:, is_other],
            mixture.mixture_weights[is_other] / remaining_share,
            _TURNS_AFTER_DROPPING,
        )
        gains[index] = (weights * np.log(mixture.total / others.total)).sum(axis=1)
    return gains


def merits(observations: TfObservations, mixture: Mixture) -> Merits:
    """Return the evidence for each source of a mixture.

    Args:
        observations: The time-frequency bins that the mixture explains.
        mixture: The fitted sources, of which there may be none.
    """
    weights = observations.weights
    count = len(mixture.mixture_weights)
    gain_by_frequency = _gains_by_frequency(observations, mixture)
    weight_by_frequency = weights.sum(axis=1) + 1e-30
    gain = gain_by_frequency.sum(axis=1) / weight_by_frequency.sum()

    # An even gain in n bands gives a breadth of √n, and a gain in one band alone gives 1.
    band_size = max(len(weights) // TUNING.bands, 1)
    gain_by_band = np.add.reduceat(gain_by_frequency, np.arange(0, len(weights), band_size), 1)
    breadth = gain_by_band.sum(axis=1) / (np.linalg.norm(gain_by_band, axis=1) + 1e-30)

    moment_share = _moment_shares(observations, mixture) if count > 1 else np.ones(count)

    # Compare each pair's steering vectors, averaged over the frequencies by their weight.
    steering = observations.cacg.steering(mixture.positions)
    likeness_by_frequency = np.abs(steering @ steering.conj().mT) ** 2
    frequency_shares = weight_by_frequency / weight_by_frequency.sum()
    pair_likeness = np.tensordot(frequency_shares, likeness_by_frequency, 1)
    likeness = (pair_likeness - np.eye(count)).max(axis=1, initial=0)
    return Merits(gain, breadth, moment_share, likeness)


def _is_promising(observations: TfObservations, mixture: Mixture, start: np.ndarray) -> bool:
    """Return whether the last of (S + 1, 3) positions helps a mixture before it is refined."""
    odds = np.concatenate([mixture.odds, observations.odds(start[-1:])], axis=1)
    mixture_weights = np.append((1 - TRIAL_SHARE) * mixture.mixture_weights, TRIAL_SHARE)
    trial = fit_mixture_weights(
        observations.weights, start, odds, mixture_weights, _TURNS_AFTER_ADDING
    )
    required_nats = _UNREFINED_GAIN_SHARE * TUNING.min_gain * observations.weights.sum()
    return bool(trial.score - mixture.score > required_nats)


class RoughMixture(NamedTuple):
    """A rough fit, and the evidence for each of its sources."""

    mixture: Mixture  #: The sources, with their shares of the bins.
    merits: Merits  #: Their merits, in the same order.


class _MixtureSearch:
    """The ``Search`` that ``stepwise`` makes for the sources of a mixture."""

    def __init__(self, observations: TfObservations) -> None:
        self.observations = observations
        self.propose = proposer(observations)

    def judged(self, mixture: Mixture) -> RoughMixture:
        """Return a mixture together with its sources' merits."""
        return RoughMixture(mixture, merits(self.observations, mixture))

    def grown(self, fit: RoughMixture, uncounted: int, is_needed: bool) -> RoughMixture | None:
        """Return the fit with one more source, or None if it gains little and is not needed."""
        observations = self.observations
        mixture = fit.mixture
        start = np.vstack([mixture.positions, self.propose(mixture)])
        if not is_needed and not _is_promising(observations, mixture, start):
            return None
        trial = refine_mixture_roughly(observations, start)
        required_nats = _REFINED_GAIN_SHARE * TUNING.min_gain * observations.weights.sum()
        helps = trial.score - mixture.score >= required_nats
        return self.judged(trial) if helps or is_needed else None

    def counted(self, fit: RoughMixture) -> int:
        """Return how many of a fit's sources are real."""
        return int(fit.merits.real.sum())

    def pruned(self, fit: RoughMixture, is_needed: bool) -> RoughMixture | None:
        """Return the fit with one source fewer, or None if all are real and none has to go."""
        if fit.merits.real.all() and not is_needed:
            return None

        # Drop the weakest of those that are not real, or else the weakest of all.
        weakest = np.lexsort((fit.merits.gain, fit.merits.real))[0]
        others = np.delete(fit.mixture.positions, weakest, axis=0)
        if not len(others):
            return self.judged(mixture_at(self.observations, others))
        return self.judged(refine_mixture_roughly(self.observations, others))


def find_mixture(observations: TfObservations, sources: int | None) -> RoughMixture:
    """Return a rough mixture of a stated number of sources, or of as many as seem real.

    One source more than that may be tried, and then dropped again.

    Args:
        observations: The time-frequency bins to explain, with their array model.
        sources: The stated number of sources, or None to estimate it.
    """
    search = _MixtureSearch(observations)
    empty = search.judged(mixture_at(observations, np.zeros((0, 3))))
    max_size = (sources or TUNING.max_sources) + 1
    return stepwise(search, empty, max_size, look_ahead=1, spares=1, wanted=sources)
