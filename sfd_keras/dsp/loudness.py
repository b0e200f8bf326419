"""A recording's loudness over time: where its sound begins and ends, and when a channel is out.

Loudness here means power, not perceived loudness. It is measured in *ticks*, which are short
stretches of samples that do not overlap. A channel is *out* in a tick if it is silent there while
the others are not. A *quiet end* is silence or faint noise before or after the sound. The
thresholds are empirical.

In shapes, M counts channels, T ticks, and n the samples of one block or tick.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sfd_keras.acoustics.units import energy


@dataclass(frozen=True)
class LoudnessTuning:
    """The ticks, and what counts as a quiet end or as an outage."""

    tick_s: float = 0.02  #: A tick lasts this many seconds.
    min_tick_size: int = 256  #: A tick has at least this many samples.
    #: The least number of ticks in a quiet end, in all of a channel's outages together, and in the
    #: sound that is kept, if the recording has as many.
    min_ticks: int = 25
    margin_ticks: int = 2  #: This many ticks of a quiet end are kept.
    rise: float = 10.0  #: Sound begins where it exceeds an end's floor by this factor on the power.
    #: An end counts as quiet only if its floor is below this share of the sound's mean power.
    quiet_share: float = 0.03
    out_share: float = 1e-5  #: A channel is out below this share of the median channel's power.
    treble_channels: int = 5  #: The treble is measured in at most this many channels.


TUNING = LoudnessTuning()

#: A channel that is out for this share of the ticks or more counts as silent throughout, and not as
#: having an outage.
_SILENT_TICKS_SHARE = 0.9


class Loudness(NamedTuple):
    """How loud a recording is in each of its T ticks."""

    tick_size: int  #: a tick's length in samples
    #: (2, T) the mean channel's power, and its treble, which rumble cannot mask. The treble is the
    #: power of the differences between successive samples.
    power: np.ndarray
    nonzero: range  #: the samples from the first that is not zero to the last
    #: By a channel's index, the samples at which its first outage starts and its last one ends.
    outages: dict[int, tuple[int, int]]

    def sounding(self, sample_count: int) -> range:
        """Return the samples that are left without the silence or faint noise before and after.

        Args:
            sample_count: The recording's length in samples.
        """
        # Cut quiet ticks from both ends, until neither end is quiet.
        first_tick = self.nonzero.start // self.tick_size
        end_tick = -(-self.nonzero.stop // self.tick_size)  # This division rounds up.
        while True:
            quiet_before = _quiet_lead(self.power[:, first_tick:end_tick])
            backwards = self.power[:, first_tick + quiet_before : end_tick][:, ::-1]
            quiet_after = _quiet_lead(backwards)
            if not quiet_before and not quiet_after:
                break
            first_tick = first_tick + quiet_before
            end_tick = end_tick - quiet_after
        start = max(first_tick * self.tick_size, self.nonzero.start)
        stop = min(end_tick * self.tick_size, self.nonzero.stop)

        # A click keeps enough of its surroundings to be cut into frames: a little before it, and
        # the rest after it, unless the recording ends there.
        min_length = TUNING.min_ticks * self.tick_size
        lacking = max(min_length - (stop - start), 0)
        lead = min(lacking, TUNING.margin_ticks * self.tick_size)
        start = max(start - lead, 0)
        stop = min(max(stop, start + min_length), sample_count)
        start = max(min(start, stop - min_length), 0)
        return range(start, stop)


def _quiet_lead(power: np.ndarray) -> int:
    """Return how many ticks can be cut from the start, given their (2, T) power and treble."""
    if power.shape[1] <= TUNING.min_ticks:
        return 0

    # The sound begins where either measure rises far above its floor in the first ticks.
    floor = np.median(power[:, : TUNING.min_ticks], axis=1)
    is_loud = (power > TUNING.rise * floor[:, None]).any(axis=0)
    loud_ticks = np.flatnonzero(is_loud)
    if not loud_ticks.size or loud_ticks[0] < TUNING.min_ticks:
        return 0

    # A floor that is not faint beside the rest is a sound of its own.
    loud_power = power[:, is_loud].mean(axis=1)
    if (floor > TUNING.quiet_share * loud_power).any():
        return 0
    return int(loud_ticks[0]) - TUNING.margin_ticks


class LoudnessMeter:
    """Gathers the ``Loudness`` of a recording from its blocks.

    Args:
        channels: The number of channels.
        rate: The sample rate in Hz.
    """

    def __init__(self, channels: int, rate: float) -> None:
        self._tick_size = max(round(TUNING.tick_s * rate), TUNING.min_tick_size)
        evenly_spaced = np.linspace(0, channels - 1, TUNING.treble_channels)
        self._treble_rows = np.unique(evenly_spaced.round().astype(int))
        # These samples do not yet fill a tick.
        self._waiting = np.zeros((channels, 0), np.float32)
        self._power: list[np.ndarray] = []
        self._sample_count = 0
        self._tick_count = 0
        self._nonzero = range(0)
        self._ticks_out = np.zeros(channels, int)
        self._first_tick_out = np.full(channels, np.iinfo(int).max)
        self._last_tick_out = np.zeros(channels, int)

    def push(self, block: np.ndarray) -> None:
        """Take in the next samples.

        Args:
            block: (M, n) samples in Pa.
        """
        self._note_nonzero(block)
        self._sample_count += block.shape[1]
        samples = np.hstack([self._waiting, block]) if self._waiting.size else block
        count = samples.shape[1] // self._tick_size
        used = count * self._tick_size
        self._waiting = samples[:, used:]
        if count:
            self._add(samples[:, :used].reshape(len(block), count, self._tick_size))

    def _note_nonzero(self, block: np.ndarray) -> None:
        """Extend the range of samples that are not zero by those of an (M, n) block."""
        # Most blocks have sound at both ends, which saves searching them.
        if block[:, 0].any() and block[:, -1].any():
            columns = np.array([0, block.shape[1] - 1])
        else:
            columns = np.flatnonzero(block.any(axis=0))
        if columns.size:
            start = self._nonzero.start if self._nonzero else self._sample_count + int(columns[0])
            stop = self._sample_count + int(columns[-1]) + 1
            self._nonzero = range(start, stop)

    def _add(self, ticks: np.ndarray) -> None:
        """Measure the (M, T, n) samples of T more ticks."""
        # The power leaves out each tick's DC offset.
        tick_energy = energy(ticks)
        power = np.maximum(tick_energy / ticks.shape[2] - ticks.mean(axis=2) ** 2, 0)
        treble = energy(np.diff(ticks[self._treble_rows])) / ticks.shape[2]
        self._power.append(np.array([power.mean(axis=0), treble.mean(axis=0)], float))

        # Note the ticks in which a channel is far below the others.
        is_out = tick_energy < TUNING.out_share * np.median(tick_energy, axis=0)
        for row in np.flatnonzero(is_out.any(axis=1)):
            ticks_out = self._tick_count + np.flatnonzero(is_out[row])
            self._ticks_out[row] += len(ticks_out)
            self._first_tick_out[row] = min(self._first_tick_out[row], ticks_out[0])
            self._last_tick_out[row] = ticks_out[-1]
        self._tick_count += ticks.shape[1]

    def finish(self) -> Loudness:
        """Return the loudness of all that was pushed."""
        # The last samples make a shorter tick.
        if self._waiting.size:
            self._add(self._waiting[:, None])

        is_long_out = self._ticks_out >= TUNING.min_ticks
        is_sometimes_on = self._ticks_out < _SILENT_TICKS_SHARE * self._tick_count
        outages = {}
        for row in np.flatnonzero(is_long_out & is_sometimes_on):
            start = int(self._first_tick_out[row]) * self._tick_size
            stop = min(int(self._last_tick_out[row] + 1) * self._tick_size, self._sample_count)
            outages[int(row)] = (start, stop)
        return Loudness(self._tick_size, np.hstack(self._power), self._nonzero, outages)
