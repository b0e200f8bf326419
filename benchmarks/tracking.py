"""Two talkers, of whom one walks round the array at 20° a second."""

import numpy as np

import sfd_keras as sfd
from benchmarks import rooms
from benchmarks.common import show, timed
from sfd_keras.acoustics.units import direction

SECONDS, DEGREES_A_SECOND, RANGE = 6, 20, 1.2


def _run(array: str, seed: int, crossing: bool, steps: int) -> tuple[bool, np.ndarray, float]:
    """Whether there are just the two tracks, their errors in degrees, and the seconds taken."""
    scene, rng = rooms.scene(array, 1, seed, (0.3, 0.7), 17), np.random.default_rng(seed)
    still = rng.uniform(0, 360)
    start = still + (-60 if crossing else 50)
    truths = [lambda t: still + 0 * t, lambda t: start + DEGREES_A_SECOND * t]
    clean = 0
    for truth, voice, count in zip(
        truths, rooms.voices(2, SECONDS * rooms.RATE, rng), (1, steps), strict=True
    ):
        path = RANGE * direction(
            np.radians(truth(np.linspace(0, SECONDS, count))), np.full(count, 0.25)
        )
        clean = clean + rooms.walking(scene.room, scene.setup, path, voice)
    signals, microphones = rooms.noisy(clean, rng), scene.setup.microphones
    found, seconds = timed(
        lambda: sfd.track(sfd.Measurement.from_signals(signals, microphones, rooms.RATE))
    )
    errors = [
        min(
            (
                np.abs((each.azimuth_deg - truth(each.times_s) + 180) % 360 - 180)
                for truth in truths
            ),
            key=np.mean,
        )
        for each in found.tracks
    ]
    right = len(errors) == 2 and all(np.mean(each < 15) > 0.9 for each in errors)
    return right, np.concatenate([*errors, []]), seconds


def run(small: bool) -> None:
    """Print the table."""
    from threadpoolctl import threadpool_limits

    rows, (scenes, steps) = [], (1, 2) if small else (12, 61)
    cases = [(array, crossing) for array in list(rooms.ARRAYS)[:3] for crossing in (False, True)]
    with threadpool_limits(1):
        for array, crossing in cases[: 1 if small else None]:
            right, errors, seconds = zip(
                *(_run(array, n, crossing, steps) for n in range(scenes)), strict=True
            )
            figures = (
                100 * np.mean(right),
                np.median(np.concatenate(errors)),
                SECONDS / np.median(seconds),
            )
            rows.append([array, "yes" if crossing else "no", *figures])
    header = ["array", "crossing", "two right tracks (%)", "median error (°)", "times real time"]
    show(f"Tracking, {scenes} scenes each, T60 0.3 to 0.7 s, one thread", header, rows)
