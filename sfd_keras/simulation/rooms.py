"""Shoebox rooms around an array, by the image-source method.

pyroomacoustics makes the image sources, and the impulse responses of microphones in free air. For
microphones on a solid body, the responses are made here from that library's image sources. A *site*
is the array with its propagation model.

In shapes, M counts the microphones, S the sources, I a source and its images, N points, D
directions, and L the samples of a response.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.regions import Box
from sfd_keras.acoustics.units import unit
from sfd_keras.common.errors import InputError, checked_positive

#: The sides of the smallest room that is drawn, in m.
_SMALLEST_ROOM_M = (5.0, 4.0, 2.8)
#: The sides of the largest room that is drawn, in m. A wide array gets a wider one.
_LARGEST_ROOM_M = (7.0, 6.0, 3.4)
#: The limits, along x, y and z, on the share of a room's spare space that lies on the array's
#: negative side. They put the array near the room's middle, and rather low.
_SHARES_BELOW = ((0.3, 0.3, 0.2), (0.7, 0.7, 0.5))
#: Microphones and sources keep this far from the walls, in m.
_WALL_CLEARANCE_M = 0.35
#: The longest reverberation time that a user may ask for, in seconds.
_LONGEST_T60 = 3.0
#: The default limit on the order of the images, whose number grows as its cube. This order reaches
#: a T60 of about 0.5 s, and a longer decay is cut short.
MAX_IMAGE_ORDER = 70
#: The delay in samples that every impulse response has, which leaves room for the first half of a
#: fractional delay's filter.
LATENCY = 40

#: pyroomacoustics needs a microphone even to list the images. It stands this far from the source
#: along each axis, in m.
_DUMMY_OFFSET_M = 1e-3
#: It needs a sample rate too, in Hz, on which the images do not depend.
_DUMMY_RATE = 8000

#: For microphones on a solid body, this many of the nearest images are computed exactly. They
#: include the source itself.
_EXACT_IMAGES = 63
#: The farther images arrive as plane waves, each from the nearest of this many directions.
_DIRECTIONS = 200
#: A plane wave's filter has this many taps, besides those for the delays across the array.
_PLANE_WAVE_TAPS = 128
#: A source at this distance, in m, stands for a plane wave.
_PLANE_WAVE_DISTANCE_M = 1e3

#: A response without a room lasts while sound travels this many times the longest direct path, plus
#: the next distance.
_RESPONSE_PATHS = 3
#: That further distance, in m.
_RESPONSE_MARGIN_M = 10
#: Such a response's spectrum fades out over the top 1 / this of the band.
_TAPER_STEEPNESS = 20

#: To bound the memory, about this many pairs of an image and a point are worked on at a time.
_PAIRS_PER_BLOCK = 2**17
#: For the same reason, about this many images are matched with their directions at a time.
_IMAGES_PER_BLOCK = 2**14
#: For the same reason, a response's spectrum is computed in blocks of this many frequencies.
_FREQUENCIES_PER_BLOCK = 256


def _pyroomacoustics() -> Any:
    """Return the optional library pyroomacoustics, or tell the user how to install it."""
    try:
        import pyroomacoustics
    except ImportError:
        raise InputError(
            "simulated rooms need pyroomacoustics; install it with: pip install 'sfd-keras[rooms]'"
        ) from None
    return pyroomacoustics


@dataclass(frozen=True)
class Room:
    """A shoebox room whose walls all absorb alike."""

    box: Box  #: The walls, in the microphones' coordinates.
    t60: float  #: The reverberation time by Sabine's formula, in seconds.
    most_order: int = MAX_IMAGE_ORDER  #: The highest order of the image sources that are summed.

    @classmethod
    def draw(
        cls,
        points: np.ndarray,
        t60: float,
        rng: np.random.Generator,
        most_order: int = MAX_IMAGE_ORDER,
    ) -> "Room":
        """Return a room of an ordinary, random size with given points near its middle.

        Args:
            points: The microphones, and whatever else must be clear of the walls, (N, 3) in m.
            t60: The reverberation time in seconds.
            rng: The source of the random draws.
            most_order: The highest order of the image sources that are summed.
        """
        if checked_positive(t60, "the reverberation time (--t60)", "seconds") > _LONGEST_T60:
            raise InputError(f"--t60 is {t60:g}; give at most {_LONGEST_T60:g}, in seconds")

        # This box is the least that the room must hold.
        low = points.min(axis=0) - _WALL_CLEARANCE_M
        high = points.max(axis=0) + _WALL_CLEARANCE_M

        # What the room has to spare along each axis is split between the two sides of that box.
        size = rng.uniform(_SMALLEST_ROOM_M, _LARGEST_ROOM_M)
        spare = np.maximum(size - (high - low), 0)
        spare_below = spare * rng.uniform(*_SHARES_BELOW)
        box = Box(tuple(low - spare_below), tuple(high + spare - spare_below))
        return cls(box, t60, most_order)

    @property
    def inside(self) -> Box:
        """The part of the room that is clear of the walls, where sources may be."""
        low, high = self.box.bounds
        return Box(tuple(low + _WALL_CLEARANCE_M), tuple(high - _WALL_CLEARANCE_M))

    def _shoebox(
        self, sources: np.ndarray, receivers: np.ndarray, speed_of_sound: float, rate: int
    ) -> Any:
        """Return the room as a pyroomacoustics ``ShoeBox``, with sources and microphones in it."""
        pra = _pyroomacoustics()
        corner, far_corner = self.box.bounds
        size = far_corner - corner
        try:
            absorption, order = pra.inverse_sabine(self.t60, size, speed_of_sound)
        except ValueError:
            raise InputError(
                f"no walls make a room of this size as dry as {self.t60:g} s; raise --t60, or "
                "drop it for a free field"
            ) from None
        order = min(order, self.most_order)
        shoebox = pra.ShoeBox(size, rate, materials=pra.Material(absorption), max_order=order)
        shoebox.set_sound_speed(speed_of_sound)

        # The library has its origin in the room's lowest corner.
        for source in sources:
            shoebox.add_source(source - corner)
        return shoebox.add_microphone_array((receivers - corner).T)

    def images(self, source: np.ndarray, speed_of_sound: float) -> tuple[np.ndarray, np.ndarray]:
        """Return a source and then its images, in the order of their distance from it.

        Args:
            source: The source's position, (3,) in m.
            speed_of_sound: The speed in m/s, which Sabine's formula needs.

        Returns:
            Their positions, (I, 3) in m, and the factors that the walls put on each, (I,).
        """
        dummy_microphone = source[None] + _DUMMY_OFFSET_M
        shoebox = self._shoebox(source[None], dummy_microphone, speed_of_sound, _DUMMY_RATE)
        shoebox.image_source_model()
        library_source = shoebox.sources[0]
        positions = library_source.images.T.astype(float) + self.box.low
        by_distance = np.argsort(np.linalg.norm(positions - source, axis=1))
        # The library keeps single precision, so the source itself is put back exactly.
        positions[by_distance[0]] = source
        return positions[by_distance], library_source.damping[0, by_distance].astype(float)

    def pressure(
        self, site: ArrayModel, source: np.ndarray, points: np.ndarray, k: float
    ) -> np.ndarray:
        """Return the complex pressure of a steady source of 1 Pa·m in the room, (N,) in Pa.

        Args:
            site: The array model, which gives the speed of sound and the Green's function.
            source: The source's position, (3,) in m.
            points: Where the pressure is wanted, (N, 3) in m.
            k: The wavenumber in rad/m.
        """
        images, factors = self.images(source, site.speed_of_sound)
        blocks = len(images) * len(points) // _PAIRS_PER_BLOCK + 1
        total = np.zeros(len(points), complex)
        for rows in np.array_split(np.arange(len(images)), blocks):
            green = site.propagation.green(images[rows], points, np.array([k]), np.complex64)[0]
            total += factors[rows].astype(np.float32) @ green
        return total

    def responses(self, site: ArrayModel, source: np.ndarray, rate: int) -> np.ndarray:
        """Return the impulse responses from a source to the microphones, (M, L) in 1/m.

        They are delayed by ``LATENCY`` samples.

        Args:
            site: The array, with any body that carries its microphones.
            source: The source's position, (3,) in m.
            rate: The sample rate in Hz.
        """
        if not site.propagation.is_default:
            return self._responses_on_body(site, source, rate)
        shoebox = self._shoebox(source[None], site.microphones, site.speed_of_sound, rate)
        shoebox.compute_rir()

        # The library gives each microphone a response of its own length. Its sound falls as 1 / r,
        # and is divided by 4π to match the Green's function, which falls as 1 / (4πr).
        responses = [by_source[0] for by_source in shoebox.rir]
        length = max(len(response) for response in responses)
        padded = [np.pad(response, (0, length - len(response))) for response in responses]
        return np.array(padded) / (4 * np.pi)

    def _responses_on_body(self, site: ArrayModel, source: np.ndarray, rate: int) -> np.ndarray:
        """Return the (M, L) responses by the array's own Green's function from each image."""
        images, factors = self.images(source, site.speed_of_sound)
        early = direct_responses(site, images[:_EXACT_IMAGES], rate, factors[:_EXACT_IMAGES])
        if len(images) <= _EXACT_IMAGES:
            return early

        # The other images are too many to be computed one by one, so they come as plane waves.
        late = _plane_wave_responses(site, images[_EXACT_IMAGES:], factors[_EXACT_IMAGES:], rate)
        shortfall = max(early.shape[1] - late.shape[1], 0)
        total = np.pad(late, ((0, 0), (0, shortfall)))
        total[:, : early.shape[1]] += early
        return total


def _plane_wave_filters(site: ArrayModel, directions: np.ndarray, rate: int) -> np.ndarray:
    """Return the array's responses to plane waves from (D, 3) directions, (D, M, taps).

    They lack a source's factor of 1 / r. A wave passes the array's centre at the middle tap.
    """
    crossing_samples = int(site.array.aperture / site.speed_of_sound * rate)
    taps = _PLANE_WAVE_TAPS + 2 * crossing_samples
    k = site.wavenumbers(np.fft.rfftfreq(taps, 1 / rate))

    # Take a distant source, and undo its decay and all of its delay but half of the filter.
    distance = _PLANE_WAVE_DISTANCE_M
    distant_sources = site.array.centre + distance * directions
    half_filter_m = taps // 2 * site.speed_of_sound / rate
    advance = np.exp(1j * k * (distance - half_filter_m))[:, None, None]
    spectra = distance * site.green(distant_sources, k) * advance
    return np.fft.irfft(spectra, taps, axis=0).transpose(1, 2, 0)


def _plane_wave_responses(
    site: ArrayModel, images: np.ndarray, factors: np.ndarray, rate: int
) -> np.ndarray:
    """Return the summed (M, L) responses to distant (I, 3) images that have (I,) factors."""
    from scipy.signal import oaconvolve

    from sfd_keras.acoustics.spherical_design import fibonacci_spiral

    # Each image is assigned to the nearest of some directions that cover the sphere evenly.
    directions = fibonacci_spiral(_DIRECTIONS)
    rays = images - site.array.centre
    blocks = np.array_split(unit(rays), len(rays) // _IMAGES_PER_BLOCK + 1)
    nearest = np.concatenate([(block @ directions.T).argmax(axis=1) for block in blocks])

    # The images of one direction form a train of pulses at the array's centre.
    distances = np.linalg.norm(rays, axis=1)
    delays = np.rint(distances / site.speed_of_sound * rate).astype(int)
    trains = np.zeros((_DIRECTIONS, delays.max() + 1), np.float32)
    np.add.at(trains, (nearest, delays), factors / distances)

    # Each train reaches the microphones through the filters of its direction.
    filters = _plane_wave_filters(site, directions, rate)
    responses = sum(
        oaconvolve(train[None], direction_filters.astype(np.float32), axes=1)
        for train, direction_filters in zip(trains, filters, strict=True)
    )

    # The filters delay by half their length, of which only the usual latency is kept.
    taps = filters.shape[-1]
    return np.asarray(responses)[:, taps // 2 - LATENCY :]


def direct_responses(
    site: ArrayModel, sources: np.ndarray, rate: int, factors: np.ndarray | None = None
) -> np.ndarray:
    """Return the impulse responses without a room, summed over some sources, (M, L) in 1/m.

    They are delayed by ``LATENCY`` samples.

    Args:
        site: The array, with any body that carries its microphones and any patterns of the sources.
        sources: The positions of sources that all emit the impulse at once, (S, 3) in m.
        rate: The sample rate in Hz.
        factors: The factor on each source, (S,). None gives 1 to each.
    """
    # The length is a power of two that leaves room for what arrives after the direct sound.
    longest_path = site.propagation.paths(sources, site.microphones).max()
    reach_m = _RESPONSE_PATHS * longest_path + _RESPONSE_MARGIN_M
    needed_samples = reach_m / site.speed_of_sound * rate + 4 * LATENCY
    length = 2 ** int(np.ceil(np.log2(needed_samples)))

    # Sum the sources' transfer functions.
    k = site.wavenumbers(np.fft.rfftfreq(length, 1 / rate))
    if factors is None:
        factors = np.ones(len(sources))
    blocks = [
        factors @ site.green(sources, k[first : first + _FREQUENCIES_PER_BLOCK])
        for first in range(0, len(k), _FREQUENCIES_PER_BLOCK)
    ]

    # Fade the top of the band out, since a cut at the Nyquist frequency would ring.
    taper = np.clip(_TAPER_STEEPNESS * (1 - k / k[-1]), 0, 1)
    tapered_delay = taper * np.exp(-1j * k * LATENCY * site.speed_of_sound / rate)
    return np.fft.irfft(np.concatenate(blocks) * tapered_delay[:, None], length, axis=0).T
