"""What microphones or a head would have heard of the sources, at a place of one's choice."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from sfd_keras.acoustics.harmonics import sn3d
from sfd_keras.audio.streams import Streams, is_reverberant
from sfd_keras.common.errors import InputError
from sfd_keras.io.hrtf import Head
from sfd_keras.io.source import regular
from sfd_keras.models.whole_field import far_points
from sfd_keras.pipeline.result import Result

#: A microphone and a head keep this far from a source, and this near the array, in m.
_CLEARANCE, _HEAD_CLEARANCE, _FARTHEST = 0.02, 0.12, 1000.0
#: Samples on each side of a delay, for its interpolation.
_MARGIN = 256
_UNMEASURED_DEG = 15.0


@dataclass(frozen=True, eq=False)
class Ears:
    """Microphones, or at one point a ``head`` or Ambisonics of some ``order``.

    Those two face the azimuth ``facing``, in degrees.
    """

    at: np.ndarray  #: (N, 3) in m
    head: Head | None = None
    facing: float = 0.0
    order: int | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "at", np.atleast_2d(self.at))

    @property
    def channels(self) -> int:
        """How many are written."""
        return 2 if self.head else len(self.at) if self.order is None else (self.order + 1) ** 2

    @property
    def turn(self) -> np.ndarray:
        """(3, 3): ahead, left and up, as columns."""
        cosine, sine = np.cos(np.radians(self.facing)), np.sin(np.radians(self.facing))
        return np.array([[cosine, -sine, 0], [sine, cosine, 0], [0, 0, 1]])

    def _nearest(self, source: np.ndarray) -> tuple[int, float]:
        assert self.head is not None
        return self.head.nearest((source - self.at[0]) @ self.turn)

    def heard(self, source: np.ndarray, rate: float, size: int) -> np.ndarray:
        """(2, size / 2 + 1) the head's transfer functions from a (3,) source."""
        assert self.head is not None
        return self.head.transfer(self._nearest(source)[0], rate / size, size // 2 + 1)

    def check(self, result: Result, observed: np.ndarray, whole: bool = False) -> list[str]:
        """Refuse a place where nothing can be rendered. Returns what the rendering leaves out."""
        site, doubt = result._site, np.minimum(3 * result.position_std.max(axis=1), _HEAD_CLEARANCE)
        clearance = np.maximum(doubt, _HEAD_CLEARANCE if self.head else _CLEARANCE)
        for point in self.at:
            place = ",".join(f"{value:g}" for value in point)
            if np.linalg.norm(point - site.array.centre) > _FARTHEST:
                raise InputError(
                    f"{place} is over {_FARTHEST:g} m from the array; give --at in metres"
                )
            if site.propagation.solid(point):
                raise InputError(f"{place} lies {site.propagation.forbidden}; give another --at")
            near = observed & (np.linalg.norm(result.positions - point, axis=1) < clearance)
            if near.any():
                raise InputError(
                    f"{place} is at source {near.argmax() + 1}, where its field has no bound; give "
                    "an --at farther away, or --mute it"
                )
        warnings = []
        if whole and (far := far_points(site, self.at)):
            warnings.append(
                f"{far} of {len(self.at)} points are far from all microphones, where the whole "
                "field fades to the sources' and the held-out SDR does not hold"
            )
        if is_reverberant(result) and not whole:
            warnings.append(
                "the room's reverberation is left out, bar what stays in each source's signal"
            )
        ranges = np.linalg.norm(result.positions - site.array.centre, axis=1)
        for index in np.flatnonzero(observed):
            if np.isnan(result.range_m[index]) and not whole:
                warnings.append(
                    f"the range of source {index + 1} is undetermined and taken as "
                    f"{ranges[index]:.2g} m, so the rendering holds only near the array"
                )
            if self.head and (off := self._nearest(result.positions[index])[1]) > _UNMEASURED_DEG:
                warnings.append(
                    f"the HRTF has no direction within {off:.0f}° of source {index + 1}"
                )
        if self.head and not site.propagation.is_default:
            warnings.append("the head hears every path of a source from the source's own direction")
        return warnings

    def _responses(self, streams: Streams) -> tuple[np.ndarray, int]:
        """(S, channels, N) from each stream, and how many samples they are late."""
        site, rate, paths = streams.site, streams.sound.rate, streams.paths
        per_metre, extra = rate / site.speed_of_sound, self.head.seconds * rate if self.head else 0
        lead = math.ceil(paths.max() * per_metre + extra) + _MARGIN
        reach = 3 * site.propagation.paths(streams.positions, self.at).max() + 30
        size = 2 ** math.ceil(math.log2(lead + reach * per_metre + extra + _MARGIN))
        k = site.wavenumbers(np.fft.rfftfreq(size, 1 / rate))
        green = site.green_at(streams.positions, self.at, k).transpose(1, 2, 0)
        green = green * np.exp(1j * (paths[:, None, None] - lead / per_metre) * k)
        if self.head:
            green = green * [self.heard(source, rate, size) for source in streams.positions]
        if self.order is not None:
            green = green * sn3d((streams.positions - self.at) @ self.turn, self.order)[..., None]
        return np.fft.irfft(green * np.clip(50 * (1 - k / k[-1]), 0, 1), size), lead

    def blocks(self, streams: Streams, observed: np.ndarray) -> Iterator[np.ndarray]:
        """(n, channels) samples in Pa of the sources that (S,) flags mark."""
        from scipy.signal import oaconvolve

        responses, early = self._responses(streams)
        tail, left = np.zeros((responses.shape[1], responses.shape[2] - 1)), streams.sound.frames
        for block in regular(
            streams.blocks(emitted=True),
            max(2**22 // self.channels, 4096) if self.channels > 32 else 2**16,
        ):
            if count := block.shape[1]:
                total = oaconvolve(block[observed, None], responses[observed], axes=2).sum(axis=0)
                total[:, : tail.shape[1]] += tail
                done, tail = total[:, :count][:, early:], total[:, count:]
                early, left = max(early - count, 0), left - done.shape[1]
                yield done.T
        yield tail[:, early : early + left].T
