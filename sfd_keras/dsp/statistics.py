"""The statistics of a whole recording, in one pass over its samples.

What is analysed is chosen from the whole. So that the samples need not be read again, the pass also
gathers what the recording's head suggests will be wanted. Anything else is gathered when it is
asked for.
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
from sfd_keras.dsp.channels import Health, finite
from sfd_keras.dsp.choice import Choice, choose_for_signals
from sfd_keras.dsp.cross_spectra import Welch, steady_stft
from sfd_keras.dsp.loudness import Loudness, LoudnessMeter
from sfd_keras.dsp.low_bands import LowBands, PooledWelch
from sfd_keras.dsp.onsets import Band, Onsets, WeightedFrames, onset_stft
from sfd_keras.dsp.sketch import Sketch, Sketcher
from sfd_keras.dsp.steadiness import SteadinessMeter
from sfd_keras.dsp.tones import Surveyor
from sfd_keras.io.raw import Spectra
from sfd_keras.io.source import BLOCK_VALUES, SampleSource, regular

#: Samples in the head, over all channels.
HEAD_VALUES = 2**22
#: A recording that is not held in memory is read again if this share of it is quiet ends.
_WORTH_TRIMMING = 0.1
#: A tone or a band is one that was gathered if its frequencies are within this share of that one's.
_SAME_FREQUENCY = 2e-3

#: A part of the sound: a tone or a band in Hz, or the low third octaves.
Wanted = float | Band | LowBands


@dataclass(frozen=True, eq=False)
class Statistics:
    """All that the fits need of a recording, whatever its length."""

    source: SampleSource  #: all of it, for audio out
    sounding: SampleSource  #: the part that is analysed, which lacks the quiet ends
    channels: np.ndarray  #: (M,) their numbers, from 1
    aperture: float  #: in m
    choice: Choice
    power: np.ndarray  #: (M,) each channel's mean square without its offset, in Pa²
    faults: dict[int, str]  #: why each unusable channel, by its index, is so
    first_sound: int  #: the first sample that is not zero
    _spectra: dict[Wanted, Spectra] = field(default_factory=dict)
    _sketches: dict[Band, Sketch] = field(default_factory=dict)

    def rows(self, channels: np.ndarray) -> np.ndarray:
        """The indices of the channels with those numbers."""
        return (channels[:, None] == self.channels).argmax(axis=1)

    def sound(self, channels: np.ndarray) -> SampleSource:
        """The samples of the channels with those numbers."""
        return self.source.keeping(self.rows(channels))

    def _read(self, gatherers: Iterable[Any]) -> list[Any]:
        blocks = regular(self.sounding.blocks("reading"), _block_size(len(self.channels)))
        return _gathered(finite(blocks), *gatherers)

    def _known(self, wanted: Wanted) -> Spectra | None:
        for key, spectra in self._spectra.items():
            if np.shape(key) == np.shape(wanted) and np.allclose(key, wanted, _SAME_FREQUENCY, 0):
                return spectra
        return None

    def spectra(self, *wanted: Wanted) -> list[Spectra]:
        """Welch's cross-spectra at each tone, or over each band, in Hz."""
        if missing := [each for each in wanted if self._known(each) is None]:
            start = round((self.sounding.offset - self.source.offset) * self.source.rate)
            welches = [_welch(self.sounding, self.aperture, each, start) for each in missing]
            self._spectra.update(zip(missing, self._read(welches), strict=True))
        return [spectra for each in wanted if (spectra := self._known(each))]

    def low_bands(self, band: Band) -> LowBands | None:
        """Return the third octaves of a band in Hz that need long frames, if any do."""
        return _low_bands(self.sounding, self.aperture, band)

    @functools.cached_property
    def sketch(self) -> Sketch:
        """Raises ``InputError`` if the sound is too short."""
        if known := self._sketches.get(self.choice.band):
            return known
        return self._read([_sketcher(self.sounding, self.channels, self.aperture, self.choice)])[0]

    def frames(
        self, sketch: Sketch, seconds: float
    ) -> Iterator[tuple[WeightedFrames, np.ndarray, float]]:
        """Stretches of frames: their bins, (F, T, M) spectra, and the seconds that a column takes.

        They are the ``sketch``'s, unless its pools last longer than ``seconds``.
        """
        if sketch.pool == 1 or sketch.pool * sketch.stft.hop_seconds <= seconds:
            yield sketch.onsets, sketch.drawn, sketch.pool * sketch.stft.hop_seconds
            return
        sound = self.sounding.keeping(self.rows(sketch.channels))
        sound, onsets = (
            replace(sound, gains=sound.gains * sketch.gains),
            Onsets(sketch.stft, sound.offset),
        )
        for block in itertools.chain(finite(sound.blocks("following")), [None]):
            each = onsets.finish() if block is None else onsets.push(block)
            yield each, each.spectra, sketch.stft.hop_seconds


def _block_size(channels: int) -> int:
    return max(BLOCK_VALUES // channels, 1024)


def _welch(
    source: SampleSource, aperture: float, wanted: Wanted, start: int
) -> Welch | PooledWelch:
    count = len(source.columns)
    if isinstance(wanted, LowBands):
        return PooledWelch(wanted, source.frames, source.rate, count)
    return Welch(steady_stft(wanted, source.frames, source.rate, count, aperture), count, start)


def _low_bands(source: SampleSource, aperture: float, band: Band) -> LowBands | None:
    """Return the third octaves of a band in Hz that its usual frames are too short for."""
    usual = steady_stft(band, source.frames, source.rate, len(source.columns), aperture)
    return LowBands.under(usual, band, source.seconds)


def _sketcher(
    source: SampleSource, channels: np.ndarray, aperture: float, choice: Choice
) -> Sketcher:
    stft = onset_stft(source.rate, aperture, choice.band, source.frames)
    return Sketcher(stft, channels, source.frames, source.offset)


def _gathered(blocks: Iterable[np.ndarray], *gatherers: Any) -> list[Any]:
    for block in blocks:
        for each in gatherers:
            each.push(block)
    return [each.finish() for each in gatherers]


class _Chooser:
    """Gathers the ``Choice`` for so many samples, given the tone or the band that is ``wanted``."""

    def __init__(self, frames: int, rate: float, array: Array, wanted: float | Band | None) -> None:
        self._array, self._wanted, self._seconds = array, wanted, frames / rate
        self._meters: list[Any] = []
        if not isinstance(wanted, float):
            self._meters.append(SteadinessMeter(frames, rate, len(array)))
            if not (wanted and Choice.is_narrow(wanted)):
                self._meters.append(Surveyor(frames, rate, len(array)))

    def push(self, block: np.ndarray) -> None:
        for each in self._meters:
            each.push(block)

    def finish(self) -> Choice:
        if isinstance(self._wanted, float):
            return Choice(self._wanted, stated=True)
        steadiness, *survey = _gathered((), *self._meters)
        return choose_for_signals(
            self._wanted, survey[0] if survey else None, steadiness, self._seconds, self._array
        )


def _emptied(held: list[np.ndarray]) -> Iterator[np.ndarray]:
    while held:
        yield held.pop(0)


def _foreseen(
    source: SampleSource, array: Array, channels: np.ndarray, guess: Choice, start: int
) -> tuple[dict[Wanted, Welch | PooledWelch], dict[Band, Sketcher]]:
    """Gatherers for what will be asked for, if the whole recording is like its head."""
    wanted: list[Wanted] = [guess.leading, *guess.tones]
    welches = {}
    sketchers = {}
    # Whatever cannot be gathered is refused when it is asked for.
    with contextlib.suppress(InputError):
        if not guess.is_one_part:
            low_bands = _low_bands(source, array.aperture, guess.spectrum)
            wanted += [guess.spectrum, low_bands] if low_bands else [guess.spectrum]
        welches = {each: _welch(source, array.aperture, each, start) for each in wanted}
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
    """Of a source that begins ``start`` samples into the recording."""
    health = Health(source, channels)
    size = _block_size(len(array))
    stream = health.watch(regular(blocks, size))
    head = list(itertools.islice(stream, math.ceil(HEAD_VALUES / len(array) / size)))
    held = sum(block.shape[1] for block in head)
    welches, sketchers = dict[Wanted, Welch | PooledWelch](), dict[Band, Sketcher]()
    if held < source.frames:
        (guess,) = _gathered(head, _Chooser(held, source.rate, array, wanted))
        welches, sketchers = _foreseen(source, array, channels, guess, start)
    elif not isinstance(source.origin, np.ndarray):
        source = source.held(np.hstack(head))
    choice, loudness, *rest = _gathered(
        itertools.chain(_emptied(head), stream),
        _Chooser(source.frames, source.rate, array, wanted),
        LoudnessMeter(len(array), source.rate),
        *welches.values(),
        *sketchers.values(),
    )
    outages = {
        row: f"silent from {source.time_of(first):.3g} to {source.time_of(last):.3g} s"
        for row, (first, last) in loudness.outages.items()
    }
    statistics = Statistics(
        source,
        source,
        channels,
        array.aperture,
        replace(choice, warnings=(*choice.warnings, *health.warnings)),
        health.power,
        outages | health.faults,
        loudness.nonzero.start,
        dict(zip(welches, rest, strict=False)),
        dict(zip(sketchers, rest[len(welches) :], strict=True)),
    )
    return statistics, loudness


def gather(
    source: SampleSource, blocks: Iterable[np.ndarray], array: Array, wanted: float | Band | None
) -> Statistics:
    """From the source's (M, n) ``blocks``, of any size. ``wanted`` is a tone or a band in Hz.

    Silence or faint noise before and after the sound is left out, so that it changes nothing.
    """
    whole, loudness = _one_pass(source, blocks, array, wanted, source.columns + 1)
    source, span = whole.source, loudness.sounding(source.frames)
    least = 0 if isinstance(source.origin, np.ndarray) else _WORTH_TRIMMING * source.frames
    if not loudness.nonzero or source.frames - len(span) <= least:
        return whole
    part = source.part(span)
    trimmed, _ = _one_pass(part, part.blocks("reading"), array, wanted, whole.channels, span.start)
    return replace(trimmed, source=source, first_sound=whole.first_sound)
