"""Who spoke when, in NIST's Rich Transcription Time Marked format."""

import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from sfd_keras.common import files
from sfd_keras.common.text import printable


def recording_name(paths: Sequence[str | Path]) -> str:
    """A file's name without its suffix. Files of a channel each give what their names share."""
    stems = [Path(each).stem for each in paths]
    if len(stems) < 2:
        return "".join(stems)
    shared = os.path.commonprefix(stems)  # noqa: RUF071 - they are names, not paths
    return (
        re.sub(r"(?i)([._ -]+|^)(ch(an(nel)?)?|mic|track|tr)?[._ -]*\d*$", "", shared)
        or Path(paths[0]).absolute().parent.name
    )


def write_rttm(path: Path, recording: str, turns: Iterable[tuple[int, np.ndarray]]) -> None:
    """``turns`` are each source's number and its (n, 2) times in seconds."""
    name = re.sub(r"\s+", "_", printable(recording)) or "recording"
    rows = sorted((start, end, number) for number, times in turns for start, end in times.tolist())
    lines = (
        f"SPEAKER {name} 1 {start:.3f} {end - start:.3f} <NA> <NA> source{number} <NA> <NA>\n"
        for start, end, number in rows
        if end - start >= 1e-3
    )
    files.write_text(path, "".join(lines))
