"""Undoing the channels' gains, phases and delays, in spectra or in samples."""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

#: Taps on each side of a delay, and of a turn of phase, which must reach low frequencies.
_DELAY_TAPS, _PHASE_TAPS = 32, 2048


class Correction(NamedTuple):
    """For M channels."""

    gains: np.ndarray  #: (M,) factors. A complex one turns all frequencies alike.
    delays: np.ndarray  #: (M,) by which each channel is late, in seconds

    def at(self, hertz: np.ndarray) -> np.ndarray:
        """(F, M) factors at (F,) frequencies."""
        return self.gains * np.exp(2j * np.pi * np.outer(hertz, self.delays))

    @property
    def scale(self) -> np.ndarray:
        """(M,) the real factors that go with the ``taps``."""
        return np.abs(self.gains) if np.iscomplexobj(self.gains) else self.gains

    def taps(self, rate: float) -> np.ndarray | None:
        """(M, 2n + 1) centred filters for all but the ``scale``; None if that is all."""
        turns = np.iscomplexobj(self.gains)
        if not (turns or self.delays.any()):
            return None
        half = (_PHASE_TAPS if turns else _DELAY_TAPS) + math.ceil(np.abs(self.delays).max() * rate)
        size = 16 * half
        responses = np.fft.irfft((self.at(np.fft.rfftfreq(size, 1 / rate)) / self.scale).T, size)
        lags = np.arange(-half, half + 1)
        off_centre = (lags + self.delays[:, None] * rate) / half
        return responses[:, lags] * np.cos(np.pi / 2 * off_centre.clip(-1, 1)) ** 2


def filtered(samples: np.ndarray, taps: np.ndarray) -> np.ndarray:
    """(M, n) samples through (M, 2h + 1) filters. The first and the last h are only a margin."""
    from scipy.signal import oaconvolve

    return oaconvolve(samples, taps.astype(samples.dtype), "valid", axes=1)


def filtered_stream(blocks: Iterable[np.ndarray], taps: np.ndarray | None) -> Iterator[np.ndarray]:
    """(M, n) blocks through such filters, which makes them h samples late."""
    if taps is None:
        yield from blocks
        return
    held = np.zeros((len(taps), taps.shape[1] - 1), np.float32)
    for block in (each for each in blocks if each.size):
        joined = np.hstack([held, block])
        held = joined[:, block.shape[1] :]
        yield filtered(joined, taps)
