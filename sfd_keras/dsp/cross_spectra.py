"""Spectra for steady sound, at one exact frequency or over a band.

Cross-spectra are Welch's (IEEE Trans. Audio Electroacoust. 15, 1967): the mean of X Xᴴ / 2 over
Hann frames that overlap by half.
"""

import math

import numpy as np

from sfd_keras.acoustics.units import SPEED_OF_SOUND, energy
from sfd_keras.common.errors import InputError
from sfd_keras.dsp.onsets import Band
from sfd_keras.dsp.stft import Framer, Frames, Stft, hann
from sfd_keras.io.raw import Responses, Spectra

#: A tone's blocks last this long, or this many periods if that is longer.
TONE_SECONDS, _TONE_PERIODS = 0.17, 16
_LEAST_PERIODS = 4
_LONGEST_BLOCK = 2**18
#: A tone whose mean phasor holds this share of its power is steady, and keeps its phase.
_STEADY = 0.995
#: A band's blocks last this many times as long as sound takes to cross the array, so that all
#: microphones hear nearly the same stretch of it.
_CROSSINGS = 16
_LEAST_BINS, _MOST_BINS, _CSM_BYTES = 4, 1024, 2**27
#: A frame that overhangs an end counts if it has this many times the usual energy.
_LOUD_EDGE = 2.0


def check_below_nyquist(frequency: float, rate: float, option: str) -> None:
    """Refuse a frequency that ``rate`` samples a second cannot hold."""
    # A band may end at the Nyquist frequency, which rounding can move a little.
    is_at_limit = math.isclose(frequency, rate / 2)
    if (is_at_limit and option == "--freq") or (frequency > rate / 2 and not is_at_limit):
        raise InputError(
            f"{frequency:g} Hz is not below the Nyquist frequency, {rate / 2:g} Hz; lower {option}"
        )


def _check_length(frames: int, rate: float, frequency: float) -> None:
    if min(frames, _LONGEST_BLOCK) * frequency < _LEAST_PERIODS * rate:
        raise InputError(
            f"{min(frames, _LONGEST_BLOCK) / rate:.3g} s hold under "
            f"{_LEAST_PERIODS} periods of {frequency:g} Hz; give a longer recording or --time, "
            "or a higher frequency"
        )


def steady_stft(
    wanted: float | Band, frames: int, rate: float, channels: int, aperture: float
) -> Stft:
    """For a tone or a band in Hz, so many samples and channels, and an array that wide in m."""
    if not isinstance(wanted, tuple):
        check_below_nyquist(wanted, rate, "--freq")
        _check_length(frames, rate, wanted)
        seconds = max(TONE_SECONDS, _TONE_PERIODS / wanted)
        return Stft(min(math.ceil(seconds * rate), frames, _LONGEST_BLOCK), rate, tone=wanted)
    (low, high), width = wanted, wanted[1] - wanted[0]
    check_below_nyquist(high, rate, "--band")
    _check_length(frames, rate, high)
    seconds = max(_CROSSINGS * aperture / SPEED_OF_SOUND, _LEAST_BINS / width, 0.02)
    most = min(_MOST_BINS, _CSM_BYTES // (16 * channels**2))
    longest = max(min(most / width * rate, frames, _LONGEST_BLOCK), 4)
    size = 2 ** max(min(math.ceil(math.log2(seconds * rate)), int(math.log2(longest))), 2)
    rows = range(max(math.ceil(low / rate * size), 1), math.ceil(high / rate * size))
    if not rows:
        raise InputError(
            f"the band {low:g}:{high:g} Hz holds none of the bins, which are "
            f"{rate / size:.3g} Hz apart; widen --band, or use --freq"
        )
    return Stft(size, rate, rows)


class Welch:
    """Gathers the cross-spectra of so many channels, from ``start`` samples into a recording."""

    def __init__(self, stft: Stft, channels: int, start: int) -> None:
        self._stft, self._framer, self._start = stft, Framer(stft), start
        self._csm = np.zeros((len(stft.frequencies), channels, channels), complex)
        self._sum, self._squares = np.zeros(channels, complex), np.zeros(channels)
        self._count = self._samples = 0
        self._edges: list[Frames] = []

    def _add(self, starts: np.ndarray, samples: np.ndarray) -> None:
        spectra = self._stft.spectra(samples).astype(complex)
        self._csm += spectra.mT @ spectra.conj()
        self._count += len(starts)
        if self._stft.tone:
            cycles = self._stft.tone / self._stft.rate * (self._start + starts)
            self._sum += np.exp(-2j * np.pi * cycles) @ spectra[0]

    def _take(self, frames: Frames) -> None:
        if (inner := np.flatnonzero(frames.whole)).size:
            rows = slice(inner[0], inner[-1] + 1)
            self._add(frames.starts[rows], frames.samples[:, rows])
        for edge in np.flatnonzero(~frames.whole)[:, None]:
            self._edges.append(Frames(frames.starts[edge], frames.samples[:, edge], edge))

    def push(self, block: np.ndarray) -> None:
        """Take in (M, n) samples."""
        self._squares, self._samples = self._squares + energy(block), self._samples + block.shape[1]
        self._take(self._framer.push(block))

    def finish(self) -> Spectra:
        """A steady tone gives one snapshot, with its phase at the start. Anything else gives
        cross-spectra.

        The window all but hides the ends. A steady sound loses nothing by that, and its cut would
        only leak into other frequencies; so a frame that overhangs counts only if it stands out.
        """
        self._take(self._framer.finish())
        stft, window = self._stft, hann(self._stft.size)
        usual = _LOUD_EDGE * energy(window) * self._squares / self._samples
        for starts, samples, _ in self._edges:
            at = starts + np.arange(stft.size)
            samples = samples * ((at >= 0) & (at < self._samples))
            if np.median(energy(samples[:, 0] * window) - usual) > 0:
                self._add(starts, samples)
        mean, power = self._sum / self._count, self._csm[0].diagonal().real / self._count
        if stft.tone and np.median(np.abs(mean) ** 2 - _STEADY * power) >= 0:
            return Spectra(mean[None, None], stft.frequencies, False, snapshots=self._count)
        return Spectra(self._csm / (2 * self._count), stft.frequencies, True, snapshots=self._count)


def transfer(responses: Responses, wanted: float | Band) -> Spectra:
    """The responses' Fourier transform, without a window, at a frequency or over a band."""
    length = responses.values.shape[1]
    if isinstance(wanted, tuple):
        check_below_nyquist(wanted[1], responses.rate, "--band")
        frequencies = np.linspace(*wanted, 129)[1::2]
    else:
        check_below_nyquist(wanted, responses.rate, "--freq")
        frequencies = np.array([wanted])
    turns = -2j * np.pi * frequencies / responses.rate
    values = [
        responses.values @ np.exp(turn * np.arange(length)) * np.exp(turn * responses.delays)
        for turn in turns
    ]
    return Spectra(np.array(values)[:, None], frequencies)
