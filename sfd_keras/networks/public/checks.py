"""The checks that the public functions share."""

from typing import Any

from sfd_keras.common import limits
from sfd_keras.common.errors import checked_integer

#: The fewest microphones that a network for snapshots is built for.
_FEWEST_CHANNELS = 3


def checked_channels(count: Any) -> int:
    """Return a number of microphones, or refuse one that no network can be built for.

    Args:
        count: What the user gave as the number of microphones.
    """
    return checked_integer(count, "the microphone count", _FEWEST_CHANNELS, limits.TRAINED_CHANNELS)


def checked_sources(count: Any) -> int:
    """Return a number of sources, or refuse one that no network can be built for.

    Args:
        count: What the user gave as the number of sources.
    """
    return checked_integer(count, "the source count", 1, limits.TRAINED_SOURCES)


def count_or_none(sources: Any) -> int | None:
    """Return a checked number of sources, or None if the network is to find the count.

    Args:
        sources: What the user gave: a number, or "auto".
    """
    if isinstance(sources, str) and sources == "auto":
        return None
    return checked_sources(sources)
