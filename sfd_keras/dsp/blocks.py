"""Walking through a long recording in overlapping blocks, and watching each channel's health."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from sfd_keras.acoustics.units import energy
from sfd_keras.common import progress
from sfd_keras.io.raw import Signals
from sfd_keras.pipeline.measurement import NOT_FINITE

#: Samples read at a time, over all channels.
_CHUNK_VALUES = 2**21
#: A channel with more than this share of its samples on a flat top is left out.
_CLIPPED_SHARE = 1e-3
#: Squares of larger samples would overflow; they are treated as infinite.
_LARGEST = 1e30
#: A block at an end counts if it has this many times the usual energy.
_LOUD_EDGE = 2.0
CLIPPED = "clipped"


@dataclass(frozen=True, eq=False)
class Excerpt:
    """Some channels of ``signals``, by index, from frame ``start`` on."""

    signals: Signals
    columns: np.ndarray
    start: int
    frames: int
    rate: float  #: in Hz
    progress: bool = False

    def read(self, first: int, count: int) -> np.ndarray:
        """A new (channels, count) array, ``first`` frames into the excerpt."""
        block = self.signals.read(self.start + first, self.start + first + count)
        rows = np.empty((len(self.columns), count), block.dtype)
        for at in range(0, count, 512):  # transposing in tiles stays in the cache
            rows[:, at : at + 512] = block[at : at + 512, self.columns].T
        return rows


def hann(size: int) -> np.ndarray:
    """The periodic Hann window."""
    return np.hanning(size + 1)[:-1]


def zero_broken(rows: np.ndarray) -> np.ndarray:
    """Zero the rows that are not finite, in place, and return each row's peak: NaN for those."""
    peak = np.maximum(rows.max(axis=1), -rows.min(axis=1))
    broken = ~(peak < _LARGEST)
    rows[broken] = 0
    return np.where(broken, np.nan, peak)


def _clipped_samples(row: np.ndarray, peak: float, full_scale: float | None) -> int:
    """How many samples sit on a flat top. Clipping piles them up there, in runs."""
    size = np.abs(row)
    top = size >= peak * (1 - 1e-4)
    count = int(np.count_nonzero(top))
    if count < 3 or 3 * count < np.count_nonzero(size > 0.9 * peak):
        return 0
    pairs = top[1:] & (row[1:] == row[:-1])
    if full_scale and peak > 0.999 * full_scale:
        return count * bool(pairs.any())
    steps = np.diff(np.unique(row))
    coarse = not steps.size or peak < 200 * steps.min()  # rounding flattens a faint signal too
    return count * bool((pairs[1:] & pairs[:-1]).any() and not coarse)


def _loud_edges(
    excerpt: Excerpt, size: int, total: int, power: np.ndarray
) -> Iterator[tuple[int, np.ndarray]]:
    """The blocks that overhang the ends, if they stand out from the (channels,) mean ``power``.

    The window all but hides the ends from the other blocks. A steady sound loses nothing by that,
    and its cut would only leak into other frequencies.
    """
    hop, window = max(size // 2, 1), hann(size)
    for first in (-hop, total - hop, total):
        low, high = max(first, 0), min(first + size, excerpt.frames)
        if low < high:
            block = np.pad(
                excerpt.read(low, high - low), ((0, 0), (low - first, first + size - high))
            )
            zero_broken(block)
            if np.median(energy(block * window) - _LOUD_EDGE * energy(window) * power) > 0:
                yield first, block[:, None]


def walk(excerpt: Excerpt, size: int, faults: dict[int, str]) -> Iterator[tuple[int, np.ndarray]]:
    """Groups of half-overlapping blocks, (channels, T, size), each with its first frame.

    By the end, ``faults`` names the channels that are clipped or not finite, by index.
    """
    hop = max(size // 2, 1)
    step = max(_CHUNK_VALUES // (excerpt.signals.channels * hop), 2) * hop
    total = size + (excerpt.frames - size) // hop * hop
    clipped, squares = np.zeros((2, len(excerpt.columns)))
    tail = np.zeros((len(excerpt.columns), 0), np.float32)
    with progress.bar("reading", total, " samples", excerpt.progress, unit_scale=True) as bar:
        for first in range(0, total, step):
            rows = excerpt.read(first, min(step, total - first))
            for index, peak in enumerate(zero_broken(rows)):
                if np.isnan(peak):
                    faults[index] = NOT_FINITE
                elif peak:
                    clipped[index] += _clipped_samples(
                        rows[index], peak, excerpt.signals.full_scale
                    )
            squares += energy(rows)
            bar.update(rows.shape[1])
            start, tail = first - tail.shape[1], np.hstack([tail, rows])
            if tail.shape[1] >= size:
                blocks = np.lib.stride_tricks.sliding_window_view(tail, size, axis=1)[:, ::hop]
                yield start, blocks
                tail = tail[:, blocks.shape[1] * hop :]
    yield from _loud_edges(excerpt, size, total, squares / total)
    for index in np.flatnonzero(clipped > _CLIPPED_SHARE * total).tolist():
        faults.setdefault(index, CLIPPED)
