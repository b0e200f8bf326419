"""Telling a file's format from its first bytes, and turning a parser's failure into one line."""

import contextlib
import warnings
from collections.abc import Iterator
from pathlib import Path

from sfd_keras.common import limits
from sfd_keras.common.errors import InputError

_HDF5 = b"\x89HDF"
_MAGIC = {
    "audio": (b"RIFF", b"RIFX", b"RF64", b"BW64", b"riff", b"fLaC", b"FORM", b"caff", b"OggS"),
    "npz": (b"PK\x03\x04", b"PK\x05\x06"),
    "npy": (b"\x93NUMPY",),
    "hdf5": (_HDF5,),
    "mat": (b"MATLAB",),
}
_BINARY_SUFFIXES = (".wav", ".rf64", ".flac", ".npz", ".npy", ".h5", ".hdf5", ".mat", ".sofa")
CONVERT = (
    "if it is headerless PCM, convert it to WAV with its own rate, bits and channels, as in: "
    "sox -t raw -r 16000 -e signed -b 16 -c 8 IN OUT.wav"
)


def format_of(path: Path) -> str:
    """One of "audio", "npz", "npy", "hdf5" (which includes MAT v7.3 and SOFA), "mat" or "text"."""
    try:
        if not path.is_file():
            what = "is not a file" if path.exists() else "does not exist"
            raise InputError(f"{path} {what}; check the name")
        with path.open("rb") as file:
            head = file.read(516)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}; check the file") from None
    if not head:
        raise InputError(f"{path} is empty; record or save it again")
    if head[512:] == _HDF5:
        return "hdf5"
    for name, starts in _MAGIC.items():
        if head.startswith(starts):
            return name
    suffix = path.suffix.lower()
    is_frame = len(head) > 1 and head[0] == 0xFF and head[1] >= 0xE0
    if head.startswith(b"ID3") or (is_frame and suffix in (".mp3", ".mp2")):
        return "audio"
    if suffix in (".raw", ".pcm"):
        raise InputError(f"{path} has no header that gives its rate and channels; {CONVERT}")
    if head[4:8] == b"ftyp" or head.startswith(b"\x1aE\xdf\xa3"):
        raise InputError(f"{path} is MP4 or Matroska; convert it, as with: ffmpeg -i IN OUT.wav")
    if suffix in _BINARY_SUFFIXES:
        advice = " with -v7 or -v7.3" if suffix == ".mat" else ""
        raise InputError(f"{path} is not a {suffix} file, or is damaged; save it again{advice}")
    return "text"


@contextlib.contextmanager
def parsing(path: Path) -> Iterator[None]:
    """Around a library's parser. Those report a damaged file with any type of exception."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except InputError:
        raise
    except Exception as error:
        reason = str(error) or type(error).__name__
        raise InputError(
            f"{path} is damaged or cut off ({reason:.100}); copy or save it again"
        ) from None


def check_size(path: Path, name: str, size: int) -> None:
    """Refuse to load an array of ``size`` bytes whole, if that is beyond the limit."""
    if size > limits.ARRAY_BYTES:
        raise InputError(
            f"{name} in {path} would take {size / 2**30:.3g} GiB, and the limit is "
            f"{limits.ARRAY_BYTES / 2**30:g}; save long recordings as WAV, FLAC, NPY or HDF5, "
            "which are read in blocks"
        )
