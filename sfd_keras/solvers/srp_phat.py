"""SRP-PHAT (DiBiase, 2000) for a wide array, whose peak is far narrower than any grid.

A point's score is the sum of each pair's phase correlation at the point's *lag*, which is the
difference of its paths to the pair's two microphones. A cell is scored by the highest correlation
within the lags that it spans, and the best cells are halved, after Cobos, Marti and Lopez (IEEE SPL
18, 2011). The search proposes one more source for a *mixture*, in which each time-frequency bin
belongs to one source or to none.

Shapes: F frequencies, K bins at each, M microphones, P pairs of them, N cells or points, L lags.
"""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.regions import DoaRegion, extent
from sfd_keras.dsp.stft import phat
from sfd_keras.models.mixture import Mixture, TfObservations

#: The mixture weight at which a new source is tried: its assumed share of the bins.
TRIAL_SHARE = 0.1

#: At most this many pairs of microphones are correlated.
_MAX_PAIRS = 66
#: The region's bounding box is first cut into about this many cells.
_FIRST_CELLS = 4000
#: This many of the best cells are halved in each round.
_KEPT_CELLS = 120
#: This many of the best cells of the last round are compared by their likelihood.
_FINALISTS = 8
#: A cell is taken to span this share of the lags between its centre and its farthest corner.
_SPAN_SHARE = 0.7
#: Lags are tabulated at this many steps to the shortest wavelength.
_STEPS_PER_WAVELENGTH = 6
#: Lags are tabulated out to this many widths of the array, on either side of zero.
_MAX_LAG_WIDTHS = 1.5
#: Below this many frequencies times positive lags, a plain sum is quicker than the chirp transform.
_SMALL_TRANSFORM = 2**14
#: Wavenumbers are evenly spaced if their steps differ by no more than this share of the highest.
_EVEN_SPACING = 1e-6

#: A function from the mixture of the sources so far to the (1, 3) start of another, in m.
Propose = Callable[[Mixture], np.ndarray]


class _LagCells(NamedTuple):
    """Boxes of one size, with the lags that each of them spans."""

    centres: np.ndarray  #: (N, 3) in m.
    half_sides: np.ndarray  #: (3,) in m.
    lags: np.ndarray  #: (N, P) each pair's lag at each centre, in m.
    spans: np.ndarray  #: (N, P) how far that lag varies within the cell to either side, in m.


def _pairs(count: int) -> np.ndarray:
    """Return the (2, P) indices of a random choice of pairs, which is the same on every call."""
    pairs = np.array(np.triu_indices(count, 1))
    shuffled = np.random.default_rng(0).permutation(pairs.shape[1])
    return pairs[:, shuffled[:_MAX_PAIRS]]


def _cells_at(site: ArrayModel, centres: np.ndarray, half_sides: np.ndarray) -> _LagCells:
    """Return the cells about (N, 3) centres that have (3,) half sides, both in m."""
    first, second = _pairs(len(site.array))
    paths = site.propagation.paths(centres, site.microphones).astype(np.float32)
    lags = paths[:, first] - paths[:, second]

    # A path's gradient is the unit ray from its microphone, so a lag's is the difference of two.
    rays = (centres.T[:, None] - site.microphones.T[..., None]).astype(np.float32)  # (3, M, N)
    rays /= np.sqrt(np.square(rays).sum(axis=0)) + np.float32(1e-30)
    lag_slopes = np.abs(rays[:, first] - rays[:, second])
    reach = (_SPAN_SHARE * half_sides).astype(np.float32)
    spans = np.tensordot(reach, lag_slopes, 1).T
    return _LagCells(centres, half_sides, lags, spans)


@functools.lru_cache(maxsize=2)
def _first_cells(site: ArrayModel) -> _LagCells:
    """Return the coarse cells that cover a site's region."""
    # Cut the bounding box into near cubes, or into near squares if the region is flat.
    widths = extent(site.region)
    volume = np.prod(widths[widths > 0])
    side = (volume / _FIRST_CELLS) ** (1 / np.count_nonzero(widths))
    counts = np.maximum(np.rint(widths / side), 1)
    half_sides = widths / counts / 2
    indices = np.indices(counts.astype(int)).reshape(3, -1).T
    centres = site.region.bounds[0] + (2 * indices + 1) * half_sides

    # Keep the cells that touch the region. With a front-back ambiguity, also drop those more than a
    # cell's side behind the array whose mirror images are searched, except in a ``DoaRegion``.
    is_touching = (np.abs(site.project(centres) - centres) <= half_sides + 1e-9).all(axis=1)
    centres = centres[is_touching]
    if site.has_mirror_ambiguity and not isinstance(site.region, DoaRegion):
        distance_to_mirror_image = np.linalg.norm(site.to_front(centres) - centres, axis=1)
        centres = centres[distance_to_mirror_image <= 2 * side]
    return _cells_at(site, centres, half_sides)


def _halved(site: ArrayModel, centres: np.ndarray, half_sides: np.ndarray) -> _LagCells:
    """Return the cells that come from halving some cells along every axis that has a width."""
    new_half_sides = half_sides / 2
    offsets_by_axis = zip(-new_half_sides, new_half_sides, strict=True)
    offsets = np.unique(list(itertools.product(*offsets_by_axis)), axis=0)
    new_centres = (centres[:, None] + offsets).reshape(-1, 3)
    return _cells_at(site, new_centres, new_half_sides)


@functools.lru_cache(maxsize=2)
def _chirp_transform(
    count: int, spacing: float, step: float, max_steps: int
) -> Callable[[np.ndarray], np.ndarray]:
    """Return the transform from ``count`` wavenumbers, ``spacing`` rad/m apart, to the lags."""
    from scipy.signal import CZT

    ratio = np.exp(1j * spacing * step)
    start = np.exp(1j * spacing * step * max_steps)
    return CZT(count, 2 * max_steps + 1, ratio, start)


def _correlations(spectra: np.ndarray, k: np.ndarray, step: float, max_steps: int) -> np.ndarray:
    """Return each pair's (P, L) correlation Re Σ spectra·exp(jkd), against the lag d.

    Args:
        spectra: The pairs' complex (P, F) cross-spectra.
        k: The (F,) wavenumbers in rad/m.
        step: The spacing of the lags, in m.
        max_steps: The lags run from minus this many steps to plus this many.
    """
    steps = np.arange(-max_steps, max_steps + 1)
    is_uneven = len(k) > 2 and np.ptp(np.diff(k)) > _EVEN_SPACING * k[-1]
    if is_uneven or len(k) * max_steps < _SMALL_TRANSFORM:
        phasors = np.exp(1j * step * np.outer(k, steps))
        return (spectra @ phasors).real.astype(np.float32)

    # The chirp transform counts wavenumbers from zero, so the carrier adds the lowest's phase.
    spacing = float(k[1] - k[0]) if len(k) > 1 else 1.0
    carrier = np.exp(1j * k[0] * step * steps)
    transform = _chirp_transform(len(k), spacing, step, max_steps)
    return (transform(spectra) * carrier).real.astype(np.float32)


def _pyramid(correlations: np.ndarray) -> np.ndarray:
    """Return running maxima of (P, L) correlations over ever wider windows, (levels, P, L).

    Level n has the highest value within 2ⁿ - 1 steps. Each level's mean is taken off, so that a
    cell gains nothing from spanning more lags.
    """
    levels = [correlations]
    while 2 ** len(levels) < correlations.shape[1]:
        # A window is the union of three windows of the level below.
        below = levels[-1]
        shift = 2 ** (len(levels) - 1)
        padded = np.pad(below, ((0, 0), (shift, shift)), mode="edge")
        earlier = padded[:, : -2 * shift]
        later = padded[:, 2 * shift :]
        levels.append(np.maximum(np.maximum(earlier, later), below))
    pyramid = np.array(levels)
    return pyramid - pyramid.mean(axis=2, keepdims=True)


def _cell_scores(pyramid: np.ndarray, cells: _LagCells, step: float, max_steps: int) -> np.ndarray:
    """Return the (N,) sums over the pairs of the highest correlation that each cell spans."""
    # Find the level whose window is as wide as the span. Adding a half rounds to the nearest.
    level = np.minimum(np.log2(cells.spans / np.float32(step) + 1) + 0.5, len(pyramid) - 1)
    column = np.clip(cells.lags / np.float32(step) + (max_steps + 0.5), 0, 2 * max_steps)
    pair = np.arange(pyramid.shape[1])
    return pyramid[level.astype(int), pair, column.astype(int)].sum(axis=1)


def likeliest_start(
    observations: TfObservations, mixture: Mixture, candidates: np.ndarray
) -> np.ndarray:
    """Return the candidate, as (1, 3) in m, at which a new source raises a mixture's score most.

    Args:
        observations: The time-frequency bins that the mixture explains.
        mixture: The sources so far.
        candidates: The (N, 3) points in m.
    """
    gain_by_bin = np.log1p(TRIAL_SHARE * observations.odds(candidates) / mixture.total[:, None])
    gains = np.einsum("fnk,fk->n", gain_by_bin, observations.weights)
    return candidates[gains.argmax(), None]


def srp_phat_search(observations: TfObservations) -> Propose:
    """Return a function from the sources so far to the (1, 3) start of another, in m.

    Args:
        observations: The time-frequency bins that are searched, with their site.
    """
    site = observations.cacg.site
    k = observations.cacg.k
    step = 2 * np.pi / k.max() / _STEPS_PER_WAVELENGTH
    max_steps = int(_MAX_LAG_WIDTHS * site.array.aperture / step) + 2
    phases = phat(observations.bins.spectra)
    first, second = _pairs(len(site.array))
    phase_differences = phases[..., first] * phases[..., second].conj()  # (F, K, P)

    def propose(mixture: Mixture) -> np.ndarray:
        # Weight each bin by the probability that it belongs to none of the sources so far.
        unexplained = observations.weights * (1 - mixture.posterior.sum(axis=1))
        spectra = (unexplained[:, None] @ phase_differences)[:, 0]
        pyramid = _pyramid(_correlations(spectra.T, k, step, max_steps))

        # Halve the best cells, until they are as fine as the table of lags.
        cells = _first_cells(site)
        while True:
            scores = _cell_scores(pyramid, cells, step, max_steps)
            best_first = np.argsort(-scores)
            if cells.half_sides.max() < step:
                break
            cells = _halved(site, cells.centres[best_first[:_KEPT_CELLS]], cells.half_sides)

        finalists = site.project(cells.centres[best_first[:_FINALISTS]])
        return likeliest_start(observations, mixture, finalists)

    return propose
