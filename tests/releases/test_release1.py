"""What release 1 stored still opens, and a program written against it still gets its answers."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import t

import pinning
from pinning import alike, answers, rows, unpack
from support import miss, strict_json

FIXTURES = Path(__file__).with_name("release1")
SETTING = ["--freq", 150, "--mics", "mics.csv", "--region", "-.4:.4,-.4:.4,-.4:.4"]


@pytest.fixture(autouse=True)
def unpacked(in_scratch_folder):
    unpack(FIXTURES)


def with_students_factor(now, then, where):
    """One source leaves six microphones 7 degrees of freedom, which release 1 did not allow for."""
    factor = (t.ppf(0.99865, 7) / 3) ** (("std" in where) + 2 * ("covariance" in where))
    alike(now, min(then, factor * then, key=lambda value: abs(value - now)), where)


def assert_holds(now, then):
    pinning.assert_holds(now, then, numbers=with_students_factor)


def test_a_program_gets_the_same_answers():
    assert_holds(*answers(FIXTURES))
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
    *now, last = rows("out/results.csv")
    assert_holds(now, then[:3])
    # Two sources leave six channels many equal fits, so that the search's path picks among them.
    assert (last["method"], last["sources"], last["best_fit"]) == (
        "gridless",
        2,
        then[3]["best_fit"],
    )
    assert last["median_rmse_m"] <= 1.002 * then[3]["median_rmse_m"]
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
