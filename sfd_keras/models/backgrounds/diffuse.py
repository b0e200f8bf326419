"""Reverberation as a background: a diffuse field's coherence Γ, plus white noise. Σ = Γ + ρI.

ρ is the *load*: the diagonal loading, or the white noise's power over the reverberation's. A *look*
is one snapshot in one bin. A load's *gain* is its log-likelihood per look, less that of white noise
alone.

In shapes, B counts scenes, F frequency bins, M microphones and S sources.
"""

import functools
from dataclasses import dataclass

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.units import energy
from sfd_keras.models.backgrounds.base import Background, Observed, inverse_root
from sfd_keras.models.least_squares import solve_loaded

#: The values of ρ that are tried. The last stands for white noise.
LOADS = np.append(10 ** np.arange(-3.5, 1.1, 0.5), 1e6)
#: The threshold on the gain, in nats, for clear evidence. White noise exceeds it in 1 snapshot of
#: 200.
_CLEAR_GAIN = 3.3
#: The limit on the looks that count as independent, since model error does not average away.
_MAX_LOOKS = 8
#: The load that is assumed before any source is known.
_FIRST_LOAD = 0.01
#: The loads are compared on no more than this many scenes, which are the first.
_MAX_SCENES = 32
#: The loads are compared on no more than this many bins, which are the loudest.
_MAX_BINS = 24
#: The tolerance for a load to count as good enough: its share of the best load's gain. It applies
#: only with more than ``_MAX_BINS`` bins, and otherwise the best load is taken.
_NEARLY_BEST = 0.99
#: The lower limit on the residual's share of the energy, against rounding errors.
_MIN_RESIDUAL_SHARE = 1e-12
#: The relative diagonal loading of GᴴΣ⁻¹G, which keeps its determinant above zero.
_DETERMINANT_LOAD = 1e-9


@functools.lru_cache(maxsize=4)
def modes(site: ArrayModel, wavenumbers: tuple[float, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Return the eigenvalues and eigenvectors of a diffuse field's coherence Γ at the microphones.

    Args:
        site: The array and its propagation.
        wavenumbers: The F wavenumbers in rad/m.

    Returns:
        The (F, M) eigenvalues, scaled to a mean of 1, and the (F, M, M) eigenvectors as columns.
    """
    microphones = site.microphones
    coherence = site.propagation.coherence(microphones, microphones, np.array(wavenumbers))
    values, vectors = np.linalg.eigh(coherence)
    values = np.maximum(values, 0)
    return values / values.mean(axis=1, keepdims=True), vectors


def _gains(observed: Observed) -> np.ndarray:
    """Return each load's gain in each scene, in nats, (loads, B).

    With the amplitudes integrated out, the log-likelihood of a residual r is
    -(M - S) log(rᴴΣ⁻¹r) - log det Σ - log det(GᴴΣ⁻¹G). The fit removes the span of G from the
    residual, and with few microphones that would be mistaken for reverberation without the last
    term.
    """
    # Work in Γ's eigenvectors, where Σ is diagonal for every load.
    values, vectors = modes(observed.site, tuple(observed.wavenumbers))
    loudest_bins = np.argsort(-energy(observed.data, (0, 2, 3)))[:_MAX_BINS]
    to_modes = vectors[loudest_bins].conj()
    data = observed.data[:_MAX_SCENES, loudest_bins] @ to_modes
    green = observed.green[:_MAX_SCENES, loudest_bins] @ to_modes
    source_count, microphone_count = green.shape[2:]

    # The diagonal of Σ⁻¹ gets the shape (loads, 1, F, 1, M). The sums are then (loads, B, F).
    variances = values[loudest_bins] + LOADS[:, None, None]
    precisions = 1 / variances[:, None, :, None]
    residual_energy = (energy(data, 2)[:, :, None] * precisions).sum(axis=(3, 4))
    log_likelihood = np.log(precisions).sum(axis=(3, 4))

    # Fit the sources under each load, and take out what they explain.
    if source_count:
        weighted_green = green.conj() * precisions
        gram = weighted_green @ green.mT
        beams = weighted_green @ data.mT
        amplitudes = solve_loaded(gram, beams)
        explained_energy = (beams.conj() * amplitudes).real.sum(axis=(3, 4))
        min_energy = _MIN_RESIDUAL_SHARE * residual_energy
        residual_energy = np.maximum(residual_energy - explained_energy, min_energy)
        loaded_gram = gram * (1 + _DETERMINANT_LOAD * np.eye(source_count))
        log_likelihood = log_likelihood - np.linalg.slogdet(loaded_gram).logabsdet
    free_dimensions = microphone_count - source_count
    log_likelihood = log_likelihood - free_dimensions * np.log(residual_energy + 1e-300)

    # Compare with white noise, which is the last load. Average the bins, each weighted by the root
    # of its residual's energy.
    gains = log_likelihood - log_likelihood[-1]
    bin_weights = np.sqrt(residual_energy[-1]) + 1e-150
    return (gains * bin_weights).sum(axis=2) / bin_weights.sum(axis=1)


@dataclass(frozen=True)
class Diffuse(Background):
    """A diffuse field at an array, together with some uncorrelated noise."""

    #: The array and its propagation.
    site: ArrayModel
    #: The F wavenumbers in rad/m.
    wavenumbers: tuple[float, ...]
    #: ρ, the uncorrelated noise's power over the reverberation's.
    load: float

    name = "diffuse"
    is_sound = True
    follows_sources = True
    apart_from = "the reverberation"
    poor_fit = 0.25
    false_alarm = 6e-3

    @classmethod
    def evidence(cls, observed: Observed) -> float:
        scene_count, bin_count, row_count, _ = observed.data.shape
        best_gain = np.median(_gains(observed), axis=1).max()
        looks = min(scene_count * bin_count * row_count, _MAX_LOOKS)
        return float(best_gain * looks / _CLEAR_GAIN)

    @classmethod
    def fitted(cls, observed: Observed) -> "Diffuse":
        wavenumbers = tuple(observed.wavenumbers)

        # Before the sources are known their sound would bias the estimate, so ρ is only a guess.
        if not observed.green.size:
            return cls(observed.site, wavenumbers, _FIRST_LOAD)

        # Take the largest load that is good enough. High frequencies hardly distinguish small
        # loads, and at the low frequencies that were not compared, too small a load would amplify
        # the noise in the whitening.
        gains = _gains(observed).mean(axis=1)
        required_share = _NEARLY_BEST if len(wavenumbers) > _MAX_BINS else 1.0
        good_enough = np.flatnonzero(gains >= required_share * gains.max())
        return cls(observed.site, wavenumbers, float(LOADS[good_enough[-1]]))

    @functools.cached_property
    def whitening(self) -> np.ndarray:
        values, vectors = modes(self.site, self.wavenumbers)
        # Dividing by 1 + ρ keeps the eigenvalues' mean at 1.
        return inverse_root((values + self.load) / (1 + self.load), vectors)
