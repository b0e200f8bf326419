"""This module reads a table of complex pressures, which has a row for each microphone.

The positions and the frequency are optional::

    x,y,z,real,imag,frequency
    0.1,0.0,0.0,0.53,-0.21,500

Columns ``magnitude`` and ``phase``, with ``deg`` or ``rad`` in its header, serve as well, and so
do cells such as ``0.53-0.21j``. In shapes, F counts frequencies and M microphones.
"""

import re
from pathlib import Path

import numpy as np

from sfd_keras.common.errors import InputError
from sfd_keras.io.raw import RawRecording, Spectra
from sfd_keras.io.tables.cells import cells_of, numeric_columns
from sfd_keras.io.tables.positions import headed_positions
from sfd_keras.io.tables.table import Table, parse_table
from sfd_keras.io.tables.text import read_text
from sfd_keras.io.tables.units import ANGLES, FREQUENCIES, PRESSURES

#: A regular expression for a number without a sign, whose decimal mark is a point.
_UNSIGNED = r"\d[\d.]{0,40}(?:[eE][-+]?\d+)?|\.\d{1,40}"
#: A regular expression for one whose decimal mark may also be a comma.
_UNSIGNED_WITH_COMMA = r"\d[\d.,]{0,40}(?:[eE][-+]?\d+)?|\.\d{1,40}"
#: The names of a column of real parts.
_REAL = "re|real"
#: The names of a column of imaginary parts.
_IMAGINARY = "im|imag|imaginary"
#: The words that say what a column holds. Two columns without any are real and imaginary parts.
_COLUMN_WORDS = (
    "mag|magnitude|abs|amplitude|level|spl|db|phase|angle|deg|rad|[xyzf]|channel|re|real|im|imag"
)
#: A sinusoid's peak is this many times its RMS value.
_PEAK_PER_RMS = 2**0.5


def _complex_pattern(delimiter: str) -> re.Pattern[str]:
    """Return a pattern that captures a real part, and an imaginary part's sign and magnitude."""
    unsigned = _UNSIGNED if delimiter == "," else _UNSIGNED_WITH_COMMA
    return re.compile(rf"\(?([-+]?(?:{unsigned})) ?([-+]) ?({unsigned})[ij]\)?")


def _split_complex(text: str) -> str:
    """Return the text with complex cells, as MATLAB and NumPy write them, cut into two columns."""
    # The last line shows the delimiter, and whether there are any complex cells.
    lines = text.splitlines()
    last_line = next((line for line in reversed(lines) if line.strip()), "")
    delimiter = next((mark for mark in ";\t," if mark in last_line), " ")
    complex_number = _complex_pattern(delimiter)
    match = complex_number.search(last_line)
    if not match:
        return text

    # The complex column is located from the right. A "0" stands in for its cell while counting.
    line_end = last_line[match.end() :].lstrip('"')
    cells_after = len(cells_of("0" + line_end, delimiter)) - 1
    for index, line in enumerate(lines):
        cells = cells_of(line, delimiter)
        if complex_number.search(line):
            lines[index] = complex_number.sub(rf"\1{delimiter}\2\3", line.replace('"', ""))
        elif len(cells) > cells_after and not numeric_columns(cells):
            # A line without numbers is a header. Both new names keep the old one, with any unit.
            column = len(cells) - 1 - cells_after
            name = cells[column].replace(" ", "_")
            cells[column : column + 1] = [f"real_{name}", f"imag_{name}"]
            lines[index] = delimiter.join(cells)
    return "\n".join(lines)


def _in_pascals(table: Table, columns: list[int]) -> np.ndarray:
    """Return some columns as (len(columns), rows) peak values in Pa.

    They are taken to be peak values unless a header says "rms", and in Pa unless a unit is stated.
    """
    values, unit = table.values_with_unit(columns, PRESSURES)
    is_rms = any(re.search("(?<![a-z])rms", table.headers[column]) for column in columns)
    to_peak = _PEAK_PER_RMS if is_rms else 1
    return values.T * PRESSURES.sizes[unit or "Pa"] * to_peak


def _real_and_imaginary_columns(table: Table) -> list[int] | None:
    """Return the column of the real parts and that of the imaginary parts, if it has both."""
    real_column = None
    imaginary_column = None
    if table.mentions(_IMAGINARY):
        real_column = table.column(_REAL)
        imaginary_column = table.column(_IMAGINARY)

    # A table of just two columns is read as real and imaginary parts, unless a header or the title
    # says otherwise.
    title_words = re.findall(rf"\b(?:{_COLUMN_WORDS})\b", table.title)
    title_agrees = title_words in ([], ["real", "imag"], ["re", "im"])
    if table.values.shape[1] == 2 and not table.mentions(_COLUMN_WORDS) and title_agrees:
        return [0, 1]
    if real_column is None or imaginary_column is None or real_column == imaginary_column:
        return None
    return [real_column, imaginary_column]


def _pressures(path: Path, table: Table) -> np.ndarray:
    """Return the (rows,) complex peak pressures in Pa."""
    part_columns = _real_and_imaginary_columns(table)
    if part_columns is not None:
        return np.array([1, 1j]) @ _in_pascals(table, part_columns)

    # Otherwise the table must have magnitudes, and phases with a stated unit.
    magnitude_column = table.column("mag|magnitude|abs|amplitude")
    phase_column = table.column("phase|angle")
    if magnitude_column is None or phase_column is None:
        raise InputError(
            f"{path} has no columns of complex pressure; head two of them 'real' and 'imag', "
            "or give a geometry to --mics"
        )
    phases, unit = table.values_with_unit([phase_column], ANGLES)
    if not unit:
        raise InputError(f"{path} leaves its units open; head them 'magnitude' (Pa), 'phase deg'")
    (magnitudes,) = _in_pascals(table, [magnitude_column])
    return magnitudes * np.exp(1j * phases[:, 0] * ANGLES.sizes[unit])


def _rows_by_frequency(path: Path, table: Table) -> tuple[np.ndarray | None, np.ndarray]:
    """Return the (F,) frequencies in Hz, if there are any, and the (F, M) indices of their rows."""
    column = table.column("f|freq|frequency")
    if column is None:
        return None, np.arange(len(table.values))[None]
    values, unit = table.values_with_unit([column], FREQUENCIES)
    hertz = values[:, 0] * FREQUENCIES.sizes[unit or "Hz"]
    frequencies, row_counts = np.unique(hertz, return_counts=True)
    if np.ptp(row_counts):
        raise InputError(f"{path} lacks rows; give one for each microphone at each frequency")

    # A stable sort keeps the microphones in their order within each frequency.
    rows = np.argsort(hertz, kind="stable").reshape(len(frequencies), -1)
    return frequencies, rows


def read_pressure_table(path: Path) -> RawRecording:
    """Return the pressures in a table as (F, 1, M) spectra, with its geometry if it has one.

    Args:
        path: A text file. If it has several frequencies, each has a row for every microphone.
    """
    text = read_text(path)
    if text.lstrip().startswith(("<", "{")):
        raise InputError(f"{path} is not a recording; give a geometry to --mics")
    table = parse_table(path, _split_complex(text), min_numbers=2)
    pressures = _pressures(path, table)
    positions = headed_positions(table)
    frequencies, rows = _rows_by_frequency(path, table)
    spectra = Spectra(pressures[rows][:, None], frequencies)
    if positions is None:
        return RawRecording(spectra, [f"took pressures from {path.name}"])

    # The rows of the lowest frequency give the geometry.
    notes = [f"took pressures and geometry from {path.name}", *positions.notes]
    return RawRecording(spectra, notes, positions.values[rows[0]], positions.unit)
