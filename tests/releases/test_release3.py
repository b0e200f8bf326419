"""What release 3 stored still opens, and a program written against it still gets its answers."""

import json
import sys
from pathlib import Path

import numpy as np
import pytest

import cpp_session
import sfd_keras as sfd
from pinning import (
    answers,
    assert_holds,
    assert_same_surface,
    assert_same_talkers,
    assert_same_turns,
    unpack,
)
from support import pressure

FIXTURES = Path(__file__).with_name("release3")
BAND = ["--band", "100:150", "--sources", "1", "--effort", "0.004"]
SETTING = ["--mics", "mics.csv", "--region", "-.4:.4,-.4:.4,-.4:.4"]


@pytest.fixture(autouse=True)
def unpacked(in_scratch_folder):
    unpack(FIXTURES)


def turns_in(path):
    """Each line of an RTTM file without its times, and their starts and ends."""
    fields = [line.split() for line in Path(path).read_text().splitlines()]
    times = [(float(each[3]), float(each[3]) + float(each[4])) for each in fields]
    return [each[:3] + each[5:] for each in fields], times


def test_a_program_gets_the_same_answers():
    now, then = answers(FIXTURES)
    assert_same_surface(now["surface"], then["surface"])
    assert_holds(now["exact"], then["exact"])
    responses = "decompose responses.wav --mics sphere.csv --json"
    # The free field now needs no note, since it is no longer the rival of a rigid sphere.
    assert then["heard"][responses]["notes"].pop().startswith("took sources around the array (free")
    assert now["heard"][responses]["propagation"] == "free-field"
    assert_holds(now["heard"][responses], then["heard"].pop(responses))
    for key, old in then["heard"].items():
        assert_same_talkers(now["heard"][key], old)
    (new_lines, new_times), (old_lines, old_times) = turns_in("new.rttm"), turns_in("talk.rttm")
    assert new_lines == old_lines
    assert_same_turns(new_times, old_times)


@pytest.mark.skipif(sys.platform != "linux", reason="loads TensorFlow's Linux libraries")
def test_a_stored_band_export_answers_as_its_model_does_and_gets_a_next_version():
    from sfd_keras.serving.offer import Offer

    microphones, region = np.loadtxt("mics.csv", delimiter=","), ((-0.4, 0.4),) * 3
    observed = pressure([[0.2, -0.1, 0.3]], [1], microphones, 120)
    request = {"pressure": np.stack([observed.real, observed.imag], -1)[None], "frequency": [120.0]}
    (found, _), (facts, _) = cpp_session.run(
        "export/sfd_100-150hz_1src/1",
        [("serving_default", request), ("describe", {"query": [0.0]})],
    )
    setting = {"sources": 1, "region": region, "models": "models"}
    local = sfd.decompose(observed, microphones, 120, method="hybrid", **setting)
    np.testing.assert_allclose(found["positions"][0], local.positions, atol=1e-3)
    offer = Offer.from_facts({name: value[0].tolist() for name, value in facts.items()})
    assert (offer.band, offer.is_gridless) == ((100, 150), False)
    (folder,) = sfd.export("export", band=(100, 150), sources=1, models="models")
    assert folder == Path("export/sfd_100-150hz_1src/2")


def test_the_same_command_resumes_a_checkpoint(cli):
    done = cli("train", *BAND, *SETTING, "--models=unfinished")
    assert "Resuming sfd_100-150hz_1src after" in done.err
    resumed, whole = (
        json.loads(Path(folder, "sfd_100-150hz_1src/card.json").read_text())
        for folder in ("unfinished", "models")
    )
    assert whole["format_version"] == 2
    assert resumed["validation"]["rmse_m"] == pytest.approx(whole["validation"]["rmse_m"], rel=0.02)
