"""A CSV of complex pressures, a row a microphone. Positions and frequency are optional::

    x,y,z,real,imag,frequency
    0.1,0.0,0.0,0.53,-0.21,500

Columns ``magnitude`` and ``phase``, with ``deg`` or ``rad`` in its header, serve as well, and so
do cells such as ``0.53-0.21j``.
"""

import re
from pathlib import Path

import numpy as np

from sfd_keras.common.errors import InputError
from sfd_keras.formats.raw import Raw, Spectra
from sfd_keras.formats.tables.geometry import table_positions
from sfd_keras.formats.tables.table import Table, parse_table
from sfd_keras.formats.tables.text import read_text

_REAL = r"[\d.]+(?:[eE][-+]?\d+)?"
_COMPLEX = re.compile(rf"\(?([-+]?{_REAL}) ?([-+]) ?({_REAL})[ij]\)?")


def _split_complex(text: str) -> str:
    """Make two columns of a last column of complex numbers, as MATLAB and NumPy write it."""
    lines = [line for line in text.splitlines() if line.strip()]
    delimiter = next((mark for mark in ";\t," if mark in lines[-1]), " ")
    for index, line in enumerate(lines):
        if _COMPLEX.search(line):
            lines[index] = _COMPLEX.sub(rf"\1{delimiter}\2\3", line)
        else:
            lines[index] = delimiter.join([*line.split(delimiter)[:-1], "real", "imag"])
    return "\n".join(lines)


def _pressures(path: Path, table: Table) -> np.ndarray:
    columns = table.values.T
    real, imaginary = table.column("re|real"), table.column("im|imag|imaginary")
    if real is not None and imaginary is not None:
        return columns[real] + 1j * columns[imaginary]
    size, phase = table.column("mag|magnitude|abs|amplitude"), table.column("phase|angle")
    if size is not None and phase is not None:
        unit = re.search("deg|°|rad", table.headers[phase])
        if not unit or "db" in table.headers[size]:
            raise InputError(
                f"{path} leaves its units open; head them 'magnitude' (Pa), 'phase deg'"
            )
        angle = columns[phase] if unit[0] == "rad" else np.radians(columns[phase])
        return columns[size] * np.exp(1j * angle)
    if len(columns) == 2 and table.column("x") is None:
        return columns[0] + 1j * columns[1]
    raise InputError(
        f"{path} has no columns of complex pressure; head two of them 'real' and 'imag', "
        "or give a geometry to --mics"
    )


def read_pressure_table(path: Path) -> Raw:
    """With a ``frequency`` column of several values, each has its own block of rows."""
    text = read_text(path)
    if text.lstrip().startswith(("<", "{")):
        raise InputError(f"{path} is not a recording; give a geometry to --mics")
    table = parse_table(path, _split_complex(text) if _COMPLEX.search(text) else text, least=2)
    values, (points, unit) = _pressures(path, table), table_positions(path, table) or (None, None)
    frequencies, rows = None, np.arange(len(values))[None]
    if (column := table.column("f|freq|frequency")) is not None:
        hertz = table.values[:, column] * (1000 if "khz" in table.headers[column] else 1)
        frequencies, counts = np.unique(hertz, return_counts=True)
        if np.ptp(counts):
            raise InputError(f"{path} lacks rows; give one for each microphone at each frequency")
        rows = np.argsort(hertz, kind="stable").reshape(len(frequencies), -1)
    notes = [f"took pressures{' and geometry' * (points is not None)} from {path.name}"]
    points = None if points is None else points[rows[0]]
    return Raw(Spectra(values[rows][:, None], frequencies), notes, points, unit)
