"""The exported graph in a C++ session, as TF Serving runs it, without the HTTP."""

import tempfile
from pathlib import Path

import numpy as np

from benchmarks.common import show
from sfd_keras.networks import store
from sfd_keras.serving.export import export
from sfd_keras.simulation.scenes import draw_scenes
from tests import cpp_session


def measure(folder: Path, count: int, singles: int, repeats: int) -> list[list]:
    """For each signature: median and mean ms for one scene, and scenes a second in batches."""
    setting = store.at_frequency(500, [2])[0].card.setting
    heard = draw_scenes(setting, 2, count, 20).pressure
    pairs = np.stack([heard.real, heard.imag], axis=-1)
    batches = [*pairs[:singles, None], *np.split(pairs, range(256, count, 256))]
    rows = []
    for name in ("serving_default", "network"):
        answers = cpp_session.run(folder, [(name, {"pressure": b}) for b in batches], repeats)
        seconds = np.array([seconds for _, seconds in answers])
        alone = 1e3 * seconds[:singles]
        rows.append([name, np.median(alone), alone.mean(), count / seconds[singles:].sum()])
    return rows


def run(small: bool) -> None:
    """Print the table."""
    with tempfile.TemporaryDirectory() as scratch:
        folder = export(store.at_frequency(500, [2])[0], Path(scratch))
        rows = measure(folder, *((2, 1, 1) if small else (1024, 100, 3)))
    header = ["signature", "batch 1: median (ms)", "mean (ms)", "batch 256: scenes/s"]
    show("Two sources, 500 Hz, 20 dB", header, rows)
