"""Simulated recordings with their truth, for trying the package out."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from sfd_keras.acoustics.arrays import array_of
from sfd_keras.acoustics.propagation import Propagation
from sfd_keras.acoustics.regions import Region, Shell
from sfd_keras.acoustics.setting import Setting
from sfd_keras.acoustics.units import azimuth_deg, elevation_deg, level_db
from sfd_keras.common import files, limits
from sfd_keras.common.errors import InputError, positive, whole
from sfd_keras.common.files import write_csv
from sfd_keras.simulation.scenes import Stream, observe

FORMAT_VERSION = 1
_BLOCK = 2**14
#: A noise source repeats after this many samples.
_PERIOD = 2**17
_LONGEST_SECONDS = 3600


def companions(wav: Path) -> tuple[Path, Path]:
    """The geometry and the truth that are written beside a WAV file."""
    return wav.with_name(f"{wav.stem}_mics.csv"), wav.with_name(f"{wav.stem}_truth.json")


def staged(setting: Setting, propagation: Propagation, region: Region | None) -> Setting:
    """``setting`` with a propagation, and with the region that ``decompose`` would search."""
    array = array_of(setting.microphones)
    if region is None and isinstance(default := propagation.default_region(array), Shell):
        setting = replace(setting, region=default)
    return replace(setting, propagation=propagation)


@dataclass(frozen=True, eq=False)
class Scene:
    """Sources, strongest first, and the noise that they are heard in."""

    setting: Setting
    positions: np.ndarray  #: (S, 3) in m
    amplitudes: np.ndarray  #: (S,) complex, in Pa·m
    snr_db: float
    seed: int

    @classmethod
    def draw(cls, setting: Setting, sources: int, snr_db: float, seed: int) -> "Scene":
        """Sources anywhere in the region, with amplitudes of 0.5 to 1 Pa·m and any phase."""
        count = whole(sources, "the source count", 1, limits.SOURCES)
        if not np.isfinite(snr_db):
            raise InputError(f"the SNR is {snr_db}; give a finite one, in dB")
        rng = np.random.default_rng([Stream.TEST, seed])
        positions = setting.site.to_front(setting.site.sample(rng, (count,)))
        sizes = -np.sort(-rng.uniform(0.5, 1, count))
        return cls(setting, positions, sizes * np.exp(2j * np.pi * rng.random(count)), snr_db, seed)

    def truth(self) -> dict[str, Any]:
        """In the form of ``sfd decompose --json``."""
        centre = self.setting.site.array.centre
        sources = [
            {
                "position_m": place,
                "azimuth_deg": float(azimuth_deg(place - centre)),
                "elevation_deg": float(elevation_deg(place - centre)),
                "range_m": float(np.linalg.norm(place - centre)),
                "level_db": float(level_db(a)),
                "amplitude": [a.real, a.imag],
            }
            for place, a in zip(self.positions.tolist(), self.amplitudes, strict=True)
        ]
        return {
            "format_version": FORMAT_VERSION,
            "frequency_hz": self.setting.frequency,
            "speed_of_sound_m_s": self.setting.speed_of_sound,
            "snr_db": self.snr_db,
            "propagation": self.setting.propagation.name,
            "sources": sources,
        }

    def write_npz(self, path: Path) -> None:
        """One noisy snapshot."""
        setting, rng = self.setting, np.random.default_rng(self.seed)
        heard = observe(setting, self.positions[None], self.amplitudes[None], self.snr_db, rng)
        with files.atomic(path) as temporary, temporary.open("wb") as file:
            np.savez(
                file,
                format_version=FORMAT_VERSION,
                pressure=heard.pressure[0],
                microphones=setting.microphones,
                frequency=setting.frequency,
                speed_of_sound=setting.speed_of_sound,
                true_positions=self.positions,
                true_amplitudes=self.amplitudes,
            )

    def _tone(self, rate: int) -> Callable[[np.ndarray], np.ndarray]:
        setting = self.setting
        phasors = setting.site.field(
            self.positions, self.amplitudes, setting.microphones, setting.wavenumber
        )
        turn = 2j * np.pi * setting.frequency / rate
        return lambda frames: np.outer(np.exp(turn * frames), phasors).real

    def _noise(self, rate: int, rng: np.random.Generator) -> Callable[[np.ndarray], np.ndarray]:
        """Each source is a multisine of random phases, with the tone's power over an octave."""
        setting, hertz = self.setting, np.fft.rfftfreq(_PERIOD, 1 / rate)
        bins = np.flatnonzero(np.abs(np.log2(hertz[1:] / setting.frequency)) <= 0.5) + 1
        if not bins.size:
            raise InputError("the frequency is too low for noise at this rate; lower --sample-rate")
        phases = np.exp(2j * np.pi * rng.random((len(bins), len(self.positions))))
        signals = self.amplitudes * phases * _PERIOD / (2 * np.sqrt(len(bins)))
        spectrum = np.zeros((len(hertz), len(setting.microphones)), np.complex64)
        for rows in np.array_split(np.arange(len(bins)), len(bins) // 512 + 1):
            k = 2 * np.pi * hertz[bins[rows]] / setting.speed_of_sound
            spectrum[bins[rows]] = (signals[rows, None] @ setting.site.waves(self.positions, k))[
                :, 0
            ]
        period = np.fft.irfft(spectrum, axis=0)
        return lambda frames: period[frames % _PERIOD]

    def write_wav(self, path: Path, seconds: float, rate: int, broadband: bool = False) -> None:
        """Float samples in Pa, with white noise at the SNR, and the ``companions``."""
        import soundfile

        frames = round(positive(seconds, "the duration", "seconds") * rate)
        if not 1 <= frames <= _LONGEST_SECONDS * rate:
            raise InputError(f"--duration is {seconds:g}; give a sample to {_LONGEST_SECONDS} s")
        if self.setting.frequency * (2**0.5 if broadband else 1) >= rate / 2:
            raise InputError(f"{rate} samples a second cannot hold that sound; raise --sample-rate")
        rng, channels = np.random.default_rng(self.seed), len(self.setting.microphones)
        clean = self._noise(rate, rng) if broadband else self._tone(rate)
        deviation = np.sqrt(np.mean(clean(np.arange(_BLOCK)) ** 2)) * 10 ** (-self.snr_db / 20)
        kind = "RF64" if 4 * frames * channels > 2**32 - 2**16 else "WAV"
        with files.atomic(path) as temporary:
            try:
                with soundfile.SoundFile(
                    temporary, "w", rate, channels, "FLOAT", format=kind
                ) as wav:
                    for first in range(0, frames, _BLOCK):
                        block = clean(np.arange(first, min(first + _BLOCK, frames)))
                        wav.write(block + deviation * rng.standard_normal(block.shape, np.float32))
            except soundfile.SoundFileError as error:
                raise OSError(str(error)) from None
        geometry, truth = companions(path)
        write_csv(geometry, ["x (m)", "y (m)", "z (m)"], self.setting.microphones.tolist())
        files.write_text(truth, files.to_json(self.truth()))
