"""The arguments that the functions for simulated scenes share."""

from typing import Any

import numpy as np

from sfd_keras.acoustics.setup import TrainingSetup
from sfd_keras.io.layout import geometry


def listed(values: Any) -> list[Any]:
    """One value or several, as a list of plain ones."""
    return [np.asarray(each).item() for each in np.ravel(np.asarray(values, object))]


def settings(
    frequencies: Any, microphones: Any, region: Any, speed_of_sound: float
) -> list[TrainingSetup]:
    """A checked setting for each frequency."""
    points = geometry(microphones)
    return [
        TrainingSetup.create(hertz, points, region, speed_of_sound) for hertz in listed(frequencies)
    ]
