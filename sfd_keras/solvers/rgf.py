"""SHD-RGF: positions in closed form from the reciprocity gap functional on a sphere.

This is the method in the spherical harmonic domain with which Matsuda and Otani (2023) compare
theirs. The derivation is our own. That of Takida and co-workers, which they use, may differ. On a
dense sphere without noise the method is exact to 1 mm. On Matsuda and Otani's 64 microphones it
aliases above about 200 Hz.

The sources are assumed to be monopoles in a free field, inside the sphere, with amplitudes a_s at
the positions r_s. For the pressure p and a source-free *test field* v, the *gap*
R(v) = ∮ (p ∂v/∂n - v ∂p/∂n) dS is proportional to Σ a_s v(r_s). With ξ = x + jy, two families of
test fields are used. The *moment fields* ξ^m exp(jkz), for m < 2S, give each source's x and y. The
*height fields* ξ^m exp(jkz) (z - jk|ξ|² / (2(m + 1))), for m < S, then give its z.

Shapes: B scenes, S sources, M microphones.
"""

import numpy as np

from sfd_keras.common.errors import InputError
from sfd_keras.models.gaussian import Problem

#: The upper limit on the sphere's radius times the wavenumber.
_MAX_KR = 100


def _test_fields(points: np.ndarray, k: float, sources: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the (3S, M) test fields v at (M, 3) points, and their derivatives r ∂v/∂r.

    The 2S moment fields come first. The derivatives follow from Euler's rule, by which r ∂/∂r
    multiplies a power of the coordinates by its degree.
    """
    x, y, z = points.T
    xi = x + 1j * y
    m = np.arange(2 * sources)[:, None]

    moment_fields = xi**m * np.exp(1j * k * z)
    moment_slopes = (m + 1j * k * z) * moment_fields

    # The correction makes z times a moment field a solution of the Helmholtz equation again.
    correction = 1j * k * np.abs(xi) ** 2 / (2 * (m + 1))
    height_fields = moment_fields * (z - correction)
    height_slopes = moment_slopes * (z - correction) + moment_fields * (z - 2 * correction)

    fields = np.vstack([moment_fields, height_fields[:sources]])
    slopes = np.vstack([moment_slopes, height_slopes[:sources]])
    return fields, slopes


def _gap_weights(
    offsets: np.ndarray, radius: float, k: float, sources: int, order: int
) -> np.ndarray:
    """Return (3S, M) weights that turn the pressures into each test field's gap, up to a factor.

    Args:
        offsets: The (M, 3) microphones in m, from the sphere's centre.
        radius: The sphere's radius in m.
        k: The wavenumber in rad/m.
        sources: S, the number of sources.
        order: The highest degree of the spherical harmonics.
    """
    from scipy.special import spherical_jn, spherical_yn

    from sfd_keras.acoustics.spherical_design import harmonics

    # The pressure is an outgoing wave, so each degree's radial derivative follows from its value.
    at_microphones, degrees = harmonics(offsets, order)
    kr = k * radius
    hankel = spherical_jn(degrees, kr) - 1j * spherical_yn(degrees, kr)
    bessel_slope = spherical_jn(degrees, kr, derivative=True)
    neumann_slope = spherical_yn(degrees, kr, derivative=True)
    hankel_slope = bessel_slope - 1j * neumann_slope
    slope_over_pressure = k * hankel_slope / hankel

    # Work out the gap that each harmonic of the pressure gives: p ∂v/∂n less v ∂p/∂n.
    fields, slopes = _test_fields(offsets, k, sources)
    pressure_term = slopes @ at_microphones / radius
    gradient_term = fields @ at_microphones * slope_over_pressure
    gaps = pressure_term - gradient_term

    # The pressures are expanded in harmonics with equal quadrature weights, so the microphones must
    # cover the sphere evenly.
    return gaps @ at_microphones.conj().T


def _positions_from_gaps(gaps: np.ndarray, k: float, sources: int) -> np.ndarray:
    """Return the (B, S, 3) positions in m from the sphere's centre that give (B, 3S) gaps."""
    # The moments Σ c ξ^m, with c = a exp(jkz), make a Hankel pencil whose eigenvalues are the ξ.
    m = np.arange(sources)
    hankel_indices = m[:, None] + m
    pencil = np.linalg.pinv(gaps[:, hankel_indices]) @ gaps[:, hankel_indices + 1]
    xi = np.linalg.eigvals(pencil)

    # The first S moments are then linear in the c.
    vandermonde = xi[:, None] ** m[:, None]
    unmixing = np.linalg.pinv(vandermonde)
    c = (unmixing @ gaps[:, :sources, None])[..., 0]

    # Without their correction, the height fields' gaps are Σ c z ξ^m, which gives each c z.
    radial_moments = (vandermonde @ (c * np.abs(xi) ** 2)[..., None])[..., 0]
    correction = 1j * k / (2 * (m + 1)) * radial_moments
    height_moments = gaps[:, 2 * sources :] + correction
    cz = (unmixing @ height_moments[..., None])[..., 0]
    z = (cz * c.conj()).real / (np.abs(c) ** 2 + 1e-300)
    return np.stack([xi.real, xi.imag, z], axis=-1)


def reciprocity_gap(problem: Problem, sources: int, order: int) -> np.ndarray:
    """Return the (B, S, 3) positions in m that the reciprocity gap gives.

    Aliasing and noise can put an estimate anywhere. One outside the region is moved to its edge.

    Args:
        problem: One snapshot for each of B scenes, from microphones on a sphere.
        sources: S, the number of sources in each scene.
        order: The highest degree of the spherical harmonics in which the pressure is expanded.

    Raises:
        InputError: If the array is not a sphere, or is too many wavelengths wide.
    """
    sphere = problem.site.array.sphere
    if sphere is None:
        raise InputError(
            "rgf needs microphones spread evenly over a sphere, and these are not; "
            "use --method gridless"
        )
    centre, radius = sphere
    k = float(problem.wavenumbers[0])
    if k * radius > _MAX_KR:
        raise InputError(f"rgf cannot resolve kR = {k * radius:.0f}; use --method gridless")

    # The test fields are centred on the sphere, and so are the positions that they give.
    weights = _gap_weights(problem.site.microphones - centre, radius, k, sources, order)
    gaps = problem.pressure @ weights.T
    offsets = _positions_from_gaps(gaps, k, sources)
    return problem.site.region.project(centre + offsets)
