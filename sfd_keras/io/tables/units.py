"""This module lists the units that tables state, in headers, in titles and beside their numbers."""

import math
import re
from typing import NamedTuple


class Units(NamedTuple):
    """These are the units of one kind of quantity."""

    kind: str  #: What a message calls the quantity, such as "length".
    #: For each unit, a regular expression of its spellings in lower case.
    spellings: dict[str, str]
    sizes: dict[str, float]  #: The size of each unit in m, Pa, V, rad or Hz.

    def named_in(self, text: str) -> str | None:
        """Return the earliest unit in ``spellings`` that a text mentions as a whole word, or None.

        Args:
            text: A header, a title or a cell's unit, in upper or lower case.
        """
        for unit, spellings in self.spellings.items():
            if re.search(rf"(?<![a-zµμ])({spellings})(?![a-z])", text.lower()):
                return unit
        return None


def _units(kind: str, *rows: tuple[str, str, float]) -> Units:
    """Return the units in some rows, each of which is a unit's name, spellings and size."""
    spellings_by_unit = {unit: spellings for unit, spellings, _ in rows}
    size_by_unit = {unit: size for unit, _, size in rows}
    return Units(kind, spellings_by_unit, size_by_unit)


#: The note of a reader that had to assume the unit of pressures.
ASSUMED_PASCALS = "the file states no unit, so pascals were assumed; --sensitivity gives another"
#: The note of a reader that had to assume the unit of positions.
ASSUMED_METRES = "the geometry states no unit, so metres were assumed; --mic-unit gives another"

#: The units of length. "in" is also an English word, so it counts only where a unit would stand.
LENGTHS = _units(
    "length",
    ("mm", "mm|millimet(er|re)s?", 1e-3),
    ("cm", "cm|centimet(er|re)s?", 1e-2),
    ("µm", "[µμu]m|micromet(er|re)s?|microns?", 1e-6),
    ("dm", "dm|decimet(er|re)s?", 0.1),
    ("km", "km|kilomet(er|re)s?", 1e3),
    ("ft", "ft|feet|foot", 0.3048),
    ("yd", "yd|yards?", 0.9144),
    ("m", "m|met(er|re)s?", 1.0),
    ("in", r"inch(es)?|(?<=[(\[_/])in|^in$|(?<=\b[xyzr] )in$", 0.0254),
)
#: The units of pressure. The prefix micro may be the micro sign, the Greek letter mu, or a "u".
PRESSURES = _units(
    "pressure",
    ("mPa", "mpa|millipascals?", 1e-3),
    ("µPa", "[µμu]pa|micropascals?", 1e-6),
    ("hPa", "hpa|mbar", 100.0),
    ("kPa", "kpa|kilopascals?", 1e3),
    ("µbar", "[µμu]bar", 0.1),
    ("bar", "bar", 1e5),
    ("psi", "psi", 6894.757),
    ("Pa", "pa|pascals?", 1.0),
)
#: The units of voltage.
VOLTAGES = _units(
    "voltage",
    ("mV", "mv", 1e-3),
    ("µV", "[µμu]v", 1e-6),
    ("V", "v|volts?", 1.0),
)
#: The units of angle.
ANGLES = _units(
    "angle",
    ("deg", "deg|degrees?|°", math.pi / 180),
    ("rad", "rad|radians?", 1.0),
)
#: The units of frequency.
FREQUENCIES = _units(
    "frequency",
    ("kHz", "khz", 1e3),
    ("rad/s", "rad ?/ ?s", 1 / math.tau),
    ("Hz", "hz|hertz", 1.0),
)

#: A regular expression for the symbol of one unit of any kind.
_UNIT_SYMBOL = (
    "[µμumcdk]?m|in|inch|inches|ft|yd|[µμumhk]?pa|[µμum]?bar|psi|[µμum]?v|deg|°|rad|k?hz|db[a-z]*"
)
#: A regular expression for what may follow a number in its cell: a symbol, or a ratio of two.
ANY_UNIT = f"(?:{_UNIT_SYMBOL})(?:/(?:{_UNIT_SYMBOL}|s))?"
#: This matches what looks like a unit in a header. Its first group is a short word in brackets,
#: other than a remark such as "(rms)". Its second is a level, pixels or a voltage, anywhere.
_LIKE_A_UNIT = re.compile(
    r"[(\[] ?(?!(?:up|pos|re|im|rms|abs|-)[)\]])([^\s()\[\]]{1,4}|pixels?|miles?|volts?) ?[)\]]"
    r"|(?<![a-z])(db[a-z]{0,3}|spl|px|[µμum]v)(?![a-z])"
)


def unknown_unit_in(header: str) -> str | None:
    """Return the part of a header that looks like a unit, or None if there is no such part.

    Args:
        header: A header in lower case, in which no unit of the expected kind was found.
    """
    match = _LIKE_A_UNIT.search(header)
    if match is None:
        return None
    in_brackets, bare = match.groups()
    return in_brackets or bare
