"""When each source sounds, by its masks: throughout, or in turns.

A *turn* is an interval in which a source sounds, and a *take* is one recording. A source's
*evidence* at a moment grows with the number of bins that its mask holds, and with its power. What a
steady background leaves in the mask is subtracted from the evidence first. The thresholds are
heuristic choices, not derived values.

In shapes, S counts sources, P the rows of the networks' findings, T frames, and n a source's turns.
"""

import numpy as np

from sfd_keras.cues.analysis import Findings
from sfd_keras.pipeline.recordings.sources import Source
from sfd_keras.pipeline.recordings.takes import OpenTake
from sfd_keras.tracking import turns

#: The length of the stretches in which steadiness is judged, in frames.
_STRETCH_FRAMES = 8
#: The percentile of a source's powers in those stretches that is taken as its quiet power.
_QUIET_PERCENTILE = 10
#: The threshold on a source's quiet power over its usual power, from which it counts as steady.
_STEADY_SHARE = 0.3

#: The power's exponent in the evidence, a weighted geometric mean of a source's power and its
#: number of bins.
_POWER_EXPONENT = 0.3
#: The share of the time that is taken as pauses. They are where the sources together are quietest.
_PAUSE_SHARE = 0.15
#: A source's background evidence is estimated from this quantile of its evidence in the pauses.
_BACKGROUND_QUANTILE = 0.25
#: The background evidence is this many times that quantile.
_BACKGROUND_MARGIN = 3.0
#: The background evidence is at most this share of the source's usual peak.
_MAX_BACKGROUND_SHARE = 0.6
#: A steady source's evidence is scaled by this, so that it never leads the others.
_STEADY_EVIDENCE_FACTOR = 1e-9
#: Masks leak little, so a source sounds from this share of the leading source's evidence on.
_MIN_SHARE_OF_LEADER = 0.2


def summed_by_source(values: np.ndarray, sources: list[Source]) -> np.ndarray:
    """Return the sum of each source's rows of the findings, as (S, columns).

    Args:
        values: One of the findings' arrays, (P, columns), by frames or by frequencies.
        sources: The sources. One that the networks did not find has no rows, and gets zeros.
    """
    sums = [values[list(source.rows)].sum(axis=0) for source in sources]
    return np.reshape(sums, (len(sources), values.shape[1]))


def _summed_over_frames(values: np.ndarray, size: int) -> np.ndarray:
    """Return (S, T) values summed over each run of ``size`` frames. The last run may be shorter."""
    run_starts = np.arange(0, values.shape[1], size)
    return np.add.reduceat(values, run_starts, axis=1)


def are_steady(loudness: np.ndarray, observed_share: float = 1.0) -> np.ndarray:
    """Return whether each source sounds throughout, (S,). In a very short take, none does.

    Args:
        loudness: Each source's power in each frame, (S, T), on any one scale.
        observed_share: The frames' share of the time within which a talker pauses, up to 1. In less
            time a talker need not have paused, so a source's power must be more constant for it to
            count as steady.
    """
    # Leave out the last stretch, which may be cut short.
    all_stretches = _summed_over_frames(loudness, _STRETCH_FRAMES)
    stretch_count = max(all_stretches.shape[1] - 1, 1)
    stretches = all_stretches[:, :stretch_count]

    # Louder sources leak into a mask, so a source's usual power is that of the stretches it leads.
    shares = stretches / (stretches.sum(axis=0) + 1e-30)
    usual_power = np.average(stretches, weights=shares**2 + 1e-30, axis=1)
    quiet_power = np.percentile(stretches, _QUIET_PERCENTILE, axis=1)
    is_level = quiet_power >= _STEADY_SHARE**observed_share * usual_power
    return is_level & (stretches.shape[1] > 1)


def _evidence(findings: Findings, sources: list[Source], frames_per_tick: int) -> np.ndarray:
    """Return each source's evidence in each tick of some frames, without that of a background."""
    bins = _summed_over_frames(summed_by_source(findings.activity, sources), frames_per_tick)
    power = _summed_over_frames(summed_by_source(findings.loudness, sources), frames_per_tick)
    evidence = bins ** (1 - _POWER_EXPONENT) * power**_POWER_EXPONENT

    # Take out what a steady background leaves in each mask, which shows most in the pauses.
    total_power = power.sum(axis=0)
    is_pause = total_power <= np.quantile(total_power, _PAUSE_SHARE)
    pause_evidence = np.quantile(evidence[:, is_pause], _BACKGROUND_QUANTILE, axis=1)
    limits = [_MAX_BACKGROUND_SHARE * turns.usual_peak(series) for series in evidence]
    background = np.minimum(_BACKGROUND_MARGIN * pause_evidence, limits)
    return np.maximum(evidence - background[:, None], 0)


def turns_of(
    opened: OpenTake, findings: Findings, sources: list[Source], is_steady: np.ndarray
) -> list[np.ndarray]:
    """Return when each source's turns start and end, as (n, 2) seconds from the recording's start.

    Args:
        opened: The take in which the sources sound.
        findings: What the networks found in that take.
        sources: The sources, each of which names its rows of the findings.
        is_steady: Whether each source is steady, (S,). A steady one has the whole take as one turn.
    """
    if not sources:
        return []

    # Turns are decided in ticks of a few frames.
    hop_s = float(findings.hop_seconds)
    frames_per_tick = max(round(turns.TUNING.tick_s / hop_s), 1)
    tick_s = frames_per_tick * hop_s
    first_tick_s = opened.start_s + (frames_per_tick - 1) * hop_s / 2
    evidence = _evidence(findings, sources, frames_per_tick)

    # A source sounds if it comes near the leading one, but a steady source sets no such bar.
    factors = np.where(is_steady, _STEADY_EVIDENCE_FACTOR, 1)
    evidence = evidence * factors[:, None] + 1e-30
    turns_by_source = turns.turns(evidence, first_tick_s, tick_s, _MIN_SHARE_OF_LEADER)

    whole_take = np.array([opened.span_s])
    return [
        whole_take if steady else source_turns.clip(*opened.span_s)
        for source_turns, steady in zip(turns_by_source, is_steady, strict=True)
    ]
