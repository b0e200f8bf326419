"""A *caveat* is a warning with a topic, by which a result's warnings are put in order.

Caveats are made last, and no step of a method depends on them. This file also has the words in
which warnings name a position.
"""

from collections.abc import Iterable
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from sfd_keras.acoustics.arrays import Array
from sfd_keras.acoustics.units import azimuth_deg, elevation_deg


class Topic(IntEnum):
    """What a warning is about. A result lists its warnings in this order."""

    FIT = 1  #: The whole answer is not to be trusted.
    INPUT = 2  #: Something is wrong with the channels or their signals.
    SOURCE = 3  #: One source's reality, place or level is in doubt.
    ARRAY = 4  #: The array's geometry leaves something undetermined for any source.


class Caveat(NamedTuple):
    """One warning, with its topic."""

    topic: Topic  #: What the warning is about.
    text: str  #: The warning as the user reads it.


def caveats_about(topic: Topic, texts: Iterable[str]) -> list[Caveat]:
    """Return some warnings as caveats of one topic.

    Args:
        topic: What all the warnings are about.
        texts: The warnings as the user reads them.
    """
    return [Caveat(topic, text) for text in texts]


def coordinates_in_words(vector: np.ndarray) -> str:
    """Return a vector's coordinates to two decimals, such as "0.10, 0.00, -1.25".

    Args:
        vector: A position in m or a direction, (3,).
    """
    return ", ".join(f"{value:z.2f}" for value in vector)


def place_in_words(array: Array, position: np.ndarray) -> str:
    """Return a place in words: its coordinates if it is near the array, and else its direction.

    Args:
        array: The array from whose centre the place is seen.
        position: The place in m, (3,).
    """
    ray = position - array.centre
    if np.linalg.norm(ray) < array.aperture:
        return f"({coordinates_in_words(position)}) m"
    return f"azimuth {azimuth_deg(ray):.0f}°, elevation {elevation_deg(ray):z.0f}°"
