"""Which source is active when, once the sources' positions are known.

A source's *evidence* in a frame is the weight of the time-frequency bins that it dominates. The
*leading* source is the one with the most evidence around a moment. A *turn* is a stretch of time in
which a source is active, with its short pauses. A *column* is one time step of the evidence: an
STFT frame, or a pool of several. The thresholds here are heuristic.

In shapes, F counts frequencies, T frames, M microphones, S sources and n turns.
"""

from dataclasses import dataclass

import numpy as np

from sfd_keras.acoustics.units import energy
from sfd_keras.dsp.onsets import WeightedFrames
from sfd_keras.models.cacg import CacgModel


@dataclass(frozen=True)
class TurnTuning:
    """The thresholds by which evidence becomes turns."""

    #: The extra weight that a frame's bins share in proportion to their power. It serves sounds
    #: with few onsets, such as a sweep.
    loudest_weight: float = 0.5
    #: The time resolution of turns, in seconds.
    tick_s: float = 0.03
    #: The time in seconds over which the sources' evidence is averaged to compare them.
    context_s: float = 0.3
    #: The threshold on an active source's evidence, as a share of its ``usual_peak``.
    active: float = 0.03
    #: The share of the leading source's evidence from which a source's evidence counts. The source
    #: may stay active down to half of that.
    share: float = 0.3
    #: The longest pause within a turn, in seconds.
    pause_s: float = 0.6
    #: The threshold on a turn's total evidence, in seconds at the usual peak, for it to be kept.
    blip_s: float = 0.07


TUNING = TurnTuning()
#: How many steps of expectation-maximisation fit the mixture weights.
_EM_STEPS = 3
#: This is added to every mixture weight, so that none of them ever falls to zero.
_PRIOR_WEIGHT = 0.1
#: The time in seconds on either side of a frame over which its mixture weights are pooled.
_POOLING_S = 0.03
#: The product of the wavenumber and the array's width from which a frequency has its full weight.
_RESOLVING_RADIANS = 1.5
#: The weight of an audible bin whose power does not rise. A pure onset has 1 more.
_STEADY_WEIGHT = 0.03
#: A turn is kept in any case if it has this share of the evidence of its source's greatest turn.
_KEPT_TURN_SHARE = 0.5


def posteriors(
    cacg: CacgModel, positions: np.ndarray, spectra: np.ndarray, weights: np.ndarray, width: int = 1
) -> np.ndarray:
    """Return the probability that each bin belongs to each source, (F, S, T).

    Each frame has mixture weights of its own. This is the time-varying complex angular central
    Gaussian (cACG) mixture of Ito, Araki and Nakatani (ICASSP 2013).

    Args:
        cacg: The cACG model of a point source's bins, at the spectra's frequencies.
        positions: The sources' positions in m, (S, 3).
        spectra: The complex spectra, (F, T, M).
        weights: How much each bin counts towards the mixture weights, (F, T).
        width: Over how many frames the mixture weights are pooled.
    """
    from scipy.ndimage import uniform_filter1d

    # The odds are each source's likelihood ratio against a bin from anywhere, (F, S, T). The
    # mixture weights are (S + 1, T), and their last row is for bins of none of the sources.
    odds = cacg.ratios(positions, cacg.whitened(spectra))
    mixture_weights = np.ones((len(positions) + 1, odds.shape[2]), np.float32)
    for _ in range(_EM_STEPS):
        # The E-step gives each source's posterior probability in each bin.
        posterior = odds * mixture_weights[:-1]
        posterior /= (posterior.sum(axis=1) + mixture_weights[-1])[:, None]

        # The M-step sums the weighted posteriors over the neighbouring frames.
        source_mass = np.einsum("fst,ft->st", posterior, weights)
        no_source_mass = np.maximum(weights.sum(axis=0) - source_mass.sum(axis=0), 0)
        mass = np.vstack([source_mass, no_source_mass])
        pooled_mass = width * uniform_filter1d(mass, width, axis=1)
        mixture_weights = np.maximum(pooled_mass, 0) + _PRIOR_WEIGHT
    return posterior


def _onset_weights(cacg: CacgModel, frames: WeightedFrames) -> np.ndarray:
    """Return (F, T) weights that favour audible onsets, at frequencies that resolve directions."""
    radians = cacg.k * cacg.site.array.aperture
    resolution = np.minimum(radians / _RESOLVING_RADIANS, 1) ** 2

    # All frequencies count alike for coincident channels, and if none resolves directions well.
    if cacg.site.propagation.is_coincident or resolution[-1] < 1:
        resolution = np.ones(len(resolution))
    onsets = _STEADY_WEIGHT + frames.rising**2
    return frames.audible**2 * onsets * resolution.astype(np.float32)[:, None]


def evidence(
    cacg: CacgModel, positions: np.ndarray, frames: WeightedFrames, column_s: float
) -> np.ndarray:
    """Return each source's evidence in each frame, (S, T).

    Args:
        cacg: The cACG model of a point source's bins, at the frames' frequencies.
        positions: The sources' positions in m, (S, 3).
        frames: The T frames, with the weights of their bins.
        column_s: The time from one of those frames to the next, in seconds.
    """
    # Bins count for their onsets, and for their share of their frame's power.
    weights = _onset_weights(cacg, frames)
    audibility = frames.audible**2
    power = energy(frames.spectra) * audibility
    frame_power = power.sum(axis=0) + 1e-37
    weights += np.float32(TUNING.loudest_weight) * audibility * power / frame_power

    # The posterior is squared, so that a doubtful bin counts for little.
    width = 2 * round(_POOLING_S / column_s) + 1
    posterior = posteriors(cacg, positions, frames.spectra, weights, width)
    return np.einsum("fst,ft->st", posterior**2, weights)


def usual_peak(values: np.ndarray) -> float:
    """Return a robust peak: the value above which lies half of the sum of the values' squares.

    Args:
        values: One source's evidence, or another measure of its sound, over time, (T,).
    """
    descending = np.sort(values)[::-1]
    squares = descending**2
    halfway = np.searchsorted(np.cumsum(squares), 0.5 * squares.sum())
    return float(descending[halfway])


def _turn_columns(
    values: np.ndarray, share_of_leader: np.ndarray, step: float, min_share: float
) -> np.ndarray:
    """Return the (n, 2) starts and ends of one source's turns, counted in columns.

    Args:
        values: The source's evidence, (T,).
        share_of_leader: Its evidence around each column, over the leading source's, (T,).
        step: The time from one column to the next, in seconds.
        min_share: The argument ``share`` of ``turns``.
    """
    # Evidence that is small beside the leader's may be the leader's leakage, and does not count.
    counted = values * (share_of_leader >= min_share)
    peak = usual_peak(counted)
    is_sounding = (values > TUNING.active * peak) & (share_of_leader >= min_share / 2)

    # Cut the columns in which the source is active into runs, at the long pauses.
    columns = np.flatnonzero(is_sounding)
    is_long_pause = np.diff(columns) * step > TUNING.pause_s + step
    runs = np.split(columns, np.flatnonzero(is_long_pause) + 1)

    # Drop the runs with too little evidence. A kept run gains half a column on either side.
    run_masses = np.array([counted[run].sum() * step for run in runs])
    min_mass = min(TUNING.blip_s * peak, _KEPT_TURN_SHARE * run_masses.max())
    edges = []
    for run, mass in zip(runs, run_masses, strict=True):
        if run.size and mass >= min_mass:
            edges.append((run[0] - 0.5, run[-1] + 0.5))
    return np.reshape(edges, (-1, 2))


def turns(
    values: np.ndarray, first: float, step: float, share: float = TUNING.share
) -> list[np.ndarray]:
    """Return the (n, 2) starts and ends of each source's turns, in seconds.

    Args:
        values: The evidence for each source, (S, T).
        first: The time of the first column, in seconds.
        step: The time from one column to the next, in seconds.
        share: A source's evidence counts while it is at least this share of the leading source's.
            The source may stay active down to half of that.
    """
    from scipy.ndimage import uniform_filter1d

    # The sources are compared by their mean evidence over an odd number of columns.
    context_columns = 2 * round(TUNING.context_s / step / 2) + 1
    in_context = uniform_filter1d(values, context_columns, axis=1)

    turns_by_source = []
    for source_values, source_in_context in zip(values, in_context, strict=True):
        share_of_leader = source_in_context / (in_context.max(axis=0) + 1e-30)
        columns = _turn_columns(source_values, share_of_leader, step, share)
        turns_by_source.append(first + step * columns)
    return turns_by_source


def within(
    intervals: np.ndarray, times: np.ndarray, before: float = 0, after: float = 0
) -> np.ndarray:
    """Return whether each time lies in one of some intervals, (T,).

    Args:
        intervals: The starts and ends in seconds, both rising, (n, 2).
        times: The times to test, in seconds, (T,).
        before: Each interval is taken to start this many seconds earlier.
        after: Each interval is taken to end this many seconds later.
    """
    begun_count = np.searchsorted(intervals[:, 0] - before, times, "right")
    ended_count = np.searchsorted(intervals[:, 1] + after, times)
    return begun_count > ended_count
