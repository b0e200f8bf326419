"""Reading a table of transfer functions: NPZ, MAT or HDF5, or SOFA with a measurement a place."""

import os
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from sfd_keras.acoustics.arrays import as_microphones
from sfd_keras.acoustics.propagation import Propagation, as_propagation
from sfd_keras.acoustics.propagation.tabulated import Table, Tabulated
from sfd_keras.common.errors import InputError
from sfd_keras.io import sofa, variables
from sfd_keras.io.opening import format_of
from sfd_keras.io.raw import Hints, Responses, Spectra
from sfd_keras.io.variables import Contents

_KEYS = {
    "transfer": ("transfer",),
    "positions": ("positions",),
    "microphones": ("microphones", "mics"),
    "frequency": ("frequency", "frequencies", "freq", "f"),
}
_LEAST_PLACES = 8


def _points(values: np.ndarray) -> np.ndarray:
    return values.T if values.ndim == 2 and values.shape[1] != 3 else values


def _of_variables(path: Path, contents: Contents) -> tuple[np.ndarray, ...]:
    by_key = {each.key: each for each in contents.variables.values()}
    found = {}
    for name, keys in _KEYS.items():
        if not (held := [by_key[key] for key in keys if key in by_key]):
            raise InputError(
                f"{path} has no variable '{name}'; give transfer (N, M) or (F, N, M), positions "
                "(N, 3), microphones (M, 3) and frequency"
            )
        found[name] = held[0].load()
    hertz, values = found["frequency"].ravel(), found["transfer"].squeeze()
    places, microphones = (_points(found[name].squeeze()) for name in ("positions", "microphones"))
    shape = tuple(n for n in (len(hertz), len(places), len(microphones)) if n != 1)
    if values.shape not in (shape, shape[::-1]) or places.shape[1:] != (3,):
        raise InputError(
            f"transfer in {path} has shape {values.shape}, for {len(hertz)} frequencies, positions "
            f"{places.shape} and {len(microphones)} microphones; give it shape {shape}"
        )
    values = values if values.shape == shape else values.T
    return hertz, places, microphones, values.reshape(len(hertz), len(places), -1)


def _of_sofa(path: Path, contents: Contents, hertz: np.ndarray) -> tuple[np.ndarray, ...]:
    """Impulse responses are transformed at the (F,) frequencies that are asked for."""
    if "SourcePosition" not in contents.variables:
        raise InputError(f"{path} has no SourcePosition; give one for each measurement")
    stored = contents.variables["SourcePosition"]
    places, rows = sofa.cartesian(stored.load().reshape(-1, 3), stored), []
    first = sofa.read_sofa(path, contents, Hints(None))
    for take in range(1, len(places) + 1):
        raw = sofa.read_sofa(path, contents, Hints(None, take=take))
        if not np.allclose(np.asarray(raw.geometry), np.asarray(first.geometry), atol=1e-4):
            raise InputError(f"the array moves between the measurements of {path}; keep it still")
        if isinstance(content := raw.content, Responses):
            turns = -2j * np.pi * hertz[:, None] / content.rate
            kernel = np.exp(turns * np.arange(content.values.shape[1]))
            rows.append(kernel @ content.values.T * np.exp(turns * content.delays))
        elif isinstance(content, Spectra):
            hertz = np.asarray(content.frequencies)
            rows.append(content.values[:, 0])
    return hertz, places, np.asarray(first.geometry), np.stack(rows, axis=1)


def read_table(path: Path, hertz: np.ndarray) -> Table:
    """``hertz`` are the (F,) frequencies that are wanted of impulse responses."""
    file_format = format_of(path)
    if file_format not in variables.CONTAINERS:
        raise InputError(f"{path} is no table of transfer functions; give NPZ, MAT, HDF5 or SOFA")
    with ExitStack() as stack, np.errstate(all="ignore"):
        contents = variables.list_contents(path, file_format, stack)
        is_sofa = sofa.is_sofa(contents)
        read = _of_sofa(path, contents, hertz) if is_sofa else _of_variables(path, contents)
    hertz, places, microphones, values = read
    if len(np.unique(places.round(6), axis=0)) < _LEAST_PLACES:
        raise InputError(f"{path} has too few places to interpolate; give {_LEAST_PLACES} or more")
    is_usable = np.isfinite(values).all(axis=(0, 2)) & values.any(axis=(0, 2))
    if not (is_usable := is_usable & np.isfinite(places).all(axis=1)).all():
        raise InputError(f"row {is_usable.argmin() + 1} of {path} is zero or not finite; remove it")
    return Table(path.name, hertz.real, places.real, as_microphones(microphones), values + 0j)


def with_transfer(propagation: Any, transfer: Any, hertz: np.ndarray) -> Propagation:
    """The propagation that the two options state, for sound at (F,) frequencies in Hz."""
    stated = as_propagation(propagation)
    if transfer is None:
        return stated
    if not isinstance(transfer, str | os.PathLike):
        raise InputError("transfer is no file name; save the table as NPZ, and give its name")
    if not stated.is_default:
        raise InputError(f"--transfer holds all of the surroundings; drop {stated}")
    return Tabulated(read_table(Path(transfer), hertz))
