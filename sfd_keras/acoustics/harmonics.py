"""Real spherical harmonics as Ambisonics uses them (Nachbar et al., AmbiX, 2011).

A harmonic Yₙᵐ has a *degree* n, and an index m from -n to n. A set of them has an *order*, which is
its highest degree. They are listed by the Ambisonic channel number (ACN), which is n (n + 1) + m.
In the Schmidt semi-normalisation (SN3D), a harmonic's mean square over all directions is
1 / (2n + 1).
"""

import numpy as np


def degrees_of(order: int) -> np.ndarray:
    """Return the degree n of each harmonic in ACN order, ((order + 1)²,).

    Args:
        order: The highest degree.
    """
    return np.sqrt(np.arange((order + 1) ** 2)).astype(int)


def sn3d(rays: np.ndarray, order: int) -> np.ndarray:
    """Return the harmonics in some directions, in ACN order and SN3D, (..., (order + 1)²).

    They have no Condon-Shortley phase. At an azimuth a and an elevation e,

        Yₙᵐ = √((2 - δₘ) (n - |m|)! / (n + |m|)!) Pₙ^|m|(sin e) · (cos ma, or sin |m|a for m < 0).

    Args:
        rays: The directions, as vectors of any length, (..., 3).
        order: The highest degree.
    """
    from scipy.special import sph_legendre_p_all

    n = degrees_of(order)
    m = np.arange(len(n)) - n * (n + 1)

    # The associated Legendre functions depend on the angle from the z axis.
    polar = np.arctan2(np.hypot(rays[..., 0], rays[..., 1]), rays[..., 2])
    legendre_table = sph_legendre_p_all(order, order, polar)[0]
    legendre = np.moveaxis(legendre_table[n, np.abs(m)], 0, -1)

    # The sign of m chooses between the sine and the cosine of the azimuth's multiple.
    azimuth = np.arctan2(rays[..., 1], rays[..., 0])
    phase = azimuth[..., None] * np.abs(m)
    azimuthal = np.where(m < 0, np.sin(phase), np.cos(phase))

    # SciPy's functions are for orthonormal harmonics with the Condon-Shortley phase. Undo both.
    scale = (-1.0) ** m * np.sqrt(4 * np.pi * (2 - (m == 0)) / (2 * n + 1))
    return scale * legendre * azimuthal
