"""Who spoke when, in NIST's Rich Transcription Time Marked format."""

import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from sfd_keras.common import files


def write_rttm(path: Path, recording: str, turns: Iterable[tuple[int, np.ndarray]]) -> None:
    """``turns`` are each source's number and its (n, 2) times in seconds."""
    name = re.sub(r"\s+", "_", Path(recording).stem) or "recording"
    rows = sorted((start, end, number) for number, times in turns for start, end in times.tolist())
    lines = (
        f"SPEAKER {name} 1 {start:.3f} {end - start:.3f} <NA> <NA> source{number} <NA> <NA>\n"
        for start, end, number in rows
        if end - start >= 1e-3
    )
    files.write_text(path, "".join(lines))
