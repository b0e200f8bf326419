"""Wrote ``stored.tar.xz`` and ``answers.json``. It runs only on release 1, commit 9b94904."""

import json
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import numpy as np

from sfd_keras.cli.main import main
from sfd_keras.training import report, run

HERE = Path(__file__).resolve().parent
SETTING = "--freq 150 --mics mics.csv --region -.4:.4,-.4:.4,-.4:.4"


def sfd(line):
    main(line.split())


def stop_after_three_steps(self, samples):
    self.steps = getattr(self, "steps", 0) + 1
    if self.steps == 4:
        raise KeyboardInterrupt


with tempfile.TemporaryDirectory() as scratch:
    os.chdir(scratch)
    octahedron = np.vstack([np.eye(3), -np.eye(3)])
    np.savetxt("mics.csv", octahedron, "%g", ",", header="x,y,z", comments="")
    sfd(f"train {SETTING} --effort 0.002 --models models")
    sfd("export export --freq 150 --sources 1 --models models")
    sfd(f"simulate scene.npz {SETTING} --snr 50 --sources 1")
    sfd(f"simulate take.wav {SETTING} --snr 50 --sources 1 --sample-rate 1000 --duration 0.5")
    for suffix in ("json", "csv", "npz"):
        sfd(f"decompose scene.npz --sources 1 --models models --out result.{suffix}")
    sfd(
        f"evaluate {SETTING} --scenes 5 --snr 20 --method network,gridless --models models --plot f"
    )
    Path("f/results.csv").rename("study.csv")
    shutil.rmtree("f")
    run.CHECKPOINT_SECONDS, report.Report.advance = 0, stop_after_three_steps
    try:
        sfd(f"train {SETTING} --effort 0.002 --sources 1 --models unfinished")
    except SystemExit:
        with tarfile.open(HERE / "stored.tar.xz", "w:xz", preset=9) as archive:
            for path in sorted(Path().iterdir()):
                archive.add(path)
    answers = json.loads(subprocess.check_output([sys.executable, HERE / "program.py"]))
    (HERE / "answers.json").write_text(json.dumps(answers) + "\n")
