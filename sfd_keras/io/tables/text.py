"""This module reads text in any common encoding, and parses numbers, JSON and Acoular's XML."""

import codecs
import json
import re
from pathlib import Path
from typing import Any

import numpy as np
from defusedxml import DefusedXmlException, ElementTree

from sfd_keras.common import limits
from sfd_keras.common.errors import InputError
from sfd_keras.io.opening import HEADERLESS_PCM_REMEDY, parsing

#: Byte-order marks with their encodings. UTF-32 comes first, because one of its marks starts with
#: one of UTF-16's.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
#: This many bytes are examined to decide whether a text without a mark is UTF-16.
_EXAMINED_BYTES = 200
#: The threshold between a damaged text and a binary file: about one NUL in this many characters.
_CHARACTERS_PER_STRAY_NUL = 50
#: This turns typographic minus signs and no-break spaces into ASCII.
_TO_ASCII = str.maketrans({"\u2212": "-", "\u2013": "-", "\xa0": " ", "\u202f": " "})
#: This matches a byte-order mark, characters of zero width, and DOS's mark for the end of a file.
_INVISIBLE = re.compile("[\ufeff\u200b-\u200f\x1a]")
#: This matches a number with a decimal point or comma. Its exponent may have Fortran's "d".
_NUMBER = re.compile(r"[-+]?((\d+\.?\d*|[.,]\d+|\d+,\d+)([ed][-+]?\d+)?|nan|inf(inity)?)", re.I)
#: This matches a number whose digits are surely grouped in threes, as in 1,234.5 or 1'234, and
#: captures the grouping mark. It does not match 1,234, whose comma may be a decimal one.
_GROUPED_NUMBER = re.compile(r"[-+]?\d{1,3}(?:([.,' ])\d{3})+(?:(?!\1)[.,]\d+|(?<=[' ]\d{3}))")


def _encoding_of(data: bytes) -> str:
    """Return the encoding that a text's first bytes suggest."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding

    # In UTF-16, every other byte of an English text is 0. Asking for only a third of the bytes
    # allows for some other characters.
    head = data[:_EXAMINED_BYTES]
    if head.count(0) > len(head) / 3:
        return "utf-16-be" if data[0] == 0 else "utf-16-le"
    return "utf-8"


def _check_no_nul(path: Path, text: str) -> None:
    """Refuse a text that has a NUL anywhere but in the padding at its end."""
    nuls = text.rstrip("\0").count("\0")
    if not nuls:
        return

    # A few NULs among printable characters are damage. Otherwise the file is not text at all.
    are_few = nuls < len(text) / _CHARACTERS_PER_STRAY_NUL + 2
    if are_few and re.sub(r"[\0\s]", "", text).isprintable():
        line = text[: text.index("\0")].count("\n") + 1
        raise InputError(
            f"line {line} of {path} holds a NUL byte, so the file is damaged; remove "
            "it, or save the file again"
        )
    raise InputError(f"{path} is in no format that sfd reads; {HEADERLESS_PCM_REMEDY}")


def read_text(path: Path) -> str:
    """Return a file's text, with ASCII minus signs and spaces, and without invisible characters.

    Args:
        path: A text file in UTF-8, UTF-16, UTF-32 or a code page.
    """
    with parsing(path), path.open("rb") as file:
        data = file.read(limits.TEXT_BYTES + 1)
    if len(data) > limits.TEXT_BYTES:
        raise InputError(
            f"{path} is over {limits.TEXT_BYTES // 2**20} MiB of text; save it as NPZ, MAT or WAV"
        )

    # Only numbers and English headers matter, so one code page serves for all that is not UTF.
    encoding = _encoding_of(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        fallback = "cp1252" if encoding == "utf-8" else encoding
        text = data.decode(fallback, "replace")
    _check_no_nul(path, text)
    return _INVISIBLE.sub("", text.rstrip("\0").translate(_TO_ASCII))


def to_number(cell: str) -> float | None:
    """Return the value of a cell, or None if it is not just one number.

    Args:
        cell: Text such as "1.5", "1,5", "1.5D3" or "1,234.5". A lone comma is a decimal one.
    """
    cell = cell.strip()
    grouped = _GROUPED_NUMBER.fullmatch(cell)
    if grouped:
        grouping_mark = grouped[1]
        cell = cell.replace(grouping_mark, "")
    if not _NUMBER.fullmatch(cell):
        return None
    return float(cell.lower().replace(",", ".").replace("d", "e"))


def parse_json(path: Path, text: str) -> Any:
    """Return the JSON document in a text.

    Args:
        path: The file that the text is from, for the message.
        text: All of that file's text.
    """
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid JSON ({error}); mend it there") from None


def parse_xml(path: Path, text: str, root: str, keys: tuple[str, ...]) -> np.ndarray:
    """Return the numbers in one of Acoular's XML files, as (``pos`` elements, len(keys)).

    Such files look like this::

        <MicArray><pos Name="Point 1" x="0.1" y="0.2" z="0"/> ... </MicArray>
        <Calib><pos Name="Point 1" factor="0.79"/> ... </Calib>

    Args:
        path: The file that the text is from, for messages.
        text: All of that file's text.
        root: The name that the outermost element must have.
        keys: The attributes that each ``pos`` element must have, in lower case.
    """
    try:
        tree = ElementTree.fromstring(text.strip())
    except DefusedXmlException:
        raise InputError(f"{path} declares XML entities, which are refused; remove them") from None
    except (ElementTree.ParseError, ValueError, LookupError) as error:
        raise InputError(f"{path} is not valid XML ({error}); mend it there") from None

    # Any namespace, which ElementTree writes in braces, is ignored.
    _, _, root_name = tree.tag.rpartition("}")
    if root_name.lower() != root.lower():
        raise InputError(
            f"{path} holds <{root_name}>, not <{root}>; give a <MicArray> to --mics and a <Calib> "
            "to --calibration"
        )
    rows = []
    for number, element in enumerate(tree.iterfind(".//{*}pos"), 1):
        attributes = {name.lower(): value for name, value in element.items()}
        row = [to_number(attributes.get(key, "")) for key in keys]
        if None in row:
            key = keys[row.index(None)]
            raise InputError(f"<pos> number {number} in {path} has no number as {key}; give it one")
        rows.append(row)
    if not rows:
        raise InputError(f"{path} has no <pos> elements; give one for each microphone")
    return np.array(rows, float)
