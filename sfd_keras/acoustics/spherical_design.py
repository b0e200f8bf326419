"""Spherical harmonics, and the generator of the array in ``paper_array.csv``.

``python -m sfd_keras.acoustics.spherical_design`` prints that file. The shipped models are tied to
the stored points and their order, so the package reads the file and never regenerates it.
"""

import sys

import numpy as np

from sfd_keras.acoustics.arrays import Array


def harmonics(directions: np.ndarray, order: int) -> tuple[np.ndarray, np.ndarray]:
    """Orthonormal harmonics up to ``order`` at (N, 3) directions of any length.

    Returns their values, complex (N, (order + 1)²), and each column's degree.
    """
    from scipy.special import sph_harm_y

    x, y, z = directions.T
    n, m = np.array([(n, m) for n in range(order + 1) for m in range(-n, n + 1)]).T
    polar, azimuth = np.arctan2(np.hypot(x, y), z), np.arctan2(y, x)
    return sph_harm_y(n, m, polar[:, None], azimuth[:, None]), n


def fibonacci_spiral(count: int) -> np.ndarray:
    """(count, 3) unit vectors that wind from the north pole to the south by the golden angle."""
    index = np.arange(count)
    z = 1 - (2 * index + 1) / count
    azimuth = np.pi * (3 - np.sqrt(5)) * index
    ring = np.sqrt(1 - z**2)
    return np.column_stack([ring * np.cos(azimuth), ring * np.sin(azimuth), z])


def spherical_design(count: int, strength: int) -> np.ndarray:
    """(count, 3) unit vectors on which each harmonic of degree 1 to ``strength`` averages to zero.

    The points keep the order of the spiral they start from: the U-Net learns better from it than
    from a nearest-neighbour path.
    """

    from scipy.optimize import least_squares

    def means(flat: np.ndarray) -> np.ndarray:
        mean = harmonics(flat.reshape(-1, 3), strength)[0][:, 1:].mean(axis=0)
        return np.concatenate([mean.real, mean.imag])

    start = fibonacci_spiral(count).ravel()
    fit = least_squares(means, start, tr_solver="lsmr", xtol=1e-15, ftol=1e-15, gtol=1e-15)
    points = fit.x.reshape(-1, 3)
    return points / np.linalg.norm(points, axis=1, keepdims=True)


if __name__ == "__main__":
    np.savetxt(sys.stdout, spherical_design(64, 10), "%.15f", ",", header="x,y,z", comments="")


def directions_for(array: Array, width: float, most: int) -> np.ndarray:
    """(U, 3) directions that an array tells apart, when it is ``width`` radians wide.

    They lie in front of a plane, and on one side of a line.
    """
    if array.dimensions == 1:
        cosines = np.linspace(-1, 1, int(np.clip(2 * width, 32, most)))
        return np.column_stack([cosines, np.sqrt(1 - cosines**2)]) @ array.axes[:2]
    count = int(np.clip(width**2, 150, most))
    return (
        fibonacci_spiral(2 * count)[:count] @ array.axes
        if array.dimensions == 2
        else fibonacci_spiral(count)
    )
