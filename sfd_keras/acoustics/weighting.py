"""The A-weighting of IEC 61672-1, and the third octaves of IEC 61260-1 (base ten).

The third octave with the *band number* n is centred on 10^(n/10) Hz, so band 30 is at 1 kHz. Its
*nominal* frequency is the round figure that it is known by, such as 1250 Hz for band 31.

In shapes, F counts a spectrum's bins, and N bands.
"""

from typing import NamedTuple

import numpy as np

#: The poles of the A-weighting, in Hz. The first and the last are double.
_POLES_HZ = (20.598997, 107.65265, 737.86223, 12194.217)
#: The A-weighting is 0 dB at this frequency, in Hz.
_REFERENCE_HZ = 1000.0
#: The nominal frequencies of a decade's ten bands, as multiples of the first.
_NOMINAL_IN_DECADE = np.array([1, 1.25, 1.6, 2, 2.5, 3.15, 4, 5, 6.3, 8])
#: The number of decimals kept of nominal frequencies in Hz, so that they can be compared exactly.
_NOMINAL_DECIMALS = 9
#: The tolerance within which a frequency above an edge counts as on it, as a share of a band.
_EDGE_TOLERANCE = 1e-6
#: The threshold on the share of a band that bins cover, above which the band counts as whole.
_WHOLE_SHARE = 0.9
#: That threshold is lowered by one bin's width, but by at most this share of the band.
_LARGEST_BIN_ALLOWANCE = 0.2


def _a_response(hertz: np.ndarray | float) -> np.ndarray:
    """Return the A-weighting filter's squared magnitude at frequencies in Hz, on any scale."""
    squared = np.square(hertz)
    lowest, second, third, highest = (squared + pole**2 for pole in _POLES_HZ)
    return np.asarray(squared**4 / (lowest**2 * second * third * highest**2))


def a_weights(hertz: np.ndarray) -> np.ndarray:
    """Return the A-weighting's factor on the power at each frequency. It is 1 at 1 kHz.

    Args:
        hertz: Frequencies in Hz, of any shape.
    """
    return np.asarray(_a_response(np.asarray(hertz, float)) / _a_response(_REFERENCE_HZ))


def band_numbers(hertz: np.ndarray) -> np.ndarray:
    """Return the number of the third octave that holds each frequency.

    Args:
        hertz: Frequencies above 0 Hz, of any shape.
    """
    return np.round(10 * np.log10(hertz)).astype(int)


def band_edges(numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the lower edges and the upper edges of some third octaves, in Hz.

    Args:
        numbers: The band numbers, of any shape.
    """
    lower = 10 ** ((numbers - 0.5) / 10)
    upper = 10 ** ((numbers + 0.5) / 10)
    return lower, upper


def upper_edge(hertz: float) -> float:
    """Return the upper edge in Hz of the third octave that holds a frequency.

    Args:
        hertz: A frequency above 0 Hz. One that is on an edge belongs to the band below it.
    """
    number = np.ceil(10 * np.log10(hertz) - 0.5 - _EDGE_TOLERANCE)
    return float(10 ** ((number + 0.5) / 10))


def nominal_of(numbers: np.ndarray) -> np.ndarray:
    """Return the nominal frequencies of some third octaves, in Hz.

    Args:
        numbers: The band numbers, as integers of any shape.
    """
    decade_start = 10.0 ** (numbers // 10)
    return np.round(_NOMINAL_IN_DECADE[numbers % 10] * decade_start, _NOMINAL_DECIMALS)


class ThirdOctaves(NamedTuple):
    """The N third octaves that the F bins of a spectrum fall in."""

    nominal_hz: np.ndarray  #: The bands' nominal frequencies, such as 1000, 1250 and 1600, (N,).
    shares: np.ndarray  #: The share of each bin's width that lies in each band, (F, N).

    @classmethod
    def of_tones(cls, hertz: np.ndarray) -> "ThirdOctaves":
        """Return the bands that hold some tones. A tone has no width, so it is wholly in one band.

        Args:
            hertz: The tones' frequencies in Hz, (F,).
        """
        tone_numbers = band_numbers(hertz)
        numbers = np.unique(tone_numbers)
        is_in_band = tone_numbers[:, None] == numbers
        return cls(nominal_of(numbers), is_in_band.astype(float))

    @classmethod
    def of(cls, hertz: np.ndarray) -> "ThirdOctaves":
        """Return the bands that the bins of a continuous spectrum cover.

        A band of which they cover too little is left out, since its level is not known. They must
        cover over 90 % of it, less an allowance of one bin's width, and always over 70 %.

        Args:
            hertz: The bins' rising, evenly spaced centres in Hz, (F,). A lone one is a tone.
        """
        if len(hertz) == 1:
            return cls.of_tones(hertz)

        # A bin reaches half way to its neighbours, but no lower than half its own frequency.
        bin_width = np.diff(hertz).min()
        bin_low = np.maximum(hertz - bin_width / 2, hertz / 2)[:, None]
        bin_high = (hertz + bin_width / 2)[:, None]

        # Find how many Hz each bin shares with each band that any of them touches.
        first, last = band_numbers(np.array([bin_low.min(), bin_high.max()]))
        numbers = np.arange(first, last + 1)
        band_low, band_high = band_edges(numbers)
        overlaps = np.maximum(np.minimum(bin_high, band_high) - np.maximum(bin_low, band_low), 0)
        shares = overlaps / (bin_high - bin_low)

        # Bin edges do not coincide with band edges, so a whole band may lack about one bin more.
        band_widths = band_high - band_low
        covered = overlaps.sum(axis=0) / band_widths
        allowance = np.minimum(bin_width / band_widths, _LARGEST_BIN_ALLOWANCE)
        is_whole = covered + allowance > _WHOLE_SHARE
        return cls(nominal_of(numbers[is_whole]), shares[:, is_whole])

    def share_of(self, nominal_hz: float) -> np.ndarray:
        """Return the share of each bin that lies in one band, (F,).

        Args:
            nominal_hz: The band's nominal frequency. If it is none of these, all shares are zero.
        """
        return np.asarray(self.shares[:, self.nominal_hz == nominal_hz].sum(axis=1))
