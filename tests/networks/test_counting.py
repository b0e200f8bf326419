"""The shipped model that finds the count too, and the rough scenes that it is trained on."""

import numpy as np
import pytest

import sfd_keras as sfd
from sfd_keras import networks
from sfd_keras.acoustics.units import to_pairs
from sfd_keras.graph.runtime import keras, tf
from sfd_keras.networks.data import conditions
from support import (
    AMPLITUDES,
    BALL,
    PLACES,
    SPHERE,
    ball,
    gaussian,
    green,
    miss,
    noisy,
    pressure,
    warned,
)

THREE = np.vstack([PLACES, [0.1, 0.5, 0.4]])
#: A monopole, a dipole and a cardioid, from the closed form of a monopole alone.
_STEP = np.array([1e-3, 0, 0])
_DIPOLES = (green(THREE + _STEP) - green(THREE - _STEP)) / (2e-3j * 2 * np.pi * 500 / 343)
DIRECTIONAL = noisy(np.array([1, 0, 0.7]) @ green(THREE) + np.array([0, 1.5j, 0.7]) @ _DIPOLES, 25)


@pytest.fixture(scope="module")
def model():
    return networks.load(500.0, sources="auto")


def test_it_gives_places_and_presence_for_none_to_several(model):
    scenes = [gaussian((64,)), noisy(green(PLACES[0]), 20), noisy(pressure(), 20), DIRECTIONAL]
    found = model(to_pairs(np.array(scenes)))
    assert (found["positions"].shape, found["presence"].shape) == ((4, 4, 3), (4, 4))
    assert (np.asarray(found["presence"]) > 0.5).sum(axis=1).tolist() == [0, 1, 2, 3]
    assert miss(found["positions"][2, :2], PLACES) < 0.012
    assert miss(found["positions"][3, :3], THREE) < 0.05


def test_its_fields_are_the_sources_own_and_add_up(model):
    observed = noisy(pressure(), 30)
    outputs = model.get_layer("separator")(to_pairs(observed[None]))
    fields = np.asarray(outputs["fields"][0]) @ [1, 1j]
    np.testing.assert_allclose(fields.sum(axis=0), observed, atol=1e-5)
    for true in AMPLITUDES[:, None] * green(PLACES):
        assert np.linalg.norm(fields[:2] - true, axis=1).min() < 0.06 * np.linalg.norm(true)


@pytest.mark.parametrize("stage", ["separator", "localizer"])
def test_its_convolutions_have_learned_what_no_untrained_ones_know(model, stage):
    """Each kernel is shuffled, which keeps its size and the signal's path, but not its training."""
    rng = np.random.default_rng(0)
    places = BALL.sample(rng, (40, 2))
    observed = to_pairs(noisy(pressure(places), 20))

    def share_right():
        found = np.asarray(model(observed)["positions"])[:, :2]
        return np.mean([miss(*scene) < 0.03 for scene in zip(found, places, strict=True)])

    assert share_right() >= 0.95
    weights = model.get_weights()
    try:
        for layer in model.get_layer(stage)._flatten_layers():
            if isinstance(layer, keras.layers.Conv2D):
                kernel = layer.kernel.numpy()
                layer.kernel.assign(rng.permutation(kernel.ravel()).reshape(kernel.shape))
        assert share_right() < 0.5
    finally:
        model.set_weights(weights)


def test_the_method_needs_no_count_and_bears_dead_channels():
    observed = DIRECTIONAL.copy()
    observed[[4, 40]] = 0
    result = sfd.decompose(observed, SPHERE, 500, method="network")
    assert (result.method, result.model) == ("network", "sfd_100-900hz_auto (shipped)")
    assert miss(result.positions, THREE) < 0.06
    assert not len(sfd.decompose(gaussian((64,)), SPHERE, 500, method="network").positions)
    observed[10:20] = 0
    with pytest.raises(sfd.InputError, match=r"needs channel\(s\) 5, 11, "):
        sfd.decompose(observed, SPHERE, 500, 2, method="network")


def test_it_stands_in_for_any_count_up_to_four():
    assert miss(networks.load(500.0, 3)(to_pairs(DIRECTIONAL[None]))[0], THREE) < 0.05
    rows = sfd.evaluate(sources="auto", snr=30, scenes=20, methods="network")
    assert [row["sources"] for row in rows] == [1, 2, 3, 4]
    assert min(row["count_right"] for row in rows[:2]) >= 0.9


@pytest.mark.parametrize("order", [1, 3])
def test_a_drawn_pattern_has_a_monopoles_power_and_obeys_the_wave_equation(order):
    k, step, near = 9.0, 0.01, np.array([0.3, 0.2, -0.25])
    stencil = near + step * np.vstack([np.zeros(3), np.eye(3), -np.eye(3)])
    points = np.vstack([stencil, ball(400, 100.0)])
    offsets = tf.constant(np.broadcast_to(-points.T, (30, 1, 3, len(points))), tf.float32)
    draws = conditions.StatelessDraws(tf.constant([1, 2], tf.int64))
    gains = conditions.pattern_gains(
        offsets, tf.fill((30, 1, 1), k), order, tf.ones(30, bool), draws
    )
    gains = gains.numpy()[:, 0]
    assert np.mean(np.abs(gains[:, 7:]) ** 2, axis=1) == pytest.approx(1, abs=0.01)
    assert 0.15 < np.mean(np.ptp(np.abs(gains), axis=1) < 1e-5) < 0.55
    field = gains[:, :7] * green(np.zeros(3), stencil, k * 343 / (2 * np.pi))
    laplacian = (field[:, 1:].sum(axis=1) - 6 * field[:, 0]) / step**2
    assert np.linalg.norm(laplacian + k**2 * field[:, 0]) < 0.01 * np.linalg.norm(laplacian)


@pytest.mark.parametrize("count", [2, 5, 6])
def test_it_says_when_it_has_listed_as_many_as_it_can(count):
    observed = noisy(green(ball(count, 0.6)).sum(axis=0), 30)
    result = sfd.decompose(observed, SPHERE, 500.0, method="network")
    assert warned(result, "count up to 4") == (count > 4)
