"""Where one more source would help most: by a grid, or for a wide array by correlations."""

import functools
from collections.abc import Callable

import numpy as np

from sfd_keras.acoustics.array_model import Site
from sfd_keras.acoustics.regions import Shell
from sfd_keras.acoustics.spherical_design import fibonacci_spiral
from sfd_keras.acoustics.units import direction
from sfd_keras.models.cacg import Likeness, nominal_range
from sfd_keras.models.mixture import Evidence, Mixture
from sfd_keras.solvers.cells import search_points
from sfd_keras.solvers.srp_phat import by_correlation

#: The grid is scanned up to this k times the array's width, and at no more frequencies and bins.
_WIDEST, _FREQUENCIES, _BINS = 14.0, 80, 32
#: The share of the bins that a new source is tried with.
_TRIAL_SHARE = 0.1

Propose = Callable[[Mixture], np.ndarray]


def _directions(site: Site, k: float) -> np.ndarray:
    array = site.array
    count = int(np.clip(4 * (k * array.aperture) ** 2, 300, 2000))
    rays = fibonacci_spiral(count)
    if site.circular:
        rays = direction(np.linspace(0, np.pi, 62)[1:-1], np.zeros(60)) @ array.axes
    elif site.mirrored:
        rays = rays[: count // 2] @ array.axes
    points = site.to_front(array.centre + nominal_range(site) * rays)
    held = site.holds(points)
    return points[held] if held.any() else site.project(points)


@functools.lru_cache(maxsize=2)
def _grid(likeness: Likeness) -> tuple[np.ndarray, np.ndarray]:
    """(N, 3) points, and their (F, N, M) steering vectors at the first few frequencies."""
    site, k = likeness.site, likeness.k
    last = max(int(np.searchsorted(k * site.array.aperture, _WIDEST)), len(k) // 4, 1)
    top = float(k[last - 1])
    points = (
        _directions(site, top) if isinstance(site.region, Shell) else search_points(site, top, 0.4)
    )
    return points, likeness.steering(points, slice(last))


def _by_grid(evidence: Evidence) -> Propose:
    points, steering = _grid(evidence.whole)
    rows = np.flatnonzero(evidence.rows < len(steering))
    if not rows.size:
        return lambda _: points[:1]
    worth = evidence.weights[rows].sum(axis=1) * np.sqrt(evidence.likeness.k[rows])
    rows = rows[np.argsort(-worth)[: min(_FREQUENCIES, 2 * len(evidence.rows) // 3 + 1)]]
    most = min(_BINS, max(2**22 // (len(points) * len(rows)), 4))
    at = rows[:, None], np.argsort(-evidence.weights[rows], axis=1)[:, :most]
    products = evidence.vectors[at] @ steering[evidence.rows[rows]].mT
    odds = evidence.likeness.ratio(products).reshape(-1, len(points))
    weights, anywhere = evidence.weights[at].ravel(), evidence.anywhere[at].ravel()

    def propose(mixture: Mixture) -> np.ndarray:
        scale = np.float32(_TRIAL_SHARE) / (anywhere * mixture.total[at].ravel())
        gains = odds * scale[:, None]
        gains += 1
        return points[(weights @ np.log(gains, out=gains)).argmax(), None]

    return propose


def proposer(evidence: Evidence) -> Propose:
    """A function from the sources so far to the (1, 3) start of another."""
    return (_by_grid if evidence.likeness.site.array.is_small else by_correlation)(evidence)
