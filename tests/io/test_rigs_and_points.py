"""An array's calibration, and the files of places that --at takes."""

import json
from pathlib import Path

import numpy as np
import pytest
import soundfile

import sfd_keras as sfd
from recordings import RATE, RING, at, babble, free_field, hiss
from sfd_keras.io.rig import Rig
from support import SPHERE, assert_refused, ball, noisy, pressure

SPEAKERS = ball(8, 0.5)


@pytest.fixture
def takes():
    """Snapshots from the ``SPEAKERS``, with the geometry in metres and in millimetres."""
    names = [f"t{index}.npz" for index in range(len(SPEAKERS))]
    for seed, (name, place) in enumerate(zip(names, SPEAKERS, strict=True)):
        np.savez(name, pressure=noisy(pressure([place], [1]), 40, seed), frequency=500)
    np.savetxt("m.csv", SPHERE, delimiter=",")
    np.savetxt("mm.csv", 1000 * SPHERE, delimiter=",")
    return names


@pytest.mark.parametrize(("scale", "header"), [(1000, ""), (100, "x (cm),y (cm),z (cm)"), (1, "")])
def test_the_places_of_takes_share_the_geometrys_unit_unless_they_have_another(
    takes, scale, header
):
    np.savetxt("at.csv", scale * SPEAKERS, delimiter=",", header=header, comments="")
    rig = sfd.calibrate(takes, "mm.csv", mic_unit="mm", at="at.csv")
    np.testing.assert_allclose(rig["places_m"], SPEAKERS, atol=1e-3)


def test_places_in_millimetres_that_nothing_states_are_refused(cli, takes):
    np.savetxt("at.csv", 1000 * SPEAKERS, delimiter=",")
    assert_refused(cli("calibrate", *takes, "--mics=m.csv", "--at=at.csv"), "at.csv", "x (mm)")


def test_a_place_that_is_not_finite_is_named_by_its_row(cli, takes):
    places = SPEAKERS.copy()
    places[2, 1] = np.nan
    np.savetxt("at.csv", places, delimiter=",")
    assert_refused(cli("calibrate", *takes, "--mics=m.csv", "--at=at.csv"), "row 3 of at.csv")
    with pytest.raises(sfd.InputError, match="row 3 of --at"):
        sfd.calibrate(takes, "m.csv", at=places)


@pytest.mark.parametrize("changes", [{"format": "my calibration"}, {"format": None}, {}])
def test_a_rig_without_its_format_is_no_bare_geometry(cli, takes, changes):
    rig = Rig(SPHERE, np.ones(64), np.zeros(64), 345.0).to_dict()
    del rig["format"]
    Path("rig.json").write_text(json.dumps(rig | changes))
    assert_refused(cli("decompose", takes[0], "--mics=rig.json"), "gains", '"sfd calibration"')


def test_a_geometry_with_a_format_of_its_own_is_read(takes):
    Path("own.json").write_text(json.dumps({"format": "lab", "microphones_m": SPHERE.tolist()}))
    np.testing.assert_allclose(sfd.read_recording(takes[0], "own.json").microphones, SPHERE)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("path.csv", "time,x,y,z\n0,0,0,0\n0.5,0.1,0,0\n1,0.2,0,0\n"),
        ("path.csv", "t (s),x,y,z\n0,0,0,0\n1,0.1,0,0\n2,0.2,0,0\n"),
        ("path.csv", "x,y,z,timestamp\n0,0,0,00:00\n0.1,0,0,00:01\n"),
        ("path.json", '[{"time": 0, "x": 0, "y": 0, "z": 0}, {"time": 1, "x": 1, "y": 0, "z": 0}]'),
        ("path.json", '{"time_s": [0, 1], "positions": [[0, 0, 0], [1, 0, 0]]}'),
    ],
)
def test_a_moving_listener_is_refused(cli, name, text):
    soundfile.write("a.wav", hiss(free_field(at([30]), RING, babble(1, 1))[0]), RATE, "FLOAT")
    np.savetxt("ring.csv", RING, delimiter=",")
    Path(name).write_text(text)
    assert_refused(cli("render", "a.wav", "out.wav", "--mics=ring.csv", "--at", name), "moves")
    assert not Path("out.wav").exists()


def test_the_places_of_takes_may_have_their_times(takes):
    rows = np.column_stack([30.0 * np.arange(len(SPEAKERS)), SPEAKERS])
    np.savetxt("at.csv", rows, delimiter=",", header="time,x,y,z", comments="")
    rig = sfd.calibrate(takes, "m.csv", at="at.csv")
    np.testing.assert_allclose(rig["places_m"], SPEAKERS, atol=1e-3)
