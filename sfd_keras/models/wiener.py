"""Sources' amplitudes where the array may not tell them apart: the Wiener estimate.

    a = P Gᴴ (G P Gᴴ + σI)⁻¹ p

It is the least-squares one wherever the sources are resolved and above the noise. Elsewhere least
squares would give loud sources that cancel. The powers P are estimated by turns with the amplitudes
(Wipf and Rao, IEEE Trans. SP 55, 2007), and none exceeds what its own beam hears by much.
"""

import numpy as np

from sfd_keras.acoustics.units import energy
from sfd_keras.models.least_squares import solve_amplitudes

_TURNS = 6
#: The model is taken to miss at least this share of a bin's energy.
_MODEL_ERROR = 1e-3
#: Coherent sources may weaken each other's beams by this factor in power.
_INTERFERENCE = 3.0


def wiener_amplitudes(green: np.ndarray, data: np.ndarray) -> np.ndarray:
    """(F, K, S) for G, (F, S, M), and (F, K, M) data."""
    count, microphones = green.shape[1:]
    gram, beams = green.conj() @ green.mT, green.conj() @ data.mT
    gains = energy(green) + 1e-300
    noise = energy(solve_amplitudes(green, data)[1], (1, 2)) / max(microphones - count, 1)
    noise += _MODEL_ERROR * energy(data, (1, 2)) + 1e-300
    most = _INTERFERENCE * energy(beams) / gains**2 + 1e-300
    powers = most
    for _ in range(_TURNS):
        load = noise[:, None] / np.maximum(powers, 1e-3 * noise[:, None] / gains)
        amplitudes = np.linalg.solve(gram + load[..., None] * np.eye(count), beams)
        powers = np.minimum(energy(amplitudes), most)
    return (amplitudes * np.sqrt(powers / (energy(amplitudes) + 1e-300))[..., None]).mT
