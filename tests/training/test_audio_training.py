"""``sfd train --audio``."""

import json
from pathlib import Path

import numpy as np
import pytest

import sfd_keras as sfd
from recordings import RATE, RING, at, babble, free_field, hiss
from sfd_keras.store.audio_models import checksum_of
from sfd_keras.training import course
from sfd_keras.training.checkpoint import Checkpoint
from sfd_keras.training.report import TrainingLog
from support import assert_refused, warned

BRIEF = ["train", "--audio", "--preset", "quick", "--effort", "0.1"]


def test_a_training_resumes_learns_and_then_takes_the_shipped_models_place(cli, monkeypatch):
    steps = []

    def interrupt(report, samples):
        steps.append(samples)
        if len(steps) == 2:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(course, "CHECKPOINT_SECONDS", 0)
        patch.setattr(TrainingLog, "advance", interrupt)
        assert "resumes" in cli(*BRIEF).err
    (checkpoint,) = Path("saved_models/.checkpoints").glob("*.npz")
    assert Checkpoint.read(checkpoint).progress.step == 1

    resumed = cli(*BRIEF)
    assert "Resuming sfd_audio after 4 samples" in resumed.err
    assert resumed.out.startswith("Saved saved_models/sfd_audio:")
    assert not checkpoint.exists()
    card = json.loads(Path("saved_models/sfd_audio/card.json").read_text())
    assert (card["format_version"], card["kind"]) == (4, "audio")
    assert card["checksum"] == checksum_of(Path("saved_models/sfd_audio"))
    assert cli(*card["training"]["command"].split()[1:]).out.startswith("Already trained")
    losses = np.genfromtxt("saved_models/sfd_audio/history.csv", delimiter=",", names=True)
    assert losses["validation_loss"][-1] < losses["validation_loss"][0]

    samples = hiss(free_field(at([30]), RING, babble(1, 1))[0])
    result = sfd.decompose(sfd.Measurement.from_signals(samples, RING, RATE), method="network")
    assert result.model == "saved_models/sfd_audio"

    # The models for snapshots are still found beside it.
    assert cli("evaluate", "--scenes", 2, "--sources", 1, "--method", "network").code == 0
    card["validation"]["scenes_right"] = 0.1
    Path("saved_models/sfd_audio/card.json").write_text(json.dumps(card))
    result = sfd.decompose(sfd.Measurement.from_signals(samples, RING, RATE), method="network")
    assert warned(result, "10%", "--models shipped")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--freq 500", "takes no --freq"),
        ("--sources 2", "takes no --sources"),
        ("--preset paper", "--effort"),
        ("--effort 0", "the effort"),
        ("--models shipped", "name another folder"),
    ],
)
def test_an_option_that_does_not_apply_is_refused(cli, options, words):
    assert_refused(cli("train", "--audio", *options.split()), words)
