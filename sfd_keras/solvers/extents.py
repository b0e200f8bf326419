"""Which of a spectrum's point sources are pieces of one radiating part.

Each point may grow into a Gaussian cloud. Those of one part then touch, and have the same spectrum.
Two parts that the array can tell apart shrink away from each other instead.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import combinations
from typing import NamedTuple

import numpy as np

from sfd_keras.acoustics.regions import extent
from sfd_keras.acoustics.units import energy, unit
from sfd_keras.models.extended import Clouds, CrossSpectra, Match


@dataclass(frozen=True)
class ExtentTuning:
    """Shares are of the cross-spectra's energy."""

    settled: float = 0.002  #: points that leave more in so many bins may have an extent,
    unsettled_bins: int = 3
    faint: float = 1e-3  #: of those bins that hold this share of the sound
    turns: int = 12  #: of the refinement, at most
    #: A source is no point if a point would have this share more of its cross-spectra,
    decorrelated: float = 0.2
    spread: float = 0.04  #: and a piece of one if it loses this share.
    #: Two pieces touch within a beam's width and this many times the sum of their deviations. The
    #: halves of an even strip are 1.7 apart, and those of one with louder ends a little more.
    touching: float = 2.4
    deeper: float = 1.6  #: before a flat array, neither is so many times as far as the other
    off_depth: float = 0.2  #: in nepers, from the depth of the sharpest sources
    loud: float = 0.03  #: a cloud sounds in a bin if it has this share of it
    leading: float = 0.3  #: a part of its own leads its neighbour by so many bins' worth
    alike: float = 0.6  #: the pieces of one part have spectra with at least this cosine


TUNING = ExtentTuning()


class Part(NamedTuple):
    """One source, and the indices of the points that it stands for."""

    members: list[int]
    clouds: Clouds  #: its pieces
    whole: Clouds  #: all of them as one
    covariance: np.ndarray  #: (3, 3) of its centre, in m²

    @property
    def is_extended(self) -> bool:
        """Whether it is no point."""
        return bool(self.whole.spreads.any())


def _cost(match: Match) -> float:
    return float(energy(match.residual, None))


def _free(spectra: CrossSpectra, is_fixed: np.ndarray) -> np.ndarray:
    """Which of ``linearize``'s parameters may change."""
    own = np.append(extent(spectra.site.region) > 0, np.ones(len(spectra.shapes), bool))
    return np.asarray((~is_fixed[:, None] & own).ravel())


def _moved(spectra: CrossSpectra, clouds: Clouds, step: np.ndarray) -> Clouds:
    step = step.reshape(len(clouds.centres), -1)
    values, vectors = np.linalg.eigh(clouds.spreads + np.tensordot(step[:, 3:], spectra.shapes, 1))
    spreads = vectors * np.maximum(values, 0)[:, None] @ vectors.mT
    centres = spectra.site.region.project(clouds.centres + step[:, :3])
    return Clouds(
        np.where(step[:, :3].any(axis=1, keepdims=True), centres, clouds.centres), spreads
    )


def _refined(
    spectra: CrossSpectra, clouds: Clouds, is_fixed: np.ndarray, turns: int
) -> tuple[Clouds, Match]:
    """Levenberg-Marquardt. The clouds that are (S,) fixed stay as they are."""
    match, damping, free = spectra.match(clouds), 0.03, _free(spectra, is_fixed)
    for _ in range(turns if free.any() else 0):
        descent, curvature = spectra.linearize(clouds, match)
        descent, curvature = descent[free], curvature[np.ix_(free, free)]
        load, step, before = (
            np.diag(np.abs(curvature.diagonal()) + 1e-9),
            np.zeros(len(free)),
            _cost(match),
        )
        for _ in range(4):
            step[free] = np.linalg.solve(curvature + damping * load, descent)
            trial = _moved(spectra, clouds, step)
            if _cost(tried := spectra.match(trial)) < before:
                clouds, match, damping = trial, tried, damping / 4
                break
            damping *= 6
        if _cost(match) > 0.997 * before:
            break
    return clouds, match


def _heard(spectra: CrossSpectra, clouds: Clouds, match: Match) -> np.ndarray:
    """(F, S) each cloud's share of each bin."""
    gains = energy(spectra.site.green(clouds.centres, spectra.k)) / len(spectra.site.array)
    return np.asarray(match.powers * gains / (spectra.sizes[:, None] + 1e-300))


def _lost(spectra: CrossSpectra, clouds: Clouds, heard: np.ndarray) -> np.ndarray:
    """(S,) the share of its cross-spectra that each loses by its spread."""
    kept = (spectra.coherence(clouds) ** 2).mean(axis=2)
    return np.asarray(1 - (heard**2 * kept).sum(axis=0) / ((heard**2).sum(axis=0) + 1e-300))


def _touch(spectra: CrossSpectra, clouds: Clouds, heard: np.ndarray) -> np.ndarray:
    """(S, S) whether two are neighbouring pieces of one part, as the array sees them."""
    count, axes = len(clouds.centres), spectra.axes
    touch, shapes = np.eye(count, dtype=bool), unit(np.sqrt(heard.T))
    is_spread, is_plain = (
        _lost(spectra, clouds, heard) > TUNING.spread,
        spectra.site.orders(clouds.centres) == 0,
    )
    k = spectra.k @ heard**2 / ((heard**2).sum(axis=0) + 1e-300)
    beams = 1 / (k * np.sqrt(energy(spectra.turns(clouds.centres)).mean(axis=1)) + 1e-300)
    for first, second in combinations(np.flatnonzero(is_plain), 2):
        if not (is_spread[first] or is_spread[second]):
            continue
        ends = clouds.centres[[first, second]]
        if spectra.site.array.dimensions < 3:  # it tells depths poorly, so both get one
            rays = ends - spectra.site.array.centre
            ranges = np.linalg.norm(rays, axis=1)
            if ranges.max() > TUNING.deeper * ranges.min():
                continue
            ends = unit(rays) * ranges.mean()
        gap = (ends[1] - ends[0]) @ axes.T @ axes
        reach = np.sqrt(
            np.maximum(clouds.spreads[[first, second]] @ unit(gap) @ unit(gap), 0)
        ).sum()
        is_near = np.linalg.norm(gap) < TUNING.touching * reach + min(beams[first], beams[second])
        # One that is hardly ever the louder of the two only mends the other's shape.
        lead = heard[:, first] - heard[:, second]
        is_lesser = min(lead[lead > 0].sum(), -lead[lead < 0].sum()) < TUNING.leading
        is_one = shapes[first] @ shapes[second] > TUNING.alike or is_lesser
        touch[first, second] = is_near and is_one
    return touch


def _covariances(
    spectra: CrossSpectra, clouds: Clouds, match: Match
) -> Callable[[np.ndarray], np.ndarray]:
    """A function from some clouds' indices to the (3, 3) covariance of their common shift.

    All of a bin's pairs hold only as much as its microphones do.
    """
    count, widths = len(clouds.centres), extent(spectra.site.region)
    curvature = spectra.linearize(clouds, match)[1]
    curvature = curvature.reshape(count, -1, count, len(curvature) // count)[:, :3, :, :3]
    variance = _cost(match) / (len(spectra.k) * len(spectra.site.array)) + 1e-30

    def of(members: np.ndarray) -> np.ndarray:
        information = curvature[members][:, :, members].sum(axis=(0, 2)) / variance
        scale = np.outer(widths, widths)  # the region is the prior
        return np.asarray(scale * np.linalg.inv(scale * information + np.eye(3)))

    return of


def _as_clouds_if_better(spectra: CrossSpectra, clouds: Clouds) -> tuple[CrossSpectra, Clouds]:
    """A part's pieces can pass for one directional point, so each such is also tried as a cloud."""
    for index in np.flatnonzero(spectra.site.orders(clouds.centres)):
        key = clouds.centres[index].tobytes()
        patterns = {centre: each for centre, each in spectra.site.patterns.items() if centre != key}
        plain = replace(spectra, site=replace(spectra.site, patterns=patterns))
        trial, match = _refined(
            plain, clouds, np.arange(len(clouds.centres)) != index, TUNING.turns // 2
        )
        is_wide = _lost(plain, trial, _heard(plain, trial, match))[index] > TUNING.decorrelated
        if is_wide and _cost(match) < _cost(spectra.match(clouds)):
            spectra, clouds = plain, trial
    return spectra, clouds


def _at_common_depth(
    spectra: CrossSpectra, clouds: Clouds, match: Match, is_fixed: np.ndarray
) -> tuple[Clouds, Match]:
    """A flat array hardly tells a near, small cloud from a far, large one.

    So one that lies far from the others' depth is also tried there.
    """
    array = spectra.site.array
    depths = np.abs((clouds.centres - array.centre) @ array.axes[2]) + 1e-9
    sharpness = spectra.k**2 @ _heard(spectra, clouds, match) ** 2 + 1e-300
    ratios = np.quantile(depths, 0.5, weights=sharpness, method="inverted_cdf") / depths
    for index in np.flatnonzero((np.abs(np.log(ratios)) > TUNING.off_depth) & ~is_fixed):
        centres, spreads = clouds.centres.copy(), clouds.spreads.copy()
        centres[index] = spectra.site.region.project(
            array.centre + ratios[index] * (centres[index] - array.centre)
        )
        spreads[index] *= ratios[index] ** 2
        others = np.arange(len(centres)) != index
        trial, tried = _refined(spectra, Clouds(centres, spreads), others, TUNING.turns // 3)
        if _cost(tried) < _cost(match):
            clouds, match = trial, tried
    return clouds, match


def parts_of(spectra: CrossSpectra, points: np.ndarray, weights: np.ndarray) -> list[Part] | None:
    """The parts that (S, 3) points make up; None if all of them are points.

    ``weights`` (F,) say how much of the sound each bin stands for.
    """
    from scipy.sparse.csgraph import connected_components

    clouds = Clouds.of_points(points)
    left = energy(spectra.match(clouds).residual) / (energy(spectra.values) + 1e-30)
    is_heard = weights > TUNING.faint * weights.sum()
    if np.sum(left[is_heard] > TUNING.settled) < TUNING.unsettled_bins:
        return None
    spectra, clouds = _as_clouds_if_better(spectra, clouds)
    is_fixed = spectra.site.orders(clouds.centres) > 0
    clouds, match = _refined(spectra, clouds, is_fixed, TUNING.turns)
    if spectra.site.array.dimensions == 2:
        clouds, match = _at_common_depth(spectra, clouds, match, is_fixed)
    heard, parts = _heard(spectra, clouds, match) * is_heard[:, None], []
    # A point that only mended what the others missed as points now sounds nowhere.
    kept = np.flatnonzero(heard.max(axis=0) > TUNING.loud)
    if not kept.size:
        return None
    if len(kept) < len(points):
        clouds, is_fixed = clouds.part(kept), is_fixed[kept]
        clouds, match = _refined(spectra, clouds, is_fixed, TUNING.turns // 3)
        heard = _heard(spectra, clouds, match) * is_heard[:, None]
    covariance_of = _covariances(spectra, clouds, match)
    count, labels = connected_components(_touch(spectra, clouds, heard), directed=False)
    for members in (np.flatnonzero(labels == label) for label in range(count)):
        own, shares = clouds.part(members), weights @ heard[:, members] + 1e-300
        whole = own.pooled(shares)
        if (
            _lost(spectra, whole, heard[:, members].sum(axis=1, keepdims=True))[0]
            > TUNING.decorrelated
        ):
            parts.append(Part(kept[members].tolist(), own, whole, covariance_of(members)))
            continue
        for index in members.tolist():
            point = Clouds.of_points(clouds.centres[[index]])
            parts.append(Part([int(kept[index])], point, point, covariance_of(np.array([index]))))
    return parts if any(each.is_extended for each in parts) else None
