"""The exported graph in a C++ session, as TF Serving runs it, without the HTTP."""

import tempfile
from pathlib import Path

import numpy as np

import sfd_keras as sfd
from benchmarks.common import show
from sfd_keras.acoustics.regions import PAPER_REGION, Box, Region
from sfd_keras.acoustics.setup import TrainingSetup
from sfd_keras.acoustics.units import to_pairs
from sfd_keras.io.tables.geometry import read_geometry
from sfd_keras.serving.export import export_model
from sfd_keras.simulation.scenes import draw_scenes
from sfd_keras.store import catalogue
from tests import cpp_session

SPIRAL = Path(__file__).parents[1] / "examples/spiral_24.csv"


def measure(folder: Path, count: int, singles: int, repeats: int) -> list[list]:
    """For each signature: median and mean ms for one scene, and scenes a second in batches."""
    setup = catalogue.at_frequency(500, [2])[0].card.setup
    observed = draw_scenes(setup, 2, count, 20).pressure
    pairs = np.stack([observed.real, observed.imag], axis=-1)
    batches = [*pairs[:singles, None], *np.split(pairs, range(256, count, 256))]
    rows = []
    for name in ("serving_default", "network"):
        answers = cpp_session.run(folder, [(name, {"pressure": b}) for b in batches], repeats)
        seconds = np.array([seconds for _, seconds in answers])
        alone = 1e3 * seconds[:singles]
        rows.append([name, np.median(alone), alone.mean(), count / seconds[singles:].sum()])
    return rows


def gridless(
    folder: Path, microphones: np.ndarray, region: Region, band: tuple[float, float], count: int
) -> list:
    """How often it fits as well as the library, and its rates, with a frequency for each scene."""
    (version,) = sfd.export(
        folder, method="gridless", microphones=microphones, region=region, band=band
    )
    hertz = np.random.default_rng(0).uniform(*band, count).round()
    settings = [TrainingSetup.create(f, microphones, region) for f in hertz]
    observed = np.concatenate(
        [draw_scenes(each, 2, 1, 20, seed).pressure for seed, each in enumerate(settings)]
    )
    parts = [[row] for row in range(min(count, 50))] + np.array_split(
        np.arange(count), 1 + count // 256
    )
    calls = [
        ("serving_default", {"pressure": to_pairs(observed[rows]), "frequency": hertz[rows]})
        for rows in parts
    ]
    outputs, seconds = zip(*cpp_session.run(version, calls), strict=True)
    singles = min(count, 50)
    left = 1 - np.concatenate([each["explained"] for each in outputs[singles:]])
    own = [
        1
        - sfd.decompose(
            p[None], microphones, f, 2, region, None, "gridless", background="white"
        ).explained[0]
        for p, f in zip(observed, hertz, strict=True)
    ]
    return [
        100 * np.mean(left <= 1.001 * np.array(own)),
        1e3 * np.median(seconds[:singles]),
        count / sum(seconds[singles:]),
    ]


def run(small: bool) -> None:
    """Print the table."""
    if not small:  # an export is slow, and the tests run this kind's
        with tempfile.TemporaryDirectory() as scratch:
            folder = export_model(catalogue.at_frequency(500, [2])[0], Path(scratch))
            rows = measure(folder, 1024, 100, 3)
        header = ["signature", "batch 1: median (ms)", "mean (ms)", "batch 256: scenes/s"]
        show("Two sources, 500 Hz, 20 dB", header, rows)
    arrays = {
        "sphere of 64, 100-900 Hz": (sfd.paper_array(), PAPER_REGION, (100, 900)),
        "spiral of 24, 1-3 kHz": (read_geometry(SPIRAL), Box((-1, -1, 0.5), (1, 1, 2)), (1e3, 3e3)),
    }
    with tempfile.TemporaryDirectory() as scratch:
        rows = [
            [name, *gridless(Path(scratch), *case, 2 if small else 500)]
            for name, case in list(arrays.items())[small:]
        ]
    header = ["array", "library's fit (%)", "batch 1: median (ms)", "batch 250: scenes/s"]
    show("The gridless export: two sources, 20 dB", header, rows)
