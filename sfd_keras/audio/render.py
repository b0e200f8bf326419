"""Rendering the sources that were found, for microphones or a head at chosen points.

A source's *stream* is its separated time signal (see ``streams.py``). The *whole field* is the
sources' sound together with the rest, such as reverberation (see ``field.py``).

In shapes, S counts sources, N points, C the channels that are written, and n the samples of one
block.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from sfd_keras.acoustics.harmonics import sn3d
from sfd_keras.audio.streams import Streams, is_reverberant
from sfd_keras.common.errors import InputError
from sfd_keras.io.hrtf import Head
from sfd_keras.io.source import in_equal_blocks
from sfd_keras.models.whole_field import count_far_points
from sfd_keras.pipeline.result import Result

#: The least distance from a rendered microphone to a source, in m.
_MICROPHONE_CLEARANCE_M = 0.02
#: The least distance from the middle of a head to a source, in m.
_HEAD_CLEARANCE_M = 0.12
#: The least distance in standard deviations of the source's position, up to a head's clearance.
_CLEARANCE_STDS = 3
#: A point may be at most this far from the array, in m.
_FARTHEST_M = 1000.0
#: The user is warned if the head's nearest measured direction is more than this far off.
_UNMEASURED_DEG = 15.0

#: The margin in samples on each side of a response, for the ringing of fractional delays.
_MARGIN_SAMPLES = 256
#: A response has room for paths of this many times the longest direct one, plus this many metres.
_PATH_FACTOR = 3
_EXTRA_PATH_M = 30
#: A response fades out with this slope towards the Nyquist frequency, so over its top 2 %.
_TAPER_SLOPE = 50

#: Up to this many channels are rendered in blocks of the usual size.
_FEW_CHANNELS = 32
#: The usual size of a block, in samples.
_BLOCK_SIZE = 2**16
#: With more channels, a block has this many samples over all of them.
_BLOCK_VALUES = 2**22
#: A block has at least this many samples of each channel.
_MIN_BLOCK_SIZE = 4096


@dataclass(frozen=True, eq=False)
class Ears:
    """A way to listen: with microphones at N points, or at one point with a head or Ambisonics."""

    at: np.ndarray  #: (N, 3) the points, in m
    head: Head | None = None  #: the head's transfer functions (HRTF), for binaural sound
    facing: float = 0.0  #: the azimuth that the head or the Ambisonics face, in degrees
    order: int | None = None  #: the order of the Ambisonics, if they are wanted

    def __post_init__(self) -> None:
        object.__setattr__(self, "at", np.atleast_2d(self.at))

    @property
    def channels(self) -> int:
        """The number of channels that are written."""
        if self.head:
            return 2
        if self.order is None:
            return len(self.at)
        return (self.order + 1) ** 2

    @property
    def turn(self) -> np.ndarray:
        """The (3, 3) rotation whose columns are the listener's ahead, left and up."""
        cosine = np.cos(np.radians(self.facing))
        sine = np.sin(np.radians(self.facing))
        return np.array([[cosine, -sine, 0], [sine, cosine, 0], [0, 0, 1]])

    def _nearest_measurement(self, source: np.ndarray) -> tuple[int, float]:
        """Return the index of the head's measurement for a (3,) source, and its miss in degrees."""
        assert self.head is not None
        return self.head.nearest((source - self.at[0]) @ self.turn)

    def head_transfer(self, source: np.ndarray, rate: float, size: int) -> np.ndarray:
        """Return the two ears' transfer functions from a source, (2, size // 2 + 1).

        Args:
            source: The source's (3,) position in m.
            rate: The sample rate in Hz.
            size: The length in samples of the FFT whose frequencies are wanted.
        """
        assert self.head is not None
        index, _ = self._nearest_measurement(source)
        return self.head.transfer(index, rate / size, size // 2 + 1)

    def check(self, result: Result, observed: np.ndarray, whole: bool = False) -> list[str]:
        """Refuse a place where nothing can be rendered, and return warnings for any other.

        Args:
            result: The decomposition to render.
            observed: (S,) whether each source is to be heard.
            whole: Whether the whole field is rendered, and not only the sources.

        Raises:
            InputError: If a point is too far away, inside a solid, or at a source that is heard.
        """
        self._check_points(result, observed)
        return self._warnings(result, observed, whole)

    def _check_points(self, result: Result, observed: np.ndarray) -> None:
        """Refuse a point that is too far away, inside a solid, or at a source that is heard."""
        # A source whose position is uncertain needs more room around it.
        site = result._site
        largest_std = result.position_std.max(axis=1)
        uncertainty = np.minimum(_CLEARANCE_STDS * largest_std, _HEAD_CLEARANCE_M)
        least_clearance = _HEAD_CLEARANCE_M if self.head else _MICROPHONE_CLEARANCE_M
        clearance = np.maximum(uncertainty, least_clearance)

        for point in self.at:
            place = ",".join(f"{value:g}" for value in point)
            if np.linalg.norm(point - site.array.centre) > _FARTHEST_M:
                raise InputError(
                    f"{place} is over {_FARTHEST_M:g} m from the array; give --at in metres"
                )
            if site.propagation.solid(point):
                raise InputError(f"{place} lies {site.propagation.forbidden}; give another --at")
            distances = np.linalg.norm(result.positions - point, axis=1)
            is_too_near = observed & (distances < clearance)
            if is_too_near.any():
                raise InputError(
                    f"{place} is at source {is_too_near.argmax() + 1}, where its field has no "
                    "bound; give an --at farther away, or --mute it"
                )

    def _warnings(self, result: Result, observed: np.ndarray, whole: bool) -> list[str]:
        """Return warnings of what the rendering leaves out, or cannot be trusted for."""
        site = result._site
        warnings = []

        # The whole field is valid only near the microphones, and the sources alone lack the room.
        far_count = count_far_points(site, self.at) if whole else 0
        if far_count:
            warnings.append(
                f"{far_count} of {len(self.at)} points are far from all microphones, where the "
                "whole field fades to the sources' and the held-out SDR does not hold"
            )
        if is_reverberant(result) and not whole:
            warnings.append(
                "the room's reverberation is left out, bar what stays in each source's signal"
            )

        # Each source needs a known range, and a measurement of the head in its direction.
        ranges = np.linalg.norm(result.positions - site.array.centre, axis=1)
        for index in np.flatnonzero(observed):
            if np.isnan(result.range_m[index]) and not whole:
                warnings.append(
                    f"the range of source {index + 1} is undetermined and taken as "
                    f"{ranges[index]:.2g} m, so the rendering holds only near the array"
                )
            if self.head:
                _, miss_deg = self._nearest_measurement(result.positions[index])
                if miss_deg > _UNMEASURED_DEG:
                    warnings.append(
                        f"the HRTF has no direction within {miss_deg:.0f}° of source {index + 1}"
                    )
        if self.head and not site.propagation.is_default:
            warnings.append("the head hears every path of a source from the source's own direction")
        return warnings

    def _responses(self, streams: Streams) -> tuple[np.ndarray, int]:
        """Return the (S, C, samples) responses from the streams, and their delay in samples."""
        site = streams.site
        rate = streams.sound.rate
        paths = streams.paths
        samples_per_metre = rate / site.speed_of_sound
        head_samples = self.head.seconds * rate if self.head else 0

        # A source's sound may reach a point before it reaches the array, so all responses are
        # delayed by a lead that keeps them causal. The FFT leaves room for indirect paths too, up
        # to ``longest_path_m``. Any longer path may wrap around.
        lead = math.ceil(paths.max() * samples_per_metre + head_samples) + _MARGIN_SAMPLES
        longest_direct_m = site.propagation.paths(streams.positions, self.at).max()
        longest_path_m = _PATH_FACTOR * longest_direct_m + _EXTRA_PATH_M
        length = lead + longest_path_m * samples_per_metre + head_samples + _MARGIN_SAMPLES
        size = 2 ** math.ceil(math.log2(length))

        # Each stream is delayed by its mean path to the array. Undo that delay and add the lead, in
        # transfer functions of shape (S, N, frequencies).
        k = site.wavenumbers(np.fft.rfftfreq(size, 1 / rate))
        transfer = site.green_at(streams.positions, self.at, k).transpose(1, 2, 0)
        advance_m = paths[:, None, None] - lead / samples_per_metre
        transfer = transfer * np.exp(1j * advance_m * k)

        # A head or Ambisonics turn the one point's pressure into their channels.
        if self.head:
            to_ears = [self.head_transfer(source, rate, size) for source in streams.positions]
            transfer = transfer * to_ears
        if self.order is not None:
            rays = (streams.positions - self.at) @ self.turn
            transfer = transfer * sn3d(rays, self.order)[..., None]

        # Without a taper, a delay by a fraction of a sample would ring for long.
        taper = np.clip(_TAPER_SLOPE * (1 - k / k[-1]), 0, 1)
        return np.fft.irfft(transfer * taper, size), lead

    @property
    def _block_size(self) -> int:
        """The length in samples of the blocks that are rendered at a time."""
        if self.channels > _FEW_CHANNELS:
            return max(_BLOCK_VALUES // self.channels, _MIN_BLOCK_SIZE)
        return _BLOCK_SIZE

    def blocks(self, streams: Streams, observed: np.ndarray) -> Iterator[np.ndarray]:
        """Yield the (n, C) samples in Pa at the ears, as many in all as the recording has.

        Args:
            streams: The sources' own signals.
            observed: (S,) whether each of them is to be heard.
        """
        from scipy.signal import oaconvolve

        # The responses' lead is dropped from the start of the output.
        responses, samples_to_drop = self._responses(streams)
        samples_to_come = streams.sound.frames
        tail = np.zeros((responses.shape[1], responses.shape[2] - 1))
        for block in in_equal_blocks(streams.blocks(emitted=True), self._block_size):
            length = block.shape[1]
            if not length:
                continue

            # Each block's convolution has a tail that is added to the next block's.
            heard = oaconvolve(block[observed, None], responses[observed], axes=2).sum(axis=0)
            heard[:, : tail.shape[1]] += tail
            tail = heard[:, length:]
            finished = heard[:, :length][:, samples_to_drop:]
            samples_to_drop = max(samples_to_drop - length, 0)
            samples_to_come = samples_to_come - finished.shape[1]
            yield finished.T
        yield tail[:, samples_to_drop : samples_to_drop + samples_to_come].T
