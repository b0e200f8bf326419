"""This module reads a table of transfer functions, from NPZ, MAT, HDF5 or SOFA.

Such a table holds the complex pressure at each of M microphones, for a source at each of N
positions, called "places", at F frequencies. In a SOFA file, each emitter of each measurement gives
one place, and is called a "take". The limits below are chosen checks of plausibility.
"""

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
from sfd_keras.io.raw import ReadingHints, Responses, Spectra
from sfd_keras.io.sofa_emitters import emitter_places
from sfd_keras.io.variables import Contents

#: The variables that a table needs, each with the keys under which it is sought, in that order.
_KEYS = {
    "transfer": ("transfer",),
    "positions": ("positions",),
    "microphones": ("microphones", "mics"),
    "frequency": ("frequency", "frequencies", "freq", "f"),
}
#: A table needs at least this many distinct places to be interpolated.
_MIN_PLACES = 8
#: Places are distinct if they differ when their metres are rounded to this many decimals.
_PLACE_DECIMALS = 6
#: The tolerance in m on a microphone's movement between measurements.
_STILL_TOLERANCE_M = 1e-4
#: The width in m above which a table is suspected of being in another unit.
_MAX_PLAUSIBLE_WIDTH_M = 100.0
#: A suspect table is refused if its array is over this many times as wide as its places.
_MAX_WIDTH_RATIO = 100.0
#: It is also refused if neighbouring places are over this many wavelengths in air apart. That is
#: more than half a wavelength even in water, and too far to interpolate.
_MAX_GAP_WAVELENGTHS = 2.5


class _StoredTable(NamedTuple):
    """This is a table as its file holds it, not yet checked."""

    hertz: np.ndarray  #: (F,) frequencies in Hz.
    places: np.ndarray  #: (N, 3) positions of the source, in m.
    microphones: np.ndarray  #: (M, 3) positions in m.
    values: np.ndarray  #: (F, N, M) transfer functions.
    speed_of_sound: float | None = None  #: In m/s, if the file states it.


def _as_rows(points: np.ndarray) -> np.ndarray:
    """Return points with a row for each, whether they were stored as (N, 3) or as (3, N)."""
    points = points.squeeze()
    if points.ndim == 2 and points.shape[1] != 3:
        return points.T
    return points


def _of_variables(path: Path, contents: Contents) -> _StoredTable:
    """Return the table in a file that has a variable for each of ``_KEYS``."""
    by_key = {variable.key: variable for variable in contents.variables.values()}
    arrays = {}
    for name, keys in _KEYS.items():
        matching = [by_key[key] for key in keys if key in by_key]
        if not matching:
            raise InputError(
                f"{path} has no variable '{name}'; give transfer (N, M) or (F, N, M), positions "
                "(N, 3), microphones (M, 3) and frequency"
            )
        arrays[name] = matching[0].load()
    hertz = arrays["frequency"].ravel()
    values = arrays["transfer"].squeeze()
    places = _as_rows(arrays["positions"])
    microphones = _as_rows(arrays["microphones"])

    # The values may lack the axes of length 1, and may have their axes reversed, as in MAT v7.3.
    lengths = (len(hertz), len(places), len(microphones))
    shape = tuple(length for length in lengths if length != 1)
    if values.shape not in (shape, shape[::-1]) or places.shape[1:] != (3,):
        raise InputError(
            f"transfer in {path} has shape {values.shape}, for {len(hertz)} frequencies, positions "
            f"{places.shape} and {len(microphones)} microphones; give it shape {shape}"
        )
    if values.shape != shape:
        values = values.T
    return _StoredTable(hertz, places, microphones, values.reshape(len(hertz), len(places), -1))


def _fourier_transform(responses: Responses, hertz: np.ndarray) -> np.ndarray:
    """Return the (F, M) Fourier transform of impulse responses, with their delays."""
    exponent_per_sample = -2j * np.pi * hertz[:, None] / responses.rate
    kernel = np.exp(exponent_per_sample * np.arange(responses.values.shape[1]))
    return kernel @ responses.values.T * np.exp(exponent_per_sample * responses.delays)


def _of_sofa(path: Path, contents: Contents, hertz: np.ndarray) -> _StoredTable:
    """Return the table in a SOFA file. Impulse responses are transformed at (F,) ``hertz``."""
    first_take = sofa.read_sofa(path, contents, ReadingHints())
    if first_take.geometry is None:
        raise InputError(
            f"the receivers of {path} are spherical harmonics, and a table needs microphones; "
            "give the responses at the capsules, with their positions"
        )
    microphones = np.asarray(first_take.geometry)

    # Each emitter of each measurement gives a row.
    places = emitter_places(path, contents)
    rows = []
    speeds = []
    for take in range(1, len(places) + 1):
        raw = sofa.read_sofa(path, contents, ReadingHints(take=take))
        if not np.allclose(np.asarray(raw.geometry), microphones, atol=_STILL_TOLERANCE_M):
            raise InputError(f"the array moves between the measurements of {path}; keep it still")
        if raw.speed_of_sound:
            speeds.append(raw.speed_of_sound)
        content = raw.content
        if isinstance(content, Responses):
            rows.append(_fourier_transform(content, hertz))
        elif isinstance(content, Spectra):
            # Stored transfer functions keep their own frequencies.
            hertz = np.asarray(content.frequencies)
            rows.append(content.values[:, 0])
    speed = float(np.median(speeds)) if speeds else None
    return _StoredTable(hertz, places, microphones, np.stack(rows, axis=1), speed)


def _check_frequencies(path: Path, hertz: np.ndarray) -> None:
    """Refuse (F,) frequencies of which one is not finite, or is negative."""
    is_usable = np.isfinite(hertz) & (hertz >= 0)
    if not is_usable.all():
        index = is_usable.argmin()
        raise InputError(
            f"frequency {index + 1} of {path} is {hertz[index]:g}; give a finite one above 0, in Hz"
        )


def _check_places(path: Path, places: np.ndarray, values: np.ndarray) -> None:
    """Refuse (N, 3) places that are too few, or whose (F, N, M) values are unusable at one."""
    distinct_places = np.unique(places.round(_PLACE_DECIMALS), axis=0)
    if len(distinct_places) < _MIN_PLACES:
        raise InputError(f"{path} has too few places to interpolate; give {_MIN_PLACES} or more")
    has_values = np.isfinite(values).all(axis=(0, 2)) & values.any(axis=(0, 2))
    is_usable = has_values & np.isfinite(places).all(axis=1)
    if not is_usable.all():
        raise InputError(f"row {is_usable.argmin() + 1} of {path} is zero or not finite; remove it")


def _check_metres(path: Path, table: TransferTable, hertz: np.ndarray) -> None:
    """Refuse a table that seems not to be in metres, given the (F,) frequencies to be used."""
    places_width = np.ptp(table.positions, axis=0).max()
    array_width = np.ptp(table.microphones, axis=0).max()
    width = max(places_width, array_width)
    if width <= _MAX_PLAUSIBLE_WIDTH_M:
        return
    from scipy.spatial import KDTree

    # Compare the median gap between neighbouring places with the shortest wavelength. A place's
    # nearest point is itself, so its neighbour is the second nearest.
    distances, _ = KDTree(table.positions).query(table.positions, k=2)
    gap = np.median(distances[:, 1])
    is_sparse = gap * hertz.max(initial=0) > _MAX_GAP_WAVELENGTHS * SPEED_OF_SOUND
    if is_sparse or array_width > _MAX_WIDTH_RATIO * places_width:
        raise InputError(
            f"the table in {path} is {width:.0f} m wide, so its unit is probably not the metre; "
            "give its positions and its microphones in metres"
        )


def read_transfer_table(path: Path, wanted_hertz: np.ndarray) -> TransferTable:
    """Return the checked table of transfer functions in a file.

    Args:
        path: An NPZ, MAT, HDF5 or SOFA file.
        wanted_hertz: The (F,) frequencies in Hz at which the table will be used. Impulse responses
            are transformed at these. Any other table keeps its own frequencies.
    """
    file_format = format_of(path)
    if file_format not in variables.CONTAINERS:
        raise InputError(f"{path} is no table of transfer functions; give NPZ, MAT, HDF5 or SOFA")
    with ExitStack() as stack, np.errstate(all="ignore"):
        contents = variables.list_contents(path, file_format, stack)
        if sofa.is_sofa(contents):
            stored = _of_sofa(path, contents, wanted_hertz)
        else:
            stored = _of_variables(path, contents)

    # Refuse what cannot be interpolated, before any work is spent on it.
    _check_frequencies(path, stored.hertz.real)
    _check_places(path, stored.places, stored.values)
    microphones = as_microphones(stored.microphones)
    complex_values = stored.values + 0j
    table = TransferTable(
        path.name,
        stored.hertz.real,
        stored.places.real,
        microphones,
        complex_values,
        stored.speed_of_sound,
    )
    _check_metres(path, table, wanted_hertz)
    return table


def stated_propagation(propagation: Any, transfer: Any, hertz: np.ndarray) -> Propagation:
    """Return the propagation that the user stated, either directly or as a table.

    Args:
        propagation: A propagation, or None for the free field.
        transfer: The name of a table's file, or None. It excludes any other propagation.
        hertz: The (F,) frequencies of the sound, in Hz.
    """
    stated = as_propagation(propagation)
    if transfer is None:
        return stated
    if not isinstance(transfer, str | os.PathLike):
        raise InputError("transfer is no file name; save the table as NPZ, and give its name")
    if not stated.is_default:
        raise InputError(f"--transfer holds all of the surroundings; drop {stated}")
    return Tabulated(read_transfer_table(Path(transfer), hertz))
