"""Files in, Measurement out."""

import os
from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from sfd_keras.acoustics.arrays import as_microphones
from sfd_keras.common.errors import InputError, numeric, positive
from sfd_keras.dsp.blocks import Excerpt
from sfd_keras.dsp.spectra import Band
from sfd_keras.io.raw import Hints, Raw, Responses, Signals, Spectra
from sfd_keras.io.readers import read_raw
from sfd_keras.io.source import Files
from sfd_keras.io.tables.calibration import read_calibration
from sfd_keras.io.tables.geometry import in_metres, read_with_notes
from sfd_keras.io.wiring import Wiring
from sfd_keras.pipeline.measure import measure
from sfd_keras.pipeline.measurement import Measurement, check_channel_count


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
) -> Measurement:
    """Read a recording for ``decompose``. docs/recordings.md describes the formats.

    Args:
        paths: One file, or an audio file for each channel.
        microphones: A geometry file, or (M, 3) positions. By default the recording's own.
        frequency: One frequency in Hz. With neither this nor ``band``, the sound is taken for a
            tone, for steady noise, or for sound that comes and goes, and ``notes`` says which.
        band: (low, high) in Hz.
        sample_rate: In Hz, for time data whose file does not state it.
        time: (start, stop) in seconds.
        channels: The channels that the geometry lists, in its order, counted from 1.
        exclude: Channels to leave out, counted from 1.
        calibration: A calibration file, or a factor for each channel in Pa per recorded unit.
        sensitivity: Recorded units per Pa, for all channels.
        mic_unit: The geometry's unit: "m", "cm", "mm" or "in".
        variable: The data's name, where a file holds several candidates.
        mic_variable: The geometry's name, likewise.
        take: Which measurement of a SOFA file, counted from 1.
        conjugate: Whether the spectra were made with time going as exp(-jωt).
        progress: Whether a long read shows a bar on stderr.

    Raises:
        InputError: If a file or an option cannot be used.
    """
    wanted, window = _wanted(frequency, band), _interval(time, "--time", "seconds")
    factors = _factors(calibration, sensitivity)
    points, converted = _given_geometry(microphones, mic_unit, mic_variable)
    listed = [Path(paths)] if isinstance(paths, str | os.PathLike) else list(map(Path, paths))
    count = None if points is None else len(points)
    hints = Hints(count, variable, mic_variable, take, windowed=window is not None)
    # Non-finite numbers in a file are found and named when the measurement is assembled.
    with ExitStack() as stack, np.errstate(all="ignore"):
        raw = read_raw(listed, hints, stack)
        wiring = Wiring.create(raw.content.channels, channels, exclude)
        if points is None and raw.geometry is None:
            raise InputError(f"{listed[0]} holds no geometry; give the positions with --mics")
        if points is None:
            points = in_metres(raw.geometry, raw.geometry_unit, mic_unit, listed[0])
        points = wiring.microphones(points, follows_file=microphones is None)
        gains = np.ones(len(points)) if factors is None else wiring.factors(factors)
        content = _kept(raw.content, wiring.kept, sample_rate, window, progress)
        measurement = measure(
            content, Files.now(listed, hints), points, wiring.kept, gains, wanted, conjugate
        )
    return replace(
        measurement,
        calibrated=raw.calibrated or factors is not None,
        speed_of_sound=raw.speed_of_sound,
        notes=(
            *raw.notes,
            *converted,
            *_scale_notes(raw, None if factors is None else gains),
            *measurement.notes,
        ),
        warnings=(*raw.warnings, *measurement.warnings),
    )


def from_signals(
    signals: Any, microphones: Any, rate: Any, frequency: Any, band: Any
) -> Measurement:
    """See ``Measurement.from_signals``."""
    points, samples = as_microphones(microphones), numeric(signals, "the signals")
    if samples.ndim != 2 or not samples.size:
        raise InputError(f"the signals have shape {samples.shape}; give (samples, microphones)")
    samples = samples.T if len(samples) == len(points) != samples.shape[1] else samples
    check_channel_count(samples.shape[1], len(points))
    columns = np.arange(len(points))
    content = _kept(Signals.of_array(samples), columns, rate, None, False)
    with np.errstate(all="ignore"):
        return measure(
            content, samples, points, columns, np.ones(len(points)), _wanted(frequency, band)
        )


def _interval(value: Any, option: str, unit: str) -> Band | None:
    if value is None:
        return None
    ends = numeric(value, option)
    if ends.shape != (2,) or not 0 <= ends[0] < ends[1]:
        raise InputError(f"{option} is {value}; give two rising values from 0 up, in {unit}")
    return float(ends[0]), float(ends[1])


def _wanted(frequency: float | None, edges: Any) -> float | Band | None:
    if frequency is None:
        return _interval(edges, "--band", "Hz")
    if edges is not None:
        raise InputError("--freq and --band exclude each other; give one")
    return positive(frequency, "the frequency (--freq)", "Hz")


def _factors(calibration: Any, sensitivity: float | None) -> np.ndarray | None:
    if sensitivity is None:
        return None if calibration is None else read_calibration(calibration)
    if calibration is not None:
        raise InputError("--calibration and --sensitivity exclude each other; give one")
    return read_calibration(1 / positive(sensitivity, "the sensitivity", "recorded units per Pa"))


def _scale_notes(raw: Raw, gains: np.ndarray | None) -> list[str]:
    if gains is not None:
        return [f"calibrated by factors from {gains.min():.4g} to {gains.max():.4g} Pa per unit"]
    assumed = "the file states no unit, so pascals were assumed; --sensitivity gives another"
    return [assumed] * (not raw.states_unit)


def _given_geometry(
    microphones: Any, unit: str | None, variable: str | None
) -> tuple[np.ndarray | None, tuple[str, ...]]:
    if isinstance(microphones, str | os.PathLike):
        return read_with_notes(Path(microphones), unit, variable)
    return None if microphones is None else in_metres(microphones, "m", unit, "the geometry"), ()


def _kept(
    content: Signals | Responses | Spectra,
    columns: np.ndarray,
    rate: float | None,
    window: Band | None,
    progress: bool,
) -> Excerpt | Responses | Spectra:
    """The content, cut to the channels and the time that are wanted."""
    if isinstance(content, Spectra):
        if window is not None:
            raise InputError("the file holds spectra, which have no time axis; drop --time")
        values = content.values[..., columns]
        return replace(content, values=values[:, columns] if content.is_csm else values)
    rate = content.rate if rate is None else rate
    if rate is None:
        raise InputError("the file does not state its sample rate; give --sample-rate")
    rate = positive(rate, "the sample rate (--sample-rate)", "Hz")
    start, stop = (0.0, np.inf) if window is None else (window[0] * rate, window[1] * rate)
    if isinstance(content, Responses):
        delays = content.delays[columns]
        at = np.arange(content.values.shape[1]) + delays[:, None]
        inside = window is None or (at >= start) & (at < stop)
        return Responses(np.where(inside, content.values[columns], 0), rate, delays)
    if start + 1 > content.frames:
        raise InputError(
            f"the recording ends at {content.frames / rate:.4g} s; start --time earlier"
        )
    frames = round(min(stop, content.frames)) - round(start)
    return Excerpt(content, columns, round(start), frames, rate, progress)
