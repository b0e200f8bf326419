"""What a GPU does otherwise, as far as a CPU can show it: XLA, and matrix products in TF32."""

from dataclasses import replace

import numpy as np
import pytest

from sfd_keras import networks
from sfd_keras.acoustics.setup import TrainingSetup
from sfd_keras.graph.runtime import keras, tf
from sfd_keras.networks.audio import dataset as audio_dataset
from sfd_keras.networks.data.drawing import scene_dataset
from sfd_keras.networks.data.rendering import render
from sfd_keras.networks.families import EARLIER_FAMILIES, FAMILIES
from sfd_keras.networks.steered.objective import SlotLoss
from sfd_keras.simulation.scenes import SeedStream
from sfd_keras.training.audio_job import AudioJob
from sfd_keras.training.job import Job
from sfd_keras.training.run import build_network
from support import SPHERE

BOX = [(-0.4, 0.4)] * 3
TONE = TrainingSetup.create(300, SPHERE[::4], BOX)
BAND = TrainingSetup.for_band((200, 700), SPHERE[::4], BOX)
#: Unequal numbers of rows at each frequency, in no order.
HERTZ = np.random.default_rng(0).permutation([300.0] * 5 + [700.0] * 10 + [450.0])
JOBS = {
    "steered": Job(BAND, None),
    "beams": Job(TONE, layers="beams"),
    "complex": Job(TONE, layers="complex"),
    "paper": Job(TONE, layers="paper"),
    "release 4's steered": Job(BAND, 1, release=4),
    "release 3's steered": Job(BAND, release=3),
    "release 3's complex": Job(TONE, layers="complex", release=3),
}


def test_every_family_is_tried():
    tried = [job.family for job in [*JOBS.values(), AudioJob()]]
    for families in (FAMILIES, *EARLIER_FAMILIES.values()):
        assert all(family in tried for family in families.values())


def shaken(network):
    """Give the weights that start at zero other values, so that all of them have a gradient."""
    rng = np.random.default_rng(0)
    network.set_weights([each + rng.normal(0, 0.02, each.shape) for each in network.get_weights()])
    return network


def answers_and_gradients(network, objective, batch):
    with tf.GradientTape() as tape:
        loss = objective({key: batch[key] for key in objective.input})
    gradients = tape.gradient(loss, objective.trainable_variables, unconnected_gradients="zero")
    takes_several = isinstance(network.input, dict)
    inputs = {key: batch[key] for key in network.input} if takes_several else batch["pressure"]
    flat = tf.concat([tf.reshape(each, [-1]) for each in gradients], axis=0)
    return [*tf.nest.flatten(network(inputs)), loss, flat]


def assert_same_when_compiled(network, objective, batch):
    def run(batch):
        return answers_and_gradients(network, objective, batch)

    compiled = tf.function(run, jit_compile=True, autograph=False)(batch)
    for ours, eager in zip(compiled, run(batch), strict=True):
        assert np.linalg.norm(ours - eager) < 2e-3 * np.linalg.norm(eager)


@pytest.mark.parametrize("name", JOBS)
def test_compiled_answers_and_gradients_are_the_eager_ones(name, tiny, monkeypatch):
    monkeypatch.setattr("sfd_keras.networks.legacy.one_and_rest._JOINT_LOOKS", 2)
    job = JOBS[name]
    stage = replace(job.stages[0], batch=len(HERTZ))
    drawn = next(iter(scene_dataset(job.setup.region, stage, job.count, 0)))
    if job.setup.is_band:
        drawn["frequency"] = tf.constant(HERTZ, tf.float32)
    network = shaken(build_network(job))
    objective = job.family.objective(network, stage)
    assert_same_when_compiled(network, objective, render(drawn, job.setup, stage))


def test_so_are_those_of_the_networks_for_recordings():
    job = AudioJob()
    network = networks.load(audio=True)
    examples = audio_dataset.scene_examples(0, SeedStream.VALIDATION).take(1)
    batch = audio_dataset.in_float32(next(iter(examples.batch(1))))
    assert_same_when_compiled(network, job.family.objective(network, job.stage), batch)


def test_a_band_model_that_keras_compiles_places_rows_at_several_frequencies(tiny):
    """Each row must get the answer that it gets alone."""
    keras.utils.set_random_seed(0)
    localizer = shaken(networks.localizer(layers="steered", frequency=(200, 700), region=BOX))
    inputs, _ = next(iter(networks.dataset(None, 1, len(HERTZ), band=(200, 700), region=BOX)))
    inputs = {"pressure": inputs["pressure"].numpy(), "frequency": HERTZ}
    localizer.compile(jit_compile=True)
    assert localizer.jit_compile
    together = localizer.predict(inputs, verbose=0)
    for row in (0, 7, 15):
        alone = localizer({key: values[row : row + 1] for key, values in inputs.items()})
        np.testing.assert_allclose(together[row], alone[0], atol=1e-4)


def in_ten_bits(values):
    """Round as TF32 does, but let gradients pass."""
    if values.dtype.is_complex:
        return tf.complex(in_ten_bits(tf.math.real(values)), in_ten_bits(tf.math.imag(values)))
    mantissas, exponents = np.frexp(values.numpy())
    rounded = np.ldexp(np.round(mantissas * 2**11) / 2**11, exponents)
    return values + tf.stop_gradient(rounded.astype(np.float32) - values)


def use_tf32(monkeypatch):
    """Round the factors of every eager matrix product. Return a list that counts those."""
    from tensorflow.python.ops import gen_math_ops

    calls = []

    def rounding(product):
        def rounded(first, second, *arguments, **options):
            calls.append(product)
            factors = (in_ten_bits(tf.convert_to_tensor(each)) for each in (first, second))
            return product(*factors, *arguments, **options)

        return rounded

    for name in ("mat_mul", "batch_mat_mul_v2", "batch_mat_mul_v3"):
        monkeypatch.setattr(gen_math_ops, name, rounding(getattr(gen_math_ops, name)))
    return calls


def test_the_slots_loss_keeps_an_error_of_minus_fifty_db_in_tf32(monkeypatch):
    rng = np.random.default_rng(0)
    truth = rng.normal(size=(8, 1, 64, 2)).astype(np.float32)
    errors = 3e-3 * rng.normal(size=truth.shape).astype(np.float32)
    fields = tf.Variable(truth + errors)
    places = tf.zeros((8, 1, 3))
    floor = 1e-4
    use_tf32(monkeypatch)
    with tf.GradientTape() as tape:
        slots = [tf.complex(fields[..., 0], fields[..., 1]), places, tf.fill((8, 1), 30.0)]
        loss = SlotLoss()(slots, [truth, places, tf.ones((8, 1))], tf.fill((8,), floor))
    squared = (errors**2).sum(axis=(1, 2, 3))
    np.testing.assert_allclose(loss, np.log1p(squared / floor), rtol=1e-3)
    expected = 2 * errors / (floor + squared)[:, None, None, None]
    np.testing.assert_allclose(tape.gradient(loss, fields), expected, atol=1e-2)


def test_a_trained_separator_gets_the_same_gradients_in_tf32_at_a_high_snr(monkeypatch):
    separator = networks.load(500, "auto").get_layer("separator")
    batch = next(iter(networks.dataset(500, "auto", 16, target="all", snr=45)))
    objective = networks.with_losses(separator)

    def loss_and_gradient():
        return answers_and_gradients(separator, objective, batch)[-2:]

    exact_loss, exact_gradient = loss_and_gradient()
    products = use_tf32(monkeypatch)
    loss, gradient = loss_and_gradient()
    assert products
    np.testing.assert_allclose(loss, exact_loss, rtol=0.02, atol=0.05)
    assert np.linalg.norm(gradient - exact_gradient) < 0.1 * np.linalg.norm(exact_gradient)
