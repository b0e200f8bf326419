"""Wrote ``stored.tar.xz`` and ``answers.json``. It runs only on release 3, commit 599acd7."""

import json
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import numpy as np
import pyroomacoustics as pra
import soundfile

from sfd_keras import paper_array
from sfd_keras.cli.main import main
from sfd_keras.training import report, run

HERE = Path(__file__).resolve().parent
BAND = "--band 100:150 --sources 1"
TRAIN = f"train {BAND} --mics mics.csv --region -.4:.4,-.4:.4,-.4:.4 --effort 0.004"


def sfd(line):
    main(line.split())


def stop_after_two_steps(self, samples):
    self.steps = getattr(self, "steps", 0) + 1
    if self.steps == 3:
        raise KeyboardInterrupt


def write_16_bits(path, signals, rate):
    soundfile.write(path, 0.9 * signals / abs(signals).max(), rate, "PCM_16")


with tempfile.TemporaryDirectory() as scratch:
    os.chdir(scratch)
    np.savetxt("mics.csv", np.vstack([np.eye(3), -np.eye(3)]), "%g", ",")
    sfd(f"{TRAIN} --models models")
    sfd(f"export export {BAND} --models models")
    sfd("simulate talk.wav --mics respeaker-usb --t60 0.25 --signal meeting --duration 4 --seed 2")
    write_16_bits("talk.wav", *soundfile.read("talk.wav"))
    sfd("decompose talk.wav --mics respeaker-usb --out talk.rttm")

    sphere, centre = 0.08 * paper_array()[::4], np.array([2.7, 2.3, 1.2])
    room = pra.ShoeBox([6, 5, 3], 16_000, materials=pra.Material(0.4), max_order=3)
    room.add_source([3.6, 3.1, 1.5]).add_microphone_array((centre + sphere).T).compute_rir()
    write_16_bits("responses.wav", np.transpose([each[:700] for (each,) in room.rir]), 16_000)
    np.savetxt("sphere.csv", sphere, "%.5f", ",")

    run.CHECKPOINT_SECONDS, report.Report.advance = 0, stop_after_two_steps
    try:
        sfd(f"{TRAIN} --models unfinished")
    except SystemExit:
        with tarfile.open(HERE / "stored.tar.xz", "w:xz", preset=9) as archive:
            for path in sorted(Path().iterdir()):
                archive.add(path)
    answers = json.loads(subprocess.check_output([sys.executable, HERE / "program.py"]))
    (HERE / "answers.json").write_text(json.dumps(answers) + "\n")
