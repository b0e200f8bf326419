"""The one type that every reader yields and every method takes."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sfd_keras.acoustics.arrays import array_of, as_microphones
from sfd_keras.acoustics.units import energy
from sfd_keras.common import limits
from sfd_keras.common.errors import InputError, numeric, positive
from sfd_keras.io.source import SampleSource

#: A channel with less than this share of the median channel's energy is silent.
_SILENT = 1e-7
#: Pressures in Pa outside this range would overflow or vanish when squared twice.
SMALLEST, LARGEST = 1e-60, 1e60
#: A matrix of full rank that comes without its history is taken to average at least so many.
_ASSUMED_SNAPSHOTS = 24
NOT_FINITE = "NaN or infinite"


def name_channels(numbers: Any) -> str:
    """Such as "channel 3" or "channels 2, 8"."""
    listed = [str(number) for number in numbers]
    more = f" and {len(listed) - 12} more" if len(listed) > 12 else ""
    return f"channel{'s' * (len(listed) != 1)} {', '.join(listed[:12])}{more}"


@dataclass(frozen=True, eq=False)
class Measurement:
    """An array's spectra at one frequency or over a band.

    Make one with ``from_pressure``, ``from_snapshots``, ``from_csm``, ``from_signals`` or
    ``read_recording``. These leave out channels that are silent or not finite, and say so in
    ``warnings``.
    """

    microphones: np.ndarray  #: (M, 3) in m
    frequencies: np.ndarray  #: (F,) in Hz
    #: (F, K, M) peak phasors in Pa, strongest of the K first. Their outer products add up to twice
    #: the cross-spectral matrix. With ``has_phase``, F = K = 1 and this is the pressure itself.
    data: np.ndarray
    has_phase: bool
    channels: np.ndarray  #: (M,) each microphone's channel in the recording, counted from 1
    calibrated: bool = True  #: False if the unit is a file's full scale, not the pascal
    speed_of_sound: float | None = None  #: in m/s, if the file states it
    notes: tuple[str, ...] = ()  #: what was read, and what was chosen for the user
    warnings: tuple[str, ...] = ()
    snapshots: float = 1  #: how many independent ones each bin stands for
    _sound: SampleSource | None = field(
        default=None, repr=False
    )  #: the time signals, if there were any
    _band: tuple[float, float] | None = None  #: in Hz: the part of them that matters
    _steady: float | tuple[float, float] | None = None  #: in Hz: what ``data`` was asked to hold
    _passing: bool = False  #: whether they come and go
    _has_diagonal: bool = True  #: False if the cross-spectra's diagonal is not the measured one

    @classmethod
    def from_signals(
        cls,
        signals: Any,
        microphones: Any,
        sample_rate: float,
        *,
        frequency: float | None = None,
        band: tuple[float, float] | None = None,
    ) -> "Measurement":
        """Time signals (samples, M) in Pa. The other arguments are those of ``read_recording``."""
        from sfd_keras.pipeline.reading import from_signals

        return from_signals(signals, microphones, sample_rate, frequency, band)

    @classmethod
    def from_pressure(cls, pressure: Any, microphones: Any, frequency: float) -> "Measurement":
        """One snapshot: complex peak pressures (M,) in Pa, at (M, 3) positions in m."""
        values = numeric(pressure, "the pressure", complex)
        if values.ndim != 1:
            raise InputError(f"the pressure has shape {values.shape}; give one value a microphone")
        return cls.from_snapshots(values[None], microphones, frequency)

    @classmethod
    def from_snapshots(cls, snapshots: Any, microphones: Any, frequency: Any) -> "Measurement":
        """Complex peak pressures in Pa: (T, M) at one frequency in Hz, or (F, T, M) at (F,)."""
        return assemble(snapshots, as_microphones(microphones), frequency)

    @classmethod
    def from_csm(cls, csm: Any, microphones: Any, frequency: Any) -> "Measurement":
        """Mean-square cross-spectra E[p pᴴ] / 2 in Pa²: (M, M), or (F, M, M) at (F,) Hz.

        The diagonal may have been removed, or a background subtracted.
        """
        return assemble(csm, as_microphones(microphones), frequency, is_csm=True)


def check_channel_count(channels: int, microphones: int) -> None:
    """Refuse data and a geometry that disagree."""
    if channels != microphones:
        raise InputError(
            f"the data have {channels} channels but the geometry has {microphones} microphones; "
            "give the matching geometry (--mics), or pick the channels that it lists (--channels) "
            "and so leave out any processed or loopback channel"
        )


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


def _factor_csm(csm: np.ndarray) -> tuple[np.ndarray, bool]:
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


def _factor_snapshots(snapshots: np.ndarray) -> np.ndarray:
    count = snapshots.shape[1]
    if count == 1:
        return snapshots
    if count > snapshots.shape[2]:
        return _factor_csm(snapshots.mT @ snapshots.conj() / (2 * count))[0]
    _, singular, rows = np.linalg.svd(snapshots, full_matrices=False)
    return singular[..., None] * rows / np.sqrt(count)


def _faults(values: np.ndarray, is_csm: bool, known: dict[int, str]) -> dict[int, str]:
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
    silent = power <= _SILENT * np.sort(power)[len(power) // 2]
    return {
        **dict.fromkeys(np.flatnonzero(silent).tolist(), "silent"),
        **dict.fromkeys(np.flatnonzero(broken).tolist(), NOT_FINITE),
        **known,
    }


def _twins(microphones: np.ndarray, channels: np.ndarray) -> list[str]:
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


def assemble(
    spectra: Any,
    points: np.ndarray,
    frequency: Any,
    is_csm: bool = False,
    channels: np.ndarray | None = None,
    faults: dict[int, str] | None = None,
    snapshots: float | None = None,
) -> Measurement:
    """Check snapshots (F, T, M) or matrices (F, M, M), and leave out the unusable channels.

    ``points`` are checked already. ``channels`` numbers the M columns, and ``faults`` gives those
    known to be bad, by index. ``snapshots`` is how many a matrix averages, if that is known.
    """
    values = numeric(spectra, "the data", complex)
    values = values[None] if values.ndim == 2 else values
    if values.ndim != 3 or not values.size or (is_csm and values.shape[1] != values.shape[2]):
        rows = "microphones" if is_csm else "snapshots"
        raise InputError(f"the data have shape {np.shape(spectra)}; give ({rows}, microphones)")
    check_channel_count(values.shape[2], len(points))
    listed = np.ravel(np.asarray(frequency, object))
    if len(listed) != len(values) or len(listed) > limits.BINS:
        raise InputError(
            f"there are {len(listed)} frequencies for {len(values)} bin(s) of data; "
            f"give one frequency a bin, and at most {limits.BINS}"
        )
    frequencies = np.array([positive(value, "the frequency", "Hz") for value in listed])
    channels = np.arange(1, len(points) + 1) if channels is None else channels
    bad = _faults(values, is_csm, faults or {})
    warnings = [
        f"left out {name_channels(channels[sorted(i for i in bad if bad[i] == cause)])}: {cause}"
        for cause in sorted(set(bad.values()))
    ]
    if len(points) - len(bad) < max(2, len(points) / 2):
        raise InputError(
            f"too few channels are usable ({'; '.join(warnings)}); check the recording, "
            "or name the bad channels with --exclude"
        )
    if bad:
        keep = [index for index in range(len(points)) if index not in bad]
        values = values[:, keep][..., keep] if is_csm else values[..., keep]
        points, channels = as_microphones(points[keep]), channels[keep]
    data, has_diagonal = _factor_csm(values) if is_csm else (_factor_snapshots(values), True)
    if not data.any():
        raise InputError("the usable channels are all zero; check the recording")
    has_phase = not is_csm and values.shape[:2] == (1, 1)
    warnings += _twins(points, channels)
    if not is_csm:
        snapshots = values.shape[1]
    elif snapshots is None:
        rank = data.shape[1]
        snapshots = rank if rank < len(points) and has_diagonal else max(rank, _ASSUMED_SNAPSHOTS)
    return Measurement(
        points,
        frequencies,
        data,
        has_phase,
        channels,
        warnings=tuple(warnings),
        snapshots=snapshots,
        _has_diagonal=has_diagonal,
    )
