"""The A-weighting of IEC 61672-1, and the third octaves of IEC 61260-1 (base ten)."""

from typing import NamedTuple

import numpy as np

#: The poles of the A-weighting, in Hz.
_POLES = (20.598997, 107.65265, 737.86223, 12194.217)
#: The nominal frequencies of a decade's ten bands.
_NOMINAL = np.array([1, 1.25, 1.6, 2, 2.5, 3.15, 4, 5, 6.3, 8])
#: A band is whole if bins cover this share of it, or up to this much less by their rounding.
_WHOLE, _BY_ROUNDING = 0.9, 0.2


def a_weights(hertz: np.ndarray) -> np.ndarray:
    """The factors on a power at frequencies in Hz; 1 at 1 kHz."""

    def response(f: np.ndarray | float) -> np.ndarray:
        low, second, third, high = (np.square(f) + pole**2 for pole in _POLES)
        return np.asarray(np.square(f) ** 4 / (low**2 * second * third * high**2))

    return np.asarray(response(np.asarray(hertz, float)) / response(1000.0))


def band_numbers(hertz: np.ndarray) -> np.ndarray:
    """Return the numbers of the bands that hold frequencies in Hz. Band n is at 10^(n/10) Hz."""
    return np.round(10 * np.log10(hertz)).astype(int)


def band_edges(numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the lower and the upper edges in Hz of the bands with those numbers."""
    return 10 ** ((numbers - 0.5) / 10), 10 ** ((numbers + 0.5) / 10)


def upper_edge(hertz: float) -> float:
    """Return the upper edge in Hz of the third octave that holds a frequency."""
    return float(10 ** ((np.ceil(10 * np.log10(hertz) - 0.5 - 1e-6) + 0.5) / 10))


def nominal_of(numbers: np.ndarray) -> np.ndarray:
    """Return the nominal frequencies in Hz of the bands with those numbers."""
    return np.round(_NOMINAL[numbers % 10] * 10.0 ** (numbers // 10), 9)


class ThirdOctaves(NamedTuple):
    """The N bands that F bins of a spectrum fall in."""

    nominal_hz: np.ndarray  #: (N,) such as 1000, 1250 and 1600.
    shares: np.ndarray  #: (F, N) of each bin's width that lies in each band.

    @classmethod
    def of_tones(cls, hertz: np.ndarray) -> "ThirdOctaves":
        """Return the bands that hold (F,) frequencies in Hz, each of which has no width."""
        own = band_numbers(hertz)
        numbers = np.unique(own)
        return cls(nominal_of(numbers), (own[:, None] == numbers).astype(float))

    @classmethod
    def of(cls, hertz: np.ndarray) -> "ThirdOctaves":
        """Return the bands that (F,) evenly spaced bins cover. A lone one is a tone.

        A band of which they cover only a part is left out, since its level is not known.
        """
        if len(hertz) == 1:
            return cls.of_tones(hertz)
        step = np.diff(hertz).min()
        low = np.maximum(hertz - step / 2, hertz / 2)[:, None]
        high = (hertz + step / 2)[:, None]
        first, last = band_numbers(np.array([low.min(), high.max()]))
        numbers = np.arange(first, last + 1)
        lower, upper = band_edges(numbers)
        overlaps = np.maximum(np.minimum(high, upper) - np.maximum(low, lower), 0)

        # The bins' edges cannot meet a band's, so a little more may be missing.
        covered = overlaps.sum(axis=0) / (upper - lower)
        slack = np.minimum(step / (upper - lower), _BY_ROUNDING)
        is_whole = covered + slack > _WHOLE
        return cls(nominal_of(numbers[is_whole]), (overlaps / (high - low))[:, is_whole])

    def share_of(self, nominal_hz: float) -> np.ndarray:
        """Return the (F,) shares of the band with that nominal frequency, if it is among these."""
        return np.asarray(self.shares[:, self.nominal_hz == nominal_hz].sum(axis=1))
