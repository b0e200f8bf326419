"""How loud each source is at each frequency: covariance matrix fitting with known positions.

    C ≈ Σₛ pₛ gₛgₛᴴ ∘ Kₛ + ρΓ + σI + c11ᵀ

is fitted to the cross-spectral matrix C by non-negative least squares (Yardibi et al., JASA 123,
2008). Source s has the power pₛ, the Green's function gₛ and the coherence Kₛ between the
microphones, and ∘ is the elementwise product. Γ is a diffuse field's coherence, σI is the channels'
noise, and the last term is a signal that all channels share, whose weight c alone may be negative.
Where C does not determine a power, a Gaussian prior keeps it near its expected value.

C and every term are scaled to a mean auto-spectrum of 1, so a term's weight is its *share* of the
sound. An *emitter* is a point source, or a Gaussian cloud of incoherent ones (see ``clouds``).
There are N + 3 terms: the emitters, the diffuse field, the channels' noise and the common signal.

In shapes, F counts frequency bins, K columns (snapshots or scaled eigenvectors), M microphones,
N emitters and Q entries of C.
"""

import functools
from typing import NamedTuple

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.units import energy
from sfd_keras.acoustics.weighting import ThirdOctaves
from sfd_keras.models.clouds import MAX_NEPERS, Clouds, cross_spectra_of, diffuse_cross_spectra

#: Where the emitters are among the terms.
_EMITTERS = slice(None, -3)
#: Where the diffuse field is among the terms.
_DIFFUSE = -3
#: Where the common signal is among the terms.
_COMMON = -1

#: The limit on the pairs of microphones that are fitted.
_MAX_PAIRS = 500
#: At most this many frequencies are fitted at a time.
_CHUNK_BINS = 128
#: The assumed error of an entry of C, as a share of all the sound.
_MODEL_ERROR = 0.02
#: A further error of an entry, as a share of the background (all that is not direct sound).
_ROOM_ERROR = 0.2
#: The fit is made this many times, each with the background that the one before left.
_PASSES = 2
#: The prior's standard deviation for an emitter's share, relative to the expected share.
_RELATIVE_STD = 0.4
#: A constant that is added to that standard deviation, as a share of all the sound.
_ABSOLUTE_STD = 0.02
#: The prior's standard deviations for the diffuse field, channels' noise and common signal.
_BACKGROUND_STDS = (1.0, 1.0, 0.1)
#: The threshold for a spectral peak: a bin's energy over its band's median.
_PEAK_RATIO = 4.0
#: The threshold on a source's share of a bin, below which it counts as masked there.
_LEADING_SHARE = 0.25
#: The relative diagonal loading that keeps two similar terms solvable in single precision.
_RIDGE = 1e-5


class Emitters(NamedTuple):
    """N points or clouds that are incoherent with each other."""

    #: Their centres and spreads.
    clouds: Clouds
    #: The standard deviation of each emitter's path lengths to the microphones, in m, (N,).
    path_errors: np.ndarray


class Shares(NamedTuple):
    """The shares of the sound's power, averaged over the microphones.

    With the channels' own noise, which is not listed, they add up to about 1 in each bin.
    """

    #: The share of each emitter's direct sound, (F, N).
    direct: np.ndarray
    #: The diffuse field's share, (F,).
    diffuse: np.ndarray
    #: The share of a signal that is the same in all channels, (F,). It may be negative by chance.
    common: np.ndarray


@functools.cache
def _entries(channels: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the (Q,) rows and columns of the entries that are fitted, with the diagonal first."""
    first, second = np.triu_indices(channels, 1)
    chosen = np.random.default_rng(0).permutation(len(first))[:_MAX_PAIRS]
    diagonal = np.arange(channels)
    return np.append(diagonal, first[chosen]), np.append(diagonal, second[chosen])


def _terms(site: ArrayModel, k: np.ndarray, emitters: Emitters, frame_m: float) -> np.ndarray:
    """Return the complex (F, N + 3, Q) entries of each term, with a mean auto-spectrum of 1."""
    microphone_count = len(site.array)
    first, second = _entries(microphone_count)
    direct = cross_spectra_of(site, k, emitters.clouds, (first, second), frame_m)
    mean_power = direct[..., :microphone_count].real.mean(axis=2, keepdims=True)
    direct /= mean_power + np.float32(1e-30)

    # Errors in a source's path lengths lower its coherence further. Each of a pair's two paths has
    # an independent error e, so their difference leaves a coherence of exp(-k² · 2e² / 2).
    if emitters.path_errors.any():
        phase_errors = k[:, None] * emitters.path_errors
        nepers = phase_errors[..., None] ** 2 * (first != second)
        direct *= np.exp(-nepers.astype(np.float32).clip(0, MAX_NEPERS))

    diffuse = diffuse_cross_spectra(site, k, (first, second))
    noise = np.broadcast_to(first == second, diffuse.shape)
    common = np.ones(diffuse.shape)
    background = np.stack([diffuse, noise, common], axis=1)
    return np.concatenate([direct, background.astype(np.complex64)], axis=1)


def _solve_non_negative(gram: np.ndarray, right_sides: np.ndarray) -> np.ndarray:
    """Return the (F, N + 3) shares that solve (F, N + 3, N + 3) normal equations best.

    Only the common term's share may be negative, so that its sampling error has a mean of zero.
    """
    from scipy.optimize import nnls

    # The Cholesky factors make small problems with the same solutions.
    roots = np.linalg.cholesky(gram)
    targets = np.linalg.solve(roots, right_sides[..., None])[..., 0]

    # The common term gets either sign by appearing once more, negated.
    extended_roots = np.concatenate([roots, -roots[:, _COMMON:]], axis=1)
    shares = np.empty(extended_roots.shape[:2])
    for row, (root, target) in enumerate(zip(extended_roots, targets, strict=True)):
        shares[row], _ = nnls(root.T, target)
    common = shares[:, -2] - shares[:, -1]
    return np.column_stack([shares[:, :-2], common])


def _normal_equations(terms: np.ndarray, data: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the (F, N + 3, N + 3) matrices and (F, N + 3) right sides for (F, K, M) data."""
    microphone_count = data.shape[2]
    first, second = _entries(microphone_count)
    matrices = data.mT @ data.conj()
    mean_power = energy(data, (1, 2)) / microphone_count + 1e-300
    measured = (matrices[:, first, second] / mean_power[:, None]).astype(np.complex64)
    gram = (terms.conj() @ terms.mT).real.astype(float)
    gram += _RIDGE * np.eye(gram.shape[1]) * gram
    right_sides = (terms.conj() @ measured[..., None])[..., 0].real
    return gram, right_sides


def _shares_in(terms: np.ndarray, data: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Return the shares of the terms that fit some bins best.

    Args:
        terms: The result of ``_terms``, (F, N + 3, Q).
        data: Complex (F, K, M) columns whose outer products add up to the cross-spectra.
        expected: The emitters' expected shares, or NaN where nothing is expected, (F, N).

    Returns:
        Two fits, (2, F, N + 3). In the first no emitter's share is negative. In the second any
        share may be.
    """
    data_gram, data_right_sides = _normal_equations(terms, data)

    # The expected shares are a prior. What they leave is expected to be the diffuse field and the
    # channels' noise, in equal parts.
    is_known = np.isfinite(expected)
    expected = np.nan_to_num(expected)
    background = np.clip(1 - expected.sum(axis=1), 0, 1)
    prior = np.column_stack([expected, background / 2, background / 2, 0 * background])
    emitter_stds = np.where(is_known, _RELATIVE_STD * expected + _ABSOLUTE_STD, 1)
    background_stds = np.tile(_BACKGROUND_STDS, (len(background), 1))
    prior_stds = np.column_stack([emitter_stds, background_stds])
    prior_gram = np.eye(prior.shape[1]) / prior_stds[:, None] ** 2

    # The more of the sound is reverberation, the less the matrix is trusted. A first fit may show
    # that there is less of it than was expected.
    for _ in range(_PASSES):
        precision = (_MODEL_ERROR + _ROOM_ERROR * background)[:, None] ** -2.0
        gram = data_gram * precision[..., None] + prior_gram
        right_sides = data_right_sides * precision + prior / prior_stds**2
        shares = _solve_non_negative(gram, right_sides)
        background = np.clip(1 - shares[:, _EMITTERS].sum(axis=1), 0, background)
    signed_shares = np.linalg.solve(gram, right_sides[..., None])[..., 0]
    return np.stack([shares, signed_shares])


def _without_chance(
    frequencies: np.ndarray, bin_energy: np.ndarray, shares: np.ndarray, signed_shares: np.ndarray
) -> np.ndarray:
    """Return the emitters' (F, N) shares, less the bias of non-negativity in each third octave.

    Sampling error raises a faint source's share in some bins, and cannot take it below zero in the
    others. In the signed shares those errors cancel.

    Args:
        frequencies: The bins' frequencies in Hz, (F,).
        bin_energy: Each bin's energy, (F,).
        shares: The emitters' shares, none of which is negative, (F, N).
        signed_shares: Their shares from the fit without that limit, (F, N).
    """
    # This (F, bands) matrix takes band values to the bins, and its transpose sums bins in bands.
    membership = ThirdOctaves.of_tones(frequencies).shares

    # A bin is trusted less the farther it peaks over its band's median.
    band_medians = [np.median(bin_energy[in_band > 0]) for in_band in membership.T]
    usual_energy = membership @ band_medians
    trust = np.minimum(_PEAK_RATIO * usual_energy / (bin_energy + 1e-300), 1)[:, None] ** 2

    # Where another source masks it, a source's power is poorly determined. It gets the weighted
    # mean of its masked bins in that band.
    powers = signed_shares * bin_energy[:, None]
    is_masked = signed_shares < _LEADING_SHARE
    weights = is_masked * trust
    mean_masked_powers = membership.T @ (weights * powers) / (membership.T @ weights + 1e-300)
    unbiased_powers = np.where(is_masked, membership @ mean_masked_powers, powers)

    # Scale each source down in each band, to the power that the signed fit gives it there.
    unbiased_sums = membership.T @ unbiased_powers
    biased_sums = membership.T @ (shares * bin_energy[:, None])
    factors = np.clip(unbiased_sums / (biased_sums + 1e-300), 0, 1)
    return np.asarray(shares * (membership @ factors))


def fit_shares(
    site: ArrayModel,
    frequencies: np.ndarray,
    data: np.ndarray,
    emitters: Emitters,
    expected: np.ndarray,
    frame_s: float,
) -> Shares:
    """Return how a recording's sound is shared between some emitters and the background.

    Args:
        site: The array, with the patterns of any directional sources.
        frequencies: The bins' frequencies in Hz, (F,).
        data: Complex (F, K, M) columns whose outer products add up to the cross-spectra.
        emitters: The N sources whose powers are fitted.
        expected: Their shares of the sound where those are known otherwise, and else NaN, (F, N).
        frame_s: How long the frames are, in seconds, from which the cross-spectra were made.
    """
    # Fit the bins in chunks, to bound the memory that the terms take.
    wavenumbers = site.wavenumbers(frequencies)
    frame_m = site.speed_of_sound * frame_s
    chunk_count = len(data) // _CHUNK_BINS + 1
    chunks = []
    for rows in np.array_split(np.arange(len(data)), chunk_count):
        terms = _terms(site, wavenumbers[rows], emitters, frame_m)
        chunks.append(_shares_in(terms, data[rows], expected[rows]))
    shares, signed_shares = np.concatenate(chunks, axis=1)

    # Take out the bias that comes from allowing no negative power.
    bin_energy = energy(data, (1, 2))
    shares[:, _EMITTERS] = _without_chance(
        frequencies, bin_energy, shares[:, _EMITTERS], signed_shares[:, _EMITTERS]
    )

    # The terms together may not claim more than all of the sound.
    shares /= np.maximum(shares.sum(axis=1, keepdims=True), 1)
    return Shares(shares[:, _EMITTERS], shares[:, _DIFFUSE], shares[:, _COMMON])
