"""A whole recording's STFT in bounded memory.

A short recording is kept whole. When the room runs out, neighbouring frames are pooled, and of each
pool two bins are kept at each frequency: the clearest onset, for directions and turns; and one
drawn in proportion to its power and scaled to the pool's, which leaves the cross-spectra unbiased.
"""

from dataclasses import dataclass

import numpy as np

from sfd_keras.acoustics.units import energy
from sfd_keras.dsp.onsets import Onsets, WeightedFrames
from sfd_keras.dsp.stft import Stft

#: Complex values in each of the two kinds of bin.
CAPACITY = 2**21
#: Of a larger array, so many microphones are kept.
MOST_CHANNELS = 64


@dataclass(frozen=True, eq=False)
class Sketch:
    """T pools of frames, at F frequencies and M microphones."""

    stft: Stft
    onsets: WeightedFrames
    drawn: np.ndarray  #: (F, T, M), whose outer products add up to those of all frames
    pool: int  #: frames in each
    span: tuple[float, float]  #: the sound's start and end, in seconds
    channels: np.ndarray  #: (M,) their numbers, from 1
    gains: np.ndarray | float = 1.0  #: (M,) factors that were applied to them

    def keeping(self, rows: np.ndarray, gains: np.ndarray | None = None) -> "Sketch":
        """The same with some of its channels, and perhaps with (M,) gains on those."""
        if gains is None and len(rows) == len(self.channels):
            return self

        def kept(spectra: np.ndarray) -> np.ndarray:
            return spectra[..., rows] * (1 if gains is None else gains.astype(np.float32))

        onsets = self.onsets._replace(spectra=kept(self.onsets.spectra))
        drawn = onsets.spectra if self.pool == 1 else kept(self.drawn)
        factors = kept(np.broadcast_to(self.gains, len(self.channels)))
        return Sketch(self.stft, onsets, drawn, self.pool, self.span, self.channels[rows], factors)


def chosen_channels(count: int) -> np.ndarray:
    """Indices of the channels that a sketch keeps, of so many."""
    others = np.random.default_rng(0).permutation(np.arange(1, count))[: MOST_CHANNELS - 1]
    return np.sort([0, *others])


class Sketcher:
    """Gathers a ``Sketch`` of ``frames`` samples of the channels with those numbers."""

    def __init__(self, stft: Stft, channels: np.ndarray, frames: int, offset: float) -> None:
        self._onsets, self._rows = Onsets(stft, offset), chosen_channels(len(channels))
        self._channels, self._span = channels[self._rows], (offset, offset + frames / stft.rate)
        count, shape = (frames - 1) // stft.hop + 2, (len(stft.frequencies), len(self._rows))
        room = max(CAPACITY // (shape[0] * shape[1]), 16)
        self._pool = -(-count // room)
        used = -(-count // self._pool)

        def zeros(dtype: str, *rest: int) -> np.ndarray:
            """Whatever is pooled takes the same memory."""
            return np.zeros((shape[0], min(count, room), *rest), dtype)[:, :used]

        self._kept = WeightedFrames(zeros("F", shape[1]), zeros("f"), zeros("f"), zeros("f"))
        self._drawn = self._kept.spectra if self._pool == 1 else zeros("F", shape[1])
        self._rng, self._done = np.random.default_rng(0), 0
        self._waiting: WeightedFrames | None = None

    def _store(self, frames: WeightedFrames, pool: int) -> None:
        """Frames that make whole pools of that size."""
        bins, count = frames.audible.shape[0], frames.audible.shape[1] // pool
        place = slice(self._done, self._done + count)
        self._done += count
        if self._pool > 1:
            rows, firsts = np.arange(bins)[:, None], pool * np.arange(count)
            power = energy(frames.spectra).reshape(bins, count, pool)
            keys = power / (self._rng.standard_exponential(power.shape, np.float32) + 1e-9)
            drawn = frames.spectra[rows, firsts + keys.argmax(axis=2)]
            scale = np.sqrt(power.sum(axis=2) / (energy(drawn) + 1e-37))
            self._drawn[:, place] = drawn * scale[..., None]
            weights = frames.weights(self._onsets.stft) + 1e-3 * frames.audible
            frames = frames.part(rows, firsts + weights.reshape(power.shape).argmax(axis=2))
        for kept, new in zip(self._kept, frames, strict=True):
            kept[:, place] = new

    def _add(self, frames: WeightedFrames) -> WeightedFrames:
        frames = frames if self._waiting is None else self._waiting.joined(frames)
        whole = frames.audible.shape[1] // self._pool * self._pool
        self._store(frames.part(slice(None), slice(whole)), self._pool)
        return WeightedFrames(*(each[:, whole:].copy() for each in frames))

    def push(self, block: np.ndarray) -> None:
        """Take in (M, n) samples."""
        self._waiting = self._add(self._onsets.push(block[self._rows]))

    def finish(self) -> Sketch:
        """Of all that was pushed."""
        rest = self._add(self._onsets.finish())
        if left := rest.audible.shape[1]:
            self._store(rest, left)
        stft = self._onsets.stft
        return Sketch(stft, self._kept, self._drawn, self._pool, self._span, self._channels)
