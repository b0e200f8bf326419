"""Networks trained on a room's table of transfer functions, beside the fit with and without it.

The room is a shoebox with a T60 of 0.4 s about the paper's array, at 300 Hz. The test scenes are
at places of their own, at 30 dB SNR; once as tabled, and once after the air has warmed by 1 °C.
"""

import tempfile
from pathlib import Path

import numpy as np

import sfd_keras as sfd
from benchmarks.calibration import ORDER, noisy
from benchmarks.common import show, timed
from sfd_keras.acoustics import metrics
from sfd_keras.acoustics.setup import TrainingSetup
from sfd_keras.simulation.rooms import Room
from sfd_keras.simulation.scenes import draw_scenes

SETUP = TrainingSetup.create(300)
#: The speed of sound after 1 °C, over that before.
WARMER = np.sqrt(294.15 / 293.15)


def heard(room: Room, places: np.ndarray, speed: float = 1.0) -> np.ndarray:
    """(N, M) from (N, 3) places, with sound so many times as fast."""
    k = SETUP.wavenumber / speed
    return np.array([room.pressure(SETUP.site, at, SETUP.microphones, k) for at in places])


def write_table(path: Path, room: Room, count: int, is_noisy: bool) -> None:
    """A noisy one has rows at 30 dB, of unknown gain, whose places are surveyed to 5 mm."""
    rng = np.random.default_rng([1, 7, count])
    places = SETUP.site.sample(rng, (count,))
    values = heard(room, places)
    if is_noisy:
        values = noisy(values, rng) * np.exp(rng.normal(size=(count, 1, 2)) @ [0.5, 3j])
        places = places + 0.005 * rng.normal(size=places.shape) / np.sqrt(3)
    np.savez(path, transfer=values, positions=places, microphones=SETUP.microphones, frequency=300)


def run(small: bool) -> None:
    """Print the table. It trains for about 15 minutes."""
    rng, rows, trials = np.random.default_rng([1, 6]), [], []
    room = Room.draw(SETUP.microphones, 0.4, rng, 2 if small else ORDER)
    for sources in (1,) if small else (1, 2):
        scenes = draw_scenes(SETUP, sources, 2 if small else 150, 30)
        each = list(zip(scenes.positions, scenes.amplitudes, strict=True))
        both = [np.array([a @ heard(room, at, speed) for at, a in each]) for speed in (1.0, WARMER)]
        trials.append((scenes.positions, [noisy(clean, rng) for clean in both]))

    def errors(**options: object) -> list[float]:
        medians = []
        for true, pressures in trials:
            for pressure in pressures:
                setting = SETUP.microphones, 300, true.shape[1], SETUP.region
                found = sfd.decompose(pressure, *setting, **options).positions
                medians.append(1e3 * float(np.median(metrics.rmse(found, true))))
        return medians + [np.nan] * (4 - len(medians))

    rows.append(["none", "gridless", *errors(method="gridless"), ""])
    with tempfile.TemporaryDirectory() as scratch:
        for count, is_noisy in ((40, True),) if small else ((3000, False), (200, True)):
            write_table(path := Path(scratch, f"{count}.npz"), room, count, is_noisy)
            given = {"transfer": path, "models": Path(scratch, f"models_{count}")}
            recipe = {
                "sources": len(trials),
                "effort": 1e-4 if small else 1.0,
                "region": SETUP.region,
            }
            _, seconds = timed(lambda a=given, b=recipe: sfd.train(freq=300, **a, **b))
            name = f"{count} {'noisy ' * is_noisy}rows"
            rows.append([name, "network", *errors(method="network", **given), seconds / 60])
            for method in ("hybrid", "gridless"):
                rows.append([name, method, *errors(method=method, **given), ""])
    header = [
        "table",
        "method",
        "one source",
        "1 °C warmer",
        "two",
        "1 °C warmer",
        "training (min)",
    ]
    show("Median RMSE in mm", header, rows)
