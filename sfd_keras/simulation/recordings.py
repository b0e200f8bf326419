"""Simulated recordings with their truth, for trying the package out."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.arrays import array_of
from sfd_keras.acoustics.multipoles import Patterns
from sfd_keras.acoustics.propagation import Propagation
from sfd_keras.acoustics.regions import Ball, DoaRegion, Region
from sfd_keras.acoustics.setup import TrainingSetup
from sfd_keras.acoustics.units import azimuth_deg, elevation_deg, energy, level_db
from sfd_keras.common import files, limits
from sfd_keras.common.errors import InputError, checked_seed, positive, whole
from sfd_keras.common.wav import wav_writer
from sfd_keras.simulation import placement, sounds
from sfd_keras.simulation.imperfections import Imperfections, Mismatch
from sfd_keras.simulation.rooms import LATENCY, MOST_ORDER, Room, direct_responses
from sfd_keras.simulation.scenes import SeedStream

FORMAT_VERSION = 1
WORKSHOP = "workshop"
SIGNALS = ("tone", "noise", *sounds.NONSTATIONARY, WORKSHOP)
_BLOCK = 2**14
#: A noise source repeats after this many samples.
_PERIOD = 2**17
#: A sound that comes and goes repeats after this many seconds.
_PASSING_SECONDS = 60
_LONGEST_SECONDS = 3600

Samples = Callable[[np.ndarray], np.ndarray]


def companions(wav: Path) -> tuple[Path, Path]:
    """The geometry and the truth that are written beside a WAV file."""
    return wav.with_name(f"{wav.stem}_mics.csv"), wav.with_name(f"{wav.stem}_truth.json")


def staged(setup: TrainingSetup, propagation: Propagation, region: Region | None) -> TrainingSetup:
    """``setup`` with a propagation, and with the region that ``decompose`` would search."""
    array = array_of(setup.microphones)
    if region is None and isinstance(default := propagation.default_region(array), DoaRegion):
        setup = replace(setup, region=default)
    return replace(setup, propagation=propagation)


def _drawn(sources: int, snr_db: float, seed: int) -> tuple[int, np.random.Generator]:
    if not np.isfinite(snr_db):
        raise InputError(f"the SNR is {snr_db}; give a finite one, in dB")
    rng = np.random.default_rng([SeedStream.TEST, checked_seed(seed)])
    return whole(sources, "the source count", 1, limits.SOURCES), rng


def _amplitudes(count: int, rng: np.random.Generator) -> np.ndarray:
    return -np.sort(-rng.uniform(0.5, 1, count)) * np.exp(2j * np.pi * rng.random(count))


@dataclass(frozen=True, eq=False)
class Scene:
    """Sources, strongest first, and the room and noise that they are heard in."""

    setup: TrainingSetup
    positions: np.ndarray  #: (S, 3) in m
    amplitudes: np.ndarray  #: (S,) complex, in Pa·m
    snr_db: float
    seed: int
    room: Room | None = None
    patterns: Patterns = field(default_factory=dict)  #: of the directional sources
    mismatch: Mismatch | None = None  #: of the array, which the setup holds as drawn

    @classmethod
    def draw(cls, setup: TrainingSetup, sources: int, snr_db: float, seed: int) -> "Scene":
        """Sources anywhere in the region, with amplitudes of 0.5 to 1 Pa·m and any phase."""
        count, rng = _drawn(sources, snr_db, seed)
        positions = setup.site.to_front(setup.site.sample(rng, (count,)))
        return cls(setup, positions, _amplitudes(count, rng), snr_db, seed)

    @classmethod
    def in_room(
        cls,
        setup: TrainingSetup,
        sources: int,
        snr_db: float,
        seed: int,
        t60: float,
        region_given: bool = False,
        most_order: int = MOST_ORDER,
    ) -> "Scene":
        """The same in a room. Among microphones that are spread over it, sources are anywhere."""
        count, rng = _drawn(sources, snr_db, seed)
        site, region = setup.site, setup.region
        if not site.propagation.suits_rooms:
            raise InputError(f"--t60 cannot be combined with {site.propagation}; drop one")
        held = np.vstack([setup.microphones, region.bounds]) if region_given else site.microphones
        room = Room.draw(held, t60, rng, most_order)
        inside_array = type(region) is Ball and site.array.sphere is not None
        if not (region_given or inside_array or isinstance(region, DoaRegion)):
            setup = replace(setup, region=room.inside)
        positions = placement.place(setup.site, room, count, rng)
        return cls(setup, positions, _amplitudes(count, rng), snr_db, seed, room)

    def with_imperfections(self, wanted: Imperfections) -> "Scene":
        """The mismatch is the same for every seed, so that scenes can calibrate the array."""
        setup, rng = self.setup, np.random.default_rng([SeedStream.TEST, self.seed, 1])
        wanted.check(setup.site, self.room is not None)
        site = wanted.with_patterns(setup.site, self.positions, setup.wavenumber, rng)
        own = np.random.default_rng([SeedStream.TEST, 0, 2])
        mismatch = wanted.mismatch(len(setup.microphones), setup.frequency, own)
        return replace(
            self, patterns=site.patterns, mismatch=mismatch if wanted.has_mismatch else None
        )

    @functools.cached_property
    def site(self) -> ArrayModel:
        """With the microphones where they really are, and the sources' patterns."""
        shifts = self.mismatch.shifts if self.mismatch else 0
        setup = replace(self.setup, microphones=self.setup.microphones + shifts)
        return replace(setup.site, patterns=self.patterns)

    def _factors(self, hertz: np.ndarray) -> np.ndarray:
        """(F, M) or (F, 1) by which the microphones change the pressure."""
        return self.mismatch.factors(hertz) if self.mismatch else np.ones((len(hertz), 1))

    def truth(self) -> dict[str, Any]:
        """In the form of ``sfd decompose --json``."""
        centre = self.setup.site.array.centre
        sources = [
            {
                "position_m": place,
                "azimuth_deg": float(azimuth_deg(place - centre)),
                "elevation_deg": float(elevation_deg(place - centre)),
                "range_m": float(np.linalg.norm(place - centre)),
                "level_db": float(level_db(a)),
                "amplitude": [a.real, a.imag],
                "order": int(self.site.orders(np.array(place))),
            }
            for place, a in zip(self.positions.tolist(), self.amplitudes, strict=True)
        ]
        return {
            "format_version": FORMAT_VERSION,
            "frequency_hz": self.setup.frequency,
            "speed_of_sound_m_s": self.setup.speed_of_sound,
            "snr_db": self.snr_db,
            "propagation": self.setup.propagation.name,
            "t60_s": self.room and self.room.t60,
            "room": self.room and self.room.box.to_dict(),
            "sources": sources,
            "mismatch": self.mismatch and self.mismatch.to_dict(),
        }

    @functools.cached_property
    def phasors(self) -> np.ndarray:
        """(M,) the steady pressure in Pa, without noise."""
        site, k = self.site, self.setup.wavenumber
        factors = self._factors(np.array([self.setup.frequency]))[0]
        if self.room is None:
            return factors * site.field(self.positions, self.amplitudes, site.microphones, k)
        pressures = [self.room.pressure(site, at, site.microphones, k) for at in self.positions]
        return factors * (self.amplitudes @ pressures)

    def write_npz(self, path: Path) -> None:
        """One noisy snapshot."""
        setup, clean = self.setup, self.phasors
        noise = np.random.default_rng(self.seed).normal(size=(len(clean), 2)) @ [1, 1j]
        variance = energy(clean) / len(clean) * 10 ** (-self.snr_db / 10)
        with files.atomic(path) as temporary, temporary.open("wb") as file:
            np.savez(
                file,
                format_version=FORMAT_VERSION,
                pressure=clean + np.sqrt(variance / 2) * noise,
                microphones=setup.microphones,
                frequency=setup.frequency,
                speed_of_sound=setup.speed_of_sound,
                true_positions=self.positions,
                true_amplitudes=self.amplitudes,
            )

    def observed(self, emitted: Sequence[np.ndarray], rate: int) -> np.ndarray:
        """(S, M, samples) in Pa, with the echoes that outlast the (samples,) sounds.

        Each sound is given the power of a tone of its source's amplitude.
        """
        from scipy.signal import oaconvolve

        site, parts = self.site, []
        for place, amplitude, sound in zip(self.positions, self.amplitudes, emitted, strict=True):
            responses = (
                self.room.responses(site, place, rate)
                if self.room
                else direct_responses(site, place[None], rate)
            )
            if self.mismatch:
                size = responses.shape[1] + 2 * LATENCY
                factors = self._factors(np.fft.rfftfreq(size, 1 / rate)).T
                responses = np.fft.irfft(np.fft.rfft(responses, size) * factors, size)
            scaled = sound * abs(amplitude) / (np.sqrt(2 * np.mean(sound**2)) + 1e-300)
            parts.append(
                oaconvolve(scaled[None].astype("f"), responses.astype("f"), axes=1)[:, LATENCY:]
            )
        length = max(part.shape[1] for part in parts)
        return np.array([np.pad(part, ((0, 0), (0, length - part.shape[1]))) for part in parts])

    def _looped(self, emitted: Sequence[np.ndarray], rate: int, steady: bool) -> Samples:
        period, total = len(emitted[0]), self.observed(emitted, rate).sum(axis=0).T
        again = np.zeros((period, total.shape[1]), "f")
        np.add.at(again, np.arange(period, len(total)) % period, total[period:])
        return lambda at: (
            total[at % period] + again[at % period] * (steady | (at >= period))[:, None]
        )

    def _noise(self, rate: int, rng: np.random.Generator) -> Samples:
        """Each source is a multisine of random phases, with the tone's power over an octave."""
        setup, hertz = self.setup, np.fft.rfftfreq(_PERIOD, 1 / rate)
        bins = np.flatnonzero(np.abs(np.log2(hertz[1:] / setup.frequency)) <= 0.5) + 1
        if not bins.size:
            raise InputError("the frequency is too low for noise at this rate; lower --sample-rate")
        phases = np.exp(2j * np.pi * rng.random((len(bins), len(self.positions))))
        signals = self.amplitudes * phases * _PERIOD / (2 * np.sqrt(len(bins)))
        spectrum = np.zeros(
            (len(hertz), len(self.positions if self.room else setup.microphones)), "F"
        )
        if self.room:
            spectrum[bins] = signals
            return self._looped(list(np.fft.irfft(spectrum, axis=0).T), rate, steady=True)
        for rows in np.array_split(np.arange(len(bins)), len(bins) // 512 + 1):
            green = self.site.green(self.positions, self.site.wavenumbers(hertz[bins[rows]]))
            spectrum[bins[rows]] = (signals[rows, None] @ green)[:, 0] * self._factors(
                hertz[bins[rows]]
            )
        period = np.fft.irfft(spectrum, axis=0)
        return lambda frames: period[frames % _PERIOD]

    def _clean(
        self, signal: str | Sequence[Path], frames: int, rate: int, rng: np.random.Generator
    ) -> tuple[Samples, int, list[np.ndarray]]:
        """The samples at any frames, how many give their power, and any sounds that come and go."""
        if signal in ("tone", "noise"):
            if self.setup.frequency * (2**0.5 if signal == "noise" else 1) >= rate / 2:
                raise InputError(
                    f"{rate} samples a second cannot hold that sound; raise --sample-rate"
                )
            turn = 2j * np.pi * self.setup.frequency / rate
            if signal == "noise":
                return self._noise(rate, rng), _BLOCK, []
            return lambda at: np.outer(np.exp(turn * at), self.phasors).real, _BLOCK, []
        period = min(frames, _PASSING_SECONDS * rate)
        if rate < 4000 or period < rate // 10:
            raise InputError("that sound needs a --sample-rate from 4000 and a --duration from 0.1")
        if isinstance(signal, str):
            emitted = sounds.emitted(signal, len(self.positions), rng, period, rate)
        else:
            read = [sounds.from_file(path, rate) for path in signal]
            period = min(frames, max(period, *map(len, read)))
            emitted = [np.resize(each, period) for each in read]
        return self._looped(emitted, rate, steady=False), period, emitted

    def write_wav(
        self, path: Path, seconds: float, rate: int, signal: str | Sequence[Path] = "tone"
    ) -> dict[str, Any]:
        """Float samples in Pa, with noise at the SNR, and the ``companions``. Gives its truth.

        ``signal`` is one of ``SIGNALS``, or a sound file for each source.
        """
        frames = round(positive(seconds, "the duration", "seconds") * rate)
        if not 1 <= frames <= _LONGEST_SECONDS * rate:
            raise InputError(f"--duration is {seconds:g}; give a sample to {_LONGEST_SECONDS} s")
        rng, channels = np.random.default_rng(self.seed), len(self.setup.microphones)
        clean, length, emitted = self._clean(signal, frames, rate, rng)
        deviation = np.sqrt(np.mean(clean(np.arange(length)) ** 2)) * 10 ** (-self.snr_db / 20)
        with (
            files.atomic(path) as temporary,
            wav_writer(temporary, rate, channels, frames) as write,
        ):
            for first in range(0, frames, _BLOCK):
                block = clean(np.arange(first, min(first + _BLOCK, frames)))
                write(block + deviation * rng.standard_normal(block.shape, np.float32))
        geometry, truth = companions(path)
        files.write_csv(geometry, ["x (m)", "y (m)", "z (m)"], self.setup.microphones.tolist())
        document = self.truth()
        for source, sound in zip(document["sources"], emitted, strict=False):
            source["active_s"] = sounds.turns_of(sound, rate, frames)
        files.write_text(truth, files.to_json(document))
        return document
