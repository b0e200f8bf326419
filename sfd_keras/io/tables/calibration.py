"""Calibration: a factor for each channel that turns its samples into pascals."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sfd_keras.common.errors import InputError, numeric
from sfd_keras.io.opening import format_of
from sfd_keras.io.tables.sensitivities import factors_in
from sfd_keras.io.tables.text import parse_xml, read_text
from sfd_keras.io.wiring import Wiring

#: Single precision cannot hold samples that are scaled by more than this, up or down.
_LARGEST_FACTOR = 1e30


class Calibration(NamedTuple):
    """The factors as they were given. That of a dead channel may be 0 or not finite."""

    factors: np.ndarray  #: (N,) in Pa per recorded unit.
    where: str = ""  #: Where they stand, as " in a.csv", for a message.
    notes: tuple[str, ...] = ()

    def checked(self, rows: np.ndarray, channels: np.ndarray) -> np.ndarray:
        """Return the (M,) factors in some ``rows``, which are for ``channels``. Both count from 0.

        Raises:
            InputError: If one of them is 0 or not finite.
        """
        factors = self.factors[rows]
        sizes = np.abs(factors)
        is_usable = (sizes > 1 / _LARGEST_FACTOR) & (sizes < _LARGEST_FACTOR)
        if not is_usable.all():
            first = is_usable.argmin()
            remedy = "give a finite one other than 0"
            if len(self.factors) > 1:
                remedy += f", or leave a dead channel out with --exclude {channels[first] + 1}"
            raise InputError(
                f"calibration factor {rows[first] + 1}{self.where} is {factors[first]:g}; {remedy}"
            )
        return factors if factors.imag.any() else factors.real

    def of_channels(self, wiring: Wiring) -> np.ndarray:
        """Return the (M,) factors of the channels that are kept. The others may be anything."""
        return self.checked(wiring.factor_rows(len(self.factors)), wiring.kept)


def load_calibration(calibration: Any) -> Calibration:
    """Return the calibration in a file, or of the factors themselves."""
    if not isinstance(calibration, str | Path):
        return Calibration(numeric(calibration, "the calibration", complex).ravel())
    path = Path(calibration)
    if format_of(path) != "text":
        raise InputError(f"{path} is not text; give a calibration as CSV or Acoular's XML")
    text = read_text(path)
    where = f" in {calibration}"
    if text.lstrip().startswith("<"):
        return Calibration(parse_xml(path, text, "Calib", ("factor",)).ravel(), where)
    with np.errstate(all="ignore"):  # A sensitivity of 0 is named if its channel is used.
        factors, notes = factors_in(path, text)
    return Calibration(factors if factors.imag.any() else factors.real, where, notes)


def read_calibration(calibration: Any) -> np.ndarray:
    """Return all (N,) factors in Pa per recorded unit, each of which must be usable."""
    loaded = load_calibration(calibration)
    rows = np.arange(len(loaded.factors))
    return loaded.checked(rows, rows)
