"""The one exception for bad input, and the checks on plain numbers that every layer shares."""

import math
import numbers
from collections.abc import Collection
from typing import Any

import numpy as np


class InputError(ValueError):
    """Input that cannot be used. The message is one line that names the cause and the remedy."""

    def __init__(self, message: str) -> None:
        super().__init__(" ".join(message.split()))


def positive(value: Any, name: str, unit: str) -> float:
    """``value`` as a finite float above zero."""
    try:
        number = math.nan if np.iscomplexobj(value) else float(np.asarray(value).item())
    except (TypeError, ValueError):
        number = math.nan
    if not 0 < number < math.inf:
        raise InputError(f"{name} is {value!s:.40}; give one finite number above 0, in {unit}")
    return number


def whole(value: Any, name: str, least: int, most: int) -> int:
    """``value`` as an integer from ``least`` to ``most``."""
    integral = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not integral or not least <= value <= most:
        raise InputError(f"{name} is {value!s:.40}; give a whole number from {least} to {most}")
    return int(value)


def numeric(value: Any, name: str, dtype: type = float) -> np.ndarray:
    """``value`` as a new array of ``dtype``, which is ``float`` or ``complex``."""
    try:
        array = np.asarray(value)
    except (TypeError, ValueError):
        array = np.asarray(None)
    if array.dtype.kind not in ("iufc" if dtype is complex else "iuf"):
        kind = "complex" if dtype is complex else "real"
        raise InputError(f"{name} is not numeric; give a rectangular array of {kind} numbers")
    with np.errstate(invalid="ignore"):  # a signalling NaN warns when it is widened
        return array.astype(dtype)


def one_of(value: Any, known: Collection[str]) -> str:
    """A name, which must be among the ``known``."""
    if value not in known:
        raise InputError(f"there is no {value!r}; choose from {', '.join(known)}")
    return str(value)


def checked_seed(value: Any) -> int:
    """Return a seed for random numbers, which has up to 32 bits."""
    return whole(value, "the seed", 0, 2**32 - 1)


def snr_range(value: Any) -> tuple[float, float]:
    """Return the lowest and the highest SNR in dB, from one value or from a pair."""
    ends = numeric(value, "the SNR").ravel()
    if ends.size not in (1, 2) or not -100 <= ends[0] <= ends[-1] <= 300:
        raise InputError(
            f"the SNR is {value!s:.40}; give one value or a rising pair, from -100 to 300 dB"
        )
    return float(ends[0]), float(ends[-1])


def listed(values: Any) -> list[Any]:
    """Return one value or several as a list of plain ones."""
    return [np.asarray(each).item() for each in np.ravel(np.asarray(values, object))]
