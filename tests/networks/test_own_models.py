"""A user's own models: their rows in a study, their own layers, and what cannot be served."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import cpp_session
import sfd_keras as sfd
from sfd_keras import networks
from sfd_keras.acoustics.metrics import separation_sdr
from sfd_keras.graph.runtime import keras, tf
from sfd_keras.serving import export
from support import SFD, assert_refused, gaussian, strict_json

pytestmark = pytest.mark.usefixtures("tiny")
STUDY = ["evaluate", "--sources=2", "--snr=20", "--scenes=20", "--models=mine"]


def ending_in_positions(body=lambda pressure: pressure):
    pressure = keras.Input((64, 2))
    flat = keras.layers.Dense(6, "tanh")(keras.layers.Flatten()(body(pressure)))
    return keras.Model(pressure, 0.4 * keras.layers.Reshape((2, 3))(flat))


def halving_separator():
    pressure = keras.Input((64, 2))
    return keras.Model(pressure, keras.ops.stack([pressure / 2, pressure / 2], axis=1))


def test_each_stored_model_has_a_row_beside_the_shipped_one(cli):
    models = [ending_in_positions() for _ in range(2)]
    folders = [networks.save(model, "mine") for model in models]
    rows = strict_json(cli(*STUDY, "--method=network,bound", "--json").out)["rows"]
    assert [row["method"] for row in rows[:2]] == ["network", "bound"]
    assert rows[-1]["method"] == "network:shipped"
    errors = {row["model"]: row["rmse_m"] for row in rows}
    assert errors["sfd_100-900hz_2src (shipped)"] < 0.02
    custom = {"first": models[0], "second": models[1]}
    direct = sfd.evaluate(sources=2, snr=20, scenes=20, methods="first,second", custom=custom)
    for folder, row in zip(folders, direct, strict=True):
        assert errors[str(folder)] == pytest.approx(row["rmse_m"], rel=1e-4)
    names = [
        line.split()[0] for line in cli(*STUDY, "--method=network,bound").out.splitlines()[2:6]
    ]
    assert [name.split(":")[0] for name in names] == ["network"] * 3 + ["bound"]


def test_the_fields_sdr_takes_the_best_pairing():
    true = gaussian((3, 4, 10))
    np.testing.assert_allclose(separation_sdr(1.1 * true[:, [2, 0, 3, 1]], true), 20)


def test_a_separator_alone_is_scored_by_its_fields(cli):
    """Half of the mixture misses each of two unrelated fields by half of their energy: 3 dB."""
    folder = networks.save(halving_separator(), "mine")
    done = cli(*STUDY, "--method=network", "--json", "--plot=out")
    rows = {row["method"]: row for row in strict_json(done.out)["rows"]}
    alone = rows[f"separator:{folder.name}"]
    assert (alone["rmse_m"], alone["field_sdr_db"]) == (None, pytest.approx(3, abs=0.3))
    assert rows["separator:shipped"]["field_sdr_db"] > 18
    assert "shipped" in rows["network"]["model"]
    custom = {"half": halving_separator()}
    (row,) = sfd.evaluate(sources=2, snr=20, scenes=20, methods="half", custom=custom)
    assert row["field_sdr_db"] == pytest.approx(alone["field_sdr_db"])


OWN_LAYER = """
import keras


@keras.saving.register_keras_serializable("lab")
class Doubling(keras.layers.Layer):
    def call(self, values):
        return 2 * values
"""


def test_a_layer_of_ones_own_is_asked_for_by_its_module(cli, monkeypatch):
    Path("lab_layers.py").write_text(OWN_LAYER)
    with monkeypatch.context() as patch:
        patch.syspath_prepend(".")
        import lab_layers

        with pytest.warns(UserWarning, match="your own Doubling.*--import"):
            networks.save(ending_in_positions(lab_layers.Doubling()), "mine")

    # From here on, this process knows the layer no more than a fresh one would.
    del sys.modules["lab_layers"], keras.saving.get_custom_objects()["lab>Doubling"]
    sfd.simulate("a.npz")
    command = ["decompose", "a.npz", "--sources=2", "--method=network", "--models=mine"]
    assert_refused(cli(*command), "Doubling", "--import lab_layers")
    assert_refused(cli(*command, "--import=none.py"), "does not exist")
    assert_refused(cli(*command, "--import=no_such_module"), "cannot import")
    printed = subprocess.check_output([*SFD, *command, "--import=lab_layers", "--json"])
    assert strict_json(printed)["model"] == "mine/sfd_500hz_2src"


def test_a_model_that_has_diverged_is_refused_with_the_cause():
    diverged = ending_in_positions()
    diverged.set_weights([np.full_like(each, np.nan) for each in diverged.get_weights()])
    for model, words in ((diverged, "diverged"), (ending_in_positions(keras.ops.log), "logarithm")):
        with pytest.raises(sfd.InputError, match=words):
            networks.save(model, "mine")
    assert not list(Path("mine").iterdir())


def test_an_export_that_needs_xla_is_refused_as_the_server_would_refuse_it(cli, monkeypatch):
    networks.save(ending_in_positions(keras.layers.Conv1D(4, 3, groups=2)), "mine")
    command = ["export", "out", "--sources=2", "--models=mine"]
    assert_refused(cli(*command), "needs XLA", "groups=1")
    assert not list(Path("out").iterdir())
    if sys.platform == "linux":
        monkeypatch.setattr(export, "check_loadable", lambda folder, name: None)
        assert cli(*command).code == 0
        with pytest.raises(AssertionError, match="XLA"):
            cpp_session.run(
                "out/sfd_500hz_2src/1", [("network", {"pressure": np.ones((1, 64, 2))})]
            )


def test_so_is_one_that_calls_python():
    def in_python(values):
        return {"twice": tf.numpy_function(lambda each: 2 * each, [values], tf.float32)}

    endpoints = {"serving_default": (in_python, [tf.TensorSpec((None,), name="values")])}
    with pytest.raises(sfd.InputError, match="calls Python"):
        export.write_version(Path("out"), "mine", lambda: endpoints, lambda *_: None)
