"""Cross-spectra for the third octaves that are too narrow for the usual STFT frames.

The usual frames last some 20 to 40 ms, in which a mains hum leaks into three bands. So the low
bands have long frames of their own. The long frames' many bins are added up in *pools*, a few pools
to a band, and each pool lies wholly in its band.

In shapes, P counts pools, M channels, and n the samples of one block.
"""

import math
from typing import NamedTuple

import numpy as np

from sfd_keras.acoustics.units import energy
from sfd_keras.acoustics.weighting import band_edges, band_numbers
from sfd_keras.dsp.onsets import Band
from sfd_keras.dsp.stft import Framer, Frames, Stft
from sfd_keras.io.raw import Spectra

#: A long frame lasts this many seconds, which meets IEC 61260 from 50 Hz up. A shorter recording
#: overrides both this length and the next.
_FRAME_S = 0.5
#: A long frame's least length, as a multiple of a usual frame's.
_USUAL_FRAMES = 4
#: The width in the usual frames' bins from which a band needs no long frames.
_WIDE_BINS = 6
#: The least width of a band in the long frames' bins. A narrower band is left out.
_FEWEST_BINS = 2.5
#: A band may reach beyond the frequencies that were asked for by its width over this.
_OVERHANG_DIVISOR = 10
#: Each band has this many pools, in each of which a source's field hardly changes.
_POOLS_PER_BAND = 4
#: The number of frames that cover each sample. With three, the squared Hann windows add up to a
#: constant.
_OVERLAP = 3
#: The recording fades in and out over this share of a frame, so that its ends make no click.
_FADE_SHARE = 0.1


class LowBands(NamedTuple):
    """A run of third octaves, and the length of the frames that resolve them."""

    first: int  #: the lowest band's number, as in ``acoustics.weighting``
    last: int  #: the highest band's number
    frame_s: float  #: a frame's length in seconds

    @classmethod
    def under(cls, usual: Stft, band: Band, seconds: float) -> "LowBands | None":
        """Return the third octaves that the usual frames blur and long frames resolve, if any.

        Args:
            usual: The transform with the recording's usual frames.
            band: The frequencies that were asked for, in Hz.
            seconds: The recording's length, which ``frame_s`` does not exceed.
        """
        usual_frame_s = usual.size / usual.rate
        frame_s = min(max(_FRAME_S, _USUAL_FRAMES * usual_frame_s), seconds)
        lowest, highest = band_numbers(np.clip(band, 1 / frame_s, usual.rate / 2))
        numbers = np.arange(lowest, highest + 1)
        lower, upper = band_edges(numbers)

        # A third octave may reach a little beyond the frequencies that were asked for.
        low, high = band
        widths = upper - lower
        overhang = widths / _OVERHANG_DIVISOR
        is_inside = (lower > low - overhang) & (upper < high + overhang)

        # A third octave's width times a frame's length is its width in that frame's bins.
        is_blurred = widths * usual_frame_s < _WIDE_BINS
        is_resolved = (widths * frame_s > _FEWEST_BINS) & (upper < usual.rate / 2)
        numbers = numbers[is_inside & is_blurred & is_resolved]
        if not numbers.size:
            return None
        return cls(int(numbers[0]), int(numbers[-1]), frame_s)

    @property
    def pool_edges(self) -> np.ndarray:
        """The (P + 1,) frequencies in Hz between which the P pools lie."""
        lower, upper = band_edges(np.array([self.first, self.last]))
        pool_count = _POOLS_PER_BAND * (self.last - self.first + 1)
        return np.geomspace(lower[0], upper[1], pool_count + 1)


class PooledWelch:
    """Gathers the pools' cross-spectra, as means over a whole recording.

    Args:
        bands: The third octaves to resolve.
        samples: The recording's length in samples.
        rate: The sample rate in Hz.
        channels: The number of channels.
    """

    def __init__(self, bands: LowBands, samples: int, rate: float, channels: int) -> None:
        from scipy.fft import next_fast_len

        hop = next_fast_len(math.ceil(bands.frame_s * rate / _OVERLAP), real=True)
        size = _OVERLAP * hop
        edges_in_bins = bands.pool_edges * size / rate
        first_row = max(round(edges_in_bins[0]), 1)
        last_row = min(round(edges_in_bins[-1]), size // 2)
        rows = range(first_row, last_row + 1)
        self._stft = Stft(size, rate, rows, overlap=_OVERLAP)
        self._framer = Framer(self._stft)
        self._sample_count = samples
        self._frequencies = np.sqrt(bands.pool_edges[:-1] * bands.pool_edges[1:])

        # Each bin falls to the pools by the share of its width that lies in them. The bin with the
        # index r spans r - 0.5 to r + 0.5.
        share_below_edge = np.clip(edges_in_bins[:, None] - np.array(rows) + 0.5, 0, 1)
        self._bin_shares = np.diff(share_below_edge, axis=0)
        self._csm_sum = np.zeros((len(self._bin_shares), channels, channels), complex)
        # A frame that overhangs an end counts as a part of a frame.
        self._frame_count = 0.0

    def _add(self, frames: Frames) -> None:
        """Add the frames' cross-spectra to the pools' sums."""
        window = self._stft.window
        for start, samples in zip(frames.starts, frames.samples.swapaxes(0, 1), strict=True):
            # The fade rises from 0 outside the recording to 1 a little way inside it.
            indices = start + np.arange(self._stft.size)
            to_nearest_end = np.minimum(indices + 1, self._sample_count - indices)
            progress = (to_nearest_end / (_FADE_SHARE * self._stft.size)).clip(0, 1)
            fade = (np.sin(np.pi / 2 * progress) ** 2).astype(samples.dtype)

            # An offset would become a step where the recording fades.
            if (fade < 1).any():
                offsets = samples @ fade / fade.sum()
                samples = (samples - offsets[:, None]) * fade

            spectra = self._stft.spectra(samples[:, None])[:, 0].astype(complex)
            self._frame_count += energy(window * fade) / energy(window)
            for csm_sum, shares in zip(self._csm_sum, self._bin_shares, strict=True):
                is_in_pool = shares > 0
                pool_spectra = spectra[is_in_pool]
                csm_sum += (pool_spectra.T * shares[is_in_pool]) @ pool_spectra.conj()

    def push(self, block: np.ndarray) -> None:
        """Take in the next samples.

        Args:
            block: (M, n) samples in Pa.
        """
        self._add(self._framer.push(block))

    def finish(self) -> Spectra:
        """Return the (P, M, M) mean-square cross-spectra in Pa², each at the middle of its pool."""
        self._add(self._framer.finish())
        # The bins are peak phasors, so the 2 gives mean squares.
        csm = self._csm_sum / (2 * self._frame_count)
        return Spectra(csm, self._frequencies, is_csm=True, snapshots=max(self._frame_count, 1))
