"""How loud each source is at each frequency: covariance matrix fitting with known positions.

C ≈ Σₛ pₛ gₛgₛᴴ + ρΓ + σI, in non-negative least squares (Yardibi et al., JASA 123, 2008).
"""

from typing import NamedTuple

import numpy as np

from sfd_keras.acoustics.units import energy
from sfd_keras.dsp.stft import Stft
from sfd_keras.models.cacg import CacgModel

#: How firmly a power is held to its share of the bins, where the cross-spectra leave it open.
_HOLD = 0.02


class Powers(NamedTuple):
    """The parts of the sound, as squared peak values."""

    sources: np.ndarray  #: (F, S) in Pa²·m²
    direct: np.ndarray  #: (M,) their sum at each microphone, in Pa²
    reverberant: float  #: at the mean microphone


def cross_spectra(spectra: np.ndarray) -> np.ndarray:
    """(F, M, M) sums over (F, T, M) spectra."""
    return (spectra.mT @ spectra.conj()).astype(complex)


def powers(
    cacg: CacgModel, positions: np.ndarray, csm: np.ndarray, shares: np.ndarray, stft: Stft
) -> Powers:
    """Fit (F, M, M) cross-spectra with the sources, a diffuse field and each channel's noise.

    ``shares`` is the (F, S) part of the power in each source's bins. The length of a frame sets
    how much coherence a delay between two microphones costs.
    """
    site, count = cacg.site, len(positions)
    frame_m = stft.size / stft.rate * site.speed_of_sound
    green, paths = (
        site.green(positions, cacg.k),
        site.propagation.paths(positions, site.microphones),
    )
    gains, total = energy(green) / len(site.array), csm.diagonal(0, 1, 2).real.mean(axis=1) + 1e-300
    overlap = np.exp(-2 * np.pi**2 / 3 * ((paths[:, :, None] - paths[:, None]) / frame_m) ** 2)
    atoms = green[..., None] * green.conj()[:, :, None] * overlap / gains[..., None, None]
    noise = np.broadcast_to(np.eye(len(site.array)), csm.shape)
    atoms = np.concatenate([atoms, cacg.coherence[:, None], noise[:, None]], axis=1)
    atoms = atoms.reshape(len(csm), count + 2, -1) / len(site.array)
    gram = (atoms.conj() @ atoms.mT).real
    observed = (atoms.conj() @ csm.reshape(len(csm), -1, 1))[..., 0].real / (
        len(site.array) * total[:, None]
    )
    hold = _HOLD * gram.diagonal(0, 1, 2) * np.append(np.ones(count), [1e-3, 1e-3])
    shares = shares / np.maximum(shares.sum(axis=1, keepdims=True), 1e-9)
    sure = (
        1 - np.square(gram[:, :count, count]).mean(axis=1) / gram[:, count, count] / gram[:, 0, 0]
    )
    sure, direct = np.maximum(sure, 1e-6) ** 2 * total**0.5, 0.5
    parts = np.ones(observed.shape)
    for turn in range(6):
        free = (parts > 0) | (turn % 3 == 0)
        system = (gram + hold[..., None] * np.eye(count + 2)) * free[:, None] * free[..., None]
        right = (observed + hold * np.pad(direct * shares, ((0, 0), (0, 2)))) * free
        parts = np.linalg.solve(system + np.eye(count + 2) * ~free[:, None], right[..., None])[
            ..., 0
        ]
        direct = float(sure @ np.clip(parts[:, :count].sum(axis=1), 0, 1) / sure.sum())
    parts = np.maximum(parts, 0) * total[:, None]
    sources = np.maximum(parts[:, :count], 1e-3 * shares * total[:, None]) / gains
    return Powers(
        sources, np.einsum("fs,fsm->m", sources, np.abs(green) ** 2), parts[:, count].sum()
    )


def direct_powers(
    cacg: CacgModel,
    positions: np.ndarray,
    spectra: np.ndarray,
    shares: np.ndarray,
    stft: Stft,
    column_s: float,
) -> np.ndarray:
    """(S,) mean powers in Pa²·m² over (F, T, M) columns, from the loudest third of the bins."""
    power = energy(spectra).sum(axis=1, dtype=float)
    loud = np.sort(np.argsort(-power)[: len(power) // 3 + 1])
    parts = powers(cacg.part(loud), positions, cross_spectra(spectra[loud]), shares[loud], stft)
    scale = len(stft.frequencies) / len(power) * stft.hop_seconds / (column_s * spectra.shape[1])
    return parts.sources.sum(axis=0) * scale * power.sum() / (power[loud].sum() + 1e-300)
