"""Microphones on a rigid sphere of radius a, with sources outside it.

With h = j - i·y, a source at distance d gives, on the surface at an angle γ from it,

    p = -Σ (2n + 1) hₙ(kd) Pₙ(cos γ) / (4πk a² hₙ′(ka)),

and at a distance r off it, the free field plus

    (ik / 4π) Σ (2n + 1) hₙ(kd) hₙ(kr) Pₙ(cos γ) jₙ′(ka) / hₙ′(ka).

hₙ overflows long before the sums converge, so they are taken over its ratios.
"""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from sfd_keras.acoustics.arrays import Array, array_of
from sfd_keras.acoustics.propagation.base import Propagation
from sfd_keras.acoustics.propagation.free_field import FreeField
from sfd_keras.acoustics.regions import Region, around
from sfd_keras.acoustics.units import unit
from sfd_keras.common.errors import InputError

_FREE = FreeField()
#: The microphones' distances from the centre may differ from the radius by this share.
_ROUNDNESS = 0.03
#: Sources stay this many radii from the centre, since the sums converge as (a / d)ⁿ.
_NEAREST = 1.15
_MOST_KA = 300


def _hankel(x: np.ndarray, order: int) -> tuple[np.ndarray, np.ndarray]:
    """hₙ / hₙ₋₁ and hₙ′ / hₙ at x, each (*x.shape, order + 1). The first ratio is h₀ itself."""
    ratios = np.empty((order + 1, *x.shape), complex)
    ratios[0], inverse = 1j, 1 / x
    for n in range(order):
        ratios[n + 1] = (2 * n + 1) * inverse - 1 / ratios[n]
    ratios = np.moveaxis(ratios, 0, -1)
    jacobian = 1 / ratios - np.arange(1, order + 2) * inverse[..., None]
    ratios[..., 0] = 1j * np.exp(-1j * x) * inverse
    return ratios, jacobian


def _legendre(cosines: np.ndarray, order: int, derivatives: int = 0) -> np.ndarray:
    """(1 + derivatives, ..., order + 1, M) for (..., M) cosines."""
    from scipy.special import legendre_p_all

    return np.moveaxis(legendre_p_all(order, cosines.clip(-1, 1), diff_n=derivatives), 1, -2)


def _summed(terms: np.ndarray, legendre: np.ndarray) -> np.ndarray:
    """Σₙ of (..., S, F, n) terms times (..., S, n, M) polynomials: (..., F, S, M)."""
    legendre = np.ascontiguousarray(legendre)
    real, imaginary = (np.ascontiguousarray(part) @ legendre for part in (terms.real, terms.imag))
    return np.swapaxes(real + 1j * imaginary, -3, -2)


@dataclass(frozen=True)
class RigidSphere(Propagation):
    """The microphones lie on a rigid sphere, whose centre and radius are fitted to them."""

    centre: tuple[float, ...] | None = field(default=None, kw_only=True)  #: in m, once fitted
    radius: float | None = field(default=None, kw_only=True)
    #: Receivers within this share of the radius from the surface are taken to be on it.
    slack: float = field(default=1e-9, kw_only=True, repr=False)
    name = "rigid-sphere"
    suits_rooms = True
    forbidden = "inside the rigid sphere"

    def _fitted(self, array: Array) -> Self:
        centre, radii = array.nearest_sphere
        radius = float(radii.mean())
        slack = float(np.abs(radii / radius - 1).max())
        if slack > _ROUNDNESS:
            raise InputError(
                f"the microphones lie on no sphere (they are {radii.min():.3g} to "
                f"{radii.max():.3g} m from the best centre); check the geometry, or drop "
                "--rigid-sphere"
            )
        return replace(self, centre=tuple(centre.tolist()), radius=radius, slack=slack + 1e-9)

    def _ball(self, receivers: np.ndarray | None = None) -> tuple[np.ndarray, float]:
        if self.centre is None or self.radius is None:
            assert receivers is not None
            return self._fitted(array_of(receivers))._ball()
        return np.array(self.centre), self.radius

    def _ranges(self, points: np.ndarray) -> np.ndarray:
        """Distances from the centre, in radii."""
        centre, radius = self._ball()
        return np.linalg.norm(points - centre, axis=-1) / radius

    def _on_surface(self, receivers: np.ndarray) -> bool:
        return self.radius is None or bool(np.abs(self._ranges(receivers) - 1).max() <= self.slack)

    @staticmethod
    def _order(ka: np.ndarray, nearest: float, error: float) -> int:
        """How many terms give a relative ``error``, where they fall as 1 / ``nearest``ⁿ."""
        most = float(ka.max())
        if most > _MOST_KA:
            raise InputError(
                f"the sphere is {most / np.pi:.0f} wavelengths wide, too many to sum; lower the "
                "frequency, and check that the geometry is in metres"
            )
        return int(most + 2 * np.cbrt(most) + 2 - np.log(error) / np.log(max(nearest, _NEAREST)))

    def _terms(
        self, sources: np.ndarray, receivers: np.ndarray, wavenumbers: np.ndarray, error: float
    ) -> tuple[np.ndarray, ...]:
        """The surface sum's terms and their slopes by d, (..., S, F, n); d; and unit vectors."""
        centre, radius = self._ball(receivers)
        distance = np.maximum(np.linalg.norm(sources - centre, axis=-1), radius)
        order = self._order(wavenumbers * radius, distance.min(initial=1e9) / radius, error)
        at_surface, surface_slopes = _hankel(wavenumbers * radius, order)
        # The points of a search for directions all lie at one distance.
        is_shell = distance.size > 1 and np.ptp(distance) < 1e-12 * distance.max()
        ranges = distance.ravel()[:1] if is_shell else distance
        ratios, jacobian = _hankel(ranges[..., None] * wavenumbers, order)
        k = wavenumbers[:, None]
        weights = -(2 * np.arange(order + 1) + 1) / (4 * np.pi * k * radius**2 * surface_slopes)
        terms = np.cumprod(ratios / at_surface, axis=-1) * weights
        shape = *distance.shape, *weights.shape
        return (
            np.broadcast_to(terms, shape),
            np.broadcast_to(terms * jacobian * k, shape),
            distance,
            unit(sources - centre),
            unit(receivers - centre),
        )

    def _scattered(
        self, sources: np.ndarray, receivers: np.ndarray, wavenumbers: np.ndarray
    ) -> np.ndarray:
        from scipy.special import spherical_jn

        centre, radius = self._ball()
        far, near = (np.maximum(self._ranges(each), 1) for each in (sources, receivers))
        ka = wavenumbers * radius
        order = self._order(ka, far.min(initial=1e9) * near.min(initial=1e9), 1e-10)
        n, (at_surface, jacobian) = np.arange(order + 1), _hankel(ka, order)
        with np.errstate(all="ignore"):
            product = spherical_jn(n, ka[:, None], True) * np.cumprod(at_surface, axis=-1)
            lost = ~(np.abs(np.cumprod(at_surface, axis=-1)) < 1e200)
        product = np.where(lost, 1j * n / ((2 * n + 1) * ka[:, None] ** 2), product)  # jₙ′ hₙ
        weights = 1j * wavenumbers[:, None] / (4 * np.pi) * (2 * n + 1) * product / jacobian
        outward, inward = (
            np.cumprod(_hankel(each[..., None] * ka, order)[0] / at_surface, axis=-1)
            for each in (far, near)
        )
        legendre = _legendre(unit(sources - centre) @ unit(receivers - centre).T, order)[0]
        return np.einsum("...sfn,mfn,...snm->...fsm", outward * weights, inward, legendre)

    def green(
        self,
        sources: np.ndarray,
        receivers: np.ndarray,
        wavenumbers: np.ndarray,
        dtype: type = np.complex128,
    ) -> np.ndarray:
        if not self._on_surface(receivers):
            direct = _FREE.green(sources, receivers, wavenumbers)
            return (direct + self._scattered(sources, receivers, wavenumbers)).astype(dtype)
        error = 1e-3 if dtype is np.complex64 else 1e-10
        terms, _, _, toward, normals = self._terms(sources, receivers, wavenumbers, error)
        legendre = _legendre(toward @ normals.T, terms.shape[-1] - 1)[0]
        return _summed(terms, legendre).astype(dtype, copy=False)

    def green_and_jacobian(
        self, sources: np.ndarray, receivers: np.ndarray, wavenumbers: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        if not self._on_surface(receivers):
            return super().green_and_jacobian(sources, receivers, wavenumbers)
        terms, radial, distance, toward, normals = self._terms(
            sources, receivers, wavenumbers, 1e-10
        )
        cosines = toward @ normals.T
        values, jacobian = _legendre(cosines, terms.shape[-1] - 1, 1)
        # ∇ cos γ = (normal - cos γ toward) / d
        aside = (normals.T - cosines[..., None, :] * toward[..., None]) / distance[..., None, None]
        gradient = _summed(radial, values)[..., None, :] * toward[..., None, :, :, None]
        gradient = gradient + _summed(terms, jacobian)[..., None, :] * aside[..., None, :, :, :]
        return _summed(terms, values), gradient

    def coherence(
        self, points: np.ndarray, receivers: np.ndarray, wavenumbers: np.ndarray
    ) -> np.ndarray:
        # Σ (2n + 1) bₙ(kr) bₙ*(ka) Pₙ(cos γ), where bₙ = jₙ - hₙ jₙ′(ka) / hₙ′(ka)
        from scipy.special import spherical_jn, spherical_yn

        centre, radius = self._ball()
        ka = wavenumbers[:, None, None] * radius
        n = np.arange(self._order(ka, 10, 1e-4) + 1)

        def hankel(x: np.ndarray, derivative: bool = False) -> np.ndarray:
            return spherical_jn(n, x, derivative) - 1j * spherical_yn(n, x, derivative)

        reflected = spherical_jn(n, ka, True) / hankel(ka, True)
        ranges = np.ones(1) if self._on_surface(points) else np.maximum(self._ranges(points), 1)
        there, here = (
            spherical_jn(n, x) - reflected * hankel(x) for x in (ka * ranges[:, None], ka)
        )
        terms = np.swapaxes((2 * n + 1) * there * here.conj(), 0, 1)
        return _summed(
            terms, _legendre(unit(points - centre) @ unit(receivers - centre).T, n[-1])[0]
        )

    def placed(self, array: Array, speed_of_sound: float, region: Region) -> Self:
        return self._fitted(array)

    def default_region(self, array: Array) -> Region:
        return around(array)

    def confine(self, points: np.ndarray) -> np.ndarray:
        centre, radius = self._ball()
        ranges = self._ranges(points)[..., None]
        heading = np.where(ranges > 0, unit(points - centre), (0.0, 0.0, 1.0))
        return np.where(ranges < _NEAREST, centre + _NEAREST * radius * heading, points)

    def solid(self, points: np.ndarray) -> np.ndarray:
        return self._ranges(points) < 1 - self.slack

    @classmethod
    def suggested(cls, array: Array) -> Propagation | None:
        radii = array.nearest_sphere[1]
        is_round = np.abs(radii / radii.mean() - 1).max() <= _ROUNDNESS
        return cls() if array.dimensions == 3 and is_round else None

    def parameters(self) -> dict[str, Any]:
        return {"centre_m": self.centre and list(self.centre), "radius_m": self.radius}

    def __str__(self) -> str:
        return "rigid sphere" + (f" of radius {self.radius * 1e3:.4g} mm" if self.radius else "")
