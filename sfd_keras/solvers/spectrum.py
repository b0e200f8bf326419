"""Steady sources over a whole spectrum, by least squares.

All sources are fitted to all frequencies together, each frequency with the same weight, so a place
that one band shows spares the others their search. Another is proposed where the residual's
strongest patterns point, and counts if it stands out in any third octave.
"""

from dataclasses import dataclass, replace

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.units import energy, unit
from sfd_keras.dsp.bins import Bins
from sfd_keras.models.cacg import CacgModel
from sfd_keras.models.gaussian import Problem
from sfd_keras.models.least_squares import solve_amplitudes
from sfd_keras.models.mixture import TfObservations, mixture_at
from sfd_keras.solvers.cloud_fit import DEPTH_FACTORS
from sfd_keras.solvers.proposals import proposer
from sfd_keras.solvers.refine import ROUGH, refine


@dataclass(frozen=True)
class SpectrumTuning:
    """What a further source must do in some third octave."""

    most: int = 12
    spare: int = 2  #: how many in a row may be tried that do not count
    share: float = 0.02  #: of the band's energy it takes,
    of_rest: float = 0.2  #: and this share of what the others leave,
    over_chance: float = 8.0  #: or so many times what any pattern takes of white noise
    resolving: float = 6.0  #: where k times the array's width is at least this
    least_bins: int = 3  #: a band has so many
    faint: float = 1e-4  #: and this share of all the energy
    local: float = 0.6  #: one with more of its gain in two channels only mends their faults
    alike: float = 0.6  #: there, its field is less alike than this to any other source's


TUNING = SpectrumTuning()
#: A plane is scanned out to this sine of the angle from the array's axis. Across it lies one beam
#: for each so many radians of the array's width, and at most so many beams.
_WIDEST_SINE, _BEAM_RADIANS, _MOST_BEAMS = 0.75, 1.8, 90
#: It is scanned in so many bins, of an octave at whose top the array is so many radians wide.
_SCANNED_BINS, _HIGH_RADIANS = 10, 60.0


def _bands(k: np.ndarray) -> np.ndarray:
    """The first row of each third octave, or of each run of enough rows."""
    starts = [0]
    for row in range(len(k) - TUNING.least_bins + 1):
        if row - starts[-1] >= TUNING.least_bins and k[row] >= 2 ** (1 / 3) * k[starts[-1]]:
            starts.append(row)
    return np.array(starts)


def _residual(problem: Problem, positions: np.ndarray) -> np.ndarray:
    """(F, K, M) what (S, 3) sources leave."""
    if not len(positions):
        return problem.data[0]
    return solve_amplitudes(problem.green(positions[None]), problem.data)[1][0]


def _in_step_with_reflections(left: Problem, direct: ArrayModel, start: np.ndarray) -> np.ndarray:
    """Return the (1, 3) place near a start whose reflections suit the residual that is ``left``.

    They fit at many distances, a cycle apart, and a refinement would stop at the nearest. So the
    site's ``direct`` sound gives the direction, and all distances in that direction are tried.
    """
    place = direct.to_front(refine(replace(left, site=direct), start[None], ROUGH).positions[0])
    centre = direct.array.centre
    candidates = left.site.project(centre + DEPTH_FACTORS[:, None] * (place - centre))
    fields = unit(left.green(candidates[None])[0])
    return candidates[energy(left.data[0] @ fields.conj().mT, (0, 1)).argmax(), None]


def _beside(site: ArrayModel, positions: np.ndarray, wavenumber: float) -> np.ndarray:
    """Return (N, 3) points as far before a flat array as (S, 3) sources are, a beam apart.

    A machine's parts lie at about one depth. A search of all space can miss a high hiss there,
    whose peak is narrow and whose side lobes are many.
    """
    array = site.array
    depth = np.median(np.abs((positions - array.centre) @ site.front))
    count = min(int(wavenumber * array.aperture / _BEAM_RADIANS) + 2, _MOST_BEAMS)
    sines = np.stack(np.meshgrid(*2 * [np.linspace(-_WIDEST_SINE, _WIDEST_SINE, count)]), axis=2)
    sines = sines[energy(sines) <= _WIDEST_SINE**2]
    tangents = sines / np.sqrt(1 - energy(sines))[:, None]
    points = array.centre + depth * (site.front + tangents @ array.axes[:2])
    return points[site.holds(points)]


def _best_of(
    site: ArrayModel, wavenumbers: np.ndarray, bins: Bins, points: np.ndarray
) -> np.ndarray:
    """Return the (1, 3) one of (N, 3) points whose field is most like some bins' patterns."""
    rows = np.argsort(-bins.weights[:, 0])[:_SCANNED_BINS]
    fields = unit(site.green(points, wavenumbers[rows], np.complex64))
    likeness = np.abs(fields @ bins.spectra[rows].conj().mT)[..., 0] ** 2
    return points[(bins.weights[rows, 0] @ likeness).argmax(), None]


def _proposed(problem: Problem, cacg: CacgModel, positions: np.ndarray) -> np.ndarray:
    """(1, 3) where the residual's strongest pattern points."""
    residual = problem.background.colour(_residual(problem, positions))
    values, vectors = np.linalg.eigh(residual @ residual.conj().mT)
    strongest, total = values[:, -1], energy(problem.background.colour(problem.data[0]), (1, 2))
    standing_out = 1 - values[:, :-1].max(axis=1, initial=0) / (strongest + 1e-300)
    resolved = np.minimum(problem.wavenumbers * problem.site.array.aperture / TUNING.resolving, 1)
    weights = standing_out * resolved * strongest / (np.maximum(total, values.sum(axis=1)) + 1e-300)
    # A source may sound in one band only, so it is sought in the octave that holds the most.
    is_near = np.abs(np.log2(problem.wavenumbers[:, None] / problem.wavenumbers)) <= 0.5
    rows = np.flatnonzero(is_near[(is_near @ weights**2).argmax()])
    weights /= weights.max() + 1e-300
    patterns = unit(vectors[:, None, :, -1].conj() @ residual).astype(np.complex64)
    hertz = problem.wavenumbers * problem.site.speed_of_sound / (2 * np.pi)
    bins = Bins(hertz, patterns, weights[:, None].astype("f"), np.zeros((len(hertz), 1)))
    observations = TfObservations.create(cacg.part(rows), bins.rows(rows))
    start = proposer(observations)(mixture_at(observations, positions[:0]))
    top = problem.wavenumbers[rows].max()
    is_high = top * problem.site.array.aperture > _HIGH_RADIANS
    if len(positions) and is_high and problem.site.array.dimensions == 2:
        beside = _beside(problem.site, positions, top)
        start = _best_of(
            cacg.site, problem.wavenumbers[rows], bins.rows(rows), np.vstack([start, beside])
        )
    if cacg.site.propagation == problem.site.propagation:
        return start
    left = problem.with_data(_residual(problem, positions)[None])
    return _in_step_with_reflections(left.at(rows, residual.shape[1]), cacg.site, start)


def stands_out(problem: Problem, power: np.ndarray, positions: np.ndarray, index: int) -> bool:
    """Whether one of (S, 3) sources counts. ``power`` is (F,), before each bin was scaled."""
    k, others = problem.wavenumbers, np.delete(positions, index, axis=0)
    green = unit(problem.green(positions[None])[0])
    alike = np.abs(np.delete(green, index, axis=1).conj() @ green[:, index, :, None])[..., 0] ** 2
    before, after = (energy(_residual(problem, each), 1) for each in (others, positions))
    by_channel = np.sort((before - after).sum(axis=0))
    if by_channel[-2:].sum() > TUNING.local * by_channel.sum() and problem.channels > 8:
        return False
    before, after = before.sum(axis=1), after.sum(axis=1)
    total, gain = energy(problem.data[0], (1, 2)), before - after
    is_resolved = (k * problem.site.array.aperture >= TUNING.resolving) | (len(positions) == 1)
    gain = gain * is_resolved * (alike.max(axis=1, initial=0) < TUNING.alike)
    gain, before, total, heard = np.add.reduceat([gain, before, total, power], _bands(k), axis=1)
    of_rest = max(TUNING.of_rest, TUNING.over_chance / max(problem.channels - len(others), 1))
    counts = (gain > TUNING.share * total) & (gain > min(of_rest, 0.7) * before)
    return bool((counts & (heard > TUNING.faint * power.sum())).any())


def beside_patterns(
    problem: Problem, cacg: CacgModel, power: np.ndarray, known: np.ndarray
) -> np.ndarray:
    """(N, 3) further sources, which the misfit of the (S, 3) directional ones hid until now."""
    positions = known
    while len(positions) < min(TUNING.most, problem.channels // 4):
        left = problem.with_data(problem.background.colour(_residual(problem, positions))[None])
        start = _proposed(problem, cacg, positions)
        trial = np.vstack([positions, refine(left.leading(1), start[None], ROUGH).positions[0]])
        if not stands_out(problem, power, trial, len(positions)):
            break
        positions = trial
    return problem.site.to_front(positions[len(known) :])


def completed(
    problem: Problem, cacg: CacgModel, power: np.ndarray, known: np.ndarray, wanted: int | None
) -> np.ndarray:
    """(S, 3) the ``known`` sources, refined, and then any others, or enough to make ``wanted``.

    ``cacg`` is at the problem's frequencies, and ``power`` is as for ``stands_out``.
    """
    positions, counts = known, [True] * len(known)
    if len(known):
        positions = refine(problem, known[None], ROUGH / 10).positions[0]
    most = wanted or min(TUNING.most, problem.channels // 2)
    while len(positions) < most and (wanted or any([True, *counts][-TUNING.spare :])):
        start = np.vstack([positions, _proposed(problem, cacg, positions)])
        trial = refine(problem, start[None], ROUGH).positions[0]
        if wanted or stands_out(problem, power, trial, len(positions)):
            positions, counts = trial, [*counts, True]
        else:  # it stays, where it was proposed, so that the next search looks elsewhere
            positions, counts = start, [*counts, False]
    positions = positions[np.array(counts, bool)]
    if not len(positions):
        return positions
    return problem.site.to_front(refine(problem, positions[None], ROUGH / 100).positions[0])
