"""A machine before and after a repair, by ``--each``."""

from pathlib import Path

import numpy as np
import pytest
import soundfile

import sfd_keras as sfd
from benchmarks.machine import RATE, heard
from benchmarks.real_world import band_noise
from sfd_keras.cli import decompose as command
from support import spiral, strict_json

ARRAY = spiral(16, 0.4)
PLACES = np.array([[0.3, 0.2, 1.0], [-0.2, -0.1, 1.0], [0.1, -0.35, 1.0]])
BANDS = [(300, 3000), (2000, 9000), (1000, 6000)]
GIVEN = ["decompose", "--each", "before.wav", "after.wav", "--mics=mics.csv", "--sensitivity=1"]


def write_takes(changes_db):
    rng = np.random.default_rng(0)
    sounds = np.array([band_noise(rng, RATE, RATE, band) for band in BANDS]) * [[1], [0.7], [0.4]]
    for name, gains in (("before", np.ones(3)), ("after", 10 ** (np.array(changes_db) / 20))):
        signals = heard(sounds * gains[:, None], PLACES, ARRAY)
        soundfile.write(
            f"{name}.wav", signals + 1e-3 * rng.normal(size=signals.shape), RATE, "FLOAT"
        )
    np.savetxt("mics.csv", ARRAY, delimiter=",")


def test_a_part_keeps_its_number_and_its_change_is_shown(cli):
    write_takes([-10, 0, 0])
    done = cli(*GIVEN, "--out=all.json", "--plot=all.pdf")
    document = strict_json(Path("all.json").read_text())
    for take in document["takes"]:
        places = {each["part"]: each["position_m"] for each in take["sources"]}
        np.testing.assert_allclose([places[part] for part in (1, 2, 3)], PLACES, atol=0.02)
    assert document["takes"][1]["sources"][0]["part"] == 2
    assert [each["change_db"] for each in document["parts"]] == pytest.approx([-10, 0, 0], abs=0.3)
    row = next(line for line in done.out.splitlines() if line.startswith("part 1"))
    assert float(row.split()[-1]) == pytest.approx(-10, abs=0.3)
    assert Path("all.pdf").read_bytes().count(b"/Type /Page ") == 1


def test_a_part_that_is_too_faint_to_be_listed_is_still_compared(cli):
    write_takes([0, 0, -15])
    done = cli(*GIVEN, "--out=all.json")
    document = strict_json(Path("all.json").read_text())
    assert len(document["takes"][1]["sources"]) == 2
    assert document["parts"][2]["change_db"] == pytest.approx(-15, abs=1)
    assert "* Too faint to be listed" in done.out


def test_the_finished_takes_outlast_ctrl_c(cli, monkeypatch):
    write_takes([0, 0, 0])
    calls = []

    def interrupted_at_second(*arguments, **options):
        calls.append(1)
        if len(calls) == 2:
            raise KeyboardInterrupt
        return sfd.decompose(*arguments, **options)

    monkeypatch.setattr(command, "decompose", interrupted_at_second)
    assert cli(*GIVEN, "--out=all.json").code == 130
    document = strict_json(Path("all.json").read_text())
    assert [each["recording"] for each in document["takes"]] == [["before.wav"]]
    assert [each["recording"] for each in document["failed"]] == ["after.wav"]
