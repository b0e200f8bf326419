"""The paper's SHD-RGF: positions in closed form from the reciprocity gap on a sphere.

The derivation is our own; docs/methods.md has it. For a source-free field v, the gap
R(v) = ∮ (p ∂v/∂n - v ∂p/∂n) dS is Σ a_s v(r_s).
"""

import numpy as np

from sfd_keras.common.errors import InputError
from sfd_keras.models.gaussian import Problem


def _test_fields(points: np.ndarray, k: float, sources: int) -> tuple[np.ndarray, np.ndarray]:
    """The 3S test fields at (N, 3) points, (3S, N), and r ∂v/∂r, by Euler's rule for powers."""
    x, y, z = points.T
    xi, m = x + 1j * y, np.arange(2 * sources)[:, None]
    # v = ξ^m exp(jkz)
    plain = xi**m * np.exp(1j * k * z)
    plain_slope = (m + 1j * k * z) * plain
    # v = ξ^m exp(jkz) (z - jk|ξ|² / (2(m + 1)))
    bend = 1j * k * np.abs(xi) ** 2 / (2 * (m + 1))
    tilted = plain * (z - bend)
    tilted_slope = plain_slope * (z - bend) + plain * (z - 2 * bend)
    return np.vstack([plain, tilted[:sources]]), np.vstack([plain_slope, tilted_slope[:sources]])


def _gap_weights(
    offsets: np.ndarray, radius: float, k: float, sources: int, order: int
) -> np.ndarray:
    """(3S, M) weights that turn the pressures into each test field's gap, up to a constant."""
    from scipy.special import spherical_jn, spherical_yn

    from sfd_keras.acoustics.spherical_design import harmonics

    at_microphones, n = harmonics(offsets, order)
    hankel, slope = (
        spherical_jn(n, k * radius, derivative) - 1j * spherical_yn(n, k * radius, derivative)
        for derivative in (False, True)
    )
    values, jacobian = _test_fields(offsets, k, sources)
    gaps = jacobian @ at_microphones / radius - values @ at_microphones * (k * slope / hankel)
    return gaps @ at_microphones.conj().T


def reciprocity_gap(problem: Problem, sources: int, order: int) -> np.ndarray:
    """(B, S, 3) positions in m from one snapshot, expanded in harmonics up to ``order``.

    Aliasing and noise can put an estimate anywhere; one outside the region is moved to its edge.
    """
    sphere = problem.site.array.sphere
    if sphere is None:
        raise InputError(
            "rgf needs microphones spread evenly over a sphere, and these are not; "
            "use --method gridless"
        )
    (centre, radius), k = sphere, float(problem.wavenumbers[0])
    if k * radius > 100:
        raise InputError(f"rgf cannot resolve kR = {k * radius:.0f}; use --method gridless")
    weights = _gap_weights(problem.site.microphones - centre, radius, k, sources, order)
    gaps = problem.pressure @ weights.T
    m = np.arange(sources)
    shifts = m[:, None] + m
    # The moments Σ c ξ^m, with c = a exp(jkz), make a Hankel pencil whose eigenvalues are the ξ.
    xi = np.linalg.eigvals(np.linalg.pinv(gaps[:, shifts]) @ gaps[:, shifts + 1])
    powers = xi[:, None] ** m[:, None]
    unmix = np.linalg.pinv(powers)
    c = (unmix @ gaps[:, :sources, None])[..., 0]
    bend = 1j * k / (2 * (m + 1)) * (powers @ (c * np.abs(xi) ** 2)[..., None])[..., 0]
    cz = (unmix @ (gaps[:, 2 * sources :] + bend)[..., None])[..., 0]
    z = (cz * c.conj()).real / (np.abs(c) ** 2 + 1e-300)
    return problem.site.region.project(centre + np.stack([xi.real, xi.imag, z], axis=-1))
