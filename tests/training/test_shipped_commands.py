"""Every shipped model is what the command on its card trains today."""

import shlex

import numpy as np
import pytest

from sfd_keras.acoustics.units import to_pairs
from sfd_keras.networks import inference
from sfd_keras.networks.audio.inference import load_audio
from sfd_keras.networks.stages import main_output
from sfd_keras.store import catalogue
from sfd_keras.store.audio_models import find_audio
from sfd_keras.training import audio_run, campaign, run
from support import pressure

SHIPPED = catalogue.available("shipped")


def jobs_of(command, cli, monkeypatch):
    """The jobs that a command line starts, in order. None of them is trained."""
    jobs = []
    monkeypatch.setattr(campaign, "train_all", lambda given, *_, **__: jobs.extend(given) or [])
    monkeypatch.setattr(audio_run, "train_audio", lambda job, *_: jobs.append(job) or [])
    for part in command.split(" && "):
        assert cli(*shlex.split(part)[1:]).code == 0
    return jobs


@pytest.mark.parametrize("model", SHIPPED, ids=lambda model: model.folder.name)
def test_its_command_has_its_recipe_and_builds_its_layers(model, cli, monkeypatch):
    training = model.card.training
    *earlier, job = jobs_of(training["command"], cli, monkeypatch)
    assert job.recipe.items() <= training.items()
    assert (job.setup.to_dict(), job.kind) == (model.card.setup.to_dict(), model.card.kind)

    # With the stored weights, what it builds gives the stored model's answers.
    stored = inference.load(model)
    built = run.build_network(job)
    built.set_weights(stored.get_weights())
    hertz = model.card.setup.frequency
    inputs = to_pairs(pressure(hertz=hertz)[None])
    if model.card.setup.is_band:
        inputs = {"pressure": inputs, "frequency": np.array([hertz])}
    np.testing.assert_allclose(main_output(built(inputs)), main_output(stored(inputs)), atol=1e-5)

    # A warm start needs its donor, which the command must train first.
    assert bool(earlier) == bool(training["started_from"])
    if earlier:
        assert training["started_from"].startswith(earlier[-1].name)


def test_so_does_that_of_the_networks_for_recordings(cli, monkeypatch):
    model = find_audio("shipped")
    (job,) = jobs_of(model.card.training["command"], cli, monkeypatch)
    assert job.stage.samples == model.card.training["samples"]
    built, stored = job.family.build(), load_audio(model.folder)
    assert [each.shape for each in built.weights] == [each.shape for each in stored.weights]
