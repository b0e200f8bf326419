"""How often the best fit is reached among many sources, and whether the networks' start helps."""

from functools import partial

import numpy as np

from benchmarks.common import show, timed
from sfd_keras.acoustics.setup import TrainingSetup
from sfd_keras.evaluation.conditions import Conditions
from sfd_keras.evaluation.planning import Entrants, plan_study
from sfd_keras.evaluation.scores import BEST_FIT_MARGIN
from sfd_keras.simulation.scenes import draw_scenes
from sfd_keras.solvers.refine import refine

#: Frequency in Hz, sources, SNR in dB, methods.
CASES = (
    (100, 3, 40, ["gridless", "hybrid"]),
    (100, 4, 40, ["gridless"]),
    (500, 6, 20, ["gridless"]),
)


def run(small: bool) -> None:
    """Print the table."""
    count, rows = 3 if small else 1000, []
    for hertz, sources, snr_db, names in CASES:
        setup = TrainingSetup.create(hertz)
        conditions = Conditions(count, 0, [snr_db])
        (case,) = plan_study([setup], [sources], conditions, Entrants(names)).cases
        scenes = draw_scenes(case.setup, sources, count, snr_db)
        best = refine(case.problem(scenes.pressure), scenes.positions).cost
        for name in names:
            case.solve(case.entries[name], scenes.pressure[:2])
            (located, _, cost, _), seconds = timed(
                partial(case.solve, case.entries[name], scenes.pressure)
            )
            reached = 100 * np.mean(cost <= best * (1 + BEST_FIT_MARGIN))
            changed = 100 * np.mean(located.searched_again)
            rows.append([name, hertz, sources, snr_db, reached, changed, seconds / count * 1e3])
    header = ["method", "Hz", "sources", "SNR (dB)", "best fit (%)", "searched again (%)"]
    show(f"Crowded scenes, {count} each", [*header, "ms a scene"], rows)
