"""Proposing source positions among widely spread microphones, by their correlations' envelopes.

A *place* is a candidate position. The strongest place is found and fitted. The patches of the
time-frequency plane that it dominates then get less weight, its correlation peaks are removed, and
the search goes on. The caller decides which places are real sources. A *patch* is a band of one
STFT frame, narrow enough for an error in a path to shift all of its phases about equally.

Shapes: F frequencies, T frames, M microphones.
"""

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.dsp.onsets import WeightedFrames
from sfd_keras.dsp.stft import Stft, phat
from sfd_keras.solvers.arrival_times import ArrivalFit, fit_arrivals, tolerance_of
from sfd_keras.solvers.envelope_search import PairEnvelopes, strongest_place

#: This many places are proposed for a recording.
_PLACES = 4
#: The weight that is added for an audible bin. A sharp onset has a weight of 1.
_STEADY_WEIGHT = 0.02
#: The weight that is added for every bin.
_MIN_WEIGHT = 0.003

#: The threshold for a patch to belong to a place, in standard deviations of its score on noise.
_HEARD_DEVIATIONS = 4.0
#: The weight of such a patch is then multiplied by this.
_TURNED_DOWN = np.float32(0.1)
#: The half-width over which a place's peaks are removed, in multiples of ``tolerance_of``.
_PEAK_TOLERANCES = 1.5

#: The limit on how much a path's error may change the phase across a patch, in radians.
_PATCH_RADIANS = 0.5
#: A frame has at least this many patches.
_MIN_PATCHES = 8
#: A patch has at least this many bins if the frame has as many. This overrules the two limits
#: above.
_MIN_PATCH_BINS = 24
#: The lower limit on a path's error, as a share of the array's width.
_MIN_PATH_ERROR = 0.003
#: The shortest pair that is used, as a share of that width. Close pairs are coherent for any sound.
_MIN_PAIR_LENGTH = 0.2


def _bins_per_patch(site: ArrayModel, k: np.ndarray, fit: ArrivalFit) -> int:
    """Return how many of the bins at (F,) wavenumbers make a patch, for a place's path error."""
    path_error = max(fit.path_error, _MIN_PATH_ERROR * site.array.aperture)
    radians_per_bin = path_error * (k[1] - k[0])
    widest = min(_PATCH_RADIANS / radians_per_bin, len(k) / _MIN_PATCHES)
    narrowest = min(_MIN_PATCH_BINS, len(k))
    return max(int(widest), narrowest)


def _patch_scores(
    site: ArrayModel, phases: np.ndarray, weights: np.ndarray, k: np.ndarray, fit: ArrivalFit
) -> np.ndarray:
    """Return how well each bin's patch fits a place, (F, T), in standard deviations on noise."""
    microphones = site.microphones
    pair_lengths = np.linalg.norm(microphones[:, None] - microphones, axis=2)
    is_long = pair_lengths > _MIN_PAIR_LENGTH * site.array.aperture
    paths = site.paths(fit.position[None])[0]
    advances = np.exp(1j * np.outer(k, paths)).astype(np.complex64)

    scores = np.empty(weights.shape, np.float32)
    patch_count = len(k) // _bins_per_patch(site, k, fit)
    for rows in np.array_split(np.arange(len(k)), patch_count):
        # Undo the place's delays, and add each pair's products up over the patch: (T, M, M).
        aligned = phases[rows] * advances[rows, None] * np.sqrt(weights[rows])[..., None]
        sums = aligned.transpose(1, 2, 0) @ aligned.conj().swapaxes(0, 1)

        # By chance, each pair's squared sum has a mean and a standard deviation of Σ weight².
        # The mean over the pairs, each of which is in the matrix twice, varies less than that.
        by_chance = (weights[rows] ** 2).sum(axis=0) + np.float32(1e-30)
        over_chance = (np.abs(sums[:, is_long]) ** 2).mean(axis=1) / by_chance
        scores[rows] = (over_chance - 1) * np.sqrt(is_long.sum() / 2)
    return scores


def places_by_envelopes(
    site: ArrayModel, phases: np.ndarray, weights: np.ndarray, k: np.ndarray, count: int
) -> list[ArrivalFit]:
    """Return a number of fitted places, the strongest first.

    Args:
        site: The array, and the region that is searched.
        phases: Complex (F, T, M) spectra of unit magnitude.
        weights: (F, T) how much each bin counts.
        k: (F,) evenly spaced wavenumbers in rad/m.
        count: How many places are wanted, which is at least one.
    """
    fits: list[ArrivalFit] = []
    is_taken = np.zeros(weights.shape, bool)
    while True:
        # Suppress the places so far: lower their patches' weights, and remove their peaks.
        remaining_weights = np.where(is_taken, _TURNED_DOWN * weights, weights)
        envelopes = PairEnvelopes.of(phases, remaining_weights, k)
        peak_width = _PEAK_TOLERANCES * tolerance_of(site, envelopes)
        for earlier in fits:
            paths = site.paths(earlier.position[None])[0]
            envelopes = envelopes.without(envelopes.differences(paths), peak_width)

        fit = fit_arrivals(site, envelopes, strongest_place(site, envelopes))
        fits.append(fit)
        if len(fits) == count:
            return fits
        is_taken |= _patch_scores(site, phases, weights, k, fit) > _HEARD_DEVIATIONS


def _weights_of(stft: Stft, frames: WeightedFrames) -> np.ndarray:
    """Return the (F, T) weights of some frames' bins. Onsets count most, steady sound less."""
    return frames.weights(stft) + _STEADY_WEIGHT * frames.audible + _MIN_WEIGHT


def envelopes_in_frames(site: ArrayModel, stft: Stft, frames: WeightedFrames) -> PairEnvelopes:
    """Return the envelopes of all the sound in a recording's frames.

    Args:
        site: The array, and its speed of sound.
        stft: The transform that made the frames, which gives their frequencies.
        frames: The (F, T, M) spectra, with the onsets that weight them.
    """
    wavenumbers = site.wavenumbers(stft.frequencies)
    return PairEnvelopes.of(phat(frames.spectra), _weights_of(stft, frames), wavenumbers)


def places_in_frames(site: ArrayModel, stft: Stft, frames: WeightedFrames) -> list[ArrivalFit]:
    """Return a few fitted places from a recording's frames, the strongest first.

    Args:
        site: The array, and the region that is searched.
        stft: The transform that made the frames, which gives their frequencies.
        frames: The (F, T, M) spectra, with the onsets that weight them.
    """
    wavenumbers = site.wavenumbers(stft.frequencies)
    weights = _weights_of(stft, frames)
    return places_by_envelopes(site, phat(frames.spectra), weights, wavenumbers, _PLACES)
