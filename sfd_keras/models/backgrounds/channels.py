"""A background of independent noise in each channel, such as wind.

Such noise adds only to the diagonal of the cross-spectral matrix (CSM). The rest of the matrix is
the *sound*, which is assumed to have a low rank, and factor analysis separates the two. *Rows* are
vectors over the microphones whose outer products add up to a CSM.

In shapes, F counts frequency bins, K rows and M microphones.
"""

import functools
from dataclasses import dataclass

import numpy as np

from sfd_keras.acoustics.units import energy
from sfd_keras.models.backgrounds.base import Background, Observed, as_rows, covariance
from sfd_keras.models.least_squares import solve_amplitudes

#: The limit on the factor analysis's iterations.
_MAX_ITERATIONS = 25
#: The tolerance for convergence: the change in a channel's noise, over the channel's variance.
_TOLERANCE = 3e-3
#: A regulariser that is added to every channel's variance, as a share of the mean auto-spectrum.
_VARIANCE_FLOOR = 1e-4
#: A further regulariser if the diagonal was measured, as a share of the mean noise.
_NOISE_LOAD = 0.02
#: The threshold for an eigenvalue to count as sound, as a multiple of the largest eigenvalue that
#: sampling error is expected to give.
_SAMPLING_MARGIN = 1.2
#: Without a measured diagonal, the upper limit on that threshold, as a multiple of the most
#: negative eigenvalue's magnitude.
_MAX_THRESHOLD_WITHOUT_DIAGONAL = 1.6

#: How many overlapping STFT frames count as one independent snapshot.
_BLOCKS_PER_SNAPSHOT = 1.1
#: About the mean of the Tracy-Widom law, which the largest eigenvalue of noise follows.
_TRACY_WIDOM_MEAN = -1.7
#: The threshold for sound in the mean over the bins: its excess over the Tracy-Widom mean, times
#: the square root of the number of bins.
_TRACY_WIDOM_MARGIN = 4

#: The fewest snapshots with which a channel's noise can be distinguished from model error there.
_MIN_SNAPSHOTS = 16
#: This background needs at least this many more microphones than sources.
_MIN_SPARE_MICROPHONES = 4
#: The limit on a residual's coherence, over that of independent channels, for it to count as noise.
_MAX_COHERENCE_RATIO = 2
#: The lower limit on the share of a channel's noise that the sources' fit leaves in the residual.
_MIN_RESIDUAL_SHARE = 0.05
#: The threshold for clearly unequal noise, on the variance of its logarithm over the channels.
_UNEQUAL_LOG_VARIANCE = 0.05
#: The allowance for sampling error in that variance. It is divided by the number of snapshots in
#: all bins.
_CHANCE_LOG_VARIANCE = 4
#: The threshold, as a share of the energy, from which even equal noise is worth subtracting, since
#: it biases the levels upward.
_LOUD_SHARE = 0.6


def _off_diagonal(matrices: np.ndarray) -> np.ndarray:
    """Return (..., M, M) matrices with zeros on their diagonals."""
    return matrices * (1 - np.eye(matrices.shape[-1]))


def _has_sound(observed: Observed) -> bool:
    """Return whether the channels are more coherent than independent ones are by chance.

    Without a measured diagonal that cannot be tested, and the answer is True.
    """
    if not observed.has_diagonal:
        return True

    # Find the largest eigenvalue of each bin's coherence matrix.
    data = observed.data[0]
    normalised = data / np.sqrt(energy(data, 1) + 1e-300)[:, None]
    bin_count, _, microphone_count = normalised.shape
    largest = np.linalg.svdvals(normalised)[:, 0] ** 2

    # For noise it lies at Marchenko and Pastur's edge, and scatters by Tracy and Widom's law.
    snapshots = observed.snapshots / _BLOCKS_PER_SNAPSHOT
    edge = (1 + np.sqrt(microphone_count / snapshots)) ** 2
    scatter = np.sqrt(edge / snapshots) * (snapshots**-0.5 + microphone_count**-0.5) ** (1 / 3)
    excess = (largest - edge) / scatter

    # A tone stands out in one bin, and a broadband sound in the mean of all.
    limit_for_one = 1 + np.log10(bin_count)
    limit_for_mean = _TRACY_WIDOM_MEAN + _TRACY_WIDOM_MARGIN / np.sqrt(bin_count)
    return bool(excess.max() > limit_for_one or excess.mean() > limit_for_mean)


def _threshold_factor(observed: Observed, microphone_count: int) -> float:
    """Return the threshold for sound's eigenvalues, over the most negative one's magnitude."""
    # Sampling spreads the eigenvalues farther up than down (Marchenko and Pastur).
    root = np.sqrt(microphone_count / observed.snapshots)
    spread_up = (1 + root) ** 2 - 1
    spread_down = 1 - max(1 - root, 0) ** 2
    factor = _SAMPLING_MARGIN * (spread_up / spread_down)
    return factor if observed.has_diagonal else min(factor, _MAX_THRESHOLD_WITHOUT_DIAGONAL)


def _sound_rows(
    csm: np.ndarray, noise: np.ndarray, variances: np.ndarray, threshold_factor: float
) -> np.ndarray:
    """Return (F, K, M) rows for the sound that stands out of a given noise.

    Args:
        csm: The cross-spectral matrices, (F, M, M).
        noise: The power to take off their diagonals, (F, M).
        variances: The variances by which the channels are whitened, (F, M).
        threshold_factor: The result of ``_threshold_factor``.
    """
    microphone_count = csm.shape[-1]
    scale = 1 / np.sqrt(variances)
    without_noise = csm - noise[..., None] * np.eye(microphone_count)
    values, vectors = np.linalg.eigh(without_noise * scale[..., None] * scale[:, None])

    # The most negative eigenvalue shows the sampling error. Keep the eigenvalues above that error,
    # up to the highest rank at which the noise is still identifiable, and always keep the largest.
    # At rank r the sound and the noise have 2Mr - r² + M real unknowns, which may not outnumber the
    # matrix's M² real values, so r ≤ M - √M.
    threshold = np.maximum(-values[:, :1] * threshold_factor, 0)
    max_rank = max(int(microphone_count - np.sqrt(microphone_count)), 1)
    is_kept = (values > threshold) & (np.arange(microphone_count) >= microphone_count - max_rank)
    is_kept[:, -1] = True
    return as_rows(values * is_kept, vectors) / scale[:, None]


def _factor_analysis(observed: Observed) -> tuple[np.ndarray, np.ndarray]:
    """Split the first scene's CSM into noise and sound, by estimating the two alternately.

    Returns:
        Each channel's (F, M) noise variance, relative to the mean, and the sound's (F, K, M) rows.
    """
    csm = covariance(observed.data[0])
    microphone_count = csm.shape[-1]
    auto_spectra = csm.diagonal(0, 1, 2).real
    floor = _VARIANCE_FLOOR * auto_spectra.mean(axis=1, keepdims=True) + 1e-300
    threshold_factor = _threshold_factor(observed, microphone_count)

    # At first all of the diagonal is taken for noise. Then the noise is what the sound leaves.
    noise = auto_spectra
    variances = auto_spectra + floor
    for _ in range(_MAX_ITERATIONS):
        rows = _sound_rows(csm, noise, variances, threshold_factor)
        previous_noise = noise
        noise = auto_spectra - energy(rows, 1)
        if observed.has_diagonal:
            noise = np.maximum(noise, 0)
            variances = noise + _NOISE_LOAD * noise.mean(axis=1, keepdims=True) + floor
        else:
            # Without a diagonal, a channel's noise shows only in the sampling error of its row of
            # the matrix, which grows as the square root of the noise.
            misfit = _off_diagonal(csm - covariance(rows))
            scatter = energy(misfit) + microphone_count * floor**2
            variances = scatter / np.sqrt(scatter.mean(axis=1, keepdims=True)) + floor
        change = np.abs((noise - previous_noise) / variances)
        if change.max() < _TOLERANCE:
            break
    return variances / variances.mean(axis=1, keepdims=True), rows


@dataclass(frozen=True, eq=False)
class Channels(Background):
    """Diagonal removal for one scene: the CSM's diagonal is estimated from its other entries."""

    #: Each channel's noise power, relative to the mean over the channels, (F, M).
    noise: np.ndarray
    #: Rows of the sound without the noise, (F, K, M). None for one snapshot, which cannot be split.
    sound: np.ndarray | None
    #: Whether the data contain nothing but the noise.
    is_only_noise: bool = False

    name = "channels"
    is_subtracted = True
    poor_fit = 0.7
    apart_from = "the channels' own noise"

    @classmethod
    def evidence(cls, observed: Observed) -> float:
        # No other kind can deal with a matrix that has lost its diagonal.
        if not observed.has_diagonal:
            return np.inf
        _, bin_count, source_count, microphone_count = observed.green.shape
        spare_microphones = microphone_count - source_count
        if observed.snapshots < _MIN_SNAPSHOTS or spare_microphones < _MIN_SPARE_MICROPHONES:
            return 0.0

        # Take the sources out. Their fit also takes some of each channel's noise with it.
        residual = observed.data[0]
        residual_share = np.ones(microphone_count)
        if source_count:
            green = observed.green[0]
            _, residual = solve_amplitudes(green, residual)
            residual_share = 1 - energy(np.linalg.qr(green.mT).Q)
        power = energy(residual, 1) + 1e-300

        # Estimate the coherence that independent channels would show, by chance and through the
        # fit. By chance, each of about M² entries has a mean square of one over the number of
        # snapshots.
        coherence = covariance(residual / np.sqrt(power)[:, None])
        coherent_energy = np.median(energy(_off_diagonal(coherence), (1, 2)))
        by_chance = microphone_count**2 / observed.snapshots
        if_independent = by_chance + 3 * source_count + microphone_count / 4
        if coherent_energy > _MAX_COHERENCE_RATIO * if_independent:
            return 0.0

        # The noise is worth modelling if it differs between the channels.
        noise = (power / np.maximum(residual_share, _MIN_RESIDUAL_SHARE)).sum(axis=0)
        chance_variance = _CHANCE_LOG_VARIANCE / (observed.snapshots * bin_count)
        inequality = np.log(noise).var() / (_UNEQUAL_LOG_VARIANCE + chance_variance)

        # It is also worth modelling if it is loud, and there is a sound under it.
        noise_share = power.sum() / energy(observed.data, None)
        loudness = noise_share / _LOUD_SHARE * _has_sound(observed)
        return float(max(inequality, loudness))

    @classmethod
    def fitted(cls, observed: Observed) -> "Channels":
        _, bin_count, row_count, microphone_count = observed.data.shape
        if row_count == 1:
            return cls(np.ones((bin_count, microphone_count)), None)
        noise, sound = _factor_analysis(observed)
        return cls(noise, sound, is_only_noise=not _has_sound(observed))

    @functools.cached_property
    def whitening(self) -> np.ndarray:
        return np.eye(self.noise.shape[1]) / np.sqrt(self.noise)[:, None]

    def cleaned(self, data: np.ndarray) -> np.ndarray:
        return data if self.sound is None else self.sound[None]
