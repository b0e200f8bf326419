"""The one type that every reader yields and every method takes."""

from dataclasses import dataclass, field, replace
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sfd_keras.acoustics.arrays import array_of, as_microphones
from sfd_keras.acoustics.propagation import DEFAULT, Propagation
from sfd_keras.common import limits
from sfd_keras.common.errors import InputError, numeric, positive
from sfd_keras.common.threads import one_blas_thread
from sfd_keras.dsp import cross_spectra
from sfd_keras.dsp.channels import CLIPPED, finite, name_channels
from sfd_keras.dsp.choice import Choice, choose_for_responses, select_bins
from sfd_keras.dsp.factors import factor_csm, factor_snapshots, faults_of, twin_warnings
from sfd_keras.dsp.onsets import Band
from sfd_keras.dsp.responses import aligned, are_responses
from sfd_keras.dsp.statistics import Statistics, Wanted, gather
from sfd_keras.io.raw import Responses, Signals, Spectra
from sfd_keras.io.source import SampleSource
from sfd_keras.io.wiring import check_channel_count

#: A matrix of full rank that comes without its history is taken to average at least so many.
_ASSUMED_SNAPSHOTS = 24
_LONGEST_RESPONSE_S = 13
#: A tone that is steady through so many blocks is no part of an impulse response.
_LASTING_BLOCKS = 4
#: Quiet ends get a note if they leave less than this share of the recording.
_NEARLY_WHOLE = 0.98


class Origin(NamedTuple):
    """What a report says of where a measurement comes from."""

    saved: datetime | None = None  #: When its first file was last written, in local time.
    array: str | None = None  #: The name of the board, or of the geometry's file.
    calibration: str | None = None  #: How its channels were brought to pascals.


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
    _choice: Choice = field(default=Choice(0.0, stated=True), repr=False)
    _recording: Statistics | None = field(default=None, repr=False)  #: of time signals
    _responses: Responses | None = field(default=None, repr=False)  #: if they are that
    _propagation: Propagation = DEFAULT  #: what a board's name or a file says of the array's body
    #: Other (M, 3) positions that a format's channel orders allow, by their description.
    _orders: dict[str, np.ndarray] = field(default_factory=dict, repr=False)
    _paths: tuple[Path, ...] = ()  #: the files that it came from
    _origin: Origin = field(default=Origin(), repr=False)
    _has_diagonal: bool = True  #: False if the cross-spectra's diagonal is not the measured one
    _part: Wanted | None = None  #: which part of its recording it is, unless the leading one

    @classmethod
    @one_blas_thread()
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
        points, samples = as_microphones(microphones), numeric(signals, "the signals")
        if samples.ndim != 2 or not samples.size:
            raise InputError(f"the signals have shape {samples.shape}; give (samples, microphones)")
        samples = samples.T if len(samples) == len(points) != samples.shape[1] else samples
        check_channel_count(samples.shape[1], len(points))
        columns, rate = np.arange(len(points)), checked_rate(sample_rate)
        source = SampleSource(samples, columns, np.ones(len(points)), 0, len(samples), rate)
        with np.errstate(all="ignore"):
            return of_signals(source, None, points, wanted_of(frequency, band))

    @classmethod
    def from_pressure(cls, pressure: Any, microphones: Any, frequency: float) -> "Measurement":
        """One snapshot: complex peak pressures (M,) in Pa, at (M, 3) positions in m."""
        values = numeric(pressure, "the pressure", complex)
        if values.ndim != 1:
            raise InputError(f"the pressure has shape {values.shape}; give one value a microphone")
        return cls.from_snapshots(values[None], microphones, frequency)

    @classmethod
    @one_blas_thread()
    def from_snapshots(cls, snapshots: Any, microphones: Any, frequency: Any) -> "Measurement":
        """Complex peak pressures in Pa: (T, M) at one frequency in Hz, or (F, T, M) at (F,)."""
        return assemble(snapshots, as_microphones(microphones), frequency)

    @classmethod
    @one_blas_thread()
    def from_csm(cls, csm: Any, microphones: Any, frequency: Any) -> "Measurement":
        """Mean-square cross-spectra E[p pᴴ] / 2 in Pa²: (M, M), or (F, M, M) at (F,) Hz.

        The diagonal may have been removed, or a background subtracted.
        """
        return assemble(csm, as_microphones(microphones), frequency, is_csm=True)


def interval(value: Any, option: str, unit: str) -> Band | None:
    """Two checked, rising values. None stays None."""
    if value is None:
        return None
    ends = numeric(value, option)
    if ends.shape != (2,) or not 0 <= ends[0] < ends[1]:
        raise InputError(f"{option} is {value}; give two rising values from 0 up, in {unit}")
    return float(ends[0]), float(ends[1])


def wanted_of(frequency: float | None, band: Any) -> float | Band | None:
    """The checked tone or band in Hz."""
    if frequency is None:
        return interval(band, "--band", "Hz")
    if band is not None:
        raise InputError("--freq and --band exclude each other; give one")
    return positive(frequency, "the frequency (--freq)", "Hz")


def checked_rate(rate: Any) -> float:
    """In Hz."""
    if rate is None:
        raise InputError("the file does not state its sample rate; give --sample-rate")
    return positive(rate, "the sample rate (--sample-rate)", "Hz")


def _of_choice(
    spectra: Spectra, points: np.ndarray, channels: np.ndarray, choice: Choice
) -> Measurement:
    own = spectra.frequencies, spectra.is_csm, channels, spectra.faults, spectra.snapshots
    made = assemble(spectra.values, points, *own)
    warnings = (*made.warnings, *choice.warnings)
    return replace(made, notes=choice.notes, warnings=warnings, _choice=choice)


def of_spectra(
    spectra: Spectra, points: np.ndarray, channels: np.ndarray, wanted: float | Band | None
) -> Measurement:
    """Stored spectra in Pa, of the channels with those (M,) numbers."""
    spectra, notes = select_bins(spectra, wanted)
    return _of_choice(spectra, points, channels, Choice(0.0, tuple(notes), stated=True))


def _with_responses(made: Measurement, responses: Responses, channels: np.ndarray) -> Measurement:
    values = aligned(responses)[np.isin(channels, made.channels)]
    return replace(made, _responses=Responses(values, responses.rate, np.zeros(len(values))))


def of_responses(
    responses: Responses, points: np.ndarray, channels: np.ndarray, wanted: float | Band | None
) -> Measurement:
    """Impulse responses, likewise."""
    choice = choose_for_responses(responses, array_of(points), wanted)
    made = _of_choice(cross_spectra.transfer(responses, choice.leading), points, channels, choice)
    return _with_responses(made, responses, channels)


def _has_stated_tone(recording: Statistics) -> bool:
    return recording.choice.stated and recording.choice.leads_with_tone


def _is_lasting_tone(recording: Statistics) -> bool:
    """Return whether a stated tone keeps its level and its phase through several blocks."""
    if not _has_stated_tone(recording):
        return False
    try:
        (spectra,) = recording.spectra(recording.choice.leading)
    except InputError:  # it is too short for a tone, as a response may well be
        return False
    return not spectra.is_csm and (spectra.snapshots or 0) >= _LASTING_BLOCKS


def _as_responses(recording: Statistics) -> Responses | None:
    """The samples, if they are impulse responses. Only a sound that dies away is read for that."""
    source, sounding = recording.source, recording.sounding
    is_held = isinstance(sounding.origin, np.ndarray)
    may_die_away = is_held or recording.choice.changes or _has_stated_tone(recording)
    if sounding.seconds > _LONGEST_RESPONSE_S or not may_die_away or _is_lasting_tone(recording):
        return None
    start = round((sounding.offset - source.offset) * source.rate)
    source = source.part(
        range(min(start + round(_LONGEST_RESPONSE_S * source.rate), source.frames))
    )
    if 4 * source.frames * len(source.columns) > limits.ARRAY_BYTES:
        return None
    some = source.keeping(np.arange(0, len(source.columns), len(source.columns) // 9 + 1))
    if not are_responses(_samples(some)[:, recording.first_sound :], source.rate):
        return None
    return Responses(_samples(source), source.rate, np.zeros(len(source.columns)))


def _samples(source: SampleSource) -> np.ndarray:
    return np.hstack(list(finite(source.blocks("reading"))))


def of_signals(
    source: SampleSource, opened: Signals | None, points: np.ndarray, wanted: float | Band | None
) -> Measurement:
    """Time signals, whose files may still be ``opened``."""
    recording = gather(source, source.blocks("reading", opened), array_of(points), wanted)
    choice, channels, faults = recording.choice, recording.channels, recording.faults
    notes = [f"read {source.seconds:.4g} s of {len(points)} channels at {source.rate:g} Hz"]
    if responses := _as_responses(recording):
        made = of_responses(responses, points, channels, wanted)
        return replace(made, notes=(*notes, *made.notes), _recording=recording)
    if (sounding := recording.sounding).frames < _NEARLY_WHOLE * source.frames:
        notes.append(
            f"the sound lasts from {sounding.offset:.2f} to {sounding.time_of(sounding.frames):.2f}"
            " s, and levels are means over that time"
        )
    clipped = [index for index, cause in faults.items() if cause == CLIPPED]
    if choice.nonstationary and clipped:  # clipped peaks leave the other bins' phases alone
        named = name_channels(channels[sorted(clipped)])
        warning = f"{named}: clipped, so levels are too low; record with less gain"
        choice = replace(choice, warnings=(*choice.warnings, warning))
        faults = {index: cause for index, cause in faults.items() if cause != CLIPPED}
    (spectra,) = recording.spectra(choice.leading)
    made = _of_choice(replace(spectra, faults=faults), points, channels, choice)
    return replace(made, notes=(*notes, *made.notes), _recording=recording)


def parts_of(measurement: Measurement, *wanted: Wanted) -> list[Measurement]:
    """A measurement of time signals at each of some other tones or bands, in Hz."""
    recording, parts = measurement._recording, []
    assert recording is not None
    rows = recording.rows(measurement.channels)
    for part, spectra in zip(wanted, recording.spectra(*wanted), strict=True):
        if spectra.is_csm:
            data = factor_csm(spectra.values[:, rows][..., rows])[0]
        else:
            data = spectra.values[..., rows]
        assert spectra.frequencies is not None
        parts.append(
            replace(
                measurement,
                frequencies=spectra.frequencies,
                data=data,
                has_phase=not spectra.is_csm,
                snapshots=(spectra.snapshots or 1) if spectra.is_csm else 1,
                _part=part,
            )
        )
    return parts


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
    bad = faults_of(values, is_csm, faults or {})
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
    data, has_diagonal = factor_csm(values) if is_csm else (factor_snapshots(values), True)
    if not data.any():
        raise InputError("the usable channels are all zero; check the recording")
    has_phase = not is_csm and values.shape[:2] == (1, 1)
    warnings += twin_warnings(points, channels)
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
