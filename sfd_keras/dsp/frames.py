"""The short-time spectra of a sound, a block at a time, and the onsets among their bins."""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sfd_keras.acoustics.bins import Bins
from sfd_keras.acoustics.units import SPEED_OF_SOUND, energy
from sfd_keras.common import progress
from sfd_keras.common.errors import InputError
from sfd_keras.dsp.blocks import hann
from sfd_keras.io.source import SampleSource

#: A frame lasts this long, or this many times as long as sound takes to cross the array.
FRAME_SECONDS, _CROSSINGS = 0.016, 3
#: The band in which passing sounds are sought, in Hz, unless the sound lies above it.
BAND = (100.0, 7600.0)
_MOST_FREQUENCIES = 512
_BLOCK_VALUES = 2**19
#: A bin is weighed against the bins before it, which fade by this many dB a second.
_FADE_DB = 80.0
#: The power to which the new share of a bin is raised. Longer frames blur onsets, and get less.
_ONSET, _ONSET_WIDE = 6, 2
#: A bin this many times over the noise floor has half its weight.
_AUDIBLE = 6.0
#: The floor may rise by this factor a second.
_FLOOR_RISE = 1.3
#: The share of the bins that is kept, and the least and the most of them at a frequency.
_KEPT, _LEAST_KEPT, _MOST_KEPT = 0.08, 6, 200


class Block(NamedTuple):
    """T frames."""

    times: np.ndarray  #: (T,) each frame's centre in the recording, in seconds
    spectra: np.ndarray  #: (F, T, M) complex64 peak phasors, whose powers add up to the band's


@dataclass(frozen=True, eq=False)
class Stft:
    """Hann frames of ``size`` samples that overlap by half, at some of their frequencies."""

    sound: SampleSource
    size: int
    rows: slice

    @classmethod
    def create(
        cls, sound: SampleSource, aperture: float, band: tuple[float, float] = BAND
    ) -> "Stft":
        """For an array ``aperture`` m wide and a band in Hz."""
        from scipy.fft import next_fast_len

        seconds = max(
            FRAME_SECONDS * min(BAND[1] / band[1], 1), _CROSSINGS * aperture / SPEED_OF_SOUND
        )
        size = 2 * next_fast_len(max(math.ceil(min(seconds, 0.5) * sound.rate / 2), 8), real=True)
        if sound.frames < size:
            raise InputError(
                f"the recording lasts {sound.seconds * 1e3:.3g} ms, which is shorter than a frame "
                f"of {size / sound.rate * 1e3:.3g} ms; give a longer one, or widen --time"
            )
        step = sound.rate / size
        first = max(math.ceil(band[0] / step), 2)
        last = math.floor(min(band[1], 0.475 * sound.rate) / step)
        if last < first:
            raise InputError(
                f"no frequency of {band[0]:g}:{band[1]:g} Hz can be used at {sound.rate:g} samples "
                "a second; widen --band, or check --sample-rate"
            )
        return cls(sound, size, slice(first, last + 1, (last - first) // _MOST_FREQUENCIES + 1))

    @functools.cached_property
    def frequencies(self) -> np.ndarray:
        """(F,) in Hz."""
        return np.fft.rfftfreq(self.size, 1 / self.sound.rate)[self.rows]

    @property
    def hop_seconds(self) -> float:
        """From one frame to the next."""
        return self.size / 2 / self.sound.rate

    @property
    def count(self) -> int:
        """How many frames there are. The first is centred on the first sample."""
        return (self.sound.frames - 1) // (self.size // 2) + 2

    def blocks(self, doing: str) -> Iterator[Block]:
        """All frames in order. A progress bar says what it is ``doing``."""
        from scipy.fft import rfft

        sound, hop, window = self.sound, self.size // 2, hann(self.size)
        window = (window * np.sqrt(4 * self.rows.step / (self.size * energy(window)))).astype("f")
        step = max(_BLOCK_VALUES // (hop * len(sound.columns)), 32)
        with (
            sound.reader() as read,
            progress.bar(doing, self.count, " frames", sound.progress) as bar,
        ):
            for first in range(0, self.count, step):
                count = min(step, self.count - first)
                samples = read((first - 1) * hop, (count + 1) * hop)
                frames = np.lib.stride_tricks.sliding_window_view(samples, self.size, 1)[:, ::hop]
                spectra = np.ascontiguousarray(rfft(frames * window)[..., self.rows].T)
                yield Block(sound.offset + (first + np.arange(count)) * self.hop_seconds, spectra)
                bar.update(count)


class Weighed(NamedTuple):
    """A block, with how likely each of its bins is to hold direct sound."""

    block: Block
    audible: np.ndarray  #: (F, T) from 0 at the noise floor to 1 far above it
    rising: np.ndarray  #: (F, T) the share of the power that is new
    onset: int

    def frames(self, rows: slice) -> "Weighed":
        """Some of its frames."""
        block = Block(self.block.times[rows], self.block.spectra[:, rows])
        return Weighed(block, self.audible[:, rows], self.rising[:, rows], self.onset)

    def joined(self, later: "Weighed") -> "Weighed":
        """Its frames, and then others."""
        block = Block(*(np.hstack(pair) for pair in zip(self.block, later.block, strict=True)))
        audible, rising = (np.hstack([self[index], later[index]]) for index in (1, 2))
        return Weighed(block, audible, rising, self.onset)

    def bins(self, frequencies: np.ndarray, count: int) -> Bins:
        """The ``count`` best at each frequency."""
        weights = self.audible * self.rising**self.onset
        times = np.broadcast_to(self.block.times, weights.shape)
        best = Bins(frequencies, self.block.spectra, weights, times).best(count)
        return best._replace(phases=phat(best.phases))


def phat(values: np.ndarray) -> np.ndarray:
    """Complex values at unit modulus. Zero stays zero."""
    return values * (1 / (np.abs(values) + np.float32(1e-30)))


def weighed(framing: Stft, doing: str) -> Iterator[Weighed]:
    """Each block with its weights. Most bins belong to one source, and an onset to no echo."""
    from scipy.ndimage import uniform_filter1d

    before, floor, fade = None, np.inf, 10 ** (-_FADE_DB * framing.hop_seconds / 10)
    onset = _ONSET if framing.hop_seconds < FRAME_SECONDS else _ONSET_WIDE
    for block in framing.blocks(doing):
        power = energy(block.spectra).astype(float) + 1e-60
        quiet = np.partition(power, power.shape[1] // 8, axis=1)[:, power.shape[1] // 8]
        quiet = np.maximum(uniform_filter1d(quiet, 5, mode="nearest"), 1e-9 * power.max())
        floor = np.minimum(quiet, floor * _FLOOR_RISE ** (power.shape[1] * framing.hop_seconds))
        floor = np.maximum(floor, 1e-9 * power.max())
        echo, before = np.empty_like(power), floor if before is None else before
        for frame, now in enumerate(power.T):
            echo[:, frame], before = before, np.maximum(now, fade * before)
        audible = power / (power + _AUDIBLE * floor[:, None])
        yield Weighed(
            block, audible.astype("f"), np.maximum(1 - echo / power, 0).astype("f"), onset
        )


def kept_of(frames: int) -> int:
    """How many bins are kept at each frequency, of so many frames."""
    return int(np.clip(_KEPT * frames, _LEAST_KEPT, _MOST_KEPT))


def onsets(framing: Stft) -> Bins:
    """The best bins of the whole sound. Their number does not grow with its length."""
    count, best = kept_of(framing.count), None
    for each in weighed(framing, "listening"):
        bins = each.bins(framing.frequencies, count)
        best = bins if best is None else best.joined(bins).best(count)
    assert best is not None
    return best
