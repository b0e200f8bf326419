"""Which channels are the microphones, on a board whose driver may shift them all round.

Its two spare channels are silent, or carry what the board plays. Either way they are unlike the
microphones, which lie so close together that they hear the same low frequencies.
"""

import numpy as np

#: Means over so many samples leave the frequencies whose wavelength is far longer than the board.
_SMOOTHING = 24
#: A spare channel has under this share of the median one's power, or of the microphones' likeness.
_SILENT, _UNLIKE = 1e-4, 0.6
#: Microphones that hear any sound are at least this alike.
_ALIKE = 0.4


class Rotation:
    """Gathers evidence from all that it is given, so that no one moment decides."""

    def __init__(self, channels: int) -> None:
        self._low, self._power = np.zeros((channels, channels)), np.zeros(channels)

    def add(self, block: np.ndarray) -> None:
        """Take in (samples, channels)."""
        block = np.nan_to_num(block.astype(float), posinf=0, neginf=0)
        block -= block.mean(axis=0)
        whole = len(block) // _SMOOTHING * _SMOOTHING
        low = block[:whole].reshape(-1, _SMOOTHING, block.shape[1]).mean(axis=1)
        self._low += low.T @ low
        self._power += (block**2).sum(axis=0)

    @property
    def shift(self) -> int:
        """By how many places the channels are shifted; 0 while nothing shows it."""

        def before(values: np.ndarray) -> np.ndarray:
            """The greater value of the two channels before each."""
            return np.maximum(np.roll(values, 1), np.roll(values, 2))

        if (silence := before(self._power)).min() < _SILENT * np.median(self._power):
            return int(silence.argmin())
        own = self._low.diagonal()
        likeness = np.median(2 * self._low / (own[:, None] + own + 1e-300), axis=1)
        usual, spare = np.median(likeness), before(likeness)
        return int(spare.argmin()) if usual > _ALIKE and spare.min() < _UNLIKE * usual else 0
