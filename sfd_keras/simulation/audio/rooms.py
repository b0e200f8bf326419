"""Random shoebox rooms, and their impulse responses: early images, and then a diffuse tail."""

import functools
import itertools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sfd_keras.acoustics.propagation import Propagation
from sfd_keras.acoustics.units import SPEED_OF_SOUND, unit
from sfd_keras.simulation.audio.arrays import DrawnArray, Use
from sfd_keras.simulation.audio.chance import RATE, Rng, amplitude, happens, log_uniform

#: Each image is a filter of so many taps, so every response is late by half as many samples.
_TAPS = 64
LATENCY = _TAPS // 2
_HERTZ = np.maximum(np.fft.rfftfreq(_TAPS, 1 / RATE), 1.0)
_WAVENUMBERS = 2 * np.pi * _HERTZ / SPEED_OF_SOUND
#: Sabine's constant in s/m, and the decay of the logarithm of the power over one T60.
_SABINE, _DECAY = 0.161, 13.8
#: The sides of the smallest and the largest room in m. A hall's are twice as long.
_SMALLEST, _LARGEST = (3.5, 3, 2.4), (9, 7, 3.8)
#: A close wall is so far from a small array, in m.
_CLOSE_WALL = (0.1, 0.55)
#: Outdoors, the lowest microphone is so high over the ground, in m.
_MAST_HEIGHT = 1.5
#: There, each microphone hears up to so many echoes of its own, which last so many seconds.
_MOST_ECHOES, _ECHO_SECONDS = 4, 0.01
#: They come between these shares of the length of its tail.
_ECHO_TIMES = (0.02, 0.7)
#: So often a room's late sound favours one direction, by such a share of its energy.
_FLUTTER_CHANCE, _FLUTTER_SHARES = 0.4, (0.02, 0.2)
#: That share comes as so many echoes, from so many seconds after the direct sound on.
_FLUTTER_ECHOES, _FLUTTER_START = 24, 0.012
#: So often it keeps to one of the room's axes, within so many radians.
_AXIAL_CHANCE, _AXIAL_DEVIATION = 0.6, 0.1
#: Its echoes deviate from its direction by such an angle in radians.
_FLUTTER_SPREADS = (0.02, 0.25)
#: The diffuse field's coherence is applied in so many bands.
_BANDS = 128


class Flutter(NamedTuple):
    """Late sound from one side, as between two bare walls, or from a corridor or a corner."""

    direction: np.ndarray  #: (3,) a unit vector.
    spread: float  #: The deviation of its echoes about that, in radians.
    share: float  #: Its energy over that of the diffuse tail.


@dataclass(frozen=True, eq=False)
class Shoebox:
    """A shoebox about an array at the origin."""

    corners: np.ndarray  #: (2, 3) the lowest and the highest coordinates, in m.
    reflections: np.ndarray  #: (2, 3) the factor on the pressure at each of those walls.
    t60: float  #: The tail's reverberation time in seconds. 0 for none.
    table: float | None = None  #: The height of a table under the array, in m.
    dullness: float = 0.0  #: The dB that a reflection loses at 8 kHz beyond its factor.
    scattering: float = 0.0  #: The deviation of a reflection's phase at 8 kHz, in radians.
    #: Outdoors, the tail's energy over the direct sound's. In a room it follows from the volume.
    tail_ratio: float | None = None
    flutter: Flutter | None = None

    def holds(self, point: np.ndarray, clearance: float = 0.25) -> bool:
        """Return whether a (3,) point is inside, and so many metres from the walls."""
        low, high = self.corners
        return bool(((point > low + clearance) & (point < high - clearance)).all())


def _open_air(rng: Rng, rig: DrawnArray) -> Shoebox:
    """Return distant walls and the ground, with a tail such as trees or houses scatter."""
    corners = rig.radius * rng.uniform(1.5, 4, (2, 3)) * [[-1], [1]]
    corners[0, 2] = rig.stated[:, 2].min() - _MAST_HEIGHT
    # Most sides are open, and so is the sky.
    reflections = rng.uniform(0, 0.5, (2, 3)) * (rng.random((2, 3)) < 0.3)
    corners[1, 2] = 5 * rig.radius
    reflections[1, 2] = 0
    tail_ratio = log_uniform(rng, 0.1, 5)
    t60 = rng.uniform(0.2, 1.2)
    return Shoebox(corners, reflections, t60, dullness=3, scattering=2, tail_ratio=tail_ratio)


def _flutter(rng: Rng) -> Flutter:
    """Return late sound that mostly travels along one of the room's level axes."""
    axis = np.eye(3)[rng.integers(2)] * rng.choice([-1, 1])
    deviation = _AXIAL_DEVIATION if happens(rng, _AXIAL_CHANCE) else 1.0
    direction = unit(axis + deviation * rng.normal(size=3))
    spread = log_uniform(rng, *_FLUTTER_SPREADS)
    return Flutter(direction, spread, log_uniform(rng, *_FLUTTER_SHARES))


def draw_room(rng: Rng, rig: DrawnArray) -> Shoebox:
    """Return a random room that holds the array. A small array may stand close to a wall."""
    if rig.use is Use.OUTDOORS:
        return _open_air(rng, rig)

    # The array stands somewhere in the room's middle, and rather low.
    extent = np.ptp(rig.stated, axis=0)
    size = rng.uniform(_SMALLEST, _LARGEST) * (2 if happens(rng, 0.08) else 1)
    slack = np.maximum(size - extent, rng.uniform(0.2, 1, 3))
    below = slack * rng.uniform([0.2, 0.2, 0.2], [0.8, 0.8, 0.55])
    if rig.use is Use.AROUND and happens(rng, 0.5):
        below[rng.integers(2)] = rng.uniform(*_CLOSE_WALL)
    low = rig.stated.min(axis=0) - below
    size = extent + slack

    # The walls absorb what Sabine's formula asks for, and some absorb more than others.
    t60 = 0.0 if happens(rng, 0.08) else rng.uniform(0.12, 0.85)
    area = 2 * (size @ np.roll(size, 1))
    absorption = _SABINE * size.prod() / (area * max(t60, 1e-3))
    unevenness = np.exp(rng.normal(0, rng.uniform(0, 0.7), (2, 3)))
    reflections = np.sqrt(1 - np.minimum(absorption * unevenness, 1))
    if rig.use is Use.AHEAD and happens(rng, 0.6):
        reflections[0, 2] = rng.uniform(0.85, 1)  # a hard floor

    has_table = rig.use is Use.AROUND and happens(rng, 0.15)
    is_rough = happens(rng, 0.45)
    has_flutter = t60 > 0 and rig.use in (Use.AROUND, Use.AHEAD) and happens(rng, _FLUTTER_CHANCE)
    return Shoebox(
        corners=np.array([low, low + size]),
        reflections=reflections,
        t60=t60,
        table=rig.stated[:, 2].min() - log_uniform(rng, 0.02, 0.45) if has_table else None,
        dullness=rng.uniform(0, 4) * is_rough,
        scattering=rng.uniform(0, 1.5) * is_rough,
        flutter=_flutter(rng) if has_flutter else None,
    )


class Radiator(NamedTuple):
    """A source's place and its directivity."""

    position: np.ndarray  #: (3,) in m.
    facing: np.ndarray  #: (3,) a unit vector.
    beaming: float  #: The power of its cardioid pattern at 8 kHz. 0 for a monopole.
    roughness: float  #: By how many radians its phase at 8 kHz differs from one side to another.
    dipole_share: float = 0.0  #: The share of its pressure that changes sign from front to back.


class SourceAndImages(NamedTuple):
    """A source, and then its I - 1 images."""

    positions: np.ndarray  #: (I, 3) in m.
    mirrors: np.ndarray  #: (I, 3) -1 for each axis along which an image is mirrored, and else 1.
    factors: np.ndarray  #: (I,)
    orders: np.ndarray  #: (I,) the number of reflections.


@functools.cache
def _lattice(order: int) -> np.ndarray:
    """Return the (I, 3) signed numbers of reflections along each axis, the fewest first."""
    cells = np.array(list(itertools.product(range(-order, order + 1), repeat=3)))
    orders = np.abs(cells).sum(axis=1)
    return cells[np.argsort(orders, kind="stable")][: (orders <= order).sum()]


def _joined(first: SourceAndImages, second: SourceAndImages) -> SourceAndImages:
    """Return two sets of images as one."""
    return SourceAndImages(*map(np.concatenate, zip(first, second, strict=True)))


def _flutter_images(
    rng: Rng, room: Shoebox, flutter: Flutter, source: np.ndarray
) -> SourceAndImages:
    """Return equally strong images that grow rarer with their distance, as the tail decays."""
    decay_seconds = room.t60 / _DECAY
    late_seconds = _FLUTTER_START + rng.exponential(decay_seconds, _FLUTTER_ECHOES)
    distances = np.linalg.norm(source) + SPEED_OF_SOUND * late_seconds
    directions = unit(flutter.direction + rng.normal(0, flutter.spread, (_FLUTTER_ECHOES, 3)))

    # Each factor makes up for its image's distance, and gives it its part of the energy.
    volume = np.ptp(room.corners, axis=0).prod()
    tail_energy = SPEED_OF_SOUND * decay_seconds / (4 * np.pi * volume)
    factors = 4 * np.pi * distances * np.sqrt(flutter.share * tail_energy / _FLUTTER_ECHOES)
    mirrors = rng.choice([-1, 1], (_FLUTTER_ECHOES, 3))
    return SourceAndImages(
        distances[:, None] * directions, mirrors, factors, np.full(_FLUTTER_ECHOES, 2)
    )


def images_of(rng: Rng, room: Shoebox, source: np.ndarray, order: int) -> SourceAndImages:
    """Return the image sources of Allen and Berkley (JASA 65, 1979), with the room's others."""
    cells = _lattice(order)
    low, high = room.corners
    is_odd = cells % 2 == 1
    positions = low + cells * (high - low) + np.where(is_odd, high - source, source - low)
    at_high = np.where(cells > 0, (cells + 1) // 2, -cells // 2)
    at_low = np.abs(cells) - at_high
    factors = (room.reflections[0] ** at_low * room.reflections[1] ** at_high).prod(axis=1)
    images = SourceAndImages(positions, np.where(is_odd, -1, 1), factors, np.abs(cells).sum(axis=1))
    if room.table is not None and source[2] > room.table:
        below = source * [1, 1, -1] + [0, 0, 2 * room.table]
        table = SourceAndImages(
            below[None], np.array([[1, 1, -1]]), rng.uniform(0.4, 0.95, 1), np.ones(1)
        )
        images = _joined(images, table)
    if room.flutter:
        images = _joined(images, _flutter_images(rng, room, room.flutter, source))
    return SourceAndImages(*(each[images.factors > 0] for each in images))


def _radiation(rng: Rng, source: Radiator, leaving: np.ndarray) -> np.ndarray:
    """Return the complex (F, I, M) factors on sound that leaves in (I, M, 3) directions."""
    height = (_HERTZ / _HERTZ[-1]).astype(np.float32)[:, None, None]

    # The beam narrows with the frequency, and a tenth of the pressure always reaches the back.
    cardioid = (0.55 + 0.45 * leaving @ source.facing).astype(np.float32)
    gains = np.maximum(np.exp(source.beaming * np.sqrt(height) * np.log(cardioid)), 0.1)
    gains *= 1 + source.dipole_share * (leaving @ source.facing - 1).astype(np.float32)

    # A source that is no point also has another phase on each side.
    lobes = np.sin(leaving @ rng.normal(0, 1.5, 3) + rng.uniform(0, 2 * np.pi)).astype(np.float32)
    phases = source.roughness * height * lobes
    return gains * (np.cos(phases) + 1j * np.sin(phases))


def _filters(
    rng: Rng,
    rig: DrawnArray,
    microphones: np.ndarray,
    room: Shoebox,
    source: Radiator,
    images: SourceAndImages,
) -> np.ndarray:
    """Return the complex (F, I, M) transfer functions from the images to the microphones."""
    transfer = rig.body.green(images.positions, microphones, _WAVENUMBERS, np.complex64)
    arriving = unit(microphones - images.positions[:, None])
    transfer *= _radiation(rng, source, arriving * images.mirrors[:, None])

    # Each reflection dulls the sound and scatters its phase.
    height = _HERTZ[:, None] / _HERTZ[-1]
    scatter = rng.normal(size=(len(_HERTZ), len(images.orders))).cumsum(axis=0) / len(_HERTZ) ** 0.5
    walls = images.factors * amplitude(-room.dullness * height * images.orders)
    transfer *= (walls * np.exp(1j * room.scattering * scatter * images.orders**0.5))[..., None]

    # A body lets little of the high frequencies reach the microphones on its far side.
    if np.isfinite(rig.shadow_hz):
        behind = np.maximum((arriving * microphones).sum(axis=-1) / rig.radius + 0.3, 0)
        transfer /= 1 + 1j * (_HERTZ / rig.shadow_hz)[:, None, None] * behind**2
    return transfer


class Response(NamedTuple):
    """How one source is heard."""

    early: np.ndarray  #: (M, N) the direct sound and the images, in 1/m.
    tail: np.ndarray  #: (M, N) the later sound, which is not yet coherent between the channels.
    direct_gain: np.ndarray  #: The direct sound's RMS gain over the channels, at 33 frequencies.
    delay: float  #: Its mean delay in samples.


def _lumps(rng: Rng, since: np.ndarray) -> np.ndarray:
    """Return factors on a tail's power outdoors, at (M, N) seconds since the direct sound.

    Each microphone has other houses or trees about it, so each tail has its own size and echoes.
    """
    factors = np.ones_like(since)
    for _ in range(rng.integers(_MOST_ECHOES + 1)):
        delays = rng.uniform(*_ECHO_TIMES, (len(since), 1)) * since.max()
        strengths = amplitude(rng.uniform(0, 20, delays.shape)) ** 2
        factors += strengths * (np.abs(since - delays) < _ECHO_SECONDS / 2)
    return factors * amplitude(rng.normal(0, 4, (len(since), 1))) ** 2


def tail_of(
    rng: Rng, room: Shoebox, arrivals: np.ndarray, order: int, samples: int, rate: float = RATE
) -> np.ndarray:
    """Return the (M, N) sound that the images lack, for a monopole and (M,) arrivals in seconds."""
    length = min(int((0.8 * room.t60 + arrivals.max()) * rate), samples)
    seconds = (np.arange(length, dtype=np.float32) - LATENCY) / rate
    since = np.maximum(seconds - arrivals[:, None].astype(np.float32), 0)
    size = np.ptp(room.corners, axis=0)
    if room.tail_ratio is None:
        # Images fill space at one to a room's volume. Those of higher orders begin to be missed
        # once the sound has crossed the room as often. Furniture scatters some before that.
        power = SPEED_OF_SOUND / (4 * np.pi * size.prod()) * np.exp(-_DECAY * seconds / room.t60)
        complete = 0.4 * order * size.prod() ** (1 / 3) / SPEED_OF_SOUND
        missing = 1 - np.exp(-((since / complete) ** 2))
        power = power * (missing + 0.2 * room.scattering * (since > 0) * (1 - missing))
    else:
        direct = 1 / (4 * np.pi * SPEED_OF_SOUND * arrivals[:, None]) ** 2
        power = room.tail_ratio * direct * _DECAY / room.t60 * np.exp(-_DECAY * since / room.t60)
        power = power * (since > 0) * _lumps(rng, since)
    return np.sqrt(power / rate).astype(np.float32) * rng.standard_normal(since.shape, np.float32)


def made_diffuse(
    body: Propagation, microphones: np.ndarray, spectra: np.ndarray, rate: float = RATE
) -> np.ndarray:
    """Return independent (M, F) spectra, mixed so that they have a diffuse field's coherence."""
    channels, bins = spectra.shape
    width = -(-bins // _BANDS)
    hertz = (np.arange(_BANDS) + 0.5) * width / bins * rate / 2
    coherence = body.coherence(microphones, microphones, 2 * np.pi * hertz / SPEED_OF_SOUND)
    powers, modes = np.linalg.eigh(coherence)
    # The symmetric root changes smoothly from band to band, as the modes themselves do not.
    root = (modes * np.sqrt(np.abs(powers))[:, None]) @ modes.conj().mT
    padded = np.pad(spectra, ((0, 0), (0, _BANDS * width - bins)))
    by_band = padded.reshape(channels, _BANDS, width).swapaxes(0, 1)
    return (root.astype(np.complex64) @ by_band).swapaxes(0, 1).reshape(channels, -1)[:, :bins]


def response(
    rng: Rng,
    rig: DrawnArray,
    microphones: np.ndarray,
    room: Shoebox,
    source: Radiator,
    samples: int,
) -> Response:
    """Return a source's response at the real (M, 3) microphones, of at most so many samples."""
    # Smooth walls mirror a source many times over, and a line hears many images in one direction.
    order = 3 if len(microphones) > 8 else 4 if room.scattering else 6
    images = images_of(rng, room, source.position, order)
    transfer = _filters(rng, rig, microphones, room, source, images)

    # Take each path's whole samples of delay out, so that what is left is a short filter.
    delays = rig.body.paths(images.positions, microphones) / SPEED_OF_SOUND * RATE
    starts = np.rint(delays).astype(int)
    cycles = (_HERTZ[:, None, None] / RATE * (starts - LATENCY) % 1).astype(np.float32)
    shift = np.cos(2 * np.pi * cycles) + 1j * np.sin(2 * np.pi * cycles)
    shift[-1] = 0  # a cut at the Nyquist frequency would ring
    taps = np.fft.irfft(transfer * shift, axis=0)

    # Add the filters up at those delays.
    length = min(starts.max() + _TAPS, samples)
    times = np.arange(_TAPS)[:, None, None] + starts
    slots = np.minimum(times, length) + np.arange(len(microphones)) * (length + 1)
    early = np.bincount(slots.ravel(), taps.ravel(), len(microphones) * (length + 1))
    early = early.reshape(len(microphones), -1)[:, :length].astype(np.float32)

    tail = np.zeros((len(microphones), 1), np.float32)
    if room.t60:
        # A directional source sends less into the room than it does ahead.
        spread = (1 + source.beaming) ** -0.5 * amplitude(rng.normal(0, 1.5))
        tail = float(spread) * tail_of(rng, room, delays[0] / RATE, order, samples)
    direct_gain = np.sqrt((np.abs(transfer[:, 0]) ** 2).mean(axis=1))
    return Response(early, tail, direct_gain, float(delays[0].mean()) + LATENCY)
