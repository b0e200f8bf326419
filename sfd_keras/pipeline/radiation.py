"""What sources radiate: their sound power, and the intensity of their field.

A *site* is the array with its propagation, its medium and the sources' directivity *patterns*,
which are weights of spherical harmonics.

In shapes, S counts sources, F frequency bins, K the mutually incoherent columns of a bin's data,
and N points.
"""

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.multipoles import seen_harmonics
from sfd_keras.acoustics.units import density_of, energy

#: The reference of a sound power level, in W.
_REFERENCE_W = 1e-12
#: About how many pressures are computed at a time for the intensity, which bounds the memory.
_BLOCK_VALUES = 2**20
#: The step of the pressure's finite differences is at most this phase, in radians.
_MAX_STEP_RAD = 1e-3
#: That step is also at most this long, in m.
_MAX_STEP_M = 1e-4


def _impedance(site: ArrayModel) -> float:
    """Return the characteristic impedance ρc of a site's medium, in Pa·s/m."""
    return density_of(site.speed_of_sound) * site.speed_of_sound


def sound_power_db(
    site: ArrayModel, positions: np.ndarray, k: np.ndarray, squared_amplitudes: np.ndarray
) -> np.ndarray:
    """Return each source's sound power in dB re 1 pW, as in a free field, (..., S).

    The power is W = Σ |a|² Σₗ |wₗ|² / (8πρc), summed over the bins. The wₗ are the weights of the
    source's pattern. The factor comes from the intensity |p|² / (2ρc) of a peak pressure a / (4πr),
    over a sphere of area 4πr². The power is NaN where the microphones' directions do not determine
    all of a pattern's weights.

    Args:
        site: The site, which gives the medium and the sources' patterns.
        positions: The sources' positions in m, (..., S, 3).
        k: The bins' wavenumbers in rad/m, (F,).
        squared_amplitudes: The sources' squared peak amplitudes |a|² in Pa²·m², (..., F, S).
    """
    # A directional source radiates Σₗ |wₗ|² times as much as a monopole of its amplitude.
    pattern_gains = np.ones((*positions.shape[:-1], len(k)))
    for index, pattern in site.patterns_at(positions):
        seen_count = seen_harmonics(positions[index], site.microphones, pattern.order)[-1]
        is_all_seen = seen_count == pattern.weights.shape[1]
        pattern_gains[index] = energy(pattern.at(k)) if is_all_seen else np.nan

    radiated = (squared_amplitudes * pattern_gains.mT).sum(axis=-2)
    watts = radiated / (8 * np.pi * _impedance(site))
    return 10 * np.log10(watts / _REFERENCE_W + 1e-300)


def intensity(
    site: ArrayModel, positions: np.ndarray, k: np.ndarray, signals: np.ndarray, points: np.ndarray
) -> np.ndarray:
    """Return the active intensity of the sources' field in W/m², (N, 3).

    The intensity is I = Σ Re(p v*) / 2, summed over the bins and the columns, with the particle
    velocity v = j∇p / (ρck).

    Args:
        site: The site, which gives the medium, the propagation and the sources' patterns.
        positions: The sources' positions in m, (S, 3).
        k: The bins' wavenumbers in rad/m, (F,).
        signals: The sources' complex peak amplitudes in Pa·m, (F, K, S).
        points: Where the intensity is wanted, in m, (N, 3).
    """
    # The gradient comes from central differences. Their stencil is the point itself, then a step
    # forwards along each axis, and then a step backwards along each.
    step = min(_MAX_STEP_RAD / k.max(), _MAX_STEP_M)
    stencil = step * np.vstack([np.zeros(3), np.eye(3), -np.eye(3)])
    impedance = _impedance(site)

    intensities = np.zeros((len(points), 3))
    values_per_point = len(stencil) * len(k) * max(signals.shape[1:])
    block_size = max(_BLOCK_VALUES // values_per_point, 1)
    for first in range(0, len(points), block_size):
        rows = slice(first, first + block_size)
        stencil_points = (points[rows, None] + stencil).reshape(-1, 3)
        pressures = signals @ site.green_at(positions, stencil_points, k)
        pressures = pressures.reshape(*signals.shape[:2], -1, len(stencil))
        at_point = pressures[..., :1]
        forwards = pressures[..., 1:4]
        backwards = pressures[..., 4:]

        # Euler's equation gives the particle velocity from the pressure's gradient.
        gradient = (forwards - backwards) / (2 * step)
        velocity = 1j * gradient / (impedance * k[:, None, None, None])
        intensities[rows] = (at_point * velocity.conj()).real.sum(axis=(0, 1)) / 2
    return intensities
