"""Calibration: a factor for each channel that turns its samples into pascals."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from sfd_keras.common.errors import InputError, numeric
from sfd_keras.formats.opening import format_of
from sfd_keras.formats.tables.table import parse_table
from sfd_keras.formats.tables.text import parse_xml, read_text


def _from_table(path: Path, text: str) -> np.ndarray:
    """A column of factors, or one headed ``sensitivity`` in units, V or mV per Pa."""
    table = parse_table(path, text, least=1)
    column = table.column(r"sens\w*(?<!sensor)|factors?|m?v ?/ ?pa")
    values = table.values
    if column is None and len(values) == 1:
        values, column = values.T, 0
    elif column is None and values.shape[1] > 1 + table.numbered:
        raise InputError(
            f"{path} has {values.shape[1]} columns of numbers; head one 'factor' or 'sensitivity'"
        )
    column = values.shape[1] - 1 if column is None else column
    header = table.headers[column].replace(" ", "")
    if re.fullmatch(r"ch(an(nel)?)?|mic|no\.?|number|index|id", header):
        raise InputError(f"{path} has only channel numbers; add a column 'factor'")
    if table.numbered:
        values = values[np.argsort(values[:, 0])]
    if "db" in header:
        raise InputError(f"{path} is in dB; give linear factors, or sensitivities in mV/Pa")
    if "sens" in header or "v/pa" in header:
        with np.errstate(divide="ignore", over="ignore"):
            return (1000 if "mv" in header else 1) / values[:, column]
    return values[:, column]


def read_calibration(calibration: Any) -> np.ndarray:
    """(N,) factors in Pa per recorded unit, from a file's path or from the numbers themselves."""
    if isinstance(calibration, str | Path):
        path = Path(calibration)
        if format_of(path) != "text":
            raise InputError(f"{path} is not text; give a calibration as CSV or Acoular's XML")
        text = read_text(path)
        is_xml = text.lstrip().startswith("<")
        factors = parse_xml(path, text, "Calib", ("factor",)) if is_xml else _from_table(path, text)
    else:
        factors = numeric(calibration, "the calibration")
    factors = factors.ravel()
    bad = np.flatnonzero(~((np.abs(factors) > 1e-30) & (np.abs(factors) < 1e30)))
    if bad.size:
        raise InputError(
            f"calibration factor {bad[0] + 1} is {factors[bad[0]]:g}; give a finite one other than "
            "0, and name a dead channel with --exclude"
        )
    return factors
