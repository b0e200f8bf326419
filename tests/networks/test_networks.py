from itertools import permutations

import numpy as np
import pytest

from sfd_keras import networks
from sfd_keras.acoustics.propagation.free_field import FreeField
from sfd_keras.graph import green as graph_green
from sfd_keras.graph.runtime import keras, tf
from sfd_keras.networks.beams.complex_layers import ComplexConv1D
from sfd_keras.networks.paper.layers import NormalizedRelu, SpatialCovariance
from sfd_keras.networks.pit import PermutationInvariantLoss
from support import BALL, PLACES, SPHERE


def random(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape).astype(np.float32)


@pytest.mark.parametrize("count", range(1, 7))
def test_pit_is_the_least_over_all_permutations(count):
    truth, estimate = random(5, count, 4, 2), random(5, count, 4, 2, seed=1)
    errors = [
        ((truth - estimate[:, list(p)]) ** 2).sum((1, 2, 3)) for p in permutations(range(count))
    ]
    layer = PermutationInvariantLoss("mse")
    expected = np.min(errors, axis=0) / (count * 4)
    np.testing.assert_allclose(layer(truth, estimate), expected, rtol=1e-5)
    assert float(layer.losses[0]) == pytest.approx(expected.mean(), rel=1e-5)


def test_pit_kinds_have_their_closed_forms():
    truth = random(2, 3, 3)
    shuffled = truth[:, [2, 0, 1]]
    shifted = shuffled + np.float32([0.03, 0.04, 0])
    np.testing.assert_allclose(PermutationInvariantLoss("distance")(truth, shifted), 0.05, 1e-4)
    np.testing.assert_allclose(
        PermutationInvariantLoss("log")(truth, 1.1 * shuffled), -20, atol=0.05
    )


def test_pit_pulls_each_estimate_to_its_own_partner():
    truth = random(1, 2, 3)
    estimate = tf.Variable(truth[:, ::-1] + 0.01)
    with tf.GradientTape() as tape:
        loss = PermutationInvariantLoss()(truth, estimate)
    np.testing.assert_allclose(tape.gradient(loss, estimate), 2 * 0.01 / 6, rtol=1e-3)


def test_covariance_layer_is_the_outer_product():
    pairs = random(2, 5, 2)
    u = pairs @ [1, 1j]
    np.testing.assert_allclose(
        SpatialCovariance()(pairs).numpy() @ [1, 1j], u[..., None] * u[:, None].conj(), atol=1e-6
    )


def test_normalized_relu_is_kerass_layer_normalization():
    x = random(3, 6, 4)
    expected = keras.ops.relu(keras.layers.LayerNormalization((1, 2), epsilon=1e-5)(x))
    np.testing.assert_allclose(NormalizedRelu()(x), expected, atol=1e-5)


def test_turning_the_phase_turns_the_separated_fields():
    separator, pairs, turn = networks.separator(10, 3), random(2, 10, 2), np.exp(0.7j)
    separator.set_weights([w + random(*w.shape) / 20 for w in separator.get_weights()])
    turned = (pairs @ [turn, 1j * turn])[..., None].view(float)
    ours, expected = separator(turned).numpy() @ [1, 1j], separator(pairs).numpy() @ [1, 1j] * turn
    np.testing.assert_allclose(ours, expected, atol=1e-4 * np.abs(expected).max())


def test_complex_convolution_is_numpys():
    layer, pairs = ComplexConv1D(1, 5), random(1, 9, 2)
    ours = layer(pairs).numpy()[0] @ [1, 1j]
    taps = layer.kernel.numpy()[..., 0] @ [1, 1j]
    np.testing.assert_allclose(ours, np.convolve(pairs[0] @ [1, 1j], taps[::-1], "same"), atol=1e-5)


@pytest.mark.parametrize("layers", ["beams", "complex", "paper"])
@pytest.mark.parametrize(("microphones", "sources"), [(5, 2), (56, 3), (64, 2)])
def test_any_array_size_saves_and_loads_in_safe_mode(microphones, sources, layers):
    separator = networks.separator(microphones, sources, layers=layers)
    network = networks.two_stage(separator, networks.localizer(microphones, region=BALL))
    pairs = random(3, microphones, 2)
    np.testing.assert_allclose(separator(pairs).numpy().sum(axis=1), pairs, atol=1e-5)
    network.save("a.keras")
    positions = keras.saving.load_model("a.keras", safe_mode=True)(pairs * 1000)
    assert positions.shape == (3, sources, 3)
    np.testing.assert_allclose(positions, network(pairs), atol=1e-5)


def test_graph_and_numpy_propagation_agree():
    graph = graph_green.green_with_gradient(tf.constant(PLACES), tf.constant(SPHERE), 9.0)
    numpy = FreeField().transfer(PLACES, SPHERE, 9.0), FreeField().gradient(PLACES, SPHERE, 9.0)
    for ours, theirs in zip(graph, numpy, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-12)
