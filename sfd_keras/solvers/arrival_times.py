"""A source's position from its time differences of arrival, and the uncertainty of its paths.

Times are expressed as path lengths. Each pair of microphones has a *difference* in path, at the
peak of its correlation's envelope. The source is where the pairs' hyperboloids meet, fitted under
Cauchy's loss. The remaining misfit measures the *path error* σ, which comes from errors in the
microphones' stated positions (the *survey*), the source's size and the room. Two microphones'
coherence falls as exp(-k²σ²), so the phases below k = 1/σ then refine the differences, if they fit
better than the envelopes did.

A *place* is a candidate position of the source. The *tolerance* is how far a peak may lie from the
difference that a place predicts. The *spare paths* are the degrees of freedom that are left once
the source's time of emission and position are fitted.

Shapes: M microphones, P pairs of them, N points.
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
    """The tuned constants for times of arrival."""

    #: How far a path may be off and still be found, as a share of the array's width.
    survey_error: float = 0.01
    #: The lower limit on the path error, as a share of the array's width.
    min_path_error: float = 1e-4
    #: The threshold on kσ, in radians, below which phases count as coherent. Random phases leave
    #: about three times as much.
    in_phase_radians: float = 0.45


TUNING = ArrivalTuning()

#: The differences are measured and the place is fitted in turn, this many times.
_ROUNDS = 2
#: Before their peaks are read, the envelopes are smoothed over the tolerance divided by this.
_BLUR_DIVISOR = 4
#: A weight that is added to every pair's, so that the weights never add up to zero.
_MIN_WEIGHT = 1e-6
#: The regulariser towards the start. A move by the source's whole range costs as much as a misfit
#: of this share of the loss's scale.
_PULL_TO_START = 0.1
#: The limit on the evaluations of the misfit in one fit of a place.
_MAX_EVALUATIONS = 60
#: The median of a normal variable's magnitude, in standard deviations.
_MEDIAN_MAGNITUDE = 0.6745
#: In the path error, no misfit counts as more than this many standard deviations.
_OUTLIER_DEVIATIONS = 3

#: The threshold on the spare paths. Fewer may agree by chance, so phases are then not trusted.
_ENOUGH_SPARE_PATHS = 2
#: Below that threshold, the tolerance divided by this is added to the path error in quadrature.
_CHANCE_DIVISOR = 8
#: The divisor that is used instead if no path is spare.
_CHANCE_DIVISOR_WITHOUT_SPARE = 4
#: Phases are tried only if the frequencies that stay coherent keep this share of the cross-spectra.
_MIN_COHERENT_SHARE = 0.1
#: The scale of Cauchy's loss in a fit to phases, in radians.
_PHASE_LOSS_RADIANS = 0.3

#: The quantile of Student's distribution that sets the error bars, which is about 2σ.
_TWO_SIGMA_PROBABILITY = 0.975
#: That distribution is taken with at least this many degrees of freedom.
_MIN_STUDENT_FREEDOM = 1.5
#: For the error bars, this many distances are tried in each direction along each axis.
_TRIED_DISTANCES = 120
#: The number of Gauss-Newton steps that move a point from a principal axis into the misfit's
#: valley.
_VALLEY_STEPS = 3

#: The limit, in tolerances, on a peak's distance from its predicted position for it to be in place.
_IN_PLACE_TOLERANCES = 4.0
#: The threshold for a peak to count, as a share of the peak that it is compared with.
_MIN_PEAK_SHARE = 0.6
#: The limit on the share of misplaced channels. Above it, the source's position is presumed wrong.
_MAX_MISPLACED_SHARE = 0.2


class ArrivalFit(NamedTuple):
    """A source that was placed by its times of arrival."""

    position: np.ndarray  #: (3,) in m.
    covariance: np.ndarray  #: (3, 3) of the position, in m².
    path_error: float  #: The standard deviation σ of a path, in m.
    in_phase: bool  #: Whether the phases were coherent, and so gave the position.
    contrast: float  #: The median pair's squared envelope there, where chance gives about 1.


class _MeasuredDifferences(NamedTuple):
    """The pairs' measured differences in path for one source."""

    differences: np.ndarray  #: (P,) in path, in m.
    weights: np.ndarray  #: (P,) how much each is trusted, up to about 1.


def tolerance_of(site: ArrayModel, envelopes: PairEnvelopes) -> float:
    """Return how far a source's peaks may lie from where its place puts them, in m.

    Args:
        site: The array, whose survey is trusted to a share of its width.
        envelopes: The pairs' envelopes, whose peaks may be wider than that.
    """
    return max(TUNING.survey_error * site.array.aperture, envelopes.resolution)


def _paths(site: ArrayModel, position: np.ndarray) -> np.ndarray:
    """Return the (M,) paths in m from a (3,) position to the microphones."""
    return site.paths(position[None])[0]


def _path_gradients(site: ArrayModel, position: np.ndarray) -> np.ndarray:
    """Return the paths' (M, 3) gradients, which are zero along an axis where the region is flat."""
    return unit(position - site.microphones) * (extent(site.region) > 0)


def _spare_paths(site: ArrayModel) -> float:
    """Return the degrees of freedom left in M paths by a time and a place, but at least 0.5."""
    free_axes = int(np.count_nonzero(extent(site.region)))
    # A line array determines only two coordinates: along its axis, and the distance from that axis.
    coordinates = min(free_axes, site.array.dimensions + 1)
    return max(len(site.array) - 1 - coordinates, 0.5)


def _peaks(envelopes: PairEnvelopes, expected: np.ndarray, width: float) -> _MeasuredDifferences:
    """Return each pair's highest peak within ``width`` m of its (P,) expected difference."""
    # The window has one more step at either end, so that each step in it has two neighbours.
    half_window = int(width / envelopes.step)
    steps = np.arange(-half_window - 1, half_window + 2)
    differences = (np.rint(expected / envelopes.step)[:, None] + steps) * envelopes.step
    values = envelopes.at(differences)
    best = values[:, 1:-1].argmax(axis=1)[:, None] + 1

    # A parabola through the highest value and its neighbours places the peak between the steps.
    below, top, above = np.take_along_axis(values, best + np.array([-1, 0, 1]), axis=1).T
    curvature = np.abs(2 * top - below - above)
    shift = np.clip((above - below) / (2 * curvature + 1e-30), -1, 1)
    peaks = np.take_along_axis(differences, best, axis=1)[:, 0] + shift * envelopes.step

    # A pair whose peak is lower than the median pair's counts less.
    weights = np.minimum(top / (np.median(top) + 1e-30), 1) + _MIN_WEIGHT
    return _MeasuredDifferences(peaks, weights)


def _path_error(site: ArrayModel, misfits: np.ndarray, weights: np.ndarray) -> float:
    """Return the path error σ in m, from the pairs' (P,) misfits in m and their weights."""
    # The median gives a first standard deviation, which keeps wrong peaks from counting in full.
    magnitudes = np.abs(misfits)
    median = np.quantile(magnitudes, 0.5, weights=weights, method="inverted_cdf")
    deviation = median / _MEDIAN_MAGNITUDE
    limited = np.minimum(magnitudes, _OUTLIER_DEVIATIONS * deviation)

    # A difference contains the errors of two paths, and the fit absorbs some of the M errors.
    variance = np.average(limited**2, weights=weights) / 2
    variance *= (len(site.array) - 1) / _spare_paths(site)
    min_error = TUNING.min_path_error * site.array.aperture
    return float(np.sqrt(variance + min_error**2))


def _intersection(
    site: ArrayModel,
    envelopes: PairEnvelopes,
    start: np.ndarray,
    measured: _MeasuredDifferences,
    loss_scale: float,
) -> tuple[np.ndarray, float]:
    """Return the (3,) place in m where the pairs' hyperboloids meet, and its path error in m.

    Args:
        site: The array, and the region that contains the place.
        envelopes: The envelopes, which say what the pairs are.
        start: The (3,) place in m from which the fit starts. In directions that the differences do
            not determine, the fit stays near it.
        measured: Each pair's difference in path, and its weight.
        loss_scale: The misfit in m beyond which Cauchy's loss takes a pair for an outlier.
    """
    from scipy.optimize import least_squares

    differences, weights = measured
    distance = float(np.linalg.norm(start - site.array.centre))
    pull = _PULL_TO_START * loss_scale / max(distance, site.array.aperture / 2)

    # The unknown is the step from the start. Three further residuals pull that towards zero.
    def misfits(step: np.ndarray) -> np.ndarray:
        paths = _paths(site, site.project(start + step))
        return envelopes.differences(paths) - differences

    def residuals(step: np.ndarray) -> np.ndarray:
        return np.append(np.sqrt(weights) * misfits(step), pull * step)

    def jacobian(step: np.ndarray) -> np.ndarray:
        gradients = _path_gradients(site, site.project(start + step))
        slopes = envelopes.differences(gradients)
        return np.vstack([np.sqrt(weights)[:, None] * slopes, pull * np.eye(3)])

    fit = least_squares(
        residuals,
        np.zeros(3),
        jacobian,
        loss="cauchy",
        f_scale=loss_scale,
        x_scale=loss_scale,
        max_nfev=_MAX_EVALUATIONS,
    )
    position = site.to_front(site.project(start + fit.x))
    return position, _path_error(site, misfits(fit.x), weights)


def _sharpened_by_phases(
    site: ArrayModel, envelopes: PairEnvelopes, position: np.ndarray, path_error: float
) -> tuple[np.ndarray, float] | None:
    """Return a (3,) place and its path error in m from the phases, or None if incoherent.

    The result is also None if too few paths are spare, or if the phases fit no better than the
    envelopes did.
    """
    # Keep the frequencies at which so large a path error leaves some coherence. The taper is the
    # root of the coherence exp(-k²σ²).
    k = envelopes.k
    taper = np.exp(-0.5 * (k * path_error) ** 2)
    cross_spectra = envelopes.cross_spectra * taper[:, None]
    magnitudes = np.abs(cross_spectra).sum(axis=1)
    if _spare_paths(site) < _ENOUGH_SPARE_PATHS:
        return None
    if magnitudes.sum() < _MIN_COHERENT_SHARE * np.abs(envelopes.cross_spectra).sum():
        return None

    # With the expected delays undone, the phase that is left corrects each pair's difference.
    mean_k = np.average(k, weights=magnitudes)
    loss_scale = _PHASE_LOSS_RADIANS / mean_k
    for _ in range(_ROUNDS):
        expected = envelopes.differences(_paths(site, position))
        sums = (cross_spectra * np.exp(1j * np.outer(k, expected))).sum(axis=0)
        differences = expected - np.angle(sums) / mean_k
        weights = np.abs(sums) / np.abs(sums).max() + _MIN_WEIGHT
        measured = _MeasuredDifferences(differences, weights)
        position, new_error = _intersection(site, envelopes, position, measured, loss_scale)

    # The phases must agree better than random ones would, and better than the envelopes did.
    if mean_k * new_error < TUNING.in_phase_radians and new_error < path_error:
        return position, new_error
    return None


def _along_valley(
    site: ArrayModel, paths: np.ndarray, points: np.ndarray, across: np.ndarray
) -> np.ndarray:
    """Return (N, 3) points, moved along two (2, 3) axes until they best suit the (M,) paths."""
    for _ in range(_VALLEY_STEPS):
        # The time of emission is unknown, so a change that is common to all paths does not count.
        slopes = unit(points[:, None] - site.microphones) @ across.T
        slopes -= slopes.mean(axis=1, keepdims=True)
        misfits = paths - site.paths(points)
        steps = (np.linalg.pinv(slopes) @ misfits[..., None])[..., 0]
        points = points + steps @ across
    return points


def _covariance(site: ArrayModel, position: np.ndarray, path_error: float) -> np.ndarray:
    """Return the (3, 3) covariance in m² of a (3,) position, for a path error in m.

    Along each principal axis, the standard deviation is half of the longest move that changes the
    paths by less than about 2σ. The paths' gradients alone would not do: they vanish in an array's
    plane, and fall with the range.
    """
    from scipy.special import stdtrit

    # The axes are rows, from the best determined to the worst.
    gradients = _path_gradients(site, position)
    axes = np.linalg.svd(gradients - gradients.mean(axis=0)).Vh
    freedom = max(_spare_paths(site), _MIN_STUDENT_FREEDOM)
    allowed_misfit = path_error * stdtrit(freedom, _TWO_SIGMA_PROBABILITY)

    # Try ever longer moves both ways along each axis: (2 signs, distances, 3 axes, 3).
    paths = _paths(site, position)
    widths = extent(site.region)
    shortest = allowed_misfit / len(paths)
    distances = np.geomspace(shortest, widths.max() + allowed_misfit, _TRIED_DISTANCES)
    signs = np.array([1, -1])[:, None, None, None]
    points = position + signs * distances[:, None, None] * axes

    # With no path to spare, the places that fit lie along a curved valley, and may be several.
    if _spare_paths(site) < 1 and site.array.dimensions == 3 and widths.all():
        valley = _along_valley(site, paths, points[:, :, 2].reshape(-1, 3), axes[:2])
        points[:, :, 2] = valley.reshape(2, -1, 3)

    # Find the longest move along each axis that still fits, and that the region has room for.
    changes = site.paths(points) - paths
    still_fits = energy(changes - changes.mean(axis=-1, keepdims=True)) < allowed_misfit**2
    reach = (still_fits * distances[:, None]).max(axis=(0, 1))
    reach = np.minimum(reach, np.abs(axes) @ widths)
    variances = (reach / 2) ** 2
    return (axes.T * variances) @ axes


def misplaced_channels(
    site: ArrayModel, envelopes: PairEnvelopes, position: np.ndarray
) -> dict[int, float]:
    """Return the channels that receive a source at another time than its position implies.

    Args:
        site: The array, as it was surveyed.
        envelopes: The pairs' envelopes, in which the source has its peaks.
        position: The source's (3,) position in m.

    Returns:
        For each such channel's index, the length in m by which its path is too long. It is empty
        if too many channels disagree, since the position is then more likely to be wrong.
    """
    tolerance = tolerance_of(site, envelopes)
    offsets = np.arange(-site.array.aperture, site.array.aperture, tolerance / 2)
    expected = envelopes.differences(_paths(site, position))
    smooth = envelopes.blurred(2 * tolerance)

    # A longer path to one microphone moves the peaks of all of its pairs together: up where it is
    # the pair's first, and down where it is the second. Each channel's profile adds those up.
    profiles = np.zeros((len(site.array), len(offsets)))
    for sign, channels in zip((1, -1), envelopes.pairs, strict=True):
        over_noise = smooth.at(expected[:, None] + sign * offsets) - 1
        np.add.at(profiles, channels, over_noise)

    # A channel is out of place if it has a usual peak elsewhere, and none where it should be.
    peak_in_place = profiles[:, np.abs(offsets) < _IN_PLACE_TOLERANCES * tolerance].max(axis=1)
    highest_peak = profiles.max(axis=1)
    lacks_peak_in_place = peak_in_place < _MIN_PEAK_SHARE * highest_peak
    has_usual_peak = highest_peak > _MIN_PEAK_SHARE * np.median(peak_in_place)
    is_misplaced = lacks_peak_in_place & has_usual_peak
    if is_misplaced.mean() > _MAX_MISPLACED_SHARE:
        return {}
    misplaced = np.flatnonzero(is_misplaced)
    return {int(channel): float(offsets[profiles[channel].argmax()]) for channel in misplaced}


def fit_arrivals(site: ArrayModel, envelopes: PairEnvelopes, start: np.ndarray) -> ArrivalFit:
    """Return the source whose peaks lie near those of a rough place.

    Args:
        site: The array, and the region that contains the source.
        envelopes: The pairs' envelopes, in which the source has its peaks.
        start: The rough (3,) place in m. Peaks are sought within two tolerances of those that it
            predicts, and then of those that the fitted place predicts.
    """
    # Read the peaks near the place and fit the place to them, in turn.
    tolerance = tolerance_of(site, envelopes)
    smooth = envelopes.blurred(tolerance / _BLUR_DIVISOR)
    position = start
    for _ in range(_ROUNDS):
        expected = envelopes.differences(_paths(site, position))
        peaks = _peaks(smooth, expected, 2 * tolerance)
        position, path_error = _intersection(site, envelopes, position, peaks, tolerance / 2)

    sharper = _sharpened_by_phases(site, envelopes, position, path_error)
    if sharper:
        position, path_error = sharper
    elif _spare_paths(site) < _ENOUGH_SPARE_PATHS:
        # Few paths may agree by chance, so their misfit alone would understate the error.
        divisor = _CHANCE_DIVISOR if _spare_paths(site) >= 1 else _CHANCE_DIVISOR_WITHOUT_SPARE
        path_error = float(np.hypot(path_error, tolerance / divisor))

    covariance = _covariance(site, position, path_error)
    differences = envelopes.differences(_paths(site, position))
    heights = envelopes.blurred(tolerance).at(differences[:, None])
    contrast = float(np.median(heights))
    return ArrivalFit(position, covariance, path_error, sharper is not None, contrast)


def fit_in_phase(
    site: ArrayModel, position: np.ndarray, wavenumber: float, survey_error: float
) -> ArrivalFit:
    """Return the fit of a place whose phases are already known to be coherent.

    The path error is the largest that coherent phases allow, combined with the survey's error. No
    test on the envelopes is needed, so the contrast is infinite.

    Args:
        site: The array, and the region that contains the place.
        position: The (3,) place in m, which is not moved.
        wavenumber: The wavenumber at which its phases are coherent, in rad/m.
        survey_error: How far the microphones' stated positions may put a path off, in m.
    """
    path_error = float(np.hypot(TUNING.in_phase_radians / wavenumber, survey_error))
    covariance = _covariance(site, position, path_error)
    return ArrivalFit(position, covariance, path_error, in_phase=True, contrast=np.inf)
