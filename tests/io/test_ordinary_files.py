"""Files that recorders and programs really write, and messages that name the cause."""

import contextlib
import struct
from pathlib import Path

import h5py
import numpy as np
import pytest
import soundfile
from scipy.io import savemat

import sfd_keras as sfd
from recordings import RATE, RING, at, babble, free_field
from sfd_keras.io.audio import read_audio
from sfd_keras.io.raw import ReadingHints
from support import SPHERE, assert_refused, pressure, warned

TALK = free_field(at([70]), RING, babble(1, 1))[0]


def patched(kind, *edits):
    soundfile.write("a.wav", TALK, RATE, format=kind)
    content = bytearray(Path("a.wav").read_bytes())
    for tag, offset, new in edits:
        start = content.index(tag) + offset
        content[start : start + len(new)] = new
    Path("b.wav").write_bytes(content)


@pytest.mark.parametrize(
    ("kind", "edits"),
    [
        ("WAV", [(b"data", 4, bytes(4))]),
        ("WAVEX", [(b"RIFF", 4, bytes(4)), (b"data", 4, bytes(4))]),
        (
            "WAV",
            [
                (b"RIFF", 4, struct.pack("<I", 0x7FFFF024)),
                (b"data", 4, struct.pack("<I", 0x7FFFF000)),
            ],
        ),
        ("WAV", [(b"data", 4, struct.pack("<I", 1200))]),
        ("RF64", [(b"ds64", 8, bytes(24))]),
        ("RF64", [(b"RF64", 0, b"BW64")]),
        ("WAV", [(b"RIFF", 0, b"BW64")]),
    ],
)
def test_streamed_and_bw64_files_are_read_to_their_end(kind, edits):
    patched(kind, *edits)
    whole, odd = (sfd.read_recording(name, RING, band=(500, 900)) for name in ("a.wav", "b.wav"))
    np.testing.assert_array_equal(odd.data, whole.data)


@pytest.mark.parametrize("suffix", ["mp3", "ogg"])
def test_lossy_files_are_read_with_a_warning(suffix):
    soundfile.write(f"a.{suffix}", TALK[:, [0, 3]], RATE)
    assert warned(sfd.read_recording(f"a.{suffix}", RING[[0, 3]]), "lossy", "phase")


@pytest.mark.parametrize("name", ["a.raw", "a.dat"])
def test_headerless_pcm_is_told_how_to_convert(cli, name):
    (TALK * 1e4).astype("<i2").tofile(name)
    assert_refused(cli("decompose", name), "headerless", "sox")


@pytest.mark.parametrize(("kind", "axes"), [("FIRE", (0, 1, 3, 2)), ("FIR-E", (0, 1, 2, 3))])
def test_a_sofa_files_axes_follow_its_data_type(kind, axes):
    responses = np.random.default_rng(0).normal(size=(1, 6, 64, 3))
    with h5py.File("a.sofa", "w") as file:
        file.attrs.update(Conventions="SOFA", DataType=kind)
        file["Data.IR"], file["Data.SamplingRate"] = responses.transpose(axes), [8000.0]
        file["ReceiverPosition"] = RING
        file["ReceiverPosition"].attrs["Type"] = "cartesian"
    observed = sfd.read_recording("a.sofa", frequency=1000, take=2).data[0, 0]
    np.testing.assert_allclose(observed, np.fft.rfft(responses[0, :, :, 1])[:, 8])


def test_assumed_pascals_and_the_calibrations_range_are_said(cli):
    savemat("a.mat", {"p": pressure(), "mics": SPHERE, "f": 500.0})
    np.savetxt("c.txt", np.linspace(1, 1.02, 64))
    assert "assuming that the file is in Pa" in cli("decompose", "a.mat").out
    assert "from 1 to 1.02 Pa" in cli("decompose", "a.mat", "--calibration=c.txt", "--verbose").out


def test_too_many_microphones_name_the_limit(cli):
    many = np.random.default_rng(0).normal(size=(1025, 3))
    np.savez("a.npz", pressure=np.ones(1025, complex), microphones=many, frequency=500)
    assert_refused(cli("decompose", "a.npz"), "1024")
    assert_refused(cli("decompose", "a.npz", "--mics", "a.npz"), "1024")


def test_an_mp3_file_is_the_same_in_any_order_and_the_decoder_is_quiet(capfd):
    soundfile.write("a.mp3", np.random.default_rng(0).normal(0, 0.1, (64_000, 2)), 16_000)
    whole, _ = soundfile.read("a.mp3")
    with contextlib.ExitStack() as stack:
        signals = read_audio([Path("a.mp3")], ReadingHints(2, None, None, None), stack).content
        for start in (40_000, 3_000, 23_000):
            part = signals.read(start, start + 2_000)
            np.testing.assert_allclose(part, whole[start : start + 2_000], atol=1e-4)
    assert not capfd.readouterr().err
