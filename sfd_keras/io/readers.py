"""Which reader takes which file."""

from contextlib import ExitStack
from pathlib import Path

from sfd_keras.common import limits
from sfd_keras.common.errors import InputError
from sfd_keras.io.array_benchmark import is_benchmark, read_benchmark
from sfd_keras.io.containers import read_container
from sfd_keras.io.miro import is_miro, read_miro
from sfd_keras.io.opening import format_of, parsing
from sfd_keras.io.raw import Hints, Raw
from sfd_keras.io.sofa import is_sofa, read_sofa
from sfd_keras.io.tables.pressure_table import read_pressure_table
from sfd_keras.io.variables import list_contents

#: Fixed layouts inside a container: a test, and the reader for files that pass it.
LAYOUTS = ((is_sofa, read_sofa), (is_benchmark, read_benchmark), (is_miro, read_miro))


def read_raw(paths: list[Path], hints: Hints, stack: ExitStack) -> Raw:
    """One file of any format, or several audio files. They stay open with ``stack``."""
    if not 1 <= len(paths) <= limits.CHANNELS:
        raise InputError(f"{len(paths)} files were given; give 1 to {limits.CHANNELS}")
    formats = [format_of(path) for path in paths]
    if set(formats) == {"audio"}:
        from sfd_keras.io.audio import read_audio

        return read_audio(paths, hints, stack)
    path = next(path for path, name in zip(paths, formats, strict=True) if name != "audio")
    if len(paths) > 1:
        raise InputError(
            f"only audio files can be joined as channels, and {path} is none; give it alone, "
            "or to --mics if it is the geometry"
        )
    if formats[0] == "text":
        return read_pressure_table(path)
    contents = list_contents(path, formats[0], stack)
    for matches, reader in LAYOUTS:
        if matches(contents) and hints.variable is None:
            with parsing(path):  # a missing or misshapen part of the layout
                return reader(path, contents, hints)
    return read_container(path, contents, hints)
