"""The complex angular central Gaussian (cACG) of a point source.

It says how much likelier a bin is if it comes from a given point than if it comes from anywhere
(Tyler, Biometrika 74, 1987; Ito, Araki and Nakatani, EUSIPCO 2016). Phases are compared (PHAT),
once the reverberation's coherence is whitened away. With c = |gᴴz|² for such unit vectors, a
source's bins have a density that goes as (1 - λc)⁻ᵖ.
"""

import functools
from dataclasses import dataclass

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.regions import DoaRegion
from sfd_keras.acoustics.spherical_design import fibonacci_spiral
from sfd_keras.acoustics.units import energy
from sfd_keras.dsp.stft import phat
from sfd_keras.models import backgrounds

#: The uncorrelated part of the reverberation's phases, relative to the rest.
LOAD = 0.15
#: λ, and the largest p. Up to there p = M, which is the complex angular Gaussian.
SHARPNESS, MOST_POWER = 0.9, 8
#: The range in m at which a source is put when the array cannot tell.
NOMINAL_RANGE = 1.5
#: Reverberation has a preferred direction in each bin up to this k times the array's width.
_DIRECTED = 16.0
#: An array is compact up to this k times its width.
COMPACT = 70.0


def _unit(rows: np.ndarray) -> np.ndarray:
    return rows * (1 / (np.sqrt(energy(rows)) + np.float32(1e-30)))[..., None]


def nominal_range(site: ArrayModel) -> float:
    """In m, for a site that looks outwards."""
    far = site.region.radius / 2 if isinstance(site.region, DoaRegion) else np.inf
    return float(min(max(NOMINAL_RANGE, 2 * site.array.aperture), far))


@dataclass(frozen=True, eq=False)
class Nulled:
    """Sound that is whitened away in place of the reverberation."""

    whitening: np.ndarray  #: (F, M, M)
    nulls: int = 0  #: how many dimensions that takes out altogether


@dataclass(frozen=True)
class CacgModel:
    """For one site and (F,) wavenumbers in rad/m. Make one with ``cacg_at``."""

    site: ArrayModel
    wavenumbers: tuple[float, ...]
    noise: Nulled | None = None

    @functools.cached_property
    def k(self) -> np.ndarray:
        """The wavenumbers as an array."""
        return np.array(self.wavenumbers)

    @functools.cached_property
    def background(self) -> backgrounds.Background:
        """What is whitened away, as a rule."""
        return backgrounds.reverberation(self.site, self.wavenumbers, LOAD)

    @functools.cached_property
    def whitening(self) -> np.ndarray:
        """(F, M, M)."""
        return np.asarray((self.noise or self.background).whitening, np.complex64)

    def part(self, rows: np.ndarray) -> "CacgModel":
        """The same at some of the frequencies, without working anything out again."""
        part = CacgModel(self.site, tuple(self.k[rows]), self.noise)
        vars(part).update(whitening=self.whitening[rows], _scale=self._scale)
        return part

    @property
    def is_compact(self) -> bool:
        """Whether the array is so few wavelengths wide that directions come before ranges."""
        return bool(self.k[-1] * self.site.array.aperture <= COMPACT)

    @property
    def _dimensions(self) -> int:
        return len(self.site.array) - (self.noise.nulls if self.noise else 0)

    @property
    def power(self) -> int:
        """p."""
        return min(self._dimensions, MOST_POWER)

    @functools.cached_property
    def _scale(self) -> np.float32:
        from scipy.special import hyp2f1

        return np.float32(1 / hyp2f1(self.power, 1, self._dimensions, SHARPNESS))

    @property
    def _by_phase(self) -> bool:
        """Levels matter to sensors with a directivity, and to a null that is put on a noise."""
        return not (self.site.propagation.is_coincident or self.noise)

    def whitened(self, spectra: np.ndarray, rows: slice = slice(None)) -> np.ndarray:
        """(F, n, M) spectra, at some of the frequencies, as unit vectors."""
        return _unit((phat(spectra) if self._by_phase else _unit(spectra)) @ self.whitening[rows])

    def steering(self, points: np.ndarray, rows: slice = slice(None)) -> np.ndarray:
        """(F, N, M) conjugate unit vectors g* of (N, 3) points."""
        green = self.site.green(points, self.k[rows], np.complex64)
        return self.whitened(green, rows).conj()

    def with_jacobian(self, points: np.ndarray) -> np.ndarray:
        """(F, S, 4, M): g* of (S, 3) points, and the part of its gradient that is square to it."""
        green, jacobian = self.site.green_and_jacobian(points, self.k)
        green, jacobian = green.astype(np.complex64)[:, :, None], jacobian.astype(np.complex64)
        size = 1 / (np.abs(green) + np.float32(1e-15))
        phases = green * size
        turning = 1j * phases * ((jacobian * phases.conj()).imag * size)
        parts = [phases, turning] if self._by_phase else [green, jacobian]
        rows = np.concatenate(parts, axis=2)
        rows = (rows.reshape(len(rows), -1, rows.shape[-1]) @ self.whitening).reshape(rows.shape)
        own = rows[:, :, :1]
        products = np.vecdot(own, rows)[..., None]
        power = products[:, :, :1].real + np.float32(1e-30)
        rows[:, :, 1:] -= products[:, :, 1:] / power * own
        return rows.conj() * (1 / np.sqrt(power))

    def ratio(self, products: np.ndarray) -> np.ndarray:
        """The density at inner products gᴴz, over that of a bin with random phases."""
        base = np.abs(products)
        base *= base
        base *= np.float32(-SHARPNESS)
        base += 1
        np.reciprocal(base, out=base)
        result = self._scale * base
        for _ in range(self.power - 1):
            result *= base
        return result

    def ratios(self, points: np.ndarray, bins: np.ndarray) -> np.ndarray:
        """(F, S, K) for (S, 3) points and (F, K, M) whitened bins."""
        return self.ratio(self.steering(points) @ bins.mT)

    @functools.cached_property
    def _all_around(self) -> list[tuple[slice, np.ndarray]]:
        array, parts = self.site.array, []
        edges = np.searchsorted(self.k * array.aperture, _DIRECTED * np.array([0, 0.25, 0.5, 1]))
        if self.site.propagation.is_coincident:
            edges = np.array([0, 0, 0, 1] if len(array) > 4 else [0, 0, 1, 1]) * len(self.k)
        for first, last, count in zip(edges[:-1], edges[1:], (40, 100, 260), strict=True):
            rays = fibonacci_spiral(count)
            if self.site.mirrored:
                rays = rays[: count // 2] @ array.axes
            points = self.site.propagation.confine(
                array.centre + 4 * nominal_range(self.site) * rays
            )
            if first < last:
                parts.append((slice(first, last), self.steering(points, slice(first, last))))
        return parts

    def anywhere(self, bins: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """(F, K) density of whitened bins at those (F,) ``rows`` if they hold noise, or a
        reflection.

        Without the reflections, every point would explain the low frequencies better than nothing.
        """
        density = np.ones(bins.shape[:2], np.float32)
        for part, steering in self._all_around:
            own = slice(*np.searchsorted(rows, [part.start, part.stop]))
            if len(rows) < len(self.k):
                steering = steering[rows[own] - part.start]
            density[own] = 0.2 + 0.8 * self.ratio(steering @ bins[own].mT).mean(axis=1)
        return density


@functools.lru_cache(maxsize=2)
def cacg_at(site: ArrayModel, wavenumbers: tuple[float, ...]) -> CacgModel:
    """Equal arguments give the same object, with what it has cached."""
    return CacgModel(site, wavenumbers)
