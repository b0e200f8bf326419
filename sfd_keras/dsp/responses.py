"""Impulse responses: telling them from recordings, and finding their first arrivals."""

from dataclasses import dataclass

import numpy as np

from sfd_keras.io.raw import Responses


@dataclass(frozen=True)
class ResponseTuning:
    """What time signals must show to be taken for impulse responses."""

    longest_s: float = 12.0
    onset: float = 0.15  #: the first arrival is where a channel reaches this share of its peak
    early_s: float = 0.05  #: it comes so early,
    early_share: float = 0.08  #: or in this share of the file,
    sharp: float = 0.8  #: or its first millisecond holds this share of its first three
    crest: float = 5.0  #: the peak's power over the mean of the 20 ms from the onset on
    rise: float = 4.0  #: no later 25 ms hold so many times the energy of any before


TUNING = ResponseTuning()


def first_arrivals(values: np.ndarray) -> np.ndarray:
    """(M,) the sample at which each of (M, N) responses begins."""
    size = np.abs(values)
    return (size >= TUNING.onset * size.max(axis=1, keepdims=True)).argmax(axis=1)


def aligned(responses: Responses) -> np.ndarray:
    """(M, N) on one time axis, with their own delays put in."""
    from scipy.fft import irfft, rfft, rfftfreq

    values, delays = np.nan_to_num(responses.values, posinf=0, neginf=0), responses.delays
    if not delays.any():
        return values
    size = values.shape[1] + int(np.clip(np.ceil(delays.max()), 0, 10 * responses.rate))
    return irfft(rfft(values, size) * np.exp(-2j * np.pi * np.outer(delays, rfftfreq(size))), size)


def are_responses(samples: np.ndarray, rate: float) -> bool:
    """Whether (M, N) time signals are one sharp, early onset and its decay."""
    if samples.shape[1] > TUNING.longest_s * rate:
        return False
    rows = samples[:: len(samples) // 9 + 1].astype(float)
    votes, millisecond = [], max(round(rate / 1000), 3)
    for power, first in zip(rows**2, first_arrivals(rows), strict=True):
        after = power[first:]
        if not after.any() or len(after) < 6 * millisecond:
            continue
        starts = np.arange(0, len(after), 25 * millisecond)
        blocks = np.add.reduceat(after, starts) + 1e-3 * after.sum()
        is_sharp = after[:millisecond].sum() > TUNING.sharp * after[: 3 * millisecond].sum()
        votes.append(
            (first < max(TUNING.early_s * rate, TUNING.early_share * len(power)) or is_sharp)
            and 0 < first < 0.5 * len(power)
            and after[: 3 * millisecond].max() > TUNING.crest * after[: 20 * millisecond].mean()
            and (blocks < TUNING.rise * np.minimum.accumulate(blocks)).all()
            and blocks[0] > min(2, len(blocks) - 0.5) * blocks.mean()
            and after[: 3 * millisecond].max() > 0.1 * power.max()
        )
    return 2 * sum(votes) > len(rows)
