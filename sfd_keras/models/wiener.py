"""Sources' amplitudes where the array may not resolve them: the Wiener estimate.

    a = P Gᴴ (G P Gᴴ + σI)⁻¹ p

Here p are the pressures, G the Green's functions, P the diagonal matrix of the sources' powers, and
σ the noise's power. The estimate is close to that of least squares wherever the sources are
resolved and above the noise. Elsewhere least squares would give loud sources that cancel. P and the
amplitudes a are estimated alternately (Wipf and Rao, IEEE Trans. SP 55, 2007). A source's power is
limited to a few times the output of a delay-and-sum beam steered to it.

In shapes, F counts frequencies, K snapshots, S sources and M microphones.
"""

import numpy as np

from sfd_keras.acoustics.units import energy
from sfd_keras.models.least_squares import solve_amplitudes

#: How many times the powers and the amplitudes are estimated.
_ITERATIONS = 6
#: The assumed model error, as a share of a bin's energy. It is added to the noise.
_MODEL_ERROR = 1e-3
#: The limit on a source's power over its beam's, which allows for coherent sources that interfere.
_INTERFERENCE = 3.0
#: The lower limit on a source's energy at the array, as a share of one channel's noise.
_MIN_SIGNAL_TO_NOISE = 1e-3


def wiener_amplitudes(green: np.ndarray, data: np.ndarray) -> np.ndarray:
    """Return the Wiener estimate of the sources' complex amplitudes.

    Args:
        green: G from the sources to the microphones, in 1/m, (F, S, M).
        data: The complex pressures, (F, K, M).

    Returns:
        The (F, K, S) amplitudes, in Pa·m if the data are in Pa.
    """
    source_count, microphone_count = green.shape[1:]
    gram = green.conj() @ green.mT
    beams = green.conj() @ data.mT
    array_gains = energy(green) + 1e-300

    # The noise σ is what least squares leaves in each spare dimension, plus the model's error.
    _, residual = solve_amplitudes(green, data)
    spare_dimensions = max(microphone_count - source_count, 1)
    noise = energy(residual, (1, 2)) / spare_dimensions
    noise += _MODEL_ERROR * energy(data, (1, 2)) + 1e-300

    # Start from the highest powers that the beams allow, and alternate between the two estimates.
    max_powers = _INTERFERENCE * energy(beams) / array_gains**2 + 1e-300
    min_powers = _MIN_SIGNAL_TO_NOISE * noise[:, None] / array_gains
    powers = max_powers
    for _ in range(_ITERATIONS):
        load = noise[:, None] / np.maximum(powers, min_powers)
        amplitudes = np.linalg.solve(gram + load[..., None] * np.eye(source_count), beams)
        powers = np.minimum(energy(amplitudes), max_powers)

    # Scale down any source that is still over its limit.
    scale = np.sqrt(powers / (energy(amplitudes) + 1e-300))
    return (amplitudes * scale[..., None]).mT
