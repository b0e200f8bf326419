"""A *sketch* is a whole recording's STFT in bounded memory.

A short recording is kept whole. In a longer one, neighbouring frames form *pools*, and of each pool
two time-frequency bins are kept at each frequency. The first is the clearest onset (see
``onsets.py``), which serves to find the sources' directions and when each is active. The second is
*drawn* at random in proportion to its power, and scaled to the pool's total power. The
cross-spectra of the drawn bins are then unbiased.

In shapes, F counts frequencies, T pools, M microphones, and n the samples of one block.
"""

from dataclasses import dataclass

import numpy as np

from sfd_keras.acoustics.units import energy
from sfd_keras.dsp.onsets import Onsets, WeightedFrames
from sfd_keras.dsp.stft import Stft

#: The limit on the complex values that a sketch stores for each of the two kinds of bin.
CAPACITY = 2**21
#: A sketch has room for at least this many pools, even if that exceeds its capacity.
_MIN_POOLS = 16
#: The largest number of microphones that a sketch keeps.
MAX_CHANNELS = 64
#: This share of a bin's audibility is added to its weight, so that a pool with no onset gives its
#: most audible bin.
_AUDIBLE_TIE_BREAK = 1e-3


@dataclass(frozen=True, eq=False)
class Sketch:
    """T pools of frames, at F frequencies and M microphones."""

    stft: Stft  #: the transform that made the frames
    onsets: WeightedFrames  #: (F, T) each pool's clearest onset
    #: (F, T, M) bins whose outer products add up, in expectation, to those of all frames
    drawn: np.ndarray
    pool: int  #: the number of frames in each pool, though the last may have fewer
    span: tuple[float, float]  #: the sound's start and end, in seconds
    channels: np.ndarray  #: (M,) the channels' numbers, from 1
    gains: np.ndarray | float = 1.0  #: (M,) the factors that were applied to the channels

    def with_channels(self, rows: np.ndarray, gains: np.ndarray | None = None) -> "Sketch":
        """Return the sketch of some of the channels.

        Args:
            rows: The rising indices of the channels to keep.
            gains: A factor to apply to each kept channel, or None for no change.
        """
        if gains is None and len(rows) == len(self.channels):
            return self

        def kept(values: np.ndarray) -> np.ndarray:
            """Return the kept channels of (..., M) values, with their gains."""
            return values[..., rows] * (1 if gains is None else gains.astype(np.float32))

        # Where nothing is pooled, the two kinds of bin are one array.
        onsets = self.onsets._replace(spectra=kept(self.onsets.spectra))
        drawn = onsets.spectra if self.pool == 1 else kept(self.drawn)
        total_gains = kept(np.broadcast_to(self.gains, len(self.channels)))
        channels = self.channels[rows]
        return Sketch(self.stft, onsets, drawn, self.pool, self.span, channels, total_gains)


def _chosen_channels(count: int) -> np.ndarray:
    """Return the rising indices of the channels that a sketch keeps, out of ``count``.

    They are the first channel and a random choice of the others, which is the same every time.
    """
    shuffled = np.random.default_rng(0).permutation(np.arange(1, count))
    return np.sort([0, *shuffled[: MAX_CHANNELS - 1]])


class Sketcher:
    """Gathers the ``Sketch`` of a recording from its blocks.

    Args:
        stft: The transform, from ``onset_stft``.
        channels: The (M,) numbers of the recording's channels.
        sample_count: The recording's length in samples.
        offset: The time of its first sample, in seconds.
    """

    def __init__(self, stft: Stft, channels: np.ndarray, sample_count: int, offset: float) -> None:
        self._onsets = Onsets(stft, offset)
        self._rows = _chosen_channels(len(channels))
        self._channels = channels[self._rows]
        self._span = (offset, offset + sample_count / stft.rate)

        # Take the smallest pools with which all frames fit. There is a frame for each hop that is
        # begun, and one that starts a hop before the sound. A division -(-a // b) rounds up.
        frame_count = (sample_count - 1) // stft.hop + 2
        frequency_count = len(stft.frequencies)
        channel_count = len(self._rows)
        max_pools = max(CAPACITY // (frequency_count * channel_count), _MIN_POOLS)
        self._pool = -(-frame_count // max_pools)
        pool_count = -(-frame_count // self._pool)

        def zeros(dtype: type, *last_axes: int) -> np.ndarray:
            """Return (F, T, ...) zeros, allocated at one size for every pooled recording."""
            shape = (frequency_count, min(frame_count, max_pools), *last_axes)
            return np.zeros(shape, dtype)[:, :pool_count]

        self._clearest = WeightedFrames(
            spectra=zeros(np.complex64, channel_count),
            audible=zeros(np.float32),
            rising=zeros(np.float32),
            times=zeros(np.float32),
        )
        is_pooled = self._pool > 1
        self._drawn = zeros(np.complex64, channel_count) if is_pooled else self._clearest.spectra
        self._rng = np.random.default_rng(0)
        self._stored_pools = 0
        # These frames do not yet fill a pool.
        self._waiting: WeightedFrames | None = None

    def _store(self, frames: WeightedFrames, pool: int) -> None:
        """Store the two bins of each pool, from frames that make whole pools of ``pool`` frames."""
        frequency_count = frames.audible.shape[0]
        pool_count = frames.audible.shape[1] // pool
        columns = slice(self._stored_pools, self._stored_pools + pool_count)
        self._stored_pools += pool_count
        if self._pool > 1:
            rows = np.arange(frequency_count)[:, None]
            pool_starts = pool * np.arange(pool_count)

            # With each power divided by an exponential variate, a bin is its pool's largest with
            # a probability in proportion to its power.
            power = energy(frames.spectra).reshape(frequency_count, pool_count, pool)
            keys = power / (self._rng.standard_exponential(power.shape, np.float32) + 1e-9)
            drawn = frames.spectra[rows, pool_starts + keys.argmax(axis=2)]

            # The drawn bin stands for its pool, so it gets the pool's whole power.
            scale = np.sqrt(power.sum(axis=2) / (energy(drawn) + 1e-37))
            self._drawn[:, columns] = drawn * scale[..., None]

            # The clearest onset is the bin with the highest weight.
            weights = frames.weights(self._onsets.stft) + _AUDIBLE_TIE_BREAK * frames.audible
            clearest = weights.reshape(power.shape).argmax(axis=2)
            frames = frames.part(rows, pool_starts + clearest)
        for stored, new in zip(self._clearest, frames, strict=True):
            stored[:, columns] = new

    def _add(self, frames: WeightedFrames) -> WeightedFrames:
        """Store the pools that the frames complete, and return the frames that are left over."""
        frames = frames if self._waiting is None else self._waiting.joined(frames)
        used = frames.audible.shape[1] // self._pool * self._pool
        self._store(frames.part(slice(None), slice(used)), self._pool)
        return WeightedFrames(*(values[:, used:].copy() for values in frames))

    def push(self, block: np.ndarray) -> None:
        """Take in the next samples.

        Args:
            block: (M, n) samples in Pa, of all the recording's channels.
        """
        self._waiting = self._add(self._onsets.push(block[self._rows]))

    def finish(self) -> Sketch:
        """Return the sketch of all that was pushed."""
        # The frames that are left over make a last, smaller pool.
        leftover = self._add(self._onsets.finish())
        leftover_count = leftover.audible.shape[1]
        if leftover_count:
            self._store(leftover, leftover_count)
        stft = self._onsets.stft
        return Sketch(stft, self._clearest, self._drawn, self._pool, self._span, self._channels)
