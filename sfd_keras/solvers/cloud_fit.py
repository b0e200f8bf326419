"""Moving and widening clouds until they match the cross-spectra."""

from typing import NamedTuple

import numpy as np

from sfd_keras.acoustics.regions import extent
from sfd_keras.acoustics.units import energy
from sfd_keras.models.clouds import Clouds
from sfd_keras.models.extended import CrossSpectra, Match

#: A fit takes at most so many steps, and tries each with so many dampings.
STEPS, _TRIES = 12, 4
#: The first damping, and the factors on it after a step that helped and one that did not.
_DAMPING, _IF_BETTER, _IF_WORSE = 0.03, 1 / 4, 6
#: A fit has settled when a step takes less than this share of its cost.
_SETTLED = 0.003
#: A cloud is tried at these factors on its distance from the array, in so many of its best bins.
DEPTH_FACTORS, _DEPTH_BINS = np.geomspace(1 / 2, 2, 141), 8
#: A factor within so many nepers of 1 is left to the refinement.
_SAME_DEPTH = 0.015
#: A machine's parts lie at about one depth, with a deviation of so many nepers.
_DEPTH_DEVIATION = 0.2


class CloudFit(NamedTuple):
    """Some clouds with their match."""

    clouds: Clouds
    match: Match


def _moved(spectra: CrossSpectra, clouds: Clouds, step: np.ndarray, shapes: np.ndarray) -> Clouds:
    """Return the clouds after a step in their centres and in (N, 3, 3) shapes of their spreads."""
    step = step.reshape(len(clouds.centres), -1)
    variances, axes = np.linalg.eigh(clouds.spreads + np.tensordot(step[:, 3:], shapes, 1))
    spreads = axes * np.maximum(variances, 0)[:, None] @ axes.mT

    # A centre that stays must stay exactly, since a directional source is known by it.
    has_moved = step[:, :3].any(axis=1, keepdims=True)
    centres = spectra.site.project(clouds.centres + step[:, :3])
    return Clouds(np.where(has_moved, centres, clouds.centres), spreads)


def refined(
    spectra: CrossSpectra,
    clouds: Clouds,
    is_fixed: np.ndarray,
    steps: int = STEPS,
    may_widen: bool = True,
) -> CloudFit:
    """Return the best fit near some clouds, by Levenberg and Marquardt's method.

    Args:
        spectra: What they are matched to.
        clouds: The S clouds from which the fit starts.
        is_fixed: (S,) which of them stay as they are.
        steps: The most that are taken.
        may_widen: Whether their spreads change too.
    """
    shapes = spectra.shapes if may_widen else spectra.shapes[:0]
    may_change = np.append(extent(spectra.site.region) > 0, np.ones(len(shapes), bool))
    is_free = (~is_fixed[:, None] & may_change).ravel()
    match = spectra.match(clouds)
    damping = _DAMPING
    for _ in range(steps if is_free.any() else 0):
        descent, curvature = spectra.linearize(clouds, match, shapes)
        curvature = curvature[np.ix_(is_free, is_free)]
        load = np.diag(np.abs(curvature.diagonal()) + 1e-9)
        before = match.cost

        # Damp the step more and more, until it helps.
        step = np.zeros(len(is_free))
        for _ in range(_TRIES):
            step[is_free] = np.linalg.solve(curvature + damping * load, descent[is_free])
            trial = _moved(spectra, clouds, step, shapes)
            trial_match = spectra.match(trial)
            if trial_match.cost < before:
                clouds = trial
                match = trial_match
                damping *= _IF_BETTER
                break
            damping *= _IF_WORSE
        if match.cost > (1 - _SETTLED) * before:
            break
    return CloudFit(clouds, match)


def _at_other_depths(spectra: CrossSpectra, cloud: Clouds) -> Clouds:
    """Return one cloud at each of the ``DEPTH_FACTORS``, so that it fills the same angle."""
    centre = spectra.site.array.centre
    centres = centre + DEPTH_FACTORS[:, None] * (cloud.centres - centre)
    return Clouds(spectra.site.project(centres), DEPTH_FACTORS[:, None, None] ** 2 * cloud.spreads)


def _off_depth(spectra: CrossSpectra, fit: CloudFit, places: np.ndarray) -> np.ndarray:
    """Return minus the log-prior of (N, 3) places, by the depth of a fit's sharpest clouds."""
    array = spectra.site.array

    def log_depths(points: np.ndarray) -> np.ndarray:
        return np.log(np.abs((points - array.centre) @ array.axes[2]) + 1e-9)

    sharpness = spectra.wavenumbers**2 @ spectra.shares(*fit) ** 2 + 1e-300
    usual = np.quantile(
        log_depths(fit.clouds.centres), 0.5, weights=sharpness, method="inverted_cdf"
    )
    return np.asarray(((log_depths(places) - usual) / _DEPTH_DEVIATION) ** 2 / 2)


def at_best_depths(
    spectra: CrossSpectra, fit: CloudFit, is_fixed: np.ndarray, may_widen: bool = True
) -> CloudFit:
    """Return a fit with each cloud that is not (S,) fixed at the distance that suits it best.

    A flat array hardly tells a near, small cloud from a far, large one. And over a floor, a tone
    fits at several distances, at which its reflection is late by different numbers of cycles.
    Where the sound leaves it open, the other clouds' depth decides.
    """
    for index in np.flatnonzero(~is_fixed).tolist():
        clouds, match = fit
        sharpness = spectra.wavenumbers * spectra.shares(clouds, match)[:, index]
        rows = np.argsort(-sharpness)[:_DEPTH_BINS]

        # Match the cloud at each depth to what the others leave in its best bins.
        own = match.weights[rows, index, None] * match.terms[rows, index]
        left = match.residual[rows] + own
        candidates = _at_other_depths(spectra, clouds.part([index]))
        terms = spectra.at(rows).terms(candidates)
        gains = np.maximum(terms @ left[..., None], 0)[..., 0] ** 2 / (energy(terms) + 1e-30)
        by_chance = spectra.by_chance(match)
        best = (1 / by_chance[rows] @ gains - _off_depth(spectra, fit, candidates.centres)).argmax()
        if abs(np.log(DEPTH_FACTORS[best])) < _SAME_DEPTH:
            continue

        # Keep it there if that is better once it is refined.
        start = Clouds(clouds.centres.copy(), clouds.spreads.copy())
        start.centres[index] = candidates.centres[best]
        start.spreads[index] = candidates.spreads[best]
        others = np.arange(len(is_fixed)) != index
        trial = refined(spectra, start, others, STEPS // 3, may_widen)
        gain = np.sum((energy(match.residual) - energy(trial.match.residual)) / by_chance)
        before, after = _off_depth(
            spectra, fit, np.array([clouds.centres[index], trial.clouds.centres[index]])
        )
        fit = trial if gain > after - before else fit
    return fit


def covariance_of(
    spectra: CrossSpectra, fit: CloudFit, groups: list[np.ndarray]
) -> list[np.ndarray]:
    """Return the (3, 3) covariance in m² of the common shift of each group of a fit's clouds.

    All of a bin's pairs hold only as much as its microphones do.
    """
    count = len(fit.clouds.centres)
    curvature = spectra.linearize(*fit, spectra.shapes[:0])[1].reshape(count, 3, count, 3)
    variance = fit.match.cost / (len(spectra.wavenumbers) * len(spectra.site.array)) + 1e-30

    # The region is the prior.
    widths = extent(spectra.site.region)
    prior = np.outer(widths, widths)
    information = [curvature[each][:, :, each].sum(axis=(0, 2)) / variance for each in groups]
    return [prior * np.linalg.inv(prior * each + np.eye(3)) for each in information]
