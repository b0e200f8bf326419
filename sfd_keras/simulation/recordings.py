"""Simulated recordings with their truth, for trying the package out.

A ``Scene`` is drawn first. It is then written as one snapshot, or as a WAV file with two
*companions*: a file of the microphones' positions, and one with the truth about the sources. A
*snapshot* is the complex pressure at each microphone, at one frequency.

In shapes, S counts the sources, M the microphones, F the frequencies and N the samples in time.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.arrays import array_of
from sfd_keras.acoustics.multipoles import Patterns
from sfd_keras.acoustics.propagation import Propagation
from sfd_keras.acoustics.regions import Ball, DoaRegion, Region
from sfd_keras.acoustics.setup import TrainingSetup
from sfd_keras.acoustics.units import azimuth_deg, elevation_deg, energy, level_db
from sfd_keras.common import files, limits
from sfd_keras.common.errors import InputError, checked_integer, checked_positive, checked_seed
from sfd_keras.common.wav import wav_writer
from sfd_keras.simulation import placement, sounds
from sfd_keras.simulation.imperfections import Imperfections, Mismatch
from sfd_keras.simulation.rooms import LATENCY, MAX_IMAGE_ORDER, Room, direct_responses
from sfd_keras.simulation.scenes import SeedStream

#: The version of the format of a simulated snapshot and of a truth file.
FORMAT_VERSION = 1
#: The name of the signal that stands for a machine in a hall. It is written by
#: ``workshop_files.py``, not by a ``Scene``.
WORKSHOP = "workshop"
#: The names of the signals that ``sfd simulate`` has built in.
SIGNALS = ("tone", "noise", *sounds.NONSTATIONARY, WORKSHOP)

#: A WAV file is written in blocks of this many samples.
_BLOCK_SAMPLES = 2**14
#: The longest recording that a user may ask for, in seconds.
_LONGEST_SECONDS = 3600
#: A noise source repeats after this many samples.
_NOISE_PERIOD = 2**17
#: Its band reaches this many octaves to each side of the scene's frequency.
_NOISE_HALF_OCTAVES = 0.5
#: To bound the memory, its transfer functions are computed for about this many bins at a time.
_BINS_PER_BLOCK = 512
#: A non-stationary sound repeats after this many seconds, unless it is a longer file.
_NONSTATIONARY_PERIOD_SECONDS = 60
#: Such a sound needs at least this sample rate, in Hz.
_NONSTATIONARY_MIN_RATE = 4000

#: This is appended to the seed of the sources' patterns, so that their draws are independent of the
#: positions'.
_PATTERN_SEED_TAG = 1
#: The seed of the array's mismatch, which is the same for every scene.
_MISMATCH_SEED = (SeedStream.TEST, 0, 2)

#: A function that gives the (N, M) pressures in Pa at any (N,) sample indices of a recording.
PressureAt = Callable[[np.ndarray], np.ndarray]


class _CleanRecording(NamedTuple):
    """A recording of any length, before its noise is added."""

    pressure_at: PressureAt  #: Gives its samples.
    typical_length: int  #: Its power is measured over this many samples from its start.
    #: Each source's emitted sound if it is non-stationary. Otherwise the list is empty.
    emitted: list[np.ndarray]


def companion_paths(wav: Path) -> tuple[Path, Path]:
    """Return the paths of the geometry and of the truth that are written beside a WAV file.

    Args:
        wav: The path of the simulated recording.
    """
    geometry_path = wav.with_name(f"{wav.stem}_mics.csv")
    truth_path = wav.with_name(f"{wav.stem}_truth.json")
    return geometry_path, truth_path


def with_propagation(
    setup: TrainingSetup, propagation: Propagation, region: Region | None
) -> TrainingSetup:
    """Return a setup with another propagation, and perhaps with a region of directions.

    Args:
        setup: The array, the frequency and a region.
        propagation: How sound reaches the microphones.
        region: The region that the user gave, if any, which the setup must already have. Without
            one, an array for which ``decompose`` would search a region of directions gets that in
            place of the setup's region.
    """
    array = array_of(setup.microphones)
    if region is None:
        default_region = propagation.default_region(array)
        if isinstance(default_region, DoaRegion):
            setup = replace(setup, region=default_region)
    return replace(setup, propagation=propagation)


def _checked_count_and_rng(
    sources: int, snr_db: float, seed: int
) -> tuple[int, np.random.Generator]:
    """Check a user's options, and return the source count and the generator for the seed."""
    if not np.isfinite(snr_db):
        raise InputError(f"the SNR is {snr_db}; give a finite one, in dB")
    rng = np.random.default_rng([SeedStream.TEST, checked_seed(seed)])
    count = checked_integer(sources, "the source count", 1, limits.SOURCES)
    return count, rng


def _draw_amplitudes(count: int, rng: np.random.Generator) -> np.ndarray:
    """Return complex amplitudes of any phase, the strongest first, (S,) in Pa·m."""
    magnitudes_pa_m = rng.uniform(0.5, 1, count)
    descending = -np.sort(-magnitudes_pa_m)
    return descending * np.exp(2j * np.pi * rng.random(count))


@dataclass(frozen=True, eq=False)
class Scene:
    """Some sources, the strongest first, and the room and the noise around them."""

    setup: TrainingSetup  #: The nominal array, the frequency, region and propagation.
    positions: np.ndarray  #: The sources' positions, (S, 3) in m.
    amplitudes: np.ndarray  #: The sources' complex amplitudes, (S,) in Pa·m.
    snr_db: float  #: How far the white noise is below the sound at the microphones, in dB.
    seed: int  #: Picks the noise, the sounds and the patterns.
    room: Room | None = None  #: The room, or None for no reflections.
    patterns: Patterns = field(default_factory=dict)  #: The patterns of the directional sources.
    mismatch: Mismatch | None = None  #: How the real array differs from that of the setup.

    @classmethod
    def draw(cls, setup: TrainingSetup, sources: int, snr_db: float, seed: int) -> "Scene":
        """Return a scene without a room, with sources anywhere in the region.

        They have amplitudes of 0.5 to 1 Pa·m, and any phase. Of the positions that the array
        confuses, a source takes the one that an analysis reports, such as that in front of a flat
        array.

        Args:
            setup: The array, the frequency, the region and the propagation.
            sources: The number of sources, S.
            snr_db: How far the noise is below the sound at the microphones, in dB.
            seed: Picks the scene.
        """
        count, rng = _checked_count_and_rng(sources, snr_db, seed)
        positions = setup.site.to_front(setup.site.sample(rng, (count,)))
        amplitudes = _draw_amplitudes(count, rng)
        return cls(setup, positions, amplitudes, snr_db, seed)

    @classmethod
    def in_room(
        cls,
        setup: TrainingSetup,
        sources: int,
        snr_db: float,
        seed: int,
        t60: float,
        region_given: bool = False,
        most_order: int = MAX_IMAGE_ORDER,
    ) -> "Scene":
        """Return a scene in a random room, with amplitudes as ``draw`` gives them.

        Args:
            setup: The array, the frequency, the region and the propagation.
            sources: The number of sources, S.
            snr_db: How far the noise is below the sound at the microphones, in dB.
            seed: Picks the scene.
            t60: The room's reverberation time in seconds.
            region_given: Whether the user chose the setup's region. The room then encloses it.
            most_order: The highest order of the image sources that are summed.
        """
        count, rng = _checked_count_and_rng(sources, snr_db, seed)
        site = setup.site
        region = setup.region
        if not site.propagation.suits_rooms:
            raise InputError(f"--t60 cannot be combined with {site.propagation}; drop one")
        enclosed = site.microphones
        if region_given:
            enclosed = np.vstack([setup.microphones, region.bounds])
        room = Room.draw(enclosed, t60, rng, most_order)

        # The region is kept if the user gave it, if it is a ball inside a spherical array, or if it
        # is one of directions. Otherwise the sources may be anywhere that is clear of the walls.
        is_inside_array = type(region) is Ball and site.array.sphere is not None
        keeps_region = region_given or is_inside_array or isinstance(region, DoaRegion)
        if not keeps_region:
            setup = replace(setup, region=room.inside)
        positions = placement.place(setup.site, room, count, rng)
        amplitudes = _draw_amplitudes(count, rng)
        return cls(setup, positions, amplitudes, snr_db, seed, room)

    def with_imperfections(self, imperfections: Imperfections) -> "Scene":
        """Return the scene with random patterns for its sources, and with a mismatched array.

        The mismatch is the same for every seed, so that several scenes share one real array and can
        be used to calibrate it.

        Args:
            imperfections: How large the mismatch is, and how directional the sources are.
        """
        setup = self.setup
        pattern_rng = np.random.default_rng([SeedStream.TEST, self.seed, _PATTERN_SEED_TAG])
        imperfections.check(setup.site, self.room is not None)
        site = imperfections.with_patterns(
            setup.site, self.positions, setup.wavenumber, pattern_rng
        )
        mismatch = None
        if imperfections.has_mismatch:
            mismatch_rng = np.random.default_rng(_MISMATCH_SEED)
            mismatch = imperfections.mismatch(len(setup.microphones), setup.frequency, mismatch_rng)
        return replace(self, patterns=site.patterns, mismatch=mismatch)

    @functools.cached_property
    def site(self) -> ArrayModel:
        """The array model with the microphones' real positions, and the sources' patterns."""
        shifts = self.mismatch.shifts if self.mismatch else 0
        setup = replace(self.setup, microphones=self.setup.microphones + shifts)
        return replace(setup.site, patterns=self.patterns)

    def _channel_factors(self, hertz: np.ndarray) -> np.ndarray:
        """Return the microphones' factors on the pressure, (F, M), or (F, 1) ones if none."""
        if self.mismatch:
            return self.mismatch.factors(hertz)
        return np.ones((len(hertz), 1))

    def truth(self) -> dict[str, Any]:
        """Return the truth about the scene, in the form of ``sfd decompose --json``."""
        centre = self.setup.site.array.centre
        sources = []
        for position, amplitude in zip(self.positions.tolist(), self.amplitudes, strict=True):
            # Directions and ranges are seen from the centre of the nominal array.
            ray = position - centre
            sources.append(
                {
                    "position_m": position,
                    "azimuth_deg": float(azimuth_deg(ray)),
                    "elevation_deg": float(elevation_deg(ray)),
                    "range_m": float(np.linalg.norm(ray)),
                    "level_db": float(level_db(amplitude)),
                    "amplitude": [amplitude.real, amplitude.imag],
                    "order": int(self.site.orders(np.array(position))),
                }
            )
        return {
            "format_version": FORMAT_VERSION,
            "frequency_hz": self.setup.frequency,
            "speed_of_sound_m_s": self.setup.speed_of_sound,
            "snr_db": self.snr_db,
            "propagation": self.setup.propagation.name,
            "t60_s": self.room.t60 if self.room else None,
            "room": self.room.box.to_dict() if self.room else None,
            "sources": sources,
            "mismatch": self.mismatch.to_dict() if self.mismatch else None,
        }

    @functools.cached_property
    def phasors(self) -> np.ndarray:
        """The steady complex pressure at the microphones, without noise, (M,) in Pa."""
        site = self.site
        k = self.setup.wavenumber
        factors = self._channel_factors(np.array([self.setup.frequency]))[0]
        if self.room is None:
            return factors * site.field(self.positions, self.amplitudes, site.microphones, k)
        transfer = [
            self.room.pressure(site, position, site.microphones, k) for position in self.positions
        ]
        return factors * (self.amplitudes @ transfer)

    def write_npz(self, path: Path) -> None:
        """Write one noisy snapshot of the scene, with its geometry and its truth.

        Args:
            path: The NPZ file to write.
        """
        setup = self.setup
        clean = self.phasors

        # The real and the imaginary part of the noise each carry half of its variance.
        noise = np.random.default_rng(self.seed).normal(size=(len(clean), 2)) @ [1, 1j]
        variance = energy(clean) / len(clean) * 10 ** (-self.snr_db / 10)
        pressure = clean + np.sqrt(variance / 2) * noise
        with files.atomic(path) as temporary, temporary.open("wb") as file:
            np.savez(
                file,
                format_version=FORMAT_VERSION,
                pressure=pressure,
                microphones=setup.microphones,
                frequency=setup.frequency,
                speed_of_sound=setup.speed_of_sound,
                true_positions=self.positions,
                true_amplitudes=self.amplitudes,
            )

    def _responses(self, position: np.ndarray, rate: int) -> np.ndarray:
        """Return the impulse responses from a (3,) position to the real channels, (M, N) in 1/m."""
        if self.room:
            responses = self.room.responses(self.site, position, rate)
        else:
            responses = direct_responses(self.site, position[None], rate)
        if not self.mismatch:
            return responses

        # The channels' gains and delays act on the spectra, padded to leave room for the delays.
        length = responses.shape[1] + 2 * LATENCY
        factors = self._channel_factors(np.fft.rfftfreq(length, 1 / rate)).T
        return np.fft.irfft(np.fft.rfft(responses, length) * factors, length)

    def observed(self, emitted: Sequence[np.ndarray], rate: int) -> np.ndarray:
        """Return each source's pressure at the microphones, without noise, (S, M, N) in Pa.

        The result is longer than the sounds, since it includes the echoes that outlast them.

        Args:
            emitted: The samples that each source emits, at any level. Each sound is given the
                power of a tone of its source's amplitude.
            rate: The sample rate in Hz.
        """
        from scipy.signal import oaconvolve

        parts = []
        sources = zip(self.positions, self.amplitudes, emitted, strict=True)
        for position, amplitude, sound in sources:
            responses = self._responses(position, rate).astype(np.float32)
            # This is the peak of a tone with the sound's power. The tiny term keeps a silent sound
            # from being divided by zero.
            equivalent_peak = np.sqrt(2 * np.mean(sound**2)) + 1e-300
            scaled = sound * abs(amplitude) / equivalent_peak
            heard = oaconvolve(scaled[None].astype(np.float32), responses, axes=1)
            # Every response is delayed by ``LATENCY`` samples, which are cut off again.
            parts.append(heard[:, LATENCY:])

        # The sources' responses differ in length, so the shorter parts are padded with silence.
        length = max(part.shape[1] for part in parts)
        return np.array([np.pad(part, ((0, 0), (0, length - part.shape[1]))) for part in parts])

    def _looped(self, emitted: Sequence[np.ndarray], rate: int, is_steady: bool) -> PressureAt:
        """Return the pressure of sources that repeat their sounds without end.

        Args:
            emitted: One period of each source's sound. All have the same length.
            rate: The sample rate in Hz.
            is_steady: Whether the sounds began before the recording, so that its first period
                already holds the echoes of earlier ones.
        """
        period = len(emitted[0])
        heard_once = self.observed(emitted, rate).sum(axis=0).T

        # The echoes that outlast a period are heard in the following ones.
        echoes = np.zeros((period, heard_once.shape[1]), np.float32)
        np.add.at(echoes, np.arange(period, len(heard_once)) % period, heard_once[period:])

        def pressure_at(indices: np.ndarray) -> np.ndarray:
            has_echoes = is_steady | (indices >= period)
            return heard_once[indices % period] + echoes[indices % period] * has_echoes[:, None]

        return pressure_at

    def _tone(self, rate: int) -> PressureAt:
        """Return the pressure of sources that each emit a tone at the scene's frequency."""
        exponent_per_sample = 2j * np.pi * self.setup.frequency / rate
        return lambda indices: np.outer(np.exp(exponent_per_sample * indices), self.phasors).real

    def _noise(self, rate: int, rng: np.random.Generator) -> PressureAt:
        """Return the pressure of sources that each emit an octave of noise about the frequency."""
        setup = self.setup
        hertz = np.fft.rfftfreq(_NOISE_PERIOD, 1 / rate)
        octaves_away = np.abs(np.log2(hertz[1:] / setup.frequency))
        bins = np.flatnonzero(octaves_away <= _NOISE_HALF_OCTAVES) + 1
        if not bins.size:
            raise InputError("the frequency is too low for noise at this rate; lower --sample-rate")

        # Each source is a multisine of random phases, which has the power of the source's tone. A
        # bin with half the period as its value gives a cosine of amplitude 1, and the square root
        # shares the power among the bins.
        phases = np.exp(2j * np.pi * rng.random((len(bins), len(self.positions))))
        multisines = self.amplitudes * phases * _NOISE_PERIOD / (2 * np.sqrt(len(bins)))

        # In a room, one period of each is convolved with the room's responses.
        if self.room:
            source_spectra = np.zeros((len(hertz), len(self.positions)), np.complex64)
            source_spectra[bins] = multisines
            emitted = list(np.fft.irfft(source_spectra, axis=0).T)
            return self._looped(emitted, rate, is_steady=True)

        # Without a room, the transfer functions give the microphones' spectra directly.
        spectra = np.zeros((len(hertz), len(setup.microphones)), np.complex64)
        for rows in np.array_split(np.arange(len(bins)), len(bins) // _BINS_PER_BLOCK + 1):
            block_hertz = hertz[bins[rows]]
            green = self.site.green(self.positions, self.site.wavenumbers(block_hertz))
            pressure = (multisines[rows, None] @ green)[:, 0]
            factors = self._channel_factors(block_hertz)
            spectra[bins[rows]] = pressure * factors
        one_period = np.fft.irfft(spectra, axis=0)
        return lambda indices: one_period[indices % _NOISE_PERIOD]

    def _steady_recording(
        self, is_noise: bool, rate: int, rng: np.random.Generator
    ) -> _CleanRecording:
        """Return the clean recording of sources that emit a tone, or else an octave of noise."""
        octaves_above = _NOISE_HALF_OCTAVES if is_noise else 0
        highest_hz = self.setup.frequency * 2**octaves_above
        if highest_hz >= rate / 2:
            raise InputError(f"{rate} samples a second cannot hold that sound; raise --sample-rate")
        pressure_at = self._noise(rate, rng) if is_noise else self._tone(rate)
        return _CleanRecording(pressure_at, _BLOCK_SAMPLES, [])

    def _nonstationary_recording(
        self, signal: str | Sequence[Path], frames: int, rate: int, rng: np.random.Generator
    ) -> _CleanRecording:
        """Return the clean recording of non-stationary sounds, built in or read from files."""
        period = min(frames, _NONSTATIONARY_PERIOD_SECONDS * rate)
        tenth_of_a_second = rate // 10
        if rate < _NONSTATIONARY_MIN_RATE or period < tenth_of_a_second:
            raise InputError("that sound needs a --sample-rate from 4000 and a --duration from 0.1")
        if isinstance(signal, str):
            emitted = sounds.draw_sounds(signal, len(self.positions), rng, period, rate)
        else:
            # A long file lengthens the period, and a short one is repeated to fill it.
            file_sounds = [sounds.from_file(path, rate) for path in signal]
            period = min(frames, max(period, *map(len, file_sounds)))
            emitted = [np.resize(sound, period) for sound in file_sounds]
        pressure_at = self._looped(emitted, rate, is_steady=False)
        return _CleanRecording(pressure_at, period, emitted)

    def write_wav(
        self, path: Path, seconds: float, rate: int, signal: str | Sequence[Path] = "tone"
    ) -> dict[str, Any]:
        """Write a noisy recording of the scene and its ``companion_paths``, and return its truth.

        Args:
            path: The WAV file to write. Its samples are floats in Pa.
            seconds: The recording's duration.
            rate: The sample rate in Hz.
            signal: What the sources emit: one of ``SIGNALS`` other than ``WORKSHOP``, or a sound
                file for each source.
        """
        frames = round(checked_positive(seconds, "the duration", "seconds") * rate)
        if not 1 <= frames <= _LONGEST_SECONDS * rate:
            raise InputError(f"--duration is {seconds:g}; give a sample to {_LONGEST_SECONDS} s")
        rng = np.random.default_rng(self.seed)
        if signal in ("tone", "noise"):
            clean = self._steady_recording(signal == "noise", rate, rng)
        else:
            clean = self._nonstationary_recording(signal, frames, rate, rng)

        # The noise is set against the mean power over the channels and over a typical stretch.
        clean_power = np.mean(clean.pressure_at(np.arange(clean.typical_length)) ** 2)
        noise_deviation = np.sqrt(clean_power) * 10 ** (-self.snr_db / 20)

        # The recording is made block by block, so that a long one need not fit in memory.
        channels = len(self.setup.microphones)
        with (
            files.atomic(path) as temporary,
            wav_writer(temporary, rate, channels, frames) as write,
        ):
            for first in range(0, frames, _BLOCK_SAMPLES):
                last = min(first + _BLOCK_SAMPLES, frames)
                block = clean.pressure_at(np.arange(first, last))
                write(block + noise_deviation * rng.standard_normal(block.shape, np.float32))

        # For non-stationary sounds, the truth also says when each source is active.
        geometry_path, truth_path = companion_paths(path)
        files.write_csv(geometry_path, ["x (m)", "y (m)", "z (m)"], self.setup.microphones.tolist())
        truth = self.truth()
        for source, sound in zip(truth["sources"], clean.emitted, strict=False):
            source["active_s"] = sounds.turns_of(sound, rate, frames)
        files.write_text(truth_path, files.to_json(truth))
        return truth
