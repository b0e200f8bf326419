"""Comparing what a release wrote with what is written now."""

import csv
import json
import subprocess
import sys
import tarfile
from pathlib import Path

import pytest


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
