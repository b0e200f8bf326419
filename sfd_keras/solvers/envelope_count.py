"""Any number of sources at spread microphones, by envelopes.

The strongest place is found and fitted. The patches of the time-frequency plane in which it is
heard are then turned down, its peaks are taken out, and the search goes on. A place counts if its
peaks stand out, and if its sound is not that of an earlier source: an echo also correlates with its
parent, from one microphone's direct path to another's reflected one.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.solvers.arrival_times import ArrivalFit, fit_arrivals, tolerance_of
from sfd_keras.solvers.envelope_search import Envelopes, strongest_place


@dataclass(frozen=True)
class EnvelopeTuning:
    """A peak's prominence is the logarithm of its height over its surroundings'."""

    most: int = 12
    spare: int = 2  #: how many places in a row may be tried that are no source
    chance: float = 1.5  #: the best place in noise has a mean prominence of this over √pairs
    prominence: float = 0.45  #: which any source after the first must reach
    possible: float = 0.3  #: and from which one that does not is named
    echo: float = 0.55  #: the share of its own that an echo has with its parent
    heard: float = 4.0  #: a source is heard in a patch from so many standard deviations on
    turned_down: float = 0.1  #: the factor on such a patch's weight
    bands: int = 8  #: the least number of patches in a frame


TUNING = EnvelopeTuning()


class Heard(NamedTuple):
    """A source, and how well it stands out."""

    fit: ArrivalFit
    prominence: float
    counts: bool  #: False if it is there only because so many were asked for
    is_clear: bool


class Count(NamedTuple):
    """The sources, strongest first."""

    sources: list[Heard]
    rivals: list[np.ndarray]  #: (3,) places that nearly counted
    has_common_signal: bool  #: whether one that is the same in all channels was passed over


def patch_scores(
    site: ArrayModel,
    phases: np.ndarray,
    weights: np.ndarray,
    k: np.ndarray,
    position: np.ndarray,
    path_error: float,
) -> np.ndarray:
    """(F, T) how far each bin's patch follows a source, in standard deviations of chance.

    A patch is a band of one frame, so narrow that the error of a path turns it as a whole. Only the
    longer pairs count, since near microphones agree on any sound.
    """
    points, aperture = site.microphones, site.array.aperture
    error = max(path_error, 0.003 * aperture)
    size = max(int(min(0.5 / (error * (k[1] - k[0])), len(k) / TUNING.bands)), min(24, len(k)))
    is_long = np.linalg.norm(points[:, None] - points, axis=2) > aperture / 5
    turns = np.exp(1j * np.outer(k, site.paths(position[None])[0])).astype(np.complex64)
    scores = np.empty(weights.shape, np.float32)
    for rows in np.array_split(np.arange(len(k)), len(k) // size):
        aligned = phases[rows] * turns[rows, None] * np.sqrt(weights[rows])[..., None]
        sums = aligned.transpose(1, 2, 0) @ aligned.conj().swapaxes(0, 1)
        over_chance = (np.abs(sums[:, is_long]) ** 2).mean(axis=1)
        over_chance /= (weights[rows] ** 2).sum(axis=0) + np.float32(1e-30)
        scores[rows] = (over_chance - 1) * np.sqrt(is_long.sum() / 2)
    return scores


def _prominences(envelopes: Envelopes, tolerance: float) -> Envelopes:
    near, around = envelopes.blurred(tolerance), envelopes.blurred(10 * tolerance)
    ratio = np.maximum(near.values, 1e-6) / np.maximum(around.values, 1e-6)
    return replace(envelopes, values=np.log(ratio))


def _as_echo(prominences: Envelopes, parent: np.ndarray, child: np.ndarray, step: float) -> float:
    """The mean prominence between two sources' (M,) paths, at the delay that suits best."""
    (first, second), period = prominences.pairs, prominences.step * prominences.values.shape[1]
    delays = np.arange(0, period, step)
    forth = prominences.at((parent[first] - child[second])[:, None] - delays)
    back = prominences.at((child[first] - parent[second])[:, None] + delays)
    return float((forth + back).mean(axis=0).max() / 2)


def _has_common_signal(site: ArrayModel, envelopes: Envelopes) -> bool:
    """Whether all pairs peak at no difference, though no place among them is as far from all."""
    centre, radii = site.array.nearest_sphere
    is_among = np.linalg.norm(centre - site.array.centre) < site.array.aperture / 2
    if is_among and np.ptp(radii) < tolerance_of(site, envelopes):
        return False
    around = envelopes.blurred(10 * envelopes.resolution).values[:, 0]
    return bool(np.percentile(envelopes.values[:, 0] / (around + 1e-30), 10) > 2.5)


def count_by_envelopes(
    site: ArrayModel, phases: np.ndarray, weights: np.ndarray, k: np.ndarray, wanted: int | None
) -> Count:
    """The ``wanted`` number of sources, or as many as count, in (F, T, M) phases with (F, T)
    weights, at evenly spaced wavenumbers in rad/m."""
    sources, doubtful, tried = list[Heard](), list[Heard](), list[np.ndarray]()
    rivals: list[np.ndarray] = []
    envelopes, is_taken = Envelopes.of(phases, weights, k), np.zeros(weights.shape, bool)
    has_common_signal, idle = _has_common_signal(site, envelopes), 0
    chance = TUNING.chance / np.sqrt(envelopes.pairs.shape[1])
    while len(sources) < (wanted or TUNING.most):
        if idle >= TUNING.spare and len(sources) + len(doubtful) >= (wanted or 0):
            break
        tolerance = tolerance_of(site, envelopes)
        if has_common_signal:
            envelopes = envelopes.without(np.zeros(len(envelopes.values)), 2 * envelopes.resolution)
        rest = envelopes
        for paths in tried:
            rest = rest.without(envelopes.differences(paths), 1.5 * tolerance)
        place = strongest_place(site, rest)
        fit, paths = fit_arrivals(site, rest, place), site.paths(place[None])[0]
        tried.append(paths)
        # A few pairs that miss their peaks, as a misplaced microphone's do, count for little.
        own = _prominences(rest, tolerance).at(envelopes.differences(paths)[:, None])
        prominence = float(np.maximum(own, -0.2).mean())
        if sources:
            crossed = _prominences(envelopes, tolerance)
            places = np.array([each.fit.position for each in sources])
            parents, known = site.paths(places), site.pattern(places)
            is_known = np.linalg.norm(site.pattern(fit.position[None]) - known, axis=1) < tolerance
            echo = max(_as_echo(crossed, parent, paths, tolerance / 3) for parent in parents)
            least = np.inf if is_known.any() else max(1.3 * chance, echo / TUNING.echo)
            counts = prominence > max(TUNING.prominence, least)
            if not counts and prominence > max(TUNING.possible, least):
                rivals.append(fit.position)
        else:
            counts = prominence > 1.2 * chance
        if not counts:
            doubtful.append(Heard(fit, prominence, False, False))
            idle += 1
            continue
        sources.append(Heard(fit, prominence, True, prominence > 1.5 * chance))
        scores = patch_scores(site, phases, weights, k, fit.position, fit.path_error)
        is_taken |= scores > TUNING.heard
        turned_down = np.where(is_taken, np.float32(TUNING.turned_down), np.float32(1))
        envelopes, idle = Envelopes.of(phases, weights * turned_down, k), 0
    if wanted:
        sources += sorted(doubtful, key=lambda each: -each.prominence)[: wanted - len(sources)]
    return Count(sources, rivals, has_common_signal)
