"""Audio files, through libsndfile: one with all the channels, or several side by side."""

import re
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import soundfile

from sfd_keras.common.errors import InputError
from sfd_keras.common.muting import native_log_muted
from sfd_keras.common.wav import for_libsndfile
from sfd_keras.io import wav_header
from sfd_keras.io.b_format import adaptor_matrix
from sfd_keras.io.opening import parsing
from sfd_keras.io.raw import Hints, Raw, Signals

#: The decoder has all that it needs after so many samples.
_MP3_RUN_UP = 12 * 1152
_LOSSY = re.compile("MPEG|VORBIS|OPUS|ADPCM|GSM|G72")


#: By the number of channels: which of them an Ogg file may hold, in order. The first is the Vorbis
#: order, which ffmpeg writes; the last is what ffmpeg writes as Opus.
_OGG_ORDERS: dict[int, list[tuple[int, ...]]] = {
    3: [(1, 3, 2)],
    5: [(1, 3, 2, 4, 5), (1, 4, 2, 5, 3)],
    6: [(1, 3, 2, 5, 6, 4)],
    7: [(1, 3, 2, 6, 7, 5, 4), (1, 6, 2, 5, 7, 3, 4)],
    8: [(1, 3, 2, 7, 8, 5, 6, 4)],
}


def _natural(path: Path) -> list[str | int]:
    """Sorts mic2 before mic10, and name before name-2."""
    parts = re.split(r"([0-9]+)", str(path.with_suffix("")).lower())
    return [int(part) if index % 2 else part for index, part in enumerate(parts)]


class _Unseekable(soundfile.SoundFile):
    """soundfile seeks after each read, which fails in a stream that states no length."""

    def seekable(self) -> bool:
        return False


def _flac_length(path: Path) -> dict[int, bytes]:
    """The patch that gives a FLAC stream its length, if it states none. That takes a pass."""
    with path.open("rb") as file:
        head = file.read(26)
    if not head.startswith(b"fLaC") or (stated := int.from_bytes(head[21:])) % 2**36:
        return {}
    with _Unseekable(for_libsndfile(path)) as sound:
        frames = sum(iter(lambda: len(sound.read(2**16, "int16")), 0))
    return {21: (stated + frames).to_bytes(5)}


def _ogg_orders(
    path: Path, file: soundfile.SoundFile
) -> tuple[np.ndarray, tuple[tuple[int, ...], ...]]:
    """The columns that undo its writer's likely order, and the other orders that they may then
    have.
    """
    plain = tuple(range(1, file.channels + 1))
    if file.format != "OGG" or not (known := _OGG_ORDERS.get(file.channels)):
        return np.arange(file.channels), ()
    with path.open("rb") as raw:
        usual = known[-(file.subtype == "OPUS")] if b"Lav" in raw.read(4096) else plain
    columns = np.argsort(usual)
    return columns, tuple(
        tuple(np.array(each)[columns].tolist()) for each in (plain, *known) if each != usual
    )


def _check_alike(paths: list[Path], values: list[int], unit: str, remedy: str) -> None:
    usual = max(values, key=values.count)
    for path, value in zip(paths, values, strict=True):
        if value != usual:
            other = paths[values.index(usual)]
            raise InputError(f"{path} has {value} {unit} but {other} has {usual}; {remedy}")


def _read_part(file: soundfile.SoundFile, start: int, stop: int, dtype: str) -> np.ndarray:
    """Return a file's (n, channels) samples from ``start`` up to ``stop``."""
    if file.format != "MP3":
        if file.tell() != start:
            file.seek(start)
        return np.asarray(file.read(stop - start, dtype, always_2d=True))

    # An MP3 frame needs those before it, and the decoder complains until it has them.
    first = max(start - _MP3_RUN_UP, 0)
    with native_log_muted():
        file.seek(first)
        return np.asarray(file.read(stop - first, dtype, always_2d=True))[start - first :]


def read_audio(paths: list[Path], hints: Hints, stack: ExitStack) -> Raw:
    """The channels of all the files, taken in natural order of their names."""
    paths = sorted(paths, key=_natural)
    files, notes = [], []
    for path in paths:
        with parsing(path):
            header = wav_header.inspect(path)
            patches = header.patches or _flac_length(path)
            source = (
                stack.enter_context(wav_header.Patched(path, patches))
                if patches
                else for_libsndfile(path)
            )
            files.append(stack.enter_context(soundfile.SoundFile(source, "r")))
        if header.runs_on:
            notes.append(f"the header of {path.name} gives too short a length, so read to its end")
        if not files[-1].frames:
            raise InputError(f"{path} holds no samples; record it again")
        if header.is_cut_off and not hints.windowed:
            seconds = np.floor(files[-1].frames / files[-1].samplerate * 1000) / 1000
            raise InputError(
                f"{path} is cut off; copy it again, or take what is left with --time 0:{seconds:g}"
            )
    _check_alike(paths, [f.samplerate for f in files], "samples a second", "resample it")
    if not hints.windowed:
        remedy = "if they start together, take the common part with --time"
        _check_alike(paths, [f.frames for f in files], "samples", remedy)
    dtype = "float64" if any(file.subtype == "DOUBLE" for file in files) else "float32"
    columns, orders = _ogg_orders(paths[0], files[0])
    if orders := orders * (len(files) == 1):
        taken = ", ".join(map(str, np.argsort(columns) + 1))
        notes.append(
            f"by its writer, {paths[0].name} holds channels {taken}; other orders are tried"
        )

    with parsing(paths[0]):
        adaptor = adaptor_matrix(paths[0], files[0].channels) if len(files) == 1 else None
        b_format = "fuma" if len(files) == 1 and wav_header.is_fuma(paths[0]) else None
    if adaptor is not None:
        b_format = "ambix"
        notes.append(f"applied the adaptor matrix of {paths[0].name}")

    def read(start: int, stop: int) -> np.ndarray:
        blocks = []
        for path, file in zip(paths, files, strict=True):
            with parsing(path):
                blocks.append(_read_part(file, start, stop, dtype))
                if len(blocks[-1]) < stop - start:
                    raise EOFError("it ends early")
        if adaptor is not None:
            return blocks[0][:, : adaptor.shape[1]] @ adaptor.T
        if orders:
            return blocks[0][:, columns]
        return blocks[0] if len(blocks) == 1 else np.hstack(blocks)

    integer = all(file.subtype.startswith("PCM") for file in files)
    signals = Signals(
        sum(file.channels for file in files) if adaptor is None else len(adaptor),
        min(file.frames for file in files),
        float(files[0].samplerate),
        read,
        1.0 if integer and adaptor is None else None,
    )
    order = ["channel order: " + ", ".join(path.name for path in paths)] if len(paths) > 1 else []
    lossy = [
        path.name for path, file in zip(paths, files, strict=True) if _LOSSY.search(file.subtype)
    ]
    warning = f"{', '.join(lossy[:3])}: lossy coding disturbs the phase; record as WAV or FLAC"
    return Raw(
        signals,
        [*order, *notes[:3]],
        calibrated=False,
        warnings=(warning,) * bool(lossy),
        orders=orders,
        b_format=b_format,
    )
