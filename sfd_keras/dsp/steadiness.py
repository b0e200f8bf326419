"""Whether a sound is steady, or comes and goes."""

from dataclasses import dataclass

import numpy as np

from sfd_keras.dsp.frames import BAND, Stft
from sfd_keras.dsp.spectra import Band
from sfd_keras.io.source import SampleSource

#: Mean power over squared mean magnitude is 1 in a tone's bin and 4/π in steady noise. Over this
#: much, a bin's sound comes and goes.
_STEADY, _UNSTEADY = 4 / np.pi, 1.6
#: A sound passes if such bins hold this share of its energy.
_LEAST_SHARE = 0.08
#: Rumble below this many Hz counts for less.
_RUMBLE = 500.0
#: A tone that comes and goes is still a tone if it holds this share of the energy.
_BEEP = 0.7
_FRAME_SECONDS, _LEAST_FRAMES, _CHANNELS = 0.032, 4, 5


@dataclass(frozen=True, eq=False)
class Steadiness:
    """Shares of a sound's energy, by frequency."""

    frequencies: np.ndarray  #: (F,) in Hz
    energy: np.ndarray  #: (F,), with a sum of 1
    passing: np.ndarray  #: (F,) the part of it that comes and goes

    def passes(self, tone: float | None) -> bool:
        """Whether the sound that comes and goes matters, and more than a ``tone`` in Hz does."""
        share = self.passing.sum()
        if tone is None:
            return bool(share > _LEAST_SHARE)
        near = np.abs(self.frequencies - tone) < 2 * (self.frequencies[1] - self.frequencies[0])
        if self.passing[near].sum() > 0.1 * self.energy[near].sum():
            return bool(share > _LEAST_SHARE and self.energy[near].sum() < _BEEP)
        return bool(share > max(_LEAST_SHARE, self.energy[near].sum()))

    @property
    def band(self) -> Band:
        """In Hz: that of speech, unless most of the sound lies above it."""
        low, middle, high = self.frequencies[
            np.searchsorted(
                np.cumsum(self.passing), self.passing.sum() * np.array([0.02, 0.3, 0.95])
            )
        ]
        return BAND if middle < BAND[1] else (float(min(low, high / 2)), float(high))


def steadiness(sound: SampleSource, ignored: list[float]) -> Steadiness | None:
    """From a few of its channels, without the ``ignored`` tones in Hz. None if it is too short."""
    size = max(2 ** round(np.log2(_FRAME_SECONDS * sound.rate)), 32)
    if sound.frames < _LEAST_FRAMES * size // 2:
        return None
    count = len(sound.columns)
    rows = np.unique(np.linspace(0, count - 1, _CHANNELS).round().astype(int))
    framing = Stft(sound.keeping(rows), size, slice(3, size // 2, 1))
    first = second = np.zeros(())
    for block in framing.blocks("surveying"):
        magnitude = np.abs(block.spectra)
        first, second = (
            first + magnitude.sum(axis=1),
            second + np.square(magnitude, dtype=float).sum(axis=1),
        )
    ratio = second * (framing.count - 1) / (first**2 + 1e-300)
    energy = second / (1 + (_RUMBLE / framing.frequencies[:, None]) ** 2)
    energy[(np.abs(framing.frequencies[:, None] - ignored) < 3 * sound.rate / size).any(axis=1)] = 0
    energy /= energy.sum(axis=0) + 1e-300
    by_chance = 1.5 / framing.count**0.5
    passing = (
        energy * (ratio > _UNSTEADY + by_chance / 2) * (1 - _STEADY / np.maximum(ratio, _STEADY))
    )
    typical = np.argsort(passing.sum(axis=0))[len(rows) // 2]  # so that no faulty channel decides
    return Steadiness(framing.frequencies, energy[:, typical], passing[:, typical])
