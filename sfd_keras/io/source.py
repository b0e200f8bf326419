"""This module reads a recording's samples in blocks, so that a long one is never held whole.

A block has the shape (M, samples) for M microphones. It comes from files or from memory, and the
blocks can be read any number of times. A "frame" is one sample of every channel, as in an audio
file. A ``SampleSource`` is a source of samples, and not of sound. ``io.streams`` reads from a pipe
or a sound card instead.
"""

import contextlib
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from sfd_keras.common import progress
from sfd_keras.common.errors import InputError
from sfd_keras.io.correction import filtered
from sfd_keras.io.raw import ReadingHints, Signals
from sfd_keras.io.readers import read_raw

#: The number of samples in a block, summed over all channels.
BLOCK_VALUES = 2**19
#: Every block but the last has at least this many frames, however many channels there are.
_MIN_BLOCK_FRAMES = 1024
#: A block is transposed in tiles of this many frames, because a tile stays in the CPU's cache.
_TILE_FRAMES = 512


def in_equal_blocks(blocks: Iterable[np.ndarray], size: int) -> Iterator[np.ndarray]:
    """Yield the same samples in (M, size) blocks, of which only the last may be shorter.

    What is computed from these does not depend on where the given blocks were cut.

    Args:
        blocks: Consecutive (M, samples) blocks of any lengths.
        size: The number of samples of each channel in a block that is yielded.
    """
    waiting: list[np.ndarray] = []
    waiting_frames = 0
    for block in blocks:
        waiting.append(block)
        waiting_frames += block.shape[1]
        if waiting_frames >= size:
            # Yield all the full blocks, and let the remainder wait for the next samples.
            joined = waiting[0] if len(waiting) == 1 else np.hstack(waiting)
            full_frames = waiting_frames - waiting_frames % size
            waiting_frames = waiting_frames % size
            for first in range(0, full_frames, size):
                yield joined[:, first : first + size]
            waiting = [joined[:, full_frames:].copy()] if waiting_frames else []
    if waiting_frames:
        yield np.hstack(waiting)


def _stamps(paths: tuple[Path, ...]) -> tuple[tuple[int, int], ...]:
    """Return each file's size in bytes and the time of its last change in nanoseconds."""
    return tuple((status.st_size, status.st_mtime_ns) for status in map(Path.stat, paths))


@dataclass(frozen=True, eq=False)
class RecordingFiles:
    """This identifies a recording's files, so that they can be opened again while unchanged."""

    paths: tuple[Path, ...]  #: The absolute paths.
    hints: ReadingHints  #: The options with which the files were first read.
    stamps: tuple[tuple[int, int], ...]  #: Each file's size and time of last change.

    @classmethod
    def as_they_are(cls, paths: list[Path], hints: ReadingHints) -> "RecordingFiles":
        """Return a record of the files as they are at this moment.

        Args:
            paths: The files that hold the recording's time signals.
            hints: The options with which they were read.
        """
        absolute = tuple(path.absolute() for path in paths)
        return cls(absolute, hints, _stamps(absolute))

    def open(self, stack: contextlib.ExitStack) -> Signals:
        """Open the files again and return their signals. Refuse them if one has changed.

        Args:
            stack: The files stay open until this is closed.
        """
        all_exist = all(map(Path.exists, self.paths))
        if not all_exist or _stamps(self.paths) != self.stamps:
            raise InputError(
                f"{self.paths[0]} has changed or gone since it was read; read it again"
            )
        signals = read_raw(list(self.paths), self.hints, stack).content
        assert isinstance(signals, Signals)
        return signals


@dataclass(frozen=True, eq=False)
class SampleSource:
    """This gives the samples of M channels of a recording, over some span of time, in Pa.

    In a recording that is not calibrated, a recorded value of 1 counts as 1 Pa.
    """

    #: The recording's files, or its (samples, channels) in memory.
    origin: RecordingFiles | np.ndarray
    columns: np.ndarray  #: (M,) indices of the channels in the origin, from 0.
    gains: np.ndarray  #: (M,) factors in Pa per recorded unit.
    start: int  #: The index of the span's first frame in the origin.
    frames: int  #: The number of frames in the span.
    rate: float  #: The sample rate in Hz.
    offset: float = 0.0  #: The time of the span's first sample in the recording, in seconds.
    progress: bool = False  #: Whether a progress bar is shown while the blocks are read.
    paths: tuple[Path, ...] = ()  #: The files that the samples came from.
    full_scale: float | None = None  #: The recorded value at which samples clip, if it is known.
    taps: np.ndarray | None = None  #: (M, 2h + 1) centred filters that undo delays and phases.

    def __post_init__(self) -> None:
        # The paths have a field of their own, so that they are still known after ``from_memory``.
        if isinstance(self.origin, RecordingFiles):
            object.__setattr__(self, "paths", self.origin.paths)

    @property
    def seconds(self) -> float:
        """Return the length of the span in seconds."""
        return self.frames / self.rate

    def time_of(self, sample: int) -> float:
        """Return the time of a sample, in seconds from the recording's start.

        Args:
            sample: Its index, counted from the start of the span.
        """
        return self.offset + sample / self.rate

    def part(self, span: range) -> "SampleSource":
        """Return a source for a part of this one's time.

        Args:
            span: The indices of consecutive frames, counted from this source's start.
        """
        return replace(
            self, start=self.start + span.start, frames=len(span), offset=self.time_of(span.start)
        )

    def with_channels(self, rows: np.ndarray) -> "SampleSource":
        """Return a source for some of this one's channels.

        Args:
            rows: The channels to keep, as indices into the M channels or as an (M,) mask.
        """
        taps = None if self.taps is None else self.taps[rows]
        return replace(self, columns=self.columns[rows], gains=self.gains[rows], taps=taps)

    def from_memory(self, samples: np.ndarray) -> "SampleSource":
        """Return a source that gives the same samples from memory.

        Args:
            samples: All that ``blocks`` yields, (M, frames) in Pa. The gains and the filters have
                been applied to these already.
        """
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
        """Yield all the samples in order, as (M, samples) blocks in Pa.

        Args:
            doing: The label of the progress bar, such as "reading".
            opened: The signals of the origin's files, if those are still open.
        """
        size = max(BLOCK_VALUES // len(self.columns), _MIN_BLOCK_FRAMES)
        end = self.start + self.frames
        bar = progress.bar(doing, self.frames, " samples", self.progress, unit_scale=True)
        with contextlib.ExitStack() as stack, bar:
            opened = opened or self._opened(stack)
            for first in range(self.start, end, size):
                stop = min(first + size, end)
                bar.update(stop - first)
                yield self._read_block(opened, first, stop)

    def reader(self, stack: contextlib.ExitStack) -> Callable[[int, int], np.ndarray]:
        """Return a function that reads the samples in any order.

        Args:
            stack: The files stay open, and the function works, until this is closed.

        Returns:
            ``read(start, count)``, which gives (count, M) float32 samples in Pa. Samples that are
            not finite become 0. Beyond either end of the span, the sample at that end is repeated.
        """
        opened = self._opened(stack)

        def read(start: int, count: int) -> np.ndarray:
            wanted = np.clip(start + np.arange(count), 0, self.frames - 1)
            first = self.start + wanted[0]
            stop = self.start + wanted[-1] + 1
            block = self._read_block(opened, first, stop)
            samples = np.nan_to_num(block.T.astype(np.float32, order="C"), posinf=0, neginf=0)
            if len(samples) == count:
                return samples
            return samples[wanted - wanted[0]]

        return read

    def _opened(self, stack: contextlib.ExitStack) -> Signals:
        """Return the origin's signals. Any files stay open until ``stack`` is closed."""
        if isinstance(self.origin, RecordingFiles):
            return self.origin.open(stack)
        return Signals.of_array(self.origin)

    def _read_block(self, opened: Signals, first: int, stop: int) -> np.ndarray:
        """Return (M, stop - first) corrected samples in Pa. The indices are the origin's."""
        # The filters need a margin on each side, which is read as far as the recording has it.
        margin = 0 if self.taps is None else self.taps.shape[1] // 2
        before = min(margin, first)
        after = min(margin, opened.frames - stop)
        recorded = opened.read(first - before, stop + after)

        # Give each of the wanted channels a row, and scale it to pascals.
        block = np.empty((len(self.columns), len(recorded)), recorded.dtype)
        for tile_start in range(0, len(recorded), _TILE_FRAMES):
            tile = slice(tile_start, tile_start + _TILE_FRAMES)
            block[:, tile] = recorded[tile, self.columns].T
        if (self.gains != 1).any():
            block *= self.gains[:, None]
        if self.taps is None:
            return block

        # Zeros fill the rest of the margin. They also replace samples that are not finite, which
        # the filters would spread.
        missing = (margin - before, margin - after)
        padded = np.pad(np.nan_to_num(block, posinf=0, neginf=0), ((0, 0), missing))
        return filtered(padded, self.taps)
