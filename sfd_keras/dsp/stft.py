"""The short-time Fourier transform (STFT) and its inverse, a block of samples at a time.

    X(f, t) = Σₙ w(n) x(n + t·hop) exp(-j2πfn / rate)

The inverse is the weighted overlap-add of Crochiere (IEEE Trans. ASSP 28, 1980).

In shapes, M counts channels, F frequencies, T frames, and n the samples of one block.
"""

import functools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sfd_keras.acoustics.units import energy


def hann(size: int) -> np.ndarray:
    """Return the periodic Hann window, (size,), whose peak is 1.

    Args:
        size: The window's length in samples.
    """
    return np.hanning(size + 1)[:-1]


def phat(values: np.ndarray) -> np.ndarray:
    """Return the phase transform X / |X|, and 0 where X is 0.

    See Knapp and Carter, IEEE Trans. ASSP 24, 1976.

    Args:
        values: The complex values X, of any shape.
    """
    return values * (1 / (np.abs(values) + np.float32(1e-30)))


class Frames(NamedTuple):
    """T successive frames of samples."""

    starts: np.ndarray  #: (T,) each frame's first sample, which is negative before the sound
    samples: np.ndarray  #: (M, T, size), not yet windowed
    is_whole: np.ndarray  #: (T,) False for the frames that overhang an end of the sound


@dataclass(frozen=True, eq=False)
class Stft:
    """An STFT with Hann frames, at some of the FFT's frequencies or at one exact frequency."""

    size: int  #: a frame's length in samples
    rate: float  #: the sample rate in Hz
    rows: range | None = None  #: the indices of the FFT's bins that are kept, or None for all
    tone: float | None = None  #: a frequency in Hz that is taken in place of the FFT's bins
    overlap: int = 2  #: how many frames cover each sample
    invertible: bool = False  #: whether the window is the root of Hann's, as ``inverse`` needs

    @property
    def hop(self) -> int:
        """The number of samples from one frame's start to the next one's."""
        return max(self.size // self.overlap, 1)

    @property
    def hop_seconds(self) -> float:
        """The time in seconds from one frame's start to the next one's."""
        return self.hop / self.rate

    @property
    def _rows(self) -> slice:
        """The kept bins as a slice, which indexes the FFT's output without a copy."""
        if self.rows is None:
            return slice(None)
        return slice(self.rows[0], self.rows[-1] + 1, self.rows.step)

    @functools.cached_property
    def frequencies(self) -> np.ndarray:
        """The (F,) frequencies of the spectra, in Hz."""
        if self.tone:
            return np.array([self.tone])
        return np.fft.rfftfreq(self.size, 1 / self.rate)[self._rows]

    @functools.cached_property
    def window(self) -> np.ndarray:
        """The (size,) window, which is scaled to give peak phasors unless it is ``invertible``."""
        window = hann(self.size)

        # Hann windows add up to overlap / 2. So these, applied once each way, add up to 1.
        if self.invertible:
            return np.sqrt(window * 2 / self.overlap)

        # A tone keeps its amplitude. Hann's window sums to size / 2, and only half of a cosine's
        # amplitude lies at its positive frequency.
        if self.tone:
            return window * 4 / self.size

        # The kept bins' squared magnitudes add up to twice the band's mean square, as peak phasors
        # do. The other 2 in the 4 is for the negative frequencies, and the step for skipped bins.
        step = self.rows.step if self.rows else 1
        return window * np.sqrt(4 * step / (self.size * energy(window)))

    def spectra(self, samples: np.ndarray) -> np.ndarray:
        """Return the (F, T, M) spectra of frames.

        The sums over a frame are taken in the precision of its samples.

        Args:
            samples: (M, T, size) frames that are not yet windowed.
        """
        from scipy.fft import rfft

        # At one exact frequency, each frame is correlated with a windowed cosine and sine.
        if self.tone:
            kernel = self.window * np.exp(
                -2j * np.pi * self.tone / self.rate * np.arange(self.size)
            )
            kernel_parts = np.stack([kernel.real, kernel.imag], axis=1).astype(samples.dtype)
            phasors = [frame @ kernel_parts @ [1, 1j] for frame in samples.swapaxes(0, 1)]
            return np.array([phasors])

        windowed = samples * self.window.astype(samples.dtype)
        all_bins = rfft(windowed, overwrite_x=True)
        return np.ascontiguousarray(all_bins[..., self._rows].T)

    def forward(self, blocks: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        """Yield the (F, T, M) spectra of all the frames that touch a sound, some frames at a time.

        Args:
            blocks: The sound's (M, n) samples, in order.
        """
        framer = Framer(self)
        for block in blocks:
            frames = framer.push(block)
            if frames.starts.size:
                yield self.spectra(frames.samples)
        yield self.spectra(framer.finish().samples)

    def inverse(self, spectra: Iterable[np.ndarray], length: int) -> Iterator[np.ndarray]:
        """Yield the (M, n) blocks of samples that have the given spectra.

        Args:
            spectra: (F, T, M) spectra with the frames that ``forward`` gave, in order. They may
                have been filtered, also into another number of channels.
            length: How many samples to yield in all.
        """
        from scipy.fft import irfft

        # The overlap-add's last hops are incomplete until the next frames arrive.
        waiting_hops = self.overlap - 1
        waiting = None
        start = self.hop - self.size
        for some_spectra in spectra:
            frames = irfft(some_spectra.T, self.size)
            frames *= self.window.astype(frames.dtype)

            # Cut the (M, T, size) frames into hops, and add those up where they overlap.
            hops = np.zeros((len(frames), frames.shape[1] + waiting_hops, self.hop), frames.dtype)
            hops[:, :waiting_hops] = 0 if waiting is None else waiting
            for shift, part in enumerate(np.split(frames, self.overlap, axis=2)):
                hops[:, shift : shift + part.shape[1]] += part
            waiting = hops[:, -waiting_hops:]
            finished = hops[:, :-waiting_hops].reshape(len(hops), -1)

            # The first and last frames overhang the sound, and that part is dropped.
            yield finished[:, max(-start, 0) : max(length - start, 0)]
            start += finished.shape[1]


class Framer:
    """Cuts blocks of samples into frames.

    The first sample is repeated before the sound and the last after it, so that a DC offset makes
    no click.

    Args:
        stft: Gives the frames' size and hop.
    """

    def __init__(self, stft: Stft) -> None:
        self._size = stft.size
        self._hop = stft.hop
        # The first frame is the earliest one that still covers the sound's first sample.
        self._next_start = -((stft.size - 1) // stft.hop) * stft.hop
        # These are the samples from the next frame's start on.
        self._tail = np.zeros((0, 0))
        self._sample_count = 0

    def _cut(self, samples: np.ndarray) -> Frames:
        """Return the frames that fit in (M, n) samples, and keep what the next frames need."""
        count = max((samples.shape[1] - self._size) // self._hop + 1, 0)
        starts = self._next_start + self._hop * np.arange(count)
        frames = np.zeros((len(samples), 0, self._size), samples.dtype)
        if count:
            at_every_sample = np.lib.stride_tricks.sliding_window_view(samples, self._size, 1)
            frames = at_every_sample[:, :: self._hop]
        self._tail = samples[:, count * self._hop :]
        self._next_start = self._next_start + count * self._hop
        is_whole = (starts >= 0) & (starts + self._size <= self._sample_count)
        return Frames(starts, frames, is_whole)

    def push(self, block: np.ndarray) -> Frames:
        """Return the frames that the next block completes, which may be none.

        Args:
            block: The next (M, n) samples.
        """
        if not self._sample_count:
            self._tail = np.repeat(block[:, :1], -self._next_start, axis=1)
        self._sample_count += block.shape[1]
        return self._cut(np.hstack([self._tail, block]))

    def finish(self) -> Frames:
        """Return the frames that overhang the sound's end."""
        padded = np.pad(self._tail, ((0, 0), (0, self._size - 1)), "edge")
        return self._cut(padded)
