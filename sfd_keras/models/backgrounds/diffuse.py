"""Reverberation: a diffuse field's coherence Γ, plus white noise. Σ = Γ + ρI."""

import functools
from dataclasses import dataclass

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.units import energy
from sfd_keras.models.backgrounds.base import Background, Observed, inverse_root
from sfd_keras.models.least_squares import solve_loaded

#: The values of ρ that are tried. The last stands for white noise.
LOADS = np.append(10 ** np.arange(-3.5, 1.1, 0.5), 1e6)
#: White noise gains more than this many nats in 1 snapshot of 200.
_CLEAR = 3.3
#: Model error follows the signal, so snapshots and bins count as no more than this many looks.
_MOST_LOOKS = 8
_FIRST_LOAD = 0.01
_MOST_SCENES, _MOST_BINS = 32, 24
#: A load with this share of the best one's gain is as good.
_NEARLY = 0.99


@functools.lru_cache(maxsize=4)
def modes(site: ArrayModel, wavenumbers: tuple[float, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Γ's eigenvalues (F, M), at a mean of 1, and its eigenvectors (F, M, M)."""
    microphones = site.microphones
    coherence = site.propagation.coherence(microphones, microphones, np.array(wavenumbers))
    values, vectors = np.linalg.eigh(coherence)
    values = np.maximum(values, 0)
    return values / values.mean(axis=1, keepdims=True), vectors


def _gains(observed: Observed) -> np.ndarray:
    """(loads, B) log-likelihood a look over white noise's, with the amplitudes integrated out.

    That is -(M - S) log(rᴴΣ⁻¹r) - log det Σ - log det(GᴴΣ⁻¹G). Without the last term, the hole
    that the fit leaves in a few microphones' residual would pass for reverberation.
    """
    values, vectors = modes(observed.site, tuple(observed.wavenumbers))
    bins = np.argsort(-energy(observed.data, (0, 2, 3)))[:_MOST_BINS]
    values, turn = values[bins], vectors[bins].conj()
    data, green = (each[:_MOST_SCENES, bins] @ turn for each in (observed.data, observed.green))
    count, microphones = green.shape[2:]
    weights = 1 / (values + LOADS[:, None, None])[:, None, :, None]  # (loads, 1, F, 1, M)
    left = (energy(data, 2)[:, :, None] * weights).sum(axis=(3, 4))
    likelihood = np.log(weights).sum(axis=(3, 4))
    if count:
        weighted = green.conj() * weights
        gram, heard_along = weighted @ green.mT, weighted @ data.mT
        taken = (heard_along.conj() * solve_loaded(gram, heard_along)).real.sum(axis=(3, 4))
        left = np.maximum(left - taken, 1e-12 * left)
        likelihood = likelihood - np.linalg.slogdet(gram * (1 + 1e-9 * np.eye(count)))[1]
    likelihood = likelihood - (microphones - count) * np.log(left + 1e-300)
    share = np.sqrt(left[-1]) + 1e-150
    return ((likelihood - likelihood[-1]) * share).sum(axis=2) / share.sum(axis=1)


@dataclass(frozen=True)
class Diffuse(Background):
    """``load`` is ρ, the uncorrelated noise's power over the reverberation's."""

    site: ArrayModel
    wavenumbers: tuple[float, ...]
    load: float
    name = "diffuse"
    is_sound = follows_sources = True
    apart_from = "the reverberation"
    poor_fit = 0.25
    false_alarm = 6e-3

    @classmethod
    def evidence(cls, observed: Observed) -> float:
        scenes, bins, columns, _ = observed.data.shape
        gains = np.median(_gains(observed), axis=1).max()
        return float(gains * min(scenes * bins * columns, _MOST_LOOKS) / _CLEAR)

    @classmethod
    def fitted(cls, observed: Observed) -> "Diffuse":
        # The sources' own sound is no white noise, so before they are known ρ is only a guess.
        load = _FIRST_LOAD
        if observed.green.size:
            gains = _gains(observed).mean(axis=1)
            # High bins hardly tell small loads apart, and at the low bins that were not looked at,
            # too small a load would raise the noise over everything.
            slack = _NEARLY if len(observed.wavenumbers) > _MOST_BINS else 1.0
            load = LOADS[np.flatnonzero(gains >= slack * gains.max())[-1]]
        return cls(observed.site, tuple(observed.wavenumbers), float(load))

    @functools.cached_property
    def whitening(self) -> np.ndarray:
        values, vectors = modes(self.site, self.wavenumbers)
        return inverse_root((values + self.load) / (1 + self.load), vectors)
