import json
import shutil
import tracemalloc
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import soundfile
from scipy.signal import correlate

import sfd_keras as sfd
from recordings import CUBE, RATE, RING, at, babble, free_field, hiss, in_room
from support import AMPLITUDES, PLACES, SPHERE, assert_refused, ball, pressure, tone, warned

KEMAR = "formats/mit_kemar_normal_pinna.sofa"


def sdr(estimate, true):
    assert estimate.shape == true.shape
    return 10 * np.log10(np.sum(true**2) / np.sum((estimate - true) ** 2))


def parts(folder="out"):
    return [soundfile.read(path)[0] for path in sorted(Path(folder).glob("source*.wav"))]


def best(true):
    return [max(sdr(part, each) for part in parts()) for each in true]


def observed(signals, microphones, rate=RATE):
    return sfd.Measurement.from_signals(signals, microphones, rate)


@pytest.fixture
def talk():
    """One talker on the left of a ring, as files."""
    soundfile.write(
        "talk.wav",
        hiss(free_field(at([90], elevation=0), RING, babble(1, 1)).sum(0), 40),
        RATE,
        "FLOAT",
    )
    np.savetxt("ring.csv", RING, delimiter=",")
    return "talk.wav", "--mics=ring.csv"


def test_two_talkers_in_a_room_come_apart_across_the_joins():
    true = in_room(at([30, 160]), CUBE, babble(2, 9))
    sfd.separate(observed(hiss(true.sum(axis=0)), CUBE), "out")
    assert min(best(true[..., 0])) > 7
    sources = json.loads(Path("out/sources.json").read_text())["sources"]
    for source, part in zip(sources, parts(), strict=True):
        own = np.argmax([sdr(part, each) for each in true[..., 0]])
        assert source["azimuth_deg"] == pytest.approx([30, 160][own], abs=3)


def test_a_talker_who_never_pauses_is_not_learned_as_part_of_another():
    emitted = babble(2, 6)
    emitted[1, 2 * RATE : 4 * RATE] = 0
    true = in_room(at([30, 160]), RING, emitted)
    result = sfd.separate(observed(hiss(true.sum(axis=0)), RING), "out")
    assert sorted(map(len, result.activity_s)) == [1, 2]
    assert min(best(true[..., 0])) > 7


@pytest.mark.parametrize("microphones", [RING, CUBE], ids=["ring", "cube"])
def test_in_a_free_field_they_come_apart_at_their_own_level(microphones):
    true = 1e-3 * free_field(at([30, 160]), microphones, babble(2))
    sfd.separate(observed(hiss(true.sum(axis=0), 40), microphones), "out")
    assert min(best(true[..., 0])) > 18


def test_two_tones_of_one_frequency_come_apart_and_a_peak_is_not_clipped():
    result = sfd.separate(observed(100 * hiss(tone(seconds=2), 40), SPHERE, 8000), "out")
    time = np.arange(16000) / 8000
    for part, place, amplitude in zip(parts(), PLACES, AMPLITUDES, strict=True):
        phasor = 100 * pressure([place], [amplitude])[0]
        assert sdr(part, (phasor * np.exp(1000j * np.pi * time)).real) > 22
    assert warned(result, "peaks at", "clips")


def test_rendering_matches_a_microphone_that_was_left_out_and_mutes():
    microphones = ball(32, 1.0)
    true = free_field(PLACES, microphones, babble(2))
    recording = observed(hiss(true.sum(axis=0), 40)[:, 1:], microphones[1:])
    result = sfd.render(recording, "all.wav", at=microphones[0])
    assert sdr(soundfile.read("all.wav")[0], true.sum(axis=0)[:, 0]) > 20
    sfd.render(recording, "one.wav", at=microphones[0], mute=2)
    first = np.linalg.norm(PLACES - result.positions[0], axis=1).argmin()
    assert sdr(soundfile.read("one.wav")[0], true[first, :, 0]) > 20
    with pytest.raises(sfd.InputError, match="is at source"):
        sfd.render(recording, "none.wav", at=PLACES[0])


@pytest.mark.parametrize(("facing", "side"), [(0, 1), (180, -1)])
def test_a_source_on_the_left_is_earlier_and_louder_in_the_left_ear(cli, talk, data, facing, side):
    done = cli(
        "render", *talk, "ears.wav", "--at=0,0,0", "--hrtf", data / KEMAR, "--facing", facing
    )
    assert "undetermined" in done.out
    near, far = soundfile.read("ears.wav")[0].T[::side]
    assert len(near) == RATE
    assert near.std() > 1.3 * far.std()
    assert 0.5e-3 < (correlate(far, near).argmax() - RATE + 1) / RATE < 1e-3
    ear, alone = (
        np.fft.rfft(each)[200:800] for each in (near, soundfile.read("talk.wav")[0][:, 0])
    )
    assert 0.7 < np.linalg.norm(ear) / np.linalg.norm(alone) < 2


def test_what_cannot_be_rendered_gets_one_line(cli, talk):
    for options, words in [
        (["--hrtf", "talk.wav"], "no HRTF"),
        (["--mute=1"], "--mute some"),
        (["--facing=90"], "--hrtf"),
        (["--at=5000,0,0"], "in metres"),
    ]:
        assert_refused(cli("render", *talk, "a.wav", "--at=0,0,0", *options), words)
    assert_refused(cli("render", *talk, "talk.wav", "--at=0,0,0", "--force"), "one of the inputs")
    sphere = ball(12, 0.042)
    placed = sfd.decompose(
        pressure(at([0]), [1], sphere), sphere, 500, 1, propagation=sfd.RigidSphere()
    ).propagation
    recording = observed(hiss(free_field(at([40]), sphere, babble(1, 1), placed)[0]), sphere)
    with pytest.raises(sfd.InputError, match="inside the"):
        sfd.render(recording, "a.wav", at=(0.01, 0, 0), propagation=sfd.RigidSphere())
    assert not Path("a.wav").exists()


def test_room_responses_are_no_hrtf(cli, talk, data):
    sofa = data / "formats/dechorate_5rx.sofa"
    assert_refused(cli("render", *talk, "a.wav", "--at=0,0,0", "--hrtf", sofa), "no HRTF", "2 ears")


def test_nothing_is_replaced_unasked_or_left_half_written(cli, talk, monkeypatch):
    soundfile.write("noise.wav", np.random.default_rng(0).normal(size=(RATE, 6)), RATE, "FLOAT")
    assert_refused(cli("separate", "noise.wav", "out", talk[1]), "no source")
    assert cli("separate", *talk, "out").code == 0
    before = {path: path.read_bytes() for path in Path().rglob("*.*")}
    assert_refused(cli("separate", *talk, "out"), "exists", "--force")
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=100))
    for command in (
        ["separate", "out", "--force"],
        ["separate", "new"],
        ["render", "a.wav", "--at=0,0,0"],
    ):
        assert_refused(cli(command[0], *talk, *command[1:]), "No space")
    assert {path: path.read_bytes() for path in Path().rglob("*.*")} == before
    assert not Path("new").exists()


def test_ten_times_the_length_takes_no_more_memory():
    from sfd_keras.audio.render import Ears
    from sfd_keras.audio.streams import Streams

    signals = hiss(free_field(at([30]), RING, babble(1)).sum(axis=0))
    found, peaks = sfd.decompose(observed(signals, RING)), []
    for repeats in (4, 40):
        streams = Streams.of(found)
        sound = replace(
            streams.sound, origin=np.tile(signals, (repeats, 1)), frames=repeats * len(signals)
        )
        tracemalloc.start()
        blocks = Ears(np.zeros(3)).blocks(replace(streams, sound=sound), np.ones(1, bool))
        assert sum(map(len, blocks)) == sound.frames
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.3 * peaks[0]


def test_a_wide_array_measures_a_talker_whose_turn_was_cut_short(monkeypatch):
    monkeypatch.setattr(
        "sfd_keras.tracking.turns.within", lambda own, times, before=0, after=0: times < 1 + after
    )
    emitted, microphones = babble(2, 3), SPHERE[::3]
    result = sfd.decompose(
        observed(hiss(free_field(PLACES[:2], microphones, emitted).sum(0), 40), microphones)
    )
    assert result.levels_db == pytest.approx([20 * np.log10(1 / (4 * np.pi * 2e-5))] * 2, abs=0.5)
