"""Boards by name, channel maps and orders, and files as other programs write them."""

import shutil
import subprocess
from pathlib import Path

import h5py
import numpy as np
import pytest
import soundfile

import sfd_keras as sfd
from recordings import RATE, RING, at, babble, free_field, hiss
from sfd_keras.acoustics.boards import boards
from sfd_keras.io.hrtf import read_head
from sfd_keras.io.tables.calibration import read_calibration
from sfd_keras.io.tables.geometry import read_geometry
from support import assert_refused, ball, ring

needs_ffmpeg = pytest.mark.skipif(not shutil.which("ffmpeg"), reason="ffmpeg is not on PATH")


def talk(microphones, propagation=None):
    return 0.5 * hiss(free_field(at([11]), microphones, babble(1, 1), propagation)[0], 30)


def azimuth(paths, microphones):
    return sfd.decompose(sfd.read_recording(paths, microphones)).azimuth_deg


def polar(radius, degrees):
    return (
        radius
        * np.c_[np.cos(np.radians(degrees)), np.sin(np.radians(degrees)), 0 * np.array(degrees)]
    )


@pytest.mark.parametrize(
    ("name", "microphones", "before", "after", "shift"),
    [
        ("respeaker-usb", polar(0.032, [180, 270, 0, 90]), 1, 1, 0),
        ("respeaker-4", polar(0.0405, [180, 90, 0, 270]), 0, 0, 0),
        ("respeaker-6", polar(0.0463, range(120, 480, 60)), 0, 2, 0),
        ("respeaker-6", polar(0.0463, range(120, 480, 60)), 0, 2, 3),
        ("uma-8", np.vstack([[0, 0, 0], polar(0.043, range(90, -270, -60))]), 0, 1, 0),
    ],
)
def test_a_board_brings_its_geometry_and_raw_channels(name, microphones, before, after, shift):
    soundfile.write(
        "a.wav", np.roll(np.pad(talk(microphones), ((0, 0), (before, after))), shift, 1), RATE
    )
    result = sfd.decompose(sfd.read_recording("a.wav", name))
    assert (result.azimuth_deg, result.warnings) == (pytest.approx([11], abs=1), [])


def test_the_list_names_every_board_and_a_file_of_that_name_wins(cli):
    listed = cli("arrays").out
    assert all(name in listed for name in [*boards(), "fuma", "None was tried on the hardware"])
    soundfile.write("a.wav", talk(RING)[:, :5], RATE)
    assert_refused(cli("decompose", "a.wav", "--mics=respeaker-usb"), "6 channels", "has 5")
    assert_refused(cli("decompose", "a.wav", "--mics=respeeker"), "sfd arrays")
    np.savetxt("respeaker-usb", RING[:5])
    assert azimuth("a.wav", "respeaker-usb") == pytest.approx([11], abs=1)


def test_a_sphere_by_name_is_rigid_and_evenly_covered():
    for name, radius in (("em32", 0.042), ("em64", 0.042), ("zylia", 0.049)):
        points = boards()[name].positions
        assert np.linalg.norm(points, axis=1) == pytest.approx(radius)
        assert np.linalg.eigvalsh(points.T @ points / len(points)) == pytest.approx(
            radius**2 / 3, rel=0.15
        )
    soundfile.write("a.wav", talk(points, sfd.RigidSphere()), RATE)
    assert sfd.decompose(sfd.read_recording("a.wav", "zylia")).propagation.name == "rigid-sphere"


def test_the_uma_16_is_acoulars(data):
    np.testing.assert_allclose(
        boards()["uma-16"].positions, read_geometry(data / "formats/minidsp_uma-16.xml")
    )


def test_an_odas_map_is_followed():
    order, signals = [5, 2, 7, 1], np.zeros((RATE, 8))
    signals[:, np.subtract(order, 1)] = talk(RING[:4])
    soundfile.write("a.wav", signals, RATE)
    mics = ",".join(f"{{ mu = ({x:f}, {y:f}, {z:f}); }}" for x, y, z in RING[:4])
    Path("a.cfg").write_text(f"mapping: {{ map: (5, 2, 7, 1); }}\ngeneral: {{ mics = ({mics}); }}")
    assert azimuth("a.wav", "a.cfg") == pytest.approx([11], abs=1)


@pytest.mark.parametrize(
    "order", [[1, 2, 3, 4, 5, 6], [1, 3, 2, 5, 6, 4]], ids=["as given", "vorbis"]
)
def test_an_oggs_channel_order_is_tried(order):
    soundfile.write("a.ogg", talk(RING)[:, np.subtract(order, 1)], RATE, compression_level=0.1)
    result = sfd.decompose(sfd.read_recording("a.ogg", RING))
    assert result.azimuth_deg == pytest.approx([11], abs=2)
    assert any("1, 3, 2, 5, 6, 4" in note for note in result.notes)


@needs_ffmpeg
@pytest.mark.parametrize(
    ("count", "name"), [(3, "a.ogg"), (5, "a.opus"), (7, "a.opus"), (8, "a.ogg")]
)
def test_ffmpegs_channel_orders_are_undone(count, name):
    soundfile.write("a.wav", talk(ring(count, 0.05)), RATE)
    subprocess.run(
        [
            "ffmpeg",
            "-v",
            "error",
            "-i",
            "a.wav",
            "-q:a" if "ogg" in name else "-b:a",
            "9" if "ogg" in name else "900k",
            name,
        ],
        check=True,
    )
    assert azimuth(name, ring(count, 0.05))[0] == pytest.approx(11, abs=4)


def test_audacitys_first_track_comes_first():
    for number, channel in enumerate(talk(RING).T, 1):
        soundfile.write("take.wav" if number == 1 else f"take-{number}.wav", channel, RATE)
    assert azimuth(list(Path().glob("*.wav")), RING) == pytest.approx([11], abs=1)


def test_a_flac_stream_of_unknown_length_is_read():
    soundfile.write("a.flac", talk(RING), RATE)
    data = bytearray(Path("a.flac").read_bytes())
    data[21:26] = bytes([data[21] & 0xF0, 0, 0, 0, 0])
    Path("a.flac").write_bytes(data)
    assert "read 1 s" in " ".join(sfd.read_recording("a.flac", RING).notes)


@pytest.mark.parametrize(
    "text", ["channel,M V/Pa\n1,50\n2,25\n", "channel,mV/Pa\n-------,-----\n1,50\n2,25\n"]
)
def test_a_calibrations_header_is_understood(text):
    Path("a.csv").write_text(text)
    assert read_calibration("a.csv") == pytest.approx([20, 40])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("channel,factor\n1,5\n2,x\n3,4\n", "line 3"),
        ("factor\n5\n4\noops\n", "line 4"),
        ("factor\n5\n4\0\n3\n", "line 3.*NUL"),
    ],
)
def test_a_bad_calibration_cell_is_named_by_its_line(text, words):
    Path("a.csv").write_text(text)
    with pytest.raises(sfd.InputError, match=words):
        read_calibration("a.csv")


def test_an_hrtf_honours_its_view_and_takes_the_nearest_radius():
    rays = np.vstack([ball(40, 0.4), ball(40, 1.5)])
    responses = np.zeros((80, 2, 16))
    responses[:, :, 4] = 1 + 0.5 * np.sign(rays[:, :1]) * [
        -1,
        1,
    ]  # it looks along +y, so its left is -x
    with h5py.File("head.sofa", "w") as file:
        file.attrs["Conventions"] = "SOFA"
        file["Data.IR"], file["Data.SamplingRate"] = responses, [48000.0]
        for name, values in (("SourcePosition", rays), ("ListenerView", [[0, 1.0, 0]])):
            file[name] = values
            file[name].attrs["Type"] = "cartesian"
    head = read_head(Path("head.sofa"))
    for distance, radius in ((0.3, 0.4), (3, 1.5)):
        index = head.nearest(np.array([0, distance, 0]))[0]
        assert rays[index] @ [-1, 0, 0] == pytest.approx(radius, rel=0.1)
        assert head.responses[index, 0, 4] > head.responses[index, 1, 4]
