"""Spectra as the fits take them: checked, and factored into rows, strongest first."""

import numpy as np

from sfd_keras.acoustics.arrays import array_of
from sfd_keras.acoustics.units import energy
from sfd_keras.common.errors import InputError
from sfd_keras.dsp.channels import NOT_FINITE, SILENT, name_channels, silent

#: Pressures in Pa outside this range would overflow or vanish when squared twice.
SMALLEST, LARGEST = 1e-60, 1e60


def _has_diagonal(csm: np.ndarray, values: np.ndarray) -> bool:
    """False if it was removed, or if so much was subtracted that no powers could give it."""
    diagonal = csm.diagonal(0, 1, 2).real
    if diagonal.sum() < -0.5 * np.abs(diagonal).sum() and values.max() < -0.1 * values.min():
        raise InputError("the cross-spectral matrix is negative; check which one was subtracted")
    return bool(
        values.min() >= -0.05 * values.max()
        and (diagonal.max(axis=0) > 1e-9 * np.abs(csm).max()).mean() > 0.9
        and diagonal.min() > -1e-9 * np.abs(csm).max()
    )


def factor_csm(csm: np.ndarray) -> tuple[np.ndarray, bool]:
    """The data of a ``Measurement``, and whether the matrices have their measured diagonal."""
    size = np.abs(csm).max()
    if np.abs(csm - csm.conj().mT).max() > 1e-4 * size:
        raise InputError(
            "the cross-spectral matrix is not Hermitian; give both triangles of E[p pᴴ], "
            "or name the right variable (--variable)"
        )
    values, vectors = np.linalg.eigh(csm)
    has_diagonal = _has_diagonal(csm, values)
    if not has_diagonal:  # any diagonal will do, since it is estimated anew
        values = values - np.minimum(values[:, :1], 0)
    rank = int((values > 1e-13 * values.max()).sum(axis=1).max())
    return (vectors * np.sqrt(2 * np.maximum(values, 0))[:, None]).mT[:, ::-1][
        :, :rank
    ], has_diagonal


def factor_snapshots(snapshots: np.ndarray) -> np.ndarray:
    """The data of a ``Measurement``, from (F, T, M) snapshots."""
    count = snapshots.shape[1]
    if count == 1:
        return snapshots
    if count > snapshots.shape[2]:
        return factor_csm(snapshots.mT @ snapshots.conj() / (2 * count))[0]
    _, singular, rows = np.linalg.svd(snapshots, full_matrices=False)
    return singular[..., None] * rows / np.sqrt(count)


def faults_of(values: np.ndarray, is_csm: bool, known: dict[int, str]) -> dict[int, str]:
    """Why each unusable channel, by its index, is unusable."""
    finite = np.abs(values) < (LARGEST**2 if is_csm else LARGEST)
    broken = ~(finite.diagonal(0, 1, 2).all(axis=0) if is_csm else finite.all(axis=(0, 1)))
    if broken.all() or not finite[:, ~broken if is_csm else slice(None)][..., ~broken].all():
        raise InputError(
            "the data hold NaN or infinite values throughout; check how they were made"
        )
    clean = np.where(finite, values, 0)
    power = np.abs(clean.diagonal(0, 1, 2)).sum(axis=0) if is_csm else energy(clean, (0, 1))
    if is_csm:  # the diagonal may have been removed, or have had a background subtracted
        rows = energy(clean, (0, 1))
        power = np.maximum(power, rows / (np.sqrt(rows.sum() * len(clean)) + 1e-300))
    if power.max() < SMALLEST**2:
        raise InputError(
            "the pressures are all zero (silence); check the recording, --channels and --time"
        )
    return {
        **dict.fromkeys(np.flatnonzero(silent(power)).tolist(), SILENT),
        **dict.fromkeys(np.flatnonzero(broken).tolist(), NOT_FINITE),
        **known,
    }


def twin_warnings(microphones: np.ndarray, channels: np.ndarray) -> list[str]:
    """For the channels that share a position."""
    if not array_of(microphones).has_twins:
        return []
    places: dict[tuple[float, ...], list[int]] = {}
    for channel, place in zip(channels.tolist(), microphones.round(6).tolist(), strict=True):
        places.setdefault(tuple(place), []).append(channel)
    return [
        f"{name_channels(group)} are at one position; check the geometry"
        for group in places.values()
        if len(group) > 1
    ]
