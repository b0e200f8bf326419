"""No options, on scenes as varied as the world: how often is the answer right, or else warned of?

An answer is right if it has as many sources as the scene, reflections aside, each within 8°: in
azimuth for a flat array, in the cone angle for a line, and in direction otherwise. Among spread
microphones it must be within 15 cm, at the scene's scale. A warning counts only if it doubts the
answer: one about a channel, or about what the array's shape cannot tell, does not.
"""

import time
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

import sfd_keras as sfd
from benchmarks import real_world, world
from benchmarks.common import show
from sfd_keras.acoustics.units import azimuth_deg, elevation_deg, unit

_NO_DOUBT = (
    "left out",
    "channel",
    "the range",
    "the array is planar",
    "the microphones lie",
    "a signal common",
)
_NO_DOUBT += ("the microphones are too sparse", "passed over")


def judged(scene: world.World) -> dict[str, Any]:
    """The verdict, the seconds, and each right source's errors over their standard deviations."""
    began, shape = time.process_time(), scene.labels["shape"]
    try:
        recording = sfd.Measurement.from_signals(scene.signals, scene.microphones, scene.rate)
        result = sfd.decompose(recording, speed_of_sound=scene.speed)
    except sfd.InputError as error:
        return {"verdict": "warned", "seconds": time.process_time() - began, "said": [str(error)]}
    own = np.flatnonzero([not each for each in result.reflection_of])
    centre, said = (
        result.microphones.mean(axis=0),
        [w for w in result.warnings if " is a reflection" not in w],
    )
    found, true = result.positions[own] - centre, scene.sources - centre
    turn = (azimuth_deg(found)[:, None] - azimuth_deg(true) + 180) % 360 - 180
    errors = {"azimuth": turn, "elevation": elevation_deg(found)[:, None] - elevation_deg(true)}
    misses = np.degrees(np.arccos((unit(found) @ unit(true).T).clip(-1, 1)))
    if shape == "line":
        errors = {"cone": np.degrees(np.arccos(unit(found)[:, :1]) - np.arccos(unit(true)[:, 0]))}
    if shape in ("ring", "flat", "line", "outdoors"):
        misses = np.abs(next(iter(errors.values())))
    if shape == "spread":
        misses = np.linalg.norm(found[:, None] - true, axis=2) / scene.scale * 8 / 0.15
    rows, columns = linear_sum_assignment(misses)
    is_right = len(found) == len(true) and (misses[rows, columns] < 8).all()
    is_warned = any(not each.startswith(_NO_DOUBT) for each in said)
    std = result.direction_std_deg[own][rows]
    return {
        "verdict": "right" if is_right else "warned" if is_warned else "unwarned",
        "seconds": time.process_time() - began,
        "said": said,
        "found": (
            f"{len(found)} of {len(true)}, off by {misses[rows, columns].round(1)}, {result.method}"
        ),
        "errors": {
            name: np.c_[each[rows, columns], std[:, index]]
            for index, (name, each) in enumerate(errors.items())
            if is_right and scene.labels["room"] == "room" and shape != "spread"
        },
    }


def report(title: str, verdicts: Iterable[tuple[dict[str, str], dict[str, Any]]]) -> None:
    """Print the shares by each label, and the intervals' coverage."""
    groups, errors = defaultdict(list), defaultdict(list)
    for labels, each in verdicts:
        for key in ("all", *(f"{name}: {label}" for name, label in labels.items())):
            groups[key].append(each)
        for name, values in each.get("errors", {}).items():
            errors[
                name
                + ", flat array" * (name == "elevation" and labels["shape"] in ("ring", "flat"))
            ].append(values)
    rows = [
        [key, len(own)]
        + [
            100 * np.mean([each["verdict"] == v for each in own])
            for v in ("right", "warned", "unwarned")
        ]
        + [1e3 * np.median([each["seconds"] for each in own])]
        for key, own in sorted(groups.items())
    ]
    show(
        title,
        ["scenes", "count", "right (%)", "wrong, warned", "wrong, unwarned", "ms"],
        rows,
    )
    rows = []
    for name, (error, std) in ((name, np.vstack(each).T) for name, each in errors.items()):
        rows.append(
            [
                name,
                len(std),
                100 * np.mean(np.abs(error) < 1.96 * std),
                np.median(np.abs(error)),
                np.median(std),
            ]
        )
    show(
        "95 % intervals in rooms",
        ["angle", "sources", "covered (%)", "median error (°)", "median std (°)"],
        rows,
    )


def run(small: bool) -> None:
    """Print the tables, for the test seeds."""
    from threadpoolctl import threadpool_limits

    with threadpool_limits(1):
        for title, draw, count in (
            ("No options", world.draw, 500),
            ("No options, with the traits of real takes", real_world.draw, 240),
        ):
            scenes = map(draw, range(2 if small else count))
            report(title, ((each.labels, judged(each)) for each in scenes))
