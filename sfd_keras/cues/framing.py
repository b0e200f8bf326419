"""The STFT that the networks see: a fixed number of bins, on scales that suit the recording.

A *take* is one recording. A *frame* is a stretch of samples under a Hann taper, and a *hop* is half
a frame. A *window* is not the taper, but a block of 128 frames at 176 frequencies, which is what
the networks see at once. For speech in air, a frame lasts 24 ms and the band ends at 7.4 kHz. The
band's highest frequency is called its *top*.

The band and the frames scale with the array, the medium, the sample rate and the sound's own
spectrum. So water, ultrasound and infrasound look to the networks as speech in air does. A brief
sound gets shorter frames.

The *crossing time* is the array's diameter over the speed of sound. An array is *spread* if that
time is a large part of a frame, so that one sound falls into different frames in different
channels. The thresholds and factors below are empirical.

In shapes, N counts samples, M microphones, F frequencies and T frames.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from sfd_keras.cues.ops import Ops, Tensor
from sfd_keras.cues.site import Site

#: The number of frequencies in a window.
BINS = 176
#: The number of frames in a window.
FRAMES = 128
#: The lowest frequency is this multiple of the frequencies' spacing.
FIRST_BIN = 3
#: The highest frequency is this multiple of the spacing.
_LAST_BIN = FIRST_BIN + BINS - 1

#: The usual top in Hz, which suits speech and makes a frame last 24 ms.
SPEECH_TOP = 7417.0
#: The least diameter of the array in wavelengths at the top. The usual top is raised to reach it.
_LEAST_WAVELENGTHS = 0.3
#: The upper limit on the top, as a share of the sample rate. This limit and the next override every
#: other rule for the top, and a stated band too.
_HIGHEST_TOP_SHARE = 0.47
#: The lower limit on the top, as a share of the sample rate. It bounds a frame at 2¹⁵ samples, and
#: so bounds the memory.
_LOWEST_TOP_SHARE = _LAST_BIN / 2**15
#: The share of the sound's power that lies below its *low end*, and also above its *high end*.
_END_SHARE = 0.1
#: The top is at least this many times the sound's low end.
_ABOVE_LOW_END = 2.0
#: The top is at most this many times the sound's high end.
_ABOVE_HIGH_END = 8.0
#: A spectrum's *floor* is the quantile of its powers at 1 over this: the lower quartile.
_FLOOR_PART = 4
#: The *prominent* sound is the power in excess of this multiple of the floor.
_OVER_FLOOR = 2.0
#: The share of the prominent sound that the band contains, unless a limit on the top prevents it.
_PROMINENT_SHARE = 0.95
#: The least ratio of the top to the frequency below which that share lies.
_ABOVE_PROMINENT = 1.3
#: The corner frequency, as a share of the top, below which sound is down-weighted as rumble.
RUMBLE_SHARE = 0.125

#: The largest factor by which frames are shortened for a brief sound, such as an impulse response.
_MOST_SHORTENING = 6
#: Frames are shortened to this share of the time that the sound lasts, as far as the limits allow.
_FRAME_SHARE = 1 / 6
#: The lower limit on a shortened frame, in crossing times.
_LEAST_CROSSINGS = 4.0
#: The approximate limit on the number of windows that shortening the frames may lead to.
_MOST_SHORT_WINDOWS = 12
#: The threshold on the crossing time, as a share of a frame, above which an array is spread.
_SPREAD_SHARE = 0.27
#: The margin that is read on either side of a spread array's windows, in crossing times.
_MARGIN_CROSSINGS = 2.1
#: The limit on the crossing time in samples, which is 1.9 km of air at 48 kHz.
LONGEST_CROSSING = 2.0**18
#: The limit on a sample's magnitude after the gain. The gain is set by the differences between
#: samples, so it would be unbounded for a constant signal.
_HEADROOM = 1e6

#: A first pass, the *survey*, cuts the take into *pieces* as long as a frame for speech. Each piece
#: has this many *ticks*, in which the energy is measured.
_TICKS_IN_PIECE = 12
#: The survey reads this many pieces at a time.
_PIECES_IN_BLOCK = 64
#: The survey's sums start from this, to avoid dividing by zero in silence.
_SURVEY_FLOOR = 1e-60


class Take(NamedTuple):
    """A recording that can be read in any order."""

    #: ``read(start, count)`` gives (count, M) samples in float32. Before the recording's start its
    #: first sample is repeated, and after its end its last.
    read: Callable[[Tensor, Tensor], Tensor]
    length: Tensor  #: The number of samples in each channel.
    rate: Tensor  #: The sample rate in Hz, in float64.

    @staticmethod
    def of(ops: Ops, samples: Tensor, rate: Tensor) -> "Take":
        """Return the take of samples that are in memory.

        Args:
            ops: The array operations, NumPy's or TensorFlow's.
            samples: The pressures in Pa, (N, M).
            rate: The sample rate in Hz.
        """
        length = ops.size(samples)

        def read(start: Tensor, count: Tensor) -> Tensor:
            rows = ops.clip(start + ops.arange(count), 0, length - 1)
            return ops.single(ops.take(samples, rows, 0))

        return Take(read, length, ops.double(rate))


def fourier_kernel(ops: Ops, cycles: Tensor, hop: Tensor) -> Tensor:
    """Return the matrix that gives the spectrum of a frame under a Hann taper.

    A DC offset gives zero. The taper has unit energy, so white noise of variance σ² gives bins of
    mean power σ².

    Args:
        ops: The array operations, NumPy's or TensorFlow's.
        cycles: The frequencies in cycles a sample, (F,) in float64.
        hop: Half the frame's length, in samples.

    Returns:
        The matrix, (2F, 2·hop) in float64. Its first F rows give the real parts, and the others
        give the imaginary parts.
    """
    time = ops.double(ops.arange(2 * hop)) + 0.5
    hann = ops.sin(math.pi * time / ops.double(2 * hop)) ** 2
    phase = -2 * math.pi * cycles[:, None] * time
    waves = ops.concatenate([ops.cos(phase), ops.sin(phase)], 0)

    # Each sinusoid loses its mean under the taper, so that an offset leaks into no frequency.
    means = ops.total(waves * hann) / ops.sum(hann)
    return (waves - means) * hann / ops.sqrt(ops.sum(hann * hann))


def short_time_spectra(ops: Ops, samples: Tensor, kernel: Tensor) -> Tensor:
    """Return the spectra of frames that overlap by half, complex (F, T, M).

    Unlike an FFT, a matrix product allows any frequencies at any sample rate.

    Args:
        ops: The array operations, NumPy's or TensorFlow's.
        samples: The signals, (N, M) in float32. T is one less than their number of whole hops.
        kernel: The matrix from ``fourier_kernel``, (2F, 2·hop).
    """
    hop = ops.size(kernel, 1) // 2
    channels = ops.size(samples, 1)
    hops = ops.size(samples) // hop

    # Lay the hops side by side, with a column for each channel of each hop.
    by_hop = ops.reshape(samples[: hops * hop], (hops, hop, channels))
    columns = ops.reshape(ops.transpose(by_hop, (1, 0, 2)), (hop, hops * channels))

    # A frame is one hop and the next.
    frames = ops.concatenate([columns[:, :-channels], columns[:, channels:]], 0)
    parts = ops.reshape(ops.single(kernel) @ frames, (2, -1, hops - 1, channels))
    return ops.complex(real=parts[0], imaginary=parts[1])


@dataclass(frozen=True, eq=False)
class Framing:
    """The way in which one take is cut into windows of frames."""

    ops: Ops  #: The array operations, NumPy's or TensorFlow's.
    take: Take  #: The recording that is cut.
    frequencies: Tensor  #: The evenly spaced frequencies in Hz, (BINS,).
    hop: Tensor  #: The number of samples from one frame to the next, which is half a frame.
    #: The number of frames that are read on either side of a window. It is 0 unless the array is
    #: spread.
    margin: Tensor
    gain: Tensor  #: The factor on the samples that brings them to a level near 1.
    kernel: Tensor  #: The ``fourier_kernel`` in float32, scaled so that the bins are peak phasors.

    @property
    def windows(self) -> Tensor:
        """The number of windows that cover the take."""
        return (self.take.length + self.hop) // (FRAMES * self.hop) + 1

    @property
    def hop_seconds(self) -> Tensor:
        """The time from one frame to the next, in seconds."""
        return self.ops.double(self.hop) / self.take.rate

    @property
    def is_spread(self) -> Tensor:
        """Whether the array is so wide that a sound falls into different frames across channels."""
        return self.margin > 0

    def samples(self, window: Tensor) -> Tensor:
        """Return a window's samples with its margins, times the gain, (N, M) in float32.

        Args:
            window: The window's index. The first frame of window 0 is centred on the take's first
                sample.
        """
        first_hop = window * FRAMES - self.margin - 1
        hops = FRAMES + 2 * self.margin + 1
        return self.take.read(first_hop * self.hop, hops * self.hop) * self.ops.single(self.gain)

    def spectra(self, samples: Tensor) -> Tensor:
        """Return the spectra of the frames in some samples, complex (BINS, T, M).

        Args:
            samples: The signals, (N, M) in float32. The samples of a window give ``FRAMES`` frames,
                plus the frames of its two margins.
        """
        return short_time_spectra(self.ops, samples, self.kernel)


def is_within(frequencies: Tensor, band: tuple[float, float]) -> Tensor:
    """Return whether each frequency, (F,), lies in a band or within one spacing of it.

    Args:
        frequencies: The bins' evenly spaced frequencies in Hz, (F,).
        band: The lowest and the highest frequency in Hz.
    """
    low, high = band
    spacing = frequencies[1] - frequencies[0]
    return (frequencies > low - spacing) & (frequencies < high + spacing)


def can_frame(take: Take, site: Site) -> Tensor:
    """Return whether sound crosses the array in few enough samples, which bounds the memory.

    Args:
        take: The recording, of which only the sample rate counts.
        site: The array, with its speed of sound.
    """
    return site.crossing * take.rate < LONGEST_CROSSING


class _Survey(NamedTuple):
    """Sums over a take's first differences, x[n] - x[n - 1]."""

    spectrum: Tensor  #: Their power at each frequency of a piece's FFT, from 0 to half the rate.
    energy: Tensor  #: Their energy, averaged over the channels.
    squared_energy: Tensor  #: The sum of the squares of each tick's energy.
    peak: Tensor  #: The largest magnitude of a sample itself.


def _survey(ops: Ops, take: Take, tick: Tensor) -> _Survey:
    """Return the sums over the whole take, with ticks of ``tick`` samples."""
    piece = _TICKS_IN_PIECE * tick
    block = _PIECES_IN_BLOCK * piece

    def add_block(sums: _Survey, index: Tensor) -> _Survey:
        # Differences have no offset and little rumble, so the pieces need no taper.
        samples = ops.double(take.read(index * block - 1, block + 1))
        differences = ops.matrix_transpose(samples[1:] - samples[:-1])
        spectra = ops.rfft(ops.reshape(differences, (-1, piece)))
        mean_squares = ops.mean(differences * differences, axis=0)
        tick_energies = ops.total(ops.reshape(mean_squares, (-1, tick)))
        return _Survey(
            spectrum=sums.spectrum + ops.sum(ops.power(spectra), axis=0),
            energy=sums.energy + ops.sum(tick_energies),
            squared_energy=sums.squared_energy + ops.sum(tick_energies * tick_energies),
            peak=ops.maximum(sums.peak, ops.max(ops.abs(samples))),
        )

    floor = ops.double(_SURVEY_FLOOR)
    empty = _Survey(
        spectrum=ops.zeros([piece // 2 + 1], "float64") + floor,
        energy=floor,
        squared_energy=floor * floor,
        peak=floor,
    )
    blocks = take.length // block + 1
    return ops.fold(add_block, empty, blocks)


def _top_for_sound(ops: Ops, spectrum: Tensor, rate: Tensor, usual_top: Tensor) -> Tensor:
    """Return the band's top in Hz: the usual one, unless the sound lies far from it.

    Args:
        ops: The array operations, NumPy's or TensorFlow's.
        spectrum: The survey's spectrum.
        rate: The sample rate in Hz.
        usual_top: The top in Hz that the array would have for speech.
    """
    count = ops.size(spectrum)
    spacing = rate / ops.double(2 * (count - 1))
    frequencies = spacing * ops.double(ops.arange(count))

    # Undo the high-pass emphasis of the first differences, except below the rumble's corner.
    emphasis = ops.sin(math.pi * frequencies / rate) ** 2
    emphasis_at_rumble = ops.sin(math.pi * RUMBLE_SHARE * usual_top / rate) ** 2
    power = spectrum / (emphasis + emphasis_at_rumble)

    def quantile_frequency(power: Tensor, share: float) -> Tensor:
        """Return the frequency in Hz below which a share of some power lies."""
        cumulative = ops.cumsum(power, 0)
        is_below = cumulative < share * cumulative[-1]
        return spacing * (ops.sum(ops.double(is_below)) + 1)

    # The band reaches past whatever stands out of a flat noise floor.
    faintest = ops.largest(-power, count // _FLOOR_PART + 1)
    floor = ops.take(power, faintest[-1], 0)
    prominent = ops.maximum(power - _OVER_FLOOR * floor, 0.0)
    top = ops.maximum(usual_top, _ABOVE_PROMINENT * quantile_frequency(prominent, _PROMINENT_SHARE))

    # The top lies neither below the sound's spectrum nor far above it.
    lowest_top = _ABOVE_LOW_END * quantile_frequency(power, _END_SHARE)
    highest_top = _ABOVE_HIGH_END * quantile_frequency(power, 1 - _END_SHARE)
    return ops.clip(top, lowest_top, highest_top)


def _frame_seconds(
    take: Take, site: Site, survey: _Survey, tick: Tensor, longest_frame: Tensor
) -> Tensor:
    """Return how long a frame lasts, in seconds.

    A brief sound gets shorter frames, which separate its direct sound from its echoes.

    Args:
        take: The recording.
        site: The array, with its speed of sound.
        survey: The sums over the take.
        tick: The length of the survey's ticks, in samples.
        longest_frame: The length in seconds that matches the frequencies' spacing, 1 / spacing.
    """
    ops = site.ops

    # If some ticks are equally loud and the rest are silent, this ratio counts the loud ones.
    sounding_ticks = survey.energy**2 / survey.squared_energy
    sounding_seconds = sounding_ticks * ops.double(tick) / take.rate

    # Frames must not be too short for the array's width, nor for the take's length. A window
    # spans ``FRAMES`` hops, and a frame lasts 2 hops.
    take_seconds = ops.double(take.length) / take.rate
    frame = ops.maximum(_FRAME_SHARE * sounding_seconds, _LEAST_CROSSINGS * site.crossing)
    frame = ops.maximum(frame, 2 * take_seconds / (_MOST_SHORT_WINDOWS * FRAMES))
    return ops.clip(frame, longest_frame / _MOST_SHORTENING, longest_frame)


def choose_framing(take: Take, site: Site, band: tuple[float, float] | None = None) -> Framing:
    """Return the band and the frames that suit a take. The take is read once.

    Args:
        take: The recording.
        site: The array, with its speed of sound.
        band: The lowest and the highest frequency in Hz. If it is given, the bins that lie one
            spacing or more outside it are zero. Otherwise the band follows the sound.
    """
    ops = site.ops

    # Survey the take in pieces as long as the frames that this array would have for speech.
    highest_top = _HIGHEST_TOP_SHARE * take.rate
    lowest_top = _LOWEST_TOP_SHARE * take.rate
    usual_top = ops.maximum(_LEAST_WAVELENGTHS / site.crossing, SPEECH_TOP)
    usual_top = ops.clip(usual_top, lowest_top, highest_top)
    tick = ops.nearest_int(take.rate * _LAST_BIN / usual_top / _TICKS_IN_PIECE)
    survey = _survey(ops, take, tick)

    # The band's top sets the frequencies' spacing, and that sets how long a frame may be.
    if band is None:
        top = _top_for_sound(ops, survey.spectrum, take.rate, usual_top)
    else:
        _, top = band
    spacing = ops.clip(ops.double(top), lowest_top, highest_top) / _LAST_BIN
    frequencies = spacing * ops.double(FIRST_BIN + ops.arange(BINS))
    frame_seconds = _frame_seconds(take, site, survey, tick, 1 / spacing)
    hop = ops.nearest_int(frame_seconds * take.rate / 2)

    # Only a spread array has margins, so that its channels can be shifted against each other.
    is_spread = site.crossing > _SPREAD_SHARE * frame_seconds
    margin_if_spread = ops.ceil(_MARGIN_CROSSINGS * site.crossing * take.rate / ops.double(hop))
    margin = ops.nearest_int(margin_if_spread * ops.double(is_spread))

    # The scale makes the bins' squared peak phasors add up to twice the mean square. White noise
    # of variance σ² gives σ² in each of rate / (2 · spacing) bins, which must add up to 2σ².
    kernel = fourier_kernel(ops, frequencies / take.rate, hop) * ops.sqrt(4 * spacing / take.rate)
    if band is not None:
        is_in_band = ops.double(is_within(frequencies, band))
        kernel = kernel * ops.concatenate([is_in_band, is_in_band], 0)[:, None]

    # The gain brings the differences to an RMS of 1, as far as the headroom allows, so that any
    # level fits into float32.
    gain = ops.sqrt(ops.double(take.length) / survey.energy)
    gain = ops.minimum(gain, _HEADROOM / survey.peak)
    return Framing(ops, take, frequencies, hop, margin, gain, ops.single(kernel))
