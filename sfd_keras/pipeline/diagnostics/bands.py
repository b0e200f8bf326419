"""What is doubtful about a result's third octaves."""

import numpy as np

from sfd_keras.acoustics.weighting import a_weights, band_numbers
from sfd_keras.pipeline.bands import Bands

#: A band is loud if it holds this share of the A-weighted sound at the microphones.
_LOUD = 0.04
#: It is unexplained from this share on, if that is so much more than the usual band's.
_UNEXPLAINED, _OVER_USUAL = 0.5, 0.3


def _named(nominal_hz: np.ndarray) -> str:
    """Return some bands in words, such as "the third octaves at 50 to 125 and 400 Hz"."""
    runs = np.split(nominal_hz, np.flatnonzero(np.diff(band_numbers(nominal_hz)) > 1) + 1)
    texts = [f"{run[0]:g}" if len(run) == 1 else f"{run[0]:g} to {run[-1]:g}" for run in runs]
    listed = " and ".join(filter(None, [", ".join(texts[:-1]), texts[-1]]))
    return f"the third octave{'s' * (len(nominal_hz) > 1)} at {listed} Hz"


def unshared_note(nominal_hz: np.ndarray, are_shared: np.ndarray) -> list[str]:
    """Return a note on those of (N,) bands that are not shared out among the sources, if any."""
    if are_shared.all():
        return []
    return [
        f"the array cannot tell the sources apart in {_named(nominal_hz[~are_shared])}, so they "
        "have no levels there"
    ]


def unexplained_warning(bands: Bands, electrical: tuple[float, ...]) -> list[str]:
    """Return a warning if a loud band is mostly unexplained, and far more so than the others.

    A room's reverberation leaves about the same share of every band, which is no reason to warn.
    Nor is a band with one of the ``electrical`` tones in Hz, which have a warning of their own.
    """
    weighted = bands.heard * a_weights(bands.nominal_hz)
    is_sound = ~np.isin(band_numbers(bands.nominal_hz), band_numbers(np.array(electrical)))
    is_loud = is_sound & (weighted > _LOUD * weighted.sum())
    usual = bands.unexplained[is_loud].min(initial=1)
    is_missed = is_loud & (bands.unexplained > max(_UNEXPLAINED, usual + _OVER_USUAL))
    if not is_missed.any():
        return []
    share = weighted[is_missed] @ bands.unexplained[is_missed] / weighted.sum()
    return [
        f"no source explains most of {_named(bands.nominal_hz[is_missed])}, or {share:.0%} of the "
        "A-weighted sound, so the ranking may lack a part; try that --band alone"
    ]
