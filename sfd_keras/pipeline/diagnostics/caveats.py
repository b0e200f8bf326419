"""A warning as a typed value. They are made last, and nothing branches on them."""

from collections.abc import Iterable
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from sfd_keras.acoustics.arrays import Array
from sfd_keras.acoustics.units import azimuth_deg, elevation_deg


class Topic(IntEnum):
    """What a warning is about, in the order in which they are given."""

    FIT = 1  #: the whole answer is not to be trusted
    INPUT = 2  #: the channels and their signals
    SOURCE = 3  #: one source's reality, place or level
    ARRAY = 4  #: what the array cannot tell of any source


class Caveat(NamedTuple):
    """One warning."""

    topic: Topic
    text: str


def about(topic: Topic, texts: Iterable[str]) -> list[Caveat]:
    """The texts as caveats."""
    return [Caveat(topic, text) for text in texts]


def place_in_words(array: Array, position: np.ndarray) -> str:
    """Return a (3,) position in m for people: its coordinates near the array, else a direction."""
    ray = position - array.centre
    if np.linalg.norm(ray) < array.aperture:
        return f"({', '.join(f'{value:z.2f}' for value in position)}) m"
    return f"azimuth {azimuth_deg(ray):.0f}°, elevation {elevation_deg(ray):z.0f}°"
