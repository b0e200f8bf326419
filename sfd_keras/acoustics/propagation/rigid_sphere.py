"""Microphones on a rigid sphere of radius a, with sources outside it.

With the spherical Hankel function h = j - i·y, where i is √-1 and j and y are the spherical Bessel
functions, a source at a distance d from the centre gives, on the surface at an angle γ from the
source's direction,

    p = -Σ (2n + 1) hₙ(kd) Pₙ(cos γ) / (4πk a² hₙ′(ka)),

and off the surface, at a distance r from the centre, the free field plus the scattered field

    (ik / 4π) Σ (2n + 1) hₙ(kd) hₙ(kr) Pₙ(cos γ) jₙ′(ka) / hₙ′(ka).

Pₙ is the Legendre polynomial. hₙ overflows long before the sums converge, so they are computed from
the ratios hₙ / hₙ₋₁. The *order* of a sum is the highest degree n in it.

In shapes, S counts sources, M receivers, F frequencies and D degrees, so D is the order plus 1.
"""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np

from sfd_keras.acoustics.arrays import Array, array_of
from sfd_keras.acoustics.propagation.base import Propagation
from sfd_keras.acoustics.propagation.free_field import FreeField
from sfd_keras.acoustics.regions import Region, space_around
from sfd_keras.acoustics.units import MM_PER_M, unit
from sfd_keras.common.errors import InputError

_FREE_FIELD = FreeField()
#: The tolerance on the microphones' distances from the centre, as a share of the radius.
_RADIUS_TOLERANCE = 0.03
#: The allowance for rounding in a point's distance from the surface, as a share of the radius.
_ROUNDING_SHARE = 1e-9
#: The least distance of a source from the centre, in radii. The sums converge only as (a / d)ⁿ.
_NEAREST_RADII = 1.15
#: The limit on ka, above which a sphere is refused, since the sums need more than ka terms.
_HIGHEST_KA = 300
#: The relative error at which a sum is cut off, in double precision.
_DOUBLE_PRECISION_ERROR = 1e-10
#: The relative error at which a sum is cut off, where the caller asks for speed.
_SINGLE_PRECISION_ERROR = 1e-3
#: The relative error at which the sum for a diffuse field is cut off.
_COHERENCE_ERROR = 1e-4
#: The sum for a diffuse field gets as many terms as the sum for a source this many radii away.
_COHERENCE_RADII = 10
#: The value that is taken as the smallest distance in an empty set of points.
_FAR_AWAY = 1e9
#: The relative tolerance within which sources count as at one distance from the centre.
_SAME_DISTANCE_SHARE = 1e-12
#: The threshold on |hₙ| from which it is treated as having overflowed.
_LARGEST_HANKEL = 1e200


class _SurfaceSeries(NamedTuple):
    """The sum for the pressure on the surface, all but its Legendre polynomials Pₙ(cos γ)."""

    terms: np.ndarray  #: The factor on each polynomial, in 1/m, (..., S, F, D).
    radial_slopes: np.ndarray  #: The terms' derivatives by d, in 1/m², (..., S, F, D).
    distance: np.ndarray  #: Each source's distance d from the centre, in m, (..., S).
    source_directions: np.ndarray  #: Unit vectors from the centre to the sources, (..., S, 3).
    normals: np.ndarray  #: Unit vectors from the centre to the receivers, (M, 3).

    @property
    def order(self) -> int:
        """The highest degree among the terms."""
        return self.terms.shape[-1] - 1

    @property
    def cosines(self) -> np.ndarray:
        """The cosine of the angle γ between each source and each receiver, (..., S, M)."""
        return self.source_directions @ self.normals.T


def _hankel_ratios(x: np.ndarray, order: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the ratios hₙ / hₙ₋₁ and the logarithmic derivatives hₙ′ / hₙ, each (*x.shape, D).

    The first ratio is h₀ itself, so that the ratios' cumulative product is hₙ(x).
    """
    # The recurrence hₙ₊₁ = (2n + 1) hₙ / x - hₙ₋₁ starts from h₀ / h₋₁ = i.
    inverse = 1 / x
    ratios = np.empty((order + 1, *x.shape), complex)
    ratios[0] = 1j
    for n in range(order):
        ratios[n + 1] = (2 * n + 1) * inverse - 1 / ratios[n]
    ratios = np.moveaxis(ratios, 0, -1)

    # The derivative hₙ′ = hₙ₋₁ - (n + 1) hₙ / x needs the first ratio before h₀ replaces it.
    log_derivatives = 1 / ratios - np.arange(1, order + 2) * inverse[..., None]
    ratios[..., 0] = 1j * np.exp(-1j * x) * inverse
    return ratios, log_derivatives


def _legendre(cosines: np.ndarray, order: int, derivatives: int = 0) -> np.ndarray:
    """Return Pₙ and its first ``derivatives`` at (..., M) cosines, (1 + derivatives, ..., D, M)."""
    from scipy.special import legendre_p_all

    polynomials = legendre_p_all(order, cosines.clip(-1, 1), diff_n=derivatives)
    return np.moveaxis(polynomials, 1, -2)


def _sum_over_degrees(terms: np.ndarray, legendre: np.ndarray) -> np.ndarray:
    """Return Σₙ of (..., S, F, D) terms times (..., S, D, M) polynomials, as (..., F, S, M)."""
    # The polynomials are real, so two real products do the work of a complex one.
    legendre = np.ascontiguousarray(legendre)
    real = np.ascontiguousarray(terms.real) @ legendre
    imaginary = np.ascontiguousarray(terms.imag) @ legendre
    return np.swapaxes(real + 1j * imaginary, -3, -2)


def _order_needed(ka: np.ndarray, decay: float, error: float) -> int:
    """Return the order at which a sum may be cut off.

    Args:
        ka: The wavenumbers times the sphere's radius, of any shape.
        decay: The factor by which each term of a high degree is smaller than the one before. A
            factor below ``_NEAREST_RADII`` counts as that, and the error may then be larger.
        error: The relative error that may be left.
    """
    highest_ka = float(ka.max())
    if highest_ka > _HIGHEST_KA:
        raise InputError(
            f"the sphere is {highest_ka / np.pi:.0f} wavelengths wide, too many to sum; lower the "
            "frequency, and check that the geometry is in metres"
        )

    # The terms stay large up to a little beyond n = ka, and fall geometrically from there.
    # The width of the transition between the two grows as the cube root of ka.
    large_terms = highest_ka + 2 * np.cbrt(highest_ka) + 2
    falling_terms = -np.log(error) / np.log(max(decay, _NEAREST_RADII))
    return int(large_terms + falling_terms)


@dataclass(frozen=True)
class RigidSphere(Propagation):
    """The propagation to microphones that are set into a rigid sphere, which scatters the sound.

    Pass ``RigidSphere()`` as ``propagation=``. It needs no arguments, since the centre and the
    radius are fitted to the microphones. Their distances from the centre may differ from the radius
    by at most 3 %, or ``InputError`` is raised. Sources are sought outside the sphere, at least
    1.15 radii from its centre.

    Args:
        centre: The sphere's centre in m, as x, y and z. It matters only if you call this object's
            methods yourself, since ``decompose`` always fits the sphere. Without ``centre`` and
            ``radius``, ``transfer`` and ``gradient`` fit it to their receivers.
        radius: The sphere's radius in m.
        slack: How far a receiver may be from the surface and still count as on it, as a share of
            the radius. The fit sets it so that all the microphones do.
    """

    #: The centre in m, as x, y and z. It is None until it is given or fitted.
    centre: tuple[float, ...] | None = field(default=None, kw_only=True)
    #: The radius in m. It is None until it is given or fitted.
    radius: float | None = field(default=None, kw_only=True)
    #: Receivers within this share of the radius from the surface are taken to be on it.
    slack: float = field(default=_ROUNDING_SHARE, kw_only=True, repr=False)

    name = "rigid-sphere"
    suits_rooms = True
    forbidden = "inside the rigid sphere"

    def _fitted(self, array: Array) -> Self:
        """Return the sphere that the microphones lie on. Raise ``InputError`` if there is none."""
        centre, radii = array.nearest_sphere
        radius = float(radii.mean())
        deviation = float(np.abs(radii / radius - 1).max())
        if deviation > _RADIUS_TOLERANCE:
            raise InputError(
                f"the microphones lie on no sphere (they are {radii.min():.3g} to "
                f"{radii.max():.3g} m from the best centre); check the geometry, or drop "
                "--rigid-sphere"
            )
        slack = deviation + _ROUNDING_SHARE
        return replace(self, centre=tuple(centre.tolist()), radius=radius, slack=slack)

    def _centre_and_radius(self, receivers: np.ndarray | None = None) -> tuple[np.ndarray, float]:
        """Return the (3,) centre and the radius in m, fitted to (M, 3) receivers if unknown."""
        if self.centre is None or self.radius is None:
            assert receivers is not None
            return self._fitted(array_of(receivers))._centre_and_radius()
        return np.array(self.centre), self.radius

    def _ranges(self, points: np.ndarray) -> np.ndarray:
        """Return the distances of (..., 3) points from the centre, in radii."""
        centre, radius = self._centre_and_radius()
        return np.linalg.norm(points - centre, axis=-1) / radius

    def _on_surface(self, receivers: np.ndarray) -> bool:
        """Return whether all of (M, 3) receivers are on the surface."""
        # A sphere that has no size yet will be fitted to these very receivers.
        if self.radius is None:
            return True
        return bool(np.abs(self._ranges(receivers) - 1).max() <= self.slack)

    def _surface_series(
        self, sources: np.ndarray, receivers: np.ndarray, wavenumbers: np.ndarray, error: float
    ) -> _SurfaceSeries:
        """Return the sum for the pressure on the surface, cut off at a relative ``error``."""
        # The nearest source needs the most terms. A source inside the sphere is moved onto it.
        centre, radius = self._centre_and_radius(receivers)
        distance = np.maximum(np.linalg.norm(sources - centre, axis=-1), radius)
        ka = wavenumbers * radius
        order = _order_needed(ka, distance.min(initial=_FAR_AWAY) / radius, error)
        surface_ratios, surface_log_derivatives = _hankel_ratios(ka, order)

        # The points of a search for directions all lie at one distance, and so share their terms.
        is_shell = distance.size > 1 and np.ptp(distance) < _SAME_DISTANCE_SHARE * distance.max()
        distinct_distances = distance.ravel()[:1] if is_shell else distance
        kd = distinct_distances[..., None] * wavenumbers
        source_ratios, source_log_derivatives = _hankel_ratios(kd, order)

        # The cumulative product is hₙ(kd) / hₙ(ka), (..., S, F, D), and the (F, D) weights are the
        # rest of the formula.
        k = wavenumbers[:, None]
        n = np.arange(order + 1)
        weights = -(2 * n + 1) / (4 * np.pi * k * radius**2 * surface_log_derivatives)
        terms = np.cumprod(source_ratios / surface_ratios, axis=-1) * weights
        shape = (*distance.shape, *weights.shape)
        return _SurfaceSeries(
            terms=np.broadcast_to(terms, shape),
            radial_slopes=np.broadcast_to(terms * source_log_derivatives * k, shape),
            distance=distance,
            source_directions=unit(sources - centre),
            normals=unit(receivers - centre),
        )

    def _scattered(
        self, sources: np.ndarray, receivers: np.ndarray, wavenumbers: np.ndarray
    ) -> np.ndarray:
        """Return the field that the sphere scatters to any receivers, (..., F, S, M) in 1/m."""
        from scipy.special import spherical_jn

        # The terms fall as (a² / (d r))ⁿ. A point inside the sphere counts as on its surface.
        centre, radius = self._centre_and_radius()
        source_ranges = np.maximum(self._ranges(sources), 1)
        receiver_ranges = np.maximum(self._ranges(receivers), 1)
        decay = source_ranges.min(initial=_FAR_AWAY) * receiver_ranges.min(initial=_FAR_AWAY)
        ka = wavenumbers * radius
        order = _order_needed(ka, decay, _DOUBLE_PRECISION_ERROR)
        n = np.arange(order + 1)
        surface_ratios, log_derivatives = _hankel_ratios(ka, order)

        # The product jₙ′(ka) hₙ(ka) stays moderate. Where hₙ overflows, the product is replaced by
        # its asymptote for high n.
        with np.errstate(all="ignore"):
            product = spherical_jn(n, ka[:, None], True) * np.cumprod(surface_ratios, axis=-1)
            overflows = ~(np.abs(np.cumprod(surface_ratios, axis=-1)) < _LARGEST_HANKEL)
        limit = 1j * n / ((2 * n + 1) * ka[:, None] ** 2)
        product = np.where(overflows, limit, product)
        weights = 1j * wavenumbers[:, None] / (4 * np.pi) * (2 * n + 1) * product / log_derivatives

        def hankel_over_surface(ranges: np.ndarray) -> np.ndarray:
            """Return hₙ(kr) / hₙ(ka) at (...) ranges r / a, as (..., F, D)."""
            ratios, _ = _hankel_ratios(ranges[..., None] * ka, order)
            return np.cumprod(ratios / surface_ratios, axis=-1)

        # Each term has a factor for the source's range, one for the receiver's, and one for γ.
        source_factors = hankel_over_surface(source_ranges)
        receiver_factors = hankel_over_surface(receiver_ranges)
        cosines = unit(sources - centre) @ unit(receivers - centre).T
        legendre = _legendre(cosines, order)[0]
        return np.einsum(
            "...sfn,mfn,...snm->...fsm", source_factors * weights, receiver_factors, legendre
        )

    def green(
        self,
        sources: np.ndarray,
        receivers: np.ndarray,
        wavenumbers: np.ndarray,
        dtype: type = np.complex128,
    ) -> np.ndarray:
        if not self._on_surface(receivers):
            direct = _FREE_FIELD.green(sources, receivers, wavenumbers)
            return (direct + self._scattered(sources, receivers, wavenumbers)).astype(dtype)

        # On the surface, one simpler sum gives the whole field.
        error = _SINGLE_PRECISION_ERROR if dtype is np.complex64 else _DOUBLE_PRECISION_ERROR
        series = self._surface_series(sources, receivers, wavenumbers, error)
        legendre = _legendre(series.cosines, series.order)[0]
        return _sum_over_degrees(series.terms, legendre).astype(dtype, copy=False)

    def green_and_jacobian(
        self, sources: np.ndarray, receivers: np.ndarray, wavenumbers: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        # Off the surface, finite differences serve.
        if not self._on_surface(receivers):
            return super().green_and_jacobian(sources, receivers, wavenumbers)
        series = self._surface_series(sources, receivers, wavenumbers, _DOUBLE_PRECISION_ERROR)
        cosines = series.cosines
        legendre, legendre_slopes = _legendre(cosines, series.order, derivatives=1)

        # A source that moves along its direction u changes its distance d.
        direction = series.source_directions[..., None]
        by_distance = _sum_over_degrees(series.radial_slopes, legendre)
        jacobian = by_distance[..., None, :] * direction[..., None, :, :, :]

        # A source that moves across u changes the angle, with ∇ cos γ = (normal - u cos γ) / d.
        across = series.normals.T - cosines[..., None, :] * direction
        cosine_gradient = across / series.distance[..., None, None]
        by_cosine = _sum_over_degrees(series.terms, legendre_slopes)
        jacobian = jacobian + by_cosine[..., None, :] * cosine_gradient[..., None, :, :, :]
        return _sum_over_degrees(series.terms, legendre), jacobian

    def coherence(
        self, points: np.ndarray, receivers: np.ndarray, wavenumbers: np.ndarray
    ) -> np.ndarray:
        from scipy.special import spherical_jn, spherical_yn

        # The receivers are assumed to be on the surface, whereas the points may be anywhere.
        # Between a point at r and a receiver on the surface, the coherence is
        # Σ (2n + 1) bₙ(kr) bₙ*(ka) Pₙ(cos γ), with the mode strength
        # bₙ = jₙ - hₙ jₙ′(ka) / hₙ′(ka).
        centre, radius = self._centre_and_radius()
        ka = wavenumbers[:, None, None] * radius
        order = _order_needed(ka, _COHERENCE_RADII, _COHERENCE_ERROR)
        n = np.arange(order + 1)

        def hankel(x: np.ndarray, derivative: bool = False) -> np.ndarray:
            """Return hₙ(x) or hₙ′(x), with the degrees on the last axis."""
            return spherical_jn(n, x, derivative) - 1j * spherical_yn(n, x, derivative)

        # Points that are all on the surface share one mode strength.
        scattering = spherical_jn(n, ka, True) / hankel(ka, derivative=True)
        ranges = np.ones(1) if self._on_surface(points) else np.maximum(self._ranges(points), 1)
        kr = ka * ranges[:, None]
        point_strengths = spherical_jn(n, kr) - scattering * hankel(kr)
        surface_strengths = spherical_jn(n, ka) - scattering * hankel(ka)

        # The terms go from (F, points, D) to (points, F, D), so the points take the sources' axis.
        terms = np.swapaxes((2 * n + 1) * point_strengths * surface_strengths.conj(), 0, 1)
        cosines = unit(points - centre) @ unit(receivers - centre).T
        legendre = _legendre(cosines, n[-1])[0]
        return _sum_over_degrees(terms, legendre)

    def placed(self, array: Array, speed_of_sound: float, region: Region) -> Self:
        return self._fitted(array)

    def default_region(self, array: Array) -> Region:
        return space_around(array)

    def confine(self, points: np.ndarray) -> np.ndarray:
        # A point that is too near moves straight outward. The centre itself moves up.
        centre, radius = self._centre_and_radius()
        ranges = self._ranges(points)[..., None]
        heading = np.where(ranges > 0, unit(points - centre), (0.0, 0.0, 1.0))
        nearest_allowed = centre + _NEAREST_RADII * radius * heading
        return np.where(ranges < _NEAREST_RADII, nearest_allowed, points)

    def solid(self, points: np.ndarray) -> np.ndarray:
        return self._ranges(points) < 1 - self.slack

    @classmethod
    def suggested(cls, array: Array) -> Propagation | None:
        # A flat ring is round too, but is no sign of a sphere.
        _, radii = array.nearest_sphere
        is_round = np.abs(radii / radii.mean() - 1).max() <= _RADIUS_TOLERANCE
        return cls() if array.dimensions == 3 and is_round else None

    def parameters(self) -> dict[str, Any]:
        return {"centre_m": self.centre and list(self.centre), "radius_m": self.radius}

    def __str__(self) -> str:
        if not self.radius:
            return "rigid sphere"
        return f"rigid sphere of radius {self.radius * MM_PER_M:.4g} mm"
