"""This module has the types of the options' values, such as lists, intervals and regions.

Each type is a function that reads the user's text, together with an example for when it fails.
"""

import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from sfd_keras.acoustics.regions import Ball, Region, as_region
from sfd_keras.common import limits
from sfd_keras.common.errors import InputError

#: The limit on the number of values in a range.
_MAX_RANGE_LENGTH = 1000
#: The tolerance, in steps, by which rounding may fall short of a range's last value.
_STEP_TOLERANCE = 1e-9
#: The number of decimals to which a range's values are rounded, so that 0.1 + 0.2 gives 0.3.
_RANGE_DECIMALS = 9


class ParsedType(click.ParamType):
    """This is a type of value that a function reads from the user's text.

    Args:
        name: What the help shows in place of the value, such as "lo:hi".
        parse: The function. It raises ``ValueError`` for text of the wrong form, or ``InputError``
            if it has a message of its own.
        example: Some valid text, which is shown to a user whose text has the wrong form.
    """

    def __init__(self, name: str, parse: Callable[[str], Any], example: str) -> None:
        self.name = name
        self._parse = parse
        self._example = example

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        """Return the value that a text stands for, or fail with a usage error.

        Args:
            value: The user's text. A default that is no text is returned as it is.
            param: The option, which the error names.
            ctx: Click's state of the running command.
        """
        if not isinstance(value, str):
            return value
        try:
            return self._parse(value)
        except InputError as error:
            self.fail(str(error), param, ctx)
        except (ValueError, ArithmeticError):
            self.fail(f"'{value}' is not like {self._example}", param, ctx)


def _finite(text: str) -> float:
    """Return the number in a text, which may not be NaN or infinite."""
    value = float(text)
    if not math.isfinite(value):
        raise ValueError(text)
    return value


def _number_range(text: str) -> list[float]:
    """Return the numbers of "first:last:step", including the last if a step lands on it."""
    first, last, step = map(_finite, text.split(":"))
    count = math.floor((last - first) / step + _STEP_TOLERANCE) + 1
    if not 1 <= count <= _MAX_RANGE_LENGTH:
        raise InputError(f"{text} makes {max(count, 0)} values; give 1 to {_MAX_RANGE_LENGTH}")
    return [round(first + index * step, _RANGE_DECIMALS) for index in range(count)]


def _numbers(text: str) -> list[float]:
    """Return the numbers and ranges in a text such as "50,100:900:100", without repeats."""
    values = []
    for part in text.split(","):
        if ":" in part:
            values += _number_range(part)
        else:
            values.append(_finite(part))
    return list(dict.fromkeys(values))


def _whole_numbers(text: str) -> list[int]:
    """Return the numbers and ranges in a text such as "1,5-8". A range may also count down."""
    values: list[int] = []
    for part in text.split(","):
        # A single number is a range that starts and ends at itself.
        ends = [part, part] if part.strip().isdigit() else re.split("[-:]", part)
        first, last = map(int, ends)
        if max(first, last) > limits.CHANNELS:
            raise InputError(f"{max(first, last)} is too large; the limit is {limits.CHANNELS}")
        step = 1 if first <= last else -1
        values += range(first, last + step, step)
    return values


def _counts(text: str) -> list[int | str]:
    """Return the source counts in a text such as "1-3,auto", in which "auto" stays a word."""
    counts: list[int | str] = []
    for part in text.split(","):
        if part == "auto":
            counts.append(part)
        else:
            counts += _whole_numbers(part)
    return counts


def _count_or_none(text: str) -> int | None:
    """Return the whole number in a text, or None for "auto"."""
    return None if text == "auto" else int(text)


def _number_or_auto(text: str) -> int | str:
    """Return the whole number in a text, or the word "auto" as it is."""
    return text if text == "auto" else int(text)


def _interval(text: str) -> tuple[float, float]:
    """Return the ends of "low:high". If they are left out, they are 0 and infinity."""
    low, high = text.split(":")
    return _finite(low or "0"), float(high or "inf")


def _area(text: str) -> list[tuple[float, float]]:
    """Return the edges of "left:right,bottom:top", as an interval for each axis."""
    return [_interval(part) for part in text.split(",")]


def _region(text: str) -> Region:
    """Return the region of "x0:x1,y0:y1,z0:z1" or "ball:x,y,z,radius"."""
    if text.startswith("ball:"):
        x, y, z, radius = map(float, text.removeprefix("ball:").split(","))
        return Ball((x, y, z), radius)

    # A single number for an axis makes the box flat along it.
    x_span, y_span, z_span = (part if ":" in part else f"{part}:{part}" for part in text.split(","))
    return as_region([_interval(span) for span in (x_span, y_span, z_span)])


def _point(text: str) -> tuple[float, float, float]:
    """Return the three numbers of "x,y,z"."""
    x, y, z = map(_finite, text.split(","))
    return x, y, z


def _file_or_point(text: str) -> Path | tuple[float, float, float]:
    """Return the file that a text names if it exists, and otherwise the point "x,y,z"."""
    return Path(text) if Path(text).is_file() else _point(text)


def _direction(text: str) -> tuple[float, ...]:
    """Return the angles of "azimuth" or "azimuth,elevation". The library checks their number."""
    return tuple(map(_finite, text.split(",")))


PATH = click.Path(path_type=Path)
NUMBERS = ParsedType("list", _numbers, "500, 300,500 or 100:900:100")
WHOLE_NUMBERS = ParsedType("list", _whole_numbers, "2, 2,8 or 1-64")
COUNTS = ParsedType("list|auto", _counts, "2, 1-3 or auto")
COUNT = ParsedType("n|auto", _count_or_none, "2 or auto")
NUMBER_OR_AUTO = ParsedType("n|auto", _number_or_auto, "1 or auto")
INTERVAL = ParsedType("lo:hi", _interval, "100:200")
AREA = ParsedType("x0:x1,y0:y1", _area, "-0.6:0.6,-0.4:0.4")
REGION = ParsedType("region", _region, "-2:1,-1:0,4:5 or ball:0,0,0,0.8")
POINT = ParsedType("x,y,z", _point, "30,0,0")
PLACES = ParsedType("x,y,z|FILE", _file_or_point, "0,0,1 or an existing points.csv")
DIRECTION = ParsedType("az[,el]", _direction, "120 or 120,15")
