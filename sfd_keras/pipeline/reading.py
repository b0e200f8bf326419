"""Files in, Measurement out."""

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
from sfd_keras.io.raw import Hints, Raw, Responses, Signals, Spectra
from sfd_keras.io.readers import read_raw
from sfd_keras.io.rotation import Rotation
from sfd_keras.io.source import BLOCK_VALUES, Files, SampleSource
from sfd_keras.io.tables.geometry import in_metres
from sfd_keras.io.tables.units import ASSUMED_PASCALS
from sfd_keras.io.wiring import Wiring
from sfd_keras.pipeline import measurement as made
from sfd_keras.pipeline.calibrator import USUAL_LEVEL_DB, read_calibrator
from sfd_keras.pipeline.measurement import Measurement, Origin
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
    """Read a recording for ``decompose``. docs/recordings.md describes the formats.

    Args:
        paths: One file, or an audio file for each channel.
        microphones: A geometry file, (M, 3) positions, or a name that ``sfd arrays`` lists. By
            default the recording's own.
        frequency: One frequency in Hz. With neither this nor ``band``, the sound is taken for a
            tone, for steady noise, or for sound that comes and goes, and ``notes`` says which.
        band: (low, high) in Hz.
        sample_rate: In Hz, for time data whose file does not state it.
        time: (start, stop) in seconds.
        channels: The channels that the geometry lists, in its order, counted from 1.
        exclude: Channels to leave out, counted from 1.
        calibration: A calibration file, or a factor for each channel in Pa per recorded unit. A
            factor may be complex.
        sensitivity: Recorded units per Pa, for all channels.
        mic_unit: The geometry's unit: "m", "cm", "mm" or "in".
        variable: The data's name, where a file holds several candidates.
        mic_variable: The geometry's name, likewise.
        take: Which measurement of a SOFA file, counted from 1.
        conjugate: Whether the spectra were made with time going as exp(-jωt).
        progress: Whether a long read shows a bar on stderr.
        calibrator: Recordings of a calibrator on each microphone in turn, which give each
            channel's sensitivity. Each has all the channels, or each channel has a mono file.
        calibrator_level: The calibrator's level in dB re 20 µPa.

    Raises:
        InputError: If a file or an option cannot be used.
    """
    wanted, window = made.wanted_of(frequency, band), made.interval(time, "--time", "seconds")
    measured = read_calibrator(calibrator, calibrator_level, sample_rate)
    pascals = Pascals.of(calibration, sensitivity, measured)
    layout = layout_of(microphones, mic_unit, mic_variable)
    listed = [Path(paths)] if isinstance(paths, str | os.PathLike) else list(map(Path, paths))
    count = None if layout.points is None else len(layout.points)
    hints = Hints(count, variable, mic_variable, take, windowed=window is not None)
    # Non-finite numbers in a file are found and named when the measurement is assembled.
    with ExitStack() as stack, np.errstate(all="ignore"):
        raw = read_raw(listed, hints, stack)
        content, shift = raw.content, 0
        layout, mixed_up = _as_the_file_says(layout, raw, listed[0], microphones is None)
        if isinstance(content, Signals) and layout.may_be_shifted(content.channels, channels):
            rotation = Rotation(content.channels)
            for first in range(0, content.frames, BLOCK_VALUES):
                rotation.add(content.read(first, min(first + BLOCK_VALUES, content.frames)))
            shift = rotation.shift
        layout = layout.wired(content.channels, channels, shift)
        wiring, points = Wiring.create(content.channels, layout.channels, exclude), layout.points
        is_files = points is None  # whether the geometry is the recording's own
        if points is None and raw.geometry is None:
            raise InputError(f"{listed[0]} holds no geometry; give the positions with --mics")
        if points is None:
            points = in_metres(raw.geometry, raw.geometry_unit, mic_unit, listed[0])
        everywhere, points = points, wiring.microphones(points, follows_file=is_files)
        unscaled = Scale(np.ones(len(points)), [] if raw.states_unit else [ASSUMED_PASCALS], [])
        gains, scale_notes, scale_warnings = pascals.scale(wiring) if pascals else unscaled
        rows = wiring.rows(len(everywhere), follows_file=is_files)
        own_gains, delays = (
            np.broadcast_to(v, len(everywhere))[rows] for v in (layout.gains, layout.delays)
        )
        if pascals and pascals.is_measured:
            own_gains = own_gains / np.abs(own_gains)
        correction = Correction(gains * own_gains, delays)
        own = points, wiring.kept + 1, wanted
        if isinstance(content, Spectra):
            hertz = np.ravel(frequency or 0 if content.frequencies is None else content.frequencies)
            scale = correction.at(hertz).conj() if conjugate else correction.at(hertz)
            measurement = made.of_spectra(_spectra(content, wiring.kept, scale, window), *own)
        elif isinstance(content, Responses):
            rate = made.checked_rate(content.rate if sample_rate is None else sample_rate)
            kept = _responses(replace(content, rate=rate), wiring.kept, correction, window)
            measurement = made.of_responses(kept, *own)
        else:
            rate = made.checked_rate(content.rate if sample_rate is None else sample_rate)
            start, frames = _span(content.frames, rate, window)
            where = Files.now(listed, hints), wiring.kept, correction.scale, start, frames, rate
            source = SampleSource(
                *where, start / rate, progress, (), content.full_scale, correction.taps(rate)
            )
            measurement = made.of_signals(source, content, points, wanted)
    if layout.name in b_format.B_FORMATS:
        mixed_up += _b_format_doubts(layout, measurement)
    is_plain = layout.channels is None and len(everywhere) == content.channels
    return replace(
        measurement,
        data=measurement.data.conj() if conjugate else measurement.data,
        calibrated=raw.calibrated or pascals is not None,
        speed_of_sound=layout.speed_of_sound or raw.speed_of_sound,
        notes=(*raw.notes, *layout.notes, *scale_notes, *measurement.notes),
        warnings=(*mixed_up, *raw.warnings, *scale_warnings, *measurement.warnings),
        _propagation=raw.body if is_files else layout.propagation,
        _paths=tuple(path.absolute() for path in listed),
        _origin=_origin_of(listed[0], microphones, pascals),
        _orders={
            ", ".join(map(str, order)): everywhere[np.array(order)[measurement.channels - 1] - 1]
            for order in raw.orders * is_plain
        },
    )


def _as_the_file_says(
    layout: Layout, raw: Raw, path: Path, is_open: bool
) -> tuple[Layout, list[str]]:
    """The layout, and warnings. An audio header's Ambisonic format wins over another's name.

    SOFA does not say how its harmonics are scaled, so there the user's name wins.
    """
    if raw.b_format is None or layout.name == raw.b_format:
        return layout, []
    says = f"{path.name} says that it holds {raw.b_format}"
    stated = Layout(None, (says,), name=raw.b_format)
    if is_open:
        return stated, []
    if layout.name not in b_format.B_FORMATS:
        return layout, [f"{says}, so the directions are likely wrong; drop --mics"]
    if isinstance(raw.content, Signals):
        return stated, [f"{says}, so it was read as that, and not as {layout.name}; drop --mics"]
    return layout, []


def _b_format_doubts(layout: Layout, measurement: Measurement) -> list[str]:
    if recording := measurement._recording:
        sound = recording.sound(measurement.channels)
        return layout.doubts(
            measurement.microphones, sound.blocks("checking the format"), sound.rate
        )
    if responses := measurement._responses:
        return layout.doubts(measurement.microphones, [responses.values], responses.rate)
    return []


def _origin_of(path: Path, microphones: Any, pascals: Pascals | None) -> Origin:
    """Return what a report says of a recording whose first file is at that path."""
    saved = None
    with suppress(OSError, ValueError, OverflowError):
        saved = datetime.fromtimestamp(path.stat().st_mtime)
    array = Path(microphones).name if isinstance(microphones, str | os.PathLike) else None
    return Origin(saved, array, pascals.name if pascals else None)


def _spectra(
    content: Spectra, columns: np.ndarray, gains: np.ndarray, window: Band | None
) -> Spectra:
    if window is not None:
        raise InputError("the file holds spectra, which have no time axis; drop --time")
    values = content.values[..., columns]
    if content.is_csm:
        return replace(
            content, values=values[:, columns] * gains[..., None] * gains.conj()[:, None]
        )
    return replace(content, values=values * gains[:, None])


def _responses(
    content: Responses, columns: np.ndarray, correction: Correction, window: Band | None
) -> Responses:
    delays, (start, stop) = content.delays[columns], window or (-np.inf, np.inf)
    at = (np.arange(content.values.shape[1]) + delays[:, None]) / content.rate
    values = content.values[columns] * correction.scale[:, None]
    if (taps := correction.taps(content.rate)) is not None:
        values = filtered(np.pad(values, ((0, 0), (taps.shape[1] // 2,) * 2)), taps)
    values = np.where((at >= start) & (at < stop), values, 0)
    return Responses(values, content.rate, delays)


def _span(frames: int, rate: float, window: Band | None) -> tuple[int, int]:
    """The first sample that is wanted, and how many."""
    start, stop = (0.0, np.inf) if window is None else (window[0] * rate, window[1] * rate)
    if start + 1 > frames:
        raise InputError(f"the recording ends at {frames / rate:.4g} s; start --time earlier")
    return round(start), round(min(stop, frames)) - round(start)
