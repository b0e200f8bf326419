"""What a Keras user does with the package."""

import inspect
import re
import sys
from pathlib import Path

import numpy as np
import pytest

import cpp_session
import sfd_keras as sfd
from sfd_keras import networks
from sfd_keras.acoustics.units import to_pairs
from sfd_keras.graph.runtime import keras, tf
from support import BALL, PLACES, SPHERE, green, miss, pressure, run_python


def test_the_data_set_holds_the_closed_form_and_its_noise():
    observed, fields = (
        each.numpy() @ [1, 1j] for each in next(iter(networks.dataset(300, snr=20)))
    )
    _, places = next(iter(networks.dataset(300, snr=20, target="positions")))
    ratio = fields / green(places.numpy(), hertz=300)
    np.testing.assert_allclose(ratio, ratio[..., :1] + 0 * ratio, atol=1e-4)
    clean = fields.sum(axis=1)
    snr = np.linalg.norm(clean, axis=1) / np.linalg.norm(observed - clean, axis=1)
    assert 20 * np.log10(snr).mean() == pytest.approx(20, abs=0.4)


def test_the_loss_takes_the_best_pairing():
    truth = np.random.default_rng(0).normal(size=(4, 3, 5, 2)).astype("float32")
    assert float(networks.PitLoss()(truth, truth[:, ::-1] + 0.1)) == pytest.approx(0.02, rel=1e-3)


def test_compile_and_fit_learn_and_the_model_opens_in_a_fresh_process():
    keras.utils.set_random_seed(0)
    model = networks.separator(microphones=64, sources=2, blocks=1)
    model.compile("adam", loss=networks.PitLoss("log"))
    history = model.fit(
        networks.dataset(100.0, sources=2, batch_size=32),
        steps_per_epoch=30,
        epochs=3,
        callbacks=[keras.callbacks.ModelCheckpoint("mine.keras")],
        shuffle=False,
        verbose=0,
    ).history["loss"]
    assert history[-1] < history[0] - 0.5
    out = run_python("""
import sys, sfd_keras
assert "tensorflow" not in sys.modules
from sfd_keras import networks
import keras, numpy
model = keras.saving.load_model("mine.keras")
print(model.loss.kind, float(model(numpy.ones((1, 64, 2)))[0, 0, 0, 0]))
""")
    assert out.split()[0] == "log"
    assert float(out.split()[1]) == pytest.approx(
        float(model(np.ones((1, 64, 2)))[0, 0, 0, 0]), abs=1e-5
    )


def test_a_shipped_model_is_a_keras_model_that_enters_the_study():
    model = networks.load(500.0, sources=2)
    observed = pressure()
    assert miss(model(to_pairs(observed)[None])[0], PLACES) < 0.03
    mine = networks.two_stage(model.get_layer("separator"), model.get_layer("localizer"))
    rows = sfd.evaluate(sources=2, snr=20, scenes=10, methods=["network"], custom={"mine": mine})
    errors = {row["method"]: row["rmse_m"] for row in rows}
    assert errors["mine"] == pytest.approx(errors["network"], rel=1e-3)


def test_a_shipped_model_of_the_papers_family_has_the_papers_layers():
    localizer = networks.load(500, layers="paper").get_layer("localizer")
    convolutions = [each for each in localizer.layers if isinstance(each, keras.layers.Conv2D)]
    assert [(each.kernel_size, each.strides) for each in convolutions] == [((5, 5), (2, 2))] * 4
    assert sum(isinstance(each, keras.layers.Dense) for each in localizer.layers) == 4


@pytest.mark.parametrize("function", [sfd.train, sfd.evaluate])
def test_help_gives_every_argument(function):
    for name, parameter in inspect.signature(function).parameters.items():
        assert parameter.kind is parameter.KEYWORD_ONLY
        assert re.search(rf"^        [\w, ]*\b{name}\b[\w, ]*: ", function.__doc__, re.M), name


def test_a_result_shows_as_the_commands_table(cli):
    sfd.simulate("a.npz")
    result = sfd.decompose(sfd.read_recording("a.npz"))
    assert repr(result).splitlines()[:5] == cli("decompose", "a.npz").out.splitlines()[:5]
    assert "3 scenes" in repr(sfd.decompose([pressure()] * 3, SPHERE, 500, 2, method="gridless"))


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: networks.load(1234.0), "sfd train --freq 1234"),
        (lambda: networks.load(400.0, layers="paper"), "--sources 2 --layers paper"),
        (lambda: networks.separator(sources=0), "source count"),
        (lambda: networks.dataset(target="levels"), "fields, positions"),
        (lambda: networks.two_stage(networks.separator(8), networks.localizer(12)), "same micro"),
    ],
)
def test_bad_arguments_get_one_line(call, words):
    with pytest.raises(sfd.InputError, match=words):
        call()


def test_a_silent_scene_leaves_the_weights_finite():
    model = networks.separator(8, blocks=1)
    model.compile("adam", networks.PitLoss("log"))
    observed, fields = (
        each.numpy() for each in next(iter(networks.dataset(microphones=SPHERE[::8])))
    )
    observed[0], fields[0] = 0, 0
    assert np.isfinite(model.train_on_batch(observed, fields))
    assert all(np.isfinite(each).all() for each in model.get_weights())


def test_soap_in_a_plain_fit_beats_adam_on_an_ill_conditioned_problem():
    """The epochs are enough for SOAP to converge, while Adam still creeps along the flat axes."""
    epochs = 60
    steps = 50 * epochs
    rng = np.random.default_rng(0)
    mixing = np.logspace(0, -2.5, 8)[:, None] * np.linalg.qr(rng.normal(size=(8, 8)))[0]
    given = rng.normal(size=(6400, 8)) @ mixing
    wanted = given @ rng.normal(size=(8, 3))
    errors = {}
    for kind in (keras.optimizers.Adam, networks.Soap):
        model = keras.Sequential([keras.Input((8,)), keras.layers.Dense(3, None, False, "zeros")])
        model.compile(kind(keras.optimizers.schedules.CosineDecay(0.3, steps)), "mse")
        errors[kind] = model.fit(given, wanted, 128, epochs, 0, shuffle=False).history["loss"][-1]
    assert errors[networks.Soap] < 0.1 * errors[keras.optimizers.Adam]
    model.save("soap.keras")
    assert int(keras.saving.load_model("soap.keras").optimizer.iterations) == steps


def test_every_family_has_builders_of_its_own():
    kinds = {
        layers: {type(each).__name__ for each in networks.localizer(layers=layers).layers}
        for layers in ("steered", "beams", "complex", "paper")
    }
    assert len(set(map(frozenset, kinds.values()))) == 4
    assert "ComplexConv1D" in kinds["complex"]


def test_a_steered_stage_learns_in_a_plain_fit_with_its_losses(tiny):
    keras.utils.set_random_seed(0)
    localizer = networks.localizer(SPHERE[::4], layers="steered", frequency=200, region=BALL)
    trainer = networks.with_losses(localizer)
    trainer.compile(keras.optimizers.Adam(4e-3))
    setting = {"microphones": SPHERE[::4], "region": BALL, "target": "all"}
    data = networks.dataset(200, sources=1, **setting)
    history = trainer.fit(data, epochs=3, steps_per_epoch=20, shuffle=False, verbose=0).history
    assert history["loss"][-1] < history["loss"][0] - 2


@pytest.mark.parametrize("sources", [2, "auto"])
def test_a_loss_on_the_positions_reaches_every_convolution(sources):
    model = networks.load(500.0, sources)
    observed, places = next(iter(networks.dataset(batch_size=4, target="positions")))
    with tf.GradientTape() as tape:
        found = model(observed)
        loss = networks.PitLoss("distance")(
            places, found if sources == 2 else found["positions"][:, :2]
        )
    kernels = [each for each in model.trainable_weights if len(each.shape) == 4]
    assert len(kernels) > 8
    assert all(np.any(each) for each in tape.gradient(loss, kernels))


def test_any_keras_model_is_stored_and_then_used_as_it_was_trained(cli):
    given = keras.Input((64, 2))
    flat = keras.layers.Dense(6, "tanh")(keras.layers.Flatten()(given))  # it depends on the level
    model = keras.Model(given, 0.4 * keras.layers.Reshape((2, 3))(flat))
    first = networks.save(model, "mine", frequency=500)
    assert networks.save(model, "mine", frequency=500).name == f"{first.name}-2"
    observed = 3 * pressure()
    pairs = to_pairs(observed)[None]
    result = sfd.decompose(observed, SPHERE, 500, 2, method="network", models=first)
    assert miss(result.positions, model(pairs)[0]) < 1e-5
    assert (
        "mine/sfd_500hz_2src"
        in cli("evaluate", "--sources=2", "--scenes=3", "--method=network", "--models=mine").out
    )
    with pytest.warns(UserWarning, match="--models shipped"):
        (folder,) = sfd.export("out", sources=2, models=first)
    if sys.platform == "linux":
        ((served, _),) = cpp_session.run(folder, [("network", {"pressure": pairs})])
        assert miss(served["positions"][0], model(pairs)[0]) < 1e-5


def test_a_model_that_cannot_be_stored_leaves_nothing():
    given = keras.Input((64, 2))
    for outputs, words in (
        (keras.layers.Dense(2)(given), "give a model from"),
        (
            keras.layers.Lambda(lambda x: x[:, :3, :1], output_shape=(3, 1))(given)
            * np.ones(3, "f"),
            "Lambda",
        ),
    ):
        with pytest.raises(sfd.InputError, match=words):
            networks.save(keras.Model(given, outputs), "mine")
    assert not list(Path().glob("mine/*"))
