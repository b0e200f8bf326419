"""How much of a band's other sound an array takes for a source's own.

The best beam on a source with the field g passes 1 / (gᴴR⁻¹g) of all else (Capon, Proc. IEEE 57,
1969). Here R = Σ hhᴴ + ρΓ + σI. It holds a diffuse field with the coherence Γ, the channels' own
noise, and the field h of each other source. Any of those may have made all of the band's sound, so
each has a power of 1.
"""

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.units import unit

#: The microphones' mismatch acts as noise with this share of the sound.
_MISMATCH = 1e-3


def leaked_shares(
    site: ArrayModel,
    wavenumbers: np.ndarray,
    positions: np.ndarray,
    diffuse: np.ndarray,
    noise: np.ndarray,
) -> np.ndarray:
    """Return the (F, S) shares of the sound that each of S sources may be given by mistake.

    Args:
        site: The array.
        wavenumbers: (F,) in rad/m.
        positions: (S, 3) in m.
        diffuse: (F,) the reverberation's share of the sound.
        noise: (F,) the share of the channels' own noise.
    """
    channels = len(site.array)
    fields = unit(site.green(positions, wavenumbers)) * channels**0.5
    coherence = site.propagation.coherence(site.microphones, site.microphones, wavenumbers)
    coherence = coherence / coherence.diagonal(0, 1, 2).real.mean(axis=1)[:, None, None]
    background = diffuse[:, None, None] * coherence
    background = background + (noise + _MISMATCH)[:, None, None] * np.eye(channels)

    # With a source's own field in R, its beam passes that at a power of 1 besides.
    everything = background + fields.mT @ fields.conj()
    passed = 1 / np.vecdot(fields, np.linalg.solve(everything, fields.mT).mT).real
    return np.asarray(passed - 1)
