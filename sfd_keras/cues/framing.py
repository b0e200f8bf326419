"""The frames in which the networks see a take: always so many bins, at a pace that suits it.

The frames scale with the array, the medium, the sample rate and the sound. So water, ultrasound and
infrasound look to the networks as speech in air does.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from sfd_keras.cues.ops import Ops, Tensor
from sfd_keras.cues.site import Site

#: The networks see a take in windows of so many frequencies and so many frames.
BINS, FRAMES = 176, 128
#: The frequencies are these multiples of the bins' spacing, from the first on.
FIRST_BIN = 3
_LAST_BIN = FIRST_BIN + BINS - 1
#: The highest frequency for speech in Hz, which makes a frame last 24 ms.
SPEECH_TOP = 7417.0
#: The highest frequency is at most this share of the sample rate.
_HIGHEST_SHARE = 0.47
#: It is also at least this share, which bounds the samples in a frame and so the memory.
_LOWEST_SHARE = _LAST_BIN / 2**15
#: At the highest frequency, the array is at least so many wavelengths wide.
_LEAST_WAVELENGTHS = 0.3
#: This share of the sound lies beyond either of its ends.
_END_SHARE = 0.1
#: The band reaches at least so many times the sound's low end,
_ABOVE_LOW_END = 2.0
#: and at most so many times its high end.
_ABOVE_HIGH_END = 8.0
#: It also reaches so many times the frequency below which lies this share of the sound
_ABOVE_MOST, _MOST_SHARE = 1.3, 0.95
#: that is so many times over the floor. The floor lies over the faintest one in so many bins.
_OVER_FLOOR, _FLOOR_PART = 2.0, 4
#: Sound below this share of the usual band may be rumble, and has less say in choosing the band.
RUMBLE_SHARE = 0.125
#: A brief sound, such as an impulse response, gets frames that are up to so many times shorter.
_MOST_SHORTENING = 6
#: A frame lasts at most this share of the time that the sound lasts,
_FRAME_SHARE = 1 / 6
#: and at least so many times as long as sound takes to cross the array.
_LEAST_CROSSINGS = 4.0
#: Short frames make at most so many windows of a take.
_MOST_SHORT_WINDOWS = 12
#: An array is spread if sound takes more than this share of a frame to cross it.
_SPREAD_SHARE = 0.27
#: A spread array's windows are read with so many crossings more on either side.
_MARGIN_CROSSINGS = 2.1
#: Sound may take up to so many samples to cross the array, which is 1.9 km of air at 48 kHz.
LONGEST_CROSSING = 2.0**18
#: No sample is scaled to more than this, not even those of a constant, which has no steps.
_HEADROOM = 1e6
#: A take is surveyed in pieces of a usual frame, each of so many ticks, and so many at a time.
_TICKS, _PIECES = 12, 64


class Take(NamedTuple):
    """A recording that can be read in any order."""

    #: Gives (count, M) float32 samples from a start on. Beyond either end the last one is held.
    read: Callable[[Tensor, Tensor], Tensor]
    length: Tensor  #: The number of samples.
    rate: Tensor  #: In Hz, in float64.

    @staticmethod
    def of(ops: Ops, samples: Tensor, rate: Tensor) -> "Take":
        """Return the take of (N, M) samples that are in memory."""
        length = ops.size(samples)

        def read(start: Tensor, count: Tensor) -> Tensor:
            rows = ops.clip(start + ops.arange(count), 0, length - 1)
            return ops.single(ops.take(samples, rows, 0))

        return Take(read, length, ops.double(rate))


def fourier_kernel(ops: Ops, cycles: Tensor, hop: Tensor) -> Tensor:
    """Return the matrix, (2F, 2·hop) in float64, that gives a Hann frame's spectrum.

    Its first F rows give the real parts at (F,) frequencies in cycles a sample, and the others give
    the imaginary parts. A constant gives nothing. A frame's energy is kept, as a density.
    """
    time = ops.double(ops.arange(2 * hop)) + 0.5
    window = ops.sin(math.pi * time / ops.double(2 * hop)) ** 2
    phase = -2 * math.pi * cycles[:, None] * time
    waves = ops.concatenate([ops.cos(phase), ops.sin(phase)], 0)
    offsets = ops.total(waves * window) / ops.sum(window)
    return (waves - offsets) * window / ops.sqrt(ops.sum(window * window))


def short_time_spectra(ops: Ops, samples: Tensor, kernel: Tensor) -> Tensor:
    """Return complex (F, T, M) spectra of the half-overlapping frames of (N, M) samples.

    A product with a ``fourier_kernel`` takes any frequencies at any sample rate, as no FFT does.
    """
    hop = ops.size(kernel, 1) // 2
    channels = ops.size(samples, 1)
    hops = ops.size(samples) // hop

    # Lay the hops side by side. A frame is one of them and the next.
    pieces = ops.reshape(samples[: hops * hop], (hops, hop, channels))
    pieces = ops.reshape(ops.transpose(pieces, (1, 0, 2)), (hop, hops * channels))
    frames = ops.concatenate([pieces[:, :-channels], pieces[:, channels:]], 0)
    parts = ops.reshape(ops.single(kernel) @ frames, (2, -1, hops - 1, channels))
    return ops.complex(parts[0], parts[1])


@dataclass(frozen=True, eq=False)
class Framing:
    """How one take is cut into windows of frames."""

    ops: Ops
    take: Take
    frequencies: Tensor  #: (BINS,) in Hz.
    hop: Tensor  #: The samples from one frame to the next, which is half a frame.
    margin: Tensor  #: The frames that are read on either side of a window. 0 unless it is spread.
    gain: Tensor  #: The factor on the samples that brings them to a level near 1.
    kernel: Tensor  #: The ``fourier_kernel``, scaled so that the bins hold peak phasors.

    @property
    def windows(self) -> Tensor:
        """How many windows cover the take."""
        return (self.take.length + self.hop) // (FRAMES * self.hop) + 1

    @property
    def hop_seconds(self) -> Tensor:
        """The time from one frame to the next."""
        return self.ops.double(self.hop) / self.take.rate

    @property
    def is_spread(self) -> Tensor:
        """Whether the array is so wide that a sound falls into other frames in each channel."""
        return self.margin > 0

    def samples(self, window: Tensor) -> Tensor:
        """Return a window's (N, M) samples with its margins, times the gain.

        The take's first frame is centred on its first sample.
        """
        first_hop = window * FRAMES - self.margin - 1
        hops = FRAMES + 2 * self.margin + 1
        return self.take.read(first_hop * self.hop, hops * self.hop) * self.ops.single(self.gain)

    def spectra(self, samples: Tensor) -> Tensor:
        """Return the complex (BINS, T, M) spectra of a window's samples."""
        return short_time_spectra(self.ops, samples, self.kernel)


def is_within(frequencies: Tensor, band: tuple[float, float]) -> Tensor:
    """Return whether each of (F,) evenly spaced bins reaches into a band, all in Hz."""
    spacing = frequencies[1] - frequencies[0]
    return (frequencies > band[0] - spacing) & (frequencies < band[1] + spacing)


def can_frame(take: Take, site: Site) -> Tensor:
    """Return whether sound crosses the array in few enough samples, which bounds the memory."""
    return site.crossing * take.rate < LONGEST_CROSSING


class _Survey(NamedTuple):
    """Sums over a take's steps from one sample to the next."""

    spectrum: Tensor  #: Their power in each bin of a piece's FFT.
    energy: Tensor  #: Their energy.
    squared_energy: Tensor  #: The sum of the squares of each tick's energy.
    peak: Tensor  #: The largest magnitude of a sample itself.


def _survey(ops: Ops, take: Take, tick: Tensor) -> _Survey:
    """Return the sums over the whole take, with ticks of so many samples."""
    piece = _TICKS * tick
    block = _PIECES * piece

    def add_block(sums: _Survey, index: Tensor) -> _Survey:
        # Steps have no offset and little rumble, so the pieces need no window.
        samples = ops.double(take.read(index * block - 1, block + 1))
        steps = ops.flipped(samples[1:] - samples[:-1])
        spectra = ops.rfft(ops.reshape(steps, (-1, piece)))
        ticks = ops.total(ops.reshape(ops.mean(steps * steps, axis=0), (-1, tick)))
        return _Survey(
            sums.spectrum + ops.sum(ops.power(spectra), axis=0),
            sums.energy + ops.sum(ticks),
            sums.squared_energy + ops.sum(ticks * ticks),
            ops.maximum(sums.peak, ops.max(ops.abs(samples))),
        )

    tiny = ops.double(1e-60)
    empty = _Survey(ops.zeros([piece // 2 + 1], "float64") + tiny, tiny, tiny * tiny, tiny)
    return ops.fold(add_block, empty, take.length // block + 1)


def _top_for_sound(ops: Ops, spectrum: Tensor, rate: Tensor, usual_top: Tensor) -> Tensor:
    """Return the highest frequency in Hz: the usual one, unless the sound lies far from it."""
    count = ops.size(spectrum)
    spacing = rate / ops.double(2 * (count - 1))
    hertz = spacing * ops.double(ops.arange(count))

    # Undo the emphasis that taking steps has given, but not for the rumble.
    emphasis = ops.sin(math.pi * hertz / rate) ** 2
    rumble = ops.sin(math.pi * RUMBLE_SHARE * usual_top / rate) ** 2
    power = spectrum / (emphasis + rumble)

    def quantile(values: Tensor, share: float) -> Tensor:
        below = ops.cumsum(values, 0)
        return spacing * (ops.sum(ops.double(below < share * below[-1])) + 1)

    # The band reaches past whatever stands out of a white noise.
    floor = ops.take(power, ops.largest(-power, count // _FLOOR_PART + 1)[-1], 0)
    standing_out = ops.maximum(power - _OVER_FLOOR * floor, 0.0)
    top = ops.maximum(usual_top, _ABOVE_MOST * quantile(standing_out, _MOST_SHARE))
    lowest = _ABOVE_LOW_END * quantile(power, _END_SHARE)
    return ops.clip(top, lowest, _ABOVE_HIGH_END * quantile(power, 1 - _END_SHARE))


def choose_framing(take: Take, site: Site, band: tuple[float, float] | None = None) -> Framing:
    """Return the framing for a take at a site. A ``band`` in Hz is all that is then heard."""
    ops = site.ops
    highest = _HIGHEST_SHARE * take.rate
    lowest = _LOWEST_SHARE * take.rate
    usual_top = ops.maximum(_LEAST_WAVELENGTHS / site.crossing, SPEECH_TOP)
    usual_top = ops.clip(usual_top, lowest, highest)
    tick = ops.whole(take.rate * _LAST_BIN / usual_top / _TICKS)
    survey = _survey(ops, take, tick)

    # The band follows the sound, and a frame is as long as the bins' spacing asks.
    top = _top_for_sound(ops, survey.spectrum, take.rate, usual_top) if band is None else band[1]
    spacing = ops.clip(ops.double(top), lowest, highest) / _LAST_BIN
    frequencies = spacing * ops.double(FIRST_BIN + ops.arange(BINS))
    longest = 1 / spacing

    # A brief sound gets shorter frames, which part its direct sound from its echoes.
    sounding = survey.energy**2 / survey.squared_energy * ops.double(tick) / take.rate
    seconds = ops.double(take.length) / take.rate
    wanted = ops.maximum(_FRAME_SHARE * sounding, _LEAST_CROSSINGS * site.crossing)
    wanted = ops.maximum(wanted, 2 * seconds / (_MOST_SHORT_WINDOWS * FRAMES))
    frame = ops.clip(wanted, longest / _MOST_SHORTENING, longest)
    hop = ops.whole(frame * take.rate / 2)

    margin = ops.ceil(_MARGIN_CROSSINGS * site.crossing * take.rate / ops.double(hop))
    margin = ops.whole(margin * ops.double(site.crossing > _SPREAD_SHARE * frame))

    # The scale makes the bins' squared peak phasors add up to twice the mean square.
    kernel = fourier_kernel(ops, frequencies / take.rate, hop) * ops.sqrt(4 * spacing / take.rate)
    if band is not None:
        is_heard = ops.double(is_within(frequencies, band))
        kernel = kernel * ops.concatenate([is_heard, is_heard], 0)[:, None]
    gain = ops.minimum(ops.sqrt(ops.double(take.length) / survey.energy), _HEADROOM / survey.peak)
    return Framing(ops, take, frequencies, hop, margin, gain, ops.single(kernel))
