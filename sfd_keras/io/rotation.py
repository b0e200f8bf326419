"""This module finds the microphones' channels on a board whose driver may shift them cyclically.

A "board" is a known commercial array. Such a board has two "spare" channels after those of its
microphones. They are silent, or carry what the board plays. Either way they are unlike the
microphones, which lie so close together that their low frequencies are nearly equal. So the index
of the spare pair shows the shift.

The "likeness" of two signals x and y is 2 Σxy / (Σx² + Σy²). It is 1 only if they are equal. A
channel's likeness is the median of its likenesses to all the channels, after a low-pass filter.
"""

import numpy as np

#: The length of the means that serve as the low-pass filter. They pass the frequencies whose
#: wavelength is far longer than the board.
_SMOOTHING_SAMPLES = 24
#: The threshold for a silent channel, as a share of the median channel's energy.
_MAX_SILENT_SHARE = 1e-4
#: The threshold for a spare channel's likeness, as a share of the median channel's.
_MAX_SPARE_LIKENESS_SHARE = 0.6
#: The threshold on the median likeness, above which the microphones are taken to receive sound.
_MIN_MICROPHONE_LIKENESS = 0.4


def _max_of_two_before(values: np.ndarray) -> np.ndarray:
    """Return for each channel the greater value of the two channels before it, cyclically."""
    return np.maximum(np.roll(values, 1), np.roll(values, 2))


class ChannelShiftFinder:
    """This finds the shift from sums over all the blocks added so far, and not from the last one.

    Args:
        channels: How many channels the board has, with the spare ones.
    """

    def __init__(self, channels: int) -> None:
        #: (channels, channels) sums of products of the low-pass signals.
        self._low_products = np.zeros((channels, channels))
        #: (channels,) sums of squared samples.
        self._energy = np.zeros(channels)

    def add(self, block: np.ndarray) -> None:
        """Add some sound to the evidence.

        Args:
            block: (samples, channels) as the driver gives them, in any one unit.
        """
        block = np.nan_to_num(block.astype(float), posinf=0, neginf=0)
        block -= block.mean(axis=0)

        # The mean of each group of samples serves as a low-pass filter.
        usable_samples = len(block) // _SMOOTHING_SAMPLES * _SMOOTHING_SAMPLES
        groups = block[:usable_samples].reshape(-1, _SMOOTHING_SAMPLES, block.shape[1])
        low_pass = groups.mean(axis=1)
        self._low_products += low_pass.T @ low_pass
        self._energy += (block**2).sum(axis=0)

    @property
    def shift(self) -> int:
        """Return by how many places the channels are shifted, or 0 while nothing shows it."""
        # The first microphone follows the spare pair. Entry i of a ``pair_`` array describes the
        # two channels before channel i, so the i that shows the pair is the shift.

        # Look first for a pair that is silent.
        pair_energy = _max_of_two_before(self._energy)
        if pair_energy.min() < _MAX_SILENT_SHARE * np.median(self._energy):
            return int(pair_energy.argmin())

        # Otherwise look for a pair that is unlike the rest at low frequencies. The 1e-300 avoids
        # 0 / 0 between silent channels.
        low_energy = self._low_products.diagonal()
        likeness = 2 * self._low_products / (low_energy[:, None] + low_energy + 1e-300)
        likeness_by_channel = np.median(likeness, axis=1)
        median_likeness = np.median(likeness_by_channel)
        pair_likeness = _max_of_two_before(likeness_by_channel)
        has_common_sound = median_likeness > _MIN_MICROPHONE_LIKENESS
        if has_common_sound and pair_likeness.min() < _MAX_SPARE_LIKENESS_SHARE * median_likeness:
            return int(pair_likeness.argmin())
        return 0
