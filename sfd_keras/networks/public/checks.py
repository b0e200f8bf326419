"""The checks that the public functions share."""

from typing import Any

from sfd_keras.common import limits
from sfd_keras.common.errors import whole


def checked_channels(count: Any) -> int:
    """Return a number of microphones that networks can be built for."""
    return whole(count, "the microphone count", 3, limits.TRAINED_CHANNELS)


def checked_sources(count: Any) -> int:
    """Return a number of sources that networks can be built for."""
    return whole(count, "the source count", 1, limits.TRAINED_SOURCES)


def count_or_none(sources: Any) -> int | None:
    """Return the same, or None for "auto"."""
    return None if isinstance(sources, str) and sources == "auto" else checked_sources(sources)
