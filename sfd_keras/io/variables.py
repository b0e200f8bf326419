"""The named arrays in an NPZ, NPY, MAT or HDF5 file, listed without being loaded."""

import math
import zipfile
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from sfd_keras.common.errors import InputError
from sfd_keras.io.opening import check_size, parsing

_MOST_VARIABLES, _LONGEST_TEXT = 10_000, 256
#: Only these exact layouts: reading a damaged one, whose fields overlap, corrupts memory.
_MATLAB_COMPLEX = [np.dtype([("real", part), ("imag", part)]) for part in ("<f4", "<f8")]


@dataclass(frozen=True, eq=False)
class Variable:
    """A numeric array in a file."""

    path: Path
    name: str
    stored_shape: tuple[int, ...]
    is_complex: bool
    open: Callable[[], Any]  #: gives something that can be sliced like an array
    streams: bool = False  #: whether a slice is read without the rest
    attributes: dict[str, Any] = field(default_factory=dict)

    @property
    def shape(self) -> tuple[int, ...]:
        """Without the axes of length 1, which MATLAB adds freely."""
        return tuple(n for n in self.stored_shape if n != 1)

    @property
    def key(self) -> str:
        """The last part of the name, in lower case and without punctuation."""
        return "".join(filter(str.isalnum, self.name.replace(".", "/").split("/")[-1].lower()))

    def source(self) -> Any:
        """``open``, within the size limit."""
        if not self.streams:
            check_size(self.path, self.name, 8 * (1 + self.is_complex) * math.prod(self.shape))
        with parsing(self.path):
            return self.open()

    def load(self, index: Any = ...) -> np.ndarray:
        """All of it, or a slice, with the stored axes."""
        size = np.broadcast_to(np.int8(0), self.stored_shape)[index].size
        check_size(self.path, self.name, 8 * (1 + self.is_complex) * size)
        with parsing(self.path):
            values = np.asarray(self.source()[index])
            if values.dtype.names:
                return values["real"] + 1j * values["imag"]
            return values.astype(complex if self.is_complex else float)

    def __str__(self) -> str:
        return f"'{self.name}' {self.shape}"


@dataclass(frozen=True)
class Contents:
    """A file's variables by name, and the attributes of its HDF5 groups by group/name."""

    variables: dict[str, Variable]
    attributes: dict[str, Any] = field(default_factory=dict)
    texts: dict[str, str] = field(default_factory=dict)  #: MATLAB's short ones, by name


def in_memory(path: Path, name: str, array: np.ndarray, streams: bool = False) -> Variable:
    """The variable for an array that is loaded or mapped already."""
    return Variable(path, name, array.shape, array.dtype.kind == "c", lambda: array, streams)


def _refuse_pickles(path: Path, name: str, dtype: np.dtype) -> None:
    if dtype.hasobject:
        raise InputError(
            f"{name} in {path} is pickled, and loading a pickle can run any code; "
            "save plain numeric arrays"
        )


def _npy_header(file: Any) -> tuple[tuple[int, ...], np.dtype]:
    old = np.lib.format.read_magic(file) == (1, 0)
    read = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
    shape, _, dtype = read(file)
    if min(shape, default=0) < 0:
        raise ValueError("a negative length")
    return shape, dtype


def _npy(path: Path, _stack: ExitStack) -> Contents:
    with path.open("rb") as file:
        dtype = _npy_header(file)[1]
    _refuse_pickles(path, "the array", dtype)
    if dtype.kind not in "iufc":
        return Contents({})
    return Contents({"array": in_memory(path, "array", np.load(path, "r"), streams=True)})


def _npz(path: Path, stack: ExitStack) -> Contents:
    archive = stack.enter_context(zipfile.ZipFile(path))

    def read(member: str) -> np.ndarray:
        with archive.open(member) as file:
            return np.lib.format.read_array(file, allow_pickle=False)

    variables = {}
    for member in archive.namelist()[:_MOST_VARIABLES]:
        if member.endswith(".npy"):
            name = member.removesuffix(".npy")
            with archive.open(member) as file:
                shape, dtype = _npy_header(file)
            _refuse_pickles(path, name, dtype)
            if dtype.kind in "iufc":
                load = partial(read, member)
                variables[name] = Variable(path, name, shape, dtype.kind == "c", load)
    return Contents(variables)


def _mat(path: Path, _stack: ExitStack) -> Contents:
    from sfd_keras.io.matlab import read_arrays

    contents = Contents({})
    for name, value in read_arrays(path):
        if isinstance(value, str):
            contents.texts[name] = value
        else:
            contents.variables[name] = in_memory(path, name, value)
    return contents


def _attributes(item: Any) -> dict[str, Any]:
    """Names are trimmed: some in the array benchmark's files end in a tab."""
    found = {}
    for name in item.attrs:
        # Lists of references, which netCDF keeps for its dimensions, are of no use here.
        if name not in ("DIMENSION_LIST", "REFERENCE_LIST", "MATLAB_fields"):
            try:
                value = item.attrs[name]
            except (OSError, TypeError):  # a type that h5py cannot read
                continue
            value = value.item() if isinstance(value, np.ndarray) and value.size == 1 else value
            text = value.decode(errors="replace") if isinstance(value, bytes) else value
            found[str(name).strip()] = text
    return found


def _hdf5(path: Path, stack: ExitStack) -> Contents:
    import h5py

    file = stack.enter_context(h5py.File(path, "r"))
    contents = Contents({}, _attributes(file))

    def visit(name: str, item: Any) -> bool | None:
        if name.startswith("#"):  # MATLAB's store for cells and objects
            return None
        attributes = _attributes(item)
        if not isinstance(item, h5py.Dataset):
            contents.attributes.update({f"{name}/{k}": v for k, v in attributes.items()})
        elif item.shape is not None and not item.external and not item.is_virtual:
            is_complex = item.dtype.kind == "c" or item.dtype in _MATLAB_COMPLEX
            is_text = attributes.get("MATLAB_class") == "char"
            if is_text and item.dtype.kind == "u" and item.size <= _LONGEST_TEXT:
                contents.texts[name] = (
                    item[()].astype("<u2").tobytes().decode("utf-16-le", "replace")
                )
            # MATLAB stores an empty array as the list of its dimensions.
            is_numeric = not is_text and not attributes.get("MATLAB_empty")
            if (is_complex or item.dtype.kind in "iuf") and is_numeric:
                contents.variables[name] = Variable(
                    path, name, item.shape, is_complex, lambda: item, True, attributes
                )
        return len(contents.variables) >= _MOST_VARIABLES or None

    file.visititems(visit)  # follows no link out of the file
    return contents


CONTAINERS = {"npy": _npy, "npz": _npz, "mat": _mat, "hdf5": _hdf5}


def list_contents(path: Path, file_format: str, stack: ExitStack) -> Contents:
    """What a file of one of the ``CONTAINERS`` formats holds. It stays open with ``stack``."""
    with parsing(path):
        return CONTAINERS[file_format](path, stack)


def pick(
    path: Path, candidates: list[Variable], usual: tuple[str, ...], what: str, option: str
) -> Variable:
    """The only candidate, or the only one with a ``usual`` name."""
    named = [variable for variable in candidates if variable.key in usual] or candidates
    if len(named) > 1:
        raise InputError(
            f"several variables in {path} could be {what}: {listing(named)}; pick one with {option}"
        )
    return named[0]


def named(path: Path, contents: Contents, name: str, option: str) -> Variable:
    """The variable that the user asked for."""
    if name.lstrip("/") not in contents.variables:
        raise InputError(
            f"{path} has no numeric variable {name}; give {option} one of: "
            f"{listing(list(contents.variables.values()))}"
        )
    return contents.variables[name.lstrip("/")]


def listing(variables: list[Variable]) -> str:
    """Names and shapes, for a message."""
    return ", ".join(map(str, variables[:12])) + " ..." * (len(variables) > 12) or "nothing"
