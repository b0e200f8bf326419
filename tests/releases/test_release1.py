"""What release 1 stored still opens, and a program written against it still gets its answers."""

import csv
import json
import re
import subprocess
import sys
import tarfile
from pathlib import Path

import numpy as np
import pytest

from support import miss, strict_json

FIXTURES = Path(__file__).with_name("release1")
SETTING = ["--freq", 150, "--mics", "mics.csv", "--region", "-.4:.4,-.4:.4,-.4:.4"]


@pytest.fixture(autouse=True)
def unpacked(in_scratch_folder):
    with tarfile.open(FIXTURES / "stored.tar.xz") as archive:
        archive.extractall(filter="data")


def assert_holds(now, then, where=""):
    """Everything in ``then`` is in ``now``, which may have gained keys."""
    if isinstance(then, dict):
        for key in then:
            assert_holds(now[key], then[key], f"{where}/{key}")
    elif where.endswith("/notes"):
        assert set(then) <= set(now)
    elif where.endswith("/warnings"):
        assert [line.split(":")[0] for line in now] == [line.split(":")[0] for line in then]
    elif isinstance(then, list):
        assert len(now) == len(then), where
        for new, old in zip(now, then, strict=True):
            assert_holds(new, old, where)
    elif isinstance(then, float) and re.search("std|covariance", where):
        # On six microphones, release 1's error bars were too narrow.
        assert then == now or 0.998 < now / then < 3, where
    elif isinstance(then, float):
        assert now == pytest.approx(then, rel=2e-3, abs=1e-6), where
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


def test_a_program_gets_the_same_answers():
    done = subprocess.run([sys.executable, FIXTURES / "program.py"], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert_holds(json.loads(done.stdout), json.loads((FIXTURES / "answers.json").read_text()))
    assert sorted(path.name for path in Path("export/sfd_150hz_1src").iterdir()) == ["1", "2"]


def test_a_stored_model_and_scene_give_the_stored_results(cli):
    for suffix in ("json", "csv", "npz"):
        cli("decompose", "scene.npz", "--sources=1", "--models=models", "--out", f"new.{suffix}")
    now, then = (strict_json(Path(f"{stem}.json").read_text()) for stem in ("new", "result"))
    assert_holds(now, then)
    assert miss([now["sources"][0]["position_m"]], np.load("scene.npz")["true_positions"]) < 0.01
    assert_holds(rows("new.csv"), rows("result.csv"))
    assert list(rows("new.csv")[0])[:16] == list(rows("result.csv")[0])
    now, then = (
        {k: np.real(v).tolist() for k, v in np.load(f"{stem}.npz").items()}
        for stem in ("new", "result")
    )
    assert_holds(now, then)


def test_a_stored_study_is_repeated(cli):
    options = ["--scenes=5", "--snr=20", "--method=network,gridless", "--models=models"]
    assert cli("evaluate", *SETTING, *options, "--plot=out").code == 0
    then = rows("study.csv")
    assert_holds(rows("out/results.csv")[:3], then[:3])  # two sources leave six channels no slack
    assert list(rows("out/results.csv")[0])[:11] == list(then[0])


def test_the_same_command_resumes_a_checkpoint_and_skips_a_finished_model(cli):
    done = cli("train", *SETTING, "--effort=0.002", "--sources=1", "--models=unfinished")
    assert "Resuming sfd_150hz_1src after 192 samples" in done.err
    resumed, whole = (
        json.loads(Path(folder, "sfd_150hz_1src/card.json").read_text())["validation"]
        for folder in ("unfinished", "models")
    )
    assert resumed["rmse_m"] == pytest.approx(whole["rmse_m"], rel=0.1)
    done = cli("train", *SETTING, "--effort=0.002", "--models=models")
    assert done.out.count("Already trained") == 2
