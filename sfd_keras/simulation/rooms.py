"""Shoebox rooms around an array. pyroomacoustics makes the image sources and the responses."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.regions import Box
from sfd_keras.acoustics.units import unit
from sfd_keras.common.errors import InputError, positive

#: The smallest and the largest room that is drawn, in m. A wide array gets a wider one.
_SIZES = np.array([[5.0, 4.0, 2.8], [7.0, 6.0, 3.4]])
#: Microphones and sources keep this far from the walls, in m.
CLEARANCE = 0.35
_LONGEST_T60 = 3.0
#: The images' number grows as the cube of the order. This many reach a T60 of about 0.5 s.
MOST_ORDER = 70
#: The samples by which every impulse response is late, so that its interpolation fits in.
LATENCY = 40
#: Around a solid array, this many images keep their own position. The others share directions.
_EXACT_IMAGES, _DIRECTIONS, _TAPS = 63, 200, 128


def _library() -> Any:
    try:
        import pyroomacoustics
    except ImportError:
        raise InputError(
            "simulated rooms need pyroomacoustics; install it with: pip install 'sfd-keras[rooms]'"
        ) from None
    return pyroomacoustics


@dataclass(frozen=True)
class Room:
    """``box`` is in the microphones' coordinates, and ``t60`` is Sabine's, in seconds."""

    box: Box
    t60: float
    most_order: int = MOST_ORDER

    @classmethod
    def draw(
        cls, points: np.ndarray, t60: float, rng: np.random.Generator, most_order: int = MOST_ORDER
    ) -> "Room":
        """An ordinary room that holds the (N, 3) ``points``, somewhere about its middle."""
        if positive(t60, "the reverberation time (--t60)", "seconds") > _LONGEST_T60:
            raise InputError(f"--t60 is {t60:g}; give at most {_LONGEST_T60:g}, in seconds")
        low, high = points.min(axis=0) - CLEARANCE, points.max(axis=0) + CLEARANCE
        slack = np.maximum(rng.uniform(*_SIZES) - (high - low), 0)
        below = slack * rng.uniform([0.3, 0.3, 0.2], [0.7, 0.7, 0.5])
        return cls(Box(tuple(low - below), tuple(high + slack - below)), t60, most_order)

    @property
    def inside(self) -> Box:
        """Where sources may be."""
        return Box(
            *(tuple(corner) for corner in self.box.bounds + CLEARANCE * np.array([[1], [-1]]))
        )

    def _shoebox(self, sources: np.ndarray, receivers: np.ndarray, c: float, rate: int) -> Any:
        pra, (corner, far) = _library(), self.box.bounds
        try:
            absorption, order = pra.inverse_sabine(self.t60, far - corner, c)
        except ValueError:
            raise InputError(
                f"no walls make a room of this size as dry as {self.t60:g} s; raise --t60, or "
                "drop it for a free field"
            ) from None
        order = min(order, self.most_order)
        room = pra.ShoeBox(far - corner, rate, materials=pra.Material(absorption), max_order=order)
        room.set_sound_speed(c)
        for source in sources:
            room.add_source(source - corner)
        return room.add_microphone_array((receivers - corner).T)

    def images(self, source: np.ndarray, c: float) -> tuple[np.ndarray, np.ndarray]:
        """A (3,) source and its images, nearest first: (N, 3) positions in m, and (N,) factors."""
        room = self._shoebox(source[None], source[None] + 1e-3, c, 8000)
        room.image_source_model()
        places = room.sources[0].images.T.astype(float) + self.box.low
        order = np.argsort(np.linalg.norm(places - source, axis=1))
        places[order[0]] = source  # the library keeps single precision
        return places[order], room.sources[0].damping[0, order].astype(float)

    def pressure(
        self, site: ArrayModel, source: np.ndarray, points: np.ndarray, k: float
    ) -> np.ndarray:
        """(N,) in Pa at (N, 3) points, from a steady (3,) source of 1 Pa·m."""
        places, factors = self.images(source, site.speed_of_sound)
        total = np.zeros(len(points), complex)
        for rows in np.array_split(np.arange(len(places)), len(places) * len(points) // 2**17 + 1):
            green = site.propagation.green(places[rows], points, np.array([k]), np.complex64)[0]
            total += factors[rows].astype(np.float32) @ green
        return total

    def responses(self, site: ArrayModel, source: np.ndarray, rate: int) -> np.ndarray:
        """(M, N) impulse responses from a (3,) source, in 1/m."""
        if not site.propagation.is_default:
            return self._scattered(site, source, rate)
        room = self._shoebox(source[None], site.microphones, site.speed_of_sound, rate)
        room.compute_rir()
        length = max(len(each[0]) for each in room.rir)
        return np.array([np.pad(h, (0, length - len(h))) for (h,) in room.rir]) / (4 * np.pi)

    def _scattered(self, site: ArrayModel, source: np.ndarray, rate: int) -> np.ndarray:
        """The image sources, heard through the array's own body."""
        from scipy.signal import oaconvolve

        from sfd_keras.acoustics.spherical_design import fibonacci_spiral

        places, factors = self.images(source, site.speed_of_sound)
        centre, directions = site.array.centre, fibonacci_spiral(_DIRECTIONS)
        rays = places[_EXACT_IMAGES:] - centre
        ranges = np.linalg.norm(rays, axis=1)
        near = direct_responses(site, places[:_EXACT_IMAGES], rate, factors[:_EXACT_IMAGES])
        if not rays.size:
            return near
        blocks = np.array_split(unit(rays), len(rays) // 2**14 + 1)
        nearest = np.concatenate([(block @ directions.T).argmax(axis=1) for block in blocks])
        delays = np.rint(ranges / site.speed_of_sound * rate).astype(int)
        trains = np.zeros((_DIRECTIONS, delays.max() + 1), np.float32)
        np.add.at(trains, (nearest, delays), factors[_EXACT_IMAGES:] / ranges)
        taps = _TAPS + 2 * int(site.array.aperture / site.speed_of_sound * rate)
        far, k = 1e3, site.wavenumbers(np.fft.rfftfreq(taps, 1 / rate))
        shift = np.exp(1j * k * (far - taps // 2 * site.speed_of_sound / rate))[:, None, None]
        filters = np.fft.irfft(far * site.green(centre + far * directions, k) * shift, taps, axis=0)
        late = sum(
            oaconvolve(train[None], each.astype(np.float32), axes=1)
            for train, each in zip(trains, filters.transpose(1, 2, 0), strict=True)
        )
        late = np.asarray(late)[:, taps // 2 - LATENCY :]
        total = np.pad(late, ((0, 0), (0, max(near.shape[1] - late.shape[1], 0))))
        total[:, : near.shape[1]] += near
        return total


def direct_responses(
    site: ArrayModel, sources: np.ndarray, rate: int, factors: np.ndarray | None = None
) -> np.ndarray:
    """(M, N) impulse responses, in 1/m, without a room, from (S, 3) sources at once."""
    reach = 3 * site.propagation.paths(sources, site.microphones).max() + 10
    length = 2 ** int(np.ceil(np.log2(reach / site.speed_of_sound * rate + 4 * LATENCY)))
    k = site.wavenumbers(np.fft.rfftfreq(length, 1 / rate))
    factors = np.ones(len(sources)) if factors is None else factors
    parts = [factors @ site.green(sources, k[first:][:256]) for first in range(0, len(k), 256)]
    taper = np.clip(20 * (1 - k / k[-1]), 0, 1)  # a cut at the Nyquist frequency would ring
    shift = taper * np.exp(-1j * k * LATENCY * site.speed_of_sound / rate)
    return np.fft.irfft(np.concatenate(parts) * shift[:, None], length, axis=0).T
