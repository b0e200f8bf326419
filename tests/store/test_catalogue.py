import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import sfd_keras as sfd
from sfd_keras.api.evaluate import run_study
from sfd_keras.store import catalogue
from sfd_keras.store.audio_models import find_audio
from support import SPHERE, assert_refused, pressure, warned

SHIPPED = catalogue.available("shipped")


def test_the_whole_set_ships_within_its_size():
    names = {model.folder.name for model in SHIPPED}
    for hertz in (*range(100, 1000, 100), 612):
        assert [model.card.sources for model in catalogue.at_frequency(hertz, [1, 2])] == [1, 2]
    assert catalogue.at_frequency(100, [3])
    assert names | {find_audio("shipped").folder.name} == set(
        json.loads((catalogue.SHIPPED / "shipped.json").read_text())
    )
    assert names >= {"sfd_500hz_2src_baseline", "sfd_500hz_2src_position-loss"}
    stored = [
        path for model in [*SHIPPED, find_audio("shipped")] for path in model.folder.iterdir()
    ]
    assert sum(path.stat().st_size for path in stored) < 40e6


@pytest.mark.parametrize("model", SHIPPED, ids=lambda model: model.folder.name)
def test_a_shipped_model_does_what_its_card_says(model):
    if model.card.background == "diffuse":
        pytest.importorskip("pyroomacoustics")
        scenes = {"freq": 300, "sources": model.card.sources, "snr": 20, "scenes": 12, "t60": 0.4}
        rows = {row["method"]: row for row in sfd.evaluate(methods="network", **scenes)}
        assert rows["network"]["sdr_db"] > model.card.validation["sdr_db"] - 2.5
        assert rows["network"]["rmse_m"] < 0.9 * rows["network-white"]["rmse_m"]
        return
    card = model.card
    figures = card.validation["by_frequency"][1::3] if card.setup.is_band else [card.validation]
    sources = card.validation.get("sources", card.sources)
    for own in figures:
        scenes = {"freq": own.get("frequency_hz", card.setup.frequency), "snr": 20, "scenes": 60}
        method = catalogue.PAPER_LAYERS if model.is_a(catalogue.PAPER_LAYERS) else card.kind
        _, (row,) = run_study(sources=sources, methods=method, models=model.folder, **scenes)
        assert row.sdr_db == pytest.approx(own["sdr_db"], abs=2.5)
        assert row.median_rmse_m == pytest.approx(own["median_rmse_m"], rel=0.5)


@pytest.fixture
def own():
    np.savez("a.npz", pressure=pressure(), microphones=SPHERE, frequency=500)
    return Path(shutil.copytree(catalogue.SHIPPED / "sfd_100-900hz_2src", "saved_models/mine"))


def test_the_users_model_comes_first(own):
    assert sfd.decompose(pressure(), SPHERE, 500, 2).model == str(own)


def make_worse(folder, decibels):
    card = json.loads((folder / "card.json").read_text())
    for row in card["validation"]["by_frequency"]:
        row["sdr_db"] -= decibels
    (folder / "card.json").write_text(json.dumps(card))


def test_a_worse_model_of_the_users_is_used_and_the_better_one_is_named(own, cli):
    make_worse(own, 6)
    result = sfd.decompose(pressure(), SPHERE, 500, 2)
    assert result.model == str(own)
    assert warned(result, "better by 6.0 dB", "--models shipped")
    scoring = ["evaluate", "--sources=2", "--snr=20", "--scenes=3", "--method=network"]
    assert "better by 6.0 dB" in cli(*scoring).out
    assert "mine" not in cli(*scoring, "--models", "shipped").out


def test_in_a_clone_the_users_model_lies_among_the_shipped(own, monkeypatch):
    for name in ("sfd_100-900hz_2src", "shipped.json"):
        (shutil.copy if "." in name else shutil.copytree)(
            catalogue.SHIPPED / name, own.parent / name
        )
    monkeypatch.setattr(catalogue, "SHIPPED", own.parent.resolve())
    make_worse(own, 6)
    assert catalogue.at_frequency(500, [2])[0].folder == own
    assert catalogue.at_frequency(500, [2], "shipped")[0].is_shipped


def test_a_model_with_no_card_is_named(own):
    (own / "card.json").unlink()
    result = sfd.decompose(pressure(), SPHERE, 500, 2, models="saved_models")
    assert warned(result, "mine/model.keras has no card.json", "networks.save")


@pytest.mark.parametrize("name", ["card.json", "model.keras"])
def test_a_damaged_model_is_one_line(own, cli, name):
    (own / name).write_bytes((own / name).read_bytes()[:900])
    assert_refused(cli("decompose", "a.npz", "--sources", 2), name, "train again")


def test_a_later_format_asks_for_an_upgrade(own, cli):
    card = json.loads((own / "card.json").read_text())
    (own / "card.json").write_text(json.dumps({**card, "format_version": 99}))
    assert_refused(cli("decompose", "a.npz", "--sources", 2), "upgrade")


def test_a_lambda_layer_is_refused(own, cli):
    from sfd_keras.graph.runtime import keras

    given = keras.Input((64, 2))
    keras.Model(given, keras.layers.Lambda(lambda x: x)(given)).save(own / "model.keras")
    assert_refused(cli("decompose", "a.npz", "--sources", 2), "Lambda")


def test_a_retired_models_count_is_still_exported_by_default():
    models = catalogue.at_frequency(100.0, None)
    assert [model.card.sources for model in models] == [1, 2, 3]
    assert models[2].folder.name == "sfd_100-900hz_auto"
    assert [model.card.sources for model in catalogue.at_frequency(500.0, None)] == [1, 2]


@pytest.mark.parametrize("hertz", [100.0, 300.0, 500.0, 700.0, 900.0])
def test_the_papers_layers_never_stand_in_for_our_networks(hertz):
    names = [model.folder.name for model in catalogue.at_frequency(hertz, [1, 2])]
    assert names == ["sfd_100-900hz_1src", "sfd_100-900hz_2src"]
    k = 2 * np.pi * hertz / 343
    assert catalogue.find("network", 1, SPHERE, k, None).folder.name == names[0]
    assert catalogue.find("paper-layers", 1, SPHERE, k, None).folder.name.endswith("paper-layers")
