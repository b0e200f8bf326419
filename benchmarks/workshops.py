"""A machine in a workshop, before and after a repair, beside Acoular's CLEAN-SC. On one thread.

sfd gets 2 s of samples and the geometry. CLEAN-SC also gets the parts' mean plane, as a grid of
2 cm, an area about each part, and each part's true distance for its level.
"""

import importlib.util
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

import sfd_keras as sfd
from benchmarks.common import show, timed
from benchmarks.machine import clean_sc
from benchmarks.real_world import spiral
from sfd_keras.acoustics.weighting import a_weights
from sfd_keras.output.comparison import Comparison
from sfd_keras.simulation.scenes import SeedStream
from sfd_keras.simulation.workshops import PART_NAMES, RATE, Workshop, draw_workshop

#: The arrays have so many microphones, by turns.
COUNTS = (16, 24, 32, 48, 64)
#: A part is right within so many metres across and so many dB(A), and a change within so many dB.
ACROSS, LEVEL_DB, CHANGE_DB = 0.06, 1.5, 1.0
#: CLEAN-SC's map is summed within so many metres of each part.
_AREA_RADIUS = 0.125


class Run(NamedTuple):
    """One method in one workshop."""

    errors: np.ndarray  #: (4, 2) each part's, in m across and in dB(A). They are inf for a miss.
    count: int  #: Of the direct sources that were listed.
    seconds: float

    @property
    def is_right(self) -> bool:
        """Whether every part is listed and right, and nothing else is."""
        is_near = (np.abs(self.errors) < [ACROSS, LEVEL_DB]).all()
        return bool(is_near and self.count == len(PART_NAMES))


def draw(seed: int, stream: SeedStream = SeedStream.TEST) -> Workshop:
    """Return a workshop before a spiral of 16 to 64 microphones, with a radius of 0.3 to 0.5 m."""
    rng = np.random.default_rng([stream, seed, 34])
    return draw_workshop(rng, rng.uniform(0.3, 0.5) * spiral(COUNTS[seed % len(COUNTS)]))


def decomposed(workshop: Workshop, signals: np.ndarray) -> sfd.Decomposition:
    """Return the result for (N, M) signals, with no options."""
    return sfd.decompose(sfd.Measurement.from_signals(signals, workshop.microphones, RATE))


def judged(workshop: Workshop, result: sfd.Decomposition, seconds: float = 0.0) -> Run:
    """Return the errors of a result's direct sources, each paired with a part."""
    direct = np.flatnonzero([parent is None for parent in result.reflection_of or []])
    gaps = np.linalg.norm(workshop.positions[:, None, :2] - result.positions[direct, :2], axis=2)
    parts, rows = linear_sum_assignment(gaps)
    errors = np.full((len(PART_NAMES), 2), np.inf)
    errors[parts, 0] = gaps[parts, rows]
    errors[parts, 1] = result.level_dba[direct[rows]] - workshop.levels_dba[parts]
    return Run(errors, len(direct), seconds)


def _by_clean_sc(workshop: Workshop, signals: np.ndarray, hertz: np.ndarray, step: float) -> Run:
    """Return the errors of the centroid and the sum of CLEAN-SC's map in each part's area."""
    depth = workshop.positions[:, 2].mean()
    setting = workshop.microphones, RATE, depth
    clean_sc(signals, hertz[:2], 0.3, *setting)
    (points, maps), seconds = timed(lambda: clean_sc(signals, hertz, step, *setting))

    # The array sees each part where its line of sight meets the plane.
    to_plane = depth / workshop.positions[:, 2:]
    gaps = np.linalg.norm(points - (workshop.positions * to_plane)[:, None], axis=2)
    powers = ((gaps == gaps.min(axis=0)) & (gaps < _AREA_RADIUS)) * (a_weights(hertz) @ maps)
    sums = powers.sum(axis=1) + 1e-30
    centroids = powers @ points / sums[:, None] / to_plane
    across = np.linalg.norm((centroids - workshop.positions)[:, :2], axis=1)
    levels = 10 * np.log10(sums * np.sum(workshop.positions**2, axis=1) / 4e-10)
    return Run(np.column_stack([across, levels - workshop.levels_dba]), len(sums), seconds)


def _change_errors(workshop: Workshop, before: sfd.Decomposition, seed: int) -> tuple[float, float]:
    """Return how far a repair's change is off in dB: at the mended part, and at the worst other."""
    mended = seed % len(PART_NAMES)
    quieter_db = np.random.default_rng(seed).uniform(8, 12)
    after = workshop.mended(PART_NAMES[mended], quieter_db).record(take=1).signals
    comparison = Comparison()
    comparison.add("before", before)
    comparison.add("after", decomposed(workshop, after))

    places = np.array([each.position for each in comparison.parts])
    nearest = np.linalg.norm(workshop.positions[:, None] - places, axis=2).argmin(axis=1)
    changes = np.array([comparison.parts[index].change_db(2) for index in nearest], float)
    changes[mended] += quieter_db
    errors = np.nan_to_num(np.abs(changes), nan=np.inf)
    return errors[mended], np.delete(errors, mended).max()


def _row(name: str, runs: list[Run]) -> list:
    """Return a method's row of the table."""
    worst = np.median([np.abs(each.errors).max(axis=0) for each in runs], axis=0) * [100, 1]
    right = 100 * np.mean([each.is_right for each in runs])
    return [name, len(runs), right, *worst, np.mean([each.seconds for each in runs])]


def run(small: bool) -> None:
    """Print the tables, for the test seeds. CLEAN-SC, which is slow, takes the first five."""
    if not importlib.util.find_spec("acoular"):
        raise SystemExit("Acoular is not installed; run: pip install '.[benchmark]'")
    from threadpoolctl import threadpool_limits

    ours, theirs, changes, floors_cm = [], [], [], []
    with threadpool_limits(1):
        for seed in range(1 if small else 100):
            workshop = draw(seed)
            signals = workshop.record().signals
            result, seconds = timed(lambda w=workshop, x=signals: decomposed(w, x))
            ours.append(judged(workshop, result, seconds))
            floor_y = result.propagation.parameters().get("point_m", [np.inf] * 3)[1]
            floors_cm.append(100 * abs(floor_y - workshop.floor_y))
            if seed < len(COUNTS):
                hertz, step = (result.frequencies[:2], 0.3) if small else (result.frequencies, 0.02)
                theirs.append(_by_clean_sc(workshop, signals, hertz, step))
            if seed < 60:
                changes.append(_change_errors(workshop, result, seed))

    rows = [_row("sfd decompose", ours), _row("the same, the first", ours[: len(theirs)])]
    rows.append(_row("CLEAN-SC, areas given", theirs))
    for index, count in enumerate(COUNTS[: len(ours)]):
        rows.append(_row(f"sfd, {count} microphones", ours[index :: len(COUNTS)]))
    header = ["method", "workshops", "right (%)", "worst part: cm across", "dB(A)", "mean seconds"]
    show("Right is four sources, each within 6 cm and 1.5 dB(A); errors are medians", header, rows)

    within = 100 * np.mean(np.array(changes) < CHANGE_DB, axis=0)
    rows = [
        ["the mended part's change, within 1 dB", within[0], np.median(changes, axis=0)[0]],
        ["the worst other part's, within 1 dB", within[1], np.median(changes, axis=0)[1]],
        ["the floor, within 5 cm", 100 * np.mean(np.array(floors_cm) < 5), np.median(floors_cm)],
    ]
    title = f"One part 8 to 12 dB quieter, in {len(changes)} workshops; and the floor in all"
    show(title, ["what", "share (%)", "median error (dB or cm)"], rows)
