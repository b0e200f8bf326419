"""``gridless`` with ten times the scenes, the microphones, or the search points."""

import tracemalloc

import numpy as np

import sfd_keras as sfd
from benchmarks.common import show, timed
from sfd_keras.acoustics.setup import TrainingSetup
from sfd_keras.acoustics.spherical_design import fibonacci_spiral
from sfd_keras.simulation.scenes import draw_scenes
from sfd_keras.solvers.cells import search_points

REGION = sfd.Ball((0, 0, 0), 0.8)


def _measure(name: str, scenes: int, microphones: np.ndarray, hertz: float) -> list:
    setup = TrainingSetup.create(hertz, microphones, REGION)
    observed = draw_scenes(setup, 2, scenes, 20).pressure

    def work() -> None:
        sfd.decompose(observed, microphones, hertz, 2, REGION, method="gridless")

    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    points = len(search_points(setup.site, setup.wavenumber))
    return [name, scenes, len(microphones), points, timed(work)[1], peak / 1e6]


def run(small: bool) -> None:
    """Print the table."""
    scenes, array = 1 if small else 1000, sfd.paper_array()
    rows = [
        _measure("reference", scenes, array, 500),
        _measure("scenes", 10 * scenes, array, 501),
        _measure("microphones", scenes, fibonacci_spiral(640), 500),
        _measure("search points", scenes, array, 1200),
    ]
    header = ["more", "scenes", "microphones", "search points", "seconds", "peak allocated (MB)"]
    show("gridless, two sources, 20 dB", header, rows)
