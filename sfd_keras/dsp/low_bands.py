"""Cross-spectra for the third octaves that are too narrow for a take's usual frames.

Those frames last some 20 to 40 ms, and a mains hum leaks over three bands in them. So the low bands
have long frames of their own. Their many bins are pooled, a few pools to a band, and each pool lies
wholly in its band.
"""

import math
from typing import NamedTuple

import numpy as np

from sfd_keras.acoustics.units import energy
from sfd_keras.acoustics.weighting import band_edges, band_numbers
from sfd_keras.dsp.onsets import Band
from sfd_keras.dsp.stft import Framer, Frames, Stft
from sfd_keras.io.raw import Spectra

#: Frames last so many seconds, which meets IEC 61260 from 50 Hz up, or so many usual ones.
_SECONDS, _USUAL_FRAMES = 0.5, 4
#: A band that is so many of the usual bins wide needs no long frames.
_WIDE_BINS = 6
#: A band is left out if it is not even so many of the long frames' bins wide.
_FEWEST_BINS = 2.5
#: Each band has so many pools, in each of which a source's field hardly changes.
_POOLS = 4
#: So many frames hold each sample. The squares of their windows then add up to a constant.
_OVERLAP = 3
#: The take fades in and out over this share of a frame, so that its ends make no click.
_FADE = 0.1


class LowBands(NamedTuple):
    """A run of third octaves, by their numbers, and the frames that resolve them."""

    first: int
    last: int
    frame_s: float

    @classmethod
    def under(cls, usual: Stft, band: Band, seconds: float) -> "LowBands | None":
        """Return those in a band in Hz that the ``usual`` frames blur, in a take of that length."""
        usual_s = usual.size / usual.rate
        frame_s = min(max(_SECONDS, _USUAL_FRAMES * usual_s), seconds)
        lowest, highest = band_numbers(np.clip(band, 1 / frame_s, usual.rate / 2))
        numbers = np.arange(lowest, highest + 1)
        lower, upper = band_edges(numbers)

        # A band may reach a little beyond the frequencies that were asked for.
        widths = upper - lower
        is_inside = (lower > band[0] - widths / 10) & (upper < band[1] + widths / 10)
        is_blurred = widths * usual_s < _WIDE_BINS
        is_resolved = (widths * frame_s > _FEWEST_BINS) & (upper < usual.rate / 2)
        numbers = numbers[is_inside & is_blurred & is_resolved]
        return cls(int(numbers[0]), int(numbers[-1]), frame_s) if numbers.size else None

    @property
    def pool_edges(self) -> np.ndarray:
        """The (P + 1,) frequencies in Hz between which the P pools lie."""
        lower, upper = band_edges(np.array([self.first, self.last]))
        return np.geomspace(lower[0], upper[1], _POOLS * (self.last - self.first + 1) + 1)


class PooledWelch:
    """Gathers the pools' cross-spectra, as means over a take of so many samples and channels."""

    def __init__(self, bands: LowBands, samples: int, rate: float, channels: int) -> None:
        from scipy.fft import next_fast_len

        size = _OVERLAP * next_fast_len(math.ceil(bands.frame_s * rate / _OVERLAP), real=True)
        edges = bands.pool_edges * size / rate
        rows = range(max(round(edges[0]), 1), min(round(edges[-1]), size // 2) + 1)
        self._stft = Stft(size, rate, rows, overlap=_OVERLAP)
        self._framer = Framer(self._stft)
        self._samples = samples
        self._frequencies = np.sqrt(bands.pool_edges[:-1] * bands.pool_edges[1:])

        # Each bin falls to the pools by the share of its width that lies in them.
        below = np.clip(edges[:, None] - np.array(rows) + 0.5, 0, 1)
        self._shares = np.diff(below, axis=0)
        self._csm = np.zeros((len(self._shares), channels, channels), complex)
        self._weight = 0.0

    def _add(self, frames: Frames) -> None:
        window = self._stft.window
        for start, samples in zip(frames.starts, frames.samples.swapaxes(0, 1), strict=True):
            at = start + np.arange(self._stft.size)
            inside = np.minimum(at + 1, self._samples - at) / (_FADE * self._stft.size)
            fade = (np.sin(np.pi / 2 * inside.clip(0, 1)) ** 2).astype(samples.dtype)

            # An offset would become a step where the take fades.
            if (fade < 1).any():
                offsets = samples @ fade / fade.sum()
                samples = (samples - offsets[:, None]) * fade
            spectra = self._stft.spectra(samples[:, None])[:, 0].astype(complex)
            self._weight += energy(window * fade) / energy(window)
            for csm, shares in zip(self._csm, self._shares, strict=True):
                own = spectra[shares > 0]
                csm += own.T * shares[shares > 0] @ own.conj()

    def push(self, block: np.ndarray) -> None:
        """Take in (M, n) samples."""
        self._add(self._framer.push(block))

    def finish(self) -> Spectra:
        """Return the mean-square cross-spectra, each at the middle of its pool."""
        self._add(self._framer.finish())
        csm = self._csm / (2 * self._weight)
        return Spectra(csm, self._frequencies, True, snapshots=max(self._weight, 1))
