"""A machine in a workshop, before an upright flat array.

The array lies in z = 0 and the machine stands about 1 m before it, with y upward. Its four parts
are a fan, a motor with a mains hum and two whines, a leak, and a valve that blows off. They stand
on a hard floor in a reverberant hall, which has a background noise of its own. Every level is a
mean over the take, as LAeq is. The take repeats, so the hall is as loud at its start as at its end.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sfd_keras.acoustics.propagation import DEFAULT
from sfd_keras.acoustics.units import REFERENCE_PRESSURE, SPEED_OF_SOUND
from sfd_keras.acoustics.weighting import a_weights
from sfd_keras.simulation.audio.chance import Rng, amplitude
from sfd_keras.simulation.audio.rooms import Shoebox, images_of, made_diffuse, tail_of

#: The sample rate in Hz, and the take's length in seconds, unless others are wanted.
RATE, SECONDS = 24_000, 2.0
#: The parts' levels at 1 m, and the background's at the array, lie in these ranges in dB(A).
_PARTS_DBA, _BACKGROUND_DBA = (72.0, 82.0), (58.0, 65.0)
#: The parts lie between these corners, from the array's centre, and so far apart across, in m.
_CORNERS, _APART = ((-0.45, -0.45, 0.85), (0.45, 0.45, 1.15)), 0.25
#: The floor is so far under the array's centre in m, and has such a factor on the pressure.
_FLOOR_DEPTHS, _FLOOR_FACTORS = (0.8, 1.3), (0.85, 0.98)
#: The sides of the smallest and the largest hall in m, and its reverberation times in seconds.
_SMALLEST, _LARGEST, _T60 = (10, 4, 10), (25, 8, 25), (0.6, 1.2)
#: The array stands between these shares of the hall's sides.
_IN_THE_MIDDLE = (0.3, 0.7)
#: A motor's second whine is between so many times as high as its first.
_WHINE_RATIOS = (1.5, 2.5)
#: A valve's burst lasts between these shares of the take, and starts between these.
_BURST_LENGTHS, _BURST_STARTS = (0.05, 0.25), (0.1, 0.7)
#: Sabine's constant in s/m.
_SABINE = 0.161
#: Image sources are summed up to this order, and a diffuse tail stands for the rest.
_ORDER = 2
#: The deviations of the microphones' gains in dB, and of their coordinates in m.
_GAIN_ERROR_DB, _SURVEY_ERROR = 0.3, 5e-4
#: Each channel's own noise has this level in dB(A).
_SELF_NOISE_DBA = 35.0
#: Beside a band of noise, the gain falls with this power of the frequency.
_BAND_ORDER = 8


def _noise(
    rng: Rng, samples: int, rate: float, band: tuple[float, float], is_pink: bool
) -> np.ndarray:
    """Return (samples,) of white or pink noise in a band in Hz."""
    hertz = np.maximum(np.fft.rfftfreq(samples, 1 / rate), 1)
    gains = 1 / (1 + (band[0] / hertz) ** _BAND_ORDER + (hertz / band[1]) ** _BAND_ORDER)
    slope = hertz**-0.5 if is_pink else 1
    sound = np.fft.irfft(np.fft.rfft(rng.normal(size=samples)) * gains * slope, samples)
    return np.asarray(sound / sound.std())


def _tone(rng: Rng, samples: int, rate: float, hertz: float) -> np.ndarray:
    """Return (samples,) of a tone of unit power, which makes whole cycles in the take."""
    cycles = round(hertz * samples / rate)
    return np.sqrt(2) * np.sin(2 * np.pi * (cycles * np.arange(samples) / samples + rng.random()))


def _fan(rng: Rng, samples: int, rate: float) -> np.ndarray:
    """Return a pink noise that is several octaves wide."""
    band = rng.uniform(80, 300), rng.uniform(3000, 8000)
    return _noise(rng, samples, rate, band, is_pink=True)


def _motor(rng: Rng, samples: int, rate: float) -> np.ndarray:
    """Return a hum at twice the mains' frequency, two whines, and a little noise."""
    hum = amplitude(rng.uniform(-3, 8)) * _tone(rng, samples, rate, rng.choice([100, 120]))
    first_hz = rng.uniform(700, 1800)
    second_hz = first_hz * rng.uniform(*_WHINE_RATIOS)
    second = amplitude(rng.uniform(-8, 0)) * _tone(rng, samples, rate, second_hz)
    rush = amplitude(rng.uniform(-25, -10)) * _noise(rng, samples, rate, (200, 4000), is_pink=True)
    return np.asarray(hum + _tone(rng, samples, rate, first_hz) + second + rush)


def _leak(rng: Rng, samples: int, rate: float) -> np.ndarray:
    """Return a high hiss."""
    return _noise(rng, samples, rate, (rng.uniform(2500, 5000), 11_000), is_pink=False)


def _valve(rng: Rng, samples: int, rate: float) -> np.ndarray:
    """Return one burst of hiss."""
    length = int(rng.uniform(*_BURST_LENGTHS) * samples)
    start = int(rng.uniform(*_BURST_STARTS) * samples)
    gate = np.zeros(samples)
    gate[start : start + length] = np.minimum(10 * np.hanning(length), 1)
    band = rng.uniform(1000, 2500), rng.uniform(6000, 10_000)
    return gate * _noise(rng, samples, rate, band, is_pink=False)


_SOUNDS: dict[str, Callable[[Rng, int, float], np.ndarray]] = {
    "fan": _fan,
    "motor": _motor,
    "leak": _leak,
    "valve": _valve,
}
PART_NAMES = tuple(_SOUNDS)


def _at_level(spectra: np.ndarray, hertz: np.ndarray, level_dba: float) -> np.ndarray:
    """Return the (..., F) transforms of real signals, scaled to a mean level in dB(A)."""
    samples = 2 * (len(hertz) - 1)
    mean_square = np.mean(2 * np.abs(spectra / samples) ** 2 @ a_weights(hertz))
    return np.asarray(spectra * REFERENCE_PRESSURE * amplitude(level_dba) / np.sqrt(mean_square))


class WorkshopTake(NamedTuple):
    """A take in a workshop."""

    signals: np.ndarray  #: (N, M) at the microphones, in Pa.
    emitted: np.ndarray  #: (4, N) each part's direct sound at 1 m, in Pa.


@dataclass(frozen=True, eq=False)
class Workshop:
    """A machine and its hall. The parts are in the order of ``PART_NAMES``."""

    microphones: np.ndarray  #: (M, 3) as they are stated, in m.
    positions: np.ndarray  #: (4, 3) in m.
    levels_dba: np.ndarray  #: (4,) of the parts' direct sound at 1 m.
    hall: Shoebox
    background_dba: float
    seed: int  #: Of the parts' sounds and the array's errors.

    @property
    def floor_y(self) -> float:
        """Where the floor is, in m."""
        return float(self.hall.corners[0, 1])

    def mended(self, part: str, quieter_db: float) -> "Workshop":
        """Return the same workshop, with the part of that name so many dB quieter."""
        is_mended = np.array(PART_NAMES) == part
        return replace(self, levels_dba=self.levels_dba - quieter_db * is_mended)

    def _transfer(
        self, rng: Rng, at: np.ndarray, place: np.ndarray, hertz: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the (M, F) early and late transfer functions in 1/m, to (M, 3) microphones."""
        wavenumbers = 2 * np.pi * hertz / SPEED_OF_SOUND
        images = images_of(rng, self.hall, place, _ORDER)
        early = np.zeros((len(hertz), len(at)), np.complex64)
        for image, factor in zip(images.positions, images.factors, strict=True):
            early += factor * DEFAULT.green(image[None], at, wavenumbers, np.complex64)[:, 0]

        samples = 2 * (len(hertz) - 1)
        arrivals_s = np.linalg.norm(at - place, axis=1) / SPEED_OF_SOUND
        tail = tail_of(rng, self.hall, arrivals_s, _ORDER, samples, 2 * hertz[-1])
        return early.T, np.fft.rfft(tail, samples)

    def record(self, seconds: float = SECONDS, rate: int = RATE, take: int = 0) -> WorkshopTake:
        """Return a take. One with another number has the same sounds in another background."""
        samples = 2 * round(seconds * rate / 2)
        hertz = np.fft.rfftfreq(samples, 1 / rate)
        rng = np.random.default_rng([self.seed, 1])
        gains = amplitude(rng.normal(0, _GAIN_ERROR_DB, (len(self.microphones), 1)))
        real_places = self.microphones + rng.normal(0, _SURVEY_ERROR, self.microphones.shape)

        # Add up the parts. A pressure of 1 at 1 m is an amplitude of 4π.
        early = np.zeros((len(real_places), len(hertz)), np.complex64)
        late = np.zeros_like(early)
        emitted = []
        for name, place, level_dba in zip(PART_NAMES, self.positions, self.levels_dba, strict=True):
            at_a_metre = _at_level(np.fft.rfft(_SOUNDS[name](rng, samples, rate)), hertz, level_dba)
            own_early, own_late = self._transfer(rng, real_places, place, hertz)
            early += 4 * np.pi * at_a_metre * own_early
            late += 4 * np.pi * at_a_metre * own_late
            emitted.append(np.fft.irfft(at_a_metre))

        # The tails and the background form a diffuse field, and each channel adds its own noise.
        noise_rng = np.random.default_rng([self.seed, 2, take])
        pink, white = np.fft.rfft(noise_rng.normal(size=(2, len(real_places), samples)))
        late += _at_level(pink / np.sqrt(hertz + 50), hertz, self.background_dba)
        spectra = gains * (early + made_diffuse(DEFAULT, real_places, late, rate))
        spectra += _at_level(white, hertz, _SELF_NOISE_DBA)
        return WorkshopTake(np.fft.irfft(spectra).T, np.array(emitted))


def _places(rng: Rng) -> np.ndarray:
    """Return the parts' (4, 3) places in m, from the array's centre."""
    while True:
        places = rng.uniform(*_CORNERS, (len(PART_NAMES), 3))
        across = np.linalg.norm(places[:, None, :2] - places[:, :2], axis=2)
        if across[np.triu_indices(len(places), 1)].min() > _APART:
            return places


def _hall(rng: Rng, centre: np.ndarray, t60: float | None) -> Shoebox:
    """Return a hall with a hard floor, about an array's (3,) centre."""
    size = rng.uniform(_SMALLEST, _LARGEST)
    below = size * rng.uniform(*_IN_THE_MIDDLE, 3)
    below[1] = rng.uniform(*_FLOOR_DEPTHS)
    drawn_t60 = rng.uniform(*_T60)
    t60 = t60 or drawn_t60

    # The other walls absorb what Sabine's formula asks for.
    area = 2 * (size @ np.roll(size, 1)) - size[0] * size[2]
    absorption = min(_SABINE * size.prod() / (area * t60), 1)
    reflections = np.full((2, 3), np.sqrt(1 - absorption))
    reflections[0, 1] = rng.uniform(*_FLOOR_FACTORS)
    return Shoebox(centre + np.array([-below, size - below]), reflections, t60)


def draw_workshop(rng: Rng, microphones: np.ndarray, t60: float | None = None) -> Workshop:
    """Return a random workshop before (M, 3) microphones, perhaps with a T60 in seconds."""
    centre = microphones.mean(axis=0)
    return Workshop(
        microphones=microphones,
        positions=centre + _places(rng),
        levels_dba=rng.uniform(*_PARTS_DBA, len(PART_NAMES)),
        hall=_hall(rng, centre, t60),
        background_dba=rng.uniform(*_BACKGROUND_DBA),
        seed=int(rng.integers(2**32)),
    )
