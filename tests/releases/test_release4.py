"""What release 4 stored still opens, and a program written against it still gets its answers."""

import json
import sys
from pathlib import Path

import numpy as np
import pytest

import cpp_session
import sfd_keras as sfd
from pinning import WITHIN, answers, assert_holds, assert_same_surface, rows, unpack
from sfd_keras.store.card import Card
from support import miss, strict_json

FIXTURES = Path(__file__).with_name("release4")
TRAIN = (
    "train --freq 200 --mics mics.csv --region -.4:.4,-.4:.4,-.4:.4 --sources 1 --effort 0.02 "
    "--directivity 1 --gain-error 1 --phase-error 5 --position-error 0.005"
)
#: This is the source of ``one.npz`` and of ``in_room.npz``.
PLACE = [[0.2, -0.1, 0.15]]

#: These keys say how a recording was analysed, so they must stay but their values may change.
OF_THE_MECHANISM = {
    "method",
    "model",
    "notes",
    "background",
    "region",
    "frequencies_hz",
    "spectrum_db",
    "position_covariance_m2",
    "direct_to_reverberant_db",
    "held_out_db",
}
#: These keys are compared together, since a band is found by its nominal frequency.
OF_THE_BANDS = {"third_octaves_hz", "third_octaves_db", "third_octaves_unexplained"}
#: A recording's other numbers may move so far. An answer with an error bar may move by that too.
HEARD_WITHIN = WITHIN | {
    "position_m": 0.002,
    "range_m": 0.08,
    "azimuth_deg": 1.0,
    "elevation_deg": 1.0,
    "level_dba": 0.7,
    "sound_power_db": 0.7,
    "share": 0.04,
    "active_s": 0.1,
}
ERROR_BARS = {
    "position_m": "position_std_m",
    "azimuth_deg": "azimuth_std_deg",
    "elevation_deg": "elevation_std_deg",
}


@pytest.fixture(autouse=True)
def unpacked(in_scratch_folder):
    unpack(FIXTURES)


def stored(path):
    return json.loads(Path(path).read_text())


def as_float32(now, then, where):
    """Processors round float32 differently, which moves a network's answer by up to 3e-6."""
    assert now == pytest.approx(then, abs=2e-4), where


def band_levels(result):
    """Each source's third-octave levels, from a JSON document or from a result's attributes."""
    if "sources" in result:
        return [source["third_octaves_db"] for source in result["sources"]]
    return result["third_octaves_db"]


def loud_bands(result, levels):
    """A source's levels by nominal frequency, in the bands within 10 dB of its loudest."""
    named = zip(result["third_octaves_hz"], levels, strict=True)
    return {hertz: level for hertz, level in named if level > max(levels) - 10}


def assert_same_bands(now, then, where):
    """Each source's loud third octaves keep their levels, and stay as well explained."""
    for new, old in zip(band_levels(now), band_levels(then), strict=True):
        for hertz, level in loud_bands(then, old).items():
            band = now["third_octaves_hz"].index(hertz)
            assert new[band] == pytest.approx(level, abs=1.5), (where, hertz)
            before = then["third_octaves_unexplained"][then["third_octaves_hz"].index(hertz)]
            assert now["third_octaves_unexplained"][band] < before + 0.1, (where, hertz)


def assert_heard_alike(now, then, where=""):
    """A recording's answer keeps its keys, and its numbers stay within their error bars."""
    key = where.rsplit("/", 1)[-1]
    if isinstance(then, dict):
        assert set(then) <= set(now), where
        if "third_octaves_hz" in then:
            assert_same_bands(now, then, where)
        for name in then.keys() - OF_THE_MECHANISM - OF_THE_BANDS:
            if ERROR_BARS.get(name) in then:
                allowed = np.add(HEARD_WITHIN[name], then[ERROR_BARS[name]])
                assert np.all(abs(np.subtract(now[name], then[name])) < allowed), (where, name)
            else:
                assert_heard_alike(now[name], then[name], f"{where}/{name}")
    elif key == "active_s" and then is None:
        # Steady sound had no times, and now has one turn.
        assert len(now) == 1, where
    elif isinstance(then, list) and key != "warnings":
        for new, old in zip(now, then, strict=True):
            assert_heard_alike(new, old, where)
    elif "std" in key:
        # Error bars themselves are held to their coverage, in tests/pipeline.
        assert 0 < now < 2 * then + HEARD_WITHIN[key.replace("_std", "")], where
    elif isinstance(then, float):
        assert now == pytest.approx(then, abs=HEARD_WITHIN.get(key, 1e-6), nan_ok=True), where
    else:
        assert_holds(now, then, where)


def assert_same_rig(now, then):
    """A calibration keeps its keys, and each value stays within its own error bar."""
    assert set(then) <= set(now)
    for key in ("format", "format_version", "channels", "board", "undetermined"):
        assert now[key] == then[key], key
    for key, error_bar in {
        "microphones_m": "microphones_std_m",
        "gains_db": "gains_std_db",
        "delays_s": "delays_std_s",
        "speed_of_sound_m_s": "speed_of_sound_std_m_s",
    }.items():
        for new, old in ((now, then), (now["changes"], then["changes"])):
            assert np.all(abs(np.subtract(new[key], old[key])) < then[error_bar]), key
        np.testing.assert_allclose(now[error_bar], then[error_bar], rtol=0.5)
    np.testing.assert_allclose(now["places_m"], then["places_m"], atol=0.003)
    for key in ("explained_as_drawn", "explained_left_out"):
        assert now[key] == pytest.approx(then[key], abs=0.003), key


def test_a_program_gets_the_same_answers():
    now, then = answers(FIXTURES)
    assert_same_surface(now["surface"], then["surface"])
    assert_holds(now["exact"], then["exact"])
    assert_holds(now["learned"], then["learned"], numbers=as_float32)
    assert_heard_alike(now["heard"], then["heard"])
    for name, rig in then["calibrated"].items():
        assert_same_rig(now["calibrated"][name], rig)
    assert_same_rig(stored("new_rig.json"), stored("rig.json"))


def test_a_stored_calibration_opens_whole():
    rig = stored("rig.json")
    places = np.loadtxt("places.csv", delimiter=",")
    result = sfd.decompose(sfd.read_recording("t2.wav", "rig.json"))
    np.testing.assert_array_equal(result.microphones, rig["microphones_m"])
    assert result.speed_of_sound == rig["speed_of_sound_m_s"]
    assert miss(result.positions, places[[1]]) < 0.005
    # Without its gains or without its delays, over 0.3 % of the sound is left unexplained.
    assert result.explained > 0.9999


def test_stored_takes_are_written_again_in_their_form(cli):
    takes = ["machine1.wav", "machine2.wav", "--each", "--mics=spiral.csv", "--sensitivity=1"]
    done = cli("decompose", *takes, "--json", "--out=new.csv")
    assert_heard_alike(strict_json(done.out), stored("takes.json"))
    for new, old in zip(rows("new.csv"), rows("takes.csv"), strict=True):
        # The columns of the bands come last, and follow the bands that were analysed.
        fixed = [name for name in old if "_hz" not in name]
        assert list(new)[: len(fixed)] == fixed
        assert {"level_1000_hz_db", "unexplained_1000_hz"} <= set(new)
        assert (new["recording"], new["source"]) == (old["recording"], old["source"])
        assert new["level_dba"] == pytest.approx(old["level_dba"], abs=HEARD_WITHIN["level_dba"])


@pytest.mark.parametrize(
    "folder",
    [
        "steered/sfd_200hz_1src",
        "counting/sfd_200hz_auto",
        "table/sfd_200hz_1src_transfer",
        "own/sfd_200hz_1src",
    ],
)
def test_a_stored_card_opens_whole(folder, tmp_path):
    """Whatever reading a card lost would be missing when it is written again."""
    then = stored(f"{folder}/card.json")
    assert then["format_version"] == 3
    Card.read(Path(folder)).write(tmp_path)
    assert_holds(stored("card.json"), then)


def request_for(name):
    observed = np.load(name)["pressure"]
    return {"pressure": np.stack([observed.real, observed.imag], -1)[None]}


@pytest.mark.skipif(sys.platform != "linux", reason="loads TensorFlow's Linux libraries")
def test_a_stored_export_that_counts_answers_as_its_model_did_and_gets_a_next_version():
    from sfd_keras.serving.offer import Offer

    calls = [("serving_default", request_for("one.npz")), ("describe", {"query": [0.0]})]
    (found, _), (facts, _) = cpp_session.run("export/sfd_200hz_auto/1", calls)
    then = stored(FIXTURES / "answers.json")["learned"]["loaded"]
    for name in ("positions", "presence"):
        assert_holds(found[name][0].tolist(), then[name], name, as_float32)
    assert found["amplitudes"][0] @ [1, 1j] == pytest.approx([0.6 + 0.8j, 0, 0, 0], abs=0.05)
    offer = Offer.from_facts({name: value[0].tolist() for name, value in facts.items()})
    assert (offer.band, offer.sources, offer.counts) == ((200, 200), 4, True)
    (folder,) = sfd.export("export", freq=200, sources="auto", models="counting")
    assert folder == Path("export/sfd_200hz_auto/2")


@pytest.mark.skipif(sys.platform != "linux", reason="loads TensorFlow's Linux libraries")
def test_a_stored_tables_model_takes_its_own_table_into_an_export():
    Path("room.npz").unlink()
    (folder,) = sfd.export("out", freq=200, sources=1, models="table")
    ((found, _),) = cpp_session.run(folder, [("serving_default", request_for("in_room.npz"))])
    assert miss(found["positions"][0], PLACE) < 0.006
    assert found["amplitudes"][0] @ [1, 1j] == pytest.approx([0.5j], abs=0.05)


def test_the_same_command_resumes_a_checkpoint(cli):
    done = cli(*TRAIN.split(), "--models=unfinished")
    assert "Resuming sfd_200hz_1src after 256 samples" in done.err
    resumed = rows("unfinished/sfd_200hz_1src/history.csv")
    whole = rows("steered/sfd_200hz_1src/history.csv")
    assert [row["samples"] for row in resumed] == [row["samples"] for row in whole]
    # The loss falls by 0.1 between the first row and the last.
    assert resumed[-1]["validation_loss"] == pytest.approx(whole[-1]["validation_loss"], abs=0.03)
