"""Whether the count, the error bars and the warnings can be believed."""

import numpy as np

import sfd_keras as sfd
from benchmarks.common import show
from sfd_keras.acoustics import metrics
from sfd_keras.acoustics.setup import TrainingSetup
from sfd_keras.simulation.scenes import SeedStream, draw_scenes, observe

SETTING = TrainingSetup.create(500)
WHERE = SETTING.microphones, SETTING.frequency
ROOM, CENTRE, RATE = [6, 5, 3], np.array([2.7, 2.2, 1.4]), 4000
#: An answer is wrong if its count is, or if it is this many metres off.
WRONG = 0.05


def _counts(scenes: int) -> None:
    rng, rows = np.random.default_rng([SeedStream.TEST, 1]), []
    for count in range(5):
        shape = (scenes, count)
        amplitudes = rng.uniform(0.5, 1, shape) * np.exp(2j * np.pi * rng.random(shape))
        observed = rng.normal(size=(scenes, 64, 2)) @ [1, 1j]
        if count:
            observed = observe(
                SETTING, SETTING.region.sample(rng, shape), amplitudes, 20, rng
            ).pressure
        results = [sfd.decompose(pressure, *WHERE) for pressure in observed]
        right = np.mean([len(result.positions) == count for result in results])
        rows.append([count, 100 * right, 100 * np.mean([bool(each.warnings) for each in results])])
    show(f"Counting, {scenes} scenes each, 20 dB", ["sources", "right (%)", "warned (%)"], rows)


def _coverage(count: int) -> None:
    rows = []
    for sources in (1, 2):
        scenes = draw_scenes(SETTING, sources, count, 20)
        result = sfd.decompose(scenes.pressure, *WHERE, sources, method="gridless")
        order = metrics.best_pairing(scenes.positions, result.positions)[..., None]
        errors = np.abs(np.take_along_axis(scenes.positions, order, axis=1) - result.positions)
        rows.append([sources, 100 * np.mean(errors < 1.96 * result.position_std)])
    show(f"95 % intervals, {count} scenes, 20 dB", ["sources", "covered (%)"], rows)


def _heard_in_room(place: np.ndarray, seconds: float, most_order: int) -> np.ndarray:
    import pyroomacoustics as pra

    # Eyring's formula, which unlike Sabine's holds in dead rooms too.
    volume, surface = np.prod(ROOM), 2 * np.dot(ROOM, np.roll(ROOM, 1))
    absorption = 1 - np.exp(-0.161 * volume / (surface * seconds)) if seconds else 1.0
    order = min(int(np.log(1e-3) / np.log(1 - absorption)) + 1, most_order) if seconds else 0
    room = pra.ShoeBox(ROOM, RATE, materials=pra.Material(float(absorption)), max_order=order)
    room.add_source(CENTRE + place)
    room.add_microphone_array((CENTRE + SETTING.microphones).T)
    room.compute_rir()
    turn = -2j * np.pi * SETTING.frequency / RATE
    return np.array([h @ np.exp(turn * np.arange(len(h))) for (h,) in room.rir])


def _rooms(scenes: int, most_order: int) -> None:
    places, rows = draw_scenes(SETTING, 1, scenes, 20).positions[:, 0], []
    for seconds in (0, 0.05, 0.1, 0.2, 0.4, 0.8):
        observed = [_heard_in_room(place, seconds, most_order) for place in places]
        told = sfd.decompose(observed, *WHERE, 1, method="gridless")
        errors = 1e3 * np.linalg.norm(told.positions[:, 0] - places, axis=1)
        wrong = silent = 0
        for pressure, place in zip(observed, places, strict=True):
            for count in (None, 1):
                result = sfd.decompose(pressure, *WHERE, count, method="gridless")
                if len(result.positions) != 1 or np.linalg.norm(result.positions - place) > WRONG:
                    wrong, silent = wrong + 1, silent + (not result.warnings)
        explained = 100 * np.median(told.explained)
        rows.append([str(seconds), np.median(errors), errors.max(), explained, wrong, silent])
    show(
        f"One source in a 6 x 5 x 3 m room, {scenes} places, with the count estimated and given",
        ["T60 (s)", "median (mm)", "worst (mm)", "explained (%)", "wrong", "wrong and unwarned"],
        rows,
    )


def run(small: bool) -> None:
    """Print the three tables."""
    _counts(1 if small else 400)
    _coverage(2 if small else 4000)
    _rooms(*((1, 1) if small else (25, 30)))
