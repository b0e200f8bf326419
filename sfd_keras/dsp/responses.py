"""Impulse responses: telling them from recordings, and finding their first arrivals."""

from dataclasses import dataclass

import numpy as np

from sfd_keras.io.raw import Responses


@dataclass(frozen=True)
class ResponseTuning:
    """What time signals must show to be taken for impulse responses."""

    onset: float = 0.15  #: the first arrival is where a channel reaches this share of its peak
    early_s: float = 0.05  #: it comes so early,
    sharp: float = 0.8  #: or its first millisecond holds this share of its first three
    crest: float = 5.0  #: the peak's power over the mean of the 20 ms from the onset on
    decay: float = 0.2  #: the last third holds less than this share of what the first does
    fall: float = 1.5  #: the first 25 ms hold so many times the energy of any from 75 to 175 ms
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


def _is_response(power: np.ndarray, first: int, rate: float) -> bool:
    """Whether one channel's (N,) squared samples are a sharp onset at ``first`` and its decay."""
    after, millisecond = power[first:], max(round(rate / 1000), 3)
    if not after.any() or len(after) < millisecond:
        return False
    peak, third = after[: 3 * millisecond].max(), len(after) // 3
    is_early = first < TUNING.early_s * rate
    is_sharp = after[:millisecond].sum() > TUNING.sharp * after[: 3 * millisecond].sum()
    is_pulse = peak > TUNING.crest * after[: 20 * millisecond].mean() and peak > 0.1 * power.max()
    blocks = np.add.reduceat(after, np.arange(0, len(after), 25 * millisecond)) + 1e-3 * after.sum()
    decays = (
        (blocks < TUNING.rise * np.minimum.accumulate(blocks)).all()
        and blocks[0] > min(2, len(blocks) - 0.5) * blocks.mean()
        and blocks[0] > TUNING.fall * blocks[3:7].max(initial=0)
        and after[-third:].sum() < TUNING.decay * after[:third].sum()
    )
    return bool((is_early or is_sharp) and is_pulse and decays)


def are_responses(samples: np.ndarray, rate: float) -> bool:
    """Whether most of (M, N) time signals, from their first sound on, are impulse responses."""
    rows = samples.astype(float)
    votes = [_is_response(*each, rate) for each in zip(rows**2, first_arrivals(rows), strict=True)]
    return 2 * sum(votes) > len(rows)
