"""Each entry's figures for each scene, (B,), by the name of their mean in a row."""

import numpy as np

from sfd_keras.acoustics import metrics
from sfd_keras.acoustics.multipoles import Patterns
from sfd_keras.acoustics.setup import TrainingSetup
from sfd_keras.acoustics.units import energy
from sfd_keras.evaluation.entries import Case, Solved
from sfd_keras.models.backgrounds import BACKGROUNDS
from sfd_keras.models.least_squares import cramer_rao
from sfd_keras.models.reverberation import reverberant_field
from sfd_keras.simulation.scenes import Scenes
from sfd_keras.solvers.refine import refine

BOUND = "bound"
#: A method reaches the best fit if its residual is within this share of a fit from the truth.
BEST_FIT = 0.01
_WHOLE_FIELD_POINTS = 300
#: This method is also run with no count, on so many of every thousand scenes.
_COUNTING, COUNTED = "gridless", 100

Scores = dict[str, dict[str, np.ndarray]]


def _direct(
    case: Case, scenes: Scenes, patterns: Patterns | None = None
) -> tuple[dict[str, Solved], Scores]:
    solved = {name: case.solve(entry, scenes.pressure) for name, entry in case.methods.items()}
    estimates = [(each.located.positions, each.amplitudes) for each in solved.values()]
    known = dict(patterns or {})
    for each in solved.values():
        known |= each.patterns
    true, array = (scenes.positions, scenes.amplitudes), case.setup.site.array
    ratios, scores = metrics.sdr(case.setup, true, *estimates, patterns=known), Scores()
    for name, (positions, _), ratio in zip(solved, estimates, ratios, strict=True):
        scores[name] = {"rmse_m": metrics.rmse(positions, scenes.positions), "sdr_db": ratio}
        if (counts := solved[name].located.counts) is not None:
            scores[name]["count_right"] = counts == case.sources
        if array.dimensions == 2:  # its range is poor, which hides how good its directions are
            errors = metrics.angle_and_range(positions, scenes.positions, array.centre)
            scores[name] |= dict(zip(("angle_error_deg", "range_error_m"), errors, strict=True))
    if _COUNTING in scores:
        scores[_COUNTING]["count_right"] = case.counts_right(scenes.pressure[:COUNTED])
    return solved, scores


def in_free_field(case: Case, scenes: Scenes, patterns: Patterns | None = None) -> Scores:
    """With the bound, and for a refined method how often it reaches the best fit.

    ``patterns`` are those of the true sources.
    """
    solved, scores = _direct(case, scenes, patterns)
    best = refine(case.problem(scenes.pressure), scenes.positions).cost
    for name, (located, _, cost, _) in solved.items():
        if located.searched_again is not None and not (
            case.order or case.methods[name].ignores_table
        ):
            scores[name]["best_fit"] = cost <= best * (1 + BEST_FIT) + 1e-18
            scores[name]["searched_again"] = located.searched_again
    bound = cramer_rao(case.setup, scenes.positions, scenes.amplitudes, scenes.noise_variance)
    return {**scores, BOUND: {"rmse_m": np.sqrt(np.trace(bound, axis1=2, axis2=3).mean(axis=1))}}


def whole_field_points(setup: TrainingSetup) -> np.ndarray:
    """(N, 3): a fixed sample of the SDR's cells, since each takes a sum over all the images."""
    points = metrics.sdr_points(setup.region)
    return points[np.random.default_rng(0).permutation(len(points))[:_WHOLE_FIELD_POINTS]]


def in_rooms(case: Case, scenes: Scenes, whole: np.ndarray) -> Scores:
    """With the SDR against the (B, N) ``whole`` field at the ``whole_field_points``.

    An entry that allows for the reverberation adds its reverberant part to its sources' field.
    """
    solved, scores = _direct(case, scenes)
    site, k, points = case.setup.site, case.setup.wavenumber, whole_field_points(case.setup)
    for name, ((positions, *_), amplitudes, *_) in solved.items():
        field = site.field(positions, amplitudes, points, k)
        if BACKGROUNDS[case.methods[name].background].is_sound:
            residual = scenes.pressure - site.field(positions, amplitudes, site.microphones, k)
            field += reverberant_field(
                case.problem(scenes.pressure).observed(positions), positions, residual, points
            )
        scores[name]["whole_sdr_db"] = 10 * np.log10(energy(whole) / energy(field - whole))
    return scores
