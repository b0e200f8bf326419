"""This module lists the named arrays in an NPZ, NPY, MAT or HDF5 file.

Such a file is a "container", and a numeric array in it is a "variable". Listing the variables does
not load them, except in MAT v5.
"""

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

#: At most this many variables of an NPZ or HDF5 file are listed.
_MAX_VARIABLES = 10_000
#: A text in a MAT v7.3 file is read only if it has at most this many characters.
_MAX_TEXT_LENGTH = 256
#: A message names at most this many variables.
_MAX_LISTED = 12
#: NumPy's codes for the numeric kinds of type: integer, unsigned, float and complex.
_NUMERIC_KINDS = "iufc"
#: MATLAB's complex types in HDF5. Only these exact layouts are read, because reading a damaged one,
#: whose fields overlap, corrupts memory.
_MATLAB_COMPLEX = [np.dtype([("real", part), ("imag", part)]) for part in ("<f4", "<f8")]
#: These HDF5 attributes are of no use here. netCDF and MATLAB keep them for their own bookkeeping.
_IGNORED_ATTRIBUTES = ("DIMENSION_LIST", "REFERENCE_LIST", "MATLAB_fields")


@dataclass(frozen=True, eq=False)
class Variable:
    """This is a numeric array in a file, which is loaded only when it is asked for."""

    path: Path  #: The file.
    name: str  #: Its name, after those of any groups or structs that it is in.
    stored_shape: tuple[int, ...]  #: Its shape in the file, including any axes of length 1.
    is_complex: bool  #: Whether its values are complex.
    open: Callable[[], Any]  #: This gives something that can be sliced like an array.
    is_read_in_parts: bool = False  #: Whether a slice can be read without loading the rest.
    attributes: dict[str, Any] = field(default_factory=dict)  #: Its HDF5 attributes, by name.

    @property
    def shape(self) -> tuple[int, ...]:
        """Return the shape without the axes of length 1, which MATLAB adds freely."""
        return tuple(length for length in self.stored_shape if length != 1)

    @property
    def key(self) -> str:
        """Return the last part of the name, in lower case and without punctuation."""
        last_part = self.name.replace(".", "/").split("/")[-1]
        return "".join(filter(str.isalnum, last_part.lower()))

    @property
    def _bytes_per_value(self) -> int:
        """Return the most bytes that one loaded value takes: its size in double precision."""
        return 16 if self.is_complex else 8

    def sliceable(self) -> Any:
        """Return the array, or something that is sliced like it.

        An array that cannot be read in parts is refused if it is too large to be loaded whole.
        """
        if not self.is_read_in_parts:
            check_size(self.path, self.name, self._bytes_per_value * math.prod(self.shape))
        with parsing(self.path):
            return self.open()

    def load(self, index: Any = ...) -> np.ndarray:
        """Return the values as a real or complex array, with the axes as they are stored.

        Args:
            index: A NumPy index that picks a part of them. By default all are loaded.
        """
        # A broadcast array takes no memory, and shows how many values the index picks.
        count = np.broadcast_to(np.int8(0), self.stored_shape)[index].size
        check_size(self.path, self.name, self._bytes_per_value * count)
        with parsing(self.path):
            values = np.asarray(self.sliceable()[index])
            if values.dtype.names:
                return values["real"] + 1j * values["imag"]
            return values.astype(complex if self.is_complex else float)

    def __str__(self) -> str:
        return f"'{self.name}' {self.shape}"


@dataclass(frozen=True)
class Contents:
    """This lists what a container holds."""

    variables: dict[str, Variable]  #: Its numeric arrays, by name.
    #: The attributes of an HDF5 file by their names, and those of its groups by "group/name".
    attributes: dict[str, Any] = field(default_factory=dict)
    texts: dict[str, str] = field(default_factory=dict)  #: A MAT file's texts, by name.


def _in_memory(
    path: Path, name: str, array: np.ndarray, is_read_in_parts: bool = False
) -> Variable:
    """Return the variable for an array that is loaded or memory-mapped already."""
    is_complex = array.dtype.kind == "c"
    return Variable(path, name, array.shape, is_complex, lambda: array, is_read_in_parts)


def _refuse_pickles(path: Path, name: str, dtype: np.dtype) -> None:
    """Refuse an array of Python objects, which NumPy stores as a pickle."""
    if dtype.hasobject:
        raise InputError(
            f"{name} in {path} is pickled, and loading a pickle can run any code; "
            "save plain numeric arrays"
        )


def _npy_header(file: Any) -> tuple[tuple[int, ...], np.dtype]:
    """Return the shape and the type of the array in an open NPY file."""
    version = np.lib.format.read_magic(file)
    if version == (1, 0):
        shape, _, dtype = np.lib.format.read_array_header_1_0(file)
    else:
        shape, _, dtype = np.lib.format.read_array_header_2_0(file)
    if min(shape, default=0) < 0:
        raise ValueError("a negative length")
    return shape, dtype


def _list_npy(path: Path, _stack: ExitStack) -> Contents:
    """Return the one array of an NPY file, memory-mapped and under the name "array"."""
    with path.open("rb") as file:
        _, dtype = _npy_header(file)
    _refuse_pickles(path, "the array", dtype)
    if dtype.kind not in _NUMERIC_KINDS:
        return Contents({})
    mapped = np.load(path, "r")
    return Contents({"array": _in_memory(path, "array", mapped, is_read_in_parts=True)})


def _list_npz(path: Path, stack: ExitStack) -> Contents:
    """Return the numeric arrays of an NPZ file, which is a ZIP archive of NPY files."""
    archive = stack.enter_context(zipfile.ZipFile(path))

    def read(member: str) -> np.ndarray:
        with archive.open(member) as file:
            return np.lib.format.read_array(file, allow_pickle=False)

    # Only the headers are read here.
    variables = {}
    for member in archive.namelist()[:_MAX_VARIABLES]:
        if member.endswith(".npy"):
            name = member.removesuffix(".npy")
            with archive.open(member) as file:
                shape, dtype = _npy_header(file)
            _refuse_pickles(path, name, dtype)
            if dtype.kind in _NUMERIC_KINDS:
                load = partial(read, member)
                variables[name] = Variable(path, name, shape, dtype.kind == "c", load)
    return Contents(variables)


def _list_mat(path: Path, _stack: ExitStack) -> Contents:
    """Return the arrays and the texts of a MAT v5 file, all of them loaded."""
    from sfd_keras.io.matlab import read_arrays

    contents = Contents({})
    for name, value in read_arrays(path):
        if isinstance(value, str):
            contents.texts[name] = value
        else:
            contents.variables[name] = _in_memory(path, name, value)
    return contents


def _attributes(item: Any) -> dict[str, Any]:
    """Return the attributes of an HDF5 group or dataset, with single values and texts unwrapped."""
    attributes = {}
    for name in item.attrs:
        if name in _IGNORED_ATTRIBUTES:
            continue
        try:
            value = item.attrs[name]
        except (OSError, TypeError):
            # The attribute has a type that h5py cannot read.
            continue
        if isinstance(value, np.ndarray) and value.size == 1:
            value = value.item()
        if isinstance(value, bytes):
            value = value.decode(errors="replace")

        # Some names in the array benchmark's files end in a tab.
        attributes[str(name).strip()] = value
    return attributes


def _add_dataset(
    contents: Contents, path: Path, name: str, dataset: Any, attributes: dict[str, Any]
) -> None:
    """Enter an HDF5 dataset in ``contents``, if it is a numeric array or a short MATLAB text."""
    is_complex = dataset.dtype.kind == "c" or dataset.dtype in _MATLAB_COMPLEX
    is_text = attributes.get("MATLAB_class") == "char"
    if is_text and dataset.dtype.kind == "u" and dataset.size <= _MAX_TEXT_LENGTH:
        encoded = dataset[()].astype("<u2").tobytes()
        contents.texts[name] = encoded.decode("utf-16-le", "replace")

    # MATLAB stores an empty array as the list of its dimensions, which must not pass for values.
    holds_values = not is_text and not attributes.get("MATLAB_empty")
    if (is_complex or dataset.dtype.kind in "iuf") and holds_values:
        contents.variables[name] = Variable(
            path,
            name,
            dataset.shape,
            is_complex,
            lambda: dataset,
            is_read_in_parts=True,
            attributes=attributes,
        )


def _list_hdf5(path: Path, stack: ExitStack) -> Contents:
    """Return the arrays, attributes and texts of an HDF5 file, which may be MAT v7.3 or SOFA."""
    import h5py

    file = stack.enter_context(h5py.File(path, "r"))
    contents = Contents({}, _attributes(file))

    def visit(name: str, item: Any) -> bool | None:
        """Enter one group or dataset. Any result but None ends h5py's walk through the file."""
        # MATLAB keeps its cells and objects under such names.
        if name.startswith("#"):
            return None
        attributes = _attributes(item)
        if not isinstance(item, h5py.Dataset):
            for key, value in attributes.items():
                contents.attributes[f"{name}/{key}"] = value
        elif item.shape is not None and not item.external and not item.is_virtual:
            _add_dataset(contents, path, name, item, attributes)
        return True if len(contents.variables) >= _MAX_VARIABLES else None

    # No other file is read: the walk follows no link out of this one, and external and virtual
    # datasets are passed over.
    file.visititems(visit)
    return contents


#: The function that lists a container's contents, by the name of its format.
CONTAINERS = {"npy": _list_npy, "npz": _list_npz, "mat": _list_mat, "hdf5": _list_hdf5}


def list_contents(path: Path, file_format: str, stack: ExitStack) -> Contents:
    """Return what a container holds.

    Args:
        path: The file.
        file_format: Its format, which is one of ``CONTAINERS``.
        stack: The file stays open, and its variables can be loaded, until this is closed.
    """
    # ``parsing`` turns any failure into an ``InputError`` that names the file.
    with parsing(path):
        return CONTAINERS[file_format](path, stack)


def pick(
    path: Path, candidates: list[Variable], usual_keys: tuple[str, ...], purpose: str, option: str
) -> Variable:
    """Return the only candidate, or the only one with a usual name. Refuse a tie.

    Args:
        path: The file, for the message.
        candidates: The variables that could serve. There must be at least one.
        usual_keys: The names that such a variable usually has, in the form of ``Variable.key``.
        purpose: What the message calls the variable, such as "the geometry".
        option: The option with which the user can settle a tie.
    """
    preferred = [variable for variable in candidates if variable.key in usual_keys] or candidates
    if len(preferred) > 1:
        raise InputError(
            f"several variables in {path} could be {purpose}: {listing(preferred)}; "
            f"pick one with {option}"
        )
    return preferred[0]


def named(path: Path, contents: Contents, name: str, option: str) -> Variable:
    """Return the variable that the user asked for by name.

    Args:
        path: The file, for the message.
        contents: What it holds.
        name: The variable's whole name. It may start with a slash, as an HDF5 path does.
        option: The option with which the user gave the name.
    """
    stored_name = name.lstrip("/")
    if stored_name not in contents.variables:
        raise InputError(
            f"{path} has no numeric variable {name}; give {option} one of: "
            f"{listing(list(contents.variables.values()))}"
        )
    return contents.variables[stored_name]


def listing(variables: list[Variable]) -> str:
    """Return the names and shapes of some variables as one line, for a message.

    Args:
        variables: Those to name. A long list is cut short, and an empty one gives "nothing".
    """
    text = ", ".join(map(str, variables[:_MAX_LISTED]))
    if len(variables) > _MAX_LISTED:
        text += " ..."
    return text or "nothing"
