"""The ``Measurement``, which every reader yields and every method takes, and how one is made.

Time signals, impulse responses and stored spectra all end in ``assemble``. It checks the spectra,
leaves out unusable channels, and factors each bin into *columns*: vectors of pressures at the
microphones, whose outer products add up to twice the cross-spectral matrix.

A *part* of a recording is one tone or band of it. The *leading* part is the one that was stated or
chosen when the recording was read. A *board* is a known commercial array, and a *body* is a solid
that carries the microphones.

In shapes, M counts microphones, F frequency bins, T snapshots and K the columns of a bin.
"""

from dataclasses import dataclass, field, replace
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sfd_keras.acoustics.arrays import array_of, as_microphones
from sfd_keras.acoustics.propagation import DEFAULT, Propagation
from sfd_keras.common import limits
from sfd_keras.common.errors import InputError, checked_array, checked_positive
from sfd_keras.common.threads import one_blas_thread
from sfd_keras.dsp import cross_spectra
from sfd_keras.dsp.channels import CLIPPED, finite_blocks, name_channels
from sfd_keras.dsp.choice import Choice, choose_for_responses, select_bins
from sfd_keras.dsp.factors import factor_csm, factor_snapshots, faults_of, twin_warnings
from sfd_keras.dsp.onsets import Band
from sfd_keras.dsp.responses import aligned, are_responses
from sfd_keras.dsp.statistics import Statistics, Wanted, gather
from sfd_keras.io.raw import Responses, Signals, Spectra
from sfd_keras.io.source import SampleSource
from sfd_keras.io.wiring import check_channel_count

#: The fewest snapshots that are assumed for a cross-spectral matrix whose rank does not show their
#: number.
_ASSUMED_SNAPSHOTS = 24
#: The longest sound that may be taken for an impulse response, in seconds.
_LONGEST_RESPONSE_S = 13
#: The number of blocks through which a stated tone must be steady to rule out an impulse response.
_LASTING_BLOCKS = 4
#: The most channels that are read to decide whether samples are impulse responses.
_PROBED_CHANNELS = 9
#: The bytes that a sample takes in memory, as a float32.
_SAMPLE_BYTES = 4
#: Quiet ends get a note if the sound between them fills less than this share of the recording.
_NEARLY_WHOLE = 0.98


class Origin(NamedTuple):
    """What a report says of where a measurement comes from."""

    saved: datetime | None = None  #: When its first file was last written, in local time.
    array: str | None = None  #: The name of the board, or of the geometry's file.
    calibration: str | None = None  #: How its channels were brought to pascals.


@dataclass(frozen=True, eq=False)
class Measurement:
    """The sound at a microphone array, as spectra at one frequency or over a band.

    Make one from files with ``read_recording``, or from arrays with ``from_signals``,
    ``from_pressure``, ``from_snapshots`` or ``from_csm``. These leave out channels that are silent
    or not finite, and say so in ``warnings``. They raise ``InputError`` if the input cannot be
    used. A measurement of time signals also keeps access to its samples, which ``decompose`` and
    ``track`` read again.

    In shapes, M counts microphones, F frequency bins and T snapshots. Time goes as exp(+jωt).

    Attributes:
        microphones: The positions of the usable microphones in m, (M, 3).
        frequencies: The frequencies of the bins in Hz, (F,).
        data: Complex peak pressures in Pa, (F, K, M). Each bin has K components, the strongest
            first, whose outer products add up to twice its cross-spectral matrix. With
            ``has_phase``, F and K are 1, and this is the pressure itself.
        has_phase: Whether the data are one snapshot at one frequency, and so have absolute phases.
        channels: Each microphone's channel in the recording, counted from 1, (M,).
        calibrated: Whether the data are in pascals. If not, their unit is the file's full scale.
        speed_of_sound: The speed of sound in m/s if a file states it, and otherwise None.
        notes: What was read, and what was chosen for you, as a tuple of sentences.
        warnings: What is doubtful about the data, such as channels that were left out, as a tuple
            of sentences.
        snapshots: How many independent snapshots each bin stands for.
    """

    microphones: np.ndarray
    frequencies: np.ndarray
    data: np.ndarray
    has_phase: bool
    channels: np.ndarray
    calibrated: bool = True
    speed_of_sound: float | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    snapshots: float = 1
    #: What kind of sound this is, and which tone or band of it the data hold.
    _choice: Choice = field(default=Choice(0.0, stated=True), repr=False)
    #: The statistics of the time signals, with access to their samples, if there are any.
    _recording: Statistics | None = field(default=None, repr=False)
    #: The impulse responses of the usable channels, if the data come from such.
    _responses: Responses | None = field(default=None, repr=False)
    #: The propagation that a board's name or a file implies, such as that around a rigid sphere.
    _propagation: Propagation = DEFAULT
    #: The (M, 3) positions in m under each other channel order that the file's format allows. The
    #: keys describe the orders.
    _orders: dict[str, np.ndarray] = field(default_factory=dict, repr=False)
    _paths: tuple[Path, ...] = ()  #: The files that it came from.
    _origin: Origin = field(default=Origin(), repr=False)  #: What a report says of those files.
    _has_diagonal: bool = True  #: False if the cross-spectra's diagonal is not the measured one.
    #: The tone or band of its recording that the data hold, or None for the leading one.
    _part: Wanted | None = None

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
        """Return the measurement of time signals, or of impulse responses.

        Args:
            signals: The samples in Pa, (samples, M). Impulse responses are recognised as such.
            microphones: The microphones' positions in m, (M, 3).
            sample_rate: The sample rate in Hz.
            frequency: One frequency in Hz to analyse. With neither this nor ``band``, the sound is
                taken for a tone, for steady noise, or for non-stationary sound, and ``notes`` says
                which.
            band: The band to analyse, as (low, high) in Hz. It excludes ``frequency``.
        """
        points = as_microphones(microphones)
        samples = checked_array(signals, "the signals")
        if samples.ndim != 2 or not samples.size:
            raise InputError(f"the signals have shape {samples.shape}; give (samples, microphones)")

        # Signals that come as (M, samples) are transposed.
        if len(samples) == len(points) != samples.shape[1]:
            samples = samples.T
        check_channel_count(samples.shape[1], len(points))

        columns = np.arange(len(points))
        gains = np.ones(len(points))
        rate = checked_rate(sample_rate)
        source = SampleSource(samples, columns, gains, start=0, frames=len(samples), rate=rate)
        with np.errstate(all="ignore"):
            return measure_signals(source, None, points, checked_tone_or_band(frequency, band))

    @classmethod
    def from_pressure(cls, pressure: Any, microphones: Any, frequency: float) -> "Measurement":
        """Return the measurement of one complex snapshot.

        Args:
            pressure: The complex peak pressures in Pa, (M,).
            microphones: The microphones' positions in m, (M, 3).
            frequency: The snapshot's frequency in Hz.
        """
        values = checked_array(pressure, "the pressure", complex)
        if values.ndim != 1:
            raise InputError(f"the pressure has shape {values.shape}; give one value a microphone")
        return cls.from_snapshots(values[None], microphones, frequency)

    @classmethod
    @one_blas_thread()
    def from_snapshots(cls, snapshots: Any, microphones: Any, frequency: Any) -> "Measurement":
        """Return the measurement of several complex snapshots of one scene.

        Args:
            snapshots: The complex peak pressures in Pa, (T, M) at one frequency or (F, T, M).
            microphones: The microphones' positions in m, (M, 3).
            frequency: The frequency in Hz, or the frequencies of the bins, (F,).
        """
        return assemble(snapshots, as_microphones(microphones), frequency)

    @classmethod
    @one_blas_thread()
    def from_csm(cls, csm: Any, microphones: Any, frequency: Any) -> "Measurement":
        """Return the measurement of a cross-spectral matrix, or of one for each bin.

        Args:
            csm: The mean-square cross-spectra E[p pᴴ] / 2 in Pa², (M, M) or (F, M, M). The diagonal
                may have been removed, or a background subtracted.
            microphones: The microphones' positions in m, (M, 3).
            frequency: The frequency in Hz, or the frequencies of the bins, (F,).
        """
        return assemble(csm, as_microphones(microphones), frequency, is_csm=True)


def checked_interval(value: Any, option: str, unit: str) -> Band | None:
    """Return the checked ends of an interval, or None if none was given.

    Args:
        value: Two rising numbers from 0 up, or None.
        option: The option's name, for the message of an error.
        unit: The numbers' unit, for that message too.
    """
    if value is None:
        return None
    ends = checked_array(value, option)
    if ends.shape != (2,) or not 0 <= ends[0] < ends[1]:
        raise InputError(f"{option} is {value}; give two rising values from 0 up, in {unit}")
    return float(ends[0]), float(ends[1])


def checked_tone_or_band(frequency: float | None, band: Any) -> float | Band | None:
    """Return the frequency or the band in Hz that the user stated, or None if neither was.

    Args:
        frequency: One frequency in Hz, or None.
        band: The (low, high) edges in Hz, or None. It excludes ``frequency``.
    """
    if frequency is None:
        return checked_interval(band, "--band", "Hz")
    if band is not None:
        raise InputError("--freq and --band exclude each other; give one")
    return checked_positive(frequency, "the frequency (--freq)", "Hz")


def checked_rate(rate: Any) -> float:
    """Return a sample rate in Hz, or refuse one that is missing or not positive.

    Args:
        rate: The rate that the user or the file states, or None if neither does.
    """
    if rate is None:
        raise InputError("the file does not state its sample rate; give --sample-rate")
    return checked_positive(rate, "the sample rate (--sample-rate)", "Hz")


def _assemble_with_choice(
    spectra: Spectra, points: np.ndarray, channels: np.ndarray, choice: Choice
) -> Measurement:
    """Return the measurement of some spectra, with the notes and warnings on their choice."""
    measurement = assemble(
        spectra.values,
        points,
        spectra.frequencies,
        spectra.is_csm,
        channels,
        spectra.faults,
        spectra.snapshots,
    )
    warnings = (*measurement.warnings, *choice.warnings)
    return replace(measurement, notes=choice.notes, warnings=warnings, _choice=choice)


def measure_spectra(
    spectra: Spectra, points: np.ndarray, channels: np.ndarray, wanted: float | Band | None
) -> Measurement:
    """Return the measurement of stored spectra.

    Args:
        spectra: The snapshots in Pa, or the cross-spectra in Pa².
        points: The microphones' checked positions in m, (M, 3).
        channels: Their channels in the recording, counted from 1, (M,).
        wanted: The frequency or the band in Hz that the user stated. None takes the strongest bin.
    """
    selected, notes = select_bins(spectra, wanted)
    choice = Choice(0.0, tuple(notes), stated=True)
    return _assemble_with_choice(selected, points, channels, choice)


def measure_responses(
    responses: Responses, points: np.ndarray, channels: np.ndarray, wanted: float | Band | None
) -> Measurement:
    """Return the measurement of impulse responses, whose data are their transfer functions.

    Args:
        responses: The impulse responses of M channels.
        points: The microphones' checked positions in m, (M, 3).
        channels: Their channels in the recording, counted from 1, (M,).
        wanted: The frequency or the band in Hz that the user stated, or None to choose one.
    """
    choice = choose_for_responses(responses, array_of(points), wanted)
    transfer = cross_spectra.transfer(responses, choice.leading)
    measurement = _assemble_with_choice(transfer, points, channels, choice)

    # Keep the usable channels' responses too. They are aligned in time, so that no delays remain.
    is_usable = np.isin(channels, measurement.channels)
    values = aligned(responses)[is_usable]
    delays = np.zeros(len(values))
    return replace(measurement, _responses=Responses(values, responses.rate, delays))


def _has_stated_tone(recording: Statistics) -> bool:
    """Return whether the user asked for one frequency of a recording."""
    return recording.choice.stated and recording.choice.leads_with_tone


def _is_lasting_tone(recording: Statistics) -> bool:
    """Return whether a stated tone keeps its level and its phase through several blocks."""
    if not _has_stated_tone(recording):
        return False
    try:
        (spectra,) = recording.spectra(recording.choice.leading)
    except InputError:  # The sound is too short for a tone, as an impulse response may well be.
        return False
    return not spectra.is_csm and (spectra.snapshots or 0) >= _LASTING_BLOCKS


def _all_samples(source: SampleSource) -> np.ndarray:
    """Return all of a sample source's samples in Pa, (M, samples)."""
    blocks = finite_blocks(source.blocks("reading"))
    return np.hstack(list(blocks))


def _as_responses(recording: Statistics) -> Responses | None:
    """Return a recording's samples if they are impulse responses that fit in memory, or None."""
    # Only a short sound that may die away is read again. Samples in memory cost nothing to read.
    # ``sounding`` is the recording without its quiet ends.
    sounding = recording.sounding
    is_in_memory = isinstance(sounding.origin, np.ndarray)
    is_worth_reading = is_in_memory or recording.choice.changes or _has_stated_tone(recording)
    is_too_long = sounding.seconds > _LONGEST_RESPONSE_S
    if is_too_long or not is_worth_reading or _is_lasting_tone(recording):
        return None

    # Keep the quiet start, since it is part of the delay, and cut off a long quiet end.
    source = recording.source
    sound_start = round((sounding.offset - source.offset) * source.rate)
    latest_end = sound_start + round(_LONGEST_RESPONSE_S * source.rate)
    source = source.part(range(min(latest_end, source.frames)))
    channel_count = len(source.columns)
    if _SAMPLE_BYTES * source.frames * channel_count > limits.ARRAY_BYTES:
        return None

    # A few channels decide, before all of them are read.
    stride = channel_count // _PROBED_CHANNELS + 1
    probed = source.with_channels(np.arange(0, channel_count, stride))
    if not are_responses(_all_samples(probed)[:, recording.first_sound :], source.rate):
        return None
    return Responses(_all_samples(source), source.rate, np.zeros(channel_count))


def measure_signals(
    source: SampleSource, opened: Signals | None, points: np.ndarray, wanted: float | Band | None
) -> Measurement:
    """Return the measurement of time signals, which may turn out to be impulse responses.

    Args:
        source: The samples of M channels.
        opened: The signals of the source's files if those are still open, and otherwise None.
        points: The microphones' checked positions in m, (M, 3).
        wanted: The frequency or the band in Hz that the user stated, or None to choose one.
    """
    recording = gather(source, source.blocks("reading", opened), array_of(points), wanted)
    channels = recording.channels
    notes = [f"read {source.seconds:.4g} s of {len(points)} channels at {source.rate:g} Hz"]

    responses = _as_responses(recording)
    if responses:
        measurement = measure_responses(responses, points, channels, wanted)
        return replace(measurement, notes=(*notes, *measurement.notes), _recording=recording)

    # Quiet ends are not analysed, which raises the mean levels.
    sounding = recording.sounding
    if sounding.frames < _NEARLY_WHOLE * source.frames:
        end_s = sounding.time_of(sounding.frames)
        notes.append(
            f"the sound lasts from {sounding.offset:.2f} to {end_s:.2f}"
            " s, and levels are means over that time"
        )

    # In non-stationary sound, clipped peaks leave the phases of the other frames alone. A clipped
    # channel is then kept, with a warning.
    choice = recording.choice
    faults = recording.faults
    clipped = [index for index, cause in faults.items() if cause == CLIPPED]
    if choice.nonstationary and clipped:
        names = name_channels(channels[sorted(clipped)])
        warning = f"{names}: clipped, so levels are too low; record with less gain"
        choice = replace(choice, warnings=(*choice.warnings, warning))
        faults = {index: cause for index, cause in faults.items() if cause != CLIPPED}

    (spectra,) = recording.spectra(choice.leading)
    measurement = _assemble_with_choice(replace(spectra, faults=faults), points, channels, choice)
    return replace(measurement, notes=(*notes, *measurement.notes), _recording=recording)


def parts_of(measurement: Measurement, *wanted: Wanted) -> list[Measurement]:
    """Return a measurement of the same time signals for each of some other tones or bands.

    Args:
        measurement: A measurement of time signals. The parts have the same channels.
        *wanted: The frequencies or the bands, in Hz.
    """
    recording = measurement._recording
    assert recording is not None
    rows = recording.rows(measurement.channels)
    parts = []
    for tone_or_band, spectra in zip(wanted, recording.spectra(*wanted), strict=True):
        # A steady tone comes as one snapshot with its phase, and all else as cross-spectra.
        if spectra.is_csm:
            data, _ = factor_csm(spectra.values[:, rows][..., rows])
            snapshots = spectra.snapshots or 1
        else:
            data = spectra.values[..., rows]
            snapshots = 1
        assert spectra.frequencies is not None
        part = replace(
            measurement,
            frequencies=spectra.frequencies,
            data=data,
            has_phase=not spectra.is_csm,
            snapshots=snapshots,
            _part=tone_or_band,
        )
        parts.append(part)
    return parts


def _checked_spectra(spectra: Any, is_csm: bool) -> np.ndarray:
    """Return the user's spectra as complex snapshots (F, T, M), or as matrices (F, M, M)."""
    values = checked_array(spectra, "the data", complex)
    if values.ndim == 2:
        values = values[None]
    if values.ndim != 3 or not values.size or (is_csm and values.shape[1] != values.shape[2]):
        rows = "microphones" if is_csm else "snapshots"
        raise InputError(f"the data have shape {np.shape(spectra)}; give ({rows}, microphones)")
    return values


def _checked_frequencies(frequency: Any, bin_count: int) -> np.ndarray:
    """Return the user's frequency or frequencies in Hz, with one for each bin, (F,)."""
    given = np.ravel(np.asarray(frequency, object))
    if len(given) != bin_count or len(given) > limits.BINS:
        raise InputError(
            f"there are {len(given)} frequencies for {bin_count} bin(s) of data; "
            f"give one frequency a bin, and at most {limits.BINS}"
        )
    return np.array([checked_positive(value, "the frequency", "Hz") for value in given])


def _fault_warnings(faults: dict[int, str], channels: np.ndarray) -> list[str]:
    """Return a warning for each cause among the faults, which names the channels that have it."""
    warnings = []
    for cause in sorted(set(faults.values())):
        indices = sorted(index for index in faults if faults[index] == cause)
        warnings.append(f"left out {name_channels(channels[indices])}: {cause}")
    return warnings


def _snapshots_behind(rank: int, channel_count: int, has_diagonal: bool) -> int:
    """Return how many snapshots a cross-spectral matrix is taken to average, from its rank."""
    # Each snapshot adds one to the rank, until that is full.
    if rank < channel_count and has_diagonal:
        return rank
    return max(rank, _ASSUMED_SNAPSHOTS)


def assemble(
    spectra: Any,
    points: np.ndarray,
    frequency: Any,
    is_csm: bool = False,
    channels: np.ndarray | None = None,
    faults: dict[int, str] | None = None,
    snapshots: float | None = None,
) -> Measurement:
    """Check some spectra, leave out their unusable channels, and return their measurement.

    Args:
        spectra: Snapshots in Pa, (F, T, M), or cross-spectral matrices in Pa², (F, M, M). The first
            axis may be left out for one bin.
        points: The microphones' checked positions in m, (M, 3).
        frequency: The frequency in Hz, or the frequencies of the bins, (F,).
        is_csm: Whether the spectra are cross-spectral matrices.
        channels: The microphones' channels, counted from 1, (M,). By default they are in order.
        faults: What is wrong with each channel that is known to be bad, by its index.
        snapshots: How many snapshots a matrix averages, if that is known.
    """
    values = _checked_spectra(spectra, is_csm)
    check_channel_count(values.shape[2], len(points))
    frequencies = _checked_frequencies(frequency, len(values))
    if channels is None:
        channels = np.arange(1, len(points) + 1)

    # Leave out the faulty channels, provided that two remain, and at least half of all.
    all_faults = faults_of(values, is_csm, faults or {})
    warnings = _fault_warnings(all_faults, channels)
    usable_count = len(points) - len(all_faults)
    if usable_count < max(2, len(points) / 2):
        raise InputError(
            f"too few channels are usable ({'; '.join(warnings)}); check the recording, "
            "or name the bad channels with --exclude"
        )
    if all_faults:
        usable = [index for index in range(len(points)) if index not in all_faults]
        values = values[:, usable][..., usable] if is_csm else values[..., usable]
        points = as_microphones(points[usable])
        channels = channels[usable]

    # Factor each bin into columns, so that every method sees one form of data.
    if is_csm:
        data, has_diagonal = factor_csm(values)
    else:
        data = factor_snapshots(values)
        has_diagonal = True
    if not data.any():
        raise InputError("the usable channels are all zero; check the recording")

    has_phase = not is_csm and values.shape[:2] == (1, 1)
    warnings += twin_warnings(points, channels)
    if not is_csm:
        snapshots = values.shape[1]
    elif snapshots is None:
        snapshots = _snapshots_behind(data.shape[1], len(points), has_diagonal)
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
