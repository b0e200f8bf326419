"""Reading files into a ``Measurement``.

The *layout* is what is known of the microphones: their positions, their channels, and any gains and
delays from a calibration of the array. The *wiring* says which of the file's channels are used. The
*correction* brings those channels to pascals, and undoes the layout's gains and delays. A *board*
is a known commercial array.

In shapes, M counts the microphones that are used, N all that the geometry lists, and F bins.
"""

import os
from collections.abc import Iterable
from contextlib import ExitStack, suppress
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from sfd_keras.common.errors import InputError
from sfd_keras.common.threads import one_blas_thread
from sfd_keras.dsp.onsets import Band
from sfd_keras.io import b_format
from sfd_keras.io.correction import Correction, filtered
from sfd_keras.io.layout import Layout, layout_of
from sfd_keras.io.raw import RawRecording, ReadingHints, Responses, Signals, Spectra
from sfd_keras.io.readers import read_raw
from sfd_keras.io.rotation import ChannelShiftFinder
from sfd_keras.io.source import BLOCK_VALUES, RecordingFiles, SampleSource
from sfd_keras.io.tables.geometry import geometry_in_metres
from sfd_keras.io.tables.units import ASSUMED_PASCALS
from sfd_keras.io.wiring import Wiring
from sfd_keras.pipeline.calibrator import USUAL_LEVEL_DB, read_calibrator
from sfd_keras.pipeline.measurement import (
    Measurement,
    Origin,
    checked_interval,
    checked_rate,
    checked_tone_or_band,
    measure_responses,
    measure_signals,
    measure_spectra,
)
from sfd_keras.pipeline.pascals import Pascals, Scale


@one_blas_thread()
def read_recording(
    paths: str | Path | Iterable[str | Path],
    microphones: Any = None,
    *,
    frequency: float | None = None,
    band: tuple[float, float] | None = None,
    sample_rate: float | None = None,
    time: tuple[float, float] | None = None,
    channels: Iterable[int] | None = None,
    exclude: Iterable[int] = (),
    calibration: Any = None,
    sensitivity: float | None = None,
    mic_unit: str | None = None,
    variable: str | None = None,
    mic_variable: str | None = None,
    take: int | None = None,
    conjugate: bool = False,
    progress: bool = False,
    calibrator: str | Path | Iterable[str | Path] | None = None,
    calibrator_level: float = USUAL_LEVEL_DB,
) -> Measurement:
    """Read time signals, impulse responses or spectra from files.

    The arguments are the reading options of ``sfd decompose``. docs/reference/inputs.md describes
    the formats. Of ``calibration``, ``sensitivity`` and ``calibrator``, at most one may be given.

    In a file of arrays, the axes are identified by the numbers of microphones and frequencies. At
    one frequency, a variable ``k`` that is no whole number is taken for the wavenumber, which gives
    the speed of sound. A SOFA file's ``RoomTemperature`` sets the speed of sound, and receivers
    that are spherical harmonics are taken as ACN and N3D. A MIRO set of head-related responses is
    not an array, and is refused. The order of a B-format recording follows from its number of
    channels.

    Args:
        paths: One file, or an audio file for each channel.
        microphones: The positions of the M microphones in m, (M, 3), or a geometry file, or the
            name of a commercial array that ``sfd arrays`` lists. By default the recording's own
            geometry is used. A file takes precedence over an array of the same name. Latitudes and
            longitudes become metres east (x), north (y) and up (z) from the first microphone.
        frequency: One frequency in Hz to analyse. With neither this nor ``band``, time signals are
            taken for a tone, for steady noise, or for non-stationary sound, and ``notes`` says
            which. Of stored spectra, the strongest bin is then taken. A recording of one tone gets
            the same answer as if its frequency were given, with its phase. A frequency is analysed
            in frames of 0.17 s, or of 16 periods if that is longer, and a tone keeps its level
            wherever it lies between bins. Of impulse responses, the data are their transfer
            functions at that frequency.
        band: The band to analyse, as (low, high) in Hz. It excludes ``frequency``.
        sample_rate: The sample rate in Hz, for time data whose file does not state it. It overrides
            the rate of a file that does.
        time: The part of the recording to read, as (start, stop) in seconds.
        channels: The recording's channel for each microphone of the geometry, counted from 1. So it
            can both select and reorder the channels.
        exclude: The channels to leave out, counted from 1.
        calibration: A calibration file, or a factor for each channel in Pa per recorded unit. A
            factor may be complex. In a file, a sensitivity's phase is the microphone's own and is
            undone, while a factor's phase is applied as it stands. The column of phases may also be
            headed ``angle`` or ``phi``. A channel that is excluded may have a factor of 0.
        sensitivity: The sensitivity of all channels, in recorded units per Pa.
        mic_unit: The geometry's unit, which is "m", "cm", "mm" or "in". It overrides a file's own.
        variable: The name of the data, in a file that holds several candidates.
        mic_variable: The name of the geometry, in a file that holds several candidates.
        take: Which measurement of a SOFA file to read, counted from 1.
        conjugate: Whether the spectra were made with time going as exp(-jωt). They are then
            conjugated, since time goes as exp(+jωt) here.
        progress: Whether a long read shows a progress bar on stderr.
        calibrator: One or more recordings of a calibrator on each microphone in turn, which give
            each channel's sensitivity. Either each file has all the channels, or each channel has
            a mono file.
        calibrator_level: The calibrator's level in dB re 20 µPa.

    Returns:
        A ``Measurement``, which ``decompose`` takes. ``track`` takes one of time signals.

    Raises:
        InputError: If a file or an option cannot be used. The message names the cause and the
            remedy.
    """
    # Check the options, and read the calibration and the geometry.
    wanted = checked_tone_or_band(frequency, band)
    window = checked_interval(time, "--time", "seconds")
    calibrator_tones = read_calibrator(calibrator, calibrator_level, sample_rate)
    pascals = Pascals.of(calibration, sensitivity, calibrator_tones)
    layout = layout_of(microphones, mic_unit, mic_variable)
    files = [Path(paths)] if isinstance(paths, str | os.PathLike) else list(map(Path, paths))
    microphone_count = None if layout.points is None else len(layout.points)
    hints = ReadingHints(
        microphone_count, variable, mic_variable, take, has_time_window=window is not None
    )

    # Non-finite numbers in a file are found and named when the measurement is assembled.
    with ExitStack() as stack, np.errstate(all="ignore"):
        raw = read_raw(files, hints, stack)
        content = raw.content

        # Settle which of the file's channels belongs to which microphone.
        layout, format_warnings = _as_the_file_says(layout, raw, files[0], microphones is None)
        shift = _channel_shift(content, layout, channels)
        layout = layout.wired(content.channels, channels, shift)
        wiring = Wiring.create(content.channels, layout.channels, exclude)
        has_file_geometry = layout.points is None
        all_points = _geometry(layout, raw, mic_unit, files[0])
        points = wiring.microphones(all_points, follows_file=has_file_geometry)
        channel_numbers = wiring.kept + 1

        # Work out what brings those channels to pascals.
        scale = pascals.scale(wiring) if pascals else _unit_scale(raw, len(points))
        rows = wiring.rows(len(all_points), follows_file=has_file_geometry)
        layout_gains = np.broadcast_to(layout.gains, len(all_points))[rows]
        delays = np.broadcast_to(layout.delays, len(all_points))[rows]
        if pascals and pascals.is_measured:
            # A calibrator has measured the gains anew, so only the layout's phases remain.
            layout_gains = layout_gains / np.abs(layout_gains)
        correction = Correction(scale.factors * layout_gains, delays)

        # Each kind of content becomes a measurement in its own way.
        if isinstance(content, Spectra):
            factors = _spectral_factors(content, correction, frequency, conjugate)
            spectra = _corrected_spectra(content, wiring.kept, factors, window)
            measurement = measure_spectra(spectra, points, channel_numbers, wanted)
        elif isinstance(content, Responses):
            rate = checked_rate(content.rate if sample_rate is None else sample_rate)
            at_rate = replace(content, rate=rate)
            responses = _corrected_responses(at_rate, wiring.kept, correction, window)
            measurement = measure_responses(responses, points, channel_numbers, wanted)
        else:
            rate = checked_rate(content.rate if sample_rate is None else sample_rate)
            start, frames = _wanted_samples(content.frames, rate, window)
            source = SampleSource(
                RecordingFiles.as_they_are(files, hints),
                columns=wiring.kept,
                gains=correction.scale,
                start=start,
                frames=frames,
                rate=rate,
                offset=start / rate,
                progress=progress,
                full_scale=content.full_scale,
                taps=correction.taps(rate),
            )
            measurement = measure_signals(source, content, points, wanted)

    if layout.name in b_format.B_FORMATS:
        format_warnings += _b_format_warnings(layout, measurement)

    # The format's other channel orders remain candidates only if no order was stated, and the
    # geometry has a microphone for each of the file's channels.
    is_in_file_order = layout.channels is None and len(all_points) == content.channels
    other_orders = raw.other_channel_orders if is_in_file_order else ()
    return replace(
        measurement,
        data=measurement.data.conj() if conjugate else measurement.data,
        calibrated=raw.calibrated or pascals is not None,
        speed_of_sound=layout.speed_of_sound or raw.speed_of_sound,
        notes=(*raw.notes, *layout.notes, *scale.notes, *measurement.notes),
        warnings=(*format_warnings, *raw.warnings, *scale.warnings, *measurement.warnings),
        _propagation=raw.body if has_file_geometry else layout.propagation,
        _paths=tuple(path.absolute() for path in files),
        _origin=_origin_of(files[0], microphones, pascals),
        _orders=_positions_by_order(other_orders, all_points, measurement.channels),
    )


def _as_the_file_says(
    layout: Layout, raw: RawRecording, path: Path, is_unstated: bool
) -> tuple[Layout, list[str]]:
    """Return the layout to use for a file that may name an Ambisonic format, and any warnings.

    Args:
        layout: The layout that the user gave.
        raw: The file's content, and what it says of the set-up.
        path: The file, for the warnings.
        is_unstated: Whether the user gave no microphones at all.
    """
    if raw.b_format is None or layout.name == raw.b_format:
        return layout, []
    says = f"{path.name} says that it holds {raw.b_format}"
    file_layout = Layout(None, (says,), name=raw.b_format)
    if is_unstated:
        return file_layout, []
    if layout.name not in b_format.B_FORMATS:
        return layout, [f"{says}, so the directions are likely wrong; drop --mics"]

    # An audio file's header wins over the format that the user named.
    if isinstance(raw.content, Signals):
        warning = f"{says}, so it was read as that, and not as {layout.name}; drop --mics"
        return file_layout, [warning]

    # SOFA does not say how its harmonics are scaled, so there the user's name wins.
    return layout, []


def _channel_shift(
    content: Signals | Responses | Spectra, layout: Layout, channels: Iterable[int] | None
) -> int:
    """Return the cyclic shift that a board's driver has applied to the recording's channels."""
    if not (isinstance(content, Signals) and layout.may_be_shifted(content.channels, channels)):
        return 0
    rotation = ChannelShiftFinder(content.channels)
    for start in range(0, content.frames, BLOCK_VALUES):
        stop = min(start + BLOCK_VALUES, content.frames)
        rotation.add(content.read(start, stop))
    return rotation.shift


def _geometry(layout: Layout, raw: RawRecording, mic_unit: str | None, path: Path) -> np.ndarray:
    """Return all the microphones' positions in m, (N, 3), from the layout or else the recording."""
    if layout.points is not None:
        return layout.points
    if raw.geometry is None:
        raise InputError(f"{path} holds no geometry; give the positions with --mics")
    return geometry_in_metres(raw.geometry, raw.geometry_unit, mic_unit, path)


def _unit_scale(raw: RawRecording, channel_count: int) -> Scale:
    """Return the scale that leaves a file's values as they are."""
    notes = [] if raw.states_unit else [ASSUMED_PASCALS]
    return Scale(np.ones(channel_count), notes, warnings=[])


def _spectral_factors(
    content: Spectra, correction: Correction, frequency: float | None, conjugate: bool
) -> np.ndarray:
    """Return the correction's complex factors at the bins of stored spectra, (F, M)."""
    # A file that states no frequency is at the user's. If that is missing too, it is refused later.
    frequencies = (frequency or 0) if content.frequencies is None else content.frequencies
    factors = correction.at(np.ravel(frequencies))

    # Spectra that are yet to be conjugated need the conjugate correction.
    return factors.conj() if conjugate else factors


def _corrected_spectra(
    content: Spectra, columns: np.ndarray, factors: np.ndarray, window: Band | None
) -> Spectra:
    """Return the spectra of the channels with those (M,) indices, times (F, M) factors."""
    if window is not None:
        raise InputError("the file holds spectra, which have no time axis; drop --time")
    values = content.values[..., columns]
    if content.is_csm:
        # A matrix has the channels along its rows too.
        corrected = values[:, columns] * factors[..., None] * factors.conj()[:, None]
        return replace(content, values=corrected)
    return replace(content, values=values * factors[:, None])


def _corrected_responses(
    content: Responses, columns: np.ndarray, correction: Correction, window: Band | None
) -> Responses:
    """Return the corrected responses of the channels with those (M,) indices.

    They are zero outside the ``window``, which is in seconds.
    """
    values = content.values[columns] * correction.scale[:, None]
    taps = correction.taps(content.rate)
    if taps is not None:
        # The filters use up half of their length at each end.
        margin = taps.shape[1] // 2
        values = filtered(np.pad(values, ((0, 0), (margin, margin))), taps)

    delays = content.delays[columns]
    times = (np.arange(content.values.shape[1]) + delays[:, None]) / content.rate
    start_s, stop_s = window or (-np.inf, np.inf)
    values = np.where((times >= start_s) & (times < stop_s), values, 0)
    return Responses(values, content.rate, delays)


def _wanted_samples(frames: int, rate: float, window: Band | None) -> tuple[int, int]:
    """Return the first sample in a window of seconds, and how many of a recording's lie in it."""
    start_s, stop_s = window or (0.0, np.inf)
    start = start_s * rate
    stop = stop_s * rate
    if start + 1 > frames:
        raise InputError(f"the recording ends at {frames / rate:.4g} s; start --time earlier")
    return round(start), round(min(stop, frames)) - round(start)


def _b_format_warnings(layout: Layout, measurement: Measurement) -> list[str]:
    """Return warnings if the sound does not look like the B-format that it was read as."""
    recording = measurement._recording
    if recording:
        sound = recording.sound(measurement.channels)
        blocks = sound.blocks("checking the format")
        return layout.b_format_warnings(measurement.microphones, blocks, sound.rate)
    responses = measurement._responses
    if responses:
        return layout.b_format_warnings(measurement.microphones, [responses.values], responses.rate)
    return []


def _positions_by_order(
    orders: tuple[tuple[int, ...], ...], all_points: np.ndarray, channels: np.ndarray
) -> dict[str, np.ndarray]:
    """Return where the channels' microphones would be, (M, 3), under each of some channel orders.

    Args:
        orders: Permutations, each of which gives the number of every channel's microphone, counted
            from 1. The keys that are returned are these permutations, written out with commas.
        all_points: The positions of all the microphones in m, (N, 3).
        channels: The channels that are used, counted from 1, (M,).
    """
    positions = {}
    for order in orders:
        microphone_numbers = np.array(order)[channels - 1]
        positions[", ".join(map(str, order))] = all_points[microphone_numbers - 1]
    return positions


def _origin_of(path: Path, microphones: Any, pascals: Pascals | None) -> Origin:
    """Return what a report says of a recording whose first file is at that path."""
    saved = None
    with suppress(OSError, ValueError, OverflowError):
        saved = datetime.fromtimestamp(path.stat().st_mtime)
    array = Path(microphones).name if isinstance(microphones, str | os.PathLike) else None
    return Origin(saved, array, pascals.name if pascals else None)
