"""How loud each source is at each frequency: covariance matrix fitting with known places.

    C ≈ Σₛ pₛ gₛgₛᴴ ∘ Kₛ + ρΓ + σI + c11ᵀ

is fitted in non-negative least squares (Yardibi et al., JASA 123, 2008). Kₛ is the coherence that
source s keeps between the microphones, Γ is a diffuse field's, and the last term is a signal that
all channels share. Where the matrix C leaves a power open, it is held to what was expected.
"""

import functools
from typing import NamedTuple

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.units import energy
from sfd_keras.acoustics.weighting import ThirdOctaves
from sfd_keras.models.clouds import Clouds, cross_spectra_of, diffuse_cross_spectra

#: So many pairs of microphones are enough, and so many frequencies are fitted at a time.
_PAIRS, _CHUNK = 500, 128
#: An entry of C is off by this share of all the sound, and by this of all that is no source.
_MODEL_ERROR, _ROOM_ERROR = 0.02, 0.2
#: An expected share is off by this share of itself, and by this share of all the sound.
_RELATIVE_DOUBT, _LEAST_DOUBT = 0.4, 0.02
#: The doubts about the shares of the diffuse field, the channels' noise and a common signal.
_BACKGROUND_DOUBTS = (1.0, 1.0, 0.1)
#: A bin is a peak from so many times its band's median on. A source leads it from this share on.
_PEAK, _LEADING = 4.0, 0.25
#: This load on the terms' products keeps two that are alike solvable in single precision.
_RIDGE = 1e-5


class Emitters(NamedTuple):
    """N points or clouds that sound independently of each other."""

    clouds: Clouds
    path_errors: np.ndarray  #: (N,) how far each one's paths to the microphones are off, in m.


class Shares(NamedTuple):
    """The parts of the sound at the mean microphone, which add up to about 1 in each bin."""

    direct: np.ndarray  #: (F, N)
    diffuse: np.ndarray  #: (F,)
    common: np.ndarray  #: (F,)


@functools.cache
def _entries(channels: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows and the columns of the matrices' entries that are fitted."""
    first, second = np.triu_indices(channels, 1)
    chosen = np.random.default_rng(0).permutation(len(first))[:_PAIRS]
    diagonal = np.arange(channels)
    return np.append(diagonal, first[chosen]), np.append(diagonal, second[chosen])


def _terms(site: ArrayModel, k: np.ndarray, emitters: Emitters, frame_m: float) -> np.ndarray:
    """Return the complex (F, N + 3, Q) entries of each term, with a mean auto-spectrum of 1."""
    first, second = _entries(len(site.array))
    direct = cross_spectra_of(site, k, emitters.clouds, (first, second), frame_m)
    direct /= direct[..., : len(site.array)].real.mean(axis=2, keepdims=True) + np.float32(1e-30)

    # Errors in a source's paths take more of its coherence.
    if emitters.path_errors.any():
        nepers = (k[:, None] * emitters.path_errors)[..., None] ** 2 * (first != second)
        direct *= np.exp(-nepers.astype(np.float32).clip(0, 30))

    diffuse = diffuse_cross_spectra(site, k, (first, second))
    noise = np.broadcast_to(first == second, diffuse.shape)
    background = np.stack([diffuse, noise, np.ones(diffuse.shape)], axis=1)
    return np.concatenate([direct, background.astype(np.complex64)], axis=1)


def _solved(gram: np.ndarray, heard: np.ndarray) -> np.ndarray:
    """Return the (F, N + 3) weights for (F, N + 3, N + 3) normal equations and their right sides.

    None is negative but the common term's, so that chance gives that nothing on the whole.
    """
    from scipy.optimize import nnls

    roots = np.linalg.cholesky(gram)
    targets = np.linalg.solve(roots, heard[..., None])[..., 0]
    either_sign = np.concatenate([roots, -roots[:, -1:]], axis=1)
    shares = np.array([nnls(a.T, b)[0] for a, b in zip(either_sign, targets, strict=True)])
    return np.column_stack([shares[:, :-2], shares[:, -2] - shares[:, -1]])


def _shares_in(terms: np.ndarray, data: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Return the (2, F, N + 3) weights of the terms that fit (F, K, M) data best.

    The first are the weights that may not be negative, and the second those that may.
    """
    first, second = _entries(data.shape[2])
    matrices = data.mT @ data.conj()
    mean_power = energy(data, (1, 2)) / data.shape[2] + 1e-300
    observed = (matrices[:, first, second] / mean_power[:, None]).astype(np.complex64)
    gram = (terms.conj() @ terms.mT).real.astype(float)
    gram += _RIDGE * np.eye(gram.shape[1]) * gram
    heard = (terms.conj() @ observed[..., None])[..., 0].real

    # The expected shares are a prior.
    is_known = np.isfinite(expected)
    expected = np.nan_to_num(expected)
    rest = np.clip(1 - expected.sum(axis=1), 0, 1)
    prior = np.column_stack([expected, rest / 2, rest / 2, 0 * rest])
    own_doubts = np.where(is_known, _RELATIVE_DOUBT * expected + _LEAST_DOUBT, 1)
    doubts = np.column_stack([own_doubts, np.tile(_BACKGROUND_DOUBTS, (len(rest), 1))])
    prior_gram = np.eye(prior.shape[1]) / doubts[:, None] ** 2

    # The more of the sound is reverberation, the less the matrix is trusted. A first fit may show
    # that there is less of it than was expected.
    for _ in range(2):
        precision = (_MODEL_ERROR + _ROOM_ERROR * rest)[:, None] ** -2.0
        system = gram * precision[..., None] + prior_gram
        right_sides = heard * precision + prior / doubts**2
        shares = _solved(system, right_sides)
        rest = np.clip(1 - shares[:, :-3].sum(axis=1), 0, rest)
    return np.stack([shares, np.linalg.solve(system, right_sides[..., None])[..., 0]])


def _without_chance(
    frequencies: np.ndarray, total: np.ndarray, shares: np.ndarray, signed: np.ndarray
) -> np.ndarray:
    """Return sources' (F, N) shares, less what chance has added to them in each third octave.

    A faint source gains in the bins where chance is in its favour, and cannot lose in the others.
    In the ``signed`` shares those errors cancel. ``total`` is each bin's (F,) energy.
    """
    members = ThirdOctaves.of_tones(frequencies).shares
    usual = members @ [np.median(total[each > 0]) for each in members.T]
    trust = np.minimum(_PEAK * usual / (total + 1e-300), 1)[:, None] ** 2

    # Under another's tone a source is hardly known, and is taken to go on as in the other bins.
    powers = signed * total[:, None]
    is_under = signed < _LEADING
    trusted = members.T @ (is_under * trust * powers) / (members.T @ (is_under * trust) + 1e-300)
    sums = members.T @ np.where(is_under, members @ trusted, powers)
    factors = np.clip(sums / (members.T @ (shares * total[:, None]) + 1e-300), 0, 1)
    return np.asarray(shares * (members @ factors))


def fit_shares(
    site: ArrayModel,
    frequencies: np.ndarray,
    data: np.ndarray,
    emitters: Emitters,
    expected: np.ndarray,
    frame_s: float,
) -> Shares:
    """Return the parts of a take's sound.

    Args:
        site: The array, with the patterns of any directional sources.
        frequencies: (F,) the bins in Hz.
        data: Complex (F, K, M) columns whose outer products add up to the cross-spectra.
        emitters: The N that are fitted.
        expected: (F, N) their shares of the sound, where they are known otherwise, and else NaN.
        frame_s: How long the frames are, in seconds, from which the cross-spectra were made.
    """
    wavenumbers = site.wavenumbers(frequencies)
    frame_m = site.speed_of_sound * frame_s
    parts = []
    for rows in np.array_split(np.arange(len(data)), len(data) // _CHUNK + 1):
        terms = _terms(site, wavenumbers[rows], emitters, frame_m)
        parts.append(_shares_in(terms, data[rows], expected[rows]))
    shares, signed = np.concatenate(parts, axis=1)
    total = energy(data, (1, 2))
    shares[:, :-3] = _without_chance(frequencies, total, shares[:, :-3], signed[:, :-3])
    shares /= np.maximum(shares.sum(axis=1, keepdims=True), 1)
    return Shares(shares[:, :-3], shares[:, -3], shares[:, -1])
