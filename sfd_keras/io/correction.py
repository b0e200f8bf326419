"""This module undoes the channels' gains, phases and delays, in spectra or in samples.

Spectra are multiplied by complex factors. Samples are scaled and then filtered. In shapes, M counts
microphones and F frequencies. A "centred" filter has h taps on each side of its middle one.
"""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

#: The taps on each side of a fractional-delay filter, in addition to the longest delay.
_DELAY_TAPS = 32
#: The same for a filter that also shifts the phase, which must be long to act at low frequencies.
_PHASE_TAPS = 2048
#: The length of the FFT with which a filter is designed, as a multiple of h.
_FFT_SIZE_PER_SIDE = 16


class Correction(NamedTuple):
    """This is the correction of M channels: a gain to apply to each, and a delay to remove."""

    gains: np.ndarray  #: (M,) factors. A complex one shifts the phase of all frequencies alike.
    delays: np.ndarray  #: (M,) by how many seconds each channel is late.

    def at(self, hertz: np.ndarray) -> np.ndarray:
        """Return the (F, M) complex factors that correct spectra.

        Args:
            hertz: The (F,) frequencies of the spectra, in Hz.
        """
        return self.gains * np.exp(2j * np.pi * np.outer(hertz, self.delays))

    @property
    def scale(self) -> np.ndarray:
        """Return the (M,) real factors for samples. The ``taps`` do the rest of the correction."""
        return np.abs(self.gains) if np.iscomplexobj(self.gains) else self.gains

    def taps(self, rate: float) -> np.ndarray | None:
        """Return (M, 2h + 1) centred filters for the delays and phases, or None if there are none.

        Args:
            rate: The sample rate in Hz.
        """
        shifts_phase = np.iscomplexobj(self.gains)
        if not (shifts_phase or self.delays.any()):
            return None
        longest_delay = math.ceil(np.abs(self.delays).max() * rate)
        side_taps = (_PHASE_TAPS if shifts_phase else _DELAY_TAPS) + longest_delay

        # Transform the wanted frequency responses to impulse responses.
        fft_size = _FFT_SIZE_PER_SIDE * side_taps
        hertz = np.fft.rfftfreq(fft_size, 1 / rate)
        frequency_responses = self.at(hertz) / self.scale
        impulse_responses = np.fft.irfft(frequency_responses.T, fft_size)

        # Cut each to length with a Hann window, which is centred on that channel's own peak.
        lags = np.arange(-side_taps, side_taps + 1)
        off_centre = (lags + self.delays[:, None] * rate) / side_taps
        window = np.cos(np.pi / 2 * off_centre.clip(-1, 1)) ** 2
        return impulse_responses[:, lags] * window


def filtered(samples: np.ndarray, taps: np.ndarray) -> np.ndarray:
    """Return (M, n - 2h) samples, with each channel passed through its own filter.

    Args:
        samples: (M, n) samples. The first h and the last h are only a margin for the filters.
        taps: (M, 2h + 1) centred filters.
    """
    from scipy.signal import oaconvolve

    return oaconvolve(samples, taps.astype(samples.dtype), "valid", axes=1)


def filtered_stream(blocks: Iterable[np.ndarray], taps: np.ndarray | None) -> Iterator[np.ndarray]:
    """Yield each (M, samples) block of a stream after filtering, which makes it h samples late.

    Args:
        blocks: Consecutive (M, samples) blocks.
        taps: (M, 2h + 1) centred filters. With None, the blocks pass unchanged.
    """
    if taps is None:
        yield from blocks
        return

    # Each block is filtered together with the 2h samples before it.
    history = np.zeros((len(taps), taps.shape[1] - 1), np.float32)
    for block in blocks:
        if block.size:
            joined = np.hstack([history, block])
            history = joined[:, block.shape[1] :]
            yield filtered(joined, taps)
