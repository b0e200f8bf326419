from pathlib import Path

import numpy as np
import pytest
import soundfile

import sfd_keras as sfd
from recordings import RATE, RING, babble
from sfd_keras.acoustics.array_model import array_model_of
from sfd_keras.acoustics.arrays import array_of
from sfd_keras.simulation import sounds
from sfd_keras.simulation.rooms import Room
from support import assert_refused, ball, strict_json

pra = pytest.importorskip("pyroomacoustics")


@pytest.mark.parametrize(
    "flags", ["--sources 2", "--sound a.wav", "--signal clap --sources 1 --rigid-sphere"]
)
def test_a_room_comes_back_with_its_truth(cli, flags):
    np.save("mics.npy", ball(8, 0.05) if "rigid" in flags else RING)
    soundfile.write("a.wav", babble(1)[0] / 20, 22050)
    assert cli("simulate", "r.wav", "--mics", "mics.npy", "--t60", 0.25, *flags.split()).code == 0
    truth = strict_json(Path("r_truth.json").read_text())
    rigid = [flag for flag in flags.split() if "rigid" in flag]
    found = strict_json(cli("decompose", "r.wav", "--mics", "r_mics.csv", *rigid, "--json").out)
    ours, true = (sorted(s["azimuth_deg"] for s in each["sources"]) for each in (found, truth))
    assert (found["method"], truth["t60_s"]) == ("broadband", 0.25)
    assert ours == pytest.approx(true, abs=3)


@pytest.mark.parametrize("count", [1, 3])
def test_in_a_meeting_each_talker_has_turns_and_none_overlap(count):
    emitted = sounds.draw_sounds("meeting", count, np.random.default_rng(0), 20 * RATE, RATE)
    speaking = np.array(emitted) != 0
    assert speaking.sum(axis=0).max() == 1
    assert (speaking.mean(axis=1) > 0.2 / count).all()


def test_a_vanishing_sphere_hears_what_the_library_gives():
    array, source = array_of(ball(6, 1e-4)), np.array([1.0, 0.5, 0.2])
    room = Room.draw(array.positions, 0.4, np.random.default_rng(0), 12)
    ours, theirs = (
        room.responses(array_model_of(array, None, *kind), source, RATE)[0]
        for kind in ([sfd.RigidSphere()], [])
    )
    ours, theirs = (np.fft.rfft(each, 8192)[100:500] for each in (ours, theirs))
    assert np.linalg.norm(ours - theirs) < 0.1 * np.linalg.norm(theirs)


def test_steady_noise_in_a_room_is_steady():
    sfd.simulate("r.wav", microphones=RING, t60=0.2, signal="noise", freq=2000, sample_rate=RATE)
    assert "steady noise" in sfd.read_recording("r.wav", RING).notes[-1]


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("r.wav --t60 0", "above 0"),
        ("r.wav --t60 0.01", "as dry as"),
        ("r.wav --t60 400", "in seconds"),
        ("r.wav --t60 0.4 --flow 9,0,0", "cannot be combined"),
        ("r.wav --sound none.wav", "does not exist"),
        ("r.wav --sound a.wav --sound a.wav --sources 3", "a --sound each"),
        ("r.npz --signal speech", ".wav"),
    ],
)
def test_an_impossible_scene_is_one_line(cli, flags, words):
    assert_refused(cli("simulate", *flags.split()), words)
    assert not list(Path().iterdir())
