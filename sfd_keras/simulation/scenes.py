"""Seeded scenes of point sources in noise at one frequency, as in Matsuda and Otani (2023).

A scene's SNR is the mean of |p|² over its microphones, divided by the noise's variance.

A *table* is a set of transfer functions that were measured from some source positions, or *places*,
and are interpolated between them.

In shapes, B counts the scenes, S the sources in each, M the microphones and N a table's places.
"""

from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np

from sfd_keras.acoustics.multipoles import Patterns
from sfd_keras.acoustics.propagation.tabulated import Tabulated
from sfd_keras.acoustics.setup import TrainingSetup
from sfd_keras.acoustics.units import energy
from sfd_keras.common.errors import InputError
from sfd_keras.simulation.imperfections import Imperfections

#: This is appended to the seed of the imperfections, so that their draws are independent of the
#: sources'.
IMPERFECTIONS_SEED_TAG = 62
#: A place in a table counts as inside the region if it is within this distance of it, in m.
_REGION_TOLERANCE_M = 1e-2


class SeedStream(IntEnum):
    """The use that scenes are drawn for.

    It is a part of the seed, so that no seed a user picks gives two uses the same scenes.
    """

    TRAINING = 1  #: Scenes that a network learns from.
    #: Scenes that a network is scored on in training, and for its stored description.
    VALIDATION = 2
    TEST = 3  #: Scenes that methods are evaluated on, and a user's simulated recordings.
    STORED = 4  #: Data sets, which may be trained on.


@dataclass(frozen=True, eq=False)
class Scenes:
    """A batch of scenes, with the pressures at the array."""

    positions: np.ndarray  #: The sources' positions, (B, S, 3) in m.
    amplitudes: np.ndarray  #: The sources' complex amplitudes, (B, S) in Pa·m.
    pressure: np.ndarray  #: The complex pressure at the microphones, with noise, (B, M) in Pa.
    noise_variance: np.ndarray  #: The variance of that noise, (B,) in Pa².

    def part(self, rows: slice) -> "Scenes":
        """Return some of the scenes.

        Args:
            rows: Which of the B scenes to keep.
        """
        return Scenes(
            self.positions[rows],
            self.amplitudes[rows],
            self.pressure[rows],
            self.noise_variance[rows],
        )


def in_white_noise(
    clean: np.ndarray, snr_db: float | np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Add complex Gaussian noise that is independent between the microphones.

    Args:
        clean: The complex pressures without noise, (B, M) in Pa.
        snr_db: The SNR in dB, as one value or as (B,).
        rng: The source of the noise.

    Returns:
        The noisy pressures, (B, M) in Pa, and the noise's variance, (B,) in Pa².
    """
    mean_power = energy(clean) / clean.shape[-1]
    variance = mean_power * 10 ** (-snr_db / 10)
    # The real and the imaginary part each carry half of the variance.
    noise = rng.normal(size=(*clean.shape, 2)) @ [1, 1j]
    deviation = np.sqrt(variance / 2)
    return clean + deviation[:, None] * noise, variance


def observe(
    setup: TrainingSetup,
    positions: np.ndarray,
    amplitudes: np.ndarray,
    snr_db: float,
    rng: np.random.Generator,
) -> Scenes:
    """Return the scenes of given sources in white noise.

    Args:
        setup: The array, the frequency and the propagation.
        positions: The sources' positions, (B, S, 3) in m.
        amplitudes: The sources' complex amplitudes, (B, S) in Pa·m.
        snr_db: The SNR of every scene, in dB.
        rng: The source of the noise.
    """
    clean = setup.site.field(positions, amplitudes, setup.microphones, setup.wavenumber)
    pressure, noise_variance = in_white_noise(clean, snr_db, rng)
    return Scenes(positions, amplitudes, pressure, noise_variance)


def _draw_amplitudes(rng: np.random.Generator, count: int, sources: int) -> np.ndarray:
    """Return the complex amplitudes that ``draw_scenes`` describes, (B, S) in Pa·m."""
    amplitudes = rng.uniform(-1, 1, (count, sources, 2)) @ [1, 1j]
    if sources == 1:
        return np.exp(1j * np.pi * amplitudes.real)
    return amplitudes


def draw_scenes(
    setup: TrainingSetup,
    sources: int,
    count: int,
    snr_db: float,
    seed: int = 0,
    stream: SeedStream = SeedStream.TEST,
) -> Scenes:
    """Return scenes whose sources are at random points of the region, in white noise.

    The points are uniform over the region, except that a region of directions gives any direction
    at the ranges where sources usually are. A lone source has unit amplitude and any phase. Several
    have real and imaginary parts that are uniform in (-1, 1).

    Args:
        setup: The array, the frequency, the region and the propagation.
        sources: The number of sources in each scene, S.
        count: The number of scenes, B.
        snr_db: The SNR of every scene, in dB.
        seed: Picks the scenes. A seed gives the same sources at every frequency and SNR.
        stream: What the scenes are for. It is a part of the seed.
    """
    rng = np.random.default_rng([stream, seed, sources])
    positions = setup.site.sample(rng, (count, sources))
    amplitudes = _draw_amplitudes(rng, count, sources)
    return observe(setup, positions, amplitudes, snr_db, rng)


def draw_left_out(
    setup: TrainingSetup, sources: int, count: int, snr_db: float, seed: int = 0
) -> Scenes:
    """Return scenes whose sources stand at the places that were left out of a table.

    The pressures come from the transfer functions that were measured there, and so the scenes test
    how well the rest of the table is interpolated. Their amplitudes are those of ``draw_scenes``.

    Args:
        setup: A setup whose propagation is the part of a table that is kept for training.
        sources: The number of sources in each scene, S.
        count: The number of scenes, B.
        snr_db: The SNR of every scene, in dB.
        seed: Picks the scenes.
    """
    assert isinstance(setup.propagation, Tabulated) and setup.propagation.table.whole
    # The ``whole`` table splits into the part that is kept, and the tenth that is left out.
    _, left_out = setup.propagation.table.whole.parts
    site = setup.site

    # Only the places within the region can hold a source.
    to_region = setup.region.project(left_out.positions) - left_out.positions
    is_inside = np.linalg.norm(to_region, axis=1) < _REGION_TOLERANCE_M
    if is_inside.sum() < sources:
        raise InputError(
            f"{left_out.name} leaves out {is_inside.sum()} place(s) in the region, too few for "
            f"{sources} sources; give a larger table or --region"
        )
    places = left_out.positions[is_inside]

    # The gain of each place's measurement is unknown, so it is scaled to match the interpolant.
    at_frequency = left_out.values[left_out.frequency_index(setup.frequency)]
    measured = at_frequency[is_inside][:, left_out.columns_of(setup.microphones)]
    interpolated = site.green(places, setup.wavenumbers)[0]
    gains = energy(interpolated) / np.vecdot(interpolated, measured)
    transfer = measured * gains[:, None]  # (N, M)

    # The sources of one scene stand at different places.
    rng = np.random.default_rng([SeedStream.TEST, seed, sources])
    chosen = np.array([rng.choice(len(places), sources, replace=False) for _ in range(count)])
    amplitudes = _draw_amplitudes(rng, count, sources)
    clean = np.einsum("bs,bsm->bm", amplitudes, transfer[chosen])
    pressure, noise_variance = in_white_noise(clean, snr_db, rng)
    return Scenes(places[chosen], amplitudes, pressure, noise_variance)


def with_imperfections(
    setup: TrainingSetup, scenes: Scenes, imperfections: Imperfections, seed: int
) -> tuple[Scenes, Patterns]:
    """Give the sources of ideal scenes random patterns, and each scene a mismatch of its own.

    Args:
        setup: The setup that the scenes were drawn for.
        scenes: Scenes of monopoles at the nominal array.
        imperfections: How large the mismatch is, and how directional the sources are.
        seed: Picks the patterns and the mismatches.

    Returns:
        The scenes with their new pressures, at the same SNR, and the sources' patterns.
    """
    rng = np.random.default_rng([SeedStream.TEST, seed, IMPERFECTIONS_SEED_TAG])
    k = setup.wavenumber
    site = imperfections.with_patterns(setup.site, scenes.positions, k, rng)
    ideal = setup.site.field(scenes.positions, scenes.amplitudes, setup.microphones, k)

    # Each scene is recorded by shifted microphones, which have their own gains and delays.
    clean = np.empty_like(ideal)
    sources_by_scene = zip(scenes.positions, scenes.amplitudes, strict=True)
    for row, (positions, amplitudes) in enumerate(sources_by_scene):
        mismatch = imperfections.mismatch(len(setup.microphones), setup.frequency, rng)
        clean[row] = site.field(positions, amplitudes, setup.microphones + mismatch.shifts, k)
        clean[row] *= mismatch.factors(np.array([setup.frequency]))[0]

    # Each scene keeps its noise, which is scaled so that the SNR stays the same.
    noise = scenes.pressure - ideal
    power_ratios = energy(clean) / energy(ideal)
    pressure = clean + np.sqrt(power_ratios)[:, None] * noise
    noise_variance = power_ratios * scenes.noise_variance
    return replace(scenes, pressure=pressure, noise_variance=noise_variance), site.patterns


def diffuse_mixing(setup: TrainingSetup) -> np.ndarray:
    """Return the real (M, M) matrix that turns white noise into a diffuse field.

    Omnidirectional microphones in a free field keep the noise's power. Only the real part of the
    field's coherence is reproduced.

    Args:
        setup: The array, the frequency and the propagation, which decide the field's coherence.
    """
    microphones = setup.microphones
    coherence = setup.site.propagation.coherence(microphones, microphones, setup.wavenumbers)
    # The matrix is a square root of the coherence, whose eigenvalues rounding can make negative.
    eigenvalues, eigenvectors = np.linalg.eigh(coherence[0].real)
    return eigenvectors * np.sqrt(np.maximum(eigenvalues, 0))
