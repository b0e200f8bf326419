"""Finding a recording's tones, and telling those that are electrical."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sfd_keras.acoustics.arrays import Array
from sfd_keras.acoustics.units import energy, wavenumber
from sfd_keras.dsp.cross_spectra import TONE_SECONDS
from sfd_keras.dsp.onsets import Band
from sfd_keras.dsp.stft import Stft

#: A tone stands this far above the median of the bins around it (15 dB),
_PROMINENCE, _AROUND = 30.0, 24
#: and holds at least this share of the power.
_LEAST_SHARE = 0.01
#: Below this, in Hz, a peak is wind or rumble.
_LOWEST_TONE = 30.0
_SURVEYED_BLOCKS, _MOST_TONES = 24, 40
#: Hum: the mains frequencies in Hz, and how many of their harmonics.
_MAINS, _HARMONICS = (50.0, 60.0), 3
#: A tone is in phase in all channels if they differ by less than this, in radians, or by its noise.
_IN_PHASE = 0.004
#: A source before a flat array is taken to be no farther away than this, in m.
_FARTHEST = 10.0


class Survey(NamedTuple):
    """Blocks from all along a recording."""

    frequencies: np.ndarray  #: (F,) in Hz
    power: np.ndarray  #: (F,) of the median channel
    crossed: np.ndarray  #: (M, F) each channel's cross-spectrum with the mean of all
    blocks: int
    uncommon: np.ndarray  #: (F,) the median channel's power that the mean of all lacks


class Surveyor:
    """Gathers a ``Survey`` of so many samples and channels. Its work does not grow with them."""

    def __init__(self, frames: int, rate: float, channels: int) -> None:
        size = int(min(max(2 * TONE_SECONDS * rate, 1024), frames, 2**16))
        self._count = min(2 * frames // size - 1, _SURVEYED_BLOCKS)
        self._starts = np.linspace(0, frames - size, self._count).astype(int).tolist()
        self._stft, self._power = Stft(size, rate), np.zeros((channels, size // 2 + 1))
        self._crossed = self._power.astype(complex)
        self._uncommon = self._power.copy()
        self._held: list[np.ndarray] = []
        self._first = self._seen = 0

    def push(self, block: np.ndarray) -> None:
        """Take in (M, n) samples."""
        self._held.append(block)
        self._seen += block.shape[1]
        while self._starts and self._starts[0] + self._stft.size <= self._seen:
            self._held = [np.hstack(self._held)] if len(self._held) > 1 else self._held
            rows = self._held[0][:, self._starts.pop(0) - self._first :][:, : self._stft.size]
            spectra = self._stft.spectra((rows - rows.mean(axis=1, keepdims=True))[:, None])[:, 0].T
            self._power += np.abs(spectra) ** 2
            self._uncommon += np.abs(spectra - spectra.mean(axis=0)) ** 2
            self._crossed += spectra * spectra.mean(axis=0).conj()
        wanted = self._starts[0] if self._starts else self._seen
        while self._held and self._first + self._held[0].shape[1] <= wanted:
            self._first += self._held.pop(0).shape[1]
        if self._held and self._first < wanted:
            self._held[0], self._first = self._held[0][:, wanted - self._first :], wanted

    def finish(self) -> Survey | None:
        """Of all that was pushed; None if that is too short."""
        if self._stft.size < 64:
            return None
        power = np.median(self._power, axis=0)
        uncommon = np.median(self._uncommon, axis=0)
        return Survey(self._stft.frequencies, power, self._crossed, self._count, uncommon)


class Tone(NamedTuple):
    """A peak of a survey."""

    hertz: float
    share: float  #: of the power that the electrical tones leave
    bins: slice
    in_phase: bool  #: in all channels
    electrical: bool  #: whether no sound could be so, or it is at a frequency of the mains


def _least_spread(array: Array) -> float:
    """How much the microphones' distances differ, in m, from the point where they differ least."""
    radii = array.nearest_sphere[1]
    return float(radii.std() if array.dimensions == 3 else (radii**2).std() / (2 * _FARTHEST))


def _floor_of(power: np.ndarray) -> np.ndarray:
    """Return the median of the bins around each of (F,) powers."""
    padded = np.pad(power, _AROUND, mode="reflect")
    return np.median(np.lib.stride_tricks.sliding_window_view(padded, 2 * _AROUND + 1), axis=1)


def tones(seen: Survey, array: Array, band: Band = (0, np.inf)) -> Iterator[Tone]:
    """Those in a band in Hz, strongest first."""
    frequencies, power = seen.frequencies, seen.power
    floor = _floor_of(power)
    # Sound at a low frequency is nearly the same in all channels, and hardly disturbs their phases.
    phase_noise = _floor_of(seen.uncommon)
    lowest = max(band[0], _LOWEST_TONE, 5 * frequencies[1])
    tonal = power > _PROMINENCE * floor
    tonal[1:-1] &= (power[1:-1] >= power[:-2]) & (power[1:-1] >= power[2:])
    is_sought = (frequencies >= lowest) & (frequencies <= band[1])
    tonal &= is_sought
    tonal[-2:] = False
    total = power[is_sought].sum()
    for peak in np.argsort(-np.where(tonal, power, 0))[: min(tonal.sum(), _MOST_TONES)].tolist():
        if power[peak] <= _LEAST_SHARE * total:
            return
        # Under a Hann window, three magnitudes give a tone's offset from the middle bin exactly.
        below, at, above = np.sqrt(seen.power[peak - 1 : peak + 2])
        hertz = float((peak + 2 * (above - below) / (below + 2 * at + above)) * frequencies[1])
        crossed = seen.crossed[:, peak]
        crossed = crossed[np.abs(crossed) > 1e-3 * np.abs(crossed).max()]
        noise = np.sqrt(phase_noise[peak] / power[peak] / max(seen.blocks / 2, 1))
        limit = max(_IN_PHASE, 2 * noise)
        in_phase = crossed.size > 1 and np.sqrt(energy(np.angle(crossed)) / crossed.size) < limit
        harmonics = np.outer(_MAINS, np.arange(1, _HARMONICS + 1))
        is_hum = (np.abs(hertz / harmonics - 1) < 0.01).any()
        impossible = wavenumber(hertz) * _least_spread(array) > 1.5 * limit
        bins, electrical = slice(peak - 4, peak + 5), bool(in_phase and (is_hum or impossible))
        yield Tone(hertz, float(power[bins].sum() / total), bins, bool(in_phase), electrical)
        if electrical:
            total -= (power[bins] - floor[bins]).sum()
