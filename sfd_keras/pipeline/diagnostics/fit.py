"""Warnings about how well the sources explain the data, and how well the data fix the sources."""

from itertools import combinations

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.bearings import bearings, open_range, variance_along
from sfd_keras.acoustics.units import energy, unit
from sfd_keras.pipeline.diagnostics.caveats import Caveat, Topic, about
from sfd_keras.pipeline.judgement_of_fit import surviving
from sfd_keras.solvers.count import DYNAMIC_RANGE, stands_out
from sfd_keras.solvers.gridless import worth
from sfd_keras.solvers.scan import false_alarm_threshold, scan
from sfd_keras.solvers.solution import Solution

#: In any background, a fit that explains less than this share of all the energy is poor.
_LEAST_EXPLAINED = 0.08
#: The cosine of the angle from a flat array's axis, and a direction's error, that get a warning.
_ON_AXIS, _VAGUE_DEG = 0.998, 4.0
#: Two sources of whose own energies less than this share is heard are not resolved.
_CANCELLING = 0.05
#: A position that is known to this share of the array's width is determined at any frequency.
_PRECISE = 0.05
CAUSES = (
    "noise or reflections, more or extended sources, sources outside --region, channels in another "
    "order than the geometry or from recorders whose clocks differ, a wrong geometry unit, "
    "frequency or speed of sound"
)


def _count_warnings(solution: Solution) -> list[str]:
    count = solution.positions.shape[1]
    problem = solution.problem.leading(count)
    cost = solution.cost[0]
    chance = false_alarm_threshold(problem, count)
    warnings = [
        f"source {index + 1} hardly stands out from the residual and may not be real; try fewer"
        for index, gain in enumerate(worth(problem, solution.positions)[0])
        if gain < chance * cost + 1e-12
        and not stands_out(problem, gain, solution.residual[0], count)
    ]
    has_room = problem.channels > 2.5 * count + 2  # or any point would take the whole residual
    if (
        has_room
        and cost > DYNAMIC_RANGE / count
        and scan(problem, solution.positions)[1][0] > chance
    ):
        warnings.append(
            "the residual shows another source or a reflection, which may bias these; "
            "try more sources or a wider --region"
        )
    return warnings


def poor_fit(explained: float, apart_from: str = "", own: str = "", of: str = "energy") -> str:
    """The warning that comes first. ``own`` is a further cause."""
    apart = f", with {apart_from} allowed for" if apart_from else ""
    return (
        f"poor fit: the sources explain {explained:.0%} of the {of}{apart}, so do not trust "
        f"them; likely causes: {own}{CAUSES}"
    )


def _direction_warnings(
    site: ArrayModel, positions: np.ndarray, covariance: np.ndarray, asked: np.ndarray
) -> list[str]:
    """For those of (S, 3) sources that are ``asked`` about. No flat array knows an elevation."""
    array, rays = site.array, positions - site.array.centre
    heading, warnings = unit(rays), []
    if array.dimensions == 2 and len(rays) > 1:
        warnings = [
            f"source {index + 1} is on the array's axis, where an echo from the ceiling or a "
            "signal common to all channels would be too"
            for index in np.flatnonzero(asked & (np.abs(heading @ array.axes[2]) > _ON_AXIS))
        ]
    around = unit(np.cross(array.axes[2], heading) + 1e-12)
    ways = [around, np.cross(heading, around)][: array.dimensions - 1]
    variance = np.max([0 * asked, *(variance_along(covariance, way) for way in ways)], axis=0)
    std = np.degrees(np.sqrt(variance / (energy(rays) + 1e-300)))
    return warnings + [
        f"the direction of source {index + 1} is poorly determined (±{std[index]:.0f}°): it is too "
        "weak, short or low for this array"
        for index in np.flatnonzero(asked & (std > _VAGUE_DEG))
    ]


def place_warnings(
    site: ArrayModel,
    k: float,
    positions: np.ndarray,
    covariance: np.ndarray,
    is_asked: np.ndarray | bool = True,
) -> list[str]:
    """What is doubtful about where those of (S, 3) sources are that are asked about.

    ``k`` is the highest wavenumber. An error that is small beside the array is no cause for doubt.
    """
    array, spread = site.array, np.sqrt(np.trace(covariance, axis1=1, axis2=2))
    is_inside = energy(positions - array.centre) <= (array.aperture / 2) ** 2
    warnings = [
        f"source {index + 1} sits on the boundary of the region and may lie outside it; "
        "widen --region"
        for index in np.flatnonzero(site.region.pins(positions))
    ]
    if site.looks_outward:
        warnings += _direction_warnings(site, positions, covariance, is_asked & ~is_inside)
    tolerated = np.clip(np.pi / k, _PRECISE * array.aperture, array.aperture / 4)
    if array.dimensions == 2:  # a flat array's height is poor near its plane, as the errors show
        across = variance_along(covariance, np.broadcast_to(array.axes[2], positions.shape))
        spread = np.sqrt(np.maximum(spread**2 - across, 0))
    return warnings + [
        f"the position of source {index + 1} is undetermined (±{spread[index]:.2g} m): "
        "it is too weak for this noise and frequency"
        for index in np.flatnonzero(is_asked & is_inside & (spread > tolerated))
    ]


def _source_warnings(solution: Solution) -> list[str]:
    problem, positions, covariance = solution.problem, solution.positions[0], solution.covariance[0]
    warnings = place_warnings(problem.site, problem.wavenumbers.max(), positions, covariance)
    vague = open_range(problem.site, positions, covariance)
    pairs = []
    for first, second in combinations(range(len(positions)), 2):
        gap = positions[first] - positions[second]
        joint = covariance[first] + covariance[second]
        blurred = (gap @ gap) ** 2 <= 4 * gap @ joint @ gap
        if vague[[first, second]].any():  # they differ in direction, whatever their ranges
            seen = bearings(problem.site, positions[[first, second]], covariance[[first, second]])
            turns = np.diff([seen.azimuth_deg, seen.elevation_deg])[:, 0]
            spread = np.linalg.norm(seen.std_deg, axis=0)
            blurred &= (np.abs((turns + 180) % 360 - 180) < 2 * spread).all()
        if blurred or surviving(solution.green, solution.amplitudes, (first, second)) < _CANCELLING:
            pairs.append(f"{first + 1} and {second + 1}")
    if pairs:
        listed = "; ".join(pairs[:6])
        if len(pairs) > 6:
            listed += f" (and {len(pairs) - 6} more pairs)"
        warnings.append(
            f"sources {listed} are not resolved from each other, so their levels are unreliable; "
            "a pair may be one directional source"
        )
    return warnings


def scene_caveats(solution: Solution, refined: bool, whole: Solution, shown: float) -> list[Caveat]:
    """What is doubtful about a scene. ``whole`` also has the sources that are not reported.

    ``shown`` is the result's ``explained``, which a warning repeats whatever share it judged by.
    """
    if not solution.positions.size:
        return [Caveat(Topic.SOURCE, f"no source found above the noise; likely causes: {CAUSES}")]
    background, explained, poor = solution.problem.background, 1 - whole.cost[0], []
    own = "" if refined else "this method's own error (try --method gridless), "
    heard = energy(background.colour(whole.problem.data), None)
    left = energy(background.colour(whole.residual), None)
    if explained < background.poor_fit:
        poor = [poor_fit(shown, background.apart_from, own)]
    elif left > (1 - _LEAST_EXPLAINED) * heard and background.is_sound:
        poor = [poor_fit(shown, own=own)]
    doubts = _count_warnings(solution) if refined and solution is whole else []
    return about(Topic.FIT, poor) + about(Topic.SOURCE, doubts + _source_warnings(solution))


def batch_warnings(
    explained: np.ndarray, on_boundary: np.ndarray, aliased: np.ndarray, poor: float
) -> list[str]:
    """A summary over B scenes, from (B,) shares, and (B, S) and (B,) flags."""
    troubles = {
        f"a poor fit (under {poor:.0%} explained)": explained < poor,
        "a source on the boundary of the region": on_boundary.any(axis=1),
        "aliasing, so that another place fits as well": aliased,
    }
    return [
        f"{flags.sum()} of {len(explained)} scenes have {trouble}, first at row {flags.argmax()}; "
        "decompose such a scene alone for the cause"
        for trouble, flags in troubles.items()
        if flags.any()
    ]
