"""When each source sounds, by its masks."""

import numpy as np

from sfd_keras.cues.analysis import Findings
from sfd_keras.pipeline.recordings.sources import Source
from sfd_keras.pipeline.recordings.takes import OpenTake
from sfd_keras.tracking import turns

#: Steadiness is judged in stretches of so many frames.
_STRETCH = 8
#: A steady source has over this share of its mean power in nine stretches of ten.
_STEADY_SHARE = 0.55
#: A source's evidence is a geometric mean of the bins that it owns and, by this share, its power.
_POWER_SAY = 0.3
#: Its floor is so many times this percentile of that, and at most this share of its usual peak.
_FLOOR_MARGIN, _FLOOR_PERCENTILE, _HIGHEST_FLOOR = 2.0, 20, 0.15


def by_source(values: np.ndarray, sources: list[Source]) -> np.ndarray:
    """Return the (S, N) sums of the findings' (P, N) values over each source's places."""
    sums = [values[list(each.rows)].sum(axis=0) for each in sources]
    return np.reshape(sums, (len(sources), values.shape[1]))


def _summed(frames: np.ndarray, size: int) -> np.ndarray:
    """Return (S, N) values, summed over each so many frames."""
    return np.add.reduceat(frames, np.arange(0, frames.shape[1], size), axis=1)


def are_steady(loudness: np.ndarray) -> np.ndarray:
    """Return whether each of S sources sounds throughout, from its (S, N) power in each frame."""
    stretches = _summed(loudness, _STRETCH)
    # The last stretch may be cut short.
    whole = stretches[:, : max(stretches.shape[1] - 1, 1)]
    is_level = np.percentile(whole, 10, axis=1) >= _STEADY_SHARE * whole.mean(axis=1)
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

    # Take out what a steady background leaves in each mask.
    floors = _FLOOR_MARGIN * np.percentile(evidence, _FLOOR_PERCENTILE, axis=1)
    floors = np.minimum(floors, [_HIGHEST_FLOOR * turns.usual_peak(each) for each in evidence])
    evidence = np.maximum(evidence - floors[:, None], 0)

    # A steady source sets no bar for the others.
    evidence = evidence * np.where(is_steady, 1e-9, 1)[:, None] + 1e-30
    found = turns.turns(evidence, opened.start_s + (size - 1) * hop / 2, size * hop)
    throughout = np.array([opened.span_s])
    pairs = zip(found, is_steady, strict=True)
    return [throughout if steady else own.clip(*opened.span_s) for own, steady in pairs]
