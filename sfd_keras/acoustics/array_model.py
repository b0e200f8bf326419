"""An array in its surroundings: where sources may be, and how their sound reaches it.

Such a model is called a *site*. A source is *sought* at a point if the point is in the site's
search region, and the propagation allows a source there: it is neither behind a wall nor inside a
*body*, a solid that carries the microphones. The propagation's ``confine`` moves any other point to
the nearest allowed position. A propagation is *placed* once it has taken what it needs from the
array and the region, such as a rigid sphere's radius. G is the Green's function, in 1/m.

In shapes, S counts sources, M microphones, N other points and F frequencies.
"""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from sfd_keras.acoustics import multipoles
from sfd_keras.acoustics.arrays import Array, array_of
from sfd_keras.acoustics.multipoles import Pattern, Patterns
from sfd_keras.acoustics.propagation import DEFAULT, Propagation
from sfd_keras.acoustics.regions import DoaRegion, Region, contains, extent
from sfd_keras.acoustics.units import SPEED_OF_SOUND, energy, unit
from sfd_keras.common.errors import InputError

#: The lower limit on a frequency, in Hz, which keeps every wavenumber above zero.
_LOWEST_HZ = 0.1
#: A tolerance in m: a source is allowed at a point that ``confine`` moves by less than this.
_ALLOWED_SHIFT = 1e-3
#: The limit on how often random points at which no source can be are drawn again.
_MOST_REDRAWS = 200
#: The number of random points that test a region. It is refused if none of them allows a source.
_REGION_TEST_POINTS = 4000
#: The number of a site's *probes*, the fixed random points with which its symmetries are tested.
_PROBE_COUNT = 400

#: The limit on the number of probes with which one symmetry is tested.
_SYMMETRY_TEST_POINTS = 8
#: How far a symmetry must move a probe for it to be used, as a share of the array's width.
_SMALLEST_MOVE_SHARE = 2e-3
#: The product of the wavenumber and the array's width at which a symmetry is tested, in radians.
_SYMMETRY_TEST_WIDTH_RAD = 3
#: The threshold on the energy of the difference, below which two unit-energy fields are the same.
_SAME_FIELD_ENERGY = 1e-3
#: Two points in m that mirror each other in the xy plane, to test coincident sensors.
_ABOVE_AND_BELOW = ((0.6, 0.4, 0.7), (0.6, 0.4, -0.7))
#: The cosine of the angle, about 16°, by which points are turned about a line to test its symmetry.
_TURN_COSINE = 0.96
#: The sine of the angle by which they are turned.
_TURN_SINE = 0.28

#: The tolerance before a region's centre counts as behind an array, as a share of its width.
_BEHIND_SHARE = 1e-6
#: The threshold on the sine of their angle, up to which two unit vectors count as parallel.
_PARALLEL_SINE = 1e-6
#: The threshold on the cosine of its angle with the z axis, from which a line counts as upright.
_UPRIGHT_COSINE = 0.99


@dataclass(frozen=True)
class ArrayModel:
    """A site: an array, the region of its sources, and how their sound reaches it.

    Make one with ``array_model_of``. Equal sites share their cached search grids.
    """

    array: Array  #: The microphones.
    region: Region  #: Where sources are sought.
    propagation: Propagation  #: How sound travels, already placed for this array and region.
    speed_of_sound: float  #: The speed of sound in m/s.
    #: The directivities of the directional sources that were found, by position. Anywhere else a
    #: source is a monopole, so sites that differ only in this share their search grids.
    patterns: Patterns = dataclasses.field(default_factory=dict, compare=False)

    @property
    def microphones(self) -> np.ndarray:
        """The microphones' positions in m, (M, 3)."""
        return self.array.positions

    def wavenumbers(self, frequencies: np.ndarray) -> np.ndarray:
        """Return the wavenumber of each frequency, in rad/m. That of 0 Hz is just above zero.

        Args:
            frequencies: Frequencies in Hz, of any shape.
        """
        return 2 * np.pi * np.maximum(frequencies, _LOWEST_HZ) / self.speed_of_sound

    def at(self, wavenumbers: np.ndarray) -> "ArrayModel":
        """Return the site, with its propagation checked and ready for use at some wavenumbers.

        A table of transfer functions is fitted at each of them, and refuses any that it lacks. A
        user's own model is sampled, so that a change in it shows as a different site. Any other
        propagation needs neither, and the site is returned as it is.

        Args:
            wavenumbers: The wavenumbers in rad/m, (F,).
        """
        propagation = self.propagation.fingerprinted(wavenumbers)
        return self if propagation is self.propagation else replace(self, propagation=propagation)

    def at_onset(self) -> "ArrayModel":
        """Return the site without the reflections that come well after the direct sound."""
        return replace(self, propagation=self.propagation.at_onset(self.array))

    @property
    def looks_outward(self) -> bool:
        """Whether sources are sought by direction and range, out to any distance."""
        return isinstance(self.region, DoaRegion)

    def paths(self, sources: np.ndarray) -> np.ndarray:
        """Return the direct sound's path length from sources to microphones, (..., S, M) in m.

        Args:
            sources: The sources' positions in m, (..., S, 3).
        """
        return self.propagation.paths(sources, self.microphones)

    def delay_pattern(self, points: np.ndarray) -> np.ndarray:
        """Return a vector for each point that describes its relative delays at the microphones.

        The distance between two of these vectors measures how well the array resolves the two
        points. It is the RMS difference of their path lengths, after the mean difference is taken
        out. This has nothing to do with the sources' directivity in ``patterns``.

        Args:
            points: Positions in m, (..., S, 3).

        Returns:
            The vectors in m, (..., S, M), or (..., S, 3) for coincident sensors.
        """
        # Coincident sensors have no delays, and their aperture is that of the fictitious positions
        # that label them. The directions to the points are scaled to give the distances that a ring
        # of that aperture would give. For a radius R the scale is R / √2, or the aperture over √8.
        if self.propagation.is_coincident:
            return unit(points - self.array.centre) * self.array.aperture / 8**0.5
        paths = self.paths(points)
        return (paths - paths.mean(axis=-1, keepdims=True)) / np.sqrt(paths.shape[-1])

    def with_channels(self, rows: np.ndarray) -> "ArrayModel":
        """Return the same site with only some of its microphones.

        The propagation stays as it was placed for the whole array, so a sphere is not fitted again.

        Args:
            rows: The indices of the microphones that are kept, or an (M,) mask of them.
        """
        return replace(self, array=array_of(self.microphones[rows]))

    def patterns_at(self, sources: np.ndarray) -> list[tuple[tuple[int, ...], Pattern]]:
        """Return the index and the pattern of each source that is directional.

        Args:
            sources: Positions in m, (..., 3). A source has a pattern only if its position equals
                that pattern's centre bit for bit.
        """
        if not self.patterns:
            return []
        directional = []
        for index in np.ndindex(sources.shape[:-1]):
            key = sources[index].tobytes()
            if key in self.patterns:
                directional.append((index, self.patterns[key]))
        return directional

    def orders(self, sources: np.ndarray) -> np.ndarray:
        """Return each source's multipole order, (...), which is 0 for a monopole.

        Args:
            sources: The sources' positions in m, (..., 3).
        """
        orders = np.zeros(sources.shape[:-1], int)
        for index, pattern in self.patterns_at(sources):
            orders[index] = pattern.order
        return orders

    def green_at(
        self, sources: np.ndarray, points: np.ndarray, k: np.ndarray, dtype: type = np.complex128
    ) -> np.ndarray:
        """Return G from sources, with any patterns, to any points, as (..., F, S, N) in 1/m.

        Args:
            sources: The sources' positions in m, (..., S, 3).
            points: The positions in m at which the field is wanted, (N, 3).
            k: The wavenumbers in rad/m, (F,).
            dtype: The result's type. ``np.complex64`` asks for speed over precision.
        """
        green = self.propagation.green(sources, points, k, dtype)

        # A directional source's monopole is replaced by the weighted sum of its spherical waves.
        # With the axes F and S swapped, the source's index selects its values.
        for index, pattern in self.patterns_at(sources):
            centre = sources[index][None]
            waves = multipoles.waves(self.propagation, centre, points, k, pattern.order)
            green.swapaxes(-3, -2)[index] = np.einsum("fl,flm->fm", pattern.at(k), waves[:, 0])
        return green

    def waves_at(self, sources: np.ndarray, points: np.ndarray, k: np.ndarray) -> np.ndarray:
        """Return all the spherical waves that the sources' patterns are made of, at any points.

        Args:
            sources: The sources' positions in m, (S, 3).
            points: The positions in m at which the waves are wanted, (N, 3).
            k: The wavenumbers in rad/m, (F,).

        Returns:
            The waves in 1/m, (F, waves, N). Each source in turn has (order + 1)² of them.
        """
        if not self.orders(sources).any():
            return self.propagation.green(sources, points, k)
        waves = [
            multipoles.waves(self.propagation, centre, points, k, order)
            for centre, order in zip(sources[:, None], self.orders(sources), strict=True)
        ]
        return np.concatenate(waves, axis=2)[:, 0]

    def green(
        self, sources: np.ndarray, wavenumbers: np.ndarray, dtype: type = np.complex128
    ) -> np.ndarray:
        """Return G from sources, with any patterns, to the microphones, as (..., F, S, M) in 1/m.

        Args:
            sources: The sources' positions in m, (..., S, 3).
            wavenumbers: The wavenumbers in rad/m, (F,).
            dtype: The result's type. ``np.complex64`` asks for speed over precision.
        """
        return self.green_at(sources, self.microphones, wavenumbers, dtype)

    def green_and_jacobian(
        self, sources: np.ndarray, wavenumbers: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return G to the microphones, and its derivative by each source's position.

        Args:
            sources: The sources' positions in m, (..., S, 3).
            wavenumbers: The wavenumbers in rad/m, (F,).

        Returns:
            G in 1/m, (..., F, S, M), and its derivative in 1/m², (..., F, S, 3, M).
        """
        microphones = self.microphones
        green, jacobian = self.propagation.green_and_jacobian(sources, microphones, wavenumbers)

        # A directional source's monopole is replaced by the weighted sum of its spherical waves.
        for index, pattern in self.patterns_at(sources):
            centre = sources[index][None]
            weights = pattern.at(wavenumbers)
            waves, slopes = multipoles.waves_and_jacobian(
                self.propagation, centre, microphones, wavenumbers, pattern.order
            )
            green.swapaxes(-3, -2)[index] = np.einsum("fl,flm->fm", weights, waves[:, 0])
            jacobian.swapaxes(-4, -3)[index] = np.einsum("fl,flcm->fcm", weights, slopes[:, 0])
        return green, jacobian

    def field(
        self, sources: np.ndarray, amplitudes: np.ndarray, points: np.ndarray, k: float
    ) -> np.ndarray:
        """Return the complex pressure p = Σ a G of all sources together, (..., N) in Pa.

        Args:
            sources: The sources' positions in m, (..., S, 3).
            amplitudes: Their complex amplitudes a in Pa·m, (..., S).
            points: The positions in m at which the pressure is wanted, (N, 3).
            k: The wavenumber in rad/m.
        """
        green = self.green_at(sources, points, np.array([k]))[..., 0, :, :]
        return np.einsum("...s,...sn->...n", amplitudes, green)

    def project(self, points: np.ndarray) -> np.ndarray:
        """Return the points moved into the region, and then out of any wall or body, (..., 3) in m.

        Args:
            points: Positions in m, (..., 3).
        """
        return self.propagation.confine(self.region.project(points))

    def holds(self, points: np.ndarray) -> np.ndarray:
        """Return whether each point is in the region and clear of any wall or body, (...).

        Args:
            points: Positions in m, (..., 3).
        """
        shift = np.abs(self.propagation.confine(points) - points).max(axis=-1)
        return contains(self.region, points) & (shift < _ALLOWED_SHIFT)

    def sample(self, rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
        """Return random points of the region at which a source can be, (*shape, 3) in m.

        A point that is still not allowed after ``_MOST_REDRAWS`` tries is moved to the nearest
        allowed position, which may be outside the region.

        Args:
            rng: The source of random numbers.
            shape: The shape of the result, without its axis of coordinates.
        """
        points = self.region.sample(rng, shape)

        # Redraw the points that fell behind a wall or into a body. A free field has neither.
        redraws = 0 if self.propagation.is_default else _MOST_REDRAWS
        for _ in range(redraws):
            is_allowed = self.holds(points)
            if is_allowed.all():
                break
            rejected_count = int((~is_allowed).sum())
            points[~is_allowed] = self.region.sample(rng, (rejected_count,))
        return self.propagation.confine(points)

    @functools.cached_property
    def probes(self) -> np.ndarray:
        """Random points in the region, the same on every call, to test symmetries, (N, 3) in m."""
        return self.sample(np.random.default_rng(0), (_PROBE_COUNT,))

    def reflected(self, points: np.ndarray, normal: np.ndarray) -> np.ndarray:
        """Return the points' mirror images in a plane through the array's centre, (..., 3) in m.

        Args:
            points: Positions in m, (..., 3).
            normal: The plane's unit normal, (3,).
        """
        heights = (points - self.array.centre) @ normal
        return points - 2 * heights[..., None] * normal

    def sounds_alike(self, move: Callable[[np.ndarray], np.ndarray]) -> bool | None:
        """Return whether moving a source in a certain way leaves its steering vector unchanged.

        Args:
            move: The symmetry to be tested, as a function from (N, 3) points in m to the same.

        Returns:
            The answer, or None if the move takes no probe to another position where a source is
            sought.
        """
        # Choose a few probes that really move, and that stay where sources are sought.
        points = self.probes
        moved = move(points)
        move_lengths = np.linalg.norm(moved - points, axis=1)
        is_apart = move_lengths > _SMALLEST_MOVE_SHARE * self.array.aperture
        rows = np.flatnonzero(self.holds(moved) & is_apart)[:_SYMMETRY_TEST_POINTS]
        if not rows.size:
            return None

        # Compare their fields at the microphones, each scaled to unit energy. A propagation that
        # may be valid only at some wavenumbers, such as a table, has one in ``known_wavenumber``.
        k = self.propagation.known_wavenumber or _SYMMETRY_TEST_WIDTH_RAD / self.array.aperture
        wavenumbers = np.array([k])
        fields = unit(self.green(points[rows], wavenumbers)[0])
        moved_fields = unit(self.green(moved[rows], wavenumbers)[0])
        difference = np.median(energy(fields - moved_fields))

        # A nearly flat array's unevenness, its RMS distance from its plane or line, causes phase
        # differences that are too small to rely on. Mirroring changes a path by up to twice that
        # distance, and the square of the resulting phase is the energy of the fields' difference.
        # Twice that energy is allowed, which leaves a margin.
        unevenness_energy = (2 * wavenumbers[0] * self.array.unevenness) ** 2
        return bool(difference < _SAME_FIELD_ENERGY + 2 * unevenness_energy)

    @functools.cached_property
    def front(self) -> np.ndarray:
        """A planar array's unit normal, (3,), which points to the larger part of the region."""
        # The array's principal axes are sorted by its extent along them, so the last is the normal.
        normal = np.eye(3)[2] if self.propagation.is_coincident else self.array.axes[2]
        region_centre = self.region.bounds.mean(axis=0)
        height = (region_centre - self.array.centre) @ normal
        return normal if height > -_BEHIND_SHARE * self.array.aperture else -normal

    @functools.cached_property
    def has_mirror_ambiguity(self) -> bool | None:
        """Whether the array has a front-back ambiguity, or None if only its front is sought."""
        # Coincident sensors may confuse up with down, as a B-format without Z does.
        if self.propagation.is_coincident:
            above, below = self.green(np.array(_ABOVE_AND_BELOW), np.ones(1))[0]
            return bool(np.allclose(above, below))
        if self.array.dimensions != 2:
            return False
        return self.sounds_alike(lambda points: self.reflected(points, self.front))

    @functools.cached_property
    def has_ring_ambiguity(self) -> bool:
        """Whether the array is a line that confuses the sought points on a circle about it."""
        if self.array.dimensions != 1:
            return False
        axis = self.array.axes[0]  # The first principal axis runs along the line.

        # Such a circle meets a flat region in just two points, which mirror each other, unless the
        # region is perpendicular to the line.
        flat_axes = np.flatnonzero(extent(self.region) == 0)
        across = np.cross(axis, np.eye(3)[flat_axes[0]]) if flat_axes.size else np.zeros(3)
        if np.linalg.norm(across) > _PARALLEL_SINE:
            return bool(self.sounds_alike(lambda points: self.reflected(points, unit(across))))

        def turned(points: np.ndarray) -> np.ndarray:
            """Return (N, 3) points, turned a little about the line."""
            rays = points - self.array.centre
            along = (rays @ axis)[:, None] * axis
            radial = rays - along
            tangential = np.cross(axis, rays)
            return self.array.centre + along + _TURN_COSINE * radial + _TURN_SINE * tangential

        # Where no turned probe stays in the region, the line is still taken to be ambiguous.
        return self.sounds_alike(turned) is not False

    def to_front(self, points: np.ndarray) -> np.ndarray:
        """Return the conventional choice among the positions that the array confuses with a point.

        For a planar array it is the position in front. For a line array that ``looks_outward`` it
        is the position level with the line and on its left, as seen along ``array.axes[0]`` with z
        upward. A point is returned unchanged if no source is sought at the chosen position.

        Args:
            points: Positions in m, (..., 3).

        Returns:
            The chosen positions in m, (..., 3).
        """
        rays = points - self.array.centre
        if self.has_mirror_ambiguity:
            # Only a point behind the plane has a negative height, and is mirrored.
            negative_heights = np.minimum(rays @ self.front, 0)
            moved = points - 2 * negative_heights[..., None] * self.front
        elif self.has_ring_ambiguity and isinstance(self.region, DoaRegion):
            moved = self._beside_line(rays)
        else:
            return points
        return np.where(self.holds(moved)[..., None], self.region.project(moved), points)

    def _beside_line(self, rays: np.ndarray) -> np.ndarray:
        """Return the ends of (..., 3) rays from a line array's centre, turned to its left."""
        # An upright line has no left, so +x serves.
        axis = self.array.axes[0]
        if abs(axis[2]) < _UPRIGHT_COSINE:
            leftward = unit(np.cross((0, 0, 1), axis))
        else:
            leftward = np.eye(3)[0]
        sideways = unit(leftward - (leftward @ axis) * axis)

        # Each point keeps its coordinate along the line, and its distance from the line.
        along = (rays @ axis)[..., None] * axis
        distances = np.linalg.norm(rays - along, axis=-1, keepdims=True)
        return self.array.centre + along + distances * sideways


@functools.lru_cache(maxsize=16)
def _cached_site(
    array: Array, region: Region | None, propagation: Propagation, speed_of_sound: float
) -> ArrayModel:
    """Return the checked site. Pass every argument by position, so that equal calls are cached."""
    region = region or propagation.default_region(array)
    placed = propagation.placed(array, speed_of_sound, region)
    site = ArrayModel(array, region, placed, speed_of_sound)

    # Refuse a region in which no random point allows a source. ``forbidden`` is a phrase such as
    # "behind a wall", and is empty for a propagation that has no wall or body.
    if propagation.forbidden:
        test_points = region.sample(np.random.default_rng(0), (_REGION_TEST_POINTS,))
        if not site.holds(test_points).any():
            raise InputError(f"the {region} lies {propagation.forbidden}; give another --region")
    return site


def array_model_of(
    array: Array,
    region: Region | None = None,
    propagation: Propagation = DEFAULT,
    speed_of_sound: float = SPEED_OF_SOUND,
) -> ArrayModel:
    """Return the site of an array, after checking that its parts suit each other.

    Args:
        array: The microphones.
        region: Where sources are sought. None gives the default for the array and the propagation.
        propagation: How sound travels. It is placed for the array here.
        speed_of_sound: The speed of sound in m/s.
    """
    return _cached_site(array, region, propagation, speed_of_sound)
