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
from sfd_keras.simulation.scenes import draw_scenes
from tests import cpp_session

SPIRAL = Path(__file__).parents[1] / "examples/spiral_24.csv"


def rates(
    folder: Path, signature: str, given: dict[str, np.ndarray], singles: int = 100
) -> list[float]:
    """The median ms for one scene, and scenes a second in batches of 256."""
    count = len(given["pressure"])
    parts = [*np.arange(singles)[:, None], *np.split(np.arange(count), range(256, count, 256))]
    calls = [(signature, {name: each[rows] for name, each in given.items()}) for rows in parts]
    seconds = np.array([seconds for _, seconds in cpp_session.run(folder, calls, 3)])
    return [1e3 * float(np.median(seconds[:singles])), count / seconds[singles:].sum()]


def side_by_side(scratch: Path, count: int = 1024) -> list[list]:
    """Each shipped way to serve the paper's array, on the same scenes at 500 Hz and 20 dB."""
    setup, rows = TrainingSetup.create(500), []
    (counting,) = sfd.export(scratch, sources="auto", models="shipped")
    (pair,) = sfd.export(scratch, sources=2, models="shipped")
    for sources in (2, 4):
        (search,) = sfd.export(scratch, method="gridless", sources=sources, band=(100, 900))
        given = {"pressure": to_pairs(draw_scenes(setup, sources, count, 20).pressure)}
        with_frequency = given | {"frequency": np.full(count, 500.0)}
        ways = [
            (search, "serving_default", with_frequency),
            (counting, "serving_default", given),
            *((pair, name, given) for name in ("network", "serving_default") if sources == 2),
        ]
        rows += [[sources, way[0].parent.name, way[1], *rates(*way)] for way in ways]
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
            rows = side_by_side(Path(scratch))
        header = ["sources", "export", "signature", "batch 1: median (ms)", "batch 256: scenes/s"]
        show("500 Hz, 20 dB", header, rows)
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
