"""This module interprets the arguments that ``train``, ``evaluate`` and ``export`` share.

Python and the command line give the same messages, so a message names an argument by its flag.
"""

import inspect
import os
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from sfd_keras.acoustics.data_set import DataSet
from sfd_keras.common.errors import InputError, as_list
from sfd_keras.io.data_sets import read_data_set

#: The flags of those keywords that the command line spells differently.
_FLAGS = {"methods": "--method", "microphones": "--mics"}


def flag_of(keyword: str) -> str:
    """Return the command line's flag for a keyword, such as "--gain-error".

    Args:
        keyword: The argument's name in Python, such as "gain_error".
    """
    return _FLAGS.get(keyword, f"--{keyword.replace('_', '-')}")


def counts_of(sources: Any) -> list[int | None]:
    """Return source counts as a list, with None for "auto".

    Args:
        sources: One count or several, each a number or "auto". The numbers are not checked here.
    """
    return [None if count == "auto" else count for count in as_list(sources)]


def changed_arguments(function: Callable[..., Any], arguments: dict[str, Any]) -> dict[str, Any]:
    """Return those of a function's arguments that are not at their defaults.

    Args:
        function: The function, whose signature has the defaults.
        arguments: The values that it was called with, by name. They may be NumPy arrays.
    """
    parameters = inspect.signature(function).parameters
    return {
        name: value
        for name, value in arguments.items()
        if not np.array_equal(np.asarray(value, object), parameters[name].default)
    }


def check_audio_options(given: Iterable[str], allowed: Sequence[str]) -> None:
    """Refuse any option that does not apply to the networks for recordings.

    Args:
        given: The keywords that the user gave together with ``audio``.
        allowed: The keywords that do apply.
    """
    refused = [name for name in given if name not in allowed]
    if refused:
        raise InputError(
            f"--audio has scenes of its own, and takes no {flag_of(refused[0])}; drop that"
        )


def stored_scenes(
    data: Any, region: Any, speed_of_sound: float | None, **scene_options: Any
) -> DataSet:
    """Return the data set in a file, and refuse any option that would make other scenes.

    Args:
        data: The name of the set's file.
        region: Where the user says that the sources are, or None.
        speed_of_sound: The user's value in m/s, or None.
        **scene_options: The options that describe fresh scenes. Each must be None or 0.
    """
    if not isinstance(data, str | os.PathLike):
        raise InputError("data is no file name; store the set as HDF5, and give its name")
    for name, value in scene_options.items():
        is_given = value is not None and as_list(value) != [0]
        if is_given:
            raise InputError(
                f"the set {data} brings its own scenes, and takes no {flag_of(name)}; drop that"
            )
    return read_data_set(Path(data), region, speed_of_sound)
