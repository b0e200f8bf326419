"""Warnings about how well the sources explain the data, and how well the data locate them.

A fit's *cost* is the share of the whitened data's energy that it leaves unexplained. A *site* is
the array with its search region and its propagation. The thresholds are heuristic choices, not
derived values.

In shapes, B counts scenes and S sources.
"""

from itertools import combinations

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.bearings import bearings, open_range, variance_along
from sfd_keras.acoustics.units import energy, unit
from sfd_keras.pipeline.diagnostics.caveats import Caveat, Topic, caveats_about
from sfd_keras.pipeline.judgement_of_fit import uncancelled_share
from sfd_keras.solvers.count import DYNAMIC_RANGE, stands_out
from sfd_keras.solvers.gridless import rise_if_dropped
from sfd_keras.solvers.scan import MONOPOLE_FREEDOM, false_alarm_threshold, scan
from sfd_keras.solvers.solution import Solution

#: A fit in a room is poor if it explains less than this share of the energy before whitening.
_MIN_EXPLAINED_IN_ROOM = 0.08
#: A residual can show a further source only if more than this many channels are to spare. Otherwise
#: a source at any point would explain all of it.
_MIN_SPARE_CHANNELS = 2
#: A source is on a flat array's axis if the cosine of its angle from there is above this.
_ON_AXIS_COSINE = 0.998
#: A direction is poorly determined if its standard deviation is above this many degrees.
_MAX_DIRECTION_STD_DEG = 4.0
#: The lower limit on the tolerated error of a position, as a share of the array's width.
_PRECISE_SHARE = 0.05
#: The array's width over this is the upper limit on the tolerated error of a position.
_MIN_STDS_ACROSS_ARRAY = 4
#: Two sources are not resolved if they lie within this many standard deviations of each other.
_RESOLVED_STDS = 2
#: The ``uncancelled_share`` below which two sources also count as unresolved.
_CANCELLING_SHARE = 0.05
#: The most pairs of sources that a warning names.
_MAX_NAMED_PAIRS = 6
#: The likely causes of a poor fit, as a warning lists them.
POOR_FIT_CAUSES = (
    "noise or reflections, more or extended sources, sources outside --region, channels in another "
    "order than the geometry or from recorders whose clocks differ, a wrong geometry unit, "
    "frequency or speed of sound"
)


def _count_warnings(solution: Solution) -> list[str]:
    """Return warnings if one scene's refined sources seem to be too many, or too few."""
    count = solution.positions.shape[1]
    problem = solution.problem.with_leading_columns(count)
    cost = solution.cost[0]
    chance_share = false_alarm_threshold(problem, count)

    # A source may not be real if it lowers the residual no more than a point would by chance.
    warnings = []
    gains = rise_if_dropped(problem, solution.positions)[0]
    for index, gain in enumerate(gains):
        is_within_chance = gain < chance_share * cost + 1e-12
        if is_within_chance and not stands_out(problem, gain, solution.residual[0], count):
            warnings.append(
                f"source {index + 1} hardly stands out from the residual and may not be real; "
                "try fewer"
            )

    # A source may be missing if some point explains more of a sizeable residual than by chance.
    # ``DYNAMIC_RANGE`` is the weakest source that counts, as a share of the strongest, and the
    # strongest has at least about 1 / count of the energy.
    has_spare_channels = problem.channels > MONOPOLE_FREEDOM * count + _MIN_SPARE_CHANNELS
    if has_spare_channels and cost > DYNAMIC_RANGE / count:
        _, best_shares = scan(problem, solution.positions)
        if best_shares[0] > chance_share:
            warnings.append(
                "the residual shows another source or a reflection, which may bias these; "
                "try more sources or a wider --region"
            )
    return warnings


def poor_fit_warning(
    explained: float, apart_from: str = "", first_cause: str = "", of: str = "energy"
) -> str:
    """Return the warning that the sources explain too little to be trusted.

    Args:
        explained: The share that they explain, from 0 to 1.
        apart_from: What the fit has allowed for, in words, if anything.
        first_cause: A likely cause to list before the usual ones, which ends in ", ".
        of: What ``explained`` is a share of, in words.
    """
    allowance = f", with {apart_from} allowed for" if apart_from else ""
    return (
        f"poor fit: the sources explain {explained:.0%} of the {of}{allowance}, so do not trust "
        f"them; likely causes: {first_cause}{POOR_FIT_CAUSES}"
    )


def _direction_warnings(
    site: ArrayModel, positions: np.ndarray, covariance: np.ndarray, is_judged: np.ndarray
) -> list[str]:
    """Return warnings about the directions of those of (S, 3) sources that are to be judged."""
    array = site.array
    # The array's axes come widest first, so the last is a flat array's normal.
    normal = array.axes[2]
    rays = positions - array.centre
    headings = unit(rays)

    # One of several sources that lies on a flat array's axis may be no source at all.
    warnings = []
    if array.dimensions == 2 and len(rays) > 1:
        is_on_axis = np.abs(headings @ normal) > _ON_AXIS_COSINE
        warnings = [
            f"source {index + 1} is on the array's axis, where an echo from the ceiling or a "
            "signal common to all channels would be too"
            for index in np.flatnonzero(is_judged & is_on_axis)
        ]

    # Only the angles that the array resolves well are judged: both for a three-dimensional array,
    # the azimuth for a flat one, and neither for a line.
    along_azimuth = unit(np.cross(normal, headings) + 1e-12)
    along_elevation = np.cross(headings, along_azimuth)
    judged_tangents = [along_azimuth, along_elevation][: array.dimensions - 1]
    variances = [variance_along(covariance, tangent) for tangent in judged_tangents]
    largest_variance = np.max([0 * is_judged, *variances], axis=0)
    std_deg = np.degrees(np.sqrt(largest_variance / (energy(rays) + 1e-300)))
    return warnings + [
        f"the direction of source {index + 1} is poorly determined (±{std_deg[index]:.0f}°): it is "
        "too weak, short or low for this array"
        for index in np.flatnonzero(is_judged & (std_deg > _MAX_DIRECTION_STD_DEG))
    ]


def place_warnings(
    site: ArrayModel,
    k: float,
    positions: np.ndarray,
    covariance: np.ndarray,
    is_judged: np.ndarray | bool = True,
) -> list[str]:
    """Return what is doubtful about where one scene's sources are.

    Args:
        site: The site at which they were found.
        k: The wavenumber in rad/m that sets the tolerated error, usually the highest that was used.
        positions: The sources' positions in m, (S, 3).
        covariance: The covariances of those positions in m², (S, 3, 3).
        is_judged: Whether each source's direction and errors are to be judged, (S,). A source on
            the edge of the region gets a warning in any case.
    """
    array = site.array
    warnings = [
        f"source {index + 1} sits on the boundary of the region and may lie outside it; "
        "widen --region"
        for index in np.flatnonzero(site.region.pins(positions))
    ]

    # Inside the array a source's whole position is judged. Outside it only the direction is, and
    # only if sources were sought around the array.
    is_inside = energy(positions - array.centre) <= (array.aperture / 2) ** 2
    if site.looks_outward:
        warnings += _direction_warnings(site, positions, covariance, is_judged & ~is_inside)

    # Near a flat array's plane a source's height is poorly determined, as the error bars show. So
    # the error along the normal, ``axes[2]``, is left out.
    std_m = np.sqrt(np.trace(covariance, axis1=1, axis2=2))
    if array.dimensions == 2:
        normals = np.broadcast_to(array.axes[2], positions.shape)
        height_variance = variance_along(covariance, normals)
        std_m = np.sqrt(np.maximum(std_m**2 - height_variance, 0))

    # An error of half a wavelength is tolerated, within limits that the array's width sets.
    half_wavelength = np.pi / k
    always_precise_m = _PRECISE_SHARE * array.aperture
    always_vague_m = array.aperture / _MIN_STDS_ACROSS_ARRAY
    max_std_m = np.clip(half_wavelength, always_precise_m, always_vague_m)
    return warnings + [
        f"the position of source {index + 1} is undetermined (±{std_m[index]:.2g} m): "
        "it is too weak for this noise and frequency"
        for index in np.flatnonzero(is_judged & is_inside & (std_m > max_std_m))
    ]


def _are_blurred(
    site: ArrayModel, positions: np.ndarray, covariance: np.ndarray, has_open_range: bool
) -> bool:
    """Return whether the error bars of two sources overlap.

    Args:
        site: The site at which they were found.
        positions: Their positions in m, (2, 3).
        covariance: The covariances of those in m², (2, 3, 3).
        has_open_range: Whether the range of either is undetermined.
    """
    # Compare their distance with the error along it. Both sides are multiplied by its square.
    gap = positions[0] - positions[1]
    joint_covariance = covariance[0] + covariance[1]
    are_close = (gap @ gap) ** 2 <= _RESOLVED_STDS**2 * gap @ joint_covariance @ gap
    if not has_open_range:
        return bool(are_close)

    # Sources that differ in direction are resolved, whatever their ranges.
    seen = bearings(site, positions, covariance)
    differences_deg = np.diff([seen.azimuth_deg, seen.elevation_deg])[:, 0]
    gaps_deg = np.abs((differences_deg + 180) % 360 - 180)
    joint_std_deg = np.linalg.norm(seen.std_deg, axis=0)
    return bool(are_close & (gaps_deg < _RESOLVED_STDS * joint_std_deg).all())


def _unresolved_warnings(solution: Solution) -> list[str]:
    """Return a warning if any two of one scene's sources overlap, or cancel each other."""
    site = solution.problem.site
    positions = solution.positions[0]
    covariance = solution.covariance[0]
    has_open_range = open_range(site, positions, covariance)

    unresolved = []
    for first, second in combinations(range(len(positions)), 2):
        both = [first, second]
        is_blurred = _are_blurred(
            site, positions[both], covariance[both], bool(has_open_range[both].any())
        )
        heard_share = uncancelled_share(solution.green, solution.amplitudes, (first, second))
        if is_blurred or heard_share < _CANCELLING_SHARE:
            unresolved.append(f"{first + 1} and {second + 1}")
    if not unresolved:
        return []

    # Many sources have very many pairs, so only the first are named.
    listed = "; ".join(unresolved[:_MAX_NAMED_PAIRS])
    if len(unresolved) > _MAX_NAMED_PAIRS:
        listed += f" (and {len(unresolved) - _MAX_NAMED_PAIRS} more pairs)"
    return [
        f"sources {listed} are not resolved from each other, so their levels are unreliable; "
        "a pair may be one directional source"
    ]


def _poor_fit_warnings(fitted: Solution, is_refined: bool, shown_explained: float) -> list[str]:
    """Return a warning if all the sources that were fitted to one scene explain too little."""
    background = fitted.problem.background
    first_cause = "" if is_refined else "this method's own error (try --method gridless), "
    if 1 - fitted.cost[0] < background.poor_fit:
        return [poor_fit_warning(shown_explained, background.apart_from, first_cause)]

    # In a room, the whitened data may be fitted well while the sources make hardly any sound.
    total_energy = energy(background.colour(fitted.problem.data), None)
    residual_energy = energy(background.colour(fitted.residual), None)
    if residual_energy > (1 - _MIN_EXPLAINED_IN_ROOM) * total_energy and background.is_sound:
        return [poor_fit_warning(shown_explained, first_cause=first_cause)]
    return []


def scene_caveats(
    listed: Solution, is_refined: bool, fitted: Solution, shown_explained: float
) -> list[Caveat]:
    """Return what is doubtful about the fit of one scene.

    Args:
        listed: The sources that the result lists.
        is_refined: Whether their positions are the maximum-likelihood fit.
        fitted: All the sources that were fitted. It is ``listed`` itself if none was left out.
        shown_explained: The result's ``explained``, which a warning quotes, even where another
            share has triggered the warning.
    """
    if not listed.positions.size:
        return [
            Caveat(
                Topic.SOURCE, f"no source found above the noise; likely causes: {POOR_FIT_CAUSES}"
            )
        ]
    fit_warnings = _poor_fit_warnings(fitted, is_refined, shown_explained)

    # The residual tests the count only at the best fit, and only if it has no unlisted source.
    source_warnings = _count_warnings(listed) if is_refined and listed is fitted else []
    problem = listed.problem
    source_warnings += place_warnings(
        problem.site, problem.wavenumbers.max(), listed.positions[0], listed.covariance[0]
    )
    source_warnings += _unresolved_warnings(listed)
    return caveats_about(Topic.FIT, fit_warnings) + caveats_about(Topic.SOURCE, source_warnings)


def batch_warnings(
    explained: np.ndarray, on_boundary: np.ndarray, is_aliased: np.ndarray, min_explained: float
) -> list[str]:
    """Return a warning for each kind of trouble in a batch, which says how many scenes have it.

    Args:
        explained: The share of each scene's whitened energy that its sources explain, (B,).
        on_boundary: Whether each source sits on the edge of the region, (B, S).
        is_aliased: Whether another place fits as well for any of each scene's sources, (B,).
        min_explained: A fit that explains less than this share is poor.
    """
    troubles = {
        f"a poor fit (under {min_explained:.0%} explained)": explained < min_explained,
        "a source on the boundary of the region": on_boundary.any(axis=1),
        "aliasing, so that another place fits as well": is_aliased,
    }
    return [
        f"{flags.sum()} of {len(explained)} scenes have {trouble}, first at row {flags.argmax()}; "
        "decompose such a scene alone for the cause"
        for trouble, flags in troubles.items()
        if flags.any()
    ]
