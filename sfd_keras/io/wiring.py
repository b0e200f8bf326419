"""Which of a recording's channels belongs to which microphone and calibration factor."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import islice

import numpy as np

from sfd_keras.common import limits
from sfd_keras.common.errors import InputError, whole


def check_channel_count(channels: int, microphones: int) -> None:
    """Refuse data and a geometry that disagree."""
    if channels != microphones:
        raise InputError(
            f"the data have {channels} channels but the geometry has {microphones} microphones; "
            "give the matching geometry (--mics), or pick the channels that it lists (--channels) "
            "and so leave out any processed or loopback channel"
        )


def _indices(numbers: Iterable[int], total: int, option: str) -> np.ndarray:
    if not isinstance(numbers, Iterable):
        numbers = [numbers]
    listed = islice(numbers, limits.CHANNELS + 1)
    return np.array([whole(n, f"a channel in {option}", 1, total) - 1 for n in listed], int)


@dataclass(frozen=True, eq=False)
class Wiring:
    """Indices from 0 into the ``total`` channels of a recording."""

    total: int
    picked: np.ndarray  #: those asked for, in the order asked
    kept: np.ndarray  #: the same, less the excluded

    @classmethod
    def create(cls, total: int, channels: Iterable[int] | None, exclude: Iterable[int]) -> "Wiring":
        """From channel numbers, which count from 1."""
        if total > limits.CHANNELS:
            raise InputError(
                f"the recording has {total:,} channels and the limit is {limits.CHANNELS}; "
                "check its layout, or save fewer"
            )
        picked = np.arange(total) if channels is None else _indices(channels, total, "--channels")
        if len(set(picked.tolist())) < len(picked):
            raise InputError("--channels names a channel twice; list each once")
        kept = picked[~np.isin(picked, _indices(exclude, total, "--exclude"))]
        return cls(total, picked, kept)

    def rows(self, count: int, follows_file: bool) -> np.ndarray | None:
        """The kept channels' rows in a list of ``count``; None if the list cannot be theirs.

        The list may cover all channels, those picked, or those kept. Where it could be for all or
        for those picked, ``follows_file`` decides, so that ``--channels`` can reorder.
        """
        if count == self.total and (follows_file or count != len(self.picked)):
            return self.kept
        if count == len(self.picked):
            return np.flatnonzero(np.isin(self.picked, self.kept))
        return np.arange(count) if count == len(self.kept) else None

    def microphones(self, points: np.ndarray, follows_file: bool) -> np.ndarray:
        """The kept channels' positions, from (N, 3)."""
        rows = self.rows(len(points), follows_file)
        if rows is None:
            check_channel_count(len(self.picked), len(points))
        if len(self.kept) < 2:
            raise InputError(f"{len(self.kept)} channels are left; keep at least 2")
        return points[rows]

    def factor_rows(self, count: int) -> np.ndarray:
        """Return the kept channels' rows among ``count`` calibration factors. One serves all."""
        rows = np.zeros(len(self.kept), int) if count == 1 else self.rows(count, True)
        if rows is None:
            raise InputError(
                f"the calibration has {count} factors for {len(self.picked)} channels; "
                "give one for each"
            )
        return rows
