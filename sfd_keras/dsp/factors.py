"""Checking spectra, and factoring them into the form that the source models are fitted to.

The fits take *factors*: (F, K, M) peak phasors whose K rows, strongest first, have outer products
that add up to twice the cross-spectral matrix (CSM). They are the data of a ``Measurement``. The
tolerances are empirical.

In shapes, F counts frequencies, T snapshots, K rows of a factor, and M channels.
"""

import numpy as np

from sfd_keras.acoustics.arrays import array_of
from sfd_keras.acoustics.units import energy
from sfd_keras.common.errors import InputError
from sfd_keras.dsp.channels import NOT_FINITE, SILENT, are_silent, name_channels

#: The least pressure in Pa that counts as sound. Its fourth power is still well within float64.
SMALLEST_PRESSURE = 1e-60
#: A pressure from this on, in Pa, counts as infinite. Below it, fourth powers cannot overflow
#: float64.
LARGEST_PRESSURE = 1e60

#: The tolerance on a CSM's difference from its conjugate transpose, as a share of its largest
#: entry.
_HERMITIAN_TOLERANCE = 1e-4
#: A CSM is refused as negative if two conditions hold. First, its diagonal's sum is below minus
#: this share of the sum of the diagonal's magnitudes.
_NEGATIVE_DIAGONAL_SHARE = 0.5
#: Second, no positive eigenvalue exceeds this share of the most negative eigenvalue's magnitude.
_NEGATIVE_EIGENVALUE_SHARE = 0.1
#: The tolerance on negative eigenvalues, as a share of the largest. Beyond it, the CSM's diagonal
#: is taken to have been removed or altered.
_EIGENVALUE_TOLERANCE = 0.05
#: An entry of the diagonal counts as zero within this share of the CSM's largest entry.
_ZERO_SHARE = 1e-9
#: The share of the channels that must have some power for the diagonal to count as measured.
_MIN_CHANNELS_WITH_POWER = 0.9
#: An eigenvalue below this share of the largest is rounding, and adds no row to a factor.
_RANK_TOLERANCE = 1e-13
#: Two microphones are at one position if their coordinates in m agree to this many decimals.
_POSITION_DECIMALS = 6


def _has_diagonal(csm: np.ndarray, eigenvalues: np.ndarray) -> bool:
    """Return whether (F, M, M) matrices with those (F, M) eigenvalues have their measured diagonal.

    They do not if it was removed, or if so much was subtracted that the matrices are no longer
    positive semidefinite.

    Raises:
        InputError: If the matrices are negative, as when the wrong one of two was subtracted.
    """
    diagonal = csm.diagonal(0, 1, 2).real
    is_diagonal_negative = diagonal.sum() < -_NEGATIVE_DIAGONAL_SHARE * np.abs(diagonal).sum()
    if is_diagonal_negative and eigenvalues.max() < -_NEGATIVE_EIGENVALUE_SHARE * eigenvalues.min():
        raise InputError("the cross-spectral matrix is negative; check which one was subtracted")

    # A measured matrix has no negative eigenvalue, and positive powers on its diagonal.
    largest_entry = np.abs(csm).max()
    is_semidefinite = eigenvalues.min() >= -_EIGENVALUE_TOLERANCE * eigenvalues.max()
    has_power = diagonal.max(axis=0) > _ZERO_SHARE * largest_entry
    has_no_negative_power = diagonal.min() > -_ZERO_SHARE * largest_entry
    return bool(
        is_semidefinite and has_power.mean() > _MIN_CHANNELS_WITH_POWER and has_no_negative_power
    )


def factor_csm(csm: np.ndarray) -> tuple[np.ndarray, bool]:
    """Return the factors of cross-spectra, and whether those have their measured diagonal.

    Args:
        csm: (F, M, M) mean-square cross-spectra, in Pa².

    Returns:
        The (F, K, M) factors in Pa, where K is the highest rank at any frequency, and the flag.

    Raises:
        InputError: If the matrices are not Hermitian, or are negative.
    """
    largest_entry = np.abs(csm).max()
    if np.abs(csm - csm.conj().mT).max() > _HERMITIAN_TOLERANCE * largest_entry:
        raise InputError(
            "the cross-spectral matrix is not Hermitian; give both triangles of E[p pᴴ], "
            "or name the right variable (--variable)"
        )
    eigenvalues, eigenvectors = np.linalg.eigh(csm)

    # A missing diagonal is estimated anew in the fit. Here it is only loaded, by just enough to
    # leave no eigenvalue negative.
    has_diagonal = _has_diagonal(csm, eigenvalues)
    if not has_diagonal:
        eigenvalues = eigenvalues - np.minimum(eigenvalues[:, :1], 0)

    # Each eigenvector becomes a row, at the peak amplitude that its mean square implies.
    ranks = (eigenvalues > _RANK_TOLERANCE * eigenvalues.max()).sum(axis=1)
    rank = int(ranks.max())
    amplitudes = np.sqrt(2 * np.maximum(eigenvalues, 0))
    weakest_first = (eigenvectors * amplitudes[:, None]).mT
    strongest_first = weakest_first[:, ::-1]
    return strongest_first[:, :rank], has_diagonal


def factor_snapshots(snapshots: np.ndarray) -> np.ndarray:
    """Return the (F, K, M) factors of the snapshots' cross-spectra, in Pa.

    Args:
        snapshots: (F, T, M) peak phasors in Pa. A single snapshot is its own factor, and so keeps
            its phase.
    """
    count = snapshots.shape[1]
    if count == 1:
        return snapshots

    # With more snapshots than channels, the cross-spectra are the smaller matrix to decompose. The
    # 2 turns the squares of peak phasors into mean squares.
    if count > snapshots.shape[2]:
        csm = snapshots.mT @ snapshots.conj() / (2 * count)
        factors, _ = factor_csm(csm)
        return factors
    _, singular_values, rows = np.linalg.svd(snapshots, full_matrices=False)
    return singular_values[..., None] * rows / np.sqrt(count)


def _channel_powers(values: np.ndarray, is_csm: bool) -> np.ndarray:
    """Return a rough (M,) measure of each channel's power in finite spectra, to detect silence."""
    if not is_csm:
        return energy(values, (0, 1))

    # The diagonal may have been removed, or have had a background subtracted. A channel's
    # cross-spectra with the others then still indicate its power. For a matrix p pᴴ, the energy of
    # column m is |pₘ|² |p|², and the root of all columns' energy is |p|². ``from_columns`` thus
    # stands for a mean over the frequencies, whereas ``from_diagonal`` is a sum.
    from_diagonal = np.abs(values.diagonal(0, 1, 2)).sum(axis=0)
    column_energy = energy(values, (0, 1))
    from_columns = column_energy / (np.sqrt(column_energy.sum() * len(values)) + 1e-300)
    return np.maximum(from_diagonal, from_columns)


def faults_of(values: np.ndarray, is_csm: bool, known: dict[int, str]) -> dict[int, str]:
    """Return the fault of each unusable channel, by its index.

    Args:
        values: (F, M, M) cross-spectra in Pa², or (F, T, M) snapshots in Pa.
        is_csm: Whether the values are cross-spectra.
        known: Faults that were found before, by index. They overrule those found here.

    Raises:
        InputError: If leaving channels out does not make the values finite, or if all are zero.
    """
    # A channel is broken if any of its own values is not finite.
    if is_csm:
        is_finite = np.abs(values) < LARGEST_PRESSURE**2
        is_broken = ~is_finite.diagonal(0, 1, 2).all(axis=0)
        is_rest_finite = is_finite[:, ~is_broken][..., ~is_broken].all()
    else:
        is_finite = np.abs(values) < LARGEST_PRESSURE
        is_broken = ~is_finite.all(axis=(0, 1))
        is_rest_finite = is_finite[..., ~is_broken].all()
    if is_broken.all() or not is_rest_finite:
        raise InputError(
            "the data hold NaN or infinite values throughout; check how they were made"
        )

    power = _channel_powers(np.where(is_finite, values, 0), is_csm)
    if power.max() < SMALLEST_PRESSURE**2:
        raise InputError(
            "the pressures are all zero (silence); check the recording, --channels and --time"
        )
    return {
        **dict.fromkeys(np.flatnonzero(are_silent(power)).tolist(), SILENT),
        **dict.fromkeys(np.flatnonzero(is_broken).tolist(), NOT_FINITE),
        **known,
    }


def twin_warnings(microphones: np.ndarray, channels: np.ndarray) -> list[str]:
    """Return a warning for each group of channels that share a position.

    Args:
        microphones: The (M, 3) positions in m.
        channels: The (M,) numbers by which the user knows the channels.
    """
    if not array_of(microphones).has_twins:
        return []
    positions = microphones.round(_POSITION_DECIMALS).tolist()
    channels_by_position: dict[tuple[float, ...], list[int]] = {}
    for channel, position in zip(channels.tolist(), positions, strict=True):
        channels_by_position.setdefault(tuple(position), []).append(channel)
    return [
        f"{name_channels(group)} are at one position; check the geometry"
        for group in channels_by_position.values()
        if len(group) > 1
    ]
