"""When each source sounds, by its masks."""

import numpy as np

from sfd_keras.cues.analysis import Findings
from sfd_keras.pipeline.recordings.sources import Source
from sfd_keras.pipeline.recordings.takes import OpenTake
from sfd_keras.tracking import turns

#: Steadiness is judged in stretches of so many frames.
_STRETCH = 8
#: A steady source has over this share of its usual power in nine stretches of ten.
_STEADY_SHARE = 0.3
#: A source's evidence is a geometric mean of the bins that it owns and, by this share, its power.
_POWER_SAY = 0.3
#: The pauses are this share of the time, in which the sources together are quietest.
_PAUSES = 0.15
#: A floor is so many times this quantile of the pauses' evidence, up to this share of a usual peak.
_FLOOR_MARGIN, _FLOOR_QUANTILE, _HIGHEST_FLOOR = 3.0, 0.25, 0.6
#: Masks leak little, so a source sounds from this share of the leading source's evidence on.
_BESIDE_LEADER = 0.2


def by_source(values: np.ndarray, sources: list[Source]) -> np.ndarray:
    """Return the (S, N) sums of the findings' (P, N) values over each source's places."""
    sums = [values[list(each.rows)].sum(axis=0) for each in sources]
    return np.reshape(sums, (len(sources), values.shape[1]))


def _summed(frames: np.ndarray, size: int) -> np.ndarray:
    """Return (S, N) values, summed over each so many frames."""
    return np.add.reduceat(frames, np.arange(0, frames.shape[1], size), axis=1)


def are_steady(loudness: np.ndarray, seen: float = 1.0) -> np.ndarray:
    """Return whether each of S sources sounds throughout, from its (S, N) power in each frame.

    If only the share ``seen`` of the usual time has passed, a source must be that much more level,
    since a talker need not have paused yet.
    """
    stretches = _summed(loudness, _STRETCH)
    # The last stretch may be cut short.
    whole = stretches[:, : max(stretches.shape[1] - 1, 1)]

    # Louder sources leak into a mask, so a source's usual power is that of the stretches it leads.
    weights = (whole / (whole.sum(axis=0) + 1e-30)) ** 2 + 1e-30
    usual = np.average(whole, weights=weights, axis=1)
    is_level = np.percentile(whole, 10, axis=1) >= _STEADY_SHARE**seen * usual
    return is_level & (whole.shape[1] > 1)


def turns_of(
    opened: OpenTake, findings: Findings, sources: list[Source], is_steady: np.ndarray
) -> list[np.ndarray]:
    """Return the (n, 2) times in seconds from and until which each source sounds."""
    if not sources:
        return []
    hop = float(findings.hop_seconds)
    size = max(round(turns.TUNING.tick_s / hop), 1)
    bins = _summed(by_source(findings.activity, sources), size)
    power = _summed(by_source(findings.loudness, sources), size)
    evidence = bins ** (1 - _POWER_SAY) * power**_POWER_SAY

    # Take out what a steady background leaves in each mask, which shows most in the pauses.
    together = power.sum(axis=0)
    is_pause = together <= np.quantile(together, _PAUSES)
    floors = _FLOOR_MARGIN * np.quantile(evidence[:, is_pause], _FLOOR_QUANTILE, axis=1)
    floors = np.minimum(floors, [_HIGHEST_FLOOR * turns.usual_peak(each) for each in evidence])
    evidence = np.maximum(evidence - floors[:, None], 0)

    # A steady source sets no bar for the others.
    evidence = evidence * np.where(is_steady, 1e-9, 1)[:, None] + 1e-30
    found = turns.turns(evidence, opened.start_s + (size - 1) * hop / 2, size * hop, _BESIDE_LEADER)
    throughout = np.array([opened.span_s])
    pairs = zip(found, is_steady, strict=True)
    return [throughout if steady else own.clip(*opened.span_s) for own, steady in pairs]
