"""Wrote ``stored.tar.xz`` and ``answers.json``. It runs only on release 2, commit 7777f9f."""

import json
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import numpy as np
import soundfile

from sfd_keras import networks
from sfd_keras.cli.main import main
from sfd_keras.graph.runtime import keras
from sfd_keras.training import report, run

HERE = Path(__file__).resolve().parent
SETTING = "--mics mics.csv --region -.4:.4,-.4:.4,-.4:.4"


def sfd(line):
    main(line.split())


def stop_after_two_steps(self, samples):
    self.steps = getattr(self, "steps", 0) + 1
    if self.steps == 3:
        raise KeyboardInterrupt


with tempfile.TemporaryDirectory() as scratch:
    os.chdir(scratch)
    np.savetxt("mics.csv", np.vstack([np.eye(3), -np.eye(3)]), "%g", ",")
    np.savetxt("board.csv", 0.04 * np.array([[1, 0], [0, 1], [-1, 0], [0, -1]]), "%g", ",")
    sfd(f"train --freq 150 {SETTING} --sources 1 --effort 0.002 --models models")
    sfd(f"export export --method gridless --sources 1 --band 100:150 {SETTING}")
    sfd("simulate talk.wav --mics board.csv --t60 0.25 --duration 3 --seed 3")
    signals, rate = soundfile.read("talk.wav")
    soundfile.write("talk.wav", 0.9 * signals / abs(signals).max(), rate, "PCM_16")
    for suffix in ("json", "csv"):
        sfd(f"track talk.wav --mics talk_mics.csv --out tracks.{suffix}")
    sfd("separate talk.wav parts --mics talk_mics.csv")
    Path("parts/sources.json").rename("sources.json")
    shutil.rmtree("parts")

    own = networks.two_stage(networks.separator(6, 2, blocks=1), networks.localizer(6))
    own.compile(keras.optimizers.SGD(), networks.PitLoss("distance"))
    own.save("own.keras")
    pressure = np.random.default_rng(0).normal(size=(2, 6, 2)).astype("f")
    np.savez("own.npz", pressure=pressure, positions=own(pressure))

    run.CHECKPOINT_SECONDS, report.Report.advance = 0, stop_after_two_steps
    try:
        sfd(f"train --freq 150 {SETTING} --effort 0.002 --sources 1 --models unfinished")
    except SystemExit:
        with tarfile.open(HERE / "stored.tar.xz", "w:xz", preset=9) as archive:
            for path in sorted(Path().iterdir()):
                archive.add(path)
    answers = json.loads(subprocess.check_output([sys.executable, HERE / "program.py"]))
    (HERE / "answers.json").write_text(json.dumps(answers) + "\n")
