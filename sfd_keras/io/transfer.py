"""Reading a table of transfer functions: NPZ, MAT or HDF5, or SOFA with a measurement a place."""

import os
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sfd_keras.acoustics.arrays import as_microphones
from sfd_keras.acoustics.propagation import Propagation, as_propagation
from sfd_keras.acoustics.propagation.tabulated import Tabulated, TransferTable
from sfd_keras.acoustics.units import SPEED_OF_SOUND
from sfd_keras.common.errors import InputError
from sfd_keras.io import sofa, variables
from sfd_keras.io.opening import format_of
from sfd_keras.io.raw import Hints, Responses, Spectra
from sfd_keras.io.sofa_emitters import emitter_places
from sfd_keras.io.variables import Contents

_KEYS = {
    "transfer": ("transfer",),
    "positions": ("positions",),
    "microphones": ("microphones", "mics"),
    "frequency": ("frequency", "frequencies", "freq", "f"),
}
_LEAST_PLACES = 8
#: A table that is over so many metres wide may be in another unit.
_WIDEST = 100.0
#: Places further apart than so many wavelengths in air cannot be interpolated even in water.
_WIDEST_GAP = 2.5


class _Stored(NamedTuple):
    """A table as its file holds it, not yet checked."""

    hertz: np.ndarray  #: (F,)
    places: np.ndarray  #: (N, 3) in m.
    microphones: np.ndarray  #: (M, 3) in m.
    values: np.ndarray  #: (F, N, M)
    speed_of_sound: float | None = None  #: In m/s, if the file tells it.


def _points(values: np.ndarray) -> np.ndarray:
    return values.T if values.ndim == 2 and values.shape[1] != 3 else values


def _of_variables(path: Path, contents: Contents) -> _Stored:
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
    return _Stored(hertz, places, microphones, values.reshape(len(hertz), len(places), -1))


def _of_sofa(path: Path, contents: Contents, hertz: np.ndarray) -> _Stored:
    """Impulse responses are transformed at the (F,) frequencies that are asked for."""
    first = sofa.read_sofa(path, contents, Hints(None))
    if first.geometry is None:
        raise InputError(
            f"the receivers of {path} are spherical harmonics, and a table needs microphones; "
            "give the responses at the capsules, with their positions"
        )

    # Each emitter of each measurement gives a row.
    places = emitter_places(path, contents)
    rows = []
    speeds = []
    for take in range(1, len(places) + 1):
        raw = sofa.read_sofa(path, contents, Hints(None, take=take))
        if not np.allclose(np.asarray(raw.geometry), np.asarray(first.geometry), atol=1e-4):
            raise InputError(f"the array moves between the measurements of {path}; keep it still")
        if raw.speed_of_sound:
            speeds.append(raw.speed_of_sound)
        if isinstance(content := raw.content, Responses):
            turns = -2j * np.pi * hertz[:, None] / content.rate
            kernel = np.exp(turns * np.arange(content.values.shape[1]))
            rows.append(kernel @ content.values.T * np.exp(turns * content.delays))
        elif isinstance(content, Spectra):
            hertz = np.asarray(content.frequencies)
            rows.append(content.values[:, 0])
    speed = float(np.median(speeds)) if speeds else None
    return _Stored(hertz, places, np.asarray(first.geometry), np.stack(rows, axis=1), speed)


def _check_frequencies(path: Path, hertz: np.ndarray) -> None:
    """Refuse (F,) frequencies of which one is not finite, or is negative."""
    is_usable = np.isfinite(hertz) & (hertz >= 0)
    if not is_usable.all():
        index = is_usable.argmin()
        raise InputError(
            f"frequency {index + 1} of {path} is {hertz[index]:g}; give a finite one above 0, in Hz"
        )


def _check_metres(path: Path, table: TransferTable, hertz: np.ndarray) -> None:
    """Refuse a table that is huge and hopeless at (F,) frequencies, as one in millimetres is."""
    places_width = np.ptp(table.positions, axis=0).max()
    array_width = np.ptp(table.microphones, axis=0).max()
    width = max(places_width, array_width)
    if width <= _WIDEST:
        return
    from scipy.spatial import KDTree

    # Compare the usual gap between neighbouring places with the shortest wavelength.
    distances, _ = KDTree(table.positions).query(table.positions, k=2)
    gap = np.median(distances[:, 1])
    is_sparse = gap * hertz.max(initial=0) > _WIDEST_GAP * SPEED_OF_SOUND
    if is_sparse or array_width > _WIDEST * places_width:
        raise InputError(
            f"the table in {path} is {width:.0f} m wide, so its unit is probably not the metre; "
            "give its positions and its microphones in metres"
        )


def read_table(path: Path, wanted_hertz: np.ndarray) -> TransferTable:
    """Return a file's table. Impulse responses give it at the (F,) frequencies that are wanted."""
    file_format = format_of(path)
    if file_format not in variables.CONTAINERS:
        raise InputError(f"{path} is no table of transfer functions; give NPZ, MAT, HDF5 or SOFA")
    with ExitStack() as stack, np.errstate(all="ignore"):
        contents = variables.list_contents(path, file_format, stack)
        is_sofa = sofa.is_sofa(contents)
        read = _of_sofa(path, contents, wanted_hertz) if is_sofa else _of_variables(path, contents)
    hertz, places, microphones, values, speed = read

    # Refuse what cannot be interpolated, before any work is spent on it.
    _check_frequencies(path, hertz.real)
    if len(np.unique(places.round(6), axis=0)) < _LEAST_PLACES:
        raise InputError(f"{path} has too few places to interpolate; give {_LEAST_PLACES} or more")
    is_usable = np.isfinite(values).all(axis=(0, 2)) & values.any(axis=(0, 2))
    if not (is_usable := is_usable & np.isfinite(places).all(axis=1)).all():
        raise InputError(f"row {is_usable.argmin() + 1} of {path} is zero or not finite; remove it")
    microphones = as_microphones(microphones)
    table = TransferTable(path.name, hertz.real, places.real, microphones, values + 0j, speed)
    _check_metres(path, table, wanted_hertz)
    return table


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
