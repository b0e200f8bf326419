"""Measures of a decomposition against the truth.

Matsuda and Otani (2023), "the paper", use two: the root-mean-square error (RMSE) of the positions,
and the signal-to-distortion ratio (SDR) of the field. ``sdr`` is theirs: it compares the total
field of all sources throughout a volume. ``separation_sdr`` compares each source's own field, at
the microphones only. Estimates come in no particular order, so every measure but ``sdr`` first
pairs each estimated source with a true one.

In shapes, B counts scenes, S sources, M microphones and N points.
"""

from dataclasses import replace

import numpy as np

from sfd_keras.acoustics.multipoles import Patterns
from sfd_keras.acoustics.regions import PAPER_REGION, Ball, Region, extent, lattice, same_region
from sfd_keras.acoustics.setup import TrainingSetup
from sfd_keras.acoustics.units import energy, unit

#: The lower limit on the distortion, as a share of the signal's energy. It caps an SDR at 140 dB.
_LEAST_DISTORTION_SHARE = 1e-14
#: The radius in m of the paper's spherical array, which surrounds the sources.
_PAPER_ARRAY_RADIUS = 1.0
#: The number of cells along the widest axis of the volume over which ``sdr`` compares the fields.
_CELLS_ACROSS = 20
#: The number of scenes whose fields are in memory at a time.
_SCENES_PER_BLOCK = 8


def best_pairing(estimated: np.ndarray, true: np.ndarray) -> np.ndarray:
    """Return the index of the estimate that belongs to each true source, (B, S).

    The pairing is the one with the least sum of squared distances.

    Args:
        estimated: The estimated positions in m, (B, S, 3).
        true: The true positions in m, (B, S, 3).
    """
    from scipy.optimize import linear_sum_assignment

    squared_distances = ((true[:, :, None] - estimated[:, None]) ** 2).sum(axis=-1)
    pairings = []
    for scene_costs in squared_distances:
        _, estimate_indices = linear_sum_assignment(scene_costs)
        pairings.append(estimate_indices)
    return np.array(pairings)


def rmse(estimated: np.ndarray, true: np.ndarray) -> np.ndarray:
    """Return each scene's RMS error in position after the best pairing, (B,) in m.

    Args:
        estimated: The estimated positions in m, (B, S, 3).
        true: The true positions in m, (B, S, 3).
    """
    paired = np.take_along_axis(estimated, best_pairing(estimated, true)[..., None], axis=1)
    squared_distances = ((paired - true) ** 2).sum(axis=-1)
    return np.sqrt(squared_distances.mean(axis=-1))


def separation_sdr(estimated: np.ndarray, true: np.ndarray) -> np.ndarray:
    """Return each scene's SDR of the separated fields at the microphones, (B,) in dB.

    The errors of the single sources' fields are summed, under the pairing that gives the least sum.

    Args:
        estimated: Each source's estimated complex pressure at the microphones in Pa, (B, S, M).
        true: The true pressures in Pa, (B, S, M).
    """
    from scipy.optimize import linear_sum_assignment

    # The cost of pairing a true source with an estimate is their error's energy, (B, S, S).
    costs = energy(true[:, :, None] - estimated[:, None])
    distortion = np.array([cost[linear_sum_assignment(cost)].sum() for cost in costs])
    power = energy(true).sum(axis=1)
    return 10 * np.log10(power / np.maximum(distortion, _LEAST_DISTORTION_SHARE * power))


def angle_and_range(
    estimated: np.ndarray, true: np.ndarray, centre: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each scene's RMS errors in direction and in range, as seen from one point.

    Args:
        estimated: The estimated positions in m, (B, S, 3).
        true: The true positions in m, (B, S, 3).
        centre: The point from which they are seen, in m, (3,).

    Returns:
        The errors in direction in degrees, (B,), and those in range in m, (B,).
    """
    # The sources are paired by their directions alone.
    true_rays = true - centre
    pairing = best_pairing(unit(estimated - centre), unit(true_rays))
    rays = np.take_along_axis(estimated, pairing[..., None], 1) - centre

    # The chord between two unit vectors is twice the sine of half their angle.
    chords = np.linalg.norm(unit(rays) - unit(true_rays), axis=-1).clip(0, 2)
    angle_errors = np.degrees(2 * np.arcsin(chords / 2))
    range_errors = np.linalg.norm(rays, axis=-1) - np.linalg.norm(true_rays, axis=-1)
    return np.sqrt((angle_errors**2).mean(axis=-1)), np.sqrt((range_errors**2).mean(axis=-1))


def sdr_points(region: Region) -> np.ndarray:
    """Return the points at which ``sdr`` compares the fields, (N, 3) in m.

    They are the centres of cubic cells that fill a volume. The cells' corners are avoided, since
    the method ``sparse`` puts its sources on such a grid, and the field is infinite at a source.

    Args:
        region: The sources' region, which is also the volume. The exception is the paper's region,
            a ball of radius 0.8 m: as in the paper, the volume is then the whole inside of the
            array, a ball of radius 1 m.
    """
    if same_region(region, PAPER_REGION):
        region = Ball(PAPER_REGION.centre, _PAPER_ARRAY_RADIUS)
    return lattice(region, extent(region).max() / _CELLS_ACROSS, centred_cells=True)


def sdr(
    setup: TrainingSetup,
    true: tuple[np.ndarray, np.ndarray],
    *estimates: tuple[np.ndarray, np.ndarray],
    patterns: Patterns | None = None,
) -> np.ndarray:
    """Return the SDR of each method's total field over ``sdr_points``, (estimates, B) in dB.

    A field is Σ a G over the sources, where a free field has G = exp(-jkd) / (4πd).

    Args:
        setup: The frequency, the propagation, and the region over which the fields are compared.
        true: The true positions in m, (B, S, 3), and their complex amplitudes in Pa·m, (B, S).
        *estimates: The same pair from each method. Their numbers of sources may differ.
        patterns: The directivities of any directional sources. The keys are the bytes of the
            sources' exact positions, so one dict serves the true and the estimated sources. A
            source whose position is no key is a monopole.
    """
    points = sdr_points(setup.region)
    site = replace(setup.site, patterns=patterns or {})

    def field(sources: tuple[np.ndarray, np.ndarray], scenes: slice) -> np.ndarray:
        """Return the pressure at the points in some of the scenes, (scenes, N) in Pa."""
        positions, amplitudes = sources
        # Dropping the axis of the one frequency leaves (scenes, S, N). The product with the
        # (scenes, 1, S) amplitudes is (scenes, 1, N), whose middle axis is dropped too.
        green = site.green_at(positions[scenes], points, setup.wavenumbers, np.complex64)[:, 0]
        return (amplitudes[scenes, None].astype(np.complex64) @ green)[:, 0]

    # Each block's true field is worked out once, and is compared with every estimate.
    true_positions, _ = true
    scene_count = len(true_positions)
    ratios = np.empty((len(estimates), scene_count))
    for first in range(0, scene_count, _SCENES_PER_BLOCK):
        scenes = slice(first, first + _SCENES_PER_BLOCK)
        signal = field(true, scenes)
        power = energy(signal)
        for ratio, estimate in zip(ratios, estimates, strict=True):
            distortion = energy(field(estimate, scenes) - signal)
            ratio[scenes] = power / np.maximum(distortion, _LEAST_DISTORTION_SHARE * power)
    return 10 * np.log10(ratios)
