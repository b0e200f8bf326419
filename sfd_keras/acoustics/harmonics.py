"""Real spherical harmonics as Ambisonics uses them (Nachbar et al., AmbiX, 2011)."""

import numpy as np


def degrees_of(order: int) -> np.ndarray:
    """Each channel's degree n, ((order + 1)²,), in the Ambisonic channel numbering (ACN)."""
    return np.sqrt(np.arange((order + 1) ** 2)).astype(int)


def sn3d(rays: np.ndarray, order: int) -> np.ndarray:
    """(..., (order + 1)²) gains of (..., 3) directions: ACN, SN3D, no Condon-Shortley phase.

    Yₙᵐ = √((2 - δₘ) (n - |m|)! / (n + |m|)!) Pₙ^|m|(sin e) · (cos ma, or sin |m|a for m < 0)
    """
    from scipy.special import sph_legendre_p_all

    n = degrees_of(order)
    m = np.arange(len(n)) - n * (n + 1)
    polar = np.arctan2(np.hypot(rays[..., 0], rays[..., 1]), rays[..., 2])
    legendre = np.moveaxis(sph_legendre_p_all(order, order, polar)[0][n, np.abs(m)], 0, -1)
    turn = np.arctan2(rays[..., 1], rays[..., 0])[..., None] * np.abs(m)
    scale = (-1.0) ** m * np.sqrt(4 * np.pi * (2 - (m == 0)) / (2 * n + 1))
    return scale * legendre * np.where(m < 0, np.sin(turn), np.cos(turn))
