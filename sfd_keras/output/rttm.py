"""Who spoke when, in NIST's Rich Transcription Time Marked format (RTTM).

A *turn* is a stretch of time in which one source is active.
"""

import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from sfd_keras.common import files
from sfd_keras.common.text import printable

#: This matches the end of a name that only counts the channel, such as "_ch0" or "-mic".
_CHANNEL_ENDING = r"(?i)([._ -]+|^)(ch(an(nel)?)?|mic|track|tr)?[._ -]*\d*$"
#: The shortest turn that is written, in seconds. Times are written to a millisecond.
_SHORTEST_TURN_S = 1e-3


def recording_name(paths: Sequence[str | Path]) -> str:
    """Return the name by which an RTTM file calls a recording.

    Args:
        paths: The recording's files. One file gives its name without the suffix, and none gives "".
            Several files, one for each channel, give the common start of their names without an
            ending such as "_ch", or else their folder's name.
    """
    stems = [Path(path).stem for path in paths]
    if len(stems) < 2:
        return "".join(stems)
    shared_start = os.path.commonprefix(stems)  # noqa: RUF071 - they are names, not paths
    name = re.sub(_CHANNEL_ENDING, "", shared_start)
    return name or Path(paths[0]).absolute().parent.name


def write_rttm(path: Path, recording: str, turns: Iterable[tuple[int, np.ndarray]]) -> None:
    """Write an RTTM file, with a line for each turn in the order of their starts.

    Args:
        path: The file to write.
        recording: The recording's name, which every line repeats.
        turns: Each source's number, with the start and end of its turns, (turns, 2) in seconds.
    """
    # Spaces separate a line's fields, so the name must have none.
    name = re.sub(r"\s+", "_", printable(recording)) or "recording"
    rows = sorted((start, end, number) for number, times in turns for start, end in times.tolist())
    lines = (
        f"SPEAKER {name} 1 {start:.3f} {end - start:.3f} <NA> <NA> source{number} <NA> <NA>\n"
        for start, end, number in rows
        if end - start >= _SHORTEST_TURN_S
    )
    files.write_text(path, "".join(lines))
