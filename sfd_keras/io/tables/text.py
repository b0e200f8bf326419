"""Text as people save it: in any common encoding, and as JSON or Acoular's XML."""

import codecs
import json
import re
from pathlib import Path
from typing import Any

import numpy as np
from defusedxml import DefusedXmlException, ElementTree

from sfd_keras.common import limits
from sfd_keras.common.errors import InputError
from sfd_keras.io.opening import CONVERT, parsing

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_PLAIN = str.maketrans({"\u2212": "-", "\u2013": "-", "\xa0": " ", "\u202f": " "})
_INVISIBLE = re.compile("[\ufeff\u200b-\u200f\x1a]")
_NUMBER = re.compile(r"[-+]?((\d+\.?\d*|[.,]\d+|\d+,\d+)([ed][-+]?\d+)?|nan|inf(inity)?)", re.I)
_GROUPED = re.compile(r"[-+]?\d{1,3}(?:([.,' ])\d{3})+(?:(?!\1)[.,]\d+|(?<=[' ]\d{3}))")


def read_text(path: Path) -> str:
    """The file's text. Only numbers and English headers matter, so any code page will do."""
    with parsing(path), path.open("rb") as file:
        raw = file.read(limits.TEXT_BYTES + 1)
    if len(raw) > limits.TEXT_BYTES:
        raise InputError(
            f"{path} is over {limits.TEXT_BYTES // 2**20} MiB of text; save it as NPZ, MAT or WAV"
        )
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and raw[:200].count(0) > len(raw[:200]) / 3:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        text = raw.decode("cp1252" if encoding == "utf-8" else encoding, "replace")
    if (
        0 < text.rstrip("\0").count("\0") < len(text) / 50 + 2
        and re.sub(r"[\0\s]", "", text).isprintable()
    ):
        line = text[: text.index("\0")].count("\n") + 1
        raise InputError(
            f"line {line} of {path} holds a NUL byte, so the file is damaged; remove "
            "it, or save the file again"
        )
    if "\0" in text.rstrip("\0"):
        raise InputError(f"{path} is in no format that sfd reads; {CONVERT}")
    return _INVISIBLE.sub("", text.rstrip("\0").translate(_PLAIN))


def to_number(cell: str) -> float | None:
    """The value of a number with a decimal point or comma, or None if the cell holds none."""
    cell = cell.strip()
    if grouped := _GROUPED.fullmatch(cell):
        cell = cell.replace(grouped[1], "")
    if not _NUMBER.fullmatch(cell):
        return None
    return float(cell.lower().replace(",", ".").replace("d", "e"))


def parse_json(path: Path, text: str) -> Any:
    """The JSON document in ``text``."""
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid JSON ({error}); mend it there") from None


def parse_xml(path: Path, text: str, root: str, keys: tuple[str, ...]) -> np.ndarray:
    """(N, len(keys)) attributes of the ``pos`` elements in one of Acoular's files::

    <MicArray><pos Name="Point 1" x="0.1" y="0.2" z="0"/> ... </MicArray>
    <Calib><pos Name="Point 1" factor="0.79"/> ... </Calib>
    """
    try:
        tree = ElementTree.fromstring(text.strip())
    except DefusedXmlException:
        raise InputError(f"{path} declares XML entities, which are refused; remove them") from None
    except (ElementTree.ParseError, ValueError, LookupError) as error:
        raise InputError(f"{path} is not valid XML ({error}); mend it there") from None
    found = tree.tag.rpartition("}")[2]
    if found.lower() != root.lower():
        raise InputError(
            f"{path} holds <{found}>, not <{root}>; give a <MicArray> to --mics and a <Calib> to "
            "--calibration"
        )
    rows = []
    for index, element in enumerate(tree.iterfind(".//{*}pos"), 1):
        given = {name.lower(): value for name, value in element.items()}
        rows.append([to_number(given.get(key, "")) for key in keys])
        if None in rows[-1]:
            key = keys[rows[-1].index(None)]
            raise InputError(f"<pos> number {index} in {path} has no number as {key}; give it one")
    if not rows:
        raise InputError(f"{path} has no <pos> elements; give one for each microphone")
    return np.array(rows, float)
