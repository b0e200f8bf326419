"""Each source's own time signal, a few seconds at a time."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.units import energy
from sfd_keras.audio import filters
from sfd_keras.common import progress
from sfd_keras.dsp.blocks import hann
from sfd_keras.io.source import SampleSource
from sfd_keras.pipeline.result import Decomposition

#: A frame lasts this long, or this many times as long as sound takes to cross the array.
_FRAME_SECONDS, _CROSSINGS = 0.16, 8
#: Frames in one stretch of time, from which its filters are learned; about 6 s.
_STRETCH = 160
#: A recording is from a room below this direct-to-reverberant ratio, in dB.
_DRY_DB = 15.0
#: The most microphones that the mixture and the linear filter use.
_MOST_IN_ROOM, _MOST = 8, 64


def _spread_out(microphones: np.ndarray, count: int) -> np.ndarray:
    """The first microphone's index, and those of others that lie far from one another."""
    chosen, gaps = [0], np.full(len(microphones), np.inf)
    while len(chosen) < min(count, len(microphones)):
        gaps = np.minimum(gaps, np.linalg.norm(microphones - microphones[chosen[-1]], axis=1))
        gaps[chosen] = -1
        chosen.append(int(gaps.argmax()))
    return np.array(chosen)


def is_reverberant(result: Decomposition) -> bool:
    """Whether the recording was made in a room."""
    return result.direct_to_reverberant_db is not None and result.direct_to_reverberant_db < _DRY_DB


def wavenumbers(site: ArrayModel, size: int, rate: float) -> np.ndarray:
    """Those of a real transform of ``size`` samples, in rad/m. The first is just above zero."""
    return 2 * np.pi * np.fft.rfftfreq(size, 1 / rate).clip(0.1) / site.speed_of_sound


@dataclass(frozen=True, eq=False)
class Streams:
    """The sources of a result that was found in time signals."""

    positions: np.ndarray  #: (S, 3) in m
    site: ArrayModel  #: with the microphones that are used, the first one first
    sound: SampleSource
    in_room: bool

    @classmethod
    def of(cls, result: Decomposition) -> "Streams":
        """For a result with at least one source."""
        measurement = result._measurement
        assert measurement._sound is not None
        in_room = result.activity_s is not None and is_reverberant(result)
        in_room |= len(result.positions) >= len(result.channels)
        rows = _spread_out(result.microphones, _MOST_IN_ROOM if in_room else _MOST)
        columns = np.flatnonzero(np.isin(measurement.channels, result.channels))[rows]
        sound = measurement._sound.keeping(columns)
        return cls(result.positions, result._site.keeping(rows), sound, in_room)

    @property
    def paths(self) -> np.ndarray:
        """(S,) from each source to the middle of the array, in m."""
        return self.site.propagation.paths(self.positions, self.site.microphones).mean(axis=1)

    def blocks(self, emitted: bool = False) -> Iterator[np.ndarray]:
        """(S, n) samples in order, as many in all as the sound has.

        They are in Pa as the first microphone heard them. Or they are what each source
        ``emitted``, in Pa·m, late by its ``paths``.
        """
        from scipy.fft import irfft, next_fast_len, rfft

        site, sound = self.site, self.sound
        seconds = max(_FRAME_SECONDS, _CROSSINGS * site.array.aperture / site.speed_of_sound)
        hop = next_fast_len(max(math.ceil(min(seconds, 1) * sound.rate / 4), 4), real=True)
        window, k = np.sqrt(hann(4 * hop) / 2).astype("f"), wavenumbers(site, 4 * hop, sound.rate)
        green = site.green(self.positions, k) * np.exp(1j * np.outer(k, self.paths))[..., None]
        readout = green / (energy(green)[..., None] + 1e-60)
        if not emitted:
            readout = np.broadcast_to(np.eye(len(site.array))[0], green.shape)
        if self.in_room:
            diffuse = site.propagation.coherence(site.microphones, site.microphones, k)
        count = (sound.frames - 1) // hop + 4
        most = _STRETCH if self.in_room else max(2**21 // green[:, 0].size, 16)
        length = min(count, most, _STRETCH)
        tail = np.zeros((len(self.positions), 3, hop), "f")
        with (
            sound.reader() as read,
            progress.bar("separating", count, " frames", sound.progress) as bar,
        ):
            for first in range(0, count, length):
                # The last stretch reaches back, so that it learns from as many frames.
                end, start = min(first + length, count), (first - 3) * hop
                samples = read((end - length - 3) * hop, (length + 3) * hop)
                scale = np.abs(samples).max() + np.float32(1e-30)
                frames = np.lib.stride_tricks.sliding_window_view(samples / scale, 4 * hop, 1)
                spectra = np.ascontiguousarray(rfft(frames[:, ::hop] * window).T)
                if self.in_room:
                    parts = filters.cacgmm_mwf(spectra, green, diffuse, readout)
                else:
                    parts = filters.wiener_filter(spectra, green, readout)
                pieces = irfft(parts[..., first - end :].transpose(1, 2, 0).astype("F")) * (
                    scale * window
                )
                total = np.concatenate([tail, np.zeros((len(tail), end - first, hop), "f")], 1)
                for shift, quarter in enumerate(np.split(pieces, 4, axis=2)):
                    total[:, shift : shift + end - first] += quarter
                tail, done = total[:, -3:], total[:, :-3].reshape(len(total), -1)
                yield done[:, max(-start, 0) : sound.frames - start]
                bar.update(end - first)
