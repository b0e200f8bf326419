"""The short-time Fourier transform (STFT) and its inverse, a block of samples at a time.

    X(f, t) = Σₙ w(n) x(n + t·hop) exp(-j2πfn / rate)

The inverse is the weighted overlap-add of Crochiere (IEEE Trans. ASSP 28, 1980).
"""

import functools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sfd_keras.acoustics.units import energy


def hann(size: int) -> np.ndarray:
    """The periodic Hann window."""
    return np.hanning(size + 1)[:-1]


def phat(values: np.ndarray) -> np.ndarray:
    """The phase transform (Knapp and Carter, IEEE Trans. ASSP 24, 1976): X / |X|, and 0 for 0."""
    return values * (1 / (np.abs(values) + np.float32(1e-30)))


class Frames(NamedTuple):
    """T frames in a row."""

    starts: np.ndarray  #: (T,) each one's first sample, which is negative before the sound
    samples: np.ndarray  #: (M, T, size), not yet windowed
    whole: np.ndarray  #: (T,) False for those that overhang an end of the sound


@dataclass(frozen=True, eq=False)
class Stft:
    """Hann frames of ``size`` samples, at the FFT's ``rows`` or at one exact ``tone`` in Hz."""

    size: int
    rate: float  #: in Hz
    rows: range | None = None  #: None for all
    tone: float | None = None
    overlap: int = 2  #: how many frames hold each sample
    invertible: bool = False  #: whether the window is the root of Hann's, as ``inverse`` needs

    @property
    def hop(self) -> int:
        """In samples."""
        return max(self.size // self.overlap, 1)

    @property
    def hop_seconds(self) -> float:
        """From one frame to the next."""
        return self.hop / self.rate

    @property
    def _rows(self) -> slice:
        return (
            slice(None)
            if self.rows is None
            else slice(self.rows[0], self.rows[-1] + 1, self.rows.step)
        )

    @functools.cached_property
    def frequencies(self) -> np.ndarray:
        """(F,) in Hz."""
        if self.tone:
            return np.array([self.tone])
        return np.fft.rfftfreq(self.size, 1 / self.rate)[self._rows]

    @functools.cached_property
    def window(self) -> np.ndarray:
        """Scaled to give peak phasors: a tone keeps its amplitude, and a band's powers add up."""
        window = hann(self.size)
        if self.invertible:
            return np.sqrt(window * 2 / self.overlap)
        if self.tone:
            return window * 4 / self.size
        step = self.rows.step if self.rows else 1
        return window * np.sqrt(4 * step / (self.size * energy(window)))

    def spectra(self, samples: np.ndarray) -> np.ndarray:
        """(F, T, M) of (M, T, size) frames, in their precision."""
        from scipy.fft import rfft

        if self.tone:
            kernel = self.window * np.exp(
                -2j * np.pi * self.tone / self.rate * np.arange(self.size)
            )
            pairs = np.stack([kernel.real, kernel.imag], axis=1).astype(samples.dtype)
            return np.array([[frame @ pairs @ [1, 1j] for frame in samples.swapaxes(0, 1)]])
        windowed = samples * self.window.astype(samples.dtype)
        return np.ascontiguousarray(rfft(windowed, overwrite_x=True)[..., self._rows].T)

    def forward(self, blocks: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        """(F, T, M) spectra of all the frames that touch the (M, n) blocks' sound."""
        framer = Framer(self)
        for block in blocks:
            if (frames := framer.push(block)).starts.size:
                yield self.spectra(frames.samples)
        yield self.spectra(framer.finish().samples)

    def inverse(self, spectra: Iterable[np.ndarray], length: int) -> Iterator[np.ndarray]:
        """(N, n) blocks, ``length`` samples in all, from what became of ``forward``'s spectra."""
        from scipy.fft import irfft

        tail, start, held = None, self.hop - self.size, self.overlap - 1
        for each in spectra:
            pieces = irfft(each.T, self.size)
            pieces *= self.window.astype(pieces.dtype)
            total = np.zeros((len(pieces), pieces.shape[1] + held, self.hop), pieces.dtype)
            total[:, :held] = 0 if tail is None else tail
            for shift, part in enumerate(np.split(pieces, self.overlap, axis=2)):
                total[:, shift : shift + part.shape[1]] += part
            tail, done = total[:, -held:], total[:, :-held].reshape(len(total), -1)
            yield done[:, max(-start, 0) : max(length - start, 0)]
            start += done.shape[1]


class Framer:
    """Cuts blocks into frames.

    Beyond each end the last sample is held, so an offset makes no click.
    """

    def __init__(self, stft: Stft) -> None:
        self._size, self._hop = stft.size, stft.hop
        self._tail = np.zeros((0, 0))
        self._start = -((stft.size - 1) // stft.hop) * stft.hop
        self._seen = 0

    def _cut(self, samples: np.ndarray) -> Frames:
        count = max((samples.shape[1] - self._size) // self._hop + 1, 0)
        starts = self._start + self._hop * np.arange(count)
        frames = np.zeros((len(samples), 0, self._size), samples.dtype)
        if count:
            frames = np.lib.stride_tricks.sliding_window_view(samples, self._size, 1)[
                :, :: self._hop
            ]
        self._tail, self._start = samples[:, count * self._hop :], self._start + count * self._hop
        return Frames(starts, frames, (starts >= 0) & (starts + self._size <= self._seen))

    def push(self, block: np.ndarray) -> Frames:
        """The frames that (M, n) more samples complete."""
        if not self._seen:
            self._tail = np.repeat(block[:, :1], -self._start, axis=1)
        self._seen += block.shape[1]
        return self._cut(np.hstack([self._tail, block]))

    def finish(self) -> Frames:
        """The frames that overhang the end."""
        return self._cut(np.pad(self._tail, ((0, 0), (0, self._size - 1)), "edge"))
