"""How much of a band's other sound an array attributes to a source by mistake.

The minimum-variance beamformer for a source with the steering vector g passes the power
1 / (gᴴR⁻¹g) of all other sound (Capon, Proc. IEEE 57, 1969). Here R = Σ hhᴴ + ρΓ + σI, which is the
sum of the other sources' steering vectors h, a diffuse field with the coherence Γ, and the
channels' own noise. Any other source may have made all of the band's sound, so each has a power of
1.

In shapes, F counts frequencies and S sources.
"""

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.units import unit

#: The assumed mismatch between the microphones, modelled as noise with this share of the sound.
_MISMATCH = 1e-3


def leaked_shares(
    site: ArrayModel,
    wavenumbers: np.ndarray,
    positions: np.ndarray,
    diffuse: np.ndarray,
    noise: np.ndarray,
) -> np.ndarray:
    """Return the (F, S) shares of the sound that each source may be given by mistake.

    Args:
        site: The array and its propagation.
        wavenumbers: The bands' wavenumbers in rad/m, (F,).
        positions: The sources' positions in m, (S, 3).
        diffuse: The reverberation's share of the sound, ρ, (F,).
        noise: The share of the channels' own noise, (F,).
    """
    # Scale each source's field, and the diffuse field, to a power of 1 at the mean microphone.
    channels = len(site.array)
    fields = unit(site.green(positions, wavenumbers)) * channels**0.5
    coherence = site.propagation.coherence(site.microphones, site.microphones, wavenumbers)
    mean_power = coherence.diagonal(0, 1, 2).real.mean(axis=1)
    coherence = coherence / mean_power[:, None, None]

    # One matrix R with all the sources in it serves for every beam.
    reverberation = diffuse[:, None, None] * coherence
    channel_noise = (noise + _MISMATCH)[:, None, None] * np.eye(channels)
    covariance = reverberation + channel_noise + fields.mT @ fields.conj()

    # Each beam then also passes its own source, at a power of 1, which is taken off.
    beam_weights = np.linalg.solve(covariance, fields.mT).mT
    passed_power = 1 / np.vecdot(fields, beam_weights).real
    return np.asarray(passed_power - 1)
