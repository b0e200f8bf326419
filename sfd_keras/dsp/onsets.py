"""How likely each time-frequency bin is to hold direct sound.

Most bins of speech belong to one source (Yilmaz and Rickard, IEEE Trans. SP 52, 2004), and a bin
that rises over the ones before holds no echo yet, which is the precedence effect.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sfd_keras.acoustics.units import SPEED_OF_SOUND, energy
from sfd_keras.common.errors import InputError
from sfd_keras.dsp.stft import Framer, Frames, Stft

Band = tuple[float, float]
#: Speech, in Hz. Times below hold for it, and scale with any other band.
SPEECH: Band = (100.0, 7600.0)
#: An array is spread from this k times its width on, which is 1.8 m for speech. No survey then
#: keeps the phases right.
SPREAD = 250.0


@dataclass(frozen=True)
class OnsetTuning:
    """The frames, and the weight of a bin."""

    frame_s: float = 0.016
    crossings: float = 3  #: a frame also lasts so many times as long as sound takes over the array
    least_bins: int = 40  #: below the band's top
    most_frequencies: int = 8192
    fade_db: float = 80.0  #: a bin is weighed against those before, which fade by this a second
    #: Where two frames were quieter than this share of that, the room is drier,
    dry: float = 0.03
    dry_echo: float = 0.1  #: and its echo is taken to be no less than this share
    edge: float = 2.0  #: a frame that overhangs an end counts if it is so much louder than the next
    power: int = 6  #: to which a bin's new share is raised
    power_if_long: int = 2  #: the same in the frames of a wide array, which blur onsets
    audible: float = 6.0  #: a bin so many times over the noise floor has half its weight
    noise: float = 5.0  #: so many times the mean that is left of a steady sound are subtracted,
    audible_in_noise: float = 5.0  #: and a bin with so many times that left has half its weight
    floor_rise: float = 1.3  #: the floor may rise by this factor a second
    floor_frames: int = 256  #: it is the lowest eighth of at least so many frames
    dropout: int = 8  #: so many zeros in a row in all channels are no sound


TUNING = OnsetTuning()


def onset_stft(rate: float, aperture: float, band: Band, frames: float = np.inf) -> Stft:
    """For an array ``aperture`` m wide, a band in Hz, and a sound of so many ``frames``."""
    from scipy.fft import next_fast_len

    top = min(band[1], 0.475 * rate)
    crossings = min(TUNING.crossings * aperture / SPEED_OF_SOUND, 0.6 * frames / rate, 2)
    seconds = max(TUNING.frame_s * min(SPEECH[1] / band[1], 1), TUNING.least_bins / top, crossings)
    size = 2 * next_fast_len(max(math.ceil(seconds * rate / 2), 8), real=True)
    if frames < size:
        raise InputError(
            f"the recording lasts {frames / rate * 1e3:.3g} ms, which is shorter than a frame "
            f"of {size / rate * 1e3:.3g} ms; give a longer one, or widen --time"
        )
    first, last = max(math.ceil(band[0] * size / rate), 2), math.floor(top * size / rate)
    if last < first:
        raise InputError(
            f"no frequency of {band[0]:g}:{band[1]:g} Hz can be used at {rate:g} samples "
            "a second; widen --band, or check --sample-rate"
        )
    return Stft(size, rate, range(first, last + 1, (last - first) // TUNING.most_frequencies + 1))


def onset_power(stft: Stft) -> int:
    """The power to which a bin's new share is raised in its weight."""
    return TUNING.power if len(stft.frequencies) < 240 else TUNING.power_if_long


def _paced(stft: Stft) -> float:
    """A hop, in the seconds of speech: sound in a higher band comes and goes faster."""
    top = stft.frequencies[-1]
    return float(stft.hop_seconds * min(top / 1000, 1) * max(top / SPEECH[1], 1))


def fading(stft: Stft, pool: int = 1) -> float:
    """The factor on an echo's power over so many frames."""
    return 10 ** (-TUNING.fade_db * pool * _paced(stft) / 10)


def _rising(power: np.ndarray, before: np.ndarray, fade: float) -> tuple[np.ndarray, np.ndarray]:
    """The share of (F, T) powers that is new, and what the next frames need as ``before``.

    That is (F, 4): the echo that the sound so far may leave, and the last three frames' powers.
    The last overlaps the new one, so only those before it show how dry the room is.
    """
    echo, peak = np.empty_like(power), before[:, 0]
    for frame, now in enumerate(power.T):
        echo[:, frame], peak = peak, np.maximum(now, fade * peak)
    heard = np.hstack([before[:, 1:], power])
    recent, last = np.maximum(heard[:, :-3], heard[:, 1:-2]), heard[:, 2:-1]
    echo = np.maximum(np.clip(recent / TUNING.dry, TUNING.dry_echo * echo, echo), last)
    return np.maximum(1 - echo / power, 0), np.column_stack([peak, heard[:, -3:]])


class WeightedFrames(NamedTuple):
    """T frames' bins."""

    spectra: np.ndarray  #: (F, T, M) complex64 peak phasors
    audible: np.ndarray  #: (F, T) from 0 at the noise floor to 1 far above it
    rising: np.ndarray  #: (F, T) the share of the power that is new
    times: np.ndarray  #: (F, T) in seconds

    def part(self, rows: np.ndarray | slice, columns: np.ndarray | slice) -> "WeightedFrames":
        """The bins at an index into (F, T)."""
        return WeightedFrames(*(each[rows, columns] for each in self))

    def joined(self, later: "WeightedFrames") -> "WeightedFrames":
        """Its frames, and then others."""
        return WeightedFrames(*map(np.hstack, zip(self, later, strict=True)))

    def weights(self, stft: Stft) -> np.ndarray:
        """(F, T) from 0 to 1."""
        return self.audible * self.rising ** onset_power(stft)


class Onsets:
    """Weighs each block's frames. It looks back only, so that it can follow a live stream."""

    def __init__(self, stft: Stft, offset: float = 0.0) -> None:
        self.stft, self._framer, self._offset = stft, Framer(stft), offset
        self._recent = np.zeros((len(stft.frequencies), 0))
        self._floor, self._before = np.full(len(self._recent), np.inf), np.zeros(0)
        self._seconds = _paced(stft)

    def push(self, block: np.ndarray) -> WeightedFrames:
        """The frames that (M, n) more samples complete."""
        return self._weighed(self._framer.push(block.astype(np.float32, copy=False)))

    def finish(self) -> WeightedFrames:
        """The last frames."""
        return self._weighed(self._framer.finish())

    def _gaps(self, frames: Frames) -> np.ndarray:
        """(T,) whether the sound breaks off in a frame, as when a driver fills in zeros."""
        run = TUNING.dropout
        samples = frames.samples[..., : self.stft.size // run * run]
        gaps = ~samples[0].reshape(len(frames.starts), -1, run).any(axis=2)
        suspects = np.flatnonzero(gaps.any(axis=1) & ~gaps.all(axis=1))
        size = np.abs(samples[:, suspects]).max(axis=0)
        silent = ~size.reshape(len(size), gaps.shape[1], run).any(axis=2)
        # Sound that fades in or out reaches the microphones one by one.
        least = np.abs(samples[:, suspects]).min(axis=0)
        edges = np.diff((size > 0).astype(np.int8), axis=1) != 0
        sudden = (edges * np.maximum(least[:, 1:], least[:, :-1])).max(axis=1, initial=0)
        broken = np.zeros(len(gaps), bool)
        broken[suspects] = silent.any(axis=1) & (sudden > 0.002 * size.max(axis=1))
        return broken

    @staticmethod
    def _cut_off(frames: Frames, power: np.ndarray, last: float) -> np.ndarray:
        """(T,) whether a frame of that power holds only the cut at an end of the recording.

        ``last`` is the power of the frame before them.
        """
        inner = power[frames.whole][0] if frames.whole.any() else last
        return ~frames.whole & (power < TUNING.edge * inner)

    def _weighed(self, frames: Frames) -> WeightedFrames:
        from scipy.ndimage import uniform_filter1d

        stft = self.stft
        spectra = stft.spectra(frames.samples)
        power = energy(spectra).astype(float) + 1e-60
        centres = self._offset + (frames.starts + stft.size / 2) / stft.rate
        times = np.broadcast_to(centres, power.shape)
        if not power.size:
            return WeightedFrames(spectra, power.astype("f"), power.astype("f"), times)
        broken, silent = self._gaps(frames), power.max(axis=0) < 1e-59
        counted = power[:, ~broken & ~silent] if broken.any() else power
        recent = np.hstack([self._recent, counted if counted.size else power])
        self._recent = recent = recent[:, -max(power.shape[1], TUNING.floor_frames) :]
        quiet = np.partition(recent, recent.shape[1] // 8, axis=1)[:, recent.shape[1] // 8]
        risen = self._floor * TUNING.floor_rise ** (power.shape[1] * self._seconds)
        if recent.shape[1] < TUNING.floor_frames:
            risen[:] = np.inf
        floor = np.minimum(uniform_filter1d(quiet, 5, mode="nearest"), risen)
        self._floor = floor = np.maximum(floor, 1e-9 * power.max())
        before = self._before if self._before.size else np.tile(floor[:, None], 4)
        is_cut = self._cut_off(frames, power.sum(axis=0), before[:, -1].sum())
        rising, self._before = _rising(power, before, fading(stft))
        audible = power / (power + TUNING.audible * floor[:, None]) * ~(broken | is_cut)
        return WeightedFrames(spectra, audible.astype("f"), rising.astype("f"), times)


def reweighed(
    frames: WeightedFrames, whitening: np.ndarray, floor: np.ndarray, fade: float
) -> WeightedFrames:
    """The frames, weighed by their power once a steady sound is nulled by the (F, M, M) matrices.

    ``floor`` is the (F,) power that is then left of it. Sound dies by ``fade`` from frame to frame.
    """
    floor = floor[:, None]
    excess = (
        np.maximum(energy(frames.spectra @ whitening) - TUNING.noise * floor, 0.1 * floor) + 1e-37
    )
    rising = _rising(excess, np.tile(floor, 4), fade)[0]
    audible = excess / (excess + TUNING.audible_in_noise * floor) * (frames.audible > 0)
    return frames._replace(audible=audible.astype("f"), rising=rising.astype("f"))
