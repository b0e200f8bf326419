"""Whether a sound is steady, or comes and goes, and in which band.

Mean power over squared mean magnitude is 1 in a tone's bin, 4/π in steady Gaussian noise, and more
where the sound is nonstationary.
"""

from dataclasses import dataclass, replace

import numpy as np

from sfd_keras.acoustics.units import SPEED_OF_SOUND, wavenumber
from sfd_keras.dsp.onsets import SPEECH, SPREAD, Band
from sfd_keras.dsp.stft import Framer, Frames, Stft

_NOISE = 4 / np.pi


@dataclass(frozen=True)
class SteadinessTuning:
    """What is taken for sound that comes and goes."""

    frame_s: float = 0.032
    slower: int = 12  #: frames so much longer look at what lies below the others' third bin
    least_frames: int = 4
    channels: int = 5
    unsteady: float = 1.6  #: a bin's sound comes and goes from this ratio on
    least_share: float = 0.08  #: of the energy, for the whole sound to count so
    faint: float = 0.005  #: less of it than this does not count at all
    wavelengths: float = 1.3  #: the band rises until the array is so many wide, if there is sound
    rumble: float = 500.0  #: sound below this many Hz counts for less
    beep: float = 0.7  #: a tone that comes and goes is still a tone with this share of the energy
    low: float = 0.8  #: a sound with this share of its energy below speech is sought there


TUNING = SteadinessTuning()


@dataclass(frozen=True, eq=False)
class Steadiness:
    """A few channels' sound, by frequency."""

    frequencies: np.ndarray  #: (F,) in Hz
    widths: np.ndarray  #: (F,) each bin's, in Hz
    power: np.ndarray  #: (F, C)
    ratio: np.ndarray  #: (F, C)
    chance: np.ndarray  #: (F,) how far steady noise's ratio may stray

    def within(self, band: Band) -> "Steadiness":
        """The same with silence outside a band in Hz."""
        gaps = np.abs(self.frequencies - np.clip(self.frequencies, *band))
        return replace(self, power=self.power * (gaps < self.widths / 2)[:, None])

    def without(self, tones: list[float]) -> "Steadiness":
        """The same with silence at some tones in Hz."""
        near = np.abs(self.frequencies[:, None] - tones) < 3 * self.widths[:, None]
        return replace(self, power=self.power * ~near.any(axis=1)[:, None])

    def _shares(self) -> tuple[np.ndarray, np.ndarray]:
        """(F,) shares of the energy, and the part that comes and goes, in the typical channel."""
        energy = self.power / (1 + (TUNING.rumble / self.frequencies[:, None]) ** 2)
        energy /= energy.sum(axis=0) + 1e-300
        unsteady = self.ratio > TUNING.unsteady + self.chance[:, None] / 2
        passing = energy * unsteady * (1 - _NOISE / np.maximum(self.ratio, _NOISE))
        typical = np.argsort(passing.sum(axis=0))[passing.shape[1] // 2]  # and no faulty one
        return energy[:, typical], passing[:, typical]

    @property
    def changes(self) -> bool:
        """Whether any of it, however weak, is not steady."""
        beyond = np.median(self.ratio, axis=1) > _NOISE + self.chance
        return bool((beyond & self.power.any(axis=1)).sum() > 2)

    def changes_beside(self, tone: float | None) -> bool:
        """The same where it is not faint beside a ``tone`` in Hz, as that tone's own start is."""
        return self.changes and (tone is None or bool(self._shares()[1].sum() > TUNING.faint))

    def is_steady_at(self, tone: float) -> bool:
        """Whether the sound at a frequency in Hz is."""
        row = np.abs(self.frequencies - tone).argmin()
        return bool(np.median(self.ratio[row]) < _NOISE)

    def passes(self, tone: float | None) -> bool:
        """Whether the sound that comes and goes matters, and more than a ``tone`` in Hz does."""
        energy, passing = self._shares()
        share = passing.sum()
        if tone is None:
            return bool(share > TUNING.least_share)
        near = np.abs(self.frequencies - tone) < 2 * self.widths
        if passing[near].sum() > 0.1 * energy[near].sum():
            return bool(share > TUNING.least_share and energy[near].sum() < TUNING.beep)
        return bool(share > max(TUNING.least_share, energy[near].sum()))

    def band(self, nonstationary: bool, aperture: float) -> Band:
        """In Hz: that of speech, unless most of the sound lies above or below it.

        Steady sound widens it to all that it fills. For a tiny array or a spread one, so many m
        wide, it reaches as high as sound comes and goes.
        """
        energy, passing = self._shares()

        def quantiles(shares: np.ndarray, *levels: float) -> list[float]:
            at = np.searchsorted(np.cumsum(shares), shares.sum() * np.array(levels))
            return self.frequencies[np.minimum(at, len(shares) - 1)].tolist()

        low, most = quantiles(passing if nonstationary else energy, 0.02, TUNING.low)
        if most < 2 * SPEECH[0]:
            return min(low, most / 2), 2 * most
        low, middle, high = quantiles(passing, 0.02, 0.85 if nonstationary else 0.6, 0.97)
        if middle > 0.9 * SPEECH[1] and passing.sum() > TUNING.faint:
            return min(low, high / 2), max(1.1 * high, 2 * middle if nonstationary else 0)
        if not nonstationary:
            low, middle, high = quantiles(energy, 0.02, 0.3, 0.95)
            if high > 1.1 * SPEECH[1]:
                return min(low, high / 2) if middle > SPEECH[1] else SPEECH[0], 1.1 * high
        active = self.frequencies[np.median(self.ratio, axis=1) > TUNING.unsteady + self.chance / 2]
        top = np.percentile([0, *active], 90)
        if wavenumber(SPEECH[1]) * aperture < SPREAD:
            top = min(TUNING.wavelengths * SPEED_OF_SOUND / aperture, top)
        return SPEECH[0], max(SPEECH[1], float(top))


class _Moments:
    def __init__(self, stft: Stft) -> None:
        self.stft, self.framer, self.count = stft, Framer(stft), -1
        self.first = self.second = np.zeros(())

    def add(self, frames: Frames) -> None:
        magnitude = np.abs(self.stft.spectra(frames.samples))
        self.first = self.first + magnitude.sum(axis=1)
        self.second = self.second + np.square(magnitude, dtype=float).sum(axis=1)
        self.count += len(frames.starts)

    def finish(self) -> tuple[np.ndarray, ...]:
        self.add(self.framer.finish())
        hertz, ratio = self.stft.frequencies, self.second * self.count / (self.first**2 + 1e-300)
        widths, chance = self.stft.rate / self.stft.size, 1.5 / (self.count + 1) ** 0.5
        return hertz, 0 * hertz + widths, self.second / self.count, ratio, 0 * hertz + chance


class SteadinessMeter:
    """Gathers the ``Steadiness`` of so many samples and channels."""

    def __init__(self, frames: int, rate: float, channels: int) -> None:
        size = max(2 ** round(np.log2(TUNING.frame_s * min(rate, 192_000))), 32)
        self._rows = np.unique(np.linspace(0, channels - 1, TUNING.channels).round().astype(int))
        slow = Stft(size * TUNING.slower, rate, range(3, round(2.5 * TUNING.slower)))
        least = TUNING.least_frames // 2
        self._moments = []
        if frames >= 2 * least * slow.size:
            self._moments.append(_Moments(slow))
        if frames >= least * size:
            self._moments.append(_Moments(Stft(size, rate, range(3, size // 2))))

    def push(self, block: np.ndarray) -> None:
        """Take in (M, n) samples."""
        rows = block[self._rows].astype(np.float32)
        for each in self._moments:
            each.add(each.framer.push(rows))

    def finish(self) -> Steadiness | None:
        """None if the sound is too short to tell."""
        parts = [each.finish() for each in self._moments]
        return Steadiness(*map(np.concatenate, zip(*parts, strict=True))) if parts else None
