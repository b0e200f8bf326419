"""MAT v5 files (MATLAB's -v6 and -v7), through SciPy."""

import math
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import loadmat

from sfd_keras.common import limits
from sfd_keras.io.opening import check_size

_MATRIX, _COMPRESSED = 14, 15
_DATA_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_STRUCT, _TEXT, _NUMERIC_CLASSES = 2, 4, range(6, 16)
_COMPLEX_FLAG = 0x800


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    """Each element's type and content."""
    while len(data):
        kind, size = struct.unpack_from(f"{order}II", data)
        start, end = 8, 8 + size + (0 if kind == _COMPRESSED else -size % 8)
        if kind >> 16:  # a small element, packed into its tag
            kind, size, start, end = kind & 0xFFFF, kind >> 16, 4, 8
        if start + size > min(len(data), end):
            raise ValueError("an element runs past the end")
        yield kind, data[start : start + size]
        data = data[end:]


def _checked_name(matrix: memoryview, order: str) -> str | None:
    """The name of a sound numeric array, text or struct; None for any other class.

    SciPy's compiled reader trusts the types and counts in a file, and crashes on wrong ones.
    """
    parts = list(_elements(matrix, order))
    flags = struct.unpack_from(f"{order}I", parts[0][1])[0] if parts else 0
    kind = flags & 0xFF
    nested = [content for part, content in parts if part == _MATRIX]
    if any(part not in _DATA_TYPES and part != _MATRIX for part, _ in parts):
        raise ValueError("an element has no known type")
    for content in nested:
        _checked_name(content, order)
    if not parts or kind > _NUMERIC_CLASSES[-1]:
        return None
    count = math.prod(np.frombuffer(parts[1][1], f"{order}i4").tolist())
    if kind in _NUMERIC_CLASSES and (nested or len(parts) != 4 + bool(flags & _COMPLEX_FLAG)):
        raise ValueError("an array lacks a part")
    if kind == _TEXT and (nested or len(parts) != 4):
        return None
    if not 0 <= count <= len(matrix) and kind != 5:  # 5 is sparse
        raise ValueError("an array is shorter than its shape")
    return (
        bytes(parts[2][1]).decode("latin1") if kind in (_STRUCT, _TEXT, *_NUMERIC_CLASSES) else None
    )


def _sound_names(path: Path) -> list[str]:
    total = path.stat().st_size
    check_size(path, "the variables", total)
    data = memoryview(path.read_bytes())
    order = "<" if data[126:128] == b"IM" else ">"
    names = []
    for kind, content in _elements(data[128:], order):
        if kind == _COMPRESSED:
            tag = zlib.decompressobj().decompress(content[:4096], 8)
            size = struct.unpack(f"{order}II", tag)[1]
            total += size - len(content)
            check_size(path, "the variables", total)
            inflater = zlib.decompressobj()
            inflated = inflater.decompress(content, min(size, limits.ARRAY_BYTES) + 16)
            if not inflater.eof:
                raise ValueError("a compressed variable does not end")
            kind, content = next(_elements(memoryview(inflated), order))
        if kind == _MATRIX and (name := _checked_name(content, order)):
            names.append(name)
    return names


def _flatten(name: str, value: Any) -> Iterator[tuple[str, np.ndarray | str]]:
    if isinstance(value, str):
        yield name, value
    elif isinstance(value, dict):
        for key, inner in value.items():
            yield from _flatten(f"{name}.{key}" if name else key, inner)
    elif isinstance(value, np.ndarray | int | float | complex):
        array = np.asarray(value)
        if array.dtype.kind in "iufc":
            yield name, array


def read_arrays(path: Path) -> Iterator[tuple[str, np.ndarray | str]]:
    """Every numeric array, and every text. A struct's fields are named ``struct.field``."""
    names = _sound_names(path)
    return _flatten("", loadmat(path, variable_names=names, simplify_cells=True) if names else {})
