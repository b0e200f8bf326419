"""This module chooses the reader for a recording's files."""

from contextlib import ExitStack
from pathlib import Path

from sfd_keras.common import limits
from sfd_keras.common.errors import InputError
from sfd_keras.io.array_benchmark import is_benchmark, read_benchmark
from sfd_keras.io.containers import read_container
from sfd_keras.io.miro import is_miro, read_miro
from sfd_keras.io.opening import format_of, parsing
from sfd_keras.io.raw import RawRecording, ReadingHints
from sfd_keras.io.sofa import is_sofa, read_sofa
from sfd_keras.io.tables.pressure_table import read_pressure_table
from sfd_keras.io.variables import list_contents

#: The fixed arrangements of variables that an NPZ, MAT or HDF5 file may have. Each is a test, and
#: the reader for the files that pass it.
LAYOUTS = ((is_sofa, read_sofa), (is_benchmark, read_benchmark), (is_miro, read_miro))


def read_raw(paths: list[Path], hints: ReadingHints, stack: ExitStack) -> RawRecording:
    """Return the content of a recording's files, whatever their format.

    Args:
        paths: One file of any format, or several audio files whose channels are to be joined.
        hints: The user's options that say what to take from them.
        stack: The files stay open, and time signals can be read, until this is closed.
    """
    if not 1 <= len(paths) <= limits.CHANNELS:
        raise InputError(f"{len(paths)} files were given; give 1 to {limits.CHANNELS}")
    formats = [format_of(path) for path in paths]
    if set(formats) == {"audio"}:
        from sfd_keras.io.audio import read_audio

        return read_audio(paths, hints, stack)

    # A file of any other format must come alone.
    path = next(path for path, name in zip(paths, formats, strict=True) if name != "audio")
    if len(paths) > 1:
        raise InputError(
            f"only audio files can be joined as channels, and {path} is none; give it alone, "
            "or to --mics if it is the geometry"
        )
    file_format = formats[0]
    if file_format == "text":
        return read_pressure_table(path)

    # A file of arrays is read by its fixed layout if it has one, unless the user named an array.
    contents = list_contents(path, file_format, stack)
    for has_layout, read_layout in LAYOUTS:
        if has_layout(contents) and hints.variable is None:
            # A part of the layout that is missing or misshapen is reported as damage.
            with parsing(path):
                return read_layout(path, contents, hints)
    return read_container(path, contents, hints)
