"""What a Keras user does with the package."""

import numpy as np
import pytest

import sfd_keras as sfd
from sfd_keras import networks
from sfd_keras.graph.runtime import keras
from support import PLACES, green, miss, pressure, run_python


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
    assert miss(model(np.stack([observed.real, observed.imag], -1)[None])[0], PLACES) < 0.03
    mine = networks.two_stage(model.get_layer("separator"), model.get_layer("localizer"))
    rows = sfd.evaluate(sources=2, snr=20, scenes=10, methods=["network"], custom={"mine": mine})
    errors = {row["method"]: row["rmse_m"] for row in rows}
    assert errors["mine"] == pytest.approx(errors["network"], rel=1e-3)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: networks.load(1234.0), "sfd train --freq 1234"),
        (lambda: networks.separator(sources=0), "source count"),
        (lambda: networks.dataset(target="levels"), "fields, positions"),
        (lambda: networks.two_stage(networks.separator(8), networks.localizer(12)), "same micro"),
    ],
)
def test_bad_arguments_get_one_line(call, words):
    with pytest.raises(sfd.InputError, match=words):
        call()
