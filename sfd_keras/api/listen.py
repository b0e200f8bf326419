"""``sfd.separate`` and ``sfd.render``."""

import contextlib
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from sfd_keras.api.settings import listed
from sfd_keras.audio.render import Ears
from sfd_keras.audio.streams import Streams, is_reverberant
from sfd_keras.common import files, limits
from sfd_keras.common.errors import InputError, numeric, whole
from sfd_keras.common.wav import wav_writer
from sfd_keras.io.hrtf import read_head
from sfd_keras.output.reports import Report
from sfd_keras.pipeline.decompose import decompose
from sfd_keras.pipeline.measurement import Measurement
from sfd_keras.pipeline.request import as_measurement
from sfd_keras.pipeline.result import Decomposition

SUMMARY = "sources.json"


def _found(measurement: Measurement, search: dict[str, Any]) -> Decomposition:
    if measurement._sound is None:
        raise InputError("the data are spectra or impulse responses; give the recording itself")
    result = decompose(measurement, **search)
    if not result.positions.size:
        raise InputError(
            "no source was found, so there is nothing to hear; see why with sfd decompose, or "
            "give --sources"
        )
    return result


def _with_warnings(result: Decomposition, peak: float, warnings: list[str]) -> Decomposition:
    if peak > 1:
        warnings.append(
            f"the sound peaks at {peak:.3g}, which the float WAV holds but a player clips; lower "
            f"it by {np.ceil(20 * np.log10(peak)):.0f} dB to listen"
        )
    return replace(result, warnings=[*result.warnings, *warnings])


def source_paths(folder: Path, count: int) -> list[Path]:
    """Where ``separate`` writes so many sources."""
    return [folder / f"source{number}.wav" for number in range(1, count + 1)]


def _earlier(folder: Path) -> list[Path]:
    names = re.compile(rf"source\d+\.wav|{re.escape(SUMMARY)}")
    return sorted(path for path in folder.glob("source*") if names.fullmatch(path.name))


def _write_sources(result: Decomposition, folder: Path) -> Decomposition:
    streams, paths, peak = Streams.of(result), source_paths(folder, len(result.positions)), 0.0
    sound, warnings = streams.sound, []
    if stale := [path.name for path in _earlier(folder) if path not in (*paths, folder / SUMMARY)]:
        warnings.append(f"{', '.join(stale)} in {folder} come from an earlier run; remove them")
    if result.channels[0] != 1:
        warnings.append(f"the sources are as heard at channel {result.channels[0]}")
    if is_reverberant(result) and not streams.in_room:
        warnings.append("steady sources are told apart by position alone, so their echoes mix")
    with contextlib.ExitStack() as drafts:
        summary, *names = (
            drafts.enter_context(files.atomic(p)) for p in (folder / SUMMARY, *paths)
        )
        with contextlib.ExitStack() as open_files:
            writers = [
                open_files.enter_context(wav_writer(name, sound.rate, 1, sound.frames))
                for name in names
            ]
            for block in streams.blocks():
                peak = max(peak, np.abs(block).max(initial=0))
                for write, samples in zip(writers, block, strict=True):
                    write(samples)
        result = _with_warnings(result, peak, warnings)
        document = Report(
            result, tuple(path.name for path in sound.paths), result._measurement.notes
        ).document()
        for source, path in zip(document["sources"], paths, strict=True):
            source["file"] = path.name
        summary.write_text(files.to_json(document), "utf-8")
    return result


def separate(
    recording: Any,
    out: str | Path,
    microphones: Any = None,
    *,
    force: bool = False,
    **search: Any,
) -> Decomposition:
    """Write each source as its own WAV file, as the first microphone heard it. Returns the sources.

    Args:
        recording: A ``Measurement`` of time signals, or the file or files to read one from.
        out: The folder for ``source1.wav``, ``source2.wav`` and so on, and ``sources.json``. They
            are float samples at the recording's rate, length and level: in Pa if it is calibrated.
        microphones: With files: a geometry file, or (M, 3) positions in m.
        force: Whether to replace files that exist.
        search: ``sources``, ``region``, ``speed_of_sound`` and ``propagation``, as for
            ``decompose``.
    """
    folder, measurement = Path(out), as_measurement(recording, microphones)
    for path in _earlier(folder):
        files.check_writable(
            path, force, inputs=measurement._sound.paths if measurement._sound else ()
        )
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file; give a folder for the sources")
    result, is_new = _found(measurement, search), not folder.exists()
    files.make_folder(folder)
    try:
        return _write_sources(result, folder)
    finally:
        if is_new and not any(folder.iterdir()):
            folder.rmdir()


def render(
    recording: Any,
    out: str | Path,
    microphones: Any = None,
    *,
    at: Any,
    hrtf: str | Path | None = None,
    facing: float = 0.0,
    mute: int | Sequence[int] = (),
    force: bool = False,
    **search: Any,
) -> Decomposition:
    """Write what would have been heard of the sources at any point. Returns those sources.

    Its ``warnings`` say what the rendering leaves out.

    Args:
        recording, microphones, force, search: As for ``separate``.
        out: A WAV file, written at the recording's rate and length, and in step with it.
        at: The point, (x, y, z) in m.
        hrtf: A SOFA file of head-related impulse responses. With it, the left and the right ear
            are written; without it, one microphone.
        facing: The azimuth that the head faces, in degrees.
        mute: The numbers, from 1, of the sources to leave out.
    """
    path, point, turn = Path(out), numeric(at, "the point"), numeric(facing, "the facing")
    if point.shape != (3,) or turn.shape or not np.isfinite([*point, turn]).all():
        raise InputError("the point or the facing is malformed; give x, y and z in m, and degrees")
    if turn and hrtf is None:
        raise InputError("only a head faces anywhere; give --hrtf, or drop --facing")
    muted = [whole(number, "a muted source", 1, limits.SOURCES) for number in listed(mute)]
    ears = Ears(point, None if hrtf is None else read_head(Path(hrtf)), float(turn))
    measurement = as_measurement(recording, microphones)
    files.check_writable(
        path, force, (".wav",), measurement._sound.paths if measurement._sound else ()
    )
    result, peak = _found(measurement, search), 0.0
    count = len(result.positions)
    observed = ~np.isin(np.arange(1, count + 1), muted)
    if max(muted, default=0) > count or not observed.any():
        raise InputError(f"{count} source(s) were found; --mute some of them, counted from 1")
    warnings, streams = ears.check(result, observed), Streams.of(result)
    size = streams.sound.rate, 2 if ears.head else 1, streams.sound.frames
    with files.atomic(path) as draft, wav_writer(draft, *size) as write:
        for block in ears.blocks(streams, observed):
            peak = max(peak, np.abs(block).max(initial=0))
            write(block)
    return _with_warnings(result, peak, warnings)
