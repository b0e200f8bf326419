from dataclasses import replace

import numpy as np
import pytest

from sfd_keras.acoustics.setup import TrainingSetup
from sfd_keras.graph.runtime import keras, tf
from sfd_keras.networks import Soap
from sfd_keras.networks.data.drawing import fixed_set, scene_dataset
from sfd_keras.networks.data.rendering import render
from sfd_keras.simulation.scenes import SeedStream
from sfd_keras.store.stage import Stage
from sfd_keras.training.job import Job
from support import BALL, green

SETTING = TrainingSetup.create(500)
STAGE = Stage("any", None, 1, "log", 1e-3, (20.0, 20.0), batch=500)


def first(stage=STAGE, seed=0, **options):
    return next(iter(scene_dataset(BALL, stage, 2, seed, **options)))


def test_fields_and_noise_follow_the_closed_form():
    batch = first()
    scenes = {key: value.numpy() for key, value in render(batch, SETTING).items()}
    fields = (batch["amplitudes"].numpy() @ [1, 1j])[..., None] * green(scenes["positions"])
    np.testing.assert_allclose(scenes["fields"] @ [1, 1j], fields, atol=1e-5)
    clean = fields.sum(axis=1)
    ratio = np.mean(np.abs(scenes["pressure"] @ [1, 1j] - clean) ** 2, 1) / np.mean(
        np.abs(clean) ** 2, 1
    )
    assert ratio.mean() == pytest.approx(0.01, rel=0.03)
    radii = np.linalg.norm(scenes["positions"], axis=-1)
    assert np.mean((radii / 0.8) ** 3) == pytest.approx(0.5, abs=0.03)


def test_seeds_streams_and_shards_share_no_scene_and_a_resume_continues():
    others = [
        first(seed=1),
        first(stream=SeedStream.VALIDATION),
        first(shard=(1, 2)),
        first(start=2),
    ]
    assert len({batch["positions"].numpy().tobytes() for batch in [first(), first(), *others]}) == 5
    third = next(iter(scene_dataset(BALL, STAGE, 2, 0).skip(2)))
    np.testing.assert_array_equal(third["positions"], others[-1]["positions"])


def test_rendering_is_all_tensorflow_ops():
    graph = tf.function(lambda batch: render(batch, SETTING)).get_concrete_function(first()).graph
    kinds = {operation.type for operation in graph.get_operations()}
    assert "Cos" in kinds
    assert not any("PyFunc" in kind for kind in kinds)


def test_the_paper_preset_is_the_papers():
    localizer, separator = (Job(SETTING, count, preset="paper").stages[0] for count in (1, 2))
    assert (localizer.samples, localizer.learning_rate) == (9_000_000, 5e-4)
    assert (separator.samples, separator.learning_rate, separator.batch) == (450_000_000, 1e-3, 100)
    pairs = fixed_set(BALL, 2, 0, SeedStream.TRAINING)
    assert pairs.shape == (45_000, 2, 3)
    assert len(np.unique(pairs.reshape(-1, 3), axis=0)) <= 9_000
    assert np.isin(
        first(replace(STAGE, fixed_set=True))["positions"], pairs.astype(np.float32)
    ).all()


def test_soap_beats_adam_on_an_ill_conditioned_least_squares_problem():
    """The steps are enough for SOAP to converge, while Adam still creeps along the flat axes."""
    steps = 1000
    rng = np.random.default_rng(0)
    design = (np.linalg.qr(rng.normal(size=(8, 8)))[0] * np.logspace(0, -1.5, 8)).T.astype("f4")
    answer = rng.normal(size=(8, 3)).astype("f4")

    def error(kind):
        weights = keras.Variable(np.zeros((8, 3), "f4"))
        optimizer = kind(keras.optimizers.schedules.CosineDecay(0.1, steps))
        optimizer.build([weights])
        hessian = tf.constant(design.T @ design)
        step = tf.function(lambda: optimizer.apply([hessian @ (weights - answer)], [weights]))
        for _ in range(steps):
            step()
        return np.sum((design @ (weights.numpy() - answer)) ** 2)

    assert error(Soap) < error(keras.optimizers.Adam) / 10
