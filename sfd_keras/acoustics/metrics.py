"""The paper's two measures of a decomposition: position RMSE and the rebuilt field's SDR."""

from dataclasses import replace

import numpy as np

from sfd_keras.acoustics.multipoles import Patterns
from sfd_keras.acoustics.regions import PAPER_REGION, Ball, Region, extent, lattice, same_region
from sfd_keras.acoustics.setup import TrainingSetup
from sfd_keras.acoustics.units import energy, unit


def pair(estimated: np.ndarray, true: np.ndarray) -> np.ndarray:
    """(B, S) indices that put (B, S, 3) estimates in the truth's order, at least squared error."""
    from scipy.optimize import linear_sum_assignment

    costs = ((true[:, :, None] - estimated[:, None]) ** 2).sum(axis=-1)
    return np.array([linear_sum_assignment(cost)[1] for cost in costs])


def rmse(estimated: np.ndarray, true: np.ndarray) -> np.ndarray:
    """(B,) root-mean-square distance in m between (B, S, 3) positions, after the best pairing."""
    paired = np.take_along_axis(estimated, pair(estimated, true)[..., None], axis=1)
    return np.sqrt(((paired - true) ** 2).sum(axis=-1).mean(axis=-1))


def field_sdr(estimated: np.ndarray, true: np.ndarray) -> np.ndarray:
    """Return the (B,) SDR in dB of complex (B, S, M) separated fields, after the best pairing."""
    from scipy.optimize import linear_sum_assignment

    costs = energy(true[:, :, None] - estimated[:, None])
    distortion = np.array([cost[linear_sum_assignment(cost)].sum() for cost in costs])
    power = energy(true).sum(axis=1)
    return 10 * np.log10(power / np.maximum(distortion, 1e-14 * power))


def angle_and_range(
    estimated: np.ndarray, true: np.ndarray, centre: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """(B,) RMS errors in direction, in degrees, and in range, in m, as seen from a (3,) centre."""
    rays = np.take_along_axis(
        estimated, pair(unit(estimated - centre), unit(true - centre))[..., None], 1
    )
    rays, own = rays - centre, true - centre
    angles = np.degrees(
        2 * np.arcsin(np.linalg.norm(unit(rays) - unit(own), axis=-1).clip(0, 2) / 2)
    )
    ranges = np.linalg.norm(rays, axis=-1) - np.linalg.norm(own, axis=-1)
    return np.sqrt((angles**2).mean(axis=-1)), np.sqrt((ranges**2).mean(axis=-1))


def sdr_points(region: Region) -> np.ndarray:
    """(N, 3) centres of the cells over which the SDR is summed, twenty across.

    For the paper's region they are 0.1 m cells in the unit ball. The lattice points themselves
    would coincide with ``sparse``'s estimates, where the field is infinite.
    """
    volume = Ball(PAPER_REGION.centre, 1.0) if same_region(region, PAPER_REGION) else region
    return lattice(volume, extent(volume).max() / 20, centred_cells=True)


def sdr(
    setup: TrainingSetup,
    true: tuple[np.ndarray, np.ndarray],
    *estimates: tuple[np.ndarray, np.ndarray],
    patterns: Patterns | None = None,
) -> np.ndarray:
    """(estimates, B) signal over distortion in dB.

    The truth and each estimate are positions (B, S, 3) in m with amplitudes (B, S). Any of them
    may be directional, with the ``patterns``.
    """
    points, site = sdr_points(setup.region), replace(setup.site, patterns=patterns or {})

    def field(sources: tuple[np.ndarray, np.ndarray], rows: slice) -> np.ndarray:
        green = site.green_at(sources[0][rows], points, setup.wavenumbers, np.complex64)[:, 0]
        return (sources[1][rows, None].astype(np.complex64) @ green)[:, 0]

    ratios = np.empty((len(estimates), len(true[0])))
    for start in range(0, len(true[0]), 8):
        rows = slice(start, start + 8)
        signal = field(true, rows)
        power = energy(signal)
        for ratio, estimate in zip(ratios, estimates, strict=True):
            distortion = energy(field(estimate, rows) - signal)
            ratio[rows] = power / np.maximum(distortion, 1e-14 * power)
    return 10 * np.log10(ratios)
