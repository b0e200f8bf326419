"""Scoring each entry of a case on each scene.

An *entry* is one method with its model, and a *case* is one setup and number of sources with its
entries. The SDR is the signal-to-distortion ratio of the reconstructed field. An entry's *scores*
are arrays with a value for each scene that was tried. Each is named after the field of a
``study.Row`` that takes its mean, such as ``rmse_m``. In a room, the *whole field* is the direct
sound together with its reverberation.

In shapes, B counts scenes and N points.
"""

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

#: The name of the row that gives the Cramér-Rao bound.
BOUND = "bound"
#: The relative margin by which a method's residual energy may exceed that of a fit started from the
#: true positions, and still count as the best fit.
BEST_FIT_MARGIN = 0.01
#: The tolerance for rounding errors in that comparison, as a share of a scene's energy.
_COST_ROUNDING = 1e-18
#: The largest number of points at which the whole field is compared.
_WHOLE_FIELD_POINTS = 300
#: This method is also run with no count, to see how often it finds the right one.
_COUNTING_METHOD = "gridless"
#: The number of scenes on which that count is tried, at the start of each group of scenes that are
#: scored together. ``study.py`` makes groups of a thousand, but one group of all scenes in rooms.
COUNTED_SCENES = 100

#: Each entry's scores, by the entry's name and then by the score's.
Scores = dict[str, dict[str, np.ndarray]]


def _solve_all(case: Case, scenes: Scenes) -> dict[str, Solved]:
    """Return the answer of each of a case's entries, by the entry's name."""
    return {name: case.solve(entry, scenes.pressure) for name, entry in case.entries.items()}


def _direct_sound_scores(
    case: Case, scenes: Scenes, answers: dict[str, Solved], true_patterns: Patterns | None = None
) -> Scores:
    """Return the scores of the entries' positions, of their direct sound, and of their counts."""
    # Rebuilding the fields takes the patterns of all directional sources, true and estimated.
    patterns = dict(true_patterns or {})
    for solved in answers.values():
        patterns |= solved.patterns
    truth = (scenes.positions, scenes.amplitudes)
    estimates = [(solved.located.positions, solved.amplitudes) for solved in answers.values()]
    sdrs_db = metrics.sdr(case.setup, truth, *estimates, patterns=patterns)

    array = case.setup.site.array
    scores: Scores = {}
    for (name, solved), sdr_db in zip(answers.items(), sdrs_db, strict=True):
        positions = solved.located.positions
        scores[name] = {"rmse_m": metrics.rmse(positions, scenes.positions), "sdr_db": sdr_db}
        if solved.located.counts is not None:
            scores[name]["count_right"] = solved.located.counts == case.sources

        # A flat array estimates range poorly, so the RMSE hides how good its directions are.
        if array.dimensions == 2:
            angle_errors, range_errors = metrics.angle_and_range(
                positions, scenes.positions, array.centre
            )
            scores[name]["angle_error_deg"] = angle_errors
            scores[name]["range_error_m"] = range_errors

    # The fit above was given the true count, so some scenes are solved again without it.
    if _COUNTING_METHOD in scores:
        counted_pressure = scenes.pressure[:COUNTED_SCENES]
        scores[_COUNTING_METHOD]["count_right"] = case.counts_right(counted_pressure)
    return scores


def _bound_rmse(case: Case, scenes: Scenes) -> np.ndarray:
    """Return the least RMSE that an unbiased method can have on each scene, (B,) in m."""
    covariances = cramer_rao(case.setup, scenes.positions, scenes.amplitudes, scenes.noise_variance)
    squared_error_by_source = np.trace(covariances, axis1=2, axis2=3)
    return np.sqrt(squared_error_by_source.mean(axis=1))


def scores_without_rooms(case: Case, scenes: Scenes, patterns: Patterns | None = None) -> Scores:
    """Return each entry's scores on scenes that have no simulated room, and the bound's.

    The bound is computed even for scenes in which it does not hold, and the caller then ignores it.

    Args:
        case: The entries, and the setup that the scenes were made for.
        scenes: The true sources, and the pressures that the entries get.
        patterns: The patterns of any true sources that are directional.
    """
    answers = _solve_all(case, scenes)
    scores = _direct_sound_scores(case, scenes, answers, patterns)

    # A method that ends with the maximum-likelihood fit is compared with a fit that starts from the
    # truth. That fit is of monopoles in the case's own propagation, so it is no yardstick for an
    # entry that fits anything else. ``searched_again`` is None for a method without that last fit.
    best_cost = refine(case.problem(scenes.pressure), scenes.positions).cost
    for name, solved in answers.items():
        searched_again = solved.located.searched_again
        fits_another_model = case.order or case.entries[name].ignores_table
        if searched_again is not None and not fits_another_model:
            scores[name]["best_fit"] = (
                solved.cost <= best_cost * (1 + BEST_FIT_MARGIN) + _COST_ROUNDING
            )
            scores[name]["searched_again"] = searched_again
    return {**scores, BOUND: {"rmse_m": _bound_rmse(case, scenes)}}


def whole_field_points(setup: TrainingSetup) -> np.ndarray:
    """Return the points at which a room's whole field is compared, (N, 3) in m.

    They are a fixed sample of the SDR's points, since each takes a sum over all the image sources.

    Args:
        setup: The setup, whose region the points fill.
    """
    points = metrics.sdr_points(setup.region)
    order = np.random.default_rng(0).permutation(len(points))
    return points[order[:_WHOLE_FIELD_POINTS]]


def scores_in_rooms(case: Case, scenes: Scenes, whole_field: np.ndarray) -> Scores:
    """Return each entry's scores on scenes in rooms, with the SDR of the whole field.

    Args:
        case: The entries, and the setup that the scenes were made for.
        scenes: The true sources, and the pressures that the entries get.
        whole_field: The true complex field at the ``whole_field_points``, in Pa, (B, N).
    """
    answers = _solve_all(case, scenes)
    scores = _direct_sound_scores(case, scenes, answers)
    site = case.setup.site
    k = case.setup.wavenumber
    points = whole_field_points(case.setup)
    for name, solved in answers.items():
        positions = solved.located.positions
        field = site.field(positions, solved.amplitudes, points, k)

        # An entry that allows for the reverberation reconstructs that too, from the residual.
        if BACKGROUNDS[case.entries[name].background].is_sound:
            direct_sound = site.field(positions, solved.amplitudes, site.microphones, k)
            residual = scenes.pressure - direct_sound
            observed = case.problem(scenes.pressure).observed(positions)
            field += reverberant_field(observed, positions, residual, points)
        distortion = energy(field - whole_field)
        scores[name]["whole_sdr_db"] = 10 * np.log10(energy(whole_field) / distortion)
    return scores
