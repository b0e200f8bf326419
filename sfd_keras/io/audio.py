"""This module reads audio files through libsndfile.

One file may hold all the channels, or several files may be joined side by side. A "frame" here is
always libsndfile's: one sample of every channel. The pieces in which MP3 is coded are called "MP3
frames".
"""

import re
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import soundfile

from sfd_keras.acoustics.units import MS_PER_S
from sfd_keras.common.errors import InputError
from sfd_keras.common.muting import native_log_muted
from sfd_keras.common.wav import for_libsndfile
from sfd_keras.io import wav_header
from sfd_keras.io.b_format import adaptor_matrix
from sfd_keras.io.opening import parsing
from sfd_keras.io.raw import RawRecording, ReadingHints, Signals

#: The number of frames that are decoded and discarded before a wanted part of an MP3 file. This is
#: a chosen margin of 12 MP3 frames in MPEG-1, and of 24 in MPEG-2, whose MP3 frames are half as
#: long.
_MP3_RUN_UP = 12 * 1152
#: This matches libsndfile's names of the lossy codings.
_LOSSY = re.compile("MPEG|VORBIS|OPUS|ADPCM|GSM|G72")
#: The limit on two lists: the notes on how the files were read, and the lossy files in a warning.
_MAX_LISTED = 3

#: A FLAC header gives the number of samples per channel in the five bytes that start at this
#: offset.
_FLAC_LENGTH_OFFSET = 21
#: That number takes the lowest bits of those five bytes, this many of them. It is 0 if unknown.
_FLAC_LENGTH_BITS = 36
#: The number of frames per read while the length of a FLAC stream is measured.
_COUNTING_FRAMES = 2**16

#: The permutations with which an Ogg file may store its channels, by the number of channels. Each
#: lists the original channel, counted from 1, in every stored column. ffmpeg uses a list's first
#: permutation for Vorbis and its last for Opus, so a list with one entry serves both.
_OGG_ORDERS: dict[int, list[tuple[int, ...]]] = {
    3: [(1, 3, 2)],
    5: [(1, 3, 2, 4, 5), (1, 4, 2, 5, 3)],
    6: [(1, 3, 2, 5, 6, 4)],
    7: [(1, 3, 2, 6, 7, 5, 4), (1, 6, 2, 5, 7, 3, 4)],
    8: [(1, 3, 2, 7, 8, 5, 6, 4)],
}
#: The name of the program that wrote an Ogg file is looked for in this many bytes at its start.
_OGG_HEADER_BYTES = 4096


def _natural_order(path: Path) -> list[str | int]:
    """Return a key that sorts mic2 before mic10, and name before name-2."""
    stem = str(path.with_suffix("")).lower()
    # The split leaves text at the even indices, and digits at the odd ones.
    parts = re.split(r"([0-9]+)", stem)
    return [int(part) if index % 2 else part for index, part in enumerate(parts)]


class _Unseekable(soundfile.SoundFile):
    """This stops soundfile's seek after each read, which fails in a stream of unknown length."""

    def seekable(self) -> bool:
        return False


def _flac_length_patches(path: Path) -> dict[int, bytes]:
    """Return the bytes, by offset, that give a FLAC stream its length if it states none.

    Any other file needs no patch. Finding the length takes a pass through the whole stream.
    """
    with path.open("rb") as file:
        head = file.read(_FLAC_LENGTH_OFFSET + 5)
    if not head.startswith(b"fLaC"):
        return {}
    length_field = int.from_bytes(head[_FLAC_LENGTH_OFFSET:])
    stated_frames = length_field % 2**_FLAC_LENGTH_BITS
    if stated_frames:
        return {}

    # Count the frames, and enter them in the field without changing its highest bits.
    frames = 0
    with _Unseekable(for_libsndfile(path)) as sound:
        while True:
            block = sound.read(_COUNTING_FRAMES, "int16")
            if not len(block):
                break
            frames += len(block)
    return {_FLAC_LENGTH_OFFSET: (length_field + frames).to_bytes(5)}


def _ogg_orders(
    path: Path, file: soundfile.SoundFile
) -> tuple[np.ndarray, tuple[tuple[int, ...], ...]]:
    """Return how to undo the permutation that an Ogg file's encoder has probably applied.

    Returns:
        The column indices, from 0, that undo the likely permutation, and the alternatives. There is
        one alternative for each other known order: the original channel, from 1, that each
        reordered column would then contain. There are no alternatives unless the file is Ogg with a
        count in ``_OGG_ORDERS``.
    """
    known_orders = _OGG_ORDERS.get(file.channels)
    if file.format != "OGG" or not known_orders:
        return np.arange(file.channels), ()

    # ffmpeg, which signs its files "Lavf" or "Lavc", reorders the channels. Any other writer is
    # taken to leave them as they are.
    unchanged_order = tuple(range(1, file.channels + 1))
    with path.open("rb") as stored:
        is_from_ffmpeg = b"Lav" in stored.read(_OGG_HEADER_BYTES)
    if not is_from_ffmpeg:
        likely_order = unchanged_order
    elif file.subtype == "OPUS":
        likely_order = known_orders[-1]
    else:
        likely_order = known_orders[0]

    # The argsort is the inverse permutation. Composing each other order with it gives what the
    # reordered columns would contain if the encoder had used that order instead.
    columns = np.argsort(likely_order)
    other_orders = tuple(
        tuple(np.array(order)[columns].tolist())
        for order in (unchanged_order, *known_orders)
        if order != likely_order
    )
    return columns, other_orders


def _check_alike(paths: list[Path], values: list[int], unit: str, remedy: str) -> None:
    """Refuse files whose ``values`` differ, and name one that departs from the commonest value."""
    commonest = max(values, key=values.count)
    for path, value in zip(paths, values, strict=True):
        if value != commonest:
            other = paths[values.index(commonest)]
            raise InputError(f"{path} has {value} {unit} but {other} has {commonest}; {remedy}")


def _read_part(file: soundfile.SoundFile, start: int, stop: int, dtype: str) -> np.ndarray:
    """Return a file's (frames, channels) samples from ``start`` up to ``stop``."""
    if file.format != "MP3":
        if file.tell() != start:
            file.seek(start)
        return np.asarray(file.read(stop - start, dtype, always_2d=True))

    # An MP3 frame depends on earlier ones, and the decoder logs errors until it has read those.
    first = max(start - _MP3_RUN_UP, 0)
    with native_log_muted():
        file.seek(first)
        with_run_up = np.asarray(file.read(stop - first, dtype, always_2d=True))
        return with_run_up[start - first :]


def _open_files(
    paths: list[Path], hints: ReadingHints, stack: ExitStack
) -> tuple[list[soundfile.SoundFile], list[str]]:
    """Return the files, opened and checked, and notes on those whose header had to be mended."""
    files = []
    notes = []
    for path in paths:
        # libsndfile is shown a mended header where it would misread the stored one. ``parsing``
        # turns any failure into an ``InputError`` that names the file.
        with parsing(path):
            faults = wav_header.find_faults(path)
            patches = faults.patches or _flac_length_patches(path)
            source = (
                stack.enter_context(wav_header.PatchedFile(path, patches))
                if patches
                else for_libsndfile(path)
            )
            file = stack.enter_context(soundfile.SoundFile(source, "r"))
        files.append(file)

        if faults.is_longer_than_stated:
            notes.append(f"the header of {path.name} gives too short a length, so read to its end")
        if not file.frames:
            raise InputError(f"{path} holds no samples; record it again")
        if faults.is_cut_off and not hints.has_time_window:
            # The suggested time is rounded down, so that it lies inside the file.
            seconds = np.floor(file.frames / file.samplerate * MS_PER_S) / MS_PER_S
            raise InputError(
                f"{path} is cut off; copy it again, or take what is left with --time 0:{seconds:g}"
            )

    # Files can be joined only if they agree in rate, and in length unless a span was asked for.
    _check_alike(paths, [file.samplerate for file in files], "samples a second", "resample it")
    if not hints.has_time_window:
        remedy = "if they start together, take the common part with --time"
        _check_alike(paths, [file.frames for file in files], "samples", remedy)
    return files, notes


def _lossy_warnings(paths: list[Path], files: list[soundfile.SoundFile]) -> tuple[str, ...]:
    """Return a warning if any of the files has a lossy coding."""
    names = [
        path.name for path, file in zip(paths, files, strict=True) if _LOSSY.search(file.subtype)
    ]
    if not names:
        return ()
    listed = ", ".join(names[:_MAX_LISTED])
    return (f"{listed}: lossy coding disturbs the phase; record as WAV or FLAC",)


def read_audio(paths: list[Path], hints: ReadingHints, stack: ExitStack) -> RawRecording:
    """Return the channels of all the files as time signals, with integers scaled to ±1.

    Args:
        paths: The audio files. They are joined in the natural order of their names, in which mic2
            comes before mic10.
        hints: The user's options. With ``has_time_window``, a truncated file is accepted, and so
            are files of different lengths.
        stack: The files stay open, and the signals can be read, until this is closed.
    """
    paths = sorted(paths, key=_natural_order)
    files, notes = _open_files(paths, hints, stack)
    dtype = "float64" if any(file.subtype == "DOUBLE" for file in files) else "float32"
    is_one_file = len(files) == 1

    # An Ogg encoder may have permuted the channels. ``other_orders`` is empty unless that can be
    # so, and therefore also decides whether ``columns`` is applied.
    # ``pipeline/recordings/sites.py`` tests those orders against the sound. Each covers one file,
    # so joined files stay as stored.
    columns, other_orders = _ogg_orders(paths[0], files[0])
    if not is_one_file:
        other_orders = ()
    if other_orders:
        stored_order = ", ".join(map(str, np.argsort(columns) + 1))
        notes.append(
            f"by its writer, {paths[0].name} holds channels {stored_order}; other orders are tried"
        )

    # A lone file's header may declare Ambisonics. An "adaptor matrix" exists only in extended
    # AmbiX: it maps the first stored channels to a full AmbiX set. Further channels are not
    # Ambisonic, and are dropped.
    adaptor = None
    b_format = None
    if is_one_file:
        with parsing(paths[0]):
            adaptor = adaptor_matrix(paths[0], files[0].channels)
            if wav_header.is_fuma(paths[0]):
                b_format = "fuma"
    if adaptor is not None:
        b_format = "ambix"
        notes.append(f"applied the adaptor matrix of {paths[0].name}")

    def read(start: int, stop: int) -> np.ndarray:
        """Return (frames, channels) samples of all the files, from ``start`` up to ``stop``."""
        blocks = []
        for path, file in zip(paths, files, strict=True):
            with parsing(path):
                blocks.append(_read_part(file, start, stop, dtype))
                if len(blocks[-1]) < stop - start:
                    raise EOFError("it ends early")
        if adaptor is not None:
            return blocks[0][:, : adaptor.shape[1]] @ adaptor.T
        if other_orders:
            return blocks[0][:, columns]
        return blocks[0] if len(blocks) == 1 else np.hstack(blocks)

    # ``full_scale`` is the clipping level. It is known only for integer samples, and only if no
    # adaptor matrix mixes them.
    is_integer = all(file.subtype.startswith("PCM") for file in files)
    full_scale = 1.0 if is_integer and adaptor is None else None
    channels = sum(file.channels for file in files) if adaptor is None else len(adaptor)
    frames = min(file.frames for file in files)
    signals = Signals(channels, frames, float(files[0].samplerate), read, full_scale)

    notes = notes[:_MAX_LISTED]
    if not is_one_file:
        notes.insert(0, "channel order: " + ", ".join(path.name for path in paths))
    return RawRecording(
        signals,
        notes,
        calibrated=False,
        warnings=_lossy_warnings(paths, files),
        other_channel_orders=other_orders,
        b_format=b_format,
    )
