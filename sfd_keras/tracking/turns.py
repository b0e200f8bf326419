"""Who sounds when, once the sources' places are known."""

from dataclasses import dataclass

import numpy as np

from sfd_keras.acoustics.units import energy
from sfd_keras.dsp.onsets import WeightedFrames
from sfd_keras.models.cacg import CacgModel


@dataclass(frozen=True)
class TurnTuning:
    """Times are in seconds."""

    #: A frame's loudest bins weigh so much more together, since a sweep has few onsets.
    loudest: float = 0.5
    tick_s: float = 0.03  #: turns are resolved to this
    context_s: float = 0.3  #: a source's share of the sound is judged over so long
    active: float = (
        0.03  #: a source sounds while its evidence is over this share of its usual peak,
    )
    share: float = 0.3  #: and over this share of the leading source's
    pause_s: float = 0.6  #: a shorter pause is part of a turn
    blip_s: float = (
        0.07  #: a turn with less evidence than the usual peak gives in this time is none
    )


TUNING = TurnTuning()


def posteriors(
    cacg: CacgModel, positions: np.ndarray, spectra: np.ndarray, weights: np.ndarray, width: int = 1
) -> np.ndarray:
    """(F, S, T) probability that each bin of (F, T, M) spectra is a source's.

    Every ``width`` frames have their own mixture weights, which the bins with the (F, T)
    ``weights`` set: the time-varying cACGMM of Ito, Araki and Nakatani (ICASSP 2013).
    """
    from scipy.ndimage import uniform_filter1d

    odds = cacg.ratios(positions, cacg.whitened(spectra))
    shares = np.full((len(positions) + 1, odds.shape[2]), 1, np.float32)
    for _ in range(3):
        posterior = odds * shares[:-1]
        posterior /= (posterior.sum(axis=1) + shares[-1])[:, None]
        mass = np.einsum("fst,ft->st", posterior, weights)
        shares = np.vstack([mass, np.maximum(weights.sum(axis=0) - mass.sum(axis=0), 0)])
        shares = np.maximum(width * uniform_filter1d(shares, width, axis=1), 0) + 0.1
    return posterior


def telling(cacg: CacgModel, frames: WeightedFrames) -> np.ndarray:
    """(F, T) weights: bins that are audible and rise, at frequencies that tell directions apart."""
    width = np.minimum(cacg.k * cacg.site.array.aperture / 1.5, 1) ** 2
    if cacg.site.propagation.is_coincident or width[-1] < 1:
        width = np.ones(len(width))
    return frames.audible**2 * (0.03 + frames.rising**2) * width.astype("f")[:, None]


def evidence(
    cacg: CacgModel, positions: np.ndarray, frames: WeightedFrames, column_s: float
) -> np.ndarray:
    """(S, T) the weight of each source's bins in frames that are ``column_s`` apart."""
    weights, width = telling(cacg, frames), 2 * round(0.03 / column_s) + 1
    power = energy(frames.spectra) * frames.audible**2
    weights += np.float32(TUNING.loudest) * frames.audible**2 * power / (power.sum(axis=0) + 1e-37)
    posterior = posteriors(cacg, positions, frames.spectra, weights, width)
    return np.einsum("fst,ft->st", posterior**2, weights)


def usual_peak(values: np.ndarray) -> float:
    """The value above which lies half of the sum of the (T,) values' squares."""
    peaks = np.sort(values)[::-1]
    return float(peaks[np.searchsorted(np.cumsum(peaks**2), 0.5 * (peaks**2).sum())])


def turns(
    values: np.ndarray, first: float, step: float, share: float = TUNING.share
) -> list[np.ndarray]:
    """Return each source's (n, 2) starts and ends in seconds.

    Args:
        values: (S, T) the evidence for each source.
        first: The time of the first column, in seconds.
        step: The time from one column to the next, in seconds.
        share: A source sounds while it has this share of the leading source's evidence.
    """
    from scipy.ndimage import uniform_filter1d

    around = uniform_filter1d(values, 2 * round(TUNING.context_s / step / 2) + 1, axis=1)
    found = []
    for own, near in zip(values, around, strict=True):
        leads = near / (around.max(axis=0) + 1e-30)
        usual = usual_peak(own * (leads >= share))
        active = np.flatnonzero((own > TUNING.active * usual) & (leads >= share / 2))
        own = own * (leads >= share)
        runs = np.split(active, np.flatnonzero(np.diff(active) * step > TUNING.pause_s + step) + 1)
        mass = np.array([own[run].sum() * step for run in runs])
        kept = mass >= min(TUNING.blip_s * usual, 0.5 * mass.max())
        ends = [(r[0] - 0.5, r[-1] + 0.5) for r, k in zip(runs, kept, strict=True) if k and r.size]
        found.append(first + step * np.reshape(ends, (-1, 2)))
    return found


def within(
    intervals: np.ndarray, times: np.ndarray, before: float = 0, after: float = 0
) -> np.ndarray:
    """(T,) whether each time lies in one of (n, 2) rising intervals, widened by so many seconds."""
    begun = np.searchsorted(intervals[:, 0] - before, times, "right")
    return begun > np.searchsorted(intervals[:, 1] + after, times)
