"""An array in its surroundings: where sources may be, and how their sound reaches it."""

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

_PROBES = 400
#: Two unit fields are the same if their difference has less than this energy.
_SAME_FIELD = 1e-3


@dataclass(frozen=True)
class ArrayModel:
    """Make one with ``array_model_of``. Equal sites share their cached search grids."""

    array: Array
    region: Region
    propagation: Propagation
    speed_of_sound: float  #: in m/s
    #: Of the directional sources that were found. Anywhere else a source is a monopole, so sites
    #: that differ only in this share their search grids.
    patterns: Patterns = dataclasses.field(default_factory=dict, compare=False)

    @property
    def microphones(self) -> np.ndarray:
        """(M, 3) in m."""
        return self.array.positions

    def wavenumbers(self, frequencies: np.ndarray) -> np.ndarray:
        """In rad/m, of frequencies in Hz. That of 0 Hz is just above zero."""
        return 2 * np.pi * np.maximum(frequencies, 0.1) / self.speed_of_sound

    def at(self, wavenumbers: np.ndarray) -> "ArrayModel":
        """The site, ready for use at (F,) wavenumbers in rad/m."""
        propagation = self.propagation.fingerprinted(wavenumbers)
        return self if propagation is self.propagation else replace(self, propagation=propagation)

    def at_onset(self) -> "ArrayModel":
        """Return the site without the paths that reach the array well after the first."""
        return replace(self, propagation=self.propagation.at_onset(self.array))

    @property
    def looks_outward(self) -> bool:
        """Whether sources are sought by direction and range, out to any distance."""
        return isinstance(self.region, DoaRegion)

    def paths(self, sources: np.ndarray) -> np.ndarray:
        """(..., S, M) from (..., S, 3) sources to the microphones, in m."""
        return self.propagation.paths(sources, self.microphones)

    def pattern(self, points: np.ndarray) -> np.ndarray:
        """(..., S, N) vectors in m, whose distance is how differently the array hears two points.

        That is the RMS difference of the (..., S, 3) points' paths, less its mean.
        """
        if self.propagation.is_coincident:  # as for a ring of the array's nominal width
            return unit(points - self.array.centre) * self.array.aperture / 8**0.5
        paths = self.paths(points)
        return (paths - paths.mean(axis=-1, keepdims=True)) / np.sqrt(paths.shape[-1])

    def keeping(self, rows: np.ndarray) -> "ArrayModel":
        """The same site with some of its microphones."""
        return replace(self, array=array_of(self.microphones[rows]))

    def patterns_at(self, sources: np.ndarray) -> list[tuple[tuple[int, ...], Pattern]]:
        """The index and the pattern of each of (..., 3) sources that is directional."""
        if not self.patterns:
            return []
        pairs = ((index, sources[index].tobytes()) for index in np.ndindex(sources.shape[:-1]))
        return [(index, self.patterns[key]) for index, key in pairs if key in self.patterns]

    def orders(self, sources: np.ndarray) -> np.ndarray:
        """(...) the multipole order of each of (..., 3) sources."""
        orders = np.zeros(sources.shape[:-1], int)
        for index, pattern in self.patterns_at(sources):
            orders[index] = pattern.order
        return orders

    def green_at(
        self, sources: np.ndarray, points: np.ndarray, k: np.ndarray, dtype: type = np.complex128
    ) -> np.ndarray:
        """G from (..., S, 3) sources, with any patterns, to (N, 3) points: (..., F, S, N)."""
        green = self.propagation.green(sources, points, k, dtype)
        for index, pattern in self.patterns_at(sources):
            waves = multipoles.waves(
                self.propagation, sources[index][None], points, k, pattern.order
            )
            green.swapaxes(-3, -2)[index] = np.einsum("fl,flm->fm", pattern.at(k), waves[:, 0])
        return green

    def waves_at(self, sources: np.ndarray, points: np.ndarray, k: np.ndarray) -> np.ndarray:
        """(F, L, N) all the waves that the patterns of (S, 3) sources are made of."""
        if not self.orders(sources).any():
            return self.propagation.green(sources, points, k)
        pairs = zip(sources[:, None], self.orders(sources), strict=True)
        waves = [multipoles.waves(self.propagation, at, points, k, order) for at, order in pairs]
        return np.concatenate(waves, axis=2)[:, 0]

    def green(
        self, sources: np.ndarray, wavenumbers: np.ndarray, dtype: type = np.complex128
    ) -> np.ndarray:
        """G from (..., S, 3) sources to the microphones: (..., F, S, M)."""
        return self.green_at(sources, self.microphones, wavenumbers, dtype)

    def green_and_jacobian(
        self, sources: np.ndarray, wavenumbers: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """G, and its derivative by each source's position, (..., F, S, 3, M)."""
        where = self.microphones, wavenumbers
        green, jacobian = self.propagation.green_and_jacobian(sources, *where)
        for index, pattern in self.patterns_at(sources):
            centre, weights = sources[index][None], pattern.at(wavenumbers)
            waves, slopes = multipoles.waves_and_jacobian(
                self.propagation, centre, *where, pattern.order
            )
            green.swapaxes(-3, -2)[index] = np.einsum("fl,flm->fm", weights, waves[:, 0])
            jacobian.swapaxes(-4, -3)[index] = np.einsum("fl,flcm->fcm", weights, slopes[:, 0])
        return green, jacobian

    def field(
        self, sources: np.ndarray, amplitudes: np.ndarray, points: np.ndarray, k: float
    ) -> np.ndarray:
        """p = Σ a G in Pa, (..., N), of (..., S, 3) sources with (..., S) amplitudes in Pa·m."""
        green = self.green_at(sources, points, np.array([k]))[..., 0, :, :]
        return np.einsum("...s,...sn->...n", amplitudes, green)

    def project(self, points: np.ndarray) -> np.ndarray:
        """The nearest place where a source is sought to each of (..., 3) points."""
        return self.propagation.confine(self.region.project(points))

    def holds(self, points: np.ndarray) -> np.ndarray:
        """Whether a source is sought at each of (..., 3) points."""
        moved = np.abs(self.propagation.confine(points) - points).max(axis=-1)
        return contains(self.region, points) & (moved < 1e-3)

    def sample(self, rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
        """(*shape, 3) points drawn from the region, apart from where no source can be."""
        points = self.region.sample(rng, shape)
        for _ in range(0 if self.propagation.is_default else 200):
            if (held := self.holds(points)).all():
                break
            points[~held] = self.region.sample(rng, (int((~held).sum()),))
        return self.propagation.confine(points)

    @functools.cached_property
    def probes(self) -> np.ndarray:
        """(N, 3) points all over the site, always the same."""
        return self.sample(np.random.default_rng(0), (_PROBES,))

    def reflected(self, points: np.ndarray, normal: np.ndarray) -> np.ndarray:
        """(..., 3) points, mirrored in the plane through the array's centre with that normal."""
        return points - 2 * ((points - self.array.centre) @ normal)[..., None] * normal

    def sounds_alike(self, move: Callable[[np.ndarray], np.ndarray]) -> bool | None:
        """Whether points and ``move(points)`` sound alike; None if not both are sought."""
        points = self.probes
        moved = move(points)
        apart = np.linalg.norm(moved - points, axis=1) > 2e-3 * self.array.aperture
        rows = np.flatnonzero(self.holds(moved) & apart)[:8]
        if not rows.size:
            return None
        k = np.array([self.propagation.known_wavenumber or 3 / self.array.aperture])
        first, second = (unit(self.green(each[rows], k)[0]) for each in (points, moved))
        # Nobody can rely on what the unevenness of a nearly flat array tells.
        by_unevenness = (2 * k[0] * self.array.unevenness) ** 2
        return bool(np.median(energy(first - second)) < _SAME_FIELD + 2 * by_unevenness)

    @functools.cached_property
    def front(self) -> np.ndarray:
        """A planar array's normal, towards the larger part of the region."""
        normal = np.eye(3)[2] if self.propagation.is_coincident else self.array.axes[2]
        height = (self.region.bounds.mean(axis=0) - self.array.centre) @ normal
        return normal if height > -1e-6 * self.array.aperture else -normal

    @functools.cached_property
    def mirrored(self) -> bool | None:
        """Whether the array cannot tell front from back; None if only its front is sought."""
        if self.propagation.is_coincident:  # as a B-format without Z is
            above, below = self.green(np.array([[0.6, 0.4, 0.7], [0.6, 0.4, -0.7]]), np.ones(1))[0]
            return bool(np.allclose(above, below))
        if self.array.dimensions != 2:
            return False
        return self.sounds_alike(lambda points: self.reflected(points, self.front))

    @functools.cached_property
    def circular(self) -> bool:
        """Whether the array is a line that cannot tell sought points on a circle about it apart."""
        if self.array.dimensions != 1:
            return False
        axis, flat = self.array.axes[0], np.flatnonzero(extent(self.region) == 0)
        across = np.cross(axis, np.eye(3)[flat[0]]) if flat.size else np.zeros(3)
        if np.linalg.norm(across) > 1e-6:  # a circle meets the plane in two points
            return bool(self.sounds_alike(lambda points: self.reflected(points, unit(across))))

        def turned(points: np.ndarray) -> np.ndarray:
            rays = points - self.array.centre
            along = (rays @ axis)[:, None] * axis
            return self.array.centre + along + 0.96 * (rays - along) + 0.28 * np.cross(axis, rays)

        return self.sounds_alike(turned) is not False

    def to_front(self, points: np.ndarray) -> np.ndarray:
        """One choice among the points that the array cannot tell from each of (..., 3) points.

        It is in front of a plane. Around a small line it is level with the line, on its left.
        """
        rays = points - self.array.centre
        if self.mirrored:
            moved = points - 2 * np.minimum(rays @ self.front, 0)[..., None] * self.front
        elif self.circular and isinstance(self.region, DoaRegion):
            axis = self.array.axes[0]
            left = unit(np.cross((0, 0, 1), axis)) if abs(axis[2]) < 0.99 else np.eye(3)[0]
            along = (rays @ axis)[..., None] * axis
            away = np.linalg.norm(rays - along, axis=-1, keepdims=True)
            moved = self.array.centre + along + away * unit(left - (left @ axis) * axis)
        else:
            return points
        return np.where(self.holds(moved)[..., None], self.region.project(moved), points)


@functools.lru_cache(maxsize=16)
def _site(
    array: Array, region: Region | None, propagation: Propagation, speed: float
) -> ArrayModel:
    region = region or propagation.default_region(array)
    site = ArrayModel(array, region, propagation.placed(array, speed, region), speed)
    if (
        propagation.forbidden
        and not site.holds(region.sample(np.random.default_rng(0), (4000,))).any()
    ):
        raise InputError(f"the {region} lies {propagation.forbidden}; give another --region")
    return site


def array_model_of(
    array: Array,
    region: Region | None = None,
    propagation: Propagation = DEFAULT,
    speed_of_sound: float = SPEED_OF_SOUND,
) -> ArrayModel:
    """The checked site. Without a ``region`` it gets the default for its array and propagation."""
    return _site(array, region, propagation, speed_of_sound)
