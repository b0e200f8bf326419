"""Writing float WAV files a block at a time."""

import contextlib
import os
import shutil
import sys
from collections.abc import Callable, Iterator
from errno import ENOSPC
from pathlib import Path

import numpy as np


def for_libsndfile(path: Path) -> str | bytes:
    """A path as soundfile takes it, even if its bytes are no text."""
    return str(path) if sys.platform == "win32" else os.fsencode(path)


@contextlib.contextmanager
def wav_writer(
    path: Path, rate: float, channels: int, frames: int
) -> Iterator[Callable[[np.ndarray], None]]:
    """A function that appends (samples, channels). Floats never clip. Raises ``OSError``."""
    import soundfile

    size = 4 * frames * channels
    if shutil.disk_usage(path.parent).free < size:
        raise OSError(ENOSPC, os.strerror(ENOSPC))
    kind = "RF64" if size > 2**32 - 2**16 else "WAV"
    path.touch()  # libsndfile would not say why it cannot
    try:
        with soundfile.SoundFile(
            for_libsndfile(path), "w", round(rate), channels, "FLOAT", format=kind
        ) as file:
            yield file.write
        if path.stat().st_size < size:
            raise soundfile.SoundFileError
    except (soundfile.SoundFileError, AssertionError):  # soundfile asserts that all was written
        raise OSError(ENOSPC, "the disk is full, or takes no more of this file") from None
