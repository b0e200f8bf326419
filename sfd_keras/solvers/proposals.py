"""Where one more source would help most: by a grid, or for a wide array by correlations."""

import functools
from collections.abc import Callable

import numpy as np

from sfd_keras.acoustics.array_model import ArrayModel
from sfd_keras.acoustics.regions import DoaRegion
from sfd_keras.acoustics.spherical_design import fibonacci_spiral
from sfd_keras.acoustics.units import direction
from sfd_keras.models.cacg import CacgModel, nominal_range
from sfd_keras.models.mixture import Mixture, TfObservations
from sfd_keras.solvers.cells import search_points
from sfd_keras.solvers.srp_phat import srp_phat_search

#: The grid is scanned up to this k times the array's width, and at no more frequencies and bins.
_WIDEST, _FREQUENCIES, _BINS = 14.0, 80, 32
#: The share of the bins that a new source is tried with.
_TRIAL_SHARE = 0.1

Propose = Callable[[Mixture], np.ndarray]


def _directions(site: ArrayModel, k: float) -> np.ndarray:
    array = site.array
    width = len(array) ** 0.5 * 3 if site.propagation.is_coincident else k * array.aperture
    count = int(np.clip(4 * width**2, 300, 2000))
    rays = fibonacci_spiral(count)
    if site.circular:
        rays = direction(np.linspace(0, np.pi, 62)[1:-1], np.zeros(60)) @ array.axes
    elif site.mirrored:
        rays = rays[: count // 2] @ array.axes
    points = site.to_front(array.centre + nominal_range(site) * rays)
    held = site.holds(points)
    return points[held] if held.any() else site.project(points)


@functools.lru_cache(maxsize=4)
def _grid(cacg: CacgModel, last: int) -> tuple[np.ndarray, np.ndarray]:
    """(N, 3) points, and their (F, N, M) steering vectors at the ``last`` lowest frequencies."""
    site, k = cacg.site, cacg.k
    top = float(k[last - 1])
    points = (
        _directions(site, top)
        if isinstance(site.region, DoaRegion)
        else search_points(site, top, 0.4)
    )
    return points, cacg.steering(points, slice(last))


def _by_grid(observations: TfObservations, last: int) -> Propose:
    points, steering = _grid(observations.whole, last)
    rows = np.flatnonzero(observations.rows < len(steering))
    if not rows.size:
        return lambda _: points[:1]
    worth = observations.weights[rows].sum(axis=1) * np.sqrt(observations.cacg.k[rows])
    rows = rows[np.argsort(-worth)[: min(_FREQUENCIES, 2 * len(observations.rows) // 3 + 1)]]
    most = min(_BINS, max(2**22 // (len(points) * len(rows)), 4))
    at = rows[:, None], np.argsort(-observations.weights[rows], axis=1)[:, :most]
    products = observations.vectors[at] @ steering[observations.rows[rows]].mT
    odds = observations.cacg.ratio(products).reshape(-1, len(points))
    weights, anywhere = observations.weights[at].ravel(), observations.anywhere[at].ravel()

    def propose(mixture: Mixture) -> np.ndarray:
        scale = np.float32(_TRIAL_SHARE) / (anywhere * mixture.total[at].ravel())
        gains = odds * scale[:, None]
        gains += 1
        return points[(weights @ np.log(gains, out=gains)).argmax(), None]

    return propose


def proposer(observations: TfObservations) -> Propose:
    """A function from the sources so far to the (1, 3) start of another."""
    whole = observations.whole
    widths, step = whole.k * whole.site.array.aperture, len(whole.k) // 4 + 1
    by_grid = functools.cache(functools.partial(_by_grid, observations))
    by_correlations = functools.cache(functools.partial(srp_phat_search, observations))

    def propose(mixture: Mixture) -> np.ndarray:
        # The grid must reach as far up as a good part of the sound that is not yet explained.
        mass = np.cumsum((observations.weights / mixture.total).sum(axis=1))
        needed = observations.rows[np.searchsorted(mass, 0.15 * mass[-1])] // step * step + step
        last = min(max(int(np.searchsorted(widths, _WIDEST)), needed), len(widths))
        if whole.is_compact and (whole.site.looks_outward or widths[last - 1] < 20):
            return by_grid(last)(mixture)
        start = by_correlations()(mixture)
        if not whole.site.looks_outward:
            return start
        # The correlations' cells suit sources near the array, and the grid's directions far ones.
        starts = np.vstack([start, by_grid(last)(mixture)])
        gains = np.log1p(_TRIAL_SHARE * observations.odds(starts) / mixture.total[:, None])
        return starts[np.einsum("fnk,fk->n", gains, observations.weights).argmax(), None]

    return propose
