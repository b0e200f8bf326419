"""The source of sample blocks. A block is (channels, samples), whatever it comes from.

A recording's blocks come from its files or from memory, and can be gone through again.
``io.streams`` gives the same blocks from a pipe or a sound card.
"""

import contextlib
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from sfd_keras.common import progress
from sfd_keras.common.errors import InputError
from sfd_keras.io.correction import filtered
from sfd_keras.io.raw import Hints, Signals
from sfd_keras.io.readers import read_raw

#: Samples in a block, over all channels.
BLOCK_VALUES = 2**19


def regular(blocks: Iterable[np.ndarray], size: int) -> Iterator[np.ndarray]:
    """The same samples in blocks of ``size``, but for the last.

    So no answer depends on the cuts.
    """
    held: list[np.ndarray] = []
    count = 0
    for block in blocks:
        held.append(block)
        count += block.shape[1]
        if count >= size:
            joined = held[0] if len(held) == 1 else np.hstack(held)
            whole, count = count - count % size, count % size
            yield from (joined[:, first : first + size] for first in range(0, whole, size))
            held = [joined[:, whole:].copy()] if count else []
    if count:
        yield np.hstack(held)


def _stamps(paths: tuple[Path, ...]) -> tuple[tuple[int, int], ...]:
    return tuple((status.st_size, status.st_mtime_ns) for status in map(Path.stat, paths))


@dataclass(frozen=True, eq=False)
class Files:
    """Files, and what tells whether they have changed."""

    paths: tuple[Path, ...]
    hints: Hints
    stamps: tuple[tuple[int, int], ...]

    @classmethod
    def now(cls, paths: list[Path], hints: Hints) -> "Files":
        """As they are at this moment."""
        absolute = tuple(path.absolute() for path in paths)
        return cls(absolute, hints, _stamps(absolute))

    def open(self, stack: contextlib.ExitStack) -> Signals:
        """Their signals, which stay open with ``stack``."""
        if not all(map(Path.exists, self.paths)) or _stamps(self.paths) != self.stamps:
            raise InputError(
                f"{self.paths[0]} has changed or gone since it was read; read it again"
            )
        signals = read_raw(list(self.paths), self.hints, stack).content
        assert isinstance(signals, Signals)
        return signals


@dataclass(frozen=True, eq=False)
class SampleSource:
    """Some channels and some time of a recording."""

    origin: Files | np.ndarray  #: or (samples, channels) in memory
    columns: np.ndarray  #: (M,) indices of the channels
    gains: np.ndarray  #: (M,) in Pa per recorded unit
    start: int
    frames: int
    rate: float  #: in Hz
    offset: float = 0.0  #: the time of the first sample in the recording, in seconds
    progress: bool = False
    paths: tuple[Path, ...] = ()  #: the files that it came from
    full_scale: float | None = None  #: where the recorded samples clip
    taps: np.ndarray | None = None  #: (M, 2h + 1) centred filters that undo the channels' delays

    def __post_init__(self) -> None:
        if isinstance(self.origin, Files):
            object.__setattr__(self, "paths", self.origin.paths)

    @property
    def seconds(self) -> float:
        """Its length."""
        return self.frames / self.rate

    def time_of(self, sample: int) -> float:
        """When one of its samples is, in seconds from the recording's start."""
        return self.offset + sample / self.rate

    def part(self, span: range) -> "SampleSource":
        """Those of its samples."""
        return replace(
            self, start=self.start + span.start, frames=len(span), offset=self.time_of(span.start)
        )

    def keeping(self, rows: np.ndarray) -> "SampleSource":
        """The same with some of its channels."""
        taps = None if self.taps is None else self.taps[rows]
        return replace(self, columns=self.columns[rows], gains=self.gains[rows], taps=taps)

    def held(self, samples: np.ndarray) -> "SampleSource":
        """The same from memory, given all its (M, frames) samples."""
        count = len(self.columns)
        return replace(
            self,
            origin=samples.T,
            columns=np.arange(count),
            gains=np.ones(count),
            start=0,
            taps=None,
        )

    def blocks(self, doing: str, opened: Signals | None = None) -> Iterator[np.ndarray]:
        """(M, n) samples in Pa, in order. A progress bar says what it is ``doing``.

        ``opened`` are its files' signals, if they are still open.
        """
        size = max(BLOCK_VALUES // len(self.columns), 1024)
        bar = progress.bar(doing, self.frames, " samples", self.progress, unit_scale=True)
        with contextlib.ExitStack() as stack, bar:
            opened = opened or self._opened(stack)
            for first in range(self.start, self.start + self.frames, size):
                last = min(first + size, self.start + self.frames)
                bar.update(last - first)
                yield self._rows(opened, first, last)

    def reader(self, stack: contextlib.ExitStack) -> Callable[[int, int], np.ndarray]:
        """Return a function that reads in any order, for as long as ``stack`` keeps the files open.

        It gives (count, M) finite float32 samples in Pa from a start on. Beyond either end, the
        last sample is held.
        """
        opened = self._opened(stack)

        def read(start: int, count: int) -> np.ndarray:
            wanted = np.clip(start + np.arange(count), 0, self.frames - 1)
            rows = self._rows(opened, self.start + wanted[0], self.start + wanted[-1] + 1)
            samples = np.nan_to_num(rows.T.astype(np.float32, order="C"), posinf=0, neginf=0)
            return samples if len(samples) == count else samples[wanted - wanted[0]]

        return read

    def _opened(self, stack: contextlib.ExitStack) -> Signals:
        if isinstance(self.origin, Files):
            return self.origin.open(stack)
        return Signals.of_array(self.origin)

    def _rows(self, opened: Signals, first: int, last: int) -> np.ndarray:
        """(M, n) samples in Pa, from the ``first`` up to the ``last`` of the recording."""
        margin = 0 if self.taps is None else self.taps.shape[1] // 2
        before, after = min(margin, first), min(margin, opened.frames - last)
        block = opened.read(first - before, last + after)
        rows = np.empty((len(self.columns), len(block)), block.dtype)
        for at in range(0, len(block), 512):  # transposing in tiles stays in the cache
            rows[:, at : at + 512] = block[at : at + 512, self.columns].T
        if (self.gains != 1).any():
            rows *= self.gains[:, None]
        if self.taps is None:
            return rows
        padded = np.pad(
            np.nan_to_num(rows, posinf=0, neginf=0), ((0, 0), (margin - before, margin - after))
        )
        return filtered(padded, self.taps)
