"""Finding a floor by a source's reflection in it.

A beam on a broadband source gives its signal. Each microphone's correlation with that signal is the
source's impulse response there, and a second beam through those responses finds its strongest
image. The floor lies half way between the two. It is then fitted to all the sources' cross-spectra.
"""

import itertools
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.propagation.floor import Floor
from sfd_keras.acoustics.spherical_design import fibonacci_spiral
from sfd_keras.acoustics.units import energy, unit
from sfd_keras.models.clouds import Clouds
from sfd_keras.models.extended import CrossSpectra
from sfd_keras.solvers.cloud_fit import STEPS, at_best_depths, refined

#: An image is sought in the bins at which the array is between so many radians wide.
_RADIANS = (10.0, 70.0)
#: It is sought in so many directions before the array, with so many of the microphones.
_DIRECTIONS, _CHANNELS = 1500, 24
#: Its path is longer than the direct sound's by between so many widths of the array.
_LATER_WIDTHS = (0.15, 5.0)
#: Its distance is tried in steps of this share of the shortest wavelength.
_RANGE_STEP = 0.6
#: The responses are tabulated at so many points to that wavelength.
_POINTS = 12
#: The best place is then sought in cubes of so many points a side, each so many times smaller.
_CUBE_POINTS, _ZOOMS = 7, (1, 3)
#: A floor's factor on the pressure is at least this, and a fit of it starts from this one.
_LEAST_FACTOR, _FIRST_FACTOR = 0.3, 0.7
#: With it, the sources explain at least this share more of the cross-spectra.
_LEAST_GAIN = 0.05
#: The floor's fit takes at most so many steps, and stops at one that gains this share of the cost.
_FLOOR_STEPS, _SETTLED = 6, 1e-3
#: Its slopes are differences over so many radians, and so much of the factor, in single precision.
_DIFFERENCE = 0.02
#: A source is another's image if it is within this angle of that, in radians.
_SAME_DIRECTION = 0.12


class _Responses(NamedTuple):
    """One source's analytic impulse responses, without its direct sound."""

    microphones: np.ndarray  #: (M, 3) in m.
    values: np.ndarray  #: Complex (M, N), by the length of a path.
    step: float  #: In m.

    def beam(self, points: np.ndarray) -> np.ndarray:
        """Return the complex (P,) sums of the responses at the paths from (P, 3) points."""
        total = np.zeros(len(points), np.complex64)
        squared_ranges = energy(points)
        for microphone, response in zip(self.microphones, self.values, strict=True):
            lengths = np.sqrt(squared_ranges - points @ (2 * microphone) + energy(microphone))
            total += response.take((lengths / self.step + 0.5).astype(int), mode="clip")
        return total


def _responses(
    site: ArrayModel, wavenumbers: np.ndarray, data: np.ndarray, source: np.ndarray
) -> _Responses:
    """Return the responses of a (3,) source, from (F, K, M) data of unit energy in each bin."""
    steering = unit(site.green(source[None], wavenumbers))
    signal = data @ steering.conj().mT
    crossed = (signal.conj().mT @ (data - signal * steering))[:, 0]

    # Turn some of the channels into functions of the path's length.
    channels = np.unique(np.linspace(0, len(site.array) - 1, _CHANNELS).astype(int))
    step = 2 * np.pi / wavenumbers.max() / _POINTS
    longest = (
        np.linalg.norm(source - site.array.centre) + (_LATER_WIDTHS[1] + 1) * site.array.aperture
    )
    phases = np.outer(wavenumbers, np.arange(0, longest, step)).astype(np.float32)
    values = crossed[:, channels].T.astype(np.complex64) @ (np.cos(phases) + 1j * np.sin(phases))
    return _Responses(site.microphones[channels], values, step)


def _strongest_image(site: ArrayModel, responses: _Responses, source: np.ndarray) -> np.ndarray:
    """Return the (3,) place in m from which the strongest reflection of a (3,) source comes."""
    centre = site.array.centre
    wavelength = _POINTS * responses.step
    soonest, latest = np.multiply(_LATER_WIDTHS, site.array.aperture)
    later = np.arange(soonest, latest, _RANGE_STEP * wavelength)
    ranges = np.linalg.norm(source - centre) + later
    rays = fibonacci_spiral(2 * _DIRECTIONS)
    rays = rays[rays @ site.front > 0]
    points = centre + (ranges[:, None, None] * rays).reshape(-1, 3)
    image = points[np.abs(responses.beam(points)).argmax()]

    # Close in on the envelope's peak.
    cube = np.array(list(itertools.product(np.linspace(-1, 1, _CUBE_POINTS), repeat=3)))
    cell = np.linalg.norm(image - centre) * np.sqrt(2 * np.pi / _DIRECTIONS)
    for zoom in _ZOOMS:
        points = image + cube * cell / zoom
        image = points[np.abs(responses.beam(points)).argmax()]

    # A hard floor keeps the phase, which gives the distance to a fraction of a wavelength.
    points = image + np.linspace(-1, 1, 2 * _POINTS + 1)[:, None] * wavelength * unit(
        image - centre
    )
    return np.asarray(points[responses.beam(points).real.argmax()])


def proposed_floor(
    site: ArrayModel, wavenumbers: np.ndarray, data: np.ndarray, positions: np.ndarray
) -> Floor | None:
    """Return the plane in which one of (S, 3) sources has its strongest reflection.

    The (F, K, M) ``data`` are a take's columns in evenly spaced bins. It is None if the array
    resolves too few of those, or if that plane would cut through the array.
    """
    radians = wavenumbers * site.array.aperture
    rows = np.flatnonzero((radians > _RADIANS[0]) & (radians < _RADIANS[1]))
    if len(rows) < _POINTS:
        return None
    data = data[rows] / np.sqrt(energy(data[rows], (1, 2)) + 1e-300)[:, None, None]

    # The source that fills most of the bins has the clearest responses.
    steering = unit(site.green(positions, wavenumbers[rows]))
    source = positions[energy(data @ steering.conj().mT, (0, 1)).argmax()]
    image = _strongest_image(site, _responses(site, wavenumbers[rows], data, source), source)
    floor = Floor.between(site.array, source, image, _FIRST_FACTOR)
    return floor if (floor.heights(site.microphones) > 0).all() else None


def are_images(site: ArrayModel, floor: Floor, positions: np.ndarray) -> np.ndarray:
    """Return which of (S, 3) places lie under a floor, or on the way to another's image in it."""
    centre = site.array.centre
    heights = floor.heights(positions)
    rays = unit(positions - centre)
    image_rays = unit(floor.images_of(positions) - centre)
    is_on_the_way = np.linalg.norm(rays[:, None] - image_rays, axis=2) < _SAME_DIRECTION
    is_lower = heights[:, None] < heights
    return np.asarray((heights < 0) | (is_on_the_way & is_lower).any(axis=1))


def _over(spectra: CrossSpectra, floor: Floor) -> CrossSpectra:
    """Return the same cross-spectra, at a site with that floor."""
    return replace(spectra, site=replace(spectra.site, propagation=floor))


def _refitted(spectra: CrossSpectra, floor: Floor, points: Clouds) -> Floor:
    """Return the floor near a given one that suits some points best."""
    from scipy.optimize import least_squares

    # The unknowns are the image of the points' middle, and the factor.
    middle = points.centres.mean(axis=0)

    def floor_at(values: np.ndarray) -> Floor:
        return Floor.between(spectra.site.array, middle, values[:3], float(min(values[3], 1)))

    def residual(values: np.ndarray) -> np.ndarray:
        return _over(spectra, floor_at(values)).match(points).residual.ravel()

    # The factor steps downward, since it may be at its limit of 1.
    def jacobian(values: np.ndarray) -> np.ndarray:
        here = residual(values)
        steps = _DIFFERENCE * np.diag([*[1 / spectra.wavenumbers.max()] * 3, -1])
        return np.column_stack([(residual(values + step) - here) / step.sum() for step in steps])

    start = np.append(floor.images_of(middle), floor.factor)
    bounds = [-np.inf] * 3 + [0], [np.inf] * 3 + [1]
    fit = least_squares(
        residual, start, jacobian, bounds, ftol=_SETTLED, max_nfev=_FLOOR_STEPS, x_scale="jac"
    )
    return floor_at(fit.x)


class OverFloor(NamedTuple):
    """A floor, and the sources that stand over it."""

    floor: Floor
    rows: np.ndarray  #: (S,) their indices among the places that were given.
    positions: np.ndarray  #: (S, 3) in m.


def fitted_floor(spectra: CrossSpectra, floor: Floor, positions: np.ndarray) -> OverFloor | None:
    """Return a proposed floor and (S, 3) places, fitted together. None if it does not help."""
    rows = np.flatnonzero(~are_images(spectra.site, floor, positions))
    if not rows.size:
        return None
    points = Clouds.of_points(positions[rows])

    # A second source would suit an image's place too. Only a reflection interferes with the direct
    # sound, so the floor must do better than independent sources at all of those places.
    independent = np.vstack([points.centres, floor.images_of(points.centres)])
    cost_without = spectra.match(Clouds.of_points(independent)).cost
    if _over(spectra, floor).match(points).cost > spectra.match(points).cost:
        return None

    # Fit the floor and the sources in turn.
    floor = _refitted(spectra, floor, points)
    gain = cost_without - _over(spectra, floor).match(points).cost
    explained_without = energy(spectra.values, None) - cost_without
    if floor.factor < _LEAST_FACTOR or gain < _LEAST_GAIN * explained_without:
        return None
    is_fixed = np.zeros(len(rows), bool)
    over = _over(spectra, floor)
    fit = refined(over, points, is_fixed, STEPS // 2, may_widen=False)
    points = at_best_depths(over, fit, is_fixed, may_widen=False).clouds
    return OverFloor(_refitted(spectra, floor, points), rows, points.centres)
