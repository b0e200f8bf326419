"""Channels that are no microphone at their place, told from the sources that the others hear."""

import numpy as np

from sfd_keras.dsp.channels import strangers
from sfd_keras.dsp.stft import phat
from sfd_keras.models.mixture import Mixture, TfObservations

#: So many channels may be left out for their misfit, one at a time.
MOST_MISFITS = 3


def unlike_the_sources(evidence: TfObservations, mixture: Mixture) -> int | None:
    """The index of the channel whose phases least follow the sources that the others hear, if it
    stands out. It has bent the fit, so another is judged only by a fit without it."""
    cacg, phases = evidence.cacg, phat(evidence.bins.spectra)
    if len(cacg.site.array) < 5 or cacg.site.propagation.is_coincident:
        return None
    green = cacg.site.green(mixture.positions, cacg.k)
    weights = mixture.posterior * evidence.weights[:, None] * cacg.k[:, None, None]
    aligned = phases[:, None] * np.exp(-1j * np.angle(green)).astype(np.complex64)[:, :, None]
    others = aligned.sum(axis=3, keepdims=True) - aligned
    cosines = (aligned * others.conj()).real / (np.abs(others) + 1e-9)
    agreement = np.tensordot(weights, cosines, 3) / weights.sum()
    # A few channels may be at fault. If many disagree, the sources are no points.
    usual = float(np.sort(agreement)[min(MOST_MISFITS, len(agreement) // 2)])
    return int(agreement.argmin()) if strangers(agreement, usual).size else None
