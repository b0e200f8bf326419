"""This module reads a calibration: a factor for each channel that turns its samples into pascals.

N counts the factors that were given, and M the channels that are used.
"""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sfd_keras.common.errors import InputError, checked_array
from sfd_keras.io.opening import format_of
from sfd_keras.io.tables.sensitivities import factors_in
from sfd_keras.io.tables.text import parse_xml, read_text
from sfd_keras.io.wiring import Wiring

#: The limit on a factor and on its inverse, which keeps scaled samples within single precision.
_LARGEST_FACTOR = 1e30


def _real_if_possible(factors: np.ndarray) -> np.ndarray:
    """Return the factors as a real array if none of them has an imaginary part."""
    return factors if factors.imag.any() else factors.real


class Calibration(NamedTuple):
    """These are the factors as they were given. A dead channel's factor may be 0 or not finite."""

    factors: np.ndarray  #: (N,) real or complex factors in Pa per recorded unit.
    where: str = ""  #: Their file as a phrase for a message, such as " in a.csv".
    notes: tuple[str, ...] = ()  #: Lines that tell the user what was left unused.

    def checked(self, rows: np.ndarray, channels: np.ndarray) -> np.ndarray:
        """Return (M,) checked factors in Pa per recorded unit, real unless one has a phase.

        Args:
            rows: The (M,) indices of the factors to take, from 0.
            channels: The (M,) indices of their channels, from 0, for the message.

        Raises:
            InputError: If one of them is 0, is not finite, or is too extreme for single precision.
        """
        factors = self.factors[rows]
        magnitudes = np.abs(factors)
        is_usable = (magnitudes > 1 / _LARGEST_FACTOR) & (magnitudes < _LARGEST_FACTOR)
        if not is_usable.all():
            # A channel can be left out only if it has a factor of its own.
            first = is_usable.argmin()
            remedy = "give a finite one other than 0"
            if len(self.factors) > 1:
                remedy += f", or leave a dead channel out with --exclude {channels[first] + 1}"
            raise InputError(
                f"calibration factor {rows[first] + 1}{self.where} is {factors[first]:g}; {remedy}"
            )
        return _real_if_possible(factors)

    def of_channels(self, wiring: Wiring) -> np.ndarray:
        """Return the checked (M,) factors of the channels that are used, in Pa per recorded unit.

        Args:
            wiring: Which channels are kept. The factors of the others may be anything.
        """
        return self.checked(wiring.factor_rows(len(self.factors)), wiring.kept)


def load_calibration(calibration: Any) -> Calibration:
    """Return a calibration whose factors are not yet checked.

    Args:
        calibration: A table's file, Acoular's XML, or (N,) factors in Pa per recorded unit.
    """
    if not isinstance(calibration, str | Path):
        return Calibration(checked_array(calibration, "the calibration", complex).ravel())
    path = Path(calibration)
    if format_of(path) != "text":
        raise InputError(f"{path} is not text; give a calibration as CSV or Acoular's XML")
    text = read_text(path)
    where = f" in {calibration}"
    if text.lstrip().startswith("<"):
        return Calibration(parse_xml(path, text, "Calib", ("factor",)).ravel(), where)

    # A sensitivity of 0 needs no warning here, because it is refused later if its channel is used.
    with np.errstate(all="ignore"):
        factors, notes = factors_in(path, text)
    return Calibration(_real_if_possible(factors), where, notes)


def read_calibration(calibration: Any) -> np.ndarray:
    """Return all (N,) factors in Pa per recorded unit, each of which must be usable.

    Args:
        calibration: A table's file, Acoular's XML, or the (N,) factors themselves.
    """
    loaded = load_calibration(calibration)
    rows = np.arange(len(loaded.factors))
    return loaded.checked(rows, rows)
