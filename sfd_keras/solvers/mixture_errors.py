"""The final fit and its error bars: the scatter of the evidence, widened for the room's bias."""

from typing import NamedTuple

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.bearings import open_range, variance_along
from sfd_keras.acoustics.regions import DoaRegion, extent
from sfd_keras.acoustics.units import energy, unit
from sfd_keras.models.mixture import Mixture, Slopes, TfObservations
from sfd_keras.solvers.refine import NATS, refine_mixture

_STRETCHES, _BANDS = 12, 8
#: The scatter over them is widened by this factor in variance, since reflections span both.
_WIDENING = 1.5
#: Early reflections move all of a source's bins alike. As a share of one bin's own variance:
BIAS = 0.04
#: They come from above and below a flat array, and so shorten the part of the direction that lies
#: in its plane, by about this much for each unit of the bins' misfit.
FLAT_BIAS = 0.45
#: That holds up to this k times the array's width. A wider array resolves them, and is moved less.
_RESOLVING = 7.0
#: A source that faces the array is moved as if that part were so long.
_FACING = 0.35
#: The range is not fitted if its inverse is less certain than this, in 1/m.
_HOPELESS = 1.0
#: A survey may leave the paths wrong by this share of the array's width.
_SURVEY = 0.02


class Fitted(NamedTuple):
    """Sources with their (S, 3, 3) covariances in m²."""

    mixture: Mixture
    covariance: np.ndarray


def misfits(observations: TfObservations, mixture: Mixture) -> tuple[np.ndarray, np.ndarray]:
    """(S,) the weight of each source's bins, and their mean of 1 - |gᴴz|²."""
    products = observations.cacg.steering(mixture.positions) @ observations.vectors.mT
    weights = mixture.posterior * observations.weights[:, None]
    mass = weights.sum(axis=(0, 2)) + 1e-12
    return mass, np.maximum((weights * (1 - np.abs(products) ** 2)).sum(axis=(0, 2)) / mass, 1e-6)


def _scatter(observations: TfObservations, slopes: Slopes) -> np.ndarray:
    """(S, 3, 3) covariance of the gradient, from stretches of time and from bands."""
    pulls = slopes.pulls.transpose(1, 2, 0, 3).reshape(*slopes.pulls.shape[1:3], -1)
    weights, total = observations.weights.ravel(), np.zeros((len(pulls), 3, 3))
    orders = np.argsort(observations.bins.times.ravel(), kind="stable"), np.arange(len(weights))
    for order, count in zip(orders, (_STRETCHES, _BANDS), strict=True):
        mass = np.cumsum(weights[order])
        starts = np.unique(np.searchsorted(mass, mass[-1] * np.arange(count) / count))
        sums = np.add.reduceat(pulls[..., order], starts, axis=2).astype(float)
        sums -= sums.mean(axis=2, keepdims=True)
        total += sums @ sums.mT * count / (count - 2)
    return total


def _capped(covariance: np.ndarray, widths: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(covariance)
    return vectors * np.clip(values, 0, widths[:, None] ** 2)[:, None] @ vectors.mT


def _flat(
    site: ArrayModel, rays: np.ndarray, covariance: np.ndarray, misfit: np.ndarray
) -> np.ndarray:
    """The covariance with the error in the angle from a flat array's plane, or from a line.

    The array measures that angle's cosine, so the error is not linear.
    """
    ranges, heading, axes = np.linalg.norm(rays, axis=1), unit(rays), site.array.axes
    within = axes[: site.array.dimensions]
    aside = unit(heading - heading @ within.T @ within + 1e-9 * axes[len(within)])
    sine = np.abs(np.vecdot(heading, aside))
    upward = unit(aside - sine[:, None] * heading)
    cosine = np.sqrt(np.maximum(1 - sine**2, 0))
    linear = np.sqrt(np.abs(variance_along(covariance, upward))) / ranges
    shift = 2 * np.hypot(
        np.minimum(linear * sine, 0.1), FLAT_BIAS * misfit * np.hypot(cosine, _FACING)
    )
    lower, at, higher = (np.arccos(np.clip(cosine + n * shift, 0, 1)) for n in (1, 0, -1))
    std = np.maximum(np.maximum(at - lower, higher - at) / 2, np.minimum(linear, 0.03))
    along = upward[:, :, None] * upward[:, None]
    rest = np.eye(3) - along
    return rest @ covariance @ rest + ((std * ranges) ** 2)[:, None, None] * along


def _covariance(
    observations: TfObservations, mixture: Mixture, slopes: Slopes, ranging: bool
) -> np.ndarray:
    site = observations.cacg.site
    rays, widths = mixture.positions - site.array.centre, extent(site.region)
    free = np.broadcast_to(np.diag(widths > 0) * 1.0, slopes.curvature.shape)
    outward, is_shell = (
        unit(rays)[:, :, None] * unit(rays)[:, None],
        isinstance(site.region, DoaRegion),
    )
    if is_shell and not ranging:
        free = np.eye(3) - outward
    inverse = np.linalg.pinv(free @ slopes.curvature @ free, 1e-13, hermitian=True)
    mass, misfit = misfits(observations, mixture)
    covariance = _WIDENING * inverse @ _scatter(observations, slopes) @ inverse
    covariance += (BIAS * mass * misfit)[:, None, None] * inverse
    if (site.mirrored or site.circular) and observations.whole.is_compact and is_shell:
        k = observations.cacg.k[:, None]
        weights = (mixture.posterior * observations.weights[:, None]).sum(axis=2) * k**2 + 1e-30
        width = site.array.aperture * (weights * k).sum(axis=0) / weights.sum(axis=0)
        covariance = _flat(site, rays, covariance, misfit * np.minimum(_RESOLVING / width, 1))
    if is_shell and not ranging:
        covariance = _capped(covariance, np.linalg.norm(rays, axis=1))
        return covariance + energy(rays)[:, None, None] * outward
    return _capped(covariance, np.full(len(rays), widths.max()))


def _as_plane_waves(observations: TfObservations, near: Fitted) -> Fitted:
    """The same with each source far away whose wavefront's curvature a survey's error could fake.

    This is for microphones that have no path to spare. They trade range for direction.
    """
    site, positions = observations.cacg.site, near.mixture.positions
    rays = positions - site.array.centre
    far = site.project(site.array.centre + extent(site.region).max() * unit(rays))
    mixture, slopes, _ = refine_mixture(observations, far, ranging=False)
    curvature = np.linalg.norm(site.pattern(mixture.positions) - site.pattern(positions), axis=1)
    is_open = (curvature < _SURVEY * site.array.aperture) & (energy(rays) > site.array.aperture**2)
    covariance = _covariance(observations, mixture, slopes, ranging=False)
    # The source may be nearer after all, in the direction that it has there.
    ranges = np.linalg.norm(mixture.positions - site.array.centre, axis=1, keepdims=True)
    turn = (site.array.centre + ranges * unit(rays) - mixture.positions) / 2
    covariance += turn[:, :, None] * turn[:, None]
    return Fitted(
        mixture._replace(positions=np.where(is_open[:, None], mixture.positions, positions)),
        np.where(is_open[:, None, None], covariance, near.covariance),
    )


def finish(
    observations: TfObservations, start: np.ndarray, tolerance: float = NATS, ranging: bool = True
) -> Fitted:
    """The fit from (S, 3) rough positions, S > 0. A range that stays open keeps its start."""
    site = observations.cacg.site
    mixture, slopes, _ = refine_mixture(observations, start, tolerance)
    is_wide = not observations.whole.is_compact
    covariance = _covariance(observations, mixture, slopes, is_wide)
    if is_wide and site.looks_outward and len(site.array) <= site.array.dimensions + 2:
        return _as_plane_waves(observations, Fitted(mixture, covariance))
    if is_wide or site.propagation.is_coincident or not (ranging and site.looks_outward):
        return Fitted(mixture, covariance)
    rays = mixture.positions - site.array.centre
    mass, misfit = misfits(observations, mixture)
    least = BIAS * mass * misfit / variance_along(slopes.curvature, unit(rays)) / energy(rays) ** 2
    if (site.array.dimensions == 1 and len(site.array) < 4) or least.min() > _HOPELESS**2:
        return Fitted(mixture, covariance)
    ranged, slopes, _ = refine_mixture(observations, mixture.positions, tolerance, ranging=True)
    theirs = _covariance(observations, ranged, slopes, True)
    known = ~open_range(site, ranged.positions, theirs) & ~site.region.pins(ranged.positions)
    positions = np.where(known[:, None], ranged.positions, mixture.positions)
    return Fitted(
        mixture._replace(positions=positions), np.where(known[:, None, None], theirs, covariance)
    )
