"""Impulse responses in a shoebox room: early image sources, and then a diffuse tail.

Each image reaches each microphone through a short filter, which models the source's directivity,
the walls' roughness and any solid *body* that carries the microphones. The *tail* is decaying noise
that stands for all the images of higher orders. A *flutter* is a train of late echoes from one
direction. ``shoebox.py`` draws the rooms themselves.

In shapes, M counts the microphones, I a source and its images, F frequencies, and N samples.
"""

import functools
import itertools
from typing import NamedTuple

import numpy as np

from sfd_keras.acoustics.propagation import Propagation
from sfd_keras.acoustics.units import SPEED_OF_SOUND, unit
from sfd_keras.simulation.audio.arrays import DrawnArray
from sfd_keras.simulation.audio.chance import RATE, Rng, amplitude
from sfd_keras.simulation.audio.shoebox import Flutter, Shoebox

#: The number of taps in each image's filter.
_TAPS = 64
#: Every response is delayed by this many samples, which puts each image in the middle of its
#: filter.
LATENCY = _TAPS // 2
#: The frequencies of those filters in Hz, with 1 Hz in place of 0.
_HERTZ = np.maximum(np.fft.rfftfreq(_TAPS, 1 / RATE), 1.0)
#: The same frequencies as wavenumbers, in rad/m.
_WAVENUMBERS = 2 * np.pi * _HERTZ / SPEED_OF_SOUND
#: The same frequencies as shares of the highest, which is 8 kHz.
_RELATIVE_FREQUENCIES = _HERTZ / _HERTZ[-1]

#: The highest order of the images between smooth walls, which mirror a source many times over.
_SMOOTH_ORDER = 6
#: The highest order of the images between walls that scatter.
_ROUGH_ORDER = 4
#: The highest order of the images for an array of many microphones, whatever the walls are.
_MANY_MICROPHONES_ORDER = 3
#: An array has many microphones if it has more than this number.
_MANY_MICROPHONES = 8

#: A flutter comes as this many echoes.
_FLUTTER_ECHOES = 24
#: They come at least this many seconds after the direct sound.
_FLUTTER_START_SECONDS = 0.012
#: Each is dulled and scattered as if it had been reflected this many times.
_FLUTTER_ORDER = 2

#: A source's cardioid is this constant part, plus the next factor times the cosine from its front.
_CARDIOID_CONSTANT = 0.55
#: The factor on that cosine. The sum is 1 at the front, and stays above 0 at the back.
_CARDIOID_COSINE = 0.45
#: However narrow a source's beam is, at least this share of its pressure reaches its back.
_MIN_BEAM_GAIN = 0.1
#: A body's shadow begins this many of the array's radii before its centre, seen from the source.
_SHADOW_ONSET_RADII = 0.3

#: The natural logarithm of the power falls by this much over one T60, which is 60 dB.
_DECAY_PER_T60 = 13.8
#: A tail is cut off after this share of the reverberation time.
_TAIL_T60_SHARE = 0.8
#: The tail takes over from the images once the sound has crossed the room a number of times. That
#: number is this factor times the highest order of the images.
_CROSSINGS_PER_ORDER = 0.4
#: The share of the tail's power that is present before that, as if furniture scattered it, for each
#: radian of the room's ``scattering``.
_EARLY_SCATTER_SHARE = 0.2
#: Outdoors, each microphone receives up to this many echoes of its own.
_MAX_OUTDOOR_ECHOES = 4
#: Each of those lasts this many seconds.
_OUTDOOR_ECHO_SECONDS = 0.01
#: The diffuse field's coherence is applied in this many bands of equal width.
_COHERENCE_BANDS = 128


class Radiator(NamedTuple):
    """A source's place and its directivity."""

    position: np.ndarray  #: Where it is, (3,) in m.
    facing: np.ndarray  #: The unit vector towards its front, (3,).
    beaming: float  #: The exponent of its cardioid pattern at 8 kHz, which is 0 for a monopole.
    #: The amplitude in radians by which its phase at 8 kHz varies with the direction.
    roughness: float
    dipole_share: float = 0.0  #: The weight of a dipole pattern against a monopole's, from 0 to 1.


class SourceAndImages(NamedTuple):
    """A source, and then its I - 1 images."""

    positions: np.ndarray  #: Where each is, (I, 3) in m.
    mirrors: np.ndarray  #: -1 for each axis along which an image is mirrored, and else 1, (I, 3).
    factors: np.ndarray  #: The factor that the walls put on each one's pressure, (I,).
    orders: np.ndarray  #: The number of reflections that each has undergone, (I,).


class Response(NamedTuple):
    """The impulse responses from one source to the microphones."""

    early: np.ndarray  #: The impulse responses of the direct sound and the images, (M, N) in 1/m.
    #: The later sound, (M, N) in 1/m, with a length of its own. It is still independent between
    #: the channels, and ``made_diffuse`` gives it its coherence.
    tail: np.ndarray
    #: The direct sound's RMS gain over the channels, (F,) from 0 Hz to the Nyquist frequency.
    direct_gain: np.ndarray
    delay: float  #: The direct sound's mean delay in samples, with ``LATENCY``.


@functools.cache
def _lattice(order: int) -> np.ndarray:
    """Return the (I, 3) signed numbers of reflections along each axis, the fewest first."""
    cells = np.array(list(itertools.product(range(-order, order + 1), repeat=3)))
    orders = np.abs(cells).sum(axis=1)
    by_order = cells[np.argsort(orders, kind="stable")]
    return by_order[: (orders <= order).sum()]


def _wall_images(room: Shoebox, source: np.ndarray, order: int) -> SourceAndImages:
    """Return a (3,) source and its images in the walls, after Allen and Berkley (JASA 65, 1979)."""
    # Copies of the room fill space. Along each axis, every second copy is mirrored.
    cells = _lattice(order)
    low, high = room.corners
    is_mirrored = cells % 2 == 1
    within_cell = np.where(is_mirrored, high - source, source - low)
    positions = low + cells * (high - low) + within_cell
    mirrors = np.where(is_mirrored, -1, 1)

    # Along each axis, a path meets the two opposite walls in turn.
    hits_on_high = np.where(cells > 0, (cells + 1) // 2, -cells // 2)
    hits_on_low = np.abs(cells) - hits_on_high
    low_factors, high_factors = room.reflections
    factors = (low_factors**hits_on_low * high_factors**hits_on_high).prod(axis=1)
    orders = np.abs(cells).sum(axis=1)
    return SourceAndImages(positions, mirrors, factors, orders)


def _table_image(rng: Rng, table_z: float, source: np.ndarray) -> SourceAndImages:
    """Return the one image of a (3,) source in a level table at a z coordinate in m."""
    position = source * [1, 1, -1] + [0, 0, 2 * table_z]
    mirrors = np.array([[1, 1, -1]])
    reflection_factor = rng.uniform(0.4, 0.95, 1)
    return SourceAndImages(position[None], mirrors, reflection_factor, orders=np.ones(1))


def _flutter_images(
    rng: Rng, room: Shoebox, flutter: Flutter, source: np.ndarray
) -> SourceAndImages:
    """Return equally strong images that grow rarer with their distance, as the tail decays."""
    decay_seconds = room.t60 / _DECAY_PER_T60
    late_seconds = _FLUTTER_START_SECONDS + rng.exponential(decay_seconds, _FLUTTER_ECHOES)
    distances = np.linalg.norm(source) + SPEED_OF_SOUND * late_seconds
    directions = unit(flutter.direction + rng.normal(0, flutter.spread, (_FLUTTER_ECHOES, 3)))
    positions = distances[:, None] * directions

    # Each factor makes up for its image's 1 / (4πr), and gives it its part of the energy. The
    # tail's energy is the integral over time of the decaying power in ``_indoor_tail_power``.
    volume = np.ptp(room.corners, axis=0).prod()
    tail_energy = SPEED_OF_SOUND * decay_seconds / (4 * np.pi * volume)
    echo_energy = flutter.share * tail_energy / _FLUTTER_ECHOES
    factors = 4 * np.pi * distances * np.sqrt(echo_energy)
    mirrors = rng.choice([-1, 1], (_FLUTTER_ECHOES, 3))
    orders = np.full(_FLUTTER_ECHOES, _FLUTTER_ORDER)
    return SourceAndImages(positions, mirrors, factors, orders)


def _joined(first: SourceAndImages, second: SourceAndImages) -> SourceAndImages:
    """Return two sets of images as one."""
    fields = [np.concatenate(pair) for pair in zip(first, second, strict=True)]
    return SourceAndImages(*fields)


def images_of(rng: Rng, room: Shoebox, source: np.ndarray, order: int) -> SourceAndImages:
    """Return a source with its images in the walls, in any table, and of any flutter.

    Args:
        rng: The source of the draws for the table and the flutter.
        room: The room that the source is in.
        source: The source's position, (3,) in m.
        order: The highest number of reflections at the walls.
    """
    images = _wall_images(room, source, order)
    if room.table is not None and source[2] > room.table:
        images = _joined(images, _table_image(rng, room.table, source))
    if room.flutter:
        images = _joined(images, _flutter_images(rng, room, room.flutter, source))

    # A wall that absorbs everything leaves images that need not be computed.
    is_audible = images.factors > 0
    return SourceAndImages(*(values[is_audible] for values in images))


def _directivity(rng: Rng, source: Radiator, leaving: np.ndarray) -> np.ndarray:
    """Return the complex (F, I, M) factors on sound that leaves in (I, M, 3) directions."""
    relative_frequency = _RELATIVE_FREQUENCIES.astype(np.float32)[:, None, None]

    # The beam is a power of a cardioid, which narrows with the frequency.
    cardioid = (_CARDIOID_CONSTANT + _CARDIOID_COSINE * leaving @ source.facing).astype(np.float32)
    exponent = source.beaming * np.sqrt(relative_frequency)
    gains = np.maximum(np.exp(exponent * np.log(cardioid)), _MIN_BEAM_GAIN)

    # A dipole's share of the pressure follows the cosine from the front.
    cosines = leaving @ source.facing
    gains *= 1 + source.dipole_share * (cosines - 1).astype(np.float32)

    # An extended source's phase also varies with the direction.
    lobe_vector_radians = rng.normal(0, 1.5, 3)
    lobe_offset_radians = rng.uniform(0, 2 * np.pi)
    lobes = np.sin(leaving @ lobe_vector_radians + lobe_offset_radians).astype(np.float32)
    phases = source.roughness * relative_frequency * lobes
    return gains * (np.cos(phases) + 1j * np.sin(phases))


def _wall_factors(rng: Rng, room: Shoebox, images: SourceAndImages) -> np.ndarray:
    """Return the complex (F, I) factors by which the walls weaken, dull and scatter each image."""
    dullness_db = -room.dullness * _RELATIVE_FREQUENCIES[:, None] * images.orders
    gains = images.factors * amplitude(dullness_db)

    # An image's phase takes a random walk over the frequencies, with a variance of 1 at its end.
    # The variances of the image's reflections add up.
    steps = rng.normal(size=(len(_HERTZ), len(images.orders)))
    walks = steps.cumsum(axis=0) / len(_HERTZ) ** 0.5
    return gains * np.exp(1j * room.scattering * walks * images.orders**0.5)


def _transfer_functions(
    rng: Rng,
    array: DrawnArray,
    microphones: np.ndarray,
    room: Shoebox,
    source: Radiator,
    images: SourceAndImages,
) -> np.ndarray:
    """Return the complex (F, I, M) transfer functions from the images to the microphones."""
    transfer = array.body.green(images.positions, microphones, _WAVENUMBERS, np.complex64)

    # An image's sound left the real source in the mirror image of the direction that it arrives in.
    arriving = unit(microphones - images.positions[:, None])
    leaving = arriving * images.mirrors[:, None]
    transfer *= _directivity(rng, source, leaving)
    transfer *= _wall_factors(rng, room, images)[..., None]

    # A body lets little of the high frequencies reach the microphones on its far side.
    if np.isfinite(array.shadow_hz):
        radii_behind_centre = (arriving * microphones).sum(axis=-1) / array.radius
        shadow_depth = np.maximum(radii_behind_centre + _SHADOW_ONSET_RADII, 0)
        transfer /= 1 + 1j * (_HERTZ / array.shadow_hz)[:, None, None] * shadow_depth**2
    return transfer


def _early_responses(transfer: np.ndarray, delays: np.ndarray, samples: int) -> np.ndarray:
    """Return the (M, N) impulse responses of all the images together.

    Args:
        transfer: The transfer functions from the images to the microphones, (F, I, M).
        delays: The travel times that those include, (I, M) in samples.
        samples: The most samples that the responses may have.
    """
    # Take each path's whole samples of delay out, so that what is left is a short filter.
    starts = np.rint(delays).astype(int)
    cycles_per_sample = _HERTZ[:, None, None] / RATE
    cycles = (cycles_per_sample * (starts - LATENCY) % 1).astype(np.float32)
    advance = np.cos(2 * np.pi * cycles) + 1j * np.sin(2 * np.pi * cycles)
    advance[-1] = 0  # A cut at the Nyquist frequency would ring.
    taps = np.fft.irfft(transfer * advance, axis=0)

    # Add the filters up at those delays, with the channels laid end to end. Each channel has one
    # spare sample, which collects the taps that come too late and is then dropped.
    channels = delays.shape[1]
    length = min(starts.max() + _TAPS, samples)
    tap_times = np.arange(_TAPS)[:, None, None] + starts
    slots = np.minimum(tap_times, length) + np.arange(channels) * (length + 1)
    end_to_end = np.bincount(slots.ravel(), taps.ravel(), channels * (length + 1))
    return end_to_end.reshape(channels, -1)[:, :length].astype(np.float32)


def _indoor_tail_power(
    room: Shoebox, seconds: np.ndarray, since_direct: np.ndarray, order: int
) -> np.ndarray:
    """Return the (M, N) power of a room's tail, which is its energy per second.

    Args:
        room: A room that has a reverberation time.
        seconds: The time since the source sounded, (N,) in seconds.
        since_direct: The time since its direct sound arrived, or 0 before that, (M, N) in seconds.
        order: The highest order of the images that the tail follows.
    """
    # Space has one image in each volume V of the room. So 4πr²c / V images arrive in a second from
    # a distance r, each with an energy of 1 / (4πr)², which makes c / (4πV) before the decay.
    volume = np.ptp(room.corners, axis=0).prod()
    decay = np.exp(-_DECAY_PER_T60 * seconds / room.t60)
    power = SPEED_OF_SOUND / (4 * np.pi * volume) * decay

    # The tail fades in as the images of the omitted orders would begin to arrive.
    takeover_seconds = _CROSSINGS_PER_ORDER * order * volume ** (1 / 3) / SPEED_OF_SOUND
    missing_share = 1 - np.exp(-((since_direct / takeover_seconds) ** 2))

    # Furniture scatters some of the sound before that.
    has_arrived = since_direct > 0
    scattered_share = _EARLY_SCATTER_SHARE * room.scattering * has_arrived * (1 - missing_share)
    return power * (missing_share + scattered_share)


def _outdoor_unevenness(rng: Rng, since_direct: np.ndarray) -> np.ndarray:
    """Return factors on a tail's power outdoors, at (M, N) seconds since the direct sound.

    Each microphone has other houses or trees about it, so each tail has its own size and echoes.
    """
    one_per_channel = (len(since_direct), 1)
    factors = np.ones_like(since_direct)
    for _ in range(rng.integers(_MAX_OUTDOOR_ECHOES + 1)):
        delay_shares_of_tail = rng.uniform(0.02, 0.7, one_per_channel)
        echo_seconds = delay_shares_of_tail * since_direct.max()
        echo_levels_db = rng.uniform(0, 20, one_per_channel)
        is_in_echo = np.abs(since_direct - echo_seconds) < _OUTDOOR_ECHO_SECONDS / 2
        factors += amplitude(echo_levels_db) ** 2 * is_in_echo
    channel_levels_db = rng.normal(0, 4, one_per_channel)
    return factors * amplitude(channel_levels_db) ** 2


def tail_of(
    rng: Rng, room: Shoebox, arrivals: np.ndarray, order: int, samples: int, rate: float = RATE
) -> np.ndarray:
    """Return the part of a monopole's responses that its images lack, (M, N) in 1/m.

    It is decaying noise, which is independent between the channels and is delayed by ``LATENCY``
    samples.

    Args:
        rng: The source of the noise.
        room: A room that has a reverberation time.
        arrivals: The direct sound's delay at each microphone, (M,) in seconds.
        order: The highest order of the images that the tail follows.
        samples: The most samples that the tail may have.
        rate: The sample rate in Hz.
    """
    length = min(int((_TAIL_T60_SHARE * room.t60 + arrivals.max()) * rate), samples)
    seconds = (np.arange(length, dtype=np.float32) - LATENCY) / rate
    since_direct = np.maximum(seconds - arrivals[:, None].astype(np.float32), 0)
    if room.tail_ratio is None:
        power = _indoor_tail_power(room, seconds, since_direct, order)
    else:
        # Outdoors, the tail's energy is set against that of each channel's direct sound.
        direct_energy = 1 / (4 * np.pi * SPEED_OF_SOUND * arrivals[:, None]) ** 2
        initial_power = room.tail_ratio * direct_energy * _DECAY_PER_T60 / room.t60
        power = initial_power * np.exp(-_DECAY_PER_T60 * since_direct / room.t60)
        power = power * (since_direct > 0) * _outdoor_unevenness(rng, since_direct)
    envelope = np.sqrt(power / rate).astype(np.float32)
    return envelope * rng.standard_normal(since_direct.shape, np.float32)


def made_diffuse(
    body: Propagation, microphones: np.ndarray, spectra: np.ndarray, rate: float = RATE
) -> np.ndarray:
    """Return independent spectra, mixed so that they have a diffuse field's coherence, (M, F).

    Args:
        body: How sound reaches the microphones, which decides the coherence.
        microphones: The microphones' real positions, (M, 3) in m.
        spectra: Complex spectra from 0 Hz to the Nyquist frequency, (M, F).
        rate: The sample rate in Hz.
    """
    channels, bins = spectra.shape
    band_bins = -(-bins // _COHERENCE_BANDS)  # The division rounds up.
    centres_hz = (np.arange(_COHERENCE_BANDS) + 0.5) * band_bins / bins * rate / 2
    wavenumbers = 2 * np.pi * centres_hz / SPEED_OF_SOUND
    coherence = body.coherence(microphones, microphones, wavenumbers)

    # The Hermitian square root changes smoothly from band to band, unlike the eigenvectors.
    powers, modes = np.linalg.eigh(coherence)
    root = (modes * np.sqrt(np.abs(powers))[:, None]) @ modes.conj().mT

    # All the bins of a band are mixed by its root. The spectra are padded to fill the last band.
    padded = np.pad(spectra, ((0, 0), (0, _COHERENCE_BANDS * band_bins - bins)))
    by_band = padded.reshape(channels, _COHERENCE_BANDS, band_bins).swapaxes(0, 1)
    mixed = root.astype(np.complex64) @ by_band
    return mixed.swapaxes(0, 1).reshape(channels, -1)[:, :bins]


def _image_order(room: Shoebox, channels: int) -> int:
    """Return the highest order of the images, beyond which the tail stands for them."""
    if channels > _MANY_MICROPHONES:
        return _MANY_MICROPHONES_ORDER
    # Smooth walls mirror a source many times over, and a line array sees many images at one angle.
    return _ROUGH_ORDER if room.scattering else _SMOOTH_ORDER


def response(
    rng: Rng,
    array: DrawnArray,
    microphones: np.ndarray,
    room: Shoebox,
    source: Radiator,
    samples: int,
) -> Response:
    """Return the impulse responses from a source in a room to the microphones.

    Args:
        rng: The source of the random draws.
        array: The array, with its body.
        microphones: The microphones' real positions, (M, 3) in m.
        room: The room that holds the array and the source.
        source: The source's place and directivity.
        samples: The most samples that the responses may have.
    """
    order = _image_order(room, len(microphones))
    images = images_of(rng, room, source.position, order)
    transfer = _transfer_functions(rng, array, microphones, room, source, images)
    delays = array.body.paths(images.positions, microphones) / SPEED_OF_SOUND * RATE
    early = _early_responses(transfer, delays, samples)

    # The first of the images is the source itself.
    direct_delays = delays[0]
    direct_gain = np.sqrt((np.abs(transfer[:, 0]) ** 2).mean(axis=1))

    tail = np.zeros((len(microphones), 1), np.float32)
    if room.t60:
        # A directional source sends less into the room than it does ahead. An ideal cardioid to
        # the power n sends 1 / (1 + 2n) of the energy, and n is half of ``beaming`` at 2 kHz.
        tail_level_db = rng.normal(0, 1.5)
        tail_gain = (1 + source.beaming) ** -0.5 * amplitude(tail_level_db)
        tail = float(tail_gain) * tail_of(rng, room, direct_delays / RATE, order, samples)
    return Response(early, tail, direct_gain, float(direct_delays.mean()) + LATENCY)
