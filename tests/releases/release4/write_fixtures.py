"""Wrote ``stored.tar.xz``, ``answers.json`` and ``members.json``.

It runs only on release 4, commit 851e0f4.
"""

import json
import os
import struct
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path
from unittest.mock import patch

import numpy as np
import soundfile
from PIL import Image

import sfd_keras
from sfd_keras import networks
from sfd_keras.cli.main import main
from sfd_keras.graph.runtime import keras
from sfd_keras.networks import conv_mlp, one_pass
from sfd_keras.training import report, run

HERE = Path(__file__).resolve().parent
RATE = 8000
SAMPLES = 4000
MICROPHONES = sfd_keras.paper_array()[::4].round(4)
REGION = ((-0.4, 0.4),) * 3
SETTING = "--freq 200 --mics mics.csv --region -.4:.4,-.4:.4,-.4:.4"
MISMATCH = "--gain-error 1 --phase-error 5 --position-error 0.005"
TRAIN = f"train {SETTING} --sources 1 --effort 0.02 --directivity 1 {MISMATCH}"
RNG = np.random.default_rng(4)


def sfd(line):
    main(line.split())


def write_16_bits(path, signals, rate, **options):
    soundfile.write(path, 0.9 * signals / abs(signals).max(), rate, "PCM_16", **options)


def with_noise(values):
    """The values, with white noise that is 40 dB down."""
    noise = RNG.normal(size=values.shape)
    if np.iscomplexobj(values):
        noise = (noise + 1j * RNG.normal(size=values.shape)) / np.sqrt(2)
    return values + 0.01 * np.sqrt(np.mean(abs(values) ** 2)) * noise


def green(places, microphones, hertz):
    distance = np.linalg.norm(np.asarray(places)[..., None, :] - microphones, axis=-1)
    return np.exp(-2j * np.pi * hertz / 343 * distance) / (4 * np.pi * distance)


def over_a_floor(places):
    """The transfer functions at 200 Hz, with a floor 1.2 m below the array's centre."""
    images = places * [1, 1, -1] - [0, 0, 2.4]
    return green(places, MICROPHONES, 200) + 0.8 * green(images, MICROPHONES, 200)


def write_snapshots():
    """Writes a table with a snapshot in its room, and two snapshots in a free field."""
    setting = {"microphones": MICROPHONES, "frequency": 200.0}
    places = RNG.uniform(-0.4, 0.4, (80, 3))
    np.savez("room.npz", transfer=with_noise(over_a_floor(places)), positions=places, **setting)
    place = np.array([0.2, -0.1, 0.15])
    np.savez("in_room.npz", pressure=with_noise(0.5j * over_a_floor(place)), **setting)
    monopole = green(place, MICROPHONES, 200)
    np.savez("one.npz", pressure=with_noise((0.6 + 0.8j) * monopole), **setting)
    dipole = (green(place + np.array([1e-3, 0, 0]), MICROPHONES, 200) - monopole) / 4e-3j
    np.savez("cabinet.npz", pressure=with_noise(monopole + dipole), **setting)


def write_calibration():
    """Writes eight takes of a tone, their places, and the calibration that they give."""
    places = []
    for seed in range(1, 9):
        options = f"--sources 1 --snr 40 --duration 0.1 --sample-rate 4000 --seed {seed}"
        sfd(f"simulate t{seed}.wav --mics mics.csv --speed-of-sound 349 {options} {MISMATCH}")
        write_16_bits(f"t{seed}.wav", *soundfile.read(f"t{seed}.wav"))
        truth = Path(f"t{seed}_truth.json")
        places.append(json.loads(truth.read_text())["sources"][0]["position_m"])
        truth.unlink()
        Path(f"t{seed}_mics.csv").unlink()
    np.savetxt("places.csv", places, "%.5f", ",")
    takes = " ".join(f"t{seed}.wav" for seed in range(1, 9))
    sfd(f"calibrate {takes} --mics mics.csv --out rig.json")


def noise_spectrum(low, high):
    hertz = np.fft.rfftfreq(SAMPLES, 1 / RATE)
    return np.fft.rfft(RNG.normal(size=SAMPLES)) * ((low < hertz) & (hertz < high))


def write_machine():
    """Writes two takes of a fan and a whine before a flat spiral, and their ``--each`` result."""
    index = np.arange(16) + 0.5
    turns = 0.5 * np.sqrt(index / 16) * np.exp(2.39996j * index)
    spiral = np.column_stack([turns.real, turns.imag, 0 * index]).round(4)
    np.savetxt("spiral.csv", spiral, "%g", ",")
    hertz = np.fft.rfftfreq(SAMPLES, 1 / RATE)[:, None]
    whine = np.fft.rfft(0.4 * np.sin(2 * np.pi * 2500 * np.arange(SAMPLES) / RATE))
    for name, gain in (("machine1.wav", 1), ("machine2.wav", 2)):
        spectra = gain * noise_spectrum(710, 1780)[:, None] * green([0.3, 0.1, 1], spiral, hertz)
        spectra += whine[:, None] * green([-0.25, -0.15, 1], spiral, hertz)
        write_16_bits(name, with_noise(np.fft.irfft(spectra, axis=0)), RATE)
    Image.linear_gradient("L").resize((30, 20)).save("photo.png")
    for suffix in ("json", "csv"):
        options = f"--mics spiral.csv --sensitivity 1 --out takes.{suffix}"
        sfd(f"decompose machine1.wav machine2.wav --each {options}")


def write_b_format():
    """Writes one sound as an ``.amb`` file, as an AmbiX CAF file, and with no height channel."""
    sound = np.fft.irfft(noise_spectrum(200, 3000))
    fuma = with_noise(np.outer(sound, [np.sqrt(0.5), 0.28, 0.77, 0.5735]))
    write_16_bits("level.wav", fuma[:, :3], RATE)

    write_16_bits("b.amb", fuma, RATE, format="WAVEX")
    plain = bytes.fromhex("00001000800000aa00389b71")
    marked = bytes.fromhex("2107d3118644c8c1ca000000")
    Path("b.amb").write_bytes(Path("b.amb").read_bytes().replace(plain, marked, 1))

    write_16_bits("b.caf", fuma, RATE)
    adaptor = np.array([[np.sqrt(2), 0, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1], [0, 1, 0, 0]], ">f4")
    body = bytes.fromhex("1ad318c300e55576be2d0dca2460bc89") + struct.pack(">II", 4, 4)
    body += adaptor.tobytes()
    data = Path("b.caf").read_bytes()
    Path("b.caf").write_bytes(data[:52] + b"uuid" + struct.pack(">q", len(body)) + body + data[52:])


def write_models():
    """Writes a model of each new kind, and the export of the one that counts."""
    # A checkpoint resumes only into layers of the usual widths, so this model keeps them.
    sfd(f"{TRAIN} --models steered")
    with (
        patch.object(one_pass, "SEPARATOR", one_pass.Widths((8, 8), 32, 4, 2)),
        patch.object(one_pass, "LOCALIZER", one_pass.Widths((8,), 32, 4, 2)),
        patch.object(conv_mlp, "_BEAMS", 48),
        patch.object(conv_mlp, "_RESIDUAL_UNITS", (32, 32)),
    ):
        sfd(f"train {SETTING} --sources auto --effort 0.1 --models counting")
        sfd("train --freq 200 --sources 1 --transfer room.npz --effort 0.05 --models table")
    sfd("export export --freq 200 --sources auto --models counting")

    keras.utils.set_random_seed(0)
    pressure = keras.Input((16, 2))
    flat = keras.layers.Dense(3, "tanh")(keras.layers.Flatten()(pressure))
    own = keras.Model(pressure, 0.4 * keras.layers.Reshape((1, 3))(flat))
    networks.save(own, "own", frequency=200, microphones=MICROPHONES, region=REGION)


def stop_after_two_steps(self, samples):
    self.steps = getattr(self, "steps", 0) + 1
    if self.steps == 3:
        raise KeyboardInterrupt


def write_checkpoint():
    run.CHECKPOINT_SECONDS = 0
    report.Report.advance = stop_after_two_steps
    try:
        sfd(f"{TRAIN} --models unfinished")
    except SystemExit:
        return
    raise RuntimeError("the training was not interrupted")


def without_owner(member):
    member.uid = member.gid = 0
    member.uname = member.gname = ""
    return member


def printed_by(script):
    return subprocess.check_output([sys.executable, script], text=True).splitlines()[-1] + "\n"


assert sfd_keras.__version__ == "0.4.0"
with tempfile.TemporaryDirectory() as scratch:
    os.chdir(scratch)
    np.savetxt("mics.csv", MICROPHONES, "%g", ",")
    write_snapshots()
    write_calibration()
    write_machine()
    write_b_format()
    write_models()
    write_checkpoint()
    with tarfile.open(HERE / "stored.tar.xz", "w:xz", preset=9) as archive:
        for path in sorted(Path().iterdir()):
            archive.add(path, filter=without_owner)
    (HERE / "answers.json").write_text(printed_by(HERE / "program.py"))
    (HERE / "members.json").write_text(printed_by(HERE.parent / "members.py"))
