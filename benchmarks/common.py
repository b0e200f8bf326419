"""Timing, printing, and judging a search."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

import sfd_keras as sfd
from sfd_keras.acoustics import metrics
from sfd_keras.acoustics.setup import TrainingSetup
from sfd_keras.common.text import aligned_table
from sfd_keras.models.gaussian import Problem
from sfd_keras.simulation.scenes import Scenes
from sfd_keras.solvers.refine import refine


def timed(work: Callable[[], Any], repeats: int = 1) -> tuple[Any, float]:
    """The last result, and the median seconds."""
    seconds = []
    for _ in range(repeats):
        began = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - began)
    return result, float(np.median(seconds))


def show(title: str, header: list[str], rows: list[list[Any]]) -> None:
    """Print a table, with three significant digits."""

    def cell(value: Any) -> str:
        if isinstance(value, float):
            return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
        return str(value)

    print(f"\n{title}\n{aligned_table(header, [list(map(cell, row)) for row in rows])}", flush=True)


def best_fits(
    setup: TrainingSetup, scenes: Scenes
) -> tuple[sfd.Decomposition, np.ndarray, np.ndarray]:
    """``gridless``'s result, (B,) whether no refinement from the truth beats it, and its errors."""
    result = sfd.decompose(
        scenes.pressure,
        setup.microphones,
        setup.frequency,
        scenes.positions.shape[1],
        setup.region,
        method="gridless",
        propagation=setup.propagation,
        background="white",
    )
    problem = Problem.create(setup.site, setup.wavenumbers, scenes.pressure[:, None, None])
    best = 1 - result.explained <= refine(problem, scenes.positions).cost * 1.001
    order = metrics.best_pairing(scenes.positions, result.positions)[..., None]
    return result, best, result.positions - np.take_along_axis(scenes.positions, order, axis=1)
