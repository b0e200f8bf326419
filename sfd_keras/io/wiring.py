"""This module matches a recording's channels to microphones and to calibration factors.

The "picked" channels are those that ``--channels`` lists, or all if it is not given. The "kept"
channels are the picked ones that ``--exclude`` does not list. M counts the kept channels.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import islice

import numpy as np

from sfd_keras.common import limits
from sfd_keras.common.errors import InputError, checked_integer


def check_channel_count(channels: int, microphones: int) -> None:
    """Refuse data and a geometry that disagree on the number of channels.

    Args:
        channels: How many channels the data have.
        microphones: How many microphones the geometry lists.
    """
    if channels != microphones:
        raise InputError(
            f"the data have {channels} channels but the geometry has {microphones} microphones; "
            "give the matching geometry (--mics), or pick the channels that it lists (--channels) "
            "and so leave out any processed or loopback channel"
        )


def _indices(numbers: Iterable[int], total: int, option: str) -> np.ndarray:
    """Return the indices from 0 of an option's channel numbers, which run from 1 to ``total``."""
    if not isinstance(numbers, Iterable):
        numbers = [numbers]
    # The list is cut just beyond the limit, so that an endless one does no harm.
    bounded = islice(numbers, limits.CHANNELS + 1)
    indices = [
        checked_integer(number, f"a channel in {option}", 1, total) - 1 for number in bounded
    ]
    return np.array(indices, int)


@dataclass(frozen=True, eq=False)
class Wiring:
    """This says which of a recording's channels are used, and in which order."""

    total: int  #: The number of channels in the recording.
    picked: np.ndarray  #: The indices from 0 of the channels asked for, in the order asked.
    kept: np.ndarray  #: (M,) the picked indices without the excluded ones.

    @classmethod
    def create(cls, total: int, channels: Iterable[int] | None, exclude: Iterable[int]) -> "Wiring":
        """Return the checked wiring that the user's options give.

        Args:
            total: The number of channels in the recording.
            channels: The numbers of the channels to pick, from 1. None picks all, in order.
            exclude: The numbers of the channels to leave out, from 1.
        """
        if total > limits.CHANNELS:
            raise InputError(
                f"the recording has {total:,} channels and the limit is {limits.CHANNELS}; "
                "check its layout, or save fewer"
            )
        picked = np.arange(total) if channels is None else _indices(channels, total, "--channels")
        if len(set(picked.tolist())) < len(picked):
            raise InputError("--channels names a channel twice; list each once")
        excluded = _indices(exclude, total, "--exclude")
        kept = picked[~np.isin(picked, excluded)]
        return cls(total, picked, kept)

    def rows(self, count: int, follows_file: bool) -> np.ndarray | None:
        """Return the rows of the kept channels in a list, such as a geometry.

        The list's length decides whether it covers all the channels, the picked or the kept ones.

        Args:
            count: The length of the list.
            follows_file: This matters only if all the channels are picked, perhaps in another
                order. True means that the list is in the recording's order. False means that it is
                in the picked order, so that ``--channels`` can reorder the channels.

        Returns:
            (M,) indices into the list, or None if its length fits none of the three.
        """
        if count == self.total and (follows_file or count != len(self.picked)):
            return self.kept
        if count == len(self.picked):
            return np.flatnonzero(np.isin(self.picked, self.kept))
        if count == len(self.kept):
            return np.arange(count)
        return None

    def microphones(self, points: np.ndarray, follows_file: bool) -> np.ndarray:
        """Return the (M, 3) positions of the kept channels' microphones.

        Args:
            points: The geometry in m, with a row (x, y, z) for each of all the channels, of the
                picked ones, or of the kept ones.
            follows_file: Whether those rows are in the recording's order; see ``rows``.
        """
        rows = self.rows(len(points), follows_file)
        if rows is None:
            check_channel_count(len(self.picked), len(points))
        if len(self.kept) < 2:
            raise InputError(f"{len(self.kept)} channels are left; keep at least 2")
        return points[rows]

    def factor_rows(self, count: int) -> np.ndarray:
        """Return the (M,) indices of the kept channels' calibration factors.

        Args:
            count: How many factors there are. A single one serves all the channels.
        """
        if count == 1:
            return np.zeros(len(self.kept), int)
        rows = self.rows(count, follows_file=True)
        if rows is None:
            raise InputError(
                f"the calibration has {count} factors for {len(self.picked)} channels; "
                "give one for each"
            )
        return rows
