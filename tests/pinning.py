"""Comparing what a release wrote with what is written now."""

import csv
import json
import subprocess
import sys
import tarfile
from pathlib import Path

import numpy as np
import pytest

#: Talkers' answers rest on a choice of bins, so they are held to a third of their error bars.
#: Error bars themselves are held to their coverage, in tests/pipeline.
WITHIN = {
    "azimuth_deg": 0.4,
    "elevation_deg": 3.0,
    "position_m": 0.08,
    "positions": 0.08,
    "level_db": 0.7,
    "levels_db": 0.7,
    "explained": 0.06,
    "direct_to_reverberant_db": 1.0,
    "misfit": 0.06,
    "frequencies_hz": 1e-6,
    "window_s": 1e-6,
}


def unpack(fixtures):
    with tarfile.open(fixtures / "stored.tar.xz") as archive:
        archive.extractall(filter="data")


def answers(fixtures):
    """What the release's program prints now, and what it printed then."""
    done = subprocess.run([sys.executable, fixtures / "program.py"], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout.splitlines()[-1]), json.loads(
        (fixtures / "answers.json").read_text()
    )


def alike(now, then, where):
    assert now == pytest.approx(then, rel=2e-3, abs=1e-6, nan_ok=True), where


def assert_holds(now, then, where="", numbers=alike):
    """Everything in ``then`` is in ``now``, which may have gained keys.

    What holds for every recording of an array has moved from the warnings to the notes.
    """
    if isinstance(then, dict):
        for key in then:
            assert_holds(now[key], then[key], f"{where}/{key}", numbers)
    elif where.endswith("/notes"):
        assert set(then) <= set(now), where
    elif where.endswith("/warnings"):
        now, then = (each.split(" | ") if isinstance(each, str) else each for each in (now, then))
        general = ("the range of", "the array is planar", "a small array follows")
        assert [line.split(":")[0] for line in now if line and not line.startswith(general)] == [
            line.split(":")[0] for line in then if line and not line.startswith(general)
        ], where
    elif isinstance(then, list):
        assert len(now) == len(then), where
        for new, old in zip(now, then, strict=True):
            assert_holds(new, old, where, numbers)
    elif isinstance(then, float):
        numbers(now, then, where)
    else:
        assert now == then, where


def rows(path):
    def value(cell):
        try:
            return float(cell)
        except ValueError:
            return cell

    lines = csv.DictReader(Path(path).read_text().splitlines())
    return [{key: value(cell) for key, cell in row.items()} for row in lines]


def assert_same_surface(now, then):
    """Every function keeps its arguments, and every command its flags."""
    for name, arguments in then["arguments"].items():
        today = now["arguments"][name]
        positional = [each for each in arguments if not each[1]]
        assert today[: len(positional)] == positional, name
        assert {each[0] for each in arguments} <= {each[0] for each in today}, name
    for name, flags in then["flags"].items():
        assert set(flags) <= set(now["flags"][name]), name


def of_talkers(now, then, where):
    key = where.rsplit("/", 1)[1]
    if "std" in key:
        assert 0.5 < now / then < 2, where
    elif key not in ("position_covariance_m2", "spectrum_db"):
        assert now == pytest.approx(then, abs=WITHIN.get(key, 1e-6), nan_ok=True), where


def assert_same_turns(now, then):
    """The same start and end, and no time lost between. Shorter pauses are now part of a turn."""
    now, then = np.array(now), np.array(then)
    np.testing.assert_allclose(now.ravel()[[0, -1]], then.ravel()[[0, -1]], atol=0.1)
    assert all(((now[:, 0] - 0.1 <= a) & (b <= now[:, 1] + 0.1)).any() for a, b in then)


def assert_same_tracks(now, then):
    """Each talker has a track with the same keys, at the same place and level."""
    assert len(now) == len(then)
    by_place = (sorted(each, key=lambda t: np.median(t["azimuth_deg"])) for each in (now, then))
    for new, old in zip(*by_place, strict=True):
        assert list(new)[: len(old)] == list(old)
        assert len(new["times_s"]) >= len(old["times_s"]) - 1
        for key, within in (("azimuth_deg", 1.5), ("elevation_deg", 6), ("level_db", 3)):
            assert np.median(new[key]) == pytest.approx(np.median(old[key]), abs=within), key


def assert_same_talkers(now, then):
    """For a document of ``decompose`` or ``track``, or anything else."""
    if isinstance(then, dict) and "tracks" in then:
        assert_same_tracks(now["tracks"], then.pop("tracks"))
    if isinstance(then, dict) and "sources" in then:
        for new, old in zip(now["sources"], then["sources"], strict=True):
            assert_same_turns(new["active_s"], old.pop("active_s"))
            loud = np.array(old["spectrum_db"]) > max(old["spectrum_db"]) - 15
            assert np.median(np.abs(np.subtract(new["spectrum_db"], old["spectrum_db"]))[loud]) < 1
    assert_holds(now, then, numbers=of_talkers)
