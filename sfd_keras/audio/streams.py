"""Each source's own time signal, a few seconds at a time."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.units import energy
from sfd_keras.audio import filters
from sfd_keras.dsp.channels import finite
from sfd_keras.dsp.stft import Stft
from sfd_keras.io.source import SampleSource, regular
from sfd_keras.pipeline.result import Result
from sfd_keras.tracking.turns import within

#: A frame lasts this long, or this many times as long as sound takes to cross the array.
_FRAME_SECONDS, _CROSSINGS = 0.16, 8
#: Frames in one stretch of time, from which its filters are learned; about 6 s.
_STRETCH = 160
#: A recording is from a room below this direct-to-reverberant ratio, in dB.
_DRY_DB = 15.0
#: The most microphones that the mixture and the linear filter use.
_MOST_IN_ROOM, _MOST = 8, 64
#: A source may be heard so many seconds before and after its turn.
_BEFORE_S, _AFTER_S = 0.25, 0.45
#: A talker's turns are not relied on if others talk in this share of them.
_OVERLAPPED = 0.6


def _spread_out(microphones: np.ndarray, count: int) -> np.ndarray:
    """The first microphone's index, and those of others that lie far from one another."""
    chosen, gaps = [0], np.full(len(microphones), np.inf)
    while len(chosen) < min(count, len(microphones)):
        gaps = np.minimum(gaps, np.linalg.norm(microphones - microphones[chosen[-1]], axis=1))
        gaps[chosen] = -1
        chosen.append(int(gaps.argmax()))
    return np.array(chosen)


def is_reverberant(result: Result) -> bool:
    """Whether the recording was made in a room."""
    return result.direct_to_reverberant_db is not None and result.direct_to_reverberant_db < _DRY_DB


def _guiding(turns: list[np.ndarray], is_steady: np.ndarray) -> list[np.ndarray]:
    """Each source's (n, 2) turns in seconds, or all the time for one that mostly talks over others.

    Such a talker is also masked by them, so what looks like a pause may be none.
    """
    every = np.vstack(turns)
    if not every.size:
        return turns
    times = np.arange(every.min(), every.max(), 0.1)
    active = np.array([within(each, times) for each in turns]) & ~is_steady[:, None]
    shared = (active & (active.sum(axis=0) > 1)).sum(axis=1) / np.maximum(active.sum(axis=1), 1)
    always = np.array([[-np.inf, np.inf]])
    return [
        always if share > _OVERLAPPED else own for own, share in zip(turns, shared, strict=True)
    ]


def _stretches(spectra: Iterable[np.ndarray], length: int) -> Iterator[tuple[np.ndarray, int, int]]:
    """(F, T, M) stretches, the index of each one's first frame, and how many of its frames are new.

    The last reaches back, so that it is learned from as many frames.
    """
    held, seen, new = None, 0, 0
    for each in spectra:
        new, seen = new + each.shape[1], seen + each.shape[1]
        held = (each if held is None else np.hstack([held, each]))[:, -max(new, length) :]
        while new >= length:
            yield held[:, held.shape[1] - new :][:, :length], seen - new, length
            new -= length
    if held is not None and new:
        yield held[:, -length:], max(seen - length, 0), new


@dataclass(frozen=True, eq=False)
class Streams:
    """The sources of a result that was found in time signals. A talker's echoes stay with them."""

    positions: np.ndarray  #: (S, 3) in m
    site: ArrayModel  #: with the microphones that are used, the first one first
    sound: SampleSource
    in_room: bool
    turns: list[np.ndarray] | None  #: each source's (n, 2), in seconds
    is_steady: np.ndarray  #: (S,)

    @classmethod
    def of(cls, result: Result) -> "Streams":
        """For a result with at least one source."""
        count = len(result.positions)
        turns = result._turns
        if turns is not None and result.reflection_of:
            count = result.reflection_of.count(None)
        in_room = turns is not None and is_reverberant(result)
        in_room |= count >= len(result.channels)
        rows = _spread_out(result.microphones, _MOST_IN_ROOM if in_room else _MOST)
        sound, site = result._sound.keeping(rows), result._site.keeping(rows)
        is_steady = result._is_steady[:count]
        turns = turns and _guiding(turns[:count], is_steady)
        return cls(result.positions[:count], site, sound, in_room, turns, is_steady)

    @property
    def paths(self) -> np.ndarray:
        """(S,) from each source to the middle of the array, in m."""
        return self.site.propagation.paths(self.positions, self.site.microphones).mean(axis=1)

    def _guided(
        self, stft: Stft, length: int, doing: str
    ) -> Iterator[tuple[np.ndarray, np.ndarray, int]]:
        """Stretches of spectra, (S, T) whether a source may sound, and how many frames are new."""
        blocks = regular(finite(self.sound.blocks(doing)), 16 * stft.hop)
        for spectra, first, new in _stretches(
            stft.forward(each.astype("f") for each in blocks), length
        ):
            times = self.sound.offset + (first + np.arange(spectra.shape[1]) - 1) * stft.hop_seconds
            guide = np.ones((len(self.positions), len(times)), bool)
            if self.turns:
                guide = np.array([within(each, times, _BEFORE_S, _AFTER_S) for each in self.turns])
            yield spectra, guide, new

    def blocks(self, emitted: bool = False) -> Iterator[np.ndarray]:
        """(S, n) samples in order, as many in all as the sound has, and with no DC offset.

        They are in Pa as the first microphone heard them. Or they are what each source
        ``emitted``, in Pa·m, late by its ``paths``.
        """
        from scipy.fft import next_fast_len

        site, sound = self.site, self.sound
        seconds = max(_FRAME_SECONDS, _CROSSINGS * site.array.aperture / site.speed_of_sound)
        hop = next_fast_len(max(math.ceil(min(seconds, 1) * sound.rate / 4), 4), real=True)
        stft = Stft(4 * hop, sound.rate, overlap=4, invertible=True)
        k, offset = site.wavenumbers(stft.frequencies), np.fft.rfft(stft.window)
        offset = (offset / offset[0]).astype("F")[:, None, None]
        green = site.green(self.positions, k) * np.exp(1j * np.outer(k, self.paths))[..., None]
        readout = green / (energy(green)[..., None] + 1e-60)
        if not emitted:
            readout = np.broadcast_to(np.eye(len(site.array))[0], green.shape)
        length = _STRETCH if self.in_room else min(max(2**21 // green[:, 0].size, 16), _STRETCH)
        if self.in_room:
            diffuse = site.propagation.coherence(site.microphones, site.microphones, k)
            alone = filters.Alone.empty(green.shape)
            for spectra, guide, new in self._guided(stft, length, "learning") if self.turns else ():
                alone.add(
                    (spectra - offset * spectra[:1])[:, -new:], guide[:, -new:], self.is_steady
                )

        def separated() -> Iterator[np.ndarray]:
            for spectra, guide, new in self._guided(stft, length, "separating"):
                scale = np.abs(spectra).max() + np.float32(1e-30)
                spectra = (spectra - offset * spectra[:1]) / scale
                if self.in_room:
                    parts = filters.cacgmm_mwf(spectra, green, diffuse, readout, guide, alone)
                else:
                    parts = filters.wiener_filter(spectra, green, readout)
                yield (scale * parts[..., -new:].mT).astype("F")

        return stft.inverse(separated(), sound.frames)
