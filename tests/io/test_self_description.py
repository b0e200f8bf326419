"""What a file or a board says of itself is read or named, and no first moment decides."""

import struct
from pathlib import Path

import h5py
import numpy as np
import pytest
import soundfile
from scipy.io import savemat

import sfd_keras as sfd
from recordings import RATE, at, babble, free_field, hiss
from sfd_keras.io.hrtf import read_head
from sfd_keras.io.tables.geometry import read_points
from sfd_keras.output.rttm import recording_name
from support import assert_refused, ball, noted, ring, warned

VOICE = 0.1 * babble(1, 1)[0] / np.abs(babble(1, 1)).max()
(X, Y, Z), ROOT_HALF = at([70], 1, 35)[0], np.sqrt(0.5)
TETRAHEDRON = np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]]) / np.sqrt(3)
GAINS = {
    "ambix": [1, Y, Z, X],
    "ambix-n3d": [1, *(np.sqrt(3) * np.array([Y, Z, X]))],
    "fuma": [ROOT_HALF, X, Y, Z],
    "A-format": 0.5 + 0.5 * TETRAHEDRON @ [X, Y, Z],
}


def encoded(gains):
    return hiss(np.outer(VOICE, gains), 40) * (np.array(gains) != 0)


def direction(result):
    return [*result.azimuth_deg, *result.elevation_deg]


@pytest.mark.parametrize("held", GAINS)
@pytest.mark.parametrize("named", ["ambix", "fuma"])
def test_a_mistaken_ambisonic_format_is_named(held, named):
    soundfile.write("a.wav", encoded(GAINS[held]), RATE, "FLOAT")
    warnings = sfd.read_recording("a.wav", named).warnings
    assert [held in each.split("likely")[1] for each in warnings] == [True] * (held != named)


def test_an_amb_file_is_fuma_whatever_it_is_called():
    soundfile.write("a.amb", encoded(GAINS["fuma"]), RATE, "PCM_16", format="WAVEX")
    plain, marked = (
        bytes.fromhex("00001000800000aa00389b71"),
        bytes.fromhex("2107d3118644c8c1ca000000"),
    )
    Path("a.amb").write_bytes(Path("a.amb").read_bytes().replace(plain, marked, 1))
    for name in (None, "ambix"):
        result = sfd.decompose(sfd.read_recording("a.amb", name))
        assert direction(result) == pytest.approx([70, 35], abs=1)
        assert warned(result, "says that it holds fuma") == bool(name)


@pytest.mark.parametrize("order", "><")
def test_a_caf_files_adaptor_matrix_is_applied(order):
    adaptor = np.array([[np.sqrt(2), 0, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1], [0, 1, 0, 0]])
    soundfile.write("a.caf", encoded([*GAINS["fuma"], 0.3]), RATE, "FLOAT")  # with a click track
    body = bytes.fromhex("1ad318c300e55576be2d0dca2460bc89") + struct.pack(f"{order}II", 4, 4)
    body += adaptor.astype(f"{order}f4").tobytes()
    data = Path("a.caf").read_bytes()
    Path("a.caf").write_bytes(data[:52] + b"uuid" + struct.pack(">q", len(body)) + body + data[52:])
    result = sfd.decompose(sfd.read_recording("a.caf", "ambix"))
    assert (direction(result), result.warnings) == (pytest.approx([70, 35], abs=1), [])


@pytest.mark.parametrize(
    ("name", "gains"), [("ambix", [1, Y, 0, X]), ("ambix", [1, Y, X]), ("fuma", [ROOT_HALF, X, Y])]
)
def test_horizontal_b_format_gives_the_azimuth_and_no_sign(name, gains):
    soundfile.write("a.wav", encoded(gains), RATE, "FLOAT")
    result = sfd.decompose(sfd.read_recording("a.wav", name))
    assert direction(result) == pytest.approx([70, 35], abs=2)
    assert warned(result, "no Z", "up or down")


@pytest.mark.parametrize("playing", [False, True], ids=["silent start", "playback"])
def test_a_shifted_board_is_right_from_a_file_and_live(playing):
    board = ring(6, 0.0463)[[2, 3, 4, 5, 0, 1]]
    voices = babble(2, 4)
    heard = hiss(free_field(at([11]), board, voices[:1])[0], 30)[: voices.shape[1]]
    spare = np.outer(voices[1], [1, 0.9]) * playing * heard.std() / voices[1].std()
    samples = np.roll(np.c_[heard, spare], 2, axis=1) / np.abs(heard).max() / 4
    samples = np.pad(samples, ((0 if playing else RATE, 0), (0, 0)))
    soundfile.write("a.wav", samples, RATE, "FLOAT")
    result = sfd.decompose(sfd.read_recording("a.wav", "respeaker-6"))
    assert result.azimuth_deg == pytest.approx([11], abs=1)
    steps = sfd.live(np.array_split(samples, 77), "respeaker-6", RATE)
    angles = [source["azimuth_deg"] for step in steps for source in step["sources"]]
    assert len(angles) > 10
    assert angles == pytest.approx([11] * len(angles), abs=5)


def write_sofa(responses, **variables):
    with h5py.File("a.sofa", "w") as file:
        file.attrs["Conventions"] = "SOFA"
        file["Data.IR"], file["Data.SamplingRate"] = responses, [RATE]
        for name, (values, kind) in variables.items():
            file[name] = values
            file[name].attrs["Type"] = kind


def test_sofa_gives_its_temperature_and_its_harmonics():
    pulse = np.sinc(np.arange(600) - 100.3) * np.hanning(1201)[500:1100]
    harmonics = (np.zeros((1, 3)), "spherical harmonics")
    write_sofa(
        np.outer(GAINS["ambix-n3d"], pulse)[None],
        ReceiverPosition=harmonics,
        RoomTemperature=([303.15], ""),
    )
    result = sfd.decompose(sfd.read_recording("a.sofa"))
    assert result.speed_of_sound == pytest.approx(349.0, abs=0.1)
    assert direction(result) == pytest.approx([70, 35], abs=1)


def test_a_head_that_was_turned_for_each_measurement_is_read():
    views = ring(12, 1.0)
    responses = np.zeros((12, 2, 32))
    responses[:, :, 5] = 1 + 0.5 * np.outer(-views[:, 1], [1, -1])
    write_sofa(
        responses, SourcePosition=([[2.0, 0, 0]], "cartesian"), ListenerView=(views, "cartesian")
    )
    np.testing.assert_allclose(read_head(Path("a.sofa")).rays, 2 * views * [1, -1, 1], atol=1e-9)


def write_struct(path, fields):
    """As MATLAB writes it: in v7.3 each array is transposed, and an empty one is its shape."""
    if path.endswith("5.mat"):
        return savemat(path, {"S": fields})
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in fields.items():
            is_text, is_empty = isinstance(value, str), not np.size(value)
            stored = np.array([list(map(ord, value))], "u2") if is_text else np.atleast_2d(value)
            file[f"S/{name}"] = np.zeros(2, "u8") if is_empty else stored.T
            file[f"S/{name}"].attrs.update(
                {
                    "MATLAB_class": np.bytes_("char" if is_text else "double"),
                    "MATLAB_empty": int(is_empty),
                }
            )
    return None


@pytest.mark.parametrize("path", ["v5.mat", "v73.mat"])
def test_a_miro_struct_is_read_and_a_heads_is_named(path):
    rays = ball(26, 1.0)
    grid = np.c_[np.arctan2(rays[:, 1], rays[:, 0]), np.arccos(rays[:, 2]), np.ones(26)]
    delays = 100 - 0.1 * rays @ [X, Y, Z] / 343 * RATE
    responses = np.sinc(np.arange(600) - delays[:, None]) * np.hanning(1201)[500:1100]
    fields = {
        "impulseResponses": responses,
        "quadratureGrid": grid,
        "radius": 0.1,
        "FS": RATE,
        "averageAirTemp": np.zeros((0, 0)),
    }
    write_struct(path, fields)
    assert direction(sfd.decompose(sfd.read_recording(path), sources=1)) == pytest.approx(
        [70, 35], abs=1
    )
    write_struct(path, {**fields, "type": "HRIR"})
    with pytest.raises(sfd.InputError, match="type HRIR"):
        sfd.read_recording(path)


@pytest.mark.parametrize(
    ("names", "shared"),
    [
        (["a/meet.CH1.wav", "a/meet.CH2.wav"], "meet"),
        (["ES2002a.Array1-01.wav", "ES2002a.Array1-02.wav"], "ES2002a.Array1"),
        (["lunch_mic9.wav", "lunch_mic10.wav"], "lunch"),
        (["take/ch1.wav", "take/ch2.wav"], "take"),
        (["meet.CH1.wav"], "meet.CH1"),
    ],
)
def test_files_of_a_channel_each_share_their_recordings_name(names, shared):
    assert recording_name(names) == shared


def test_an_assumed_unit_is_named(cli):
    soundfile.write(
        "a.wav", hiss(free_field(at([11]), ring(6, 0.05), VOICE[None])[0]), RATE, "FLOAT"
    )
    np.savetxt("ring.txt", ring(6, 0.05))
    assert "geometry in metres" in cli("decompose", "a.wav", "--mics=ring.txt").out
    assert (
        "geometry in metres" not in cli("decompose", "a.wav", "--mics=ring.txt", "--mic-unit=m").out
    )
    assert not noted(sfd.read_recording("a.wav", "ring.txt", mic_unit="m"), "assumed")
    assert_refused(cli("decompose", "a.wav"), "--mics")


def test_too_many_points_are_refused_before_they_are_parsed(monkeypatch):
    Path("points.csv").write_text("0,0,1\n" * 1_300_000)
    monkeypatch.delattr("sfd_keras.io.tables.geometry.parse_table")
    with pytest.raises(sfd.InputError, match="1,300,000 lines"):
        read_points(Path("points.csv"))
