"""What release 2 stored still opens, and a program written against it still gets its answers."""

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
    rows,
    unpack,
)
from support import pressure, strict_json

FIXTURES = Path(__file__).with_name("release2")
SETTING = ["--mics", "mics.csv", "--region", "-.4:.4,-.4:.4,-.4:.4"]


@pytest.fixture(autouse=True)
def unpacked(in_scratch_folder):
    unpack(FIXTURES)


def assert_same_noise(now, then):
    """Steady noise was cut to a third octave, and so its level was too low."""
    (new,), (old,) = now["sources"], then["sources"]
    (true,) = json.loads(Path("noise_truth.json").read_text())["sources"]
    assert (list(now)[: len(then)], list(new)[: len(old)]) == (list(then), list(old))
    assert new["position_m"] == pytest.approx(old["position_m"], abs=1e-3)
    assert new["level_db"] == pytest.approx(true["level_db"], abs=0.2)
    for key in ("method", "background", "propagation", "channels", "warnings"):
        assert now[key] == then[key]


def test_a_program_gets_the_same_answers():
    now, then = answers(FIXTURES)
    assert_same_surface(now["surface"], then["surface"])
    noise = "decompose noise.wav --mics noise_mics.csv --flow 9,0,0 --background channels --json"
    assert_same_noise(now["steady"][noise], then["steady"].pop(noise))
    assert_holds(now["steady"], then["steady"])
    for new, old in zip(now["talkers"]["active_s"], then["talkers"].pop("active_s"), strict=True):
        assert_same_turns(new, old)
    for key, old in then["talkers"].items():
        assert_same_talkers(now["talkers"][key], old)


def test_stored_tracks_and_sources_are_written_again_in_their_form(cli):
    talk = ["talk.wav", "--mics", "talk_mics.csv"]
    done = cli("track", *talk, "--json", "--out", "new.csv")
    assert_same_talkers(strict_json(done.out), json.loads(Path("tracks.json").read_text()))
    assert list(rows("new.csv")[0]) == list(rows("tracks.csv")[0])
    assert cli("separate", *talk, "parts").code == 0
    now, then = (json.loads(Path(folder, "sources.json").read_text()) for folder in ("parts", "."))
    assert_same_talkers(now, then)


def test_a_users_own_keras_model_opens_and_gives_the_same_positions():
    import sfd_keras.networks  # noqa: F401
    from sfd_keras.graph.runtime import keras

    model, stored = keras.saving.load_model("own.keras"), np.load("own.npz")
    np.testing.assert_allclose(model(stored["pressure"]), stored["positions"], atol=1e-5)
    assert model.loss.kind == "distance"


@pytest.mark.skipif(sys.platform != "linux", reason="loads TensorFlow's Linux libraries")
def test_a_stored_gridless_export_is_understood_and_gets_a_next_version():
    from sfd_keras.serving.offer import Offer

    microphones, place = np.loadtxt("mics.csv", delimiter=","), [[0.2, -0.1, 0.3]]
    observed = pressure(place, [1], microphones, 120)
    request = {"pressure": np.stack([observed.real, observed.imag], -1)[None], "frequency": [120.0]}
    (found, _), (facts, _) = cpp_session.run(
        "export/sfd_gridless_1src/1", [("serving_default", request), ("describe", {"query": [0.0]})]
    )
    np.testing.assert_allclose(found["positions"][0], place, atol=1e-4)
    offer = Offer.from_facts({name: value[0].tolist() for name, value in facts.items()})
    assert (offer.band, offer.is_gridless) == ((100, 150), True)
    (folder,) = sfd.export("export", method="gridless", sources=1, microphones=microphones)
    assert folder == Path("export/sfd_gridless_1src/2")


def test_the_same_command_resumes_a_checkpoint(cli):
    options = ["--freq=150", *SETTING, "--effort=0.002", "--sources=1"]
    done = cli("train", *options, "--models=unfinished")
    assert "Resuming sfd_150hz_1src after 2,048 samples" in done.err
    resumed, whole = (
        json.loads(Path(folder, "sfd_150hz_1src/card.json").read_text())["validation"]
        for folder in ("unfinished", "models")
    )
    assert resumed["rmse_m"] == pytest.approx(whole["rmse_m"], rel=0.02)
