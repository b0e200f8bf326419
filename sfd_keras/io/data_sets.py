"""This module reads and writes data sets. docs/reference/inputs.md gives their layout.

A data set holds scenes at one frequency, each with its pressures and its true sources. In shapes
and in messages, N counts the scenes, S the sources and M the microphones.
"""

import json
from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from sfd_keras.acoustics.data_set import DataSet
from sfd_keras.acoustics.regions import Box, Region, as_region, extent
from sfd_keras.acoustics.setup import TrainingSetup
from sfd_keras.acoustics.units import SPEED_OF_SOUND
from sfd_keras.common import files, limits
from sfd_keras.common.errors import InputError
from sfd_keras.io.opening import BYTES_PER_GIB, format_of
from sfd_keras.io.variables import CONTAINERS, Contents, Variable, list_contents

#: The version of the layout that is written. Any later one is refused.
FORMAT_VERSION = 1
#: An output with one of these suffixes is a data set.
SUFFIXES = (".h5", ".hdf5")
#: The arrays that have a row for each scene, with one character for each of their axes.
_AXES = {"pressure": "NM", "positions": "NS3", "amplitudes": "NS", "fields": "NSM"}
#: The types in which those arrays are stored and held, which have single precision.
_TYPES = {"pressure": "c8", "positions": "f4", "amplitudes": "c8", "fields": "c8"}
#: The variables that every data set has.
_REQUIRED = ("pressure", "positions", "amplitudes", "microphones", "frequency")
#: This many scenes are read at a time.
_BLOCK_SCENES = 8192
#: The tolerance on a source's distance outside its region, as a share of the region's width. It
#: allows for errors in surveyed positions.
_REGION_SLACK = 1e-3
#: The margin on each side of a box that is made around the sources, as a share of their span.
_REGION_MARGIN = 0.05


def write_data_set(
    path: Path,
    setup: TrainingSetup,
    made: dict[str, Any],
    scenes: int,
    blocks: Iterable[dict[str, np.ndarray]],
) -> None:
    """Write a data set, holding only one block of its scenes in memory at a time.

    Args:
        path: The HDF5 file, which appears whole or not at all.
        setup: The microphones, frequency, speed of sound and source region of the scenes.
        made: The options with which the scenes were simulated, as JSON values.
        scenes: The number of scenes in the set, N.
        blocks: Each has the arrays of some scenes by their names. Together they have N rows.
    """
    import h5py

    with files.atomic(path) as temporary, h5py.File(temporary, "w") as file:
        # The set-up is stored once, because all the scenes share it.
        file.attrs["format_version"] = FORMAT_VERSION
        file.attrs["region"] = json.dumps(setup.region.to_dict())
        file.attrs["made"] = json.dumps(made)
        file["microphones"] = setup.microphones
        file["frequency"] = setup.frequency
        file["speed_of_sound"] = setup.speed_of_sound

        # Each array is made at its full size when its first block comes, and is filled in turn.
        first = 0
        for block in blocks:
            for name, values in block.items():
                shape = (scenes, *values.shape[1:])
                stored = file.require_dataset(name, shape, _TYPES[name])
                stored[first : first + len(values)] = values.astype(_TYPES[name])
            first += len(block["pressure"])


def _check_layout(path: Path, contents: Contents) -> None:
    """Refuse a set that is from a later release, or lacks an array."""
    version = contents.attributes.get("format_version", FORMAT_VERSION)
    if not isinstance(version, int | float | np.integer) or version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version!s:.20} and this sfd reads up to "
            f"{FORMAT_VERSION}; upgrade sfd"
        )
    missing = [name for name in _REQUIRED if name not in contents.variables]
    if missing:
        raise InputError(
            f"{path} has no numeric {missing[0]}; a data set has {', '.join(_REQUIRED)}, as "
            "'sfd simulate SET.h5 --scenes N' writes them"
        )


def _check_shapes(path: Path, variables: dict[str, Variable], channels: int) -> None:
    """Refuse arrays that disagree on N, S or M, real pressures, and complex positions."""
    lengths = {"M": channels, "3": 3}
    for name, axes in _AXES.items():
        if name not in variables:
            continue

        # The first array that has an axis sets its length, so the known lengths take precedence.
        shape = variables[name].stored_shape
        if len(shape) == len(axes) and all(shape):
            lengths = dict(zip(axes, shape, strict=True)) | lengths
        if shape != tuple(lengths.get(axis) for axis in axes):
            wanted = ", ".join(str(lengths.get(axis, axis)) for axis in axes)
            raise InputError(
                f"{name} in {path} has shape {shape}; give ({wanted}), which is "
                f"({', '.join(axes)}) for N scenes, S sources and M microphones"
            )
    if not variables["pressure"].is_complex:
        raise InputError(f"pressure in {path} is real; give complex peak pressures in Pa")
    if variables["positions"].is_complex:
        raise InputError(f"positions in {path} are complex; give real coordinates in m")


def _loaded(path: Path, variable: Variable) -> np.ndarray:
    """Return one of the scenes' arrays in its stored type, if all of it is finite."""
    stored_type = np.dtype(_TYPES[variable.name])
    size = stored_type.itemsize * np.prod(variable.stored_shape, dtype=float)
    if size > limits.ARRAY_BYTES:
        raise InputError(
            f"{variable.name} in {path} would take {size / BYTES_PER_GIB:.3g} GiB, and the limit "
            f"is {limits.ARRAY_BYTES / BYTES_PER_GIB:g}; give a set with fewer scenes"
        )

    # Loading gives double precision, so it is done in blocks where the file allows that. A value
    # that overflows single precision becomes infinite, and is refused below.
    values = np.empty(variable.stored_shape, stored_type)
    block_scenes = _BLOCK_SCENES if variable.is_read_in_parts else len(values)
    for first in range(0, len(values), block_scenes):
        block = slice(first, first + block_scenes)
        with np.errstate(over="ignore", invalid="ignore"):
            values[block] = variable.load(block)

    is_finite = np.isfinite(values).reshape(len(values), -1).all(axis=1)
    if not is_finite.all():
        raise InputError(
            f"{variable.name} in {path} is NaN or infinite in scene {is_finite.argmin()}, counted "
            "from 0; mend or remove that scene"
        )
    return values


def _single_value(path: Path, variable: Variable) -> float:
    """Return the one value of a variable, which may be repeated for each scene."""
    values = np.unique(variable.load())
    if len(values) != 1:
        raise InputError(
            f"{variable.name} in {path} has {len(values)} values; give a set with just one"
        )
    return values[0]


def _json_attribute(path: Path, contents: Contents, name: str) -> dict[str, Any]:
    """Return the JSON object in one of the file's attributes, or an empty one."""
    try:
        return dict(json.loads(contents.attributes.get(name, "{}")))
    except (TypeError, ValueError):
        raise InputError(f"the attribute {name} of {path} is damaged; remove it") from None


def _is_in_region(region: Region, places: np.ndarray) -> np.ndarray:
    """Return whether each of (places, 3) points in m is in the region, or very nearly so."""
    # ``project`` moves a point that is outside the region into it, and leaves the others alone.
    gaps = np.linalg.norm(region.project(places) - places, axis=1)
    return gaps <= _REGION_SLACK * extent(region).max()


def _with_region(data: DataSet, stated: Any) -> DataSet:
    """Return the set with a region that holds all of its sources.

    That is the stated region, if there is one, and a source outside it is refused. Otherwise it is
    the array's default region if the sources all lie in that, or else a box around the sources.
    """
    # A source whose amplitude is 0 is absent, and its position means nothing.
    places = data.positions[data.amplitudes != 0].astype(float)
    region = as_region(stated) if stated else data.setup.region
    is_inside = _is_in_region(region, places)
    if stated and not is_inside.all():
        outside = ", ".join(f"{coordinate:.3g}" for coordinate in places[is_inside.argmin()])
        raise InputError(
            f"{data.name} has a source at ({outside}) m, outside the {region}; give a --region "
            "that holds all of them"
        )
    if not is_inside.all():
        # Sources that are all at one place have no width, so the array's width sets the margin.
        width = np.ptp(places, axis=0).max() or data.setup.site.array.aperture
        margin = _REGION_MARGIN * width
        low_corner = places.min(axis=0) - margin
        high_corner = places.max(axis=0) + margin
        region = Box(tuple(low_corner), tuple(high_corner))
    return replace(data, setup=replace(data.setup, region=region))


def _check_values(data: DataSet) -> None:
    """Refuse a set that has a silent scene, a coordinate beyond the limit, or no source at all."""
    has_sound = data.pressure.any(axis=1)
    if not has_sound.all():
        raise InputError(
            f"pressure in {data.name} is all 0 in scene {has_sound.argmin()}, counted from 0; "
            "remove that scene"
        )
    if np.abs(data.positions).max() >= limits.COORDINATE:
        raise InputError(f"positions in {data.name} reach {limits.COORDINATE:g}; give them in m")
    if not data.amplitudes.any():
        raise InputError(
            f"amplitudes in {data.name} are all 0, which means absent; give each source's in Pa·m"
        )


def read_data_set(path: Path, region: Any = None, speed_of_sound: float | None = None) -> DataSet:
    """Return the checked data set in a file.

    Args:
        path: An HDF5, NPZ or MAT file.
        region: A region that holds all the sources. It overrides the file's own.
        speed_of_sound: In m/s. It overrides the file's own.
    """
    file_format = format_of(path)
    if file_format not in CONTAINERS:
        raise InputError(f"{path} is no data set; give an HDF5 file, as 'sfd simulate SET.h5' does")
    with ExitStack() as stack:
        contents = list_contents(path, file_format, stack)
        variables = contents.variables
        _check_layout(path, contents)

        # Read the set-up first, because the scenes' shapes are checked against its microphones.
        if speed_of_sound is None:
            stored_speed = variables.get("speed_of_sound")
            speed_of_sound = _single_value(path, stored_speed) if stored_speed else SPEED_OF_SOUND
        frequency = _single_value(path, variables["frequency"])
        microphones = variables["microphones"].load()
        setup = TrainingSetup.create(frequency, microphones, speed_of_sound=speed_of_sound)
        _check_shapes(path, variables, len(setup.microphones))
        arrays = {name: _loaded(path, variables[name]) for name in _AXES if name in variables}

    data = DataSet(str(path), setup, made=_json_attribute(path, contents, "made"), **arrays)
    _check_values(data)
    if region is None:
        region = _json_attribute(path, contents, "region")
    return _with_region(data, region)
