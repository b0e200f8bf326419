"""How loud each source is at each frequency, and when it sounds."""

from typing import NamedTuple

import numpy as np

from sfd_keras.acoustics.units import energy
from sfd_keras.models.cacg import CacgModel

#: How firmly a power is held to its share of the bins, where the cross-spectra leave it open.
_HOLD = 0.02
#: A source sounds while its evidence is over this share of its usual peak.
_ACTIVE = 0.15
#: Pauses up to this many seconds are part of an utterance.
PAUSE_SECONDS = 0.3


class Powers(NamedTuple):
    """The parts of the sound, as squared peak values."""

    sources: np.ndarray  #: (F, S) in Pa²·m²
    direct: np.ndarray  #: (M,) their sum at each microphone, in Pa²
    reverberant: float  #: at the mean microphone


def owners(
    cacg: CacgModel, positions: np.ndarray, phases: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """(F, S, T) probability that each bin of (F, T, M) frames is a source's.

    Each frame has its own shares, which the bins with the (F, T) ``weights`` set.
    """
    odds = cacg.ratios(positions, cacg.whitened(phases))
    shares = np.full((len(positions) + 1, odds.shape[2]), 1, np.float32)
    for _ in range(3):
        posterior = odds * shares[:-1]
        posterior /= (posterior.sum(axis=1) + shares[-1])[:, None]
        mass = np.einsum("fst,ft->st", posterior, weights)
        shares = np.vstack([mass, np.maximum(weights.sum(axis=0) - mass.sum(axis=0), 0)]) + 0.1
    return posterior


def powers(
    cacg: CacgModel, positions: np.ndarray, csm: np.ndarray, shares: np.ndarray, frame_m: float
) -> Powers:
    """Fit (F, M, M) cross-spectra with the sources, a diffuse field and each channel's noise.

    ``shares`` is the (F, S) part of the power in each source's bins. ``frame_m`` is how far sound
    travels in a frame, which sets how much coherence a delay between two microphones costs.
    """
    site, count = cacg.site, len(positions)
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


def intervals(evidence: np.ndarray, first: float, step: float) -> np.ndarray:
    """(n, 2) starts and ends in seconds, from (T,) evidence at ``first`` and every ``step`` on."""
    peaks = np.sort(evidence)[::-1]
    usual = peaks[np.searchsorted(np.cumsum(peaks**2), 0.5 * (peaks**2).sum())]
    active = np.flatnonzero(evidence > _ACTIVE * usual)
    if not active.size:
        return np.zeros((0, 2))
    breaks = np.flatnonzero(np.diff(active) * step > PAUSE_SECONDS)
    ends = np.column_stack(
        [active[np.append(0, breaks + 1)] - 0.5, active[np.append(breaks, -1)] + 0.5]
    )
    return first + step * ends
