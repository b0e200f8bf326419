"""A recording's loudness over time: where its sound begins and ends, and when a channel is out."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sfd_keras.acoustics.units import energy


@dataclass(frozen=True)
class LoudnessTuning:
    """Lengths are in ticks."""

    tick_s: float = 0.02
    least_tick: int = 256  #: in samples
    stretch: int = 25  #: a quiet end, or a channel's outage, lasts at least so long
    margin: int = 2  #: of a quiet end is kept
    rise: float = 10.0  #: sound begins where it exceeds an end's floor by this factor
    quiet: float = 0.03  #: that floor is below this share of the sound's mean power
    out: float = 1e-5  #: a channel is out below this share of the median channel's power
    channels: int = 5  #: whose treble is measured


TUNING = LoudnessTuning()


class Loudness(NamedTuple):
    """T ticks of M channels."""

    tick: int  #: in samples
    #: (2, T) the mean channel's power, and that of its steps, which rumble cannot mask.
    power: np.ndarray
    nonzero: range  #: the samples from the first that is not zero to the last
    outages: dict[int, tuple[int, int]]  #: by a channel's index, its first and last sample out

    def sounding(self, frames: int) -> range:
        """The samples, of so many, without the silence or faint noise before and after."""
        first, last = self.nonzero.start // self.tick, -(-self.nonzero.stop // self.tick)
        while True:
            before = _quiet_lead(self.power[:, first:last])
            after = _quiet_lead(self.power[:, first + before : last][:, ::-1])
            if not before and not after:
                break
            first, last = first + before, last - after
        start = max(first * self.tick, self.nonzero.start)
        stop = min(last * self.tick, self.nonzero.stop)
        # A click keeps enough of its surroundings to be cut into frames.
        lacking = max(TUNING.stretch * self.tick - (stop - start), 0)
        start = max(start - min(lacking, TUNING.margin * self.tick), 0)
        stop = min(max(stop, start + TUNING.stretch * self.tick), frames)
        return range(max(min(start, stop - TUNING.stretch * self.tick), 0), stop)


def _quiet_lead(power: np.ndarray) -> int:
    """How many of (2, T) ticks can be cut from the start."""
    if power.shape[1] <= TUNING.stretch:
        return 0
    floor = np.median(power[:, : TUNING.stretch], axis=1)
    is_loud = (power > TUNING.rise * floor[:, None]).any(axis=0)
    loud = np.flatnonzero(is_loud)
    if not loud.size or loud[0] < TUNING.stretch:
        return 0
    if (floor > TUNING.quiet * power[:, is_loud].mean(axis=1)).any():
        return 0
    return int(loud[0]) - TUNING.margin


class LoudnessMeter:
    """Gathers the ``Loudness`` of so many channels, at a sample ``rate`` in Hz."""

    def __init__(self, channels: int, rate: float) -> None:
        self._tick = max(round(TUNING.tick_s * rate), TUNING.least_tick)
        self._rows = np.unique(np.linspace(0, channels - 1, TUNING.channels).round().astype(int))
        self._rest = np.zeros((channels, 0), np.float32)
        self._power: list[np.ndarray] = []
        self._samples = self._ticks = 0
        self._nonzero = range(0)
        self._ticks_out, self._last_out = np.zeros((2, channels), int)
        self._first_out = np.full(channels, np.iinfo(int).max)

    def push(self, block: np.ndarray) -> None:
        """Take in (M, n) samples."""
        self._note_nonzero(block)
        self._samples += block.shape[1]
        joined = np.hstack([self._rest, block]) if self._rest.size else block
        count = joined.shape[1] // self._tick
        self._rest = joined[:, count * self._tick :]
        if count:
            self._add(joined[:, : count * self._tick].reshape(len(block), count, self._tick))

    def _note_nonzero(self, block: np.ndarray) -> None:
        if block[:, 0].any() and block[:, -1].any():
            columns = np.array([0, block.shape[1] - 1])
        else:
            columns = np.flatnonzero(block.any(axis=0))
        if columns.size:
            first = self._nonzero.start if self._nonzero else self._samples + int(columns[0])
            self._nonzero = range(first, self._samples + int(columns[-1]) + 1)

    def _add(self, ticks: np.ndarray) -> None:
        """(M, T, n) samples."""
        squares = energy(ticks)
        power = np.maximum(squares / ticks.shape[2] - ticks.mean(axis=2) ** 2, 0)
        steps = energy(np.diff(ticks[self._rows])) / ticks.shape[2]
        self._power.append(np.array([power.mean(axis=0), steps.mean(axis=0)], float))
        is_out = squares < TUNING.out * np.median(squares, axis=0)
        for row in np.flatnonzero(is_out.any(axis=1)):
            out = self._ticks + np.flatnonzero(is_out[row])
            self._ticks_out[row] += len(out)
            self._first_out[row], self._last_out[row] = min(self._first_out[row], out[0]), out[-1]
        self._ticks += ticks.shape[1]

    def finish(self) -> Loudness:
        """Of all that was pushed."""
        if self._rest.size:
            self._add(self._rest[:, None])
        is_partly_out = (self._ticks_out >= TUNING.stretch) & (self._ticks_out < 0.9 * self._ticks)
        outages = {
            int(row): (
                int(self._first_out[row]) * self._tick,
                min(int(self._last_out[row] + 1) * self._tick, self._samples),
            )
            for row in np.flatnonzero(is_partly_out)
        }
        return Loudness(self._tick, np.hstack(self._power), self._nonzero, outages)
