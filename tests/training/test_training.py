import csv
import json
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import sfd_keras as sfd
from sfd_keras.acoustics.setup import TrainingSetup
from sfd_keras.networks import inference
from sfd_keras.networks.families import FAMILIES
from sfd_keras.store import catalogue
from sfd_keras.training import course, run
from sfd_keras.training.checkpoint import Checkpoint
from sfd_keras.training.command import command_of
from sfd_keras.training.job import Job
from sfd_keras.training.report import TrainingLog
from shared_models import BOX, MICS, SITE
from support import QUICKLY, SPHERE, assert_refused, free_port, pressure, run_python

SETTING = TrainingSetup.create(150, MICS, BOX)
OPTIONS = ["--freq", "150", *SITE]
BEAMS = ["--layers", "beams"]  # the quickest to build, where the layers are not the point


@pytest.fixture(autouse=True)
def geometry(in_scratch_folder):
    np.save("mics.npy", MICS)


def losses(folder, stage):
    with (Path(folder) / "history.csv").open() as file:
        return [
            float(row["validation_loss"]) for row in csv.DictReader(file) if row["stage"] == stage
        ]


@pytest.mark.xdist_group("beams")
def test_every_method_learns_on_the_users_own_array(cli, tiny_trained, tiny):
    shutil.copytree(tiny_trained("beams") / "saved_models", "saved_models")
    for method in ("baseline", "position-loss"):
        assert cli("train", *OPTIONS, *BEAMS, "--method", method, "--effort", 0.012).code == 0
    name = "saved_models/sfd_150hz_2src"
    assert losses("saved_models/sfd_150hz_1src", "localizer")[-1] < 0.1
    assert losses(name, "separator")[-1] < losses(name, "separator")[0] - 2
    for method in ("baseline", "position-loss"):
        history = losses(f"{name}_{method}", method)
        assert history[-1] < 0.9 * history[0]
    result = sfd.decompose(pressure(microphones=MICS, hertz=150), MICS, 150, 2, BOX)
    assert (result.method, result.model) == ("hybrid", name)
    assert "baseline" in cli("evaluate", *OPTIONS, "--scenes", 5, "--sources", 2).out


@pytest.mark.xdist_group("steered")
def test_a_band_is_learned_for_the_users_own_array_with_no_count(tiny_trained, monkeypatch):
    monkeypatch.chdir(tiny_trained("steered"))
    assert "counted right in" in Path("out.txt").read_text()
    folder = Path("saved_models/sfd_120-200hz_auto")
    for stage in ("separator", "localizer"):
        assert losses(folder, stage)[-1] < losses(folder, stage)[0] - 0.3
    card = json.loads((folder / "card.json").read_text())
    # Untrained, the networks give the middle of some cell, whatever they hear: 0.3 m off or more.
    assert card["validation"]["by_count"][0]["median_rmse_m"] < 0.15
    assert card["format_version"] == 3
    assert card["training"]["command"].endswith(
        "--mics mics.npy --region -0.4:0.4,-0.4:0.4,-0.4:0.4"
    )
    heard = pressure(microphones=MICS, hertz=171)
    result = sfd.decompose(heard, MICS, 171, 2, BOX, method="network")
    assert (result.model, len(result.positions)) == (str(folder), 2)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--sources auto --layers beams", "only the steered layers take --sources auto"),
        ("--sources auto --method baseline", "no --method"),
        ("--layers steered --background diffuse", "drop --layers"),
        ("--band 100:200 --warm-start", "drop --warm-start"),
        ("--models shipped", "name another folder"),
        ("--layers audio", "choose from steered, beams"),
    ],
)
def test_what_cannot_be_trained_is_one_line(cli, options, words):
    assert_refused(cli("train", *options.split()), words)


def test_four_microphones_are_told_that_they_cannot_count(cli):
    np.save("four.npy", SPHERE[::16])
    refused = cli("train", "--mics=four.npy", "--sources=auto")
    assert_refused(refused, "4 microphones can determine 1 source", "give --sources 1")


@pytest.mark.parametrize("heights", [(1.0, 1.6), (1.2, 1.2)])
def test_microphones_all_over_a_room_are_trained_for_that_room(cli, heights, tiny):
    low, high = (0, 0, heights[0]), (7, 5, heights[1])
    np.save("room.npy", np.random.default_rng(0).uniform(low, high, (12, 3)))
    done = cli("train", "--mics=room.npy", "--freq=2000", "--sources=1", "--effort=0.001")
    (model,) = catalogue.models_in(Path("saved_models"))
    region = model.card.setup.region
    assert f"Layers: beams. Sources: in the {region}." in done.err
    assert "not steered, since" in done.err
    talker = np.array([3.5, 2.5, 1.5])
    np.testing.assert_array_equal(region.project(talker), talker)
    assert (np.ptp(region.bounds, axis=0) < [8.1, 6.1, 2.6]).all()


@pytest.mark.xdist_group("beams")
def test_a_tone_beside_a_models_frequency_is_told_of_that_model(tiny_trained, monkeypatch):
    monkeypatch.chdir(tiny_trained("beams"))
    with pytest.raises(sfd.InputError, match=r"151 Hz, and saved_models/sfd_150hz_1src.*--band 1"):
        sfd.decompose(pressure(microphones=MICS, hertz=151), MICS, 151, 1, method="network")


def test_the_plain_command_means_the_steered_layers():
    assert Job(TrainingSetup.create(500)).family is FAMILIES["steered"]
    assert command_of(Job(SETTING), "m.csv").startswith(
        "sfd train --freq 150 --mics m.csv --region "
    )


def test_a_set_resumes_warm_starts_and_replaces_nothing(cli, tiny):
    options = [*OPTIONS, *BEAMS, "--sources", 1, "--effort", 0.002]
    assert "Saved" in cli("train", *options, "--tensorboard", "logs").out
    assert list(Path("logs").rglob("events*"))
    first = Path("saved_models/sfd_150hz_1src/model.keras").read_bytes()
    lines = cli("train", *options, "--freq", "150:200:50", "--warm-start").out.splitlines()
    assert [line.split()[0] for line in lines] == ["Already", "Saved"]
    card = json.loads(Path("saved_models/sfd_200hz_1src/card.json").read_text())
    assert card["training"]["started_from"] == "sfd_150hz_1src"
    first_command, second_command = card["training"]["command"].split(" && ")
    assert first_command.startswith("sfd train --freq 150")
    assert second_command.endswith("--warm-start")
    again = sfd.train(
        freq=150, sources=1, effort=0.002, microphones=MICS, region=BOX, seed=1, layers="beams"
    )
    assert again == [Path("saved_models/sfd_150hz_1src-2")]
    assert Path("saved_models/sfd_150hz_1src/model.keras").read_bytes() == first


def test_an_interrupted_training_ends_on_the_same_weights(monkeypatch, tiny):
    class Interrupting(TrainingLog):
        steps = 0

        def advance(self, samples):
            self.steps += 1
            if self.steps == 7:
                raise KeyboardInterrupt

    job = Job(SETTING, 1, effort=0.004, layers="beams")
    whole = run.train(job, Path("whole"), TrainingLog(quiet=True))
    monkeypatch.setattr(course, "CHECKPOINT_SECONDS", 0)
    with pytest.raises(KeyboardInterrupt):
        run.train(job, Path("parts"), Interrupting(quiet=True))
    assert Checkpoint.read(next(Path("parts/.checkpoints").glob("*.npz"))).progress.step == 6
    parts = run.train(job, Path("parts"), TrainingLog(quiet=True))
    assert parts.card.training["samples"] == whole.card.training["samples"]
    for ours, theirs in zip(
        *(inference.load(m).get_weights() for m in (parts, whole)), strict=True
    ):
        np.testing.assert_allclose(ours, theirs, atol=1e-5)


@pytest.mark.xdist_group("paper")
def test_the_paper_preset_prints_its_device_and_time_first(tiny_trained):
    progress = (tiny_trained("paper") / "err.txt").read_text()
    assert [line.split()[0] for line in progress.splitlines()[:2]] == ["Training", "Expected"]


def test_two_logical_devices_keep_equal_weights_and_learn():
    out = run_python(
        QUICKLY
        + """
import numpy as np
from sfd_keras.graph.runtime import tf
cpu = tf.config.list_physical_devices("CPU")[0]
tf.config.set_logical_device_configuration(cpu, [tf.config.LogicalDeviceConfiguration()] * 2)
from sfd_keras.acoustics.setup import TrainingSetup
from sfd_keras.training import loop
from sfd_keras.training.job import Job
from sfd_keras.training import run
strategy = tf.distribute.MirroredStrategy(["CPU:0", "CPU:1"])
job = Job(TrainingSetup.create(150, np.load("mics.npy")), 1, effort=0.02, layers="beams")
with strategy.scope():
    network = run.build_network(job)
trainer = loop.StageTrainer(network, job.stages[0], job, strategy)
first, second = strategy.experimental_local_results(next(trainer._batches))
assert not np.isin(first["positions"], second["positions"]).any()
before = trainer.validate()
while trainer.step < trainer.steps:
    trainer.advance()
for weight in network.weights:
    np.testing.assert_array_equal(*strategy.experimental_local_results(weight.value))
print(trainer.validate() / before)
"""
    )
    assert float(out) < 0.4


WORKER = """
import sys
import numpy as np
from sfd_keras.cli.main import main
from sfd_keras.networks import validation
from sfd_keras.training import course, run

validation.SCENES = 20
course.CHECKPOINT_SECONDS, build, built = 0.3, run.build_network, []
run.build_network = lambda *given: built.append(build(*given)) or built[0]
main(sys.argv[2:])
np.savez(sys.argv[1], *built[0].get_weights())
"""


def test_two_workers_agree_and_resume_after_a_kill():
    def launch():
        cluster = {"worker": [f"127.0.0.1:{free_port()}" for _ in range(2)]}
        return [
            subprocess.Popen(
                [
                    sys.executable,
                    "-c",
                    WORKER,
                    f"w{index}",
                    "train",
                    *OPTIONS,
                    *BEAMS,
                    "--sources=1",
                    "--effort=.04",
                ],
                env={
                    **os.environ,
                    "TF_CONFIG": json.dumps(
                        {"cluster": cluster, "task": {"type": "worker", "index": index}}
                    ),
                },
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                text=True,
            )
            for index in range(2)
        ]

    workers = launch()
    try:
        deadline = time.monotonic() + 240
        while not list(Path("saved_models/.checkpoints").glob("sfd*.npz")):
            assert workers[0].poll() is None, workers[0].stdout.read()
            assert time.monotonic() < deadline
            time.sleep(0.05)
        workers[1].kill()
        assert "Traceback" not in workers[0].communicate(timeout=240)[0]
        assert workers[0].returncode
        workers += launch()
        chief, other = (worker.communicate(timeout=240)[0] for worker in workers[2:])
    finally:
        for worker in workers:
            worker.kill()
    assert "Resuming" in chief
    assert "Saved" in chief
    assert "Saved" not in other
    for ours, theirs in zip(
        *(np.load(f"w{index}.npz").values() for index in range(2)), strict=True
    ):
        np.testing.assert_allclose(ours, theirs, atol=1e-6)
    (model,) = catalogue.models_in(Path("saved_models"))
    history = losses(model.folder, "localizer")
    assert model.card.training["replicas"] == 2
    assert history[-1] < 0.5 * history[0]
