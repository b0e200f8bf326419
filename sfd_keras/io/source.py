"""Time signals that can be gone through again, from memory or from their files."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from sfd_keras.common.errors import InputError
from sfd_keras.io.raw import Hints, Signals
from sfd_keras.io.readers import read_raw

#: Up to this many samples, over all channels, are held in memory.
_HELD_VALUES = 2**21
_LARGEST = 1e15

Reader = Callable[[int, int], np.ndarray]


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

    def __post_init__(self) -> None:
        if isinstance(self.origin, Files):
            object.__setattr__(self, "paths", self.origin.paths)

    @property
    def seconds(self) -> float:
        """Its length."""
        return self.frames / self.rate

    def keeping(self, rows: np.ndarray) -> "SampleSource":
        """The same with some of its channels."""
        return replace(self, columns=self.columns[rows], gains=self.gains[rows])

    def held(self) -> "SampleSource":
        """The same in memory, if it is short."""
        count = len(self.columns)
        if self.frames * count > _HELD_VALUES or isinstance(self.origin, np.ndarray):
            return self
        with self.reader() as read:
            samples = read(0, self.frames).T
        return replace(
            self, origin=samples, columns=np.arange(count), gains=np.ones(count), start=0
        )

    @contextlib.contextmanager
    def reader(self) -> Iterator[Reader]:
        """A function from a first sample and a count to (M, count) float32 samples.

        It gives zeros before the start and after the end, and for samples that are not finite.
        """
        with contextlib.ExitStack() as stack:
            origin = self.origin
            fetch = (
                origin.open(stack).read
                if isinstance(origin, Files)
                else Signals.of_array(origin).read
            )

            def read(first: int, count: int) -> np.ndarray:
                rows = np.zeros((len(self.columns), count), np.float32)
                low, high = max(first, 0), min(first + count, self.frames)
                if low < high:
                    block = fetch(self.start + low, self.start + high)[:, self.columns] * self.gains
                    rows[:, low - first : high - first] = np.where(
                        np.abs(block) < _LARGEST, block, 0
                    ).T
                return rows

            yield read
