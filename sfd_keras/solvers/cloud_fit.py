"""Moving and widening clouds until they match the cross-spectra.

A *cloud* is a Gaussian distribution of incoherent monopoles, with a centre and a *spread*, which is
its covariance. A *match* is the fit of the clouds' powers in each bin. A cloud's *depth* is its
distance from a flat array. The *shapes* are the basis matrices of which a spread is a weighted sum.
A *gain* is the energy by which a cloud, or its move, lowers the residual.

In array shapes, S counts clouds, F frequency bins, and N points or basis matrices.
"""

from typing import NamedTuple

import numpy as np

from sfd_keras.acoustics.regions import extent
from sfd_keras.acoustics.units import energy
from sfd_keras.models.clouds import Clouds
from sfd_keras.models.extended import CrossSpectra, Match

#: A fit takes at most this many steps.
STEPS = 12
#: Each step is tried with at most this many dampings.
_MAX_DAMPINGS = 4
#: The first damping, relative to the Gauss-Newton Hessian's diagonal.
_FIRST_DAMPING = 0.03
#: The damping is multiplied by this after a step that helped.
_DAMPING_FACTOR_IF_BETTER = 1 / 4
#: The damping is multiplied by this after a step that did not help.
_DAMPING_FACTOR_IF_WORSE = 6
#: The tolerance for convergence: the share of the cost that a step removes.
_SETTLED_SHARE = 0.003

#: A cloud is tried at these factors on its distance from the array's centre.
DEPTH_FACTORS = np.geomspace(1 / 2, 2, 141)
#: Those distances are compared in this many of the cloud's best bins.
_DEPTH_BINS = 8
#: The tolerance on the factor's natural logarithm. A smaller change is left to the refinement.
_SAME_DEPTH_NEPERS = 0.015
#: The prior's standard deviation of the logarithm of depth, in nepers. It assumes that a machine's
#: parts lie at about one depth.
_DEPTH_DEVIATION_NEPERS = 0.2
#: A cloud at a new depth is refined for at most this many steps.
_DEPTH_STEPS = STEPS // 3


class CloudFit(NamedTuple):
    """Some clouds with their match."""

    clouds: Clouds  #: Their centres and spreads.
    match: Match  #: Their best powers in each bin, and the residual.


def _moved(spectra: CrossSpectra, clouds: Clouds, step: np.ndarray, shapes: np.ndarray) -> Clouds:
    """Return the clouds after a step in their centres and their spreads.

    Args:
        spectra: The cross-spectra, whose region contains the centres.
        clouds: The S clouds before the step.
        step: (S · (3 + N),) for each cloud, the shift in m and then how much of each shape it adds.
        shapes: The (N, 3, 3) basis of the spreads.
    """
    step = step.reshape(len(clouds.centres), -1)
    shifts = step[:, :3]
    widenings = np.tensordot(step[:, 3:], shapes, 1)

    # No spread may be negative along any of its axes.
    variances, axes = np.linalg.eigh(clouds.spreads + widenings)
    spreads = (axes * np.maximum(variances, 0)[:, None]) @ axes.mT

    # A centre that does not move must keep its exact value, which is the key to its directivity
    # pattern.
    has_moved = shifts.any(axis=1, keepdims=True)
    centres = spectra.site.project(clouds.centres + shifts)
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
        spectra: The cross-spectra that the clouds are matched to.
        clouds: The S clouds from which the fit starts.
        is_fixed: (S,) flags for the clouds that stay as they are.
        steps: The most steps that are taken.
        may_widen: Whether the spreads change too, and not only the centres.
    """
    # A cloud's unknowns are its coordinates, where the region has room, and one for each shape.
    shapes = spectra.shapes if may_widen else spectra.shapes[:0]
    may_change = np.append(extent(spectra.site.region) > 0, np.ones(len(shapes), bool))
    is_free = (~is_fixed[:, None] & may_change).ravel()
    match = spectra.match(clouds)
    if not is_free.any():
        return CloudFit(clouds, match)

    damping = _FIRST_DAMPING
    for _ in range(steps):
        descent, curvature = spectra.linearize(clouds, match, shapes)
        curvature = curvature[np.ix_(is_free, is_free)]
        load = np.diag(np.abs(curvature.diagonal()) + 1e-9)
        cost_before = match.cost

        # Damp the step more and more, until it helps.
        step = np.zeros(len(is_free))
        for _ in range(_MAX_DAMPINGS):
            step[is_free] = np.linalg.solve(curvature + damping * load, descent[is_free])
            trial = _moved(spectra, clouds, step, shapes)
            trial_match = spectra.match(trial)
            if trial_match.cost < cost_before:
                clouds = trial
                match = trial_match
                damping *= _DAMPING_FACTOR_IF_BETTER
                break
            damping *= _DAMPING_FACTOR_IF_WORSE
        if match.cost > (1 - _SETTLED_SHARE) * cost_before:
            break
    return CloudFit(clouds, match)


def _at_other_depths(spectra: CrossSpectra, cloud: Clouds) -> Clouds:
    """Return one cloud at each of the ``DEPTH_FACTORS``, so that it subtends the same angle."""
    centre = spectra.site.array.centre
    centres = centre + DEPTH_FACTORS[:, None] * (cloud.centres - centre)
    spreads = DEPTH_FACTORS[:, None, None] ** 2 * cloud.spreads
    return Clouds(spectra.site.project(centres), spreads)


def _depth_penalties(spectra: CrossSpectra, fit: CloudFit, places: np.ndarray) -> np.ndarray:
    """Return minus the (N,) log-prior of (N, 3) points, which favours the clouds' usual depth."""
    array = spectra.site.array

    def log_depths(points: np.ndarray) -> np.ndarray:
        normal = array.axes[2]
        return np.log(np.abs((points - array.centre) @ normal) + 1e-9)

    # The depth is best determined for a cloud that dominates high frequencies, so it weighs most.
    shares = spectra.shares(fit.clouds, fit.match)
    sharpness = spectra.wavenumbers**2 @ shares**2 + 1e-300
    cloud_depths = log_depths(fit.clouds.centres)
    usual_depth = np.quantile(cloud_depths, 0.5, weights=sharpness, method="inverted_cdf")
    deviations = (log_depths(places) - usual_depth) / _DEPTH_DEVIATION_NEPERS
    return np.asarray(deviations**2 / 2)


def _at_best_depth(spectra: CrossSpectra, fit: CloudFit, index: int) -> Clouds | None:
    """Return a fit's clouds with one at its best depth, or None if it is about there already."""
    clouds, match = fit
    sharpness = spectra.wavenumbers * spectra.shares(clouds, match)[:, index]
    rows = np.argsort(-sharpness)[:_DEPTH_BINS]

    # Match the cloud at each depth to what the others leave in its best bins. No power is negative.
    cloud_spectra = match.weights[rows, index, None] * match.terms[rows, index]
    target = match.residual[rows] + cloud_spectra
    candidates = _at_other_depths(spectra, clouds.part([index]))
    terms = spectra.at(rows).terms(candidates)
    projections = np.maximum(terms @ target[..., None], 0)[..., 0]
    gain_by_bin = projections**2 / (energy(terms) + 1e-30)

    # In units of the gain expected by chance, the gains are comparable with the log-prior.
    gains = (1 / spectra.by_chance(match)[rows]) @ gain_by_bin
    best = (gains - _depth_penalties(spectra, fit, candidates.centres)).argmax()
    if abs(np.log(DEPTH_FACTORS[best])) < _SAME_DEPTH_NEPERS:
        return None

    moved = Clouds(clouds.centres.copy(), clouds.spreads.copy())
    moved.centres[index] = candidates.centres[best]
    moved.spreads[index] = candidates.spreads[best]
    return moved


def at_best_depths(
    spectra: CrossSpectra, fit: CloudFit, is_fixed: np.ndarray, may_widen: bool = True
) -> CloudFit:
    """Return a fit with each free cloud at the distance that suits it best.

    A flat array hardly distinguishes a near, small cloud from a far, large one. And over a floor, a
    tone fits at several distances, at which its reflection is late by different numbers of cycles.
    Where the data are ambiguous, a prior favours the depth of the other clouds.

    Args:
        spectra: The cross-spectra of a flat array.
        fit: The S refined clouds.
        is_fixed: (S,) flags for the clouds that stay as they are.
        may_widen: Whether a cloud's spread is refined too, once it has moved.
    """
    for index in np.flatnonzero(~is_fixed).tolist():
        start = _at_best_depth(spectra, fit, index)
        if start is None:
            continue

        # Refine that cloud alone, and keep the move if its gain exceeds the rise in the penalty.
        is_other = np.arange(len(is_fixed)) != index
        trial = refined(spectra, start, is_other, _DEPTH_STEPS, may_widen)
        gain_by_bin = energy(fit.match.residual) - energy(trial.match.residual)
        gain = np.sum(gain_by_bin / spectra.by_chance(fit.match))
        places = np.array([fit.clouds.centres[index], trial.clouds.centres[index]])
        old_penalty, new_penalty = _depth_penalties(spectra, fit, places)
        if gain > new_penalty - old_penalty:
            fit = trial
    return fit


def covariance_of(
    spectra: CrossSpectra, fit: CloudFit, groups: list[np.ndarray]
) -> list[np.ndarray]:
    """Return the (3, 3) covariance in m² of the common shift of each group of clouds.

    Args:
        spectra: The cross-spectra that the clouds were matched to.
        fit: The refined clouds.
        groups: The indices of the clouds in each group.
    """
    count = len(fit.clouds.centres)
    no_shapes = spectra.shapes[:0]
    _, curvature = spectra.linearize(fit.clouds, fit.match, no_shapes)
    curvature = curvature.reshape(count, 3, count, 3)

    # All of a bin's pairs have only as many independent values as it has microphones.
    independent_values = len(spectra.wavenumbers) * len(spectra.site.array)
    variance = fit.match.cost / independent_values + 1e-30

    # The region is the prior, so a direction that the data do not determine gets the region's size.
    widths = extent(spectra.site.region)
    prior = np.outer(widths, widths)
    covariances = []
    for group in groups:
        information = curvature[group][:, :, group].sum(axis=(0, 2)) / variance
        covariances.append(prior * np.linalg.inv(prior * information + np.eye(3)))
    return covariances
