import functools
import gc
import os
import signal
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
from hypothesis import HealthCheck, settings

import quick_graphs

# The tests run side by side, one to a core.
for variable in ("TF_NUM_INTRAOP_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(variable, "1")
os.environ.setdefault("XLA_FLAGS", quick_graphs.XLA_FLAGS)

# This imports NumPy, which reads its number of threads as it is imported.
import shared_models  # noqa: E402

# A shell's background job ignores Ctrl-C, and the commands that tests interrupt would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)

#: The folders with the longest tests.
LONGEST_FIRST = ("serving", "training", "tests", "networks", "releases", "output", "pipeline")

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=25,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Keep each file's tests on one worker, where they share its fixtures and sfd's caches.

    The long tests go first, so that no core waits for one at the end.
    """
    for item in items:
        if not item.get_closest_marker("xdist_group"):
            item.add_marker(pytest.mark.xdist_group(item.path.stem))
    folders = {name: rank for rank, name in enumerate(LONGEST_FIRST)}
    items.sort(key=lambda item: folders.get(item.path.parent.name, len(folders)))


def pytest_collection_finish():
    if "tensorflow" in sys.modules:
        quick_graphs.build_graphs_quickly()


def pytest_runtest_teardown():
    """Free each test's garbage, and leave what stays out of later collections.

    TensorFlow keeps millions of objects, and going through them all again takes minutes in all.
    """
    if "tensorflow" in sys.modules:
        gc.collect()
        gc.freeze()


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="session")
def data():
    folder = os.environ.get("SFD_TEST_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("set SFD_TEST_DATA to the folder of public measurements")
    return Path(folder)


@pytest.fixture
def tiny(monkeypatch):
    """Where the size is not the point: steered networks of two looks, and cards from few scenes."""
    shared_models.shrink(monkeypatch)


@pytest.fixture(scope="session")
def tiny_trained(tmp_path_factory):
    """Gives the folder in which a family's tiny model was trained."""
    return functools.partial(shared_models.trained, tmp_path_factory)


@pytest.fixture(scope="session")
def tiny_exported(tmp_path_factory):
    """Gives the folder into which a family's tiny model was exported."""
    return functools.partial(shared_models.exported, tmp_path_factory)


@pytest.fixture
def cli(capfd):
    """Runs the command in this process."""
    from sfd_keras.cli.main import main

    def run(*arguments):
        capfd.readouterr()
        try:
            main([str(argument) for argument in arguments])
            code = 0
        except SystemExit as stop:
            code = stop.code
        out, err = capfd.readouterr()
        return SimpleNamespace(code=code, out=out, err=err)

    return run
