"""A warning as a typed value. They are made last, and nothing branches on them."""

from collections.abc import Iterable
from enum import IntEnum
from typing import NamedTuple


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
