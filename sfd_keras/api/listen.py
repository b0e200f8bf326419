"""``sfd.separate`` and ``sfd.render``."""

import contextlib
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from sfd_keras.api.decompose import Decomposition, decompose, public
from sfd_keras.audio.field import rendered
from sfd_keras.audio.render import Ears
from sfd_keras.audio.streams import Streams, is_reverberant
from sfd_keras.common import claims, files, limits
from sfd_keras.common.errors import InputError, listed, numeric, whole
from sfd_keras.common.threads import one_blas_thread
from sfd_keras.common.wav import wav_writer
from sfd_keras.io.hrtf import read_head
from sfd_keras.io.tables.geometry import read_points
from sfd_keras.output.reports import Report
from sfd_keras.pipeline.measurement import Measurement
from sfd_keras.pipeline.methods import BROADBAND, NETWORK
from sfd_keras.pipeline.request import Request, as_measurement
from sfd_keras.pipeline.toward import as_directions, decompose_toward

SUMMARY = "sources.json"


def _check_has_sound(measurement: Measurement, responses_too: bool) -> tuple[Path, ...]:
    """Returns the files that it came from."""
    if measurement._recording is None and not (responses_too and measurement._responses):
        what = "spectra" if responses_too else "spectra or impulse responses"
        raise InputError(f"the data are {what}; give the recording itself")
    return measurement._paths


def _found(result: Decomposition) -> Decomposition:
    if not result.positions.size:
        raise InputError(
            "no source was found, so there is nothing to hear; see why with sfd decompose, or "
            "give --sources"
        )
    return result


def _toward(
    measurement: Measurement, directions: np.ndarray, search: dict[str, Any]
) -> Decomposition:
    own: dict[str, Any] = {
        "sources": None,
        "region": None,
        "speed_of_sound": None,
        **search,
        "method": BROADBAND,
    }
    if search.get("method") == NETWORK:
        raise InputError("the networks take no direction to listen in; drop --toward, or --method")
    models = own.pop("models", None)
    request = Request.create(measurement, None, None, **own)
    return public(decompose_toward(request, directions, models))


def _with_warnings(result: Decomposition, peak: float, warnings: list[str]) -> Decomposition:
    if peak > 1:
        warnings.append(
            f"the sound peaks at {peak:.3g}, which the float WAV holds but a player clips; lower "
            f"it by {np.ceil(20 * np.log10(peak)):.0f} dB to listen"
        )
    result.warnings.extend(warnings)
    return result


def source_paths(folder: Path, result: Decomposition, toward: Any = None) -> list[Path]:
    """Where ``separate`` writes a result's sources."""
    count = len(Streams.of(result).positions if toward is None else as_directions(toward))
    return [folder / f"source{number}.wav" for number in range(1, count + 1)]


def _earlier(folder: Path) -> list[Path]:
    names = re.compile(rf"source\d+\.wav|{re.escape(SUMMARY)}")
    return sorted(path for path in folder.glob("source*") if names.fullmatch(path.name))


def _remove_if_empty(folder: Path) -> None:
    with contextlib.suppress(OSError):
        folder.rmdir()


def _write_sources(result: Decomposition, folder: Path, toward: Any) -> Decomposition:
    streams, paths, peak = Streams.of(result), source_paths(folder, result, toward), 0.0
    sound, warnings = streams.sound, []
    if stale := [path.name for path in _earlier(folder) if path not in (*paths, folder / SUMMARY)]:
        warnings.append(f"an earlier run left {', '.join(stale)} in {folder}; remove what is stale")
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
                peak = max(peak, np.abs(block[: len(paths)]).max(initial=0))
                for write, samples in zip(writers, block, strict=False):
                    write(samples)
        result = _with_warnings(result, peak, warnings)
        document = Report(
            result, tuple(path.name for path in sound.paths), result._measurement.notes, False
        ).document()
        for index, source in enumerate(document["sources"]):
            source["file"] = paths[index].name if index < len(paths) else None
        summary.write_text(files.to_json(document), "utf-8")
    return result


@claims.run()
@one_blas_thread()
def separate(
    recording: Any,
    out: str | Path,
    microphones: Any = None,
    *,
    toward: Any = None,
    force: bool = False,
    **search: Any,
) -> Decomposition:
    """Write each source as its own WAV file, as the first microphone heard it. Returns the sources.

    Args:
        recording: A ``Measurement`` of time signals, or the file or files to read one from.
        out: The folder for ``source1.wav``, ``source2.wav`` and so on, and ``sources.json``. They
            are float samples at the recording's rate, length and level: in Pa if it is calibrated.
        microphones: With files: a geometry file, or (M, 3) positions in m.
        toward: Directions to listen in, in degrees: an azimuth, an (azimuth, elevation) tuple, or a
            list of those. Each gets a file, in that order, and no other source does.
        force: Whether to replace files that exist.
        search: ``sources``, ``region``, ``speed_of_sound``, ``propagation``, ``method`` and
            ``models``, as for ``decompose``.
    """
    folder, measurement = Path(out), as_measurement(recording, microphones)
    inputs, directions = (
        _check_has_sound(measurement, False),
        None if toward is None else as_directions(toward),
    )
    files.check_reachable(folder)
    if folder.is_dir():
        claims.claim_folder(folder)
    elif folder.absolute().parent.is_dir():
        claims.claim(folder.resolve())
    for path in _earlier(folder):
        files.check_writable(path, force, inputs=inputs)
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file; give a folder for the sources")
    if not folder.exists():
        claims.at_end(lambda: _remove_if_empty(folder))
    if directions is None:
        result = _found(decompose(measurement, **search))
    else:
        result = _toward(measurement, directions, search)
    files.make_folder(folder)
    claims.claim_folder(folder)
    for path in _earlier(folder):  # another run may have made the folder's parent, and finished
        files.check_writable(path, force, inputs=inputs)
    return _write_sources(result, folder, toward)


def _ears(at: Any, hrtf: Any, facing: Any, ambisonics: Any) -> Ears:
    points = (
        read_points(Path(at))
        if isinstance(at, str | os.PathLike)
        else np.atleast_2d(numeric(at, "the point"))
    )
    turn = numeric(facing, "the facing")
    if points.shape[1:] != (3,) or turn.shape or not np.isfinite([*points.ravel(), turn]).all():
        raise InputError("the point or the facing is malformed; give x, y and z in m, and degrees")
    if not 1 <= len(points) <= limits.POINTS:
        raise InputError(f"there are {len(points):,} points; give 1 to {limits.POINTS:,} at a time")
    order = (
        None
        if ambisonics is None
        else whole(ambisonics, "the Ambisonic order", 0, limits.AMBISONIC_ORDER)
    )
    if (hrtf is not None) + (order is not None) + (len(points) > 1) > 1:
        raise InputError("--hrtf, --ambisonics and several points exclude each other; give one")
    if turn and hrtf is None and order is None:
        raise InputError(
            "a microphone faces nowhere; give --hrtf or --ambisonics, or drop --facing"
        )
    return Ears(points, None if hrtf is None else read_head(Path(hrtf)), float(turn), order)


@claims.run()
@one_blas_thread()
def render(
    recording: Any,
    out: str | Path,
    microphones: Any = None,
    *,
    at: Any,
    hrtf: str | Path | None = None,
    facing: float = 0.0,
    mute: int | Sequence[int] = (),
    reverberation: bool | None = None,
    ambisonics: int | None = None,
    force: bool = False,
    **search: Any,
) -> Decomposition:
    """Write what would have been heard at any points, or the responses there. Returns the sources.

    Its ``warnings`` say what the rendering leaves out.

    Args:
        recording, microphones, force, search: As for ``separate``.
        out: A WAV file, written at the recording's rate and length, and in step with it.
            Short responses are lengthened where their sound would arrive after their end.
        at: A point, (x, y, z) in m; or (N, 3) points or a file of them, each of which is a channel.
        hrtf: A SOFA file of head-related impulse responses. With it, the left and the right ear
            are written; without it, one microphone.
        facing: The azimuth that the head or the Ambisonic microphone faces, in degrees.
        mute: The numbers, from 1, of the sources to leave out.
        reverberation: Whether to render the whole field, and not the sources alone. By default it
            is on for impulse responses, unless a head listens or a source is muted.
        ambisonics: An order. AmbiX (ACN, SN3D) is written at the point.
    """
    path, ears = Path(out), _ears(at, hrtf, facing, ambisonics)
    muted = [whole(number, "a muted source", 1, limits.SOURCES) for number in listed(mute)]
    if reverberation and (muted or ears.head):
        raise InputError(
            "the whole field has no sources to mute and no head; drop "
            "--reverberation, or --mute and --hrtf"
        )
    measurement = as_measurement(recording, microphones)
    named = [Path(each) for each in (at, hrtf, microphones) if isinstance(each, str | os.PathLike)]
    files.check_writable(path, force, (".wav",), [*_check_has_sound(measurement, True), *named])
    result, peak = decompose(measurement, **search), 0.0
    if result._response_field is None and measurement._recording is None:
        raise InputError(
            "responses are rendered over all frequencies, by auto; drop --freq and --method"
        )
    is_whole = bool(
        result._response_field and not (muted or ears.head)
        if reverberation is None
        else reverberation
    )
    count = len((result if is_whole else _found(result)).positions)
    observed = ~np.isin(np.arange(1, count + 1), muted)
    if muted and (max(muted) > count or not observed.any()):
        raise InputError(f"{count} source(s) were found; --mute some of them, counted from 1")
    warnings = ears.check(result, observed, is_whole)
    rate, frames, blocks = rendered(result, ears, observed, is_whole)
    with files.atomic(path) as draft, wav_writer(draft, rate, ears.channels, frames) as write:
        for block in blocks:
            peak = max(peak, np.abs(block).max(initial=0))
            write(block)
    if is_whole and not result._response_field:  # the figure is that of what was written
        vars(result)["held_out_db"] = result._recorded_field[1]
    return _with_warnings(result, peak, warnings)
