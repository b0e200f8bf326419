"""Which of a spectrum's point sources are pieces of one radiating part.

Each point may grow into a Gaussian cloud. Those of one part then touch, and have the same spectrum.
Two parts that the array can tell apart shrink away from each other instead.
"""

from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np

from sfd_keras.acoustics.units import energy, unit
from sfd_keras.models.clouds import Clouds
from sfd_keras.models.extended import CrossSpectra, Match
from sfd_keras.solvers.cloud_fit import STEPS, CloudFit, at_best_depths, covariance_of, refined

#: Points may have an extent if they leave more than this share of the energy in so many bins.
_SETTLED, _UNSETTLED_BINS = 0.002, 3
#: Only those bins count that hold this share of the sound.
_FAINT = 1e-3
#: A source is no point if its spread takes this share of its cross-spectra's energy,
_DECORRELATED = 0.2
#: and it may be a piece of such a source if it loses this share.
_SPREAD = 0.04
#: Two pieces touch within a beam's width and this many times the sum of their deviations. The
#: halves of an even strip are 1.7 apart, and those of one with louder ends a little more.
_TOUCHING = 2.4
#: Before a flat array, neither piece of a part is so many times as far as the other.
_DEEPER = 1.6
#: A cloud sounds in a bin if its RMS cross-spectrum is this share of the auto-spectra.
_LOUD = 0.03
#: A cloud is real if it explains so many times what one would by chance, summed over the bins.
_OVER_CHANCE = 3.0
#: Beside another it needs so many, since the two can also shape a tone's reverberation.
_BESIDE_BY_CHANCE = 6.0
#: Two clouds are in one line of sight if their phases differ by less than so many radians RMS.
_IN_SIGHT = 1.0
#: A cloud's sound is taken over if the others then leave less than this share of it,
_TAKEN_OVER = 0.1
#: and at most this share more than they all left before.
_NO_WORSE = 0.5
#: A part of its own is louder than its neighbour by so many bins' worth of sound.
_LEADING = 0.3
#: The pieces of one part have spectra with at least this cosine between them.
_ALIKE = 0.6


class PointGroup(NamedTuple):
    """One source, and the indices of the points that it stands for."""

    members: list[int]
    clouds: Clouds  #: Its pieces.
    whole: Clouds  #: All of them as one.
    covariance: np.ndarray  #: (3, 3) of its centre, in m².

    @property
    def is_extended(self) -> bool:
        """Whether it is no point."""
        return bool(self.whole.spreads.any())


def _lost(spectra: CrossSpectra, clouds: Clouds, shares: np.ndarray) -> np.ndarray:
    """Return the (S,) share of its cross-spectra that each cloud loses by its spread."""
    kept = (spectra.coherence(clouds) ** 2).mean(axis=2)
    return np.asarray(1 - (shares**2 * kept).sum(axis=0) / ((shares**2).sum(axis=0) + 1e-300))


def _mean_wavenumbers(spectra: CrossSpectra, shares: np.ndarray) -> np.ndarray:
    """Return the (S,) wavenumbers in rad/m about which clouds with (F, S) shares are heard."""
    return np.asarray(spectra.wavenumbers @ shares**2 / ((shares**2).sum(axis=0) + 1e-300))


def _own_energies(match: Match) -> np.ndarray:
    """Return the (F, S) energy of each cloud's cross-spectra in each bin."""
    return np.asarray(match.weights[:, :-1] ** 2 * energy(match.terms[:, :-1]))


def _are_near(spectra: CrossSpectra, pair: Clouds, beam_m: float) -> bool:
    """Return whether two clouds touch, for an array whose beam is so wide at them."""
    ends = pair.centres
    if spectra.site.array.dimensions < 3:
        # Such an array tells depths poorly, so both get the same.
        rays = ends - spectra.site.array.centre
        ranges = np.linalg.norm(rays, axis=1)
        if ranges.max() > _DEEPER * ranges.min():
            return False
        ends = unit(rays) * ranges.mean()
    gap = (ends[1] - ends[0]) @ spectra.axes.T @ spectra.axes
    deviations = np.sqrt(np.maximum(pair.spreads @ unit(gap) @ unit(gap), 0))
    return bool(np.linalg.norm(gap) < _TOUCHING * deviations.sum() + beam_m)


def _sound_as_one(first: np.ndarray, second: np.ndarray) -> bool:
    """Return whether two clouds with those (F,) shares of the bins could be one part."""
    # One that is hardly ever the louder of the two only mends the other's shape.
    lead = first - second
    is_lesser = min(lead[lead > 0].sum(), -lead[lead < 0].sum()) < _LEADING
    return bool(is_lesser or unit(np.sqrt(first)) @ unit(np.sqrt(second)) > _ALIKE)


def _groups(spectra: CrossSpectra, clouds: Clouds, shares: np.ndarray) -> list[np.ndarray]:
    """Return the indices of the clouds in each group of neighbouring pieces."""
    from scipy.sparse.csgraph import connected_components

    is_spread = _lost(spectra, clouds, shares) > _SPREAD
    monopoles = np.flatnonzero(spectra.site.orders(clouds.centres) == 0)
    wavenumbers = _mean_wavenumbers(spectra, shares)
    turns = np.sqrt(energy(spectra.turns(clouds.centres)).mean(axis=1))
    beams_m = 1 / (wavenumbers * turns + 1e-300)

    # Two monopoles are joined if either is spread, and they touch, and they sound alike.
    touch = np.eye(len(clouds.centres), dtype=bool)
    for first, second in combinations(monopoles, 2):
        both = np.array([first, second])
        touch[first, second] = (
            is_spread[both].any()
            and _are_near(spectra, clouds.part(both), beams_m[both].min())
            and _sound_as_one(shares[:, first], shares[:, second])
        )
    count, labels = connected_components(touch, directed=False)
    return [np.flatnonzero(labels == label) for label in range(count)]


def _as_clouds_if_better(spectra: CrossSpectra, clouds: Clouds) -> tuple[CrossSpectra, Clouds]:
    """Try each directional point as a cloud, since a part's pieces can pass for one."""
    for index in np.flatnonzero(spectra.site.orders(clouds.centres)):
        key = clouds.centres[index].tobytes()
        patterns = {centre: each for centre, each in spectra.site.patterns.items() if centre != key}
        plain = replace(spectra, site=replace(spectra.site, patterns=patterns))
        others = np.arange(len(clouds.centres)) != index
        trial = refined(plain, clouds, others, STEPS // 2)
        is_wide = _lost(plain, trial.clouds, plain.shares(*trial))[index] > _DECORRELATED
        if is_wide and trial.match.cost < spectra.match(clouds).cost:
            spectra = plain
            clouds = trial.clouds
    return spectra, clouds


def _are_settled(spectra: CrossSpectra, points: np.ndarray, is_heard: np.ndarray) -> bool:
    """Return whether (S, 3) points leave next to nothing of the bins that are (F,) heard."""
    residual = spectra.match(Clouds.of_points(points)).residual
    left = energy(residual) / (energy(spectra.values) + 1e-30)
    return bool(np.sum(left[is_heard] > _SETTLED) < _UNSETTLED_BINS)


def _are_real(spectra: CrossSpectra, fit: CloudFit, is_heard: np.ndarray) -> np.ndarray:
    """Return which of a fit's S clouds sound in any of the (F,) heard bins, by more than chance.

    A tone's reverberation does not average away, and some place always suits a little of it.
    """
    own = _own_energies(fit.match)
    is_loud = own[is_heard].max(axis=0) > _LOUD**2 * len(spectra.pairs[0])
    return np.asarray(is_loud & (1 / spectra.by_chance(fit.match) @ own > _OVER_CHANCE))


def _in_line_of_sight(spectra: CrossSpectra, fit: CloudFit) -> np.ndarray:
    """Return which of a fit's S clouds the array sees in nearly the same direction as another."""
    centres = fit.clouds.centres
    wavenumbers = _mean_wavenumbers(spectra, spectra.shares(*fit))
    patterns = spectra.site.pattern(centres)
    radians = wavenumbers[:, None] * np.linalg.norm(patterns[:, None] - patterns, axis=2)
    return np.asarray((radians < _IN_SIGHT).sum(axis=1) > 1)


def _without_one(
    spectra: CrossSpectra, fit: CloudFit, is_fixed: np.ndarray, is_heard: np.ndarray
) -> tuple[int, CloudFit] | None:
    """Return the index of a cloud that only mends the others' misfit, and the fit without it.

    Such a one sounds nowhere, or a neighbour can take its sound over. It is None if all are needed.
    """
    count = len(is_fixed)
    is_real = _are_real(spectra, fit, is_heard)
    own = _own_energies(fit.match).sum(axis=0)
    is_suspect = (~is_real | _in_line_of_sight(spectra, fit)) & (count > 1)
    for index in sorted(np.flatnonzero(is_suspect), key=lambda index: own[index]):
        rest = np.arange(count) != index
        trial = refined(spectra, fit.clouds.part(np.flatnonzero(rest)), is_fixed[rest], STEPS // 3)
        allowed = min(_TAKEN_OVER * own[index], _NO_WORSE * fit.match.cost)
        lost = energy(trial.match.residual) - energy(fit.match.residual)
        is_chance = np.sum(lost / spectra.by_chance(fit.match)) < _BESIDE_BY_CHANCE
        if not is_real[index] or is_chance or lost.sum() < allowed:
            return int(index), trial
    return None


def _parts(
    spectra: CrossSpectra, fit: CloudFit, shares: np.ndarray, weights: np.ndarray
) -> list[PointGroup]:
    """Return the parts that a fit's clouds make up, by their (F, S) shares and (F,) weights."""
    # A group that is no wider than a point is only so many points.
    groups = []
    wholes = []
    for members in _groups(spectra, fit.clouds, shares):
        whole = fit.clouds.part(members).pooled(weights @ shares[:, members] + 1e-300)
        together = shares[:, members].sum(axis=1, keepdims=True)
        if _lost(spectra, whole, together)[0] > _DECORRELATED:
            groups.append(members)
            wholes.append(whole)
        else:
            groups += list(members[:, None])
            wholes += [Clouds.of_points(centre[None]) for centre in fit.clouds.centres[members]]

    # A point's spread is dropped from its pieces too.
    covariances = covariance_of(spectra, fit, groups)
    return [
        PointGroup(
            group.tolist(), fit.clouds.part(group) if whole.spreads.any() else whole, whole, own
        )
        for group, whole, own in zip(groups, wholes, covariances, strict=True)
    ]


def parts_of(
    spectra: CrossSpectra, points: np.ndarray, weights: np.ndarray
) -> list[PointGroup] | None:
    """Return the parts that (S, 3) points make up, or None if the points fit as they are.

    The (F,) ``weights`` say how much of the sound each bin stands for.
    """
    is_heard = weights > _FAINT * weights.sum()
    if _are_settled(spectra, points, is_heard):
        return None

    # Let each monopole move and widen.
    spectra, clouds = _as_clouds_if_better(spectra, Clouds.of_points(points))
    is_fixed = spectra.site.orders(clouds.centres) > 0
    fit = refined(spectra, clouds, is_fixed)
    if spectra.site.array.dimensions == 2:
        fit = at_best_depths(spectra, fit, is_fixed)

    # Drop the clouds that only mend the others, one at a time.
    kept = np.arange(len(points))
    while (fewer := _without_one(spectra, fit, is_fixed[kept], is_heard)) is not None:
        dropped, fit = fewer
        kept = np.delete(kept, dropped)

    parts = _parts(spectra, fit, spectra.shares(*fit) * is_heard[:, None], weights)
    return [each._replace(members=kept[each.members].tolist()) for each in parts]
