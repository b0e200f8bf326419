"""The one pass over a recording's samples.

What to gather is chosen from the recording's head, which is held in memory. The choice is made
again from the whole as it goes by, and only if the head misled it are the samples read a second
time.
"""

import contextlib
import functools
import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sfd_keras.acoustics.arrays import Array
from sfd_keras.common.errors import InputError
from sfd_keras.dsp.channels import Health, finite
from sfd_keras.dsp.choice import Choice, choose_for_signals, choose_in_band
from sfd_keras.dsp.cross_spectra import Welch, steady_stft
from sfd_keras.dsp.onsets import Band, Onsets, Weighed, onset_stft
from sfd_keras.dsp.sketch import Sketch, Sketcher
from sfd_keras.dsp.steadiness import SteadinessMeter
from sfd_keras.dsp.tones import Surveyor
from sfd_keras.io.raw import Spectra
from sfd_keras.io.source import BLOCK_VALUES, SampleSource, regular

#: Samples in the head, over all channels.
HEAD_VALUES = 2**22
#: Up to so many channels, a sketch is gathered even of a sound that begins steady.
_ALWAYS_SKETCHED = 16


@dataclass(frozen=True, eq=False)
class Statistics:
    """All that the fits need of a recording, whatever its length."""

    source: SampleSource  #: for audio out, which goes through the samples again
    channels: np.ndarray  #: (M,) their numbers, from 1
    aperture: float  #: in m
    choice: Choice
    spectra: Spectra
    gathered: Sketch | None

    def _rows(self, channels: np.ndarray) -> np.ndarray:
        return (channels[:, None] == self.channels).argmax(axis=1)

    def sound(self, channels: np.ndarray) -> SampleSource:
        """The samples of the channels with those numbers."""
        return self.source.keeping(self._rows(channels))

    @functools.cached_property
    def sketch(self) -> Sketch:
        """One that was not gathered is made now.

        Raises ``InputError`` if the sound is too short.
        """
        if self.gathered:
            return self.gathered
        sketcher = _sketcher(self.source, self.channels, self.aperture, self.choice)
        return _again(self.source, sketcher)

    def frames(self, sketch: Sketch, seconds: float) -> Iterator[tuple[Weighed, np.ndarray, float]]:
        """Stretches of frames: their bins, (F, T, M) spectra, and the seconds that a column takes.

        They are the ``sketch``'s, unless its pools last longer than ``seconds``.
        """
        if sketch.pool == 1 or sketch.pool * sketch.stft.hop_seconds <= seconds:
            yield sketch.onsets, sketch.drawn, sketch.pool * sketch.stft.hop_seconds
            return
        onsets, sound = Onsets(sketch.stft, self.source.offset), self.sound(sketch.channels)
        sound = replace(sound, gains=sound.gains * sketch.gains)
        for block in itertools.chain(finite(sound.blocks("following")), [None]):
            each = onsets.finish() if block is None else onsets.push(block)
            yield each, each.spectra, sketch.stft.hop_seconds


def _block_size(channels: int) -> int:
    return max(BLOCK_VALUES // channels, 1024)


def _sketcher(
    source: SampleSource, channels: np.ndarray, aperture: float, choice: Choice
) -> Sketcher:
    stft = onset_stft(source.rate, aperture, choice.band, source.frames)
    return Sketcher(stft, channels, source.frames, source.offset)


def _again(source: SampleSource, gatherer: Any) -> Any:
    blocks = regular(source.blocks("reading"), _block_size(len(source.columns)))
    return _gathered(finite(blocks), gatherer)[0]


def _gathered(blocks: Iterable[np.ndarray], *gatherers: Any) -> list[Any]:
    for block in blocks:
        for each in gatherers:
            each.push(block)
    return [each.finish() for each in gatherers]


class _Chooser:
    """Gathers the ``Choice`` for so many samples of a source."""

    def __init__(self, source: SampleSource, frames: int, array: Array, band: Band | None) -> None:
        shape, self._array, self._band = (frames, source.rate, len(array)), array, band
        self._parts: list[Any] = [SteadinessMeter(*shape), *([] if band else [Surveyor(*shape)])]
        self._seconds = frames / source.rate

    def push(self, block: np.ndarray) -> None:
        for each in self._parts:
            each.push(block)

    def finish(self) -> Choice:
        changing, *seen = _gathered((), *self._parts)
        if self._band:
            return choose_in_band(self._band, changing)
        return choose_for_signals(seen[0], changing, self._seconds, self._array)


def _alike(first: Any, second: Any, share: float) -> bool:
    return np.shape(first) == np.shape(second) and np.allclose(first, second, share, 0)


def _emptied(held: list[np.ndarray]) -> Iterator[np.ndarray]:
    while held:
        yield held.pop(0)


def gather(
    source: SampleSource, blocks: Iterable[np.ndarray], array: Array, wanted: float | Band | None
) -> Statistics:
    """From the source's (M, n) ``blocks``, of any size. ``wanted`` is a tone or a band in Hz."""
    count, channels = len(array), source.columns + 1
    health = Health((source.full_scale or np.inf) * np.abs(source.gains))
    size = _block_size(count)
    stream, is_tone = health.watch(regular(blocks, size)), isinstance(wanted, float)
    band = wanted if isinstance(wanted, tuple) else None

    def welch(choice: Choice) -> Welch:
        stft = steady_stft(choice.steady, source.frames, source.rate, count, array.aperture)
        return Welch(stft, count)

    head = list(itertools.islice(stream, 0 if is_tone else math.ceil(HEAD_VALUES / count / size)))
    held, first = sum(block.shape[1] for block in head), Choice(wanted or 0.0, stated=True)
    if not is_tone:
        (first,) = _gathered(head, _Chooser(source, held, array, band))
    gatherers: dict[str, Any] = {"spectra": welch(first)}
    if held < source.frames and not is_tone:
        gatherers["choice"] = _Chooser(source, source.frames, array, band)
    if held == source.frames and not isinstance(source.origin, np.ndarray):
        source = source.held(np.hstack(head))
    elif not is_tone and (first.changes or count <= _ALWAYS_SKETCHED):
        with contextlib.suppress(InputError):  # it is raised again if the sketch is asked for
            gatherers["sketch"] = _sketcher(source, channels, array.aperture, first)
    results = _gathered(itertools.chain(_emptied(head), stream), *gatherers.values())
    found = dict(zip(gatherers, results, strict=True))
    choice, spectra, sketch = found.get("choice", first), found["spectra"], found.get("sketch")
    if choice.nonstationary or _alike(choice.steady, first.steady, 2e-3):
        choice = choice._replace(steady=first.steady)
    else:
        spectra = _again(source, welch(choice))
    sketch = sketch if _alike(choice.band, first.band, 0.3) else None
    choice = choice._replace(warnings=(*choice.warnings, *health.warnings))
    spectra = replace(spectra, faults=health.faults)
    return Statistics(source, channels, array.aperture, choice, spectra, sketch)
