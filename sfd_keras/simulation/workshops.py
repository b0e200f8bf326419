"""A machine in a workshop, in front of an upright flat array.

The array is flat in x and y, with y upward, and the machine stands about 1 m in front of it along
z. The machine's four *parts* are a fan, a motor with a mains hum and two whines, a leak, and a
valve that blows off. They are over a hard floor in a reverberant hall, which has a background noise
of its own.

A *take* is one recording. Every level is a mean over the take, as LAeq is. The sounds are periodic
in the take's length, so the reverberation is as loud at its start as at its end.

In shapes, M counts the microphones, F the frequencies and N the samples.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sfd_keras.acoustics.propagation import DEFAULT
from sfd_keras.acoustics.units import REFERENCE_PRESSURE, SPEED_OF_SOUND
from sfd_keras.acoustics.weighting import a_weights
from sfd_keras.simulation.audio.chance import Rng, amplitude
from sfd_keras.simulation.audio.rooms import images_of, made_diffuse, tail_of
from sfd_keras.simulation.audio.shoebox import SABINE_CONSTANT, Shoebox

#: The default sample rate, in Hz.
RATE = 24_000
#: The default length of a take, in seconds.
SECONDS = 2.0

#: The parts lie between these two corners, from the array's centre, in m.
_PART_CORNERS_M = ((-0.45, -0.45, 0.85), (0.45, 0.45, 1.15))
#: Any two of them are more than this far apart across the array's view, in m.
_PART_GAP_M = 0.25
#: The sides of the smallest hall, in m.
_SMALLEST_HALL_M = (10, 4, 10)
#: The sides of the largest hall, in m.
_LARGEST_HALL_M = (25, 8, 25)
#: Image sources are summed up to this order, and a diffuse tail stands for the rest.
_IMAGE_ORDER = 2

#: Outside a band of noise, the gain falls with this power of the frequency.
_BAND_ORDER = 8
#: A motor hums at twice the mains' frequency, and so at one of these, in Hz.
_HUM_HZ = (100, 120)
#: The band of a motor's noise, in Hz.
_MOTOR_NOISE_BAND_HZ = (200, 4000)
#: The upper edge of a leak's hiss, in Hz.
_LEAK_HIGH_HZ = 11_000
#: A valve's burst has the envelope of a Hann window times this, clipped at 1, so it opens quickly.
_VALVE_STEEPNESS = 10
#: The hall's background noise is pink, but levels off below this frequency, in Hz.
_BACKGROUND_CORNER_HZ = 50

#: The standard deviation of the microphones' gains, in dB.
_GAIN_ERROR_DB = 0.3
#: The standard deviation of their coordinates, in m.
_SURVEY_ERROR_M = 5e-4
#: The level of each channel's own noise, in dB(A).
_SELF_NOISE_DBA = 35.0

#: This is appended to a workshop's seed for the draws that are the same in every take.
_SOUND_SEED_TAG = 1
#: This is appended to it, with the take's number, for the noise of one take.
_NOISE_SEED_TAG = 2


def _noise(
    rng: Rng, samples: int, rate: float, band: tuple[float, float], is_pink: bool
) -> np.ndarray:
    """Return (samples,) of white or pink noise of unit power, in a band in Hz."""
    low_hz, high_hz = band
    hertz = np.maximum(np.fft.rfftfreq(samples, 1 / rate), 1)
    gains = 1 / (1 + (low_hz / hertz) ** _BAND_ORDER + (hertz / high_hz) ** _BAND_ORDER)
    slope = hertz**-0.5 if is_pink else 1
    white = np.fft.rfft(rng.normal(size=samples))
    sound = np.fft.irfft(white * gains * slope, samples)
    return np.asarray(sound / sound.std())


def _tone(rng: Rng, samples: int, rate: float, hertz: float) -> np.ndarray:
    """Return (samples,) of a tone of unit power, which makes whole cycles in the take."""
    whole_cycles = round(hertz * samples / rate)
    phase_cycles = whole_cycles * np.arange(samples) / samples + rng.random()
    return np.sqrt(2) * np.sin(2 * np.pi * phase_cycles)


def _fan(rng: Rng, samples: int, rate: float) -> np.ndarray:
    """Return a pink noise that is several octaves wide."""
    low_hz = rng.uniform(80, 300)
    high_hz = rng.uniform(3000, 8000)
    return _noise(rng, samples, rate, (low_hz, high_hz), is_pink=True)


def _motor(rng: Rng, samples: int, rate: float) -> np.ndarray:
    """Return a hum, two whines and a little noise. Levels are relative to the lower whine."""
    hum_db = rng.uniform(-3, 8)
    hum_hz = rng.choice(_HUM_HZ)
    hum = amplitude(hum_db) * _tone(rng, samples, rate, hum_hz)

    lower_whine_hz = rng.uniform(700, 1800)
    upper_over_lower_hz = rng.uniform(1.5, 2.5)
    upper_whine_hz = lower_whine_hz * upper_over_lower_hz
    upper_whine_db = rng.uniform(-8, 0)
    upper_whine = amplitude(upper_whine_db) * _tone(rng, samples, rate, upper_whine_hz)

    noise_db = rng.uniform(-25, -10)
    noise = amplitude(noise_db) * _noise(rng, samples, rate, _MOTOR_NOISE_BAND_HZ, is_pink=True)
    lower_whine = _tone(rng, samples, rate, lower_whine_hz)
    return np.asarray(hum + lower_whine + upper_whine + noise)


def _leak(rng: Rng, samples: int, rate: float) -> np.ndarray:
    """Return a high hiss."""
    low_hz = rng.uniform(2500, 5000)
    return _noise(rng, samples, rate, (low_hz, _LEAK_HIGH_HZ), is_pink=False)


def _valve(rng: Rng, samples: int, rate: float) -> np.ndarray:
    """Return one burst of hiss."""
    length_share_of_take = rng.uniform(0.05, 0.25)
    start_share_of_take = rng.uniform(0.1, 0.7)
    length = int(length_share_of_take * samples)
    start = int(start_share_of_take * samples)
    envelope = np.zeros(samples)
    envelope[start : start + length] = np.minimum(_VALVE_STEEPNESS * np.hanning(length), 1)
    low_hz = rng.uniform(1000, 2500)
    high_hz = rng.uniform(6000, 10_000)
    return envelope * _noise(rng, samples, rate, (low_hz, high_hz), is_pink=False)


#: The function that makes each part's sound, from a generator, a length and a rate in Hz.
_SOUNDS: dict[str, Callable[[Rng, int, float], np.ndarray]] = {
    "fan": _fan,
    "motor": _motor,
    "leak": _leak,
    "valve": _valve,
}
#: The names of the machine's parts, in the order that all arrays of parts have.
PART_NAMES = tuple(_SOUNDS)


def _at_level(spectra: np.ndarray, hertz: np.ndarray, level_dba: float) -> np.ndarray:
    """Return the (..., F) transforms of real signals, scaled to a mean level in dB(A)."""
    samples = 2 * (len(hertz) - 1)
    # Each bin counts twice, for its positive and its negative frequency.
    power_by_bin = 2 * np.abs(spectra / samples) ** 2
    mean_square = np.mean(power_by_bin @ a_weights(hertz))
    return np.asarray(spectra * REFERENCE_PRESSURE * amplitude(level_dba) / np.sqrt(mean_square))


class WorkshopTake(NamedTuple):
    """One recording in a workshop."""

    signals: np.ndarray  #: The pressure at the microphones, (N, M) in Pa.
    emitted: np.ndarray  #: Each part's direct sound at 1 m, (4, N) in Pa.


@dataclass(frozen=True, eq=False)
class Workshop:
    """A machine and its hall. The parts are in the order of ``PART_NAMES``."""

    microphones: np.ndarray  #: The microphones' positions as they are stated, (M, 3) in m.
    positions: np.ndarray  #: The parts' positions, (4, 3) in m.
    levels_dba: np.ndarray  #: The levels of the parts' direct sound at 1 m, (4,) in dB(A).
    hall: Shoebox  #: The room, in the microphones' coordinates.
    background_dba: float  #: The level of the hall's own noise at the array, in dB(A).
    seed: int  #: Picks the parts' sounds, the array's errors and each take's noise.

    @property
    def floor_y(self) -> float:
        """The y coordinate of the floor, in m."""
        return float(self.hall.corners[0, 1])

    def mended(self, part: str, quieter_db: float) -> "Workshop":
        """Return the same workshop with one part quieter.

        Args:
            part: One of ``PART_NAMES``.
            quieter_db: By how much its level falls, in dB.
        """
        is_mended = np.array(PART_NAMES) == part
        return replace(self, levels_dba=self.levels_dba - quieter_db * is_mended)

    def _transfer_functions(
        self, rng: Rng, microphones: np.ndarray, source: np.ndarray, hertz: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the early and the late transfer functions from a (3,) source, (M, F) in 1/m."""
        # The early sound is that of the source and its images.
        wavenumbers = 2 * np.pi * hertz / SPEED_OF_SOUND
        images = images_of(rng, self.hall, source, _IMAGE_ORDER)
        early = np.zeros((len(hertz), len(microphones)), np.complex64)
        for image, factor in zip(images.positions, images.factors, strict=True):
            green = DEFAULT.green(image[None], microphones, wavenumbers, np.complex64)[:, 0]
            early += factor * green

        # The late sound is the hall's tail, which is still independent between the channels.
        samples = 2 * (len(hertz) - 1)
        rate = 2 * hertz[-1]
        arrivals_s = np.linalg.norm(microphones - source, axis=1) / SPEED_OF_SOUND
        tail = tail_of(rng, self.hall, arrivals_s, _IMAGE_ORDER, samples, rate)
        return early.T, np.fft.rfft(tail, samples)

    def record(self, seconds: float = SECONDS, rate: int = RATE, take: int = 0) -> WorkshopTake:
        """Return a recording of the workshop.

        Args:
            seconds: The take's length, which is rounded to an even number of samples.
            rate: The sample rate in Hz.
            take: The take's number. Another number gives the same sounds in other noise.
        """
        samples = 2 * round(seconds * rate / 2)
        hertz = np.fft.rfftfreq(samples, 1 / rate)
        channels = len(self.microphones)

        # The real microphones differ a little from the stated ones, in gain and in position.
        rng = np.random.default_rng([self.seed, _SOUND_SEED_TAG])
        gains = amplitude(rng.normal(0, _GAIN_ERROR_DB, (channels, 1)))
        microphones = self.microphones + rng.normal(0, _SURVEY_ERROR_M, self.microphones.shape)

        # Add up the parts. A pressure of 1 at 1 m is an amplitude of 4π.
        early = np.zeros((channels, len(hertz)), np.complex64)
        late = np.zeros_like(early)
        emitted = []
        for name, place, level_dba in zip(PART_NAMES, self.positions, self.levels_dba, strict=True):
            sound = _SOUNDS[name](rng, samples, rate)
            spectrum_at_1_m = _at_level(np.fft.rfft(sound), hertz, level_dba)
            early_transfer, late_transfer = self._transfer_functions(rng, microphones, place, hertz)
            early += 4 * np.pi * spectrum_at_1_m * early_transfer
            late += 4 * np.pi * spectrum_at_1_m * late_transfer
            emitted.append(np.fft.irfft(spectrum_at_1_m))

        # The tails and the background form a diffuse field, and each channel adds its own noise.
        noise_rng = np.random.default_rng([self.seed, _NOISE_SEED_TAG, take])
        white_background, self_noise = np.fft.rfft(noise_rng.normal(size=(2, channels, samples)))
        pink_slope = np.sqrt(hertz + _BACKGROUND_CORNER_HZ)
        late += _at_level(white_background / pink_slope, hertz, self.background_dba)
        spectra = gains * (early + made_diffuse(DEFAULT, microphones, late, rate))
        spectra += _at_level(self_noise, hertz, _SELF_NOISE_DBA)
        return WorkshopTake(np.fft.irfft(spectra).T, np.array(emitted))


def _draw_places(rng: Rng) -> np.ndarray:
    """Return the parts' (4, 3) places in m, from the array's centre."""
    # Draw them again and again, until all pairs are apart in x and y.
    while True:
        places = rng.uniform(*_PART_CORNERS_M, (len(PART_NAMES), 3))
        gaps = np.linalg.norm(places[:, None, :2] - places[:, :2], axis=2)
        pairs = np.triu_indices(len(places), 1)
        if gaps[pairs].min() > _PART_GAP_M:
            return places


def _draw_hall(rng: Rng, centre: np.ndarray, t60: float | None) -> Shoebox:
    """Return a hall with a hard floor, about an array's (3,) centre."""
    # The array stands about the hall's middle, and not far over its floor.
    size = rng.uniform(_SMALLEST_HALL_M, _LARGEST_HALL_M)
    shares_of_sides = rng.uniform(0.3, 0.7, 3)
    to_low_walls = size * shares_of_sides
    height_over_floor_m = rng.uniform(0.8, 1.3)
    to_low_walls[1] = height_over_floor_m
    corners = centre + np.array([-to_low_walls, size - to_low_walls])

    # A reverberation time is drawn even if one is given, so that the later draws stay the same.
    drawn_t60_seconds = rng.uniform(0.6, 1.2)
    t60 = t60 or drawn_t60_seconds

    # The walls and the ceiling absorb what Sabine's formula asks for, and the floor very little.
    # The rolled product sums the areas of three faces, each of which has an opposite one. The
    # absorption is a share of the energy, so a square root gives the factor on the pressure.
    floor_area = size[0] * size[2]
    absorbing_area = 2 * (size @ np.roll(size, 1)) - floor_area
    absorption = min(SABINE_CONSTANT * size.prod() / (absorbing_area * t60), 1)
    reflections = np.full((2, 3), np.sqrt(1 - absorption))
    floor_factor = rng.uniform(0.85, 0.98)
    reflections[0, 1] = floor_factor
    return Shoebox(corners, reflections, t60)


def draw_workshop(rng: Rng, microphones: np.ndarray, t60: float | None = None) -> Workshop:
    """Return a random machine in a random hall, in front of an array.

    Args:
        rng: The source of the random draws.
        microphones: The positions of a flat array in x and y, (M, 3) in m.
        t60: The hall's reverberation time in seconds, or None for a random one.
    """
    centre = microphones.mean(axis=0)
    positions = centre + _draw_places(rng)
    levels_dba = rng.uniform(72.0, 82.0, len(PART_NAMES))
    hall = _draw_hall(rng, centre, t60)
    background_dba = rng.uniform(58.0, 65.0)
    seed = int(rng.integers(2**32))
    return Workshop(microphones, positions, levels_dba, hall, background_dba, seed)
