"""Warnings and notes about a result's N third octaves.

The thresholds are heuristic choices, not derived values.
"""

import numpy as np

from sfd_keras.acoustics.weighting import a_weights, band_numbers
from sfd_keras.pipeline.bands import Bands

#: The share of the A-weighted sound at the microphones above which a band counts as loud.
_LOUD_SHARE = 0.04
#: A loud band gets a warning only if more than this share of it is unexplained.
_MIN_UNEXPLAINED_SHARE = 0.5
#: That share must also exceed the best explained loud band's by this much.
_MIN_EXCESS_SHARE = 0.3


def _bands_in_words(nominal_hz: np.ndarray) -> str:
    """Return some bands in words, such as "the third octaves at 50 to 125 and 400 Hz"."""
    # Neighbouring bands are named together, by the first and the last of their run.
    run_starts = np.flatnonzero(np.diff(band_numbers(nominal_hz)) > 1) + 1
    runs = np.split(nominal_hz, run_starts)
    texts = [f"{run[0]:g}" if len(run) == 1 else f"{run[0]:g} to {run[-1]:g}" for run in runs]

    listed = texts[-1]
    if len(texts) > 1:
        listed = f"{', '.join(texts[:-1])} and {listed}"
    plural = "s" if len(nominal_hz) > 1 else ""
    return f"the third octave{plural} at {listed} Hz"


def unshared_note(nominal_hz: np.ndarray, are_shared: np.ndarray) -> list[str]:
    """Return a note on the bands that are not shared out among the sources, if there are any.

    Args:
        nominal_hz: The bands' nominal frequencies in Hz, (N,).
        are_shared: Whether any source has a level in each band, (N,).
    """
    if are_shared.all():
        return []
    unshared = _bands_in_words(nominal_hz[~are_shared])
    return [f"the array cannot tell the sources apart in {unshared}, so they have no levels there"]


def unexplained_warning(bands: Bands, electrical: tuple[float, ...]) -> list[str]:
    """Return a warning if a loud band is mostly unexplained, and far more so than the others.

    Args:
        bands: The result's sound by third octaves.
        electrical: The frequencies in Hz of tones that are no sound. Their bands are passed over,
            since they have a warning of their own.
    """
    weighted = bands.total_energy * a_weights(bands.nominal_hz)
    is_electrical = np.isin(band_numbers(bands.nominal_hz), band_numbers(np.array(electrical)))
    is_loud = ~is_electrical & (weighted > _LOUD_SHARE * weighted.sum())

    # A room's reverberation leaves about the same share of every band, which is no reason to warn.
    usual_share = bands.unexplained[is_loud].min(initial=1)
    threshold = max(_MIN_UNEXPLAINED_SHARE, usual_share + _MIN_EXCESS_SHARE)
    is_missed = is_loud & (bands.unexplained > threshold)
    if not is_missed.any():
        return []

    missed_bands = _bands_in_words(bands.nominal_hz[is_missed])
    missed_share = weighted[is_missed] @ bands.unexplained[is_missed] / weighted.sum()
    return [
        f"no source explains most of {missed_bands}, or {missed_share:.0%} of the "
        "A-weighted sound, so the ranking may lack a part; try that --band alone"
    ]
