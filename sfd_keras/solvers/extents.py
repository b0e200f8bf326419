"""Finding which of a spectrum's point sources are pieces of one radiating part.

Each point may grow into a *cloud*, which is a Gaussian distribution of incoherent monopoles (see
``cloud_fit``). The clouds of one *part* of a machine then touch, and have the same spectrum. The
clouds of two parts that the array resolves shrink away from each other instead. A cloud's *share*
of a bin is its power over the bin's mean auto-spectrum. Its *decorrelation* is the share of its
cross-spectra's energy that it loses by not being a point.

Shapes: S clouds or points, F frequency bins.
"""

from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np

from sfd_keras.acoustics.units import energy, unit
from sfd_keras.models.clouds import Clouds
from sfd_keras.models.extended import CrossSpectra, Match
from sfd_keras.solvers.cloud_fit import STEPS, CloudFit, at_best_depths, covariance_of, refined

#: The threshold on a bin's share of the sound for it to count as *heard*. Other bins are ignored.
_MIN_BIN_SHARE = 1e-3
#: The threshold for a misfit bin: the share of its cross-spectra's energy that points leave.
_MISFIT_SHARE = 0.002
#: The fewest misfit bins, among the heard ones, for which extents are fitted.
_MIN_MISFIT_BINS = 3

#: The threshold on the decorrelation for a source to count as extended.
_EXTENDED_DECORRELATION = 0.2
#: The threshold on the decorrelation for a cloud to be a possible piece of an extended source.
_PIECE_DECORRELATION = 0.04
#: Two pieces touch if their gap is under a beam's width plus this many times the sum of their
#: standard deviations. The halves of a uniform strip give 1.7, or a little more with louder ends.
_TOUCHING_DEVIATIONS = 2.4
#: With a flat or a line array, the limit on the ratio of two pieces' ranges for them to be one
#: part.
_MAX_RANGE_RATIO = 1.6
#: The threshold for a separate part: the amount by which its share exceeds its neighbour's, summed
#: over the bins in which it does.
_MIN_LEAD_BINS = 0.3
#: The threshold on the cosine between two clouds' amplitude spectra, above which they may be one
#: part.
_MIN_SPECTRAL_COSINE = 0.6

#: The threshold for a cloud to sound in a bin: its RMS cross-spectrum over the mean auto-spectrum.
_MIN_LOUDNESS = 0.03
#: The threshold for a real cloud: its energy over what chance explains, summed over the bins.
_OVER_CHANCE = 3.0
#: The threshold on that ratio for a cloud in line with another, since the two together can also fit
#: a tone's reverberation.
_OVER_CHANCE_BESIDE_ANOTHER = 6.0
#: The limit on two clouds' RMS phase difference, in radians, for them to be in one line of sight.
_LINE_OF_SIGHT_RADIANS = 1.0
#: The limit on the residual's rise when a redundant cloud is dropped, as a share of that cloud's
#: energy.
_TAKEN_OVER_SHARE = 0.1
#: A second limit on that rise, as a share of the residual before.
_MAX_RESIDUAL_RISE = 0.5

#: A directional point that is tried as a cloud is refined for at most this many steps.
_STEPS_AS_CLOUD = STEPS // 2
#: After a cloud is dropped, the others are refined for at most this many steps.
_STEPS_AFTER_DROPPING = STEPS // 3


class PointGroup(NamedTuple):
    """One source, which is a part or a point, and the points that it stands for."""

    members: list[int]  #: The indices of those points.
    clouds: Clouds  #: Its pieces, one for each member.
    whole: Clouds  #: All of its pieces as one cloud.
    covariance: np.ndarray  #: (3, 3) of its centre, in m².

    @property
    def is_extended(self) -> bool:
        """Whether the source has a size, and so is not a point."""
        return bool(self.whole.spreads.any())


def _decorrelation(spectra: CrossSpectra, clouds: Clouds, shares: np.ndarray) -> np.ndarray:
    """Return the (S,) decorrelation of clouds, averaged over the bins by their (F, S) shares."""
    kept_by_bin = (spectra.coherence(clouds) ** 2).mean(axis=2)
    weights = shares**2
    kept = (weights * kept_by_bin).sum(axis=0) / (weights.sum(axis=0) + 1e-300)
    return np.asarray(1 - kept)


def _mean_wavenumbers(spectra: CrossSpectra, shares: np.ndarray) -> np.ndarray:
    """Return the (S,) mean wavenumbers in rad/m of clouds, weighted by (F, S) shares squared."""
    weights = shares**2
    return np.asarray(spectra.wavenumbers @ weights / (weights.sum(axis=0) + 1e-300))


def _cloud_energies(match: Match) -> np.ndarray:
    """Return the (F, S) energy of each cloud's cross-spectra in each bin."""
    # The last term is the diffuse field's.
    return np.asarray(match.weights[:, :-1] ** 2 * energy(match.terms[:, :-1]))


def _are_touching(spectra: CrossSpectra, pair: Clouds, beam_m: float) -> bool:
    """Return whether two clouds touch, for an array whose beam is ``beam_m`` wide at them."""
    centres = pair.centres
    if spectra.site.array.dimensions < 3:
        # Such an array resolves range poorly, so both get the same range unless they differ much.
        rays = centres - spectra.site.array.centre
        ranges = np.linalg.norm(rays, axis=1)
        if ranges.max() > _MAX_RANGE_RATIO * ranges.min():
            return False
        centres = unit(rays) * ranges.mean()

    # Compare the part of the gap that the array can resolve with the clouds' sizes along it.
    gap = (centres[1] - centres[0]) @ spectra.axes.T @ spectra.axes
    along_gap = unit(gap)
    deviations = np.sqrt(np.maximum(pair.spreads @ along_gap @ along_gap, 0))
    return bool(np.linalg.norm(gap) < _TOUCHING_DEVIATIONS * deviations.sum() + beam_m)


def _sound_as_one(first: np.ndarray, second: np.ndarray) -> bool:
    """Return whether two clouds with those (F,) shares of the bins could be one part."""
    # A cloud that is hardly ever the louder of the two only corrects the other's shape.
    lead = first - second
    first_lead = lead[lead > 0].sum()
    second_lead = -lead[lead < 0].sum()
    if min(first_lead, second_lead) < _MIN_LEAD_BINS:
        return True
    spectral_cosine = unit(np.sqrt(first)) @ unit(np.sqrt(second))
    return bool(spectral_cosine > _MIN_SPECTRAL_COSINE)


def _groups(spectra: CrossSpectra, clouds: Clouds, shares: np.ndarray) -> list[np.ndarray]:
    """Return the indices of the clouds in each group of neighbouring pieces."""
    from scipy.sparse.csgraph import connected_components

    is_spread = _decorrelation(spectra, clouds, shares) > _PIECE_DECORRELATION
    monopoles = np.flatnonzero(spectra.site.orders(clouds.centres) == 0)

    # A beam's width is the shift that turns the pairs' phases by about one radian RMS.
    wavenumbers = _mean_wavenumbers(spectra, shares)
    rms_turns = np.sqrt(energy(spectra.ray_differences(clouds.centres)).mean(axis=1))
    beams_m = 1 / (wavenumbers * rms_turns + 1e-300)

    # Two monopoles are joined if either is spread, and they touch, and they sound alike.
    is_joined = np.eye(len(clouds.centres), dtype=bool)
    for first, second in combinations(monopoles, 2):
        pair = np.array([first, second])
        is_joined[first, second] = (
            is_spread[pair].any()
            and _are_touching(spectra, clouds.part(pair), beams_m[pair].min())
            and _sound_as_one(shares[:, first], shares[:, second])
        )
    count, labels = connected_components(is_joined, directed=False)
    return [np.flatnonzero(labels == label) for label in range(count)]


def _without_pattern(spectra: CrossSpectra, centre: np.ndarray) -> CrossSpectra:
    """Return the cross-spectra at a site where the source at a (3,) centre is a monopole."""
    dropped_key = centre.tobytes()
    patterns = {key: value for key, value in spectra.site.patterns.items() if key != dropped_key}
    return replace(spectra, site=replace(spectra.site, patterns=patterns))


def _as_clouds_if_better(spectra: CrossSpectra, clouds: Clouds) -> tuple[CrossSpectra, Clouds]:
    """Try each directional point as a cloud, since a part's pieces can look like such a point.

    Returns:
        The cross-spectra, whose site has lost the patterns of the points that became clouds, and
        all of the clouds.
    """
    for index in np.flatnonzero(spectra.site.orders(clouds.centres)):
        trial_spectra = _without_pattern(spectra, clouds.centres[index])
        is_other = np.arange(len(clouds.centres)) != index
        trial = refined(trial_spectra, clouds, is_other, _STEPS_AS_CLOUD)

        # The cloud must have grown a real size, and must fit better than the pattern did.
        shares = trial_spectra.shares(trial.clouds, trial.match)
        decorrelation = _decorrelation(trial_spectra, trial.clouds, shares)[index]
        is_extended = decorrelation > _EXTENDED_DECORRELATION
        if is_extended and trial.match.cost < spectra.match(clouds).cost:
            spectra = trial_spectra
            clouds = trial.clouds
    return spectra, clouds


def _points_will_do(spectra: CrossSpectra, points: np.ndarray, is_heard: np.ndarray) -> bool:
    """Return whether (S, 3) points leave almost nothing of the bins that are (F,) heard."""
    residual = spectra.match(Clouds.of_points(points)).residual
    residual_shares = energy(residual) / (energy(spectra.values) + 1e-30)
    misfit_bins = np.sum(residual_shares[is_heard] > _MISFIT_SHARE)
    return bool(misfit_bins < _MIN_MISFIT_BINS)


def _are_real(spectra: CrossSpectra, fit: CloudFit, is_heard: np.ndarray) -> np.ndarray:
    """Return which of a fit's S clouds sound in any of the (F,) heard bins, by more than chance.

    A tone's reverberation does not average away, and some position always fits a little of it.
    """
    energies = _cloud_energies(fit.match)
    first_microphones, _ = spectra.pairs
    is_loud = energies[is_heard].max(axis=0) > _MIN_LOUDNESS**2 * len(first_microphones)
    over_chance = (1 / spectra.by_chance(fit.match)) @ energies
    return np.asarray(is_loud & (over_chance > _OVER_CHANCE))


def _in_line_of_sight(spectra: CrossSpectra, fit: CloudFit) -> np.ndarray:
    """Return which of a fit's S clouds the array sees in nearly the same direction as another."""
    wavenumbers = _mean_wavenumbers(spectra, spectra.shares(fit.clouds, fit.match))
    # ``delay_pattern`` gives each centre a vector of its relative paths to the microphones, scaled
    # so that the distance between two vectors is the RMS difference of those paths in m.
    path_patterns = spectra.site.delay_pattern(fit.clouds.centres)
    rms_path_differences = np.linalg.norm(path_patterns[:, None] - path_patterns, axis=2)
    radians = wavenumbers[:, None] * rms_path_differences

    # Every cloud is in its own line of sight.
    return np.asarray((radians < _LINE_OF_SIGHT_RADIANS).sum(axis=1) > 1)


def _without_one(
    spectra: CrossSpectra, fit: CloudFit, is_fixed: np.ndarray, is_heard: np.ndarray
) -> tuple[int, CloudFit] | None:
    """Return the index of a cloud that only absorbs the others' misfit, and the fit without it.

    Such a cloud is faint in every bin, or a neighbour can explain its sound. The result is None if
    all clouds are needed.
    """
    count = len(is_fixed)
    is_real = _are_real(spectra, fit, is_heard)
    energies = _cloud_energies(fit.match).sum(axis=0)
    is_suspect = (~is_real | _in_line_of_sight(spectra, fit)) & (count > 1)

    # Try the suspects from the faintest up, and let the others adapt to each one's absence.
    for index in sorted(np.flatnonzero(is_suspect), key=lambda index: energies[index]):
        is_other = np.arange(count) != index
        others = fit.clouds.part(np.flatnonzero(is_other))
        trial = refined(spectra, others, is_fixed[is_other], _STEPS_AFTER_DROPPING)

        rise_by_bin = energy(trial.match.residual) - energy(fit.match.residual)
        over_chance = np.sum(rise_by_bin / spectra.by_chance(fit.match))
        is_chance = over_chance < _OVER_CHANCE_BESIDE_ANOTHER
        allowed_rise = min(_TAKEN_OVER_SHARE * energies[index], _MAX_RESIDUAL_RISE * fit.match.cost)
        is_taken_over = rise_by_bin.sum() < allowed_rise
        if not is_real[index] or is_chance or is_taken_over:
            return int(index), trial
    return None


def _parts(
    spectra: CrossSpectra, fit: CloudFit, shares: np.ndarray, weights: np.ndarray
) -> list[PointGroup]:
    """Return the parts that a fit's clouds make up, by their (F, S) shares and (F,) weights."""
    # Pool each group into one cloud. A group that is too narrow stays a set of separate points.
    groups = []
    wholes = []
    for members in _groups(spectra, fit.clouds, shares):
        powers = weights @ shares[:, members] + 1e-300
        whole = fit.clouds.part(members).pooled(powers)
        group_shares = shares[:, members].sum(axis=1, keepdims=True)
        if _decorrelation(spectra, whole, group_shares)[0] > _EXTENDED_DECORRELATION:
            groups.append(members)
            wholes.append(whole)
        else:
            groups += list(members[:, None])
            wholes += [Clouds.of_points(centre[None]) for centre in fit.clouds.centres[members]]

    # A point is its own only piece, so the small spread that it was fitted with is dropped.
    covariances = covariance_of(spectra, fit, groups)
    parts = []
    for members, whole, covariance in zip(groups, wholes, covariances, strict=True):
        pieces = fit.clouds.part(members) if whole.spreads.any() else whole
        parts.append(PointGroup(members.tolist(), pieces, whole, covariance))
    return parts


def parts_of(
    spectra: CrossSpectra, points: np.ndarray, weights: np.ndarray
) -> list[PointGroup] | None:
    """Return the parts that some point sources make up, or None if the points fit as they are.

    A point that only absorbed the others' misfit is a member of no part.

    Args:
        spectra: The cross-spectra, whose array model includes any directional points' patterns.
        points: The (S, 3) fitted sources in m.
        weights: (F,) how much of the sound each bin stands for, in any unit.
    """
    is_heard = weights > _MIN_BIN_SHARE * weights.sum()
    if _points_will_do(spectra, points, is_heard):
        return None

    # Let each monopole move and widen. The points that are still directional stay as they are.
    spectra, clouds = _as_clouds_if_better(spectra, Clouds.of_points(points))
    is_fixed = spectra.site.orders(clouds.centres) > 0
    fit = refined(spectra, clouds, is_fixed)
    if spectra.site.array.dimensions == 2:
        fit = at_best_depths(spectra, fit, is_fixed)

    # Drop the clouds that only absorb the others' misfit, one at a time.
    kept = np.arange(len(points))
    while True:
        reduction = _without_one(spectra, fit, is_fixed[kept], is_heard)
        if reduction is None:
            break
        dropped, fit = reduction
        kept = np.delete(kept, dropped)

    # Group the clouds, and name each part's members by their indices among the given points.
    heard_shares = spectra.shares(fit.clouds, fit.match) * is_heard[:, None]
    parts = _parts(spectra, fit, heard_shares, weights)
    return [part._replace(members=kept[part.members].tolist()) for part in parts]
