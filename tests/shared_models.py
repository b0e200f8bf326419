"""One tiny model of each family, trained and exported once for the whole run.

Whichever worker asks first does the work. The tests only read these folders, so a test that adds to
one works on a copy. The networks for recordings are trained by the test of their own training.
"""

import contextlib
import io
import os
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from filelock import FileLock

from sfd_keras.cli.main import main
from support import SPHERE

#: The user's own array and region, for which the tiny models are trained.
MICS = SPHERE[2::6]
BOX = [(-0.4, 0.4)] * 3
SITE = ["--mics", "mics.npy", "--region", "-.4:.4,-.4:.4,-.4:.4"]
#: What ``sfd train`` is given for each family, and then ``sfd export``.
TRAININGS = {
    "beams": ["--freq=150", "--layers=beams", "--effort=0.012"],
    "steered": ["--band=120:200", "--sources=auto"],
    "paper": ["--freq=150", "--sources=1", "--preset=paper", "--effort=1e-4"],
}
EXPORTS = {
    "beams": ["--freq=150", "--sources=1"],
    "steered": ["--freq=150", "--sources=auto"],
    "paper": ["--freq=150", "--sources=1"],
}


def shrink(patch):
    """Give the steered networks two looks and few weights, and take the cards from few scenes."""
    from sfd_keras.networks import validation
    from sfd_keras.networks.steered import model

    patch.setattr(model, "SEPARATOR", model.Widths((8, 8), 32, 4, 2))
    patch.setattr(model, "LOCALIZER", model.Widths((8,), 32, 4, 2))
    patch.setattr(validation, "SCENES", 20)


def once(tmp_path_factory, name, fill):
    """Return the run's folder of that name. On the first call, ``fill`` is run inside it."""
    run_folder = tmp_path_factory.getbasetemp()
    if "PYTEST_XDIST_WORKER" in os.environ:
        run_folder = run_folder.parent
    folder = run_folder / name
    finished = run_folder / f"{name}.finished"
    with FileLock(run_folder / f"{name}.lock"):
        if not finished.exists():
            shutil.rmtree(folder, ignore_errors=True)
            folder.mkdir()
            with contextlib.chdir(folder):
                fill()
            finished.touch()
    return folder


def train(family):
    """Train a family's model into ``saved_models``, and keep what was printed beside it."""
    from sfd_keras.networks.families import FAMILIES

    np.save("mics.npy", MICS)
    recipe = FAMILIES["steered"].recipe
    brief = [replace(each, samples=4000, batch=32, learning_rate=0.01) for each in recipe["auto"]]
    with (
        pytest.MonkeyPatch.context() as patch,
        contextlib.redirect_stdout(io.StringIO()) as out,
        contextlib.redirect_stderr(io.StringIO()) as err,
    ):
        shrink(patch)
        patch.setitem(recipe, "auto", brief)
        main(["train", *SITE, *TRAININGS[family]])
    Path("out.txt").write_text(out.getvalue())
    Path("err.txt").write_text(err.getvalue())


def trained(tmp_path_factory, family):
    """Return the folder in which ``sfd train`` has made a family's tiny model."""
    return once(tmp_path_factory, f"trained {family}", lambda: train(family))


def exported(tmp_path_factory, family):
    """Return the folder into which ``sfd export`` has written that model."""
    models = trained(tmp_path_factory, family) / "saved_models"
    command = ["export", "served", "--models", str(models), *EXPORTS[family]]
    return once(tmp_path_factory, f"exported {family}", lambda: main(command)) / "served"
