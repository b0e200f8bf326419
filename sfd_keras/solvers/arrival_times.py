"""A source's position from its differences in path, and how uncertain a path is.

Each pair's difference is the peak of its envelope, and the source is where the hyperboloids meet,
under Cauchy's loss. What is left over measures σ, the uncertainty of a path: the survey's errors,
the source's size and the room together. Two microphones' coherence falls as exp(-k²σ²), so the
phases below k = 1/σ then sharpen the differences, if they agree better than the envelopes did.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.regions import extent
from sfd_keras.acoustics.units import energy, unit
from sfd_keras.solvers.envelope_search import PairEnvelopes


@dataclass(frozen=True)
class ArrivalTuning:
    """Lengths are shares of the array's width."""

    survey: float = 0.01  #: how far a path may be off, and still be found
    least_error: float = 1e-4
    #: Phases hold if kσ is below this. Random ones would leave about three times as much.
    in_phase: float = 0.45


TUNING = ArrivalTuning()
#: The median of a normal variable's magnitude, in standard deviations.
_MEDIAN = 0.6745
#: So many Gauss-Newton steps lead from an axis down to the valley of the misfit.
_VALLEY_STEPS = 3
#: A peak is in place within so many tolerances, and is none under this share of another.
_IN_PLACE, _NO_PEAK = 4.0, 0.6
#: If a larger share of the channels seems out of place, it is the source that is.
_FEW_CHANNELS = 0.2


class ArrivalFit(NamedTuple):
    """A source, placed by its times of arrival."""

    position: np.ndarray  #: (3,) in m
    covariance: np.ndarray  #: (3, 3) in m²
    path_error: float  #: σ, in m
    in_phase: bool  #: whether the phases held, and placed it
    contrast: float  #: how high the median pair's envelope is there, where chance gives about 1


def tolerance_of(site: ArrayModel, envelopes: PairEnvelopes) -> float:
    """How far a source's peaks may lie from where its place puts them, in m."""
    return max(TUNING.survey * site.array.aperture, envelopes.resolution)


def _paths(site: ArrayModel, position: np.ndarray) -> np.ndarray:
    return site.paths(position[None])[0]


def _rays(site: ArrayModel, position: np.ndarray) -> np.ndarray:
    """(M, 3) the paths' gradients, along the axes on which the region leaves room."""
    return unit(position - site.microphones) * (extent(site.region) > 0)


def _peaks(envelopes: PairEnvelopes, expected: np.ndarray, width: float) -> tuple[np.ndarray, ...]:
    """Each pair's (P,) peak within ``width`` of the expected difference, and its weight."""
    steps = np.arange(-int(width / envelopes.step) - 1, int(width / envelopes.step) + 2)
    lags = (np.rint(expected / envelopes.step)[:, None] + steps) * envelopes.step
    values = envelopes.at(lags)
    best = values[:, 1:-1].argmax(axis=1)[:, None] + 1
    below, top, above = np.take_along_axis(values, best + np.array([-1, 0, 1]), axis=1).T
    shift = np.clip((above - below) / (2 * np.abs(2 * top - below - above) + 1e-30), -1, 1)
    peaks = np.take_along_axis(lags, best, axis=1)[:, 0] + shift * envelopes.step
    return peaks, np.minimum(top / (np.median(top) + 1e-30), 1) + 1e-6


def _meeting(
    site: ArrayModel,
    envelopes: PairEnvelopes,
    start: np.ndarray,
    measured: tuple[np.ndarray, ...],
    scale: float,
) -> tuple[np.ndarray, float]:
    """The (3,) place that suits the (P,) differences and their weights, and the σ that it leaves.

    Along whatever the differences leave open, it stays near the ``start``.
    """
    from scipy.optimize import least_squares

    (differences, weights), count = measured, len(site.array)
    reach = max(float(np.linalg.norm(start - site.array.centre)), site.array.aperture / 2)
    pull = 0.1 * scale / reach

    def misfit(step: np.ndarray) -> np.ndarray:
        return envelopes.differences(_paths(site, site.project(start + step))) - differences

    def residuals(step: np.ndarray) -> np.ndarray:
        return np.append(np.sqrt(weights) * misfit(step), pull * step)

    def jacobian(step: np.ndarray) -> np.ndarray:
        slopes = envelopes.differences(_rays(site, site.project(start + step)))
        return np.vstack([np.sqrt(weights)[:, None] * slopes, pull * np.eye(3)])

    step = least_squares(
        residuals, np.zeros(3), jacobian, loss="cauchy", f_scale=scale, x_scale=scale, max_nfev=60
    ).x
    # A microphone's error is in all of its pairs, and the fit hides some of the M errors.
    left = np.abs(misfit(step))
    typical = np.quantile(left, 0.5, weights=weights, method="inverted_cdf") / _MEDIAN
    variance = np.average(np.minimum(left, 3 * typical) ** 2, weights=weights) / 2
    variance *= (count - 1) / _freedom(site)
    least = TUNING.least_error * site.array.aperture
    return site.to_front(site.project(start + step)), float(np.sqrt(variance + least**2))


def _freedom(site: ArrayModel) -> float:
    """Of the M paths, once the time and the place are fitted."""
    unknowns = min(int(np.count_nonzero(extent(site.region))), site.array.dimensions + 1)
    return max(len(site.array) - 1 - unknowns, 0.5)


def _by_phases(
    site: ArrayModel, envelopes: PairEnvelopes, position: np.ndarray, path_error: float
) -> tuple[np.ndarray, float] | None:
    """The same from the phases that a path so uncertain leaves; None if they do not hold."""
    k = envelopes.k
    crossed = envelopes.crossed * np.exp(-0.5 * (k * path_error) ** 2)[:, None]
    mass = np.abs(crossed).sum(axis=1)
    if _freedom(site) < 2 or mass.sum() < 0.1 * np.abs(envelopes.crossed).sum():
        return None
    carrier = np.average(k, weights=mass)
    for _ in range(2):
        expected = envelopes.differences(_paths(site, position))
        sums = (crossed * np.exp(1j * np.outer(k, expected))).sum(axis=0)
        measured = expected - np.angle(sums) / carrier, np.abs(sums) / np.abs(sums).max() + 1e-6
        position, error = _meeting(site, envelopes, position, measured, 0.3 / carrier)
    return (position, error) if carrier * error < TUNING.in_phase and error < path_error else None


def _along_valley(
    site: ArrayModel, paths: np.ndarray, points: np.ndarray, across: np.ndarray
) -> np.ndarray:
    """Return (N, 3) points, moved along two (2, 3) axes until they best suit the (M,) paths."""
    for _ in range(_VALLEY_STEPS):
        slopes = unit(points[:, None] - site.microphones) @ across.T
        slopes -= slopes.mean(axis=1, keepdims=True)
        misfit = paths - site.paths(points)
        points = points + (np.linalg.pinv(slopes) @ misfit[..., None])[..., 0] @ across
    return points


def _covariance(site: ArrayModel, position: np.ndarray, path_error: float) -> np.ndarray:
    """(3, 3) in m². Along each principal axis, half as far as the paths stay within 2σ.

    The paths' slopes alone would not do: they vanish in an array's plane, and fade with the range.
    """
    from scipy.special import stdtrit

    rays = _rays(site, position)
    paths = _paths(site, position)
    axes = np.linalg.svd(rays - rays.mean(axis=0))[2]
    allowed = path_error * stdtrit(max(_freedom(site), 1.5), 0.975)
    lengths = np.geomspace(allowed / len(paths), extent(site.region).max() + allowed, 120)
    points = position + np.array([1, -1])[:, None, None, None] * lengths[:, None, None] * axes

    # With no path to spare, the places that fit lie along a bent valley, and may be several.
    if _freedom(site) < 1 and site.array.dimensions == 3 and extent(site.region).all():
        valley = _along_valley(site, paths, points[:, :, 2].reshape(-1, 3), axes[:2])
        points[:, :, 2] = valley.reshape(2, -1, 3)

    moved = site.paths(points) - paths
    is_alike = energy(moved - moved.mean(axis=-1, keepdims=True)) < allowed**2
    reach = (is_alike * lengths[:, None]).max(axis=(0, 1))
    reach = np.minimum(reach, np.abs(axes) @ extent(site.region))
    return axes.T * (reach / 2) ** 2 @ axes


def out_of_place(
    site: ArrayModel, envelopes: PairEnvelopes, position: np.ndarray
) -> dict[int, float]:
    """Return the channels that hear a source at another time than its (3,) position implies.

    Each one's index gives the m by which its path is too long.
    """
    tolerance = tolerance_of(site, envelopes)
    offsets = np.arange(-site.array.aperture, site.array.aperture, tolerance / 2)
    expected = envelopes.differences(_paths(site, position))
    smooth = envelopes.blurred(2 * tolerance)

    # A longer path to one microphone moves the peaks of all of its pairs together.
    profiles = np.zeros((len(site.array), len(offsets)))
    for sign, rows in zip((1, -1), envelopes.pairs, strict=True):
        np.add.at(profiles, rows, smooth.at(expected[:, None] + sign * offsets) - 1)

    # A channel is out of place if it has a usual peak elsewhere, and none where it should be.
    in_place = profiles[:, np.abs(offsets) < _IN_PLACE * tolerance].max(axis=1)
    highest = profiles.max(axis=1)
    is_elsewhere = (in_place < _NO_PEAK * highest) & (highest > _NO_PEAK * np.median(in_place))
    if is_elsewhere.mean() > _FEW_CHANNELS:
        return {}
    return {
        int(row): float(offsets[profiles[row].argmax()]) for row in np.flatnonzero(is_elsewhere)
    }


def fit_arrivals(site: ArrayModel, envelopes: PairEnvelopes, start: np.ndarray) -> ArrivalFit:
    """The source whose peaks lie near those of a (3,) ``start``."""
    tolerance, position = tolerance_of(site, envelopes), start
    smooth = envelopes.blurred(tolerance / 4)
    for _ in range(2):
        peaks = _peaks(smooth, envelopes.differences(_paths(site, position)), 2 * tolerance)
        position, error = _meeting(site, envelopes, position, peaks, tolerance / 2)
    sharper = _by_phases(site, envelopes, position, error)
    if sharper:
        position, error = sharper
    elif _freedom(site) < 2:  # so few paths may well agree by chance
        error = float(np.hypot(error, tolerance / (8 if _freedom(site) >= 1 else 4)))
    covariance = _covariance(site, position, error)
    differences = envelopes.differences(_paths(site, position))
    contrast = float(np.median(envelopes.blurred(tolerance).at(differences[:, None])))
    return ArrivalFit(position, covariance, error, sharper is not None, contrast)


def fit_in_phase(
    site: ArrayModel, position: np.ndarray, wavenumber: float, survey_error: float
) -> ArrivalFit:
    """Return the fit of a (3,) place whose phases are known to hold at a wavenumber in rad/m.

    Its paths are as uncertain as they can be for that, and by the survey's error in m besides.
    It needs no envelope to show that it is no chance, so its contrast is infinite.
    """
    path_error = float(np.hypot(TUNING.in_phase / wavenumber, survey_error))
    return ArrivalFit(position, _covariance(site, position, path_error), path_error, True, np.inf)
