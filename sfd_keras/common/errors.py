"""The one exception for bad input, and the checks on numbers and names that all packages share.

Each check takes a value as the user gave it, and either returns it in a known type or raises
``InputError``.
"""

import math
import numbers
from collections.abc import Collection
from typing import Any

import numpy as np

#: The largest seed for random numbers, which is the largest number of 32 bits.
_LARGEST_SEED = 2**32 - 1
#: The lowest signal-to-noise ratio that may be asked for, in dB.
_LOWEST_SNR_DB = -100
#: The highest signal-to-noise ratio that may be asked for, in dB.
_HIGHEST_SNR_DB = 300


class InputError(ValueError):
    """The error that is raised for input that cannot be used, such as a bad file or argument.

    Its message is one line that names the cause and the remedy, so it can be shown to a person as
    it is. It is a ``ValueError``, so ``except ValueError`` catches it too.

    Args:
        message: The cause and the remedy. Line breaks and runs of spaces become single spaces.
    """

    def __init__(self, message: str) -> None:
        super().__init__(" ".join(message.split()))


def checked_positive(value: Any, name: str, unit: str) -> float:
    """Return a value as a float, after checking that it is one finite number above zero.

    Args:
        value: What the user gave. An array with one element counts as a number, and so do True and
            text such as "500".
        name: What the message calls the value, such as "the frequency".
        unit: The unit that the message asks for, such as "Hz".
    """
    # Whatever is no real number becomes NaN, which fails the comparison below.
    try:
        number = math.nan if np.iscomplexobj(value) else float(np.asarray(value).item())
    except (TypeError, ValueError):
        number = math.nan
    if not 0 < number < math.inf:
        raise InputError(f"{name} is {value!s:.40}; give one finite number above 0, in {unit}")
    return number


def checked_integer(value: Any, name: str, lowest: int, highest: int) -> int:
    """Return a value as an int, after checking that it is a whole number within a range.

    Args:
        value: What the user gave. Floats and booleans are refused.
        name: What the message calls the value, such as "the source count".
        lowest: The lowest value that is allowed.
        highest: The highest value that is allowed.
    """
    is_integer = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not is_integer or not lowest <= value <= highest:
        raise InputError(f"{name} is {value!s:.40}; give a whole number from {lowest} to {highest}")
    return int(value)


def checked_array(value: Any, name: str, dtype: type = float) -> np.ndarray:
    """Return a value as a new array, after checking that it holds only numbers.

    Args:
        value: What the user gave, of any shape. NaN and infinity are let through.
        name: What the message calls the value, such as "the geometry".
        dtype: The result's type: ``float``, which refuses complex numbers, or ``complex``.
    """
    # A ragged list becomes an array of objects, which fails the check below.
    try:
        array = np.asarray(value)
    except (TypeError, ValueError):
        array = np.asarray(None)

    # NumPy's letters stand for signed and unsigned integers, floats and complex numbers.
    allowed_kinds = "iufc" if dtype is complex else "iuf"
    if array.dtype.kind not in allowed_kinds:
        kind = "complex" if dtype is complex else "real"
        raise InputError(f"{name} is not numeric; give a rectangular array of {kind} numbers")

    # A signalling NaN would give a warning when it is widened.
    with np.errstate(invalid="ignore"):
        return array.astype(dtype)


def checked_name(value: Any, known: Collection[str]) -> str:
    """Return a name, after checking that it is one of the known ones.

    Args:
        value: The name that the user gave.
        known: The names to choose from, in the order in which the message lists them.
    """
    if value not in known:
        raise InputError(f"there is no {value!r}; choose from {', '.join(known)}")
    return str(value)


def checked_seed(value: Any) -> int:
    """Return a checked seed for random numbers.

    Args:
        value: What the user gave, which must be a whole number of up to 32 bits, and not negative.
    """
    return checked_integer(value, "the seed", 0, _LARGEST_SEED)


def snr_range(value: Any) -> tuple[float, float]:
    """Return the lowest and the highest signal-to-noise ratio of a checked range, in dB.

    Args:
        value: A rising pair of ratios in dB, or one ratio, which is then both ends.
    """
    ends = checked_array(value, "the SNR").ravel()
    if ends.size not in (1, 2) or not _LOWEST_SNR_DB <= ends[0] <= ends[-1] <= _HIGHEST_SNR_DB:
        raise InputError(
            f"the SNR is {value!s:.40}; give one value or a rising pair, from {_LOWEST_SNR_DB} "
            f"to {_HIGHEST_SNR_DB} dB"
        )
    return float(ends[0]), float(ends[-1])


def as_list(values: Any) -> list[Any]:
    """Return one value or several as a flat list, with Python's scalars in place of NumPy's.

    Args:
        values: A number or a string, or a sequence or an array of them.
    """
    elements = np.ravel(np.asarray(values, object))
    return [np.asarray(element).item() for element in elements]
