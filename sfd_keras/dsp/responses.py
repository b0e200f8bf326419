"""Recognising impulse responses among time signals, and finding their first arrivals.

A response must begin with a pulse and then decay. The thresholds are empirical.

In shapes, M counts channels and N samples.
"""

from dataclasses import dataclass

import numpy as np

from sfd_keras.acoustics.units import MS_PER_S
from sfd_keras.io.raw import Responses


@dataclass(frozen=True)
class ResponseTuning:
    """What time signals must show to be taken for impulse responses."""

    #: The first arrival is where a channel reaches this share of its peak.
    onset_share: float = 0.15
    #: The time limit in seconds for an *early* first arrival. An arrival must be early or sharp.
    early_s: float = 0.05
    #: An arrival is *sharp* if its first millisecond has this share of the energy of its *attack*,
    #: which is its first 3 ms.
    sharp_share: float = 0.8
    #: The least ratio of the attack's peak power to the mean power of the first 20 ms.
    crest: float = 5.0
    #: The last third must hold less than this share of the energy that the first third does.
    last_third_share: float = 0.2
    #: The first 25 ms must hold this many times the energy of any 25 ms from 75 to 175 ms.
    min_fall: float = 1.5
    #: No later 25 ms may hold this many times the energy of any 25 ms before.
    max_rise: float = 4.0


TUNING = ResponseTuning()

#: The limit in seconds on the padding that makes room for the responses' stored delays.
_MAX_DELAY_S = 10
#: At a low sample rate, a millisecond is taken to last at least this many samples.
_MIN_SAMPLES_PER_MS = 3
#: The length of an arrival's attack, in milliseconds.
_ATTACK_MS = 3
#: The crest factor is measured against the mean power of this many milliseconds.
_CREST_MS = 20
#: The attack's peak power must exceed this share of the channel's highest.
_MIN_PEAK_SHARE = 0.1
#: The decay is followed in blocks of this many milliseconds.
_BLOCK_MS = 25
#: The blocks from 75 to 175 ms, by which the energy must have fallen.
_FALLEN_BLOCKS = slice(3, 7)
#: This share of the whole energy is added to each block, so that changes in a faint tail do not
#: count as a rise.
_BLOCK_FLOOR_SHARE = 1e-3
#: The first block must hold this many times the mean block's energy, if there are enough blocks.
_FIRST_BLOCK_LEAD = 2


def first_arrivals(values: np.ndarray) -> np.ndarray:
    """Return the (M,) indices of the samples at which the responses begin.

    Args:
        values: (M, N) impulse responses.
    """
    magnitude = np.abs(values)
    threshold = TUNING.onset_share * magnitude.max(axis=1, keepdims=True)
    return (magnitude >= threshold).argmax(axis=1)


def aligned(responses: Responses) -> np.ndarray:
    """Return the responses on one time axis, (M, N), with zeros for samples that are not finite.

    Args:
        responses: Impulse responses that may each have a delay stored apart. The result has those
            delays put in, and is longer by the largest, but by no more than ``_MAX_DELAY_S``.
    """
    from scipy.fft import irfft, rfft, rfftfreq

    values = np.nan_to_num(responses.values, posinf=0, neginf=0)
    delays = responses.delays
    if not delays.any():
        return values

    # A delay may be a fraction of a sample, so it is applied as a phase.
    padding = int(np.clip(np.ceil(delays.max()), 0, _MAX_DELAY_S * responses.rate))
    size = values.shape[1] + padding
    delayed = rfft(values, size) * np.exp(-2j * np.pi * np.outer(delays, rfftfreq(size)))
    return irfft(delayed, size)


def _decays(power: np.ndarray, samples_per_ms: int) -> bool:
    """Return whether one channel's squared samples, from their onset on, die away."""
    block_starts = np.arange(0, len(power), _BLOCK_MS * samples_per_ms)
    blocks = np.add.reduceat(power, block_starts) + _BLOCK_FLOOR_SHARE * power.sum()
    never_rises = (blocks < TUNING.max_rise * np.minimum.accumulate(blocks)).all()

    # The first of n blocks cannot hold more than n times their mean, so few blocks need less.
    needed_lead = min(_FIRST_BLOCK_LEAD, len(blocks) - 0.5)
    starts_strong = blocks[0] > needed_lead * blocks.mean()
    falls_soon = blocks[0] > TUNING.min_fall * blocks[_FALLEN_BLOCKS].max(initial=0)

    third = len(power) // 3
    ends_weak = power[-third:].sum() < TUNING.last_third_share * power[:third].sum()
    return bool(never_rises and starts_strong and falls_soon and ends_weak)


def _is_response(power: np.ndarray, onset: int, rate: float) -> bool:
    """Return whether one channel holds a pulse and its decay.

    Args:
        power: The channel's (N,) squared samples.
        onset: The index of its first arrival.
        rate: The sample rate in Hz.
    """
    from_onset = power[onset:]
    samples_per_ms = max(round(rate / MS_PER_S), _MIN_SAMPLES_PER_MS)
    if not from_onset.any() or len(from_onset) < samples_per_ms:
        return False

    # A response begins at once, or else very abruptly.
    attack = from_onset[: _ATTACK_MS * samples_per_ms]
    is_early = onset < TUNING.early_s * rate
    is_sharp = from_onset[:samples_per_ms].sum() > TUNING.sharp_share * attack.sum()

    # Its first arrival stands out from what follows, and is not far below the strongest.
    peak = attack.max()
    mean_power = from_onset[: _CREST_MS * samples_per_ms].mean()
    is_pulse = peak > TUNING.crest * mean_power and peak > _MIN_PEAK_SHARE * power.max()

    decays = _decays(from_onset, samples_per_ms)
    return bool((is_early or is_sharp) and is_pulse and decays)


def are_responses(samples: np.ndarray, rate: float) -> bool:
    """Return whether most of the channels hold impulse responses.

    Args:
        samples: (M, N) time signals, from their first sound on.
        rate: The sample rate in Hz.
    """
    signals = samples.astype(float)
    votes = [
        _is_response(power, onset, rate)
        for power, onset in zip(signals**2, first_arrivals(signals), strict=True)
    ]
    return 2 * sum(votes) > len(signals)
