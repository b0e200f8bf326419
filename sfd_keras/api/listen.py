"""This module has ``sfd.separate`` and ``sfd.render``, which turn the sources back into sound.

Both first decompose a recording. The "whole field" is the sources' direct sound together with the
room's reverberation. A "stream" is one source's separated signal. In the shapes, M counts the
microphones, N the points and D the directions.
"""

import contextlib
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from sfd_keras.api.decompose import Decomposition, as_decomposition, decompose
from sfd_keras.audio.field import rendered
from sfd_keras.audio.render import Ears
from sfd_keras.audio.streams import Streams, is_reverberant
from sfd_keras.common import claims, files, limits
from sfd_keras.common.errors import InputError, as_list, checked_array, checked_integer
from sfd_keras.common.threads import one_blas_thread
from sfd_keras.common.wav import wav_writer
from sfd_keras.io.hrtf import read_head
from sfd_keras.io.tables.geometry import read_points
from sfd_keras.output.reports import Report
from sfd_keras.pipeline.measurement import Measurement
from sfd_keras.pipeline.methods import BROADBAND, NETWORK
from sfd_keras.pipeline.request import Request, as_measurement
from sfd_keras.pipeline.toward import as_directions, decompose_toward

#: The name of the file in which ``separate`` lists the sources, beside their WAV files.
SUMMARY = "sources.json"


def _check_has_samples(measurement: Measurement, allows_responses: bool) -> None:
    """Refuse data that are no time signals. Impulse responses may be allowed in their place."""
    if measurement._recording is None and not (allows_responses and measurement._responses):
        kind = "spectra" if allows_responses else "spectra or impulse responses"
        raise InputError(f"the data are {kind}; give the recording itself")


def _check_has_sources(result: Decomposition) -> None:
    """Refuse a result in which no source was found."""
    if not result.positions.size:
        raise InputError(
            "no source was found, so there is nothing to hear; see why with sfd decompose, or "
            "give --sources"
        )


def _clipping_warnings(peak: float) -> list[str]:
    """Return a warning if the largest sample that was written is beyond a player's full scale."""
    if peak > 1:
        excess_db = np.ceil(20 * np.log10(peak))
        return [
            f"the sound peaks at {peak:.3g}, which the float WAV holds but a player clips; lower "
            f"it by {excess_db:.0f} dB to listen"
        ]
    return []


def _decompose_toward(
    measurement: Measurement, directions: np.ndarray, search: dict[str, Any]
) -> Decomposition:
    """Return all the sources, of which the first D are those in the directions to listen in.

    Args:
        measurement: The recording.
        directions: Azimuths and elevations in degrees, (D, 2).
        search: The user's keywords for ``decompose``. The method is always broadband.
    """
    if search.get("method") == NETWORK:
        raise InputError("the networks take no direction to listen in; drop --toward, or --method")
    defaults = {"sources": None, "region": None, "speed_of_sound": None}
    options: dict[str, Any] = {**defaults, **search, "method": BROADBAND}
    models = options.pop("models", None)
    request = Request.create(measurement, microphones=None, frequency=None, **options)
    return as_decomposition(decompose_toward(request, directions, models))


def source_paths(folder: Path, result: Decomposition, toward: Any = None) -> list[Path]:
    """Return the WAV files into which ``separate`` writes a result's sources, in their order.

    Args:
        folder: The folder that ``separate`` writes in.
        result: The sources that were found.
        toward: The directions that ``separate`` was given, if any. Only the sources in those
            directions then get a file.
    """
    count = len(Streams.of(result).positions if toward is None else as_directions(toward))
    return [folder / f"source{number}.wav" for number in range(1, count + 1)]


def _earlier_outputs(folder: Path) -> list[Path]:
    """Return the files in a folder that have a name which ``separate`` gives to its outputs."""
    pattern = re.compile(rf"source\d+\.wav|{re.escape(SUMMARY)}")
    return sorted(path for path in folder.glob("source*") if pattern.fullmatch(path.name))


def _check_earlier_outputs(folder: Path, force: bool, inputs: tuple[Path, ...]) -> None:
    """Refuse a folder with earlier outputs, unless they may be replaced and none is an input."""
    for path in _earlier_outputs(folder):
        files.check_writable(path, force, inputs=inputs)


def _remove_if_empty(folder: Path) -> None:
    """Delete a folder if it exists and holds nothing."""
    with contextlib.suppress(OSError):
        folder.rmdir()


def _reserve_folder(folder: Path, force: bool, inputs: tuple[Path, ...]) -> None:
    """Check a folder for the sources, and claim it against other runs, without creating it."""
    files.check_reachable(folder)

    # A folder that does not exist yet is claimed by its name in its parent.
    if folder.is_dir():
        claims.claim_folder(folder)
    elif folder.absolute().parent.is_dir():
        claims.claim(folder.resolve())
    _check_earlier_outputs(folder, force, inputs)
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file; give a folder for the sources")

    # A run that fails is to leave no empty folder behind.
    if not folder.exists():
        claims.at_end(lambda: _remove_if_empty(folder))


def _separation_warnings(
    result: Decomposition, streams: Streams, folder: Path, paths: list[Path]
) -> list[str]:
    """Return the warnings about the ``paths`` that are about to be written."""
    warnings = []
    outputs = (*paths, folder / SUMMARY)
    stale = [path.name for path in _earlier_outputs(folder) if path not in outputs]
    if stale:
        warnings.append(f"an earlier run left {', '.join(stale)} in {folder}; remove what is stale")
    if result.channels[0] != 1:
        warnings.append(f"the sources are as heard at channel {result.channels[0]}")

    # ``in_room`` says whether the streams come from the model for rooms, and not the Wiener filter.
    if is_reverberant(result) and not streams.in_room:
        warnings.append("steady sources are told apart by position alone, so their echoes mix")
    return warnings


def _write_streams(streams: Streams, paths: list[Path]) -> float:
    """Write the first sources' signals, one to each path, and return the largest magnitude."""
    sound = streams.sound
    peak = 0.0
    with contextlib.ExitStack() as open_files:
        writers = [
            open_files.enter_context(wav_writer(path, sound.rate, 1, sound.frames))
            for path in paths
        ]
        for block in streams.blocks():
            # A block has a row for every source, also for those that get no file.
            peak = max(peak, np.abs(block[: len(paths)]).max(initial=0))
            for write, samples in zip(writers, block, strict=False):
                write(samples)
    return peak


def _summary(result: Decomposition, streams: Streams, paths: list[Path]) -> dict[str, Any]:
    """Return the document of ``sfd decompose --json``, with each source's file or None.

    Its ``held_out_db``, the score on left-out microphones, is not computed and is None.
    """
    recording = tuple(path.name for path in streams.sound.paths)
    document = Report(result, recording, result._measurement.notes, held_out=False).document()
    for index, source in enumerate(document["sources"]):
        source["file"] = paths[index].name if index < len(paths) else None
    return document


def _write_sources(result: Decomposition, folder: Path, toward: Any) -> None:
    """Write the sources and their summary in a folder, and add any warnings to the result."""
    streams = Streams.of(result)
    paths = source_paths(folder, result, toward)
    warnings = _separation_warnings(result, streams, folder, paths)

    # All files are written as drafts, and get their names only once every one is complete.
    with contextlib.ExitStack() as drafts:
        summary_draft = drafts.enter_context(files.atomic(folder / SUMMARY))
        wav_drafts = [drafts.enter_context(files.atomic(path)) for path in paths]
        peak = _write_streams(streams, wav_drafts)
        result.warnings.extend(warnings + _clipping_warnings(peak))
        summary_draft.write_text(files.to_json(_summary(result, streams, paths)), "utf-8")


# ``claims.run`` keeps the outputs that a call claims locked against other runs until it ends.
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
    """Write each source in a recording as its own WAV file.

    A file holds its source from start to end as it arrived at the first microphone, echoes
    included. The samples are floats, at the recording's rate, length and level, which is in Pa if
    the recording is calibrated. Steady sources are separated by their positions alone, so in a room
    their echoes mix.

    Args:
        recording: A ``Measurement`` of time signals, or the file or files to read one from.
        out: The folder to write in, which is created if need be. It gets ``source1.wav``,
            ``source2.wav`` and so on. It also gets ``sources.json``, which is the document of
            ``sfd decompose --json`` with each source's ``file``.
        microphones: With files, the array: a geometry file, a board's name, or the positions of
            its M microphones in m, (M, 3). By default it is the recording's own.
        toward: Directions to listen in, in degrees: an azimuth, an ``(azimuth, elevation)`` tuple,
            or a list of those. Each direction gets a file, in that order, and no other source does.
            A direction may be some degrees off its source. The method is then "broadband", and
            "network" is refused.
        force: Whether to replace files that exist.
        **search: Options of ``decompose``, such as ``sources``, ``region``, ``speed_of_sound``,
            ``propagation``, ``method`` and ``models``.

    Returns:
        The sources, in the order of their files. A warning says if a player would clip the files.
    """
    # Refuse what can be refused before the slow work begins.
    folder = Path(out)
    measurement = as_measurement(recording, microphones)
    _check_has_samples(measurement, allows_responses=False)
    directions = None if toward is None else as_directions(toward)
    _reserve_folder(folder, force, measurement._paths)

    # Find the sources.
    if directions is None:
        result = decompose(measurement, **search)
        _check_has_sources(result)
    else:
        result = _decompose_toward(measurement, directions, search)

    # Check the folder again, since another run may have made its parent and finished meanwhile.
    files.make_folder(folder)
    claims.claim_folder(folder)
    _check_earlier_outputs(folder, force, measurement._paths)
    _write_sources(result, folder, toward)
    return result


def _checked_ears(at: Any, hrtf: Any, facing: Any, ambisonics: Any) -> Ears:
    """Return the microphones, the head or the Ambisonic microphone that ``render`` is asked for."""
    # Check where the listener is, and which way it faces.
    if isinstance(at, str | os.PathLike):
        points = read_points(Path(at))
    else:
        points = np.atleast_2d(checked_array(at, "the point"))
    azimuth_deg = checked_array(facing, "the facing")
    has_right_shapes = points.shape[1:] == (3,) and azimuth_deg.ndim == 0
    if not has_right_shapes or not np.isfinite([*points.ravel(), azimuth_deg]).all():
        raise InputError("the point or the facing is malformed; give x, y and z in m, and degrees")
    if not 1 <= len(points) <= limits.POINTS:
        raise InputError(f"there are {len(points):,} points; give 1 to {limits.POINTS:,} at a time")

    # The file's channels are the two ears, the Ambisonic components, or the points.
    order = None
    if ambisonics is not None:
        order = checked_integer(ambisonics, "the Ambisonic order", 0, limits.AMBISONIC_ORDER)
    uses_of_channels = [hrtf is not None, order is not None, len(points) > 1]
    if sum(uses_of_channels) > 1:
        raise InputError("--hrtf, --ambisonics and several points exclude each other; give one")
    if azimuth_deg and hrtf is None and order is None:
        raise InputError(
            "a microphone faces nowhere; give --hrtf or --ambisonics, or drop --facing"
        )
    head = None if hrtf is None else read_head(Path(hrtf))
    return Ears(points, head, float(azimuth_deg), order)


def _audible_sources(count: int, muted: list[int]) -> np.ndarray:
    """Return a flag for each of ``count`` sources, which is False if its number is muted."""
    is_audible = ~np.isin(np.arange(1, count + 1), muted)
    if muted and (max(muted) > count or not is_audible.any()):
        raise InputError(f"{count} source(s) were found; --mute some of them, counted from 1")
    return is_audible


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
    """Write what would have been heard at any points, as one WAV file.

    From impulse responses, it writes the responses at those points. Where a source's range is
    undetermined, an assumed range is used, and the result is then valid only near the array.
    Several points, ``hrtf`` and ``ambisonics`` exclude each other.

    Args:
        recording: A ``Measurement`` of time signals or impulse responses, or the file or files to
            read one from.
        out: The WAV file to write. It has the recording's rate, length and level, and is in step
            with it. Responses are lengthened if a sound would arrive after their end.
        microphones: With files, the array: a geometry file, a board's name, or the positions of
            its M microphones in m, (M, 3). By default it is the recording's own.
        at: Where to listen, in m: a point ``(x, y, z)``, up to 1,024 points as (N, 3), or a file of
            them. Each point gets a channel. The points cannot move, so a file with times is
            refused.
        hrtf: A SOFA file of head-related impulse responses (SimpleFreeFieldHRIR). With it, the left
            and the right ear of a head at the point are written. Each source gets the responses of
            the file's nearest direction, which are scaled to keep the level from 200 to 800 Hz
            unchanged.
        facing: The azimuth that the head or the Ambisonic microphone faces, in degrees.
        mute: The number of a source to leave out, counted from 1, or several such numbers.
        reverberation: Whether to render the whole field, which adds the room's reverberation to the
            sources' direct sound. It excludes ``hrtf`` and ``mute``. By default it is on for
            impulse responses, unless ``hrtf`` or ``mute`` is given.
        ambisonics: An Ambisonic order, from 0 to 7. With it, AmbiX (ACN, SN3D) at the point is
            written.
        force: Whether to replace ``out`` if it exists.
        **search: Options of ``decompose``, such as ``sources``, ``region``, ``speed_of_sound``,
            ``propagation``, ``method`` and ``models``.

    Returns:
        The sources. Their ``warnings`` also say what the rendering leaves out.
    """
    # Refuse what can be refused before the slow work begins.
    path = Path(out)
    ears = _checked_ears(at, hrtf, facing, ambisonics)
    muted = [
        checked_integer(number, "a muted source", 1, limits.SOURCES) for number in as_list(mute)
    ]
    needs_sources_apart = bool(muted or ears.head)
    if reverberation and needs_sources_apart:
        raise InputError(
            "the whole field has no sources to mute and no head; drop "
            "--reverberation, or --mute and --hrtf"
        )
    measurement = as_measurement(recording, microphones)
    _check_has_samples(measurement, allows_responses=True)
    other_inputs = [
        Path(value) for value in (at, hrtf, microphones) if isinstance(value, str | os.PathLike)
    ]
    files.check_writable(path, force, (".wav",), [*measurement._paths, *other_inputs])

    # Find the sources. ``_response_field`` is the whole field of impulse responses. It is None for
    # a recording, and for responses whose arrivals were not fitted.
    result = decompose(measurement, **search)
    if result._response_field is None and measurement._recording is None:
        raise InputError(
            "responses are rendered over all frequencies, by auto; drop --freq and --method"
        )

    # Decide what is to be heard. The whole field can be rendered even if no source was found.
    if reverberation is None:
        is_whole_field = bool(result._response_field) and not needs_sources_apart
    else:
        is_whole_field = bool(reverberation)
    if not is_whole_field:
        _check_has_sources(result)
    is_audible = _audible_sources(len(result.positions), muted)
    warnings = ears.check(result, is_audible, is_whole_field)

    # Write the sound a block at a time.
    rate, frames, blocks = rendered(result, ears, is_audible, is_whole_field)
    peak = 0.0
    with files.atomic(path) as draft, wav_writer(draft, rate, ears.channels, frames) as write:
        for block in blocks:
            peak = max(peak, np.abs(block).max(initial=0))
            write(block)

    # ``held_out_db`` says how well the whole field predicts left-out microphones. It should
    # describe the filters that were used here, whereas the cached property might compute it from
    # another fit. So the filters' value is put in that property's cache.
    if is_whole_field and not result._response_field:
        _, held_out_db = result._recorded_field
        vars(result)["held_out_db"] = held_out_db
    result.warnings.extend(warnings + _clipping_warnings(peak))
    return result
