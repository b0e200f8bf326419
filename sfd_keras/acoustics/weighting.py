"""The A-weighting of IEC 61672-1, and the third octaves of IEC 61260-1 (base ten)."""

from typing import NamedTuple

import numpy as np

#: The poles of the A-weighting, in Hz.
_POLES = (20.598997, 107.65265, 737.86223, 12194.217)
#: The nominal frequencies of a decade's ten bands.
_NOMINAL = np.array([1, 1.25, 1.6, 2, 2.5, 3.15, 4, 5, 6.3, 8])


def a_weights(hertz: np.ndarray) -> np.ndarray:
    """The factors on a power at frequencies in Hz; 1 at 1 kHz."""

    def response(f: np.ndarray | float) -> np.ndarray:
        low, second, third, high = (np.square(f) + pole**2 for pole in _POLES)
        return np.asarray(np.square(f) ** 4 / (low**2 * second * third * high**2))

    return np.asarray(response(np.asarray(hertz, float)) / response(1000.0))


def upper_edge(hertz: float) -> float:
    """In Hz, of the third octave that holds a frequency."""
    return float(10 ** ((np.ceil(10 * np.log10(hertz) - 0.5 - 1e-6) + 0.5) / 10))


class ThirdOctaves(NamedTuple):
    """The N bands that F bins of a spectrum fall in."""

    nominal_hz: np.ndarray  #: (N,) such as 1000, 1250 and 1600
    shares: np.ndarray  #: (F, N) of each bin's width that lies in each band

    @classmethod
    def of(cls, hertz: np.ndarray) -> "ThirdOctaves":
        """For (F,) rising frequencies, each as wide as the least step. A lone one has no width."""
        half = np.diff(hertz).min() / 2 if len(hertz) > 1 else 1e-9 * hertz[0]
        low, high = np.maximum(hertz - half, hertz / 2)[:, None], (hertz + half)[:, None]
        first, last = np.round(10 * np.log10([low.min(), high.max()])).astype(int)
        numbers = np.arange(first, last + 1)  # band n has its exact middle at 10^(n/10) Hz
        lower, upper = 10 ** ((numbers - 0.5) / 10), 10 ** ((numbers + 0.5) / 10)
        shares = np.maximum(np.minimum(high, upper) - np.maximum(low, lower), 0) / (high - low)
        numbers, shares = numbers[shares.any(axis=0)], shares[:, shares.any(axis=0)]
        return cls(np.round(_NOMINAL[numbers % 10] * 10.0 ** (numbers // 10), 9), shares)
