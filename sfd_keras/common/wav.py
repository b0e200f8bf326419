"""Writing WAV files of 32-bit floats, a block at a time."""

import contextlib
import os
import shutil
import sys
from collections.abc import Callable, Iterator
from errno import ENOSPC
from pathlib import Path

import numpy as np

#: The bytes of one sample, which is a 32-bit float.
_SAMPLE_BYTES = 4
#: The most bytes of samples in a plain WAV file, whose sizes have 32 bits and include the header.
#: A larger file is written as RF64.
_LARGEST_WAV_BYTES = 2**32 - 2**16


def for_libsndfile(path: Path) -> str | bytes:
    """Return a path in the form that the ``soundfile`` package can always open.

    Args:
        path: An audio file, whose name may hold bytes that are no text.
    """
    return str(path) if sys.platform == "win32" else os.fsencode(path)


@contextlib.contextmanager
def wav_writer(
    path: Path, rate: float, channels: int, frames: int
) -> Iterator[Callable[[np.ndarray], None]]:
    """Open a WAV file, and yield a function that appends a block of (samples, channels) to it.

    The samples are stored as floats, so they never clip.

    Args:
        path: The file to be written.
        rate: The sample rate in Hz, which is rounded to a whole number.
        channels: The number of channels.
        frames: How many samples of each channel the caller will write in all.

    Raises:
        OSError: If the file cannot be created, or the disk has no room for it.
    """
    import soundfile

    # Refuse a file that cannot fit before any of it is computed.
    data_bytes = _SAMPLE_BYTES * frames * channels
    if shutil.disk_usage(path.parent).free < data_bytes:
        raise OSError(ENOSPC, os.strerror(ENOSPC))
    file_format = "RF64" if data_bytes > _LARGEST_WAV_BYTES else "WAV"

    # Python creates the file first, since libsndfile would not say why it cannot.
    path.touch()

    # A failed write shows as soundfile's error, as its assertion that all was written, or as a
    # file that is too short.
    try:
        with soundfile.SoundFile(
            for_libsndfile(path), "w", round(rate), channels, "FLOAT", format=file_format
        ) as file:
            yield file.write
        if path.stat().st_size < data_bytes:
            raise soundfile.SoundFileError
    except (soundfile.SoundFileError, AssertionError):
        raise OSError(ENOSPC, "the disk is full, or takes no more of this file") from None
