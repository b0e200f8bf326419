"""The arguments that the functions for simulated scenes share."""

import inspect
import os
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from sfd_keras.acoustics.data_set import DataSet
from sfd_keras.common.errors import InputError, listed
from sfd_keras.io.data_sets import read_data_set

#: The flags of those keywords that the command line spells differently.
_FLAGS = {"methods": "--method", "microphones": "--mics"}


def flag_of(keyword: str) -> str:
    """Return the command line's name for a keyword."""
    return _FLAGS.get(keyword, f"--{keyword.replace('_', '-')}")


def counts_of(sources: Any) -> list[int | None]:
    """Return one source count or several as a list, with None for "auto"."""
    return [None if each == "auto" else each for each in listed(sources)]


def changed_arguments(function: Callable[..., Any], arguments: dict[str, Any]) -> dict[str, Any]:
    """Return those of a function's arguments that are not at their defaults."""

    parameters = inspect.signature(function).parameters
    return {
        name: value
        for name, value in arguments.items()
        if not np.array_equal(np.asarray(value, object), parameters[name].default)
    }


def check_audio_options(given: Iterable[str], taken: Sequence[str]) -> None:
    """Refuse any keyword that is not among those ``taken`` with the networks for recordings."""
    if others := [name for name in given if name not in taken]:
        raise InputError(
            f"--audio has scenes of its own, and takes no {flag_of(others[0])}; drop that"
        )


def stored_scenes(
    data: Any, region: Any, speed_of_sound: float | None, **scene_options: Any
) -> DataSet:
    """Return the set in the file ``data``. Any option that would make other scenes is refused."""
    if not isinstance(data, str | os.PathLike):
        raise InputError("data is no file name; store the set as HDF5, and give its name")
    for name, value in scene_options.items():
        if value is not None and listed(value) != [0]:
            raise InputError(
                f"the set {data} brings its own scenes, and takes no {flag_of(name)}; drop that"
            )
    return read_data_set(Path(data), region, speed_of_sound)
