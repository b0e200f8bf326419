"""Arrays that alias, and arrays of few microphones."""

import numpy as np

import sfd_keras as sfd
from benchmarks.common import show
from benchmarks.rooms import ring
from sfd_keras.acoustics.setup import TrainingSetup
from sfd_keras.acoustics.units import direction
from sfd_keras.models.gaussian import Problem
from sfd_keras.simulation.scenes import SeedStream, observe
from sfd_keras.solvers.refine import refine

PITCH, REGION = 0.042, [(-1, 1), (-1, 1), (0.5, 2)]


def grid(side: int) -> np.ndarray:
    """(side², 3) at the ``PITCH``."""
    steps = PITCH * (np.arange(side) - (side - 1) / 2)
    return np.array([[x, y, 0] for x in steps for y in steps])


ALIASING = {
    "3 × 3": grid(3),
    "4 × 4": grid(4),
    "ring of 8": ring(8, PITCH / (2 * np.sin(np.pi / 8))),
}


def _aliasing(count: int) -> None:
    rng, rows = np.random.default_rng([SeedStream.TEST, 3]), []
    for name, microphones in ALIASING.items():
        outcomes = []
        for index in range(count):
            setup = TrainingSetup.create(
                (0.5, 1, 1.5, 2, 3)[index * 5 // count] * 343 / PITCH, microphones, REGION
            )
            place, snr = setup.region.sample(rng, (1, 1)), (20, 30, 40)[index % 3]
            observed = observe(setup, place, np.ones((1, 1)), snr, rng).pressure
            result = sfd.decompose(observed[0], microphones, setup.frequency, 1, REGION)
            truth = refine(
                Problem.create(setup.site, setup.wavenumbers, observed[:, None, None]), place
            )
            off = (np.abs(result.positions - place[0]) > 3 * result.position_std).any()
            warned = any("aliasing" in each for each in result.warnings)
            outcomes.append(
                [
                    1 - result.explained <= 1.001 * truth.cost[0],
                    warned,
                    off and not warned,
                    off and not result.warnings,
                ]
            )
        rows.append([name, *(100 * np.mean(outcomes, axis=0))])
    header = [
        "array",
        "best fit (%)",
        "warned of aliasing (%)",
        "3 std off without it (%)",
        "and without any warning (%)",
    ]
    show(
        f"0.5 to 3 wavelengths between microphones, 20 to 40 dB, {count} scenes each", header, rows
    )


def _counted(
    microphones: np.ndarray, sources: int, is_band: bool, rng: np.random.Generator
) -> bool:
    hertz = np.arange(1000, 4001, 250.0) if is_band else np.array([3000.0])
    around = rng.uniform(0, 2 * np.pi) + np.arange(sources) * rng.uniform(1.2, np.pi)
    places = rng.uniform(1, 2, (sources, 1)) * direction(around, rng.uniform(0.1, 0.8, sources))
    green = TrainingSetup.create(500, microphones).site.green(places, 2 * np.pi * hertz / 343)
    signals, noise = (
        rng.normal(size=(len(hertz), 60, n, 2)) @ [1, 1j] for n in (sources, len(microphones))
    )
    observed = signals @ green
    observed = observed + noise * (observed.std() / noise.std() / np.sqrt(10) if sources else 1)
    return (
        len(sfd.decompose(sfd.Measurement.from_snapshots(observed, microphones, hertz)).positions)
        == sources
    )


def _few(count: int) -> None:
    rng, rows = np.random.default_rng([SeedStream.TEST, 4]), []
    for size in (3, 4, 6, 8)[: max(count // 2, 1)]:
        for is_band in (True, False):
            most = min(size - 2, 2)
            shares = [
                np.mean([_counted(ring(size, 0.04), n, is_band, rng) for _ in range(count)])
                for n in range(most + 1)
            ]
            rows.append(
                [
                    size,
                    "1 to 4 kHz" if is_band else "3 kHz",
                    *(100 * each for each in shares),
                    *[""] * (2 - most),
                ]
            )
    header = ["microphones", "data", "noise alone", "one source", "two sources"]
    show(
        f"Count right (%), rings of radius 40 mm, 60 snapshots, 10 dB, {count} scenes each",
        header,
        rows,
    )


def run(small: bool) -> None:
    """Print both tables."""
    _aliasing(1 if small else 500)
    _few(1 if small else 50)
