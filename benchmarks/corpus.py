"""Real recordings with a known answer, each with no option but its geometry and its medium.

``SFD_TEST_DATA`` names their folder. Its ``corpus.json`` gives each case's ``arguments``, the true
``azimuth_deg`` or ``position_m``, the tolerance ``within``, and the ``most`` direct sources.
"""

import json
import os
import subprocess
from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

from benchmarks.common import show
from benchmarks.recordings import SFD


def cases(folder: Path) -> dict[str, dict[str, Any]]:
    """By name."""
    return json.loads((folder / "corpus.json").read_text())


def judged(case: dict[str, Any], answer: dict[str, Any]) -> tuple[bool, int, float]:
    """Whether a JSON ``answer`` is right, its direct sources, and its worst miss."""
    direct = [each for each in answer["sources"] if not each["reflection_of"]]
    true = np.array(case.get("azimuth_deg") or case["position_m"])
    if len(direct) < len(true):
        return False, len(direct), np.inf
    if true.ndim == 1:
        turns = np.array([each["azimuth_deg"] for each in direct])[:, None] - true
        misses = np.abs((turns + 180) % 360 - 180)
    else:
        places = np.array([each["position_m"][: true.shape[1]] for each in direct])
        misses = np.linalg.norm(places[:, None] - true, axis=2)
    worst = float(misses[linear_sum_assignment(misses)].max())
    return (
        worst <= case["within"] and len(direct) <= case.get("most", len(true)),
        len(direct),
        worst,
    )


def run(small: bool, method: str = "auto") -> None:
    """Print the table."""
    folder = Path(os.environ.get("SFD_TEST_DATA", ""))
    if not (folder / "corpus.json").is_file():
        print("\nThe corpus is skipped: set SFD_TEST_DATA to the folder of public measurements")
        return
    rows = []
    for name, case in list(cases(folder).items())[-9:-8] if small else cases(folder).items():
        before = sum(os.times()[2:4])
        command = [*SFD, "decompose", *case["arguments"], "--method", method, "--json"]
        done = subprocess.run(command, cwd=folder, capture_output=True)
        seconds = sum(os.times()[2:4]) - before
        if done.returncode:
            rows.append([name, "refused", False, 0, np.inf, case["within"], seconds])
            continue
        answer = json.loads(done.stdout)
        rows.append([name, answer["method"], *judged(case, answer), case["within"], seconds])
    header = ["case", "method", "right", "sources", "off by", "allowed", "CPU s"]
    show(f"{sum(row[2] for row in rows)} of {len(rows)} real takes right", header, rows)
