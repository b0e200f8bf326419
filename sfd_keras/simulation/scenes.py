"""Seeded scenes of point sources in noise, drawn as the paper draws them."""

from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np

from sfd_keras.acoustics.multipoles import Patterns
from sfd_keras.acoustics.propagation.tabulated import Tabulated
from sfd_keras.acoustics.setup import TrainingSetup
from sfd_keras.acoustics.units import energy
from sfd_keras.common.errors import InputError
from sfd_keras.simulation.imperfections import Imperfections


class SeedStream(IntEnum):
    """Part of every seed, so that no seed a user picks makes these sets share scenes."""

    TRAINING = 1
    VALIDATION = 2
    TEST = 3
    STORED = 4  #: Data sets, which may be trained on.


@dataclass(frozen=True, eq=False)
class Scenes:
    """B scenes of S sources at M microphones."""

    positions: np.ndarray  #: (B, S, 3) in m
    amplitudes: np.ndarray  #: (B, S) complex, in Pa·m
    pressure: np.ndarray  #: (B, M) complex, with noise, in Pa
    noise_variance: np.ndarray  #: (B,) in Pa²

    def part(self, rows: slice) -> "Scenes":
        """Some of the scenes."""
        return Scenes(*(values[rows] for values in vars(self).values()))


def in_white_noise(
    clean: np.ndarray, snr_db: float | np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Return (B, M) noisy pressures and the noise's (B,) variance, at one SNR or at (B,) in dB."""
    variance = energy(clean) / clean.shape[-1] * 10 ** (-snr_db / 10)
    noise = rng.normal(size=(*clean.shape, 2)) @ [1, 1j]
    return clean + np.sqrt(variance / 2)[:, None] * noise, variance


def observe(
    setup: TrainingSetup,
    positions: np.ndarray,
    amplitudes: np.ndarray,
    snr_db: float,
    rng: np.random.Generator,
) -> Scenes:
    """What the array hears of given sources. SNR is mean |p|² over the noise's variance."""
    clean = setup.site.field(positions, amplitudes, setup.microphones, setup.wavenumber)
    return Scenes(positions, amplitudes, *in_white_noise(clean, snr_db, rng))


def _amplitudes(rng: np.random.Generator, count: int, sources: int) -> np.ndarray:
    amplitudes = rng.uniform(-1, 1, (count, sources, 2)) @ [1, 1j]
    return np.exp(1j * np.pi * amplitudes.real) if sources == 1 else amplitudes


def draw_scenes(
    setup: TrainingSetup,
    sources: int,
    count: int,
    snr_db: float,
    seed: int = 0,
    stream: SeedStream = SeedStream.TEST,
) -> Scenes:
    """Sources uniform in the region; the same ones at every frequency and SNR.

    A lone source has unit amplitude and any phase. Several have real and imaginary parts uniform
    in (-1, 1).
    """
    rng = np.random.default_rng([stream, seed, sources])
    positions = setup.site.sample(rng, (count, sources))
    return observe(setup, positions, _amplitudes(rng, count, sources), snr_db, rng)


def draw_left_out(
    setup: TrainingSetup, sources: int, count: int, snr_db: float, seed: int = 0
) -> Scenes:
    """``draw_scenes`` from those rows of a table that the setting's part of it lacks.

    A row's gain is unknown, so it is scaled to the interpolant's.
    """
    assert isinstance(setup.propagation, Tabulated) and setup.propagation.table.whole
    table, site = setup.propagation.table.whole.parts[1], setup.site
    is_inside = (
        np.linalg.norm(setup.region.project(table.positions) - table.positions, axis=1) < 1e-2
    )
    if is_inside.sum() < sources:
        raise InputError(
            f"{table.name} leaves out {is_inside.sum()} place(s) in the region, too few for "
            f"{sources} sources; give a larger table or --region"
        )
    places = table.positions[is_inside]
    rows = table.values[table.row_of(setup.frequency)][is_inside][
        :, table.columns_of(setup.microphones)
    ]
    model = site.green(places, setup.wavenumbers)[0]
    rows = rows * (energy(model) / np.vecdot(model, rows))[:, None]
    rng = np.random.default_rng([SeedStream.TEST, seed, sources])
    chosen = np.array([rng.choice(len(places), sources, replace=False) for _ in range(count)])
    amplitudes = _amplitudes(rng, count, sources)
    clean = np.einsum("bs,bsm->bm", amplitudes, rows[chosen])
    return Scenes(places[chosen], amplitudes, *in_white_noise(clean, snr_db, rng))


def imperfect(
    setup: TrainingSetup, scenes: Scenes, wanted: Imperfections, seed: int
) -> tuple[Scenes, Patterns]:
    """The same sources with patterns, each scene at an array of its own, and at the same SNR."""
    rng, k = np.random.default_rng([SeedStream.TEST, seed, 62]), setup.wavenumber
    site = wanted.with_patterns(setup.site, scenes.positions, k, rng)
    ideal = setup.site.field(scenes.positions, scenes.amplitudes, setup.microphones, k)
    clean = np.empty_like(ideal)
    for row, sources in enumerate(zip(scenes.positions, scenes.amplitudes, strict=True)):
        mismatch = wanted.mismatch(len(setup.microphones), setup.frequency, rng)
        clean[row] = site.field(*sources, setup.microphones + mismatch.shifts, k)
        clean[row] *= mismatch.factors(np.array([setup.frequency]))[0]
    ratios = energy(clean) / energy(ideal)
    pressure = clean + np.sqrt(ratios)[:, None] * (scenes.pressure - ideal)
    return replace(
        scenes, pressure=pressure, noise_variance=ratios * scenes.noise_variance
    ), site.patterns


def diffuse_mixing(setup: TrainingSetup) -> np.ndarray:
    """The real (M, M) matrix that turns white noise into a diffuse field of the same power."""
    microphones = setup.microphones
    coherence = setup.site.propagation.coherence(microphones, microphones, setup.wavenumbers)
    values, vectors = np.linalg.eigh(coherence[0].real)
    return vectors * np.sqrt(np.maximum(values, 0))
