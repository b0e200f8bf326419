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
from sfd_keras.io.raw import Raw, Spectra
from sfd_keras.io.tables.cells import cells_of, pattern
from sfd_keras.io.tables.positions import headed_positions
from sfd_keras.io.tables.table import Table, parse_table
from sfd_keras.io.tables.text import read_text
from sfd_keras.io.tables.units import ANGLES, FREQUENCIES, PRESSURES

_REAL = r"\d[\d.]{0,40}(?:[eE][-+]?\d+)?|\.\d{1,40}"
_NO_PARTS = "mag|magnitude|abs|amplitude|level|spl|db|phase|angle|deg|rad|[xyzf]|channel"
_NO_PARTS += "|re|real|im|imag"


def _complex(delimiter: str) -> re.Pattern[str]:
    real = _REAL if delimiter == "," else _REAL.replace("[\\d.]", "[\\d.,]")
    return re.compile(rf"\(?([-+]?(?:{real})) ?([-+]) ?({real})[ij]\)?")


def _split_complex(text: str) -> str:
    """Make two columns of a column of complex numbers, as MATLAB and NumPy write it."""
    lines = text.splitlines()
    last = next((line for line in reversed(lines) if line.strip()), "")
    delimiter = next((mark for mark in ";\t," if mark in last), " ")
    number = _complex(delimiter)
    if not (found := number.search(last)):
        return text
    after = len(cells_of("0" + last[found.end() :].lstrip('"'), delimiter)) - 1
    for index, line in enumerate(lines):
        cells = cells_of(line, delimiter)
        if number.search(line):
            lines[index] = number.sub(rf"\1{delimiter}\2\3", line.replace('"', ""))
        elif len(cells) > after and not pattern(cells):
            old = cells[-1 - after].replace(" ", "_")
            cells[len(cells) - 1 - after : len(cells) - after] = [f"real_{old}", f"imag_{old}"]
            lines[index] = delimiter.join(cells)
    return "\n".join(lines)


def _in_pascals(table: Table, columns: list[int]) -> np.ndarray:
    """(n, rows) peak values."""
    values, unit = table.stated(columns, PRESSURES)
    is_rms = any(re.search("(?<![a-z])rms", table.headers[column]) for column in columns)
    return values.T * PRESSURES.sizes[unit or "Pa"] * (2**0.5 if is_rms else 1)


def _pressures(path: Path, table: Table) -> np.ndarray:
    parts = (
        [table.column(words) for words in ("re|real", "im|imag|imaginary")]
        if table.mentions("im|imag|imaginary")
        else []
    )
    in_title = re.findall(rf"\b(?:{_NO_PARTS})\b", table.title)
    if (
        table.values.shape[1] == 2
        and not table.mentions(_NO_PARTS)
        and in_title in ([], ["real", "imag"], ["re", "im"])
    ):
        parts = [0, 1]
    if len(columns := [column for column in dict.fromkeys(parts) if column is not None]) == 2:
        return np.array([1, 1j]) @ _in_pascals(table, columns)
    size, phase = table.column("mag|magnitude|abs|amplitude"), table.column("phase|angle")
    if size is not None and phase is not None:
        angle, unit = table.stated([phase], ANGLES)
        if not unit:
            raise InputError(
                f"{path} leaves its units open; head them 'magnitude' (Pa), 'phase deg'"
            )
        return _in_pascals(table, [size])[0] * np.exp(1j * angle[:, 0] * ANGLES.sizes[unit])
    raise InputError(
        f"{path} has no columns of complex pressure; head two of them 'real' and 'imag', "
        "or give a geometry to --mics"
    )


def read_pressure_table(path: Path) -> Raw:
    """With a ``frequency`` column of several values, each has its own block of rows."""
    text = read_text(path)
    if text.lstrip().startswith(("<", "{")):
        raise InputError(f"{path} is not a recording; give a geometry to --mics")
    table = parse_table(path, _split_complex(text), least=2)
    values, placed = _pressures(path, table), headed_positions(table)
    frequencies, rows = None, np.arange(len(values))[None]
    if (column := table.column("f|freq|frequency")) is not None:
        stated, per_second = table.stated([column], FREQUENCIES)
        hertz = stated[:, 0] * FREQUENCIES.sizes[per_second or "Hz"]
        frequencies, counts = np.unique(hertz, return_counts=True)
        if np.ptp(counts):
            raise InputError(f"{path} lacks rows; give one for each microphone at each frequency")
        rows = np.argsort(hertz, kind="stable").reshape(len(frequencies), -1)
    spectra = Spectra(values[rows][:, None], frequencies)
    if placed is None:
        return Raw(spectra, [f"took pressures from {path.name}"])
    notes = [f"took pressures and geometry from {path.name}", *placed.notes]
    return Raw(spectra, notes, placed.values[rows[0]], placed.unit)
