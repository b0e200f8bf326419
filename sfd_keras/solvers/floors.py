"""Finding a floor by a source's reflection in it.

A beam on a broadband source gives its signal. Each microphone's correlation with that signal is the
source's impulse response there, and a second beam through those responses finds its strongest image
source. The floor is the plane half way between the source and that image. It is then fitted to all
the sources' cross-spectra. A floor's *factor* is its reflection coefficient for the pressure. The
array is assumed to be flat. Its width *in radians* is its aperture times k.

Shapes: F frequency bins, K columns (snapshots or scaled eigenvectors), M microphones, S sources,
N points, L lengths of a path.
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

#: An image is sought in the bins at which the array is more than this many radians wide.
_MIN_RADIANS = 10.0
#: An image is sought in the bins at which the array is less than this many radians wide.
_MAX_RADIANS = 70.0
#: An image is sought only if there are at least this many such bins.
_MIN_BINS = 12
#: An image is sought with at most this many of the microphones.
_CHANNELS = 24
#: An image is sought in about this many directions in front of the array.
_DIRECTIONS = 1500
#: The least extra path of an image, beyond the direct sound's, in widths of the array.
_MIN_DETOUR_WIDTHS = 0.15
#: The greatest extra path of an image, in widths of the array.
_MAX_DETOUR_WIDTHS = 5.0
#: An image's distance is tried in steps of this share of the shortest wavelength.
_RANGE_STEP = 0.6
#: The responses are tabulated at this many steps to the shortest wavelength.
_STEPS_PER_WAVELENGTH = 12
#: The best point is then sought again in cubes with this many points along a side.
_CUBE_POINTS = 7
#: Each cube's half side is the spacing of the directions, divided by one of these.
_ZOOMS = (1, 3)

#: A floor's fit starts from this factor.
_FIRST_FACTOR = 0.7
#: A floor is taken only if its first fit gives at least this factor. The last fit is not tested.
_MIN_FACTOR = 0.3
#: The threshold on what a floor explains beyond independent sources at the images, as a share of
#: what those sources and the direct ones explain.
_MIN_GAIN = 0.05
#: The floor's fit tries at most this many floors, besides those for its finite differences.
_FLOOR_STEPS = 6
#: The floor's fit stops at a step that gains less than this share of the cost.
_SETTLED_SHARE = 1e-3
#: The step of the fit's finite differences: in radians at the highest wavenumber for the image's
#: position, and as it stands for the factor. It is large since the residual has single precision.
_FINITE_DIFFERENCE = 0.02
#: Over the floor, the sources are refined for at most this many steps.
_SOURCE_STEPS = STEPS // 2
#: The tolerance in radians on the direction of a source that may be another's image.
_SAME_DIRECTION = 0.12


class _Responses(NamedTuple):
    """One source's analytic impulse responses, without its direct sound."""

    microphones: np.ndarray  #: (M, 3) in m.
    values: np.ndarray  #: Complex (M, L), against the length of a path from zero up.
    step: float  #: The spacing of those lengths, in m.

    def beam(self, points: np.ndarray) -> np.ndarray:
        """Return the complex (N,) sums of the responses at the paths from (N, 3) points."""
        total = np.zeros(len(points), np.complex64)
        squared_ranges = energy(points)
        for microphone, response in zip(self.microphones, self.values, strict=True):
            # Expanding the squared distance spares an (N, 3) array for each microphone.
            lengths = np.sqrt(squared_ranges - points @ (2 * microphone) + energy(microphone))
            nearest_steps = (lengths / self.step + 0.5).astype(int)
            total += response.take(nearest_steps, mode="clip")
        return total


def _responses(
    site: ArrayModel, wavenumbers: np.ndarray, data: np.ndarray, source: np.ndarray
) -> _Responses:
    """Return the responses of a (3,) source, from (F, K, M) data of unit energy in each bin."""
    # Correlate the beam on the source with what its direct sound leaves at each microphone.
    steering = unit(site.green(source[None], wavenumbers))
    signal = data @ steering.conj().mT
    without_direct = data - signal * steering
    cross_spectra = (signal.conj().mT @ without_direct)[:, 0]

    # Turn some of the channels into functions of the path's length.
    channels = np.unique(np.linspace(0, len(site.array) - 1, _CHANNELS).astype(int))
    step = 2 * np.pi / wavenumbers.max() / _STEPS_PER_WAVELENGTH
    source_range = np.linalg.norm(source - site.array.centre)
    longest_path = source_range + (_MAX_DETOUR_WIDTHS + 1) * site.array.aperture
    phases = np.outer(wavenumbers, np.arange(0, longest_path, step)).astype(np.float32)
    phasors = np.cos(phases) + 1j * np.sin(phases)
    values = cross_spectra[:, channels].T.astype(np.complex64) @ phasors
    return _Responses(site.microphones[channels], values, step)


def _strongest_image(site: ArrayModel, responses: _Responses, source: np.ndarray) -> np.ndarray:
    """Return the (3,) position in m from which the strongest reflection of a (3,) source comes."""
    centre = site.array.centre
    wavelength = _STEPS_PER_WAVELENGTH * responses.step

    # Scan the half space in front of the array, at ranges beyond the source's.
    shortest_detour = _MIN_DETOUR_WIDTHS * site.array.aperture
    longest_detour = _MAX_DETOUR_WIDTHS * site.array.aperture
    detours = np.arange(shortest_detour, longest_detour, _RANGE_STEP * wavelength)
    ranges = np.linalg.norm(source - centre) + detours
    rays = fibonacci_spiral(2 * _DIRECTIONS)
    rays = rays[rays @ site.front > 0]
    points = centre + (ranges[:, None, None] * rays).reshape(-1, 3)
    image = points[np.abs(responses.beam(points)).argmax()]

    # Close in on the envelope's peak. The scanned directions share the half space's 2π steradians,
    # so the root of each one's solid angle is the angle between neighbours.
    cube = np.array(list(itertools.product(np.linspace(-1, 1, _CUBE_POINTS), repeat=3)))
    spacing = np.linalg.norm(image - centre) * np.sqrt(2 * np.pi / _DIRECTIONS)
    for zoom in _ZOOMS:
        points = image + cube * spacing / zoom
        image = points[np.abs(responses.beam(points)).argmax()]

    # A hard floor keeps the phase, which gives the distance to a fraction of a wavelength.
    shifts = np.linspace(-1, 1, 2 * _STEPS_PER_WAVELENGTH + 1)[:, None] * wavelength
    points = image + shifts * unit(image - centre)
    return np.asarray(points[responses.beam(points).real.argmax()])


def proposed_floor(
    site: ArrayModel, wavenumbers: np.ndarray, data: np.ndarray, positions: np.ndarray
) -> Floor | None:
    """Return the plane in which the most broadband source has its strongest reflection.

    Args:
        site: A flat array, and the way that the direct sound reaches it.
        wavenumbers: The (F,) evenly spaced wavenumbers of the bins, in rad/m.
        data: A recording's (F, K, M) columns, on any scale.
        positions: The (S, 3) sources in m, of which there is at least one.

    Returns:
        The floor, whose factor is only a first guess. It is None if too few of the bins suit the
        array, or if the plane would cut through the array.
    """
    radians = wavenumbers * site.array.aperture
    rows = np.flatnonzero((radians > _MIN_RADIANS) & (radians < _MAX_RADIANS))
    if len(rows) < _MIN_BINS:
        return None

    # Each bin counts alike, so that the responses are as short as the band allows.
    wavenumbers = wavenumbers[rows]
    norms = np.sqrt(energy(data[rows], (1, 2)) + 1e-300)
    data = data[rows] / norms[:, None, None]

    # The source that dominates most of the bins has the clearest responses.
    steering = unit(site.green(positions, wavenumbers))
    filled_bins = energy(data @ steering.conj().mT, (0, 1))
    source = positions[filled_bins.argmax()]

    responses = _responses(site, wavenumbers, data, source)
    image = _strongest_image(site, responses, source)
    floor = Floor.between(site.array, source, image, _FIRST_FACTOR)
    return floor if (floor.heights(site.microphones) > 0).all() else None


def are_images(site: ArrayModel, floor: Floor, positions: np.ndarray) -> np.ndarray:
    """Return (S,) which points lie under a floor, or in the direction of a higher one's image.

    Args:
        site: The array, from whose centre the directions are compared.
        floor: The plane that reflects.
        positions: The (S, 3) points in m.
    """
    centre = site.array.centre
    heights = floor.heights(positions)
    rays = unit(positions - centre)
    image_rays = unit(floor.images_of(positions) - centre)

    # Each row is a point, and each column is another whose image it may be.
    is_on_the_way = np.linalg.norm(rays[:, None] - image_rays, axis=2) < _SAME_DIRECTION
    is_lower = heights[:, None] < heights
    return np.asarray((heights < 0) | (is_on_the_way & is_lower).any(axis=1))


def _with_floor(spectra: CrossSpectra, floor: Floor) -> CrossSpectra:
    """Return the same cross-spectra, at a site with that floor."""
    return replace(spectra, site=replace(spectra.site, propagation=floor))


def _refitted(spectra: CrossSpectra, floor: Floor, points: Clouds) -> Floor:
    """Return the floor near a given one that suits some points best."""
    from scipy.optimize import least_squares

    # The four unknowns are the image of the points' centroid, and the factor.
    middle = points.centres.mean(axis=0)

    def floor_at(unknowns: np.ndarray) -> Floor:
        image = unknowns[:3]
        factor = float(min(unknowns[3], 1))
        return Floor.between(spectra.site.array, middle, image, factor)

    def residual(unknowns: np.ndarray) -> np.ndarray:
        return _with_floor(spectra, floor_at(unknowns)).match(points).residual.ravel()

    def jacobian(unknowns: np.ndarray) -> np.ndarray:
        # The factor steps downward, since it may be at its limit of 1.
        radian_m = 1 / spectra.wavenumbers.max()
        steps = _FINITE_DIFFERENCE * np.diag([radian_m, radian_m, radian_m, -1])
        unmoved = residual(unknowns)
        slopes = [(residual(unknowns + step) - unmoved) / step.sum() for step in steps]
        return np.column_stack(slopes)

    start = np.append(floor.images_of(middle), floor.factor)
    lower_bounds = [-np.inf, -np.inf, -np.inf, 0]
    upper_bounds = [np.inf, np.inf, np.inf, 1]
    fit = least_squares(
        residual,
        start,
        jacobian,
        (lower_bounds, upper_bounds),
        ftol=_SETTLED_SHARE,
        max_nfev=_FLOOR_STEPS,
        x_scale="jac",
    )
    return floor_at(fit.x)


class OverFloor(NamedTuple):
    """A floor, and the sources that stand over it."""

    floor: Floor  #: The fitted plane, with its factor.
    rows: np.ndarray  #: (S,) the sources' indices among the positions that were given.
    positions: np.ndarray  #: (S, 3) their fitted positions, in m.


def fitted_floor(spectra: CrossSpectra, floor: Floor, positions: np.ndarray) -> OverFloor | None:
    """Return a proposed floor and the sources, fitted together, or None if the floor does not help.

    Args:
        spectra: The cross-spectra, at a site with no floor.
        floor: The proposed floor, from which the fit starts.
        positions: The (S, 3) sources in m that were found without it. Any images are dropped.
    """
    rows = np.flatnonzero(~are_images(spectra.site, floor, positions))
    if not rows.size:
        return None
    points = Clouds.of_points(positions[rows])

    # An independent source at an image's position would fit too. Only a reflection interferes with
    # the direct sound, so the floor must fit better than independent sources at all those
    # positions.
    independent = np.vstack([points.centres, floor.images_of(points.centres)])
    independent_cost = spectra.match(Clouds.of_points(independent)).cost

    # A proposal that is worse than no floor at all is not worth a fit.
    if _with_floor(spectra, floor).match(points).cost > spectra.match(points).cost:
        return None

    # Fit the floor to the sources as they stand, and judge it.
    floor = _refitted(spectra, floor, points)
    over_floor = _with_floor(spectra, floor)
    gain = independent_cost - over_floor.match(points).cost
    explained_independently = energy(spectra.values, None) - independent_cost
    if floor.factor < _MIN_FACTOR or gain < _MIN_GAIN * explained_independently:
        return None

    # Fit the sources over that floor, and then the floor once more.
    is_fixed = np.zeros(len(rows), bool)
    fit = refined(over_floor, points, is_fixed, _SOURCE_STEPS, may_widen=False)
    points = at_best_depths(over_floor, fit, is_fixed, may_widen=False).clouds
    return OverFloor(_refitted(spectra, floor, points), rows, points.centres)
