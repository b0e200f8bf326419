"""The band's networks beside the search, in Python: accuracy between the table's frequencies, and
speed.
"""

import numpy as np

import sfd_keras as sfd
from benchmarks.common import show, timed
from sfd_keras.acoustics.setup import TrainingSetup
from sfd_keras.evaluation.entries import Case
from sfd_keras.pipeline.methods import METHODS
from sfd_keras.simulation.scenes import draw_scenes
from sfd_keras.store import catalogue


def run(small: bool) -> None:
    """Print the tables."""
    scenes, hertz = (3, [612]) if small else (1000, [137, 250, 463, 612, 777, 888])
    rows = sfd.evaluate(
        freq=hertz,
        sources=2 if small else (1, 2),
        snr=20,
        methods="network,gridless",
        scenes=scenes,
    )
    pairs = zip(rows[::2], rows[1::2], strict=True)
    rows = [
        [ours["sources"], ours["frequency_hz"], ours["sdr_db"], theirs["sdr_db"]]
        for ours, theirs in pairs
    ]
    show("SDR at 20 dB", ["sources", "Hz", "network", "gridless"], rows)
    rows = []
    for frequency in hertz if small else (200, 500, 900):
        setup, (model,) = TrainingSetup.create(frequency), catalogue.at_frequency(frequency, [2])
        problem = Case(setup, 2, {}).problem(draw_scenes(setup, 2, scenes, 20).pressure)
        times = [
            timed(lambda n=name, p=problem, m=model: METHODS[n].locate(p, 2, m), 3)[1]
            for name in ("network", "hybrid", "gridless")
        ]
        rows.append([frequency, *(scenes / np.array(times))])
    show("Two sources: scenes a second", ["Hz", "network", "hybrid", "gridless"], rows)
