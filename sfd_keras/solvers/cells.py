"""Search points spaced by what the array can resolve.

The region is halved, one axis at a time, until the field of a source anywhere in a cell is well
correlated with that of the cell's centre. Cells come out about a quarter of a wavelength wide
inside an array, and long in range in front of one. Around a small array the axes are azimuth,
elevation and inverse range.
"""

import functools
from dataclasses import replace

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.regions import DoaRegion, Region
from sfd_keras.acoustics.units import direction, energy, unit
from sfd_keras.common import limits
from sfd_keras.common.errors import InputError

#: The most that 1 - |correlation|² may be, to second order, between a cell's centre and corner.
MISMATCH = 0.6
#: Sensitivity is a mean over the microphones, which this many estimate well enough.
_PROBES = 48
_BLOCK, _SAMPLES = 4096, 300


class _Cartesian:
    """The coordinates that cells are cut in."""

    #: At long wavelengths the mismatch allows cells too coarse to tell sources apart.
    least_divisions = np.array([8, 8, 8])

    def __init__(self, region: Region) -> None:
        self.bounds = region.bounds

    def points(self, centres: np.ndarray) -> np.ndarray:
        return centres

    def axes(self, centres: np.ndarray) -> np.ndarray:
        """(N, 3, 3) derivatives of the position by each coordinate, as rows."""
        return np.broadcast_to(np.eye(3), (len(centres), 3, 3))


class _Outward(_Cartesian):
    least_divisions = np.array([16, 8, 1])

    def __init__(self, region: DoaRegion) -> None:
        self._centre = np.array(region.centre)
        low, high = (0, -np.pi / 2, 1 / region.radius), (2 * np.pi, np.pi / 2, 1 / region.inner)
        self.bounds = np.array([low, high])

    def points(self, centres: np.ndarray) -> np.ndarray:
        return self._centre + direction(centres[:, 0], centres[:, 1]) / centres[:, 2:]

    def axes(self, centres: np.ndarray) -> np.ndarray:
        azimuth, elevation, inverse = centres.T
        sideways = direction(azimuth + np.pi / 2, 0 * elevation) * np.cos(elevation)[:, None]
        upward, outward = direction(azimuth, elevation + np.pi / 2), direction(azimuth, elevation)
        return np.stack([sideways, upward, -outward / inverse[:, None]], 1) / inverse[:, None, None]


def _sensitivity(site: ArrayModel, k: float, points: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """(N, 3) growth of 1 - |correlation|² with the squared step along each of (N, 3, 3) axes."""
    wavenumbers = np.array([k])
    propagation, reflected = site.propagation.on_average(site.microphones, k)
    if propagation is not site.propagation:
        site = replace(site, propagation=propagation)
    parts = []
    for rows in (slice(first, first + _BLOCK) for first in range(0, len(points), _BLOCK)):
        green, jacobian = (each[0] for each in site.green_and_jacobian(points[rows], wavenumbers))
        jacobian = axes[rows] @ jacobian
        power = energy(green)[:, None] + reflected + 1e-300

        # Plane waves in all directions have a mean squared slope of k² / 3 along any axis.
        slope = energy(jacobian) + reflected * k**2 / 3 * energy(axes[rows])
        along = np.abs(jacobian @ green.conj()[..., None])[..., 0] ** 2
        parts.append(np.maximum(slope - along / power, 0) / power)
    return np.concatenate(parts)


def _chart(region: Region) -> _Cartesian:
    return _Outward(region) if isinstance(region, DoaRegion) else _Cartesian(region)


@functools.lru_cache(maxsize=16)
def cell_count(site: ArrayModel, k: float) -> float:
    """About how many ``search_points`` there are, from the cells' sizes at random places."""
    chart = _chart(site.region)
    centres = np.random.default_rng(0).uniform(chart.bounds[0], chart.bounds[1], (_SAMPLES, 3))
    sensitivity = _sensitivity(site, k, site.project(chart.points(centres)), chart.axes(centres))
    divisions = np.ptp(chart.bounds, axis=0) / 2 * np.sqrt(3 * sensitivity / MISMATCH)
    return float(np.maximum(divisions, 1).prod(axis=1).mean())


@functools.lru_cache(maxsize=8)
def search_points(site: ArrayModel, k: float, most_mismatch: float = MISMATCH) -> np.ndarray:
    """(N, 3) centres of the cells, in m, moved to where sources are sought if they lie outside."""
    region, probes = site.region, site
    if len(site.array) > 2 * _PROBES:
        probes = site.keeping(np.random.default_rng(0).permutation(len(site.array))[:_PROBES])
    chart = _chart(region)
    widths = np.ptp(chart.bounds, axis=0)
    centres, halves = chart.bounds.mean(axis=0)[None], widths[None] / 2
    found, count = [], 0
    while len(centres):
        exact, axes = chart.points(centres), chart.axes(centres)
        points, reach = site.project(exact), (halves[:, None] @ np.abs(axes))[:, 0]
        touching = (np.abs(points - exact) <= reach + 1e-9).all(axis=1)
        points, centres, halves, axes = (part[touching] for part in (points, centres, halves, axes))
        if not len(points):
            break
        mismatch = _sensitivity(probes, k, points, axes) * halves**2
        coarse = 2 * halves * chart.least_divisions > widths * 1.001
        # At a null of the field, as on a soft wall, the sensitivity has no bound.
        resolvable = 2 * k * np.linalg.norm(halves[..., None] * axes, axis=2).max(axis=1) > 0.05
        split = coarse.any(axis=1) | (mismatch.sum(axis=1) > most_mismatch) & resolvable
        found.append(points[~split])
        count += len(found[-1])
        # Each halving of all three axes quarters the mismatch, which tells the final count early.
        ahead = np.prod(np.maximum(np.sqrt(3 * mismatch[split] / most_mismatch), 1), axis=1).sum()
        if count + 2 * split.sum() > limits.SEARCH_POINTS or (
            not coarse.any() and ahead > 2 * limits.SEARCH_POINTS
        ):
            raise InputError(
                f"searching the {region} at a wavelength of {2 * np.pi / k:.3g} m takes over "
                f"{limits.SEARCH_POINTS:,} points; give a smaller --region or a lower frequency, "
                "and check that the geometry is in metres"
            )
        axis = np.where(coarse, np.inf, mismatch)[split].argmax(axis=1)
        shift = np.eye(3)[axis] * halves[split] / 2
        centres = np.concatenate([centres[split] - shift, centres[split] + shift])
        halves = np.tile(halves[split] - shift, (2, 1))
    if not found:
        raise InputError(
            f"the {region} leaves no place for a source in this {site.propagation}; widen --region"
        )
    points = np.concatenate(found)
    if isinstance(region, DoaRegion) and site.mirrored:
        return points[unit(points - site.array.centre) @ site.front > -0.2]
    return points


def steering(
    site: ArrayModel,
    points: np.ndarray,
    wavenumbers: np.ndarray,
    whitening: np.ndarray | None = None,
) -> np.ndarray:
    """(F, M, N) complex64: the conjugate of each point's whitened field, at unit length."""
    green = site.green(points, wavenumbers, np.complex64)
    if whitening is not None:
        green = green @ whitening.astype(np.complex64)
    green /= np.sqrt(energy(green))[..., None] + np.float32(1e-30)
    return green.conj().mT
