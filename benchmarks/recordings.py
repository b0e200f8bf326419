"""The whole command on long recordings: time, and the process's peak memory."""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

from benchmarks.common import show, timed

SFD = [sys.executable, "-c", "from sfd_keras.cli.main import main; main()"]


def _peak_megabytes(*arguments: object) -> float:
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    process = subprocess.Popen([*SFD, *map(str, arguments)], **quiet)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"sfd {arguments} failed")
    return usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def run(small: bool) -> None:
    """Print the table. The longer file takes 3.7 GB in the temporary folder."""
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        take, mics = Path(folder, "take.wav"), Path(folder, "take_mics.csv")
        for seconds in (0.2,) if small else (30, 300):
            _peak_megabytes("simulate", take, "--freq", 733.3, "--duration", seconds, "--force")
            for option in ("--freq=733.3", "--band=650:820"):
                peak, wall = timed(
                    partial(_peak_megabytes, "decompose", take, "--mics", mics, option)
                )
                rows.append([option, seconds, wall, peak])
    show("64 channels at 48 kHz", ["option", "length (s)", "time (s)", "peak memory (MB)"], rows)
    wall = timed(partial(_peak_megabytes, "--help"), 1 if small else 9)[1]
    show("Start-up", ["command", "time (s)"], [["sfd --help", wall]])
