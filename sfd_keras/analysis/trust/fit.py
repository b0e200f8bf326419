"""Warnings about how well the sources explain the data, and how well the data fix the sources."""

from itertools import combinations

import numpy as np

from sfd_keras.acoustics.arrays import Shape
from sfd_keras.acoustics.green import energy
from sfd_keras.solvers.count import DYNAMIC_RANGE, FALSE_ALARM
from sfd_keras.solvers.gridless import worth
from sfd_keras.solvers.scan import chance_share, scan
from sfd_keras.solvers.solution import Solution

#: A fit that explains less than this share of the energy is poor.
POOR_FIT = 0.85
#: An error bar above this share of the source's distance leaves its range open.
_OPEN_RANGE = 0.1

_CAUSES = (
    "noise or reflections, more or extended sources, sources outside --region, channels in another "
    "order than the geometry, a wrong geometry unit, frequency or speed of sound"
)


def _count_warnings(solution: Solution) -> list[str]:
    count = solution.positions.shape[1]
    problem = solution.problem.leading(count)
    cost = solution.cost[0]
    chance = chance_share(problem, count, FALSE_ALARM)
    warnings = [
        f"source {index + 1} hardly stands out from the residual and may not be real; try fewer"
        for index in np.flatnonzero(worth(problem, solution.positions)[0] < chance * cost + 1e-12)
    ]
    if cost > DYNAMIC_RANGE / count and scan(problem, solution.positions)[1][0] > chance:
        warnings.append(
            "the residual shows another source or a reflection, which may bias these; "
            "try more sources or a wider --region"
        )
    return warnings


def _source_warnings(solution: Solution, shape: Shape) -> list[str]:
    problem, positions, covariance = solution.problem, solution.positions[0], solution.covariance[0]
    wavelength = 2 * np.pi / problem.wavenumbers.max()
    spread = np.sqrt(np.trace(covariance, axis1=1, axis2=2))
    warnings = []
    for index, edge in enumerate(problem.region.on_boundary(positions)):
        if edge:
            warnings.append(
                f"source {index + 1} sits on the boundary of the region and may lie outside it; "
                "widen --region"
            )
        ray = positions[index] - shape.centre
        squared = float(ray @ ray)
        outside = squared > (shape.aperture / 2) ** 2
        if outside and ray @ covariance[index] @ ray > (_OPEN_RANGE * squared) ** 2:
            warnings.append(
                f"the range of source {index + 1} is undetermined, and so is its level: the array "
                "is too small for that distance; trust only the direction, or give a plane as "
                "--region"
            )
        elif spread[index] > min(wavelength / 2, shape.aperture / 4) and not outside:
            warnings.append(
                f"the position of source {index + 1} is undetermined (±{spread[index]:.2g} m): "
                "it is too weak for this noise and frequency"
            )
    pairs = []
    for first, second in combinations(range(len(positions)), 2):
        gap = positions[first] - positions[second]
        waves = problem.waves(solution.positions[:, [first, second]])
        pair = solution.amplitudes[..., [first, second]]
        apart = (energy(pair, 2) * energy(waves)).sum()
        blurred = (gap @ gap) ** 2 <= 4 * gap @ (covariance[first] + covariance[second]) @ gap
        if blurred or energy(pair @ waves, None) < 0.03 * apart:
            pairs.append(f"{first + 1} and {second + 1}")
    if pairs:
        listed = "; ".join(pairs[:6]) + f" (and {len(pairs) - 6} more pairs)" * (len(pairs) > 6)
        warnings.append(
            f"sources {listed} are not resolved from each other, so their levels are unreliable; "
            "a pair may be one directional source"
        )
    return warnings


def scene_warnings(solution: Solution, shape: Shape, refined: bool) -> list[str]:
    """What is doubtful about a single scene's fit and sources."""
    explained, count = 1 - solution.cost[0], solution.positions.shape[1]
    warnings = []
    if not count:
        return [f"no source found above the noise; likely causes: {_CAUSES}"]
    if explained < POOR_FIT:
        own = "" if refined else "this method's own error (try --method gridless), "
        warnings.append(
            f"poor fit: the sources explain {explained:.0%} of the energy; "
            f"likely causes: {own}{_CAUSES}"
        )
    if refined:
        warnings += _count_warnings(solution)
    return warnings + _source_warnings(solution, shape)


def batch_warnings(explained: np.ndarray, on_boundary: np.ndarray) -> list[str]:
    """A summary over B scenes, from (B,) shares and (B, S) flags."""
    troubles = {
        f"a poor fit (under {POOR_FIT:.0%} explained)": explained < POOR_FIT,
        "a source on the boundary of the region": on_boundary.any(axis=1),
    }
    return [
        f"{flags.sum()} of {len(explained)} scenes have {trouble}, first at row {flags.argmax()}; "
        "decompose such a scene alone for the cause"
        for trouble, flags in troubles.items()
        if flags.any()
    ]
