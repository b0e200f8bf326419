"""Calibration: a factor for each channel that turns its samples into pascals."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from sfd_keras.common.errors import InputError, numeric
from sfd_keras.io.opening import format_of
from sfd_keras.io.tables.table import Table, parse_table
from sfd_keras.io.tables.text import parse_xml, read_text
from sfd_keras.io.tables.units import PRESSURES, VOLTAGES, foreign_in

_CHANNEL = r"ch(an(nel)?)?|mic|microphone|sensor|no|nr|number|index|id"
_NUMBER = r"(?<!\d)\d++\.?\d*+(?:[eE][+-]?\d++)?"
_VALUE = r"sens(?!or)\w*|factors?|(?:[µμum] ?)?v ?/ ?\w+|\w*pa ?/ ?\w+"


def _in_pascals_per_unit(path: Path, values: np.ndarray, unit: str) -> np.ndarray:
    """Factors from values whose header, title or cells say ``unit``."""
    if re.search("(?<![a-z])db", unit):
        raise InputError(f"{path} is in dB; give linear factors, or sensitivities in mV/Pa")
    unit = re.sub(r"(?<![a-z])([mµμu]) (?=v ?/|v per)", r"\1", unit)
    ratio = re.search(r"([^\s(\[_]+) ?(?:/|(?<=[ _])per[ _]) ?([^\s)\]]+)", unit)
    over, under = (ratio[1].removesuffix("_"), ratio[2]) if ratio else ("", "")
    for signal, pressure, inverted in ((over, under, True), (under, over, False)):
        if name := PRESSURES.named_in(pressure):
            volts = VOLTAGES.named_in(signal)
            if not volts and not re.fullmatch(r"units?|fs|1|counts?|samples?|lsb", signal):
                break
            size = PRESSURES.sizes[name] / VOLTAGES.sizes[volts or "V"]
            return size / values if inverted else size * values
    if (ratio and re.search("pa|bar|psi|^[µμum]?v$", f"{over} {under}")) or foreign_in(
        unit
    ) not in (None, "mv"):
        raise InputError(f"{path} has an unknown unit ({unit.strip():.40}); give Pa/V or mV/Pa")
    return (1000 if "mv" in unit else 1) / values if re.search("sens(?!or)|mv", unit) else values


def _complex_cells(text: str) -> np.ndarray | None:
    """Factors that are written as 1.02+0.1j or 1.02 + 0.1i, if each line with a number has one."""
    lines = [line for line in text.splitlines() if re.search(r"\d", line.split("#")[0])]
    found = [re.search(rf"(-?{_NUMBER}) ?\+?([+-]) ?({_NUMBER})[ij]\b", line) for line in lines]
    if not found or not all(found):
        return None
    return np.array([complex(f"{each[1]}{each[2]}{each[3]}j") for each in found if each])


def _with_phases(path: Path, text: str) -> np.ndarray:
    """A table's factors, which may have a column ``phase``, or columns ``real`` and ``imag``."""
    if (cells := _complex_cells(text)) is not None:
        return cells
    table = parse_table(path, text, least=1)
    real, imaginary, phase = map(table.column, ("re(al)?", r"im(ag\w*)?", "phases?"))
    order: np.ndarray | slice = slice(None)
    if table.counts_rows(0) and 0 not in (real, imaginary, phase):
        order = np.argsort(table.values[:, 0])
    if real is not None and imaginary is not None:
        return (table.values[:, real] + 1j * table.values[:, imaginary])[order]
    if phase is None:
        return _from_table(path, text, table)
    angles = table.values[order, phase]
    angles = angles if "rad" in table.headers[phase] else np.radians(angles)
    others = [column for column in range(len(table.headers)) if column != phase]
    rest = replace(
        table,
        values=table.values[:, others],
        units=[table.units[column] for column in others],
        headers=[table.headers[column] for column in others],
    )
    # A sensitivity's phase is the microphone's own, and a factor's is what corrects it.
    return _from_table(path, text, rest) * np.exp(
        (-1j if rest.mentions(r"sens(?!or)\w*") else 1j) * angles
    )


def _from_table(path: Path, text: str, table: Table) -> np.ndarray:
    """A column of factors, or one headed ``sensitivity`` in units, V or mV per Pa."""
    (rows, width), column = table.values.shape, table.column(_VALUE)
    numbers = [
        c
        for c in range(width)
        if c != column and re.fullmatch(rf"({_CHANNEL})\W*({_CHANNEL})?\W*", table.headers[c])
    ]
    if column is None and not numbers and rows == 1:
        cells = list(zip(table.values[0], (each[0] for each in table.units), strict=True))
        return np.array(
            [_in_pascals_per_unit(path, v, f"{u} {table.title}".lower()) for v, u in cells]
        )
    numbers = numbers or [0] * (
        column != 0 and (rows > 2 or column is not None) and table.counts_rows(0)
    )
    rest = [c for c in range(width) if c not in numbers]
    lines = text.strip().splitlines()
    if width == 1 and not table.texts[0].cells[0] and re.fullmatch(r"[^\d#%]+", lines[-1]):
        raise InputError(
            f"line {len(text.rstrip().splitlines())} of {path} lacks a number "
            f"({lines[-1]:.40}); complete or remove it"
        )
    if not rest:
        raise InputError(f"{path} has only channel numbers; add a column 'factor'")
    if column is None and len(rest) > 1:
        raise InputError(
            f"{path} has {width} columns of numbers; head one 'factor' or 'sensitivity'"
        )
    column = rest[0] if column is None else column
    header = (
        table.headers[column]
        if re.search(_VALUE, table.headers[column])
        else f"{table.headers[column]} {table.title}"
    )
    cells = list(zip(table.values[:, column], table.units[column], strict=True))
    only = next(iter({*table.units[column]} - {""}), header)
    factors = np.array([_in_pascals_per_unit(path, v, (u or only).lower()) for v, u in cells])
    order = next((c for c in numbers if table.counts_rows(c)), None)
    return factors if order is None else factors[np.argsort(table.values[:, order])]


def read_calibration(calibration: Any) -> np.ndarray:
    """(N,) factors in Pa per recorded unit, from a file's path or from the numbers themselves."""
    where = ""
    if isinstance(calibration, str | Path):
        path, where = Path(calibration), f" in {calibration}"
        if format_of(path) != "text":
            raise InputError(f"{path} is not text; give a calibration as CSV or Acoular's XML")
        text = read_text(path)
        is_xml = text.lstrip().startswith("<")
        with np.errstate(all="ignore"):
            factors = (
                parse_xml(path, text, "Calib", ("factor",)) if is_xml else _with_phases(path, text)
            )
    else:
        factors = numeric(calibration, "the calibration", complex)
    factors = factors.ravel() if factors.imag.any() else factors.real.ravel()
    bad = np.flatnonzero(~((np.abs(factors) > 1e-30) & (np.abs(factors) < 1e30)))
    if bad.size:
        raise InputError(
            f"calibration factor {bad[0] + 1}{where} is {factors[bad[0]]:g}; give "
            "a finite one other than "
            "0, and name a dead channel with --exclude"
        )
    return factors
