"""Proposing places among spread microphones, by the envelopes of their correlations.

The strongest place is found and fitted. The patches of the time-frequency plane in which it is
heard are then turned down, its peaks are taken out, and the search goes on. Nothing is judged here.
"""

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.dsp.onsets import WeightedFrames
from sfd_keras.dsp.stft import Stft, phat
from sfd_keras.solvers.arrival_times import ArrivalFit, fit_arrivals, tolerance_of
from sfd_keras.solvers.envelope_search import PairEnvelopes, strongest_place

#: So many places are proposed.
_PLACES = 4
#: Beside 1 for a sharp onset, an audible bin has this weight, and any bin has this.
_STEADY_WEIGHT, _LEAST_WEIGHT = 0.02, 0.003
#: A place is heard in a patch from so many standard deviations of chance on.
_HEARD = 4.0
#: Such a patch's weight is then multiplied by this.
_TURNED_DOWN = np.float32(0.1)
#: A frame has at least so many patches, unless they would have fewer bins than this.
_FEWEST_PATCHES, _FEWEST_BINS = 8, 24
#: A path is taken to be off by at least this share of the array's width.
_LEAST_ERROR = 0.003
#: Only pairs that are longer than this share of that width count, since near ones always agree.
_LONG_PAIR = 0.2
#: A place's peaks are taken out over so many times the tolerance of a path.
_PEAK_WIDTH = 1.5


def _patch_scores(
    site: ArrayModel, phases: np.ndarray, weights: np.ndarray, k: np.ndarray, fit: ArrivalFit
) -> np.ndarray:
    """Return how far each bin's patch follows a place, (F, T) in standard deviations of chance.

    A patch is a band of one frame, so narrow that the error of a path turns it as a whole.
    """
    microphones = site.microphones
    error = max(fit.path_error, _LEAST_ERROR * site.array.aperture)
    widest = min(0.5 / (error * (k[1] - k[0])), len(k) / _FEWEST_PATCHES)
    size = max(int(widest), min(_FEWEST_BINS, len(k)))
    lengths = np.linalg.norm(microphones[:, None] - microphones, axis=2)
    is_long = lengths > _LONG_PAIR * site.array.aperture

    # Undo the place's delays, and add each pair's products up over the patch.
    undoing = np.exp(1j * np.outer(k, site.paths(fit.position[None])[0])).astype(np.complex64)
    scores = np.empty(weights.shape, np.float32)
    for rows in np.array_split(np.arange(len(k)), len(k) // size):
        aligned = phases[rows] * undoing[rows, None] * np.sqrt(weights[rows])[..., None]
        sums = aligned.transpose(1, 2, 0) @ aligned.conj().swapaxes(0, 1)
        by_chance = (weights[rows] ** 2).sum(axis=0) + np.float32(1e-30)
        over_chance = (np.abs(sums[:, is_long]) ** 2).mean(axis=1) / by_chance
        scores[rows] = (over_chance - 1) * np.sqrt(is_long.sum() / 2)
    return scores


def places_by_envelopes(
    site: ArrayModel, phases: np.ndarray, weights: np.ndarray, k: np.ndarray, count: int
) -> list[ArrivalFit]:
    """Return so many places, the strongest first.

    Args:
        site: The array, and the region that is searched.
        phases: Complex (F, T, M) spectra of unit magnitude.
        weights: (F, T) how much each bin counts.
        k: (F,) evenly spaced wavenumbers in rad/m.
        count: How many places are wanted.
    """
    fits: list[ArrivalFit] = []
    is_taken = np.zeros(weights.shape, bool)
    while True:
        envelopes = PairEnvelopes.of(phases, np.where(is_taken, _TURNED_DOWN * weights, weights), k)
        width = _PEAK_WIDTH * tolerance_of(site, envelopes)
        for fit in fits:
            paths = site.paths(fit.position[None])[0]
            envelopes = envelopes.without(envelopes.differences(paths), width)
        fits.append(fit_arrivals(site, envelopes, strongest_place(site, envelopes)))
        if len(fits) == count:
            return fits
        is_taken |= _patch_scores(site, phases, weights, k, fits[-1]) > _HEARD


def _weights_of(stft: Stft, frames: WeightedFrames) -> np.ndarray:
    """Return the (F, T) weights of some frames' bins. Onsets count most, and steady sound too."""
    return frames.weights(stft) + _STEADY_WEIGHT * frames.audible + _LEAST_WEIGHT


def envelopes_in_frames(site: ArrayModel, stft: Stft, frames: WeightedFrames) -> PairEnvelopes:
    """Return the envelopes of all the sound in a recording's frames."""
    wavenumbers = site.wavenumbers(stft.frequencies)
    return PairEnvelopes.of(phat(frames.spectra), _weights_of(stft, frames), wavenumbers)


def places_in_frames(site: ArrayModel, stft: Stft, frames: WeightedFrames) -> list[ArrivalFit]:
    """Return a few places from a recording's frames, the strongest first."""
    wavenumbers = site.wavenumbers(stft.frequencies)
    weights = _weights_of(stft, frames)
    return places_by_envelopes(site, phat(frames.spectra), weights, wavenumbers, _PLACES)
