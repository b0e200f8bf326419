"""The statistics of a whole recording, in one pass over its samples where that is possible.

What is analysed is chosen from the whole recording. So that the samples need not be read again, the
pass also gathers what the recording's *head*, its first few seconds, suggests will be wanted.
Anything else takes another pass when it is asked for.

A *gatherer* is an object that takes each block of samples with ``push``, and gives its result with
``finish``. A *part* of the sound is a tone, a band, or the low third octaves. The *sketch* is the
recording's STFT, thinned out to bounded memory by merging frames into *pools* (``sketch.py``).

A ``SampleSource``'s ``frames`` is its length in samples, and has nothing to do with STFT frames.

In shapes, M counts channels, F frequencies, T frames, and n the samples of one block.
"""

import contextlib
import functools
import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from sfd_keras.acoustics.arrays import Array
from sfd_keras.common.errors import InputError
from sfd_keras.dsp.channels import Health, finite_blocks
from sfd_keras.dsp.choice import Choice, choose_for_signals
from sfd_keras.dsp.cross_spectra import Welch, steady_stft
from sfd_keras.dsp.loudness import Loudness, LoudnessMeter
from sfd_keras.dsp.low_bands import LowBands, PooledWelch
from sfd_keras.dsp.onsets import Band, Onsets, WeightedFrames, onset_stft
from sfd_keras.dsp.sketch import Sketch, Sketcher
from sfd_keras.dsp.steadiness import SteadinessMeter
from sfd_keras.dsp.tones import Surveyor
from sfd_keras.io.raw import Spectra
from sfd_keras.io.source import BLOCK_VALUES, SampleSource, in_equal_blocks

#: The head holds about this many samples, over all channels.
HEAD_VALUES = 2**22
#: A block has at least this many samples of each channel.
_MIN_BLOCK_SIZE = 1024
#: The share of quiet ends above which a recording that is not in memory is read again without them.
_WORTH_TRIMMING = 0.1
#: The relative tolerance within which the spectra of one tone or band are reused for another.
_SAME_FREQUENCY = 2e-3

#: A part of the sound: a tone or a band in Hz, or the low third octaves.
Wanted = float | Band | LowBands


@dataclass(frozen=True, eq=False)
class Statistics:
    """All that the source models need of a recording, whatever its length."""

    source: SampleSource  #: the whole recording, from which audio is written
    sounding: SampleSource  #: the stretch that is analysed, without any quiet ends that were cut
    channels: np.ndarray  #: (M,) the channels' numbers, from 1
    aperture: float  #: the array's width in m
    choice: Choice  #: what to analyse
    power: np.ndarray  #: (M,) each channel's mean square without its offset, in Pa²
    faults: dict[int, str]  #: the fault of each unusable channel, by its index
    first_sound: int  #: the index of the first sample that is not zero
    #: The spectra that have been gathered so far, by their part of the sound.
    _spectra: dict[Wanted, Spectra] = field(default_factory=dict)
    #: The sketch that the first pass gathered, if it did, by its band.
    _sketches: dict[Band, Sketch] = field(default_factory=dict)

    def rows(self, channels: np.ndarray) -> np.ndarray:
        """Return the indices that some channels have in these statistics.

        Args:
            channels: The numbers of some of the recording's channels, from 1.
        """
        return (channels[:, None] == self.channels).argmax(axis=1)

    def sound(self, channels: np.ndarray) -> SampleSource:
        """Return the samples of some channels, over the whole recording.

        Args:
            channels: The numbers of some of the recording's channels, from 1.
        """
        return self.source.with_channels(self.rows(channels))

    def _read(self, gatherers: Iterable[Any]) -> list[Any]:
        """Return the gatherers' results from another pass over the analysed samples."""
        blocks = in_equal_blocks(self.sounding.blocks("reading"), _block_size(len(self.channels)))
        return _gathered(finite_blocks(blocks), *gatherers)

    def _known(self, wanted: Wanted) -> Spectra | None:
        """Return the spectra that were gathered for nearly the same part, if there are any."""
        for part, spectra in self._spectra.items():
            is_same_kind = np.shape(part) == np.shape(wanted)
            if is_same_kind and np.allclose(part, wanted, rtol=_SAME_FREQUENCY, atol=0):
                return spectra
        return None

    def spectra(self, *wanted: Wanted) -> list[Spectra]:
        """Return Welch's spectra of each part. All that are not yet known take one more pass.

        Args:
            *wanted: Tones or bands in Hz, or low third octaves.
        """
        missing = [part for part in wanted if self._known(part) is None]
        if missing:
            start = round((self.sounding.offset - self.source.offset) * self.source.rate)
            welches = [_welch(self.sounding, self.aperture, part, start) for part in missing]
            self._spectra.update(zip(missing, self._read(welches), strict=True))
        known = [self._known(part) for part in wanted]
        return [spectra for spectra in known if spectra]

    def low_bands(self, band: Band) -> LowBands | None:
        """Return the third octaves of a band that need long frames, or None if none does.

        Args:
            band: The band's two ends in Hz.
        """
        return _low_bands(self.sounding, self.aperture, band)

    @functools.cached_property
    def sketch(self) -> Sketch:
        """The sketch in the chosen band. It raises ``InputError`` if the sound is too short."""
        known = self._sketches.get(self.choice.band)
        if known:
            return known
        sketcher = _sketcher(self.sounding, self.channels, self.aperture, self.choice)
        return self._read([sketcher])[0]

    def frames(
        self, sketch: Sketch, seconds: float
    ) -> Iterator[tuple[WeightedFrames, np.ndarray, float]]:
        """Yield the recording's frames, a stretch at a time, at the wanted time resolution.

        Args:
            sketch: The sketch that gives the transform, the channels and their gains. Its bins are
                yielded, unless its pools last too long.
            seconds: The longest time that a pool of several frames may last.

        Yields:
            A stretch's onsets, its (F, T, M) spectra for levels, and the seconds that each of its
            T columns stands for.
        """
        hop_s = sketch.stft.hop_seconds
        pool_s = sketch.pool * hop_s
        if sketch.pool == 1 or pool_s <= seconds:
            yield sketch.onsets, sketch.drawn, pool_s
            return

        # The sketch is too coarse, so the samples are read again and nothing is pooled.
        sound = self.sounding.with_channels(self.rows(sketch.channels))
        sound = replace(sound, gains=sound.gains * sketch.gains)
        onsets = Onsets(sketch.stft, sound.offset)
        for block in finite_blocks(sound.blocks("following")):
            frames = onsets.push(block)
            yield frames, frames.spectra, hop_s
        frames = onsets.finish()
        yield frames, frames.spectra, hop_s


def _block_size(channels: int) -> int:
    """Return the length in samples of the blocks that are read, for a number of channels."""
    return max(BLOCK_VALUES // channels, _MIN_BLOCK_SIZE)


def _welch(
    source: SampleSource, aperture: float, wanted: Wanted, start: int
) -> Welch | PooledWelch:
    """Return the gatherer of a part's spectra, for samples from ``start`` on in a recording."""
    channel_count = len(source.columns)
    if isinstance(wanted, LowBands):
        return PooledWelch(wanted, source.frames, source.rate, channel_count)
    stft = steady_stft(wanted, source.frames, source.rate, channel_count, aperture)
    return Welch(stft, channel_count, start)


def _low_bands(source: SampleSource, aperture: float, band: Band) -> LowBands | None:
    """Return the third octaves of a band in Hz that its usual frames are too short for."""
    usual = steady_stft(band, source.frames, source.rate, len(source.columns), aperture)
    return LowBands.under(usual, band, source.seconds)


def _sketcher(
    source: SampleSource, channels: np.ndarray, aperture: float, choice: Choice
) -> Sketcher:
    """Return the gatherer of a recording's sketch in the chosen band."""
    stft = onset_stft(source.rate, aperture, choice.band, source.frames)
    return Sketcher(stft, channels, source.frames, source.offset)


def _gathered(blocks: Iterable[np.ndarray], *gatherers: Any) -> list[Any]:
    """Push each block to every gatherer, and return the gatherers' results in their order."""
    for block in blocks:
        for gatherer in gatherers:
            gatherer.push(block)
    return [gatherer.finish() for gatherer in gatherers]


class _Chooser:
    """Gathers the ``Choice`` of what to analyse from a recording's blocks.

    Args:
        sample_count: The number of samples that will be pushed.
        rate: The sample rate in Hz.
        array: The microphones that recorded them.
        wanted: The tone or the band that the user gave, in Hz, or None.
    """

    def __init__(
        self, sample_count: int, rate: float, array: Array, wanted: float | Band | None
    ) -> None:
        self._array = array
        self._wanted = wanted
        self._seconds = sample_count / rate
        self._steadiness_meter: SteadinessMeter | None = None
        self._surveyor: Surveyor | None = None

        # A stated tone leaves nothing to choose, and a narrow band is not searched for tones.
        if not isinstance(wanted, float):
            self._steadiness_meter = SteadinessMeter(sample_count, rate, len(array))
            if not (wanted and Choice.is_narrow(wanted)):
                self._surveyor = Surveyor(sample_count, rate, len(array))

    def push(self, block: np.ndarray) -> None:
        """Take in the next (M, n) samples."""
        if self._steadiness_meter:
            self._steadiness_meter.push(block)
        if self._surveyor:
            self._surveyor.push(block)

    def finish(self) -> Choice:
        """Return the choice for all that was pushed."""
        if isinstance(self._wanted, float):
            return Choice(self._wanted, stated=True)
        steadiness = self._steadiness_meter.finish() if self._steadiness_meter else None
        survey = self._surveyor.finish() if self._surveyor else None
        return choose_for_signals(self._wanted, survey, steadiness, self._seconds, self._array)


def _emptied(blocks: list[np.ndarray]) -> Iterator[np.ndarray]:
    """Yield the blocks while removing them from their list, so that their memory is freed."""
    while blocks:
        yield blocks.pop(0)


def _foreseen(
    source: SampleSource, array: Array, channels: np.ndarray, guess: Choice, start: int
) -> tuple[dict[Wanted, Welch | PooledWelch], dict[Band, Sketcher]]:
    """Return gatherers for what will be asked for, if the whole recording is like its head.

    Args:
        source: The samples that the gatherers will get.
        array: The microphones that recorded them.
        channels: The channels' (M,) numbers.
        guess: The choice that the head alone gives.
        start: How many samples into the recording those samples begin.

    Returns:
        The gatherers of spectra by their part, and the gatherer of a sketch by its band.
    """
    parts: list[Wanted] = [guess.leading, *guess.tones]
    welches = {}
    sketchers = {}

    # Whatever cannot be gathered is refused later, when it is asked for.
    with contextlib.suppress(InputError):
        if not guess.is_one_part:
            low_bands = _low_bands(source, array.aperture, guess.spectrum)
            parts.append(guess.spectrum)
            if low_bands:
                parts.append(low_bands)
        welches = {part: _welch(source, array.aperture, part, start) for part in parts}
    with contextlib.suppress(InputError):
        if not guess.is_one_part:
            sketchers = {guess.band: _sketcher(source, channels, array.aperture, guess)}
    return welches, sketchers


def _one_pass(
    source: SampleSource,
    blocks: Iterable[np.ndarray],
    array: Array,
    wanted: float | Band | None,
    channels: np.ndarray,
    start: int = 0,
) -> tuple[Statistics, Loudness]:
    """Return the statistics and the loudness of some samples, quiet ends included.

    Args:
        source: The recording, or a stretch of it.
        blocks: The source's (M, n) samples, in order.
        array: The microphones that recorded them.
        wanted: The tone or the band that the user gave, in Hz, or None.
        channels: The channels' (M,) numbers.
        start: How many samples into the recording ``source`` begins.
    """
    # Read the head. Every block passes the channel check on its way.
    health = Health(source, channels)
    block_size = _block_size(len(array))
    stream = health.watch(in_equal_blocks(blocks, block_size))
    head_block_count = math.ceil(HEAD_VALUES / len(array) / block_size)
    head = list(itertools.islice(stream, head_block_count))
    head_length = sum(block.shape[1] for block in head)

    # In a long recording, the head suggests what else to gather. A short one is kept in memory,
    # where another pass costs little.
    welches: dict[Wanted, Welch | PooledWelch] = {}
    sketchers: dict[Band, Sketcher] = {}
    if head_length < source.frames:
        (guess,) = _gathered(head, _Chooser(head_length, source.rate, array, wanted))
        welches, sketchers = _foreseen(source, array, channels, guess, start)
    elif not isinstance(source.origin, np.ndarray):
        source = source.from_memory(np.hstack(head))

    # Go through the head again, and on through the rest.
    choice, loudness, *foreseen = _gathered(
        itertools.chain(_emptied(head), stream),
        _Chooser(source.frames, source.rate, array, wanted),
        LoudnessMeter(len(array), source.rate),
        *welches.values(),
        *sketchers.values(),
    )
    spectra = foreseen[: len(welches)]
    sketches = foreseen[len(welches) :]

    outages = {
        row: f"silent from {source.time_of(first):.3g} to {source.time_of(last):.3g} s"
        for row, (first, last) in loudness.outages.items()
    }
    statistics = Statistics(
        source=source,
        sounding=source,
        channels=channels,
        aperture=array.aperture,
        choice=replace(choice, warnings=(*choice.warnings, *health.warnings)),
        power=health.power,
        faults=outages | health.faults,
        first_sound=loudness.nonzero.start,
        _spectra=dict(zip(welches, spectra, strict=True)),
        _sketches=dict(zip(sketchers, sketches, strict=True)),
    )
    return statistics, loudness


def gather(
    source: SampleSource, blocks: Iterable[np.ndarray], array: Array, wanted: float | Band | None
) -> Statistics:
    """Return the statistics of a recording.

    Silence or faint noise before and after the sound is left out, so that it changes nothing. That
    takes a second pass, so a recording that is not in memory keeps quiet ends that are short.

    Args:
        source: The recording, from which more can be read later.
        blocks: Its (M, n) samples in Pa, in order and in blocks of any size.
        array: The microphones that recorded it.
        wanted: The tone or the band that the user gave, in Hz, or None to have one chosen.
    """
    whole, loudness = _one_pass(source, blocks, array, wanted, source.columns + 1)
    # The pass may have put the samples in memory.
    source = whole.source

    span = loudness.sounding(source.frames)
    quiet_samples = source.frames - len(span)
    is_in_memory = isinstance(source.origin, np.ndarray)
    tolerated_samples = 0 if is_in_memory else _WORTH_TRIMMING * source.frames
    if not loudness.nonzero or quiet_samples <= tolerated_samples:
        return whole

    part = source.part(span)
    trimmed, _ = _one_pass(part, part.blocks("reading"), array, wanted, whole.channels, span.start)
    return replace(trimmed, source=source, first_sound=whole.first_sound)
