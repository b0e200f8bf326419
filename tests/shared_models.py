"""Models that are trained or exported once for the whole run, by whichever worker asks first."""

import contextlib
import os
import shutil

from filelock import FileLock


def once(tmp_path_factory, name, fill):
    """Return the run's folder of that name, which ``fill`` fills from inside on the first call.

    Tests only read it. One that changes it works on a copy.
    """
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
