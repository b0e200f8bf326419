"""The arguments that the functions for simulated scenes share."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from sfd_keras.acoustics.setup import TrainingSetup
from sfd_keras.io.tables.geometry import in_metres, read_geometry


def listed(values: Any) -> list[Any]:
    """One value or several, as a list of plain ones."""
    return [np.asarray(each).item() for each in np.ravel(np.asarray(values, object))]


def geometry(microphones: Any, unit: str | None = None) -> np.ndarray | None:
    """(M, 3) positions in m, from a file or from numbers. None stays None."""
    if isinstance(microphones, str | os.PathLike):
        return read_geometry(Path(microphones), unit)
    return None if microphones is None else in_metres(microphones, "m", unit, "the geometry")


def settings(
    frequencies: Any, microphones: Any, region: Any, speed_of_sound: float
) -> list[TrainingSetup]:
    """A checked setting for each frequency."""
    points = geometry(microphones)
    return [
        TrainingSetup.create(hertz, points, region, speed_of_sound) for hertz in listed(frequencies)
    ]
