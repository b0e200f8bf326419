"""Sets of directions that cover a sphere evenly, and the generator of ``paper_array.csv``.

A *spherical design* of strength t is a set of points over which each spherical harmonic of degree 1
to t averages to zero. The complex harmonics that this needs are here too.

``python -m sfd_keras.acoustics.spherical_design`` prints that file. The shipped models are tied to
the stored points and their order, so the package reads the file and never regenerates it.

In shapes, N counts directions.
"""

import sys

import numpy as np

from sfd_keras.acoustics.arrays import Array

#: The number of microphones in the array of Matsuda and Otani (2023).
_PAPER_MICROPHONES = 64
#: The strength of the spherical design that those microphones form.
_PAPER_STRENGTH = 10
#: The fit of a design stops at this relative change, which is near the precision of float64.
_DESIGN_TOLERANCE = 1e-15
#: The least number of directions for a line array.
_FEWEST_LINE_DIRECTIONS = 32
#: The least number of directions for any other array.
_FEWEST_DIRECTIONS = 150


def harmonics(directions: np.ndarray, order: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the complex orthonormal spherical harmonics in some directions.

    Args:
        directions: Vectors of any length, (N, 3).
        order: The highest degree.

    Returns:
        The harmonics' values, (N, (order + 1)²), and the degree of each column.
    """
    from scipy.special import sph_harm_y

    indices = [(n, m) for n in range(order + 1) for m in range(-n, n + 1)]
    n, m = np.array(indices).T
    x, y, z = directions.T
    polar = np.arctan2(np.hypot(x, y), z)
    azimuth = np.arctan2(y, x)
    return sph_harm_y(n, m, polar[:, None], azimuth[:, None]), n


def fibonacci_spiral(count: int) -> np.ndarray:
    """Return unit vectors that wind evenly from the north pole to the south, (count, 3).

    Args:
        count: The number of vectors.
    """
    # Equal steps in z give each point an equal area, and the golden angle keeps them from aligning.
    index = np.arange(count)
    z = 1 - (2 * index + 1) / count
    golden_angle = np.pi * (3 - np.sqrt(5))
    azimuth = golden_angle * index
    ring_radius = np.sqrt(1 - z**2)
    return np.column_stack([ring_radius * np.cos(azimuth), ring_radius * np.sin(azimuth), z])


def spherical_design(count: int, strength: int) -> np.ndarray:
    """Return unit vectors that form a spherical design, (count, 3).

    The points keep the order of the spiral that they start from. The separating network, a U-Net
    that convolves along the channels, learns better from that order than from a nearest-neighbour
    path.

    Args:
        count: The number of vectors.
        strength: The highest degree of the harmonics that must average to zero over them.
    """
    from scipy.optimize import least_squares

    def harmonic_means(coordinates: np.ndarray) -> np.ndarray:
        """Return the real and imaginary parts of the means that must vanish, from degree 1 on."""
        values, _ = harmonics(coordinates.reshape(-1, 3), strength)
        means = values[:, 1:].mean(axis=0)
        return np.concatenate([means.real, means.imag])

    # The harmonics ignore the vectors' lengths, so those are set only after the fit.
    fit = least_squares(
        harmonic_means,
        fibonacci_spiral(count).ravel(),
        tr_solver="lsmr",
        xtol=_DESIGN_TOLERANCE,
        ftol=_DESIGN_TOLERANCE,
        gtol=_DESIGN_TOLERANCE,
    )
    points = fit.x.reshape(-1, 3)
    return points / np.linalg.norm(points, axis=1, keepdims=True)


def directions_for(array: Array, width: float, max_count: int) -> np.ndarray:
    """Return about as many directions as an array can resolve, as unit vectors, (N, 3).

    For a planar array they lie on the side that ``array.axes[2]`` points to, and for a line array
    in a half-plane. A narrow array gets a fixed least number, which is more than it resolves.

    Args:
        array: The microphones, whose shape decides which directions differ.
        width: The array's width in radians, which is its aperture times the wavenumber.
        max_count: The most directions that are returned, which overrides that least number.
    """
    # A line array's response depends only on the cosine of the angle from its axis. The cosines
    # span 2, so with 2 × width of them the phase across the array changes in steps of about 1 rad.
    if array.dimensions == 1:
        count = int(np.clip(2 * width, _FEWEST_LINE_DIRECTIONS, max_count))
        cosines = np.linspace(-1, 1, count)
        return np.column_stack([cosines, np.sqrt(1 - cosines**2)]) @ array.axes[:2]

    # Any other array resolves two angles, so the number grows as the square of its width. A plane
    # gets the upper half of a spiral, turned into the array's own axes.
    count = int(np.clip(width**2, _FEWEST_DIRECTIONS, max_count))
    if array.dimensions == 2:
        return fibonacci_spiral(2 * count)[:count] @ array.axes
    return fibonacci_spiral(count)


if __name__ == "__main__":
    paper_design = spherical_design(_PAPER_MICROPHONES, _PAPER_STRENGTH)
    np.savetxt(sys.stdout, paper_design, "%.15f", ",", header="x,y,z", comments="")
