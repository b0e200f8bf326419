import csv
import re
import subprocess
from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread

from support import SFD, SPHERE, assert_refused, gaussian, miss, strict_json


def test_a_simulated_scene_comes_back_in_every_output(cli):
    cli("simulate", "=scene.npz", "--snr", 40)
    truth = np.load("=scene.npz")
    printed = strict_json(
        cli("decompose", "=scene.npz", "--json", "--out", "a.json", "--plot", "a.png").out
    )
    positions = [source["position_m"] for source in printed["sources"]]
    assert miss(positions, truth["true_positions"]) < 2e-3
    assert complex(*printed["sources"][0]["amplitude"]) == pytest.approx(
        truth["true_amplitudes"][0], 0.01
    )
    assert strict_json(Path("a.json").read_text()) == printed
    assert imread("a.png").std() > 0.05
    table = cli("decompose", "=scene.npz", "--out", "a.npz").out
    shown = [float(value) for value in re.findall(r"(\S+) ± \d", table)]
    assert shown == pytest.approx(np.ravel(positions), abs=1e-4)
    np.testing.assert_array_equal(np.load("a.npz")["positions"], positions)
    cli("decompose", "=scene.npz", "--out", "a.csv")
    row = next(csv.DictReader(Path("a.csv").read_text().splitlines()))
    assert (float(row["x_m"]), row["recording"]) == (positions[0][0], "'=scene.npz")


@pytest.mark.parametrize(("signal", "options"), [("tone", []), ("noise", ["--band", "500:1100"])])
def test_a_simulated_recording_comes_back(cli, signal, options):
    cli(
        "simulate",
        "t.wav",
        "--freq",
        733.3,
        "--sample-rate",
        16384,
        "--duration",
        8,
        "--signal",
        signal,
    )
    truth = strict_json(Path("t_truth.json").read_text())["sources"]
    found = strict_json(cli("decompose", "t.wav", "--mics", "t_mics.csv", *options, "--json").out)
    assert not found["calibrated"]
    for ours, true in zip(found["sources"], truth, strict=True):
        assert ours["position_m"] == pytest.approx(true["position_m"], abs=1e-3)
        assert ours["level_db"] == pytest.approx(true["level_db"], abs=0.2)


def test_no_source_is_an_answer_in_every_output(cli):
    np.savez("noise.npz", pressure=gaussian((64,)), microphones=SPHERE, frequency=500)
    assert (
        "No source found" in cli("decompose", "noise.npz", "--plot", "a.svg", "--out", "a.csv").out
    )
    assert "no source found" in Path("a.csv").read_text()
    assert (
        strict_json(cli("decompose", "noise.npz", "--json", "--out", "a.npz").out)["sources"] == []
    )


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("decompose missing.npz", "does not exist"),
        ("decompose .", "not a file"),
        ("decompose s.npz s.npz", "only audio"),
        ("decompose s.npz --sources many", "auto"),
        ("decompose s.npz --region 1:2", "-2:1,-1:0,4:5"),
        ("decompose s.npz --region 1:0,0:1,0:1", "backwards"),
        ("decompose s.npz --freq nan", "--freq"),
        ("decompose s.npz --band 9:1", "--band"),
        ("decompose s.npz --exclude 1-999999999", "limit"),
        ("decompose s.npz --out s.npz --force", "inputs"),
        ("decompose s.npz --out a.xlsx", ".csv"),
        ("decompose s.npz --plot no/a.png", "no folder"),
        ("decompose s.npz --sources 2 --models nowhere", "no model folder"),
        ("decompose s.npz --server ftp://127.0.0.1", "address"),
        ("simulate s.npz", "--force"),
        ("simulate a.npz --snr nan", "SNR"),
        ("simulate a.wav --freq 30000", "--sample-rate"),
        ("evaluate --freq 0", "frequency"),
        ("evaluate --freq 1:9:0", "100:900:100"),
        ("evaluate --sources 40", "at most 25"),
        ("evaluate --method music", "gridless"),
        ("train --freq -500", "frequency"),
        ("train --sources 9", "1 to 8"),
        ("train --models s.npz", "cannot create"),
        ("export out --freq 1234", "sfd train"),
        ("transmogrify", "--help"),
    ],
)
def test_bad_input_is_one_line_and_loses_nothing(cli, line, words):
    cli("simulate", "s.npz")
    before = Path("s.npz").read_bytes()
    assert_refused(cli(*line.split()), words)
    assert Path("s.npz").read_bytes() == before


def test_tensorflow_makes_no_noise(cli):
    cli("simulate", "s.npz")
    done = subprocess.run(
        [*SFD, "decompose", "s.npz", "--sources=2", "--json"], capture_output=True
    )
    assert (strict_json(done.stdout)["method"], done.stderr) == ("hybrid", b"")
