"""Each source's own time signal, which is its *stream*, a few seconds at a time.

The recording's frames are cut into *stretches*, and the filters of ``filters.py`` are learned anew
in each. A source's *turns* are the times in which it sounds, as (turns, 2) starts and ends. A
stretch's *guide* says in which frames each source may be active, by its turns. The constants are
empirical.

In shapes, S counts sources, M microphones, F frequencies, T frames, and n the samples of one block.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.units import energy
from sfd_keras.audio import filters
from sfd_keras.dsp.channels import finite_blocks
from sfd_keras.dsp.stft import Stft
from sfd_keras.io.source import SampleSource, in_equal_blocks
from sfd_keras.pipeline.result import Result
from sfd_keras.tracking.turns import within

#: A frame usually lasts about this many seconds.
_FRAME_S = 0.16
#: A frame lasts this many times as long as sound takes to cross the array, if that is longer.
_CROSSINGS = 8
#: A frame lasts at most about this many seconds.
_MAX_FRAME_S = 1
#: The number of frames that cover each sample.
_OVERLAP = 4
#: Frames start at least this many samples apart.
_MIN_HOP = 4
#: The recording is transformed in blocks of this many hops.
_BLOCK_HOPS = 16

#: A stretch has this many frames, which is about 6 s with the usual frames.
_STRETCH_FRAMES = 160
#: Without a room, a stretch is shortened to hold at most this many complex values.
_MAX_STRETCH_VALUES = 2**21
#: It is not shortened to fewer frames than this.
_MIN_STRETCH_FRAMES = 16

#: The direct-to-reverberant ratio in dB below which a recording is treated as from a room.
_DRY_DB = 15.0
#: The mixture model for rooms uses at most this many microphones.
_MAX_MICROPHONES_IN_ROOM = 8
#: The Wiener filter uses at most this many microphones.
_MAX_MICROPHONES = 64

#: The margin in seconds before a turn in which its source may already be active.
_BEFORE_TURN_S = 0.25
#: The margin in seconds after a turn in which its source may still be active.
_AFTER_TURN_S = 0.45
#: A talker's turns are not relied on if others talk in more than this share of them.
_MAX_OVERLAPPED_SHARE = 0.6
#: That share is counted at moments that are this many seconds apart.
_OVERLAP_STEP_S = 0.1


def _spread_out(microphones: np.ndarray, count: int) -> np.ndarray:
    """Return the indices of up to ``count`` of (M, 3) microphones that lie far from one another.

    The first microphone comes first. Each next one is the farthest from all that are chosen.
    """
    chosen = [0]
    to_chosen = np.full(len(microphones), np.inf)
    while len(chosen) < min(count, len(microphones)):
        to_latest = np.linalg.norm(microphones - microphones[chosen[-1]], axis=1)
        to_chosen = np.minimum(to_chosen, to_latest)
        to_chosen[chosen] = -1
        chosen.append(int(to_chosen.argmax()))
    return np.array(chosen)


def is_reverberant(result: Result) -> bool:
    """Return whether a recording was made in a room.

    Args:
        result: The recording's decomposition. It counts as dry if its direct-to-reverberant ratio
            is not known.
    """
    return result.direct_to_reverberant_db is not None and result.direct_to_reverberant_db < _DRY_DB


def _guiding_turns(turns: list[np.ndarray], is_steady: np.ndarray) -> list[np.ndarray]:
    """Return each source's turns, or one endless turn for a source that mostly talks over others.

    Such a talker is also masked by the others, so what looks like a pause may be none.

    Args:
        turns: Each source's turns, in seconds.
        is_steady: (S,) whether each source never stops. Overlap with such a source is ignored.
    """
    all_turns = np.vstack(turns)
    if not all_turns.size:
        return turns

    # Find the share of each source's time in which another sounds too.
    times = np.arange(all_turns.min(), all_turns.max(), _OVERLAP_STEP_S)
    is_in_turn = np.array([within(source_turns, times) for source_turns in turns])
    is_talking = is_in_turn & ~is_steady[:, None]
    is_overlapped = is_talking & (is_talking.sum(axis=0) > 1)
    overlapped_shares = is_overlapped.sum(axis=1) / np.maximum(is_talking.sum(axis=1), 1)

    endless_turn = np.array([[-np.inf, np.inf]])
    return [
        endless_turn if share > _MAX_OVERLAPPED_SHARE else source_turns
        for source_turns, share in zip(turns, overlapped_shares, strict=True)
    ]


class _FrameStretch(NamedTuple):
    """Successive frames, from which one set of filters is learned."""

    spectra: np.ndarray  #: (F, T, M)
    first_frame: int  #: the index of its first frame in the recording
    new_frames: int  #: how many frames at its end were in no stretch before


def _stretches(spectra: Iterable[np.ndarray], length: int) -> Iterator[_FrameStretch]:
    """Yield stretches of ``length`` frames, from (F, T, M) spectra with any numbers of frames.

    The last stretch reaches back into the one before, so that it is learned from as many frames.
    If there are fewer than ``length`` frames in all, they make one shorter stretch.
    """
    held = None
    frame_count = 0
    new_frames = 0
    for some_spectra in spectra:
        new_frames += some_spectra.shape[1]
        frame_count += some_spectra.shape[1]

        # Hold all the new frames, and enough old ones to fill a stretch.
        held = some_spectra if held is None else np.hstack([held, some_spectra])
        held = held[:, -max(new_frames, length) :]
        while new_frames >= length:
            new_spectra = held[:, held.shape[1] - new_frames :]
            yield _FrameStretch(new_spectra[:, :length], frame_count - new_frames, length)
            new_frames -= length
    if held is not None and new_frames:
        yield _FrameStretch(held[:, -length:], max(frame_count - length, 0), new_frames)


def _without_offset(spectra: np.ndarray, offset_spectrum: np.ndarray) -> np.ndarray:
    """Return (F, T, M) spectra less each frame's DC offset, given its (F, 1, 1) leakage."""
    return spectra - offset_spectrum * spectra[:1]


@dataclass(frozen=True, eq=False)
class Streams:
    """The separated signals of a recording's sources. Each keeps its own source's echoes."""

    positions: np.ndarray  #: (S, 3) in m
    site: ArrayModel  #: the M microphones that are used, of which the array's first comes first
    sound: SampleSource  #: those microphones' samples
    in_room: bool  #: whether the mixture model for rooms is used, and not the Wiener filter
    turns: list[np.ndarray] | None  #: each source's turns in seconds, if they are known
    is_steady: np.ndarray  #: (S,) whether each source never stops

    @classmethod
    def of(cls, result: Result) -> "Streams":
        """Return the streams of a decomposition.

        Args:
            result: The decomposition of a recording, with at least one source.
        """
        # Reflections are listed last, and get no streams where there are turns.
        count = len(result.positions)
        turns = result._turns
        if turns is not None and result.reflection_of:
            count = result.reflection_of.count(None)

        # The Wiener filter cannot cope with a room, or with as many sources as microphones. A room
        # alone leads to the mixture model only if there are turns to guide that model.
        in_room = turns is not None and is_reverberant(result)
        in_room |= count >= len(result.channels)
        max_microphones = _MAX_MICROPHONES_IN_ROOM if in_room else _MAX_MICROPHONES
        rows = _spread_out(result.microphones, max_microphones)
        sound = result._sound.with_channels(rows)
        site = result._site.with_channels(rows)

        is_steady = result._is_steady[:count]
        if turns:
            turns = _guiding_turns(turns[:count], is_steady)
        return cls(result.positions[:count], site, sound, in_room, turns, is_steady)

    @property
    def paths(self) -> np.ndarray:
        """Each source's mean path to the microphones, (S,) in m."""
        return self.site.propagation.paths(self.positions, self.site.microphones).mean(axis=1)

    def _stft(self) -> Stft:
        """Return the invertible transform in which the sources are separated."""
        from scipy.fft import next_fast_len

        crossings_s = _CROSSINGS * self.site.array.aperture / self.site.speed_of_sound
        frame_s = min(max(_FRAME_S, crossings_s), _MAX_FRAME_S)
        least_hop = max(math.ceil(frame_s * self.sound.rate / _OVERLAP), _MIN_HOP)
        hop = next_fast_len(least_hop, real=True)
        return Stft(_OVERLAP * hop, self.sound.rate, overlap=_OVERLAP, invertible=True)

    def _stretch_length(self, frequency_count: int) -> int:
        """Return the number of frames in a stretch, given the number of frequencies in a frame."""
        if self.in_room:
            return _STRETCH_FRAMES
        frames_that_fit = _MAX_STRETCH_VALUES // (frequency_count * len(self.site.array))
        return min(max(frames_that_fit, _MIN_STRETCH_FRAMES), _STRETCH_FRAMES)

    def _guided(
        self, stft: Stft, length: int, doing: str
    ) -> Iterator[tuple[np.ndarray, np.ndarray, int]]:
        """Read the recording, and yield its stretches with their guides.

        Args:
            stft: The transform.
            length: The number of frames in a stretch.
            doing: What the progress bar says.

        Yields:
            A stretch's (F, T, M) spectra, (S, T) whether each source may sound in each frame, and
            how many frames at its end are new.
        """
        blocks = in_equal_blocks(finite_blocks(self.sound.blocks(doing)), _BLOCK_HOPS * stft.hop)
        all_spectra = stft.forward(block.astype(np.float32) for block in blocks)
        for spectra, first_frame, new_frames in _stretches(all_spectra, length):
            # The centre of frame 0 lies one hop before the recording's first sample.
            frame_indices = first_frame + np.arange(spectra.shape[1])
            times = self.sound.offset + (frame_indices - 1) * stft.hop_seconds
            if self.turns:
                guide = np.array(
                    [within(turns, times, _BEFORE_TURN_S, _AFTER_TURN_S) for turns in self.turns]
                )
            else:
                guide = np.ones((len(self.positions), len(times)), bool)
            yield spectra, guide, new_frames

    def blocks(self, emitted: bool = False) -> Iterator[np.ndarray]:
        """Return the sources' (S, n) blocks of samples, in order and with no DC offset.

        They have as many samples in all as the recording.

        Args:
            emitted: If False, the samples are in Pa, each source's contribution at the first
                microphone. If True, they are what each source emitted, in Pa·m, delayed by the
                travel time of its mean path (``paths``).
        """
        site = self.site
        stft = self._stft()
        k = site.wavenumbers(stft.frequencies)
        length = self._stretch_length(len(k))

        # A DC offset leaks into the other bins with the spectrum of the window.
        window_spectrum = np.fft.rfft(stft.window)
        offset_spectrum = (window_spectrum / window_spectrum[0]).astype(np.complex64)[:, None, None]

        # A source's mean delay is taken out of its Green's function, since it may exceed a frame.
        green = site.green(self.positions, k) * np.exp(1j * np.outer(k, self.paths))[..., None]
        if emitted:
            readout = green / (energy(green)[..., None] + 1e-60)
        else:
            first_microphone = np.eye(len(site.array))[0]
            readout = np.broadcast_to(first_microphone, green.shape)

        # In a room, a first pass over the recording learns each source's covariance while it is
        # alone.
        if self.in_room:
            diffuse = site.propagation.coherence(site.microphones, site.microphones, k)
            solos = filters.SoloCovariances.empty(green.shape)
            if self.turns:
                for spectra, guide, new_frames in self._guided(stft, length, "learning"):
                    solos.add(
                        _without_offset(spectra, offset_spectrum)[:, -new_frames:],
                        guide[:, -new_frames:],
                        self.is_steady,
                    )

        def separated() -> Iterator[np.ndarray]:
            """Yield the sources' (F, T, S) spectra in the new frames of each stretch."""
            for spectra, guide, new_frames in self._guided(stft, length, "separating"):
                # The filters work in single precision, so they get spectra of about unit size.
                scale = np.abs(spectra).max() + np.float32(1e-30)
                spectra = _without_offset(spectra, offset_spectrum) / scale
                if self.in_room:
                    sources = filters.cacgmm_mwf(spectra, green, diffuse, readout, guide, solos)
                else:
                    sources = filters.wiener_filter(spectra, green, readout)
                yield (scale * sources[..., -new_frames:].mT).astype(np.complex64)

        return stft.inverse(separated(), self.sound.frames)
