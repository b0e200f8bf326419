"""Tables in every mix of forms, each with the values that it holds; and damaged copies."""

import io
import struct
from pathlib import Path

import numpy as np
import soundfile

import sfd_keras as sfd
from sfd_keras.io.tables.calibration import read_calibration
from sfd_keras.io.tables.geometry import read_geometry
from sfd_keras.io.tables.pressure_table import read_pressure_table
from sfd_keras.io.tables.units import LENGTHS


def _numbers(rng, rows, low=-99):
    """Whole, fractional, or some of each."""
    values = rng.uniform(low, 99, rows).round(rng.choice([0, 1, 3]))
    return np.where(rng.random(rows) < rng.choice([0, 0, 0.5]), values.round(), values) + 0.0


def _text(rng, columns, headed):
    """``columns`` are (name, unit, values). Without a header they keep their order."""
    delimiter, mark = rng.choice([",", ";", "\t", " ", "|", ", "]), rng.choice([".", ","])
    quote, in_cells = rng.choice(["", "", '"']), not headed or rng.random() < 0.2
    quote = quote or '"' * (mark in delimiter and (not headed or rng.random() < 0.7))
    rows, style = len(columns[0][2]), rng.choice([" ({})", " [{}]", "_{}", " {}"])
    cells = [
        [
            name + (style.format(unit) if unit and not in_cells else ""),
            *(
                quote + f"{v:g}".replace(".", mark) + f" {unit}" * bool(unit and in_cells) + quote
                for v in values
            ),
        ]
        for name, unit, values in columns
    ]
    extra = [
        ["channel", *map(str, range(1, rows + 1))],
        ["name", *(f"mic{n}" for n in range(rows))],
    ]
    cells = [each for each in extra if rng.random() < 0.4] + cells
    cells = [cells[index] for index in rng.permutation(len(cells))] if headed else cells
    lines = [delimiter.join(row) for row in zip(*cells, strict=True)]
    lines[0] = rng.choice(["", "", "# "]) + rng.choice(
        [lines[0], lines[0].title().replace("Mpa", "mPa")]
    )
    return "\n".join(["Array of 2024"] * (rng.random() < 0.2) + lines[not headed :])


def _places(rng, rows):
    unit = rng.choice(["", "m", "mm", "cm", "in"])
    values = np.array([_numbers(rng, rows) for _ in "xyz"]) / (1 if unit else 8)
    values = values if unit else values.round(rng.choice([0, 2])) + 0.0
    return [
        (*pair[:1], unit, pair[1]) for pair in zip("xyz", values, strict=True)
    ], values.T * LENGTHS.sizes[unit or "m"]


def geometry(rng):
    """The text, the function that reads its file, and what that must give."""
    columns, expected = _places(rng, rng.integers(4, 9))
    return _text(rng, columns, rng.random() < 0.7), read_geometry, expected


def calibration(rng):
    values, headed = _numbers(rng, rng.integers(2, 9), 1), rng.random() < 0.7
    name, unit, expected = [
        ("factor", "", values),
        ("sensitivity", "mV/Pa", 1000 / values),
        ("sensitivity", "V/Pa", 1 / values),
        ("factor", "Pa/mV", 1000 * values),
    ][rng.integers(4)]
    return _text(rng, [(name, unit, values)], headed), read_calibration, expected


def pressures(rng):
    rows, (unit, size) = (
        rng.integers(4, 9),
        [("", 1), ("Pa", 1), ("mPa", 1e-3), ("µPa", 1e-6)][rng.integers(4)],
    )
    first, second = _numbers(rng, rows, 0), _numbers(rng, rows)
    columns, expected = [("real", unit, first), ("imag", unit, second)], first + 1j * second
    if rng.random() < 0.4:
        columns = [("magnitude", unit, first), ("phase", "deg", second)]
        expected = first * np.exp(1j * np.radians(second))
    columns += _places(rng, rows)[0] * (rng.random() < 0.5)
    return (
        _text(rng, columns, True),
        lambda p: read_pressure_table(p).content.values[0, 0],
        expected * size,
    )


KINDS = (geometry, calibration, pressures)


def wav(rng):
    """The bytes of a short two-channel file in one of the layouts that are repaired."""
    buffer, kind = io.BytesIO(), rng.choice(["WAV", "WAVEX", "RF64"])
    soundfile.write(buffer, rng.normal(size=(1500, 2)) / 9, 8000, format=kind)
    return buffer.getvalue().replace(b"RF64", rng.choice(["RF64", "BW64"]).encode(), 1)


def damaged(rng, original, reach=None):
    """A few edits within the first ``reach`` bytes."""
    copy = bytearray(original)
    pieces = [
        b",",
        b";",
        b"\n",
        b'"',
        b" mm",
        b"e999",
        b"nan",
        b"-",
        b"\0",
        b"(",
        b"x",
        b"/",
        b"1+2j",
        b"#",
    ]
    pieces += [
        b"azimuth",
        b"lat,lon",
        b"mu=(",
        b"{",
        b"<",
        b"9" * 400,
        b"data",
        b"\xff" * 4,
        b"\0" * 4,
    ]
    for _ in range(rng.integers(1, 5)):
        at = rng.integers(min(reach or len(copy), len(copy)) + 1)
        new = [
            pieces[rng.integers(len(pieces))],
            rng.bytes(2),
            b"",
            struct.pack("<I", rng.integers(9999)),
        ][rng.integers(4)]
        copy[at : at + (len(new) if reach else rng.integers(6))] = new
    return bytes(copy[: rng.integers(len(copy) + 1)] if rng.random() < 0.1 else copy)


def fuzz_once(seed, folder=Path()):
    """Read one damaged file with every reader that might get it. Only InputError is caught."""
    rng, path = np.random.default_rng(seed), folder / "fuzzed"
    readers = [read_geometry, read_calibration, lambda p: sfd.read_recording(p, frequency=500)]
    if seed % 4:
        path.write_bytes(damaged(rng, KINDS[seed % 4 - 1](rng)[0].encode()))
    else:
        path.write_bytes(damaged(rng, wav(rng), 110))
        readers = [lambda p: sfd.read_recording(p, [[0, 0, 0], [0.1, 0, 0]], band=(500, 900))]
    refused = 0
    for reader in readers:
        try:
            reader(path)
        except sfd.InputError:
            refused += 1
    return refused
