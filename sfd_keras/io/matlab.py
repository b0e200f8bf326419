"""This module reads MAT v5 files, which MATLAB writes with -v6 and -v7, through SciPy.

SciPy's compiled reader trusts the types and counts in a file, and crashes on wrong ones. So the
file's structure is checked here first, and SciPy loads only the variables that pass.

After its header, the file is a series of "elements". Each is a tag, which gives its type and size,
and then its content. The codes below are those of the MAT-file format. A variable is an element of
the type "matrix", whose content is again a series of elements: its flags with its class, its
dimensions, its name, and its values.
"""

import math
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.io import loadmat

from sfd_keras.common import limits
from sfd_keras.io.opening import check_size

#: The size of the file's header in bytes. Its last two bytes give the byte order.
_HEADER_BYTES = 128
#: The size of an element's tag in bytes. Elements are also padded to a multiple of this.
_TAG_BYTES = 8
#: The tag of a compressed element is sought in this many of its first bytes.
_COMPRESSED_TAG_BYTES = 4096

#: The type of an element that holds a variable.
_MATRIX_TYPE = 14
#: The type of an element that holds another, compressed with zlib.
_COMPRESSED_TYPE = 15
#: The types of the elements that hold integers, floats or characters.
_DATA_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}

#: The class of a struct.
_STRUCT_CLASS = 2
#: The class of a text.
_TEXT_CLASS = 4
#: The class of a sparse matrix.
_SPARSE_CLASS = 5
#: The classes of numeric arrays, from double to uint64.
_NUMERIC_CLASSES = range(6, 16)
#: The bits of a matrix's flags that give its class.
_CLASS_MASK = 0xFF
#: The bit of a matrix's flags that is set if it is complex.
_COMPLEX_FLAG = 0x800
#: A real array or a text has this many elements. A complex array has one more.
_PARTS_OF_REAL_ARRAY = 4


class _MatElement(NamedTuple):
    """This is one element of a MAT file."""

    type: int  #: The code of its type.
    content: memoryview  #: Its bytes, without the tag and the padding.


def _elements(data: memoryview, byte_order: str) -> Iterator[_MatElement]:
    """Yield the elements that ``data`` is made of. The byte order is "<" or ">"."""
    while len(data):
        element_type, size = struct.unpack_from(f"{byte_order}II", data)
        if element_type >> 16:
            # A small element has its size and its type in four bytes, and its content in the
            # other four bytes of the tag.
            size = element_type >> 16
            element_type = element_type & 0xFFFF
            start = _TAG_BYTES // 2
            end = _TAG_BYTES
        else:
            padding = 0 if element_type == _COMPRESSED_TYPE else -size % _TAG_BYTES
            start = _TAG_BYTES
            end = _TAG_BYTES + size + padding
        if start + size > min(len(data), end):
            raise ValueError("an element runs past the end")
        yield _MatElement(element_type, data[start : start + size])
        data = data[end:]


def _checked_name(matrix: memoryview, byte_order: str) -> str | None:
    """Check a matrix, and return its name if it is a numeric array, a text or a struct.

    Raises:
        ValueError: If it, or a matrix inside it, is damaged.
    """
    parts = list(_elements(matrix, byte_order))
    if not parts:
        return None
    (flags,) = struct.unpack_from(f"{byte_order}I", parts[0].content)
    matrix_class = flags & _CLASS_MASK

    # Every part must have a known type. The fields of structs and cells are checked in turn.
    if any(part.type not in _DATA_TYPES and part.type != _MATRIX_TYPE for part in parts):
        raise ValueError("an element has no known type")
    nested = [part.content for part in parts if part.type == _MATRIX_TYPE]
    for content in nested:
        _checked_name(content, byte_order)
    if matrix_class > _NUMERIC_CLASSES[-1]:
        return None

    # An array must have just its own parts, and at least one byte for each of its values.
    dimensions = np.frombuffer(parts[1].content, f"{byte_order}i4")
    value_count = math.prod(dimensions.tolist())
    expected_parts = _PARTS_OF_REAL_ARRAY + bool(flags & _COMPLEX_FLAG)
    if matrix_class in _NUMERIC_CLASSES and (nested or len(parts) != expected_parts):
        raise ValueError("an array lacks a part")
    if matrix_class == _TEXT_CLASS and (nested or len(parts) != _PARTS_OF_REAL_ARRAY):
        return None
    if not 0 <= value_count <= len(matrix) and matrix_class != _SPARSE_CLASS:
        raise ValueError("an array is shorter than its shape")

    if matrix_class not in (_STRUCT_CLASS, _TEXT_CLASS, *_NUMERIC_CLASSES):
        return None
    name_part = parts[2]
    return bytes(name_part.content).decode("latin1")


def _safe_names(path: Path) -> list[str]:
    """Return the names of the variables that SciPy can load safely, and within the size limit."""
    total_bytes = path.stat().st_size
    check_size(path, "the variables", total_bytes)
    data = memoryview(path.read_bytes())
    byte_order = "<" if data[_HEADER_BYTES - 2 : _HEADER_BYTES] == b"IM" else ">"

    names = []
    for element in _elements(data[_HEADER_BYTES:], byte_order):
        if element.type == _COMPRESSED_TYPE:
            # The inner tag gives the inflated size, so the limit is checked before inflating.
            compressed = element.content
            tag = zlib.decompressobj().decompress(compressed[:_COMPRESSED_TAG_BYTES], _TAG_BYTES)
            _, size = struct.unpack(f"{byte_order}II", tag)
            total_bytes += size - len(compressed)
            check_size(path, "the variables", total_bytes)

            # Inflate no more than that size, with room for the tag and the padding.
            inflater = zlib.decompressobj()
            max_bytes = min(size, limits.ARRAY_BYTES) + 2 * _TAG_BYTES
            inflated = inflater.decompress(compressed, max_bytes)
            if not inflater.eof:
                raise ValueError("a compressed variable does not end")
            element = next(_elements(memoryview(inflated), byte_order))
        if element.type == _MATRIX_TYPE:
            name = _checked_name(element.content, byte_order)
            if name:
                names.append(name)
    return names


def _flatten(name: str, value: Any) -> Iterator[tuple[str, np.ndarray | str]]:
    """Yield the texts and numeric arrays in a value that SciPy loaded, with their dotted names."""
    if isinstance(value, str):
        yield name, value
    elif isinstance(value, dict):
        for key, inner in value.items():
            inner_name = f"{name}.{key}" if name else key
            yield from _flatten(inner_name, inner)
    elif isinstance(value, np.ndarray | int | float | complex):
        array = np.asarray(value)
        if array.dtype.kind in "iufc":
            yield name, array


def read_arrays(path: Path) -> Iterator[tuple[str, np.ndarray | str]]:
    """Return the name and the value of each numeric array and each text in a file.

    Variables that are cell arrays, sparse matrices or objects are passed over.

    Args:
        path: A MAT v5 file. The fields of its structs are named ``struct.field``.
    """
    names = _safe_names(path)
    loaded = loadmat(path, variable_names=names, simplify_cells=True) if names else {}
    return _flatten("", loaded)
