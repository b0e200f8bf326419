"""``--method network`` on recordings, with the shipped model."""

import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import soundfile
from scipy.signal import resample_poly

import sfd_keras as sfd
from benchmarks import corpus
from recordings import (
    BOARD,
    CUBE,
    RATE,
    RING,
    at,
    babble,
    band_noise,
    free_field,
    hiss,
    in_room,
    turn,
)
from sfd_keras.acoustics.arrays import array_of
from sfd_keras.acoustics.propagation import PROPAGATIONS
from sfd_keras.acoustics.units import SPEED_OF_SOUND
from sfd_keras.simulation.sounds import clap
from sfd_keras.store.audio_models import find_audio
from support import assert_refused, ball, miss, noted, ring, spiral, strict_json, tone, warned


def found(samples, microphones, rate=RATE, band=None, **options):
    measurement = sfd.Measurement.from_signals(samples, microphones, rate, band=band)
    return sfd.decompose(measurement, method="network", **options)


def talk(azimuths, microphones=RING, seconds=2):
    return hiss(free_field(at(azimuths), microphones, babble(len(azimuths), seconds)).sum(axis=0))


def saved(samples, microphones=RING):
    soundfile.write("take.wav", samples, RATE, "FLOAT")
    np.savetxt("mics.csv", microphones, delimiter=",")
    return ["--mics", "mics.csv", "--method", "network"]


def test_talkers_in_a_room_come_with_their_presence_and_the_models_name(cli):
    options = saved(in_room(at([20, 130, 250]), RING, babble(3, 4)).sum(axis=0))
    answer = strict_json(cli("decompose", "take.wav", *options, "--json", "--out", "a.npz").out)
    assert (answer["method"], answer["model"]) == ("network", "sfd_audio (shipped)")
    azimuths = sorted(each["azimuth_deg"] for each in answer["sources"])
    assert azimuths == pytest.approx([20, 130, 250], abs=4)
    presence = [each["presence"] for each in answer["sources"]]
    assert min(presence) > 0.8
    assert np.load("a.npz")["presence"].tolist() == presence
    assert "presence" in cli("decompose", "take.wav", *options, "--plot", "view.html").out


def test_places_and_levels_inside_the_microphones():
    places = np.array([[0.3, -0.2, 0.1], [-0.4, 0.3, -0.3]])
    emitted = babble(2) * [[1], [0.5]]
    result = found(hiss(free_field(places, ball(20, 1), emitted).sum(axis=0), 30), ball(20, 1))
    assert np.abs(result.positions - places).max() < 0.01
    assert result.levels_db == pytest.approx(
        20 * np.log10([1, 0.5] / np.array(4 * np.pi * 2e-5)), abs=1.5
    )
    assert result.explained > 0.7


@pytest.mark.parametrize(
    "microphones", [ring(2, 0.05), ring(3, 0.05), spiral(128, 0.15)], ids=lambda each: len(each)
)
def test_two_to_128_microphones(microphones):
    samples = hiss(
        free_field(
            at([70], elevation=0 if len(microphones) == 2 else 30), microphones, babble(1, 1)
        )[0]
    )
    result = found(samples, microphones)
    assert result.azimuth_deg == pytest.approx([70], abs=2)
    assert len(result.microphones) == len(microphones)
    assert noted(result, "32 of the microphones") == (len(microphones) > 32)


def test_six_talkers_are_listed_with_a_warning_that_there_may_be_more():
    azimuths = np.arange(6) * 60 + 10
    result = found(talk(azimuths, CUBE, 4), CUBE)
    assert np.sort(result.azimuth_deg) == pytest.approx(azimuths, abs=3)
    assert warned(result, "more sources than are listed")


@pytest.mark.parametrize("microphones", [RING, CUBE], ids=["ring", "cube"])
def test_nine_talkers_get_a_warning(microphones):
    result = found(talk(np.arange(9) * 40, microphones, 4), microphones)
    assert warned(result, "more sources than are listed")


@pytest.mark.parametrize("name", PROPAGATIONS)
def test_every_propagation(name):
    microphones = ball(8, 0.06)
    places = at([35, 200], 1.2, 20)
    propagation = PROPAGATIONS[name].placed(
        array_of(microphones), SPEED_OF_SOUND, sfd.Ball((0, 0, 0), 2)
    )
    samples = hiss(free_field(places, microphones, babble(2), propagation).sum(axis=0))
    result = found(samples, microphones, propagation=PROPAGATIONS[name])
    assert np.sort(result.azimuth_deg) == pytest.approx([35, 200], abs=4)
    assert result.propagation.name == name


@pytest.mark.parametrize(
    ("size", "rate", "speed"),
    [(1484 / 343, RATE, 1484), (1 / 12, 12 * RATE, 343), (800, RATE / 800, 343)],
    ids=["water", "ultrasound", "infrasound"],
)
def test_other_media_and_bands_need_no_other_model(size, rate, speed):
    result = found(talk([40, 170]), size * RING, rate, speed_of_sound=speed)
    assert np.sort(result.azimuth_deg) == pytest.approx([40, 170], abs=3)


def test_the_answer_is_the_same_at_another_rate_level_and_origin():
    samples = talk([40, 170])
    usual = found(samples, RING)
    other = found(1e-4 * resample_poly(samples, 441, 160), RING + np.array([5e5, 6e6, 30]), 44_100)
    # The two are equally loud, so either may come first.
    first, second = np.argsort(usual.azimuth_deg), np.argsort(other.azimuth_deg)
    assert other.azimuth_deg[second] == pytest.approx(usual.azimuth_deg[first], abs=0.5)
    assert other.elevation_deg[second] == pytest.approx(usual.elevation_deg[first], abs=3)


def test_a_clap_among_microphones_that_are_metres_apart():
    microphones = np.random.default_rng(2).uniform(-1, 1, (10, 3)) * [2.3, 2, 1]
    sound = np.roll(clap(np.random.default_rng(0), RATE, RATE), 2000)
    result = found(
        hiss(in_room(np.array([[1, -0.5, 0.2]]), microphones, [sound])[0], 30), microphones
    )
    assert miss(result.positions, [[1, -0.5, 0.2]]) < 0.1


def test_a_steady_noise_is_steady_and_a_talker_has_turns():
    voice = babble(1, 4)[0] * (np.arange(4 * RATE) > 2 * RATE)
    emitted = [band_noise(100, 7000, 0, 4 * RATE), 2 * voice]
    result = found(hiss(free_field(at([40, 170]), CUBE, emitted).sum(axis=0)), CUBE)
    noise, talker = np.argsort(result.azimuth_deg)
    assert result._is_steady[[noise, talker]].tolist() == [True, False]
    turns = result.activity_s[talker]
    assert (turns.min(), turns.max()) == pytest.approx((2, 4), abs=0.4)


def test_a_stated_band_count_and_region_are_obeyed():
    emitted = [band_noise(300, 1500, 0), band_noise(3000, 6000, 1)]
    samples = hiss(free_field(at([40, 170]), CUBE, emitted).sum(axis=0))
    high = found(samples, CUBE, band=(2500, 7000))
    assert high.azimuth_deg == pytest.approx([170], abs=2)
    assert high.frequencies.min() > 2400

    too_many = found(samples, CUBE, sources=3)
    assert np.sort(too_many.presence)[0] < 0.5
    assert warned(too_many, "presence of only", "may not be real")
    assert warned(found(samples, CUBE, sources=1), "another source may be at")

    plane = ((-2, 2), (-2, 2), (at([0])[0, 2],) * 2)
    assert miss(found(samples, CUBE, region=plane).positions, at([40, 170])) < 0.15


@pytest.mark.parametrize("microphones", [BOARD, CUBE], ids=["board", "cube"])
@pytest.mark.parametrize("waves", [0, 300], ids=["a quiet room", "a diffuse field"])
def test_noise_from_nowhere_gives_no_source(microphones, waves):
    rng = np.random.default_rng(0)
    samples = 1e-5 * rng.normal(size=(RATE, len(microphones)))
    if waves:
        samples += free_field(ball(waves, 30), microphones, rng.normal(size=(waves, RATE))).sum(
            axis=0
        )
    result = found(samples, microphones)
    assert result.positions.shape == (0, 3)
    assert warned(result, "no source found")


def test_an_array_or_a_sound_far_from_the_training_gets_a_warning():
    assert warned(found(talk([40], RING / 100), RING / 100), "wavelengths wide", "far from")
    brief = hiss(free_field(at([40]), RING, [band_noise(100, 7000, 0, 300)])[0])
    assert warned(found(brief, RING), "lasts only", "far from")
    whistle = np.sin(2 * np.pi * 2000 * np.arange(RATE) / RATE)
    assert warned(found(hiss(free_field(at([40]), RING, [whistle])[0], 30), RING), "lone tone")


def test_a_geometry_that_is_too_small_is_named():
    result = found(talk([40, 170], 1.3 * RING), RING)
    assert np.sort(result.azimuth_deg) == pytest.approx([40, 170], abs=3)
    assert warned(result, "times as large")


def test_a_tone_at_the_papers_array_keeps_its_networks_for_snapshots():
    assert found(tone(), sfd.paper_array(), 8000).model == "sfd_100-900hz_auto (shipped)"


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--sources 7", "up to 6 sources"),
        ("--background diffuse", "drop --background"),
        ("--directivity 1", "drop --directivity"),
    ],
)
def test_what_the_networks_cannot_do_is_refused(cli, options, words):
    assert_refused(cli("decompose", "take.wav", *saved(talk([40])), *options.split()), words)


def test_an_array_that_is_too_many_samples_wide_is_refused():
    rumble = np.column_stack([band_noise(5, 20, seed) for seed in range(6)])
    with pytest.raises(sfd.InputError, match="to cross this array"):
        found(rumble, 1e5 * RING, band=(5, 20))


def test_a_damaged_model_is_named(cli):
    Path("saved_models/mine").mkdir(parents=True)
    card = '{"format_version": 4, "kind": "audio", "created": "", "training": {}, "validation": {}}'
    Path("saved_models/mine/card.json").write_text(card)
    Path("saved_models/mine/model.keras").write_text("no archive")
    assert_refused(cli("decompose", "take.wav", *saved(talk([40]))), "model.keras", "train again")


def test_the_networks_run_quietly_and_without_tensorflow(cli):
    saved(talk([40]))
    program = (
        "import sys, sfd_keras as sfd;"
        "result = sfd.decompose(sfd.read_recording('take.wav', 'mics.csv'), method='network');"
        "print(round(result.azimuth_deg[0] / 10), 'tensorflow' in sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert (done.stdout, done.stderr) == ("4 False\n", "")


def test_a_changed_keras_file_counts_and_a_damaged_litert_file_does_not(cli):
    from sfd_keras import networks

    measurement = sfd.Measurement.from_signals(talk([40]), RING, RATE)
    for name in ("changed", "damaged"):
        shutil.copytree(find_audio("shipped").folder, Path(name, "mine"))
    Path("damaged/mine/model.tflite").write_bytes(b"TFL3" * 100)
    result = sfd.decompose(measurement, method="network", models="damaged")
    assert result.model == "damaged/mine"
    assert result.azimuth_deg == pytest.approx([40], abs=2)

    # With no weights, every presence is one half, and so nothing is listed.
    model = networks.load(audio=True, models="shipped")
    model.set_weights([0 * each for each in model.get_weights()])
    model.save("changed/mine/model.keras")
    assert not len(sfd.decompose(measurement, method="network", models="changed").positions)


def test_threads_do_not_disturb_each_other():
    azimuths = [30, 120, 210, 300]
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda each: found(talk([each]), RING), azimuths))
    assert [each.azimuth_deg.item() for each in results] == pytest.approx(azimuths, abs=2)


def test_separate_and_render_take_the_method(cli):
    parts = free_field(at([40, 170]), RING, babble(2, 3))
    options = saved(hiss(parts.sum(axis=0), 40))
    assert cli("separate", "take.wav", "parts", *options).code == 0
    summary = strict_json(Path("parts/sources.json").read_text())
    assert summary["method"] == "network"
    for source in summary["sources"]:
        true = parts[int(source["azimuth_deg"] > 100), :, 0]
        error = soundfile.read(Path("parts", source["file"]))[0] - true
        assert 10 * np.log10(true.var() / error.var()) > 8
    assert "by network" in cli("render", "take.wav", "there.wav", "--at", "0.3,0,0", *options).out
    assert_refused(cli("separate", "take.wav", "other", "--toward", 40, *options), "--toward")


def test_track_follows_a_walker_by_the_networks(cli):
    azimuths = np.linspace(30, 110, 5 * RATE)
    options = saved(hiss(turn(babble(1, 5)[0], RING, azimuths)))
    (track,) = sfd.track("take.wav", "mics.csv", method="network").tracks
    assert len(track.times_s) > 8
    assert track.azimuth_deg == pytest.approx(30 + 16 * track.times_s, abs=4)
    assert "sfd_audio" in cli("track", "take.wav", *options, "--verbose", "--out", "a.rttm").out


REAL = ["respeaker/one_talker", "respeaker/two_talkers", "respeaker/three_talkers", "in_turn/four"]
REAL += ["ambisonics/b_format", "ambisonics/tetrahedron", "responses/A4", "ear/left"]
REAL += ["cone/at_325", "triangle_clean/4source", "near_line/at_1_5_9", "ring_of_six/room_a"]
REAL += ["hearing_aids/at_300", "ring_of_eight/open_3"]
WRONG = pytest.mark.xfail(reason="the networks alone are known to miss it", strict=True)
REAL += [
    pytest.param(name, marks=WRONG)
    for name in ("responses/A2", "line/noise", "triangle_noisy/3source")
]


@pytest.mark.parametrize("name", REAL)
def test_a_real_take_is_right(cli, data, monkeypatch, name):
    monkeypatch.chdir(data)
    monkeypatch.setattr(sfd.Decomposition, "held_out_db", 0.0)  # slow, and not what is judged
    case = corpus.cases(data)[name]
    printed = cli("decompose", *case["arguments"], "--method", "network", "--json").out
    is_right, *details = corpus.judged(case, strict_json(printed))
    assert is_right, details
