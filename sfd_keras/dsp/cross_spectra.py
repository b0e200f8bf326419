"""Spectra for steady sound, at one exact frequency or over a band.

Cross-spectra are Welch's (IEEE Trans. Audio Electroacoust. 15, 1967): the mean of X Xᴴ / 2 over
Hann frames that overlap by half. X is a frame's peak amplitudes, so the 2 gives mean squares.

In shapes, M counts channels, F frequencies, T frames, and n the samples of one block.
"""

import math
from typing import NamedTuple

import numpy as np

from sfd_keras.acoustics.units import SPEED_OF_SOUND, energy
from sfd_keras.common.errors import InputError
from sfd_keras.dsp.onsets import Band
from sfd_keras.dsp.stft import Framer, Frames, Stft, hann
from sfd_keras.io.raw import Responses, Spectra

#: A tone's frames last this many seconds, unless the recording or the largest frame is shorter. The
#: Hann window's main lobe then reaches 2 / 0.17 s, or about 12 Hz, to each side of the tone.
TONE_SECONDS = 0.17
#: A low tone's frames last this many of its periods, if that is longer.
_TONE_PERIODS = 16
#: The longest possible frame must cover this many periods of a tone, or of a band's upper end. A
#: band's lower end is not checked.
_MIN_PERIODS = 4
#: No frame has more samples than this.
_MAX_FRAME_SIZE = 2**18
#: A band's frame has at least this many samples.
_MIN_FRAME_SIZE = 4
#: The share of a tone's power that its mean phasor must have for the tone to count as steady. A
#: steady tone is returned as one phasor, with its phase.
_STEADY_SHARE = 0.995
#: A band's frames should last this many times as long as sound takes to cross the array, so that a
#: frame covers nearly the same stretch of sound at all microphones. This aim and the next two give
#: way to the recording's length, and to the limits on a frame's size, on bins and on bytes.
_CROSSINGS = 16
#: A band's frames should also last at least this many seconds.
_MIN_BAND_FRAME_S = 0.02
#: A band's frames should also be long enough to give the band at least this many bins.
_MIN_BINS = 4
#: A band's frames are short enough to give it at most this many bins.
_MAX_BINS = 1024
#: A band's cross-spectra take at most this many bytes.
_MAX_CSM_BYTES = 2**27
#: The size of a complex128.
_BYTES_PER_VALUE = 16
#: A frame that overhangs an end of the recording is used only if it has this many times the energy
#: of an average frame, in the median channel.
_LOUD_EDGE = 2.0
#: Impulse responses are transformed at this many frequencies of a band.
_TRANSFER_FREQUENCIES = 64


def check_below_nyquist(frequency: float, rate: float, option: str) -> None:
    """Refuse a frequency that is too high for the sample rate.

    Args:
        frequency: A tone, or a band's upper end, in Hz.
        rate: The sample rate in Hz.
        option: The option that gave the frequency, "--freq" or "--band".

    Raises:
        InputError: If the frequency is too high.
    """
    # A band may end at the Nyquist frequency, which rounding can move a little. A tone may not.
    is_at_limit = math.isclose(frequency, rate / 2)
    is_tone_at_limit = is_at_limit and option == "--freq"
    is_beyond_limit = frequency > rate / 2 and not is_at_limit
    if is_tone_at_limit or is_beyond_limit:
        raise InputError(
            f"{frequency:g} Hz is not below the Nyquist frequency, {rate / 2:g} Hz; lower {option}"
        )


def _check_length(sample_count: int, rate: float, frequency: float) -> None:
    """Refuse a frequency in Hz if even the longest frame covers too few of its periods."""
    longest_frame = min(sample_count, _MAX_FRAME_SIZE)
    if longest_frame * frequency < _MIN_PERIODS * rate:
        raise InputError(
            f"{longest_frame / rate:.3g} s hold under "
            f"{_MIN_PERIODS} periods of {frequency:g} Hz; give a longer recording or --time, "
            "or a higher frequency"
        )


def _tone_stft(tone: float, sample_count: int, rate: float) -> Stft:
    """Return the transform at one exact frequency in Hz."""
    check_below_nyquist(tone, rate, "--freq")
    _check_length(sample_count, rate, tone)
    frame_s = max(TONE_SECONDS, _TONE_PERIODS / tone)
    size = min(math.ceil(frame_s * rate), sample_count, _MAX_FRAME_SIZE)
    return Stft(size, rate, tone=tone)


def _band_stft(band: Band, sample_count: int, rate: float, channels: int, aperture: float) -> Stft:
    """Return the transform whose bins fill a band in Hz."""
    low, high = band
    width = high - low
    check_below_nyquist(high, rate, "--band")
    _check_length(sample_count, rate, high)

    # The array and the band ask for long frames. Memory and the recording's length limit them.
    crossings_s = _CROSSINGS * aperture / SPEED_OF_SOUND
    wanted_s = max(crossings_s, _MIN_BINS / width, _MIN_BAND_FRAME_S)
    max_bins = min(_MAX_BINS, _MAX_CSM_BYTES // (_BYTES_PER_VALUE * channels**2))
    longest = max(min(max_bins / width * rate, sample_count, _MAX_FRAME_SIZE), _MIN_FRAME_SIZE)

    # The size is a power of two: the wanted one rounded up, or the limit rounded down.
    exponent = min(math.ceil(math.log2(wanted_s * rate)), int(math.log2(longest)))
    size = max(2**exponent, _MIN_FRAME_SIZE)

    first_row = max(math.ceil(low / rate * size), 1)
    rows = range(first_row, math.ceil(high / rate * size))
    if not rows:
        raise InputError(
            f"the band {low:g}:{high:g} Hz holds none of the bins, which are "
            f"{rate / size:.3g} Hz apart; widen --band, or use --freq"
        )
    return Stft(size, rate, rows)


def steady_stft(
    wanted: float | Band, sample_count: int, rate: float, channels: int, aperture: float
) -> Stft:
    """Return the transform that suits the cross-spectra of a steady tone or band.

    Args:
        wanted: The tone, or the band's two ends, in Hz.
        sample_count: The recording's length in samples.
        rate: The sample rate in Hz.
        channels: The number of channels.
        aperture: The array's width in m.

    Raises:
        InputError: If the recording cannot resolve what is wanted.
    """
    if isinstance(wanted, tuple):
        return _band_stft(wanted, sample_count, rate, channels, aperture)
    return _tone_stft(wanted, sample_count, rate)


class _EdgeFrame(NamedTuple):
    """One frame that overhangs an end of the recording."""

    start: np.ndarray  #: (1,) the index of its first sample
    samples: np.ndarray  #: (M, 1, size), not yet windowed


class Welch:
    """Gathers Welch's cross-spectra from blocks of samples.

    Args:
        stft: The transform, from ``steady_stft``.
        channels: The number of channels.
        start: How many samples into the recording the first block begins. A tone's phase is
            referred to the recording's start.
    """

    def __init__(self, stft: Stft, channels: int, start: int) -> None:
        self._stft = stft
        self._framer = Framer(stft)
        self._start = start
        self._csm_sum = np.zeros((len(stft.frequencies), channels, channels), complex)
        self._phasor_sum = np.zeros(channels, complex)
        self._energy = np.zeros(channels)
        self._frame_count = 0
        self._sample_count = 0
        self._edges: list[_EdgeFrame] = []

    def _add(self, starts: np.ndarray, samples: np.ndarray) -> None:
        """Add (M, T, size) frames, which begin at the (T,) samples ``starts``, to the sums."""
        # The spectra are (F, T, M), so the product sums X Xᴴ over the frames, giving (F, M, M).
        spectra = self._stft.spectra(samples).astype(complex)
        self._csm_sum += spectra.mT @ spectra.conj()
        self._frame_count += len(starts)

        # A steady tone's phasors are all the same once their phases are referred to the start.
        if self._stft.tone:
            cycles = self._stft.tone / self._stft.rate * (self._start + starts)
            self._phasor_sum += np.exp(-2j * np.pi * cycles) @ spectra[0]

    def _take(self, frames: Frames) -> None:
        """Add the whole frames to the sums, and put those that overhang aside for ``finish``."""
        whole_indices = np.flatnonzero(frames.is_whole)
        if whole_indices.size:
            whole = slice(whole_indices[0], whole_indices[-1] + 1)
            self._add(frames.starts[whole], frames.samples[:, whole])

        # Each index is a (1,) array, so that the frame that it picks keeps its axis of frames.
        for index in np.flatnonzero(~frames.is_whole)[:, None]:
            self._edges.append(_EdgeFrame(frames.starts[index], frames.samples[:, index]))

    def _add_loud_edges(self) -> None:
        """Add the frames that overhang an end, if they are louder than usual.

        The Hann window nearly hides the recording's ends from the whole frames. For a steady sound
        that loses nothing, and a frame with the cut in it would only add spectral leakage. So an
        overhanging frame counts only if it is loud, as with a transient at the very start.
        """
        # ``energy`` sums squares over the last axis. An average frame's energy is the window's
        # times the channel's mean square, so ``loud_energy`` is (M,).
        window = hann(self._stft.size)
        loud_energy = _LOUD_EDGE * energy(window) * self._energy / self._sample_count
        for edge in self._edges:
            indices = edge.start + np.arange(self._stft.size)
            is_inside = (indices >= 0) & (indices < self._sample_count)
            samples = edge.samples * is_inside
            if np.median(energy(samples[:, 0] * window) - loud_energy) > 0:
                self._add(edge.start, samples)

    def push(self, block: np.ndarray) -> None:
        """Take in the next samples.

        Args:
            block: (M, n) samples in Pa.
        """
        self._energy = self._energy + energy(block)
        self._sample_count = self._sample_count + block.shape[1]
        self._take(self._framer.push(block))

    def finish(self) -> Spectra:
        """Return the spectra of all that was pushed.

        Returns:
            For a steady tone, one (1, 1, M) snapshot in Pa, with its phase at the recording's
            start. For anything else, (F, M, M) cross-spectra in Pa².
        """
        self._take(self._framer.finish())
        self._add_loud_edges()
        stft = self._stft
        count = self._frame_count

        # A tone is steady if, in the median channel, its mean phasor has nearly all of its power.
        mean_phasor = self._phasor_sum / count
        power = self._csm_sum[0].diagonal().real / count
        if stft.tone and np.median(np.abs(mean_phasor) ** 2 - _STEADY_SHARE * power) >= 0:
            return Spectra(mean_phasor[None, None], stft.frequencies, is_csm=False, snapshots=count)
        return Spectra(self._csm_sum / (2 * count), stft.frequencies, is_csm=True, snapshots=count)


def transfer(responses: Responses, wanted: float | Band) -> Spectra:
    """Return the responses' Fourier transform, without a window, as (F, 1, M) snapshots.

    Args:
        responses: The impulse responses. Their stored delays are put in.
        wanted: A frequency, or a band's two ends, in Hz.
    """
    length = responses.values.shape[1]
    if isinstance(wanted, tuple):
        # The band is cut into equal parts, and each is taken at its middle.
        low, high = wanted
        check_below_nyquist(high, responses.rate, "--band")
        frequencies = np.linspace(low, high, 2 * _TRANSFER_FREQUENCIES + 1)[1::2]
    else:
        check_below_nyquist(wanted, responses.rate, "--freq")
        frequencies = np.array([wanted])

    exponents_per_sample = -2j * np.pi * frequencies / responses.rate
    values = []
    for exponent in exponents_per_sample:
        undelayed = responses.values @ np.exp(exponent * np.arange(length))
        values.append(undelayed * np.exp(exponent * responses.delays))
    return Spectra(np.array(values)[:, None], frequencies)
