"""This module detects a file's format, and refuses a damaged or oversized file with a message."""

import contextlib
import warnings
from collections.abc import Iterator
from pathlib import Path

from sfd_keras.common import limits
from sfd_keras.common.errors import InputError

#: The bytes with which HDF5 data start.
_HDF5_SIGNATURE = b"\x89HDF"
#: A MAT v7.3 file has a header of this many bytes before its HDF5 data.
_MAT_HEADER_BYTES = 512
#: The bytes with which a file may start, by the name of its format.
_SIGNATURES = {
    "audio": (b"RIFF", b"RIFX", b"RF64", b"BW64", b"riff", b"fLaC", b"FORM", b"caff", b"OggS"),
    "npz": (b"PK\x03\x04", b"PK\x05\x06"),
    "npy": (b"\x93NUMPY",),
    "hdf5": (_HDF5_SIGNATURE,),
    "mat": (b"MATLAB",),
}
#: A file with one of these suffixes is never read as text.
_BINARY_SUFFIXES = (".wav", ".rf64", ".flac", ".npz", ".npy", ".h5", ".hdf5", ".mat", ".sofa")
#: The remedy for a binary file in no known format.
HEADERLESS_PCM_REMEDY = (
    "if it is headerless PCM, convert it to WAV with its own rate, bits and channels, as in: "
    "sox -t raw -r 16000 -e signed -b 16 -c 8 IN OUT.wav"
)
#: Sizes are counted in bytes, and are shown to people in GiB.
BYTES_PER_GIB = 2**30


def _read_head(path: Path) -> bytes:
    """Return the first bytes of a file. Refuse one that is missing, unreadable or empty."""
    try:
        if not path.is_file():
            fault = "is not a file" if path.exists() else "does not exist"
            raise InputError(f"{path} {fault}; check the name")
        with path.open("rb") as file:
            head = file.read(_MAT_HEADER_BYTES + len(_HDF5_SIGNATURE))
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}; check the file") from None
    if not head:
        raise InputError(f"{path} is empty; record or save it again")
    return head


def format_of(path: Path) -> str:
    """Return the format of a file, which is detected from its first bytes.

    Args:
        path: The file. It is refused if it is known to be in a format that sfd cannot read.

    Returns:
        One of "audio", "npz", "npy", "hdf5" (which includes MAT v7.3 and SOFA), "mat" or "text".
    """
    head = _read_head(path)

    # MAT v7.3 starts as any MAT file does, so it has to be tested for first.
    if head[_MAT_HEADER_BYTES:] == _HDF5_SIGNATURE:
        return "hdf5"
    for name, signatures in _SIGNATURES.items():
        if head.startswith(signatures):
            return name

    # An MP3 file without an ID3 tag starts with eleven set bits. So does UTF-16 text, and therefore
    # the suffix must agree.
    suffix = path.suffix.lower()
    is_mpeg_frame = len(head) > 1 and head[0] == 0xFF and head[1] >= 0xE0
    if head.startswith(b"ID3") or (is_mpeg_frame and suffix in (".mp3", ".mp2")):
        return "audio"

    # What remains is text, unless its name or its start shows that it cannot be.
    if suffix in (".raw", ".pcm"):
        raise InputError(
            f"{path} has no header that gives its rate and channels; {HEADERLESS_PCM_REMEDY}"
        )
    if head[4:8] == b"ftyp" or head.startswith(b"\x1aE\xdf\xa3"):
        raise InputError(f"{path} is MP4 or Matroska; convert it, as with: ffmpeg -i IN OUT.wav")
    if suffix in _BINARY_SUFFIXES:
        advice = " with -v7 or -v7.3" if suffix == ".mat" else ""
        raise InputError(f"{path} is not a {suffix} file, or is damaged; save it again{advice}")
    return "text"


@contextlib.contextmanager
def parsing(path: Path) -> Iterator[None]:
    """Turn any exception inside the block into an ``InputError``, and silence any warnings.

    This goes around a library's parser, which may report a damaged file with any type of exception.

    Args:
        path: The file that is being parsed, for the message.
    """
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
    """Refuse an array that is too large to be loaded whole.

    Args:
        path: The file that holds it, for the message.
        name: What the message calls the array.
        size: The memory that it would take, in bytes.
    """
    if size > limits.ARRAY_BYTES:
        raise InputError(
            f"{name} in {path} would take {size / BYTES_PER_GIB:.3g} GiB, and the limit is "
            f"{limits.ARRAY_BYTES / BYTES_PER_GIB:g}; save long recordings as WAV, FLAC, NPY or "
            "HDF5, which are read in blocks"
        )
