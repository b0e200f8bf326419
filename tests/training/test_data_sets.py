"""Data sets: writing them, reading a user's own, and training and scoring on them."""

import json
import tracemalloc
from pathlib import Path

import h5py
import numpy as np
import pytest

import sfd_keras as sfd
from sfd_keras import networks
from sfd_keras.io.data_sets import read_data_set
from sfd_keras.networks.data.stored import stored_dataset
from sfd_keras.store.stage import Stage
from support import SPHERE, assert_refused, gaussian, green, noisy, pressure, strict_json

MICS = SPHERE[2::6]


def stored(name):
    with h5py.File(name) as file:
        return {key: values[()] for key, values in file.items()}


def snr_db(observed, clean):
    return 20 * np.log10(np.linalg.norm(clean, axis=1) / np.linalg.norm(observed - clean, axis=1))


def measured(scenes=200, sources=2):
    """A set as a user might write it, from the closed form and with nothing optional."""
    positions = np.random.default_rng(0).uniform(-0.4, 0.4, (scenes, sources, 3))
    amplitudes = gaussian((scenes, sources))
    return {
        "pressure": noisy(pressure(positions, amplitudes, MICS, 150), 30),
        "positions": positions,
        "amplitudes": amplitudes,
        "microphones": MICS,
        "frequency": 150,
    }


def write(name, arrays, **attributes):
    with h5py.File(name, "w") as file:
        file.update({key: values for key, values in arrays.items() if values is not None})
        file.attrs.update(attributes)
    return name


def test_a_set_holds_the_closed_form_and_says_how_it_was_made(cli):
    assert (
        cli("simulate", "a.h5", "--scenes=1500", "--freq=300", "--snr=10:30", "--seed=3").code == 0
    )
    a = stored("a.h5")
    shapes = [a[name].shape for name in ("pressure", "positions", "amplitudes")]
    assert shapes == [(1500, 64), (1500, 2, 3), (1500, 2)]
    assert a["frequency"] == 300
    np.testing.assert_array_equal(a["microphones"], SPHERE)
    assert len(np.unique(a["positions"].reshape(-1, 3), axis=0)) == 3000
    snrs = snr_db(a["pressure"], pressure(a["positions"], a["amplitudes"], hertz=300))
    assert np.percentile(snrs, [10, 50, 90]) == pytest.approx([12, 20, 28], abs=0.7)
    with h5py.File("a.h5") as file:
        assert file.attrs["format_version"] == 1
        assert json.loads(file.attrs["made"]).items() >= {"seed": 3, "snr": [10, 30]}.items()
    assert_refused(cli("simulate", "a.h5", "--scenes=5"), "--force")


@pytest.mark.parametrize("surroundings", [{}, {"propagation": sfd.Walls("z=-1.2")}])
def test_the_seed_alone_decides_the_scenes(surroundings):
    for name, scenes, seed in (("a.h5", 70, 1), ("b.h5", 120, 1), ("c.h5", 70, 2)):
        sfd.simulate(name, scenes=scenes, seed=seed, **surroundings)
    a, b, c = (stored(name)["pressure"] for name in ("a.h5", "b.h5", "c.h5"))
    np.testing.assert_array_equal(a, b[:70])
    assert len(np.unique(np.concatenate([b, c])[:, 0])) == 190


def test_a_set_shares_no_scene_with_training_or_evaluation():
    sfd.simulate("a.h5", scenes=50)
    _, fresh = next(iter(networks.dataset(batch_size=50, target="positions")))
    assert not np.isin(stored("a.h5")["positions"], fresh).any()


def test_writing_holds_only_a_block_in_memory():
    sfd.simulate("warm.h5", scenes=1)
    tracemalloc.start()
    sfd.simulate("a.h5", scenes=30_000)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < Path("a.h5").stat().st_size / 3


def test_a_set_by_a_wall_holds_each_source_with_its_image():
    sfd.simulate("a.h5", scenes=60, snr=40, propagation=sfd.Walls("z=-1.2"))
    a = stored("a.h5")
    images = a["positions"] * [1, 1, -1] + [0, 0, -2.4]
    fields = a["amplitudes"][..., None] * (green(a["positions"]) + green(images))
    np.testing.assert_allclose(a["fields"], fields, atol=1e-5)
    assert snr_db(a["pressure"], fields.sum(axis=1)).mean() == pytest.approx(40, abs=0.3)


def test_a_sets_array_has_the_stated_gain_errors():
    sfd.simulate("a.h5", scenes=200, sources=1, snr=80, gain_error=2)
    a = stored("a.h5")
    gains_db = 20 * np.log10(np.abs(a["pressure"] / pressure(a["positions"], a["amplitudes"])))
    assert gains_db.std() == pytest.approx(2, rel=0.05)


def test_a_set_in_rooms_is_learned_without_a_greens_function(cli, tiny):
    pytest.importorskip("pyroomacoustics")
    sfd.simulate("a.h5", scenes=20, sources=1, snr=40, t60=0.4, freq=150, microphones=MICS)
    a = stored("a.h5")
    assert snr_db(a["pressure"], pressure(a["positions"], a["amplitudes"], MICS, 150)).mean() < 10
    assert "Layers: beams" in cli("train", "--data=a.h5", "--effort=0.001").err
    assert_refused(cli("evaluate", "--data=a.h5", "--method=bound"), "white noise")


def test_a_set_with_any_count_is_scored_count_by_count():
    sfd.simulate("a.h5", scenes=60, sources="auto", snr=30)
    a = stored("a.h5")
    assert not a["fields"][a["amplitudes"] == 0].any()
    rows = sfd.evaluate(data="a.h5", methods="network")
    assert [row["sources"] for row in rows] == [1, 2, 3, 4]
    assert all(row["sdr_db"] is None and "auto" in row["model"] for row in rows)
    assert rows[0]["median_rmse_m"] < 0.03


def test_batches_keep_each_scene_whole_and_a_lone_source_keeps_its_noise():
    data = read_data_set(Path(write("a.h5", measured())))
    stage = Stage("any", None, 1, "log", 1e-3, batch=64)
    for scenes, lowest_db in ((data, 27), (data.lone_sources(), 0)):
        batches = stored_dataset(scenes, stage, seed=0)
        batch = {name: values.numpy() for name, values in next(iter(batches.skip(2))).items()}
        fields = batch["fields"] @ [1, 1j]
        amplitudes = fields / green(batch["positions"], MICS, 150)
        np.testing.assert_allclose(amplitudes, amplitudes[..., :1] + 0 * amplitudes, atol=1e-4)
        snrs = snr_db(batch["pressure"] @ [1, 1j], fields.sum(axis=1))
        assert lowest_db < snrs.min() < snrs.max() < 36
        resumed = next(iter(stored_dataset(scenes, stage, seed=0, start=2)))
        np.testing.assert_array_equal(resumed["pressure"], batch["pressure"])


def test_a_measured_set_is_learned_and_scored_on_its_held_out_tenth(cli):
    arrays = measured(3000)
    write("mine.h5", arrays)
    options = ["--data=mine.h5", "--layers=beams", "--effort=0.012"]
    done = cli("train", *options)
    assert "on 300 scenes from the set's held-out tenth" in done.out, done.err
    card = json.loads(Path("saved_models/sfd_150hz_1src/card.json").read_text())
    assert card["validation"]["held_out"]["median_rmse_m"] < 0.1  # untrained, it is 0.4 m off
    assert card["training"]["command"].startswith("sfd train --data mine.h5 --sources 1")
    assert cli("train", *options).out.count("Already trained") == 2

    # Neither the name of the file nor fresh scenes of the same setting are taken for the set.
    Path("mine.h5").rename("moved.h5")
    seen = []

    def spy(observed):
        seen.append(observed)
        return arrays["positions"][2700:]

    network, exact = sfd.evaluate(data="moved.h5", methods="network", custom={"spy": spy})
    np.testing.assert_allclose(seen[0], arrays["pressure"][2700:], atol=1e-6)
    assert network["model"] == "saved_models/sfd_150hz_2src"
    assert (exact["snr_db"], exact["rmse_m"]) == (30, pytest.approx(0, abs=1e-6))
    fresh = sfd.train(freq=150, sources=1, microphones=MICS, layers="beams", effort=0.012)
    assert fresh == [Path("saved_models/sfd_150hz_1src-2")]


def test_the_model_that_counts_learns_from_a_set(cli, tiny):
    arrays = measured(40)
    arrays["amplitudes"][::2, 0] = 0
    arrays["pressure"] = noisy(pressure(arrays["positions"], arrays["amplitudes"], MICS, 150), 30)
    done = cli("train", "--data", write("mine.h5", arrays), "--effort=0.0001")
    assert "Saved saved_models/sfd_150hz_auto" in done.out, done.err


def test_the_fit_finds_a_measured_sets_sources_beyond_the_usual_region(cli):
    arrays = measured(20, sources=1)
    arrays["positions"] = 0.5 * arrays["positions"] + [0, 0, 1.6]
    arrays["pressure"] = pressure(arrays["positions"], arrays["amplitudes"], MICS, 150)
    done = cli("evaluate", "--data", write("a.h5", arrays), "--method=gridless", "--json")
    (row,) = strict_json(done.out)["rows"]
    assert row["rmse_m"] < 1e-3
    assert_refused(cli("evaluate", "--data=a.h5", "--region=ball:0,0,0,0.8"), "outside the ball")


GOOD = measured(30)


def spoiled(name, index, value):
    values = GOOD[name].copy()
    values[index] = value
    return {name: values}


@pytest.mark.parametrize("command", ["train", "evaluate"])
@pytest.mark.parametrize(
    ("changes", "words"),
    [
        *[({name: None}, f"no numeric {name}") for name in GOOD],
        ({"frequency": "high"}, "no numeric frequency"),
        ({"frequency": np.arange(30.0)}, "30 values"),
        ({"frequency": np.nan}, "the frequency is nan"),
        ({"pressure": GOOD["pressure"].T}, "give (11, 11)"),
        ({"pressure": GOOD["pressure"].real}, "is real"),
        ({"pressure": GOOD["pressure"][:0]}, "has shape (0, 11)"),
        ({"positions": GOOD["positions"][:20]}, "give (30, 2, 3)"),
        ({"positions": GOOD["positions"][:, 0]}, "give (30, S, 3)"),
        ({"amplitudes": GOOD["amplitudes"][:, :1]}, "give (30, 2)"),
        ({"fields": np.ones((30, 2, 5), complex)}, "give (30, 2, 11)"),
        ({"amplitudes": 0 * GOOD["amplitudes"]}, "all 0"),
        (spoiled("pressure", (7, 3), np.nan), "NaN or infinite in scene 7"),
        (spoiled("pressure", 4, 0), "all 0 in scene 4"),
        (spoiled("positions", (29, 1, 0), np.inf), "NaN or infinite in scene 29"),
        (spoiled("amplitudes", (2, 0), 1e300), "NaN or infinite in scene 2"),
        (spoiled("microphones", (1, 1), np.nan), "microphone 2"),
    ],
)
def test_a_set_that_cannot_be_used_is_one_line(cli, command, changes, words):
    assert_refused(cli(command, "--data", write("a.h5", GOOD | changes)), words)
    assert not Path("saved_models").exists()


def test_a_wrong_file_or_option_is_one_line(cli):
    write("a.h5", GOOD)
    Path("cut.h5").write_bytes(Path("a.h5").read_bytes()[:3000])
    Path("text.txt").write_text("1,2,3")
    for arguments, words in [
        (["evaluate", "--data=none.h5"], "does not exist"),
        (["evaluate", "--data=cut.h5"], "damaged"),
        (["evaluate", "--data=text.txt"], "no data set"),
        (["evaluate", "--data", write("later.h5", GOOD, format_version=2)], "upgrade sfd"),
        (["evaluate", "--data=a.h5", "--snr=20"], "takes no --snr"),
        (["evaluate", "--data=a.h5", "--sources=3"], "no scene"),
        (["train", "--data=a.h5", "--band=100:200"], "takes no --band"),
        (["train", "--data=a.h5", "--sources=3"], "no scene with 3"),
        (["train", "--data", write("few.h5", measured(5))], "too few"),
        (["simulate", "b.h5"], "--scenes"),
        (["simulate", "b.h5", "--scenes=0"], "number of scenes"),
        (["simulate", "b.h5", "--scenes=5", "--signal=speech"], ".wav"),
        (["simulate", "b.npz", "--scenes=5"], ".h5"),
    ]:
        assert_refused(cli(*arguments), words)
    assert not list(Path().glob("*b.*"))


def test_a_set_in_the_other_time_convention_is_noticed(cli):
    write("a.h5", GOOD | {"pressure": GOOD["pressure"].conj()})
    assert_refused(cli("train", "--data=a.h5"), "exp(-jkd)")
    assert "SDRs are wrong" in cli("evaluate", "--data=a.h5", "--method=sparse").out
