"""The units that tables state, in headers, in titles and beside their numbers."""

import math
import re
from typing import NamedTuple


class Units(NamedTuple):
    """One kind of quantity."""

    kind: str
    words: dict[str, str]  #: for each unit, a pattern of its spellings in lower case
    sizes: dict[str, float]  #: each in the SI unit

    def named_in(self, text: str) -> str | None:
        """The unit that ``text`` mentions, if any."""
        for unit, words in self.words.items():
            if re.search(rf"(?<![a-zµμ])({words})(?![a-z])", text.lower()):
                return unit
        return None


def _units(kind: str, *rows: tuple[str, str, float]) -> Units:
    return Units(
        kind, {unit: words for unit, words, _ in rows}, {unit: size for unit, _, size in rows}
    )


#: The notes of a reader that had to assume a unit.
ASSUMED_PASCALS = "the file states no unit, so pascals were assumed; --sensitivity gives another"
ASSUMED_METRES = "the geometry states no unit, so metres were assumed; --mic-unit gives another"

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
VOLTAGES = _units("voltage", ("mV", "mv", 1e-3), ("µV", "[µμu]v", 1e-6), ("V", "v|volts?", 1.0))
ANGLES = _units("angle", ("deg", "deg|degrees?|°", math.pi / 180), ("rad", "rad|radians?", 1.0))
FREQUENCIES = _units(
    "frequency", ("kHz", "khz", 1e3), ("rad/s", "rad ?/ ?s", 1 / math.tau), ("Hz", "hz|hertz", 1.0)
)

_ONE = (
    "[µμumcdk]?m|in|inch|inches|ft|yd|[µμumhk]?pa|[µμum]?bar|psi|[µμum]?v|deg|°|rad|k?hz|db[a-z]*"
)
#: What may follow a number in its cell.
ANY_UNIT = f"(?:{_ONE})(?:/(?:{_ONE}|s))?"
_FOREIGN = re.compile(
    r"[(\[] ?(?!(?:up|pos|re|im|rms|abs|-)[)\]])([^\s()\[\]]{1,4}|pixels?|miles?|volts?) ?[)\]]"
    r"|(?<![a-z])(db[a-z]{0,3}|spl|px|[µμum]v)(?![a-z])"
)


def foreign_in(header: str) -> str | None:
    """What looks like a unit in a header, for one in which no fitting unit was found."""
    found = _FOREIGN.search(header)
    return found and (found[1] or found[2])
